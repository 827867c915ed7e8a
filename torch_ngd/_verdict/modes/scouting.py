"""Look for other modes, and weigh them by their ELBO, since a funnel's density is unbounded."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from ..._base.seeding import generator
from ..._core.algebra.gaussian import Gaussian
from ..._core.blocks.grouping import LARGEST_BLOCK
from ..._core.control.loop import Run
from ..._core.control.state import State
from ..target import Target, Tick, quiet
from .descent import descend, distances
from .scales import MARGIN, dips, large_factors, leads, prior_draws

# The descents share a check's allowance, at about this many evaluations each, and hold at most so many numbers.
MOST_STARTS, FEWEST_STARTS, EVALUATIONS_PER_START, START_ELEMENTS = 64, 4, 40, 10**5
# They start this far around the origin, in unconstrained units: a factor of 20 in a scale.
START_RANGE = 3.0
# Each refit costs about what the fit did.
MAX_REFITS = 4
# A refit in the basin of a known mode is on its way there, unless it is this many nats better.
SAME_LOSS = 1.0
# It creeps if it lacks this many times what its last steps, so many, have gained. A spike of density has no mass.
CREEP, TRAIL = 3.0, 3
# Two points share a basin unless φ rises by this much between them.
BARRIER, LINE_POINTS = 0.3, 16
# Shrinking into a funnel's neck moves no effect by more sds than this.
ELSEWHERE = 5.0
# A mode matters if its mass adds this share to the variance of some unknown.
MATTERS = 0.2
# A relabelled mode is the same answer, unless an uneven prior favours it by this many nats.
FAVOURED = 3.0
# In sds: how far an unknown must move to have changed, and how near another's value it must land to have swapped.
CHANGED, SWAPPED = 2.0, 1.5


@dataclass(frozen=True)
class Mode:
    gaussian: Gaussian
    loss: float
    run: Run | None = None
    """The fit that found it; None for the mode that scouting set out from."""
    orders: tuple[tuple[int, int], ...] = ()
    """Pairs of unknowns that swap in its relabellings, the lower first. Keeping their order keeps one labelling."""
    cause: str = ""
    """What makes it a mode, if that is known."""


def scout(target: Target, home: Mode, seed: int, funnel: Tensor | None = None, tick: Tick = quiet) -> list[Mode]:
    """The modes that matter, best first.

    `funnel` flags the scales of a known funnel. Starts that are still descending, or that end near the fit in all
    else, are taken to be in it.
    """
    potential, known, refits = target.potential, [home], 0
    draws = prior_draws(target, home.gaussian) if target.is_large else None
    if draws is not None and (factors := large_factors(target, home.gaussian)) is not None:
        for point, cause in leads(target, home.gaussian, factors, draws, tick) if len(factors.held) else ():
            run = target.refit(point, home.gaussian)
            if run is not None and not any(_repeats(mode, run) for mode in known):
                known.append(Mode(run.state.gaussian, run.state.loss, run, cause=cause))
        if factors.is_convex(home.gaussian.loc):  # Then the other unknowns have one mode, given the scales.
            best, *others = sorted(known, key=lambda mode: mode.loss)
            return [best, *(mode for mode in others if _matters(mode, best))]
    starts = _starts(target, home.gaussian, seed)[:: 1 if funnel is None else 2]
    if draws is not None:  # A large model affords too few descents to meet a narrow mode by chance.
        shared = target.grouping(home.gaussian.loc).shared[:LARGEST_BLOCK].tolist()
        starts = torch.vstack([starts, *dips(target, home.gaussian, shared, draws, tick)])
    ends, values, resting = descend(potential.gradients, home.gaussian, starts, tick)
    level = float(potential.values(home.gaussian.loc[None]))
    promising = (values < level + MARGIN) & resting
    if funnel is None:
        promising |= values < level
    else:
        elsewhere = (((ends - home.gaussian.loc).abs() > ELSEWHERE * home.gaussian.precision.sd) & ~funnel).any(1)
        promising &= elsewhere | (values < level - MARGIN)
    tried = [home.gaussian.loc]

    for index in (index for index in values.argsort().tolist() if promising[index]):
        end = ends[index]
        if any(_covers(mode.gaussian, end) for mode in known):
            continue
        if values[index] > level - FAVOURED and any(is_relabelling(mode.gaussian, end) for mode in known):
            continue
        if not all(_has_barrier(target, end, other) for other in tried):
            continue
        tried.append(end)
        run = target.refit(end, home.gaussian, partial(_is_futile, target, known, [], tick))
        if run is not None and not any(_repeats(mode, run) for mode in known):
            known.append(Mode(run.state.gaussian, run.state.loss, run))
        if (refits := refits + 1) == MAX_REFITS:
            break
    best, *others = sorted(known, key=lambda mode: mode.loss)
    equals = ends[resting & ((values - float(potential.values(best.gaussian.loc[None]))).abs() < FAVOURED)]
    orders = {_swapped_pair(target, best.gaussian, end) for end in equals if is_relabelling(best.gaussian, end)}
    best = replace(best, orders=tuple(sorted(filter(None, orders))))
    return [best, *(mode for mode in others if _matters(mode, best))]


def _is_futile(target: Target, known: list[Mode], trail: list[tuple[float, float]], tick: Tick, state: State) -> bool:
    """Whether a refit has come back to a known mode; or is far worse than they, and has settled or only creeps back.

    `trail` keeps its loss, and its distance from the best of them, after each step.
    """
    tick("scouting")
    loc, best = state.gaussian.loc, min(known, key=lambda mode: mode.loss)
    better = [mode.gaussian.loc for mode in known if mode.loss < state.loss + SAME_LOSS]
    if any(not _has_barrier(target, loc, other) for other in better):
        return True
    trail.append((state.loss, float(distances(best.gaussian, loc))))
    deficit = state.loss - best.loss - 2 * MARGIN
    if state.level > 0:  # It has settled.
        return deficit > 0
    if len(trail) <= TRAIL:
        return False
    gain, approach = (before - now for before, now in zip(trail[-1 - TRAIL], trail[-1], strict=True))
    return approach > 0 and deficit > CREEP * max(gain, 0)


def _starts(target: Target, gaussian: Gaussian, seed: int) -> Tensor:
    """Half are spread around the origin, and the others come from the prior or are on the fit's own scale."""
    loc = gaussian.loc
    count = min(MOST_STARTS, target.allowance // EVALUATIONS_PER_START, START_ELEMENTS // len(loc))
    count = max(count, FEWEST_STARTS)
    uniform = torch.rand(2, count, len(loc), generator=generator(seed, 3), dtype=loc.dtype, device="cpu")
    starts, factors = START_RANGE * (2 * uniform.to(loc.device) - 1)
    rest = count // 4
    starts[:rest] = loc * factors[:rest] * (2 / START_RANGE) + starts[:rest] * gaussian.precision.sd
    if target.draw_starts is not None:
        drawn = target.draw_starts(rest).to(loc)
        starts[rest : rest + len(drawn)] = drawn.where(drawn.isfinite(), 0)
    return starts


def _covers(gaussian: Gaussian, point: Tensor) -> bool:
    return float(distances(gaussian, point)) < len(point) + 1


def _has_barrier(target: Target, first: Tensor, second: Tensor) -> bool:
    shares = torch.linspace(0, 1, LINE_POINTS, dtype=first.dtype, device=first.device)[:, None]
    values = target.potential.values(first + shares * (second - first)).nan_to_num(math.inf, math.inf)
    ridges = values - torch.maximum(values.cummin(0).values, values.flip(0).cummin(0).values.flip(0))
    return not float(ridges.max()) < BARRIER


def _swapped_pair(target: Target, gaussian: Gaussian, point: Tensor) -> tuple[int, int] | None:
    """Of the unknowns that have exactly traded places in a relabelling, the two that lie furthest apart."""
    loc, sd = gaussian.loc, gaussian.precision.sd
    changed = ((point - loc).abs() > CHANGED * sd).nonzero()[:1000, 0]
    matches = (point[changed, None] - loc[changed]).abs() < 0.5 * SWAPPED * sd[changed]
    apart = (loc[changed] - loc[changed, None]) / torch.hypot(sd[changed], sd[changed, None]) * (matches & matches.T)
    if float(apart.max()) <= 0 or not _has_barrier(target, loc, point):
        return None
    lower, upper = divmod(int(apart.argmax()), len(changed))
    return int(changed[lower]), int(changed[upper])


def _repeats(mode: Mode, run: Run) -> bool:
    found = run.state.gaussian
    if float(mode.gaussian.shifts(found.loc, found.precision.sd).max()) < 1:
        return True
    return run.state.loss > mode.loss - FAVOURED and is_relabelling(mode.gaussian, found.loc)


def _matters(mode: Mode, best: Mode) -> bool:
    apart = (
        (mode.gaussian.loc - best.gaussian.loc) ** 2 + mode.gaussian.precision.sd**2
    ) / best.gaussian.precision.sd**2
    relabelled = is_relabelling(best.gaussian, mode.gaussian.loc)
    return not relabelled and math.exp(best.loss - mode.loss) * float(apart.max()) > MATTERS


def is_relabelling(gaussian: Gaussian, point: Tensor) -> bool:
    """Whether most of the unknowns that differ have only swapped values. A mixture's weights need not have."""
    sd = gaussian.precision.sd
    changed = ((point - gaussian.loc).abs() > CHANGED * sd).nonzero()[:1000, 0]
    if len(changed) < 2:
        return False
    gaps = (point[changed, None] - gaussian.loc[changed]).abs() / sd[changed]
    matches = gaps.fill_diagonal_(math.inf) < SWAPPED
    swapped = min(int(matches.any(0).sum()), int(matches.any(1).sum()))
    return swapped >= max(2, len(changed) / 2)
