"""Gaussians and step states as dictionaries of plain tensors and numbers."""

from __future__ import annotations

from dataclasses import asdict, fields
from itertools import chain
from typing import Any

from torch import Tensor

from ..algebra.gaussian import Gaussian, Iterate, Moments
from ..control.acceleration import Momentum
from ..control.averaging import Average
from ..control.ladder import Rung
from ..control.pace import Pace
from ..control.record import StepRecord
from ..control.stall import Stall
from ..control.state import State
from ..control.stride import Stride, Trend

_PLAIN_FIELDS = ("steps", "converged", "problem", "strikes", "warmed", "by_factors")
_PARTS: dict[str, Any] = {
    "pace": Pace,
    "stall": Stall,
    "rung": Rung,
    "average": Average,
    "stride": Stride,
    "trend": Trend,
}


def _like(tensor: Tensor, model: Tensor) -> Tensor:
    if tensor.shape != model.shape:
        raise ValueError(f"it holds shape {tuple(tensor.shape)} where this model has {tuple(model.shape)}")
    return tensor.to(model)


def pack_gaussian(gaussian: Gaussian) -> dict[str, Any]:
    return {"loc": gaussian.loc, "precision": gaussian.precision.pack()}


def unpack_gaussian(packed: dict[str, Any], template: Gaussian) -> Gaussian:
    return Gaussian(_like(packed["loc"], template.loc), template.precision.unpack(packed["precision"]))


def _pack_iterate(iterate: Iterate) -> dict[str, Any]:
    moments = {field.name: getattr(iterate.moments, field.name) for field in fields(Moments)}
    return {"gaussian": pack_gaussian(iterate.gaussian), **moments}


def _unpack_iterate(packed: dict[str, Any], template: Gaussian) -> Iterate:
    gaussian = unpack_gaussian(packed["gaussian"], template)
    gradient, curvature = _like(packed["gradient"], gaussian.loc), _like(packed["curvature"], gaussian.precision.matrix)
    central = None if packed["central"] is None else _like(packed["central"], curvature)
    return Iterate(gaussian, Moments(packed["value"], gradient, curvature, central, packed["error"], packed["at_mean"]))


def pack_state(state: State) -> dict[str, Any]:
    # Steps share their ends, and acceleration relies on that, so each iterate is stored once and numbered.
    iterates = {id(end): end for end in chain([state.evaluated], *state.momentum.history) if end is not None}
    numbers = {key: number for number, key in enumerate(iterates)}
    return {
        **{name: getattr(state, name) for name in _PLAIN_FIELDS},
        "gaussian": pack_gaussian(state.gaussian),
        "iterates": [_pack_iterate(iterate) for iterate in iterates.values()],
        "evaluated": numbers.get(id(state.evaluated)),
        "momentum": {
            "history": [(numbers[id(start)], numbers[id(end)]) for start, end in state.momentum.history],
            "slowness": state.momentum.slowness,
            "radius": state.momentum.radius,
        },
        "record": state.record and asdict(state.record),
        **{name: asdict(getattr(state, name)) for name in _PARTS},
    }


def _moved(item: Any, like: Tensor) -> Any:
    if isinstance(item, tuple):
        return tuple(_like(part, like) for part in item)
    return item.to(like) if isinstance(item, Tensor) else item


def unpack_state(packed: dict[str, Any], template: Gaussian) -> State:
    """Rebuild a state whose Gaussians have the size, structure and device of `template`."""
    iterates, momentum = [_unpack_iterate(iterate, template) for iterate in packed["iterates"]], packed["momentum"]
    return State(
        gaussian=unpack_gaussian(packed["gaussian"], template),
        evaluated=None if packed["evaluated"] is None else iterates[packed["evaluated"]],
        momentum=Momentum(**{**momentum, "history": tuple((iterates[a], iterates[b]) for a, b in momentum["history"])}),
        record=packed["record"] and StepRecord(**packed["record"]),
        **{
            name: kind(**{field: _moved(item, template.loc) for field, item in packed[name].items()})
            for name, kind in _PARTS.items()
        },
        **{name: packed[name] for name in _PLAIN_FIELDS},
    )
