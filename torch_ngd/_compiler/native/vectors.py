"""Write the text of LLVM functions, with Python's operators on vectors."""

from __future__ import annotations

import struct
from collections.abc import Callable
from typing import Any

import numpy as np

FLOAT, DOUBLE, BOOL = "float", "double", "i1"
BYTES = {FLOAT: 4, DOUBLE: 8}
_BITS = {FLOAT: "i32", DOUBLE: "i64"}


class Module:
    def __init__(self, lanes: int) -> None:
        self.lanes = lanes
        self.definitions: dict[str, str] = {}

    def __str__(self) -> str:
        return "\n".join(self.definitions.values())


class Function:
    """The lines of one function. An instruction that has been written once gives the same value again."""

    def __init__(self, module: Module, inlines: bool = True) -> None:
        self.module, self.lanes, self.inlines = module, module.lanes, inlines
        self.lines: list[str] = []
        self._known: dict[str, str] = {}

    def vector(self, kind: str) -> str:
        return f"<{self.lanes} x {kind}>"

    def pure(self, text: str) -> str:
        if text not in self._known:
            self._known[text] = self.fresh(text)
        return self._known[text]

    def fresh(self, text: str) -> str:
        name = f"%v{len(self.lines)}"
        self.lines.append(f"{name} = {text}")
        return name

    def constant(self, number: float, kind: str) -> Vector:
        if kind in BYTES:
            rounded = float(np.float32(number)) if kind == FLOAT else float(number)
            text = "0x" + struct.pack(">d", rounded).hex()
        else:
            text = str(int(number))
        return Vector(self, "<" + ", ".join([f"{kind} {text}"] * self.lanes) + ">", kind)

    def splat(self, scalar: str, kind: str) -> Vector:
        vector = self.vector(kind)
        first = self.pure(f"insertelement {vector} undef, {kind} {scalar}, i32 0")
        mask = f"{self.vector('i32')} zeroinitializer"
        return Vector(self, self.pure(f"shufflevector {vector} {first}, {vector} undef, {mask}"), kind)

    def offset(self, address: str, count: str, size: int) -> str:
        return self.pure(f"add i64 {address}, {self.pure(f'mul i64 {count}, {size}')}")

    def load(self, address: str, type_: str) -> str:
        """Addresses are integers, which reads the same in every version of LLVM."""
        return self.fresh(f"load {type_}, {type_}* {self.pure(f'inttoptr i64 {address} to {type_}*')}, align 4")

    def store(self, address: str, type_: str, value: str) -> None:
        self.lines.append(
            f"store {type_} {value}, {type_}* {self.pure(f'inttoptr i64 {address} to {type_}*')}, align 4"
        )

    def intrinsic(self, name: str, *operands: Vector) -> Vector:
        kind = operands[0].kind
        vector, full = self.vector(kind), f"llvm.{name}.v{self.lanes}f{8 * BYTES[kind]}"
        self.module.definitions[full] = f"declare {vector} @{full}({', '.join([vector] * len(operands))})"
        return Vector(self, self.pure(f"call {vector} @{full}({', '.join(map(str, operands))})"), kind)

    def call(self, body: Callable[..., Vector], *operands: Vector) -> Vector:
        """Write the body once for the module, as a function of its own."""
        kind = operands[0].kind
        name, vector = f"{body.__name__}.{kind}", self.vector(kind)
        if name not in self.module.definitions:
            inner = Function(self.module)
            arguments = [Vector(inner, f"%x{number}", kind) for number in range(len(operands))]
            inner.lines.append(f"ret {body(*arguments)}")
            head = f"define internal fastcc {vector} @{name}({', '.join(map(str, arguments))}) nounwind"
            self.module.definitions[name] = inner.text(head)
        return Vector(self, self.pure(f"call fastcc {vector} @{name}({', '.join(map(str, operands))})"), kind)

    def return_unless(self, condition: Vector, result: Vector) -> None:
        """The rest of the function runs only if some lane needs it."""
        lanes = self.pure(f"bitcast {condition} to i{self.lanes}")
        needed, label = self.pure(f"icmp ne i{self.lanes} {lanes}, 0"), len(self.lines)
        self.lines += [f"br i1 {needed}, label %on{label}, label %done{label}", f"done{label}:", f"ret {result}"]
        self.lines.append(f"on{label}:")

    def text(self, head: str) -> str:
        return "\n".join([head + " {", "entry:", *self.lines, "}"])


