"""Tell whether a density is still the one that was fitted, though the model may read its data from anywhere."""

from __future__ import annotations

import math
from dataclasses import dataclass, fields
from typing import Any

import torch
from torch import Tensor

from .._base.batching import is_out_of_memory
from .._base.chance import ROUNDINGS
from .._base.errors import ChangedError
from .._base.seeding import generator
from .._core.algebra.gaussian import Gaussian
from .._core.integration.audit import roughness
from .._core.integration.potential import Potential
from .._verdict.checks.response import respond
from .._verdict.target import Target

# Another machine, or another number of threads, moves φ by a few times its rounding, or by this much.
LEAST_NATS = 1e-6
# An old file has no fingerprint, so its ELBO is estimated anew from so many draws, and may be off by so many nats more.
ELBO_DRAWS, STATIONARY = 512, 0.1


@dataclass(frozen=True, eq=False)
class Fingerprint:
    """φ at one generic point of the posterior, and a digest of each value that the model reports there."""

    point: Tensor
    value: float
    digests: dict[str, tuple[float, float]]
    """By site, a projection of its value, and its norm."""
    eps: float

    @classmethod
    def of(cls, potential: Potential, gaussian: Gaussian) -> Fingerprint:
        found = cls.at(potential, gaussian.at(0.5 * gaussian.noise(1, generator(9)))[0])
        return found if math.isfinite(found.value) else cls.at(potential, gaussian.loc)

    @classmethod
    def at(cls, potential: Potential, point: Tensor) -> Fingerprint:
        try:
            value, reported = potential.read(point)
        except torch.linalg.LinAlgError:
            value, reported = math.nan, {}
        digests = {name: _digest(each) for name, each in reported.items()}
        return cls(point, value, digests, torch.finfo(potential.dtype).eps)

    def again(self, potential: Potential) -> Fingerprint:
        try:
            return self.at(potential, self.point)
        except Exception as error:
            if is_out_of_memory(error):
                raise
            raise ChangedError("The model no longer runs at a point where it did.") from error

    def same_density(self, other: Fingerprint, potential: Potential, gaussian: Gaussian) -> bool:
        """`other` was taken from `potential` at this one's point."""
        if not math.isfinite(self.value) or not math.isfinite(other.value):
            return math.isfinite(self.value) == math.isfinite(other.value)
        gap = abs(self.value - other.value) - LEAST_NATS - 4 * max(self.eps, other.eps) * abs(self.value)
        return gap <= 0 or gap <= ROUNDINGS * roughness(lambda points: potential.plain(points, False)[0], gaussian)

    def changed_sites(self, other: Fingerprint) -> set[str]:
        tolerance = math.sqrt(max(self.eps, other.eps))
        return {
            name
            for name, (projection, norm) in self.digests.items()
            if name not in other.digests or abs(other.digests[name][0] - projection) > tolerance * norm
        }

    def pack(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}


def _digest(value: Tensor) -> tuple[float, float]:
    flat = value.detach().cpu().double().flatten().nan_to_num(0.0, 0.0, 0.0)
    return float(flat @ torch.arange(len(flat), dtype=flat.dtype, device="cpu").cos()), float(flat.norm())


def is_fit_of(target: Target, gaussian: Gaussian, loss: float, points: int) -> bool:
    """For a result that has no fingerprint: whether its Gaussian is still the best one, and has the same ELBO.

    `loss` is the negative ELBO that the fit found with that many `points`.
    """
    noise = gaussian.noise(ELBO_DRAWS, generator(9))
    log_q = 0.5 * (gaussian.precision.log_det - (noise.square() + math.log(2 * math.pi)).sum(1))
    ratios = target.potential.values(gaussian.at(noise)) + log_q
    error = float(ratios.std()) * math.sqrt(1 / ELBO_DRAWS + 1 / max(points, 1))
    if not abs(float(ratios.mean()) - loss) < 4 * error + STATIONARY:
        return False
    if not target.differentiable:
        return True
    response = respond(target.potential.gradients, gaussian, ELBO_DRAWS, 0)
    return float(torch.maximum(response.mean_errors, response.curvature_errors).max()) < STATIONARY
