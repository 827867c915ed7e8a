"""A potential, seen through a few antithetic pairs of draws."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from ..._base.memory import LARGEST_TENSOR
from ..._base.seeding import generator
from ..algebra.gaussian import Gaussian, Moments
from ..integration.objective import PotentialObjective
from ..integration.potential import Potential
from .grouping import Grouping

# Pairs of draws for one update, by level. The first fills the lanes of a native kernel.
PAIRS = (4, 8, 16, 32, 64, 128)
# The unknowns take their strata in this many different orders.
ORDERS = 64


class BlockObjective(PotentialObjective):
    first_final = 0
    sizes = tuple(2 * pairs for pairs in PAIRS)

    def __init__(self, potential: Potential, grouping: Grouping, seed: int) -> None:
        super().__init__(potential)
        self.grouping, self.seed = grouping, seed
        self.after_update: Callable[[Tensor], float] | None = None
        """Is given each update's last points, moves the model's own parameters, and returns the nats that promises."""

    @property
    def may_abandon_start(self) -> bool:
        return False  # In a large model the origin is often a saddle, whose symmetry a random start breaks.

    def both(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """φ and ∇φ at each row."""
        self.evaluations += len(points)
        return self.potential.gradients(points)

    def noise(self, level: int, source: torch.Generator, like: Tensor) -> Iterator[Tensor]:
        """One of each pair, in chunks. Within a chunk, each unknown's draws fall in different strata of their size."""
        pairs = PAIRS[level]
        while pairs > PAIRS[0] and 2 * pairs * len(like) > LARGEST_TENSOR:
            pairs //= 2
        for _ in range(PAIRS[level] // pairs):
            strata = torch.rand(pairs, ORDERS, generator=source, device="cpu").argsort(0).float()
            strata = strata.index_select(1, torch.randint(ORDERS, like.shape, generator=source, device="cpu"))
            within = 2 * torch.rand(strata.shape, generator=source, dtype=torch.float32, device="cpu") - 1
            shares = ((strata.copysign(within) + within) / pairs).clamp(-1 + 1e-7, 1 - 1e-7)
            yield (math.sqrt(2) * shares.erfinv()).to(like)

    def nodes(self, gaussian: Gaussian, level: int) -> Iterator[tuple[Tensor, Tensor]]:
        for half in self.noise(level, generator(self.seed, hash(gaussian.entropy)), gaussian.loc):
            yield torch.cat([half, -half]), half.new_full((2 * len(half),), 1 / self.sizes[level])

    def moments(self, gaussian: Gaussian, level: int) -> Moments:
        """Without the curvature, and always from the same draws: enough to choose a start."""
        half = next(self.noise(0, generator(self.seed), gaussian.loc))
        values, gradients = self.both(gaussian.at(torch.cat([half, -half])))
        return Moments(float(values.mean()), gradients.abs().mean(0), values[:0])
