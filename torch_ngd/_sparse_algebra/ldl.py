"""Compiled kernels for A = LDLᵀ, already in elimination order.

L is stored by columns (`starts`, `rows`), each led by its diagonal place, which holds the pivot.
The factorisation is our own because it must repair pivots as it meets them, and must know its fill before
it allocates; the libraries that install from permissive wheels do neither.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from numba import njit

inlined = njit(inline="always")
Array = np.ndarray


def compiled(function: Callable[..., Any]) -> Any:
    options = {"error_model": "numpy", "fastmath": {"contract", "reassoc"}}
    try:
        return njit(cache=True, **options)(function)
    except RuntimeError:
        return njit(**options)(function)  # No folder can be written to, so each process compiles for itself.


@compiled
def symbolic(row_starts: Array, columns: Array, limit: int, starts: Array, rows: Array) -> int:
    """Walk the elimination tree of a lower triangle given by rows, and return the entries of L.

    With an empty `rows`, it counts each column into `starts[1:]`, giving up above `limit`. Otherwise it
    fills `rows`, given the `starts`.
    """
    size = len(row_starts) - 1
    parent, visited = np.full(size, -1), np.full(size, -1)
    counts = np.zeros(size, np.int64)
    total = 0
    for row in range(size):
        for place in range(row_starts[row], row_starts[row + 1]):
            node = columns[place]
            while visited[node] != row:
                visited[node] = row
                if len(rows):
                    rows[starts[node] + counts[node]] = row
                counts[node] += 1
                total += 1
                if node != row:
                    if parent[node] < 0:
                        parent[node] = row
                    node = parent[node]
        if total > limit:
            return total
    if not len(rows):
        starts[1:] = counts
    return total


@compiled
def locate(starts: Array, rows: Array, entry_rows: Array, entry_columns: Array) -> Array:
    """The place of each entry in a compressed matrix with sorted indices."""
    places = np.empty(len(entry_rows), np.int64)
    for entry in range(len(places)):
        first, last = starts[entry_columns[entry]], starts[entry_columns[entry] + 1]
        places[entry] = first + np.searchsorted(rows[first:last], entry_rows[entry])
    return places


@compiled
def supernodes(starts: Array, rows: Array) -> Array:
    """The boundaries of the runs of columns that share their rows, and so can be worked on as dense blocks."""
    size = len(starts) - 1
    is_boundary = np.ones(size + 1, np.bool_)
    for column in range(1, size):
        nested = starts[column] - starts[column - 1] == starts[column + 1] - starts[column] + 1
        is_boundary[column] = not (nested and rows[starts[column - 1] + 1] == column)
    return np.flatnonzero(is_boundary)


@inlined
def _add_multiple(target: Array, at: int, weight: float, source: Array, start: int, count: int) -> None:
    for offset in range(np.uint64(count)):  # Unsigned indices spare the wrap-around test, and so vectorise.
        target[np.uint64(at) + offset] += weight * source[np.uint64(start) + offset]


@compiled
def factorise(starts: Array, rows: Array, bounds: Array, values: Array, floors: Array, forced: bool) -> Array:
    """Overwrite the scattered matrix with its factor. Return what was added to the diagonal.

    A pivot below its floor is raised to the floor, to its own magnitude, and to where its column cannot
    swamp later pivots (after Gill and Murray). With `forced`, the floors are the pivots.
    """
    scales = np.abs(values[starts[:-1]]) + floors
    added, work = np.zeros(len(floors)), np.empty(np.diff(starts).max())
    for node in range(len(bounds) - 1):
        first, end = bounds[node], bounds[node + 1]
        top, height = starts[first], starts[first + 1] - starts[first]
        for local in range(height):
            # The column that this row of the supernode updates: one of its own, or a later one.
            column, count = rows[top + local], height - local
            for offset in range(count):
                work[offset] = 0.0
            for earlier in range(first, min(end, first + local)):
                begin = starts[earlier] + local - (earlier - first)
                _add_multiple(work, 0, values[begin] * values[starts[earlier]], values, begin, count)
            place = starts[column]
            for offset in range(count):
                while rows[place] != rows[top + local + offset]:
                    place += 1
                values[place] -= work[offset]
            if column >= end:
                continue
            lead = starts[column]
            pivot = floors[column] if forced else values[lead]
            if not forced and not pivot > floors[column]:
                pivot = max(abs(pivot), floors[column])
                for place in range(lead + 1, lead + count):
                    pivot = max(pivot, values[place] ** 2 / scales[rows[place]])
                added[column] = pivot - values[lead]
            values[lead] = pivot
            for place in range(lead + 1, lead + count):
                values[place] /= pivot
    return added


@compiled
def selected_inverse(starts: Array, rows: Array, bounds: Array, factor: Array) -> Array:
    """The entries of A⁻¹ on the pattern of L, by Takahashi's recursion from the last column back."""
    inverse, tallest = np.empty_like(factor), np.diff(starts).max()
    front = np.empty(tallest * tallest)  # The dense block of A⁻¹ over one supernode's rows.
    for node in range(len(bounds) - 2, -1, -1):
        first, end = bounds[node], bounds[node + 1]
        top, height = starts[first], starts[first + 1] - starts[first]
        for local in range(height - 1, -1, -1):
            column, count = rows[top + local], height - local
            lead, at = starts[column], local * height + local
            if column >= end:
                place = lead
                for offset in range(count):
                    while rows[place] != rows[top + local + offset]:
                        place += 1
                    front[at + offset] = front[at + offset * height] = inverse[place]
                continue
            diagonal = 1 / factor[lead]
            for offset in range(1, count):
                total, row = 0.0, np.uint64(at + offset * height)
                for inner in range(np.uint64(1), np.uint64(count)):
                    total += front[row + inner] * factor[np.uint64(lead) + inner]
                inverse[lead + offset] = front[at + offset] = front[row] = -total
                diagonal += total * factor[lead + offset]
            inverse[lead] = front[at] = diagonal
    return inverse


@compiled
def whiten(starts: Array, rows: Array, factor: Array, order: Array, vectors: Array) -> Array:
    """D^(−1/2) L⁻¹ v for each row v, which comes in the original order."""
    result = np.empty_like(vectors)
    for number in range(len(vectors)):
        work = result[number]
        for column in range(len(order)):
            work[column] = vectors[number, order[column]]
        for column in range(len(order)):
            value = work[column]
            if value != 0:
                for place in range(np.uint64(starts[column] + 1), np.uint64(starts[column + 1])):
                    work[rows[place]] -= factor[place] * value
                work[column] = value / np.sqrt(factor[starts[column]])
    return result


@compiled
def colour(starts: Array, rows: Array, factor: Array, order: Array, noise: Array) -> Array:
    """L⁻ᵀ D^(−1/2) ε for each row ε, returned in the original order: the transpose of `whiten`."""
    result, work = np.empty_like(noise), np.empty(len(order))
    for number in range(len(noise)):
        for column in range(len(order) - 1, -1, -1):
            value = noise[number, column] / np.sqrt(factor[starts[column]])
            for place in range(np.uint64(starts[column] + 1), np.uint64(starts[column + 1])):
                value -= factor[place] * work[rows[place]]
            work[column] = result[number, order[column]] = value
    return result
