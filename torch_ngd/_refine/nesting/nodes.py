"""Place nodes over the scales' posterior, and weigh them.

Two scales get a lattice, if nodes are cheap. Otherwise the nodes are quasi-Monte Carlo draws from Gaussians in the
normal scores of the profiles. Few of them suffice where a surrogate fits; where none does, a lattice comes after all.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from ..._base.seeding import derive
from ..._verdict.target import Tick
from . import lattice, surrogate
from .conditional import Node
from .margins import Margins, quantile_table
from .profiles import Chart, draw_chart

# Later proposals are widened by this factor, to cover the tails.
WIDENING = 1.1
# Rough evidences may put the scales in the wrong place, so their nodes spread wider.
ROUGH_WIDENING = 1.4
# If fewer of the nodes than this are effective, the scales lie on a ridge, which runs further than any profile.
# Up to three scales then get a lattice. For more, a second try stretches the profiles.
EFFICIENT, RIDGE_STRETCH = 0.8, 2.0
# In microseconds: a node that costs less than this is cheap.
CHEAP = 3000
CLOUD = 2**13
# Over more scales than this, importance sampling without a surrogate can miss a corner.
MANY_SCALES = 6
_BEYOND = "the scales' posterior reaches beyond the nodes"
FAILED_SHARE = 0.3
# The weight that may lie at a profile's end, or beside a node that failed.
STRAY_WEIGHT = 0.02
# A lattice with fewer effective nodes is too coarse: the bulk is narrower than the profiles through the centre.
# So is one whose two halves differ by more than the second number.
RESOLVED, COARSE, BLUR = 12, 0.15, 0.035
FIRST_ROUND, MAX_ROUNDS = 32, 7
# Effective nodes that suffice for each scale. Quasi-Monte Carlo makes them worth several times as many draws.
EFFECTIVE_PER_SCALE, MOST_EFFECTIVE = 24, 500


@dataclass(frozen=True)
class Nest:
    nodes: list[Node]
    log_cells: Tensor
    """The volume of scales that each node stands for."""
    chart: Chart
    problem: str | None
    cloud: tuple[Tensor, Tensor] | None = None
    """Many more scales and their weights, from a surrogate."""

    @property
    def log_masses(self) -> Tensor:
        return self.log_cells.new_tensor([node.evidence for node in self.nodes]) + self.log_cells

    @property
    def weights(self) -> Tensor:
        return self.log_masses.softmax(0)

    @property
    def effective(self) -> float:
        return float(1 / self.weights.square().sum())

    def corrected(self, gap: float, tilts: Tensor) -> Nest:
        """With this added to each evidence, and `tilts` for each unit along the chart's basis."""
        slopes = torch.linalg.solve(self.chart.basis.T, tilts)
        added = gap + (torch.stack([node.scales for node in self.nodes]) - self.chart.origin) @ slopes
        nodes = [replace(n, evidence=n.evidence + more) for n, more in zip(self.nodes, added.tolist(), strict=True)]
        cloud = self.cloud and (self.cloud[0], (self.cloud[1].log() + self.cloud[0] @ slopes).softmax(0))
        return replace(self, nodes=nodes, cloud=cloud)

    @property
    def quadrature_error(self) -> float:
        """Of the logarithm of the total mass: as if the nodes were random. A lattice lacks about a hundredth."""
        if self.log_cells.std() < 1e-9:
            return 0.01 + self.standard_error
        return math.sqrt(max(1 / self.effective - 1 / len(self.nodes), 0)) + self.standard_error

    @property
    def standard_error(self) -> float:
        """How much the noise in the evidences differs between nodes, in nats."""
        errors, weights = self.log_cells.new_tensor([node.standard_error for node in self.nodes]), self.weights
        return float((weights @ (errors - weights @ errors) ** 2).sqrt())


def nest(conditional: Any, centre: Node, seed: int, tick: Tick, afford: Callable[[float], bool]) -> Nest | None:
    """None if the conditional Gaussians fail, or if `afford` refuses the microseconds that they would take."""
    if (chart := draw_chart(conditional, centre, tick)) is None:
        return None
    # Rough evidences would lead a lattice astray, and an endless tail would exhaust it.
    has_lattice = lattice.suits(chart) and not (conditional.needs_chains or chart.problem)
    if has_lattice and len(chart.origin) == 2 and (centre.slope is None or conditional.microseconds < CHEAP):
        return _flooded(conditional, chart, tick)
    found = _fill(conditional, chart, seed, tick, afford)
    if found is None or (found.cloud is not None and not found.problem):
        return found
    is_ridge = found.problem == _BEYOND or found.effective < EFFICIENT * len(found.nodes)
    if has_lattice and (is_ridge or len(chart.origin) == 2):
        return _flooded(conditional, chart, tick)
    if (
        found.problem == _BEYOND
        and len(chart.origin) <= MANY_SCALES
        and afford(len(found.nodes) * conditional.microseconds)
    ):
        return _fill(conditional, replace(chart, axes=RIDGE_STRETCH * chart.axes), seed, tick, afford, False) or found
    return found


