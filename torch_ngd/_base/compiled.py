"""The compiled dependencies. A fit goes on without one that is broken, and Ctrl-C leaves none half imported."""

from __future__ import annotations

import importlib
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

from .errors import PerformanceWarning, first_line, warn
from .pulse import beat

COMPILING = "compiling"


@contextmanager
def compiling() -> Iterator[None]:
    """Announce a short compilation or import, and keep Ctrl-C until its end. Inside, it could be lost or do harm."""
    beat(COMPILING)
    handler, pressed = signal.getsignal(signal.SIGINT), []
    if threading.current_thread() is not threading.main_thread() or not callable(handler):
        yield
        return
    signal.signal(signal.SIGINT, lambda *details: pressed.append(details))
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, handler)
        if pressed:
            handler(*pressed[0])


@cache
def is_importable(module: str) -> bool:
    """It warns once if not."""
    package = module.partition(".")[0]
    was_imported = package in sys.modules
    try:
        with compiling():
            importlib.import_module(module)
    except Exception as error:
        reason = f"{package} cannot be imported ({first_line(error)})"
        warn(f"Large models are fitted more slowly, since {reason}. Install it again.", PerformanceWarning)
        return False
    except KeyboardInterrupt:
        # Python forgets the package but keeps its finished parts, which a second import would not attach to it.
        if not was_imported and module not in sys.modules:
            for name in [name for name in sys.modules if name.partition(".")[0] == package]:
                del sys.modules[name]
        raise
    return True
