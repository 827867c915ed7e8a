"""Run a function once, at one point, and write down the program that it came to."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from functools import cache
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils.weak import WeakIdKeyDictionary

from ..._base.internals import DispatchMode, is_batched, tree_flatten, tree_unflatten, unbatched, writes
from ..._base.pulse import beat
from .building import Builder, Value
from .elementwise import widest
from .form import Call, Input, Map, Program, UntraceableError
from .memory import Memory, as_real, held_as
from .rules import MOVES, POINTWISE, RULES

# Through these, a tensor's values leave torch unseen.
_ESCAPES = frozenset(["numpy", "tolist", "__array__", "__dlpack__", "data_ptr"])
_PRODUCTS = frozenset(["mm", "mv", "addmm", "addmv", "_sparse_mm", "_sparse_addmm"])


def trace(
    function: Callable[[Tensor], Tensor],
    point: Tensor,
    dtype: torch.dtype,
    differentiable: bool,
    parameters: Sequence[Tensor] = (),
) -> Program:
    """The function takes the point in `dtype`. The program takes it, and gives its value, in the point's own.

    The program's input goes on with the `parameters`: tensors that the function reads, and that may change.
    """
    tracer = _Tracer(Builder(point.device))
    ends = np.cumsum([len(point), *(each.numel() for each in parameters)])
    source = Input(int(ends[-1]), point.dtype)
    whole = Value(tracer.builder, source, (source.size,))
    argument = point.detach().to(dtype, copy=True).requires_grad_(differentiable)
    tracer.memory.define(argument, (whole[: len(point)] if parameters else whole).to(held_as(dtype)))
    for each, (start, end) in zip(parameters, pairwise(ends), strict=True):
        if end > start:
            tracer.memory.write(each, whole[start:end].to(held_as(each.dtype)).reshape(*each.shape))
    with torch.set_grad_enabled(differentiable), _Watch(tracer.memory), tracer:
        result = function(argument)
    outputs = {"value": tracer.memory.read(result).to(point.dtype).reshape(1).read()}
    if tracer.violations:
        parts = [(flags, np.zeros(1, int)) for flags in tracer.violations]
        outputs["violations"] = tracer.builder.sum(parts, 1, point.dtype).read()
    return Program(source, outputs, point.device, source.size - len(point))


class _Watch(TorchFunctionMode):
    def __init__(self, memory: Memory) -> None:
        super().__init__()
        self.memory = memory

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        leaving = args[0] if getattr(func, "__name__", None) in _ESCAPES else None
        if isinstance(leaving, Tensor) and self.memory.varies(unbatched(leaving) if is_batched(leaving) else leaving):
            raise UntraceableError(f"it takes the unknowns out of torch, by .{func.__name__}()")
        return func(*args, **(kwargs or {}))


class _Operator(NamedTuple):
    name: str
    """That of the form that writes to no argument."""
    writes: bool
    is_view: bool
    is_random: bool
    is_sized_by_data: bool


@cache
def _operator(func: Any) -> _Operator:
    name, tags = func.overloadpacket.__name__, func.tags
    is_view = (
        func.is_view or name == "_unsafe_view" or (torch.Tag.inplace_view in tags and name[:3] not in ("set", "res"))
    )
    random, dynamic = torch.Tag.nondeterministic_seeded in tags, torch.Tag.dynamic_output_shape in tags
    return _Operator(name.removesuffix("_"), writes(func) and not is_view, is_view, random, dynamic)


def _tensors(items: Any) -> Iterator[Tensor]:
    for item in items:
        if isinstance(item, Tensor):
            yield item
        elif isinstance(item, list | tuple):
            yield from _tensors(item)


def _each_tensor(item: Any, function: Callable[[Tensor], Any]) -> Any:
    if isinstance(item, Tensor):
        return function(item)
    return [_each_tensor(part, function) for part in item] if isinstance(item, list | tuple) else item


class _Tracer(DispatchMode):
    def __init__(self, builder: Builder) -> None:
        super().__init__()
        self.builder, self.memory = builder, Memory(builder)
        self.violations: list[Value] = []
        """Flags that must all be false at another point, for the program to hold there."""
        self._resolved = WeakIdKeyDictionary()
        """Torch copies a conjugated view below autograd, so the copy does not say that it has a gradient."""

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        operator, kwargs = _operator(func), kwargs or {}
        if operator.is_view:
            return func(*args, **kwargs)
        tensors = list(_tensors([*args, *kwargs.values()]))
        name = operator.name
        reads_only_shape = name.endswith("_like") or name.startswith("new_")
        if reads_only_shape or not any(map(self.memory.varies, tensors)):
            return func(*args, **kwargs)
        beat("tracing")
        if operator.is_random:
            raise UntraceableError(f"it draws random numbers that depend on the unknowns, by {name}")
        if name in ("_local_scalar_dense", "_linalg_check_errors"):
            return self._acted_on(func, args, kwargs)

        # The operands are read first, since the operation may write to one.
        values = {id(tensor): self._operand(tensor, operator) for tensor in tensors}
        target = kwargs.get("out", args[0]) if operator.writes else None
        before = self.memory.read(target) if isinstance(target, Tensor) and self.memory.varies(target) else None
        result = func(*args, **kwargs)
        outputs = list(_tensors([result]))
        if not outputs or (target is not None and (len(outputs) > 1 or outputs[0] is not target)):
            raise UntraceableError(f"torch's {name} does something other than compute tensors")
        if not any(output.numel() for output in outputs):
            return result
        if name == "clone" and args[0].requires_grad and (args[0].is_conj() or args[0].is_neg()):
            self._resolved[result] = True
        kwargs = {key: item for key, item in kwargs.items() if key != "out"}
        found = self._apply(func, operator, args, kwargs, values, outputs)
        for output, value in zip(outputs, found, strict=True):
            if value is None or not output.numel():
                continue
            value = _converted(value, output, tensors)
            if target is None:
                self.memory.define(output, value)
                continue
            if before is not None and not (torch.is_grad_enabled() and any(each.requires_grad for each in tensors)):
                value = value.map("overwrite", before) if output.is_floating_point() else value
            self.memory.write(output, value)
        return result

    def _operand(self, tensor: Tensor, operator: _Operator) -> Value | None:
        """None for one that no rule can take."""
        if not tensor.numel() or tensor.layout != torch.strided:
            return None
        value = self.memory.read(tensor)
        if value.is_constant:
            return value
        if operator.is_sized_by_data and (tensor.dtype == torch.bool or operator.name != "index"):
            if tensor.dtype == torch.bool or not tensor.is_floating_point():
                return self._fixed(value, tensor)
            if operator.name != "masked_select" and operator.name != "index":
                raise UntraceableError(f"the size of the result of {operator.name} depends on the unknowns")
        has_gradient = (tensor.requires_grad or tensor in self._resolved) and torch.is_grad_enabled()
        return value if has_gradient or value.dtype == torch.bool else value.map("detach")

    def _fixed(self, value: Value, tensor: Tensor) -> Value:
        """Take a value for the constant that it now is, and hold the program to that."""
        constant = self.builder.constant(tensor.clone())
        self.violations.append(~value.eq(constant))
        return constant

    def _acted_on(self, func: Any, args: Any, kwargs: Any) -> Any:
        """Python is about to branch on this tensor."""
        tensor, value = args[0], self.memory.read(args[0])
        if not value.is_constant and not _is_cholesky_failure(value, func):
            if tensor.is_floating_point() or tensor.is_complex():
                raise UntraceableError("it turns a function of the unknowns into a Python number, as .item() does")
            self._fixed(value, tensor)
        return func(*args, **kwargs)

    def _apply(
        self, func: Any, operator: _Operator, args: Any, kwargs: Any, values: dict[int, Any], outputs: list[Tensor]
    ) -> list[Any]:
        name, tensors, found = operator.name, list(_tensors([*args, *kwargs.values()])), None
        if not any(tensor.is_complex() for tensor in (*tensors, *outputs)):
            with suppress(NotImplementedError):
                found = self._by_rule(func, operator, args, kwargs, values, outputs[0])
        found = list(found) if isinstance(found, tuple) else None if found is None else [found]
        if found is not None and not any(each is NotImplemented for each in found):
            return found
        if operator.writes:
            func = getattr(torch.ops.aten, name, None)
            if func is None:
                raise UntraceableError(f"torch's {name} exists only in place")
        called = _call(self.builder, func, name, (args, kwargs), values, outputs)
        return (
            called if found is None else [b if a is NotImplemented else a for a, b in zip(found, called, strict=True)]
        )

    def _by_rule(self, func: Any, operator: _Operator, args: Any, kwargs: Any, values: Any, output: Tensor) -> Any:
        name = operator.name
        if name in MOVES and not operator.writes:
            return self._moved(func, MOVES[name], args, kwargs, values, output)
        if name in _PRODUCTS and any(tensor.layout != torch.strided for tensor in _tensors(args)):
            return _sparse_product([(tensor, values[id(tensor)]) for tensor in _tensors(args)], **kwargs)
        if None in values.values():
            raise NotImplementedError
        if name in POINTWISE:
            compares = output.dtype == torch.bool and len(args) > 1
            dtype = (
                torch.result_type(*args[:2])
                if compares
                else args[0].dtype
                if output.dtype == torch.bool
                else output.dtype
            )
            held = widest([held_as(dtype)])
            values = {key: value.to(held) for key, value in values.items()}
        elif name not in RULES:
            raise NotImplementedError
        arguments = _each_tensor(args, lambda tensor: values[id(tensor)])
        options = {key: _each_tensor(item, lambda tensor: values[id(tensor)]) for key, item in kwargs.items()}
        return (POINTWISE.get(name) or RULES[name])(*arguments, **options)

    def _moved(
        self, func: Any, positions: tuple[int, ...], args: Any, kwargs: Any, values: Any, output: Tensor
    ) -> Value:
        def labels(tensor: Tensor) -> Tensor:
            value = values[id(tensor)]
            if value is None:
                return torch.zeros(tensor.shape, dtype=torch.long, device="cpu")
            return torch.from_numpy(self.memory.labels(value))

        def fixed(tensor: Tensor) -> Tensor:
            if values[id(tensor)] is not None and not values[id(tensor)].is_constant:
                raise NotImplementedError
            return tensor.cpu()

        arguments = [_each_tensor(item, labels if place in positions else fixed) for place, item in enumerate(args)]
        return self.memory.labelled(func(*arguments, **kwargs).numpy(), output.dtype)


def _is_cholesky_failure(value: Value, func: Any) -> bool:
    """Whether torch is checking a factorisation that gives NaN when it fails, and so needs no check."""
    node = value.node
    while isinstance(node, Map):
        node = node.reads[0].node
    return "check_errors" in str(func) and isinstance(node, Call) and node.name == "cholesky"


def _converted(value: Value, output: Tensor, operands: list[Tensor]) -> Value:
    """In the result's dtype and shape."""
    real = as_real(output)
    is_integer = not real.is_floating_point() and real.dtype != torch.bool
    if is_integer and value.dtype != torch.bool and any(operand.is_floating_point() for operand in operands):
        value = value.map("sign") * value.map("abs").map("floor")
    value = value.to(held_as(output.dtype))
    return value.reshape(*real.shape) if value.size == real.numel() else value.expand(real.shape)


