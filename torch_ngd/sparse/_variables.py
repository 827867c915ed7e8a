"""Named sets of variables, and selections from them."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._sparse_algebra.ldl import Array


@dataclass(frozen=True, eq=False)
class Variables:
    """`count` variables of `dim` numbers each. Index it with an int, a slice, a mask or a tensor of indices."""

    name: str
    count: int
    dim: int
    offset: int
    """Where they begin in the flat vector of all unknowns."""

    def __len__(self) -> int:
        return self.count

    def __getitem__(self, index: Any) -> Selection:
        if isinstance(index, slice):
            return Selection(self, np.arange(self.count)[index])
        indices = index.cpu().numpy() if isinstance(index, Tensor) else np.asarray(index)
        if indices.dtype == bool and indices.shape == (self.count,):
            return Selection(self, np.flatnonzero(indices))
        if isinstance(index, tuple) or indices.ndim > 1 or (indices.size and indices.dtype.kind not in "iu"):
            raise TypeError(
                f"Index {self.name!r} with an int, a slice, a mask or a one-dimensional integer tensor, not "
                f"with {indices.dtype} of shape {indices.shape}."
            )
        outside = (indices < -self.count) | (indices >= self.count)
        if outside.any():
            raise IndexError(f"Index {indices[outside].flat[0]} is out of range for the {self.count} of {self.name!r}.")
        return Selection(self, np.asarray(indices.astype(np.int64) % self.count))

    def part(self, flat: Tensor) -> Tensor:
        """These variables' share of flat vectors, in shape (..., count, dim)."""
        return flat[..., self.offset : self.offset + self.count * self.dim].unflatten(-1, (self.count, self.dim))


@dataclass(frozen=True, eq=False)
class Selection:
    """One variable for each factor of a family or, if an int selected it, the same for all."""

    variables: Variables
    indices: Array

    def coordinates(self) -> Array:
        """Places in the flat vector, one row for each selected variable."""
        variables = self.variables
        return variables.offset + variables.dim * self.indices.reshape(-1, 1) + np.arange(variables.dim)


def coordinate_name(sets: dict[str, Variables], index: int) -> str:
    owner = next(v for v in reversed(sets.values()) if v.offset <= index)
    number, component = divmod(index - owner.offset, owner.dim)
    return f"{owner.name}[{number}]" + (f" (component {component})" if owner.dim > 1 else "")


def as_data(item: Any, device: torch.device) -> Tensor:
    tensor = item if isinstance(item, Tensor) else torch.as_tensor(np.array(item), device=device)
    return tensor.detach().clone()
