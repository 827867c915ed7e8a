"""Reverse-mode differentiation, from a program to a program."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import replace
from functools import reduce
from itertools import accumulate, pairwise

import torch

from .building import Builder, Part, Value
from .elementwise import ELEMENTWISE, widest
from .form import Call, Cumsum, Map, Node, Product, Program, Pullback, Read, Sum, UntraceableError, needed


def differentiated(program: Program) -> Program:
    """The same, with the output "gradient"."""
    builder = Builder(program.device)
    (slope,) = gradients(builder, builder.of(program.outputs["value"]), [program.input])
    return replace(program, outputs={**program.outputs, "gradient": slope.whole()})


def gradients(builder: Builder, value: Value, sources: list[Node]) -> list[Value]:
    """Of the sum of the value's elements. None flows from one source on to another."""
    nodes = needed([value.node])
    active = _active(nodes, sources)
    shares: dict[Node, list[Part]] = defaultdict(list)

    def send(read: Read, cotangent: Value, length: int) -> None:
        shares[read.node].append((cotangent.expand((length,)), read.index))

    send(value.read(), builder.number(1, widest([value.dtype])), value.size)
    for node in reversed(nodes):
        if node in sources or node not in active or node not in shares:
            continue
        cotangent = _total(builder, node, shares.pop(node))
        wanted = [place for place, read in enumerate(node.reads) if read.node in active and _passes(node, place)]
        for place, share in zip(wanted, _RULES[type(node)](builder, node, cotangent, wanted), strict=True):
            length = node.length(place) if isinstance(node, Sum) else node.size if isinstance(node, Map) else share.size
            send(node.reads[place], share, length)
    return [_total(builder, source, shares[source]) for source in sources]


def _passes(node: Node, place: int) -> bool:
    return not isinstance(node, Map) or ELEMENTWISE[node.name].derivatives[place] is not None


def _active(nodes: list[Node], sources: list[Node]) -> set[Node]:
    """The nodes through which a gradient reaches the sources."""
    active = set(sources)
    for node in nodes:
        if node.dtype != torch.bool and any(r.node in active and _passes(node, n) for n, r in enumerate(node.reads)):
            active.add(node)
    return active


def _total(builder: Builder, node: Node, parts: list[Part]) -> Value:
    """Shares that line up with the node are added elementwise, so that they can join its loop."""
    aligned = [value.to(node.dtype) for value, places in parts if places is None and value.size == node.size]
    scattered = [(value, places) for value, places in parts if places is not None or value.size != node.size]
    if scattered or not aligned:
        aligned.append(builder.sum(scattered, node.size, node.dtype))
    return reduce(Value.__add__, aligned)


def _of_map(builder: Builder, node: Map, cotangent: Value, wanted: list[int]) -> list[Value]:
    rule = ELEMENTWISE[node.name]
    operands = [builder.of(read) for read in node.reads]
    if node.name != "copy":
        operands[rule.conditions :] = [value.to(node.dtype) for value in operands[rule.conditions :]]
    shares = []
    for place in wanted:
        derivative = rule.derivatives[place]
        if derivative is NotImplemented or derivative is None:
            raise UntraceableError(f"{node.name} has no derivative here")
        shares.append(derivative(cotangent, builder.of(Read(node)), *operands))
    return shares


def _of_sum(builder: Builder, node: Sum, cotangent: Value, wanted: list[int]) -> list[Value]:
    targets = (node.targets[place] for place in wanted)
    return [cotangent if target is None else cotangent[target.table] for target in targets]


def _of_cumsum(builder: Builder, node: Cumsum, cotangent: Value, wanted: list[int]) -> list[Value]:
    return [builder.cumsum(cotangent.reshape(-1, node.period)[:, ::-1])[:, ::-1].reshape(-1)]


def _of_product(builder: Builder, node: Product, cotangent: Value, wanted: list[int]) -> list[Value]:
    rows = len(node.matrix)
    share = builder.product(node.matrix.T, cotangent.reshape(node.size // rows, rows))
    return [share.reshape(share.size)]


def _of_call(builder: Builder, node: Call, cotangent: Value, wanted: list[int]) -> list[Value]:
    ends = list(accumulate((node.reads[place].length for place in wanted), initial=0))
    dtype = widest([node.reads[place].node.dtype for place in wanted])
    shares = builder.of(Read(Pullback(ends[-1], dtype, (Read(node), cotangent.whole()), wanted=tuple(wanted))))
    return [shares[start:end] for start, end in pairwise(ends)]


_RULES: dict = {Map: _of_map, Sum: _of_sum, Cumsum: _of_cumsum, Product: _of_product, Call: _of_call}
