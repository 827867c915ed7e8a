"""Compile routines, once for each process, and run streams of them on torch's threads."""

from __future__ import annotations

import ctypes
import threading
from collections.abc import Iterable
from functools import cache
from typing import Any

import numpy as np
import torch

from ..._base.internals import openmp_launcher
from .routines import Repeat, Routine, Worker
from .vectors import Module

_LOCK = threading.Lock()
_ADDRESSES: dict[tuple[Routine, int], int] = {}
_ENGINES: list[Any] = []
"""Each owns the memory of the code that it made."""


@cache
def _llvm() -> Any:
    from llvmlite import binding

    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    return binding


def _machine() -> Any:
    llvm = _llvm()
    try:
        features = llvm.get_host_cpu_features().flatten()
    except RuntimeError:
        features = ""
    target = llvm.Target.from_triple(llvm.get_process_triple())
    return target.create_target_machine(cpu=llvm.get_host_cpu_name(), features=features, opt=1, jit=True)


def addresses(routines: Iterable[Routine], lanes: int) -> dict[Routine, int]:
    """Those that this process has not met are compiled, together."""
    routines = list(dict.fromkeys([Worker(), Repeat(), *routines]))
    with _LOCK:
        if new := [routine for routine in routines if (routine, lanes) not in _ADDRESSES]:
            module, llvm = Module(lanes), _llvm()
            for number, routine in enumerate(new):
                routine.define(module, f"routine{number}")
            parsed = llvm.parse_assembly(str(module))
            parsed.verify()
            _ENGINES.append(engine := llvm.create_mcjit_compiler(parsed, _machine()))
            engine.finalize_object()
            for number, routine in enumerate(new):
                _ADDRESSES[routine, lanes] = engine.get_function_address(f"routine{number}")
        return {routine: _ADDRESSES[routine, lanes] for routine in routines}


def compiled_count() -> int:
    return len(_ADDRESSES)


def address_of(array: np.ndarray) -> int:
    return array.__array_interface__["data"][0]


class Runner:
    """Runs streams in workspaces of one size. Unless they are `lasting`, each thread reuses one that stays in cache."""

    def __init__(self, lanes: int, size: int, lasting: bool) -> None:
        known = addresses([], lanes)
        self.repeat, self._worker = known[Repeat()], known[Worker()]
        self._work = ctypes.CFUNCTYPE(None, ctypes.c_void_p)(self._worker)
        self._size, self._lasting = size, lasting
        self._memory = torch.empty(0, dtype=torch.uint8, device="cpu")
        self._job = (ctypes.c_int64 * 10)()

    def run(self, stream: np.ndarray, blocks: int, threads: int) -> None:
        threads = min(threads, blocks)
        if len(self._memory) < (needed := self._size * (blocks if self._lasting else threads)):
            self._memory = torch.empty(needed, dtype=torch.uint8, device="cpu")  # Torch aligns it to 64 bytes.
        begin, strides = address_of(stream), (0, self._size) if self._lasting else (self._size, 0)
        self._job[:] = [0, 0, blocks, self._memory.data_ptr(), *strides, self.repeat, begin, begin + stream.nbytes, 1]
        if threads == 1:
            self._work(self._job)
        elif (launch := openmp_launcher()) is not None:
            # Threads of our own would have to compete with these, which spin while they wait.
            launch(self._worker, self._job, threads, 0)
        else:
            self._run_on_own_threads(threads)

    def _run_on_own_threads(self, count: int) -> None:
        helpers = [threading.Thread(target=self._work, args=(self._job,)) for _ in range(count - 1)]
        try:
            for helper in helpers:
                helper.start()
            self._work(self._job)
        finally:
            for helper in filter(threading.Thread.is_alive, helpers):
                helper.join()
