"""How many numbers a piece of work may hold. Work that needs more goes in chunks, or takes fewer draws."""

from __future__ import annotations

import math
import os

IN_CACHE = 2**16
"""A piece that several loops pass over in turn."""
LARGEST_TENSOR, ALL_TENSORS = 2**19, 2**24
"""Of a model's run at a chunk of points. Within the first, one operation's output is still cached for the next."""
CHUNK_ELEMENTS = 4_000_000
"""A chunk of draws: enough to hide the overhead, and little beside a large model's own data."""
STORE = 20_000_000
"""What a method keeps until it ends, such as its recent steps or its resampled draws."""
KEPT_DRAWS, KEPT_NODES = 50_000_000, 200_000_000
"""What a refined result keeps. A node needs more than a draw does, since it holds a precision."""


def rows_within(numbers: int, row: int) -> int:
    """How many rows of this length fit. At least one."""
    return max(1, numbers // row)


def memory_limit() -> float:
    """In bytes: four fifths of the machine's, where the system tells."""
    return 0.8 * os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") if hasattr(os, "sysconf") else math.inf
