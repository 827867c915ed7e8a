"""Loops over arrays, which numba compiles when they first meet arrays that are long enough to repay that.

numba also compiles each array function, slice or allocation that a loop uses, which takes longer than the loop. So
those that every large model needs use none, and fill arrays that their callers have made.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from types import FunctionType
from typing import Any

import numpy as np

from .compiled import compiling, is_importable

# On arrays of up to this many elements a loop runs as Python, in about the time of the calls around it.
SHORT = 48
OPTIONS = {"error_model": "numpy", "fastmath": {"contract", "reassoc"}, "nogil": True, "no_cfunc_wrapper": True}
unsigned = int
"""Compiled, it makes an index that needs no test for wrapping around, so that its loop vectorises."""


class compiled:
    def __init__(self, function: Callable[..., Any]) -> None:
        self._function, self.__doc__ = function, function.__doc__

    def __call__(self, *arguments: Any) -> Any:
        for argument in arguments:
            if getattr(argument, "size", 0) > SHORT and is_importable("numba"):
                return self._native(*arguments)
        with np.errstate(all="ignore"):
            return self._function(*arguments)

    @cached_property
    def _native(self) -> Any:
        from numba import njit

        code, names = self._function.__code__, {**self._function.__globals__, "unsigned": np.uint64}
        names |= {name: own._native for name in code.co_names if isinstance(own := names.get(name), compiled)}
        function = FunctionType(code, names)
        try:
            native: Any = njit(cache=True, **OPTIONS)(function)
        except RuntimeError:  # No folder can be written to, so each process compiles for itself.
            native = njit(**OPTIONS)(function)
        native.compile = compiling()(native.compile)
        return native
