"""Products with the Hessian of a whole potential, and the two things that they can miss."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from .._core.integration.potential import Potential, derivative

# In the Gaussian's own units, the change in a gradient that the Hessian may leave unexplained.
KINK_SIZE = 0.05


class HessianProducts:
    """φ and ∇φ at some points, with the graph kept for products with their Hessians."""

    def __init__(self, potential: Potential, points: Tensor) -> None:
        self.points = points.detach().to(potential.dtype).requires_grad_()
        self._dtype = points.dtype
        self.values, self._gradients = potential.differentiate(self.points, create_graph=True)
        self.gradients = self._gradients.detach().to(points.dtype)

    def __call__(self, directions: Tensor, create_graph: bool = False) -> Tensor:
        """Each point's Hessian times one direction, or times its own."""
        directions = directions.to(self.points.dtype).expand_as(self.points)
        with torch.enable_grad():
            product = derivative(self._gradients, self.points, directions, retain_graph=True, create_graph=create_graph)
            return product.to(self._dtype)


def find_kink(potential: Potential, loc: Tensor, offset: Tensor, scale: Tensor) -> int | None:
    """A coordinate whose gradient jumps between loc − offset and loc + offset.

    The Hessian along a path integrates to the change in the gradient, except across a kink. Finer quadrature
    removes the mismatch of a smooth bend, and leaves a kink's as it is. `scale` makes gradients unitless.
    """
    ends = potential.gradients(torch.stack([loc - offset, loc + offset]))[1]
    noise = 1e3 * torch.finfo(potential.dtype).eps * ends.abs().sum(0)
    previous = None
    for count in (6, 24, 96, 384):
        mismatch = ends[1] - ends[0]
        nodes, weights = (torch.from_numpy(part).to(loc) for part in np.polynomial.legendre.leggauss(count))
        for some_nodes, some_weights in zip(nodes.split(potential.chunk), weights.split(potential.chunk), strict=True):
            mismatch = mismatch - some_weights @ HessianProducts(potential, loc + some_nodes[:, None] * offset)(offset)
        suspects = (mismatch.abs() - noise) * scale > KINK_SIZE
        if not bool(suspects.any()):
            return None
        if previous is not None:
            steady = suspects & ((mismatch - previous).abs() < 0.02 * mismatch.abs())
            if bool(steady.any()):
                return int((mismatch.abs() * scale * steady).nan_to_num().argmax())
        previous = mismatch
    return int((mismatch.abs() * scale).nan_to_num().argmax())


def as_product(products: HessianProducts) -> Callable[[np.ndarray], np.ndarray]:
    """A product with a mixture of the points' Hessians, which has the nonzeros of them all."""
    weights = torch.linspace(1, 1.7, len(products.points), dtype=torch.float64, device="cpu")

    def product(vector: np.ndarray) -> np.ndarray:
        return (weights @ products(torch.from_numpy(vector).to(products.points.device)).cpu().double()).numpy()

    return product
