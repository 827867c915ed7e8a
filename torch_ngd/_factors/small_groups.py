"""Integrate each small group's effect by quadrature, where a Gaussian for it would bias the scales.

The effects are unknowns that meet in no factor. Each gets a free distribution, given the other unknowns. Its rows then
hand in their slopes under that, and as their curvature the regression of the slope on the effect. So the Gaussian comes
to match each effect's mean and variance, and the other unknowns see the information that is truly left for them.

With z an effect in its conditional sds, and U(z) its expected potential less the Gaussian's own z²/2,

    p(z) ∝ N(z) exp(−U(z))        the ELBO gains ln E_N[exp(−U)] + E_N[U]

and a row whose slope in its predictor is f′(z), and whose predictor moves by r for a unit of z, hands in

    the curvature b / r, where b = Cov_p(f′, z) / Var_p(z)        the slope E_p[f′] − b E_p[z]
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from .._core.integration.cubature import gauss_hermite
from .._sparse_algebra import ldl
from .._sparse_algebra.precision import SparsePrecision
from .families import AT_MEAN, NOISE, BlackBox, Integrals, Rows, Tally
from .linear import Array
from .model import Expectation, Factors

# Of the Gauss–Hermite rule for an effect, by level. The more skewed the effects, the more they need.
NODES = (7, 12, 21, 36, 64)
# An effect with more rows than this is Gaussian enough.
MAX_ROWS = 200


@dataclass(frozen=True)
class _Members:
    """A family's rows that have an effect."""

    family: Rows
    rows: Array
    effects: Array
    loadings: sp.csr_array
    """Times the monomials' coefficients, it gives each row's slope in its effect."""
    by_effect: sp.csr_array
    """Sums the rows of each effect."""


class _AtNodes(NamedTuple):
    """What a family's members gave at each node of their effects."""

    integrals: Integrals
    reach: Array
    """r."""
    means: Array
    variances: Array
    """Of the predictors of all the family's rows."""


class _Free(NamedTuple):
    """The effects' free distributions p, by effect and node."""

    normal: Array
    """The nodes' weights under N."""
    weights: Array
    means: Array
    regression: Array
    """The weights that give b."""
    gain: float

    @classmethod
    def of(cls, excess: Array, nodes: Array, normal: Array) -> _Free:
        least = excess.min(1, keepdims=True)
        weights = normal * np.exp(least - excess)
        totals = weights.sum(1)
        weights /= totals[:, None]
        means = weights @ nodes
        # A distribution that the nodes hardly resolve still narrows the Gaussian only by steps.
        variances = np.maximum(weights @ nodes**2 - means**2, 0.05)
        gain = float((np.log(totals) - least[:, 0] + excess @ normal).sum())
        return cls(normal, weights, means, weights * (nodes - means[:, None]) / variances[:, None], gain)

    def integrals(self, found: _AtNodes, effects: Array) -> Integrals:
        """Of rows that have these effects."""
        own, reach, weights = found.integrals, found.reach, self.weights[effects]
        slopes, bends, by_coefficient = (np.einsum("kij,ij->ki", part, weights) for part in own[1:])
        change = np.einsum("ij,ij->i", own.by_mean[0], self.regression[effects])
        bends = np.where(np.abs(reach) > 1e-8, 0.5 * change / reach, bends)
        return Integrals(own.values @ self.normal, slopes - change * self.means[effects], bends, by_coefficient)


