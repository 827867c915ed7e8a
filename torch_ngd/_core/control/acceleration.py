"""Anderson acceleration: start the update from the best point along the recent steps."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch

from ..algebra.gaussian import Iterate
from ..algebra.update import Origin
from .trial import Trial

Secant = tuple[Iterate, Iterate]
"""The two ends of a step, evaluated with the same points."""

# The most steps to remember, and the most numbers that their matrices may hold.
DEPTH, MAX_ELEMENTS = 6, 6_000_000
# The model is trusted this many step lengths out, and if its scaled Hessian has no smaller eigenvalue than this.
MAX_EXTRAPOLATION, LEAST_CONVEXITY = 30.0, 1e-4
MAX_SLOWNESS = 100.0


@dataclass(frozen=True)
class Momentum:
    history: tuple[Secant, ...] = ()
    slowness: float = 1.0
    """The most by which acceleration has had to lengthen a step."""

    def emptied(self) -> Momentum:
        return Momentum((), self.slowness)

    def extended(self, start: Iterate, trial: Trial, accelerated: bool) -> Momentum:
        history = (*self.history, (start, trial.iterate))
        if len(history) > max(1, min(DEPTH, MAX_ELEMENTS // len(start.moments.curvature))):
            history = thinned(history)
        stretch = min(MAX_SLOWNESS, trial.move / start.residual) if accelerated else 1.0
        return Momentum(history, max(self.slowness, stretch))


def thinned(history: Sequence[Secant]) -> tuple[Secant, ...]:
    """The steps without their worst iterate; the two steps that meet there become one.

    A long step leaves the floor of a curved valley, and the next ones return. Only the secant from floor to
    floor tells the valley's own gentle curvature.
    """
    worst = max(range(len(history)), key=lambda number: history[number][0].residual)
    before, (start, end), after = history[:worst], history[worst], history[worst + 1 :]
    if before and before[-1][1] is start:
        return (*before[:-1], (before[-1][0], end), *after)
    return (*before, *after)


def extrapolate(
    current: Iterate, history: tuple[Secant, ...], share: float
) -> tuple[Origin | None, tuple[Secant, ...]]:
    """Minimise a quadratic model of V along the directions of recent steps. Also return the steps used.

    V's gradient in (μ, Σ) is (E[∇φ], ½(E[∇²φ] − P)), so its change over each step gives the model's Hessian.
    The expectations at the minimum are interpolated, at no further cost. This damps oscillating directions
    and speeds up slow ones, such as the scale of a hierarchy. Steps are dropped until the model is convex.
    The origin lies `share` of the way to the minimum.
    """
    here = Origin.at(current)
    frame = here.frame
    ends = list({id(end): end for secant in history for end in secant}.values())
    own = here.loc, here.gradient, here.matrix, frame.dual, here.curvature
    offsets = [part.new_empty(len(ends), len(part)) for part in own]
    for number, end in enumerate(ends):
        parts = (end.gaussian.loc, end.moments.gradient, *frame.adopt(end.gaussian.precision, end.moments.curvature))
        for offset, part, base in zip(offsets, parts, own, strict=True):
            torch.sub(part, base, out=offset[number])
    locs, gradients, matrices, duals, curvatures = offsets
    hessian = (locs @ gradients.T + 0.5 * (duals @ (curvatures - matrices).T)).cpu().numpy()
    slope = (locs @ here.gradient + 0.5 * (duals @ (here.curvature - here.matrix))).cpu().numpy()

    while history:
        steps = np.array([[(end is after) - (end is before) for end in ends] for before, after in history], float)
        weights = _minimise(steps @ hessian @ steps.T, steps @ slope)
        if weights is not None:
            mix = torch.from_numpy(share * weights @ steps).to(locs)
            loc, gradient, matrix, _, curvature = (
                base + mix @ offset for base, offset in zip(own, offsets, strict=True)
            )
            central = here.central
            if central is not None:
                central = central + mix @ torch.stack([end.moments.central - central for end in ends])  # type: ignore[operator]
            return Origin(frame, loc, matrix, gradient, curvature, central), history
        history = thinned(history)
    return None, ()


def _minimise(hessian: np.ndarray, slope: np.ndarray) -> np.ndarray | None:
    diagonal = hessian.diagonal()
    if not (np.isfinite(hessian).all() and (diagonal > 0).all()):
        return None
    scaled = hessian / np.sqrt(np.outer(diagonal, diagonal))
    if np.linalg.eigvalsh(scaled + scaled.T)[0] < LEAST_CONVEXITY:
        return None
    weights = -np.linalg.solve(hessian, slope)
    return weights * min(1.0, MAX_EXTRAPOLATION / max(np.abs(weights).max(), 1e-300))
