"""Place nodes over the scales' posterior, and weigh them: quasi-Monte Carlo importance sampling.

A Gaussian fit's sd of a scale can be ten times too small, and the true marginal is skewed. So first each scale's
profile is walked out to its tails. The proposals are Gaussians in the normal scores of those profiles.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from .._core.algebra.gaussian import Gaussian
from .._core.seeding import derive
from .conditional import Conditional, Node
from .target import Tick

# A profile ends this many nats below its top, or after this many nodes a side.
DEPTH, MAX_WALK = 9.0, 16
# The profiles are flattened by this power, and later proposals widened by this factor, to cover the tails.
TEMPERING, WIDENING = 0.7, 1.1
# Rough evidences may put the scales in the wrong place, so their nodes spread wider.
ROUGH_WIDENING = 1.4
# Where scales are correlated, their ridge runs further than any profile. A second try stretches those.
RIDGE_STRETCH = 2.0
_BEYOND = "the scales' posterior reaches beyond the nodes"
FAILED_SHARE = 0.3
GRID = 512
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
    def doubt(self) -> float:
        """How much the noise in the evidences differs between nodes, in nats."""
        doubts, weights = self.log_cells.new_tensor([node.doubt for node in self.nodes]), self.weights
        return float((weights @ (doubts - weights @ doubts) ** 2).sqrt())


class _Profile:
    """One scale's distribution with the others held, as a map to and from normal scores."""

    def __init__(self, places: Tensor, evidences: Tensor) -> None:
        places, order = places.sort()
        evidences = TEMPERING * (evidences[order] - evidences.max()).clamp(min=-3 * DEPTH)
        knots = torch.linspace(0, len(places) - 1, GRID, dtype=places.dtype, device=places.device)
        steps = torch.arange(len(places), device="cpu").to(places)
        self.edges = _interpolate(knots, steps, places)
        heights = _interpolate(0.5 * (self.edges[1:] + self.edges[:-1]), places, evidences)
        masses = (heights + self.edges.diff().log()).softmax(0)
        self.cdf = torch.cat([masses.new_zeros(1), masses.cumsum(0)])
        self.log_densities = (masses / self.edges.diff()).log()

    def place(self, scores: Tensor) -> tuple[Tensor, Tensor]:
        """The scales at these scores, and ln(d scale / d score) there."""
        places = _interpolate(torch.special.ndtr(scores), self.cdf, self.edges)
        cells = (torch.searchsorted(self.edges, places) - 1).clamp(0, GRID - 2)
        return places, -0.5 * scores**2 - self.log_densities[cells]


def _interpolate(at: Tensor, knots: Tensor, values: Tensor) -> Tensor:
    right = torch.searchsorted(knots, at.contiguous()).clamp(1, len(knots) - 1)
    shares = (at - knots[right - 1]) / (knots[right] - knots[right - 1])
    return values[right - 1].lerp(values[right], shares.nan_to_num(0.5).clamp(0, 1))


def nest(conditional: Conditional, gaussian: Gaussian, seed: int, tick: Tick) -> Nest | None:
    """None if the conditional Gaussians fail."""
    if (centre := conditional.centre()) is None:
        return None
    walks, problem = _walk(conditional, centre, gaussian.precision.sd[conditional.split.held], tick)
    if not walks:
        return None
    found = _fill(conditional, centre, walks, 1.0, problem, seed, tick)
    if found is not None and found.problem == _BEYOND:
        return _fill(conditional, centre, walks, RIDGE_STRETCH, problem, seed, tick) or found
    return found


