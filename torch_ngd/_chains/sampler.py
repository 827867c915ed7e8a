"""Many short Hamiltonian chains as one batch, with one step size, so that Python's overhead is paid once."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from .._base.pulse import OutOfTime
from .._base.seeding import generator
from .budget import Budget
from .mixing import mixing, spread_noise
from .spaces import Space, Spot

# The mean acceptance to tune for; and after divergences, for steps small enough to enter tight places.
ACCEPTANCE, CAREFUL_ACCEPTANCE = 0.8, 0.93
# A trajectory whose energy changes by this much is tried again with steps that are so many times smaller.
UNSTABLE, FINER = 8.0, (4, 16)
# If it rises by this much with the smallest too, it has met a place that cannot be resolved.
DIVERGENCE = 1000.0
# With more than this share of them, the chains may be missing such a place.
DIVERGENT_SHARE = 0.001
MAX_R_HAT = 1.05
# A quarter turn gives independent draws of a standard normal, and of its square.
DURATION, MAX_DURATION, MAX_LEAPS = math.pi / 2, 20.0, 256
# Trajectories are lengthened while the slowest unknown stays this correlated from one draw to the next.
STICKY = 0.5
WINDOW, FEWEST_WINDOWS, MOST_WINDOWS = 12, 3, 10
# The first draws to take, for each effective one that is wanted. A refinement then has the 4,000 of a default export.
DRAWS_PER_EFFECTIVE, EXPORTED = 1.6, 4000
# Chains that have cost next to nothing go on to this many effective draws.
AMPLE = 2500
# They go on until each reported log sd has this standard error, by up to six times the draws, unless that is futile.
SPREAD_NOISE = 0.055
MAX_KEPT, MAX_ELEMENTS = 16_000, 30_000_000


@dataclass(frozen=True)
class Chains:
    draws: Tensor
    """In shape (draw, chain, unknown)."""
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


class _Sampler:
    def __init__(self, space: Space, count: int, seed: int, budget: Budget, orders: Sequence[tuple[int, int]]) -> None:
        self.space, self.count, self.budget, self.source = space, count, budget, generator(seed, 6)
        self.orders = orders
        self.spot = space.start(count, self.source)
        if orders:
            self.spot = self.spot.where(self._is_ordered(self.spot), space.at(0 * self.spot.position))
        self.step, self.duration = 0.7 * space.dim**-0.25, DURATION
        self.gradients = self.divergences = self.transitions = self.retries = 0

    def _is_ordered(self, spot: Spot) -> Tensor:
        lower, upper = zip(*self.orders, strict=True)
        return (spot.point[:, lower] < spot.point[:, upper]).all(1)

    def _trajectory(
        self, space: Space, start: Spot, momentum: Tensor, steps: Tensor, leaps: int
    ) -> tuple[Spot, Tensor, Tensor]:
        """Its end, the momentum there, and the rise in energy."""
        spot, after = space.trajectory(start, momentum, steps, leaps)
        cost = math.ceil(leaps * max(len(steps), 8) / self.count)
        self.gradients += cost
        self.budget.spend_gradients(cost)
        rise = spot.energy - start.energy + 0.5 * (after.square() - momentum.square()).sum(1)
        return spot, after, rise.nan_to_num(math.inf, math.inf, math.inf)

    def move(self, retry: bool = True) -> float:
        """One transition of every chain. Return the mean acceptance at the usual step."""
        space, start, source = self.space, self.spot, self.source
        jitter = float(torch.rand((), generator=source, device="cpu"))
        leaps = min(MAX_LEAPS, max(1, math.ceil((0.6 + jitter) * self.duration / self.step)))
        # Now and then a chain takes a much smaller step, which lets it out of a place where it always fails.
        steps = self.step * (1.1 - space.uniform(self.count, source) ** 4)[:, None]
        momentum = space.normal(self.count, source)
        spot, _, rise = self._trajectory(space, start, momentum, steps, leaps)
        acceptance, failed = float((-rise).clamp(max=0).exp().mean()), (rise.abs() > UNSTABLE).nonzero()[:, 0]
        self.retries += len(failed)
        if retry and len(failed):
            spot, rise = self._retried(failed, spot, rise, momentum, steps, leaps)
        accepted = space.uniform(self.count, source).log() < -rise
        if retry:
            accepted &= rise.abs() <= UNSTABLE
        if self.orders:
            accepted &= self._is_ordered(spot)
        self.spot = space.jump(spot.where(accepted, start), source)
        self.gradients, self.transitions = self.gradients + space.jumps, self.transitions + self.count
        return acceptance

    def _retried(
        self, rows: Tensor, spot: Spot, rise: Tensor, momentum: Tensor, steps: Tensor, leaps: int
    ) -> tuple[Spot, Tensor]:
        """Delayed rejection (Modi and others, 2024). For balance, the way back must need the same smaller steps."""
        coarser = [1]
        for finer in FINER:
            space, start = self.space.among(rows), self.spot.rows(rows)
            end, after, own = self._trajectory(space, start, momentum[rows], steps[rows] / finer, finer * leaps)
            stable = own.abs() <= UNSTABLE
            for factor in coarser if bool(stable.any()) else ():
                back = self._trajectory(
                    space, end.where(stable, start), -after.nan_to_num(), steps[rows] / factor, factor * leaps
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
        for window in range(MOST_WINDOWS):
            spots: list[Spot] = []
            self.retries = 0
            for _ in range(WINDOW):
                self._tune(acceptance)
                spots.append(self.spot)
                if self.gradients > gradients:
                    return
            positions, _, forces, points = (torch.stack(part[2:]) for part in zip(*spots, strict=True))
            mean, sd = points.mean((0, 1)), points.std((0, 1))
            scores = ((points - mean) / sd)[..., self.space.moved]
            chance = math.sqrt(2 * math.log(2 * len(mean)) / (WINDOW * self.count))
            correlation = float((scores[1:] * scores[:-1]).mean((0, 1)).max()) - chance / 2
            longest = min(0.5 * MAX_LEAPS * self.step, MAX_DURATION)
            changed = window > 0 and correlation > STICKY and self.duration < longest
            if changed:  # On a normal, that correlation is the cosine of the angle turned.
                self.duration *= min(2.0, 1.25 * math.acos(STICKY) / math.acos(min(correlation, 0.99)))
            # Each retry costs as much as ten trajectories or more.
            if window > 1 and self.retries > 0.04 * WINDOW * self.count and acceptance == ACCEPTANCE:
                acceptance, changed = CAREFUL_ACCEPTANCE, True
            if previous is not None:
                drift = torch.maximum((mean - previous[0]).abs() / sd, (sd / previous[1]).log().abs())
                changed |= float(drift.max()) > 0.15 + 2 * chance
            if window + 1 >= FEWEST_WINDOWS and not changed:
                break
            self.spot, previous = self.space.adapt(positions.flatten(0, 1), forces.flatten(0, 1), self.spot), (mean, sd)
        for _ in range(WINDOW // 3):
            self._tune(acceptance)

    def _tune(self, acceptance: float) -> None:
        self.budget.tick("warming up")
        # The chance of rejection grows as the square of the step.
        ratio = (1 - acceptance) / max(1 - self.move(retry=False), 1e-3)
        self.step = min(1.0, self.step * min(1.3, max(0.5, ratio**0.25)))


def run_chains(
    space: Space,
    count: int,
    wanted: float,
    gradients: int,
    seed: int,
    budget: Budget,
    orders: Sequence[tuple[int, int]] = (),
    gives_up: bool = False,
    fewest: int = EXPORTED,
    reported: Callable[[Tensor], Tensor] | None = None,
) -> Chains:
    """Sample until every unknown has `wanted` effective draws, or `gradients` are spent for each chain.

    Each pair of unknowns in `orders` stays in its order. With `gives_up`, they stop as soon as they are seen to fail,
    and may take the rest of the budget if they are seen to succeed.
    `reported` maps draws to the values whose sds the user will read.
    """
    space.potential.fast_path.expect(min(gradients, FEWEST_WINDOWS * WINDOW * 4), count)
    sampler = _Sampler(space, count, seed, budget, orders)
    sampler.warm_up(gradients // 2)
    sampler.transitions, warm = 0, sampler.gradients
    most = max(8, min(MAX_KEPT, MAX_ELEMENTS // sampler.spot.point.shape[1]) // count)
    kept: list[Tensor] = []
    thinning, goal, stopped = 1, max(8, math.ceil(max(fewest, DRAWS_PER_EFFECTIVE * wanted) / count)), False
    extended = False
    while True:
        try:
            while sampler.transitions < goal * count and (sampler.gradients < gradients or len(kept) < 4):
                budget.tick("chains", sampler.transitions / (goal * count))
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
        draws, spent = torch.stack(kept), sampler.gradients >= gradients
        effective, r_hat, slowest = mixing(draws)
        mixed = effective >= min(wanted, 0.25 * most * count) and r_hat < MAX_R_HAT
        if spent and gives_up and not mixed and effective > wanted / 2 and budget.left > 0:
            # They are over halfway there, so what was kept for other methods is better spent here.
            gradients, spent = sampler.gradients + budget.left, False
        needed = warm + (sampler.gradients - warm) * wanted / max(effective, 1)
        hopeless = sampler.divergences > 10 * DIVERGENT_SHARE * sampler.transitions or (
            gives_up and needed > 3 * gradients
        )
        more = wanted
        if mixed and fewest and not (extended or spent or stopped):
            noise, extended = 0.0 if reported is None else spread_noise(reported(draws)), True
            more = effective * min(noise / SPREAD_NOISE, 2.5) ** 2 if noise < 5 * SPREAD_NOISE else wanted
            more = max(more, AMPLE if budget.is_slight(sampler.gradients) else 0)
        if more > max(wanted, effective):
            wanted = more
        elif mixed or spent or stopped or hopeless:
            counts = sampler.divergences, sampler.transitions, sampler.gradients
            return Chains(draws, effective, r_hat, slowest, *counts, spent and not mixed, stopped)
        goal = math.ceil(goal * min(1.7, max(1.2, 1.1 * wanted / max(effective, 1))))
