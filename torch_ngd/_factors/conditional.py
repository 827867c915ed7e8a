"""With the scales held, fit the other unknowns. That gives the scales' evidence and its slope, and so their mode."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import numpy as np
import torch

from .._sparse_algebra.precision import SparsePrecision
from .linear import Array
from .marginals import RULE_LEVELS
from .model import Expectation, Factors
from .small_groups import NODES, SmallGroups

# Of a fit, and of the search for the mode. Both converge about as Newton's method does, or not at all.
MAX_STEPS = 60
# A fit has settled once its next step promises fewer nats than this. The step in the mean is then taken unseen.
SETTLED = 0.01
# The mode is known well enough within this many of the scales' sds.
NEAR_MODE = 0.15
# A finer rule, or free distributions for small groups, are used if they move something by this many sds.
MATTERS = 0.03
# Or if they move the Gaussian this far as a whole. Many small moves add up, in a total and in the scales' slope.
MATTERS_JOINTLY = 0.15
# The step of a finite difference in a scale. It is long, since each fit is only settled to a hundredth of a nat.
DIFFERENCE = 0.1
_LIKE = torch.empty(0, dtype=torch.float64, device="cpu")


@dataclass(frozen=True)
class Fit:
    scales: Array
    loc: Array
    values: Array | None
    """Of the precision, on the pattern."""
    sites: tuple[Array, Array] | None = None
    evidence: float = -math.inf
    """The ELBO of ln p(scales, data)."""
    slope: Array = field(default_factory=partial(np.empty, 0))
    sd: Array = field(default_factory=partial(np.empty, 0))
    settled: bool = True
    precision: SparsePrecision | None = None

    def light(self) -> Fit:
        """Without the factorisation, which can be far larger than the rest."""
        return replace(self, precision=None)


class ConditionalFitter:
    def __init__(
        self, factors: Factors, tick: Callable[[], object] = lambda: None, excluded: Array | bool = False
    ) -> None:
        """`excluded` flags unknowns that may not be taken as small groups' effects."""
        self.factors, self.tick, self._excluded = factors, tick, excluded
        self.rule_level = 0
        self.groups: SmallGroups | None = None

    def _factored(self, values: Array) -> SparsePrecision | None:
        if not np.isfinite(values).all():
            return None
        precision = SparsePrecision(self.factors.pattern, values, _LIKE)
        return None if len(precision.repairs) else precision

    def _expect(self, scales: Array, loc: Array, precision: SparsePrecision) -> tuple[Expectation, float]:
        self.tick()
        if self.groups is None:
            found = self.factors.expect(scales, loc, precision.covariances, self.rule_level)
        else:
            found = self.groups.expect(scales, loc, precision, self.rule_level)
        entropy = 0.5 * (len(loc) * math.log(2 * math.pi * math.e) - precision.log_det)
        return found, found.value - entropy if found.finite else math.inf

    def cold(self, scales: Array, loc: Array, sd: Array) -> Fit | None:
        """From a mean alone."""
        if self.factors.is_gaussian:
            nothing = np.zeros(len(self.factors.monomials.coefficient_ids)), np.empty(0)
            return self._warm(scales, loc, nothing)
        for shrink in (1.0, 0.03, 1e-4):
            precision = SparsePrecision.diagonal(torch.from_numpy(shrink * sd), self.factors.pattern)
            if (fit := self._settle(scales, loc, precision)) is not None:
                return fit
        return None

    def near(self, scales: Array, other: Fit, sd: Array | None = None) -> Fit | None:
        """From the fit at other scales. Its factors' quadratics carry over, even where the unknowns are rescaled.

        With `sd` it starts cold, if it has to.
        """
        fit = None if other.sites is None else self._warm(scales, other.loc, other.sites)
        if fit is None and not self.factors.is_gaussian and other.values is not None:
            precision = other.precision or self._factored(other.values)
            fit = None if precision is None else self._settle(scales, other.loc, precision)
        return fit if fit is not None or sd is None else self.cold(scales, other.loc, sd)

    def _warm(self, scales: Array, loc: Array, sites: tuple[Array, Array]) -> Fit | None:
        gradient, curvature = self.factors.as_quadratic(scales, loc, sites)
        if (precision := self._factored(curvature)) is None:
            return None
        return self._settle(scales, loc - _solve(precision, gradient), precision)

    def _settle(self, scales: Array, loc: Array, precision: SparsePrecision) -> Fit | None:
        """The paper's update, P ← P + ρ(H − P) and μ ← μ − ρP⁻¹g, at a rate ρ that falls while it fails."""
        (found, loss), rate = self._expect(scales, loc, precision), 1.0
        if loss == math.inf:
            return None
        for number in range(MAX_STEPS + 1):
            step, change = _solve(precision, found.gradient), found.curvature - precision.values
            mean_gain, spread_gain = 0.5 * float(step @ found.gradient), self._spread_gain(precision, change)
            if (settled := mean_gain + spread_gain < SETTLED) or number == MAX_STEPS or rate < 1e-6:
                break
            moved = precision if spread_gain < 0.1 * SETTLED else self._factored(precision.values + rate * change)
            if moved is not None:
                move = -rate * _solve(moved, found.gradient)
                there, lower = self._expect(scales, loc + move, moved)
                if lower < loss + self._allowed_rise(mean_gain, spread_gain):
                    overshot = float(there.gradient @ move) > -0.5 * float(found.gradient @ move)
                    loc, precision, found, loss = loc + move, moved, there, lower
                    rate = 0.6 * rate if overshot else min(1.0, 1.5 * rate)
                    continue
            rate *= 0.3
        loc, evidence = (loc - step, mean_gain - loss) if settled else (loc, -loss)
        sd = precision.sd.numpy()
        return Fit(scales, loc, precision.values, found.sites, evidence, -found.slope, sd, settled, precision)

    def _spread_gain(self, precision: SparsePrecision, change: Array) -> float:
        """The nats that P ← H promises are ¼ tr((ΣΔ)²), for Δ = H − P. That needs all of Σ, so two parts stand in.

        One is the diagonal's, Σⱼ (Δⱼⱼ / Pⱼⱼ)². The other, tr(ΣΔ)² / D, sees a change along a wide direction.
        """
        diagonal = self.factors.pattern.diagonal_of
        by_diagonal = float(((diagonal(change) / diagonal(precision.values)) ** 2).sum())
        return 0.25 * max(by_diagonal, float(precision.dual.numpy() @ change) ** 2 / precision.dim)

    def _allowed_rise(self, mean_gain: float, spread_gain: float) -> float:
        """Neither a rule nor matched moments follow the loss exactly, so a short step may raise it a little.

        Free distributions make it all but blind to the Gaussian, so with those a long step may too.
        """
        slack = 1 + 1e-3 * len(self.factors.rest)
        return min(mean_gain + spread_gain, slack) if mean_gain < slack or self.groups is not None else 0.0

    def curvature(self, fit: Fit, steps: Array) -> Array | None:
        """Of the negative evidence, from differences of its slope over these steps."""

        def slope_at(scales: Array) -> Array | None:
            return None if (other := self.near(scales, fit)) is None else other.slope

        found = self.factors.each(slope_at, fit.scales + np.diag(steps), factorises=True)
        slopes = [slope for slope in found if slope is not None]
        if len(slopes) < len(steps):
            return None
        columns = (fit.slope - np.stack(slopes)) / steps[:, None]
        return 0.5 * (columns + columns.T)

    def mode(self, fit: Fit, covariance: Array | None = None) -> tuple[Fit, Array]:
        """By BFGS. Also its estimate of the scales' covariance."""
        if not len(fit.scales):
            return fit, np.empty((0, 0))
        reach = 1.0
        if covariance is None:
            # A log scale's evidence has the curvature of twice the number of its effects, and far off twice its slope.
            probe = self.near(fit.scales + 0.2 * np.sign(fit.slope), fit)
            bends = np.abs(fit.slope) if probe is None else np.abs(probe.slope - fit.slope) / 0.2
            covariance = np.diag(1 / np.maximum(bends, 1.0))
            fit = probe if probe is not None and probe.evidence > fit.evidence else fit
        for _ in range(MAX_STEPS):
            move = covariance @ fit.slope
            if float(move @ fit.slope) < NEAR_MODE**2 or reach < 1e-4:
                break
            share = min(1.0, reach / np.abs(move).max())
            other = self.near(fit.scales + share * move, fit)
            if other is not None and (bend := share * float(move @ (change := fit.slope - other.slope))) > 0:
                # BFGS, for the step s and the change y in the slope: C ← (I − syᵀ/sᵀy) C (I − ysᵀ/sᵀy) + ssᵀ/sᵀy.
                turn = np.eye(len(move)) - share * np.outer(move, change) / bend
                covariance = turn @ covariance @ turn.T + share**2 * np.outer(move, move) / bend
            elif other is not None and other.evidence > fit.evidence:
                covariance = 2 * covariance
            if other is not None and other.evidence > fit.evidence - 2 * SETTLED:
                fit, reach = other, 2 * reach if share < 1 else reach
            else:
                reach = 0.3 * share * np.abs(move).max()
        return fit, covariance

    def sharpen(self, fit: Fit, covariance: Array) -> bool:
        """Take finer rules, and free distributions for small groups, where they matter here. Say if any did."""
        if self.factors.is_gaussian:
            return False

        precision, diagonal = fit.precision, self.factors.pattern.diagonal_of
        assert precision is not None

        def differ(one: Expectation, other: Expectation) -> bool:
            change = one.gradient - other.gradient
            means = _solve(precision, change)
            scales = covariance @ (one.slope - other.slope) / np.sqrt(covariance.diagonal())
            spreads = 0.5 * diagonal(one.curvature - other.curvature) / diagonal(precision.values)
            jointly = math.sqrt(abs(means @ change) + 2 * spreads @ spreads)
            return not (np.abs(np.r_[means / fit.sd, scales, spreads]).max() < MATTERS and jointly < MATTERS_JOINTLY)

        def expect() -> Expectation:
            return self._expect(fit.scales, fit.loc, precision)[0]

        before, found = self._choices, expect()
        if self.groups is None and len(self._candidates.effects):
            self.groups = self._candidates
            self.groups, found = (self.groups, free) if differ(found, free := expect()) else (None, found)
        for owner, name, count in ((self.groups, "level", len(NODES)), (self, "rule_level", RULE_LEVELS)):
            while owner is not None and (now := getattr(owner, name)) + 1 < count:
                setattr(owner, name, now + 1)
                if not differ(found, finer := expect()):
                    setattr(owner, name, now)
                    break
                found = finer
        return before != self._choices

    @cached_property
    def _candidates(self) -> SmallGroups:
        return SmallGroups(self.factors, self._excluded)

    @property
    def _choices(self) -> tuple[int, int]:
        return self.rule_level, -1 if self.groups is None else self.groups.level


class JointFitter(ConditionalFitter):
    """Adds to the evidence the log width of the scales in one Gaussian, which makes it about that Gaussian's ELBO."""

    def __init__(self, factors: Factors, log_width: Callable[[Fit], float]) -> None:
        super().__init__(factors)
        self.log_width = log_width

    def near(self, scales: Array, other: Fit, sd: Array | None = None) -> Fit | None:
        if (fit := super().near(scales, other, sd)) is None:
            return None
        around = [ConditionalFitter.near(self, scales + step, fit) for step in DIFFERENCE * np.eye(len(scales))]
        own, *others = (math.nan if each is None else self.log_width(each) for each in (fit, *around))
        slope = fit.slope + (np.array(others) - own) / DIFFERENCE
        return replace(fit, evidence=fit.evidence + own, slope=slope) if np.isfinite(slope).all() else None


def _solve(precision: SparsePrecision, vector: Array) -> Array:
    return precision.solve(torch.from_numpy(vector)).numpy()
