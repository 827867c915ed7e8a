"""Reduce what is saved to the types that load with `weights_only=True`."""

from __future__ import annotations

import numbers
import pickle
from collections.abc import Mapping
from types import SimpleNamespace
from typing import Any, BinaryIO

import numpy as np
import torch
from torch import Tensor

from ..._base.internals import TENSOR_BUILDERS


def plain(item: Any) -> Any:
    """NumPy's strings and scalars, and other subclasses of Python's own, pass for them everywhere but in a file."""
    if item is None or type(item) in (bool, int, float, str) or isinstance(item, Tensor):
        return item
    if isinstance(item, Mapping):
        return {plain(key): plain(value) for key, value in item.items()}
    if isinstance(item, list | tuple):
        return (list if isinstance(item, list) else tuple)(map(plain, item))
    if isinstance(item, str):
        return "".join(item)
    if isinstance(item, np.generic):
        return item.item()
    if isinstance(item, np.ndarray):
        return torch.tensor(item, device="cpu")
    if isinstance(item, numbers.Real):
        return int(item) if isinstance(item, numbers.Integral) else float(item)
    return item


_HARMLESS = {
    ("collections", "OrderedDict"), ("_codecs", "encode"), ("numpy", "dtype"), ("torch", "Size"),
    *TENSOR_BUILDERS,
}  # fmt: skip


class _Unpickler(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> Any:
        if name == "scalar" and module in ("numpy.core.multiarray", "numpy._core.multiarray"):
            return _scalar
        if (module, name) not in _HARMLESS:
            raise pickle.UnpicklingError(f"{module}.{name} is not allowed")
        return super().find_class(module, name)


def _scalar(dtype: np.dtype, data: bytes = b"") -> Any:
    if dtype.kind not in "biufU":
        raise pickle.UnpicklingError(f"a NumPy scalar of type {dtype} is not allowed")
    return np.frombuffer(data, dtype)[0].item() if data else ""


def load_with_numpy(file: BinaryIO, map_location: Any) -> Any:
    """Read a version 1 file in which NumPy scalars were saved as they were. No other code can run."""
    module = SimpleNamespace(__name__="pickle", Unpickler=_Unpickler)
    return torch.load(file, map_location=map_location, pickle_module=module, weights_only=False)
