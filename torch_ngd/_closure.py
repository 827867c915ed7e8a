"""Turn a closure without arguments into a function of the flattened parameters."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from ._core.integration.potential import Footprint, Potential, as_scalar
from ._core.seeding import seeded
from ._core.switches import unvalidated

Closure = Callable[[], Any]

# These concern a parameter as an object, not as a value, so `zero_grad()` must see the real one.
_BOOKKEEPING = ("grad", "_grad", "requires_grad", "is_leaf", "grad_fn", "retains_grad")


def flatten(params: Sequence[Tensor]) -> Tensor:
    return torch.cat([param.detach().reshape(-1) for param in params])


def unflatten(point: Tensor, params: Sequence[Tensor]) -> list[Tensor]:
    parts = point.split([param.numel() for param in params])
    return [part.view(param.shape).to(param.dtype) for part, param in zip(parts, params, strict=True)]


def assign(params: Sequence[Tensor], point: Tensor) -> None:
    with torch.no_grad():
        for param, part in zip(params, unflatten(point, params), strict=True):
            param.copy_(part)


@contextmanager
def assigned(params: Sequence[Tensor], point: Tensor) -> Iterator[None]:
    """Hold the parameters at a point, and put them back afterwards."""
    before = flatten(params)
    try:
        assign(params, point)
        yield
    finally:
        assign(params, before)


class _Substitute(TorchFunctionMode):
    """Hand torch functions other tensors in place of the parameters, and note what `backward` is called on."""

    def __init__(self, replacements: dict[int, Tensor], run_backward: bool = False) -> None:
        super().__init__()
        self.replacements, self.run_backward = replacements, run_backward
        self.losses: list[Tensor] = []

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if func is Tensor.backward or func is torch.autograd.backward:
            self.losses.extend(args[0] if isinstance(args[0], list | tuple) else [args[0]])
            if not self.run_backward:
                return None
            kwargs = {**kwargs, "retain_graph": True}
        if self.replacements and getattr(getattr(func, "__self__", None), "__name__", None) not in _BOOKKEEPING:
            args = self._swap(args)
            kwargs = {name: self._swap(value) for name, value in kwargs.items()}
        return func(*args, **kwargs)

    def _swap(self, item: Any) -> Any:
        if type(item) in (list, tuple):
            return type(item)(self._swap(part) for part in item)
        return self.replacements.get(id(item), item)

    def loss(self, closure: Closure) -> Tensor:
        """φ: what the closure backpropagates, if it does, and otherwise what it returns."""
        with self:
            returned = closure()
        if self.losses:
            return torch.stack([as_scalar(loss, "closure") for loss in self.losses]).sum()
        return as_scalar(returned, "closure")


class Buffers:
    """The buffers of the modules that a closure runs in training mode."""

    def __init__(self) -> None:
        self.modules: dict[nn.Module, dict[str, tuple[Tensor, Tensor]]] = {}

    @contextmanager
    def watching(self) -> Iterator[None]:
        def note(module: nn.Module, _: Any) -> None:
            if module.training and module._buffers and module not in self.modules:
                self.remember(module)

        with nn.modules.module.register_module_forward_pre_hook(note):
            yield

    def remember(self, module: nn.Module) -> None:
        buffers = module.named_buffers(recurse=False)
        self.modules[module] = {name: (buffer, buffer.detach().clone()) for name, buffer in buffers}

    def restore(self) -> None:
        for module, buffers in self.modules.items():
            for name, (buffer, value) in buffers.items():
                module._buffers[name] = buffer
                buffer.data.copy_(value)

    @contextmanager
    def frozen(self) -> Iterator[None]:
        """Keep cubature points out of running statistics, and undo any other write."""
        now = Buffers()
        with ExitStack() as stack:
            for module in self.modules:
                now.remember(module)
                if getattr(module, "track_running_stats", False):
                    stack.callback(setattr, module, "track_running_stats", True)
                    module.track_running_stats = False  # type: ignore[assignment]
            stack.callback(now.restore)
            yield


class ClosurePotential(Potential):
    """The closure's loss, plus a share of the prior, at other values of the parameters."""

    source = "closure"

    def __init__(self, params: Sequence[Tensor], names: Sequence[str], prior: Closure | None, share: float) -> None:
        dtype = max((param.dtype for param in params), key=lambda dtype: dtype.itemsize)
        super().__init__(self._evaluate, dtype)
        self.params, self.names, self.prior, self.share = params, names, prior, share
        self.closure: Closure = lambda: 0.0
        self.buffers = Buffers()
        self.others: Sequence[Tensor] = ()
        self.differentiable = True
        self.in_place = False

    def name(self, index: int) -> str:
        for param, name in zip(self.params, self.names, strict=True):
            if index < param.numel():
                return f"element {index} of {name}"
            index -= param.numel()
        raise IndexError(index)

    def _total(self, replacements: dict[int, Tensor], run_backward: bool = False) -> Tensor:
        with seeded(self.seed):
            loss = _Substitute(replacements, run_backward).loss(self.closure)
            if self.prior is not None:
                loss = loss + self.share * _Substitute(replacements).loss(self.prior)
        return loss

    def probe(self, closure: Closure, seed: int) -> tuple[Tensor, Footprint]:
        """Run the closure once as its author expects: at the mean, with gradients and buffers updated."""
        self.closure, self.seed, self.buffers = closure, seed, Buffers()
        with torch.enable_grad(), self.buffers.watching(), unvalidated():
            loss = self._total({}, run_backward=True)
        footprint = Footprint(loss)
        if loss.requires_grad:
            self.measure(footprint)
        return loss.detach(), footprint

    def again(self, seed: int) -> Tensor:
        """The loss at the mean once more, under another random seed and without side effects."""
        own, self.seed = self.seed, seed
        try:
            with self.context(), torch.enable_grad():
                return self._total({}).detach()
        finally:
            self.seed = own

    @contextmanager
    def context(self) -> Iterator[None]:
        # A closure may clear gradients, those of another optimizer's parameters included.
        gradients = [(tensor, tensor.grad) for tensor in self.others]
        try:
            for tensor in self.others:
                tensor.grad = None
            with unvalidated(), self.buffers.frozen():
                yield
        finally:
            for tensor, gradient in gradients:
                tensor.grad = gradient

    def _evaluate(self, point: Tensor) -> Tensor:
        if not self.in_place:
            parts = unflatten(point, self.params)
            return self._total({id(param): part for param, part in zip(self.params, parts, strict=True)})
        with assigned(self.params, point):
            loss = self._total({})
            if not (point.requires_grad and loss.requires_grad):
                return loss.detach()
            gradient = flatten(torch.autograd.grad(loss, self.params, materialize_grads=True))
        return loss.detach() + gradient.to(point) @ (point - point.detach())

    def verify(self, point: Tensor) -> None:
        """Fall back to writing each point into the parameters if substitution misses one of their uses.

        TorchScript, custom autograd functions and views taken outside the closure all go past it.
        """
        if self.in_place:
            return
        with self.context(), assigned(self.params, point):
            expected = self._total({}).detach().double()
        with torch.enable_grad():
            found = self(point[None].clone().requires_grad_(self.differentiable))[0]
        reached = {id(leaf) for leaf in Footprint(found).leaves}
        tolerance = 1e3 * torch.finfo(self.dtype).eps
        agrees = torch.isclose(found.detach().double(), expected, tolerance, tolerance) or not expected.isfinite()
        if not agrees or any(id(param) in reached for param in self.params):
            self.batcher.use_loop("It reads the parameters through a stored view, TorchScript or a custom function.")
            self.in_place = True
