"""Hand draws to ArviZ."""

from __future__ import annotations

import warnings
from types import ModuleType

from .._core.errors import require


def import_arviz() -> ModuleType:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)  # Its notice of a coming release.
        return require("arviz", "arviz")
