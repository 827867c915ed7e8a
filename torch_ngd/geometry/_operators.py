"""Matrices as vectors, with and without their duplicate entries."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from .._base.arguments import check_count
from .._base.limits import MAX_EXPLICIT_ELEMENTS


def check_fits(elements: int, what: str, remedy: str) -> None:
    if elements > MAX_EXPLICIT_ELEMENTS:
        limit = f"above the limit of {MAX_EXPLICIT_ELEMENTS:,}"
        raise ValueError(f"{what} would take {elements:,} elements, {limit}. {remedy}")


def square_size(matrix: Tensor, name: str = "matrix") -> int:
    if matrix.dim() < 2 or matrix.shape[-1] != matrix.shape[-2]:
        raise ValueError(f"{name} must be square in its last two dimensions, not of shape {tuple(matrix.shape)}.")
    return matrix.shape[-1]


def vec(matrix: Tensor) -> Tensor:
    """Stack the columns. A vector is its own `vec`."""
    if matrix.dim() == 0:
        raise ValueError("vec needs a vector or a matrix, not a scalar.")
    return matrix if matrix.dim() == 1 else matrix.mT.flatten(-2)


def mat(vector: Tensor, shape: int | tuple[int, int] | None = None) -> Tensor:
    """Undo `vec`. `shape` is (rows, columns) or just the rows; by default the matrix is square."""
    length = vector.shape[-1] if vector.dim() else 0
    if shape is None:
        rows = columns = math.isqrt(length)
    else:
        rows, columns = (shape, length // max(shape, 1)) if isinstance(shape, int) else shape
    if not length or rows < 1 or rows * columns != length:
        wanted = "a square matrix; pass its shape" if shape is None else f"shape {shape}"
        raise ValueError(f"A vector of length {length} does not unstack into {wanted}.")
    return vector.unflatten(-1, (columns, rows)).mT


def vech(matrix: Tensor) -> Tensor:
    """Stack the columns of the lower triangle. What lies above the diagonal is not read."""
    size = square_size(matrix)
    columns, rows = torch.triu_indices(size, size, device=matrix.device)
    return matrix[..., rows, columns]


def positions(size: int, device: torch.device | str | None) -> Tensor:
    """For each entry of a symmetric matrix, its place in `vech`."""
    columns, rows = torch.triu_indices(size, size, device=device)
    places = rows.new_empty(size, size)
    places[rows, columns] = places[columns, rows] = torch.arange(len(rows), device=device)
    return places


def matf(half: Tensor) -> Tensor:
    """Undo `vech`: the full symmetric matrix."""
    length = half.shape[-1] if half.dim() else 0
    size = math.isqrt(2 * length)
    if not length or size * (size + 1) != 2 * length:
        raise ValueError(f"A vector of length {length} is no vech: the length must be n(n + 1)/2.")
    return half[..., positions(size, half.device)]


def sym(matrix: Tensor) -> Tensor:
    """A + Aᵀ − A∘1, which turns a derivative that ignores symmetry into one that respects it."""
    square_size(matrix)
    return matrix + matrix.mT - torch.diag_embed(matrix.diagonal(0, -2, -1))


def duplication_matrix(
    size: int, *, dtype: torch.dtype | None = None, device: torch.device | str | None = None
) -> Tensor:
    """D, with vec(A) = D vech(A) for every symmetric A of this size."""
    check_count("size", size)
    half = size * (size + 1) // 2
    check_fits(size * size * half, "The duplication matrix", "vec(matf(x)) applies it without forming it.")
    zeros = torch.zeros(size * size, half, dtype=dtype, device=device)
    return zeros.scatter_(1, positions(size, device).view(-1, 1), 1.0)


def duplication_pinv(
    size: int, *, dtype: torch.dtype | None = None, device: torch.device | str | None = None
) -> Tensor:
    """D⁺ = (DᵀD)⁻¹Dᵀ, with vech(A) = D⁺ vec(A) for every symmetric A of this size."""
    duplication = duplication_matrix(size, dtype=dtype, device=device)
    return (duplication / duplication.sum(0)).T
