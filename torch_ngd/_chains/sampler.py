"""Many short Hamiltonian chains as one batch, with one step size, so that Python's overhead is paid once."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from .._base.chance import largest_by_chance
from .._base.memory import KEPT_DRAWS
from .._base.pulse import OutOfTime
from .._base.seeding import generator
from .._core.algebra.gaussian import Gaussian
from .._core.integration.potential import Potential
from .budget import Budget
from .dynamics import Dynamics, Spot
from .groups import GroupMoves
from .metric import Metric
from .mixing import mixing, spread_noise

# The mean acceptance to tune for; and after divergences, for steps small enough to enter tight places.
ACCEPTANCE, CAREFUL_ACCEPTANCE = 0.8, 0.93
# A trajectory whose energy changes by this much is tried again with steps that are so many times smaller.
UNSTABLE, FINER = 8.0, (4, 16)
# If it rises by this much with the smallest too, it has met a place that cannot be resolved.
DIVERGENCE = 1000.0
# With more than this share of them, the chains may be missing such a place.
DIVERGENT_SHARE = 0.001
# The usual bound on split R̂. Among thousands of unknowns, a stricter one would fail by chance.
MAX_R_HAT = 1.05
# A quarter turn gives independent draws of a standard normal, and of its square.
DURATION, MAX_DURATION, MAX_LEAPS = math.pi / 2, 20.0, 256
# Trajectories are lengthened while the slowest unknown stays this correlated from one draw to the next.
STICKY = 0.5
# A window has so many transitions, or after the first as many as give this many draws.
WINDOW, WINDOW_DRAWS = 12, 160
# Warm-up needs two windows to see whether anything still drifts, and one more to use what it learned.
FEWEST_WINDOWS, MOST_WINDOWS = 3, 10
# The first draws to take, for each effective one that is wanted.
DRAWS_PER_EFFECTIVE = 1.6
# Chains that have cost next to nothing go on to this many effective draws.
AMPLE = 2500
# They go on until each reported log sd has this standard error, by up to six times the draws, unless that is futile.
SPREAD_NOISE = 0.055
# Beyond this many draws the chains are thinned, since more would only slow each summary.
MAX_KEPT = 16_000
# The groups' own moves after each trajectory.
SWEEPS = 3


@dataclass(frozen=True)
class Chains:
    draws: Tensor
    """In shape (draw, chain, unknown)."""
    last: Tensor
    """Where the chains ended, in their own coordinates."""
    effective: float
    """The fewest effective draws, of any unknown or its square."""
    r_hat: float
    slowest: int
    divergences: int
    transitions: int
    gradients: int
    """The batched gradients spent, warm-up included."""
    exhausted: bool
    stopped: bool
    """By an interrupt, or by the clock."""

    @property
    def diverges(self) -> bool:
        return self.divergences > DIVERGENT_SHARE * self.transitions


@dataclass(frozen=True)
class Space:
    """What chains move in."""

    potential: Potential
    gaussian: Gaussian
    """The potential's density, roughly."""
    unknowns: Callable[[Tensor], Tensor] = lambda points: points
    """Takes its points to the model's own."""
    scales: Sequence[int] = ()
    groups: Sequence[GroupMoves] = ()
    orders: Sequence[tuple[int, int]] = ()
    """Pairs of the model's unknowns that must stay in their order."""
    watched: Callable[[Tensor], Tensor] = lambda points: points
    """Takes the model's points to what the chains must agree on."""


