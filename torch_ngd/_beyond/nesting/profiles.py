"""Chart the scales' posterior by each one's profile.

A Gaussian fit's sd of a scale can be ten times too small, and the true marginal is skewed. So each profile is walked
out to its tails.
"""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from ..target import Tick
from .conditional import Conditional, Node

# A profile ends this many nats below its top, or after this many nodes a side.
DEPTH, MAX_WALK = 9.0, 16
# The profiles are flattened by this power, to cover the tails.
TEMPERING = 0.7
GRID = 512


class Profile:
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
        """Its offsets from the centre at these scores, and ln(d offset / d score) there."""
        places = _interpolate(torch.special.ndtr(scores), self.cdf, self.edges)
        cells = (torch.searchsorted(self.edges, places) - 1).clamp(0, GRID - 2)
        return places, -0.5 * scores**2 - self.log_densities[cells]


def _interpolate(at: Tensor, knots: Tensor, values: Tensor) -> Tensor:
    right = torch.searchsorted(knots, at.contiguous()).clamp(1, len(knots) - 1)
    shares = (at - knots[right - 1]) / (knots[right] - knots[right - 1])
    return values[right - 1].lerp(values[right], shares.nan_to_num(0.5).clamp(0, 1))


@dataclass(frozen=True)
class Chart:
    origin: Tensor
    profiles: list[Profile]
    nodes: list[Node]
    """Those that were fitted on the way."""
    problem: str | None
    stretch: float = 1.0
    """A factor on the profiles' reach."""

    def scales(self, scores: Tensor) -> tuple[Tensor, Tensor]:
        """The scales at each row of normal scores, and ln|d scales / d scores| less a constant."""
        places, stretches = zip(*map(Profile.place, self.profiles, scores.T), strict=True)
        return self.origin + self.stretch * torch.stack(places, 1), torch.stack(stretches).sum(0)

    @property
    def widths(self) -> Tensor:
        """About an sd of each profile."""
        return 0.5 * torch.cat([each.place(self.origin.new_tensor([-1.0, 1.0]))[0].diff() for each in self.profiles])

    def fit(self, conditional: Conditional, scales: Tensor, others: list[Node]) -> list[Node]:
        """Nodes at these scales, each started from the nearest of the chart's own and the `others`."""
        known = [node for node in (*self.nodes, *others) if node.entries is not None]
        places, widths = torch.stack([node.scales for node in known]), self.widths
        nearest = torch.cdist(scales / widths, places / widths).argmin(1)
        return conditional.fit(scales, torch.stack([known[index].loc for index in nearest]))


def draw_chart(conditional: Conditional, centre: Node, sd: Tensor, tick: Tick) -> Chart | None:
    """Walk out from the centre, with steps that grow while the evidence is flat. None if a side has no node."""
    arms = {(axis, side): [centre] for axis in range(len(sd)) for side in (-1, 1)}
    steps = {arm: 2 * float(sd[arm[0]]) for arm in arms}
    units = torch.eye(len(sd), device="cpu").to(sd)
    for _ in range(MAX_WALK):
        tick("nesting")
        scales = torch.stack([arms[arm][-1].scales + arm[1] * step * units[arm[0]] for arm, step in steps.items()])
        fresh = conditional.fit(scales, torch.stack([arms[arm][-1].loc for arm in steps]))
        for arm, node in zip(list(steps), fresh, strict=True):
            last, top = arms[arm][-1].evidence, max(each.evidence for each in arms[arm])
            drop = last - node.evidence
            if drop > 3 * DEPTH and last > top - DEPTH + 2:
                steps[arm] /= 3  # The fit failed, or the step went over a cliff whose edge matters.
                continue
            arms[arm].append(node)
            steps[arm] *= 2.0 if abs(drop) < 1 else 1.4 if drop < 3 else 1.0
            if node.evidence < top - DEPTH:
                del steps[arm]
        if not steps:
            break
    if any(len(arm) == 1 for arm in arms.values()):
        return None
    problem = None
    if steps:
        name = conditional.potential.name(int(conditional.split.held[next(iter(steps))[0]]))
        problem = f"the posterior of {name} could not be followed into its tail, and may be improper"
    walks = [arms[axis, -1][1:] + arms[axis, 1] for axis in range(len(sd))]
    offsets = [torch.stack([node.scales - centre.scales for node in walk])[:, axis] for axis, walk in enumerate(walks)]
    evidences = [sd.new_tensor([node.evidence for node in walk]) for walk in walks]
    nodes = [node for walk in walks for node in walk]
    return Chart(centre.scales, list(map(Profile, offsets, evidences)), nodes, problem)
