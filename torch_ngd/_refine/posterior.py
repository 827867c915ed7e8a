"""What refinement puts in the Gaussian's place, and the simplest such thing: stored draws."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._base.memory import CHUNK_ELEMENTS, rows_within
from .._base.seeding import generator
from .._core.algebra.dense import DensePrecision
from .._core.algebra.gaussian import Gaussian

# Up to this many unknowns, a covariance costs less than the refinement did.
MAX_MATCHED = 1500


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

    def gaussian(self, fitted: Gaussian) -> Gaussian:
        """With the same mean and covariance. Where that is dear or noisy, the correlations are the `fitted` ones."""
        dim = len(fitted.loc)
        if dim > MAX_MATCHED or (self.sds is None and len(self.locs) < 2 * dim):
            return Gaussian(self.mean, fitted.precision.stretched(self.sd / fitted.precision.sd))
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


class Draws(Posterior):
    def __init__(self, points: Tensor, chains: int = 0) -> None:
        """With `chains`, the rows hold one draw of each chain after another."""
        self.chains = chains
        self.locs, self.sds, self.weights = points, None, points.new_full((len(points),), 1 / len(points))

    def draws(self, count: int, generator: torch.Generator | None = None) -> Iterator[Tensor]:
        rows = torch.randperm(len(self.locs), generator=generator, device="cpu")
        chosen = rows[torch.arange(count, device="cpu") % len(rows)].to(self.locs.device)
        return (self.locs[part] for part in chosen.split(rows_within(CHUNK_ELEMENTS, self.locs.shape[1])))

    def quantiles(self, levels: Tensor) -> Tensor:
        ranks = (levels * len(self.locs)).long().clamp(max=len(self.locs) - 1).tolist()
        return torch.from_numpy(np.sort(self.locs.T.contiguous().cpu().numpy())[:, ranks].T).to(self.locs)

    def pack(self) -> dict[str, Any]:
        return {"locs": self.locs, "chains": self.chains}