class SmallGroups:
    def __init__(self, factors: Factors, excluded: Array | bool = False) -> None:
        self.level = 0
        self.factors, size, unknowns = factors, len(factors.rest), factors.monomials.unknowns
        simple = [f for f in factors.others if isinstance(f, Rows) and len(f.designs) == 1]
        counts, barred = np.zeros(size), factors.pattern.directions.any(0) if len(factors.pattern.directions) else False
        for family in factors.others:
            for design in getattr(family, "designs", ()):
                counts += np.bincount(unknowns[design.sparse.indices], minlength=size)
        counts, bars = factors.ranks.array_sums(counts, 1.0 * (barred | excluded | self._barred(simple)))
        candidates = np.flatnonzero((counts > 0) & (counts <= MAX_ROWS) & (bars == 0))
        graph = factors.pattern.graph()
        order = candidates[np.argsort(counts[candidates], kind="stable")]
        self.flags = ldl.independent_set(graph.indptr.astype(np.int64), graph.indices.astype(np.int64), order)
        self.effects = np.flatnonzero(self.flags)
        self.members = [each for each in map(self._members, simple) if len(each.rows)]

    def _barred(self, simple: list[Rows]) -> Array:
        """Unknowns that are in a dense block, or in a factor of several predictors."""
        monomials = [np.empty(0, np.int64)]
        for family in self.factors.others:
            if isinstance(family, BlackBox):
                monomials.append(family.monomials)
            for design in getattr(family, "designs", ()):
                monomials += [design.columns] if family in simple else [design.columns, design.sparse.indices]
        unknowns = self.factors.monomials.unknowns[np.concatenate(monomials)]
        return np.bincount(unknowns, minlength=len(self.factors.rest)) > 0

    def _members(self, family: Rows) -> _Members:
        matrix, unknowns = family.designs[0].sparse.copy(), self.factors.monomials.unknowns
        matrix.data[~self.flags[unknowns[matrix.indices]]] = 0
        matrix.eliminate_zeros()
        rows = np.flatnonzero(np.diff(matrix.indptr))
        effects = (self.flags.cumsum() - 1)[unknowns[matrix.indices[matrix.indptr[rows]]]]
        by_effect = sp.csr_array((np.ones(len(rows)), (effects, np.arange(len(rows)))), (len(self.effects), len(rows)))
        return _Members(family, rows, effects, matrix[rows], by_effect)

    def _profile(self, tally: Tally, sds: Array, scores: Array, rule_level: int) -> tuple[Array, list[_AtNodes]]:
        """U at these scores, and what each family gave. The tally must hold only the squares so far."""
        gradient, curvature, _ = self.factors.derivatives(tally)
        slopes, bends = gradient[self.effects] * sds, self.factors.pattern.diagonal_of(curvature)[self.effects] * sds**2
        excess = slopes[:, None] * scores + 0.5 * bends[:, None] * scores**2
        each, parts, count = tally.coefficients[self.factors.monomials.coefficient_ids], [], len(scores)
        for members in self.members:
            (means,), (variances,) = members.family.marginals(tally)
            reach = (members.loadings @ each) * sds[members.effects]
            points = means[members.rows, None] + reach[:, None] * scores
            left = np.maximum(variances[members.rows] - reach**2, 0)
            found = members.family.integrate(
                tally, [points.ravel(), left.repeat(count)], rule_level, members.rows.repeat(count)
            )
            found = Integrals(*(part.reshape(*part.shape[:-1], len(reach), count) for part in found))
            excess += members.by_effect @ found.values
            parts.append(_AtNodes(found, reach, means, variances))
        return self.factors.ranks.array_sums(excess)[0] - 0.5 * scores**2, parts

    def excess(self, scales: Array, loc: Array, precision: SparsePrecision, scores: Array) -> Array:
        """Each effect's potential at these many of its conditional sds from its mean, less the Gaussian's own."""
        tally, sds = self.factors.tally(scales, loc, precision.covariances), precision.conditional_sd.numpy()
        parts = np.array_split(scores, -(-len(scores) // NODES[self.level]))  # In no more memory than a step takes.
        return np.hstack([self._profile(tally, sds[self.effects], part, NOISE)[0] for part in parts])

    def expect(self, scales: Array, loc: Array, precision: SparsePrecision, rule_level: int) -> Expectation:
        sds = precision.conditional_sd.numpy()[self.effects]
        return self._expect(scales, loc, sds, precision.covariances, rule_level)[0]

    def _expect(
        self, scales: Array, loc: Array, sds: Array, covariances: Array, rule_level: int
    ) -> tuple[Expectation, Array]:
        """Also how far the free distributions' means are from `loc`."""
        rule, moves = gauss_hermite(1, NODES[self.level]), np.zeros(len(loc))
        nodes, normal = rule.points.numpy()[:, 0], rule.weights.numpy()

        def add(tally: Tally) -> None:
            excess, parts = self._profile(tally, sds, nodes, AT_MEAN if rule_level == AT_MEAN else NOISE)
            free = _Free.of(excess, nodes, normal)
            tally.value -= free.gain / self.factors.ranks.size
            moves[self.effects] = free.means * sds
            for members, found in zip(self.members, parts, strict=True):
                own = free.integrals(found, members.effects)
                members.family.hand_in(tally, _with_other_rows(members, own, found, tally, rule_level), 0)
            for other in self.factors.others:
                if not any(other is members.family for members in self.members):
                    other.add(tally, rule_level)

        return self.factors.expect(scales, loc, covariances, rule_level, add), moves

    def collapsed(self, scales: Array, loc: Array, precision: SparsePrecision, point: Array) -> tuple[float, Array]:
        """φ and ∇φ at a point, with the effects integrated out and then put back as the Gaussian has them."""
        pattern, sds = self.factors.pattern, precision.conditional_sd.numpy()[self.effects]
        own, covariances = np.zeros(len(loc)), np.zeros(len(pattern))
        own[self.effects] = pattern.times(precision.values, (point - loc)[None])[0, self.effects] * sds**2
        covariances[pattern.diagonal[self.effects]] = sds**2
        found, moves = self._expect(scales, point - own, sds, covariances, AT_MEAN)
        gradient = np.where(self.flags, 0, found.gradient + pattern.times(found.curvature, moves[None])[0])
        squares = float(((own[self.effects] / sds) ** 2).sum())
        return found.value + 0.5 * squares, gradient + pattern.times(precision.values, own[None])[0]


def _with_other_rows(members: _Members, own: Integrals, found: _AtNodes, tally: Tally, rule_level: int) -> Integrals:
    """The rows that have no effect are integrated as usual."""
    family = members.family
    if len(members.rows) == family.count:
        return own
    others = np.setdiff1d(np.arange(family.count), members.rows, True)
    usual = family.integrate(tally, [found.means[others], found.variances[others]], rule_level, others)
    order = np.r_[members.rows, others].argsort(kind="stable")
    return Integrals(*(np.concatenate(pair, -1)[..., order] for pair in zip(own, usual, strict=True)))
