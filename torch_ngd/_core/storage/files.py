"""Saved formats: versioned dictionaries of plain tensors and numbers, written atomically.

A change to what any `pack` writes needs a new `VERSION` and a migration in `check_header`.
"""

from __future__ import annotations

import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch

from ..errors import CheckpointError

VERSION = 1
PathLike = str | os.PathLike[str]


def header(kind: str) -> dict[str, Any]:
    return {"format": f"torch-ngd {kind}", "version": VERSION}


def check_header(packed: Any, kind: str) -> None:
    found = packed.get("format") if isinstance(packed, dict) else None
    if found != f"torch-ngd {kind}":
        raise ValueError(f"it holds {f'a {found}' if found else 'something else'}, not a torch-ngd {kind}")
    if packed["version"] != VERSION:
        raise ValueError(
            f"its format version is {packed['version']}, and this release reads version {VERSION}; upgrade torch-ngd"
        )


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
    target = Path(path)
    draft = target.with_name(f".{target.name}.{uuid.uuid4().hex}")
    try:
        with open(draft, "xb") as file:
            torch.save(packed, file)
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, target)
    finally:
        draft.unlink(missing_ok=True)


def read(path: PathLike, map_location: Any = None) -> Any:
    with open(path, "rb") as file:
        try:
            return torch.load(file, map_location=map_location, weights_only=True)
        except Exception as error:
            raise CheckpointError(
                f"Cannot load {os.fspath(path)}: the file is truncated, corrupt, or not from torch-ngd. "
                "Nothing was changed. Save it again, or use an earlier copy."
            ) from error
