"""Read and write the files that hold saved dictionaries."""

from __future__ import annotations

import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch

from ..errors import CheckpointError

PathLike = str | os.PathLike[str]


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
