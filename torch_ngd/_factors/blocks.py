"""The kind of factor that a graph has: any torch function of a small block of unknowns."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import lru_cache
from typing import Protocol

import numpy as np
import torch
from torch import Tensor

from .._base.batching import Batcher
from .._base.memory import IN_CACHE, rows_within
from .._base.seeding import generator
from .._core.integration import cubature
from .._core.integration.cubature import Rule
from .._core.options import Options
from .._sparse_algebra.precision import to_numpy
from . import small_matrices
from .design import number_pairs
from .families import AT_MEAN, Family, Pairs, Tally
from .linear import Array
from .marginals import marginal_rule
from .reduction import Reduction

# A user's function makes tensors of unknown size for each factor, so it gets at most this many at once.
CHUNK_FACTORS = 4096
# The points up to which one family's rule is refined. Residuals are mostly smooth, and gain little from it.
MAX_POINTS, MAX_RESIDUAL_POINTS = 10_000_000, 500_000

Block = tuple[Array, Array, Array]
"""E[φ] (factor), E[∇φ] (coordinate, factor) and E[∇²φ] (coordinate, coordinate, factor)."""


class FactorFunction(Protocol):
    """A user's function, run on some `rows` of its factors at once. Points are by coordinate, point and factor."""

    count: int
    size: int
    """The coordinates of one factor, which belong to variables of these `dims`."""
    dims: list[int]
    coordinates: Array
    outputs: int
    name: str
    dtype: torch.dtype
    differentiable: bool
    is_residual: bool
    batcher: Batcher

    def values(self, points: Tensor, rows: slice) -> Tensor: ...
    def gradients(self, points: Tensor, rows: slice) -> tuple[Tensor, Tensor]: ...
    def jacobians(self, means: Tensor, rows: slice) -> tuple[Tensor, Tensor]: ...
    def hessians(self, points: Tensor, rows: slice, weights: Tensor) -> tuple[Tensor, Tensor, Tensor]: ...


@lru_cache(maxsize=16)
def _chosen_rule(dim: int, options: Options) -> Rule:
    """The rule that the options name, at the size at which a dense fit may first stop."""
    return cubature.make_rule(dim, cubature.ladder(dim, options)[:2][-1], options.cubature, seed=0)


