"""A better metric for chains, from their draws and gradients, as in nutpie.

The metric is the geometric mean of the draws' covariance and the gradients' inverse one. On a Gaussian target their
sampling errors cancel, so few draws suffice.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from .._compiler.program.stages import LowRank, Scale, Stage
from .._core.algebra.gaussian import Precision

# This many imaginary draws from a standard normal, for each direction, steady the estimate.
PRIOR_DRAWS = 0.2
# The draws and the gradients each suggest this many directions. Those that are off by the second number are kept.
RANK, OFF = 12, 1.4
# No direction is stretched so far that its gradients have a larger sd than this, as two narrow modes would have it.
STIFFEST = 2.0


def dense_change(positions: Tensor, forces: Tensor) -> Tensor:
    """The symmetric A for which A⁻¹u is nearest to a standard normal.

    With C and G the covariances of the positions and of the forces, A² = G^−½ (G^½ C G^½)^½ G^−½.
    """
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
    def of(cls, positions: Tensor, forces: Tensor, likely: Tensor) -> LowRankChange:
        """`likely` are directions to measure beside those that the draws suggest."""
        stiffness = forces.std(0)
        factors = (positions.std(0) / stiffness).sqrt().minimum(STIFFEST / stiffness).nan_to_num(1.0).clamp(0.1, 10)
        positions, forces = (positions - positions.mean(0)) / factors, (forces - forces.mean(0)) * factors
        # Every other chain chooses the directions and the rest measure them, so that chance selects none.
        leading = [_leading(part[::2]) for part in (positions, forces)]
        positions, forces = positions[1::2], forces[1::2]
        basis = torch.linalg.qr(torch.cat([likely, *leading]).T).Q
        stretches, rotation = torch.linalg.eigh(dense_change(positions @ basis, forces @ basis))
        axes = (basis @ rotation).T
        stretches = stretches.minimum(STIFFEST / (forces @ axes.T).std(0))
        kept = (stretches > OFF) | (stretches < 1 / OFF)
        return cls(factors, axes[kept].contiguous(), stretches[kept])

    def _stretched(self, rows: Tensor) -> Tensor:
        return torch.addmm(rows, rows @ self.axes.T * (self.stretches - 1), self.axes)

    def times(self, rows: Tensor) -> Tensor:
        return self._stretched(rows) * self.factors

    def transposed_times(self, rows: Tensor) -> Tensor:
        return self._stretched(rows * self.factors)


@dataclass(frozen=True)
class Metric:
    """S: the root of the fit's covariance, after what warm-up has changed."""

    fitted: Precision
    change: LowRankChange | None = None

    def colour(self, momenta: Tensor) -> Tensor:
        return self.fitted.colour(momenta if self.change is None else self.change.times(momenta))

    def whiten(self, gradients: Tensor) -> Tensor:
        white = self.fitted.whiten(gradients)
        return white if self.change is None else self.change.transposed_times(white)

    def stages(self) -> list[Stage]:
        if (change := self.change) is None:
            return self.fitted.stages()
        own = LowRank(change.axes.numpy(), change.stretches.numpy() - 1), Scale(change.factors.numpy())
        return [*own, *self.fitted.stages()]

    def adapted(self, points: Tensor, gradients: Tensor, places: Sequence[int]) -> Metric:
        """To these draws, by a diagonal and a few directions. Among those are the ones of the `places`."""
        fitted, units = self.fitted, points.new_zeros(len(places), self.fitted.dim)
        units[range(len(places)), list(places)] = 1
        positions, forces = fitted.whiten(fitted.times(points - points.mean(0))), fitted.whiten(gradients)
        return Metric(fitted, LowRankChange.of(positions, forces, fitted.whiten(units)))


def _leading(rows: Tensor) -> Tensor:
    rows = rows.nan_to_num(0.0, 0.0, 0.0)
    return torch.linalg.eigh(rows @ rows.T).eigenvectors[:, -RANK:].T @ rows
