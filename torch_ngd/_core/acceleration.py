"""Anderson acceleration: start the update from the best point in the span of recent iterates."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import torch

from .gaussian import Iterate
from .update import Origin

MAX_EXTRAPOLATION = 30.0


def extrapolate(current: Iterate, history: Sequence[Iterate]) -> Origin | None:
    """Minimise a quadratic model of V over the affine span of the iterates.

    V's gradient in (μ, Σ) is (E[∇φ], ½(E[∇²φ] − P)), so differences between iterates give the model's
    Hessian. The expectations at its minimum are interpolated, at no further cost. This damps oscillating
    directions and speeds up slow ones, such as the scale of a hierarchy. None if the model is not convex.
    """
    here = Origin.at(current)
    frame = here.frame
    rows = []
    for past in history:
        matrix, dual, curvature = frame.adopt(past.gaussian.precision, past.moments.curvature)
        rows.append((past.gaussian.loc, past.moments.gradient, matrix, curvature, dual))
    own = (here.loc, here.gradient, here.matrix, here.curvature, frame.dual)
    locs, gradients, matrices, curvatures, duals = (
        torch.stack(column).sub_(base) for column, base in zip(zip(*rows, strict=True), own, strict=True)
    )
    hessian = locs @ gradients.T + 0.5 * (duals @ (curvatures - matrices).T)
    slope = locs @ here.gradient + 0.5 * (duals @ (here.curvature - here.matrix))
    weights = _minimise(hessian.cpu().numpy(), slope.cpu().numpy())
    if weights is None:
        return None
    mix = torch.from_numpy(weights).to(locs)
    return Origin(
        frame,
        here.loc + mix @ locs,
        here.matrix + mix @ matrices,
        here.gradient + mix @ gradients,
        here.curvature + mix @ curvatures,
    )


def _minimise(hessian: np.ndarray, slope: np.ndarray) -> np.ndarray | None:
    """Solve on the most recent iterates whose secant Hessian is clearly positive definite."""
    for oldest in range(len(slope)):
        block = hessian[oldest:, oldest:]
        diagonal = block.diagonal()
        if not (np.isfinite(block).all() and (diagonal > 0).all()):
            continue
        scaled = block / np.sqrt(np.outer(diagonal, diagonal))
        if np.linalg.eigvalsh(scaled + scaled.T)[0] < 1e-4:
            continue
        weights = np.zeros_like(slope)
        weights[oldest:] = -np.linalg.solve(block, slope[oldest:])
        return weights * min(1.0, MAX_EXTRAPOLATION / max(np.abs(weights).max(), 1e-300))
    return None
