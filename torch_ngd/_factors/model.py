"""A potential as factors: with the scales s held, its expectation under a Gaussian over the other unknowns x.

Each monomial is aᵢ = cᵢ(s)·x[u(i)], and each factor sees only linear combinations of those. So E[φ] depends on the
Gaussian only through the monomials' means, and the covariances of those pairs that meet in a factor:

    E[aᵢ] = cᵢ μ[u(i)]        Cov(aᵢ, aⱼ) = cᵢ cⱼ Σ[u(i), u(j)]

The families add up the derivatives of E[φ] in those. The chain rule then gives E[∇φ] = ∂E[φ]/∂μ and, by Price's
theorem, E[∇²φ] = 2 ∂E[φ]/∂Σ. Through the coefficients c it gives the slope in the scales.
"""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import TypeVar

import numpy as np
import torch
from torch import Tensor

from .._base import costs, threads
from .._base.limits import MAX_FILL
from .._base.loops import compiled
from .._base.pulse import beat
from .._compiler.native.kernel import Kernel
from .._compiler.program.form import Program
from .._core.integration.distributed import ALONE, Ranks
from .._sparse_algebra.pattern import Pattern, TooDenseError
from .._sparse_algebra.sums import RunningSums
from .design import Design, Monomials
from .families import AT_MEAN, BlackBox, Family, Rows, Squares, Tally
from .linear import Array
from .scales import NotFactorableError

Adder = Callable[[Tally], None]
Item = TypeVar("Item")
Outcome = TypeVar("Outcome")


@dataclass(frozen=True)
class Expectation:
    value: float
    gradient: Array
    curvature: Array
    """On the pattern."""
    slope: Array
    """The derivative in the scales."""
    by_parameters: Array
    sites: tuple[Array, Array] | None = None
    """The factors that are no squares, as one quadratic in the monomials: its slope at zero, and its slope by pair."""

    @property
    def finite(self) -> bool:
        return bool(np.isfinite(self.value + (self.gradient**2).sum() + (self.curvature**2).sum() + self.slope.sum()))


