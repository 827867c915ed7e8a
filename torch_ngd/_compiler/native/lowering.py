"""Turn a program into instructions: give each stored node a place in the workspace, and each group a routine."""

from __future__ import annotations

import math
import struct
from collections import defaultdict
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._base.threads import available
from ..program.elementwise import operand_dtypes
from ..program.form import Call, Constant, Cumsum, Index, Map, Node, Product, Program, Pullback, Read, Sum, needed
from .functions import CYCLES
from .routines import (
    DATA,
    NUMBER,
    PANEL,
    ROW,
    SCALAR,
    TABLE,
    Access,
    Loop,
    MatrixProduct,
    Routine,
    Statement,
    stored_as,
)
from .runtime import address_of
from .schedule import FUSED_FROM, Task, schedule
from .vectors import BOOL, BYTES, DOUBLE, FLOAT

KINDS = {torch.float32: FLOAT, torch.float64: DOUBLE, torch.bool: BOOL}
# A matrix with more elements leaves the cache, and goes to BLAS, which takes all the points at once.
LARGE_MATRIX = 2**19
# From this length on, a loop inlines its special functions.
LONG = 100
# If the distinct loops hold more statements than this, none are fused. That bounds the time to compile.
MOST_STATEMENTS = 2500
# A program of so many elements is given few points at once. Half as many lanes share those between two threads.
HALVED_FROM = 150_000
Instruction = tuple[Routine, list[int]]


@dataclass
class Stage:
    """Native instructions, and then perhaps a node that torch computes, from `operands` into `result`."""

    instructions: list[Instruction] = field(default_factory=list)
    node: Node | None = None
    operands: list[tuple[Node, int]] = field(default_factory=list)
    result: int = 0


def is_for_torch(node: Node) -> bool:
    return isinstance(node, Call | Pullback) or (isinstance(node, Product) and node.matrix.numel() > LARGE_MATRIX)


def lowered(program: Program, hot: bool) -> Lowering:
    """A `hot` program runs for so many points that even its shortest loops are worth fusing."""
    fused = Lowering(program, 1 if hot else FUSED_FROM)
    loops = {routine for stage in fused.stages for routine, _ in stage.instructions if isinstance(routine, Loop)}
    return fused if sum(len(loop.statements) for loop in loops) <= MOST_STATEMENTS else Lowering(program, math.inf)


