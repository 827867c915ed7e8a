"""Compiled kernels for A = LDLᵀ, already in elimination order.

L is stored by columns (`starts`, `rows`), each led by its diagonal place, which holds the pivot.
The factorisation is our own because it must repair pivots as it meets them, and must know its fill before
it allocates; the libraries that install from permissive wheels do neither.
"""

from __future__ import annotations

import numpy as np

from .._base.loops import compiled, unsigned
from .._base.threads import each

Array = np.ndarray
# The vectors that a solve takes together, for one pass over the factor.
AT_ONCE = 32


def symbolic(row_starts: Array, columns: Array, limit: int, starts: Array, rows: Array) -> int:
    """Walk the elimination tree of a lower triangle given by rows, and return the entries of L.

    With an empty `rows`, it counts each column into `starts[1:]`, giving up above `limit`. Otherwise it
    fills `rows`, given the `starts`.
    """
    size = len(row_starts) - 1
    counts = np.zeros(size, np.int64) if len(rows) else starts[1:]
    return _symbolic(row_starts, columns, limit, starts, rows, counts, *np.full((2, size), -1, np.int64))


@compiled
def _symbolic(
    row_starts: Array, columns: Array, limit: int, starts: Array, rows: Array, counts: Array, parent: Array,
    visited: Array,
) -> int:  # fmt: skip
    total = 0
    for row in range(len(counts)):
        for place in range(row_starts[row], row_starts[row + 1]):
            node = columns[place]
            while visited[node] != row:
                visited[node] = row
                if len(rows) > 0:
                    rows[starts[node] + counts[node]] = row
                counts[node] += 1
                total += 1
                if node != row:
                    if parent[node] < 0:
                        parent[node] = row
                    node = parent[node]
        if total > limit:
            break
    return total


def locate(starts: Array, rows: Array, entry_rows: Array, entry_columns: Array) -> Array:
    """The place of each entry in a compressed matrix with sorted indices."""
    places, entries = np.empty(len(entry_rows), np.int64), np.array([entry_rows, entry_columns], np.int64)
    _locate(starts, rows.astype(np.uint32, copy=False), *entries, places)
    return places


@compiled
def _locate(starts: Array, rows: Array, entry_rows: Array, entry_columns: Array, places: Array) -> None:
    for entry in range(len(places)):
        low, high = starts[entry_columns[entry]], starts[entry_columns[entry] + 1]
        while low < high:
            middle = (low + high) >> 1
            if rows[middle] < entry_rows[entry]:
                low = middle + 1
            else:
                high = middle
        places[entry] = low


def supernodes(starts: Array, rows: Array) -> Array:
    """The boundaries of the runs of columns that share their rows, and so can be worked on as dense blocks."""
    heights = np.diff(starts)
    is_nested = (heights[:-1] == heights[1:] + 1) & (rows[starts[:-2] + 1] == np.arange(1, len(heights)))
    return np.flatnonzero(np.r_[True, ~is_nested, True])


def factorise(
    starts: Array, rows: Array, bounds: Array, values: Array, floors: Array, forced: bool, scales: Array, added: Array
) -> None:
    """Overwrite the supernodes between the `bounds` with their factor, and update all later columns.

    A pivot below its floor is raised to the floor, to its own magnitude, and to where its column cannot
    swamp later pivots (after Gill and Murray); `added` records that. With `forced`, the floors are the pivots.
    """
    _factorise(starts, rows, bounds, values, floors, forced, scales, added, np.empty(np.diff(starts).max()))


