"""Coordinates in which the posterior is close to a standard normal, for chains to move in."""

from __future__ import annotations

import copy
from abc import ABC, abstractmethod
from functools import reduce
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..._core.algebra.gaussian import Gaussian
from ..._core.integration.potential import Potential
from ..nesting.margins import Margins, quantile_table
from ..posterior import Mixture
from .metric import LowRankChange, dense_change

# Up to this many unknowns, warm-up adapts a dense metric.
MAX_ADAPTED = 500
# Nodes are held as dense matrices if those have no more elements than this.
MAX_DENSE_NODES = 3 * 10**7
# This share of the jumps between nodes goes to any node, whatever its weight.
ANY_NODE = 0.1


class Spot(NamedTuple):
    """Where each chain is."""

    position: Tensor
    energy: Tensor
    force: Tensor
    """The energy's gradient."""
    point: Tensor
    """The position in the model's own unconstrained coordinates."""

    def rows(self, rows: Tensor) -> Spot:
        return Spot(*(part[rows] for part in self))

    def where(self, flags: Tensor, other: Spot) -> Spot:
        pairs = zip(self, other, strict=True)
        return Spot(*(torch.where(flags if own.dim() == 1 else flags[:, None], own, theirs) for own, theirs in pairs))


class Space(ABC):
    potential: Potential
    dim: int
    like: Tensor
    jumps = 0
    """The gradients that `jump` takes."""
    moved: Tensor | slice = slice(None)
    """The unknowns that trajectories move."""
    metric: Tensor | None = None
    """A, which warm-up adapts: a chain's position u stands for the whitened point ε = Au."""
    changes: tuple[LowRankChange, ...] = ()
    """The factors of A, where it is too large to be dense."""

    @abstractmethod
    def evaluate(self, white: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The energy, its whitened gradient, and the point."""

    def at(self, position: Tensor) -> Spot:
        if self.metric is None:
            white = reduce(lambda rows, change: change.times(rows), reversed(self.changes), position)
            energy, force, point = self.evaluate(white)
            return Spot(position, energy, reduce(lambda rows, c: c.transposed_times(rows), self.changes, force), point)
        energy, force, point = self.evaluate(position @ self.metric.T)
        return Spot(position, energy, force @ self.metric, point)

    def trajectory(self, start: Spot, momentum: Tensor, steps: Tensor, leaps: int) -> tuple[Spot, Tensor]:
        """Where that many leapfrog steps end, and the momentum there."""
        spot = start
        for leap in range(leaps):
            momentum = torch.addcmul(momentum, steps, spot.force, value=-1 if leap else -0.5)
            # A chain that has blown up goes on from its start, so that the model only sees finite points.
            position = torch.addcmul(spot.position, steps, momentum)
            spot = self.at(position.where(position.isfinite(), start.position))
        return spot, torch.addcmul(momentum, steps, spot.force, value=-0.5)

    def start(self, count: int, source: torch.Generator) -> Spot:
        noise = self.normal(count, source)
        spot = self.at(noise)
        for share in (0.3, 0.01, 0.0):
            # A draw that is far up a wall would force a tiny step on all the chains.
            usable = spot.energy < spot.energy.nan_to_num(torch.inf).min() + 4 * self.dim**0.5 + 30
            if not bool(usable.all()):
                spot = spot.where(usable, self.at(share * noise))
        return spot

    def normal(self, count: int, source: torch.Generator) -> Tensor:
        return torch.randn(count, self.dim, generator=source, dtype=self.like.dtype, device="cpu").to(self.like.device)

    def uniform(self, count: int, source: torch.Generator) -> Tensor:
        return torch.rand(count, generator=source, dtype=self.like.dtype, device="cpu").to(self.like.device)

    def among(self, rows: Tensor) -> Space:
        """The space of some of the chains."""
        return self

    def jump(self, spot: Spot, source: torch.Generator) -> Spot:
        """Any move that the space has beside the Hamiltonian one."""
        return spot

    def adapt(self, positions: Tensor, forces: Tensor, spot: Spot) -> Spot:
        """Learn better coordinates from warm-up draws, and express the spot in them."""
        if self.dim > MAX_ADAPTED:
            more = LowRankChange.of(positions, forces)
            self.changes = (*self.changes, more)
            return Spot(more.solve(spot.position), spot.energy, more.transposed_times(spot.force), spot.point)
        change = dense_change(positions, forces)
        if not bool(change.isfinite().all()):
            return spot
        self.metric = change if self.metric is None else self.metric @ change
        return Spot(torch.linalg.solve(change, spot.position.T).T, spot.energy, spot.force @ change, spot.point)


class Whitened(Space):
    """x = μ + Sε, with the Gaussian's μ and S."""

    def __init__(self, potential: Potential, gaussian: Gaussian) -> None:
        self.potential, self.gaussian, self.like, self.dim = potential, gaussian, gaussian.loc, len(gaussian.loc)
        self._native: Any = None

    def evaluate(self, white: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        point = self.gaussian.at(white)
        energy, slopes = self.potential.gradients(point)
        return energy, self.gaussian.precision.whiten(slopes), point

    def trajectory(self, start: Spot, momentum: Tensor, steps: Tensor, leaps: int) -> tuple[Spot, Tensor]:
        """A kernel takes all the steps itself, in the model's own coordinates, where each needs one product with Σ."""
        kernel = self.potential.fast_path.kernel()
        if kernel is None or self.dim > MAX_ADAPTED or kernel.calls_torch:
            return super().trajectory(start, momentum, steps, leaps)
        if self._native is None or self._native[0] is not self.metric:
            from ..._core.native.leapfrog import Leapfrog

            colours = self.gaussian.precision.colour(torch.eye(self.dim, device="cpu").to(self.like))
            root = colours.T if self.metric is None else colours.T @ self.metric
            self._native = self.metric, root, torch.linalg.inv(root), Leapfrog(kernel, root @ root.T)
        _, root, inverse, leapfrog = self._native
        ends = leapfrog(start.point, torch.addcmul(momentum, steps, start.force, value=-0.5) @ inverse, steps, leaps)
        if ends is None:
            return super().trajectory(start, momentum, steps, leaps)
        point, momentum, energy, slopes = ends
        spot = Spot((point - self.like) @ inverse.T, energy, slopes @ root, point)
        return spot, torch.addcmul(momentum @ root, steps, spot.force, value=0.5)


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
