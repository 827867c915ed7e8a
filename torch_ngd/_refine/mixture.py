"""The posterior that nesting gives: a Gaussian at each node of the scales."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, cast

import torch
from torch import Tensor

from .._base import threads
from .._base.memory import CHUNK_ELEMENTS, rows_within
from .._core.algebra.gaussian import Gaussian
from .._verdict.checks.importance import systematic_resample
from .nesting.margins import Margins, quantile_table
from .nesting.skews import Skews
from .nesting.structures import Split, Structure, unpack_structure
from .posterior import Draws, Posterior

if TYPE_CHECKING:
    from .._sparse_algebra.precision import SparsePrecision
    from .nesting.nodes import Nest

# Nodes with less than this share of the heaviest one's weight are dropped.
NEGLIGIBLE = 1e-9
# The multiplications that a covariance may take, unless that would leave it fewer nodes than this.
COVARIANCE_WORK, FEWEST_NODES = 3e10, 3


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
    skews: Skews | None = None
    moves: bool = True
    """Whether draws leave their nodes, to give the scales a smooth distribution."""

    @classmethod
    def of(cls, nest: Nest, split: Split, structure: Structure, skews: Skews | None, moves: bool) -> Mixture:
        weights = nest.weights
        kept = weights > NEGLIGIBLE * weights.max()
        nodes = [node for node, keep in zip(nest.nodes, kept.tolist(), strict=True) if keep]
        scales, locs, sds, entries = (
            torch.stack([getattr(node, name) for node in nodes]) for name in ("scales", "loc", "sd", "entries")
        )
        weights = weights[kept] / weights[kept].sum()
        margins = Margins(scales, weights, quantile_table(*(nest.cloud or (scales, weights))))
        means, widths = margins.moments() if moves else (scales, torch.zeros_like(scales))
        locs, sds = split.join(means, locs), split.join(widths, sds)
        return cls(weights, locs, sds, entries, split, structure, margins, None, skews, moves)

    def component(self, index: int) -> Gaussian:
        """The Gaussian of the unknowns that are not held."""
        return Gaussian(self.locs[index, self.split.rest], self.structure.precision(self.entries[index]))

    def at_node(self, index: int, noise: Tensor) -> Tensor:
        """Whole draws, with the node's own scales."""
        gaussian = self.component(index)
        rest = gaussian.at(noise)
        scales = self.locs[index, self.split.held] if self.margins is None else self.margins.scales[index]
        if self.skews is not None:
            rest = self.skews.reshaped(gaussian, self.structure.diagonal(self.entries[index]), rest)
        return self.split.join(scales, rest)

    def noise(self, count: int, generator: torch.Generator | None) -> Tensor:
        shape = count, len(self.split.rest)
        return torch.randn(shape, generator=generator, dtype=torch.float32, device="cpu").to(self.locs)

    def moved(self, index: int, points: Tensor, shares: Tensor) -> Tensor:
        """Those, with their scales at these shares of the node's part of the margins."""
        split, rest = self.split, points[:, self.split.rest]
        if self.margins is None:
            noise = torch.special.ndtri(shares.clamp(min=1e-12))
            return split.join(points[:, split.held] + self.sds[index, split.held] * noise, rest)
        scales = self.margins.within(index, shares)
        return split.join(scales, self.margins.moved(index, scales, rest, *self._others))

    @cached_property
    def _others(self) -> tuple[Tensor, Tensor]:
        """The means of the unknowns that are not held, and their conditional log sds."""
        return self.locs[:, self.split.rest], -0.5 * torch.stack(list(map(self.structure.diagonal, self.entries))).log()

    def draws(self, count: int, generator: torch.Generator | None = None) -> Iterator[Tensor]:
        at_once = rows_within(4 * CHUNK_ELEMENTS, self.locs.shape[1])
        for chosen in systematic_resample(self.weights, count, generator).split(at_once):
            yield self._from_nodes(chosen, generator)

    def _from_nodes(self, chosen: Tensor, generator: torch.Generator | None) -> Tensor:
        noise, points = self.noise(len(chosen), generator), self.locs.new_empty(len(chosen), self.locs.shape[1])
        shares = torch.rand(len(chosen), len(self.split.held), generator=generator, dtype=noise.dtype, device="cpu")

        def fill(index: int) -> None:
            rows = (chosen == index).nonzero()[:, 0]
            own = self.at_node(index, noise[rows])
            points[rows] = self.moved(index, own, shares[rows].to(own)) if self.moves else own

        threads.each(fill, chosen.unique().tolist(), 0.05 * self.entries.shape[1])
        return points

    def quantiles(self, levels: Tensor) -> Tensor:
        distinct, which = levels.round(decimals=14).unique(return_inverse=True)
        size = rows_within(CHUNK_ELEMENTS, 16 * len(distinct) * len(self.weights))
        parts = zip(self.locs.split(size, 1), self.sds.where(self.sds > 0, self.sd).split(size, 1), strict=True)
        found = torch.cat([_normal_mixture_quantiles(self.weights, *part, distinct) for part in parts], 1)[which]
        if self.margins is not None:
            found[:, self.split.held] = self.margins.quantiles(levels[:, None].expand(-1, len(self.split.held)))
        if self.skews is not None:
            places = self.split.rest[self.skews.effects]
            found[:, places] += self.skews.quantile_shifts(levels, self.sd[places])
        return found

    def covariance(self, places: Tensor) -> Tensor:
        """Cov(μₖ) + E[Σₖ], over the nodes k.

        Where that is dear, the correlations in the second part come from a few of the nodes. Its variances are exact.
        """
        rest = self.split.rest
        units = (places[:, None] == rest).to(self.locs)
        work = len(places) * len(rest) * (len(places) + len(rest))
        weights = self._on_fewer_nodes(max(FEWEST_NODES, int(COVARIANCE_WORK / max(work, 1))))
        within = self.locs.new_zeros(len(places), len(places))
        for index in weights.nonzero()[:, 0].tolist():
            white = self.component(index).precision.whiten(units)
            within.addmm_(white, white.T, alpha=float(weights[index]))
        within.diagonal().add_(units.sum(1) == 0)
        factors = (self.weights @ self.sds[:, places] ** 2 / within.diagonal()).sqrt()
        return super().covariance(places) + within * factors * factors[:, None]

    def _on_fewer_nodes(self, most: int) -> Tensor:
        """Weights on at most so many, evenly spaced from the narrowest Gaussian to the widest."""
        if most >= len(weights := self.weights):
            return weights
        order = self.sds[:, self.split.rest].log().sum(1).argsort()
        levels = (torch.arange(most, device="cpu").to(weights) + 0.5) / most
        chosen = order[torch.searchsorted(weights[order].cumsum(0), levels)]
        return torch.bincount(chosen, minlength=len(weights)).to(weights) / most

    def blocks(self, places: Tensor) -> Tensor:
        among_rest = self.split.join(self.split.held.new_tensor(-1), torch.arange(len(self.split.rest), device="cpu"))
        inner = among_rest[places]
        total = super().blocks(places) + torch.diag_embed((self.weights @ self.sds**2)[places] * (inner < 0))
        free = (inner[:, :, None] >= 0) & (inner[:, None] >= 0)
        rows, columns = (part[free].numpy() for part in torch.broadcast_tensors(inner[:, :, None], inner[:, None]))
        for index, weight in enumerate(self.weights.tolist()):
            # Only graphs ask, and a variable lies on their pattern.
            precision = cast("SparsePrecision", self.component(index).precision)
            total[free] += weight * precision.tensor(precision.covariances[precision.pattern.find(rows, columns)])
        return total

    def pack(self) -> dict[str, Any]:
        tensors = {name: getattr(self, name) for name in ("weights", "locs", "sds", "entries")}
        margins = self.margins and {"scales": self.margins.scales, "table": self.margins.table}
        others = {"held": self.split.held.tolist(), "structure": self.structure.pack(), "evidence": self.evidence}
        return {**tensors, **others, "margins": margins, "skews": self.skews and vars(self.skews), "moves": self.moves}


def _normal_mixture_quantiles(weights: Tensor, locs: Tensor, sds: Tensor, levels: Tensor) -> Tensor:
    """The roots of Σₖ wₖ Φ((x − μₖ) / σₖ) = level, by Newton's method within a bracket that shrinks."""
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


def unpack_posterior(packed: dict[str, Any], like: Tensor) -> Posterior:
    locs = packed["locs"].to(like)
    if locs.shape[1:] != like.shape:
        raise ValueError("its refined posterior does not match its Gaussian")
    if "structure" not in packed:
        return Draws(locs, packed["chains"])
    weights, sds, entries = (packed[name].to(like) for name in ("weights", "sds", "entries"))
    split, structure = Split.of(packed["held"], like), unpack_structure(packed["structure"], like)
    margins, skews = packed["margins"], packed.get("skews")  # Before format version 4 there were no skews.
    margins = margins and Margins(margins["scales"].to(like), weights, margins["table"].to(like))
    skews = skews and Skews(skews["effects"].to(like.device), skews["sds"].to(like), skews["table"].to(like))
    others = margins, packed["evidence"], skews, packed.get("moves", True)
    return Mixture(weights, locs, sds, entries, split, structure, *others)
