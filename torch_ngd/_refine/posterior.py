"""Posteriors that are not one Gaussian: a mixture over nodes, and stored draws."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._base.seeding import generator
from .._core.algebra.dense import DensePrecision
from .._core.algebra.gaussian import CHUNK_ELEMENTS, Gaussian
from .._verdict.checks.importance import systematic_resample
from .nesting.conditional import Split
from .nesting.hessians import Structure
from .nesting.margins import Margins, quantile_table
from .nesting.nodes import Nest

# Nodes with less than this share of the heaviest one's weight are dropped.
NEGLIGIBLE = 1e-9
# The multiplications that a covariance may take, unless that would leave it fewer nodes than this.
COVARIANCE_WORK, FEWEST_NODES = 3e10, 3


class Posterior(ABC):
    """A weighted set of components over the flat, unconstrained unknowns."""

    weights: Tensor
    locs: Tensor
    sds: Tensor | None
    """Each component's marginal sds; None for points."""

    @property
    def mean(self) -> Tensor:
        return self.weights @ self.locs

    @property
    def sd(self) -> Tensor:
        return (self.weights @ ((self.locs - self.mean) ** 2 + (0 if self.sds is None else self.sds**2))).sqrt()

    def gaussian(self) -> Gaussian:
        """With the same mean and covariance."""
        covariance = self.covariance(torch.arange(self.locs.shape[1], device=self.locs.device))
        root, failed = torch.linalg.cholesky_ex(covariance)
        if not failed:
            return Gaussian(self.mean, DensePrecision([root], -2 * float(root.diagonal().log().sum())))
        sd = covariance.diagonal().sqrt()
        values, vectors = torch.linalg.eigh(covariance / sd / sd[:, None])
        return Gaussian(self.mean, DensePrecision([sd[:, None] * vectors * values.clamp(min=1e-15).sqrt()]))

    def generic_points(self) -> Tensor:
        """A few typical points, always the same."""
        return next(self.draws(4, generator(0)))

    @abstractmethod
    def draws(self, count: int, generator: torch.Generator | None = None) -> Iterator[Tensor]: ...

    @abstractmethod
    def quantiles(self, levels: Tensor) -> Tensor:
        """Of each unknown, a row for each level."""

    def covariance(self, places: Tensor) -> Tensor:
        offsets = self.locs[:, places] - self.mean[places]
        return (self.weights * offsets.T) @ offsets

    def blocks(self, places: Tensor) -> Tensor:
        """The covariance within each row of places."""
        offsets = self.locs[:, places] - self.mean[places]
        return torch.einsum("k,kni,knj->nij", self.weights, offsets, offsets)

    @abstractmethod
    def pack(self) -> dict[str, Any]: ...

    @staticmethod
    def unpack(packed: dict[str, Any], like: Tensor) -> Posterior:
        locs = packed["locs"].to(like)
        if locs.shape[1:] != like.shape:
            raise ValueError("its refined posterior does not match its Gaussian")
        if "structure" not in packed:
            return Draws(locs, packed["chains"])
        weights, sds, entries = (packed[name].to(like) for name in ("weights", "sds", "entries"))
        split, structure = Split.of(packed["held"], like), Structure.unpack(packed["structure"], like)
        saved = packed["margins"]
        margins = saved and Margins(saved["scales"].to(like), weights, saved["table"].to(like))
        return Mixture(weights, locs, sds, entries, split, structure, margins, packed["evidence"])


