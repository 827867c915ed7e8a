"""Find a Gaussian under which the expectations are finite, and leave a start that leads nowhere."""

from __future__ import annotations

import itertools
import math
from dataclasses import replace

import torch
from torch import Tensor

from ..._base.errors import NonFiniteError
from ..._base.pulse import beat
from ..._base.seeding import generator
from ..algebra.gaussian import Gaussian, Iterate
from ..algebra.start import INIT_SCALE
from ..integration.objective import Objective, PotentialObjective
from .ladder import ROUGH_TOLERANCE
from .state import State

# The factors on a start's sds to try, while its expectations overflow.
SHRINKS = (1.0, 0.5, 0.05, 1e-3, 1e-6, 1e-10)
# A fit that is still on its way after a multiple of this many steps compares itself with a fresh start.
LOOK_UP_STEPS = 32
# That start raises the scales to this far above the largest, in their unconstrained units.
RAISE = 1.0
# A scale above this has more likely run off than found its place. The sweeps raise it again if need be.
HIGHEST = 10.0
# A default start beyond this is drawn in, unless φ is then higher by over a hundredth.
FAR = 1000.0
# Of Adam, as a last resort: about what a user would have run.
CRAWL_STEPS = 2000


def first_iterate(objective: Objective, given: Gaussian, level: int, may_shrink: bool, may_move: bool) -> Iterate:
    """Take the expectations. If they overflow, look for a better centre or a smaller scale."""
    first = objective.evaluate(given, level)
    centres = [given.loc]
    if may_move:
        centres = objective.centres(given.loc, first.moments.value if first.moments.finite else math.inf)
    for centre, shrink in itertools.product(centres, SHRINKS if may_shrink else SHRINKS[:1]):
        unchanged = centre is given.loc and shrink == 1
        iterate = first if unchanged else objective.evaluate(Gaussian(centre, given.precision.scaled(shrink)), level)
        if iterate.moments.finite:
            return iterate
    wall = objective.wall(given)
    raise NonFiniteError(f"{wall}." if wall else objective.explain(given, level))


def without_far_start(objective: PotentialObjective, state: State) -> State:
    """A default start is the median of a few draws, which under a vague prior is far off. There φ can be flat."""
    loc = state.gaussian.loc
    if not (is_far := loc.abs() > FAR).any():
        return state
    near = loc.where(~is_far, loc / loc.abs().max())
    with torch.no_grad():
        own, other = objective.values(torch.stack([loc, near])).tolist()
    return replace(state, gaussian=Gaussian(near, state.gaussian.precision)) if other < own + 0.01 * abs(own) else state


def crawled(objective: PotentialObjective, loc: Tensor) -> Tensor:
    """Adam's steps, at a falling rate. They ignore the curvature, which among stiff walls says nothing of the way."""
    means, source = torch.stack([loc, 0 * loc][: 1 + objective.may_abandon_start]), generator(0)
    first, second = torch.zeros_like(means), torch.zeros_like(means)
    for number in range(CRAWL_STEPS):
        beat("finding a start")
        rate = INIT_SCALE * 0.01 ** (number / CRAWL_STEPS)
        noise = torch.randn(4, *means.shape, generator=source, dtype=loc.dtype, device="cpu").to(loc.device)
        gradients = objective.gradients((means + 0.1 * rate * noise).flatten(0, 1))
        gradients = gradients.nan_to_num(0.0, 0.0, 0.0).view_as(noise).mean(0)
        first, second = first.lerp(gradients, 0.1), second.lerp(gradients**2, max(0.01, 1 / (number + 1)))
        means -= rate * (first / second.sqrt()).nan_to_num(0.0, 0.0, 0.0)
    ends = torch.vstack([loc, means])
    return ends[objective.values(ends).nan_to_num(math.inf).argmin()]


def is_time_to_look_up(objective: Objective, steps: int, distance: float) -> bool:
    return objective.scales is not None and steps % LOOK_UP_STEPS == 0 and distance > ROUGH_TOLERANCE


def with_raised_scales(objective: Objective, gaussian: Gaussian) -> Gaussian:
    """A scale shrinks to its place in a few steps, but climbs out of a funnel only by many."""
    assert objective.scales is not None
    loc = gaussian.loc.masked_fill(objective.scales, min(float(gaussian.loc[objective.scales].max()), HIGHEST) + RAISE)
    return Gaussian(loc, gaussian.precision.uncorrelated(torch.full_like(loc, INIT_SCALE)))
