"""What the calling `SVI.step` optimises: its model, its arguments, its loss, and the handlers around it."""

from __future__ import annotations

import copy
import math
import sys
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from types import FrameType, MethodType
from typing import Any

import torch
from pyro import poutine
from pyro.infer import SVI, Trace_ELBO, TraceEnum_ELBO, TraceGraph_ELBO, TraceTailAdaptive_ELBO
from pyro.poutine.messenger import Messenger
from pyro.poutine.trace_messenger import TraceMessenger
from torch import Tensor

from ..._base.seeding import seeded
from .._model.handlers import handled, on_the_stack

_OTHER_LOSS = (
    "PyroNGD maximises the ELBO, and would ignore {what}. Use Trace_ELBO or TraceEnum_ELBO, and put extra terms "
    "in the model with pyro.factor."
)


@dataclass(frozen=True)
class Call:
    svi: SVI
    args: tuple[Any, ...]
    kwargs: dict[str, Any]
    handlers: tuple[Messenger, ...]
    """Those around `svi.step`, less traces, which only watch."""

    @classmethod
    def current(cls) -> Call:
        """Pyro passes an optimizer neither the model nor the data, so read them from the running step."""
        frame: FrameType | None = sys._getframe(1)
        while frame is not None and frame.f_code is not SVI.step.__code__:
            frame = frame.f_back
        if frame is None:
            raise RuntimeError("PyroNGD must be called by SVI.step, which holds the model and the data.")
        handlers = tuple(handler for handler in on_the_stack() if not isinstance(handler, TraceMessenger))
        return cls(frame.f_locals["self"], frame.f_locals["args"], frame.f_locals["kwargs"], handlers)

    def handled(self, program: Callable[..., Any]) -> Callable[..., Any]:
        """SVI's model or guide as SVI's loss saw it."""
        return handled(program, self.handlers)

    def check_loss(self, params: Sequence[Tensor]) -> None:
        """Refuse a loss that is not the ELBO. One with code of the user's own is compared with Pyro's."""
        elbo, method = getattr(self.svi.loss, "__self__", None), self.svi.loss_and_grads
        plain = isinstance(elbo, Trace_ELBO | TraceEnum_ELBO | TraceGraph_ELBO)
        if not plain or isinstance(elbo, TraceTailAdaptive_ELBO):
            raise ValueError(_OTHER_LOSS.format(what="this loss"))
        if _is_pyros(type(elbo)) and _is_pyros(method) and not any(map(callable, _public_attributes(elbo))):
            return
        stock: Any = object.__new__(next(filter(_is_pyros, type(elbo).__mro__)))
        vars(stock).update({name: value for name, value in vars(elbo).items() if not hasattr(type(stock), name)})
        theirs, expected = (self._outcome(each, params) for each in (self._on_a_copy(elbo), stock.loss_and_grads))
        tolerance = math.sqrt(torch.finfo(expected.dtype).eps)
        if not torch.allclose(theirs, expected, tolerance, tolerance * float(expected.abs().mean()), equal_nan=True):
            raise ValueError(_OTHER_LOSS.format(what="the terms that this loss adds to it"))

    def _on_a_copy(self, elbo: Any) -> Callable[..., Any]:
        """The user's `loss_and_grads`, such that one more call leaves the logs and counters of their ELBO alone."""
        method = self.svi.loss_and_grads
        if getattr(method, "__self__", None) is not elbo:
            return method
        twin = copy.copy(elbo)
        vars(twin).update({name: copy.copy(item) for name, item in vars(elbo).items() if type(item) in (list, dict)})
        return MethodType(method.__func__, twin)

    def _outcome(self, loss_and_grads: Callable[..., Any], params: Sequence[Tensor]) -> Tensor:
        """The gradients at one fixed draw. SVI's own are put back afterwards."""
        kept, svi = [param.grad for param in params], self.svi
        try:
            for param in params:
                param.grad = None
            with poutine.block(), seeded(0), torch.enable_grad():
                loss_and_grads(self.handled(svi.model), self.handled(svi.guide), *self.args, **self.kwargs)
            return torch.cat([(torch.zeros_like(p) if p.grad is None else p.grad).reshape(-1) for p in params])
        finally:
            for param, gradient in zip(params, kept, strict=True):
                param.grad = gradient


def _is_pyros(code: Any) -> bool:
    return getattr(code, "__module__", "").startswith("pyro.")


def _public_attributes(elbo: Any) -> list[Any]:
    """What the instance holds in place of its class's methods."""
    return [value for name, value in vars(elbo).items() if hasattr(type(elbo), name)]