class Draws(Posterior):
    def __init__(self, points: Tensor, chains: int = 0) -> None:
        """With `chains`, the rows hold one draw of each chain after another."""
        self.chains = chains
        self.locs, self.sds, self.weights = points, None, points.new_full((len(points),), 1 / len(points))

    def draws(self, count: int, generator: torch.Generator | None = None) -> Iterator[Tensor]:
        rows = torch.randperm(len(self.locs), generator=generator, device="cpu")
        chosen = rows[torch.arange(count, device="cpu") % len(rows)].to(self.locs.device)
        return (self.locs[part] for part in chosen.split(max(1, CHUNK_ELEMENTS // self.locs.shape[1])))

    def quantiles(self, levels: Tensor) -> Tensor:
        ranks = (levels * len(self.locs)).long().clamp(max=len(self.locs) - 1).tolist()
        return torch.from_numpy(np.sort(self.locs.T.contiguous().cpu().numpy())[:, ranks].T).to(self.locs)

    def pack(self) -> dict[str, Any]:
        return {"locs": self.locs, "chains": self.chains}


@dataclass(frozen=True, eq=False)
class Mixture(Posterior):
    """A Gaussian at each node. Only their precisions' entries are kept, and factorised again when needed."""

    weights: Tensor
    locs: Tensor
    sds: Tensor
    entries: Tensor
    split: Split
    structure: Structure
    margins: Margins | None = None
    """Without them, as in files of format version 2, the scales are normal around each node."""
    evidence: tuple[float, float] | None = None
    """ln p(data) and its standard error."""

    @classmethod
    def of(cls, nest: Nest, split: Split, structure: Structure) -> tuple[Mixture, Tensor]:
        """Also return the log volumes of the nodes that are kept."""
        weights = nest.weights
        kept = weights > NEGLIGIBLE * weights.max()
        nodes = [node for node, keep in zip(nest.nodes, kept.tolist(), strict=True) if keep]
        scales, locs, sds, entries = (
            torch.stack([getattr(node, name) for node in nodes]) for name in ("scales", "loc", "sd", "entries")
        )
        weights = weights[kept] / weights[kept].sum()
        margins = Margins(scales, weights, quantile_table(*(nest.cloud or (scales, weights))))
        means, widths = margins.moments()
        mixture = cls(weights, split.join(means, locs), split.join(widths, sds), entries, split, structure, margins)
        return mixture, nest.log_cells[kept]

    def component(self, index: int) -> Gaussian:
        """The Gaussian of the unknowns that are not held."""
        precision = self.structure.precision(self.entries[index])
        assert precision is not None
        return Gaussian(self.locs[index, self.split.rest], precision)

    def spread(self, index: int, rest: Tensor, margins: Margins | None, generator: torch.Generator | None) -> Tensor:
        """Whole points from draws of a node's other unknowns. Their scales fill the node's share of the margins."""
        split = self.split
        shares = torch.rand(len(rest), len(split.held), generator=generator, dtype=rest.dtype, device="cpu").to(rest)
        if margins is None:
            noise = torch.special.ndtri(shares.clamp(min=1e-12))
            return split.join(self.locs[index, split.held] + self.sds[index, split.held] * noise, rest)
        scales = margins.within(index, shares)
        return split.join(scales, margins.moved(index, scales, rest, *self._others))

    @cached_property
    def _others(self) -> tuple[Tensor, Tensor]:
        return self.locs[:, self.split.rest], self.sds[:, self.split.rest]

    def draws(self, count: int, generator: torch.Generator | None = None) -> Iterator[Tensor]:
        at_once = max(1, 4 * CHUNK_ELEMENTS // self.locs.shape[1])
        for chosen in systematic_resample(self.weights, count, generator).split(at_once):
            points = self.locs[chosen]
            for index in chosen.unique().tolist():
                rows, gaussian = (chosen == index).nonzero()[:, 0], self.component(index)
                rest = gaussian.at(gaussian.noise(len(rows), generator))
                points[rows] = self.spread(index, rest, self.margins, generator)
            yield points

    def quantiles(self, levels: Tensor) -> Tensor:
        distinct, which = levels.round(decimals=14).unique(return_inverse=True)
        size = max(1, CHUNK_ELEMENTS // (16 * len(distinct) * len(self.weights)))
        parts = zip(self.locs.split(size, 1), self.sds.split(size, 1), strict=True)
        found = torch.cat([_normal_mixture_quantiles(self.weights, *part, distinct) for part in parts], 1)[which]
        if self.margins is not None:
            found[:, self.split.held] = self.margins.quantiles(levels[:, None].expand(-1, len(self.split.held)))
        return found

    def covariance(self, places: Tensor) -> Tensor:
        """Where that is dear, the correlations given the scales come from a few of the nodes."""
        rest, weights = self.split.rest, self.weights
        units = (places[:, None] == rest).to(self.locs)
        most = max(FEWEST_NODES, int(COVARIANCE_WORK / (len(places) * len(rest) * (len(places) + len(rest)))))
        if most < len(weights):
            order = self._others[1].log().sum(1).argsort()
            levels = (torch.arange(most, device="cpu").to(weights) + 0.5) / most
            chosen = order[torch.searchsorted(weights[order].cumsum(0), levels)]
            weights = torch.bincount(chosen, minlength=len(weights)).to(weights) / most
        within = self.locs.new_zeros(len(places), len(places))
        for index in weights.nonzero()[:, 0].tolist():
            white = self.component(index).precision.whiten(units)
            within.addmm_(white, white.T, alpha=float(weights[index]))
        within.diagonal().add_(units.sum(1) == 0)
        factors = (self.weights @ self.sds[:, places] ** 2 / within.diagonal()).sqrt()
        return super().covariance(places) + within * factors * factors[:, None]

    def blocks(self, places: Tensor) -> Tensor:
        inner = self.split.join(self.split.held.new_tensor(-1), torch.arange(len(self.split.rest), device="cpu"))[
            places
        ]
        total = super().blocks(places) + torch.diag_embed((self.weights @ self.sds**2)[places] * (inner < 0))
        free = (inner[:, :, None] >= 0) & (inner[:, None] >= 0)
        rows, columns = (part[free].numpy() for part in torch.broadcast_tensors(inner[:, :, None], inner[:, None]))
        for index, weight in enumerate(self.weights.tolist()):
            precision: Any = self.component(index).precision  # Only graphs ask, and a variable lies on their pattern.
            total[free] += weight * precision.tensor(precision.covariances[precision.pattern.find(rows, columns)])
        return total

    def pack(self) -> dict[str, Any]:
        tensors = {name: getattr(self, name) for name in ("weights", "locs", "sds", "entries")}
        margins = self.margins and {"scales": self.margins.scales, "table": self.margins.table}
        others = {"held": self.split.held.tolist(), "structure": self.structure.pack(), "evidence": self.evidence}
        return {**tensors, **others, "margins": margins}


def _normal_mixture_quantiles(weights: Tensor, locs: Tensor, sds: Tensor, levels: Tensor) -> Tensor:
    """By Newton's method, within a bracket that shrinks."""
    scores, mean = torch.special.ndtri(levels)[:, None], weights @ locs
    own, spread = locs + sds * scores[..., None], (weights @ (sds**2 + (locs - mean) ** 2)).sqrt()
    low, high = own.amin(1), own.amax(1)
    points = (mean + spread * scores).clamp(low, high)
    for _ in range(60):
        scores = (points[:, None] - locs) / sds
        excess = weights @ torch.special.ndtr(scores) - levels[:, None]
        if float(excess.abs().max()) < 1e-6:
            break
        low, high = low.where(excess > 0, points), high.where(excess < 0, points)
        newton = points - excess / (weights @ ((-0.5 * scores**2).exp() / sds)) * math.sqrt(2 * math.pi)
        points = newton.where((newton >= low) & (newton <= high), 0.5 * (low + high))
    return points