def _fill(
    conditional: Conditional,
    centre: Node,
    walks: list[list[Node]],
    stretch: float,
    problem: str | None,
    seed: int,
    tick: Tick,
) -> Nest | None:
    """Add rounds of nodes until enough are effective."""
    count = len(walks)
    profiles = [
        _Profile(
            centre.scales[axis].lerp(torch.stack([node.scales[axis] for node in walk]), stretch),
            centre.loc.new_tensor([node.evidence for node in walk]),
        )
        for axis, walk in enumerate(walks)
    ]
    known = [node for walk in walks for node in walk if node.entries is not None]
    widths = torch.cat([p.place(centre.loc.new_tensor([-1.0, 1.0]))[0].diff() for p in profiles])

    mean, root = centre.loc.new_zeros(count), torch.eye(count, device="cpu").to(centre.loc)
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
        scales, stretches = (
            torch.stack(part, 1) for part in zip(*map(_Profile.place, profiles, scores.T), strict=True)
        )
        nearest = torch.cdist(scales / widths, torch.stack([node.scales for node in known]) / widths).argmin(1)
        fresh = conditional.fit(scales, torch.stack([known[index].loc for index in nearest]))
        nodes, known = nodes + fresh, known + [node for node in fresh if node.entries is not None]
        rounds.append((scores, stretches.sum(1), mean, root))
        # Every node is weighed against the mixture of all the rounds' proposals, so none is wasted.
        scores = torch.cat([each[0] for each in rounds])
        proposals = [math.log(len(own)) + _log_normal(scores, m, r) for own, _, m, r in rounds]
        found = Nest(nodes, torch.cat([each[1] for each in rounds]) - torch.stack(proposals).logsumexp(0), problem)
        failures = sum(node.entries is None for node in fresh)
        if not found.effective >= 1 + 2 * (number > 2) or failures > FAILED_SHARE * len(fresh):
            return None
        if found.effective >= wanted:
            return _checked(found, scores)
        weights, trust = found.weights, found.effective / (found.effective + count)
        mean = weights @ scores
        spread = (weights * (scores - mean).T) @ (scores - mean)
        root = (ROUGH_WIDENING if conditional.needs_chains else WIDENING) * torch.linalg.cholesky(
            trust * spread + (1 - trust) * root @ root.T
        )
        root = root / root.norm(dim=1, keepdim=True).clamp(max=1)  # No narrower than the profiles, for their tails.
        size = min(4 * size, 512, 2 ** math.ceil(math.log2(max(FIRST_ROUND, 1.3 * (wanted - found.effective)))))
    return Nest(nodes, found.log_cells, problem or f"only {found.effective:.0f} of {len(nodes)} nodes were effective")


def _checked(found: Nest, scores: Tensor) -> Nest:
    """Nodes that failed, or that lie beyond a profile's end, must not be where the weight is."""
    failed = torch.tensor([node.entries is None for node in found.nodes], device=scores.device)
    weights, problem = found.weights, found.problem
    if bool(failed.any()):
        neighbours = torch.cdist(scores[failed], scores[~failed]).argmin(1)
        if float(weights[~failed][neighbours].sum()) > 0.02:
            problem = problem or "at some likely scales, no Gaussian fits the other unknowns"
    if float(weights @ (scores.abs() > 3.3).any(1).to(weights)) > 0.02:
        problem = problem or _BEYOND
    return Nest(found.nodes, found.log_cells, problem)


def _walk(conditional: Conditional, centre: Node, sd: Tensor, tick: Tick) -> tuple[list[list[Node]], str | None]:
    """For each scale, nodes from the centre outwards, with steps that grow while the evidence is flat."""
    arms = {(axis, side): [centre] for axis in range(len(sd)) for side in (-1, 1)}
    steps = {arm: 2 * float(sd[arm[0]]) for arm in arms}
    units = torch.eye(len(sd), device="cpu").to(sd)
    for _ in range(MAX_WALK):
        tick("nesting")
        scales = torch.stack([arms[arm][-1].scales + arm[1] * step * units[arm[0]] for arm, step in steps.items()])
        fresh = conditional.fit(scales, torch.stack([arms[arm][-1].loc for arm in steps]))
        for arm, node in zip(list(steps), fresh, strict=True):
            drop = arms[arm][-1].evidence - node.evidence
            if drop > 3 * DEPTH and arms[arm][-1].evidence > max(each.evidence for each in arms[arm]) - DEPTH + 2:
                steps[arm] /= 3  # The fit failed, or the step went over a cliff whose edge matters.
                continue
            arms[arm].append(node)
            steps[arm] *= 2.0 if abs(drop) < 1 else 1.4 if drop < 3 else 1.0
            if node.evidence < max(each.evidence for each in arms[arm]) - DEPTH:
                del steps[arm]
        if not steps:
            break
    names = [conditional.potential.name(int(conditional.split.held[axis])) for axis, _ in steps]
    problem = f"the posterior of {names[0]} could not be followed into its tail, and may be improper" if names else None
    if any(len(walk) == 1 for walk in arms.values()):
        return [], problem
    return [arms[axis, -1][1:] + arms[axis, 1] for axis in range(len(sd))], problem


def _normal_points(dim: int, count: int, seed: int) -> Tensor:
    if dim == 1:
        return torch.special.ndtri((torch.arange(count, dtype=torch.float64, device="cpu")[:, None] + 0.5) / count)
    with torch.device("cpu"):
        uniform = torch.quasirandom.SobolEngine(dim, scramble=True, seed=seed).draw(count, dtype=torch.float64)
    return torch.special.ndtri(uniform.clamp(1e-6, 1 - 1e-6))


def _log_normal(points: Tensor, mean: Tensor, root: Tensor) -> Tensor:
    white = torch.linalg.solve_triangular(root, (points - mean).T, upper=False)
    return -0.5 * white.square().sum(0) - root.diagonal().log().sum()
