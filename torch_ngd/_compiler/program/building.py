"""Make nodes from arrays of them, as if with NumPy. Constants are folded, and nothing is computed twice."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .elementwise import ELEMENTWISE, operand_dtypes, widest
from .form import Call, Constant, Cumsum, Index, Map, Node, Product, Read, Sum

Shape = tuple[int, ...]
Part = tuple["Value", "np.ndarray | Index | None"]
"""Elements, and the place in a sum for each; or one place for all; or with None, all the places in order."""
_FIRST = np.zeros(1, np.int64)


class Value:
    """An array of one node's elements: those at `places`, or without them all, in order."""

    __slots__ = ("_read", "builder", "node", "places", "shape")

    def __init__(self, builder: Builder, node: Node, shape: Shape, places: np.ndarray | None = None) -> None:
        self.builder, self.node, self.shape, self.places = builder, node, shape, places
        self._read: Read | None = None

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def dtype(self) -> torch.dtype:
        return self.node.dtype

    @property
    def is_constant(self) -> bool:
        return isinstance(self.node, Constant)

    @property
    def scalar(self) -> float | None:
        """The one constant that all its elements are, if that is known."""
        return self.node.scalar if isinstance(self.node, Constant) else None

    @property
    def table(self) -> np.ndarray:
        return self.builder.arange(self.node.size).reshape(self.shape) if self.places is None else self.places

    def moved(self, move: Callable[[np.ndarray], Any]) -> Value:
        """The result of a function that only moves elements."""
        places = np.asarray(move(self.table))
        return Value(self.builder, self.node, places.shape, places)

    def __getitem__(self, key: Any) -> Value:
        return self.moved(lambda table: table[key])

    def reshape(self, *shape: int) -> Value:
        if self.places is None and -1 not in shape:
            return Value(self.builder, self.node, shape)
        return self.moved(lambda table: table.reshape(shape))

    def expand(self, shape: Sequence[int]) -> Value:
        return self if self.shape == tuple(shape) else self.moved(lambda table: np.broadcast_to(table, shape))

    @property
    def transposed(self) -> Value:
        return self.moved(lambda table: table.swapaxes(-1, -2))

    def tensor(self) -> Tensor:
        assert isinstance(self.node, Constant)
        tensor = self.node.tensor
        return tensor.view(self.shape) if self.places is None else tensor[self.builder.tensor(self.places)]

    def read(self) -> Read:
        """All its elements, or the one that they all are."""
        if self._read is None:
            self._read = Read(self.node) if self.places is None or self.node.size == 1 else self._indexed(self.places)
        return self._read

    def _indexed(self, places: np.ndarray) -> Read:
        flat = places.reshape(-1) if any(places.strides) else places.flat[:1]
        if len(flat) > 1 and flat[0] == flat[-1] and (flat == flat[0]).all():
            flat = flat[:1]
        if len(flat) == self.node.size and not flat[0] and np.array_equal(flat, self.builder.arange(len(flat))):
            return Read(self.node)
        if isinstance(self.node, Constant):
            return Read(self.builder.constant(self.node.tensor[self.builder.tensor(flat)]).node)
        return Read(self.node, self.builder.index(flat))

    def whole(self) -> Read:
        """A read of full length."""
        read = self.read()
        return read if read.length == self.size else Read(self.node, self.builder.index(self.table.reshape(-1)))

    def to(self, dtype: torch.dtype) -> Value:
        if dtype == self.dtype:
            return self
        return ~self.eq(0) if dtype == torch.bool else self.builder.map("copy", self, dtype=dtype)

    def map(self, name: str, *others: Any) -> Value:
        return self.builder.map(name, self, *others)

    def where(self, chosen: Any, otherwise: Any) -> Value:
        return self.builder.map("where", self, chosen, otherwise)

    def eq(self, other: Any) -> Value:
        return self.map("eq", other)

    def __add__(self, other: Any) -> Value:
        return self.map("add", other)

    def __sub__(self, other: Any) -> Value:
        return self.map("sub", other)

    def __rsub__(self, other: Any) -> Value:
        return self.builder.map("sub", other, self)

    def __mul__(self, other: Any) -> Value:
        return self.map("mul", other)

    __radd__, __rmul__ = __add__, __mul__

    def __truediv__(self, other: Any) -> Value:
        if not isinstance(other, Value):
            return self * (1 / other) if other else self.map("div", other)
        # A division costs several products, so take it once for a divisor that is constant or broadcast.
        if other.is_constant or other.node.size < max(self.size, other.size):
            return self * other.to(widest([self.dtype, other.dtype])).map("reciprocal")
        return self.map("div", other)

    def __rtruediv__(self, other: Any) -> Value:
        return self.map("reciprocal") * other

    def __neg__(self) -> Value:
        return self.map("neg")

    def __lt__(self, other: Any) -> Value:
        return self.map("lt", other)

    def __le__(self, other: Any) -> Value:
        return self.map("le", other)

    def __gt__(self, other: Any) -> Value:
        return self.builder.map("lt", other, self)

    def __ge__(self, other: Any) -> Value:
        return self.builder.map("le", other, self)

    def __and__(self, other: Any) -> Value:
        return self.map("and", other)

    def __or__(self, other: Any) -> Value:
        return self.map("or", other)

    def __invert__(self) -> Value:
        return self.map("not")

    def sum(self, dims: Sequence[int] | None = None, dtype: torch.dtype | None = None) -> Value:
        """Over these dimensions, which are kept, with size one."""
        summed = range(len(self.shape)) if dims is None else [dim % max(len(self.shape), 1) for dim in dims]
        shape = tuple(1 if dim in summed else size for dim, size in enumerate(self.shape))
        size = math.prod(shape)
        places = _FIRST if size == 1 else np.broadcast_to(self.builder.arange(size).reshape(shape), self.shape)
        return self.builder.sum([(self, places)], size, dtype or widest([self.dtype])).reshape(*shape)


