"""Hamiltonian trajectories of a potential under a metric: in native code where the potential is, and else in torch."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import torch
from torch import Tensor

from .._core.integration.potential import Potential
from .metric import Metric

if TYPE_CHECKING:
    from .._compiler.native.leapfrog import Leapfrog


class Spot(NamedTuple):
    """Where each chain is."""

    point: Tensor
    energy: Tensor
    gradient: Tensor

    def rows(self, rows: Tensor) -> Spot:
        return Spot(*(part[rows] for part in self))

    def where(self, flags: Tensor, other: Spot) -> Spot:
        pairs = zip(self, other, strict=True)
        return Spot(*(torch.where(flags if own.dim() == 1 else flags[:, None], own, theirs) for own, theirs in pairs))


class Dynamics:
    def __init__(self, potential: Potential, metric: Metric) -> None:
        self.potential, self.metric = potential, metric
        self._leapfrog: Leapfrog | None = None

    def at(self, points: Tensor) -> Spot:
        return Spot(points, *self.potential.gradients(points))

    def trajectory(self, start: Spot, momentum: Tensor, steps: Tensor, leaps: int) -> tuple[Spot, Tensor]:
        """Where that many leapfrog steps end, and the whitened momentum there."""
        kernel = self.potential.fast_path.kernel()
        if kernel is not None and not kernel.calls_torch and self.potential.ranks.size == 1:
            if self._leapfrog is None:
                from .._compiler.native.leapfrog import Leapfrog

                self._leapfrog = Leapfrog(kernel, self.metric.stages())
            if (ends := self._leapfrog(start.point, momentum, start.gradient, steps, leaps)) is not None:
                point, momentum, gradient, energy = ends
                return Spot(point, energy, gradient), momentum
        spot, metric = start, self.metric
        for leap in range(leaps):
            momentum = torch.addcmul(momentum, steps, metric.whiten(spot.gradient), value=-1 if leap else -0.5)
            point = torch.addcmul(spot.point, steps, metric.colour(momentum))
            # A chain that has blown up goes on from its start, so that the model only sees finite points.
            spot = self.at(point.where(point.isfinite(), start.point))
        return spot, torch.addcmul(momentum, steps, metric.whiten(spot.gradient), value=-0.5)
