"""Find a program's scales, and what each node is once they are held."""

from __future__ import annotations

from collections import Counter
from enum import IntEnum

import numpy as np

from .._base.limits import MAX_SCALES
from .._compiler.program.building import distinct as distinct_numbers
from .._compiler.program.form import Call, Constant, Input, Map, Node, Program, Read, UntraceableError
from .._compiler.program.linearity import is_linear

# More unknowns than this together are effects and not scales, unless they multiply other unknowns.
MAX_TOGETHER = 12
# One element must reach this many others to count as shared.
LEAST_SHARED = 3
# Or this many operations must join it to other unknowns, as in a Python loop.
LEAST_JOINED = 12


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


def find_scales(program: Program) -> np.ndarray:
    """Flags the few unknowns that many elements share, after a nonlinear function or as a factor of other unknowns.

    Held, they leave a hierarchy's effects linear, whether it is written centred or not. The model's own parameters are
    always held.
    """
    unknowns = program.input.size - program.parameters
    held = np.arange(program.input.size) >= unknowns
    # The smallest first: once `scale` is held, `scale * z` is linear, and z is no candidate any more.
    while candidates := _shared(program, held):
        smallest, before = min(map(len, candidates)), held.sum()
        for few in sorted((few for few in candidates if len(few) == smallest), key=lambda few: -candidates[few]):
            if held[:unknowns].sum() + len(few) <= min(MAX_SCALES, unknowns - 1):
                held[list(few)] = True
        if held.sum() == before:
            break
    return held


def _shared(program: Program, held: np.ndarray) -> dict[frozenset[int], float]:
    """Small sets of unknowns that are not yet held, and how many elements share each."""
    degrees = Degrees(program, held)
    supports: dict[Node, frozenset[int] | None] = {}
    candidates: dict[frozenset[int], float] = {}
    joined: Counter[frozenset[int]] = Counter()

    def support(read: Read) -> frozenset[int] | None:
        """The unknowns that it depends on, unless they are too many."""
        if not isinstance(read.node, Input):
            return supports[read.node]
        places = np.arange(read.node.size) if read.index is None else read.index.table
        distinct = distinct_numbers(places)[0]
        distinct = distinct[~held[distinct]]
        return frozenset(distinct.tolist()) if len(distinct) <= MAX_SCALES else None

    for node in program.nodes:
        own = [support(read) for read in node.reads]
        whole = None if None in own else frozenset[int]().union(*filter(None, own))
        supports[node] = whole if whole is None or len(whole) <= MAX_SCALES else None
        varies = [degrees[read] >= Degree.LINEAR for read in node.reads]
        is_product = isinstance(node, Map) and node.name in ("mul", "div") and all(varies)
        for read, few in zip(node.reads, own, strict=True):
            if not few or len(few) > (MAX_SCALES if is_product else MAX_TOGETHER):
                continue
            if degrees[read] == Degree.NONLINEAR or is_product or isinstance(node, Call):
                distinct = len(few) if isinstance(read.node, Input) else min(read.node.size, read.length)
                if (reach := max(node.size, read.length) / distinct) >= LEAST_SHARED:
                    candidates[few] = max(candidates.get(few, 0), reach)
                joined[few] += is_product and supports[node] != few
    for few, count in joined.items():
        if count >= LEAST_JOINED * len(few):
            candidates[few] = max(candidates.get(few, 0), count)
    return candidates
