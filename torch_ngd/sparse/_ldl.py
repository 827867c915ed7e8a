"""Compiled kernels for A = LDLᵀ, already in elimination order.

L is stored by columns (`starts`, `rows`), each led by its diagonal place, which holds the pivot.
The factorisation is our own because it must repair pivots as it meets them, and must know its fill before
it allocates; the libraries that install from permissive wheels do neither.
"""

from __future__ import annotations

import numpy as np
from numba import njit

compiled = njit(cache=True, error_model="numpy", fastmath={"contract", "reassoc"})
Array = np.ndarray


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
def factorise(starts: Array, rows: Array, values: Array, floors: Array, forced: bool) -> Array:
    """Overwrite the scattered matrix with its factor, left-looking. Return what was added to the diagonal.

    A pivot below its floor is raised to the floor, to its own magnitude, and to where its column cannot
    swamp later pivots (after Gill and Murray). With `forced`, the floors are the pivots.
    """
    size = len(starts) - 1
    work, added = np.zeros(size), np.zeros(size)
    head, link, cursor = np.full(size, -1), np.full(size, -1), starts[:-1] + 1
    for column in range(size):
        first, last = starts[column], starts[column + 1]
        for place in range(first, last):
            work[rows[place]] = values[place]
        earlier = head[column]
        while earlier >= 0:
            following, begin, end = link[earlier], cursor[earlier], starts[earlier + 1]
            weight = values[begin] * values[starts[earlier]]
            for index in range(np.uint64(begin), np.uint64(end)):
                work[rows[index]] -= weight * values[index]
            if begin + 1 < end:
                cursor[earlier] = begin + 1
                link[earlier], head[rows[begin + 1]] = head[rows[begin + 1]], earlier
            earlier = following
        pivot = floors[column] if forced else work[column]
        if not forced and not pivot > floors[column]:
            pivot = max(abs(pivot), floors[column])
            for place in range(first + 1, last):
                scale = abs(values[starts[rows[place]]]) + floors[rows[place]]
                pivot = max(pivot, work[rows[place]] ** 2 / scale)
            added[column] = pivot - work[column]
        values[first] = pivot
        for place in range(first + 1, last):
            values[place] = work[rows[place]] / pivot
        if first + 1 < last:
            link[column], head[rows[first + 1]] = head[rows[first + 1]], column
    return added


@compiled
def selected_inverse(starts: Array, rows: Array, factor: Array) -> Array:
    """The entries of A⁻¹ on the pattern of L, by Takahashi's recursion from the last column back."""
    size = len(starts) - 1
    inverse = np.empty_like(factor)
    weights, sums = np.zeros(size), np.zeros(size)
    for column in range(size - 1, -1, -1):
        first, last = starts[column], starts[column + 1]
        for place in range(first + 1, last):
            weights[rows[place]], sums[rows[place]] = factor[place], 0.0
        # Each later column in this one's pattern covers the rest of that pattern. What it covers besides has
        # weight zero, and lands in sums that are never read.
        for place in range(first + 1, last):
            other, weight = rows[place], factor[place]
            total = inverse[starts[other]] * weight
            for index in range(np.uint64(starts[other] + 1), np.uint64(starts[other + 1])):
                row = rows[index]
                sums[row] += inverse[index] * weight
                total += inverse[index] * weights[row]
            sums[other] += total
        diagonal = 1 / factor[first]
        for place in range(first + 1, last):
            inverse[place] = -sums[rows[place]]
            diagonal += factor[place] * sums[rows[place]]
            weights[rows[place]] = 0.0
        inverse[first] = diagonal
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
