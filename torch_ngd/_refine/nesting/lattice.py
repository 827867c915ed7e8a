"""Flood a lattice with nodes, outwards from the likely ones. That follows a ridge however it bends."""

from __future__ import annotations

import math
from dataclasses import dataclass
from itertools import product
from typing import Any

import torch
from torch import Tensor

from ..._verdict.target import Tick
from .conditional import Node
from .profiles import Chart

# The spacing in a profile's sds, by the number of scales. More scales than these would need too many nodes.
SPACING = {2: 0.6, 3: 0.85}
# A node within this many nats of the best gets neighbours.
DEPTH = 4.5
# The first nodes fill a ball of this many sds.
RADIUS = 2.5
# The most nodes to fit; fewer, but never below the second number, where they would hold too many elements.
MAX_NODES, ALWAYS_AFFORDED, MAX_ELEMENTS = 3000, 400, 2 * 10**8


@dataclass(frozen=True)
class Lattice:
    nodes: list[Node]
    log_cell: float
    complete: bool
    """Whether the nodes reached the edge all round."""
    even: Tensor
    """Flags every other node, as on a chessboard."""

    def coarseness(self) -> float:
        """How far the two halves of the nodes differ on a scale's mean, in sds, or on its log sd."""
        scales = torch.stack([node.scales for node in self.nodes])
        evidences, moments = scales.new_tensor([node.evidence for node in self.nodes]), []
        for half in (self.even, ~self.even):
            weights = evidences[half].softmax(0)
            mean = weights @ scales[half]
            moments += [mean, (weights @ (scales[half] - mean) ** 2).sqrt()]
        mean, sd, other_mean, other_sd = moments
        return float(torch.cat([(mean - other_mean) / sd, (sd / other_sd).log()]).abs().max())


def suits(chart: Chart) -> bool:
    """Whether there is room for a lattice over these scales. Three of them take about a thousand nodes."""
    return len(chart.origin) == 2 or (len(chart.origin) == 3 and 2 * _most_nodes(chart) >= MAX_NODES)


def _most_nodes(chart: Chart) -> int:
    held = max(len(node.entries) + 2 * len(node.loc) for node in chart.nodes if node.entries is not None)
    return min(MAX_NODES, max(ALWAYS_AFFORDED, MAX_ELEMENTS // held))


def flood(conditional: Any, chart: Chart, share: float, tick: Tick) -> Lattice:
    """At this share of the usual spacing."""
    count = len(chart.origin)
    middle = chart.scales(chart.origin.new_zeros(1, count))[0]
    spacing = share * SPACING[count]
    basis = spacing * _askew(count).to(middle) @ chart.basis.T
    reach = RADIUS / SPACING[count]
    cells = [cell for cell in product(range(-int(reach), int(reach) + 1), repeat=count) if math.hypot(*cell) <= reach]
    moves = [move for move in product((-1, 0, 1), repeat=count) if 0 < math.hypot(*move) < (1.5 if count == 2 else 1.1)]
    most = _most_nodes(chart)
    nodes: dict[tuple[int, ...], Node] = {}
    while cells and len(nodes) + len(cells) <= most:
        tick("nesting")
        fresh = chart.fit(conditional, middle + middle.new_tensor(cells) @ basis, list(nodes.values()))
        nodes.update(zip(cells, fresh, strict=True))
        least = max(node.evidence for node in nodes.values()) - DEPTH
        # A far node matters by its share of the variance, as at the end of a long, low arm.
        likely = [
            cell for cell in cells if nodes[cell].evidence + math.log1p((spacing * math.hypot(*cell)) ** 2) > least
        ]
        around = {tuple(map(sum, zip(cell, move, strict=True))) for cell in likely for move in moves}
        cells = sorted(around - set(nodes))
    even = torch.tensor([sum(cell) % 2 == 0 for cell in nodes], device=middle.device)
    return Lattice(list(nodes.values()), float(torch.linalg.slogdet(basis).logabsdet), not cells, even)


def _askew(count: int) -> Tensor:
    """A rotation that gives each node its own value of every scale, so that their marginals are smooth."""
    upper = torch.full((count, count), math.atan((math.sqrt(5) - 1) / 2), dtype=torch.float64, device="cpu").triu(1)
    return torch.linalg.matrix_exp(upper - upper.T)
