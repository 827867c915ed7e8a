"""The expectations of a factor graph: each factor over its own marginal, scattered into the pattern."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

from .._core import cubature
from .._core.control import improper_message
from .._core.cubature import Rule
from .._core.errors import ImproperPosteriorError
from .._core.gaussian import Gaussian, Iterate, Moments
from .._core.objective import Objective
from .._core.options import Options
from . import _blocks
from ._family import Family
from ._ldl import Array
from ._pattern import Pattern
from ._precision import SparsePrecision, to_numpy
from ._variables import Variables, coordinate_name

CHUNK_POINTS = 65_536
CHUNK_FACTORS = 4096
MAX_POINTS = 30_000_000
MAX_LOOPED_POINTS = 200_000
Block = tuple[Array, Array, Array]
"""E[φ] (factor), E[∇φ] (coordinate, factor) and E[∇²φ] (coordinate, coordinate, factor)."""


def graph_pattern(size: int, families: Sequence[Family], max_fill: int) -> Pattern:
    pairs = [np.tril_indices(family.size, -1) for family in families]
    rows, columns = (
        np.concatenate([family.coordinates[:, pair[side]].ravel() for family, pair in zip(families, pairs, strict=True)])
        for side in (0, 1)
    )
    return Pattern(size, rows, columns, max_fill)


@lru_cache(maxsize=64)
def _default_rule(dim: int, derivative_free: bool, tier: int) -> Rule:
    """Polynomial rules first, which suit smooth factors; then quasi-Monte Carlo, which also suits kinks."""
    if dim <= 2 and tier < 2:
        return cubature.gauss_hermite(dim, ((5, 13), (3, 7))[dim - 1][tier])
    if tier == 0 and not derivative_free:
        return cubature.spherical(dim)
    if tier < 2 - derivative_free:
        return cubature.simplex(dim)
    fewest = cubature.fewest_points(dim, "value" if derivative_free else "gradient")
    return cubature.quasi_monte_carlo(dim, max(16, fewest) * 4**tier, seed=tier)


class GraphObjective(Objective):
    """If there are residuals, level 0 seeks the mode by Gauss–Newton, which is cheap and never indefinite."""

    def __init__(
        self,
        variables: dict[str, Variables],
        families: Sequence[Family],
        pattern: Pattern,
        options: Options,
        smoothing: float,
    ) -> None:
        self.variables, self.families, self.pattern = variables, families, pattern
        self.options, self.smoothing = options, smoothing
        self.eps = max(torch.finfo(family.dtype).eps for family in families)
        self._coordinates = [np.ascontiguousarray(family.coordinates.T) for family in families]
        self._entries = [pattern.find(places[:, None], places).astype(np.uint32) for places in self._coordinates]
        self._rules = self._ladder()
        self.sizes = [sum(len(rule) * f.count for rule, f in zip(tier, families, strict=True)) for tier in self._rules]
        self._has_mode_level = any(map(self._is_linearised, families))
        self.first_final = int(self._has_mode_level)
        if self._has_mode_level:
            # As if it had as many points as the next level, whose error it must not vouch for.
            self._rules, self.sizes = [self._rules[0], *self._rules], [self.sizes[0], *self.sizes]

    def _curvature(self, family: Family) -> str:
        return self.options.curvature if family.differentiable else "value"

    def _is_linearised(self, family: Family) -> bool:
        return family.is_residual and self._curvature(family) != "value"

    def _ladder(self) -> list[list[Rule]]:
        options = self.options
        if options.cubature is not None or options.points is not None:
            return [[self._chosen_rule(family) for family in self.families]]
        tiers: list[list[Rule]] = []
        for tier in range(5):
            rules = [_default_rule(f.size, self._curvature(f) == "value", tier) for f in self.families]
            pairs = zip(rules, self.families, strict=True)
            cost = sum(len(rule) * f.count / (MAX_POINTS if f.differentiable else MAX_LOOPED_POINTS) for rule, f in pairs)
            if tier > 1 and cost > 1:
                break
            tiers.append(rules)
        return tiers

    def _chosen_rule(self, family: Family) -> Rule:
        options = Options(curvature=self._curvature(family), cubature=self.options.cubature, points=self.options.points)
        size = cubature.ladder(family.size, options)[:2][-1]
        return cubature.make_rule(family.size, size, options.cubature, seed=0)

    def name(self, index: int) -> str:
        return coordinate_name(self.variables, index)

    def seeks_mode(self, level: int) -> bool:
        return level == 0 and self._has_mode_level

    def moments(self, gaussian: Gaussian, level: int) -> Moments:
        value, gradient, curvature = 0.0, np.zeros(self.pattern.size), np.zeros(len(self.pattern))
        for number, rows, (values, slopes, blocks) in self._blocks(gaussian, level):
            value += float(values.sum())
            np.add.at(gradient, self._coordinates[number][:, rows].ravel(), slopes.ravel())
            _blocks.scatter(curvature, np.ascontiguousarray(self._entries[number][..., rows]), np.ascontiguousarray(blocks))
        return Moments(value, torch.from_numpy(gradient).to(gaussian.loc), torch.from_numpy(curvature).to(gaussian.loc))

    def explain(self, gaussian: Gaussian, level: int) -> str:
        for number, rows, parts in self._blocks(gaussian, level):
            finite = [np.isfinite(part.reshape(-1, part.shape[-1]) ** 2).all(0) for part in parts]
            if not np.all(finite):
                row = int(np.all(finite, 0).argmin())
                what = "derivative" if finite[0][row] else "value"
                return (
                    f"Row {rows.start + row} of {self.families[number].name} has a non-finite {what}. Check its "
                    "data, and that it is defined around the starting values (a distance of zero has no gradient)."
                )
        return "The sum of the factors overflows. Rescale them, or start closer to the answer."

    def audit(self, iterate: Iterate, level: int) -> str | None:
        if self.seeks_mode(level):
            # Only here does a free rotation show: a Gaussian cannot follow one, and so would hide it.
            exact = SparsePrecision(self.pattern, to_numpy(iterate.moments.curvature), iterate.gaussian.loc)
            culprit = int(exact.repairs[0]) if len(exact.repairs) else exact.unresolved(self.eps)
            if culprit is not None:
                raise ImproperPosteriorError(improper_message(self.name(culprit), self.eps))
        return None

    def _blocks(self, gaussian: Gaussian, level: int) -> Iterator[tuple[int, slice, Block]]:
        precision, loc = gaussian.precision, to_numpy(gaussian.loc)
        assert isinstance(precision, SparsePrecision)
        for number, (family, rule) in enumerate(zip(self.families, self._rules[level], strict=True)):
            linearised = self.seeks_mode(level) and self._is_linearised(family)
            chunk = min(CHUNK_FACTORS, max(1, CHUNK_POINTS // (family.outputs if linearised else len(rule))))
            for start in range(0, family.count, chunk):
                rows = slice(start, start + chunk)
                means = torch.from_numpy(loc[self._coordinates[number][:, rows]])
                with np.errstate(all="ignore"):
                    if linearised:
                        block = _gauss_newton(family, rows, means.to(gaussian.loc.device))
                    elif self.seeks_mode(level):
                        roots = np.repeat(self.smoothing * np.eye(family.size)[..., None], means.shape[1], 2)
                        block = _convexified(*self._integrate(family, rows, rule, means, roots, gaussian.loc.device))
                    else:
                        roots = _blocks.cholesky(precision.covariances[self._entries[number][..., rows]], 1e-15)
                        block = self._integrate(family, rows, rule, means, roots, gaussian.loc.device)
                yield number, rows, block

    def _integrate(self, family: Family, rows: slice, rule: Rule, means: Tensor, roots: Array, device: torch.device) -> Block:
        points = (rule.points @ torch.from_numpy(roots)).add_(means[:, None]).to(device)
        curvature = self._curvature(family)
        if curvature == "hessian":
            values, slopes, hessians = map(_on_cpu, family.hessians(points, rows, rule.weights))
            return (rule.weights @ values).numpy(), (rule.weights @ slopes).numpy(), hessians.permute(1, 2, 0).numpy()
        inverse = _blocks.invert_lower(roots)
        if curvature == "value":
            values = _on_cpu(family.values(points, rows))
            value = rule.weights @ values
            white, whitened = np.split((rule.projection @ (values - value)).numpy(), [family.size])
            gradient = _blocks.inner_products(inverse, white[:, None].copy())[:, 0]
            return value.numpy(), gradient, _blocks.unwhiten(inverse, whitened.reshape(roots.shape))
        values, slopes = map(_on_cpu, family.gradients(points, rows))
        whitened = _blocks.inner_products(roots, ((rule.points.T * rule.weights) @ slopes).numpy())
        hessian = _blocks.unwhiten(inverse, _blocks.symmetrise(whitened))
        return (rule.weights @ values).numpy(), (rule.weights @ slopes).numpy(), hessian

    def values(self, points: Tensor) -> Tensor:
        """The whole graph's φ at each row."""
        total = points.new_zeros(len(points))
        chunk = max(1, CHUNK_POINTS // len(points))
        for family, places in zip(self.families, self._coordinates, strict=True):
            for start in range(0, family.count, chunk):
                rows = slice(start, start + chunk)
                total += family.values(points[:, torch.from_numpy(places[:, rows])].transpose(0, 1), rows).sum(1)
        return total


def _on_cpu(tensor: Tensor) -> Tensor:
    return tensor.to("cpu", torch.float64)


def _gauss_newton(family: Family, rows: slice, means: Tensor) -> Block:
    residuals, jacobians = map(to_numpy, family.jacobians(means, rows))
    by_output = _blocks.transposed(jacobians)
    return 0.5 * (residuals**2).sum(0), (jacobians * residuals).sum(1), _blocks.inner_products(by_output, by_output)


def _convexified(values: Array, gradients: Array, hessians: Array) -> Block:
    """|H|, which is safe like Gauss–Newton's curvature, plus a little ggᵀ for slopes that have no curvature."""
    blocks = torch.from_numpy(hessians).permute(2, 0, 1)
    if bool(blocks.isfinite().all()):
        eigenvalues, vectors = torch.linalg.eigh(blocks)
        hessians = ((vectors * eigenvalues.abs()[:, None]) @ vectors.mT).permute(1, 2, 0).numpy()
    return values, gradients, hessians + gradients[:, None] * gradients / (10 + 100 * np.abs(values))
