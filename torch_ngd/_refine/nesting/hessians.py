"""The Hessians of φ over the unknowns that are not held, for many nodes at once, from a few products each."""

from __future__ import annotations

from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._core.algebra.dense import DensePrecision
from ..._core.algebra.gaussian import Precision


class Structure(ABC):
    """The entries of a symmetric matrix that can be nonzero, and how to read them from products.

    Entry e is element `read[e]` of the product with the indicator of colour `sources[e]`.
    """

    colours: Tensor
    read: Tensor
    sources: Tensor

    @property
    def count(self) -> int:
        return int(self.colours.max()) + 1

    @abstractmethod
    def precision(self, entries: Tensor) -> Precision | None:
        """None unless the matrix is positive definite."""

    @abstractmethod
    def dual(self, precision: Precision) -> Tensor:
        """The inverse at the entries, doubled off the diagonal."""

    @abstractmethod
    def entries(self, precision: Any, rest: Tensor) -> Tensor | None:
        """The entries of a larger precision's block over the unknowns `rest`. None if it has another structure."""

    @abstractmethod
    def pack(self) -> dict[str, Any]: ...

    @staticmethod
    def unpack(packed: dict[str, Any], like: Tensor) -> Structure:
        if "order" not in packed:
            nonzero = torch.zeros(packed["size"], packed["size"], dtype=torch.bool, device=like.device)
            nonzero[packed["rows"], packed["columns"]] = True
            return DenseStructure(nonzero)
        from ..._sparse_algebra.pattern import Pattern

        return SparseStructure(Pattern.unpack(packed["size"], packed), like)


class DenseStructure(Structure):
    """A dense factorisation. The zeros still save products: a hierarchy needs a handful, not D."""

    def __init__(self, nonzero: Tensor) -> None:
        self.size = len(nonzero)
        nonzero = nonzero | nonzero.T | torch.eye(self.size, dtype=torch.bool, device=nonzero.device)
        self.rows, self.columns = nonzero.tril().nonzero().T
        # Each entry is read from the sparser of its two rows, so a dense row forces no colours on the others.
        order = nonzero.sum(1).argsort(descending=True, stable=True)
        rank = order.argsort()
        swap = rank[self.rows] < rank[self.columns]
        self.read, sources = self.rows.where(~swap, self.columns), self.columns.where(~swap, self.rows)
        needed = torch.zeros_like(nonzero)
        needed[self.read, sources] = True
        clashes = (needed.float().T @ nonzero.float()) > 0
        clashing, colours = (clashes | clashes.T).cpu().numpy(), np.full(self.size, -1)
        for column in order.tolist():
            taken = np.zeros(self.size + 2, bool)
            taken[colours[clashing[column]]] = True
            colours[column] = taken.argmin()
        self.colours = torch.from_numpy(colours).to(nonzero.device)
        self.sources = self.colours[sources]

    def matrix(self, entries: Tensor) -> Tensor:
        matrix = entries.new_zeros(self.size, self.size)
        matrix[self.rows, self.columns] = matrix[self.columns, self.rows] = entries
        return matrix

    def entries(self, precision: Any, rest: Tensor) -> Tensor:
        return precision.dense_precision()[rest[self.rows], rest[self.columns]]

    def precision(self, entries: Tensor) -> Precision | None:
        lower, failure = torch.linalg.cholesky_ex(self.matrix(entries))
        log_det = 2 * float(lower.diagonal().log().sum())
        if failure or not np.isfinite(log_det):
            return None
        identity = torch.eye(self.size, dtype=lower.dtype, device=lower.device)
        return DensePrecision([torch.linalg.solve_triangular(lower.T, identity, upper=True)], log_det)

    def dual(self, precision: Precision) -> Tensor:
        assert isinstance(precision, DensePrecision)
        return precision.dense_covariance()[self.rows, self.columns] * (1 + (self.rows != self.columns))

    def pack(self) -> dict[str, Any]:
        return {"size": self.size, "rows": self.rows.clone(), "columns": self.columns.clone()}


class SparseStructure(Structure):
    def __init__(self, pattern: Any, like: Tensor) -> None:
        self.pattern, self._like = pattern, like

    @cached_property
    def _colouring(self) -> list[Tensor]:
        """Only a black box needs one."""
        from ..._sparse_algebra.pattern import TooDenseError
        from ..._sparse_hessian.colouring import Colouring

        try:
            found = Colouring(self.pattern)
        except TooDenseError as error:
            raise NotImplementedError(str(error)) from None
        return [torch.from_numpy(part).to(self._like.device) for part in (found.colours, found.rows, found.sources)]

    colours = property(lambda self: self._colouring[0])
    read = property(lambda self: self._colouring[1])
    sources = property(lambda self: self._colouring[2])

    @classmethod
    def within(cls, precision: Any, rest: Tensor, like: Tensor) -> SparseStructure:
        """A sparse precision's pattern, cut down to some of its unknowns."""
        from ..._sparse_algebra.pattern import ANY_FILL, Pattern

        whole, places = precision.pattern, np.full(precision.dim, -1)
        places[rest.cpu().numpy()] = np.arange(len(rest))
        rows, columns, order = places[whole.rows], places[whole.columns], places[whole.order]
        if len(whole.directions):
            raise NotImplementedError("Hessian products cannot be read into a term of low rank.")
        kept = (rows >= 0) & (columns >= 0)
        return cls(Pattern(len(rest), rows[kept], columns[kept], ANY_FILL, order[order >= 0]), like)

    def precision(self, entries: Tensor) -> Precision | None:
        from ..._sparse_algebra.precision import SparsePrecision, to_numpy

        if not bool(entries.isfinite().all()):
            return None
        precision = SparsePrecision(self.pattern, to_numpy(entries), self._like)
        return None if len(precision.repairs) else precision

    def dual(self, precision: Precision) -> Tensor:
        return precision.dual

    def entries(self, precision: Any, rest: Tensor) -> Tensor | None:
        places, own = rest.cpu().numpy(), self.pattern
        rows, columns = places[own.rows], places[own.columns]
        if isinstance(precision, DensePrecision):
            return None if len(own.directions) else precision.dense_precision()[rows, columns]
        entries = np.r_[precision.pattern.find(rows, columns), len(precision.pattern.rows) : len(precision.pattern)]
        return precision.matrix[entries] if len(entries) == len(own) and entries.min() >= 0 else None

    def pack(self) -> dict[str, Any]:
        return {"size": self.pattern.size, **self.pattern.pack()}