@compiled
def _factorise(
    starts: Array, rows: Array, bounds: Array, values: Array, floors: Array, forced: bool, scales: Array, added: Array,
    work: Array,
) -> None:  # fmt: skip
    for node in range(len(bounds) - 1):
        first, end = bounds[node], bounds[node + 1]
        top, height = starts[first], starts[first + 1] - starts[first]
        for local in range(height):
            # The column that this row of the supernode updates: one of its own, or a later one.
            column, count = np.int64(rows[top + local]), height - local
            lead = starts[column]
            is_full = starts[column + 1] - lead == len(floors) - column
            if is_full and end - first == 1 and local > 0:  # An effect that meets only the dense tail.
                weight, base = values[top + local] * values[top], unsigned(lead - column)
                for entry in range(unsigned(top + local), unsigned(top + height)):
                    values[base + rows[entry]] -= weight * values[entry]
                continue
            for earlier in range(first, end if column >= end else column):
                begin = unsigned(starts[earlier] + local - (earlier - first))
                weight = values[begin] * values[starts[earlier]]
                for step in range(unsigned(count)):
                    work[step] = (work[step] if earlier > first else 0.0) + weight * values[begin + step]
            place = lead
            for offset in range(count if local > 0 else 0):
                row = np.int64(rows[top + local + offset])
                place = lead + row - column if is_full else place
                while rows[place] != row:
                    place += 1
                values[place] -= work[offset]
            if column >= end:
                continue
            pivot = floors[column] if forced else values[lead]
            if not forced and not pivot > floors[column]:
                pivot = floors[column] if floors[column] > -pivot else -pivot
                for below in range(lead + 1, lead + count):
                    least = values[below] * values[below] / scales[rows[below]]
                    pivot = least if least > pivot else pivot
                added[column] = pivot - values[lead]
            values[lead] = pivot
            for below in range(lead + 1, lead + count):
                values[below] /= pivot


def selected_inverse(starts: Array, rows: Array, bounds: Array, factor: Array, inverse: Array) -> None:
    """A⁻¹ on the pattern of L between the `bounds`, given all later columns, by Takahashi's recursion."""
    tallest = np.diff(starts)[: bounds[-1]].max(initial=0)
    _selected_inverse(starts, rows, bounds, factor, inverse, np.empty(tallest * tallest))


@compiled
def _selected_inverse(starts: Array, rows: Array, bounds: Array, factor: Array, inverse: Array, front: Array) -> None:
    """`front` takes the dense block of A⁻¹ over one supernode's rows."""
    size = len(starts) - 1
    for node in range(len(bounds) - 2, -1, -1):
        first, end = bounds[node], bounds[node + 1]
        top, height = starts[first], starts[first + 1] - starts[first]
        second = np.int64(rows[top + (height > 1)])
        if end - first == 1 and height > 1 and starts[second + 1] - starts[second] == size - second:
            _invert_against_tail(starts, rows, factor, inverse, top, top + height)
            continue
        for local in range(height - 1, -1, -1):
            column, count = np.int64(rows[top + local]), height - local
            lead, at = starts[column], local * height + local
            if column >= end:
                place, is_full = lead, starts[column + 1] - lead == size - column
                for offset in range(count):
                    row = np.int64(rows[top + local + offset])
                    place = lead + row - column if is_full else place
                    while rows[place] != row:
                        place += 1
                    front[at + offset] = front[at + offset * height] = inverse[place]
                continue
            diagonal = 1 / factor[lead]
            for offset in range(1, count):
                total, begin = 0.0, unsigned(at + offset * height)
                for inner in range(unsigned(1), unsigned(count)):
                    total += front[begin + inner] * factor[unsigned(lead) + inner]
                inverse[lead + offset] = front[at + offset] = front[begin] = -total
                diagonal += total * factor[lead + offset]
            inverse[lead] = front[at] = diagonal


@compiled
def _invert_against_tail(starts: Array, rows: Array, factor: Array, inverse: Array, top: int, end: int) -> None:
    """One column, all of whose rows lie in full columns. Each entry of those is read once."""
    for own in range(top, end):
        inverse[own] = 0.0
    diagonal = 1 / factor[top]
    for own in range(top + 1, end):
        column, weight = np.int64(rows[own]), factor[own]
        base, total = unsigned(starts[column] - column), inverse[starts[column]] * weight
        for other in range(unsigned(own + 1), unsigned(end)):
            entry = inverse[base + rows[other]]
            total += entry * factor[other]
            inverse[other] -= entry * weight
        inverse[own] -= total
        diagonal -= inverse[own] * weight
    inverse[top] = diagonal


def unpacked(values: Array, size: int) -> Array:
    """The last columns, which are full, as the rows of an upper triangle."""
    _copy_tail(values, dense := np.empty((size, size)), np.ones(size), False)
    return dense


