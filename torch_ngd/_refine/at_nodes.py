"""Chains that jump between the nodes of a nesting."""

from __future__ import annotations

import copy

import torch
from torch import Tensor

from .._chains.spaces import Space, Spot
from .._core.integration.potential import Potential
from .nesting.margins import Margins, quantile_table
from .posterior import Mixture

# Nodes are held as dense matrices if those have no more elements than this.
MAX_DENSE_NODES = 3 * 10**7
# This share of the jumps between nodes goes to any node, whatever its weight.
ANY_NODE = 0.1


class Nested(Space):
    """Each chain sits at a node k, with x = μₖ + Sₖε, and jumps between nodes with ε held. There is no funnel."""

    jumps = 3

    def __init__(self, potential: Potential, mixture: Mixture, log_cells: Tensor) -> None:
        self.potential, self.mixture, self.like = potential, mixture, mixture.locs
        assert mixture.margins is not None
        self.moved = mixture.split.rest
        self.centres = mixture.split.join(mixture.margins.scales, mixture.locs[:, self.moved])
        self.dim, count = len(mixture.split.rest), len(mixture.weights)
        self.precisions = [mixture.component(index).precision for index in range(count)]
        self.proposal = (1 - ANY_NODE) * mixture.weights + ANY_NODE / count
        log_dets = log_cells.new_tensor([precision.log_det for precision in self.precisions])
        self.offsets = log_cells - 0.5 * log_dets - self.proposal.log()
        self.roots = None
        if count * self.dim**2 <= MAX_DENSE_NODES:
            units = torch.eye(self.dim, device="cpu").to(self.like)
            self.roots = torch.stack([precision.colour(units).T for precision in self.precisions])

    def among(self, rows: Tensor) -> Nested:
        other = copy.copy(self)
        other._move_to(self.nodes[rows])
        return other

    def smoothed(self, points: Tensor, source: torch.Generator) -> tuple[Tensor, float]:
        """The draws with their scales spread between the nodes. Also the effective number of nodes that they visit."""
        mixture, held = self.mixture, self.mixture.split.held
        scales = self.centres[:, held]
        nodes = torch.cdist(points[:, held], scales, 1).argmin(1)
        shares = torch.bincount(nodes, minlength=len(scales)).to(points) / len(points)
        if int((shares > 0).sum()) >= 8:
            margins = Margins(scales, shares, quantile_table(scales[shares > 0], shares[shares > 0]))
            for node in nodes.unique().tolist():
                points[nodes == node] = mixture.spread(node, points[nodes == node][:, self.moved], margins, source)
        return points, float(1 / shares.square().sum())

    def _choose(self, count: int, source: torch.Generator) -> Tensor:
        return torch.searchsorted(self.proposal.cumsum(0), self.uniform(count, source)).clamp(
            max=len(self.proposal) - 1
        )

    def _move_to(self, nodes: Tensor) -> None:
        self.nodes, self._roots = nodes, None if self.roots is None else self.roots[nodes]

    def _apply(self, rows: Tensor, transposed: bool) -> Tensor:
        if self._roots is not None:
            return (rows[:, None] @ (self._roots if transposed else self._roots.mT))[:, 0]
        own = (self.precisions[node] for node in self.nodes.tolist())
        return torch.stack([p.whiten(row) if transposed else p.colour(row) for p, row in zip(own, rows, strict=True)])

    def start(self, count: int, source: torch.Generator) -> Spot:
        self._move_to(self._choose(count, source))
        noise = self.normal(count, source)
        spot = self.at(noise)
        return spot.where(spot.energy.isfinite(), self.at(0 * noise))

    def evaluate(self, white: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        point, rest = self.centres[self.nodes], self.mixture.split.rest
        point[:, rest] += self._apply(white, False)
        energy, slopes = self.potential.gradients(point)
        return energy, self._apply(slopes[:, rest], True), point

    def jump(self, spot: Spot, source: torch.Generator) -> Spot:
        for _ in range(self.jumps):
            spot = self._jump(spot, source)
        return spot

    def _jump(self, spot: Spot, source: torch.Generator) -> Spot:
        before, proposed = self.nodes, self._choose(len(self.nodes), source)
        self._move_to(proposed)
        there = self.at(spot.position)
        odds = spot.energy - there.energy + self.offsets[proposed] - self.offsets[before]
        accepted = (self.uniform(len(odds), source).log() < odds) & there.force.isfinite().all(1)
        self._move_to(proposed.where(accepted, before))
        return there.where(accepted, spot)
