"""Design matrices over atoms, and the covariances that they give each row's predictors.

A covariance between predictors is linear in the covariances of some *pairs* of atoms. The curvature is its adjoint.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
import torch

from .._sparse_algebra import ldl
from .linear import Array
from .scales import NotFactorableError

# Atoms that are in this share of the rows, of at least so many, form a dense block, which BLAS takes.
DENSE_SHARE, DENSE_ROWS = 0.25, 32
MAX_PAIRS = 150_000_000
# Rows are of low rank if they are this long, and this many times longer than they are many.
WIDE, WIDER_THAN_TALL = 200, 2.0


@dataclass(frozen=True)
class Atoms:
    labels: Array
    unknowns: Array
    """Among the unknowns that are not held; or their number, for an atom that has none."""
    one: int


class Design:
    """One predictor for each row."""

    def __init__(self, matrix: sp.csr_array, atoms: Atoms, alone: bool) -> None:
        """Only a row's sole predictor can be of low rank."""
        self.count, self.size = matrix.shape
        uses, varies = np.bincount(matrix.indices, minlength=self.size), atoms.unknowns < atoms.one
        used = np.flatnonzero((uses > 0) & varies)
        length = uses[used].sum() / self.count
        is_wide = alone and length > max(WIDE, WIDER_THAN_TALL * self.count) and np.ptp(atoms.labels[used]) == 0
        is_common = (uses > DENSE_SHARE * self.count) & (self.count >= DENSE_ROWS)
        self.is_wide, is_dense = bool(is_wide), varies & ((uses > 0) if is_wide else is_common)
        self.columns = np.flatnonzero(is_dense)
        self.dense = torch.from_numpy(_columns(matrix, is_dense)[:, self.columns].toarray())
        self.sparse = _columns(matrix, varies & ~is_dense)
        self._others = _columns(matrix, ~is_dense)
        self._transposed = self._others.T

    def means(self, atoms: Array) -> Array:
        means = self._others @ atoms
        return means + (self.dense @ torch.from_numpy(atoms[self.columns])).numpy() if len(self.columns) else means

    def pull_back(self, slopes: Array, into: Array) -> None:
        into += self._transposed @ slopes
        if len(self.columns):
            into[self.columns] += (torch.from_numpy(slopes) @ self.dense).numpy()


def _columns(matrix: sp.csr_array, chosen: Array) -> sp.csr_array:
    """With the other columns emptied."""
    kept = chosen[matrix.indices]
    if kept.all():
        return matrix
    starts = np.r_[0, kept.cumsum()][matrix.indptr].astype(matrix.indptr.dtype)
    return sp.csr_array((matrix.data[kept], matrix.indices[kept], starts), matrix.shape)


class Coupling:
    """The covariance of two predictors in each row, from that of the pairs of atoms `first` and `second`."""

    def __init__(self, one: Design, other: Design) -> None:
        self.one, self.other, self._same = one, other, one is other
        if one.is_wide:
            self.first = self.second = np.full(one.count, one.columns[0])
            return
        # Each design's dense block against the other's sparse atoms. For one design, the two are the same.
        self._mixed = [
            (dense, *_compact(sparse.sparse), 2.0 if self._same else 1.0)
            for dense, sparse in ((one, other), (other, one))[: 1 if self._same else 2]
            if len(dense.columns) and sparse.sparse.nnz
        ]
        self._products, *pairs = _row_pairs(one.sparse, other.sparse, self._same)
        blocks = [(one.columns, other.columns), *((used, dense.columns) for dense, _, used, _ in self._mixed)]
        _check(sum(len(left) * len(right) for left, right in blocks))
        self.first = np.concatenate([pairs[0], *(left.repeat(len(right)) for left, right in blocks)])
        self.second = np.concatenate([pairs[1], *(np.tile(right, len(left)) for left, right in blocks)])
        self._ends = np.cumsum([len(pairs[0]), *(len(left) * len(right) for left, right in blocks)])[:-1]
        self._transposed = self._products.T

    def covariances(self, pairs: Array) -> Array:
        if self.one.is_wide:
            return pairs
        sparse, dense, *mixed = np.split(pairs, self._ends)
        total = self._products @ sparse
        if len(dense):
            square = torch.from_numpy(dense).view(len(self.one.columns), -1)
            total += _quadratic(self.one.dense, square, self.other.dense, self._same)
        for (design, matrix, _, weight), block in zip(self._mixed, mixed, strict=True):
            rows = matrix.indptr, matrix.indices, matrix.data, design.dense.numpy()
            _add_mixed(*rows, block.reshape(-1, len(design.columns)), weight, total)
        return total

    def pull_back(self, slopes: Array) -> Array:
        if self.one.is_wide:
            return slopes
        parts = [
            self._transposed @ slopes,
            _gram(self.one.dense, torch.from_numpy(slopes), self.other.dense, self._same),
        ]
        for design, matrix, used, weight in self._mixed:
            parts.append(np.zeros((len(used), len(design.columns))))
            _spread_mixed(matrix.indptr, matrix.indices, matrix.data, design.dense.numpy(), slopes, weight, parts[-1])
        return np.concatenate([part.reshape(-1) for part in parts])


