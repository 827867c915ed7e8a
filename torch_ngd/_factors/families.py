"""The kinds of factor. Each adds its expectation, and that one's derivatives, to a `Tally`."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np
import torch

from .._base import costs
from .._base.memory import IN_CACHE
from .._compiler.native.functions import CYCLES
from .._compiler.native.kernel import Kernel
from .._compiler.program import expansion
from .._compiler.program.building import Builder, Value
from .._compiler.program.form import Input, Map, Program, Read
from .._compiler.program.gradient import gradients
from .._core.integration import cubature
from .._core.integration.cubature import Rule
from .design import Coupling, Design
from .linear import Array
from .marginals import marginal_rule, stein_moments
from .terms import Expression, Step

CPU, DOUBLE = torch.device("cpu"), torch.float64
AT_MEAN, NOISE = -1, -2
"""Rule levels: one point; and two, for the little spread that a small group's effect leaves."""


@dataclass
class Tally:
    """The state that factors read, and the derivatives that they add to: by monomial, by pair and by coefficient."""

    monomials: Array
    pairs: Array
    coefficients: Array
    by_monomial: Array
    by_pair: Array
    by_coefficient: Array
    value: float = 0.0


class Family:
    couplings: Sequence[Coupling | Pairs]
    slices: list[slice]
    """Where each coupling's pairs lie among all."""

    def add(self, tally: Tally, rule_level: int) -> None:
        raise NotImplementedError

    def is_convex(self, tally: Tally) -> bool:
        return False


class Squares(Family):
    """One coefficient times Σ wᵢ ηᵢ². Its expectation has a closed form, and its curvature is formed once."""

    def __init__(self, design: Design, weights: Array, coefficient_id: int) -> None:
        self.design, self.coefficient_id = design, coefficient_id
        self.weights = np.array(np.broadcast_to(weights, design.count), float)
        coupling = Coupling(design, design)
        self.gram = coupling.pull_back(self.weights)
        self.couplings = [Pairs(coupling.first, coupling.second, design if design.is_wide else None)]

    def add(self, tally: Tally, rule_level: int) -> None:
        coefficient, (own,) = tally.coefficients[self.coefficient_id], self.slices
        total = self.design.squares(tally.monomials, self.weights, coefficient, tally.by_monomial)
        total += float(np.einsum("i,i", self.gram, tally.pairs[own]))
        tally.by_pair[own] = coefficient * self.gram
        tally.by_coefficient[self.coefficient_id] += total
        tally.value += coefficient * total

    def is_convex(self, tally: Tally) -> bool:
        return bool((self.weights * tally.coefficients[self.coefficient_id] >= 0).all())


@dataclass
class Pairs:
    """All that has to be kept of a coupling whose work is done."""

    first: Array
    second: Array
    wide: Design | None = None


class Integrals(NamedTuple):
    """Of a family's rows, which come last in each part: E[f], and its derivatives."""

    values: Array
    by_mean: Array
    """For each predictor."""
    by_covariance: Array
    """For each pair of predictors."""
    by_coefficient: Array


