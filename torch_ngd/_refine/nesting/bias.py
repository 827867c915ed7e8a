"""How far off a nested fit is, because given the scales the other unknowns are not quite Gaussian."""

from __future__ import annotations

import math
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

# The fewest pairs of draws in a round; and the draws with small groups integrated out, which have far less noise.
PAIRS, COLLAPSED_DRAWS = 8, 24
# In nats. A gap below this cannot change enough from one node to the next to matter.
NEGLIGIBLE_GAP = 0.04
# The tilts are corrected for. What is left is at most this share of them. It is less where each unknown is close to
# Gaussian, since the next cumulants are smaller than the variance by about this multiple of the excess variance.
UNCORRECTED, NEXT_CUMULANTS = 0.5, 5.0
# While noise keeps that from being shown, the tilts get up to this many times the draws.
MOST_ROUNDS = 64


def error_at(target: Target, fitter: Factored, node: Node, seed: int) -> Bias:
    if fitter.is_exact:
        return Bias(0.0, 0.0)
    gaussian = fitter.gaussian_at(node)
    gradients = partial(fitter.gradients, node.scales, gaussian)
    response = respond(gradients, gaussian, _draws(target, fitter), seed)
    errors = [response.least_excess, response.mean_errors + response.skew_errors, response.spread_errors]
    return Bias(float(torch.stack(errors).max()), response.gap)


def _draws(target: Target, fitter: Factored) -> int:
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
    terms, share = torch.empty(len(nest.chart.origin), 0, dtype=weights.dtype, device="cpu"), NEXT_CUMULANTS * error
    for number in range(1 if fitter.has_small_groups else MOST_ROUNDS):
        pairs = max(PAIRS, _draws(target, fitter) // 4)
        terms = torch.cat([terms, _tilt_terms(fitter, nest, pairs, generator(seed, 9, number))], 1)
        tilts, noises = terms.mean(1), terms.std(1) / math.sqrt(terms.shape[1])
        sizes = tilts.abs().nan_to_num(torch.inf)
        left = float(torch.minimum(UNCORRECTED * sizes, torch.hypot(share * sizes, 2 * noises)).max())
        if left < limit or not float((share * (sizes - 2 * noises)).max()) < limit:
            break
    return Bias(max(error, left), gap, tilts)


def _tilt_terms(fitter: Factored, nest: Nest, pairs: int, source: torch.Generator) -> Tensor:
    """An ELBO lacks about half the variance of ln p − ln q. If that varies with the scales, it tilts their posterior.

    Each effect's part of it may be too small to notice, and thousands of them still add up to several sds. This gives
    an estimate for each axis and each pair of draws.
    """
    half = fitter.gaussian.noise(pairs, source)[:, fitter.split.rest]
    noise = torch.cat([half, -half])

    def gaps(node: Node) -> Tensor:
        beat("checking")
        gaussian = fitter.gaussian_at(node)
        ratios = 0.5 * noise.square().sum(1) - fitter.gradients(node.scales, gaussian, gaussian.at(noise))[0]
        return 0.5 * (ratios - ratios.mean()).square().view(2, -1).sum(0) * pairs / (2 * pairs - 1)

    return torch.stack([(gaps(high) - gaps(low)) / apart for low, high, apart in nest.chart.neighbours()])