class Factors:
    dtype, chunk = torch.float64, 64
    """For the fast path's checks, which call this as they do a kernel."""
    walks: RunningSums | None = None
    """Where it is set, `loc`, the gradient and the pattern are those of the walks' levels, and not of their steps."""
    parameters: Callable[[], Array] = staticmethod(partial(np.empty, 0))
    """Gives the model's own parameters. The coefficients depend on them as they do on the scales."""
    ranks: Ranks = ALONE
    """The families are this rank's own. `expect` and `as_quadratic` sum over all the ranks, but for `by_parameters`."""
    _convexity: tuple[Tensor, bool] | None = None

    def __init__(
        self,
        held: Array,
        monomials: Monomials,
        slopes: Array,
        families: Sequence[Family],
        coefficients: Program | None,
        max_fill: int = MAX_FILL,
    ) -> None:
        """`slopes` are those of the linear terms, by monomial. Without a program, the only coefficient is one."""
        self.held, self.rest = np.flatnonzero(held), np.flatnonzero(~held)
        self.monomials, self._slopes, self.families = monomials, slopes, families
        self.squares = [family for family in families if isinstance(family, Squares)]
        self.others = [family for family in families if not isinstance(family, Squares)]
        self._coefficients = None if coefficients is None else Kernel(coefficients)
        self._count = 1 if coefficients is None else coefficients.outputs["coefficients"].length
        couplings, start = [coupling for family in families for coupling in family.couplings], 0
        if not couplings:
            raise NotFactorableError("it is linear in its unknowns")
        for family in families:
            family.slices = [slice(start, start := start + len(coupling.first)) for coupling in family.couplings]
        self.first, self.second = (
            np.concatenate([getattr(c, side) for c in couplings]) for side in ("first", "second")
        )
        self._is_wide = np.repeat([each.wide is not None for each in couplings], [len(c.first) for c in couplings])
        directions = [self._directions(each.wide) for each in couplings if each.wide is not None]
        low_rank = np.vstack(directions) if directions else None
        self._lay_on(Pattern(len(self.rest), *self._pairs, max_fill, None, low_rank))

    @cached_property
    def is_gaussian(self) -> bool:
        """Given the scales."""
        return not self.others

    @property
    def _first_other(self) -> int:
        """Where the pairs of the factors that are no squares begin."""
        return self.others[0].slices[0].start if self.others else len(self.first)

    @cached_property
    def _has_sites(self) -> bool:
        return not self._is_wide[self._first_other :].any()

    @property
    def _pairs(self) -> tuple[Array, Array]:
        """The two unknowns of each pair that is an entry of the pattern."""
        return self.monomials.unknowns[self.first[~self._is_wide]], self.monomials.unknowns[self.second[~self._is_wide]]

    def _lay_on(self, pattern: Pattern) -> None:
        self.pattern, self._entries = pattern, np.empty(len(self.first), np.int64)
        self._entries[~self._is_wide] = pattern.find(*self._pairs)
        self._entries[self._is_wide] = np.arange(len(pattern.rows), len(pattern))
        # An entry off the diagonal stands twice in its matrix.
        self._doubled = np.r_[1.0 + (pattern.rows == pattern.columns), np.full(len(pattern.directions), 2.0)]

    def join(self, ranks: Ranks) -> str | None:
        """From now on, sum the expectations over these ranks, on the union of their patterns. Or say why not."""
        own, walks = self.pattern, self.walks and [table.tobytes() for table in self.walks.tables]
        if not ranks.agree((self.held.tolist(), walks, own.directions.tobytes())):
            return "its shards differ in their scales, their walks or their terms of low rank"
        rows, columns = np.hstack(ranks.gather(np.array([own.rows, own.columns], np.int32)))
        try:
            self._lay_on(Pattern(own.size, rows, columns, directions=own.directions))
        except TooDenseError as error:
            return str(error).rstrip(".")
        self.ranks, self.work = ranks, max(ranks.gather(self.work))
        self.is_gaussian, self._has_sites = all(ranks.gather(self.is_gaussian)), all(ranks.gather(self._has_sites))
        return None

    def _directions(self, design: Design) -> Array:
        directions = np.zeros((design.count, len(self.rest)))
        np.add.at(directions.T, self.monomials.unknowns[design.columns], design.dense)
        return directions

    @cached_property
    def work(self) -> float:
        """Roughly the microseconds of one expectation."""
        rows = sum(family.work for family in self.others if isinstance(family, Rows))
        boxes = [family for family in self.others if isinstance(family, BlackBox)]
        cycles = sum(box.kernel.lowering.cycles * (2 * len(box.monomials) + 32) for box in boxes)
        return costs.expectation(len(self.families), len(self.first) + rows, cycles)

    def each(self, function: Callable[[Item], Outcome], items: Iterable[Item], factorises: bool) -> list[Outcome]:
        """Map a function that takes expectations, on several threads. Ranks must exchange theirs in one order."""
        runs_no_user_code = all(isinstance(family, Squares | Rows) for family in self.families)
        microseconds = self.work - costs.FAMILY_OVERHEAD * len(self.families) + factorises * self.pattern.microseconds
        return threads.each(function, items, microseconds if runs_no_user_code and self.ranks.size == 1 else 0)

    def microseconds(self, rule_level: int) -> float:
        """Roughly, of the quadrature in one expectation at this level of the rules."""
        own = sum(family.microseconds(rule_level) for family in self.others if isinstance(family, Rows))
        return max(self.ranks.gather(own))

    @classmethod
    def over_unknowns(cls, size: int, families: Sequence[Family], max_fill: int) -> Factors:
        """With no scales, so that each unknown is its own monomial."""
        monomials = Monomials(np.zeros(size, np.int64), np.arange(size), size)
        return cls(np.zeros(size, bool), monomials, np.zeros(size), families, None, max_fill)

    def over_parameters(self) -> Factors:
        """The same, taking the parameters after the scales, as if they were more of them."""
        other = copy.copy(self)
        other.parameters = Factors.parameters
        return other

    def levels(self, points: Tensor, transposed: bool = False) -> Tensor:
        """Whole points in the factors' own coordinates; or, transposed, their gradients in the model's."""
        return points if self.walks is None else self.walks.levels(points, transposed)

    def _through_scales(self, scales: Array, cotangent: Array) -> tuple[Array, Array]:
        """The coefficients, and the derivative in the scales and the parameters of their product with the cotangent."""
        if self._coefficients is None:
            return np.ones(1), scales
        found = self._coefficients(torch.from_numpy(np.concatenate([scales, self.parameters(), cotangent])[None]))
        return found["coefficients"].numpy()[0], found["gradient"].numpy()[0, : -len(cotangent)]

    def tally(self, scales: Array, loc: Array, covariances: Array | None) -> Tally:
        """With the linear terms and the squares added."""
        coefficients = self._through_scales(scales, np.zeros(self._count))[0]
        each, pairs = coefficients[self.monomials.coefficient_ids], np.zeros(len(self.first))
        if covariances is not None:
            _scale_pairs(self.first, self.second, self._entries, each, covariances, pairs)
        monomials = each * np.append(loc, 1.0)[self.monomials.unknowns]
        by_others = self._slopes.copy(), np.zeros(len(pairs)), np.zeros(self._count)
        tally = Tally(monomials, pairs, coefficients, *by_others, float(np.einsum("i,i", self._slopes, monomials)))
        for family in self.squares:
            family.add(tally, 0)
        return tally

    def expect(
        self, scales: Array, loc: Array, covariances: Array | None, rule_level: int, add: Adder | None = None
    ) -> Expectation:
        """`covariances` are on the pattern. `add` may take the place of the families that are no squares."""
        own = self._own_expectation(scales, loc, covariances, rule_level, add)
        parts = self.ranks.array_sums(np.array([own.value]), own.gradient, own.curvature, own.slope)
        return Expectation(float(parts[0][0]), parts[1], parts[2], parts[3], own.by_parameters, own.sites)

    def _own_expectation(
        self, scales: Array, loc: Array, covariances: Array | None, rule_level: int, add: Adder | None = None
    ) -> Expectation:
        with np.errstate(all="ignore"):
            beat("integrating factors")
            tally = self.tally(scales, loc, covariances)
            before = tally.by_monomial.copy()
            if add is not None:
                add(tally)
            for family in self.others if add is None else ():
                family.add(tally, rule_level)
            gradient, curvature, by_monomial = self.derivatives(tally, covariances)
            by_monomial += tally.by_monomial * np.append(loc, 1.0)[self.monomials.unknowns]
            cotangent = tally.by_coefficient + np.bincount(self.monomials.coefficient_ids, by_monomial, self._count)
            slope, by_parameters = np.split(self._through_scales(scales, cotangent)[1], [len(scales)])
            sites = self._sites(tally, before) if len(scales) and self._has_sites else None
            return Expectation(tally.value, gradient, curvature, slope, by_parameters, sites)

    def derivatives(self, tally: Tally, covariances: Array | None = None) -> tuple[Array, Array, Array]:
        """The gradient and the curvature so far; and the pairs' part of the slope in each monomial's coefficient."""
        each = tally.coefficients[self.monomials.coefficient_ids]
        gradient = np.bincount(self.monomials.unknowns, each * tally.by_monomial, len(self.rest) + 1)[:-1]
        curvature, by_monomial = np.zeros(len(self.pattern)), np.zeros(len(each))
        covariances = np.zeros(len(curvature)) if covariances is None else covariances
        _gather_pairs(self.first, self.second, self._entries, each, covariances, tally.by_pair, curvature, by_monomial)
        return gradient, curvature * self._doubled, by_monomial

    def _sites(self, tally: Tally, before: Array) -> tuple[Array, Array]:
        start = self._first_other
        by_pair, at_zero = tally.by_pair[start:], tally.by_monomial - before
        _add_times_pairs(self.first[start:], self.second[start:], by_pair, -tally.monomials, at_zero)
        return at_zero, by_pair

    def as_quadratic(self, scales: Array, loc: Array, sites: tuple[Array, Array]) -> tuple[Array, Array]:
        """The gradient and the curvature, with the factors that are no squares as they were seen elsewhere."""
        with np.errstate(all="ignore"):
            tally, start = self.tally(scales, loc, None), len(self.first) - len(sites[1])
            tally.by_pair[start:] = sites[1]
            tally.by_monomial += sites[0]
            _add_times_pairs(self.first[start:], self.second[start:], sites[1], tally.monomials, tally.by_monomial)
            gradient, curvature = self.ranks.array_sums(*self.derivatives(tally)[:2])
            return gradient, curvature

    def is_convex(self, mean: Tensor) -> bool:
        """Whether each factor is, far around this mean. Then the other unknowns have one mode, given the scales."""
        if self._convexity is None or self._convexity[0] is not mean:
            loc = self.levels(mean).numpy()
            tally = self.tally(loc[self.held], loc[self.rest], None)
            self._convexity = mean, all(self.ranks.gather(all(each.is_convex(tally) for each in self.families)))
        return self._convexity[1]

    def __call__(self, points: Tensor) -> dict[str, Tensor]:
        """φ and ∇φ at each row, as a kernel gives them, for comparison with the plain model."""
        values, gradients = points.new_empty(len(points)), torch.empty_like(points)
        dim = len(self.held) + len(self.rest)  # The points go on with the parameters, as they are now.
        for number, point in enumerate(self.levels(points[:, :dim]).numpy()):
            found = self._own_expectation(point[self.held], point[self.rest], None, AT_MEAN)
            values[number], row = found.value, gradients[number].numpy()
            row[self.rest], row[self.held] = found.gradient, found.slope
            row[dim:] = found.by_parameters
        gradients[:, :dim] = self.levels(gradients[:, :dim], transposed=True)
        return {"value": values[:, None], "gradient": gradients}


@compiled
def _scale_pairs(first: Array, second: Array, entries: Array, each: Array, covariances: Array, into: Array) -> None:
    for pair in range(len(first)):
        into[pair] = each[first[pair]] * each[second[pair]] * covariances[entries[pair]]


@compiled
def _gather_pairs(
    first: Array, second: Array, entries: Array, each: Array, covariances: Array, slopes: Array, by_entry: Array,
    by_monomial: Array,
) -> None:  # fmt: skip
    """The adjoint of `_scale_pairs`."""
    for pair in range(len(first)):
        one, other, entry = first[pair], second[pair], entries[pair]
        by_entry[entry] += slopes[pair] * each[one] * each[other]
        by_monomial[one] += slopes[pair] * covariances[entry] * each[other]
        by_monomial[other] += slopes[pair] * covariances[entry] * each[one]


@compiled
def _add_times_pairs(first: Array, second: Array, slopes: Array, monomials: Array, into: Array) -> None:
    """The Hessian in the monomials, times them."""
    for pair in range(len(first)):
        into[first[pair]] += slopes[pair] * monomials[second[pair]]
        into[second[pair]] += slopes[pair] * monomials[first[pair]]