def _sparse_product(operands: list[tuple[Tensor, Value | None]], beta: float = 1, alpha: float = 1) -> Value:
    """The last two are the factors, of which either may be sparse. Any before them is added."""
    *added, (left, left_value), (right, right_value) = operands
    dense = left_value or right_value
    if dense is None or any(value is None for _, value in added) or (left_value and right_value):
        raise NotImplementedError
    matrix = (right if left_value else left).to_sparse_coo().coalesce()
    rows, columns = matrix.indices()
    if left_value:
        total = dense.builder.sparse_product(matrix.shape[1], columns, rows, matrix.values(), dense)
    else:
        vectors = dense.reshape(dense.shape[0], -1).transposed
        total = dense.builder.sparse_product(len(matrix), rows, columns, matrix.values(), vectors).transposed
    if not (added and beta):
        return alpha * total
    return alpha * total.reshape(*total.shape[: right.dim()]) + beta * added[0][1]  # type: ignore[operator]


def _call(builder: Builder, func: Any, name: str, arguments: Any, values: Any, outputs: list[Tensor]) -> list[Value]:
    """Leave the operation to torch, under vmap. The node holds all its results, one after another."""
    leaves, structure = tree_flatten(arguments)
    varying, kinds, operands = [], [], []
    for place, leaf in enumerate(leaves):
        if not isinstance(leaf, Tensor):
            continue
        value, kind = values[id(leaf)], (leaf.shape, leaf.dtype)
        if value is None or value.is_constant:
            leaves[place] = leaf.detach() if value is None else _restored(value.tensor(), *kind)
            continue
        leaves[place] = None
        varying.append(place)
        kinds.append(kind)
        operands.append(value)
    if not operands:
        return [None] * len(outputs)  # type: ignore[list-item]
    dtype = widest([held_as(output.dtype) for output in outputs])

    def single(*flat: Tensor) -> Tensor:
        given = list(leaves)
        for place, tensor, kind in zip(varying, flat, kinds, strict=True):
            given[place] = _restored(tensor, *kind)
        args, kwargs = tree_unflatten(given, structure)
        results = (each.resolve_conj() for each in _tensors([func(*args, **kwargs)]))
        parts = [(torch.view_as_real(each) if each.is_complex() else each).reshape(-1).to(dtype) for each in results]
        return torch.cat(parts) if len(parts) > 1 else parts[0]

    ends = np.cumsum([0] + [as_real(output).numel() for output in outputs])
    whole = builder.call(operands, (int(ends[-1]),), dtype, name=name, function=torch.vmap(single))
    return [whole[start:end] for start, end in pairwise(ends)]


def _restored(flat: Tensor, shape: torch.Size, dtype: torch.dtype) -> Tensor:
    if dtype.is_complex:
        return torch.complex(*flat.reshape(*shape, 2).to(dtype.to_real()).unbind(-1))
    return flat.reshape(shape).to(dtype)