def _panels(columns: int, symmetric: bool) -> list[slice]:
    """A wide symmetric product needs only its lower panels, which nearly halves it."""
    width = max(columns // 8, 128) if symmetric else max(columns, 1)
    return [slice(start, start + width) for start in range(0, columns, width)]


def _quadratic(left: torch.Tensor, block: torch.Tensor, right: torch.Tensor, symmetric: bool) -> Array:
    total = left.new_zeros(len(left))
    for panel in _panels(right.shape[1], symmetric):
        start = panel.start if symmetric else 0
        part = block[start:, panel].clone()
        if symmetric:
            part[panel.stop - start :] *= 2
        total += torch.einsum("ij,ij->i", left[:, start:] @ part, right[:, panel])
    return total.numpy()


def _gram(left: torch.Tensor, weights: torch.Tensor, right: torch.Tensor, symmetric: bool) -> Array:
    gram = left.new_zeros(left.shape[1], right.shape[1])
    for panel in _panels(right.shape[1], symmetric):
        start = panel.start if symmetric else 0
        gram[start:, panel] = left[:, start:].T @ (weights[:, None] * right[:, panel])
        if symmetric:
            gram[panel.stop :, panel] *= 2
    return gram.numpy()


def _compact(matrix: sp.csr_array) -> tuple[sp.csr_array, Array]:
    """Without its empty columns, and the numbers of the others."""
    present = np.bincount(matrix.indices, minlength=matrix.shape[1]) > 0
    indices = (present.cumsum() - 1).astype(np.int32)[matrix.indices]
    shape = matrix.shape[0], int(present.sum())
    return sp.csr_array((matrix.data, indices, matrix.indptr.astype(np.int32)), shape), np.flatnonzero(present)


def _check(pairs: float) -> None:
    if pairs > MAX_PAIRS:
        raise NotFactorableError(
            f"its predictors join {pairs:,.0f} pairs of unknowns, above the limit of {MAX_PAIRS:,}"
        )


def _row_pairs(one: sp.csr_array, other: sp.csr_array, same: bool) -> tuple[sp.csr_array, Array, Array]:
    """A matrix from the distinct pairs of atoms to the rows, and the atoms of each pair."""
    left, right = (np.diff(matrix.indptr).astype(np.int64) for matrix in (one, other))
    counts = left * (left + 1) // 2 if same else left * right
    _check(counts.sum())
    starts = np.r_[0, counts.cumsum()]
    arrays = ((m.indptr.astype(np.int64), m.indices.astype(np.int32), m.data) for m in (one, other))
    first, second, values = _pair_up(*next(arrays), *next(arrays), same, starts[-1])
    numbers, first, second = _number_pairs(first, second, one.shape[1])
    return sp.csr_array((values, numbers, starts.astype(np.int32)), (len(counts), len(first))), first, second


@ldl.compiled
def _pair_up(
    starts: Array, atoms: Array, values: Array, other_starts: Array, other_atoms: Array, other_values: Array,
    same: bool, count: int,
) -> tuple[Array, Array, Array]:  # fmt: skip
    first, second, products, place = np.empty(count, np.int32), np.empty(count, np.int32), np.empty(count), 0
    for row in range(len(starts) - 1):
        for one in range(starts[row], starts[row + 1]):
            for other in range(other_starts[row], one + 1 if same else other_starts[row + 1]):
                first[place], second[place] = max(atoms[one], other_atoms[other]), min(atoms[one], other_atoms[other])
                products[place] = values[one] * other_values[other] * (2.0 if same and one != other else 1.0)
                place += 1
    return first, second, products


@ldl.compiled
def _number_pairs(first: Array, second: Array, size: int) -> tuple[Array, Array, Array]:
    """Number the distinct pairs, in linear time. Also return them."""
    starts = np.zeros(size + 1, np.int64)
    for atom in first:
        starts[atom + 1] += 1
    starts, order = starts.cumsum(), np.empty(len(first), np.int32)
    for pair in range(len(first)):
        order[starts[first[pair]]] = pair
        starts[first[pair]] += 1
    numbers, owner, known = np.empty(len(first), np.int32), np.full(size, -1), np.zeros(size, np.int32)
    examples, count = np.empty(len(first), np.int32), 0
    for place in range(len(order)):
        pair = int(order[place])
        if owner[second[pair]] != first[pair]:
            owner[second[pair]], known[second[pair]], examples[count] = first[pair], count, pair
            count += 1
        numbers[pair] = known[second[pair]]
    return numbers, first[examples[:count]].astype(np.int64), second[examples[:count]].astype(np.int64)


@ldl.compiled
def _add_mixed(
    starts: Array, atoms: Array, values: Array, dense: Array, block: Array, weight: float, into: Array
) -> None:
    for row in range(len(dense)):
        total = 0.0
        for place in range(starts[row], starts[row + 1]):
            atom, inner = np.uint32(atoms[place]), 0.0
            for column in range(dense.shape[1]):
                inner += block[atom, column] * dense[row, column]
            total += values[place] * inner
        into[row] += weight * total


@ldl.compiled
def _spread_mixed(
    starts: Array, atoms: Array, values: Array, dense: Array, slopes: Array, weight: float, into: Array
) -> None:
    for row in range(len(dense)):
        for place in range(starts[row], starts[row + 1]):
            atom, factor = np.uint32(atoms[place]), weight * values[place] * slopes[row]
            for column in range(dense.shape[1]):
                into[atom, column] += factor * dense[row, column]
