"""Split a program's value into terms, and write each nonlinear term as one expression for all its rows."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cache
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from .._compiler.program.building import distinct
from .._compiler.program.form import Input, Map, Node, Read, Sum
from .._compiler.program.linearity import is_linear
from .linear import Array, Coefficients, constant, targets
from .scales import Degree, Degrees

# Equal rows are merged if at most this share of them is then left.
MERGED_SHARE = 0.75
# Of one row. Its rule's points, and its pairs of predictors, grow as the square of this.
MAX_PREDICTORS = 6
# The most operations in one row's expression, terms of a sum within it, and ways in which one term's rows may differ.
MAX_OPERATIONS, MAX_SUMMANDS, MAX_VARIANTS = 300, 12, 64
_NO_COEFFICIENT, _ONE = np.zeros(1, np.int64), np.ones(1)


class Term(NamedTuple):
    """The sum of these elements of a node, each times a weight and a coefficient. One of those may serve for all."""

    node: Node
    places: Array
    weights: Array = _ONE
    coefficient_ids: Array = _NO_COEFFICIENT

    def rows(self, chosen: Array) -> Term:
        weights, ids = (each if len(each) == 1 else each[chosen] for each in (self.weights, self.coefficient_ids))
        return Term(self.node, self.places[chosen], weights, ids)

    def through(self, read: Read, sign: float = 1.0) -> Term:
        return Term(read.node, _followed(read, self.places), self.weights * sign, self.coefficient_ids)


def _followed(read: Read, places: Array) -> Array:
    if read.length == 1:
        return np.broadcast_to(0 if read.index is None else read.index.table, len(places))
    return places if read.index is None else read.index.table[places]


def _values(read: Read, places: Array) -> Array:
    values = constant(read)
    return values if len(values) == 1 else values[places]


class Splitter:
    def __init__(self, source: Input, degrees: Degrees, coefficients: Coefficients) -> None:
        self.source, self.degrees, self.coefficients = source, degrees, coefficients
        self.summands = cache(_summands)

    def terms(self, value: Read) -> Iterator[Term]:
        """Go down through whatever is linear in nonlinear nodes."""
        pending = [Term(value.node, _followed(value, np.zeros(1, np.int64)))]
        while pending:
            term = pending.pop()
            if not term.weights.all():
                term = term.rows(np.flatnonzero(np.broadcast_to(term.weights, len(term.places))))
            if not len(term.places):
                continue
            parts = self._parts(term) if self.degrees[term.node] == Degree.NONLINEAR else None
            if parts is None:
                yield term
            else:
                pending += parts

    def _parts(self, term: Term) -> list[Term] | None:
        node = term.node
        if isinstance(node, Sum):
            starts, parts, positions = self.summands(node)
            counts = np.diff(starts)[term.places]
            rows = np.arange(len(counts)).repeat(counts)
            slots = np.arange(len(rows)) + (starts[term.places] - counts.cumsum() + counts)[rows]
            owners, found = parts[slots], []
            for part, chosen in _grouped(owners):
                found.append(
                    term.rows(rows[chosen])._replace(places=positions[slots[chosen]]).through(node.reads[part])
                )
            return found
        if not isinstance(node, Map):
            return None
        varies = [self.degrees[read] >= Degree.LINEAR for read in node.reads]
        if not is_linear(node, varies):
            return None
        if node.name == "where":
            chosen = np.broadcast_to(_values(node.reads[0], term.places) != 0, len(term.places))
            return [
                term.rows(rows).through(read)
                for rows, read in zip((chosen, ~chosen), node.reads[1:], strict=True)
                if rows.any()
            ]
        if node.name not in ("mul", "div"):
            signs = [1] * (len(node.reads) - 1) + [-1 if node.name in ("sub", "neg") else 1]
            return [term.through(read, sign) for read, sign in zip(node.reads, signs, strict=True)]
        own, factor = node.reads if varies[0] else node.reads[::-1]
        is_constant = self.degrees[factor] == Degree.CONSTANT
        if node.name == "div":
            factor = self.coefficients.builder.of(factor).map("reciprocal").read()
        if is_constant:
            return [term._replace(weights=term.weights * _values(factor, term.places)).through(own)]
        coefficient_ids = self.coefficients.times(term.coefficient_ids, self.coefficients.of(factor, term.places))
        return [term._replace(coefficient_ids=coefficient_ids).through(own)]

    def expressions(self, term: Term) -> list[Expression] | None:
        """One for each way in which the term's rows are built. None if some row is no small function of predictors."""
        pending = [term]
        found: list[Expression] = []
        while pending:
            if len(pending) + len(found) > MAX_VARIANTS:
                return None
            term = pending.pop()
            try:
                found.append(_Writer(self, term).expression)
            except _RowsDiffer as differ:
                pending += [term.rows(chosen) for _, chosen in _grouped(differ.kinds)]
            except _TooLarge:
                return None
        return found


