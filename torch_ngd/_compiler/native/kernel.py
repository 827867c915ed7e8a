"""A program as native code, for any number of points."""

from __future__ import annotations

import threading
from collections.abc import Iterable
from contextlib import nullcontext

import numpy as np
import torch
from torch import Tensor

from ..._base import costs
from ..._base.batching import gathered
from ..._base.pulse import beat
from ..._base.threads import available, torch_threads
from ..program.eager import TorchSteps
from ..program.form import Program
from .lowering import KINDS, Instruction, lowered
from .routines import Transfer
from .runtime import Runner, address_of, compiled

# Python sees Ctrl-C after at most about this many cycles.
CYCLES_AT_ONCE = 3 * 10**8
# What the workspaces of all the points may take, where they must last while torch computes a node.
LASTING_BYTES = 2**27
Port = tuple[torch.dtype, int, int]
"""The dtype, the size and the place of something that enters or leaves the workspace."""


class Stream:
    """Instructions between transfers, which take their tensors anew for each run."""

    def __init__(self, lanes: int, inputs: list[Port], body: Iterable[Instruction], outputs: list[Port]) -> None:
        def transfers(ports: list[Port], inwards: bool) -> list[Instruction]:
            return [(Transfer(KINDS[dtype], inwards), [0, 0, size, place]) for dtype, size, place in ports]

        instructions = [*transfers(inputs, True), *body, *transfers(outputs, False)]
        self._code = code = compiled((routine for routine, _ in instructions), lanes)
        self.words = np.array([word for each, own in instructions for word in (code[each].address, *own)], np.int64)
        self.inputs, self.outputs = inputs, outputs
        self._slots = [5 * n + 1 for n in range(len(inputs))]
        self._slots += [len(self.words) + 5 * n + 1 for n in range(-len(outputs), 0)]

    @property
    def body(self) -> tuple[int, int]:
        """Where the instructions between the transfers begin and end."""
        begin = address_of(self.words)
        return begin + 40 * len(self.inputs), begin + self.words.nbytes - 40 * len(self.outputs)

    def run(self, runner: Runner, lanes: int, inputs: list[Tensor], cycles: int) -> list[Tensor]:
        count, words = len(inputs[0]), self.words.copy()  # Other threads may be running it too.
        for tensor, (dtype, size, _) in zip(inputs, self.inputs, strict=True):
            if tensor.shape != (count, size) or tensor.dtype != dtype or not tensor.is_cpu or not count:
                raise ValueError(f"A kernel takes rows of {size} {dtype} on the CPU, not {tuple(tensor.shape)}.")
        inputs = [tensor.contiguous() for tensor in inputs]
        outputs = [torch.empty((count, size), dtype=dtype, device="cpu") for dtype, size, _ in self.outputs]
        for slot, tensor in zip(self._slots, (*inputs, *outputs), strict=True):
            words[slot], words[slot + 1] = tensor.data_ptr(), count
        blocks = -(-count // lanes)
        runner.run(
            words, blocks, available() if blocks * cycles > costs.WAKING_A_THREAD * costs.CYCLES_PER_MICROSECOND else 1
        )
        return outputs


class Kernel:
    def __init__(self, program: Program, hot: bool = False) -> None:
        self.lowering = lowering = lowered(program, hot)
        self.lanes, self.dtype, stages = lowering.lanes, program.input.dtype, lowering.stages
        self.input: Port = program.input.dtype, program.input.size, lowering.places[program.input]
        self.outputs = {name: (node.dtype, node.size, lowering.places[node]) for name, node in lowering.outputs.items()}
        self._code = compiled((routine for stage in stages for routine, _ in stage.instructions), self.lanes)
        self.streams, entering = [], self.input
        for stage in stages:
            leaving = [(node.dtype, node.size, place) for node, place in stage.operands]
            leaving = leaving if stage.node else list(self.outputs.values())
            self.streams.append(Stream(self.lanes, [entering], stage.instructions, leaving))
            if stage.node:
                entering = stage.node.dtype, stage.node.size, stage.result
        self.calls_torch = [stage.node for stage in stages if stage.node]
        self._torch = TorchSteps(lowering.nodes)
        self._runner, self._lock = Runner(self.lanes, lowering.size, bool(self.calls_torch)), threading.Lock()
        blocks = max(available(), CYCLES_AT_ONCE // (lowering.cycles + 10 * program.input.size))
        self.chunk = self.lanes * (max(1, min(blocks, LASTING_BYTES // lowering.size)) if self.calls_torch else blocks)

    def cycles(self, points: int) -> float:
        return points / self.lowering.full_lanes * self.lowering.cycles

    def __call__(self, points: Tensor) -> dict[str, Tensor]:
        if len(points) > self.chunk:
            return gathered(map(self, points.split(self.chunk)), len(points))
        beat("evaluating")
        with self._lock if self.calls_torch else nullcontext():  # torch's steps keep their graphs between stages.
            results = self.streams[0].run(self._runner, self.lanes, [points], self.lowering.cycles)
            for node, stream in zip(self.calls_torch, self.streams[1:], strict=True):
                with torch.no_grad(), torch_threads(len(points) * node.size):
                    computed = self._torch.run(node, *results)
                results = stream.run(self._runner, self.lanes, [computed], self.lowering.cycles)
        return dict(zip(self.outputs, results, strict=True))
