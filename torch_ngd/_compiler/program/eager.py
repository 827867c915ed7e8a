"""Run a program with torch's own kernels, on any device. Each node is a tensor with a row for each point."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._base.memory import ALL_TENSORS, IN_CACHE
from ..._base.pulse import beat
from .elementwise import ELEMENTWISE, operand_dtypes
from .form import Call, Constant, Cumsum, Index, Map, Node, Product, Program, Pullback, Read, Sum

# Fewer points at once than this starve BLAS.
LEAST_CHUNK = 16


class TorchSteps:
    """The nodes that only torch runs. A call keeps its autograd graph for its pullback."""

    def __init__(self, nodes: list[Node]) -> None:
        self._wanted = {node.reads[0].node: node.wanted for node in nodes if isinstance(node, Pullback)}
        self._graphs: dict[Node, tuple[list[Tensor], Tensor]] = {}

    @property
    def differentiates(self) -> bool:
        return bool(self._wanted)

    def run(self, node: Node, *operands: Tensor) -> Tensor:
        """A pullback takes only its cotangent."""
        if isinstance(node, Product):
            return (operands[0].reshape(-1, node.matrix.shape[1]) @ node.matrix.T).view(-1, node.size)
        if isinstance(node, Call) and node not in self._wanted:
            return node.function(*operands)
        with torch.enable_grad():
            if isinstance(node, Call):
                wanted = self._wanted[node]
                inputs = [each.detach().requires_grad_(place in wanted) for place, each in enumerate(operands)]
                self._graphs[node] = [inputs[place] for place in wanted], node.function(*inputs)
                return self._graphs[node][1].detach()
            inputs, result = self._graphs.pop(node.reads[0].node)
            if not result.requires_grad:
                return result.new_zeros(len(result), node.size, dtype=node.dtype)
            shares = torch.autograd.grad((result * operands[0]).sum(), inputs, materialize_grads=True)
        return (torch.cat(shares, 1) if len(shares) > 1 else shares[0]).to(node.dtype)


class Eager:
    def __init__(self, program: Program) -> None:
        self._device, self._torch = program.device, TorchSteps(program.nodes)
        self.dtype = program.input.dtype
        self._slots: list[Any] = [None]
        self._steps: list[tuple[Callable[..., Tensor], list[int], int]] = []
        self._known: dict[Any, int] = {program.input: 0}
        for node in program.nodes:
            if node not in self._known:
                self._known[node] = self._node(node)
        self._outputs = {name: self._rows(read, read.node.dtype) for name, read in program.outputs.items()}
        last = {slot: number for number, (_, operands, _) in enumerate(self._steps) for slot in operands}
        self._spent: list[list[int]] = [[] for _ in self._steps]
        for slot in last.keys() - {*self._outputs.values()}:
            self._spent[last[slot]].append(slot)
        varying = [node for node in program.nodes if not isinstance(node, Constant)]
        sizes = [max([node.size, *(read.length for read in node.reads)]) for node in varying] or [1]
        matrix = max((node.matrix.numel() for node in varying if isinstance(node, Product)), default=0)
        wanted = max(2 * IN_CACHE // max(sizes), LEAST_CHUNK, matrix // (4 * max(sizes)))
        self.chunk = max(1, min(wanted, 2 * ALL_TENSORS // sum(sizes)))
        # Freeing one large block teaches glibc to keep freed memory, which it otherwise faults in again at each run.
        torch.empty(2**25 - 2**21, dtype=torch.uint8, device="cpu")

    def __call__(self, points: Tensor) -> dict[str, Tensor]:
        beat("evaluating")
        slots = [points, *self._slots[1:]]
        with torch.no_grad() if self._torch.differentiates else torch.inference_mode():
            for (function, operands, result), spent in zip(self._steps, self._spent, strict=True):
                slots[result] = function(*[slots[operand] for operand in operands])
                for slot in spent:
                    slots[slot] = None
        return {name: slots[slot].clone() for name, slot in self._outputs.items()}

    def _step(self, function: Callable[..., Tensor], *operands: int) -> int:
        self._steps.append((function, list(operands), len(self._slots)))
        return self._held(None)

    def _held(self, tensor: Tensor | None) -> int:
        self._slots.append(tensor)
        return len(self._slots) - 1

    def _read(self, read: Read, dtype: torch.dtype) -> int:
        if (key := (read, dtype)) not in self._known:
            node, slot = read.node, self._known[read.node]
            if isinstance(node, Constant):
                tensor = node.tensor if read.index is None else node.tensor[self._tensor(read.index.table)]
                slot = self._held(tensor.to(dtype).squeeze())
            else:
                slot = slot if read.index is None else self._step(self._gather(read.index), slot)
                slot = slot if node.dtype == dtype else self._step(partial(Tensor.to, dtype=dtype), slot)
            self._known[key] = slot
        return self._known[key]

    def _rows(self, read: Read, dtype: torch.dtype, length: int | None = None) -> int:
        """The same, also where it is a constant or one element."""
        slot, length = self._read(read, dtype), length or read.length
        if isinstance(read.node, Constant) or read.length < length:
            return self._step(lambda x, points: x.expand(len(points), length), slot, 0)
        return slot

    def _tensor(self, table: np.ndarray) -> Tensor:
        return torch.tensor(table, device=self._device)

    def _gather(self, index: Index) -> Callable[[Tensor], Tensor]:
        start = int(index.table[0])
        if index.is_range:
            return lambda x: x.narrow(1, start, len(index))
        if index.grid is None or len(index) < 1000:
            table = self._tensor(index.table)
            return lambda x: x.gather(1, table.expand(len(x), -1))
        shape, strides = index.grid

        def strided(x: Tensor) -> Tensor:
            steps = [x.stride(0), *(x.stride(1) * stride for stride in strides)]
            return x.as_strided([len(x), *shape], steps, x.storage_offset() + start * x.stride(1)).flatten(1)

        return strided

    def _node(self, node: Node) -> int:
        if isinstance(node, Constant):
            return -1
        if isinstance(node, Map):
            dtypes = operand_dtypes(node.name, node.dtype, [read.node.dtype for read in node.reads])
            operands = list(map(self._read, node.reads, dtypes))
            if node.name in ("copy", "detach"):
                return operands[0]
            return self._step(ELEMENTWISE[node.name].function, *operands)
        if isinstance(node, Sum):
            return self._sum(node)
        if isinstance(node, Cumsum):
            operand = self._rows(node.reads[0], node.dtype)
            return self._step(lambda x: x.reshape(-1, node.period).cumsum(1).view(-1, node.size), operand)
        if isinstance(node, Call):
            operands = [self._rows(read, read.node.dtype) for read in node.reads]
        else:
            operands = [
                self._rows(node.reads[-1], node.reads[0].node.dtype if isinstance(node, Pullback) else node.dtype)
            ]
        return self._step(partial(self._torch.run, node), *operands)

    def _sum(self, node: Sum) -> int:
        """Reduce each part over its repeated targets, lay the parts side by side, and scatter them once."""
        parts, dtype = [], node.dtype
        for number, (read, target) in enumerate(zip(node.reads, node.targets, strict=True)):
            length, table = node.length(number), np.arange(node.size) if target is None else target.table
            grid = ([length], [0]) if len(table) < length else target.grid if target else None
            if grid is None or 0 not in grid[1]:
                parts.append((table, self._rows(read, dtype, length)))
                continue
            (shape, strides), slot = grid, self._rows(read, read.node.dtype, length)
            if len(table) == length:
                table = table.reshape(shape)[tuple(slice(None if stride else 1) for stride in strides)].reshape(-1)
            dims = [dim + 1 for dim, stride in enumerate(strides) if not stride]
            parts.append((table, self._step(partial(_summed, shape, dims, dtype), slot)))
        parts.sort(key=lambda part: part[0][0])
        table = np.concatenate([part[0] for part in parts])
        slot = parts[0][1] if len(parts) == 1 else self._step(lambda *xs: torch.cat(xs, 1), *(p[1] for p in parts))
        if np.array_equal(table, np.arange(node.size)):
            return slot
        places = self._tensor(table)
        return self._step(lambda x: x.new_zeros(len(x), node.size).scatter_add_(1, places.expand(len(x), -1), x), slot)


def _summed(shape: list[int], dims: list[int], dtype: torch.dtype, x: Tensor) -> Tensor:
    if len(shape) == 1:
        return x.sum(1, keepdim=True, dtype=dtype)
    return x.reshape(-1, *shape).sum(dims, dtype=dtype).flatten(1)
