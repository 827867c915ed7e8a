"""Find the priors in a program whose width follows other unknowns, as that of x ~ Normal(loc, scale) does.

Such a prior is a square or an absolute value of (x − loc), times weights. It need not be normal, nor even a prior:
the chains' density is exact for any terms that are found here, so long as no unknown's coordinate depends on itself.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch

from .._compiler.program.building import Builder, Value
from .._compiler.program.form import Input, Map, Node, Program, Read, needed
from .._compiler.program.gradient import gradients

# Each prior adds a pass over the unknowns, and each unknown that a location depends on a column of slopes.
MOST_PRIORS, MOST_PARENTS = 32, 32


class Prior(NamedTuple):
    places: np.ndarray
    loc: Value
    precision: Value
    parents: np.ndarray
    """The unknowns that `loc` depends on."""


def find_priors(program: Program) -> list[Prior]:
    """Of a smooth program. Each depends only on unknowns that come in no later one."""
    builder, size = Builder(program.device), program.input.size
    terms = {node: found for node in program.nodes if (found := _deviation(builder, node)) is not None}
    weights = gradients(builder, builder.of(program.outputs["value"]), list(terms))
    priors, is_fixed, is_parent = [], np.zeros(size, bool), np.zeros(size, bool)
    for (node, (places, loc, factor)), weight in zip(terms.items(), weights, strict=True):
        assert isinstance(node, Map)
        if is_fixed[places].any() or _support(factor, size)[places].any():
            continue
        if _support(weight, size)[places].any():  # As in a Student-t.
            precision = factor.map("square")
        else:
            precision = (weight * factor).map("square") if node.name == "abs" else 2 * weight * factor.map("square")
        parents, scales = _support(loc, size), _support(precision, size)
        if scales.any() and not parents[places].any() and (is_parent | parents).sum() <= MOST_PARENTS:
            precision = precision.map("at_least", 0.0).expand(places.shape)
            priors.append(Prior(places, loc.expand(places.shape), precision, np.flatnonzero(parents)))
            is_fixed |= parents | scales
            is_fixed[places], is_parent = True, is_parent | parents
        if len(priors) == MOST_PRIORS:
            break
    return priors


def _deviation(builder: Builder, node: Node) -> tuple[np.ndarray, Value, Value] | None:
    """If the node is the square or the size of (x − loc) · factor: the places of x, and those two."""
    if not isinstance(node, Map) or not (node.name in ("square", "abs") or node.reads == node.reads[:1] * 2):
        return None
    if node.name not in ("square", "abs", "mul"):
        return None
    value, factor, loc = builder.of(node.reads[0]), builder.number(1, torch.float64), builder.number(0, torch.float64)
    while isinstance(inner := value.node, Map) and inner.name in ("mul", "div", "sub") and loc.scalar == 0:
        first, second = (builder.of(read).expand((inner.size,))[value.table] for read in inner.reads)
        if inner.name == "sub":
            loc = second
        elif inner.name == "mul" and isinstance(second.node, Input) and _is_distinct(second):
            return None  # A product of two unknowns is a predictor, and no prior.
        else:
            factor = factor * second if inner.name == "mul" else factor / second
        value = first
    if not isinstance(value.node, Input) or not _is_distinct(value):
        return None
    return np.ascontiguousarray(value.table), loc, factor


def _is_distinct(value: Value) -> bool:
    return value.size <= value.node.size and len(np.unique(value.table)) == value.size


def _support(value: Value, size: int) -> np.ndarray:
    """Flags every unknown that it may depend on."""
    flags = np.zeros(size, bool)
    reads: list[Read] = [value.read(), *(read for node in needed([value.node]) for read in node.reads)]
    for read in reads:
        if isinstance(read.node, Input):
            flags[slice(None) if read.index is None else read.index.table] = True
    return flags