def _flooded(conditional: Any, chart: Chart, tick: Tick, share: float = 1.0) -> Nest | None:
    grid = lattice.flood(conditional, chart, share, tick)
    if sum(node.entries is None for node in grid.nodes) > FAILED_SHARE * len(grid.nodes):
        return None
    log_cells = chart.origin.new_full((len(grid.nodes),), grid.log_cell)
    found = Nest(grid.nodes, log_cells, chart, None if grid.complete else _BEYOND)
    if grid.complete and (found.effective < RESOLVED or not grid.coarseness() < COARSE or _blurs(found)):
        return _flooded(conditional, chart, tick, 0.6 * share)
    return _without_holes(found, chart.standard(grid.nodes))


def _blurs(found: Nest) -> bool:
    """Whether smoothing each scale by itself would change their correlations, and finer nodes are to be had."""
    scales, weights = torch.stack([node.scales for node in found.nodes]), found.weights
    means, sds = Margins(scales, weights, quantile_table(scales, weights)).moments()
    own, smooth = (torch.cov(each.T, correction=0, aweights=weights) for each in (scales, means))
    change = (smooth + torch.diag(weights @ sds**2) - own) / own.diagonal().sqrt().outer(own.diagonal().sqrt())
    return found.effective < 5 * RESOLVED and float(change.tril(-1).abs().max()) > BLUR


def _fill(
    conditional: Any, chart: Chart, seed: int, tick: Tick, afford: Callable[[float], bool], smooth: bool = True
) -> Nest | None:
    """Add rounds of nodes until enough are effective. `smooth` allows a surrogate."""
    count, problem = len(chart.origin), chart.problem
    mean, root = chart.origin.new_zeros(count), torch.eye(count, device="cpu").to(chart.origin)
    nodes: list[Node] = []
    rounds: list[tuple[Tensor, Tensor, Tensor, Tensor]] = []
    is_dear = chart.nodes[0].slope is not None and conditional.microseconds > CHEAP
    size = FIRST_ROUND * (1 + (count > 2) + 2 * (count > 6)) // (1 + is_dear)
    shares = conditional.needs_chains + 1 + (count > 1 and conditional.is_exact) + (count > 3)
    wanted = min(EFFECTIVE_PER_SCALE * count * shares, MOST_EFFECTIVE)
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
        log_cells = torch.cat([each[1] for each in rounds]) - torch.stack(proposals).logsumexp(0)
        found = Nest(nodes, log_cells, chart, problem)
        failures = sum(node.entries is None for node in fresh)
        if not found.effective >= 1 + 2 * (number > 2) or failures > FAILED_SHARE * len(fresh):
            return None
        if smooth and not conditional.needs_chains and found.effective > min(wanted, 4 + 4 * count):
            found = replace(found, cloud=_cloud(found, scores, mean, root, seed))
        if found.cloud is not None or found.effective >= wanted:
            beyond = float(found.weights @ (scores.abs() > 3.3).any(1).to(scores)) > STRAY_WEIGHT * max(1, count / 4)
            found = _without_holes(found, scores)
            return replace(found, problem=found.problem or _BEYOND) if beyond else found
        weights, trust = found.weights, found.effective / (found.effective + count)
        mean = weights @ scores
        spread = (weights * (scores - mean).T) @ (scores - mean)
        widening = ROUGH_WIDENING if conditional.needs_chains else WIDENING
        root = widening * torch.linalg.cholesky(trust * spread + (1 - trust) * root @ root.T)
        root = root / root.norm(dim=1, keepdim=True).clamp(max=1)  # No narrower than the profiles, for their tails.
        size = min(4 * size, 512, 2 ** math.ceil(math.log2(max(FIRST_ROUND, 1.3 * (wanted - found.effective)))))
        if not afford(size * conditional.microseconds):
            break
    return replace(found, problem=problem or f"only {found.effective:.0f} of {len(nodes)} nodes were effective")


def _cloud(found: Nest, scores: Tensor, mean: Tensor, root: Tensor, seed: int) -> tuple[Tensor, Tensor] | None:
    chart = found.chart
    points = mean + _normal_points(len(mean), CLOUD, seed).to(mean) @ root.T
    if (residuals := surrogate.residual_at(chart, found.nodes, scores, found.weights, points)) is None:
        return None
    scales, stretches = chart.scales(points)
    weights = (chart.separable(points)[0] + residuals + stretches - _log_normal(points, mean, root)).softmax(0)
    # Weight that gathers far out rests on the polynomial alone.
    is_inside = float(weights @ (points.abs() > surrogate.REACH).any(1).to(points)) < STRAY_WEIGHT
    return (scales, weights) if is_inside and float(weights.square().sum()) < 10 / CLOUD else None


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
    points = torch.special.ndtri(uniform.clamp(1e-6, 1 - 1e-6))
    points = points - points.mean(0)  # With exact first and second moments.
    return torch.linalg.solve_triangular(torch.linalg.cholesky(points.T @ points / count), points.T, upper=False).T


def _log_normal(points: Tensor, mean: Tensor, root: Tensor) -> Tensor:
    white = torch.linalg.solve_triangular(root, (points - mean).T, upper=False)
    return -0.5 * (white.square() + math.log(2 * math.pi)).sum(0) - root.diagonal().log().sum()
