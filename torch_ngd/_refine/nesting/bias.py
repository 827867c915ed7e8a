"""How far off a nested fit is, because given the scales the other unknowns are not quite Gaussian."""

from __future__ import annotations

from functools import partial

import torch
from torch import Tensor

from ..._base.pulse import beat
from ..._base.seeding import generator
from ..._verdict.checks.response import respond
from ..._verdict.target import Target
from .factored import Factored
from .nodes import Bias, Nest
from .structures import Node

PAIRS, COLLAPSED_DRAWS = 8, 24
# In nats. A gap below this cannot change enough from one node to the next to matter.
NEGLIGIBLE_GAP = 0.04
# The tilts are corrected for. This share of them is presumed to be left.
UNCORRECTED = 0.5


def error_at(target: Target, fitter: Factored, node: Node, seed: int) -> Bias:
    if fitter.is_exact:
        return Bias(0.0, 0.0)
    gaussian = fitter.gaussian_at(node)
    gradients = partial(fitter.gradients, node.scales, gaussian)
    response = respond(gradients, gaussian, _draws(target, fitter), seed)
    errors = [response.least_excess, response.mean_errors + response.skew_errors, response.spread_errors]
    return Bias(float(torch.stack(errors).max()), response.gap)


def _draws(target: Target, fitter: Factored) -> int:
    """With small groups integrated out, draws are dear, but have far less noise."""
    return COLLAPSED_DRAWS if fitter.has_small_groups else min(512, max(64, target.allowance // 16))


def conditional_error(target: Target, fitter: Factored, nest: Nest, central: Bias, limit: float, seed: int) -> Bias:
    """The same over all the nodes, given that of the centre. It stops looking at `limit`."""
    weights, (error, gap, _) = nest.weights, central
    # From narrow to wide, since the wider a node's Gaussian, the more of the model's bends it meets.
    order = weights.new_tensor([float(node.sd.log().sum()) for node in nest.nodes]).argsort()
    is_enough = fitter.is_exact or (_draws(target, fitter) <= 128 and error < limit / 4)
    levels = weights.new_tensor([] if is_enough else [0.9, 0.1])
    for index in order[torch.searchsorted(weights[order].cumsum(0), levels)].tolist():
        beat("checking")
        own = error_at(target, fitter, nest.nodes[index], seed)
        error, gap = max(error, own.error), max(gap, own.gap)
        if error > limit:
            break
    if error > limit or gap < NEGLIGIBLE_GAP:
        return Bias(error, gap)
    tilts = _tilts(fitter, nest, max(PAIRS, _draws(target, fitter) // 4), seed)
    return Bias(max(error, UNCORRECTED * float(tilts.abs().nan_to_num(torch.inf).max())), gap, tilts)


def _tilts(fitter: Factored, nest: Nest, pairs: int, seed: int) -> Tensor:
    """An ELBO lacks about half the variance of ln p − ln q. If that varies with the scales, it tilts their posterior.

    Each effect's part of it may be too small to notice, and thousands of them still add up to several sds.
    """
    split = fitter.split
    half = fitter.gaussian.noise(pairs, generator(seed, 9))[:, split.rest]
    noise = torch.cat([half, -half])

    def gap(node: Node) -> float:
        beat("checking")
        gaussian = fitter.gaussian_at(node)
        values = fitter.gradients(node.scales, gaussian, gaussian.at(noise))[0]
        return 0.5 * float((0.5 * noise.square().sum(1) - values).var())

    return noise.new_tensor([(gap(high) - gap(low)) / apart for low, high, apart in nest.chart.neighbours()])
