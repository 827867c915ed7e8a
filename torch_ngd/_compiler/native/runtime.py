"""Compile routines, keep a bounded number of them, and run streams of them on several threads."""

from __future__ import annotations

import ctypes
import threading
from collections import OrderedDict
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cache, partial
from typing import Any
from weakref import WeakValueDictionary, finalize

import numpy as np
import torch

from ..._base.compiled import compiling
from ..._base.threads import on_threads
from .routines import Repeat, Routine, Worker
from .vectors import Module

_LOCK = threading.Lock()
# This many of the last batches of routines stay compiled, even when no kernel uses them.
KEPT_BATCHES = 24


class _Memory:
    """That of routines which were compiled together. It is freed when nobody holds any of them."""

    def __init__(self, engine: Any, context: Any) -> None:
        # The engine must go before its context, which the garbage collector would not know.
        finalize(self, lambda: (engine.close(), context.close())).atexit = False


@dataclass(frozen=True, eq=False)
class Code:
    """Whoever runs it must hold on to it."""

    address: int
    memory: _Memory


_KNOWN: WeakValueDictionary[tuple[Routine, int], Code] = WeakValueDictionary()
_RECENT: OrderedDict[_Memory, dict[Routine, Code]] = OrderedDict()
"""The last used comes last."""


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


def compiled(routines: Iterable[Routine], lanes: int) -> dict[Routine, Code]:
    """Those that are not at hand are compiled, together."""
    routines = list(dict.fromkeys([Worker(), Repeat(), *routines]))
    with _LOCK:
        found = {routine: code for routine in routines if (code := _KNOWN.get((routine, lanes))) is not None}
        if new := [routine for routine in routines if routine not in found]:
            found |= _batch(new, lanes)
        for routine, code in found.items():
            _RECENT.setdefault(code.memory, {})[routine] = _KNOWN[routine, lanes] = code
            _RECENT.move_to_end(code.memory)
        while len(_RECENT) > KEPT_BATCHES:
            _RECENT.popitem(last=False)
    return found


@compiling()
def _batch(routines: list[Routine], lanes: int) -> dict[Routine, Code]:
    module, llvm = Module(lanes), _llvm()
    for number, routine in enumerate(routines):
        routine.define(module, f"routine{number}")
    context = llvm.create_context()  # The global one never frees its constants.
    parsed = llvm.parse_assembly(str(module), context)
    parsed.verify()
    engine = llvm.create_mcjit_compiler(parsed, _machine())
    engine.finalize_object()
    memory = _Memory(engine, context)
    return {each: Code(engine.get_function_address(f"routine{n}"), memory) for n, each in enumerate(routines)}


def address_of(array: np.ndarray) -> int:
    return array.__array_interface__["data"][0]


class Runner:
    """Runs streams in workspaces of one size. Unless they are `lasting`, each thread reuses one that stays in cache."""

    def __init__(self, lanes: int, size: int, lasting: bool) -> None:
        self._routines = compiled([], lanes)
        self._work = ctypes.CFUNCTYPE(None, ctypes.c_void_p)(self._routines[Worker()].address)
        self._size, self._lasting, self._callers = size, lasting, threading.local()

    def run(self, stream: np.ndarray, blocks: int, threads: int) -> None:
        threads = min(threads, blocks)
        needed, memory = self._size * (blocks if self._lasting else threads), getattr(self._callers, "memory", ())
        if len(memory) < needed or isinstance(memory, tuple):
            memory = self._callers.memory = torch.empty(needed, dtype=torch.uint8, device="cpu")  # Aligned to 64 bytes.
        begin, strides = address_of(stream), (0, self._size) if self._lasting else (self._size, 0)
        repeat = self._routines[Repeat()].address, begin, begin + stream.nbytes, 1
        job = (ctypes.c_int64 * 10)(0, 0, blocks, memory.data_ptr(), *strides, *repeat)
        on_threads(partial(self._work, job), threads)
