"""Place nodes over the scales' posterior, and weigh them.

The nodes are quasi-Monte Carlo draws from Gaussians in the normal scores of the profiles, and few suffice where a
surrogate fits. Where they prove inefficient the scales lie on a ridge, and the draws come from patches that follow it.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..._base import costs
from ..._base.memory import KEPT_NODES
from ..._base.seeding import derive
from ..._verdict.checks.importance import log_mean_error
from . import surrogate
from .factored import Factored
from .profiles import Chart
from .ridges import Patches, cover
from .structures import Node

# Later proposals are widened by this factor, to cover the tails. Much more would leave too few of the nodes effective.
WIDENING = 1.1
# If fewer of the nodes than this are effective, the scales lie on a ridge, which runs further than any profile.
EFFICIENT = 0.7
# The points at which a surrogate is weighed. They cost little, and give the scales' quantiles out to 3.5 sds.
CLOUD = 2**13
# Over more scales than this, patches are too many, and chains are surer for a small model that is not exact.
MOST_COVERED = 4
# Where more of the nodes than this fail, more of them would too.
FAILED_SHARE = 0.3
# The weight that may lie beside a node that failed, or beyond this score, near a profile's end.
STRAY_WEIGHT, OUTER_SCORE = 0.02, 3.3
# Rounds have a power of two of nodes, as Sobol's sequence needs.
FIRST_ROUND, MAX_ROUNDS = 32, 7
# Effective nodes that suffice for each scale. Quasi-Monte Carlo makes them worth several times as many draws.
EFFECTIVE_PER_SCALE, MOST_EFFECTIVE = 24, 500
# Those that suffice on a ridge, or where the draws stay at their nodes. Twice as many, if they are cheap.
MANY_EFFECTIVE = 200


class Bias(NamedTuple):
    """Of the Gaussians at the nodes."""

    error: float
    """The largest in a mean, in sds, or in a variance."""
    gap: float
    """What their ELBOs lack, in nats."""
    tilts: Tensor | None = None
    """The gap's rise for each unit along the chart's basis."""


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

    @property
    def is_efficient(self) -> bool:
        return not self.problem and (self.cloud is not None or self.effective > EFFICIENT * len(self.nodes))

    def corrected(self, bias: Bias) -> Nest:
        """With what each ELBO lacks added to it: gap + tilts · basis⁻¹(scales − origin)."""
        tilts = torch.zeros_like(self.chart.origin) if bias.tilts is None else bias.tilts
        slopes = torch.linalg.solve(self.chart.basis.T, tilts)
        added = bias.gap + (torch.stack([node.scales for node in self.nodes]) - self.chart.origin) @ slopes
        nodes = [replace(n, evidence=n.evidence + more) for n, more in zip(self.nodes, added.tolist(), strict=True)]
        cloud = self.cloud and (self.cloud[0], (self.cloud[1].log() + self.cloud[0] @ slopes).softmax(0))
        return replace(self, nodes=nodes, cloud=cloud)

    @property
    def quadrature_error(self) -> float:
        """Of the logarithm of the total mass, as if the nodes were random."""
        return log_mean_error(self.effective, len(self.nodes))


class _Round(NamedTuple):
    scores: Tensor
    stretches: Tensor
    """ln|d scales / d scores|."""
    mean: Tensor
    root: Tensor


class Placer:
    """`afford` says whether so many more nodes may be fitted. A nest is None if they fail, or cost too much."""

    def __init__(self, fitter: Factored, chart: Chart, centre: Node, seed: int, afford: Callable[[int], bool]) -> None:
        self.fitter, self.chart, self.centre, self.seed, self._afford = fitter, chart, centre, seed, afford
        self.count, self.is_cheap = len(chart.origin), fitter.microseconds < costs.CHEAP_NODE
        self._nodes: list[Node] = []
        self._rounds: list[_Round] = []
        self._found: Nest | None = None

    def _affords(self, count: int) -> bool:
        per_node = len(self.centre.entries) + 2 * len(self.centre.loc)
        return len(self._nodes) + count < max(KEPT_NODES / per_node, 2 * MANY_EFFECTIVE) and self._afford(count)

    @property
    def _enough_for_profiles(self) -> int:
        """Effective nodes. Exact ones are worth more of them, and so are many scales."""
        shares = 1 + (self.count > 1 and self.fitter.is_exact) + (self.count > 3)
        return min(EFFECTIVE_PER_SCALE * self.count * shares, MOST_EFFECTIVE)

    @property
    def _enough_alone(self) -> int:
        return 2 * MANY_EFFECTIVE if self.is_cheap else MANY_EFFECTIVE

    @property
    def _first_round(self) -> int:
        size = FIRST_ROUND * (4 if self.count > 6 else 2 if self.count > 2 else 1)
        return size if self.is_cheap else size // 2

    @property
    def _may_cover(self) -> bool:
        """By patches. An endless tail would exhaust them."""
        return self.count <= MOST_COVERED and not self.chart.problem

    def nest(self) -> Nest | None:
        # Over two cheap scales, patches come first, since they find arms that no profile meets.
        if not (self._may_cover and self.count == 2 and self.is_cheap):
            self._found = found = self._by_profiles(self._enough_for_profiles, may_smooth=True)
            if not self._may_cover or (found is not None and found.is_efficient):
                return found
        patches = cover(self.fitter, self.centre, self._affords)
        self._found = None if patches is None else self._by_patches(patches)
        return self._found

    def enough_to_stay(self) -> Nest | None:
        """The nest, with so many nodes that they stand for the scales' posterior by themselves."""
        assert self._found is not None
        if self._found.effective >= MANY_EFFECTIVE:
            return replace(self._found, cloud=None)
        return self._by_profiles(self._enough_alone, may_smooth=False)

    def _by_profiles(self, wanted: float, may_smooth: bool) -> Nest | None:
        """Add rounds of nodes until enough are effective, or a surrogate fits them."""
        origin, size = self.chart.origin, self._first_round
        mean, root = torch.zeros_like(origin), torch.eye(self.count, device="cpu").to(origin)
        if self._rounds:
            mean, root, size = self._rounds[-1].mean, self._rounds[-1].root, _power_of_two(wanted)
        for number in range(MAX_ROUNDS):
            if not self._affords(size):
                break
            found, scores = self._with_round(size, mean, root)
            is_degenerate = not found.effective >= (3 if number > 2 else 1)
            if is_degenerate or _mostly_failed(found.nodes[-size:]):
                break
            if may_smooth and found.effective > min(wanted, 4 + 4 * self.count):
                found = replace(found, cloud=_cloud(found, scores, mean, root, self.seed))
            if found.cloud is not None or found.effective >= wanted:
                return _within_reach(_without_holes(found, scores), scores)
            if may_smooth and self._may_cover and found.effective < 0.5 * len(found.nodes):
                break  # More rounds would not follow a ridge.
            mean, root = _adapted(scores, found, root)
            size = min(4 * size, 512, _power_of_two(max(FIRST_ROUND, 1.3 * (wanted - found.effective))))
        return None

    def _with_round(self, size: int, mean: Tensor, root: Tensor) -> tuple[Nest, Tensor]:
        """All the nodes so far, and their scores u. Each is weighed against all the rounds' proposals together:

        cell = |d scales / du| / Σᵣ nᵣ N(u; meanᵣ, rootᵣ rootᵣᵀ)
        """
        chart, rounds = self.chart, self._rounds
        scores = mean + _normal_points(self.count, size, derive(self.seed, len(rounds))).to(mean) @ root.T
        scales, stretches = chart.scales(scores)
        self._nodes += chart.fit(self.fitter, scales, self._nodes)
        rounds.append(_Round(scores, stretches, mean, root))
        scores = torch.cat([each.scores for each in rounds])
        proposals = [math.log(len(each.scores)) + _log_normal(scores, each.mean, each.root) for each in rounds]
        log_cells = torch.cat([each.stretches for each in rounds]) - torch.stack(proposals).logsumexp(0)
        return Nest(list(self._nodes), log_cells, chart, chart.problem), scores

    def _by_patches(self, patches: Patches) -> Nest | None:
        self._nodes = []
        with torch.device("cpu"):
            stream = torch.quasirandom.SobolEngine(self.count + 1, scramble=True, seed=self.seed)
        for _ in range(2 * MAX_ROUNDS):
            if not self._affords(size := 256):
                break
            with torch.device("cpu"):
                uniform = stream.draw(size, dtype=torch.float64).clamp(1e-6, 1 - 1e-6)
            scales, starts = patches.place(uniform[:, 0], torch.special.ndtri(uniform[:, 1:]))
            self._nodes += self.fitter.nodes(scales, starts)
            scales = torch.stack([node.scales for node in self._nodes])
            found = Nest(list(self._nodes), -patches.log_density(scales) - math.log(len(scales)), self.chart, None)
            if _mostly_failed(found.nodes):
                break
            if found.effective >= self._enough_alone:
                return _without_holes(found, self.chart.standard(found.nodes))
        return None


