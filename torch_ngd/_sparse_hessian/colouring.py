"""Recover a sparse symmetric matrix from a few products with it."""

from __future__ import annotations

import numpy as np

from .._base.loops import compiled
from .._sparse_algebra.ldl import Array
from .._sparse_algebra.pattern import Pattern


@compiled
def greedy(order: Array, column_starts: Array, rows: Array, row_starts: Array, columns: Array) -> Array:
    """Colour the columns in order: each differently from all `columns` of each of its `rows`."""
    colours = np.full(len(order), -1)
    taken_for = np.full(len(order) + 1, -1)
    for column in order:
        for row in rows[column_starts[column] : column_starts[column + 1]]:
            for other in columns[row_starts[row] : row_starts[row + 1]]:
                if colours[other] >= 0:
                    taken_for[colours[other]] = column
        colour = 0
        while taken_for[colour] == column:
            colour += 1
        colours[column] = colour
    return colours


class Colouring:
    """Entry e of the pattern is element `rows[e]` of the product with the columns of colour `sources[e]`.

    By symmetry an entry can be read from either of its two rows, and we take the sparser. So a dense row
    costs one colour for its own column, and forces none on its neighbours.
    """

    def __init__(self, pattern: Pattern) -> None:
        whole = pattern.matrix(np.ones(len(pattern)))
        order = np.argsort(-np.diff(whole.indptr), kind="stable")
        rank = np.argsort(order)
        swap = rank[pattern.rows] < rank[pattern.columns]
        self.rows = np.where(swap, pattern.columns, pattern.rows)
        columns = np.where(swap, pattern.rows, pattern.columns)
        read_starts = np.r_[0, np.bincount(self.rows, minlength=pattern.size).cumsum()]
        read_columns = columns[np.argsort(self.rows, kind="stable")]
        self.colours = greedy(
            order, whole.indptr.astype(np.int64), whole.indices.astype(np.int64), read_starts, read_columns
        )
        self.sources = self.colours[columns]
        self.count = int(self.colours.max()) + 1
