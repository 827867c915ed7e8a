"""Gaussians as flat parameter vectors."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from .._base.arguments import check_choice
from .._core.options import PARAMETERIZATIONS
from ._operators import mat, matf, square_size, vec, vech


def invert(matrix: Tensor, name: str) -> Tensor:
    """The inverse of a matrix that must be symmetric and positive definite."""
    square_size(matrix, name)
    if not matrix.is_floating_point() or not bool(matrix.isfinite().all()):
        raise ValueError(f"{name} must hold finite floating-point numbers.")
    scale = matrix.diagonal(0, -2, -1).abs().sqrt()
    tolerance = math.sqrt(torch.finfo(matrix.dtype).eps) * scale[..., None] * scale[..., None, :]
    if bool(((matrix - matrix.mT).abs() > tolerance).any()):
        raise ValueError(f"{name} must be symmetric. If it is only off by rounding, pass (A + A.mT) / 2.")
    factor, failed = torch.linalg.cholesky_ex(0.5 * (matrix + matrix.mT))
    if bool(failed.any()):
        raise ValueError(f"{name} must be positive definite, but has an eigenvalue that is zero or negative.")
    return torch.cholesky_inverse(factor)


def checked(loc: Tensor, precision: Tensor, parameterization: str = "hybrid") -> tuple[Tensor, Tensor, Tensor]:
    """μ, P and Σ, broadcast to one batch shape."""
    check_choice("parameterization", parameterization, PARAMETERIZATIONS)
    covariance, size = invert(precision, "precision"), precision.shape[-1]
    if loc.shape[-1:] != (size,) or not bool(loc.isfinite().all()):
        raise ValueError(f"loc must be finite and of shape (..., {size}) to match precision, not {tuple(loc.shape)}.")
    batch = torch.broadcast_shapes(loc.shape[:-1], precision.shape[:-2])
    return (loc.to(precision).expand(*batch, size), precision.expand(*batch, -1, -1), covariance.expand(*batch, -1, -1))


def times(matrix: Tensor, vector: Tensor) -> Tensor:
    return (matrix @ vector[..., None])[..., 0]


def outer(first: Tensor, second: Tensor) -> Tensor:
    return first[..., None] * second[..., None, :]


def stack(vector: Tensor, matrix: Tensor, symmetric: bool) -> Tensor:
    flat = vech(matrix) if symmetric else vec(matrix)
    batch = torch.broadcast_shapes(vector.shape[:-1], flat.shape[:-1])
    return torch.cat([vector.expand(*batch, -1), flat.expand(*batch, -1)], -1)


def unstack(flat: Tensor, symmetric: bool, name: str, size: int | None = None) -> tuple[Tensor, Tensor]:
    length = flat.shape[-1] if flat.dim() else 0
    if size is None:
        size = (math.isqrt(9 + 8 * length) - 3) // 2 if symmetric else math.isqrt(length)
    if not size or length != size + (size * (size + 1) // 2 if symmetric else size * size):
        form = "D + D(D + 1)/2" if symmetric else "D + D²"
        raise ValueError(f"{name} has length {length}, but symmetric={symmetric} needs {form}.")
    return flat[..., :size], (matf if symmetric else mat)(flat[..., size:])


def to_parameters(loc: Tensor, precision: Tensor, parameterization: str = "hybrid", symmetric: bool = True) -> Tensor:
    """The flat parameters of N(loc, precision⁻¹)."""
    loc, precision, covariance = checked(loc, precision, parameterization)
    vector = times(precision, loc) if parameterization == "natural" else loc
    return stack(vector, covariance if parameterization == "canonical" else precision, symmetric)


def from_parameters(
    parameters: Tensor, parameterization: str = "hybrid", symmetric: bool = True
) -> tuple[Tensor, Tensor]:
    """The mean and the precision that flat parameters stand for."""
    check_choice("parameterization", parameterization, PARAMETERIZATIONS)
    vector, matrix = unstack(parameters, symmetric, "parameters")
    inverse = invert(matrix, "The matrix block of parameters")
    if parameterization == "canonical":
        return vector, inverse
    return times(inverse, vector) if parameterization == "natural" else vector, matrix


def convert(
    parameters: Tensor, source: str, target: str, symmetric: bool = True, target_symmetric: bool | None = None
) -> Tensor:
    """Flat parameters in another parameterization, by default with the same treatment of symmetry."""
    loc, precision = from_parameters(parameters, source, symmetric)
    return to_parameters(loc, precision, target, symmetric if target_symmetric is None else target_symmetric)
