"""The mean's part of an update: the natural gradient, with Nesterov's momentum, within what the model has confirmed.

Blocks ignore most correlations, so the whitened Hessian has eigenvalues far above and below one. The large ones limit
the rate, which follows the curvature that is measured along the gradient. The small ones need the momentum.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..control.stride import FASTEST, Stride
from .ridges import Gradients

# At the fastest rate. It rises as the rate falls, as it should with the root of the condition number.
MOMENTUM = 0.7
# Each failure shortens the move by half or more.
MAX_TRIALS = 10


class Pair(NamedTuple):
    """Two antithetic draws, and the means of φ and ∇φ over them. Moved along, they show just what a step does."""

    points: Tensor
    value: float
    gradient: Tensor


def moved(
    gradients: Gradients,
    stride: Stride,
    gradient: Tensor,
    white: Tensor,
    colour: Callable[[Tensor], Tensor],
    pair: Pair,
    share: float,
) -> tuple[Tensor, Stride]:
    """The move of the mean, at this share of the rate. `white` is the whitened gradient."""
    assert stride.velocity is not None and stride.reach is not None
    pull, bound = share * stride.rate * white, stride.reach.abs()
    bounded = pull.clamp(-bound, bound)
    # Each unknown may move by one sd, and by twice as many each time that it has pressed on in the same direction.
    presses = (pull.abs() > bound) & (pull * stride.reach > 0)
    reach = torch.where(presses, 2 * bound, (0.5 * bound).clamp(min=1)).copysign(pull)
    descent, momentum = -colour(bounded), 1 - (1 - MOMENTUM) * math.sqrt(stride.rate / FASTEST)
    velocity = descent if float(stride.velocity @ gradient) > 0 else momentum * stride.velocity + descent
    move = momentum * velocity + descent
    promise = -float(move @ gradient)
    if promise <= stride.trusted:
        return move, replace(stride, velocity=velocity, reach=reach)

    length = 1.0
    for _ in range(MAX_TRIALS):
        values, slopes = gradients(torch.cat([pair.points + length * move, pair.points + length * descent]))
        ahead, downhill = slopes.unflatten(0, (2, 2)).mean(1) - pair.gradient
        # The second-order part of the change in φ, by its values and by its slopes.
        by_values = float(values[:2].mean()) - pair.value - length * float(pair.gradient @ move)
        by_slopes = 0.5 * length * float(ahead @ move)
        bend = max(by_values, by_slopes) if math.isfinite(by_values + by_slopes) else math.inf
        if bend <= length * promise:
            curvature = float(downhill @ descent) / (length * float(bounded @ bounded))
            rate = min(FASTEST, 1.5 * stride.rate, max(0.1 * stride.rate, 1 / curvature) if curvature > 0 else FASTEST)
            is_safe = length == 1 and bend < 0.5 * promise and rate >= stride.rate
            return length * move, Stride(length * velocity, reach, rate, 2 * promise if is_safe else 0.0)
        length *= max(0.1, 0.5 * length * promise / bend)
        reach = (0.5 * reach.abs()).clamp(min=1).copysign(reach)
    return 0 * move, Stride(0 * move, reach, stride.rate)
