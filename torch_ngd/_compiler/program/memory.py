"""What each element of each tensor's memory stands for during a trace. Views and writes then need no rules."""

from __future__ import annotations

from bisect import bisect_right
from dataclasses import dataclass
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import torch
from numpy.lib.stride_tricks import as_strided
from torch import Tensor

from .building import Builder, Value
from .form import Node, UntraceableError

Layout = tuple[tuple[int, ...], tuple[int, ...], int]
"""A tensor's shape, strides and offset."""


@dataclass
class _Content:
    """One value that fills the memory, until a write or another view needs a label for each element."""

    dtype: torch.dtype
    layout: Layout | None
    value: Value | None
    labels: np.ndarray | None = None


def as_real(tensor: Tensor) -> Tensor:
    """A complex tensor's memory, with a last dimension of two."""
    return torch.view_as_real(tensor.conj() if tensor.is_conj() else tensor) if tensor.is_complex() else tensor


def _layout(tensor: Tensor) -> Layout:
    return tuple(tensor.shape), tensor.stride(), tensor.storage_offset()  # type: ignore[return-value]


def _view(labels: np.ndarray, layout: Layout) -> np.ndarray:
    shape, strides, offset = layout
    return as_strided(labels[offset:], shape, [labels.itemsize * stride for stride in strides])


class Labels:
    """A number for each element of each node, so that tables can hold elements of several."""

    def __init__(self, builder: Builder, first: float) -> None:
        """`first` is the constant that has the label 0."""
        self.builder = builder
        self._nodes: list[Node] = [builder.number(first, torch.float32).node]
        self._starts = [0, 1]
        self._first_label = {self._nodes[0]: 0}

    def labels(self, value: Value) -> np.ndarray:
        if value.node not in self._first_label:
            self._first_label[value.node] = self._starts[-1]
            self._nodes.append(value.node)
            self._starts.append(self._starts[-1] + value.node.size)
        return np.asarray(value.table + self._first_label[value.node])

    def labelled(self, labels: np.ndarray, dtype: torch.dtype) -> Value:
        """The elements with these labels. If they lie in several nodes, a new one collects them."""
        builder, shape = self.builder, labels.shape
        if 0 in labels.strides:
            labels = labels[tuple(slice(None if stride else 1) for stride in labels.strides)]
        number = bisect_right(self._starts, labels.min()) - 1
        if labels.max() < self._starts[number + 1]:
            places = np.asarray(labels - self._starts[number])
            return Value(builder, self._nodes[number], labels.shape, places).to(held_as(dtype)).expand(shape)
        flat = labels.reshape(-1)
        kinds, inverse = np.unique(flat, return_inverse=True)
        parts, start = [], 0
        while start < len(kinds):
            number = bisect_right(self._starts, kinds[start]) - 1
            end = int(np.searchsorted(kinds, self._starts[number + 1]))
            part = Value(builder, self._nodes[number], (end - start,), kinds[start:end] - self._starts[number])
            parts.append((part, np.arange(start, end)))
            start = end
        return builder.sum(parts, len(kinds), held_as(dtype))[inverse.reshape(labels.shape)].expand(shape)


class Memory(Labels):
    def __init__(self, builder: Builder) -> None:
        super().__init__(builder, 0.0)  # Operations that pad with zeros then pad with its label.
        self._contents: WeakKeyDictionary[Any, _Content] = WeakKeyDictionary()

    def varies(self, tensor: Tensor) -> bool:
        return tensor.layout == torch.strided and tensor.numel() > 0 and tensor.untyped_storage() in self._contents

    def read(self, tensor: Tensor) -> Value:
        """A constant is copied, so that later writes to it do not reach back."""
        if not self.varies(tensor):
            return self._snapshot(tensor)
        content, real = self._contents[tensor.untyped_storage()], as_real(tensor)
        if real.dtype != content.dtype:
            raise UntraceableError("it views a tensor's bits as another dtype")
        layout = _layout(real)
        if content.value is not None and layout == content.layout:
            value = content.value
        else:
            value = self.labelled(_view(self._labels(tensor, content), layout), tensor.dtype)
        if tensor.is_conj():
            value = value * self.builder.constant(torch.tensor([1, -1], dtype=real.dtype, device="cpu"))
        return -value if tensor.is_neg() else value

    def _snapshot(self, tensor: Tensor) -> Value:
        tensor = as_real(tensor.detach().to_dense().resolve_conj().resolve_neg())
        if tensor.dtype == torch.int64 and tensor.numel() and max(-int(tensor.min()), int(tensor.max())) > 2**53:
            raise UntraceableError("it computes with integers that float64 cannot hold")
        distinct = (
            tensor[tuple(slice(None if stride else 1) for stride in tensor.stride())]
            if 0 in tensor.stride()
            else tensor
        )
        return self.builder.constant(distinct.clone(memory_format=torch.contiguous_format)).expand(tensor.shape)

    def define(self, tensor: Tensor, value: Value) -> None:
        """The tensor is new."""
        if tensor.numel() and not value.is_constant:
            real = as_real(tensor)
            self._contents[tensor.untyped_storage()] = _Content(real.dtype, _layout(real), value)

    def write(self, tensor: Tensor, value: Value) -> None:
        """Call this once torch has written."""
        if tensor.is_conj() or tensor.is_neg():
            raise UntraceableError("it writes to a conjugated view")
        storage, real = tensor.untyped_storage(), as_real(tensor)
        content, size = self._contents.get(storage), storage.nbytes() // real.element_size()
        if real.numel() == size and 0 not in real.stride():
            self._contents[storage] = _Content(real.dtype, _layout(real), value)
            return
        if content is None:
            whole = real.as_strided((size,), (1,), 0)
            content = self._contents[storage] = _Content(real.dtype, _layout(whole), self._snapshot(whole))
        _view(self._labels(tensor, content), _layout(real))[...] = self.labels(value)
        content.value = None

    def _labels(self, tensor: Tensor, content: _Content) -> np.ndarray:
        if content.labels is None:
            assert content.value is not None and content.layout is not None
            content.labels = np.zeros(tensor.untyped_storage().nbytes() // content.dtype.itemsize, np.int64)
            _view(content.labels, content.layout)[...] = self.labels(content.value)
        return content.labels


def held_as(dtype: torch.dtype) -> torch.dtype:
    """The dtype of the node that stands for such a tensor."""
    dtype = dtype.to_real() if dtype.is_complex else dtype
    if dtype.is_floating_point and dtype.itemsize < 4:
        raise UntraceableError(f"it computes in {str(dtype).removeprefix('torch.')}")
    return dtype if dtype in (torch.bool, torch.float32) else torch.float64