class Builder:
    def __init__(self, device: torch.device) -> None:
        self.device = device
        self._indices: dict[bytes, Index] = {}
        self._known: dict[Any, Node] = {}
        self._range = np.arange(1024)

    def arange(self, size: int) -> np.ndarray:
        if size > len(self._range):
            self._range = np.arange(size)
        return self._range[:size]

    def tensor(self, places: np.ndarray) -> Tensor:
        return torch.from_numpy(places.copy()).to(self.device)

    def index(self, places: np.ndarray) -> Index:
        content = places.astype(np.int64, copy=False).tobytes()
        if content not in self._indices:
            self._indices[content] = Index(np.frombuffer(content, np.int64))
        return self._indices[content]

    def of(self, read: Read) -> Value:
        value = Value(self, read.node, (read.length,), None if read.index is None else read.index.table)
        value._read = None if isinstance(read.node, Constant) else read
        return value

    def constant(self, tensor: Tensor) -> Value:
        """The tensor must be ours alone."""
        dtype = tensor.dtype if tensor.dtype in (torch.bool, torch.float32) else torch.float64
        if tensor.numel() == 1:
            return self.number(float(tensor), dtype).reshape(*tensor.shape)
        flat = tensor.to(self.device, dtype).reshape(-1)
        return Value(self, Constant(len(flat), dtype, tensor=flat, scalar=None), tuple(tensor.shape))

    def number(self, number: float, dtype: torch.dtype) -> Value:
        key = float(number).hex(), dtype
        if key not in self._known:
            tensor = torch.tensor([number], dtype=torch.float64, device="cpu").to(dtype)
            self._known[key] = Constant(1, dtype, tensor=tensor.to(self.device), scalar=float(tensor))
        return Value(self, self._known[key], ())

    def map(self, name: str, *operands: Any, dtype: torch.dtype | None = None) -> Value:
        """Operands broadcast. A Python number takes the others' dtype."""
        rule = ELEMENTWISE[name]
        dtype = dtype or widest([each.dtype for each in operands[rule.conditions :] if isinstance(each, Value)])
        values = [each if isinstance(each, Value) else self.number(each, dtype) for each in operands]
        shapes = {value.shape for value in values} - {()}
        shape = np.broadcast_shapes(*shapes) if len(shapes) > 1 else shapes.pop() if shapes else ()
        dtype = torch.bool if rule.is_predicate else dtype
        if (simpler := _simplified(name, values)) is not None and simpler.dtype == dtype:
            return simpler.expand(shape)
        reads, distinct = self._distinct(values, shape)
        if name in ("add", "mul"):
            reads = tuple(sorted(reads, key=lambda read: isinstance(read.node, Constant)))
        if (node := self._known.get(key := (name, dtype, reads))) is None:
            node = self._known[key] = self._mapped(name, dtype, reads)
        return Value(self, node, distinct if node.size > 1 else ()).expand(shape)

    def _distinct(self, values: list[Value], shape: Shape) -> tuple[tuple[Read, ...], Shape]:
        """Reads that leave out the dimensions along which all are only broadcast, and the shape that is left."""
        arrays = [value for value in values if value.node.size > 1 and value.size > 1]
        if len(shape) <= 1 or not arrays or all(v.shape == shape and v.places is None for v in arrays):
            return tuple(value.read() for value in values), shape
        tables = {id(value): np.broadcast_to(value.table, shape) for value in arrays}
        varies = [any(table.strides[dim] for table in tables.values()) for dim in range(len(shape))]
        distinct = tuple(size if flag else 1 for size, flag in zip(shape, varies, strict=True))
        reads = []
        for value in values:
            if id(value) in tables and not (value.places is None and value.size == math.prod(distinct)):
                value = Value(self, value.node, distinct, tables[id(value)][tuple(map(slice, distinct))])
            reads.append(value.read())
        return tuple(reads), distinct

    def _mapped(self, name: str, dtype: torch.dtype, reads: tuple[Read, ...]) -> Node:
        tensors = [read.node.tensor for read in reads if isinstance(read.node, Constant)]
        if len(tensors) < len(reads):
            return Map(max(read.length for read in reads), dtype, reads, name=name)
        dtypes = operand_dtypes(name, dtype, [tensor.dtype for tensor in tensors])
        return self.constant(ELEMENTWISE[name].function(*map(Tensor.to, tensors, dtypes))).node

    def sum(self, parts: Sequence[Part], size: int, dtype: torch.dtype) -> Value:
        reads, targets, fixed = [], [], None
        for value, places in parts:
            if value.scalar == 0:
                continue
            target = self._target(places, size)
            read, one_place = value.read(), size == 1 or (target is not None and len(target) == 1)
            if one_place and read.length < value.size:
                read = (self.of(read).to(widest([dtype])) * value.size).read()
            if isinstance(read.node, Constant):
                fixed = torch.zeros(size, dtype=torch.float64, device=self.device) if fixed is None else fixed
                table = self.tensor(self.arange(size) if target is None else target.table)
                fixed.index_add_(0, *torch.broadcast_tensors(table, read.node.tensor.double()))
            else:
                reads.append(read)
                targets.append(target)
        if fixed is not None:
            constant = self.constant(fixed.to(dtype))
            if not reads:
                return constant
            if bool(fixed.any()):
                reads.append(constant.read())
                targets.append(None)
        if not reads:
            return self.number(0, dtype).expand((size,))
        if len(reads) == 1 and (only := self._only_moved(reads[0], targets[0], size)) is not None:
            return only.to(dtype)
        if (key := (dtype, size, *reads, *targets)) not in self._known:
            self._known[key] = Sum(size, widest([dtype]), tuple(reads), targets=tuple(targets))
        return Value(self, self._known[key], (size,)).to(dtype)

    def _target(self, places: np.ndarray | Index | None, size: int) -> Index | None:
        if not isinstance(places, np.ndarray):
            return places
        flat = places.reshape(-1)
        if flat.min() < 0 or flat.max() >= size:
            raise IndexError("A place lies outside its sum.")
        if flat[0] == flat[-1] and (flat == flat[0]).all():
            return None if size == 1 else self.index(flat[:1])
        return None if len(flat) == size and np.array_equal(flat, self.arange(size)) else self.index(flat)

    def _only_moved(self, read: Read, target: Index | None, size: int) -> Value | None:
        """A sum of one part that gives each place one element."""
        if read.length > size:
            return None
        if target is None:
            return self.of(read).expand((size,))
        if len(target) == size and np.bincount(target.table).max() == 1:
            return self.of(read).expand((size,))[target.table.argsort()]
        return None

    def joined(self, values: Sequence[Value], axis: int) -> Value:
        """Concatenate."""
        ends = np.cumsum([value.size for value in values])
        places = [np.arange(end - value.size, end) for value, end in zip(values, ends, strict=True)]
        whole = self.sum(list(zip(values, places, strict=True)), int(ends[-1]), widest([v.dtype for v in values]))
        return whole[np.concatenate([p.reshape(v.shape) for v, p in zip(values, places, strict=True)], axis)]

    def cumsum(self, value: Value) -> Value:
        """Along the last dimension."""
        value = value.to(widest([value.dtype]))
        if value.is_constant:
            return self.constant(value.tensor().cumsum(-1))
        return Value(self, Cumsum(value.size, value.dtype, (value.whole(),), period=value.shape[-1]), value.shape)

    def product(self, matrix: Tensor, value: Value) -> Value:
        """The matrix times each vector along the last dimension."""
        shape = (*value.shape[:-1], len(matrix))
        if value.is_constant:
            return self.constant(value.tensor().to(matrix) @ matrix.T)
        if (entries := int(matrix.count_nonzero())) and entries <= max(len(matrix), _few_entries(matrix)):
            rows, columns = matrix.nonzero().T
            return self.sparse_product(len(matrix), rows, columns, matrix[rows, columns], value)
        return Value(self, Product(math.prod(shape), matrix.dtype, (value.whole(),), matrix=matrix), shape)

    def sparse_product(self, height: int, rows: Tensor, columns: Tensor, entries: Tensor, value: Value) -> Value:
        """The same for a matrix of these entries. A one-hot one only picks elements, and leaves no node."""
        products = value[..., columns.cpu().numpy()].to(widest([entries.dtype, value.dtype]))
        if not bool((entries == 1).all()):
            products = products * self.constant(entries.detach().clone())
        places = self.arange(height * math.prod(value.shape[:-1])).reshape(*value.shape[:-1], height)
        return self.sum([(products, places[..., rows.cpu().numpy()])], places.size, products.dtype).reshape(
            *places.shape
        )

    def call(self, values: Sequence[Value], shape: Shape, dtype: torch.dtype, **fields: Any) -> Value:
        return Value(self, Call(math.prod(shape), dtype, tuple(value.whole() for value in values), **fields), shape)


def distinct(numbers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct numbers, rising, and which of them each one is. Most arrays need no sorting for that."""
    least, most = numbers.min(), numbers.max()
    if most - least > 4 * len(numbers):
        return np.unique(numbers, return_inverse=True)
    present = np.zeros(most - least + 1, bool)
    present[numbers - least] = True
    return least + np.flatnonzero(present), (present.cumsum() - 1)[numbers - least]


def _few_entries(matrix: Tensor) -> int:
    """Up to this many nonzeros, a product is cheaper entry by entry, and its tables stay as small as its result."""
    return min(matrix.numel() // 8, 4 * max(matrix.shape))


def _simplified(name: str, values: list[Value]) -> Value | None:
    """Only what leaves every result as it is, NaN included."""
    first, last = values[0], values[-1]
    if name == "copy" or (name == "detach" and first.is_constant):
        return first
    if name in ("add", "sub", "mul") and last.scalar == (name == "mul"):
        return first
    if name in ("add", "mul") and first.scalar == (name == "mul"):
        return last
    if name == "where" and first.scalar is not None:
        return values[1] if first.scalar else last
    return None
