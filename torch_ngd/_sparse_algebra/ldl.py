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

inlined: Any = njit(inline="always")
Array = np.ndarray
# The vectors that a solve takes together, for one pass over the factor.
AT_ONCE = 32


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
def factorise(
    starts: Array, rows: Array, bounds: Array, values: Array, floors: Array, forced: bool, scales: Array, added: Array
) -> None:
    """Overwrite the supernodes between the `bounds` with their factor, and update all later columns.

    A pivot below its floor is raised to the floor, to its own magnitude, and to where its column cannot
    swamp later pivots (after Gill and Murray); `added` records that. With `forced`, the floors are the pivots.
    """
    size, work = len(floors), np.empty(np.diff(starts).max())
    for node in range(len(bounds) - 1):
        first, end = bounds[node], bounds[node + 1]
        top, height = starts[first], starts[first + 1] - starts[first]
        for local in range(height):
            # The column that this row of the supernode updates: one of its own, or a later one.
            column, count = np.int64(rows[top + local]), height - local
            place = starts[column]
            is_full = starts[column + 1] - place == size - column
            if is_full and end - first == 1 and local:  # An effect that meets only the dense tail.
                weight, base = values[top + local] * values[top], np.uint64(place - column)
                for entry in range(np.uint64(top + local), np.uint64(top + height)):
                    values[base + np.uint64(rows[entry])] -= weight * values[entry]
                continue
            for offset in range(count):
                work[offset] = 0.0
            for earlier in range(first, min(end, first + local)):
                begin = starts[earlier] + local - (earlier - first)
                _add_multiple(work, 0, values[begin] * values[starts[earlier]], values, begin, count)
            for offset in range(count):
                place = _seek(starts, rows, column, place, rows[top + local + offset], is_full)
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


@inlined
def _seek(starts: Array, rows: Array, column: int, place: int, row: int, is_full: bool) -> int:
    """The place of a row in a column, at or after the given one."""
    if is_full:
        return starts[column] + np.int64(row) - column
    while rows[place] != row:
        place += 1
    return place


@compiled
def selected_inverse(starts: Array, rows: Array, bounds: Array, factor: Array, inverse: Array) -> None:
    """A⁻¹ on the pattern of L between the `bounds`, given all later columns, by Takahashi's recursion."""
    size, tallest = len(starts) - 1, np.diff(starts)[: bounds[-1]].max() if len(bounds) > 1 else 0
    front = np.empty(tallest * tallest)  # The dense block of A⁻¹ over one supernode's rows.
    for node in range(len(bounds) - 2, -1, -1):
        first, end = bounds[node], bounds[node + 1]
        top, height = starts[first], starts[first + 1] - starts[first]
        second = np.int64(rows[top + min(1, height - 1)])
        if end - first == 1 and height > 1 and starts[second + 1] - starts[second] == size - second:
            _invert_against_tail(starts, rows, factor, inverse, top, height)
            continue
        for local in range(height - 1, -1, -1):
            column, count = np.int64(rows[top + local]), height - local
            lead, at = starts[column], local * height + local
            if column >= end:
                place, is_full = lead, starts[column + 1] - lead == size - column
                for offset in range(count):
                    place = _seek(starts, rows, column, place, rows[top + local + offset], is_full)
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


@inlined
def _invert_against_tail(starts: Array, rows: Array, factor: Array, inverse: Array, top: int, height: int) -> None:
    """One column, all of whose rows lie in full columns. Each entry of those is read once."""
    inverse[top : top + height] = 0.0
    diagonal = 1 / factor[top]
    for own in range(top + 1, top + height):
        column, weight = np.int64(rows[own]), factor[own]
        base, total = np.uint64(starts[column] - column), inverse[starts[column]] * weight
        for other in range(np.uint64(own + 1), np.uint64(top + height)):
            entry = inverse[base + np.uint64(rows[other])]
            total += entry * factor[other]
            inverse[other] -= entry * weight
        inverse[own] -= total
        diagonal -= inverse[own] * weight
    inverse[top] = diagonal


