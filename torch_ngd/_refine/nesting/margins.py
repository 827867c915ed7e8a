"""Smooth marginals for the scales of a mixture.

The nodes, in the order of one scale, divide its distribution into intervals of their weights. A draw from a node takes
a value from that node's interval, and its other unknowns move along as they do between the neighbouring nodes.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

# The quantiles are tabulated at normal scores of this spacing and reach, and smoothed over this width.
SPACING, REACH, SMOOTHING = 0.1, 5.0, 0.15
# Beyond the points, a tail goes on with the slope that it had over this many scores.
TAIL = 0.75
# Of the midpoint rule for an interval's mean and sd. The outermost intervals have tails, which need this many.
POINTS_PER_INTERVAL = 64


def segments(at: Tensor, knots: Tensor) -> tuple[Tensor, Tensor]:
    right = torch.searchsorted(knots.contiguous(), at.contiguous()).clamp(1, len(knots) - 1)
    return right, ((at - knots[right - 1]) / (knots[right] - knots[right - 1])).nan_to_num(0.5).clamp(0, 1)


def interpolate(at: Tensor, knots: Tensor, values: Tensor) -> Tensor:
    right, shares = segments(at, knots)
    return values[right - 1].lerp(values[right], shares)


def _scores(like: Tensor, reach: float = REACH) -> Tensor:
    return torch.linspace(-reach, reach, round(2 * reach / SPACING) + 1, dtype=like.dtype, device=like.device)


def quantile_table(points: Tensor, weights: Tensor) -> Tensor:
    """For each column of the weighted points, a row of its quantiles."""
    padding = 4 * SMOOTHING
    wide, rows = _scores(points, REACH + padding), []
    kernel = (-0.5 * (_scores(points, padding) / SMOOTHING) ** 2).softmax(0)
    for column in points.T:
        values, order = column.sort()
        scores = torch.special.ndtri((weights[order].cumsum(0) - 0.5 * weights[order]).clamp(1e-12, 1 - 1e-12))
        # The outermost points say least, since the mass beyond them is missing.
        low, high = (float(score.clamp(-3.5, 3.5)) for score in scores[[1, -2]])
        ends = interpolate(wide.new_tensor([low, low + TAIL, high - TAIL, high]), scores, values)
        row = interpolate(wide.clamp(low, high), scores, values)
        rise_below, _, rise_above = ends.diff()
        row += ((wide - low).clamp(max=0) * rise_below + (wide - high).clamp(min=0) * rise_above) / TAIL
        rows.append(row.unfold(0, len(kernel), 1) @ kernel)
    return torch.stack(rows)


@dataclass(frozen=True, eq=False)
class Margins:
    scales: Tensor
    """Where the nodes were fitted."""
    weights: Tensor
    table: Tensor

    def quantiles(self, levels: Tensor) -> Tensor:
        """Of each scale, at the levels in the last dimension's place for it."""
        scores = torch.special.ndtri(levels).clamp(-REACH, REACH)
        columns = zip(scores.unbind(-1), self.table, strict=True)
        return torch.stack([interpolate(own, _scores(row), row) for own, row in columns], -1)

    @cached_property
    def _below(self) -> Tensor:
        """By node and scale, the weight of the nodes below."""
        order = self.scales.argsort(dim=0, stable=True)
        ordered = self.weights[order]
        return torch.empty_like(self.scales).scatter_(0, order, ordered.cumsum(0) - ordered)

    def within(self, nodes: Tensor | int | slice, shares: Tensor) -> Tensor:
        """The scales at these shares of the nodes' intervals."""
        return self.quantiles((self._below[nodes] + shares * self.weights[nodes, None]).clamp(0, 1))

    def moments(self) -> tuple[Tensor, Tensor]:
        """The means and sds within each node's intervals."""
        shares = (torch.arange(POINTS_PER_INTERVAL, device="cpu").to(self.scales) + 0.5) / POINTS_PER_INTERVAL
        values = self.within(slice(None), shares[:, None, None])
        return values.mean(0), values.std(0, correction=0)

    def moved(self, node: int, scales: Tensor, points: Tensor, locs: Tensor, log_sds: Tensor) -> Tensor:
        """Draws of a node's other unknowns, taken along to these scales.

        `locs` and `log_sds` are those of all nodes. The sds are conditional ones, since stretching by those keeps
        the tight contrasts tight. The move is exact where each mean is linear in its sd, as a non-centred effect's is.
        With the move in the scales written as Σⱼ aⱼ(sⱼ − s) over the nearest nodes j, and gⱼ = ln σⱼ − ln σ,

            x′ = μ + S(g) Σⱼ aⱼ (μⱼ − μ) / S(gⱼ) + exp(g) (x − μ)        g = Σⱼ aⱼgⱼ        S(g) = (exp(g) − 1) / g
        """
        middle, one_sd = self.table.shape[1] // 2, round(1 / SPACING)
        widths = self.table[:, middle + one_sd] - self.table[:, middle - one_sd]
        offsets = (self.scales - self.scales[node]) / widths
        near = offsets.norm(dim=1).argsort()[1 : 3 * len(widths)]
        shares = (scales - self.scales[node]) / widths @ torch.linalg.pinv(offsets[near], rtol=0.05)
        growths = log_sds[near] - log_sds[node]
        slopes, growth = (locs[near] - locs[node]) / _secant(growths), (shares @ growths).clamp(max=2)
        return locs[node] + _secant(growth) * (shares @ slopes) + growth.exp() * (points - locs[node])


def _secant(growth: Tensor) -> Tensor:
    """The mean slope of exp between 0 and this."""
    return torch.where(growth.abs() < 1e-6, 1.0, growth.expm1() / growth)
