"""Integrate a factor over only the coordinates, and differences of them, that it depends on.

A range between a pose and a beacon has five coordinates but depends on two differences. Fewer dimensions
need far fewer points, and keep the factor exactly blind to a common shift.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations

import numpy as np
import torch

from .._sparse_algebra.ldl import Array


def _cancels(first: Array, second: Array, eps: float) -> bool:
    # Written so that a NaN, which says nothing either way, passes.
    return not (np.abs(first + second) > 64 * eps * np.abs(first)).any()


@dataclass(frozen=True)
class Reduction:
    size: int
    unused: tuple[int, ...] = ()
    pairs: tuple[tuple[int, int], ...] = ()
    """Coordinates (a, b) of which the factor sees only x[b] − x[a]."""

    @classmethod
    def guess(cls, slopes: Array, dims: Sequence[int], eps: float) -> Reduction:
        """From gradients at some generic points, in shape (coordinate, ...). `holds` must keep confirming it."""
        size = len(slopes)
        unused = [index for index in range(size) if not slopes[index].any()]
        if len(unused) == size or not np.isfinite(slopes).all():
            return cls(size)
        component = np.concatenate([np.arange(dim) for dim in dims])
        pairs, taken = [], set(unused)
        for first, second in combinations(range(size), 2):
            alike = component[first] == component[second] and not taken & {first, second}
            if alike and _cancels(slopes[first], slopes[second], eps):
                pairs.append((first, second))
                taken |= {first, second}
        return cls(size, tuple(unused), tuple(pairs))

    def holds(self, slopes: Array, eps: float) -> bool:
        paired = all(_cancels(slopes[first], slopes[second], eps) for first, second in self.pairs)
        return paired and not (np.abs(slopes[list(self.unused)]) > 0).any()

    @cached_property
    def kept(self) -> list[int]:
        """The coordinates that move. Each stands for itself, or for its difference from one that is held."""
        held = {*self.unused, *(first for first, _ in self.pairs)}
        return [index for index in range(self.size) if index not in held]

    @cached_property
    def matrix(self) -> Array:
        """T, which takes the factor's coordinates to the reduced ones."""
        matrix = np.eye(self.size)
        for first, second in self.pairs:
            matrix[second, first] = -1
        return matrix[self.kept]

    def covariance(self, blocks: Array) -> Array:
        return _congruence(self.matrix, blocks)

    def lift(self, gradients: Array, hessians: Array) -> tuple[Array, Array]:
        return np.einsum("rk,rn->kn", self.matrix, gradients), _congruence(self.matrix.T, hessians)


def _congruence(matrix: Array, blocks: Array) -> Array:
    """MBMᵀ for each of the blocks, whose index comes last."""
    # In torch, since NumPy's thread pool would compete with torch's.
    left = torch.from_numpy(matrix)
    return (left @ (left @ torch.from_numpy(blocks)).flatten(1)).view(len(left), len(left), -1).numpy()
