"""Every private name of Pyro that the package uses, beside the methods that a subclass overrides.

`tests/base/test_internals.py` tests each, for upgrades.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import SimpleNamespace
from typing import Any

import pyro
import pyro.ops.special
import torch
from pyro.poutine import runtime
from pyro.poutine.subsample_messenger import SubsampleMessenger
from torch import Tensor

from .._base.internals import replaced

# Keys of a site's `infer`.
DETERMINISTIC, HIDDEN = "_deterministic", "_do_not_trace"
ENUMERATED_DIM, DIM_SYMBOLS = "_enumerate_dim", "_dim_to_symbol"


def handler_stack() -> list[Any]:
    """The outermost first."""
    return list(runtime._PYRO_STACK)


def scale_and_mask_here() -> tuple[Any, Any]:
    """What the handlers on the stack would give a site."""
    message = runtime._inspect()
    return message["scale"], message["mask"]


def stored_params() -> dict[str, Tensor]:
    """The param store's unconstrained tensors."""
    return pyro.get_param_store()._params


def stored_constraint(name: str) -> Any:
    return pyro.get_param_store()._constraints[name]


def unconstrained(value: Any) -> Tensor:
    """The tensor that an optimizer moves, of a parameter's value or of its subsample."""
    if hasattr(value, "_pyro_unconstrained_param"):
        return value._pyro_unconstrained_param
    return value.unconstrained() if hasattr(value, "unconstrained") else value


def is_custom_start(value: Any) -> bool:
    """Whether the user chose this starting value, and not one of Pyro's strategies."""
    return getattr(value, "_pyro_custom_init", True)


def mark_start(value: Any, custom: bool) -> None:
    value._pyro_custom_init = custom


def mask_of(masked: Any) -> Tensor | bool:
    return masked._mask


def dims_of(packed: Any) -> str:
    """A letter for each dimension of a tensor that Pyro has packed."""
    return packed._pyro_dims


def with_dims(tensor: Any, dims: str) -> Any:
    tensor._pyro_dims = dims
    return tensor


def waiting_state(optimizer: Any) -> dict[str, Any]:
    """What a `PyroOptim` has loaded for parameters that it has yet to meet."""
    return optimizer._state_waiting_to_be_consumed


def forget_parameters(optimizer: Any) -> None:
    optimizer.optim_objs, optimizer.grad_clip, optimizer._state_waiting_to_be_consumed = {}, {}, {}


def forecast_past(model: Any) -> dict[str, Tensor] | None:
    """Where a `ForecastingModel` leaves the residuals that its forecast is to be conditioned on."""
    return getattr(model, "_prefix_condition_data", None)


def watching_subsamples(size_for: Callable[[int, int], int | None]) -> Any:
    """Let a function choose the `subsample_size` of each plate that would draw fewer rows than it has."""
    original = SubsampleMessenger._subsample

    def subsample(name: str, size: Any = None, subsample_size: Any = None, subsample: Any = None, *rest: Any) -> Any:
        if subsample is None and size is not None and subsample_size is not None and subsample_size < size:
            subsample_size = size_for(size, subsample_size)
        return original(name, size, subsample_size, subsample, *rest)

    return _replaced_static(SubsampleMessenger, "_subsample", subsample)


@contextmanager
def _replaced_static(owner: type, name: str, substitute: Any) -> Iterator[None]:
    original = vars(owner)[name]
    setattr(owner, name, staticmethod(substitute))
    try:
        yield
    finally:
        setattr(owner, name, original)


def _safe_log(x: Tensor) -> Tensor:
    return x.clamp(min=torch.finfo(x.dtype).tiny).log().masked_fill(x == 0, -torch.inf)


def plain_safe_log() -> Any:
    """`safe_log` is an old-style autograd function, which neither vmap nor a trace can follow."""
    return replaced(pyro.ops.special, "_SafeLog", SimpleNamespace(apply=_safe_log))