def _grouped(kinds: Array) -> Iterator[tuple[int, Array]]:
    if kinds.min() == kinds.max():
        yield int(kinds[0]), np.arange(len(kinds))
        return
    order = np.argsort(kinds, kind="stable")
    for chosen in np.split(order, np.flatnonzero(np.diff(kinds[order])) + 1):
        yield int(kinds[chosen[0]]), chosen


def _summands(node: Sum) -> tuple[Array, Array, Array]:
    """Where each element's summands begin; and for each of those, its part and its position there."""
    places = [targets(node, part) for part in range(len(node.reads))]
    parts = np.arange(len(places)).repeat([len(each) for each in places])
    positions, flat = np.concatenate([np.arange(len(each)) for each in places]), np.concatenate(places)
    order = np.argsort(flat, kind="stable")
    return np.r_[0, np.bincount(flat, minlength=node.size).cumsum()], parts[order], positions[order]


class Step(NamedTuple):
    name: str
    """An elementwise function; or a kind of leaf: "predictors", "data" or "coefficient_ids"."""
    operands: tuple[int, ...]
    """Earlier steps; or the leaf's number among its kind."""


@dataclass
class Expression:
    """The same function for each of some rows."""

    count: int
    steps: list[Step] = field(default_factory=list)
    predictors: list[tuple[Node, Array]] = field(default_factory=list)
    """Each a linear node, and the places in it."""
    data: list[Array] = field(default_factory=list)
    coefficient_ids: list[Array] = field(default_factory=list)
    matrices: list[sp.csr_array] = field(default_factory=list)
    """The predictors over the monomials, once those are known."""

    def leaf(self, kind: str, item: Array | tuple[Node, Array]) -> int:
        columns = getattr(self, kind)
        columns.append(item)
        return self.step(kind, len(columns) - 1)

    def step(self, name: str, *operands: int) -> int:
        self.steps.append(Step(name, operands))
        return len(self.steps) - 1

    @property
    def predictor_keys(self) -> list[tuple[int, bytes]]:
        return [(node.number, places.tobytes()) for node, places in self.predictors]

    def absorb(self, other: Expression) -> None:
        """Add another function of the same predictors."""
        own, numbers, last = self.predictor_keys, [], len(self.steps) - 1
        keys = other.predictor_keys
        for name, operands in other.steps:
            if name == "predictors":
                numbers.append(self.step(name, own.index(keys[operands[0]])))
            elif name in ("data", "coefficient_ids"):
                numbers.append(self.leaf(name, getattr(other, name)[operands[0]]))
            else:
                numbers.append(self.step(name, *(numbers[each] for each in operands)))
        self.step("add", last, numbers[-1])

    def merge_equal_rows(self) -> None:
        """Keep one of each, weighted by their number. With categorical predictors, most rows are repeats."""
        source, columns = np.random.default_rng(0), [c for c in (*self.data, *self.coefficient_ids) if len(c) > 1]
        keys = sum(matrix @ source.standard_normal(matrix.shape[1]) for matrix in self.matrices)
        keys = sum((source.standard_normal() * np.nan_to_num(column, posinf=0, neginf=0) for column in columns), keys)
        if np.count_nonzero(np.diff(np.sort(keys))) > MERGED_SHARE * self.count:
            return
        _, kept, kinds, counts = np.unique(keys, return_index=True, return_inverse=True, return_counts=True)
        twins = kept[kinds]
        # Rounding can give different rows one key.
        if any((m[twins] != m).nnz for m in self.matrices) or any((c[twins] != c).any() for c in columns):
            return
        self.step("mul", len(self.steps) - 1, self.leaf("data", counts[kinds].astype(float)))
        self.count, self.matrices = len(kept), [matrix[kept] for matrix in self.matrices]
        self.data, self.coefficient_ids = (
            [c[kept] if len(c) > 1 else c for c in own] for own in (self.data, self.coefficient_ids)
        )


