"""Better coordinates for chains, from their draws and gradients, as in nutpie.

The metric is the geometric mean of the draws' covariance and the gradients' inverse one. On a Gaussian target their
sampling errors cancel, so few draws suffice.
"""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

# This many imaginary draws from a standard normal, for each unknown, steady a dense metric.
PRIOR_DRAWS = 0.2
# A large metric is a diagonal, and at most this many directions from each of the two, if they are off by this factor.
RANK, OFF = 12, 1.4


def dense_change(positions: Tensor, forces: Tensor) -> Tensor:
    """The symmetric A for which A⁻¹u is nearest to a standard normal."""
    dim = positions.shape[1]
    prior = PRIOR_DRAWS * dim / len(positions) * torch.eye(dim, device="cpu").to(positions)
    spread, stiffness = (torch.atleast_2d(each.T.cov()) + prior for each in (positions, forces))
    half, inverse = _powers(stiffness, 0.5, -0.5)
    return _powers(inverse @ _powers(half @ spread @ half, 0.5)[0] @ inverse, 0.5)[0]


def _powers(matrix: Tensor, *powers: float) -> list[Tensor]:
    values, vectors = torch.linalg.eigh(matrix.nan_to_num())
    return [vectors * values.clamp(min=1e-12) ** power @ vectors.T for power in powers]


@dataclass(frozen=True)
class LowRankChange:
    """A = diag(factors) (I + axesᵀ (stretches − 1) axes)."""

    factors: Tensor
    axes: Tensor
    stretches: Tensor

    @classmethod
    def of(cls, positions: Tensor, forces: Tensor) -> LowRankChange:
        factors = (positions.std(0) / forces.std(0)).sqrt().nan_to_num(1.0).clamp(0.1, 10)
        positions, forces = (positions - positions.mean(0)) / factors, (forces - forces.mean(0)) * factors
        # Half of the draws choose the directions and the others measure them, so that chance selects none.
        half = len(positions) // 2
        leading = [_leading(part[:half]) for part in (positions, forces)]
        basis = torch.linalg.qr(torch.cat(leading).T).Q
        stretches, rotation = torch.linalg.eigh(dense_change(positions[half:] @ basis, forces[half:] @ basis))
        kept = (stretches > OFF) | (stretches < 1 / OFF)
        return cls(factors, (basis @ rotation[:, kept]).T.contiguous(), stretches[kept])

    def _stretched(self, rows: Tensor, power: int) -> Tensor:
        return torch.addmm(rows, rows @ self.axes.T * (self.stretches**power - 1), self.axes)

    def times(self, rows: Tensor) -> Tensor:
        return self._stretched(rows, 1) * self.factors

    def transposed_times(self, rows: Tensor) -> Tensor:
        return self._stretched(rows * self.factors, 1)

    def solve(self, rows: Tensor) -> Tensor:
        return self._stretched(rows / self.factors, -1)


def _leading(rows: Tensor) -> Tensor:
    rows = rows.nan_to_num(0.0, 0.0, 0.0)
    return torch.linalg.eigh(rows @ rows.T).eigenvectors[:, -RANK:].T @ rows