def pack(values: Array, dense: Array, is_root: bool) -> None:
    """The reverse. A Cholesky factor, if it `is_root`, becomes L with the pivots on its diagonal."""
    heights = np.arange(len(dense), 0, -1)
    _copy_tail(values, dense, 1 / dense.diagonal() if is_root else np.ones(len(dense)), True)
    if is_root:
        values[len(values) - heights[::-1].cumsum()[::-1]] = dense.diagonal() ** 2


@compiled
def _copy_tail(values: Array, dense: Array, scales: Array, packs: bool) -> None:
    size = len(dense)
    place = len(values) - size * (size + 1) // 2
    for column in range(size):
        base, scale = unsigned(place - column), scales[column]
        for row in range(unsigned(column), unsigned(size)):
            if packs:
                values[base + row] = dense[column, row] * scale
            else:
                dense[column, row] = values[base + row]
        place += size - column


def solved(starts: Array, rows: Array, factor: Array, order: Array, vectors: Array, whitens: bool) -> Array:
    """D^(−1/2) L⁻¹ v for each row v, which comes in the original order; or the transpose, which returns to that."""
    result, scales, everyone = np.empty(vectors.shape), factor[starts[:-1]] ** -0.5, np.arange(len(order))

    def solve(begin: int) -> None:
        given, found = vectors[begin : begin + AT_ONCE], result[begin : begin + AT_ONCE]
        work, ones = np.empty(given.size), np.ones(len(order))
        _transfer(given, order if whitens else everyone, ones if whitens else scales, work, True)
        _substitute(starts, rows, factor, work, len(given), whitens)
        _transfer(found, everyone if whitens else order, scales if whitens else ones, work, False)

    each(solve, range(0, len(vectors), AT_ONCE), 0.01 * len(factor))
    return result


@compiled
def _transfer(vectors: Array, places: Array, scales: Array, work: Array, inwards: bool) -> None:
    """In `work`, each unknown has the elements of all the vectors side by side."""
    width = len(vectors)
    for column in range(len(places)):
        for lane in range(width):
            if inwards:
                work[column * width + lane] = vectors[lane, places[column]] * scales[column]
            else:
                vectors[lane, places[column]] = work[column * width + lane] * scales[column]


@compiled
def _substitute(starts: Array, rows: Array, factor: Array, work: Array, width: int, forwards: bool) -> None:
    """With L, or backwards with Lᵀ."""
    size, lanes = len(starts) - 1, unsigned(width)
    for number in range(size):
        column = number if forwards else size - 1 - number
        here, total = unsigned(column * width), 0.0
        for place in range(unsigned(starts[column] + 1), unsigned(starts[column + 1])):
            there, weight = rows[place] * lanes, factor[place]
            if width > 1:
                target, source = (there, here) if forwards else (here, there)
                for lane in range(lanes):
                    work[target + lane] -= weight * work[source + lane]
            elif forwards:
                work[there] -= weight * work[here]
            else:
                total += weight * work[there]
        work[here] -= total


def multiply(rows: Array, columns: Array, values: Array, vectors: Array) -> Array:
    """A symmetric matrix, given by its lower triangle, times each row."""
    result = np.zeros_like(vectors)
    each(lambda pair: _multiply(rows, columns, values, *pair), zip(vectors, result, strict=True), 0.002 * len(rows))
    return result


@compiled
def _multiply(rows: Array, columns: Array, values: Array, vector: Array, into: Array) -> None:
    for entry in range(len(rows)):
        row, column = rows[entry], columns[entry]
        into[row] += values[entry] * vector[column]
        if row != column:
            into[column] += values[entry] * vector[row]


def independent_set(starts: Array, neighbours: Array, candidates: Array) -> Array:
    """Flags for as many of the candidates, taken in order, as are no neighbours of each other."""
    _choose(starts, neighbours, np.ascontiguousarray(candidates), chosen := np.zeros(len(starts) - 1, bool))
    return chosen


@compiled
def _choose(starts: Array, neighbours: Array, candidates: Array, chosen: Array) -> None:
    for number in range(len(candidates)):
        candidate, is_taken = candidates[number], False
        for place in range(starts[candidate], starts[candidate + 1]):
            is_taken |= chosen[neighbours[place]]
        chosen[candidate] = not is_taken
