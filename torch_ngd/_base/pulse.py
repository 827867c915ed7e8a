"""Long work beats now and then, so that whoever waits for it can show progress, or stop it when time is up."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_LISTENER: ContextVar[Callable[[str], object] | None] = ContextVar("listener", default=None)


class OutOfTime(BaseException):
    """Like Ctrl-C, it passes through the user's code and ours."""


def beat(doing: str) -> None:
    if (listener := _LISTENER.get()) is not None:
        listener(doing)


@contextmanager
def listening(listener: Callable[[str], object]) -> Iterator[None]:
    """The listener is told what is being done, and may raise `OutOfTime`. It takes the place of any outer one."""
    token = _LISTENER.set(listener)
    try:
        yield
    finally:
        _LISTENER.reset(token)
