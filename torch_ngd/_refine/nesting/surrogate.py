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
EQUATIONS_PER_TERM = 2


def residual_at(chart: Chart, nodes: list[Node], scores: Tensor, weights: Tensor, elsewhere: Tensor) -> Tensor | None:
    """What the profiles lack of the evidence at the scores `elsewhere`. None if no polynomial fits the nodes."""
    if any(node.fit is None for node in nodes):
        return None
    count = scores.shape[1]
    heights, rises, stretches = chart.separable(scores)
    targets = [scores.new_tensor([node.evidence for node in nodes]) - heights]
    targets += list(((torch.stack([node.slope for node in nodes]) @ chart.axes - rises) * stretches).T)
    equations = len(targets) / float(weights.square().sum())
    if not (terms := [each for each in _term_sets(count) if EQUATIONS_PER_TERM * len(each) <= equations]):
        return None
    powers = scores.new_tensor([[term.count(axis) for axis in range(count)] for term in terms[-1]])
    units = torch.eye(count, device="cpu").to(scores)
    rows = [_monomials(scores, powers)]
    rows += [powers @ unit * _monomials(scores, (powers - unit).clamp(min=0)) for unit in units]
    root = weights.sqrt().repeat(len(rows))
    design, wanted = (
        torch.cat(rows) * root[:, None],
        torch.cat([targets[0] - weights @ targets[0], *targets[1:]]) * root,
    )
    ridge = 1e-4 * torch.eye(len(powers), device="cpu").to(scores)
    coefficients = torch.linalg.solve(design.T @ design + ridge, design.T @ wanted)
    squares = (design @ coefficients - wanted).square().view(len(rows), -1).sum(1) / (1 - len(powers) / equations)
    if not (float(squares[0]) < MISFIT**2 and float(squares.max()) < SLOPE_MISFIT**2):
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
