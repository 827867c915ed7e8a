"""Read a program's factors: the paper's V = Σ Vₖ over xₖ = Pₖx, with Pₖ any linear map."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Hashable
from functools import reduce
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
import torch
from numpy.typing import ArrayLike

from .._base.limits import MAX_BLACK_BOX
from .._base.pulse import beat
from .._compiler.program.building import Builder, Value, distinct
from .._compiler.program.form import Input, Map, Node, Program, Read, needed
from .._compiler.program.gradient import differentiated
from .._compiler.program.rewriting import Rewriter
from .design import Design, Monomials
from .families import CPU, DOUBLE, BlackBox, Family, Rows, Squares
from .linear import Array, Coefficients, Forms, constant
from .model import Factors
from .scales import Degree, Degrees, NotFactorableError
from .terms import Expression, Splitter, Term
from .walks import find_walks

# Terms with fewer rows, as from a loop, are joined to others of their kind.
FEW_ROWS = 32
# A sum of squares with more distinct coefficients than this is integrated row by row.
MAX_SQUARE_KINDS = 16
# More black boxes than this are joined into one, since each has its own kernel and overhead.
MAX_BLACK_BOXES = 8


def read_factors(program: Program, held: Array) -> Factors:
    """Of an expanded program, with the flagged unknowns as its scales."""
    with np.errstate(all="ignore"):
        return _Reader(program, held).factors()


class _SumOfSquares(NamedTuple):
    matrix: sp.csr_array
    weights: Array
    coefficient_id: int


class _Box(NamedTuple):
    program: Program
    unknowns: Array


class _Kept:
    """The monomials and the coefficients that are used, numbered anew. Equal monomials become one."""

    def __init__(self, forms: Forms, held: Array, monomials: list[Array], ids: list[ArrayLike]) -> None:
        used, width = np.zeros(len(forms.coefficient_ids), bool), forms.one + 1
        for own in monomials:
            used[own] = True
        self.coefficient_ids = np.unique(np.concatenate([[0], forms.coefficient_ids[used], *ids]).astype(np.int64))
        keys, numbers = distinct((self.renumbered(forms.coefficient_ids) * width + forms.unknowns)[used])
        self.numbers = np.zeros(len(used), np.int32)
        self.numbers[used] = numbers
        among_rest = np.r_[(~held).cumsum() - 1, (~held).sum()]
        self.monomials = Monomials(keys // width, among_rest[keys % width], int(among_rest[-1]))

    def renumbered(self, ids: ArrayLike) -> Array:
        return np.asarray(np.searchsorted(self.coefficient_ids, ids))

    def design(self, matrix: sp.csr_array, alone: bool = True) -> Design:
        shape = matrix.shape[0], len(self.monomials.coefficient_ids)
        return Design(
            sp.csr_array((matrix.data, self.numbers[matrix.indices], matrix.indptr), shape), self.monomials, alone
        )


class _Reader:
    def __init__(self, program: Program, held: Array) -> None:
        self.program, self.held, self.builder = program, held, Builder(CPU)
        self.degrees, self.coefficients = Degrees(program, held), Coefficients(self.builder)
        splitter = Splitter(program.input, self.degrees, self.coefficients)
        self.simple: list[Term] = []
        self.squares: list[Term] = []
        self.opaque: list[Term] = []
        expressions: dict[Hashable, Expression] = {}
        for term in splitter.terms(program.outputs["value"]):
            beat("reading factors")
            if self.degrees[term.node] != Degree.NONLINEAR:
                self.simple.append(term)
            elif self._is_square(term):
                self.squares.append(term.through(term.node.reads[0]))
            elif (found := splitter.expressions(term)) is None:
                self.opaque.append(term)
            else:
                for each in found:
                    if expressions.setdefault((each.count, frozenset(each.predictor_keys)), each) is not each:
                        expressions[each.count, frozenset(each.predictor_keys)].absorb(each)
        self.expressions = list(expressions.values())
        self.walks = None if self.opaque else find_walks(program, self.degrees)  # A black box takes the steps.
        self.forms = Forms(program, self.degrees, self.coefficients, self.walks)

    def _is_square(self, term: Term) -> bool:
        node = term.node
        if not isinstance(node, Map) or not (
            node.name == "square" or (node.name == "mul" and len(set(node.reads)) == 1)
        ):
            return False
        is_linear = self.degrees[node.reads[0]] == Degree.LINEAR
        return is_linear and len(distinct(term.coefficient_ids)[0]) <= MAX_SQUARE_KINDS

    def factors(self) -> Factors:
        forms = self.forms
        linear = [term for term in (*self.simple, *self.squares) if self.degrees[term.node] == Degree.LINEAR]
        forms.make([*(term.node for term in linear), *(node for e in self.expressions for node, _ in e.predictors)])
        linear_rows, squares = [self._summed(term) for term in self.simple], self._joined_squares()
        for expression in self.expressions:
            expression.matrices = [forms.at(*predictor) for predictor in expression.predictors]
        expressions, boxes = self._joined_expressions(), self._black_boxes()
        if max((len(box.unknowns) for box in boxes), default=0) > 0.5 * (~self.held).sum():
            raise NotFactorableError("one of its terms is no function of a few predictors, and joins most unknowns")
        scales = self.coefficients.of(Read(self.program.input))[self.held]
        matrices = [*linear_rows, *(each.matrix for each in squares), *(m for e in expressions for m in e.matrices)]
        kept = _Kept(
            forms,
            self.held,
            monomials=[*(matrix.indices for matrix in matrices), *(box.unknowns for box in boxes)],
            ids=[
                *(column for e in expressions for column in e.coefficient_ids),
                [each.coefficient_id for each in squares],
                scales,
            ],
        )
        families: list[Family] = [
            Squares(kept.design(each.matrix), each.weights, int(kept.renumbered(each.coefficient_id)))
            for each in squares
        ]
        for each in expressions:
            each.coefficient_ids = list(map(kept.renumbered, each.coefficient_ids))
            families.append(Rows(each, [kept.design(matrix, len(each.matrices) == 1) for matrix in each.matrices]))
        families += [BlackBox(box.program, kept.numbers[box.unknowns], kept.renumbered(scales)) for box in boxes]
        slopes = np.zeros(len(kept.monomials.coefficient_ids))
        for row in linear_rows:
            slopes += np.bincount(kept.numbers[row.indices], row.data, len(slopes))
        held = self.held[: len(self.held) - self.program.parameters]
        factors = Factors(held, kept.monomials, slopes, families, self._coefficient_program(kept.coefficient_ids))
        factors.walks = self.walks
        return factors

    def _summed(self, term: Term) -> sp.csr_array:
        """A term that is not nonlinear, as one row."""
        forms, degree, count = self.forms, self.degrees[term.node], len(term.places)
        weights = np.broadcast_to(term.weights, count)
        if degree == Degree.LINEAR:
            matrix = forms.times_coefficients(forms.at(term.node, term.places), term.coefficient_ids)
            return sp.csr_array((weights @ matrix)[None])
        if degree == Degree.CONSTANT:
            weights, ids = weights * constant(Read(term.node))[term.places], term.coefficient_ids
        else:
            ids = self.coefficients.times(term.coefficient_ids, self.coefficients.of(Read(term.node), term.places))
        kinds, inverse = distinct(ids)
        sums = np.bincount(inverse, weights) if len(ids) > 1 else weights.sum(keepdims=True)
        monomials = forms.monomials(kinds, np.full(len(kinds), forms.one))
        return sp.csr_array((sums, monomials, [0, len(monomials)]), (1, len(forms.coefficient_ids)))

    def _stacked(self, matrices: list[sp.csr_array]) -> sp.csr_array:
        return matrices[0] if len(matrices) == 1 else sp.vstack(list(map(self.forms.widened, matrices)), "csr")

    def _joined_squares(self) -> list[_SumOfSquares]:
        groups: dict[tuple[int, int | None], list[tuple[sp.csr_array, Array]]] = defaultdict(list)
        for number, whole in enumerate(self.squares):
            for coefficient_id in distinct(whole.coefficient_ids)[0]:
                term = whole if len(whole.coefficient_ids) == 1 else whole.rows(whole.coefficient_ids == coefficient_id)
                matrix = self.forms.at(term.node, term.places)
                is_small = matrix.shape[0] < FEW_ROWS and matrix.nnz < FEW_ROWS**2 // 8
                groups[coefficient_id, None if is_small else number].append(
                    (matrix, np.broadcast_to(term.weights, len(term.places)))
                )
        return [
            _SumOfSquares(self._stacked([m for m, _ in parts]), np.concatenate([w for _, w in parts]), coefficient_id)
            for (coefficient_id, _), parts in groups.items()
        ]

    def _joined_expressions(self) -> list[Expression]:
        groups: dict[Hashable, list[Expression]] = defaultdict(list)
        for number, each in enumerate(self.expressions):
            groups[tuple(each.steps), None if each.count < FEW_ROWS else number].append(each)
        joined = []
        for first, *others in groups.values():
            if others:
                parts = [first, *others]
                first.matrices = [
                    self._stacked(list(column)) for column in zip(*(p.matrices for p in parts), strict=True)
                ]
                for kind in ("data", "coefficient_ids"):
                    columns = zip(
                        *([np.broadcast_to(c, p.count) for c in getattr(p, kind)] for p in parts), strict=True
                    )
                    setattr(first, kind, [np.concatenate(column) for column in columns])
                first.count = sum(part.count for part in parts)
            first.merge_equal_rows()
            joined.append(first)
        return joined

    def _black_boxes(self) -> list[_Box]:
        builder, source, values = self.builder, self.program.input, []
        for term in self.opaque:
            weights = builder.constant(torch.from_numpy(term.weights.copy())) * self.coefficients.labelled(
                term.coefficient_ids, DOUBLE
            )
            values.append((builder.of(Read(term.node))[term.places] * weights).sum())
        boxes = []
        for value in [reduce(Value.__add__, values)] if len(values) > MAX_BLACK_BOXES else values:
            touched = np.zeros(source.size, bool)
            for read in (read for node in needed([value.node]) for read in node.reads if read.node is source):
                touched[slice(None) if read.index is None else read.index.table] = True
            own = np.flatnonzero(touched & ~self.held)
            if len(own) > MAX_BLACK_BOX:
                raise NotFactorableError(
                    f"one of its terms is no function of a few predictors, and joins {len(own):,} unknowns"
                )
            new, (value,) = self._over(np.r_[own, np.flatnonzero(self.held)], 0, [value])
            boxes.append(_Box(differentiated(Program(new, {"value": value.read()}, CPU)), own))
        return boxes

    def _over(self, unknowns: Array, more: int, values: list[Value]) -> tuple[Input, list[Value]]:
        """The same values, from an input of only these unknowns and then `more` numbers."""
        new, places = Input(len(unknowns) + more, DOUBLE), np.zeros(self.program.input.size, np.int64)
        places[unknowns] = np.arange(len(unknowns))
        given: dict[Node, Value] = {self.program.input: Value(self.builder, new, places.shape, places)}
        return new, Rewriter(self.builder, given).values(value.whole() for value in values)

    def _coefficient_program(self, ids: Array) -> Program:
        """From the scales and a cotangent, the "coefficients" and the cotangent's "gradient"."""
        scales = np.flatnonzero(self.held)
        new, (coefficients,) = self._over(scales, len(ids), [self.coefficients.labelled(ids, DOUBLE)])
        cotangent = Value(self.builder, new, (new.size,))[len(scales) :].map("detach")
        outputs = {"value": (coefficients * cotangent).sum().read(), "coefficients": coefficients.whole()}
        return differentiated(Program(new, outputs, CPU))
