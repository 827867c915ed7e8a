"""Linear functions of the unknowns, whose coefficients may depend on the scales.

Each is a constant sparse matrix over *monomials*. A monomial is one unknown, or the number one, times one
*coefficient*: an element of a node that depends on the scales alone. So `scale * z[group]` has a monomial for each
element of z.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable

import numpy as np
import scipy.sparse as sp
import torch

from .._base.limits import MAX_COEFFICIENTS
from .._base.pulse import beat
from .._compiler.program.building import Builder, distinct
from .._compiler.program.form import Constant, Cumsum, Map, Node, Product, Program, Read, Sum
from .._compiler.program.memory import Labels
from .._sparse_algebra.sums import RunningSums
from .scales import Degree, Degrees, NotFactorableError

Array = np.ndarray


class Coefficients(Labels):
    """Gives each an id. That of the number one is 0."""

    def __init__(self, builder: Builder) -> None:
        super().__init__(builder, 1.0)

    def of(self, read: Read, places: Array | None = None) -> Array:
        ids = self.labels(self.builder.of(read))
        return ids if places is None or len(ids) == 1 else ids[places]

    def times(self, first: Array, second: Array) -> Array:
        if not first.any() or not second.any():
            return first + second
        first, second = np.broadcast_arrays(first, second)
        pairs, inverse = distinct(first << 32 | second)
        products = self.labelled(pairs >> 32, torch.float64) * self.labelled(pairs & (2**32 - 1), torch.float64)
        return self.labels(products)[inverse]


class Forms:
    """Makes the matrices of linear nodes. Monomial j is unknown j, and monomial D is one."""

    def __init__(
        self, program: Program, degrees: Degrees, coefficients: Coefficients, walks: RunningSums | None
    ) -> None:
        """With `walks`, the monomials hold their levels in place of their steps."""
        self.program, self.degrees, self.coefficients = program, degrees, coefficients
        self.one = program.input.size
        self.coefficient_ids, self.unknowns = np.zeros(self.one + 1, np.int64), np.arange(self.one + 1)
        """Of each monomial."""
        held = np.flatnonzero(degrees.held)
        monomials = np.arange(self.one)
        if len(held):
            monomials[held] = self.monomials(coefficients.of(Read(program.input))[held], np.full(len(held), self.one))
        self._made: dict[Node, sp.csr_array] = {program.input: self._rows(np.ones(self.one), monomials)}
        if walks is not None:
            differences = sp.block_diag([walks.matrix, sp.identity(program.parameters)], "csr")
            self._made[program.input] = sp.csr_array(differences @ self._made[program.input])

    def monomials(self, ids: Array, unknowns: Array) -> Array:
        keys, inverse = distinct(ids * (self.one + 1) + unknowns)
        first = len(self.coefficient_ids)
        self.coefficient_ids = np.r_[self.coefficient_ids, keys // (self.one + 1)]
        self.unknowns = np.r_[self.unknowns, keys % (self.one + 1)]
        return first + inverse

    def _rows(self, values: Array, monomials: Array) -> sp.csr_array:
        shape = len(monomials), len(self.coefficient_ids)
        return sp.csr_array((values, monomials, np.arange(len(monomials) + 1)), shape)

    def widened(self, matrix: sp.csr_array) -> sp.csr_array:
        """With a column for each monomial that there is by now."""
        return sp.csr_array((matrix.data, matrix.indices, matrix.indptr), (matrix.shape[0], len(self.coefficient_ids)))

    def make(self, wanted: Iterable[Node]) -> None:
        """These nodes' matrices. Those on the way to them are dropped after their last use."""
        wanted = set(wanted) | {self.program.input}
        pending, seen, uses = list(wanted), set(wanted), Counter[Node]()
        while pending:
            for read in pending.pop().reads:
                if self.degrees[read.node] == Degree.LINEAR:
                    uses[read.node] += 1
                    if read.node not in seen:
                        seen.add(read.node)
                        pending.append(read.node)
        for node in sorted(seen - {self.program.input}, key=lambda node: node.number):
            beat("reading factors")
            self._made[node] = self._matrix(node)
            for read in node.reads:
                uses[read.node] -= 1
                if not uses[read.node] and read.node not in wanted:
                    self._made.pop(read.node, None)

    def at(self, node: Node, places: Array | None) -> sp.csr_array:
        matrix = self.widened(self._made[node])
        if places is None:
            return matrix
        _check_size(len(places) * matrix.nnz / matrix.shape[0])
        return matrix[places]

    def _read(self, read: Read, length: int) -> sp.csr_array:
        degree = self.degrees[read]
        if degree == Degree.CONSTANT:
            matrix = self._rows(np.array(np.broadcast_to(constant(read), length)), np.full(length, self.one))
            matrix.eliminate_zeros()
            return matrix
        if degree == Degree.SCALE:
            ids = np.broadcast_to(self.coefficients.of(read), length)
            return self._rows(np.ones(length), self.monomials(ids, np.full(length, self.one)))
        places = None if read.index is None else read.index.table
        if read.length < length:
            places = np.full(length, 0 if places is None else places[0])
        return self.at(read.node, places)

    def scaled(self, matrix: sp.csr_array, factor: Read, inverse: bool = False) -> sp.csr_array:
        """Each row times an element of the factor, or divided by it."""
        if inverse:
            factor = self.coefficients.builder.of(factor).map("reciprocal").read()
        if isinstance(factor.node, Constant):
            return times_rows(matrix, constant(factor))
        return self.times_coefficients(matrix, self.coefficients.of(factor))

    def times_coefficients(self, matrix: sp.csr_array, ids: Array) -> sp.csr_array:
        if not ids.any() or not matrix.nnz:
            return matrix
        if len(ids) == 1:
            used, inverse = distinct(matrix.indices)
            products = self.coefficients.times(self.coefficient_ids[used], ids)
            monomials = self.monomials(products, self.unknowns[used])[inverse]
        else:
            products = self.coefficients.times(self.coefficient_ids[matrix.indices], ids.repeat(np.diff(matrix.indptr)))
            monomials = self.monomials(products, self.unknowns[matrix.indices])
        return sp.csr_array((matrix.data, monomials, matrix.indptr), (matrix.shape[0], len(self.coefficient_ids)))

    def _added(self, parts: list[sp.csr_array]) -> sp.csr_array:
        first, *others = map(self.widened, parts)
        return sum(others, first)

    def _matrix(self, node: Node) -> sp.csr_array:
        if isinstance(node, Map):
            return self._mapped(node)
        if isinstance(node, Sum):
            parts = [self._read(read, node.length(number)) for number, read in enumerate(node.reads)]
            places = np.concatenate([targets(node, number) for number in range(len(parts))])
            adder = sp.csc_array((np.ones(len(places)), places, np.arange(len(places) + 1)), (node.size, len(places)))
            return adder.tocsr() @ sp.vstack([self.widened(part) for part in parts], "csr")
        assert isinstance(node, Cumsum | Product)
        operand = self._read(node.reads[0], node.reads[0].length)
        if isinstance(node, Cumsum):
            return _running_sums(operand, node.period)
        block = node.matrix.cpu().numpy()
        _check_size(operand.nnz * len(block) / 2)
        sparse = _sparse(block)
        vectors = node.size // len(block)
        return (sparse if vectors == 1 else sp.csr_array(sp.kron(sp.identity(vectors), sparse))) @ operand

    def _mapped(self, node: Map) -> sp.csr_array:
        reads, size = node.reads, node.size
        if node.name in ("mul", "div"):
            linear = 0 if self.degrees[reads[0]] == Degree.LINEAR else 1
            return self.scaled(self._read(reads[linear], size), reads[1 - linear], node.name == "div")
        if node.name == "where":
            chosen = constant(reads[0]) != 0
            parts = [self._read(read, size) for read in reads[1:]]
            return self._added(
                [times_rows(part, 1.0 * each) for part, each in zip(parts, (chosen, ~chosen), strict=True)]
            )
        parts = [self._read(read, size) for read in reads]
        if node.name in ("sub", "neg"):
            parts[-1] = -parts[-1]
        return self._added(parts)


