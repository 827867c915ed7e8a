"""Saved formats, and the files that hold them."""

from .files import PathLike, pickles, read, reading, write
from .states import pack_gaussian, pack_state, unpack_gaussian, unpack_state
from .versions import VERSION, header, opened

__all__ = [
    "VERSION", "PathLike", "header", "opened", "pack_gaussian", "pack_state", "pickles",
    "read", "reading",
    "unpack_gaussian", "unpack_state", "write",
]  # fmt: skip
