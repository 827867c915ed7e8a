"""Anderson acceleration: start the update from the best point along the recent steps."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch

from ..._base.memory import STORE, rows_within
from ..algebra.gaussian import Iterate
from ..algebra.update import Origin
from .trial import Trial

Secant = tuple[Iterate, Iterate]
"""The two ends of a step, evaluated with the same points."""

# The most steps to remember. Each holds three matrices, so a large fit remembers fewer.
DEPTH = 6
# Combinations of steps that cancel to this share of their squared length hold only noise.
INDEPENDENCE = 1e-4
# Curvatures relative to the Fisher matrix: the least that is used, and the most negative that is taken for flat.
FLATTEST, CONCAVITY = 1e-3, 0.05
# Failures shrink the trust region to no less than this, or acceleration would not recover.
LEAST_RADIUS = 0.3
# One freak step must not make the test of convergence impossible.
MAX_SLOWNESS = 100.0


@dataclass(frozen=True)
class Momentum:
    history: tuple[Secant, ...] = ()
    slowness: float = 1.0
    """The most by which acceleration has had to lengthen a step."""
    radius: float = 1.0
    """How far to trust the model, in the Fisher norm."""

    def emptied(self) -> Momentum:
        return Momentum((), self.slowness, self.radius)

    def resized(self, length: float, success: bool) -> Momentum:
        return replace(self, radius=max(self.radius, 2 * length) if success else max(LEAST_RADIUS, 0.5 * length))

    def extended(self, start: Iterate, trial: Trial, accelerated: bool) -> Momentum:
        history = (*self.history, (start, trial.iterate))
        if len(history) > min(DEPTH, rows_within(STORE, 3 * len(start.moments.curvature))):
            history = thinned(history)
        stretch = min(MAX_SLOWNESS, trial.move / start.residual) if accelerated else 1.0
        return Momentum(history, max(self.slowness, stretch), self.radius)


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
    current: Iterate, history: tuple[Secant, ...], share: float, radius: float
) -> tuple[Origin | None, tuple[Secant, ...], float]:
    """Minimise a quadratic model of V along the directions of recent steps.

    Return the minimum, the steps used, and its distance.

    V's gradient in (μ, Σ) is (E[∇φ], ½(E[∇²φ] − P)), so its change over each step gives the model's Hessian.
    The expectations at the minimum are interpolated, at no further cost. This damps oscillating directions
    and speeds up slow ones, such as the scale of a hierarchy. In a funnel V is flat, so the move is bounded by
    `radius`, and follows ln P, in which the funnel is straight. Steps are dropped until the model is nearly convex.
    The origin lies `share` of the way to the minimum.
    """
    here = Origin.at(current)
    frame = here.frame
    ends = list({id(end): end for secant in history for end in secant}.values())
    own = here.loc, here.gradient, here.matrix, frame.dual, here.curvature
    offsets = [part.new_empty(len(ends), len(part)) for part in own]
    for number, end in enumerate(ends):
        local = own[2:] if end is current else frame.adopt(end.gaussian.precision, end.moments.curvature)
        parts = (end.gaussian.loc, end.moments.gradient, *local)
        for offset, part, base in zip(offsets, parts, own, strict=True):
            torch.sub(part, base, out=offset[number])
    locs, gradients, matrices, duals, curvatures = offsets
    hessian = (locs @ gradients.T + 0.5 * (duals @ (curvatures - matrices).T)).cpu().numpy()
    slope = (locs @ here.gradient + 0.5 * (duals @ (here.curvature - here.matrix))).cpu().numpy()

    metric = (locs @ frame.times(locs).T - 0.5 * (duals @ matrices.T)).cpu().numpy()
    bend = frame.bend(matrices, duals)
    while history:
        steps = np.array([[(end is after) - (end is before) for end in ends] for before, after in history], float)
        weights, length = _minimise(steps @ hessian @ steps.T, steps @ slope, steps @ metric @ steps.T, radius)
        if weights is not None:
            mix = torch.from_numpy(share * weights @ steps).to(locs)
            loc, gradient, matrix, _, curvature = (
                base + mix @ offset for base, offset in zip(own, offsets, strict=True)
            )
            if bend is not None:
                matrix, curvature = matrix + mix @ bend, curvature + mix @ bend
            central = here.central
            if central is not None:
                central = central + mix @ torch.stack([end.moments.central - central for end in ends])  # type: ignore[operator]
            return Origin(frame, loc, matrix, gradient, curvature, central, bend is not None), history, length
        history = thinned(history)
    return None, (), 0.0


def _minimise(
    hessian: np.ndarray, slope: np.ndarray, metric: np.ndarray, radius: float
) -> tuple[np.ndarray | None, float]:
    """The steps' weights at the model's minimum within the radius, and its distance. None if it is too concave."""
    if not (np.isfinite(hessian).all() and np.isfinite(metric).all() and (metric.diagonal() > 0).all()):
        return None, 0.0
    scale = metric.diagonal() ** -0.5
    sizes, axes = np.linalg.eigh(0.5 * (metric + metric.T) * scale * scale[:, None])
    basis = scale[:, None] * axes[:, sizes > INDEPENDENCE] / np.sqrt(sizes[sizes > INDEPENDENCE])
    hessian, slope = basis.T @ hessian @ basis, basis.T @ slope
    lowest = np.linalg.eigvalsh(0.5 * (hessian + hessian.T))[0]
    if lowest < -CONCAVITY:
        return None, 0.0
    shifts = max(0.0, FLATTEST - lowest) + np.r_[0, FLATTEST * 1.4 ** np.arange(40)]
    for shift in shifts:
        weights = -np.linalg.solve(hessian + shift * np.eye(len(slope)), slope)
        if (length := float(np.linalg.norm(weights))) <= radius:
            return basis @ weights, length
    return None, 0.0
