"""The Gaussian q, the interface of its precision, and the expectations taken under it."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Protocol

import torch
from torch import Tensor

from ..._base.memory import CHUNK_ELEMENTS, rows_within
from ..._compiler.program.stages import Stage


def working_dtype(device: torch.device) -> torch.dtype:
    """Sums and linear algebra use float64 wherever the device has it."""
    return torch.float32 if device.type == "mps" else torch.float64


class Factored(Protocol):
    """A symmetric matrix, factored and made positive definite."""

    @property
    def repaired(self) -> bool:
        """Whether the floor, or a negative direction, changed the matrix."""

    @property
    def crude(self) -> bool:
        """Whether that repair is a last resort, worse than a shorter step that needs none."""

    def solve(self, vector: Tensor, budget: float) -> Tensor:
        """Solve for a step, shortening those of its parts that promise a fall above `budget`, if it can."""

    def precision(self, fall: float) -> Precision:
        """The matrix as the next precision, tempered if the mean step's promised `fall` shows it far off."""

    def covariance(self) -> Precision:
        """The next precision by the canonical update, which moves Σ linearly instead of P."""


class Precision(ABC):
    """An immutable precision matrix P = Σ⁻¹: dense, sparse, or of blocks.

    Symmetric matrices pass through this interface as flat tensors in the precision's own *local form*:
    whitened blocks when dense, the entries of the pattern when sparse. Linear combinations of them are
    valid, so the update blends them without knowing the form. Blocks have an update of their own, and no local form.
    """

    dim: int

    structure: str
    """Which correlations it has, as `result.structure` names them."""

    @property
    def matrix(self) -> Tensor:
        """P in local form."""
        raise NotImplementedError

    @property
    def dual(self) -> Tensor:
        """Σ in local form, weighted so that `dual @ matrix` is the trace of their product."""
        raise NotImplementedError

    @property
    @abstractmethod
    def log_det(self) -> float: ...

    @property
    @abstractmethod
    def sd(self) -> Tensor:
        """The marginal standard deviations."""

    def factor(self, matrix: Tensor, floor: float | None, logarithmic: bool = False) -> Factored:
        """Factor a matrix given in local form.

        It is repaired where it falls below `floor` times P. With no floor, an indefinite matrix raises
        `torch.linalg.LinAlgError`. If `logarithmic`, the matrix less P is the logarithm of the one meant.
        """
        raise NotImplementedError

    @abstractmethod
    def whiten(self, gradients: Tensor) -> Tensor:
        """Sᵀg for each row g, where `colour` applies S."""

    def solve(self, vector: Tensor) -> Tensor:
        """Σ @ vector, or that for each row."""
        return self.colour(self.whiten(vector))

    @abstractmethod
    def times(self, vectors: Tensor) -> Tensor:
        """P @ vector, or that for each row."""

    @abstractmethod
    def colour(self, noise: Tensor) -> Tensor:
        """Turn rows of standard normal noise into draws from N(0, Σ)."""

    @abstractmethod
    def stages(self) -> list[Stage]:
        """What `colour` does, for native code."""

    @abstractmethod
    def densely(self) -> Any:
        """The same matrix, as a `DensePrecision`."""

    @abstractmethod
    def scaled(self, factor: float) -> Precision:
        """The precision whose standard deviations are `factor` times these."""

    @abstractmethod
    def uncorrelated(self, sd: Tensor) -> Precision:
        """The diagonal precision with these sds, in this one's structure."""

    def adopt(self, other: Precision, curvature: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """`other.matrix`, `other.dual` and a curvature in other's local form, each in this local form."""
        raise NotImplementedError

    def residual(self, gradient: Tensor, curvature: Tensor) -> float:
        """The size of the natural gradient, in standard deviations."""
        raise NotImplementedError

    @property
    def leniency(self) -> float:
        """By how much to relax tolerances that apply to the worst of all the coordinates."""
        return max(1.0, 0.5 * math.log(self.dim))

    def unresolved(self, eps: float) -> int | None:
        """A coordinate so free, given the others so tight, that rounding at `eps` hides its curvature."""
        raise NotImplementedError

    @abstractmethod
    def pack(self) -> dict[str, Any]:
        """Plain tensors from which `unpack` rebuilds exactly this precision."""

    @abstractmethod
    def unpack(self, packed: dict[str, Any]) -> Precision:
        """A precision with this one's structure and the packed values."""

    def touching(self, flags: Tensor) -> Tensor:
        """Which entries of the local form lie in a flagged row or column, if those are uncorrelated with the rest."""
        raise NotImplementedError

    @abstractmethod
    def stretched(self, factors: Tensor) -> Precision:
        """The precision of the unknowns when each is multiplied by its factor."""

    def bend(self, matrix: Tensor, dual: Tensor) -> Tensor | None:
        """For offsets of P and Σ, the offset of ln P less that of P. None unless `factor` can exponentiate."""
        return None

    def spread(self, per_coordinate: Tensor) -> Tensor:
        """Lay out a number that is constant within each block like a matrix in local form."""
        raise NotImplementedError


@dataclass(frozen=True)
class Gaussian:
    loc: Tensor
    precision: Precision

    @property
    def entropy(self) -> float:
        return 0.5 * (self.precision.dim * math.log(2 * math.pi * math.e) - self.precision.log_det)

    def at(self, noise: Tensor) -> Tensor:
        return self.loc + self.precision.colour(noise)

    def noise(self, count: int, generator: torch.Generator | None = None) -> Tensor:
        shape = (count, self.precision.dim)
        return torch.randn(shape, generator=generator, dtype=self.loc.dtype, device="cpu").to(self.loc.device)

    def draws(self, count: int, generator: torch.Generator | None = None) -> Iterator[Tensor]:
        """Random points, in chunks that bound memory."""
        chunk = rows_within(CHUNK_ELEMENTS, self.precision.dim)
        for start in range(0, count, chunk):
            yield self.at(self.noise(min(chunk, count - start), generator))

    def generic_points(self, count: int = 8) -> Tensor:
        """A few draws, always the same, at which to compare two ways of computing a density."""
        return self.at(self.noise(count, torch.Generator().manual_seed(0)))

    def shifts(self, loc: Tensor, sd: Tensor) -> Tensor:
        """Per coordinate, how far another mean (in sds) or log sd is from this Gaussian's."""
        own = self.precision.sd
        return torch.maximum((loc - self.loc).abs() / own, (sd / own).log().abs())


@dataclass(frozen=True)
class Moments:
    """E[φ], E[∇φ] and E[∇²φ], the last in the local form of the precision they were taken under."""

    value: float
    gradient: Tensor
    curvature: Tensor
    central: Tensor | None = None
    """∇²φ at the mean, from an objective that has it at no cost."""
    error: float = 0.0
    """The spread of ln p − ln q over the root of the number of points, from an objective that can tell."""
    at_mean: bool = False
    """Whether they ignore the covariance, as in a search for the mode. Only `value` then measures progress."""

    @cached_property
    def finite(self) -> bool:
        # The squares must be finite too, since the update multiplies these by each other.
        size = float(self.gradient @ self.gradient) + float(self.curvature @ self.curvature)
        return math.isfinite(self.value + size)


@dataclass(frozen=True)
class Iterate:
    """A Gaussian together with its expectations."""

    gaussian: Gaussian
    moments: Moments

    @property
    def loss(self) -> float:
        """The negative ELBO, which is the paper's V less a constant."""
        return self.moments.value - self.gaussian.entropy

    @cached_property
    def residual(self) -> float:
        return self.gaussian.precision.residual(self.moments.gradient, self.moments.curvature)
