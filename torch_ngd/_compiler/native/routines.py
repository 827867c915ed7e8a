"""The kinds of native routine. A kernel is a stream of instructions, each a routine's address and then its arguments.

A routine takes the address of its instruction, the workspace and the number of the block of points, and returns the
address of the next instruction. Sizes, places and data are all arguments, so other data need no other routine.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import NamedTuple

from .functions import NATIVE
from .vectors import BOOL, BYTES, DOUBLE, FLOAT, Function, Module, Vector

# How a loop reaches an array: in the workspace in order, at one place, or by a table; or constant data, or one number.
ROW, SCALAR, TABLE, DATA, NUMBER = "row", "scalar", "table", "data", "number"
# The rows of a matrix that a product takes at once.
PANEL = 8


def stored_as(kind: str) -> str:
    return FLOAT if kind == BOOL else kind


class _Routine(Function):
    def __init__(self, module: Module, inlines: bool = True) -> None:
        super().__init__(module, inlines)
        self._words, self._block = 1, "entry"

    def word(self, type_: str = "i64") -> str:
        """The next argument."""
        self._words += 1
        return self.load(self.pure(f"add i64 %pc, {8 * (self._words - 1)}"), type_)

    def place(self) -> str:
        return self.pure(f"add i64 %workspace, {self.word()}")

    @contextmanager
    def loop(self, count: str, carried: list[Vector] | None = None) -> Iterator[str]:
        """Repeat the block at least once. `carried` holds its variables: first, each time round, and last."""
        label, before, carried = f"loop{len(self.lines)}", self._block, carried if carried is not None else []
        known, firsts, self._block = dict(self._known), list(carried), label
        self.lines += [f"br label %{label}", f"{label}:"]
        head = len(self.lines)
        names = [self.fresh("") for _ in range(len(carried) + 1)]
        carried[:] = [Vector(self, name, first.kind) for name, first in zip(names[1:], firsts, strict=True)]
        yield names[0]
        following = self.fresh(f"add i64 {names[0]}, 1")
        again = self.fresh(f"icmp slt i64 {following}, {count}")
        pairs = [("i64", "0", following)]
        pairs += [(self.vector(a.kind), a.name, b.name) for a, b in zip(firsts, carried, strict=True)]
        for number, (type_, first, later) in enumerate(pairs):
            self.lines[head + number] += f"phi {type_} [{first}, %{before}], [{later}, %{self._block}]"
        self.lines += [f"br i1 {again}, label %{label}, label %after{label}", f"after{label}:"]
        self._block, self._known = f"after{label}", known

    def read(self, address: str, kind: str) -> Vector:
        return Vector(self, self.load(address, self.vector(kind)), kind)

    def write(self, address: str, value: Vector) -> None:
        self.store(address, self.vector(value.kind), value.name)

    def define(self, name: str) -> None:
        self.lines.append(f"ret i64 {self.fresh(f'add i64 %pc, {8 * self._words}')}")
        head = f"define i64 @{name}(i64 %pc, i64 %workspace, i64 %block) nounwind"
        self.module.definitions[name] = self.text(head)


class Access(NamedTuple):
    way: str
    kind: str


class Statement(NamedTuple):
    name: str
    """An elementwise function; or "cumsum", of an operand and of flags that restart it; or "store" or "add_to"."""
    kinds: tuple[str, ...]
    """What the operands are converted to."""
    operands: tuple[int, ...]
    """Each an access; or, counting on from those, an earlier statement."""
    target: int | None = None
    """The access that is written to."""


@dataclass(frozen=True)
class Loop:
    """Arguments: the length, then for each access its place or its data, and any table."""

    accesses: tuple[Access, ...]
    statements: tuple[Statement, ...]
    is_long: bool

    def define(self, module: Module, name: str) -> None:
        f = _Routine(module, self.is_long)
        length = f.word()
        bases = [self._base(f, access) for access in self.accesses]
        written = {each.target for each in self.statements}
        values: dict[int, Vector] = {}
        for number, ((way, kind), (base, _)) in enumerate(zip(self.accesses, bases, strict=True)):
            if way == NUMBER:
                values[number] = f.splat(base, DOUBLE).to(kind)
            elif way == SCALAR and number not in written:
                values[number] = f.read(base, stored_as(kind)).to(kind)
        sums = [n for n, each in enumerate(self.statements) if each.name == "cumsum" or self._is_reduction(each)]
        totals = [f.constant(0, DOUBLE) for _ in sums]
        with f.loop(length, totals) as row:
            for number, statement in enumerate(self.statements):
                for operand in statement.operands:
                    if operand not in values:
                        values[operand] = self._element(f, self.accesses[operand], bases[operand], row)
                operands = [
                    values[each].to(kind) for each, kind in zip(statement.operands, statement.kinds, strict=True)
                ]
                if number in sums:
                    place = sums.index(number)
                    before = operands[1].where(0, totals[place]) if statement.name == "cumsum" else totals[place]
                    totals[place] = before + operands[0].to(DOUBLE)
                    values[len(bases) + number] = totals[place].to(operands[0].kind)
                elif statement.target is not None:
                    address = self._address(f, self.accesses[statement.target], bases[statement.target], row)
                    value = operands[0].to(stored_as(operands[0].kind))
                    f.write(address, value if statement.name == "store" else f.read(address, value.kind) + value)
                else:
                    values[len(bases) + number] = NATIVE[statement.name](*operands)
        for number, total in zip(sums, totals, strict=True):
            if (target := self.statements[number].target) is not None:
                address, kind = bases[target][0], self.accesses[target].kind
                f.write(address, (f.read(address, kind).to(DOUBLE) + total).to(kind))
        f.define(name)

    def _is_reduction(self, statement: Statement) -> bool:
        return statement.target is not None and self.accesses[statement.target].way == SCALAR

    @staticmethod
    def _base(f: _Routine, access: Access) -> tuple[str, str]:
        if access.way in (NUMBER, DATA):
            return f.word(DOUBLE if access.way == NUMBER else "i64"), ""
        return f.place(), f.word() if access.way == TABLE else ""

    @staticmethod
    def _address(f: _Routine, access: Access, base: tuple[str, str], row: str) -> str:
        if access.way == TABLE:
            row = f.fresh(f"zext i32 {f.load(f.offset(base[1], row, 4), 'i32')} to i64")
        return f.offset(base[0], row, BYTES[stored_as(access.kind)] * (1 if access.way == DATA else f.lanes))

    def _element(self, f: _Routine, access: Access, base: tuple[str, str], row: str) -> Vector:
        address, kind = self._address(f, access, base, row), stored_as(access.kind)
        return (f.splat(f.load(address, kind), kind) if access.way == DATA else f.read(address, kind)).to(access.kind)


@dataclass(frozen=True)
class MatrixProduct:
    """Arguments: the vectors, the matrix's rows, panels and columns, its data by panels, the operand and the result.

    It writes up to a panel beyond the result.
    """

    kind: str

    def define(self, module: Module, name: str) -> None:
        f, size = _Routine(module), BYTES[self.kind]
        vectors, rows, panels, columns, matrix = (f.word() for _ in range(5))
        operand, result, width = f.place(), f.place(), size * module.lanes
        with f.loop(vectors) as vector, f.loop(panels) as panel:
            source = f.offset(operand, f.pure(f"mul i64 {vector}, {columns}"), width)
            entries = f.offset(matrix, f.pure(f"mul i64 {panel}, {columns}"), PANEL * size)
            totals = [f.constant(0, self.kind) for _ in range(PANEL)]
            with f.loop(columns, totals) as column:
                factor, here = (
                    f.read(f.offset(source, column, width), self.kind),
                    f.offset(entries, column, PANEL * size),
                )
                for row in range(PANEL):
                    entry = f.splat(f.load(f.offset(here, str(row), size), self.kind), self.kind)
                    totals[row] = entry.times_plus(factor, totals[row])
            start = f.offset(f.offset(result, f.pure(f"mul i64 {vector}, {rows}"), width), panel, PANEL * width)
            for row, total in enumerate(totals):
                f.write(f.offset(start, str(row), width), total)
        f.define(name)


@dataclass(frozen=True)
class Transfer:
    """Between a tensor that has a row for each point and the lanes. Arguments: its data, rows and columns, a place.

    Lanes beyond the last point repeat it.
    """

    kind: str
    inwards: bool

    def define(self, module: Module, name: str) -> None:
        f, size = _Routine(module), BYTES[self.kind]
        data, rows, columns, place = f.word(), f.word(), f.word(), f.place()
        last, starts = f.pure(f"sub i64 {rows}, 1"), []
        for lane in range(module.lanes):
            row = f.offset(str(lane), "%block", module.lanes)
            row = f.pure(f"select i1 {f.pure(f'icmp slt i64 {row}, {last}')}, i64 {row}, i64 {last}")
            starts.append(f.offset(data, f.pure(f"mul i64 {row}, {columns}"), size))
        with f.loop(columns) as column:
            for lane, start in enumerate(starts):
                inside = f.offset(f.offset(place, column, size * module.lanes), str(lane), size)
                source, target = (f.offset(start, column, size), inside)[:: 1 if self.inwards else -1]
                f.store(target, self.kind, f.load(source, self.kind))
        f.define(name)


@dataclass(frozen=True)
class Repeat:
    """Arguments: where another stream begins, where it ends, and how often to run it."""

    def define(self, module: Module, name: str) -> None:
        module.definitions[name] = _REPEAT.replace("NAME", name)


_REPEAT = """
define i64 @NAME(i64 %pc, i64 %workspace, i64 %block) nounwind {
entry:
  %words = inttoptr i64 %pc to <4 x i64>*
  %all = load <4 x i64>, <4 x i64>* %words, align 8
  %begin = extractelement <4 x i64> %all, i32 1
  %end = extractelement <4 x i64> %all, i32 2
  %times = extractelement <4 x i64> %all, i32 3
  br label %round
round:
  %done = phi i64 [0, %entry], [%more, %ended]
  br label %step
step:
  %at = phi i64 [%begin, %round], [%next, %step]
  %slot = inttoptr i64 %at to i64 (i64, i64, i64)**
  %routine = load i64 (i64, i64, i64)*, i64 (i64, i64, i64)** %slot, align 8
  %next = call i64 %routine(i64 %at, i64 %workspace, i64 %block)
  %inside = icmp ne i64 %next, %end
  br i1 %inside, label %step, label %ended
ended:
  %more = add i64 %done, 1
  %again = icmp slt i64 %more, %times
  br i1 %again, label %round, label %exit
exit:
  %following = add i64 %pc, 32
  ret i64 %following
}
"""


@dataclass(frozen=True)
class Worker:
    """What each thread runs, given a job. It takes blocks of points until none are left.

    A job is the next block, the next thread, the blocks, the workspaces, the strides to those of a thread and of a
    block, and a `Repeat` instruction.
    """

    def define(self, module: Module, name: str) -> None:
        module.definitions[name] = _WORKER.replace("NAME", name)


_WORKER = """
define void @NAME(i64* %job) nounwind {
entry:
  %threads = getelementptr i64, i64* %job, i64 1
  %thread = atomicrmw add i64* %threads, i64 1 monotonic
  %rest = getelementptr i64, i64* %job, i64 2
  %words = bitcast i64* %rest to <4 x i64>*
  %all = load <4 x i64>, <4 x i64>* %words, align 8
  %blocks = extractelement <4 x i64> %all, i32 0
  %base = extractelement <4 x i64> %all, i32 1
  %per_thread = extractelement <4 x i64> %all, i32 2
  %per_block = extractelement <4 x i64> %all, i32 3
  %skipped = mul i64 %thread, %per_thread
  %own = add i64 %base, %skipped
  %instruction = getelementptr i64, i64* %job, i64 6
  %pc = ptrtoint i64* %instruction to i64
  %slot = bitcast i64* %instruction to i64 (i64, i64, i64)**
  %routine = load i64 (i64, i64, i64)*, i64 (i64, i64, i64)** %slot, align 8
  br label %take
take:
  %block = atomicrmw add i64* %job, i64 1 monotonic
  %left = icmp slt i64 %block, %blocks
  br i1 %left, label %work, label %exit
work:
  %further = mul i64 %block, %per_block
  %workspace = add i64 %own, %further
  %ignored = call i64 %routine(i64 %pc, i64 %workspace, i64 %block)
  br label %take
exit:
  ret void
}
"""

Routine = Loop | MatrixProduct | Transfer | Repeat | Worker
