"""The six Fisher matrices, their closed-form inverses, and those inverses applied without being formed."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from ._operators import check_fits, positions
from ._parameters import checked, outer, stack, times, unstack


def _kron(first: Tensor, second: Tensor) -> Tensor:
    return (first[..., :, None, :, None] * second[..., None, :, None, :]).flatten(-2).flatten(-3, -2)


def _fold(matrix: Tensor, size: int, average: bool) -> Tensor:
    """Multiply on the right by the duplication matrix D or, with `average`, by D⁺ᵀ."""
    places = positions(size, matrix.device).view(-1)
    folded = matrix.new_zeros(*matrix.shape[:-1], size * (size + 1) // 2).index_add(-1, places, matrix)
    return folded / places.bincount() if average else folded


def _assemble(top: Tensor, cross: Tensor | None, bottom: Tensor, symmetric: bool, average: bool) -> Tensor:
    size = top.shape[-1]
    if cross is None:
        cross = top.new_zeros(*top.shape[:-1], size * size)
    if symmetric:
        cross, bottom = _fold(cross, size, average), _fold(_fold(bottom, size, average).mT, size, average)
    return torch.cat([torch.cat([top, cross], -1), torch.cat([cross.mT, bottom], -1)], -2)


def _checked_explicit(loc: Tensor, precision: Tensor, parameterization: str) -> tuple[Tensor, Tensor, Tensor]:
    loc, precision, covariance = checked(loc, precision, parameterization)
    size = loc.shape[-1]
    elements = math.prod(loc.shape[:-1]) * (size + size * size) ** 2
    check_fits(elements, f"The explicit Fisher matrix for D = {size}", "Use natural_gradient, which is matrix-free.")
    return loc, precision, covariance


def fisher(loc: Tensor, precision: Tensor, parameterization: str = "hybrid", symmetric: bool = True) -> Tensor:
    """The Fisher information matrix of N(loc, precision⁻¹). It has O(D⁴) entries."""
    loc, precision, covariance = _checked_explicit(loc, precision, parameterization)
    if parameterization == "canonical":
        return _assemble(precision, None, 0.5 * _kron(precision, precision), symmetric, average=False)
    if parameterization == "hybrid":
        return _assemble(precision, None, 0.5 * _kron(covariance, covariance), symmetric, average=False)
    cross = -_kron(loc[..., None, :], covariance)
    return _assemble(covariance, cross, _kron(0.5 * covariance + outer(loc, loc), covariance), symmetric, average=False)


def fisher_inverse(loc: Tensor, precision: Tensor, parameterization: str = "hybrid", symmetric: bool = True) -> Tensor:
    """The inverse of `fisher`, in closed form."""
    loc, precision, covariance = _checked_explicit(loc, precision, parameterization)
    if parameterization == "canonical":
        return _assemble(covariance, None, 2 * _kron(covariance, covariance), symmetric, average=True)
    bottom = 2 * _kron(precision, precision)
    if parameterization == "hybrid":
        return _assemble(covariance, None, bottom, symmetric, average=True)
    shift = times(precision, loc)
    norm = (loc * shift).sum(-1)[..., None, None]
    # The one block where the symmetry-aware inverse is not the folded symmetry-blind one.
    top = (1 + norm) * precision + outer(shift, shift) if symmetric else (1 + 2 * norm) * precision
    return _assemble(top, 2 * _kron(shift[..., None, :], precision), bottom, symmetric, average=True)


def natural_gradient(
    loc: Tensor, precision: Tensor, gradient: Tensor, parameterization: str = "hybrid", symmetric: bool = True
) -> Tensor:
    """`fisher_inverse(...) @ gradient` in O(D³) time and O(D²) memory. The descent step is its negative."""
    loc, precision, covariance = checked(loc, precision, parameterization)
    vector, matrix = unstack(gradient, symmetric, "gradient", loc.shape[-1])
    if symmetric:
        # D⁺ᵀ shares each off-diagonal entry between its two places.
        matrix = 0.5 * (matrix + torch.diag_embed(matrix.diagonal(0, -2, -1)))
    if parameterization != "natural":
        side = covariance if parameterization == "canonical" else precision
        return stack(times(covariance, vector), 2 * side @ matrix @ side, symmetric)
    coupling = outer(vector, loc)
    change = 2 * precision @ (matrix + (0.5 * (coupling + coupling.mT) if symmetric else coupling)) @ precision
    return stack(times(precision, vector) + times(change, loc), change, symmetric)
