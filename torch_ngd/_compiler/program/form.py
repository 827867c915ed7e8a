"""The program form: a list of nodes, each a flat vector that is computed once from earlier ones.

There are no shapes, views or writes. Whatever only moves elements has become a constant `Index` in a `Read`.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from functools import cached_property
from itertools import count
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

_NUMBERS = count()


class UntraceableError(Exception):
    """The function has no program. The message completes "because …"."""


class Index:
    """A table of places in a node. Equal tables are one object."""

    def __init__(self, table: np.ndarray) -> None:
        self.table = table

    def __len__(self) -> int:
        return len(self.table)

    @cached_property
    def grid(self) -> tuple[list[int], list[int]] | None:
        """The shape and the strides, if the table is a strided view that begins at its first place."""
        shape: list[int] = []
        strides: list[int] = []
        table = self.table
        while len(table) > 1:
            steps = table[1:] - table[:-1]
            run = int((steps != steps[0]).argmax()) + 1
            run = len(table) if run == 1 else run
            if steps[0] < 0 or len(table) % run or (np.diff(table.reshape(-1, run)) != steps[0]).any():
                return None
            shape, strides, table = [run, *shape], [int(steps[0]), *strides], table[::run]
        return shape, strides

    @property
    def is_range(self) -> bool:
        return self.grid is not None and self.grid[1] in ([], [1])


@dataclass(eq=False)
class Node:
    size: int
    dtype: torch.dtype
    """float32, float64 or bool. Integers are held in float64, and a complex number as two elements."""
    reads: tuple[Read, ...] = ()
    number: int = field(default_factory=_NUMBERS.__next__, init=False)
    """Later nodes have larger ones."""


class Read(NamedTuple):
    """The elements of a node, in order or by an index. A read of one element serves for any length."""

    node: Node
    index: Index | None = None  # type: ignore[assignment]

    @property
    def length(self) -> int:
        return self.node.size if self.index is None else len(self.index)


@dataclass(eq=False)
class Input(Node):
    """The point."""


@dataclass(eq=False, kw_only=True)
class Constant(Node):
    tensor: Tensor
    scalar: float | None
    """Its value, if it has one element."""


@dataclass(eq=False, kw_only=True)
class Map(Node):
    """An elementwise function of its reads, from the table in `elementwise.py`."""

    name: str


@dataclass(eq=False, kw_only=True)
class Sum(Node):
    """Zeros, to which each read is added at its targets. That makes sums, scatters and concatenations."""

    targets: tuple[Index | None, ...]

    def length(self, part: int) -> int:
        target = self.targets[part]
        return max(self.reads[part].length, self.size if target is None else len(target))


@dataclass(eq=False, kw_only=True)
class Cumsum(Node):
    """Running sums, which start again after every `period` elements."""

    period: int


@dataclass(eq=False, kw_only=True)
class Product(Node):
    """A constant m × k matrix times each k elements of the read."""

    matrix: Tensor


@dataclass(eq=False, kw_only=True)
class Call(Node):
    """Any other operation. Torch runs it, on reads that have a row for each point."""

    name: str
    function: Callable[..., Tensor]
    expansion: Callable[..., Any] | None = None
    """The same in the other nodes, if it is small enough for that to be faster as native code."""


@dataclass(eq=False, kw_only=True)
class Pullback(Node):
    """Given a call and its cotangent, those of the `wanted` reads of the call, one after another."""

    wanted: tuple[int, ...]


@dataclass(frozen=True)
class Program:
    input: Input
    outputs: dict[str, Read]
    """"value", and perhaps "gradient". Also "violations", if it holds only where Python branches as it did."""
    device: torch.device
    parameters: int = 0
    """This many of the input's elements, the last, are no unknowns but the model's own parameters."""

    @cached_property
    def nodes(self) -> list[Node]:
        """Those that the outputs need, each after its reads."""
        return needed(read.node for read in self.outputs.values())

    @cached_property
    def eps(self) -> float:
        """The rounding unit of its coarsest arithmetic."""
        single = any(node.dtype == torch.float32 and not isinstance(node, Constant) for node in self.nodes)
        return torch.finfo(torch.float32 if single else torch.float64).eps


def needed(roots: Iterable[Node]) -> list[Node]:
    pending = list(roots)
    seen = set(pending)
    while pending:
        for read in pending.pop().reads:
            if read.node not in seen:
                seen.add(read.node)
                pending.append(read.node)
    return sorted(seen, key=lambda node: node.number)
