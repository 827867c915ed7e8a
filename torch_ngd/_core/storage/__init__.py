"""Saved formats, and the files that hold them."""

from .files import VERSION, PathLike, check_header, header, read, reading, write
from .states import pack_gaussian, pack_state, unpack_gaussian, unpack_state

__all__ = [
    "VERSION", "PathLike", "check_header", "header", "pack_gaussian", "pack_state", "read", "reading",
    "unpack_gaussian", "unpack_state", "write",
]  # fmt: skip
