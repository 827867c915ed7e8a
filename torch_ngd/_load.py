"""Open a saved result of any front end, importing only the one that it needs."""

from __future__ import annotations

import importlib
import os
from typing import Any

from ._base.threads import managed
from ._core import storage
from ._function.result import FitResult
from ._report.result import Result

_MODULES = {"pyro": (".pyro", "PyroResult"), "graph": (".sparse", "GraphResult"), "network": (".nn", "NetworkResult")}


@managed()
def load(path: storage.PathLike, map_location: Any = None) -> Any:
    """Read a result written by `result.save`, with `weights_only=True`. Neither model nor data is needed."""
    packed = storage.read(path, map_location)
    with storage.reading(os.fspath(path)):
        packed = storage.opened(packed, "result")
        kind: type[Result] = FitResult
        if packed["kind"] != FitResult._kind:
            module, name = _MODULES[packed["kind"]]
            kind = getattr(importlib.import_module(module, __package__), name)
        return kind._unpack(packed)
