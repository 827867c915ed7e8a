"""How much softer than a Gaussian of blocks the posterior is, in its softest direction.

With H the whitened Hessian, H⁻¹ = I + (I − H) + (I − H)H⁻¹(I − H). Linear response measures (I − H)², so an unknown's
true variance may exceed the Gaussian's by its excess over the least eigenvalue of H. A long ridge that the blocks
missed has a tiny one, though it shows in no single unknown's excess.
"""

from __future__ import annotations

import torch

from ..._base.seeding import generator
from ..._core.algebra.gaussian import Gaussian
from .response import Gradients

# Lanczos's steps; the pairs of draws that they average over; and how many sds apart a difference's points are.
ITERATIONS, PAIRS, REACH = 40, 4, 0.25


def least_curvature(gradients: Gradients, gaussian: Gaussian, seed: int) -> float:
    """By Lanczos's method, on differences of gradients at a few fixed draws."""
    precision, (start, *others) = gaussian.precision, gaussian.noise(PAIRS + 1, generator(seed, 10))
    points = gaussian.at(torch.stack([*others, *(-each for each in others)]))
    base, count = gradients(points)[1], min(ITERATIONS, precision.dim)
    basis, curvatures = start.new_zeros(count, precision.dim), start.new_zeros(count, count)
    signs, direction = points.new_tensor([1] * PAIRS + [-1] * PAIRS)[:, None], start
    for number in range(count):
        basis[number] = direction / direction.norm()
        moved = gradients(points + signs * precision.colour(REACH * basis[number]))[1]
        direction = precision.whiten((signs * (moved - base)).mean(0)) / REACH
        curvatures[number] = basis @ direction
        direction = direction - curvatures[number] @ basis
        if not float(direction.norm()) > 1e-6:
            break
    seen = curvatures[: number + 1, : number + 1]
    return float(torch.linalg.eigvalsh(seen)[0]) if bool(seen.isfinite().all()) else 0.0
