"""How far off a nested fit is, because given the scales the other unknowns are not quite Gaussian."""

from __future__ import annotations

from functools import partial
from typing import Any

import torch
from torch import Tensor

from ..._base.seeding import generator
from ..._core.algebra.gaussian import Gaussian
from ..._verdict.checks.response import respond
from ..._verdict.target import Target, Tick
from .conditional import Node
from .nodes import Nest

PAIRS, COLLAPSED_DRAWS = 8, 24
# In nats. A gap below this cannot change enough from one node to the next to matter.
NEGLIGIBLE_GAP = 0.04
# The tilts are corrected for. This share of them is presumed to be left.
UNCORRECTED = 0.5


def error_at(target: Target, conditional: Any, node: Node, seed: int) -> tuple[float, float]:
    """The largest error in a mean, in sds, or in a variance. Also what the node's ELBO lacks, in nats."""
    if conditional.is_exact and node.slope is not None:
        return 0.0, 0.0  # Factors show that it is. A constant Hessian does not, since it hides a kink.
    gaussian = _gaussian(conditional, node)
    gradients = partial(conditional.gradients, node.scales, gaussian)
    response = respond(gradients, gaussian, _draws(target, conditional), seed)
    errors = [response.least_excess, response.mean_errors + response.skew_errors, response.spread_errors]
    return float(torch.stack(errors).max()), response.gap


def _draws(target: Target, conditional: Any) -> int:
    """With small groups integrated out, draws are dear, but have far less noise."""
    return COLLAPSED_DRAWS if conditional.has_small_groups else min(512, max(64, target.allowance // 16))


def conditional_error(
    target: Target, conditional: Any, nest: Nest, central: tuple[float, float], limit: float, seed: int, tick: Tick
) -> tuple[float, float, Tensor]:
    """The same over all the nodes, given that of the centre, and the gap's tilts. It stops looking at `limit`."""
    level = torch.zeros_like(nest.chart.origin)
    has_slopes, weights, (error, gap) = any(node.slope is not None for node in nest.nodes), nest.weights, central
    # From narrow to wide, since the wider a node's Gaussian, the more of the model's bends it meets.
    order = weights.new_tensor([0 if node.sd is None else float(node.sd.log().sum()) for node in nest.nodes]).argsort()
    is_enough = conditional.is_exact or (_draws(target, conditional) <= 128 and error < limit / 4)
    levels = weights.new_tensor([] if is_enough else [0.9, 0.1])
    for index in order[torch.searchsorted(weights[order].cumsum(0), levels)].tolist():
        tick("checking")
        error, gap = map(max, (error, gap), error_at(target, conditional, nest.nodes[index], seed))
        if error > limit:
            return error, 0.0, level
    if not has_slopes or gap < NEGLIGIBLE_GAP:
        return error, gap * has_slopes, level  # The black box's evidences are corrected by draws.
    tilts = _tilts(conditional, nest, max(PAIRS, _draws(target, conditional) // 4), seed, tick)
    return max(error, UNCORRECTED * float(tilts.abs().nan_to_num(torch.inf).max())), gap, tilts


def _gaussian(conditional: Any, node: Node) -> Gaussian:
    return Gaussian(node.loc, conditional.structure.precision(node.entries))


def _tilts(conditional: Any, nest: Nest, pairs: int, seed: int, tick: Tick) -> Tensor:
    """An ELBO lacks about half the variance of ln p − ln q. If that varies with the scales, it tilts their posterior.

    Each effect's part of it may be too small to notice, and thousands of them still add up to several sds.
    """
    split = conditional.split
    half = conditional.gaussian.noise(pairs, generator(seed, 9))[:, split.rest]
    noise = torch.cat([half, -half])

    def gap(node: Node) -> float:
        tick("checking")
        gaussian = _gaussian(conditional, node)
        values = conditional.gradients(node.scales, gaussian, gaussian.at(noise))[0]
        return 0.5 * float((0.5 * noise.square().sum(1) - values).var())

    return noise.new_tensor([(gap(high) - gap(low)) / apart for low, high, apart in nest.chart.neighbours()])
