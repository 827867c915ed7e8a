"""Gaussians and step states as dictionaries of plain tensors and numbers."""

from __future__ import annotations

from dataclasses import asdict, fields
from itertools import chain
from typing import Any

from torch import Tensor

from ..algebra.gaussian import Gaussian, Iterate, Moments
from ..control.state import Average, Pace, State

_PLAIN_FIELDS = (
    "steps", "loss", "residual", "converged", "problem", "level", "level_steps", "wants_points",
    "best_residual", "best_loss", "idle", "strikes", "slowness",
)  # fmt: skip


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
    return Iterate(gaussian, Moments(packed["value"], gradient, curvature, central, packed["error"]))


def pack_state(state: State) -> dict[str, Any]:
    # Steps share their ends, and acceleration relies on that, so each iterate is stored once and numbered.
    iterates = {id(end): end for end in chain([state.evaluated], *state.history) if end is not None}
    numbers = {key: number for number, key in enumerate(iterates)}
    return {
        **{name: getattr(state, name) for name in _PLAIN_FIELDS},
        "gaussian": pack_gaussian(state.gaussian),
        "iterates": [_pack_iterate(iterate) for iterate in iterates.values()],
        "evaluated": numbers.get(id(state.evaluated)),
        "history": [(numbers[id(start)], numbers[id(end)]) for start, end in state.history],
        "anchor": state.anchor,
        "pace": asdict(state.pace),
        "average": asdict(state.average),
    }


def unpack_state(packed: dict[str, Any], template: Gaussian) -> State:
    """Rebuild a state whose Gaussians have the size, structure and device of `template`."""
    gaussian, anchor = unpack_gaussian(packed["gaussian"], template), packed["anchor"]
    iterates = [_unpack_iterate(iterate, template) for iterate in packed["iterates"]]
    average: dict[str, Any] = {
        name: value.to(template.loc) if isinstance(value, Tensor) else value
        for name, value in packed["average"].items()
    }
    return State(
        gaussian=gaussian,
        evaluated=None if packed["evaluated"] is None else iterates[packed["evaluated"]],
        history=tuple((iterates[start], iterates[end]) for start, end in packed["history"]),
        anchor=anchor and (_like(anchor[0], gaussian.loc), _like(anchor[1], gaussian.loc)),
        pace=Pace(**packed["pace"]),
        average=Average(**average),
        **{name: packed[name] for name in _PLAIN_FIELDS},
    )
