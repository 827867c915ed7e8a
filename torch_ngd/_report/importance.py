"""Importance sampling of the posterior, from the fitted Gaussian mixed with a heavier-tailed copy."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Iterator
from types import ModuleType

import numpy as np
import torch
from torch import Tensor

from .._core.algebra.gaussian import CHUNK_ELEMENTS, Gaussian
from .._core.errors import ConvergenceWarning, require, warn
from .._core.seeding import generator

Density = Callable[[Tensor], Tensor]
"""φ at each row."""
Smoother = Callable[[Tensor], tuple[Tensor, float]]
"""Takes log importance ratios to normalised, Pareto-smoothed log weights, and k̂."""

# Every third draw is from a Student-t with the Gaussian's mean and scale. It reaches mass that the Gaussian
# would never visit, and keeps the weights bounded where the posterior's tails are only somewhat heavier.
WIDE_EVERY = 3
DEGREES = 3
MAX_ELEMENTS = 20_000_000


def import_arviz() -> ModuleType:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)  # Its notice of a coming release.
        return require("arviz", "arviz")


def smooth_with_arviz(log_ratios: Tensor) -> tuple[Tensor, float]:
    with np.errstate(over="ignore"):  # Its fit lets negligible weights overflow to zero.
        log_weights, k = import_arviz().psislw(log_ratios.cpu().numpy())
    return torch.as_tensor(log_weights).to(log_ratios), float(k)


def affordable(count: int, dim: int) -> int:
    """At most `count` draws, and fewer of a large Gaussian."""
    return min(count, max(150, MAX_ELEMENTS // dim))


class Pool:
    """Weighted draws. They are made again when needed, not stored, so that memory stays bounded."""

    def __init__(self, gaussian: Gaussian, density: Density, smooth: Smoother, count: int, seed: int) -> None:
        self.gaussian, self.count, self._seed, self._smooth = gaussian, count, seed, smooth
        pairs = [(density(gaussian.at(noise)), noise.square().sum(1)) for noise in self._noise()]
        potentials, squares = (torch.cat(column).cpu().double() for column in zip(*pairs, strict=True))
        dim = gaussian.precision.dim
        # Where the model is not finite it has no mass.
        target = (-potentials - 0.5 * gaussian.precision.log_det).nan_to_num(-math.inf, -math.inf, -math.inf)
        normal = -0.5 * (squares + dim * math.log(2 * math.pi))
        constant = math.lgamma((DEGREES + dim) / 2) - math.lgamma(DEGREES / 2) - dim / 2 * math.log(DEGREES * math.pi)
        student = constant - (DEGREES + dim) / 2 * torch.log1p(squares / DEGREES)
        mixture = torch.logaddexp(normal + math.log(WIDE_EVERY - 1), student) - math.log(WIDE_EVERY)
        self.log_ratios = (target - normal)[torch.arange(count) % WIDE_EVERY != 0]
        """ln p − ln q at the draws from the Gaussian itself."""
        self.weights = self.smoothed(target - mixture)[0].exp()
        self.effective = float(1 / self.weights.square().sum())

    def smoothed(self, log_ratios: Tensor) -> tuple[Tensor, float]:
        top = log_ratios.topk(len(log_ratios) // 5).values
        if float(top[0] - top[-1]) < 1e-4:
            return log_ratios.log_softmax(0), 0.0  # Equal ratios have no tail to fit.
        return self._smooth(log_ratios)

    def _noise(self) -> Iterator[Tensor]:
        source, chunk = generator(self._seed), max(1, CHUNK_ELEMENTS // self.gaussian.precision.dim)
        for start in range(0, self.count, chunk):
            noise = self.gaussian.noise(min(chunk, self.count - start), source)
            wide = noise[-start % WIDE_EVERY :: WIDE_EVERY]
            wide /= torch.randn(len(wide), DEGREES, generator=source).to(noise).square().mean(1, keepdim=True).sqrt()
            yield noise

    def offsets(self) -> Iterator[tuple[slice, Tensor]]:
        """The draws less the Gaussian's mean, in chunks, with their places in the pool."""
        start = 0
        for noise in self._noise():
            yield slice(start, start + len(noise)), self.gaussian.precision.colour(noise)
            start += len(noise)


def resample(
    gaussian: Gaussian, density: Density, smooth: Smoother, count: int, source: torch.Generator | None
) -> Tensor:
    """`count` rows, drawn in proportion to their weights from a pool about ten times as large."""
    size = max(count, affordable(min(max(10 * count, 6000), 200_000), gaussian.precision.dim))
    pool = Pool(gaussian, density, smooth, size, int(torch.randint(2**62, (), generator=source)))
    if not pool.effective > 0.02 * size:
        warn(
            f"Importance sampling kept only {pool.effective:.0f} effective draws of {size}, so these draws are "
            "unreliable. Reparameterise the model, or run NUTS.",
            ConvergenceWarning,
        )
    # Evenly spaced positions add less noise than independent ones.
    positions = (
        torch.randperm(count, generator=source) + torch.rand((), generator=source, dtype=torch.float64)
    ) / count
    chosen = torch.searchsorted(pool.weights.cumsum(0), positions).clamp(max=size - 1).to(gaussian.loc.device)
    points = gaussian.loc.repeat(count, 1)
    for places, offsets in pool.offsets():
        here = (chosen >= places.start) & (chosen < places.stop)
        points[here] += offsets[chosen[here] - places.start]
    return points
