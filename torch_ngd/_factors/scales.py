"""Find a program's scales, and what each node is once they are held."""

from __future__ import annotations

from enum import IntEnum

import numpy as np

from .._compiler.program.form import Call, Constant, Input, Map, Node, Program, Read, UntraceableError

# The most scales; and the most that come together, as in a correlation matrix. More than that are effects.
MAX_SCALES, MAX_TOGETHER = 24, 12
# One element must reach this many others to count as shared.
LEAST_SHARED = 3


class NotFactorableError(UntraceableError):
    """The message completes "because …"."""


class Degree(IntEnum):
    """How a node depends on the unknowns."""

    CONSTANT = 0
    SCALE = 1
    LINEAR = 2
    NONLINEAR = 3


class Degrees:
    """Of all the nodes, with the flagged unknowns held."""

    def __init__(self, program: Program, held: np.ndarray) -> None:
        self.held = held
        self._of: dict[Node, Degree] = {}
        for node in program.nodes:
            self._of[node] = self._degree(node)

    def __getitem__(self, item: Node | Read) -> Degree:
        if isinstance(item, Read) and isinstance(item.node, Input) and item.index is not None:
            return Degree.SCALE if self.held[item.index.table].all() else Degree.LINEAR
        return self._of[item.node if isinstance(item, Read) else item]

    def _degree(self, node: Node) -> Degree:
        if isinstance(node, Constant | Input):
            return Degree.CONSTANT if isinstance(node, Constant) else Degree.LINEAR
        degrees = [self[read] for read in node.reads]
        if max(degrees) != Degree.LINEAR:
            return max(degrees)
        if isinstance(node, Map):
            return Degree.LINEAR if is_linear(node, [each >= Degree.LINEAR for each in degrees]) else Degree.NONLINEAR
        return Degree.NONLINEAR if isinstance(node, Call) else Degree.LINEAR


def is_linear(node: Map, varies: list[bool]) -> bool:
    """In those of its operands that vary."""
    if node.name in ("add", "sub", "neg", "copy"):
        return True
    if node.name == "mul":
        return not all(varies)
    if node.name == "div":
        return not varies[1]
    return node.name == "where" and isinstance(node.reads[0].node, Constant)


def find_scales(program: Program) -> np.ndarray:
    """Flags the few unknowns that many elements share, after a nonlinear function or as a factor of other unknowns.

    Held, they leave a hierarchy's effects linear, whether it is written centred or not.
    """
    held = np.zeros(program.input.size, bool)
    # The smallest first: once `scale` is held, `scale * z` is linear, and z is no candidate any more.
    while candidates := _shared(program, held):
        smallest, before = min(map(len, candidates)), held.sum()
        for few in sorted((few for few in candidates if len(few) == smallest), key=lambda few: -candidates[few]):
            if held.sum() + len(few) <= min(MAX_SCALES, len(held) - 1):
                held[list(few)] = True
        if held.sum() == before:
            break
    return held


def _shared(program: Program, held: np.ndarray) -> dict[frozenset[int], float]:
    """Small sets of unknowns that are not yet held, and how many elements share each."""
    degrees = Degrees(program, held)
    supports: dict[Node, frozenset[int] | None] = {}
    candidates: dict[frozenset[int], float] = {}

    def support(read: Read) -> frozenset[int] | None:
        """The unknowns that it depends on, unless they are too many."""
        if not isinstance(read.node, Input):
            return supports[read.node]
        places = np.arange(read.node.size) if read.index is None else read.index.table
        distinct = np.flatnonzero((np.bincount(places, minlength=len(held)) > 0) & ~held)
        return frozenset(distinct.tolist()) if len(distinct) <= MAX_TOGETHER else None

    for node in program.nodes:
        own = [support(read) for read in node.reads]
        whole = None if None in own else frozenset[int]().union(*filter(None, own))
        supports[node] = whole if whole is None or len(whole) <= MAX_TOGETHER else None
        varies = [degrees[read] >= Degree.LINEAR for read in node.reads]
        is_product = isinstance(node, Map) and node.name in ("mul", "div") and all(varies)
        for read, few in zip(node.reads, own, strict=True):
            if few and (degrees[read] == Degree.NONLINEAR or is_product or isinstance(node, Call)):
                distinct = len(few) if isinstance(read.node, Input) else min(read.node.size, read.length)
                if (reach := max(node.size, read.length) / distinct) >= LEAST_SHARED:
                    candidates[few] = max(candidates.get(few, 0), reach)
    return candidates
