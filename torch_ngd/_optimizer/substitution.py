"""Run a closure with other tensors in place of its parameters, and note what it backpropagates."""

from __future__ import annotations

import math
import sys
import weakref
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from .._base.internals import become, is_batched, unbatched
from .._core.integration.potential import as_scalar

Closure = Callable[[], Any]

# These concern a parameter as an object, not as a value, so `zero_grad()` must see the real one.
_BOOKKEEPING = ("grad", "_grad", "requires_grad", "is_leaf", "grad_fn", "retains_grad")
# A loss that is backpropagated at a power of two this large times the one returned has been scaled for float16.
LEAST_LOSS_SCALE = 128


class Substitute(TorchFunctionMode):
    def __init__(self, params: Sequence[Tensor], values: Sequence[Tensor] = (), run_backward: bool = False) -> None:
        super().__init__()
        self.params, self.run_backward = params, run_backward
        self.replacements = {id(param): value for param, value in zip(params, values, strict=False)}
        self.losses: list[Tensor] = []
        self.batched: list[weakref.ref[Tensor]] = []
        """The tensors made under vmap."""
        self._unscaled: dict[int, tuple[Tensor, Tensor]] = {}

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if func is Tensor.backward or func is torch.autograd.backward:
            self._note(args, kwargs)
            if not self.run_backward:
                return None
            kwargs = {**kwargs, "retain_graph": True}
        if self.replacements and getattr(getattr(func, "__self__", None), "__name__", None) not in _BOOKKEEPING:
            args = self._swap(args)
            kwargs = {name: self._swap(value) for name, value in kwargs.items()}
        result = func(*args, **kwargs)
        for part in result if isinstance(result, tuple) else (result,):
            if is_batched(part):
                self.batched.append(weakref.ref(part))
        if func is Tensor.mul and sys._getframe(1).f_globals.get("__name__", "").endswith("grad_scaler"):
            self._unscaled[id(result)] = result, args[0]  # A GradScaler's factor is no part of the model.
        return result

    def _note(self, args: Any, kwargs: dict[str, Any]) -> None:
        roots, weights, inputs = args[0], kwargs.get("gradient", kwargs.get("grad_tensors")), kwargs.get("inputs")
        roots = _listed(roots)
        if inputs is not None and not set(map(id, self.params)) <= set(map(id, _listed(inputs))):
            raise ValueError(
                "The closure's backward(inputs=...) leaves out some of NGD's parameters, so no one loss has its "
                "gradients. Drop inputs=, or give NGD only those parameters."
            )
        for root, weight in zip(roots, [None] * len(roots) if weights is None else _listed(weights), strict=True):
            root = self._unscaled.get(id(root), (root, root))[1]
            self.losses.append(as_scalar(root if weight is None else (root * weight.detach()).sum(), "closure"))

    def _swap(self, item: Any) -> Any:
        if type(item) in (list, tuple):
            return type(item)(self._swap(part) for part in item)
        return self.replacements.get(id(item), item)

    def loss(self, closure: Closure) -> Tensor:
        """φ: what the closure backpropagates, if it does, and otherwise what it returns."""
        with self:
            returned = closure()
        losses, self.losses, self._unscaled = self.losses, [], {}
        if not losses:
            return as_scalar(returned, "closure")
        loss = torch.stack(losses).sum()
        if self.run_backward and (
            isinstance(returned, float) or (isinstance(returned, Tensor) and returned.numel() == 1)
        ):
            _check_unscaled(float(loss.detach()), returned if isinstance(returned, float) else float(returned.detach()))
        return loss


def _listed(items: Any) -> list[Any]:
    return [items] if isinstance(items, Tensor) else list(items)


def _check_unscaled(backpropagated: float, returned: float) -> None:
    ratio = backpropagated / returned if returned else 0.0
    if LEAST_LOSS_SCALE <= ratio < math.inf and math.frexp(ratio)[0] == 0.5:
        raise ValueError(
            f"The closure backpropagates {ratio:g} times the loss that it returns, and a loss scale would narrow the "
            "posterior. Drop the scaling, which NGD does not need, or return the loss that you backpropagate."
        )


def revive(batched: list[weakref.ref[Tensor]]) -> None:
    """Turn the tensors that a closure kept from a vectorised run, as for a log, into their means over the points.

    Outside vmap they would raise at any use.
    """
    for tensor in (ref() for ref in batched):
        if tensor is not None and is_batched(tensor) and not is_batched(rows := unbatched(tensor).detach()):
            become(tensor, rows.mean(0) if rows.is_floating_point() else rows[0].clone())
    batched.clear()
