"""Whole Hamiltonian trajectories around a kernel, with no return to Python between their steps."""

from __future__ import annotations

import threading
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from ..program import stages as linear
from .kernel import CYCLES_AT_ONCE, Kernel, Stream
from .lowering import Instruction, by_panels, zeroing
from .routines import DATA, PANEL, ROW, SCALAR, TABLE, Access, Loop, MatrixProduct, Repeat, Statement
from .runtime import Runner, address_of
from .vectors import DOUBLE

_ROW, _DATA, _TABLE, _SCALAR = (Access(way, DOUBLE) for way in (ROW, DATA, TABLE, SCALAR))


def _moving(source: Access, write: str) -> Loop:
    """Arguments: the length, x and y."""
    return Loop((source, _ROW), (Statement(write, (DOUBLE,), (0,), 1),), False)


def _multiplying(accesses: tuple[Access, Access, Access], write: str) -> Loop:
    """Arguments: the length, x, a and y, which is given a·x."""
    return Loop(accesses, (Statement("mul", (DOUBLE, DOUBLE), (0, 1)), Statement(write, (DOUBLE,), (3,), 2)), False)


_COPY, _ADD, _GATHER = _moving(_ROW, "store"), _moving(_ROW, "add_to"), _moving(_TABLE, "store")
_ADD_SCALED = _multiplying((_ROW, _SCALAR, _ROW), "add_to")
_SCALE, _SHEAR = _multiplying((_ROW, _DATA, _ROW), "store"), _multiplying((_TABLE, _DATA, _TABLE), "add_to")


class Leapfrog:
    """With the step h, the position moves by hSp, and then the whitened momentum p by −hSᵀ∇φ."""

    def __init__(self, kernel: Kernel, root: Sequence[linear.Stage]) -> None:
        self.kernel, self._lock = kernel, threading.Lock()
        (_, self._dim, position), lanes, gradient = kernel.input, kernel.lanes, kernel.outputs["gradient"][2]
        dim, self._size, self._cycles = self._dim, kernel.lowering.size, kernel.lowering.cycles
        self._arrays: list[np.ndarray] = []
        momentum, self._work, self._spare, self._short = (self._reserve(dim + PANEL) for _ in range(4))
        step, back, half_back, half_step, violations = (self._reserve(1) for _ in range(5))

        drift = [*self._applying(root, momentum), (_ADD_SCALED, [dim, self._work, step, position])]
        force = self._applying(linear.transposed(root), gradient)
        leap = [
            *drift,
            (Repeat(), [*kernel.streams[0].body, 1]),
            *force,
            (_ADD_SCALED, [dim, self._work, back, momentum]),
        ]
        if "violations" in kernel.outputs:
            leap.append((_ADD, [1, kernel.outputs["violations"][2], violations]))
        self._leap = Stream(lanes, [], leap, [])
        body: list[Instruction] = [(zeroing(DOUBLE), [1, 0, violations]), *force]
        body.append((_ADD_SCALED, [dim, self._work, half_back, momentum]))
        # The last kick is half a step too long, and `_work` still holds its force.
        body += [(Repeat(), [*self._leap.body, 0]), (_ADD_SCALED, [dim, self._work, half_step, momentum])]
        vectors = [(torch.float64, dim, place) for place in (position, momentum, gradient)]
        numbers = [(torch.float64, 1, place) for place in (step, back, half_back, half_step)]
        results = [*vectors, kernel.outputs["value"], (torch.float64, 1, violations)]
        self._whole = Stream(lanes, vectors + numbers, body, results)
        self._count = len(self._whole.words) - 5 * len(results) - 6
        self._runner = Runner(lanes, self._size, False)

    def _reserve(self, elements: int) -> int:
        self._size += (size := 8 * self.kernel.lanes * elements)
        return self._size - size

    def _kept(self, array: np.ndarray, dtype: type = np.float64) -> int:
        self._arrays.append(np.array(array, dtype, order="C"))
        self._cycles += array.size // 2
        return address_of(self._arrays[-1])

    def _product(self, matrix: np.ndarray, operand: int, result: int) -> Instruction:
        (rows, columns), panels = matrix.shape, by_panels(torch.from_numpy(matrix.copy()))
        return MatrixProduct(DOUBLE), [1, rows, len(panels), columns, self._kept(panels), operand, result]

    def _applying(self, stages: Sequence[linear.Stage], source: int) -> list[Instruction]:
        """They leave their result in `_work`."""
        dim, work, spare = self._dim, self._work, self._spare
        steps: list[Instruction] = [(_COPY, [dim, source, work])]
        for stage in stages:
            if isinstance(stage, linear.Scale):
                steps.append((_SCALE, [dim, work, self._kept(stage.factors), work]))
            elif isinstance(stage, linear.Shears) and len(stage.weights):
                sources, targets = (self._kept(each, np.int32) for each in (stage.sources, stage.targets))
                steps.append((_SHEAR, [len(stage.weights), work, sources, self._kept(stage.weights), work, targets]))
            elif isinstance(stage, linear.Permutation):
                steps += [
                    (_GATHER, [dim, work, self._kept(stage.sources, np.int32), spare]),
                    (_COPY, [dim, spare, work]),
                ]
            elif isinstance(stage, linear.LowRank) and len(stage.weights):
                steps.append(self._product(stage.axes, work, self._short))
                steps += [self._product(stage.axes.T * stage.weights, self._short, spare), (_ADD, [dim, spare, work])]
            elif isinstance(stage, linear.Dense):
                steps += [self._product(stage.matrix, work, spare), (_COPY, [dim, spare, work])]
        return steps

    def __call__(
        self, position: Tensor, momentum: Tensor, gradient: Tensor, steps: Tensor, count: int
    ) -> list[Tensor] | None:
        """The position, the momentum, ∇φ and φ after `count` steps. None if Python must take them."""
        lanes = self.kernel.lanes
        # Python must see Ctrl-C now and then, so a long trajectory is taken in parts.
        at_once = max(1, 4 * CYCLES_AT_ONCE * lanes // (self._cycles * max(len(position), lanes)))
        for done in range(0, count, at_once):
            inputs, leaps = (
                [position, momentum, gradient, steps, -steps, -0.5 * steps, 0.5 * steps],
                min(at_once, count - done),
            )
            with self._lock:
                self._whole.words[self._count] = leaps
                outputs = self._whole.run(self._runner, lanes, inputs, leaps * self._cycles)
            position, momentum, gradient, values, violations = outputs
            if "violations" in self.kernel.outputs and bool(violations.any()):
                return None
        return [position, momentum, gradient, values[:, 0]]
