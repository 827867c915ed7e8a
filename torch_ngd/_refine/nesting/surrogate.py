"""The scales' evidence between the nodes: the sum of the profiles, and a polynomial in their scores for the rest."""

from __future__ import annotations

from itertools import combinations_with_replacement

import torch
from torch import Tensor

from .profiles import Chart
from .structures import Node

# The polynomial stands in for further nodes if it meets their evidences to this many nats, and their slopes by the
# score to the second number. Slopes carry more of the nodes' own small errors.
MISFIT, SLOPE_MISFIT = 0.1, 0.22
# It is held constant beyond these scores.
REACH = 3.0
# With fewer, a small misfit would show nothing.
EQUATIONS_PER_TERM = 2


def residual_at(chart: Chart, nodes: list[Node], scores: Tensor, weights: Tensor, elsewhere: Tensor) -> Tensor | None:
    """What the profiles lack of the evidence at the scores `elsewhere`. None if no polynomial fits the nodes.

    Each node gives 1 + K equations for the polynomial R in the K scores u, which are solved by weighted least squares:

        R(u) = evidence − Σₖ profileₖ        ∂R/∂uₖ = (the evidence's slope − the profile's) · d offsetₖ / duₖ
    """
    if any(node.fit is None for node in nodes):
        return None
    count, profiles = scores.shape[1], chart.separable(scores)
    equations = (1 + count) / float(weights.square().sum())
    if not (affordable := [each for each in _term_sets(count) if EQUATIONS_PER_TERM * len(each) <= equations]):
        return None
    powers = scores.new_tensor([[term.count(axis) for axis in range(count)] for term in affordable[-1]])
    heights = scores.new_tensor([node.evidence for node in nodes]) - profiles.heights
    slopes = (torch.stack([node.slope for node in nodes]) @ chart.axes - profiles.slopes) * profiles.stretches
    units = torch.eye(count, device="cpu").to(scores)
    derivatives = [powers @ unit * _monomials(scores, (powers - unit).clamp(min=0)) for unit in units]
    root = weights.sqrt().repeat(1 + count)
    design = torch.cat([_monomials(scores, powers), *derivatives]) * root[:, None]
    wanted = torch.cat([heights - weights @ heights, *slopes.T]) * root
    ridge = 1e-4 * torch.eye(len(powers), device="cpu").to(scores)
    coefficients = torch.linalg.solve(design.T @ design + ridge, design.T @ wanted)
    squares = (design @ coefficients - wanted).square().view(1 + count, -1).sum(1)
    of_heights, *of_slopes = (squares / (1 - len(powers) / equations)).sqrt().tolist()
    if not (of_heights < MISFIT and all(each < SLOPE_MISFIT for each in of_slopes)):
        return None
    return torch.cat([_monomials(part, powers) @ coefficients for part in elsewhere.clamp(-REACH, REACH).split(1024)])


def _term_sets(count: int) -> list[list[tuple[int, ...]]]:
    """Ever larger sets of monomials, each as the axes of its factors."""
    terms = [term for degree in range(4 + (count < 4)) for term in combinations_with_replacement(range(count), degree)]
    terms = [term for term in terms if count < 5 or len(set(term)) < 3]
    return [[term for term in terms if len(term) <= degree] for degree in (2, 3, 4)]


def _monomials(scores: Tensor, powers: Tensor) -> Tensor:
    product = scores.new_ones(len(scores), len(powers))
    for column, exponents in zip(scores.T, powers.T.long(), strict=True):
        product *= torch.linalg.vander(column[:, None], N=5)[:, 0, exponents]
    return product
