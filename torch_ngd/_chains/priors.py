"""Find the effects in a program whose width follows other unknowns: x ~ Normal(loc, scale), or scale · x.

Their prior is a square or an absolute value of (x − loc), times weights. It need not be normal, nor even a prior:
the chains' density is exact for any terms that are found here, so long as no unknown's coordinate depends on itself.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch

from .._compiler.program.building import Builder, Value
from .._compiler.program.form import Input, Map, Node, Program, Read, Sum, needed
from .._compiler.program.gradient import gradients

# Each prior adds a pass over the unknowns, and each unknown that a location depends on a column of slopes.
MOST_PRIORS, MOST_PARENTS = 32, 32


class Prior(NamedTuple):
    places: np.ndarray
    loc: Value
    precision: Value
    loading: Value
    """The factor with which the model's other terms see it, if it is non-centred. Otherwise 1."""
    term: Value
    """Its gradient is that of the prior, together with those that are correlated with it."""
    parents: np.ndarray
    """The global unknowns that `loc` depends on, if they are few."""

    @property
    def reads(self) -> dict[str, Read]:
        return {"loc": self.loc.whole(), "precision": self.precision.whole(), "loading": self.loading.whole()}


def find_priors(program: Program, share: float = 1.0) -> list[Prior]:
    """Of a smooth program, which has this share of them. Each depends only on unknowns that come in no later one."""
    builder, size = Builder(program.device), program.input.size
    terms = {node: found for node in program.nodes if (found := _deviations(builder, node))}
    value = builder.of(program.outputs["value"]) / share
    weights = dict(zip(terms, gradients(builder, value, list(terms)), strict=True))
    priors, (is_fixed, is_moved, is_shared) = list[Prior](), np.zeros((3, size), bool)
    for node, (elements, places, loc, factor) in ((node, each) for node, found in terms.items() for each in found):
        assert isinstance(node, Map)
        weight = weights[node].expand((node.size,))[elements]
        term = (builder.of(Read(node)) * weights[node].map("detach")).sum()
        if is_fixed[places].any() or _support(factor, size)[places].any():
            continue
        if _support(weight, size)[places].any():  # As in a Student-t.
            precision = factor.map("square")
        else:
            precision = (weight * factor).map("square") if node.name == "abs" else 2 * weight * factor.map("square")
        parents, scales = _support(loc, size), _support(precision, size)
        loading = builder.number(1, torch.float64) if scales.any() else _loading(builder, program, places)
        scales |= _support(loading, size)
        if scales.any() and not parents[places].any():
            precision = precision.map("at_least", 0.0).expand(places.shape)
            loc, loading = loc.expand(places.shape), loading.expand(places.shape)
            shared = parents & ~is_moved
            shared &= (is_shared | shared).sum() <= MOST_PARENTS
            priors.append(Prior(places, loc, precision, loading, term, np.flatnonzero(shared)))
            is_fixed |= parents | scales
            is_fixed[places], is_moved[places], is_shared = True, True, is_shared | shared
        if len(priors) == MOST_PRIORS:
            break
    return priors


class _Deviation(NamedTuple):
    """Some elements of a node are the square or the size of (x[places] − loc) · factor."""

    elements: np.ndarray
    places: np.ndarray
    loc: Value
    factor: Value


def _deviations(builder: Builder, node: Node) -> list[_Deviation]:
    if not isinstance(node, Map):
        return []
    if not (node.name in ("square", "abs") or (node.name == "mul" and node.reads[0] == node.reads[1])):
        return []
    value = builder.of(node.reads[0]).expand((node.size,))
    parts = [(np.arange(node.size), value)]
    # A multivariate normal's deviations are joined from those of each variable given the ones before.
    if isinstance(joined := value.node, Sum) and joined.size == node.size and _is_distinct(value):
        elements = np.argsort(value.table)
        pairs = zip(joined.targets, joined.reads, strict=True)
        parts = [(elements[target.table], builder.of(read)) for target, read in pairs if target is not None]
        parts = parts if sum(len(own) for own, _ in parts) == node.size else []
    return [found for own, part in parts if (found := _deviation(builder, own, part.expand(own.shape)))]


def _deviation(builder: Builder, elements: np.ndarray, value: Value) -> _Deviation | None:
    factor, loc = builder.number(1, torch.float64), builder.number(0, torch.float64)
    while isinstance(inner := value.node, Map) and inner.name in ("mul", "div", "sub"):
        if inner.name != "sub" and loc.scalar != 0:
            return None
        first, second = (builder.of(read).expand((inner.size,))[value.table] for read in inner.reads)
        if inner.name == "sub":
            loc = loc + second
        elif inner.name == "mul" and isinstance(second.node, Input) and _is_distinct(second):
            return None  # A product of two unknowns is a predictor, and no prior.
        else:
            factor = factor * second if inner.name == "mul" else factor / second
        value = first
    if not isinstance(value.node, Input) or not _is_distinct(value):
        return None
    return _Deviation(elements, np.ascontiguousarray(value.table), loc, factor)


def _loading(builder: Builder, program: Program, places: np.ndarray) -> Value:
    """The product of the factors that these unknowns are multiplied by, element by element, one after another."""
    loading, last = builder.number(1, torch.float64), builder.of(Read(program.input))[places]
    for node in program.nodes:
        if not isinstance(node, Map) or node.name != "mul" or node.size != len(places):
            continue
        first, second = (builder.of(read).expand((node.size,)) for read in node.reads)
        for own, other in ((first, second), (second, first)):
            is_next = own.node is last.node and np.array_equal(own.table, last.table)
            if is_next and (support := _support(other, program.input.size)).any() and not support[places].any():
                loading, last = loading * other, builder.of(Read(node))
    return loading


def _is_distinct(value: Value) -> bool:
    return value.size <= value.node.size and len(np.unique(value.table)) == value.size


def _support(value: Value, size: int) -> np.ndarray:
    """Flags every unknown that it may depend on."""
    flags: dict[Node, np.ndarray] = {}

    def mark(read: Read, used: np.ndarray | np.bool_) -> None:
        own = flags.setdefault(read.node, np.zeros(read.node.size, bool))
        places = np.arange(read.node.size) if read.index is None else read.index.table
        own[places[used if np.size(used) == len(places) else np.any(used)]] = True

    mark(value.read(), np.True_)
    for node in reversed(needed([value.node])):
        for number, read in enumerate(node.reads):
            if isinstance(node, Sum) and (target := node.targets[number]) is not None:
                mark(read, flags[node][target.table])
            else:
                mark(read, flags[node] if isinstance(node, Map | Sum) else flags[node].any())
    return next((own for node, own in flags.items() if isinstance(node, Input)), np.zeros(size, bool))
