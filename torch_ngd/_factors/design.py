"""Design matrices over monomials, and the covariances that they give each row's predictors.

A covariance between predictors is linear in the covariances of some *pairs* of monomials. The curvature is its adjoint.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
import torch
from scipy.linalg import blas

from .._base.limits import MAX_PAIRS
from .._base.loops import compiled, unsigned
from .._base.memory import IN_CACHE
from .linear import Array
from .scales import NotFactorableError

# Monomials that are in this share of the rows, of at least so many, form a dense block, which BLAS takes.
DENSE_SHARE, DENSE_ROWS = 0.25, 32
# From this many monomials on, BLAS's routines for triangles save half of a dense block's work.
TRIANGULAR = 48
# Rows are of low rank if they are this long, and this many times longer than they are many.
WIDE, WIDER_THAN_TALL = 200, 2.0


@dataclass(frozen=True)
class Monomials:
    coefficient_ids: Array
    unknowns: Array
    """Among the unknowns that are not held; or their number, for a monomial that has none."""
    one: int


Atoms = Monomials
"""Its name in the graphs that 8269828 pickled."""


class Design:
    """One predictor for each row."""

    def __init__(self, matrix: sp.csr_array, monomials: Monomials, alone: bool) -> None:
        """Only a row's sole predictor can be of low rank."""
        self.count, self.size = matrix.shape
        uses, varies = np.bincount(matrix.indices, minlength=self.size), monomials.unknowns < monomials.one
        used = np.flatnonzero((uses > 0) & varies)
        length = uses[used].sum() / self.count
        is_long = length > max(WIDE, WIDER_THAN_TALL * self.count)
        is_wide = alone and is_long and np.ptp(monomials.coefficient_ids[used]) == 0
        is_common = (uses > DENSE_SHARE * self.count) & (self.count >= DENSE_ROWS)
        self.is_wide, is_dense = bool(is_wide), varies & ((uses > 0) if is_wide else is_common)
        self.columns = np.flatnonzero(is_dense)
        self.dense = np.zeros((len(self.columns), self.count))
        """A row for each of the `columns`."""
        _fill_transposed(*_compressed(matrix), np.where(is_dense, is_dense.cumsum() - 1, -1), self.dense)
        self.sparse = _columns(matrix, varies & ~is_dense)
        self._arrays = *_compressed(_columns(matrix, ~is_dense)), self.columns, self.dense

    def means(self, monomials: Array) -> Array:
        means = np.empty(self.count)
        _times(*self._arrays, monomials, 0, means)
        return means

    def pull_back(self, slopes: Array, into: Array) -> None:
        _spread(*self._arrays, np.ascontiguousarray(slopes), 0, into)

    def squares(self, monomials: Array, weights: Array, factor: float, into: Array) -> float:
        """Σ wᵢηᵢ² at these monomials. Its gradient times `factor` is added, in the same pass over the rows."""
        total = 0.0
        for first in range(0, self.count, IN_CACHE // 4):
            means = np.empty(min(IN_CACHE // 4, self.count - first))
            _times(*self._arrays, monomials, first, means)
            weighted = weights[first : first + len(means)] * means
            total += float(weighted @ means)
            weighted *= 2 * factor
            _spread(*self._arrays, weighted, first, into)
        return total


def _compressed(matrix: sp.csr_array) -> tuple[Array, Array, Array]:
    """With unsigned indices, which spare the compiled loops a test for negative ones."""
    starts, monomials = (each.astype(np.int32, copy=False).view(np.uint32) for each in (matrix.indptr, matrix.indices))
    return starts, monomials, matrix.data


def _columns(matrix: sp.csr_array, chosen: Array) -> sp.csr_array:
    """With the other columns emptied."""
    kept = chosen[matrix.indices]
    if kept.all():
        return matrix
    starts = np.r_[0, kept.cumsum()][matrix.indptr].astype(matrix.indptr.dtype)
    return sp.csr_array((matrix.data[kept], matrix.indices[kept], starts), matrix.shape)


class Coupling:
    """The covariance of two predictors in each row, from that of the pairs of monomials `first` and `second`."""

    def __init__(self, one: Design, other: Design) -> None:
        self.one, self.other, self._same = one, other, one is other
        self._last: tuple[Array, Array] | None = None
        if one.is_wide:
            self.first = self.second = np.full(one.count, one.columns[0])
            return
        # Each design's dense block against the other's sparse monomials. For one design, the two are the same.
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

    @property
    def wide(self) -> Design | None:
        """The design, if it is of low rank. Each of its rows is then one pair."""
        return self.one if self.one.is_wide else None

    def covariances(self, pairs: Array) -> Array:
        if self.one.is_wide:
            return pairs
        # Centred effects keep their covariances from one value of the scales to the next.
        last = self._last
        if last is None or not np.array_equal(last[0], pairs):
            last = self._last = pairs.copy(), self._covariances(pairs)
        return last[1]

    def _covariances(self, pairs: Array) -> Array:
        sparse, dense, *mixed = np.split(pairs, self._ends)
        total = self._products @ sparse
        if len(dense):
            _add_quadratic(self.one.dense, dense.reshape(len(self.one.columns), -1), self.other.dense, total)
        for (design, matrix, _, weight), block in zip(self._mixed, mixed, strict=True):
            _add_mixed(*_compressed(matrix), design.dense, block.reshape(-1, len(design.columns)), weight, total)
        return total

    def pull_back(self, slopes: Array) -> Array:
        if self.one.is_wide:
            return slopes
        parts = [self._transposed @ slopes, _gram(self.one.dense, slopes, self.other.dense)]
        for design, matrix, used, weight in self._mixed:
            parts.append(np.zeros((len(used), len(design.columns))))
            _spread_mixed(*_compressed(matrix), design.dense, slopes, weight, parts[-1])
        return np.concatenate([part.reshape(-1) for part in parts])


def _pieces(left: Array, right: Array) -> list[slice]:
    rows = max(512, IN_CACHE // max(len(left), len(right), 1))
    return [slice(start, start + rows) for start in range(0, left.shape[1] if len(left) and len(right) else 0, rows)]


def _add_quadratic(left: Array, block: Array, right: Array, into: Array) -> None:
    """Each row's leftᵀ · block · right."""
    triangle = None
    if left is right and len(left) >= TRIANGULAR:
        triangle = (np.triu(block) + np.triu(block, 1)).T
    for rows in _pieces(left, right):
        if triangle is None:
            product = (torch.from_numpy(block) @ torch.from_numpy(right[:, rows])).numpy()
        else:
            product = blas.dtrmm(1.0, triangle, right[:, rows].T, side=1, lower=1).T
        _add_column_products(left, rows.start, product, into)


def _gram(left: Array, weights: Array, right: Array) -> Array:
    """The adjoint of that."""
    gram = np.zeros((len(left), len(right)))
    is_triangular = left is right and len(left) >= TRIANGULAR and bool((weights >= 0).all())
    for rows in _pieces(left, right):
        if is_triangular:
            scaled = left[:, rows] * np.sqrt(weights[rows])
            blas.dsyrk(1.0, scaled.T, 1.0, gram.T, trans=1, overwrite_c=True)
        else:
            first, second = torch.from_numpy(left[:, rows]), torch.from_numpy(right[:, rows] * weights[rows])
            torch.from_numpy(gram).addmm_(first, second.T)
    return gram + np.tril(gram, -1).T if is_triangular else gram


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
    """A matrix from the distinct pairs of monomials to the rows, and the monomials of each pair."""
    left, right = (np.diff(matrix.indptr).astype(np.int64) for matrix in (one, other))
    counts = left * (left + 1) // 2 if same else left * right
    _check(counts.sum())
    starts = np.r_[0, counts.cumsum()]
    arrays = ((m.indptr.astype(np.int64), m.indices.astype(np.int32), m.data) for m in (one, other))
    (first, second), values = np.empty((2, starts[-1]), np.int32), np.empty(starts[-1])
    _pair_up(*next(arrays), *next(arrays), same, first, second, values)
    first, second = np.maximum(first, second), np.minimum(first, second)
    numbers, first, second = number_pairs(first, second, one.shape[1])
    return sp.csr_array((values, numbers, starts.astype(np.int32)), (len(counts), len(first))), first, second


@compiled
def _pair_up(
    starts: Array, monomials: Array, values: Array, other_starts: Array, other_monomials: Array, other_values: Array,
    same: bool, first: Array, second: Array, products: Array,
) -> None:  # fmt: skip
    place = 0
    for row in range(len(starts) - 1):
        for one in range(starts[row], starts[row + 1]):
            for other in range(other_starts[row], one + 1 if same else other_starts[row + 1]):
                first[place], second[place] = monomials[one], other_monomials[other]
                products[place] = values[one] * other_values[other] * (2.0 if same and one != other else 1.0)
                place += 1


def number_pairs(first: Array, second: Array, size: int) -> tuple[Array, Array, Array]:
    """Number the distinct pairs, in linear time. Also return them."""
    starts = np.r_[0, np.bincount(first, minlength=size).cumsum()]
    order, numbers, examples = (np.empty(len(first), np.int32) for _ in range(3))
    count = _number_pairs(first, second, starts, order, np.full(size, -1, np.int32), numbers, examples)
    return numbers, first[examples[:count]].astype(np.int64), second[examples[:count]].astype(np.int64)


@compiled
def _number_pairs(
    first: Array, second: Array, starts: Array, order: Array, latest: Array, numbers: Array, examples: Array
) -> int:
    """In the order of the first monomials. For each second one, `latest` is the last new pair that had it."""
    for pair in range(len(first)):
        order[starts[first[pair]]] = pair
        starts[first[pair]] += 1
    count = 0
    for place in range(len(order)):
        own = order[place]
        if latest[second[own]] < 0 or first[examples[latest[second[own]]]] != first[own]:
            latest[second[own]], examples[count] = count, own
            count += 1
        numbers[own] = latest[second[own]]
    return count


@compiled
def _fill_transposed(starts: Array, monomials: Array, values: Array, places: Array, block: Array) -> None:
    """The columns that have a place, as rows."""
    for row in range(len(starts) - 1):
        for entry in range(starts[row], starts[row + 1]):
            if places[monomials[entry]] >= 0:
                block[places[monomials[entry]], row] += values[entry]


@compiled
def _times(
    starts: Array, monomials: Array, values: Array, columns: Array, dense: Array, at: Array, first: int, into: Array
) -> None:
    """The predictors of as many rows as fit `into`, from the `first` on."""
    count = len(into)
    for row in range(count):
        total = 0.0
        for place in range(starts[first + row], starts[first + row + 1]):
            total += values[place] * at[monomials[place]]
        into[row] = total
    for column in range(len(columns)):
        weight = at[columns[column]]
        for offset in range(unsigned(count)):
            into[offset] += weight * dense[column, unsigned(first) + offset]


@compiled
def _spread(
    starts: Array, monomials: Array, values: Array, columns: Array, dense: Array, slopes: Array, first: int, into: Array
) -> None:
    """The adjoint of `_times`."""
    count = len(slopes)
    for row in range(count):
        for place in range(starts[first + row], starts[first + row + 1]):
            into[monomials[place]] += values[place] * slopes[row]
    for column in range(len(columns)):
        total = 0.0
        for offset in range(unsigned(count)):
            total += slopes[offset] * dense[column, unsigned(first) + offset]
        into[columns[column]] += total


@compiled
def _add_column_products(left: Array, first: int, right: Array, into: Array) -> None:
    for column in range(len(right)):
        for offset in range(unsigned(right.shape[1])):
            into[unsigned(first) + offset] += left[column, unsigned(first) + offset] * right[column, offset]


@compiled
def _add_mixed(
    starts: Array, monomials: Array, values: Array, dense: Array, block: Array, weight: float, into: Array
) -> None:
    for row in range(len(into)):
        total = 0.0
        for place in range(starts[row], starts[row + 1]):
            monomial, inner = monomials[place], 0.0
            for column in range(len(dense)):
                inner += block[monomial, column] * dense[column, row]
            total += values[place] * inner
        into[row] += weight * total


@compiled
def _spread_mixed(
    starts: Array, monomials: Array, values: Array, dense: Array, slopes: Array, weight: float, into: Array
) -> None:
    for row in range(len(slopes)):
        for place in range(starts[row], starts[row + 1]):
            monomial, factor = monomials[place], weight * values[place] * slopes[row]
            for column in range(len(dense)):
                into[monomial, column] += factor * dense[column, row]
