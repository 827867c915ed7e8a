"""Draw a site afresh, also where masked rows have left its distribution undefined."""

from __future__ import annotations

import copy
from typing import Any

import torch
from pyro.distributions import constraints
from torch import Tensor
from torch.distributions import Distribution

from .._model.checks import parameter_constraints
from .._model.execution import Message
from .._model.missing import counted, padded, unwrapped


def draw(site: Message, shape: torch.Size | None = None) -> Tensor:
    """A draw, for a batch of this shape. Where a masked row's parameters are invalid it is NaN, or for a class −1."""
    fn = site["fn"]
    if shape is not None and shape != fn.batch_shape:
        fn = fn.expand(shape)
    if counted(site) is True:
        return fn(*site["args"], **site["kwargs"])
    faults: list[Tensor] = []
    value = _mended(fn, unwrapped(fn).batch_shape, faults)(*site["args"], **site["kwargs"])
    for fault in faults:
        value = value.where(~padded(fault, value.dim() - fault.dim()), torch.nan if value.is_floating_point() else -1)
    return value


def _mended(fn: Any, rows: torch.Size, faults: list[Tensor]) -> Any:
    """A copy with valid parameters in place of the others, whose rows are flagged in `faults`."""
    fn, limits = copy.copy(fn), parameter_constraints(fn)
    for name, item in list(vars(fn).items()):
        if isinstance(item, Distribution):
            vars(fn)[name] = _mended(item, rows, faults)
        elif isinstance(item, Tensor) and item.is_floating_point():
            limit, invalid = limits.get(name), item.isnan()
            if limit is not None and not constraints.is_dependent(limit) and limit.event_dim == 0:
                invalid = invalid | ~limit.check(item) | item.isposinf()
            vars(fn)[name] = item.where(~invalid, 1.0 if name == "total_count" else 0.5)
            if item.shape[: len(rows)] == rows and item.numel():
                faults.append(invalid.reshape(*rows, -1).any(-1))
    return fn
