"""Notice when a result's model has become another: by handlers around a call, or by data that were rebound."""

from __future__ import annotations

import copy
from contextlib import suppress
from dataclasses import replace
from typing import Any

from ..._base.errors import ChangedError
from ..._core.algebra.gaussian import Gaussian
from ..._report.fingerprint import Fingerprint
from .._model import handlers as _handlers
from .._model.potential import ModelPotential


def check_handlers(potential: ModelPotential | None, gaussian: Gaussian, handlers: list[Any]) -> None:
    """Handlers that the fit did not have must leave its density, and its deterministic sites, as they are."""
    if potential is None:
        return
    model = potential.program.model
    if not (new := [handler for handler in handlers if handler not in _handlers.handlers_of(model)]):
        return
    inside = copy.copy(potential)
    inside.program = replace(potential.program, model=_handlers.handled(model, new))
    before = Fingerprint.of(potential, gaussian)
    with suppress(ChangedError):
        after = before.again(inside)
        if before.same_density(after, potential, gaussian) and not before.changed_sites(after):
            return
    raise ValueError(
        f"The handler {_handlers.names(new)} around this call makes the model another than the one that was fitted. "
        "Call it outside the handler, or fit the model wrapped in it. predict and log_likelihood follow handlers."
    )


def outdated(potential: ModelPotential | None, fingerprint: Fingerprint | None, names: list[str]) -> list[str]:
    """Those of the sites whose values the model no longer computes as it did."""
    if potential is None or fingerprint is None:
        return []
    names = [name for name in names if name in fingerprint.digests]
    with suppress(ChangedError):
        changed = fingerprint.changed_sites(fingerprint.again(potential)) if names else set()
        return [name for name in names if name in changed]
    return names