class _RowsDiffer(Exception):
    def __init__(self, kinds: Array) -> None:
        self.kinds = kinds


class _TooLarge(Exception):
    pass


class _Writer:
    def __init__(self, splitter: Splitter, term: Term) -> None:
        self.splitter, self.degrees = splitter, splitter.degrees
        self.expression = expression = Expression(len(term.places))
        self._known: dict[tuple[Node, bytes], int] = {}
        self._visits = 0
        last = expression.step("mul", self._node(term.node, term.places), expression.leaf("data", term.weights))
        if not expression.predictors:  # These rows are fixed, as a reference level's are. Any predictor will do.
            unknown = np.full(len(term.places), np.argmin(self.degrees.held))
            expression.leaf("predictors", (splitter.source, unknown))
            last = expression.step("copy", last)
        if term.coefficient_ids.any():
            expression.step("mul", last, expression.leaf("coefficient_ids", term.coefficient_ids))

    def _node(self, node: Node, places: Array) -> int:
        if (key := (node, places.tobytes())) not in self._known:
            self._visits += 1
            if self._visits > MAX_OPERATIONS:
                raise _TooLarge
            self._known[key] = self._written(node, places)
        return self._known[key]

    def _written(self, node: Node, places: Array) -> int:
        expression, degree = self.expression, self.degrees[node]
        same = places[:1] if places[0] == places[-1] and (places == places[0]).all() else places
        if degree == Degree.CONSTANT:
            return expression.leaf("data", _values(Read(node), same))
        if degree == Degree.SCALE or (isinstance(node, Input) and self.degrees.held[same].all()):
            return expression.leaf("coefficient_ids", self.splitter.coefficients.of(Read(node), same))
        linear_reads = sum(self.degrees[read] == Degree.LINEAR for read in node.reads)
        # What only shifts or scales one predictor stays in the expression, so that its uses share that predictor.
        if degree == Degree.LINEAR and not (isinstance(node, Map) and linear_reads == 1):
            if len(expression.predictors) == MAX_PREDICTORS:
                raise _TooLarge
            return expression.leaf("predictors", (node, places))
        if isinstance(node, Map):
            return expression.step(node.name, *(self._node(read.node, _followed(read, places)) for read in node.reads))
        if not isinstance(node, Sum):
            raise _TooLarge
        return self._sum(node, places)

    def _sum(self, node: Sum, places: Array) -> int:
        starts, parts, positions = self.splitter.summands(node)
        counts = np.diff(starts)[places]
        if counts.max() > MAX_SUMMANDS:
            raise _TooLarge
        if counts.min() < counts.max():
            raise _RowsDiffer(counts)
        total = None
        for slots in (starts[places] + number for number in range(counts[0])):
            if len(distinct(parts[slots])[0]) > 1:
                raise _RowsDiffer(parts[slots])
            read = node.reads[parts[slots[0]]]
            summand = self._node(read.node, _followed(read, positions[slots]))
            total = summand if total is None else self.expression.step("add", total, summand)
        return self.expression.leaf("data", np.zeros(1)) if total is None else total
