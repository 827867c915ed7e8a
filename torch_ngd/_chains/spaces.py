"""Coordinates in which the posterior is close to a standard normal, for chains to move in."""

from __future__ import annotations

from abc import ABC, abstractmethod
from functools import reduce
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._core.algebra.gaussian import Gaussian
from .._core.integration.potential import Potential
from .metric import LowRankChange, dense_change

# Up to this many unknowns, warm-up adapts a dense metric.
MAX_ADAPTED = 500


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
            from .._compiler.native.leapfrog import Leapfrog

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
