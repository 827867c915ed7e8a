"""Replay a repeated computation as the bare tensor operations that it came down to.

On a small model nearly all the time goes on Python: Pyro's handlers, distributions, vmap and autograd. Under vmap
no branch can follow the unknowns, so every run makes the same calls to torch's kernels. A tape records them once,
backward pass included, and leaves out those that do not depend on the points.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache, partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..internals import DispatchMode
from . import shortcuts

# Calls whose Python bindings take the kernel's own arguments, and cost a third of what the general route does.
_DIRECT = {
    "mul.Tensor", "div.Tensor", "add.Tensor", "sub.Tensor", "neg.default", "exp.default", "log.default",
    "sum.dim_IntList", "view.default", "expand.default", "permute.default", "unsqueeze.default", "squeeze.dim",
    "select.int", "pow.Tensor_Scalar", "mm.default", "bmm.default", "t.default", "transpose.int", "flip.default",
}  # fmt: skip
# From this size on, an elementwise operation costs more than looking for a cheaper way to do it.
LARGE = 2**13
Function = Callable[[Tensor], tuple[Tensor, ...]]


class Tapes:
    """Runs functions of one tensor, each from a tape once the same shape has come often enough."""

    def __init__(self, eps: float) -> None:
        """`eps` is the rounding unit of the functions' own arithmetic."""
        self._eps = eps
        # Freeing one large block teaches glibc to keep freed memory, which it otherwise faults in again at each run.
        torch.empty(2**25 - 2**21, dtype=torch.uint8, device="cpu")
        self._runs: Counter[Any] = Counter()
        self._unchecked: dict[Any, Function | None] = {}
        self._trusted: dict[Any, Function] = {}

    def run(self, kind: str, function: Function, points: Tensor, wait: int) -> tuple[Tensor, ...]:
        """The run with the number `wait` is recorded."""
        key, points = (kind, points.shape, points.dtype), points.contiguous()
        if key in self._trusted:
            return _replayed(self._trusted[key], points) or function(points)
        self._runs[key] += 1
        if self._runs[key] == wait:
            outputs, self._unchecked[key] = _record(function, points)
            return outputs
        outputs = function(points)
        # Whatever bypassed torch's kernels was taken for a constant. At other points that shows.
        tape = self._unchecked.get(key)
        if tape and bool(outputs[0].isfinite().any()) and (again := _replayed(tape, points)):
            self._unchecked[key] = None
            if all(_agree(a, b, self._eps) for a, b in zip(again, outputs, strict=True)):
                self._trusted[key] = tape
        return outputs


def _agree(replayed: Tensor, expected: Tensor, eps: float) -> bool:
    """Up to the order of summation. Each column is held to its own scale."""
    finite = expected.isfinite()
    scale = expected.where(finite, 0).abs().amax(0)
    return bool(torch.where(finite, (replayed - expected).abs() <= eps**0.5 * scale, ~replayed.isfinite()).all())


class _UnsuitableError(Exception):
    """The computation cannot be replayed, or not at these points."""


def _replayed(tape: Function, points: Tensor) -> tuple[Tensor, ...] | None:
    try:
        with torch.inference_mode():
            outputs = tape(points)
    except (_UnsuitableError, RuntimeError, TypeError, IndexError):
        return None
    return tuple(output.clone() for output in outputs)


class _View:
    """A tensor as it was at one moment. Autograd hands on aliases, so tensors are known by their memory."""

    __slots__ = ("key", "memory", "tensor")

    def __init__(self, tensor: Tensor) -> None:
        self.tensor = tensor
        plain = tensor.layout == torch.strided and not tensor._is_zerotensor()
        self.memory = tensor.untyped_storage().data_ptr() if plain else None
        self.key = (tensor.data_ptr(), tensor.shape, tensor.stride(), tensor.dtype) if plain else id(tensor)


def _viewed(item: Any) -> Any:
    if isinstance(item, Tensor):
        return _View(item)
    return [_viewed(part) for part in item] if isinstance(item, list | tuple) else item


def _views(item: Any) -> Iterator[_View]:
    if isinstance(item, _View):
        yield item
    elif isinstance(item, list):
        for part in item:
            yield from _views(part)


@dataclass
class _Call:
    op: Any
    args: list[Any]
    kwargs: dict[str, Any]
    result: Any

    def __post_init__(self) -> None:
        self.inputs, self.outputs = list(_views([self.args, *self.kwargs.values()])), list(_views(self.result))


class _Recorder(DispatchMode):
    def __init__(self) -> None:
        super().__init__()
        self.calls: list[_Call] = []

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # Or torch would import its compiler, which takes seconds.

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        before = _viewed(args), {name: _viewed(item) for name, item in kwargs.items()}
        result = func(*args, **kwargs)
        self.calls.append(_Call(func, *before, _viewed(result)))
        return result


def _record(function: Function, points: Tensor) -> tuple[tuple[Tensor, ...], Function | None]:
    points = points.clone()
    with _Recorder() as recorder:
        outputs = function(points)
    try:
        return outputs, _Writer(_View(points)).compile(recorder.calls, _viewed(outputs))
    except _UnsuitableError:
        return outputs, None


def _varying(calls: list[_Call], source: _View) -> set[Any]:
    """The memory whose content depends on the points. A write can add memory that was made earlier."""
    varying, known = {source.memory}, 0
    while known < len(varying):
        known = len(varying)
        for call in calls:
            if any(view.memory in varying for view in call.inputs):
                varying.update(view.memory for view in call.outputs if view.memory != 0)
    if None in varying:
        raise _UnsuitableError
    return varying


