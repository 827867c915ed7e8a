"""The expectations of factors under one Gaussian over all the unknowns: cubature over the scales, and exactly the rest.

Given the scales, the Gaussian's other unknowns have a mean that moves with them and a covariance that does not. With
ε the whitened scales, R Rᵀ = Σₛₛ and M = R⁻¹Σₛ·, those are μ + Mᵀε and Σ − MᵀM. The factors give the block Hₓₓ of the
expected Hessian. Its rows for the scales follow from Stein's identity, E[ε ∇φᵀ] = M H.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial

import numpy as np
import torch
from torch import Tensor

from .._base import costs
from .._base.limits import MAX_SCALES
from .._core.algebra.blocks import BlockPrecision
from .._core.algebra.dense import DensePrecision
from .._core.algebra.gaussian import Gaussian, Iterate, Moments
from .._core.integration import cubature
from .._core.integration.cubature import Rule
from .._core.integration.objective import PotentialObjective
from .._core.integration.potential import Potential
from .._sparse_algebra.cholesky import row_products
from .._sparse_algebra.pattern import ANY_FILL, Pattern
from .._sparse_algebra.precision import SparsePrecision
from .._sparse_algebra.sums import SummedPrecision
from .conditional import MATTERS, NEAR_MODE, ConditionalFitter, Fit, JointFitter
from .families import AT_MEAN
from .linear import Array
from .marginals import RULE_LEVELS
from .model import Expectation, Factors
from .path import TooDearError

# Each of these holds a curvature until it is added.
NODES_AT_ONCE = 8
# A scale with a larger sd than this is wide.
WIDE_SD = 0.3


def _scale_rule(dim: int, level: int) -> Rule:
    if dim == 0:
        weight = torch.ones(1, dtype=torch.float64, device="cpu")
        return Rule(weight.new_zeros(1, 0), weight)
    if dim == 1:
        return cubature.gauss_hermite(1, 3 + 2 * level)
    if level == 0:
        return cubature.spherical(dim)
    if level == 1 and dim <= 4:
        return cubature.simplex(dim)
    if dim <= 3:
        return cubature.gauss_hermite(dim, 2 + level + (dim == 2))
    return cubature.quasi_monte_carlo(dim, (2 * dim + 8) * 2**level, level)


class FactorObjective(PotentialObjective):
    """Takes a dense precision, or a sparse one on `pattern`."""

    def __init__(
        self, potential: Potential, factors: Factors, affords: Callable[[float], bool] = lambda microseconds: True
    ) -> None:
        """`affords` says whether a step may take so long."""
        super().__init__(potential)
        self.factors, self.scales, self._affords = factors, None, affords
        self._rules = [_scale_rule(len(factors.held), level) for level in range(RULE_LEVELS)]
        self.sizes = [len(rule) for rule in self._rules] if len(factors.held) else [1, 1]
        self._rule_levels = {0: 0}
        self._by_parameters: tuple[Gaussian, Array] | None = None
        if factors.is_gaussian and not len(factors.held):
            self.sizes = self.sizes[:1]
        self.first_final = min(1, len(self.sizes) - 1)

    @cached_property
    def pattern(self) -> Pattern:
        """The factors' own, and a full row for each scale."""
        own, held, rest = self.factors.pattern, self.factors.held, self.factors.rest
        if not len(held):
            return own
        size = len(held) + len(rest)
        rows = np.r_[rest[own.rows], held.repeat(size)]
        columns = np.r_[rest[own.columns], np.tile(np.arange(size), len(held))]
        directions = np.zeros((len(own.directions), size))
        directions[:, rest] = own.directions if len(directions) else 0
        return Pattern(size, rows, columns, ANY_FILL, np.r_[rest[own.order], held], directions)

    @cached_property
    def _places(self) -> tuple[Array, Array]:
        """In that pattern: the factors' values, and the scales' rows."""
        own, whole, rest = self.factors.pattern, self.pattern, self.factors.rest
        entries = np.r_[whole.find(rest[own.rows], rest[own.columns]), len(whole.rows) : len(whole)]
        return entries, whole.find(self.factors.held[:, None], np.arange(whole.size))

    def adopt(self, gaussian: Gaussian) -> Gaussian:
        """On this pattern, if it is sparse. Without its correlations, if those do not lie there."""
        precision = gaussian.precision
        if isinstance(precision, SummedPrecision) and self.factors.walks is not None:
            levels = self._on_pattern(Gaussian(gaussian.loc, precision.levels)).precision
            if levels is precision.levels and bool((precision.factors == 1).all()):
                return gaussian
        if isinstance(precision, DensePrecision):
            return gaussian
        if isinstance(precision, SparsePrecision) and self.factors.walks is None:
            return self._on_pattern(gaussian)
        assert isinstance(precision, SparsePrecision | SummedPrecision | BlockPrecision)
        diagonal = SparsePrecision.diagonal if self.factors.walks is None else self.factors.walks.diagonal
        return Gaussian(gaussian.loc, diagonal(precision.conditional_sd, self.pattern))

    def _in_levels(self, gaussian: Gaussian) -> Gaussian:
        precision = gaussian.precision
        if self.factors.walks is None:
            return gaussian
        if isinstance(precision, DensePrecision):
            root = self.factors.levels(precision.roots[0].T).T
            return Gaussian(self.factors.levels(gaussian.loc), DensePrecision([root], precision.log_det))
        assert isinstance(precision, SummedPrecision)
        return Gaussian(self.factors.levels(gaussian.loc), precision.levels)

    def _in_steps(self, gaussian: Gaussian) -> Gaussian:
        walks, precision = self.factors.walks, gaussian.precision
        assert isinstance(precision, SparsePrecision)
        return gaussian if walks is None else Gaussian(walks.steps(gaussian.loc), SummedPrecision(precision, walks))

    def _on_pattern(self, gaussian: Gaussian) -> Gaussian:
        precision = gaussian.precision
        if not isinstance(precision, SparsePrecision) or precision.pattern is self.pattern:
            return gaussian
        own, other = self.pattern.pack(), precision.pattern.pack()
        if own.keys() == other.keys() and all(torch.equal(own[name], other[name]) for name in own):
            self.pattern = precision.pattern  # As from a checkpoint, which then resumes exactly.
            return gaussian
        moved = precision.on(self.pattern, gaussian.loc)
        return Gaussian(gaussian.loc, moved or SparsePrecision.diagonal(precision.conditional_sd, self.pattern))

    @property
    def affords_best_start(self) -> bool:
        """Whether `better_start` may search for the best Gaussian's scales, and not only for their evidence's mode."""
        factors, count = self.factors, len(self.factors.held)
        return count * (count * factors.work + factors.pattern.microseconds) < costs.BETTER_START

    def check_cost(self, near: Gaussian) -> None:
        """Raise `TooDearError` if, around this rough answer, the factors need too fine a rule."""
        gaussian = self._in_levels(self.adopt(near))
        with np.errstate(all="ignore"):
            self._rule_level(gaussian, self._covariances(gaussian)[0])

    def rounding(self, gaussian: Gaussian) -> float:
        return 0.0  # Factors are summed in float64, whatever the model's type.

    def error(self, shifts: Tensor, level: int, slowness: float) -> float | None:
        # Each rule is of a higher degree than the last. Along a slow direction the Gaussian's own sd is too small.
        return 0.25 * float(shifts.max()) / math.sqrt(slowness)

    def is_cheap(self, level: int) -> bool:
        return False

    def by_parameters(self, gaussian: Gaussian, level: int) -> Tensor:
        if self._by_parameters is None or self._by_parameters[0] is not gaussian:
            self.moments(gaussian, level)
        assert self._by_parameters is not None
        return torch.from_numpy(self._by_parameters[1])

    def solve_parameters(self, gaussian: Gaussian) -> bool:
        """Without scales, the ELBO given the parameters is their evidence, and a few of them take a few steps."""
        start = self.factors.parameters()
        if len(self.factors.held) or len(start) > MAX_SCALES:
            return False
        fitter = ConditionalFitter(self.factors.over_parameters())
        fit = fitter.cold(start, self.factors.levels(gaussian.loc).numpy(), gaussian.precision.sd.numpy())
        if fit is None:
            return False
        fit, covariance = fitter.mode(fit)
        self.potential.set_parameters(torch.from_numpy(fit.scales))
        # With other factors than squares, the first rule's optimum is only a start.
        return self.factors.is_gaussian and float(fit.slope @ covariance @ fit.slope) < NEAR_MODE**2

    def audit(self, iterate: Iterate, level: int) -> str | None:
        return self.invalid(iterate.gaussian.loc) if level >= self.first_final else None

    def better_start(self, gaussian: Gaussian) -> Gaussian | None:
        """The mode of the scales' evidence, and the Gaussian that is best there."""
        factors, fitter = self.factors, ConditionalFitter(self.factors)
        loc = factors.levels(gaussian.loc).numpy().copy()
        if self.potential.arbitrary_start:
            own, at_zero = (
                factors.expect(x[factors.held], x[factors.rest], None, AT_MEAN).value for x in (loc, 0 * loc)
            )
            loc = loc if own < at_zero + abs(at_zero) or np.isnan(at_zero) else 0 * loc  # As from a vague prior.
        fit = fitter.cold(loc[factors.held], loc[factors.rest], gaussian.precision.sd.numpy()[factors.rest])
        if fit is None:
            return None
        fit, covariance = fitter.mode(fit)
        variances = np.minimum(covariance.diagonal(), 1)
        # The best Gaussian covers a small part of a wide scale's posterior, and prefers parts that it can make wide.
        if (variances > WIDE_SD**2).any() and self.affords_best_start:
            joint = JointFitter(factors, partial(self._log_width, variances=variances))
            if (start := joint.near(fit.scales, fit)) is not None:
                fit = joint.mode(start, covariance)[0]
        narrow = self._in_steps(self._narrow(fit, variances))
        return replace(narrow, precision=narrow.precision.densely()) if _is_dense(gaussian) else narrow

    def _narrow(self, fit: Fit, variances: Array) -> Gaussian:
        """With narrow scales. Their correlations come with the first step, and their width with those."""
        factors, loc = self.factors, np.empty(self.pattern.size)
        loc[factors.held], loc[factors.rest] = fit.scales, fit.loc
        rows = np.zeros((len(factors.held), len(loc)))
        rows[np.arange(len(rows)), factors.held] = 1e4 / variances
        assert fit.values is not None
        mean = torch.from_numpy(loc)
        return Gaussian(mean, SparsePrecision(self.pattern, self._joined(fit.values, rows), mean))

    def _log_width(self, fit: Fit, variances: Array) -> float:
        """Of the scales in the best Gaussian around this fit. NaN if there is none."""
        narrow = self._narrow(fit, variances)
        with np.errstate(all="ignore"):
            values = self._moments(narrow, 0)[2]
        assert fit.precision is not None
        values[self._places[0]] = fit.values
        joint = SparsePrecision(self.pattern, np.nan_to_num(values), narrow.loc)
        return math.nan if len(joint.repairs) else 0.5 * (fit.precision.log_det - joint.log_det)

    def _joined(self, own: Array, rows: Array) -> Array:
        values = np.zeros(len(self.pattern))
        values[self._places[0]], values[self._places[1]] = own, rows
        return values

    def _covariances(self, gaussian: Gaussian) -> tuple[Array, Array]:
        """On the factors' pattern, and the scales' rows."""
        precision, pattern = gaussian.precision, self.pattern
        if isinstance(precision, SparsePrecision):
            values = precision.covariances
        else:
            assert isinstance(precision, DensePrecision)
            values = precision.dense_covariance().numpy()[pattern.rows, pattern.columns]
            if len(pattern.directions):
                values = np.r_[values, precision.whiten(torch.from_numpy(pattern.directions)).square().sum(1).numpy()]
        return values[self._places[0]], values[self._places[1]]

    def _rule_level(self, gaussian: Gaussian, covariances: Array) -> int:
        """The rows' first rule that the next one confirms."""
        factors, loc, sd = self.factors, gaussian.loc.numpy(), gaussian.precision.sd
        expect = partial(factors.expect, loc[factors.held], loc[factors.rest], covariances)
        rule_level, diagonal = max(self._rule_levels.values()), factors.pattern.diagonal_of
        found = None if factors.is_gaussian else expect(rule_level)
        while found is not None and rule_level + 1 < RULE_LEVELS:
            finer, change = expect(rule_level + 1), np.empty(len(loc))
            change[factors.rest], change[factors.held] = finer.gradient - found.gradient, finer.slope - found.slope
            means = (gaussian.precision.solve(torch.from_numpy(change)) / sd).numpy()
            spreads = 0.5 * diagonal(finer.curvature - found.curvature) / diagonal(finer.curvature)
            if np.abs(np.r_[means, spreads]).max() < MATTERS:
                break
            rule_level, found = rule_level + 1, finer
            if not self._affords(self.sizes[self.first_final] * factors.microseconds(rule_level)):
                raise TooDearError("its factors are so far from quadratic that integrating them would take minutes")
        return rule_level

    def moments(self, gaussian: Gaussian, level: int) -> Moments:
        given, gaussian = gaussian, self._in_levels(gaussian)
        with np.errstate(all="ignore"):
            value, gradient, curvature, by_parameters = self._moments(gaussian, level)
        gradient, self._by_parameters = self.factors.levels(gradient, transposed=True), (given, by_parameters)
        if isinstance(precision := gaussian.precision, DensePrecision):
            (root,) = precision.roots
            return Moments(
                value, gradient, (root.T @ torch.from_numpy(self.pattern.dense(curvature)) @ root).reshape(-1)
            )
        return Moments(value, gradient, torch.from_numpy(curvature))

    def _moments(self, gaussian: Gaussian, level: int) -> tuple[float, Tensor, Array, Array]:
        factors, rule, loc = self.factors, self._rules[level], gaussian.loc.numpy()
        held, rest, pattern = factors.held, factors.rest, factors.pattern
        covariances, rows = self._covariances(gaussian)
        root, failed = torch.linalg.cholesky_ex(torch.from_numpy(rows[:, held]))
        if failed:
            return np.nan, gaussian.loc, np.zeros(len(self.pattern)), factors.parameters() * np.nan
        inverse = torch.linalg.inv(root).numpy()
        moves = inverse @ rows  # How all the means move with each whitened scale.
        if len(held):
            loadings = np.ascontiguousarray(moves[:, rest].T)
            along = ((pattern.directions @ loadings) ** 2).sum(1) if len(pattern.directions) else []
            covariances = covariances - np.r_[row_products(pattern.rows, pattern.columns, loadings, loadings), along]
        if level not in self._rule_levels:
            self._rule_levels[level] = self._rule_level(gaussian, covariances)
        value, gradient, curvature, stein = 0.0, np.zeros(len(loc)), np.zeros(len(pattern)), np.zeros(moves.shape)
        by_parameters = np.zeros(len(factors.parameters()))

        def expect(point: Array) -> Expectation:
            return factors.expect(point[held], point[rest], covariances, self._rule_levels[level])

        nodes = rule.points.numpy()
        rounds = np.array_split(nodes, range(NODES_AT_ONCE, len(nodes), NODES_AT_ONCE))
        expectations = (found for own in rounds for found in factors.each(expect, loc + own @ moves, factorises=False))
        for node, weight, found in zip(nodes, rule.weights.tolist(), expectations, strict=True):
            slopes = np.empty(len(loc))
            slopes[rest], slopes[held] = found.gradient, found.slope
            value, gradient = value + weight * found.value, gradient + weight * slopes
            curvature += weight * found.curvature
            by_parameters += weight * found.by_parameters
            stein += weight * node[:, None] * slopes

        rows = self._scales_rows(stein, moves, inverse, curvature)
        return value, torch.from_numpy(gradient), self._joined(curvature, rows), by_parameters

    def _scales_rows(self, stein: Array, moves: Array, inverse_root: Array, curvature: Array) -> Array:
        """Solve `stein` = M H for them, where M = [Rᵀ, Mₓ] and Hₓₓ is the `curvature`.

        RᵀHₛₓ = steinₓ − MₓHₓₓ        RᵀHₛₛR = sym(stein Mᵀ) − MₓHₓₓMₓᵀ − RᵀHₛₓMₓᵀ − MₓHₓₛR
        """
        held, rest = self.factors.held, self.factors.rest
        others = np.ascontiguousarray(moves[:, rest])
        pulled = self.factors.pattern.times(curvature, others)
        cross, white = stein[:, rest] - pulled, stein @ moves.T
        own = 0.5 * (white + white.T) - pulled @ others.T - cross @ others.T - others @ cross.T
        rows = np.empty(moves.shape)
        rows[:, rest], rows[:, held] = inverse_root.T @ cross, inverse_root.T @ own @ inverse_root
        return rows


def _is_dense(gaussian: Gaussian) -> bool:
    return isinstance(gaussian.precision, DensePrecision)
