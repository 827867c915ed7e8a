"""Process-wide switches that fits hold for a while, safely across threads."""

from __future__ import annotations

import threading
from collections.abc import Iterator
from contextlib import contextmanager

from .internals import validation_off

EXCLUSIVE = threading.RLock()
"""Held while the user's code runs. The random generator, validation and Pyro's stack are one per process."""


@contextmanager
def unvalidated() -> Iterator[None]:
    """Switch off torch.distributions' argument checks, which branch on values and so cannot be vectorised."""
    with EXCLUSIVE, validation_off():
        yield


_FAST_PATHS = [True]


def fast_paths_enabled() -> bool:
    return _FAST_PATHS[0]


class set_fast_paths:
    """Switch all fast paths on or off, for the process or, in a `with` statement, for its block.

    With them off every number comes from plain runs of the model, vectorised by `torch.vmap` where that works.
    """

    def __init__(self, enabled: bool) -> None:
        if not isinstance(enabled, bool):
            raise TypeError(f"set_fast_paths takes True or False, not {enabled!r}.")
        self._before, _FAST_PATHS[0] = _FAST_PATHS[0], enabled

    def __enter__(self) -> None:
        """It has acted already."""

    def __exit__(self, *_: object) -> None:
        _FAST_PATHS[0] = self._before
