"""Sum a potential over processes that each hold a shard of the data.

Every decision is taken on all-reduced numbers, so the ranks stay in step, through failures too.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from ..algebra.gaussian import Gaussian, Moments
from ..options import Options
from .curvature import Estimate
from .objective import DenseObjective
from .potential import Potential

FEW_POINTS = 2048


class Ranks:
    """A `torch.distributed` process group, or with None this process alone."""

    def __init__(self, group: Any, device: torch.device) -> None:
        if group is not None and not (dist.is_available() and isinstance(group, dist.ProcessGroup)):
            raise TypeError(
                f"process_group must be a torch.distributed group, such as torch.distributed.group.WORLD, "
                f"not {group!r}."
            )
        self.group, self.device = group, device
        self.size = 1 if group is None else dist.get_world_size(group)
        self.rank = 0 if group is None else dist.get_rank(group)

    def sum(self, tensor: Tensor) -> Tensor:
        if self.group is not None:
            dist.all_reduce(tensor, group=self.group)
        return tensor

    def gather(self, item: Any) -> list[Any]:
        if self.group is None:
            return [item]
        items: list[Any] = [None] * self.size
        dist.all_gather_object(items, item, group=self.group)
        return items

    def first(self, tensor: Tensor) -> Tensor:
        """The first rank's copy of a tensor."""
        copies = self.gather(tensor if self.group is None else tensor.detach().cpu())
        if any(copy.shape != tensor.shape for copy in copies):
            raise ValueError(
                f"The ranks disagree on the shape of the unknowns: {[tuple(c.shape) for c in copies]}. "
                "Only the data may be sharded; every rank needs the same unknowns."
            )
        return copies[0].to(tensor.device)

    @contextmanager
    def together(self) -> Iterator[None]:
        """Run local work. If it raises on one rank, it raises on all, so that none waits for ever."""
        if self.group is None:
            yield
            return
        try:
            yield
        except BaseException as error:
            self._failures(f"{type(error).__name__}: {error}")
            raise
        failures = self._failures(None)
        if failures:
            raise RuntimeError(failures)

    def _failures(self, own: str | None) -> str:
        if not self.sum(torch.tensor([float(own is not None)], device=self.device)):
            return ""
        return " ".join(f"Rank {rank} failed with {text}" for rank, text in enumerate(self.gather(own)) if text)


class ShardedObjective(DenseObjective):
    """The sum of the ranks' potentials. Each must hold only its share of the prior."""

    def __init__(self, potential: Potential, blocks: Sequence[int], options: Options, seed: int, ranks: Ranks) -> None:
        super().__init__(potential, blocks, options, seed)
        self.ranks = ranks

    @property
    def work(self) -> int:
        return 1  # The ranks' work differs, and they must agree.

    def estimate(self, gaussian: Gaussian, level: int) -> Estimate:
        with self.ranks.together():
            local, values = super().estimate(gaussian, level)
        self._finite_here = local.finite
        parts = [values.new_tensor([local.value]), local.gradient, local.curvature, values]
        value, gradient, curvature, values = self.ranks.sum(torch.cat(parts)).split([len(p) for p in parts])
        return Moments(float(value), gradient, curvature), values

    def values(self, points: Tensor) -> Tensor:
        with self.ranks.together():
            values = super().values(points)
        return self.ranks.sum(values)

    def is_cheap(self, level: int) -> bool:
        return self.sizes[level] < FEW_POINTS

    def gradients(self, points: Tensor) -> Tensor:
        with self.ranks.together():
            gradients = super().gradients(points)
        return self.ranks.sum(gradients.contiguous())

    def explain(self, gaussian: Gaussian, level: int) -> str:
        with self.ranks.together():
            own = None if self._finite_here else super().explain(gaussian, level)
        texts = [f"On rank {rank}: {text}" for rank, text in enumerate(self.ranks.gather(own)) if text]
        return " ".join(texts) or "The sum of the ranks' losses is not finite. Rescale the data."

    def wall(self, gaussian: Gaussian) -> str | None:
        return next(filter(None, self.ranks.gather(super().wall(gaussian))), None)

    def audit(self, iterate: Any, level: int) -> str | None:
        return next(filter(None, self.ranks.gather(super().audit(iterate, level))), None)


def dense_objective(
    potential: Potential, blocks: Sequence[int], options: Options, seed: int, ranks: Ranks
) -> DenseObjective:
    if ranks.group is None:
        return DenseObjective(potential, blocks, options, seed)
    return ShardedObjective(potential, blocks, options, seed, ranks)
