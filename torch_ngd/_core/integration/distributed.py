"""Processes that each hold a shard of the data, and run the same algorithm on their summed potential.

Every decision is taken on numbers that all of them share, so they stay in step. Each exchange begins with a short
header, which proves that they are. A rank that fails sends its error in place of the next header, whatever exchange
that would have begun, so nobody waits for it.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, TypeVar

import numpy as np
import torch
import torch.distributed as dist
from torch import Tensor

from ..._base.errors import first_line

# What a header announces, if not the size of a sum.
_OBJECTS, _END = -1, -2
_INTERRUPTED = "KeyboardInterrupt: "
# Machines round differently, so their points may differ by this share.
DIGEST_TOLERANCE = 1e-5
Item = TypeVar("Item")


class Ranks:
    """A `torch.distributed` process group, or with None this process alone."""

    _depth = 0
    _reported: BaseException | None = None
    """The last error that all the ranks know of."""
    _broken: RuntimeError | None = None
    """Why they are out of step. Every exchange raises it until the outermost block ends, so that none can hide it."""

    def __init__(self, group: Any, device: torch.device) -> None:
        if group is not None and not (dist.is_available() and isinstance(group, dist.ProcessGroup)):
            raise TypeError(
                f"process_group must be a torch.distributed group, such as torch.distributed.group.WORLD, "
                f"not {group!r}."
            )
        self.group, self.device = group, device
        self.size = 1 if group is None else dist.get_world_size(group)
        self.rank = 0 if group is None else dist.get_rank(group)

    def sum(self, tensor: Tensor, digest: float = 0.0) -> Tensor:
        """In place. The `digest` is a number that must be the same on every rank."""
        if self.size > 1:
            self._meet(tensor.numel(), digest)
            with self._connected():
                dist.all_reduce(tensor, group=self.group)
        return tensor

    def sums(self, parts: Sequence[Tensor], digest: float = 0.0) -> list[Tensor]:
        """In one exchange."""
        if self.size == 1:
            return list(parts)
        totals = self.sum(torch.cat([part.reshape(-1) for part in parts]), digest).split([p.numel() for p in parts])
        return [total.view(part.shape).to(part.dtype) for total, part in zip(totals, parts, strict=True)]

    def array_sums(self, *parts: np.ndarray) -> list[np.ndarray]:
        if self.size == 1:
            return list(parts)
        return [total.numpy() for total in self.sums([torch.from_numpy(part) for part in parts])]

    def gather(self, item: Item) -> list[Item]:
        if self.size == 1:
            return [item]
        self._meet(_OBJECTS)
        return self._gathered(item)

    def agree(self, item: object) -> bool:
        """Whether every rank has an equal one."""
        first, *others = self.gather(item)
        return all(other == first for other in others)

    def first(self, tensor: Tensor) -> Tensor:
        """The first rank's copy of a tensor."""
        copies = self.gather(tensor if self.size == 1 else tensor.detach().cpu())
        if any(copy.shape != tensor.shape for copy in copies):
            raise ValueError(
                f"The ranks disagree on the shape of the unknowns: {[tuple(c.shape) for c in copies]}. "
                "Only the data may be sharded; every rank needs the same unknowns."
            )
        return copies[0].to(tensor.device)

    @contextmanager
    def together(self) -> Iterator[None]:
        """If the block raises on one rank, it raises on all: at their next exchange, or the outermost block's end."""
        if self.size == 1:
            yield
            return
        self._depth += 1
        try:
            yield
            if self._depth == 1:
                self._meet(_END)
        except BaseException as error:
            if error is not self._reported and self._broken is None:
                self._reported = error
                self._meet(_END, failure=f"{type(error).__name__}: {error}")
            raise
        finally:
            self._depth -= 1
            if not self._depth:
                self._reported = self._broken = None

    def _meet(self, size: int, digest: float = 0.0, failure: str | None = None) -> None:
        if self._broken is not None:
            raise self._broken
        header = torch.tensor([failure is not None, size, -size, digest, -digest], dtype=torch.float64, device="cpu")
        with self._connected():
            dist.all_reduce(header := header.to(self.device), dist.ReduceOp.MAX, self.group)
        has_failed, largest, minus_least, highest, minus_lowest = header.tolist()
        if has_failed:
            self._share_failures(failure)
        elif largest + minus_least or highest + minus_lowest > DIGEST_TOLERANCE * (1 + abs(highest)):
            raise self._break(
                "The ranks went out of step. Each must make the same calls, with the same model and arguments but for "
                "its rows, and with the same versions of the libraries."
            )

    def _share_failures(self, own: str | None) -> None:
        failures = {rank: text for rank, text in enumerate(self._gathered(own)) if text is not None}
        if set(failures.values()) == {_INTERRUPTED}:
            error: BaseException = KeyboardInterrupt()
        elif len(failures) == self.size:
            return
        else:
            error = self._break(" ".join(f"Rank {rank} failed with {text}" for rank, text in failures.items()))
        if own is None:
            self._reported = error
            raise error

    def _gathered(self, item: Item) -> list[Item]:
        items = [item] * self.size
        with self._connected():
            dist.all_gather_object(items, item, group=self.group)
        return items

    def _break(self, message: str) -> RuntimeError:
        error = RuntimeError(message)
        self._broken = error if self._depth else None
        return error

    @contextmanager
    def _connected(self) -> Iterator[None]:
        try:
            yield
        except RuntimeError as error:
            raise self._break(f"Another rank has died, or missed the group's timeout: {first_line(error)}") from error


ALONE = Ranks(None, torch.device("cpu"))