class Vector:
    def __init__(self, function: Function, name: str, kind: str) -> None:
        self.function, self.name, self.kind = function, name, kind

    def __str__(self) -> str:
        return f"{self.function.vector(self.kind)} {self.name}"

    def like(self, other: Any) -> Vector:
        return other if isinstance(other, Vector) else self.function.constant(other, self.kind)

    def _made(self, text: str, kind: str | None = None) -> Vector:
        return Vector(self.function, self.function.pure(text), kind or self.kind)

    def binary(self, instruction: str, other: Any, kind: str | None = None) -> Vector:
        return self._made(f"{instruction} {self}, {self.like(other).name}", kind)

    def cast(self, instruction: str, kind: str) -> Vector:
        return self._made(f"{instruction} {self} to {self.function.vector(kind)}", kind)

    def to(self, kind: str) -> Vector:
        if kind == self.kind:
            return self
        if kind == BOOL:
            return self.binary("fcmp une", 0, BOOL)
        if self.kind == BOOL:
            return self.where(self.function.constant(1, kind), 0)
        return self.cast("fpext" if kind == DOUBLE else "fptrunc", kind)

    @property
    def bits(self) -> Vector:
        return self.cast("bitcast", _BITS[self.kind])

    def where(self, chosen: Any, otherwise: Any) -> Vector:
        like = chosen if isinstance(chosen, Vector) else otherwise
        return self._made(f"select {self}, {like.like(chosen)}, {like.like(otherwise)}", like.kind)

    def intrinsic(self, name: str, *others: Any) -> Vector:
        return self.function.intrinsic(name, self, *map(self.like, others))

    def times_plus(self, factor: Any, term: Any) -> Vector:
        return self.intrinsic("fmuladd", factor, term)

    def eq(self, other: Any) -> Vector:
        return self.binary("fcmp oeq", other, BOOL)

    def __add__(self, other: Any) -> Vector:
        return self.binary("fadd" if self.kind in BYTES else "add", other)

    def __sub__(self, other: Any) -> Vector:
        return self.binary("fsub" if self.kind in BYTES else "sub", other)

    def __rsub__(self, other: Any) -> Vector:
        return self.like(other) - self

    def __mul__(self, other: Any) -> Vector:
        return self.binary("fmul", other)

    __radd__, __rmul__ = __add__, __mul__

    def __truediv__(self, other: Any) -> Vector:
        return self.binary("fdiv", other)

    def __rtruediv__(self, other: Any) -> Vector:
        return self.like(other) / self

    def __neg__(self) -> Vector:
        return self._made(f"fneg {self}")

    def __abs__(self) -> Vector:
        return self.intrinsic("fabs")

    def __lt__(self, other: Any) -> Vector:
        return self.binary("fcmp olt", other, BOOL)

    def __le__(self, other: Any) -> Vector:
        return self.binary("fcmp ole", other, BOOL)

    def __gt__(self, other: Any) -> Vector:
        return self.binary("fcmp ogt", other, BOOL)

    def __ge__(self, other: Any) -> Vector:
        return self.binary("fcmp oge", other, BOOL)

    def __and__(self, other: Any) -> Vector:
        return self.binary("and", other)

    def __or__(self, other: Any) -> Vector:
        return self.binary("or", other)

    def __invert__(self) -> Vector:
        return self.binary("xor", 1)
