"""Whole Hamiltonian trajectories around a kernel, with no return to Python between their steps."""

from __future__ import annotations

import threading

import torch
from torch import Tensor

from .kernel import CYCLES_AT_ONCE, Kernel, Stream
from .lowering import Instruction, by_panels, zeroing
from .routines import DATA, PANEL, ROW, SCALAR, Access, Loop, MatrixProduct, Repeat, Statement
from .runtime import Runner, address_of
from .vectors import DOUBLE

_ROW, _TWO = Access(ROW, DOUBLE), (DOUBLE, DOUBLE)
# Arguments: the length, x, a, y. The first adds a·x to y, and the second writes there x times the data a.
_ADD_SCALED = Loop(
    (_ROW, Access(SCALAR, DOUBLE), _ROW),
    (Statement("mul", _TWO, (0, 1)), Statement("add_to", (DOUBLE,), (3,), 2)),
    False,
)
_SCALE = Loop(
    (_ROW, Access(DATA, DOUBLE), _ROW), (Statement("mul", _TWO, (0, 1)), Statement("store", (DOUBLE,), (3,), 2)), False
)
_ADD = Loop((_ROW, _ROW), (Statement("add_to", (DOUBLE,), (0,), 1),), False)


class Leapfrog:
    """Each step moves the position by the step size times Σp, and then the momentum p by that times −∇φ."""

    def __init__(self, kernel: Kernel, covariance: Tensor) -> None:
        """`covariance` is Σ, or its diagonal."""
        self.kernel, self._lock = kernel, threading.Lock()
        (_, dim, position), lanes = kernel.input, kernel.lanes
        width, gradient = 8 * lanes, kernel.outputs["gradient"][2]
        momentum, velocity, forward, backward, violations, size = (
            kernel.lowering.size + width * offset for offset in (0, dim, *range(2 * dim + PANEL, 2 * dim + PANEL + 4))
        )
        if covariance.dim() == 1:
            self._data = covariance.numpy().copy()
            metric: Instruction = _SCALE, [dim, momentum, address_of(self._data), velocity]
        else:
            self._data = by_panels(covariance)
            metric = MatrixProduct(DOUBLE), [1, dim, len(self._data), dim, address_of(self._data), momentum, velocity]
        step = [metric, (_ADD_SCALED, [dim, velocity, forward, position]), (Repeat(), [*kernel.streams[0].body, 1])]
        step.append((_ADD_SCALED, [dim, gradient, backward, momentum]))
        if "violations" in kernel.outputs:
            step.append((_ADD, [1, kernel.outputs["violations"][2], violations]))
        self._step = Stream(lanes, [], step, [])
        ports = [(torch.float64, *port) for port in ((dim, position), (dim, momentum), (1, forward), (1, backward))]
        results = [*ports[:2], kernel.outputs["value"], kernel.outputs["gradient"], (torch.float64, 1, violations)]
        body: list[Instruction] = [(zeroing(DOUBLE), [1, 0, violations]), (Repeat(), [*self._step.body, 0])]
        self._whole = Stream(lanes, ports, body, results)
        self._count = len(self._whole.words) - 5 * len(results) - 1
        self._runner = Runner(lanes, size, False)
        self._cycles = kernel.lowering.cycles + covariance.numel() // 2

    def __call__(self, position: Tensor, momentum: Tensor, steps: Tensor, count: int) -> list[Tensor] | None:
        """The position, the momentum, φ and ∇φ after `count` steps. None if Python must take them."""
        lanes = self.kernel.lanes
        if count < 1 or count * self._cycles * len(position) > 4 * CYCLES_AT_ONCE * lanes:
            return None
        with self._lock:
            self._whole.words[self._count] = count
            inputs = [position, momentum, steps, -steps]
            position, momentum, values, gradients, violations = self._whole.run(
                self._runner, lanes, inputs, count * self._cycles
            )
        if "violations" in self.kernel.outputs and bool(violations.any()):
            return None
        return [position, momentum, values[:, 0], gradients]