class Lowering:
    def __init__(self, program: Program, fused_from: float) -> None:
        self._long = 1 if fused_from == 1 else LONG
        self.outputs, nodes = _laid_out(program)
        sizes: dict[torch.dtype, int] = defaultdict(int)
        for node in nodes:
            sizes[node.dtype] += 0 if isinstance(node, Constant) else node.size
        self.full_lanes = 16 if sizes[torch.float32] > sizes[torch.float64] else 8
        self.lanes = self.full_lanes // (2 if available() > 1 and sum(sizes.values()) > HALVED_FROM else 1)
        self.size, self.cycles = 0, 0
        """The bytes of a workspace, and roughly what `full_lanes` points take."""
        self.stages, self.nodes = [Stage()], nodes
        self.places: dict[Node, int] = {}
        self.arrays: dict[Any, np.ndarray] = {}
        """The data and the tables that the instructions point to."""
        self._free: dict[int, list[int]] = defaultdict(list)
        self._allocate(program.input)
        groups = schedule(nodes, fused_from)
        self._last_use = {
            read.node: number for number, group in enumerate(groups) for task in group for read in task.reads
        }
        self._last_use.update(dict.fromkeys([program.input, *self.outputs.values()], len(groups)))
        for number, group in enumerate(groups):
            node = group[0].node
            if is_for_torch(node):
                self._hand_over(node)
            elif isinstance(node, Product):
                source = node.reads[0].node
                vectors = source.size // node.matrix.shape[1]
                self._add(self.product(node.matrix, vectors, self.places[source], self._allocate(node)))
            else:
                self._loop(group, number)
            for spent in dict.fromkeys(read.node for task in group for read in task.reads):
                if self._last_use[spent] == number and spent in self.places:
                    self._free[self._bytes(spent)].append(self.places[spent])

    def reserve(self, size: int) -> int:
        self.size += size
        return self.size - size

    def _width(self, node: Node) -> int:
        return BYTES[stored_as(KINDS[node.dtype])] * self.lanes

    def _bytes(self, node: Node) -> int:
        return -(-(node.size + PANEL * isinstance(node, Product)) * self._width(node) // 64) * 64

    def _allocate(self, node: Node) -> int:
        free = self._free[self._bytes(node)]
        self.places[node] = free.pop() if free else self.reserve(self._bytes(node))
        return self.places[node]

    def _add(self, instruction: Instruction) -> None:
        self.stages[-1].instructions.append(instruction)

    def _kept(self, key: Any, make: Any) -> int:
        if key not in self.arrays:
            self.arrays[key] = np.ascontiguousarray(make())
        return address_of(self.arrays[key])

    def _hand_over(self, node: Node) -> None:
        stage = self.stages[-1]
        reads = node.reads[1:] if isinstance(node, Pullback) else node.reads
        stage.operands = [(read.node, self.places[read.node]) for read in reads]
        stage.node, stage.result = node, self._allocate(node)
        self.stages.append(Stage())

    def product(self, matrix: Tensor, vectors: int, operand: int, result: int) -> Instruction:
        rows, columns = matrix.shape
        self.cycles += vectors * rows * columns // 2
        data = self._kept(len(self.arrays), lambda: by_panels(matrix))
        return MatrixProduct(KINDS[matrix.dtype]), [vectors, rows, -(-rows // PANEL), columns, data, operand, result]

    def _access(self, node: Node, index: Index | None, length: int) -> tuple[Access, list[int]]:
        kind = KINDS[node.dtype]
        if isinstance(node, Constant):
            if node.scalar is not None:
                return Access(NUMBER, kind), [_bits(node.scalar)]
            tensor = node.tensor if index is None else node.tensor[torch.tensor(index.table, device="cpu")]
            if len(tensor) == 1:
                return Access(NUMBER, kind), [_bits(float(tensor))]
            _check(len(tensor) == length)
            return Access(DATA, kind), [self._kept((node, index), (tensor.float() if kind == BOOL else tensor).numpy)]
        place, count = self.places[node], node.size if index is None else len(index)
        _check(count in (1, length))
        if index is not None:
            if index not in self.arrays:
                self.arrays[index] = index.table.astype(np.int32)
                self.arrays[index, "ends"] = np.array([index.table.min(), index.table.max()])
            least, most = self.arrays[index, "ends"]
            _check(0 <= least <= most < min(node.size, 2**31))
            if not index.is_range:
                return Access(TABLE, kind), [place, address_of(self.arrays[index])]
            place += int(least) * self._width(node)
        return Access(ROW if count == length else SCALAR, kind), [place]

    def _loop(self, group: list[Task], number: int) -> None:
        length = group[0].length
        accesses: dict[Any, tuple[int, Access, list[int]]] = {}
        made: dict[Node, int] = {}
        statements: list[tuple[str, tuple[str, ...], list[int], int | None]] = []

        def access(node: Node, index: Index | None, writes: bool = False) -> int:
            if (key := (node, index, writes)) not in accesses:
                accesses[key] = len(accesses), *self._access(node, index, length)
            return accesses[key][0]

        for task in group:
            node, kind = task.node, KINDS[task.node.dtype]
            # An earlier statement is numbered from −1 down, until the number of accesses is known.
            operands = [made[read.node] if read.node in made else access(*read) for read in task.reads]
            if isinstance(node, Sum):
                assert task.part is not None
                if node not in self.places:
                    self._add((zeroing(kind), [node.size, _bits(0.0), self._allocate(node)]))
                statements.append(("add_to", (kind,), operands, access(node, node.targets[task.part], True)))
                continue
            if isinstance(node, Cumsum):
                starts = torch.arange(node.size, device="cpu") % node.period == 0
                flags = Constant(node.size, torch.bool, tensor=starts, scalar=0.0 if node.period == node.size else None)
                statements.append(("cumsum", (kind, BOOL), [*operands, access(flags, None)], None))
            else:
                assert isinstance(node, Map)
                dtypes = operand_dtypes(node.name, node.dtype, [read.node.dtype for read in node.reads])
                statements.append((node.name, tuple(KINDS[dtype] for dtype in dtypes), operands, None))
            made[node] = -len(statements)
            if self._last_use[node] > number:
                self._allocate(node)
                statements.append(("store", (kind,), [made[node]], access(node, None, True)))
        count = len(accesses)
        body = tuple(
            Statement(name, kinds, tuple(each if each >= 0 else count - 1 - each for each in operands), target)
            for name, kinds, operands, target in statements
        )
        loop = Loop(tuple(each[1] for each in accesses.values()), body, length >= self._long)
        self._add((loop, [length, *(word for each in accesses.values() for word in each[2])]))
        self.cycles += 10 + length * sum(CYCLES.get(each.name, 1) for each in body) // 2


def zeroing(kind: str) -> Loop:
    return Loop((Access(NUMBER, kind), Access(ROW, kind)), (Statement("store", (kind,), (0,), 1),), False)


def by_panels(matrix: Tensor) -> np.ndarray:
    padded = torch.nn.functional.pad(matrix, (0, 0, 0, -len(matrix) % PANEL))
    return padded.view(-1, PANEL, matrix.shape[1]).transpose(1, 2).contiguous().numpy()


def _bits(number: float) -> int:
    return struct.unpack("q", struct.pack("d", number))[0]


def _check(inside: bool) -> None:
    """Native code checks nothing."""
    if not inside:
        raise IndexError("A program reads or writes outside one of its nodes.")


def _laid_out(program: Program) -> tuple[dict[str, Node], list[Node]]:
    """The outputs and the nodes, with copies wherever a transfer or a product needs elements in order."""
    new: dict[Node, Node] = {}

    def current(read: Read) -> Read:
        return Read(new[read.node], read.index) if read.node in new else read

    def in_order(read: Read, dtype: torch.dtype) -> Read:
        read, dtype = current(read), torch.float32 if dtype == torch.bool else dtype
        if read.index is None and read.node.dtype == dtype and not isinstance(read.node, Constant):
            return read
        return Read(Map(read.length, dtype, (read,), name="copy"))

    for node in program.nodes:
        if isinstance(node, Call):
            reads = tuple(in_order(read, read.node.dtype) for read in node.reads)
        elif isinstance(node, Pullback):
            reads = current(node.reads[0]), in_order(node.reads[1], node.reads[0].node.dtype)
        elif isinstance(node, Product):
            reads = (in_order(node.reads[0], node.dtype),)
            _check(reads[0].length * len(node.matrix) == node.size * node.matrix.shape[1])
        else:
            reads = tuple(map(current, node.reads))
        if reads != node.reads:
            new[node] = replace(node, reads=reads)
    outputs = {name: in_order(read, program.input.dtype).node for name, read in program.outputs.items()}
    return outputs, needed(outputs.values())
