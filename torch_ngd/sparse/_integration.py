"""The expectations of one family of factors, each under its own marginal."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

from .._core.integration import cubature
from .._core.integration.cubature import Rule
from .._core.options import Options
from .._core.seeding import generator
from .._factors.marginals import marginal_rule
from .._sparse_algebra.ldl import Array
from .._sparse_algebra.pattern import Pattern
from .._sparse_algebra.precision import to_numpy
from . import _blocks
from ._family import Family
from ._reduction import Reduction

CHUNK_POINTS = 65_536
CHUNK_FACTORS = 4096
# The points up to which one family's rule is refined. Residuals are mostly smooth, and gain little from it.
MAX_POINTS = 10_000_000
MAX_RESIDUAL_POINTS = 500_000

Block = tuple[Array, Array, Array]
"""E[φ] (factor), E[∇φ] (coordinate, factor) and E[∇²φ] (coordinate, coordinate, factor)."""


@lru_cache(maxsize=16)
def _chosen_rule(dim: int, options: Options) -> Rule:
    """The rule that the options name, at the size at which a dense fit may first stop."""
    return cubature.make_rule(dim, cubature.ladder(dim, options)[:2][-1], options.cubature, seed=0)


class Integrator:
    def __init__(self, family: Family, pattern: Pattern, options: Options, loc: Tensor, scale: float) -> None:
        self.family, self.device = family, loc.device
        self.options = options if family.differentiable else replace(options, curvature="value")
        self.coordinates = np.ascontiguousarray(family.coordinates.T)
        self.entries = pattern.find(self.coordinates[:, None], self.coordinates).astype(np.uint32)
        self.eps = torch.finfo(family.dtype).eps
        self.linearisable = family.is_residual and self.options.curvature != "value"
        self.reduction = Reduction(family.size)
        # Where to look, in marginal sds, for a dependence that the reduction denies.
        signs = torch.randn(family.size, 1, 1, generator=generator(0), dtype=torch.float64, device="cpu").sign()
        spread = torch.linspace(2.5, 3.5, family.size, dtype=torch.float64, device="cpu")[:, None, None]
        self._lookouts = torch.cat([signs * spread, -signs * spread], 1)
        if self.options.curvature == "gradient":
            rows = slice(0, 256)
            points = self._means(to_numpy(loc), rows)[:, None] + scale * self._lookouts
            self.reduction = Reduction.guess(
                to_numpy(family.gradients(points.to(loc.device), rows)[1]), family.dims, self.eps
            )

    def rule(self, tier: int) -> Rule:
        family, options, dim = self.family, self.options, len(self.reduction.kept)
        if options.cubature is not None or options.points is not None:
            return _chosen_rule(dim, options)
        limit = MAX_RESIDUAL_POINTS if family.is_residual or not family.batcher.vectorised else MAX_POINTS
        affordable = 0
        while affordable < tier and len(marginal_rule(dim, affordable + 1, options.curvature)) * family.count <= limit:
            affordable += 1
        return marginal_rule(dim, affordable, options.curvature)

    def _means(self, loc: Array, rows: slice) -> Tensor:
        return torch.from_numpy(loc[self.coordinates[:, rows]])

    def _chunks(self, points: int) -> Iterator[slice]:
        size = min(CHUNK_FACTORS, max(1, CHUNK_POINTS // points))
        return (slice(start, start + size) for start in range(0, self.family.count, size))

    def at_mode(self, loc: Array, smoothing: float) -> Iterator[tuple[slice, Block]]:
        """Blocks that depend on the mean alone, and whose curvature is never negative."""
        family = self.family
        for rows in self._chunks(family.outputs if self.linearisable else len(self.rule(0))):
            means = self._means(loc, rows)
            if self.linearisable:
                yield rows, _gauss_newton(family, rows, means.to(self.device))
            else:
                covariances = np.repeat(smoothing**2 * np.eye(family.size)[..., None], means.shape[1], 2)
                yield rows, _convexified(*self._integrate(rows, 0, means, covariances))

    def under_marginals(self, loc: Array, covariances: Array, tier: int) -> Iterator[tuple[slice, Block]]:
        for rows in self._chunks(len(self.rule(tier))):
            yield (rows, self._integrate(rows, tier, self._means(loc, rows), covariances[self.entries[..., rows]]))

    def _integrate(self, rows: slice, tier: int, means: Tensor, covariances: Array) -> Block:
        family, reduction, rule = self.family, self.reduction, self.rule(tier)
        reduced = len(reduction.kept) < family.size
        roots = _blocks.cholesky(reduction.covariance(covariances) if reduced else covariances, 1e-15)
        points = means[:, None].repeat(1, len(rule) + 2 * reduced, 1)
        for index, root in zip(reduction.kept, torch.from_numpy(roots), strict=True):
            points[index, : len(rule)].addmm_(rule.points, root)
        if reduced:
            points[:, -2:] += self._lookouts * torch.from_numpy(covariances).diagonal().T.sqrt()[:, None]
        points = points.to(self.device)
        if self.options.curvature != "gradient":
            return self._without_stein(rows, rule, points, roots)

        values, slopes = map(_on_cpu, family.gradients(points, rows))
        if reduced and not reduction.holds(slopes[:, [0, -2, -1]].numpy(), self.eps):
            self.reduction = Reduction(family.size)
            return self._integrate(rows, tier, means, covariances)
        basis = torch.cat([rule.points.T * rule.weights, rule.weights[None]])
        sums = torch.stack([basis @ slopes[index, : len(rule)] for index in reduction.kept]).numpy()
        whitened = _blocks.symmetrise(_blocks.inner_products(roots, np.ascontiguousarray(sums[:, :-1])))
        derivatives = sums[:, -1], _blocks.unwhiten(_blocks.invert_lower(roots), whitened)
        return (rule.weights @ values[: len(rule)]).numpy(), *(reduction.lift(*derivatives) if reduced else derivatives)

    def _without_stein(self, rows: slice, rule: Rule, points: Tensor, roots: Array) -> Block:
        if self.options.curvature == "hessian":
            values, slopes, hessians = map(_on_cpu, self.family.hessians(points, rows, rule.weights))
            return ((rule.weights @ values).numpy(), (rule.weights @ slopes).numpy(), hessians.permute(1, 2, 0).numpy())
        values, inverse = _on_cpu(self.family.values(points, rows)), _blocks.invert_lower(roots)
        value = rule.weights @ values
        white, whitened = np.split((rule.projection @ (values - value)).numpy(), [self.family.size])
        gradient = _blocks.inner_products(inverse, white[:, None].copy())[:, 0]
        return value.numpy(), gradient, _blocks.unwhiten(inverse, whitened.reshape(roots.shape))

    def values(self, points: Tensor) -> Tensor:
        """The family's summed φ at each row of whole points."""
        total = points.new_zeros(len(points))
        for rows in self._chunks(len(points)):
            places = torch.from_numpy(self.coordinates[:, rows])
            total = total + self.family.values(points[:, places].transpose(0, 1), rows).sum(1)
        return total


def _on_cpu(tensor: Tensor) -> Tensor:
    return tensor.to("cpu", torch.float64)


def _gauss_newton(family: Family, rows: slice, means: Tensor) -> Block:
    residuals, jacobians = map(to_numpy, family.jacobians(means, rows))
    by_output = _blocks.transposed(jacobians)
    return (0.5 * (residuals**2).sum(0), (jacobians * residuals).sum(1), _blocks.inner_products(by_output, by_output))


def _convexified(values: Array, gradients: Array, hessians: Array) -> Block:
    """|H|, which is safe like Gauss–Newton's curvature, plus a little ggᵀ for slopes that have no curvature."""
    blocks = torch.from_numpy(hessians).permute(2, 0, 1)
    if bool(blocks.isfinite().all()):
        eigenvalues, vectors = torch.linalg.eigh(blocks)
        hessians = ((vectors * eigenvalues.abs()[:, None]) @ vectors.mT).permute(1, 2, 0).numpy()
    return values, gradients, hessians + gradients[:, None] * gradients / (10 + 100 * np.abs(values))
