"""Smooth marginals for the scales of a mixture.

The nodes, in the order of one scale, divide its distribution into intervals of their weights. A draw from a node takes
a value from that node's interval, and its other unknowns move along as they do between the neighbouring nodes.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from .profiles import interpolate

# The quantiles are tabulated at normal scores of this spacing and reach, and smoothed over this width.
SPACING, REACH, SMOOTHING = 0.1, 5.0, 0.15
# Beyond the points, a tail goes on with the slope that it had over this many scores.
TAIL = 0.75
POINTS_PER_INTERVAL = 64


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
        row += (
            (wide - low).clamp(max=0) * (ends[1] - ends[0]) + (wide - high).clamp(min=0) * (ends[3] - ends[2])
        ) / TAIL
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

    def moved(self, node: int, scales: Tensor, points: Tensor, locs: Tensor, sds: Tensor) -> Tensor:
        """Draws of a node's other unknowns, taken along to these scales. `locs` and `sds` are those of all nodes."""
        widths = self.table[:, len(self.table[0]) // 2 + 10] - self.table[:, len(self.table[0]) // 2 - 10]
        offsets = (self.scales - self.scales[node]) / widths
        near = offsets.norm(dim=1).argsort()[1 : 3 * len(widths)]
        shares = (scales - self.scales[node]) / widths @ torch.linalg.pinv(offsets[near], rtol=0.05)
        growth = (shares @ (sds[near] / sds[node]).log()).clamp(max=1)
        # The mean's slope dies away, or grows, as the sd does.
        damping = torch.where(growth.abs() < 1e-6, 1.0, growth.expm1() / growth)
        return locs[node] + damping * (shares @ (locs[near] - locs[node])) + growth.exp() * (points - locs[node])
