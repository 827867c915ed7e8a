"""Place nodes over the scales' posterior, and weigh them.

Two scales get a lattice. One, or more than two, get quasi-Monte Carlo importance sampling, whose proposals are
Gaussians in the normal scores of the profiles.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..._core.algebra.gaussian import Gaussian
from ..._core.seeding import derive
from ..target import Tick
from . import lattice
from .conditional import Conditional, Node
from .profiles import Chart, draw_chart

# Later proposals are widened by this factor, to cover the tails.
WIDENING = 1.1
# Rough evidences may put the scales in the wrong place, so their nodes spread wider.
ROUGH_WIDENING = 1.4
# If fewer of the nodes than this are effective, the scales lie on a ridge, which runs further than any profile.
# Three scales then get a lattice too. For more, a second try stretches the profiles.
EFFICIENT, RIDGE_STRETCH = 0.8, 2.0
_BEYOND = "the scales' posterior reaches beyond the nodes"
FAILED_SHARE = 0.3
# The weight that may lie at a profile's end, or beside a node that failed.
STRAY_WEIGHT = 0.02
# A lattice with fewer effective nodes is too coarse: the bulk is narrower than the profiles through the centre.
RESOLVED = 12
FIRST_ROUND, MAX_ROUNDS = 32, 7
# Effective nodes that suffice for each scale. Quasi-Monte Carlo makes them worth several times as many draws.
EFFECTIVE_PER_SCALE = 24


@dataclass(frozen=True)
class Nest:
    nodes: list[Node]
    log_cells: Tensor
    """The volume of scales that each node stands for."""
    problem: str | None

    @property
    def weights(self) -> Tensor:
        return (self.log_cells.new_tensor([node.evidence for node in self.nodes]) + self.log_cells).softmax(0)

    @property
    def effective(self) -> float:
        return float(1 / self.weights.square().sum())

    @property
    def standard_error(self) -> float:
        """How much the noise in the evidences differs between nodes, in nats."""
        errors, weights = self.log_cells.new_tensor([node.standard_error for node in self.nodes]), self.weights
        return float((weights @ (errors - weights @ errors) ** 2).sqrt())


def nest(conditional: Conditional, gaussian: Gaussian, seed: int, tick: Tick) -> Nest | None:
    """None if the conditional Gaussians fail."""
    if (centre := conditional.centre()) is None:
        return None
    if (chart := draw_chart(conditional, centre, gaussian.precision.sd[conditional.split.held], tick)) is None:
        return None
    # Rough evidences would lead a lattice astray, and an endless tail would exhaust it.
    has_lattice = lattice.suits(chart) and not (conditional.needs_chains or chart.problem)
    if has_lattice and len(chart.origin) == 2:
        return _flooded(conditional, chart, tick)
    found = _fill(conditional, chart, seed, tick)
    if found is None:
        return None
    if has_lattice and (found.problem == _BEYOND or found.effective < EFFICIENT * len(found.nodes)):
        return _flooded(conditional, chart, tick)
    if found.problem == _BEYOND:
        return _fill(conditional, replace(chart, stretch=RIDGE_STRETCH), seed, tick) or found
    return found


def _flooded(conditional: Conditional, chart: Chart, tick: Tick, share: float = 1.0) -> Nest | None:
    nodes, complete = lattice.flood(conditional, chart, share, tick)
    if sum(node.entries is None for node in nodes) > FAILED_SHARE * len(nodes):
        return None
    found = Nest(nodes, chart.origin.new_zeros(len(nodes)), None if complete else _BEYOND)
    if complete and found.effective < RESOLVED:
        return _flooded(conditional, chart, tick, share / 2)
    return _without_holes(found, torch.stack([node.scales for node in nodes]) / chart.widths)


def _fill(conditional: Conditional, chart: Chart, seed: int, tick: Tick) -> Nest | None:
    """Add rounds of nodes until enough are effective."""
    count, problem = len(chart.origin), chart.problem
    mean, root = chart.origin.new_zeros(count), torch.eye(count, device="cpu").to(chart.origin)
    nodes: list[Node] = []
    rounds: list[tuple[Tensor, Tensor, Tensor, Tensor]] = []
    size = FIRST_ROUND * (1 + (count > 2))
    wanted = (
        EFFECTIVE_PER_SCALE
        * count
        * (conditional.needs_chains + 1 + (count > 1 and conditional.is_exact) + (count > 3))
    )
    for number in range(MAX_ROUNDS):
        tick("nesting")
        scores = mean + _normal_points(count, size, derive(seed, number)).to(mean) @ root.T
        scales, stretches = chart.scales(scores)
        fresh = chart.fit(conditional, scales, nodes)
        nodes = nodes + fresh
        rounds.append((scores, stretches, mean, root))
        # Every node is weighed against the mixture of all the rounds' proposals, so none is wasted.
        scores = torch.cat([each[0] for each in rounds])
        proposals = [math.log(len(own)) + _log_normal(scores, m, r) for own, _, m, r in rounds]
        found = Nest(nodes, torch.cat([each[1] for each in rounds]) - torch.stack(proposals).logsumexp(0), problem)
        failures = sum(node.entries is None for node in fresh)
        if not found.effective >= 1 + 2 * (number > 2) or failures > FAILED_SHARE * len(fresh):
            return None
        if found.effective >= wanted:
            beyond = float(found.weights @ (scores.abs() > 3.3).any(1).to(scores)) > STRAY_WEIGHT
            found = _without_holes(found, scores)
            return replace(found, problem=found.problem or _BEYOND) if beyond else found
        weights, trust = found.weights, found.effective / (found.effective + count)
        mean = weights @ scores
        spread = (weights * (scores - mean).T) @ (scores - mean)
        root = (ROUGH_WIDENING if conditional.needs_chains else WIDENING) * torch.linalg.cholesky(
            trust * spread + (1 - trust) * root @ root.T
        )
        root = root / root.norm(dim=1, keepdim=True).clamp(max=1)  # No narrower than the profiles, for their tails.
        size = min(4 * size, 512, 2 ** math.ceil(math.log2(max(FIRST_ROUND, 1.3 * (wanted - found.effective)))))
    return Nest(nodes, found.log_cells, problem or f"only {found.effective:.0f} of {len(nodes)} nodes were effective")


def _without_holes(found: Nest, places: Tensor) -> Nest:
    """Nodes that failed must not be where the weight is."""
    failed = torch.tensor([node.entries is None for node in found.nodes], device=places.device)
    neighbours = torch.cdist(places[failed], places[~failed]).argmin(1)
    if found.problem or float(found.weights[~failed][neighbours].sum()) <= STRAY_WEIGHT:
        return found
    return replace(found, problem="at some likely scales, no Gaussian fits the other unknowns")


def _normal_points(dim: int, count: int, seed: int) -> Tensor:
    if dim == 1:
        return torch.special.ndtri((torch.arange(count, dtype=torch.float64, device="cpu")[:, None] + 0.5) / count)
    with torch.device("cpu"):
        uniform = torch.quasirandom.SobolEngine(dim, scramble=True, seed=seed).draw(count, dtype=torch.float64)
    return torch.special.ndtri(uniform.clamp(1e-6, 1 - 1e-6))


def _log_normal(points: Tensor, mean: Tensor, root: Tensor) -> Tensor:
    white = torch.linalg.solve_triangular(root, (points - mean).T, upper=False)
    return -0.5 * white.square().sum(0) - root.diagonal().log().sum()
