"""Build a program again, through a builder, with something changed."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace

import numpy as np
import torch

from .building import Builder, Value
from .form import Call, Constant, Cumsum, Input, Map, Node, Product, Program, Read, Sum, needed


class Rewriter:
    """`given` says what some nodes become. Calls that have an expansion are written out.

    With `smooth`, all arithmetic is in float64, nothing is detached, and positive unknowns are multiplied by
    adding their logarithms, which keeps a product of them one predictor.
    """

    def __init__(self, builder: Builder, given: dict[Node, Value], smooth: bool = False) -> None:
        self.builder, self._new, self._smooth = builder, dict(given), smooth

    def values(self, reads: Iterable[Read]) -> list[Value]:
        reads = list(reads)
        for node in needed(read.node for read in reads):
            if node not in self._new:
                self._new[node] = self._rebuilt(node).reshape(node.size)
        return list(map(self._read, reads))

    def _read(self, read: Read) -> Value:
        value = self._new[read.node]
        if read.index is None:
            return value
        if value.places is None and not value.is_constant:
            return self.builder.of(Read(value.node, read.index))
        return value[read.index.table]

    def _exponent(self, value: Value) -> Value | None:
        node = value.node
        if isinstance(node, Sum) and (joined := self._joined_exponents(node)) is not None:
            return joined[value.table]
        if not (isinstance(node, Map) and node.name == "exp"):
            return None
        return self.builder.of(node.reads[0]).expand((node.size,))[value.table]

    def _joined_exponents(self, node: Sum) -> Value | None:
        """Of a concatenation of exponentials and positive constants."""
        parts, counts = [], np.zeros(node.size)
        for number, (read, target) in enumerate(zip(node.reads, node.targets, strict=True)):
            part = self.builder.of(read).expand((node.length(number),))
            places = np.broadcast_to(np.arange(node.size) if target is None else target.table, part.size)
            if part.is_constant and bool((part.tensor() >= 0).all()):
                filled = (part.tensor() > 0).cpu().numpy()
                parts.append((part[filled].map("log"), places := places[filled]))
            elif isinstance(read.node, Map) and (exponent := self._exponent(part)) is not None:
                parts.append((exponent, places))
            else:
                return None
            counts += np.bincount(places, minlength=node.size)
        return self.builder.sum(parts, node.size, node.dtype) if (counts == 1).all() else None

    def _in_exponents(self, name: str, operands: list[Value]) -> Value | None:
        if name not in ("log", "mul", "div"):
            return None
        first, *others = map(self._exponent, operands)
        if first is None or name == "log":
            return first
        return None if others[0] is None else first.map("add" if name == "mul" else "sub", others[0]).map("exp")

    def _rebuilt(self, node: Node) -> Value:
        builder, operands = self.builder, list(map(self._read, node.reads))
        dtype = torch.float64 if self._smooth and node.dtype != torch.bool else node.dtype
        if isinstance(node, Constant | Input):
            return builder.of(Read(node)).to(dtype)
        if isinstance(node, Map):
            name = "copy" if self._smooth and node.name == "detach" else node.name
            if self._smooth and name == "overwrite":
                name, operands = "copy", operands[:1]
            if self._smooth and (simpler := self._in_exponents(name, operands)) is not None:
                return simpler.expand((node.size,))
            return builder.map(name, *operands, dtype=None if dtype == torch.bool else dtype).expand((node.size,))
        if isinstance(node, Sum):
            parts = [(value.expand((node.length(n),)), node.targets[n]) for n, value in enumerate(operands)]
            return builder.sum(parts, node.size, dtype)
        if isinstance(node, Cumsum):
            return builder.cumsum(operands[0].to(dtype).reshape(node.size // node.period, node.period))
        if isinstance(node, Product):
            rows, columns = node.matrix.shape
            return builder.product(node.matrix.to(dtype), operands[0].reshape(node.size // rows, columns))
        assert isinstance(node, Call)
        if node.expansion is not None:
            return node.expansion(*operands).to(dtype)
        own = tuple(value.to(read.node.dtype).whole() for value, read in zip(operands, node.reads, strict=True))
        return builder.of(Read(replace(node, reads=own))).to(dtype)


def expanded(program: Program, smooth: bool = False) -> Program:
    """The same, with small matrix operations written out, so that native code need not call torch for them."""
    if not smooth and not any(isinstance(node, Call) and node.expansion for node in program.nodes):
        return program
    values = Rewriter(Builder(program.device), {}, smooth).values(program.outputs.values())
    return replace(program, outputs={name: value.whole() for name, value in zip(program.outputs, values, strict=True)})


def with_parameters(program: Program, parameters: torch.Tensor) -> Program:
    """The same as a function of the unknowns alone."""
    if not program.parameters:
        return program
    builder, source = Builder(program.device), Input(program.input.size - program.parameters, program.input.dtype)
    whole = builder.joined([builder.of(Read(source)), builder.constant(parameters.to(source.dtype, copy=True))], 0)
    values = Rewriter(builder, {program.input: whole}).values(program.outputs.values())
    outputs = {name: value.whole() for name, value in zip(program.outputs, values, strict=True)}
    return replace(program, input=source, outputs=outputs, parameters=0)
