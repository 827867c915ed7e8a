"""Saved formats: versioned dictionaries of plain tensors and numbers, written atomically.

A change to what any `pack` writes needs a new `VERSION` and a migration in `check_header`.
"""

from __future__ import annotations

import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, fields
from itertools import chain
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from .errors import CheckpointError
from .gaussian import Gaussian, Iterate, Moments
from .state import Average, Pace, State

VERSION = 1
PathLike = str | os.PathLike[str]

_PLAIN_FIELDS = (
    "steps", "loss", "residual", "converged", "problem", "level", "level_steps", "wants_points",
    "best_residual", "best_loss", "idle", "strikes", "slowness",
)  # fmt: skip


def header(kind: str) -> dict[str, Any]:
    return {"format": f"torch-ngd {kind}", "version": VERSION}


def check_header(packed: Any, kind: str) -> None:
    found = packed.get("format") if isinstance(packed, dict) else None
    if found != f"torch-ngd {kind}":
        raise ValueError(f"it holds {f'a {found}' if found else 'something else'}, not a torch-ngd {kind}")
    if packed["version"] != VERSION:
        raise ValueError(
            f"its format version is {packed['version']}, and this release reads version {VERSION}; upgrade torch-ngd"
        )


@contextmanager
def reading(what: str) -> Iterator[None]:
    """Report whatever is wrong with saved content as one kind of error."""
    try:
        yield
    except CheckpointError:
        raise
    except (KeyError, IndexError, TypeError, ValueError, AttributeError, RuntimeError) as error:
        cause = f"it lacks the entry {error}" if isinstance(error, KeyError) else str(error)
        raise CheckpointError(
            f"Cannot load {what}: {cause}. Nothing was changed. Use a file saved from this model."
        ) from error


def write(packed: dict[str, Any], path: PathLike) -> None:
    """Write beside the target and rename, so that a failure leaves any earlier file whole."""
    target = Path(path)
    draft = target.with_name(f".{target.name}.{uuid.uuid4().hex}")
    try:
        with open(draft, "xb") as file:
            torch.save(packed, file)
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, target)
    finally:
        draft.unlink(missing_ok=True)


def read(path: PathLike, map_location: Any = None) -> Any:
    with open(path, "rb") as file:
        try:
            return torch.load(file, map_location=map_location, weights_only=True)
        except Exception as error:
            raise CheckpointError(
                f"Cannot load {os.fspath(path)}: the file is truncated, corrupt, or not from torch-ngd. "
                "Nothing was changed. Save it again, or use an earlier copy."
            ) from error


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