class Rows(Family):
    """An elementwise function f of a few predictors η, integrated under each row's marginal by a native kernel.

    With η = m + Lε, the derivatives of E[f] are E[∇f] in m, and ½ L⁻ᵀ E[ε ∇fᵀ] in Cov(η), by Stein's identity.
    """

    couplings: list[Coupling]

    def __init__(self, expression: Expression, designs: list[Design]) -> None:
        self.designs, self.count, self.coefficient_ids = designs, expression.count, expression.coefficient_ids
        self.couplings = [Coupling(*pair) for pair in combinations_with_replacement(designs, 2)]
        self.columns = [column for column in expression.data if len(column) > 1]
        numbers = tuple(None if len(column) > 1 else float(column[0]) for column in expression.data)
        self._shape = tuple(expression.steps), len(designs), numbers, len(self.coefficient_ids)

    @property
    def work(self) -> float:
        """In evaluations of one row at one node, or the like."""
        products = sum(
            len(each.one.columns) * len(each.other.columns) for each in self.couplings if not each.one.is_wide
        )
        return self.count * (5 ** len(self.designs) + products / 50)

    def microseconds(self, rule_level: int) -> float:
        cycles = sum(CYCLES.get(name, 1) for name, _ in self._shape[0])
        return costs.quadrature(cycles, self.count, len(marginal_rule(len(self.designs), rule_level)))

    def marginals(self, tally: Tally) -> tuple[list[Array], list[Array]]:
        covariances = [
            each.covariances(tally.pairs[own]) for each, own in zip(self.couplings, self.slices, strict=True)
        ]
        return [design.means(tally.monomials) for design in self.designs], covariances

    def integrate(self, tally: Tally, moments: list[Array], rule_level: int, rows: Array | None = None) -> Integrals:
        """`moments` holds the means and then the covariances, of the chosen `rows`."""
        kernel, count = _kernel(*self._shape, rule_level), len(moments[0])
        columns = [*self.columns, *(tally.coefficients[ids] for ids in self.coefficient_ids)]
        found = np.empty((1 + len(moments) + len(self.coefficient_ids), count))
        inputs = np.empty((min(count, IN_CACHE), len(moments) + len(columns)))
        for start in range(0, count, IN_CACHE):
            here = slice(start, start + IN_CACHE)
            chunk, chosen = inputs[: len(moments[0][here])], here if rows is None else rows[here]
            for number, column in enumerate(moments):
                chunk[:, number] = column[here]
            for number, column in enumerate(columns, len(moments)):
                chunk[:, number] = column if len(column) == 1 else column[chosen]
            for row, output in zip(found, kernel(torch.from_numpy(chunk)).values(), strict=True):
                row[here] = output.numpy()[:, 0]
        return Integrals(found[0], *np.split(found[1:], [len(self.designs), len(moments)]))

    def add(self, tally: Tally, rule_level: int) -> None:
        if rule_level == AT_MEAN:
            means, covariances = (
                [each.means(tally.monomials) for each in self.designs],
                [np.zeros(self.count)] * len(self.couplings),
            )
        else:
            means, covariances = self.marginals(tally)
        self.hand_in(tally, self.integrate(tally, [*means, *covariances], rule_level), rule_level)

    def is_convex(self, tally: Tally) -> bool:
        if len(self.designs) > 1:
            return False
        means, rows = self.designs[0].means(tally.monomials), np.arange(0, self.count, 1 + self.count // 1000)
        width = 1 + means.std()
        points = (means[rows, None] + width * np.linspace(-8, 8, 17)).ravel()
        found = self.integrate(tally, [points, np.full(len(points), 0.1 * width**2)], 0, rows.repeat(17))
        return bool((found.by_covariance > -1e-9).all())

    def hand_in(self, tally: Tally, found: Integrals, rule_level: int) -> None:
        tally.value += float(found.values.sum())
        for design, slopes in zip(self.designs, found.by_mean, strict=True):
            design.pull_back(slopes, tally.by_monomial)
        for coupling, own, slopes in zip(self.couplings, self.slices, found.by_covariance, strict=True):
            if rule_level != AT_MEAN:
                tally.by_pair[own] = coupling.pull_back(slopes)
        for ids, slopes in zip(self.coefficient_ids, found.by_coefficient, strict=True):
            np.add.at(tally.by_coefficient, ids, slopes if len(ids) > 1 else slopes.sum())


@lru_cache(maxsize=32)
def _kernel(
    steps: tuple[Step, ...], dim: int, numbers: tuple[float | None, ...], coefficient_count: int, rule_level: int
) -> Kernel:
    """Takes a row as a point: its means, covariances, data and coefficients. The curvature is by Stein's identity."""
    builder, pairs = Builder(CPU), list(combinations_with_replacement(range(dim), 2))
    source = Input(dim + len(pairs) + numbers.count(None) + coefficient_count, DOUBLE)
    inputs = iter([Value(builder, source, (source.size,))[number] for number in range(source.size)])
    means, covariances = [next(inputs) for _ in range(dim)], {pair: next(inputs) for pair in pairs}
    data = [next(inputs) if number is None else builder.number(number, DOUBLE) for number in numbers]
    rule = _row_rule(dim, rule_level)
    nodes = [builder.constant(column.contiguous()) for column in rule.points.T]
    root = _root(means, covariances)
    spread = [
        sum((root[row, inner] * nodes[inner] for inner in range(row + 1)), mean) for row, mean in enumerate(means)
    ]
    points = [_own_node(builder, each, len(rule)) for each in spread]
    coefficients = [_own_node(builder, each, 1) for each in inputs]
    values: list[Value] = []
    leaves = {"predictors": points, "data": data, "coefficient_ids": coefficients}
    for name, operands in steps:
        values.append(
            leaves[name][operands[0]] if name in leaves else builder.map(name, *(values[n] for n in operands))
        )
    weighted = values[-1] * builder.constant(rule.weights.clone())
    slopes = gradients(builder, weighted, [each.node for each in (*points, *coefficients)])
    curvatures = _curvatures(root, [[(slope * node).sum().reshape() for node in nodes] for slope in slopes[:dim]])
    outputs = [weighted.sum(), *(slope.sum() for slope in slopes[:dim])]
    outputs += [curvatures[pair] * (0.5 if pair[0] == pair[1] else 1) for pair in pairs] + slopes[dim:]
    reads = {str(number): _own_node(builder, each.reshape(1), 1).read() for number, each in enumerate(outputs)}
    return Kernel(Program(source, reads, CPU), hot=True)


def _row_rule(dim: int, rule_level: int) -> Rule:
    if rule_level == AT_MEAN:
        return _point(dim)
    return cubature.spherical(dim) if rule_level == NOISE else marginal_rule(dim, rule_level)


def _point(dim: int) -> Rule:
    return Rule(torch.zeros(1, dim, dtype=DOUBLE, device=CPU), torch.ones(1, dtype=DOUBLE, device=CPU))


def _own_node(builder: Builder, value: Value, size: int) -> Value:
    return builder.of(Read(Map(size, DOUBLE, (value.read(),), name="copy")))


def _root(means: list[Value], covariances: dict[tuple[int, int], Value]) -> dict[tuple[int, int], Value]:
    """The Cholesky factor. A pivot stays above the rounding of its variance, and of its mean."""
    root: dict[tuple[int, int], Value] = {}
    for column, row in covariances:
        rest = covariances[column, row] - sum(root[row, inner] * root[column, inner] for inner in range(column))
        if row == column:
            least = 1e-10 * covariances[row, row] + 1e-18 * means[row].map("square") + 1e-40
            root[row, row] = rest.map("at_least", least).map("sqrt")
        else:
            root[row, column] = rest / root[column, column]
    return root


def _curvatures(root: dict[tuple[int, int], Value], moments: list[list[Value]]) -> dict[tuple[int, int], Value]:
    """L⁻ᵀ sym(LᵀM) L⁻¹, where M = E[∇f εᵀ] and L is the root."""
    dim, builder = len(moments), root[0, 0].builder
    if dim == 1:
        return {(0, 0): moments[0][0] / root[0, 0]}
    zero, cells = builder.number(0, DOUBLE), [(row, column) for row in range(dim) for column in range(dim)]
    lower = builder.joined([root.get(cell, zero).reshape(1) for cell in cells], 0).reshape(dim, dim)
    matrix = builder.joined([moments[row][column].reshape(1) for row, column in cells], 0).reshape(dim, dim)
    white = expansion.matmul(lower.transposed, matrix)
    half = expansion.solve_triangular(lower.transposed, 0.5 * (white + white.transposed), True, True, False)
    whole = expansion.solve_triangular(lower, half, False, False, False)
    return {cell: whole[cell] for cell in cells}


class BlackBox(Family):
    """A term that does not factor, integrated over just the unknowns that it touches.

    Its program takes those and then the scales, whose `ids` these are.
    """

    def __init__(self, program: Program, monomials: Array, ids: Array) -> None:
        self.kernel, self.monomials, self.coefficient_ids = Kernel(program), monomials, ids
        self.couplings = [Pairs(monomials.repeat(len(monomials)), np.tile(monomials, len(monomials)))]
        self._rules: dict[int, Rule] = {}

    def add(self, tally: Tally, rule_level: int) -> None:
        dim, (own,) = len(self.monomials), self.slices
        if rule_level not in self._rules:
            count = (2 * dim + 32) * 4 ** max(rule_level - 1, 0)
            self._rules[rule_level] = (
                _point(dim) if rule_level == AT_MEAN else cubature.quasi_monte_carlo(dim, count, rule_level)
            )
        rule, scales = self._rules[rule_level], torch.from_numpy(tally.coefficients[self.coefficient_ids])

        def evaluate(points: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
            found = self.kernel(torch.cat([points, scales.expand(len(points), -1)], 1))
            return found["value"][:, 0], found["gradient"]

        mean = torch.from_numpy(tally.monomials[self.monomials])
        covariance = torch.from_numpy(tally.pairs[own]).view(dim, dim)
        value, slopes, curvature = stein_moments(evaluate, mean, covariance, rule)
        tally.value += value
        tally.by_monomial[self.monomials] += slopes[:dim].numpy()
        tally.by_coefficient[self.coefficient_ids] += slopes[dim:].numpy()
        tally.by_pair[own] = 0.5 * curvature.reshape(-1).numpy()
