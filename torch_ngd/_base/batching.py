"""Run the user's code on many points at once where that works, and in a loop where it does not."""

from __future__ import annotations

import traceback
import warnings
from collections.abc import Callable, Iterable, Sequence
from contextlib import ExitStack
from typing import Any

import torch
from torch import Tensor

from .errors import PerformanceWarning, first_line, warn
from .memory import memory_limit

_LIBRARIES = ("pyro.", "torch.distributions.")


def is_out_of_memory(error: BaseException) -> bool:
    """On a CPU, torch reports a failed allocation as a plain RuntimeError."""
    on_cpu = isinstance(error, RuntimeError) and any(
        words in str(error) for words in ("can't allocate memory", "not enough memory", "bad_alloc", "out of memory")
    )
    return on_cpu or isinstance(error, MemoryError | torch.cuda.OutOfMemoryError)


def is_library(module: str) -> bool:
    return module.startswith(_LIBRARIES)


class Batcher:
    """Remembers the first of several ways that runs a function, the last of which is a loop."""

    def __init__(self, subject: str) -> None:
        self.subject = subject
        self.announce = True
        self.vectorised = True
        self._way, self._tried = 0, False

    def run(self, ways: Sequence[Callable[[], Any]], loop: Callable[[], Any]) -> Any:
        if not self.vectorised:
            return loop()
        for number in range(self._way, len(ways)):
            try:
                with ExitStack() as stack:
                    if not self._tried:
                        # A way that is about to be abandoned should not complain of its speed.
                        stack.enter_context(warnings.catch_warnings())
                        warnings.filterwarnings("ignore", "There is a performance drop")
                    results = ways[number]()
            except Exception as error:
                if isinstance(error, torch.linalg.LinAlgError) or is_out_of_memory(error):
                    raise
                advice = _advice(error)
            else:
                self._way, self._tried = number, True
                return results
        # An error that is the function's own recurs in the loop, and surfaces there as itself.
        results = loop()
        self.use_loop(advice)
        return results

    def use_loop(self, advice: str) -> None:
        if self.vectorised and self.announce:
            message = f"{self.subject} cannot be vectorised with torch.vmap, so it runs in a slower loop. {advice}"
            warn(message, PerformanceWarning)
        self.vectorised = False


def _advice(error: Exception) -> str:
    modules = [frame.f_globals.get("__name__", "") for frame, _ in traceback.walk_tb(error.__traceback__)]
    outside = [name for name in modules if is_library(name) or name.split(".")[0] not in ("torch", "torch_ngd")]
    if outside and is_library(outside[-1]):
        return f"The obstacle is inside {outside[-1]}, not in your code: {first_line(error)}"
    return f"For speed, avoid .item(), in-place writes and branches on the unknowns. The cause: {first_line(error)}"


def stacked(results: Sequence[Any]) -> Any:
    """Stack tensors, or dictionaries of them."""
    if isinstance(results[0], dict):
        return {name: torch.stack([result[name] for result in results]) for name in results[0]}
    return torch.stack(list(results))


def gathered(chunks: Iterable[Any], count: int) -> Any:
    """Join chunks (tensors, or dictionaries of them) into outputs of `count` rows that are allocated once.

    Small results that are kept between large temporaries would stop the heap from reusing their memory.
    """
    outputs: dict[Any, Tensor] = {}
    start = 0
    for chunk in chunks:
        parts = chunk if isinstance(chunk, dict) else {None: chunk}
        if not outputs:
            _check_memory(parts, count)
        for name, part in parts.items():
            if name not in outputs:
                outputs[name] = part.new_empty((count, *part.shape[1:]))
            outputs[name][start : start + len(part)] = part
        start += len(next(iter(parts.values()), ()))
        del chunk, parts
    return outputs.get(None, outputs)


def _check_memory(parts: dict[Any, Tensor], count: int) -> None:
    size = count * sum(part.shape[1:].numel() * part.element_size() for part in parts.values() if part.is_cpu)
    if size > 2**24 and size > memory_limit():
        raise ValueError(
            f"{count:,} draws would take {size / 1e9:.3g} GB, above the limit of {memory_limit() / 1e9:.3g} GB, four "
            "fifths of the machine's memory. Ask for fewer draws, fewer sites or fewer rows."
        )
