"""What a nesting keeps: which unknowns are held, and at each node the others' mean and precision."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Protocol

import torch
from torch import Tensor

from ..._core.algebra.dense import DensePrecision
from ..._core.algebra.gaussian import Precision

if TYPE_CHECKING:
    from ..._factors.conditional import Fit
    from ..._sparse_algebra.pattern import Pattern
    from ..._sparse_algebra.sums import RunningSums


@dataclass(frozen=True)
class Split:
    """The unknowns that are held, and the rest."""

    held: Tensor
    rest: Tensor

    @classmethod
    def of(cls, held: Sequence[int], like: Tensor) -> Split:
        free = torch.ones(len(like), dtype=torch.bool, device=like.device)
        free[list(held)] = False
        return cls(torch.tensor(list(held), device=like.device), free.nonzero()[:, 0])

    def join(self, held: Tensor, rest: Tensor) -> Tensor:
        points = rest.new_empty(*rest.shape[:-1], len(self.held) + len(self.rest))
        points[..., self.held], points[..., self.rest] = held, rest
        return points


@dataclass(frozen=True)
class Node:
    """The best Gaussian for the rest, given these scales. One that failed has no `fit`."""

    scales: Tensor
    loc: Tensor
    sd: Tensor
    entries: Tensor
    """Of the precision."""
    slope: Tensor
    """Of the evidence, in the scales."""
    evidence: float = -math.inf
    """ln p(scales, data)."""
    fit: Fit | None = None


class Structure(Protocol):
    """The entries of a precision that can be nonzero."""

    def precision(self, entries: Tensor) -> Precision: ...

    def diagonal(self, entries: Tensor) -> Tensor: ...

    def pack(self) -> dict[str, Any]: ...


@dataclass(frozen=True, eq=False)
class SparseStructure:
    pattern: Pattern
    like: Tensor
    sums: RunningSums | None = None
    """With these, the entries are those of the walks' levels."""

    def precision(self, entries: Tensor) -> Precision:
        from ..._sparse_algebra.precision import SparsePrecision, to_numpy
        from ..._sparse_algebra.sums import SummedPrecision

        precision = SparsePrecision(self.pattern, to_numpy(entries), self.like)
        return precision if self.sums is None else SummedPrecision(precision, self.sums)

    def diagonal(self, entries: Tensor) -> Tensor:
        return torch.from_numpy(self.pattern.diagonal_of(entries.cpu().numpy())).to(entries)

    def pack(self) -> dict[str, Any]:
        sums = {} if self.sums is None else {"sums": list(map(torch.from_numpy, self.sums.tables))}
        return {"size": self.pattern.size, **self.pattern.pack(), **sums}


@dataclass(frozen=True, eq=False)
class DenseStructure:
    """Only files of format versions 2 and 3 hold one."""

    size: int
    rows: Tensor
    columns: Tensor

    def precision(self, entries: Tensor) -> Precision:
        matrix = entries.new_zeros(self.size, self.size)
        matrix[self.rows, self.columns] = matrix[self.columns, self.rows] = entries
        lower, identity = torch.linalg.cholesky(matrix), torch.eye(self.size, device="cpu").to(matrix)
        root = torch.linalg.solve_triangular(lower.T, identity, upper=True)
        return DensePrecision([root], 2 * float(lower.diagonal().log().sum()))

    def diagonal(self, entries: Tensor) -> Tensor:
        return entries[self.rows == self.columns]

    def pack(self) -> dict[str, Any]:
        return {"size": self.size, "rows": self.rows, "columns": self.columns}


def unpack_structure(packed: dict[str, Any], like: Tensor) -> Structure:
    if "order" not in packed:
        return DenseStructure(packed["size"], packed["rows"].to(like.device), packed["columns"].to(like.device))
    from ..._sparse_algebra.pattern import Pattern
    from ..._sparse_algebra.sums import RunningSums

    tables = [table.cpu().numpy() for table in packed.get("sums", ())]
    sums = RunningSums(packed["size"], tables) if tables else None
    return SparseStructure(Pattern.unpack(packed["size"], packed), like, sums)
