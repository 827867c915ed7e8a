"""Read and write the files that hold saved dictionaries."""

from __future__ import annotations

import os
import pickle
import stat
import uuid
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, BinaryIO

import torch

from ..._base.errors import CheckpointError
from .plain import load_with_numpy, plain

PathLike = str | os.PathLike[str]
# A file is torch's zip archive, whose comment is this mark and a CRC-32 of all before it. torch.load checks none.
_MARK = b"torch-ngd crc32 "
_COMMENT = len(_MARK) + 8


@contextmanager
def reading(what: str) -> Iterator[None]:
    """Report whatever is wrong with saved content as one kind of error."""
    try:
        yield
    except CheckpointError:
        raise
    except (KeyError, IndexError, TypeError, ValueError, AttributeError, RuntimeError) as error:
        cause = f"it lacks the entry {error}" if isinstance(error, KeyError) else str(error)
        raise CheckpointError(
            f"Cannot load {what}: {cause}. Nothing was changed. Use a file saved from this model."
        ) from error


def write(packed: dict[str, Any], path: PathLike) -> None:
    """Write beside the target and rename, so that a failure leaves any earlier file whole."""
    target = Path(os.path.realpath(path))
    earlier = target.stat() if target.exists() else None
    if earlier is not None and not (stat.S_ISREG(earlier.st_mode) and os.access(target, os.W_OK)):
        raise PermissionError(f"Cannot save over {target}, which is read-only or not a file. Choose another path.")
    draft = target.with_name(f".torch-ngd.{uuid.uuid4().hex}")
    try:
        with open(draft, "x+b") as file:
            if earlier is not None:
                with suppress(OSError, AttributeError):  # Only root may give a file away, and not on Windows.
                    os.chown(draft, earlier.st_uid, earlier.st_gid)
                os.chmod(draft, stat.S_IMODE(earlier.st_mode))
            torch.save(plain(packed), file)
            _seal(file)
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, target)
    finally:
        draft.unlink(missing_ok=True)


def _seal(file: BinaryIO) -> None:
    size = file.seek(-2, os.SEEK_END) + 2  # An archive ends with the length of its comment.
    file.write(_COMMENT.to_bytes(2, "little"))
    file.write(_comment(file, size))


def _comment(file: BinaryIO, size: int) -> bytes:
    file.seek(0)
    checksum = 0
    for start in range(0, size, 2**22):
        checksum = zlib.crc32(file.read(min(2**22, size - start)), checksum)
    file.seek(size)
    return _MARK + b"%08x" % checksum


def _is_intact(file: BinaryIO) -> bool:
    size = file.seek(-_COMMENT, os.SEEK_END)
    if (comment := file.read()).startswith(_MARK):
        return comment == _comment(file, size)
    # Version 1 has only the archive's own checksums, and not even those if torch was told to skip them.
    with zipfile.ZipFile(file) as archive:
        return not archive.comment and (not any(entry.CRC for entry in archive.infolist()) or not archive.testzip())


def read(path: PathLike, map_location: Any = None) -> Any:
    with open(path, "rb") as file:
        try:
            if not _is_intact(file):
                raise ValueError("its checksum is wrong")
            file.seek(0)
            try:
                return torch.load(file, map_location=map_location, weights_only=True)
            except pickle.UnpicklingError:
                file.seek(0)
                return load_with_numpy(file, map_location)
        except Exception as error:
            raise CheckpointError(
                f"Cannot load {os.fspath(path)}: the file is truncated, corrupt, or not from torch-ngd. "
                "Nothing was changed. Save it again, or use an earlier copy."
            ) from error


def pickles(item: Any) -> bool:
    """Whether the standard pickler can carry it. Lambdas and local functions it cannot."""
    try:
        pickle.Pickler(_Nowhere()).dump(item)
    except (pickle.PicklingError, AttributeError, TypeError, RuntimeError):
        return False
    return True


class _Nowhere:
    def write(self, data: Any) -> None:
        """Only the attempt counts."""
