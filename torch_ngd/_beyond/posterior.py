"""Posteriors that are not one Gaussian: a mixture over nodes, and stored draws."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .._core.algebra.gaussian import CHUNK_ELEMENTS, Gaussian
from .checks.importance import systematic_resample
from .nesting.conditional import Split
from .nesting.hessians import Structure
from .nesting.nodes import Nest

# Nodes with less than this share of the heaviest one's weight are dropped.
NEGLIGIBLE = 1e-9


class Posterior(ABC):
    """A weighted set of components over the flat, unconstrained unknowns."""

    weights: Tensor
    locs: Tensor
    sds: Tensor | None
    """Each component's marginal sds; None for points."""

    @property
    def mean(self) -> Tensor:
        return self.weights @ self.locs

    @abstractmethod
    def draws(self, count: int, generator: torch.Generator | None = None) -> Iterator[Tensor]: ...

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
        return Mixture(weights, locs, sds, entries, split, structure)


class Draws(Posterior):
    def __init__(self, points: Tensor, chains: int = 0) -> None:
        """With `chains`, the rows hold one draw of each chain after another."""
        self.chains = chains
        self.locs, self.sds, self.weights = points, None, points.new_full((len(points),), 1 / len(points))

    def draws(self, count: int, generator: torch.Generator | None = None) -> Iterator[Tensor]:
        rows = torch.randperm(len(self.locs), generator=generator, device="cpu")
        chosen = rows[torch.arange(count, device="cpu") % len(rows)].to(self.locs.device)
        return (self.locs[part] for part in chosen.split(max(1, CHUNK_ELEMENTS // self.locs.shape[1])))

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

    @classmethod
    def of(cls, nest: Nest, split: Split, structure: Structure, blur: Tensor) -> tuple[Mixture, Tensor]:
        """Also return the log volumes of the nodes that are kept. `blur` is an sd for the scales within a node."""
        weights = nest.weights
        kept = weights > NEGLIGIBLE * weights.max()
        nodes = [node for node, keep in zip(nest.nodes, kept.tolist(), strict=True) if keep]
        scales, locs, sds, entries = (
            torch.stack([getattr(node, name) for node in nodes]) for name in ("scales", "loc", "sd", "entries")
        )
        weights = weights[kept] / weights[kept].sum()
        mixture = cls(weights, split.join(scales, locs), split.join(blur, sds), entries, split, structure)
        return mixture, nest.log_cells[kept]

    def component(self, index: int) -> Gaussian:
        """The Gaussian of the unknowns that are not held."""
        precision = self.structure.precision(self.entries[index])
        assert precision is not None
        return Gaussian(self.locs[index, self.split.rest], precision)

    def blurred(self, points: Tensor, generator: torch.Generator | None) -> Tensor:
        held = self.split.held
        noise = torch.randn(len(points), len(held), generator=generator, dtype=points.dtype, device="cpu")
        points[:, held] += self.sds[0, held] * noise.to(points.device)
        return points

    def draws(self, count: int, generator: torch.Generator | None = None) -> Iterator[Tensor]:
        for chosen in systematic_resample(self.weights, count, generator).split(
            max(1, 4 * CHUNK_ELEMENTS // self.locs.shape[1])
        ):
            points = self.locs[chosen]
            for index in chosen.unique().tolist():
                rows, gaussian = (chosen == index).nonzero(), self.component(index)
                points[rows, self.split.rest] = gaussian.at(gaussian.noise(len(rows), generator))
            yield self.blurred(points, generator)

    def covariance(self, places: Tensor) -> Tensor:
        units = (places[:, None] == self.split.rest).to(self.locs)
        blur = self.sds[0, places] * (units.sum(1) == 0)
        total = super().covariance(places) + torch.diag(blur**2)
        for index, weight in enumerate(self.weights.tolist()):
            white = self.component(index).precision.whiten(units)
            total += weight * white @ white.T
        return total

    def blocks(self, places: Tensor) -> Tensor:
        inner = self.split.join(self.split.held.new_tensor(-1), torch.arange(len(self.split.rest), device="cpu"))[
            places
        ]
        total = super().blocks(places) + torch.diag_embed(self.sds[0, places] ** 2 * (inner < 0))
        free = (inner[:, :, None] >= 0) & (inner[:, None] >= 0)
        rows, columns = (part[free].numpy() for part in torch.broadcast_tensors(inner[:, :, None], inner[:, None]))
        for index, weight in enumerate(self.weights.tolist()):
            precision: Any = self.component(index).precision  # Only graphs ask, and a variable lies on their pattern.
            total[free] += weight * precision.tensor(precision.covariances[precision.pattern.find(rows, columns)])
        return total

    def pack(self) -> dict[str, Any]:
        tensors = {name: getattr(self, name) for name in ("weights", "locs", "sds", "entries")}
        return {**tensors, "held": self.split.held.tolist(), "structure": self.structure.pack()}
