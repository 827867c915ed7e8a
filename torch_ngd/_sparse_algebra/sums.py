"""A precision that is sparse in the running sums of some unknowns.

A walk that is written as its steps has a dense precision, since each step moves all the later levels. In the levels
y it is banded. The unknowns are x = Ty, where T takes differences, and |T| = 1.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from .._compiler.program.stages import Scale, Shears, Stage
from .._core.algebra.dense import DensePrecision, check_dense_size
from .._core.algebra.gaussian import Factored, Precision
from .ldl import Array
from .pattern import Pattern
from .precision import SparsePrecision, to_numpy


class RunningSums:
    """Each table has the unknowns of one walk in each row. A table that stands twice is summed twice."""

    def __init__(self, size: int, tables: Sequence[Array]) -> None:
        self.size, self.tables = size, list(tables)
        self.matrix = sp.csr_array(sp.identity(size))
        """T."""
        for table in self.tables:
            later, earlier = table[:, 1:].ravel(), table[:, :-1].ravel()
            self.matrix = (
                self.matrix - sp.csr_array((np.ones(len(later)), (later, earlier)), (size, size)) @ self.matrix
            )

    def among(self, kept: Array) -> RunningSums:
        """Over these unknowns alone, which are in rising order and include all the walks."""
        return RunningSums(len(kept), [np.searchsorted(kept, table) for table in self.tables])

    def steps(self, levels: Tensor, transposed: bool = False) -> Tensor:
        """T, or Tᵀ, times each row."""
        rows = to_numpy(levels).reshape(-1, self.size)
        product = rows @ (self.matrix if transposed else self.matrix.T)
        return torch.from_numpy(np.ascontiguousarray(product)).to(levels).view(levels.shape)

    def levels(self, steps: Tensor, transposed: bool = False) -> Tensor:
        """The inverse of that."""
        summed = to_numpy(steps).copy()
        for table in (each[:, ::-1] if transposed else each for each in self.tables):
            summed[..., table] = summed[..., table].cumsum(-1)
        return torch.from_numpy(summed).to(steps)

    def diagonal(self, sd: Tensor, pattern: Pattern) -> SummedPrecision:
        """The precision of independent unknowns."""
        whole = sp.csr_array(self.matrix.T @ sp.diags(to_numpy(sd) ** -2) @ self.matrix)
        values = np.r_[whole[pattern.rows, pattern.columns], np.zeros(len(pattern.directions))]
        return SummedPrecision(SparsePrecision(pattern, values, sd), self)

    def variances(self, levels: SparsePrecision) -> Array:
        """The diagonal of TΣTᵀ. Each step's prior puts the entries that this needs on the pattern."""
        pattern = levels.pattern
        return np.maximum((self.matrix @ pattern.matrix(levels.covariances) * self.matrix).sum(1), 1e-300)


