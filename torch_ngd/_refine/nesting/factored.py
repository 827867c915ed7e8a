"""Nodes from a model's factors. Each is the best Gaussian given its scales, and knows its evidence's slope."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from ..._base import costs
from ..._core.algebra.dense import DensePrecision
from ..._core.algebra.gaussian import Gaussian
from ..._factors.conditional import ConditionalFitter, Fit
from ..._factors.model import Factors
from ..._sparse_algebra.precision import SparsePrecision
from ..._sparse_algebra.sums import SummedPrecision
from ..._verdict.target import Target
from .skews import Skews, density_scores
from .structures import Node, SparseStructure, Split

# The profiles run along the scales themselves, where their long tails lie, unless they are more correlated than this.
CORRELATED = 0.4


class Factored:
    def __init__(self, target: Target, gaussian: Gaussian, factors: Factors, spend: Callable[[float], object]) -> None:
        self.potential, self.gaussian, self.factors = target.potential, gaussian, factors
        self.split = Split.of(factors.held.tolist(), gaussian.loc)
        self.structure = SparseStructure(
            factors.pattern, gaussian.loc, factors.walks and factors.walks.among(factors.rest)
        )
        self.is_exact = factors.is_gaussian
        # A skewed effect's mean and sd do not give those of its transform, so bounded effects are left to the checks.
        points = gaussian.loc + gaussian.loc.new_tensor([[0.0], [1.0]])
        is_bounded = (points != (target.constrain(points) if target.constrain else points)).any(0).numpy()
        cost = factors.work + factors.pattern.microseconds
        self._fitter = ConditionalFitter(
            factors, lambda: spend(cost), is_bounded[factors.rest] | (factors.walks is not None)
        )
        self.axes = torch.diag(gaussian.precision.sd[self.split.held])

    @property
    def microseconds(self) -> float:
        return costs.node(self.factors.work, self.factors.pattern.microseconds, self.is_exact, self.has_small_groups)

    def centre(self) -> Node | None:
        """The node at the mode of the scales' evidence."""
        fitter, held, rest = self._fitter, self.factors.held, self.factors.rest
        loc, sd = self.factors.levels(self.gaussian.loc).numpy(), self.gaussian.precision.sd.numpy()
        fit = fitter.near(loc[held], Fit(loc[held], loc[rest], self._fitted_entries()), sd[rest])
        if fit is None:
            return None
        fitter.sharpen(fit, np.diag(sd[held] ** 2))
        fit, covariance = fitter.near(fit.scales, fit) or fit, None
        for _ in range(3):
            steps = sd[held] if covariance is None else 0.5 * np.sqrt(covariance.diagonal())
            start, covariance = fit.scales, _inverse(fitter.curvature(fit, steps.clip(max=0.3)), covariance)
            fit, covariance = fitter.mode(fit, covariance)
            if (np.abs(fit.scales - start) < np.sqrt(covariance.diagonal())).all():
                break
            if fitter.sharpen(fit, covariance):
                fit = fitter.near(fit.scales, fit) or fit
        assert covariance is not None
        self.axes = _axes(torch.from_numpy(covariance))
        node = self._node(fit.scales, fit)
        return None if node.fit is None else node

    def _fitted_entries(self) -> np.ndarray | None:
        """The fit's precision on the factors' pattern, if it has those entries."""
        precision, own, rest = self.gaussian.precision, self.factors.pattern, self.factors.rest
        rows, columns = rest[own.rows], rest[own.columns]
        if isinstance(precision, SummedPrecision) != (self.factors.walks is not None):
            return None
        if isinstance(precision, DensePrecision):
            return None if len(own.directions) else precision.dense_precision()[rows, columns].numpy()
        if not isinstance(precision := getattr(precision, "levels", precision), SparsePrecision):
            return None
        entries = np.r_[precision.pattern.find(rows, columns), len(precision.pattern.rows) : len(precision.pattern)]
        return precision.values[entries] if len(entries) == len(own) and entries.min() >= 0 else None

    def node(self, scales: Tensor, start: Node) -> Node:
        assert start.fit is not None
        return self._node(scales.numpy(), self._fitter.near(scales.numpy(), start.fit))

    def nodes(self, scales: Tensor, starts: Sequence[Node]) -> list[Node]:
        return self.factors.each(lambda pair: self.node(*pair), zip(scales, starts, strict=True), factorises=True)

    def _node(self, scales: np.ndarray, fit: Fit | None) -> Node:
        held = torch.from_numpy(scales)
        if fit is None or not fit.settled or fit.values is None:
            return Node(held, held[:0], held[:0], held[:0], torch.full_like(held, math.nan))
        loc, sd, entries, slope = map(torch.from_numpy, (fit.loc, fit.sd, fit.values, fit.slope))
        if (sums := self.structure.sums) is not None:
            assert fit.precision is not None
            loc, sd = sums.steps(loc), torch.from_numpy(sums.variances(fit.precision)).sqrt()
        return Node(held, loc, sd, entries, slope, fit.evidence, fit.light())

    def gaussian_at(self, node: Node) -> Gaussian:
        return Gaussian(node.loc, self.structure.precision(node.entries))

    def skews(self, node: Node) -> Skews | None:
        if (groups := self._fitter.groups) is None:
            return None
        precision, effects = self.structure.precision(node.entries), torch.from_numpy(groups.effects)
        assert isinstance(precision, SparsePrecision)
        excess = groups.excess(node.scales.numpy(), node.loc.numpy(), precision, density_scores().numpy())
        return Skews.of(effects, precision.conditional_sd[effects], torch.from_numpy(excess))

    @property
    def has_small_groups(self) -> bool:
        return self._fitter.groups is not None

    def gradients(self, scales: Tensor, gaussian: Gaussian, points: Tensor) -> tuple[Tensor, Tensor]:
        """φ and ∇φ given the scales, less whatever small groups' free distributions have taken in."""
        if (groups := self._fitter.groups) is None:
            values, gradients = self.potential.gradients(self.split.join(scales, points))
            return values, gradients[:, self.split.rest]
        assert isinstance(gaussian.precision, SparsePrecision)
        found = [groups.collapsed(scales.numpy(), gaussian.loc.numpy(), gaussian.precision, x) for x in points.numpy()]
        return points.new_tensor([value for value, _ in found]), torch.from_numpy(np.stack([each for _, each in found]))


def _inverse(curvature: np.ndarray | None, otherwise: np.ndarray | None) -> np.ndarray | None:
    if curvature is None or not np.isfinite(curvature).all() or np.linalg.eigvalsh(curvature)[0] <= 0:
        return otherwise
    return np.linalg.inv(curvature)


def _axes(covariance: Tensor) -> Tensor:
    """As columns, an sd long. A flat top says little about the width, so they are at most of unit length."""
    sd = covariance.diagonal().sqrt()
    correlation = covariance / sd / sd[:, None]
    if float(correlation.tril(-1).abs().max()) < CORRELATED or not math.isfinite(float(correlation.sum())):
        return torch.diag(sd.clamp(max=1))
    values, vectors = torch.linalg.eigh(correlation)
    axes = sd[:, None] * (vectors * values.clamp(min=1e-12).sqrt() @ vectors.T)
    return axes / axes.abs().amax(0).clamp(min=1)
