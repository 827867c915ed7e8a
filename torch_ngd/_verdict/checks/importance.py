"""Importance sampling of the posterior, from the fitted Gaussian mixed with a heavier-tailed copy."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from functools import cached_property

import torch
from torch import Tensor

from ..._base.batching import gathered
from ..._base.errors import ConvergenceWarning, warn
from ..._base.memory import CHUNK_ELEMENTS, STORE, rows_within
from ..._base.seeding import generator
from ..._core.algebra.gaussian import Gaussian
from .pareto import smooth

Density = Callable[[Tensor], Tensor]
"""φ at each row."""

# Every third draw is from a Student-t with the Gaussian's mean and scale. It reaches mass that the Gaussian
# would never visit, and keeps the weights bounded where the posterior's tails are only somewhat heavier.
WIDE_EVERY, DEGREES = 3, 3
# Fewer draws than this give no estimate of the ELBO, or of the tail.
FEWEST_IN_POOL = 150


def affordable(count: int, dim: int) -> int:
    """At most `count` draws, and fewer of a large Gaussian."""
    return min(count, max(FEWEST_IN_POOL, STORE // dim))


def log_mean_error(effective: float, count: int) -> float:
    """The standard error of ln(mean weight). Its square is Var(w) / (n·E[w]²), which is 1/effective − 1/n."""
    return math.sqrt(max(1 / effective - 1 / count, 0))


class Pool:
    """Weighted draws. They are made again when needed, not stored, so that memory stays bounded."""

    def __init__(self, gaussian: Gaussian, density: Density, count: int, seed: int) -> None:
        self.gaussian, self.count, self._seed = gaussian, count, seed
        pairs = (torch.stack([density(gaussian.at(noise)), noise.square().sum(1)], 1) for noise in self._noise())
        potentials, squares = gathered(pairs, count).cpu().double().T
        dim = gaussian.precision.dim
        # Where the model is not finite it has no mass.
        target = (-potentials - 0.5 * gaussian.precision.log_det).nan_to_num(-math.inf, -math.inf, -math.inf)
        normal = -0.5 * (squares + dim * math.log(2 * math.pi))
        constant = math.lgamma((DEGREES + dim) / 2) - math.lgamma(DEGREES / 2) - dim / 2 * math.log(DEGREES * math.pi)
        student = constant - (DEGREES + dim) / 2 * torch.log1p(squares / DEGREES)
        mixture = torch.logaddexp(normal + math.log(WIDE_EVERY - 1), student) - math.log(WIDE_EVERY)
        self.is_gaussian = torch.arange(count, device="cpu") % WIDE_EVERY != 0
        self.log_ratios = (target - normal)[self.is_gaussian]
        """ln p − ln q at the draws from the Gaussian itself."""
        self.log_mean = float((target - mixture).logsumexp(0)) - math.log(count)
        """Of the weights, which estimates the evidence."""
        self.weights = smooth(target - mixture)[0].exp()
        self.effective = float(1 / self.weights.square().sum())

    @property
    def pareto_k(self) -> float:
        return smooth(self.log_ratios)[1]

    @cached_property
    def errors(self) -> tuple[Tensor, Tensor]:
        """How far the weights move each mean, in sds, and each log sd."""
        sd = self.gaussian.precision.sd
        first, second, weights = torch.zeros_like(sd), torch.zeros_like(sd), self.weights.to(sd)
        for places, offsets in self.offsets():
            scores = offsets / sd
            first, second = first + weights[places] @ scores, second + weights[places] @ scores**2
        return first, 0.5 * (second - first**2).clamp(min=0).log()

    def resampled(self, count: int, source: torch.Generator | None) -> Tensor:
        chosen = systematic_resample(self.weights, count, source).to(self.gaussian.loc.device)
        points = self.gaussian.loc.repeat(count, 1)
        for places, offsets in self.offsets():
            here = (chosen >= places.start) & (chosen < places.stop)
            points[here] += offsets[chosen[here] - places.start]
        return points

    def _noise(self) -> Iterator[Tensor]:
        source, chunk = generator(self._seed), rows_within(CHUNK_ELEMENTS, self.gaussian.precision.dim)
        for start in range(0, self.count, chunk):
            # Single precision is several times as quick to draw, and the wide draws reach the far tails.
            shape = min(chunk, self.count - start), self.gaussian.precision.dim
            noise = torch.randn(shape, generator=source, dtype=torch.float32, device="cpu").to(self.gaussian.loc)
            wide = noise[-start % WIDE_EVERY :: WIDE_EVERY]
            normals = torch.randn(len(wide), DEGREES, generator=source, device="cpu").to(noise)
            wide /= normals.square().mean(1, keepdim=True).sqrt()  # Student's t is a normal over √(χ²/ν).
            yield noise

    def offsets(self) -> Iterator[tuple[slice, Tensor]]:
        """The draws less the Gaussian's mean, in chunks, with their places in the pool."""
        start = 0
        for noise in self._noise():
            yield slice(start, start + len(noise)), self.gaussian.precision.colour(noise)
            start += len(noise)


def resample(gaussian: Gaussian, density: Density, count: int, source: torch.Generator | None) -> Tensor:
    """`count` rows, drawn in proportion to their weights from a pool about ten times as large."""
    size = max(count, affordable(min(max(10 * count, 6000), 200_000), gaussian.precision.dim))
    pool = Pool(gaussian, density, size, int(torch.randint(2**62, (), generator=source, device="cpu")))
    if not pool.effective > 0.02 * size:
        warn(
            f"Importance sampling kept only {pool.effective:.0f} effective draws of {size}, so these draws are "
            "unreliable. Use result.refine() instead.",
            ConvergenceWarning,
        )
    return pool.resampled(count, source)


def systematic_resample(weights: Tensor, count: int, source: torch.Generator | None) -> Tensor:
    """Indices in proportion to the weights, in random order. Even spacing adds less noise than independence."""
    start = torch.rand((), generator=source, dtype=torch.float64, device="cpu")
    positions = (torch.randperm(count, generator=source, device="cpu") + start) / count
    return torch.searchsorted(weights.cumsum(0), positions.to(weights)).clamp(max=len(weights) - 1)
