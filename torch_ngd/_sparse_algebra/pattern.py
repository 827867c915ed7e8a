"""A fixed, symmetric sparsity pattern, analysed once for factorisation."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.sparse.linalg import spilu

from . import ldl
from .ldl import Array

MAX_FILL = 50_000_000


class TooDenseError(ValueError):
    """The model is not sparse enough for the sparse path."""


class Pattern:
    """The entries of a lower triangle, row by row and with the whole diagonal, and the structure of its L."""

    def __init__(
        self, size: int, rows: Array, columns: Array, max_fill: int = MAX_FILL, order: Array | None = None
    ) -> None:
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
            graph = sp.tril(lower, -1, format="csr")
            graph = (graph + graph.T).tocsr()
            # Chains, trees and bands need no more than the cheap order.
            cheap = self._analyse(_banded_order(graph), min(max_fill, 3 * len(self.rows)))
            fits = cheap or self._analyse(_sparing_order(graph), max_fill)
        if not fits:
            raise TooDenseError(
                f"Factorising this precision would fill in more than {max_fill:,} entries, the limit "
                "(max_fill): its unknowns are too widely interconnected. Remove long-range links, or raise "
                "the limit if you have about 100 bytes of memory for each entry."
            )

    def __len__(self) -> int:
        return len(self.rows)

    def find(self, rows: Array, columns: Array) -> Array:
        """The number of each given entry, from either triangle, or −1 where the pattern lacks it."""
        high, low = np.maximum(rows, columns).ravel(), np.minimum(rows, columns).ravel()
        places = ldl.locate(self._row_starts, self.columns, low, high)
        return np.where(self.columns[places] == low, places, -1).reshape(np.broadcast(rows, columns).shape)

    def matrix(self, values: Array) -> sp.csr_array:
        """The whole symmetric matrix, explicit zeros included."""
        off = self.rows != self.columns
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
        self.structure = (self.factor_starts, self.factor_rows, ldl.supernodes(self.factor_starts, self.factor_rows))
        self.places = ldl.locate(self.factor_starts, self.factor_rows, rows, columns)
        return True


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
