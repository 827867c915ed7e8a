"""Pick the rows of subsampled plates."""

from __future__ import annotations

import torch
from torch import Tensor

from ..._base.seeding import generator


class Batches:
    """Shuffled passes, which cancel most of the noise that independent batches would leave."""

    def __init__(self, seed: int) -> None:
        self.seed, self.step = seed, 0
        self._orders: dict[str, tuple[int, Tensor]] = {}

    def __call__(self, plate: str, size: int, count: int) -> Tensor:
        sweep, position = divmod(self.step, size // count)
        if plate not in self._orders or self._orders[plate][0] != sweep or len(self._orders[plate][1]) != size:
            source = generator(self.seed, sweep, *plate.encode())
            self._orders[plate] = sweep, torch.randperm(size, generator=source, device="cpu")
        return self._orders[plate][1][position * count : (position + 1) * count]