class _Sampler:
    def __init__(self, space: Space, count: int, seed: int, budget: Budget) -> None:
        self.space, self.count, self.budget, self.source = space, count, budget, generator(seed, 6)
        self.dim, self.dynamics = len(space.gaussian.loc), Dynamics(space.potential, Metric(space.gaussian.precision))
        self.spot = self._start()
        self.step, self.duration = 0.7 * self.dim**-0.25, DURATION
        self.gradients = self.divergences = self.transitions = self.retries = 0

    def _start(self) -> Spot:
        gaussian = self.space.gaussian
        offsets = gaussian.precision.colour(gaussian.noise(self.count, self.source))
        spot = self.dynamics.at(gaussian.loc + offsets)
        for share in (0.3, 0.01, 0.0):
            # A draw that is far up a wall would force a tiny step on all the chains.
            usable = spot.energy < spot.energy.nan_to_num(torch.inf).min() + 4 * self.dim**0.5 + 30
            if not bool((usable := usable & self._is_ordered(spot)).all()):
                spot = spot.where(usable, self.dynamics.at(gaussian.loc + share * offsets))
        return spot

    def _is_ordered(self, spot: Spot) -> Tensor | bool:
        if not self.space.orders:
            return True
        (lower, upper), points = zip(*self.space.orders, strict=True), self.space.unknowns(spot.point)
        return (points[:, lower] < points[:, upper]).all(1)

    def _random(self, draw: Callable[..., Tensor], *shape: int) -> Tensor:
        # Single precision is several times as quick to draw, and as good for a momentum.
        return draw(self.count, *shape, generator=self.source, dtype=torch.float32, device="cpu").to(self.spot.point)

    def _spend(self, gradients: int) -> None:
        self.gradients += gradients
        self.budget.spend_gradients(gradients)

    def _trajectory(self, start: Spot, momentum: Tensor, steps: Tensor, leaps: int) -> tuple[Spot, Tensor, Tensor]:
        """Its end, the momentum there, and the rise in energy."""
        spot, after = self.dynamics.trajectory(start, momentum, steps, leaps)
        self._spend(math.ceil(leaps * max(len(steps), 8) / self.count))
        rise = spot.energy - start.energy + 0.5 * (after.square() - momentum.square()).sum(1)
        return spot, after, rise.nan_to_num(math.inf, math.inf, math.inf)

    def move(self, retry: bool = True) -> float:
        """One transition of every chain. Return the mean acceptance at the usual step."""
        start, source = self.spot, self.source
        jitter = float(torch.rand((), generator=source, device="cpu"))
        leaps = min(MAX_LEAPS, max(1, math.ceil((0.6 + jitter) * self.duration / self.step)))
        # Now and then a chain takes a much smaller step, which lets it out of a place where it always fails.
        steps = self.step * (1.1 - self._random(torch.rand) ** 4)[:, None]
        momentum = self._random(torch.randn, self.dim)
        spot, _, rise = self._trajectory(start, momentum, steps, leaps)
        acceptance, failed = float((-rise).clamp(max=0).exp().mean()), (rise.abs() > UNSTABLE).nonzero()[:, 0]
        self.retries += len(failed)
        if retry and len(failed):
            spot, rise = self._retried(failed, spot, rise, momentum, steps, leaps)
        accepted = self._random(torch.rand).log() < -rise
        if retry:
            accepted &= rise.abs() <= UNSTABLE
        self.spot = spot.where(accepted & self._is_ordered(spot), start)
        for groups in self.space.groups:
            self.spot = groups.sweep(self.dynamics, self.spot, SWEEPS, source)
            self._spend(SWEEPS)
        self.transitions += self.count
        return acceptance

    def _retried(
        self, rows: Tensor, spot: Spot, rise: Tensor, momentum: Tensor, steps: Tensor, leaps: int
    ) -> tuple[Spot, Tensor]:
        """Delayed rejection (Modi and others, 2024). For balance, the way back must need the same smaller steps."""
        coarser = [1]
        for finer in FINER:
            start = self.spot.rows(rows)
            end, after, own = self._trajectory(start, momentum[rows], steps[rows] / finer, finer * leaps)
            stable = own.abs() <= UNSTABLE
            for factor in coarser if bool(stable.any()) else ():
                back = self._trajectory(
                    end.where(stable, start), -after.nan_to_num(), steps[rows] / factor, factor * leaps
                )
                own = own.where(~stable | (back[2].abs() > UNSTABLE), UNSTABLE + 1)
            for whole, part in zip((*spot, rise), (*end, own), strict=True):
                whole[rows] = part
            rows, coarser = rows[~stable], [*coarser, finer]
            if not len(rows):
                break
        self.divergences += int((rise[rows] > DIVERGENCE).sum())
        return spot, rise

    def warm_up(self, gradients: int) -> None:
        """Tune the step, the metric and the duration, until the chains have stopped spreading."""
        acceptance, previous = ACCEPTANCE, None
        for groups in self.space.groups:
            groups.learn(self.spot.point)
        for window in range(MOST_WINDOWS):
            spots: list[Spot] = []
            self.retries, length = 0, max(WINDOW, WINDOW_DRAWS // self.count if window else 0)
            for _ in range(length):
                self._tune(acceptance)
                spots.append(self.spot)
                if self.gradients > gradients:
                    return
            points, _, slopes = (torch.stack(part[2:]) for part in zip(*spots, strict=True))
            mean, sd = points.mean((0, 1)), points.std((0, 1))
            scores = (points - mean) / sd
            for groups in self.space.groups:
                groups.learn(points.flatten(0, 1))
            chance = largest_by_chance(len(mean), length * self.count)
            changed = window > 0 and self._lengthen(self._stickiness(scores))
            # Each retry costs as much as ten trajectories or more.
            if window > 1 and self.retries > 0.04 * length * self.count and acceptance == ACCEPTANCE:
                acceptance, changed = CAREFUL_ACCEPTANCE, True
            if previous is not None:
                drift = torch.maximum((mean - previous[0]).abs() / sd, (sd / previous[1]).log().abs())
                changed |= float(drift.max()) > 0.15 + 2 * chance
            if window + 1 >= FEWEST_WINDOWS and not changed:
                break
            previous = mean, sd
            metric = self.dynamics.metric.adapted(points.flatten(0, 1), slopes.flatten(0, 1), self.space.scales)
            self.dynamics = Dynamics(self.space.potential, metric)
        for _ in range(WINDOW // 3):
            self._tune(acceptance)

    def _lengthen(self, correlation: float) -> bool:
        """Say whether the trajectories were too short."""
        longest = min(MAX_DURATION, 0.5 * MAX_LEAPS * self.step)
        if not (correlation > STICKY and self.duration < longest):
            return False
        # On a normal, that correlation is the cosine of the angle turned.
        growth = min(2.0, 1.25 * math.acos(STICKY) / math.acos(min(correlation, 0.99)))
        self.duration = min(longest, growth * self.duration)
        return True

    def _stickiness(self, scores: Tensor) -> float:
        """The largest correlation from one draw to the next, less what chance adds. Groups have moves of their own."""
        correlations = (scores[1:] * scores[:-1]).mean((0, 1))
        for groups in self.space.groups:
            correlations[groups.table] = 0
        watched = max(1, int(correlations.count_nonzero()))
        return float(correlations.max()) - 0.5 * largest_by_chance(watched, scores[..., 0].numel())

    def _tune(self, acceptance: float) -> None:
        self.budget.tick("warming up")
        # The chance of rejection grows as the square of the step.
        ratio = (1 - acceptance) / max(1 - self.move(retry=False), 1e-3)
        self.step = min(1.0, self.step * min(1.3, max(0.5, ratio**0.25)))


def run_chains(
    space: Space,
    wanted: float,
    gradients: int,
    seed: int,
    budget: Budget,
    fewest: int = 0,
    reported: Callable[[Tensor], Tensor] | None = None,
) -> Chains:
    """Sample until every unknown has `wanted` effective draws, or `gradients` are spent for each chain.

    They take the `fewest` draws whatever their mixing. `reported` maps points to the values whose sds the user reads.
    """
    count = space.potential.size.chains
    space.potential.fast_path.expect(min(gradients, FEWEST_WINDOWS * WINDOW * 4), count)
    sampler = _Sampler(space, count, seed, budget)
    sampler.warm_up(gradients // 2)
    sampler.transitions, most = 0, max(8, min(MAX_KEPT, KEPT_DRAWS // sampler.dim) // count)
    kept: list[Tensor] = []
    thinning, goal, stopped = 1, max(8, math.ceil(max(fewest, DRAWS_PER_EFFECTIVE * wanted) / count)), False
    while True:
        try:
            while sampler.transitions < goal * count and (sampler.gradients < gradients or len(kept) < 4):
                budget.tick("chains", sampler.transitions / (goal * count))
                with space.potential.ranks.together():
                    sampler.move()
                if sampler.transitions // count % thinning == 0:
                    kept.append(sampler.spot.point)
                if len(kept) > most:
                    kept, thinning = kept[1::2], 2 * thinning
        except (KeyboardInterrupt, OutOfTime) as stop:
            if len(kept) < 4:
                raise
            stopped = True
            budget.postpone(stop)
        draws, spent = space.unknowns(torch.cat(kept)).unflatten(0, (-1, count)), sampler.gradients >= gradients
        effective, r_hat, slowest = mixing(space.watched(draws.flatten(0, 1)).view_as(draws))
        mixed = effective >= min(wanted, 0.25 * most * count) and r_hat < MAX_R_HAT
        hopeless = sampler.divergences > 10 * DIVERGENT_SHARE * sampler.transitions
        is_over = mixed or spent or stopped or hopeless
        if mixed and reported is not None and not (spent or stopped):
            values, reported = reported(draws.flatten(0, 1)).view_as(draws), None  # They are extended only once.
            more = _worth_having(values, effective, budget.is_slight(sampler.gradients))
            wanted, is_over = max(wanted, more), more <= max(wanted, effective)
        if is_over:
            counts = sampler.divergences, sampler.transitions, sampler.gradients
            return Chains(draws, kept[-1], effective, r_hat, slowest, *counts, spent and not mixed, stopped)
        goal = math.ceil(goal * min(1.7, max(1.2, 1.1 * wanted / max(effective, 1))))


def _worth_having(reported: Tensor, effective: float, are_cheap: bool) -> float:
    """The effective draws at which chains that have mixed should stop, given the values that they report."""
    noise = spread_noise(reported)
    for_spreads = effective * min(noise / SPREAD_NOISE, 2.5) ** 2 if noise < 5 * SPREAD_NOISE else 0
    return max(for_spreads, AMPLE if are_cheap else 0)