class Blocks(Family):
    """Each unknown is its own monomial."""

    def __init__(self, function: FactorFunction, options: Options, loc: Tensor, scale: float) -> None:
        self.function, self.device, self._scale = function, loc.device, scale
        self.options = options if function.differentiable else replace(options, curvature="value")
        self.coordinates = np.ascontiguousarray(function.coordinates.T)
        one, other = np.tril_indices(function.size)
        ends = self.coordinates[one].ravel().astype(np.int32), self.coordinates[other].ravel().astype(np.int32)
        numbers, first, second = number_pairs(np.maximum(*ends), np.minimum(*ends), len(loc))
        self.couplings = [Pairs(first, second)]
        self._pairs = np.empty((function.size, function.size, function.count), np.uint32)
        self._pairs[one, other] = self._pairs[other, one] = numbers.reshape(len(one), -1)
        self.eps = torch.finfo(function.dtype).eps
        self.linearisable = function.is_residual and self.options.curvature != "value"
        self.reduction = Reduction(function.size)
        # Where to look, in marginal sds, for a dependence that the reduction denies.
        signs = torch.randn(function.size, 1, 1, generator=generator(0), dtype=torch.float64, device="cpu").sign()
        spread = torch.linspace(2.5, 3.5, function.size, dtype=torch.float64, device="cpu")[:, None, None]
        self._lookouts = torch.cat([signs * spread, -signs * spread], 1)
        if self.options.curvature == "gradient":
            rows = slice(0, 256)
            points = self._means(to_numpy(loc), rows)[:, None] + scale * self._lookouts
            self.reduction = Reduction.guess(
                to_numpy(function.gradients(points.to(loc.device), rows)[1]), function.dims, self.eps
            )

    def rule(self, rule_level: int) -> Rule:
        function, options, dim = self.function, self.options, len(self.reduction.kept)
        if options.cubature is not None or options.points is not None:
            return _chosen_rule(dim, options)
        limit = MAX_RESIDUAL_POINTS if function.is_residual or not function.batcher.vectorised else MAX_POINTS
        affordable = 0
        while (
            affordable < rule_level
            and len(marginal_rule(dim, affordable + 1, options.curvature)) * function.count <= limit
        ):
            affordable += 1
        return marginal_rule(dim, affordable, options.curvature)

    def _means(self, loc: Array, rows: slice) -> Tensor:
        return torch.from_numpy(loc[self.coordinates[:, rows]])

    def _chunks(self, points: int) -> Iterator[slice]:
        size = min(CHUNK_FACTORS, rows_within(IN_CACHE, points))
        return (slice(start, start + size) for start in range(0, self.function.count, size))

    def add(self, tally: Tally, rule_level: int) -> None:
        (pairs,), by_pair = self.couplings, tally.by_pair[self.slices[0]]
        for rows, (values, slopes, curvatures) in self.each(tally, rule_level):
            tally.value += float(values.sum())
            np.add.at(tally.by_monomial, self.coordinates[:, rows].ravel(), slopes.ravel())
            small_matrices.scatter(by_pair, *map(np.ascontiguousarray, (self._pairs[..., rows], curvatures)))
        by_pair[pairs.first == pairs.second] *= 0.5

    def each(self, tally: Tally, rule_level: int) -> Iterator[tuple[slice, Block]]:
        """Every factor's expectations. Those `AT_MEAN` need no covariance, and their curvature is never negative."""
        size, is_linearised = self.function.size, rule_level == AT_MEAN and self.linearisable
        for rows in self._chunks(self.function.outputs if is_linearised else len(self.rule(max(rule_level, 0)))):
            means = self._means(tally.monomials, rows)
            if is_linearised:
                yield rows, _gauss_newton(self.function, rows, means.to(self.device))
            elif rule_level == AT_MEAN:
                smoothing = np.repeat(self._scale**2 * np.eye(size)[..., None], means.shape[1], 2)
                yield rows, _convexified(*self._integrate(rows, 0, means, smoothing))
            else:
                covariances = tally.pairs[self.slices[0]][self._pairs[..., rows]]
                yield rows, self._integrate(rows, rule_level, means, covariances)

    def _integrate(self, rows: slice, rule_level: int, means: Tensor, covariances: Array) -> Block:
        function, reduction, rule = self.function, self.reduction, self.rule(rule_level)
        reduced = len(reduction.kept) < function.size
        roots = small_matrices.cholesky(reduction.covariance(covariances) if reduced else covariances, 1e-15)
        points = means[:, None].repeat(1, len(rule) + 2 * reduced, 1)
        for index, root in zip(reduction.kept, torch.from_numpy(roots), strict=True):
            points[index, : len(rule)].addmm_(rule.points, root)
        if reduced:
            points[:, -2:] += self._lookouts * torch.from_numpy(covariances).diagonal().T.sqrt()[:, None]
        points = points.to(self.device)
        if self.options.curvature != "gradient":
            return self._without_stein(rows, rule, points, roots)

        values, slopes = map(_on_cpu, function.gradients(points, rows))
        if reduced and not reduction.holds(slopes[:, [0, -2, -1]].numpy(), self.eps):
            self.reduction = Reduction(function.size)
            return self._integrate(rows, rule_level, means, covariances)
        basis = torch.cat([rule.points.T * rule.weights, rule.weights[None]])
        sums = torch.stack([basis @ slopes[index, : len(rule)] for index in reduction.kept]).numpy()
        whitened = small_matrices.symmetrise(small_matrices.inner_products(roots, np.ascontiguousarray(sums[:, :-1])))
        derivatives = sums[:, -1], small_matrices.unwhiten(small_matrices.invert_lower(roots), whitened)
        return (rule.weights @ values[: len(rule)]).numpy(), *(reduction.lift(*derivatives) if reduced else derivatives)

    def _without_stein(self, rows: slice, rule: Rule, points: Tensor, roots: Array) -> Block:
        if self.options.curvature == "hessian":
            values, slopes, hessians = map(_on_cpu, self.function.hessians(points, rows, rule.weights))
            return ((rule.weights @ values).numpy(), (rule.weights @ slopes).numpy(), hessians.permute(1, 2, 0).numpy())
        values, inverse = _on_cpu(self.function.values(points, rows)), small_matrices.invert_lower(roots)
        value = rule.weights @ values
        white, whitened = np.split((rule.projection @ (values - value)).numpy(), [self.function.size])
        gradient = small_matrices.inner_products(inverse, white[:, None].copy())[:, 0]
        return value.numpy(), gradient, small_matrices.unwhiten(inverse, whitened.reshape(roots.shape))

    def values(self, points: Tensor) -> Tensor:
        """The family's summed φ at each row of whole points."""
        total = points.new_zeros(len(points))
        for rows in self._chunks(len(points)):
            places = torch.from_numpy(self.coordinates[:, rows])
            total = total + self.function.values(points[:, places].transpose(0, 1), rows).sum(1)
        return total


def _on_cpu(tensor: Tensor) -> Tensor:
    return tensor.to("cpu", torch.float64)


def _gauss_newton(function: FactorFunction, rows: slice, means: Tensor) -> Block:
    residuals, jacobians = map(to_numpy, function.jacobians(means, rows))
    by_output = small_matrices.transposed(jacobians)
    return (
        0.5 * (residuals**2).sum(0),
        (jacobians * residuals).sum(1),
        small_matrices.inner_products(by_output, by_output),
    )


def _convexified(values: Array, gradients: Array, hessians: Array) -> Block:
    """|H|, which is safe like Gauss–Newton's curvature, plus a little ggᵀ for slopes that have no curvature."""
    blocks = torch.from_numpy(hessians).permute(2, 0, 1)
    if bool(blocks.isfinite().all()):
        eigenvalues, vectors = torch.linalg.eigh(blocks)
        hessians = ((vectors * eigenvalues.abs()[:, None]) @ vectors.mT).permute(1, 2, 0).numpy()
    return values, gradients, hessians + gradients[:, None] * gradients / (10 + 100 * np.abs(values))
