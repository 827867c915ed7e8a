"""Many short Hamiltonian chains as one batch, with one step size, so that Python's overhead is paid once."""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ..._core.integration.potential import Potential
from ..._core.seeding import generator
from ..target import Tick
from .spaces import Space, Spot

# The mean acceptance to tune for; and after divergences, for steps small enough to enter tight places.
ACCEPTANCE, CAREFUL_ACCEPTANCE = 0.85, 0.95
# A trajectory whose energy rises by this much has met a place that its step cannot resolve.
DIVERGENCE = 1000.0
# With more than this share of them, the chains may be missing such a place.
DIVERGENT_SHARE = 0.001
MAX_R_HAT = 1.05
# A quarter turn gives independent draws of a standard normal, and of its square.
DURATION, MAX_DURATION, MAX_LEAPS = math.pi / 2, 10.0, 128
# Trajectories are lengthened while the slowest unknown stays this correlated from one draw to the next.
STICKY = 0.5
WINDOW, FEWEST_WINDOWS, MOST_WINDOWS = 12, 3, 10
# The first draws to take, for each effective one that is wanted. A refinement then has the 4,000 of a default export.
DRAWS_PER_EFFECTIVE = 1.6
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

    @property
    def diverges(self) -> bool:
        return self.divergences > DIVERGENT_SHARE * self.transitions


def chain_count(potential: Potential) -> int:
    """As many as cost little more than the overhead that they share."""
    return 64 if potential.work < 10**4 else 32 if potential.work < 10**6 else 16


def default_budget(potential: Potential) -> int:
    """The batched gradients that take about half a minute on a laptop's core, reckoned so as to be repeatable."""
    microseconds = 300 + 8 * potential.operations + 0.004 * potential.work * chain_count(potential)
    return int(min(30_000, max(1000, 3e7 / microseconds)))


class _Sampler:
    def __init__(self, space: Space, count: int, seed: int, tick: Tick) -> None:
        self.space, self.count, self.tick, self.source = space, count, tick, generator(seed, 6)
        self.spot = space.start(count, self.source)
        self.step, self.duration = 0.7 * space.dim**-0.25, DURATION
        self.gradients = self.divergences = self.transitions = 0

    def move(self) -> float:
        """One transition of every chain. Return the mean acceptance."""
        self.tick("chains")
        space, start, source = self.space, self.spot, self.source
        jitter = float(torch.rand((), generator=source, device="cpu"))
        leaps = min(MAX_LEAPS, max(1, math.ceil((0.6 + jitter) * self.duration / self.step)))
        # Now and then a chain takes a much smaller step, which lets it out of a place where it always fails.
        steps = self.step * (1.1 - space.uniform(self.count, source) ** 4)[:, None]
        momentum = space.normal(self.count, source)
        before = start.energy + 0.5 * momentum.square().sum(1)
        spot, momentum = space.trajectory(start, momentum, steps, leaps)
        rise = (spot.energy + 0.5 * momentum.square().sum(1) - before).nan_to_num(math.inf, math.inf, math.inf)
        self.spot = space.jump(spot.where(space.uniform(self.count, source).log() < -rise, start), source)
        self.gradients, self.transitions = self.gradients + leaps + space.jumps, self.transitions + self.count
        self.divergences += int((rise > DIVERGENCE).sum())
        return float((-rise).clamp(max=0).exp().mean())

    def warm_up(self, budget: int) -> None:
        """Tune the step, the metric and the duration, until the chains have stopped spreading."""
        acceptance, previous = ACCEPTANCE, None
        for window in range(MOST_WINDOWS):
            spots: list[Spot] = []
            self.divergences = self.transitions = 0
            for _ in range(WINDOW):
                self._tune(acceptance)
                spots.append(self.spot)
                if self.gradients > budget:
                    return
            positions, _, forces, points = (torch.stack(part[2:]) for part in zip(*spots, strict=True))
            mean, sd = points.mean((0, 1)), points.std((0, 1))
            scores = ((points - mean) / sd)[..., self.space.moved]
            chance = math.sqrt(2 * math.log(2 * len(mean)) / (WINDOW * self.count))
            changed = window > 0 and float((scores[1:] * scores[:-1]).mean((0, 1)).max()) > STICKY + chance / 2
            if changed and self.duration < min(0.5 * MAX_LEAPS * self.step, MAX_DURATION):
                self.duration *= 1.5
            if window > 1 and self.divergences > 2 and acceptance == ACCEPTANCE:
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
        # The chance of rejection grows as the square of the step.
        ratio = (1 - acceptance) / max(1 - self.move(), 1e-3)
        self.step = min(1.0, self.step * min(1.3, max(0.5, ratio**0.25)))


def run_chains(space: Space, count: int, wanted: float, budget: int, seed: int, tick: Tick) -> Chains:
    """Sample until every unknown has `wanted` effective draws, or `budget` batched gradients are spent."""
    space.potential.fast_path.expect(min(budget, FEWEST_WINDOWS * WINDOW * 4), count)
    sampler = _Sampler(space, count, seed, tick)
    sampler.warm_up(budget // 2)
    sampler.divergences = sampler.transitions = 0
    most = max(8, min(MAX_KEPT, MAX_ELEMENTS // sampler.spot.point.shape[1]) // count)
    kept: list[Tensor] = []
    thinning, goal, retried = 1, max(8, math.ceil(DRAWS_PER_EFFECTIVE * wanted / count)), False
    while True:
        while sampler.transitions < goal * count and (sampler.gradients < budget or len(kept) < 4):
            sampler.move()
            if sampler.transitions // count % thinning == 0:
                kept.append(sampler.spot.point)
            if len(kept) > most:
                kept, thinning = kept[1::2], 2 * thinning
        draws, spent = torch.stack(kept), sampler.gradients >= budget
        effective, r_hat, slowest = _mixing(draws)
        mixed = effective >= min(wanted, 0.25 * most * count) and r_hat < MAX_R_HAT
        counts = sampler.divergences, sampler.transitions, sampler.gradients
        chains = Chains(draws, effective, r_hat, slowest, *counts, exhausted=spent and not mixed)
        if chains.diverges and not retried and sampler.gradients < budget // 2:
            sampler.step, retried, kept, thinning = 0.4 * sampler.step, True, [], 1
            sampler.divergences = sampler.transitions = 0
        elif mixed or spent or sampler.divergences > 10 * DIVERGENT_SHARE * sampler.transitions:
            return chains
        else:
            goal = math.ceil(goal * min(3.0, max(1.3, 1.1 * wanted / max(effective, 1))))


def _mixing(draws: Tensor) -> tuple[float, float, int]:
    """The fewest effective draws, the largest split R̂, and the unknown with the former.

    With many chains, the scatter of their means measures the error directly, with no autocorrelations to sum.
    """
    length = len(draws) // 2
    scores = (draws - draws.mean((0, 1))) / draws.std((0, 1))
    halves = torch.cat([scores[:length], scores[-length:]], 1)
    effective, r_hat = [], []
    for values in (halves, halves**2):
        between, within = values.mean(0).var(0), values.var(0).mean(0)
        total = within * (length - 1) / length + between
        effective.append((halves.shape[1] * total / between).nan_to_num(0.0))
        r_hat.append((total / within).sqrt().nan_to_num(math.inf))
    least, slowest = torch.minimum(*effective).min(0)
    return float(least), float(torch.maximum(*r_hat).max()), int(slowest)
