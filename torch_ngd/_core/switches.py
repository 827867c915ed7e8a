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
