"""Help `torch.vmap` through Pyro's and torch's own distributions.

They do four things that it forbids: read `.data`, write into a fresh tensor, index by a mask, and branch on a
value. A function mode mends each wherever library code does it, so no distribution needs a copy of its own.
"""

from __future__ import annotations

import sys
from collections.abc import Callable
from contextlib import nullcontext
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from ..._base.batching import is_library
from ..._base.internals import batched_data, is_batched, plain_dirichlet_draws, tree_leaves, tree_map, unbatched, viewed
from .._internals import plain_safe_log

# Beyond this many paths through the branches, groups of points are hardly cheaper than a loop.
MAX_FORKS = 8
_CONCRETE = frozenset(["__bool__", "__int__", "__float__", "__index__", "item", "tolist"])
_AUGMENTED = frozenset(["__setitem__", "__iadd__", "__isub__", "__imul__", "__itruediv__", "__iand__", "__ior__"])
_RANDOM = frozenset(["normal_", "uniform_", "exponential_", "cauchy_", "bernoulli_", "random_", "geometric_"])
Place = tuple[Any, int]
"""A code object, and an instruction in it."""


class _Fork(BaseException):
    """The points disagree on a branch. Those that are flagged go one way."""

    def __init__(self, flags: Tensor) -> None:
        self.flags = flags


class _Retry(BaseException):
    """A tensor turned out to need a row for each point."""


class Assistant:
    """Maps a function over points, and remembers which of the library's tensors get written to."""

    def __init__(self) -> None:
        self._written: set[Place] = set()

    def map(self, function: Callable[[Tensor], Any], points: Tensor, randomness: str = "same") -> Any:
        def mended(point: Tensor) -> Any:
            with _Mend(point, self._written, randomness == "different"):
                return function(point)

        pending, done, forks = [torch.arange(len(points), device=points.device)], [], 0
        with plain_safe_log(), plain_dirichlet_draws() if randomness == "different" else nullcontext():
            while pending:
                rows = pending.pop()
                try:
                    done.append((rows, torch.vmap(mended, randomness=randomness)(points[rows] if forks else points)))
                except _Retry:
                    pending.append(rows)
                except _Fork as fork:
                    forks += 1
                    if forks > MAX_FORKS:
                        error = RuntimeError("its branches differ from point to point")
                        raise error.with_traceback(fork.__traceback__) from None
                    pending += [rows[fork.flags], rows[~fork.flags]]
        if not forks:
            return done[0][1]
        order = torch.cat([rows for rows, _ in done]).argsort()
        return tree_map(lambda *parts: torch.cat(parts)[order], *(results for _, results in done))


class _Mend(TorchFunctionMode):
    def __init__(self, point: Tensor, written: set[Place], draws_differ: bool) -> None:
        super().__init__()
        self.written, self.anywhere = written, point.new_ones((), dtype=torch.bool)
        self.draws_differ = draws_differ
        self.origins: dict[int, tuple[Tensor, Place]] = {}

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs, frame = kwargs or {}, sys._getframe(1)
        while frame.f_code.co_name == "__torch_function__" and frame.f_back is not None:
            frame = frame.f_back
        if not is_library(frame.f_globals.get("__name__", "")):
            return func(*args, **kwargs)
        name = getattr(func, "__name__", "")
        if name == "__get__" and func.__self__.__name__ == "data" and is_batched(args[0]):
            return batched_data(args[0])
        if name in ("new", "new_tensor") and is_batched(args[0]):  # Older versions of torch cannot.
            args = (unbatched(args[0]), *args[1:])
        if name == "binomial":  # vmap sizes the draws by the counts alone.
            args = (torch.where(self.anywhere, args[0], args[0]), *args[1:])
        if name in _CONCRETE:
            return func(_agreed(args[0]))
        if name in _AUGMENTED or (name.endswith("_") and not name.endswith("__")):
            draws = self.draws_differ and name in _RANDOM
            self._check_target(args[0], (args[1:], kwargs, self.anywhere if draws else None))
            if name == "__setitem__" and _is_mask(args[1]) and not isinstance(args[2], Tensor):
                mask = args[1]
                args[0].masked_fill_(mask.reshape(mask.shape + (1,) * (args[0].dim() - mask.dim())), args[2])
                return None
            if name == "clamp_" and not unbatched(args[0] * self.anywhere).requires_grad:
                return args[0].copy_(args[0].clamp(*args[1:], **kwargs))  # vmap would loop over this one.
        if name in ("__getitem__", "__setitem__"):
            index = tree_map(lambda part: _agreed(part) if _is_mask(part) else part, args[1])
            args = (args[0], index, *args[2:])
        result = func(*args, **kwargs)
        if isinstance(result, Tensor) and not is_batched(result) and id(result) not in self.origins:
            place = frame.f_code, frame.f_lasti
            if place in self.written:
                return torch.where(self.anywhere, result, result)
            self.origins[id(result)] = result, place
        return result

    def _check_target(self, target: Any, operands: Any) -> None:
        if isinstance(target, Tensor) and not is_batched(target) and any(map(is_batched, tree_leaves(operands))):
            origin = self.origins.get(id(viewed(target)))
            if origin is not None:
                self.written.add(origin[1])
                raise _Retry


def _is_mask(index: Any) -> bool:
    return is_batched(index) and index.dtype == torch.bool


def _agreed(tensor: Tensor) -> Tensor:
    """The one value that a tensor has at all the points."""
    if not is_batched(tensor):
        return tensor
    rows = unbatched(tensor).detach()
    same = (rows == rows[0]).reshape(len(rows), -1).all(1)
    same[0] = True
    if not bool(same.all()):
        raise _Fork(same)
    return rows[0]
