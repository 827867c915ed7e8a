"""A fixed, symmetric sparsity pattern, analysed once for factorisation."""

from __future__ import annotations

import sys
from collections.abc import Callable, Mapping

import numpy as np
import scipy.sparse as sp
import torch
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.sparse.linalg import spilu
from torch import Tensor

from .._base import costs
from .._base.limits import MAX_FILL
from .._base.threads import hold_new_pools
from . import ldl
from .ldl import Array

ANY_FILL = sys.maxsize
# The last columns go to LAPACK, as one dense block, if they are at least this many and this full.
LEAST_TAIL, TAIL_FULLNESS = 96, 0.5


class TooDenseError(ValueError):
    """The model is not sparse enough for the sparse path."""


class Pattern:
    """The entries of a lower triangle, row by row and with the whole diagonal, and the structure of its L.

    A matrix on it is given by its *values*: those entries, and then a weight for the outer product of each of the
    `directions`, which are the rows of a dense matrix. So it is sparse, plus low rank.
    """

    directions = np.empty((0, 0))

    def __init__(
        self,
        size: int,
        rows: Array,
        columns: Array,
        max_fill: int = MAX_FILL,
        order: Array | None = None,
        directions: Array | None = None,
    ) -> None:
        hold_new_pools()  # Importing SciPy has brought one.
        if directions is not None and len(directions):
            if directions.shape[1:] != (size,):
                raise ValueError(f"the directions of the pattern do not have {size} elements")
            self.directions = directions
        if len(rows) and not 0 <= min(rows.min(), columns.min()) <= max(rows.max(), columns.max()) < size:
            raise ValueError(f"the pattern has an index outside 0 to {size - 1}")
        everyone = np.arange(size)
        lower = _csr(size, np.r_[np.maximum(rows, columns), everyone], np.r_[np.minimum(rows, columns), everyone])
        self.size = size
        self.rows, self.columns = np.repeat(everyone, np.diff(lower.indptr)), lower.indices.astype(np.int64)
        self.diagonal = lower.indptr[1:].astype(np.int64) - 1
        self._row_starts = lower.indptr.astype(np.int64)
        if order is not None:
            if not np.array_equal(np.sort(order), everyone):
                raise ValueError("the elimination order is not a permutation")
            fits = self._analyse(order, max_fill)
        else:
            graph = self.graph()
            # Chains, trees and bands need no more than the cheap order, and crossed effects no more than the second.
            fits = self._analyse(_banded_order(graph), min(max_fill, 3 * len(self.rows)))
            if not fits and (crossed := _crossed_order(graph)) is not None:
                fits = self._analyse(crossed, max_fill)
            fits = fits or self._analyse(_sparing_order(graph), max_fill)
        if not fits:
            raise TooDenseError(
                f"Factorising this precision would fill in more than {max_fill:,} entries, the limit "
                "(max_fill): its unknowns are too widely interconnected. Remove long-range links, or raise "
                "the limit if you have about 100 bytes of memory for each entry."
            )

    def __len__(self) -> int:
        return len(self.rows) + len(self.directions)

    @property
    def microseconds(self) -> float:
        return costs.factorisation(np.diff(self.factor_starts), len(self.directions))

    def graph(self) -> sp.csr_array:
        """Which unknowns are neighbours."""
        off = self.rows != self.columns
        return _csr(self.size, np.r_[self.rows[off], self.columns[off]], np.r_[self.columns[off], self.rows[off]])

    def times(self, values: Array, vectors: Array) -> Array:
        """The matrix times each row."""
        product = ldl.multiply(self.rows, self.columns, values, np.ascontiguousarray(vectors))
        if len(self.directions):
            product += (vectors @ self.directions.T * values[len(self.rows) :]) @ self.directions
        return product

    def diagonal_of(self, values: Array) -> Array:
        weights = values[len(self.rows) :]
        return values[self.diagonal] + (weights @ self.directions**2 if len(weights) else 0)

    def dense(self, values: Array) -> Array:
        matrix = np.zeros((self.size, self.size))
        matrix[self.rows, self.columns] = matrix[self.columns, self.rows] = values[: len(self.rows)]
        weights = values[len(self.rows) :]
        return matrix + self.directions.T * weights @ self.directions if len(weights) else matrix

    def pack(self) -> dict[str, Tensor]:
        names = ("rows", "columns", "order", "directions")[: 4 if len(self.directions) else 3]
        return {name: torch.from_numpy(getattr(self, name)) for name in names}

    @classmethod
    def unpack(cls, size: int, packed: Mapping[str, Tensor]) -> Pattern:
        rows, columns, order = (packed[name].cpu().numpy() for name in ("rows", "columns", "order"))
        directions = packed["directions"].cpu().numpy() if "directions" in packed else None
        return cls(size, rows, columns, ANY_FILL, order, directions)

    def find(self, rows: Array, columns: Array) -> Array:
        """The number of each given entry, from either triangle, or −1 where the pattern lacks it."""
        high, low = np.maximum(rows, columns).ravel(), np.minimum(rows, columns).ravel()
        places = ldl.locate(self._row_starts, self.columns, low, high)
        return np.where(self.columns[places] == low, places, -1).reshape(np.broadcast(rows, columns).shape)

    def matrix(self, values: Array) -> sp.csr_array:
        """The whole symmetric matrix of the entries, explicit zeros included."""
        off, values = self.rows != self.columns, values[: len(self.rows)]
        indices = np.r_[self.rows, self.columns[off]], np.r_[self.columns, self.rows[off]]
        return sp.csr_array((np.r_[values, values[off]], indices), (self.size, self.size))

    def _analyse(self, order: Array, limit: int) -> bool:
        rank = np.empty(self.size, np.int64)
        rank[order] = np.arange(self.size)
        first, second = rank[self.rows], rank[self.columns]
        rows, columns = np.maximum(first, second), np.minimum(first, second)
        lower = _csr(self.size, rows, columns)
        tree = lower.indptr.astype(np.int64), lower.indices.astype(np.int64), limit
        starts = np.zeros(self.size + 1, np.int64)
        fill = ldl.symbolic(*tree, starts, np.empty(0, np.uint32))
        if fill > limit:
            return False
        self.order, self.factor_starts = order.astype(np.int64), starts.cumsum()
        self.factor_rows = np.empty(fill, np.uint32)
        ldl.symbolic(*tree, self.factor_starts, self.factor_rows)
        self._fill_tail()
        self.structure = (self.factor_starts, self.factor_rows, ldl.supernodes(self.factor_starts, self.factor_rows))
        self.places = ldl.locate(self.factor_starts, self.factor_rows, rows, columns)
        return True

    def _fill_tail(self) -> None:
        """Make the last columns full, from the first on which they all nearly are."""
        counts, heights = np.diff(self.factor_starts), np.arange(self.size, 0, -1)
        thin = np.flatnonzero((counts[::-1].cumsum() < TAIL_FULLNESS * heights[::-1].cumsum())[::-1])
        start = thin[-1] + 1 if len(thin) else 0
        start += int((counts[start:] >= TAIL_FULLNESS * heights[start:]).argmax())
        if self.size - start >= LEAST_TAIL:
            tail = np.concatenate([np.arange(column, self.size, dtype=np.uint32) for column in range(start, self.size)])
            self.factor_rows = np.r_[self.factor_rows[: self.factor_starts[start]], tail]
            self.factor_starts[start + 1 :] = self.factor_starts[start] + heights[start:].cumsum()


