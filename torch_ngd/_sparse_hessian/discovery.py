"""Find the nonzeros of a symmetric matrix from its products with vectors, in about log D rounds of a few."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from .._sparse_algebra.ldl import Array
from .._sparse_algebra.pattern import TooDenseError
from .colouring import greedy

Product = Callable[[Array], Array]
# A row with more candidates than this waits for the next round, which allows more.
ROW_LIMITS = (8, 32, 128, 512)
# Beyond this many candidate entries, or products with the Hessian, the search costs more than a dense step.
MAX_CANDIDATES, MAX_PRODUCTS = 40_000_000, 5000


def discover(product: Product, size: int) -> tuple[Array, Array]:
    """The rows and columns of the nonzeros, from at least one triangle.

    Each round bisects the columns for all rows at once. A row that proves crowded is set aside: symmetry
    gives its entries in the other rows' columns, so the next round needs only the crowded rows' own block.
    """
    search, active = _Search(product, size), np.arange(size)
    for limit in ROW_LIMITS:
        if len(active) <= 4 * limit:
            return search.finish(active)
        active = search.bisect(active, limit)
    if len(active):
        raise TooDenseError(f"{len(active):,} of its {size:,} unknowns each interact with over {ROW_LIMITS[-1]} others")
    return search.finish(active)


class _Search:
    def __init__(self, product: Product, size: int) -> None:
        self.product, self.size, self.products = product, size, 0
        # Random weights keep entries from cancelling; only an exact zero counts as absent.
        self.weights = np.random.default_rng(0).uniform(0.5, 1.5, size)
        self.found: list[Array] = [np.empty((2, 0), np.int64)]

    def _touched(self, columns: Array) -> Array:
        self.products += 1
        if self.products > MAX_PRODUCTS:
            raise TooDenseError(f"its pattern was still unknown after {MAX_PRODUCTS:,} passes")
        vector = np.zeros(self.size)
        vector[columns] = self.weights[columns]
        return self.product(vector) != 0

    def bisect(self, active: Array, limit: int) -> Array:
        """Record the entries among `active` of its rows with at most `limit`, and return the other rows."""
        count = len(active)
        rows, blocks = np.arange(count), np.zeros(count, np.int64)
        crowded = np.zeros(count, bool)
        for shift in reversed(range((count - 1).bit_length())):
            block_of = np.arange(count) >> shift
            rows, blocks = rows.repeat(2), (2 * blocks[:, None] + np.arange(2)).ravel()
            exists = blocks <= block_of[-1]
            rows, blocks = rows[exists], blocks[exists]
            if len(rows) > MAX_CANDIDATES:
                raise TooDenseError(f"its Hessian has more than {MAX_CANDIDATES // 2:,} entries")
            by_row = sp.csr_array((np.ones(len(rows), bool), (rows, blocks)), (count, block_of[-1] + 1))
            by_block = by_row.tocsc()
            structure = (by_block.indptr, by_block.indices, by_row.indptr, by_row.indices)
            colours = greedy(np.arange(by_row.shape[1]), *(part.astype(np.int64) for part in structure))
            wanted, given, kept = colours[blocks], colours[block_of], np.zeros(len(rows), bool)
            for colour in range(colours.max() + 1):
                asking = np.flatnonzero(wanted == colour)
                kept[asking] = self._touched(active[given == colour])[active[rows[asking]]]
            crowded |= np.bincount(rows[kept], minlength=count) > limit
            kept &= ~crowded[rows]
            rows, blocks = rows[kept], blocks[kept]
            if not len(rows):
                break
        self.found.append(np.stack([active[rows], active[blocks]]))
        return active[crowded]

    def finish(self, active: Array) -> tuple[Array, Array]:
        """Read the last few columns one by one."""
        for column in active:
            rows = active[self._touched(np.array([column]))[active]]
            self.found.append(np.stack([rows, np.full_like(rows, column)]))
        rows, columns = np.concatenate(self.found, 1)
        return rows, columns
