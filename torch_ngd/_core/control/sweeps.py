"""From a poor start, move the scales and the other unknowns in turn.

Far from the optimum, the Hessian's terms between a location and its scale are huge and make it indefinite, so
joint steps crawl, and may drag a hierarchy's scale into its funnel. Taken apart, both problems are easy: the
locations are nearly Gaussian given the scales, and each scale has a one-dimensional optimum.
"""

from __future__ import annotations

import math
from dataclasses import replace

import torch
from torch import Tensor

from ..._base.seeding import generator
from ..algebra.gaussian import Gaussian, Iterate, Moments
from ..algebra.start import INIT_SCALE
from ..integration.objective import Objective
from ..options import Options
from .acceleration import Momentum
from .pace import LOWEST_FLOOR, Pace
from .search import search
from .starting import first_iterate

# Sweeps converge slowly near the optimum, where joint steps take over.
MAX_SWEEPS = 8
# A scale stands still with this sd. Any spread in it would drown the locations' curvature while they are far off.
PINNED_SD = 1e-9
# The locations get up to this many steps a sweep, while a step still gains more nats than this per unknown.
MAX_STEPS, GAIN_PER_UNKNOWN = 8, 3.0
# Or until a step leaves only this share of its slope, as Newton's does on a quadratic.
LANDED = 0.01
# The moves of a scale to try, in its unconstrained units, from the least that is worth a sweep to e²⁴.
LEAST_MOVE, MOST_MOVE, MOVES = 0.25, 24.0, 24


class _Held(Objective):
    """The objective with its scales standing still. It remembers what it hid about them."""

    scales: Tensor

    def __init__(self, objective: Objective, scales: Tensor) -> None:
        self.whole, self.scales, self.sizes = objective, scales, objective.sizes
        self.seen: dict[int, tuple[Moments, Iterate]] = {}

    def moments(self, gaussian: Gaussian, level: int) -> Moments:
        return self.masked(self.whole.evaluate(gaussian, level)).moments

    def masked(self, iterate: Iterate) -> Iterate:
        precision, moments = iterate.gaussian.precision, iterate.moments
        curvature = torch.where(precision.touching(self.scales), precision.matrix, moments.curvature)
        held = replace(
            moments, gradient=moments.gradient.masked_fill(self.scales, 0), curvature=curvature, central=None
        )
        self.seen[id(held)] = held, iterate
        return Iterate(iterate.gaussian, held)

    def name(self, index: int) -> str:
        return self.whole.name(index)

    def explain(self, gaussian: Gaussian, level: int) -> str:
        return self.whole.explain(gaussian, level)


def swept(objective: Objective, given: Gaussian, level: int, options: Options) -> Iterate:
    """A better start than the given one, unless that is already a fit, whose scales are correlated with the rest."""
    scales, sd = objective.scales, given.precision.sd
    assert scales is not None
    if not torch.allclose(given.precision.solve(scales / sd) / sd, scales.to(sd)):
        return first_iterate(objective, given, level, True, True)
    pinned = Gaussian(given.loc, given.precision.stretched(torch.where(scales, PINNED_SD / sd, 1)))
    iterate, curvatures = first_iterate(objective, pinned, level, True, True), torch.zeros_like(sd)
    for _ in range(MAX_SWEEPS):
        iterate = _move_locations(_Held(objective, scales), iterate, level, options)
        if bool((iterate.moments.gradient.abs() <= LEAST_MOVE * curvatures)[scales].all()):
            break
        moves, curvatures = _scale_moves(objective, iterate, scales)
        if float(moves.abs().max()) < LEAST_MOVE:
            break
        # The moves come from one draw, and may overshoot.
        tries = (replace(iterate.gaussian, loc=iterate.gaussian.loc + share * moves) for share in (1, 0.5))
        landings = (objective.evaluate(gaussian, level) for gaussian in tries)
        moved = next((end for end in landings if end.moments.finite and end.loss < iterate.loss), None)
        if moved is None:
            break
        iterate = moved
    precision = iterate.gaussian.precision
    widths = curvatures.clamp(min=INIT_SCALE**-2).rsqrt()
    released = precision.stretched(torch.where(scales, widths / precision.sd, 1))
    return first_iterate(objective, Gaussian(iterate.gaussian.loc, released), level, True, False)


def _move_locations(held: _Held, iterate: Iterate, level: int, options: Options) -> Iterate:
    current, pace = held.masked(iterate), Pace(floor=LOWEST_FLOOR)
    for _ in range(MAX_STEPS):
        outcome = search(held, current, level, 1.0, options, pace, Momentum())
        if outcome is None:
            break
        before, current, pace = current, outcome.trial.iterate, outcome.pace
        step = current.gaussian.loc - before.gaussian.loc
        landed = abs(float(current.moments.gradient @ step)) < LANDED * abs(float(before.moments.gradient @ step))
        if landed or before.loss - current.loss < GAIN_PER_UNKNOWN * len(step):
            break
    return held.seen[id(current.moments)][1]


def _scale_moves(objective: Objective, iterate: Iterate, scales: Tensor) -> tuple[Tensor, Tensor]:
    """For each scale, how far downhill its slope changes sign, and its curvature there. Zero if it never does."""
    gaussian = iterate.gaussian
    downhill = -iterate.moments.gradient.sign() * scales
    lengths = (
        2
        * LEAST_MOVE
        * torch.linspace(0, math.asinh(0.5 * MOST_MOVE / LEAST_MOVE), MOVES, device="cpu").to(downhill).sinh()
    )
    # A draw, not the mean: a scale must answer to the spread of the unknowns below it.
    draw = gaussian.at(gaussian.noise(1, generator(0)))
    slopes = objective.gradients(draw + lengths[:, None] * downhill) * downhill
    turn = (slopes < 0).cumprod(0).sum(0).clamp(1, MOVES - 2)
    places = torch.stack([turn - 1, turn, turn + 1])
    (before, after, beyond), (left, right, far) = slopes.gather(0, places), lengths[places]
    # A scale's slope is a constant plus an exponential, whose rate three points give.
    width, rise = right - left, after - before
    rate = (2 * ((beyond - after) / (far - right) * width / rise).log() / (far - left)).nan_to_num(1e-6, 1e-6, 1e-6)
    rate = rate.where(rate.abs() > 1e-6, 1e-6)
    offset = ((-before / rise) * (rate * width).expm1()).log1p() / rate
    curvatures = rise * rate * (rate * offset).exp() / (rate * width).expm1()
    moves = (left + offset).clamp(min=0) * downhill
    found = scales & (after >= 0) & (curvatures > 0) & curvatures.isfinite()
    return moves.where(found, 0), curvatures.where(found, 0)