@compiled
def unpacked(values: Array, size: int) -> Array:
    """The last columns, which are full, as the rows of an upper triangle."""
    dense, place = np.empty((size, size)), len(values) - size * (size + 1) // 2
    for column in range(size):
        source, target = values[place:], dense[column, column:]
        for offset in range(len(target)):
            target[offset] = source[offset]
        place += size - column
    return dense


@compiled
def pack(values: Array, dense: Array, is_root: bool) -> None:
    """The reverse. A Cholesky factor, if it `is_root`, becomes L with the pivots on its diagonal."""
    size = len(dense)
    place = len(values) - size * (size + 1) // 2
    for column in range(size):
        scale = 1 / dense[column, column] if is_root else 1.0
        source, target = dense[column, column:], values[place:]
        for offset in range(len(source)):
            target[offset] = source[offset] * scale
        if is_root:
            values[place] = dense[column, column] ** 2
        place += size - column


@compiled
def whiten(starts: Array, rows: Array, factor: Array, order: Array, vectors: Array) -> Array:
    """D^(−1/2) L⁻¹ v for each row v, which comes in the original order."""
    result, size = np.empty_like(vectors), len(order)
    for begin in range(0, len(vectors), AT_ONCE):
        width = min(AT_ONCE, len(vectors) - begin)
        work, here = np.empty(size * width), np.empty(width)
        for column in range(size):
            for lane in range(width):
                work[column * width + lane] = vectors[begin + lane, order[column]]
        for column in range(size):
            here[:] = work[column * width : (column + 1) * width]
            if width == 1:
                value = here[0]
                for place in range(np.uint64(starts[column] + 1), np.uint64(starts[column + 1])):
                    work[rows[place]] -= factor[place] * value
            else:
                for place in range(starts[column] + 1, starts[column + 1]):
                    _add_multiple(work, np.int64(rows[place]) * width, -factor[place], here, 0, width)
            scale = 1 / np.sqrt(factor[starts[column]])
            for lane in range(width):
                result[begin + lane, column] = here[lane] * scale
    return result


@compiled
def colour(starts: Array, rows: Array, factor: Array, order: Array, noise: Array) -> Array:
    """L⁻ᵀ D^(−1/2) ε for each row ε, returned in the original order: the transpose of `whiten`."""
    result, size = np.empty_like(noise), len(order)
    for begin in range(0, len(noise), AT_ONCE):
        width = min(AT_ONCE, len(noise) - begin)
        work, here = np.empty(size * width), np.empty(width)
        for column in range(size - 1, -1, -1):
            scale = 1 / np.sqrt(factor[starts[column]])
            for lane in range(width):
                here[lane] = noise[begin + lane, column] * scale
            if width == 1:
                value = here[0]
                for place in range(np.uint64(starts[column] + 1), np.uint64(starts[column + 1])):
                    value -= factor[place] * work[rows[place]]
                here[0] = value
            else:
                for place in range(starts[column] + 1, starts[column + 1]):
                    _add_multiple(here, 0, -factor[place], work, np.int64(rows[place]) * width, width)
            for lane in range(width):
                work[column * width + lane] = result[begin + lane, order[column]] = here[lane]
    return result


@compiled
def multiply(rows: Array, columns: Array, values: Array, vectors: Array) -> Array:
    """A symmetric matrix, given by its lower triangle, times each row."""
    result = np.zeros_like(vectors)
    for number in range(len(vectors)):
        vector, out = vectors[number], result[number]
        for entry in range(len(rows)):
            row, column = rows[entry], columns[entry]
            out[row] += values[entry] * vector[column]
            if row != column:
                out[column] += values[entry] * vector[row]
    return result


@compiled
def independent_set(starts: Array, neighbours: Array, candidates: Array) -> Array:
    """Flags for as many of the candidates, taken in order, as are no neighbours of each other."""
    chosen = np.zeros(len(starts) - 1, np.bool_)
    for candidate in candidates:
        free = True
        for place in range(starts[candidate], starts[candidate + 1]):
            free = free and not chosen[neighbours[place]]
        chosen[candidate] = free
    return chosen
