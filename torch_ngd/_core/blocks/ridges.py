"""Find the directions along which the blocks misjudge the curvature most.

The difference between the gradients at two nearby points is a product with the Hessian, and has none of the noise
that the other unknowns put into a single gradient. Each probe takes such products along the ridges so far and along
some new directions, and makes a block BFGS update with them. Its extreme eigenvectors are the next ridges. A global
unknown's full row of the precision is two of them.
"""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

from ..._base.memory import CHUNK_ELEMENTS
from ..algebra.blocks import BlockPrecision, BlockRoot
from ..algebra.gaussian import Gaussian

Gradients = Callable[[Tensor], tuple[Tensor, Tensor]]

# The most ridges; and fewer, but never under the second number, where they would hold more than a chunk of draws.
MOST_RIDGES, FEWEST_RIDGES = 24, 6
# A ridge that gains fewer nats than this is dropped.
LEAST_GAIN = 0.03
# In sds: how far apart the two points of a product are.
REACH = 0.5
# The most by which one probe divides a direction's precision, and multiplies it.
MOST_WIDENING, MOST_NARROWING = 4.0, 1e4


def most(dim: int) -> int:
    return max(FEWEST_RIDGES, min(MOST_RIDGES, CHUNK_ELEMENTS // dim))


def probed(gradients: Gradients, gaussian: Gaussian, noise: Tensor, directions: Tensor, rate: float) -> BlockPrecision:
    """The precision after products along these whitened directions, around the antithetic pair of `noise`."""
    precision = gaussian.precision
    assert isinstance(precision, BlockPrecision)
    basis = _orthonormal(directions)
    offsets = precision.colour(torch.cat([noise[None], noise + REACH * basis]))
    odd = 0.5 * (gradients(gaussian.loc + offsets)[1] - gradients(gaussian.loc - offsets)[1])
    products = precision.whiten(odd[1:] - odd[0]) / REACH
    if not len(basis) or not bool(products.square().sum().isfinite()):
        return precision
    # Along the eigenvectors Q of the curvature within the probed space, the products are Y = cQ + R, with R outside.
    within = products @ basis.T
    curvatures, rotation = torch.linalg.eigh(0.5 * (within + within.T))
    basis, outside = rotation.T @ basis, rate * rotation.T @ (products - within @ basis)
    curvatures = (1 + rate * (curvatures - 1)).clamp(1 / MOST_WIDENING, MOST_NARROWING)
    # BFGS widens by |R|² / c², so a wild product is cut back.
    outside *= (MOST_WIDENING**0.5 * curvatures / outside.norm(dim=1)).clamp(max=1)[:, None]
    products = curvatures[:, None] * basis + outside
    # In the blocks' coordinates, P − I = Uᵀ(s⁻² − 1)U − QᵀQ + YᵀY / c.
    vectors = torch.cat([precision.ridges, precision.along_ridges(torch.cat([basis, products]), -1)])
    weights = torch.cat([precision.stretches**-2 - 1, -torch.ones_like(curvatures), 1 / curvatures])
    space = _orthonormal(vectors)
    inner = vectors @ space.T
    excess, rotation = torch.linalg.eigh(inner.T * weights @ inner)
    if not float(excess.min()) > -1:
        return precision
    gains = 0.5 * (excess - excess.log1p())
    kept = gains.topk(min(most(precision.dim), int((gains > LEAST_GAIN).sum()))).indices
    kept = kept[excess[kept].log1p().abs().argsort(descending=True)]
    return BlockPrecision(precision.root, rotation[:, kept].T @ space, (1 + excess[kept]).rsqrt())


def rebased(precision: BlockPrecision, root: BlockRoot) -> BlockPrecision:
    """With other blocks. Turning a sharp ridge even slightly is costly, so the ridges stay where they are.

    A wide one is a direction to move in, and is carried over as an offset is. A narrow one is a constraint, and is
    carried over as a gradient is. The sharpest come first, and each is made orthogonal to those before.
    """
    old, stretches = precision.root, precision.stretches
    if not len(stretches):
        return BlockPrecision(root)
    axes, is_wide = torch.empty_like(precision.ridges), stretches > 1
    axes[is_wide] = root.inverse.times(old.times(precision.ridges[is_wide]))
    axes[~is_wide] = root.times(old.inverse.times(precision.ridges[~is_wide], True), True)
    lower, failed = torch.linalg.cholesky_ex(axes @ axes.T)
    if failed:
        return BlockPrecision(root)
    identity = torch.eye(len(lower), dtype=lower.dtype, device=lower.device)
    return BlockPrecision(root, torch.linalg.solve_triangular(lower, identity, upper=False) @ axes, stretches)


def _orthonormal(rows: Tensor) -> Tensor:
    """A basis of their span, by way of the small Gram matrix. The second pass restores what the first rounds away."""
    for _ in range(2):
        rows = rows / rows.norm(dim=1, keepdim=True).clamp(min=torch.finfo(rows.dtype).tiny)
        sizes, rotation = torch.linalg.eigh(rows @ rows.T)
        kept = sizes > torch.finfo(rows.dtype).eps ** 0.6
        rows = (rotation[:, kept] * sizes[kept].rsqrt()).T @ rows
    return rows
