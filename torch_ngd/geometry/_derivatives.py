"""The derivatives of V(q) = E[φ] + ½ ln|P|."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

from .._base.arguments import check_count
from .._core.integration.cubature import gauss_hermite
from ._operators import sym
from ._parameters import checked, outer, stack, times


def objective_derivatives(
    potential: Callable[[Tensor], Tensor], loc: Tensor, precision: Tensor, nodes: int = 7
) -> tuple[Tensor, Tensor, Tensor]:
    """∂V/∂μ, ∂²V/∂μ² and ∂V/∂P by the paper's three formulas, which use only values of φ.

    The expectations take `nodes` Gauss–Hermite points on each axis. `potential` must run under `torch.vmap`.
    """
    check_count("nodes", nodes, least=3)
    loc, precision, covariance = checked(loc, precision)
    rule = gauss_hermite(loc.shape[-1], nodes).to(loc)
    offsets = rule.points @ torch.linalg.cholesky(covariance).mT
    points = loc[..., None, :] + offsets
    weighted = rule.weights * torch.vmap(potential)(points.flatten(0, -2)).view(points.shape[:-1])
    value = weighted.sum(-1)[..., None, None]
    first = times(offsets.mT, weighted)
    second = (offsets * weighted[..., None]).mT @ offsets
    return (
        times(precision, first),
        precision @ second @ precision - precision * value,
        0.5 * (covariance * value + covariance - second),
    )


def objective_gradient(
    loc: Tensor,
    precision: Tensor,
    expected_gradient: Tensor,
    expected_hessian: Tensor,
    parameterization: str = "hybrid",
    symmetric: bool = True,
) -> Tensor:
    """The gradient of V in the flat parameters, from E[∇φ] = ∂V/∂μ and E[∇²φ] = ∂²V/∂μ²."""
    loc, precision, covariance = checked(loc, precision, parameterization)
    size = loc.shape[-1]
    if expected_gradient.shape[-1:] != (size,) or expected_hessian.shape[-2:] != (size, size):
        raise ValueError(f"expected_gradient and expected_hessian must end in shapes ({size},) and ({size}, {size}).")
    vector, matrix = expected_gradient, 0.5 * (expected_hessian - precision)
    if parameterization != "canonical":
        matrix = -covariance @ matrix @ covariance
    if parameterization == "natural":
        vector = times(covariance, vector)
        matrix = matrix - outer(vector, loc)
    return stack(vector, sym(matrix) if symmetric else matrix, symmetric)
