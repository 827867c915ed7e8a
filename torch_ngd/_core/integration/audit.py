"""Check autograd's derivatives against the values of φ, which also see jumps and detached terms."""

from __future__ import annotations

import math
from collections.abc import Callable

import torch
from torch import Tensor

from ..._base.chance import BEYOND_DOUBT
from ..._base.seeding import generator
from ..algebra.gaussian import Gaussian

# A hidden term must move a whitened slope or curvature by this much, and by this many standard errors.
LEAST_MISMATCH = 0.2
# Over a line this short, in sds, any smooth φ is a quadratic.
SHORT_LINE = 0.05
# Enough along such a line to tell its roughness from its curve.
LINE_POINTS = 24


def mismatch(points: Tensor, values: Tensor, expected: tuple[Tensor, Tensor], noise: float = 0.0) -> Tensor:
    """Per axis, how far the values are from having the expected slope and curvature; 1 is significant.

    `points` are whitened and antithetic. `expected` holds the whitened gradient and Hessian, and `noise` is the
    rounding in one value.
    """
    gradient, hessian = expected
    ahead, behind = (values - points @ gradient - 0.5 * ((points @ hessian) * points).sum(1)).chunk(2)
    half = points[: len(ahead)]
    odd, even = 0.5 * (ahead - behind), 0.5 * (ahead + behind)
    scores = []
    for basis, part in ((half, odd), (0.5 * (half**2 - 1), even - even.mean())):
        # Least squares, with standard errors that allow for uneven noise and for points that fit themselves.
        influence = torch.linalg.solve_ex(basis.T @ basis, basis.T).result
        slopes = influence @ part
        freedom = (1 - (basis * influence.T).sum(1)).clamp(min=1e-9)
        errors = (influence * ((part - basis @ slopes) / freedom)).norm(dim=1)
        scores.append(slopes.abs() / (LEAST_MISMATCH + BEYOND_DOUBT * (errors + noise)))
    return torch.maximum(*scores).nan_to_num()


def roughness(density: Callable[[Tensor], Tensor], gaussian: Gaussian) -> float:
    """The rounding in φ, in nats: how far its values along a short line lie from a quadratic."""
    start, direction = gaussian.noise(2, generator(0))
    places = torch.linspace(-1, 1, LINE_POINTS, dtype=start.dtype, device=start.device)[:, None]
    values = density(gaussian.at(0.5 * start + SHORT_LINE * places * direction / direction.abs().max())).to(start)
    basis = torch.linalg.qr(torch.cat([places**power for power in range(3)], 1)).Q
    values = values - values[0]
    noise = float((values - basis @ (basis.T @ values)).std())
    return noise if math.isfinite(noise) else 0.0