def _running_sums(matrix: sp.csr_array, period: int) -> sp.csr_array:
    """Of the rows. Down a column, each sum holds until the next entry, and leaves nothing where it has cancelled."""
    by_column = sp.csc_array(matrix)
    by_column.sum_duplicates()
    rows, columns = by_column.indices.astype(np.int64), np.arange(matrix.shape[1]).repeat(np.diff(by_column.indptr))
    if not len(rows):
        return matrix
    is_first = np.r_[True, (np.diff(columns) != 0) | (np.diff(rows // period) != 0)]
    totals = by_column.data.cumsum()
    totals -= (totals - by_column.data)[is_first][is_first.cumsum() - 1]
    ends = np.where(np.r_[is_first[1:], True], (rows // period + 1) * period, np.r_[rows[1:], 0])
    lengths = np.where(np.abs(totals) > 1e-9 * np.abs(by_column.data), ends - rows, 0)
    _check_size(lengths.sum())
    filled = np.arange(lengths.sum()) + (rows - lengths.cumsum() + lengths).repeat(lengths)
    return sp.csr_array((totals.repeat(lengths), (filled, columns.repeat(lengths))), matrix.shape)


def _sparse(block: Array) -> sp.csr_array:
    rows, columns = block.shape
    matrix = sp.csr_array(
        (block.flatten(), np.tile(np.arange(columns, dtype=np.int32), rows), columns * np.arange(rows + 1)), block.shape
    )
    matrix.eliminate_zeros()
    return matrix


def times_rows(matrix: sp.csr_array, factors: Array) -> sp.csr_array:
    """A row whose factor is zero is emptied, whatever it held."""
    each = factors[0] if len(factors) == 1 else factors.repeat(np.diff(matrix.indptr))
    if factors.all():
        return sp.csr_array((matrix.data * each, matrix.indices, matrix.indptr), matrix.shape)
    scaled = sp.csr_array(
        (np.where(each == 0, 0, matrix.data * each), matrix.indices, matrix.indptr), matrix.shape, copy=True
    )
    scaled.eliminate_zeros()
    return scaled


def constant(read: Read) -> Array:
    assert isinstance(read.node, Constant)
    values = read.node.tensor.double().cpu().numpy()
    return values if read.index is None else values[read.index.table]


def targets(node: Sum, part: int) -> Array:
    target = node.targets[part]
    return np.broadcast_to(np.arange(node.size) if target is None else target.table, node.length(part))


def _check_size(elements: float) -> None:
    if elements > MAX_COEFFICIENTS:
        raise NotFactorableError(f"its linear predictors would take over {MAX_COEFFICIENTS:,} coefficients")
