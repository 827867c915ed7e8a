"""Compiled kernels for the small, dense blocks of a family of factors.

The factor index comes last, so that every inner loop runs over contiguous memory and vectorises.
`entries` holds, for each pair of a factor's coordinates, its number among the family's pairs.
"""

from __future__ import annotations

import numpy as np

from .._base.loops import compiled
from .._sparse_algebra.ldl import Array


@compiled
def cholesky(blocks: Array, jitter: float) -> Array:
    """Lower Cholesky factors. A pivot that rounding has eaten becomes `jitter` times its diagonal entry."""
    size, count = len(blocks), blocks.shape[2]
    roots = np.zeros_like(blocks)
    for column in range(size):
        for row in range(column, size):
            out = roots[row, column]
            for n in range(count):
                out[n] = blocks[row, column, n]
            for inner in range(column):
                _add_product(out, -1.0, roots[row, inner], roots[column, inner])
            for n in range(count):
                if row == column:
                    out[n] = np.sqrt(max(out[n], jitter * blocks[row, row, n]))
                else:
                    out[n] /= roots[column, column, n]
    return roots


@compiled
def _add_product(out: Array, sign: float, first: Array, second: Array) -> None:
    for n in range(len(out)):
        out[n] += sign * first[n] * second[n]


@compiled
def invert_lower(roots: Array) -> Array:
    size, inverse = len(roots), np.zeros_like(roots)
    for row in range(size):
        inverse[row, row] = 1 / roots[row, row]
        for column in range(row):
            for inner in range(column, row):
                _add_product(inverse[row, column], -1.0, roots[row, inner], inverse[inner, column])
            inverse[row, column] *= inverse[row, row]
    return inverse


@compiled
def inner_products(first: Array, second: Array) -> Array:
    """AᵀB for each factor."""
    result = np.zeros((first.shape[1], second.shape[1], first.shape[2]))
    for row in range(first.shape[1]):
        for column in range(second.shape[1]):
            for inner in range(len(first)):
                _add_product(result[row, column], 1.0, first[inner, row], second[inner, column])
    return result


@compiled
def scatter(target: Array, entries: Array, blocks: Array) -> None:
    """Add the lower triangle of each block to the target's entries."""
    for row in range(len(blocks)):
        for column in range(row + 1):
            for n in range(blocks.shape[2]):
                target[entries[row, column, n]] += blocks[row, column, n]


def transposed(blocks: Array) -> Array:
    return np.ascontiguousarray(blocks.swapaxes(0, 1))


def symmetrise(whitened: Array) -> Array:
    """The symmetric part of Stein's estimate A = E[gεᵀ], taken so that its null space survives.

    A factor that only sees differences has no gradient along a common shift, so A's row there is exactly zero
    while its column holds cubature error. The plain mean of the two would tie the shift down, and thousands
    of such ties add up. So where the gradient vanishes, the row is trusted alone.
    """
    mirrored = transposed(whitened)
    gram = inner_products(mirrored, mirrored)
    ridge = 1e-8 * np.trace(gram) + 1e-200
    diagonal = np.arange(len(gram))
    gram[diagonal, diagonal] += ridge
    inverse = invert_lower(cholesky(gram, 1e-12))
    null = inner_products(inverse, inverse) * ridge
    half = 0.5 * whitened + inner_products(null, 0.5 * (whitened - mirrored))
    return half + half.swapaxes(0, 1)


def unwhiten(inverse_roots: Array, whitened: Array) -> Array:
    """L⁻ᵀWL⁻¹, for a symmetric W."""
    return inner_products(inner_products(whitened, inverse_roots), inverse_roots)
