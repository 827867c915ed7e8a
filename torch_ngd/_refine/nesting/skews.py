"""Small groups' effects, each drawn from its own distribution.

They are independent given the other unknowns, so each has a residual ε = s·[P(x − μ)] of its own, where s is its
conditional sd. The Gaussian makes ε standard normal. A table T of quantiles puts the true shape in its place.
"""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from ..._core.algebra.gaussian import Gaussian

# The density is found at these many scores out to this reach, and interpolated so many times as finely.
DENSITY_POINTS, DENSITY_REACH, FINER = 55, 9.0, 6
# The quantiles are tabulated at this many normal scores, out to this reach.
TABLE_POINTS, TABLE_REACH = 37, 4.5


def density_scores() -> Tensor:
    return torch.linspace(-DENSITY_REACH, DENSITY_REACH, DENSITY_POINTS, dtype=torch.float64, device="cpu")


@dataclass(frozen=True, eq=False)
class Skews:
    effects: Tensor
    """Their places among the unknowns that are not held."""
    sds: Tensor
    """s, at the central node."""
    table: Tensor
    """By normal score and effect."""

    @classmethod
    def of(cls, effects: Tensor, sds: Tensor, excess: Tensor) -> Skews:
        """`excess` is each effect's potential at the `density_scores`, less the standard normal's."""
        table = torch.cat([_quantiles(part) for part in excess.split(2048)]).T.contiguous()
        scores = torch.linspace(-TABLE_REACH, TABLE_REACH, FINER * TABLE_POINTS, device="cpu").to(table)
        weights, hats = (-0.5 * scores**2).softmax(0), _hats(scores)
        # The Gaussian has each one's mean and variance already.
        table = table - weights @ hats @ table
        return cls(effects, sds, table / (hats.T * weights @ hats @ table * table).sum(0).sqrt())

    def _at(self, scores: Tensor) -> Tensor:
        """T, with a column for each effect."""
        below, shares = _cells(scores)
        return self.table.gather(0, below).lerp(self.table.gather(0, below + 1), shares)

    def reshaped(self, gaussian: Gaussian, diagonal: Tensor, points: Tensor) -> Tensor:
        """From draws of a node's Gaussian, whose precision has this diagonal."""
        sds = diagonal[self.effects].rsqrt()
        residuals = gaussian.precision.times(points - gaussian.loc)[:, self.effects] * sds
        return points.index_add(1, self.effects, sds * (self._at(residuals) - residuals))

    def quantile_shifts(self, levels: Tensor, total_sds: Tensor) -> Tensor:
        """From those of a normal. A part s/σ of the whole sd gives it (s/σ)³ of its skewness (Cornish and Fisher)."""
        scores = torch.special.ndtri(levels)[:, None].expand(-1, len(self.effects))
        return total_sds * (self.sds / total_sds).clamp(max=1) ** 3 * (self._at(scores) - scores)


def _cells(scores: Tensor) -> tuple[Tensor, Tensor]:
    places = (scores + TABLE_REACH) * ((TABLE_POINTS - 1) / (2 * TABLE_REACH))
    below = places.floor().clamp(0, TABLE_POINTS - 2)
    return below.long(), places - below


def _hats(scores: Tensor) -> Tensor:
    """The matrix that interpolates a table at these scores."""
    below, shares = (each[:, None] for each in _cells(scores))
    return scores.new_zeros(len(scores), TABLE_POINTS).scatter_(1, below, 1 - shares).scatter_(1, below + 1, shares)


def _quantiles(excess: Tensor) -> Tensor:
    count = FINER * (DENSITY_POINTS - 1) + 1
    grid = torch.linspace(-DENSITY_REACH, DENSITY_REACH, count, device="cpu").to(excess)
    potentials = torch.nn.functional.interpolate(
        excess.nan_to_num(1e9, 1e9)[None], count, mode="linear", align_corners=True
    )
    masses = (-potentials[0] - 0.5 * grid**2).softmax(1)
    scores = torch.special.ndtri((masses.cumsum(1) - 0.5 * masses).clamp(1e-12, 1 - 1e-12))
    wanted = torch.linspace(-TABLE_REACH, TABLE_REACH, TABLE_POINTS, device="cpu").to(excess).repeat(len(excess), 1)
    above = torch.searchsorted(scores, wanted).clamp(1, count - 1)
    low, high = scores.gather(1, above - 1), scores.gather(1, above)
    return grid[above - 1].lerp(grid[above], ((wanted - low) / (high - low)).nan_to_num(0.5).clamp(0, 1))
