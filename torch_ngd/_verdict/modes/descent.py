"""Move many starts downhill as one batch, by L-BFGS."""

from __future__ import annotations

from collections import deque

import torch
from torch import Tensor

from ..._base.memory import STORE
from ..._core.algebra.gaussian import Gaussian
from ..checks.response import Gradients
from ..target import Tick

# A start that has not arrived in this many steps is sliding down a funnel. L-BFGS remembers the second number.
ITERATIONS, MEMORY = 80, 10
# A start has arrived when its next step promises fewer nats than this.
ARRIVED = 0.005
# Armijo's condition: a step must gain this share of its promise.
SUFFICIENT = 1e-4


def distances(gaussian: Gaussian, points: Tensor) -> Tensor:
    """Squared Mahalanobis distances from the mean."""
    offsets = points - gaussian.loc
    return (offsets * gaussian.precision.times(offsets)).sum(-1)


def descend(gradients: Gradients, gaussian: Gaussian, starts: Tensor, tick: Tick) -> tuple[Tensor, Tensor, Tensor]:
    """The ends, φ there, and which have come to rest. The Gaussian gives the metric, and ends those that reach it."""
    points, (values, slopes) = starts, _finite(*gradients(starts))
    pairs: deque[tuple[Tensor, Tensor, Tensor]] = deque(maxlen=max(2, min(MEMORY, STORE // (2 * starts.numel()))))
    ones = torch.ones_like(values)
    scale, share, reach, resting = ones, ones, ones, values.isnan()
    for _ in range(ITERATIONS):
        tick("scouting")
        direction = -_inverse_hessian_times(slopes, pairs, scale, gaussian)
        promise = -(direction * slopes).sum(1)
        resting = values.isfinite() & ((promise < ARRIVED) & (len(pairs) > 1) | (share < 1e-6))
        if bool((resting | (distances(gaussian, points) < 0.5 * points.shape[1] + 1)).all()):
            break
        # A bound on each move keeps the first steps off exponential walls. It doubles while it binds.
        bound = reach / (direction.abs() / gaussian.precision.sd.clamp(min=1)).amax(1)
        length = share * bound.clamp(max=1)
        lost = values.isinf()
        # A start without density moves towards the origin, where few models overflow, and later towards the fit.
        home = torch.where((share < 0.01)[:, None], gaussian.loc, 0.0)
        move = torch.where(lost[:, None], 0.5 * (home - points), length[:, None] * direction)
        new_values, new_slopes = _finite(*gradients(points + move))
        better = new_values < values - SUFFICIENT * (length * promise).nan_to_num()
        slope_change = new_slopes - slopes
        curvature = (move * slope_change).sum(1)
        useful = better & ~lost & (curvature > 0)
        pairs.append((move, slope_change, torch.where(useful, 1 / curvature, 0)))
        scale = torch.where(useful, curvature / gaussian.precision.whiten(slope_change).square().sum(1), scale)
        scale = torch.where(better & ~lost & ~useful, 4 * scale, scale)  # Concave ground: stride out.
        reach = torch.where(better & ~lost & (bound < 1) & (share == 1), 2 * reach, reach)
        share = torch.where(better, 1.0, 0.25 * share)
        points = torch.where((better | lost)[:, None], points + move, points)
        values, slopes = torch.where(better, new_values, values), torch.where(better[:, None], new_slopes, slopes)
    return points, values, resting


def _finite(values: Tensor, slopes: Tensor) -> tuple[Tensor, Tensor]:
    usable = values.isfinite() & slopes.square().sum(1).isfinite()
    return values.where(usable, torch.inf), slopes.where(usable[:, None], 0)


def _inverse_hessian_times(
    vectors: Tensor, pairs: deque[tuple[Tensor, Tensor, Tensor]], scale: Tensor, gaussian: Gaussian
) -> Tensor:
    weights = []
    for move, slope_change, inverse in reversed(pairs):
        weights.append((inverse * (move * vectors).sum(1))[:, None])
        vectors = torch.addcmul(vectors, weights[-1], slope_change, value=-1)
    vectors = scale[:, None] * gaussian.precision.solve(vectors)
    for move, slope_change, inverse in pairs:
        vectors = torch.addcmul(vectors, weights.pop() - (inverse * (slope_change * vectors).sum(1))[:, None], move)
    return vectors.nan_to_num(0.0, 0.0, 0.0)