class _Kernel(NamedTuple):
    function: Callable[..., Any]
    is_view: bool
    writes: bool
    indexes: bool
    elementwise: bool = False
    reshapes: bool = False


@cache
def _kernel(op: Any) -> _Kernel:
    name, indexes = op.overloadpacket.__name__, op is torch.ops.aten.index.Tensor
    sized_by_data = torch.Tag.dynamic_output_shape in op.tags and not indexes
    if sized_by_data or torch.Tag.nondeterministic_seeded in op.tags:
        raise _UnsuitableError
    if torch.Tag.inplace_view in op.tags:
        return _Kernel(getattr(torch.ops.aten, name.rstrip("_")), False, False, False)
    function = getattr(Tensor, name) if str(op).removeprefix("aten.") in _DIRECT else op._op
    return _Kernel(
        function,
        op.is_view,
        op._schema.is_mutable,
        indexes,
        torch.Tag.pointwise in op.tags,
        name in ("view", "_unsafe_view"),
    )


def _is_long_index(item: Any) -> bool:
    return (
        isinstance(item, _View)
        and item.tensor.dtype == torch.long
        and item.tensor.dim() == 1
        and len(item.tensor) > 100
    )


class _Writer:
    """Turns calls into the source of a Python function, which has less overhead than any interpreter of ours."""

    def __init__(self, source: _View) -> None:
        self.source, self.names, self.count = source, {source.key: "v0"}, 0
        self.scope: dict[str, Any] = {"_UnsuitableError": _UnsuitableError}

    def compile(self, calls: list[_Call], outputs: list[_View]) -> Function:
        self.varying = _varying(calls, self.source)
        self.written = {view.memory for call in calls if call.op._schema.is_mutable for view in call.outputs}
        relevant = (c for c in calls if any(view.memory in self.varying for view in (*c.inputs, *c.outputs)))
        lines = [self._line(call) for call in relevant]
        needed: set[str] = set()
        body = [f"return {self._text(outputs, needed)}"]
        for text, reads, makes, has_effect in reversed(lines):
            if has_effect or makes & needed:
                # Free each tensor after its last use, so that the next one reuses memory that is still in cache.
                body += [f"del {name}" for name in reads - needed] + [text]
                needed |= reads
        exec("\n    ".join(["def tape(v0):", *reversed(body)]), self.scope)
        return self.scope.pop("tape")

    def _line(self, call: _Call) -> tuple[str, set[str], set[str], bool]:
        kernel, reads = _kernel(call.op), set[str]()
        if kernel.indexes and any(v.tensor.dtype == torch.bool and v.memory in self.varying for v in call.inputs):
            raise _UnsuitableError
        if kernel.is_view and isinstance(call.result, _View) and call.result.key in self.names:
            return "", set(), set(), False  # The same view has a name already.
        arguments = [self._text(item, reads) for item in call.args]
        arguments += [f"{name}={self._text(item, reads)}" for name, item in call.kwargs.items()]
        text = f"{self._constant(self._cheapest(kernel, call))}({', '.join(arguments)})"
        if isinstance(call.result, bool | int | float):
            # Python acted on this number, so the tape holds only while it stays the same.
            return f"if {text} != {self._constant(call.result)}: raise _UnsuitableError", reads, set(), True
        makes = []
        for part in call.result if isinstance(call.result, list) else [call.result]:
            self.count += 1
            makes.append(f"v{self.count}")
            if isinstance(part, _View):
                self.names[part.key] = makes[-1]
        target = ", ".join(makes) + "," * isinstance(call.result, list)
        return f"{target} = {text}", reads, set(makes), kernel.writes or not call.outputs

    def _cheapest(self, kernel: _Kernel, call: _Call) -> Callable[..., Any]:
        result, aten = call.result, torch.ops.aten
        if call.op is aten.index.Tensor or (call.op is aten.index_put.default and call.args[3:] == [True]):
            *skipped, rows = call.args[1]
            if not any(skipped) and _is_long_index(rows) and rows.memory not in self.varying:
                places = rows.tensor % call.args[0].tensor.shape[len(skipped)]
                return partial(shortcuts.gathered if kernel.indexes else shortcuts.scattered, len(skipped), places)
        if not isinstance(result, _View) or kernel.writes or result.tensor.numel() < LARGE:
            return kernel.function
        if result.memory in self.written:
            return partial(shortcuts.tidy, kernel.function) if kernel.elementwise else kernel.function
        if kernel.elementwise:
            return partial(shortcuts.lean, kernel.function, result.tensor.shape)
        return Tensor.reshape if kernel.reshapes else kernel.function  # The layout may differ from the recorded one.

    def _text(self, item: Any, reads: set[str]) -> str:
        if isinstance(item, list):
            return f"[{', '.join(self._text(part, reads) for part in item)}]"
        if not isinstance(item, _View):
            return repr(item) if item is None or type(item) in (int, bool) else self._constant(item)
        if item.memory not in self.varying:
            return self._constant(item.tensor.detach())
        if item.key not in self.names:
            raise _UnsuitableError
        reads.add(self.names[item.key])
        return self.names[item.key]

    def _constant(self, item: Any) -> str:
        name = f"c{len(self.scope)}"
        self.scope[name] = item
        return name
