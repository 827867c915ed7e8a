"""Use as many threads as torch is set to, without spinning against other processes.

The pools of torch and of each BLAS spin while they wait, and so slow each other and everyone else. During our work they
are held to one thread, and the work is shared out in larger pieces among threads that sleep. How it is cut up does not
depend on their number, so neither does the answer. Only operations that are large enough get torch's threads back.
"""

from __future__ import annotations

import itertools
import os
import sys
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext, suppress
from functools import cache
from typing import TypeVar

import torch
from threadpoolctl import ThreadpoolController

from . import costs

# torch's own threads repay operations that make this many elements.
LARGE_OPERATION = 2**19
# In Linux's /proc/self/stat: the process has forked, and has run no new program since.
_FORKED_FLAG = 0x40
Item = TypeVar("Item")
Outcome = TypeVar("Outcome")


class _Pools:
    """The state of the whole process, since fits may run in several threads."""

    def __init__(self, is_forked: bool) -> None:
        self.lock, self.is_forked = threading.RLock(), is_forked
        self.holders, self.threads, self.limits = 0, 1, ExitStack()
        self.helpers = ThreadPoolExecutor(os.cpu_count(), "torch-ngd")


class _Here(threading.local):
    holds = False
    is_sharing = False
    """Whether this thread is one of several that work on the same job."""


def _was_forked() -> bool:
    with suppress(OSError, ValueError, IndexError), open("/proc/self/stat", "rb") as status:
        return bool(int(status.read().rpartition(b")")[2].split()[6]) & _FORKED_FLAG)
    return False


_POOLS, _HERE = _Pools(_was_forked()), _Here()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=lambda: _POOLS.__init__(is_forked=True))  # type: ignore[misc]


@cache
def _blas(has_scipy: bool) -> ThreadpoolController:
    """Finding the libraries takes milliseconds, and only SciPy's can be ours and come late."""
    return ThreadpoolController().select(user_api="blas")


def hold_new_pools() -> None:
    """After an import, in a `managed` block."""
    with _POOLS.lock:
        if _POOLS.holders:
            _POOLS.limits.enter_context(_blas("scipy.linalg" in sys.modules).limit(limits=1))


@contextmanager
def managed(with_torch: bool = False) -> Iterator[None]:
    """Hold the pools to one thread for the block, or for a function that it decorates, and then restore them.

    `with_torch` leaves torch its threads. But a forked process has lost its parent's, and would wait for them for ever.
    """
    pools, held, before = _POOLS, _HERE.holds, torch.get_num_threads()
    try:
        with pools.lock:
            pools.holders, _HERE.holds = pools.holders + 1, True
            if pools.holders == 1:
                pools.threads = before
                hold_new_pools()
            torch.set_num_threads(available() if with_torch and not pools.is_forked else 1)
        yield
    finally:
        with pools.lock:
            pools.holders, _HERE.holds = max(0, pools.holders - 1), held
            torch.set_num_threads(before if held else pools.threads)
            if not pools.holders:
                pools.limits.close()


def torch_threads(elements: float) -> AbstractContextManager[None]:
    """For a block whose operations each make about so many elements."""
    return managed(with_torch=True) if elements >= LARGE_OPERATION else nullcontext()


def available() -> int:
    """The threads that a piece of work may take."""
    return 1 if _HERE.is_sharing else _POOLS.threads if _HERE.holds else torch.get_num_threads()


def on_threads(work: Callable[[], object], count: int) -> None:
    """Run it here, and on up to `count` − 1 helpers. It must take its pieces from a common queue until none are left.

    So a helper that gets no core in time is not waited for.
    """

    def sharing() -> None:
        _HERE.is_sharing = True
        try:
            work()
        finally:
            _HERE.is_sharing = False

    if count <= 1:
        work()
        return
    futures = [_POOLS.helpers.submit(sharing) for _ in range(count - 1)]
    try:
        sharing()
    finally:
        _finish([future for future in futures if not future.cancel()])


def _finish(futures: list[Future[None]]) -> None:
    try:
        wait(futures)
    except KeyboardInterrupt:  # The helpers still write to memory that the caller is about to free.
        wait(futures)
        raise
    for future in futures:
        future.result()


def each(function: Callable[[Item], Outcome], items: Iterable[Item], microseconds: float) -> list[Outcome]:
    """Map in order, and in parallel if that is what one item takes outside Python's lock. It runs no user's code."""
    queue = list(items)
    if microseconds < costs.SHARING_PYTHON or len(queue) < 2 or available() == 1:
        return list(map(function, queue))
    outcomes: dict[int, Outcome] = {}
    numbers, failed = itertools.count(), threading.Event()

    def work() -> None:
        try:
            with managed(), torch.no_grad():
                while (number := next(numbers)) < len(queue) and not failed.is_set():
                    outcomes[number] = function(queue[number])
        except BaseException:
            failed.set()
            raise

    with managed():
        on_threads(work, min(available(), len(queue)))
    return [outcomes[number] for number in range(len(queue))]
