"""Small matrix operations, written out in elementwise functions and sums."""

from __future__ import annotations

import math

import numpy as np

from .building import Value


def matmul(first: Value, second: Value) -> Value:
    products = first[..., :, None, :] * second.transposed[..., None, :, :]
    return products.sum([-1]).reshape(*products.shape[:-1])


def cholesky(matrix: Value) -> Value:
    """By columns. All of it is NaN unless the matrix is positive definite."""
    builder, size, rest, parts = matrix.builder, matrix.shape[-1], matrix, []
    places = np.arange(matrix.size).reshape(matrix.shape)
    for number in range(size):
        pivot = rest[..., :1, :1]
        column = rest[..., :1] / (pivot > 0).where(pivot, math.nan).map("sqrt")
        parts.append((column, places[..., number:, number : number + 1]))
        if number < size - 1:
            rest = rest[..., 1:, 1:] - column[..., 1:, :] * column[..., 1:, :].transposed
    lower = builder.sum(parts, matrix.size, matrix.dtype).reshape(*matrix.shape)
    return column.eq(column).where(lower, math.nan)


def solve_triangular(matrix: Value, right: Value, upper: bool, left: bool, unit: bool) -> Value:
    if not left:
        return solve_triangular(matrix.transposed, right.transposed, not upper, True, unit).transposed
    if upper:
        return solve_triangular(matrix[..., ::-1, ::-1], right[..., ::-1, :], False, True, unit)[..., ::-1, :]
    rows = []
    for number in range(size := matrix.shape[-1]):
        here = slice(number, number + 1)
        rows.append(right[..., :1, :] * 1 if unit else right[..., :1, :] / matrix[..., here, here])
        if number < size - 1:
            right = right[..., 1:, :] - matrix[..., number + 1 :, here] * rows[-1]
    shape = np.broadcast_shapes(*(row.shape for row in rows), (*matrix.shape[:-2], 1, 1))
    return matrix.builder.joined([row.expand(shape) for row in rows], -2)