def _power_of_two(least: float) -> int:
    return 2 ** math.ceil(math.log2(least))


def _within_reach(found: Nest, scores: Tensor) -> Nest:
    """Each scale puts a little weight far out by chance, so many scales are allowed more."""
    beyond = float(found.weights @ (scores.abs() > OUTER_SCORE).any(1).to(scores))
    if found.problem or beyond <= STRAY_WEIGHT * max(1, scores.shape[1] / 4):
        return found
    return replace(found, problem="the scales' posterior reaches beyond the nodes")


def _mostly_failed(nodes: list[Node]) -> bool:
    return sum(node.fit is None for node in nodes) > FAILED_SHARE * len(nodes)


def _adapted(scores: Tensor, found: Nest, root: Tensor) -> tuple[Tensor, Tensor]:
    """The next proposal's mean and root: the nodes' weighted moments, shrunk to the last while few are effective."""
    weights, trust = found.weights, found.effective / (found.effective + len(root))
    mean = weights @ scores
    spread = (weights * (scores - mean).T) @ (scores - mean)
    root = WIDENING * torch.linalg.cholesky(trust * spread + (1 - trust) * root @ root.T)
    return mean, root / root.norm(dim=1, keepdim=True).clamp(max=1)  # No narrower than the profiles, for their tails.


def _cloud(found: Nest, scores: Tensor, mean: Tensor, root: Tensor, seed: int) -> tuple[Tensor, Tensor] | None:
    """Many scales from the last proposal, weighed by the surrogate's evidence in place of their own."""
    chart = found.chart
    points = mean + _normal_points(len(mean), CLOUD, seed).to(mean) @ root.T
    if (residuals := surrogate.residual_at(chart, found.nodes, scores, found.weights, points)) is None:
        return None
    scales, stretches = chart.scales(points)
    weights = (chart.separable(points).heights + residuals + stretches - _log_normal(points, mean, root)).softmax(0)
    # Weight that gathers far out rests on the polynomial alone.
    is_inside = float(weights @ (points.abs() > surrogate.REACH).any(1).to(points)) < STRAY_WEIGHT
    return (scales, weights) if is_inside and float(weights.square().sum()) < 10 / CLOUD else None


def _without_holes(found: Nest, places: Tensor) -> Nest:
    """Nodes that failed must not be where the weight is."""
    failed = torch.tensor([node.fit is None for node in found.nodes], device=places.device)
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