class SummedPrecision(Precision):
    """The local form is that of the levels. `factors` stretch the unknowns, which only a result's Gaussian needs."""

    structure = "sparse"

    def __init__(self, levels: SparsePrecision, sums: RunningSums, factors: Tensor | None = None) -> None:
        self.levels, self.sums, self.dim = levels, sums, levels.dim
        self.factors = levels.tensor(np.ones(self.dim)) if factors is None else factors

    def _like(self, levels: Any) -> SummedPrecision:
        return SummedPrecision(levels, self.sums, self.factors)

    @property
    def matrix(self) -> Tensor:
        return self.levels.matrix

    @property
    def dual(self) -> Tensor:
        return self.levels.dual

    @property
    def log_det(self) -> float:
        return self.levels.log_det - 2 * float(self.factors.log().sum())

    @cached_property
    def sd(self) -> Tensor:
        return self.factors * self.levels.tensor(self.sums.variances(self.levels)).sqrt()

    @property
    def conditional_sd(self) -> Tensor:
        """Roughly: that of its level."""
        return self.factors * self.levels.conditional_sd

    def whiten(self, gradients: Tensor) -> Tensor:
        return self.levels.whiten(self.sums.steps(gradients * self.factors.to(gradients), transposed=True))

    def colour(self, noise: Tensor) -> Tensor:
        return self.sums.steps(self.levels.colour(noise)) * self.factors.to(noise)

    def times(self, vectors: Tensor) -> Tensor:
        factors = self.factors.to(vectors)
        return self.sums.levels(self.levels.times(self.sums.levels(vectors / factors)), transposed=True) / factors

    def factor(self, matrix: Tensor, floor: float | None, logarithmic: bool = False) -> Factored:
        return _Factored(self, self.levels.factor(matrix, floor))

    def scaled(self, factor: float) -> SummedPrecision:
        return self._like(self.levels.scaled(factor))

    def stretched(self, factors: Tensor) -> SummedPrecision:
        return SummedPrecision(self.levels, self.sums, self.factors * factors)

    def uncorrelated(self, sd: Tensor) -> SummedPrecision:
        return self.sums.diagonal(sd, self.levels.pattern)

    def adopt(self, other: Precision, curvature: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        return other.matrix, other.dual, curvature

    def residual(self, gradient: Tensor, curvature: Tensor) -> float:
        return self.levels.residual(self.sums.steps(gradient, transposed=True), curvature)

    def unresolved(self, eps: float) -> int | None:
        return self.levels.unresolved(np.finfo(float).eps)  # The model's own rounding is in the steps, not the levels.

    def stages(self) -> list[Stage]:
        backwards = [table[:, ::-1] for table in self.sums.tables]
        differences = [Shears(t[:, :-1].ravel(), t[:, 1:].ravel(), np.full(t[:, 1:].size, -1.0)) for t in backwards]
        return [*self.levels.stages(), *differences, Scale(self.factors.numpy())]

    def densely(self) -> DensePrecision:
        check_dense_size(self.dim, "This precision is sparse only in running sums. Use summary() or sample().")
        return DensePrecision([self.colour(torch.diag(torch.ones_like(self.factors))).T.contiguous()], self.log_det)

    def coo(self) -> Tensor:
        return self.densely().dense_precision().to_sparse()

    def entries(self) -> Tensor:
        """Those of the levels, and then rows that are numbered below zero.

        Row −1 holds the factors. Row −2 − n holds the unknowns of table n in order, each with its walk's number.
        """
        parts = [np.stack([np.full(self.dim, -1), np.arange(self.dim), to_numpy(self.factors)])]
        for number, table in enumerate(self.sums.tables):
            walks = np.arange(len(table)).repeat(table.shape[1])
            parts.append(np.stack([np.full(table.size, -2 - number), table.ravel(), walks]))
        return torch.cat([self.levels.entries(), torch.from_numpy(np.hstack(parts))], 1)

    def pack(self) -> dict[str, Any]:
        return {**self.levels.pack(), "sums": list(map(torch.from_numpy, self.sums.tables)), "factors": self.factors}

    def unpack(self, packed: dict[str, Any]) -> SummedPrecision:
        return SummedPrecision(self.levels.unpack(packed), self.sums, packed["factors"].to(self.factors))


def from_entries(entries: Tensor, like: Tensor) -> Precision:
    """A sparse precision of either kind."""
    levels, (rows, columns, values) = SparsePrecision.from_entries(entries[:, entries[0] >= 0], like), to_numpy(entries)
    if rows.min() >= 0:
        return levels
    owns = [rows == row for row in range(-2, int(rows.min()) - 1, -1)]
    tables = [columns[own].astype(np.int64).reshape(int(values[own].max()) + 1, -1) for own in owns]
    return SummedPrecision(levels, RunningSums(len(like), tables), levels.tensor(values[rows == -1]))


def template(packed: dict[str, Any], like: Tensor) -> Precision:
    """A sparse precision of either kind, with the structure of a packed one."""
    levels = SparsePrecision.template(packed, like)
    if "sums" not in packed:
        return levels
    return SummedPrecision(levels, RunningSums(len(like), [table.cpu().numpy() for table in packed["sums"]]))


@dataclass(frozen=True)
class _Factored:
    owner: SummedPrecision
    inner: Factored

    @property
    def repaired(self) -> bool:
        return self.inner.repaired

    @property
    def crude(self) -> bool:
        return self.inner.crude

    def solve(self, vector: Tensor, budget: float) -> Tensor:
        return self.precision(0.0).solve(vector)

    def precision(self, fall: float) -> Precision:
        return self.owner._like(self.inner.precision(fall))

    def covariance(self) -> Precision:
        return self.inner.covariance()