def _csr(size: int, rows: Array, columns: Array) -> sp.csr_array:
    return sp.csr_array((np.ones(len(rows), bool), (rows, columns)), (size, size))


def is_hub(degrees: Array) -> Array:
    """Which unknowns touch very many more than is usual."""
    return degrees > max(50, 10 * np.median(degrees))


def _hubs_last(graph: sp.csr_array, order: Callable[[sp.csr_array], Array]) -> Array:
    hubs = is_hub(np.diff(graph.indptr))
    rest = np.flatnonzero(~hubs)
    return np.r_[rest[order(graph[rest][:, rest] if hubs.any() else graph)], np.flatnonzero(hubs)]


def _banded_order(graph: sp.csr_array) -> Array:
    return _hubs_last(graph, lambda inner: reverse_cuthill_mckee(inner, symmetric_mode=True))


def _crossed_order(graph: sp.csr_array) -> Array | None:
    """First, effects that do not meet each other; if that leaves so few that they may as well be dense."""
    degrees = np.diff(graph.indptr)
    rising = np.argsort(degrees, kind="stable")
    # Effects of one kind lie side by side, so the degree around an unknown picks whole kinds.
    around = np.convolve(np.log1p(degrees), np.ones(min(len(degrees), 51)), "same")
    by_kind = np.argsort(np.where(degrees > 0.5 * len(degrees), np.inf, around), kind="stable")
    arrays = graph.indptr.astype(np.int64), graph.indices.astype(np.int64)
    forwards = np.argsort(degrees > 0.5 * len(degrees), kind="stable")
    backwards = len(degrees) - 1 - np.argsort(degrees[::-1] > 0.5 * len(degrees), kind="stable")
    first = max((ldl.independent_set(*arrays, order) for order in (rising, by_kind, forwards, backwards)), key=np.sum)
    if float((~first).sum()) ** 2 > 20 * graph.nnz:
        return None
    return np.r_[np.flatnonzero(first), rising[~first[rising]]]


def _sparing_order(graph: sp.csr_array) -> Array:
    """METIS's nested dissection, or minimum degree where pymetis has no wheel."""
    try:
        import pymetis
    except ImportError:
        return _hubs_last(graph, _minimum_degree)
    index = pymetis.zero_copy_dtype() if hasattr(pymetis, "zero_copy_dtype") else np.int32
    adjacency = pymetis.CSRAdjacency(graph.indptr.astype(index), graph.indices.astype(index))
    return np.asarray(pymetis.nested_dissection(adjacency)[0])


def _minimum_degree(graph: sp.csr_array) -> Array:
    """SciPy gives SuperLU's order only with a factorisation, so ask for one that drops all its fill."""
    size = graph.shape[0]
    matrix = sp.csc_matrix(graph.astype(float) + sp.identity(size) * 2.0 * size)
    matrix.indices, matrix.indptr = matrix.indices.astype(np.intc), matrix.indptr.astype(np.intc)
    options = {"SymmetricMode": True}
    return np.argsort(spilu(matrix, 1.0, 1.0, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0, options=options).perm_c)
