"""Turn a closure without arguments into a function of the flattened parameters."""

from __future__ import annotations

import weakref
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any

import torch
from torch import Tensor, nn

from .._base.batching import is_out_of_memory
from .._base.internals import own_buffers
from .._base.seeding import seeded
from .._base.switches import unvalidated
from .._core.integration.distributed import Ranks
from .._core.integration.potential import Footprint, Potential
from .substitution import Closure, Substitute, revive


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


class Buffers:
    """The buffers of the modules that a closure runs in training mode."""

    def __init__(self) -> None:
        self.modules: dict[nn.Module, dict[str, tuple[Tensor, Tensor]]] = {}

    @contextmanager
    def watching(self) -> Iterator[None]:
        def note(module: nn.Module, _: Any) -> None:
            if module.training and own_buffers(module) and module not in self.modules:
                self.remember(module)

        with nn.modules.module.register_module_forward_pre_hook(note):
            yield

    def remember(self, module: nn.Module) -> None:
        buffers = module.named_buffers(recurse=False)
        self.modules[module] = {name: (buffer, buffer.detach().clone()) for name, buffer in buffers}

    def restore(self) -> None:
        for module, buffers in self.modules.items():
            for name, (buffer, value) in buffers.items():
                own_buffers(module)[name] = buffer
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

    def __init__(self, params: Sequence[Tensor], names: Sequence[str], prior: Closure | None, ranks: Ranks) -> None:
        dtype = max((param.dtype for param in params), key=lambda dtype: dtype.itemsize)
        super().__init__(self._evaluate, dtype)
        self.params, self.names, self.prior, self.ranks = params, names, prior, ranks
        self.closure: Closure = lambda: 0.0
        self.buffers = Buffers()
        self.others: Sequence[Tensor] = ()
        self.differentiable = True
        self.in_place = False
        self._batched: list[weakref.ref[Tensor]] = []

    def name(self, index: int) -> str:
        for param, name in zip(self.params, self.names, strict=True):
            if index < param.numel():
                return f"element {index} of {name}"
            index -= param.numel()
        raise IndexError(index)

    def _total(self, values: Sequence[Tensor] = (), run_backward: bool = False) -> Tensor:
        modes = Substitute(self.params, values, run_backward), Substitute(self.params, values)
        modes[0].batched = modes[1].batched = self._batched
        with seeded(self.seed):
            loss = modes[0].loss(self.closure)
            if self.prior is not None:
                loss = loss + modes[1].loss(self.prior) / self.ranks.size
        return loss

    def probe(self, closure: Closure, seed: int) -> tuple[Tensor, Footprint]:
        """Run the closure once as its author expects: at the mean, with gradients and buffers updated."""
        self.closure, self.seed, self.buffers = closure, seed, Buffers()
        with torch.enable_grad(), self.buffers.watching(), unvalidated():
            loss = self._total(run_backward=True)
        footprint = Footprint(loss, intact=False)
        if loss.requires_grad:
            self.measure(footprint)
        return loss.detach(), footprint

    def again(self, seed: int) -> Tensor:
        """The loss at the mean once more, under another random seed and without side effects."""
        own, self.seed = self.seed, seed
        try:
            with self.context(), torch.enable_grad():
                return self._total().detach()
        finally:
            self.seed = own

    @contextmanager
    def context(self) -> Iterator[None]:
        # A closure may clear gradients, those of another optimizer's parameters included.
        gradients = [(tensor, tensor.grad) for tensor in (*self.others, *self.params)]
        try:
            for tensor, _ in gradients:
                tensor.grad = None
            with unvalidated(), self.buffers.frozen():
                yield
        finally:
            revive(self._batched)
            for tensor, gradient in gradients:
                tensor.grad = gradient

    def _evaluate(self, point: Tensor) -> Tensor:
        if not self.in_place:
            return self._total(unflatten(point, self.params))
        loss, gradient = self._plainly(point, point.requires_grad)
        return loss if gradient is None else loss + gradient.to(point) @ (point - point.detach())

    def _plainly(self, point: Tensor, differentiate: bool) -> tuple[Tensor, Tensor | None]:
        """The value and gradient as an ordinary training loop gets them: in the parameters, by `backward`."""
        with assigned(self.params, point), torch.enable_grad():
            loss = self._total()
            if not (differentiate and loss.requires_grad):
                return loss.detach(), None
            for param in self.params:
                param.grad = None
            with seeded(self.seed):
                loss.backward()
            return loss.detach(), flatten(
                [torch.zeros_like(p) if p.grad is None else p.grad.to_dense() for p in self.params]
            )

    def is_flat(self, point: Tensor) -> bool:
        """Whether no gradient reaches the parameters. Their absence from the graph alone does not show that."""
        with self.context():
            gradient = self._plainly(point, True)[1]
        return gradient is None or not bool(gradient.any())

    def verify(self, point: Tensor) -> None:
        """Compare the vectorised value and gradient with a plain run's, and run plainly from now on if they differ.

        TorchScript, custom autograd functions, activation checkpointing and views taken outside the closure all go
        past the substitution.
        """
        if self.in_place:
            return
        with self.context():
            value, gradient = self._plainly(point, self.differentiable)
        if value.isfinite() and not self._agrees(point, value, gradient):
            self.batcher.use_loop(
                "It reads the parameters through a stored view, TorchScript, checkpointing or a custom function."
            )
            self.in_place = True

    def _agrees(self, point: Tensor, value: Tensor, gradient: Tensor | None) -> bool:
        eps = torch.finfo(self.dtype).eps
        try:
            found, slope = (
                (self.plain(point[None], False)[0], None) if gradient is None else self.differentiate(point[None])
            )
        except RuntimeError as error:
            if is_out_of_memory(error):
                raise
            return False  # The plain run has just worked.
        if not torch.isclose(found[0], value.to(found), 1e3 * eps, 1e3 * eps):
            return False
        if gradient is None or slope is None:
            return True
        # By parameter, so that a large gradient cannot hide a small one that is lost.
        pairs = zip(unflatten(slope[0] - gradient, self.params), unflatten(gradient, self.params), strict=True)
        floor = eps**0.5 * float(gradient.norm()) / 10
        return not any(float(miss.norm()) > 10 * eps**0.5 * float(own.norm()) + floor for miss, own in pairs)
