"""The compiled dependencies. A fit goes on without one that is broken, and Ctrl-C leaves none half imported."""

from __future__ import annotations

import importlib
import sys
from functools import cache

from .errors import PerformanceWarning, first_line, warn


@cache
def is_importable(module: str) -> bool:
    """It warns once if not."""
    package = module.partition(".")[0]
    was_imported = package in sys.modules
    try:
        importlib.import_module(module)
    except Exception as error:
        reason = f"{package} cannot be imported ({first_line(error)})"
        warn(f"Large models are fitted more slowly, since {reason}. Install it again.", PerformanceWarning)
        return False
    except KeyboardInterrupt:
        # Python forgets the package but keeps its finished parts, which a second import would not attach to it.
        if not was_imported:
            for name in [name for name in sys.modules if name.partition(".")[0] == package]:
                del sys.modules[name]
        raise
    return True
