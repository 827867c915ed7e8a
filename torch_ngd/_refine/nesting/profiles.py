"""Chart the scales' posterior by each one's profile.

A Gaussian fit's sd of a scale can be ten times too small, and the true marginal is skewed. So each profile is walked
out to its tails.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from ..._verdict.target import Tick
from .factored import Factored
from .margins import interpolate, segments
from .structures import Node

# A profile ends this many nats below its top, or after this many nodes a side.
DEPTH, MAX_WALK = 9.0, 16
# The profiles are flattened by this power, to cover the tails.
TEMPERING = 0.7
# The points at which a profile is tabulated: at least 16 between two nodes.
GRID = 512


class Separable(NamedTuple):
    """The evidence as the profiles give it, at some scores."""

    heights: Tensor
    """Less their tops."""
    slopes: Tensor
    """By the offset along an axis."""
    stretches: Tensor
    """d offset / d score."""


class Profile:
    """The evidence along one axis, and its flattened distribution as a map from normal scores.

    That map is F⁻¹(Φ(score)), where F has a density proportional to exp(TEMPERING · evidence).
    """

    def __init__(self, places: Tensor, evidences: Tensor, slopes: Tensor) -> None:
        places, order = places.sort()
        evidences = (evidences[order] - evidences.max()).clamp(min=-4 * DEPTH)
        knots = torch.linspace(0, len(places) - 1, GRID, dtype=places.dtype, device=places.device)
        self.edges = interpolate(knots, torch.arange(len(places), device="cpu").to(places), places)
        self.heights = _hermite(self.edges, places, evidences, slopes[order].nan_to_num())
        masses = (0.5 * TEMPERING * (self.heights[1:] + self.heights[:-1]) + self.edges.diff().log()).softmax(0)
        self.cdf = torch.cat([masses.new_zeros(1), masses.cumsum(0)])
        self.log_densities = (masses / self.edges.diff()).log()

    def place(self, scores: Tensor) -> tuple[Tensor, Tensor]:
        """Its offsets from the centre at these scores, and ln(d offset / d score) there."""
        places = interpolate(torch.special.ndtr(scores), self.cdf, self.edges)
        return places, -0.5 * (scores**2 + math.log(2 * math.pi)) - self.log_densities[self._cells(places)]

    def _cells(self, places: Tensor) -> Tensor:
        return (torch.searchsorted(self.edges, places) - 1).clamp(0, GRID - 2)

    def evidence(self, scores: Tensor) -> Separable:
        places, stretches = self.place(scores)
        slopes = (self.heights.diff() / self.edges.diff())[self._cells(places)]
        return Separable(interpolate(places, self.edges, self.heights), slopes, stretches.exp())


def _hermite(at: Tensor, knots: Tensor, values: Tensor, slopes: Tensor) -> Tensor:
    """Cubic pieces. A slope is cut back where it would make its piece overshoot, as at a cliff.

    At the share t of a piece that rises by Δ, it is y₀ + tΔ + t(1 − t)((1 − t)a − tb). a and b are what the tangents
    at its two ends would rise by, less Δ.
    """
    right, share = segments(at, knots)
    rise, width = values[right] - values[right - 1], knots[right] - knots[right - 1]
    limit = 3 * rise.abs() + 1
    first, last = ((slopes[end] * width).clamp(-limit, limit) - rise for end in (right - 1, right))
    return values[right - 1] + share * (rise + (1 - share) * ((1 - share) * first - share * last))


@dataclass(frozen=True)
class Chart:
    origin: Tensor
    axes: Tensor
    """As columns, the moves in the scales for a unit offset along each profile."""
    profiles: list[Profile]
    walks: list[tuple[list[Node], list[Node]]]
    """For each axis, the nodes from the centre down and from the centre up."""
    problem: str | None

    @property
    def nodes(self) -> list[Node]:
        return [node for sides in self.walks for side in sides for node in side]

    def scales(self, scores: Tensor) -> tuple[Tensor, Tensor]:
        """The scales at each row of normal scores, and ln|d scales / d scores|."""
        places, stretches = zip(*map(Profile.place, self.profiles, scores.T), strict=True)
        volume = torch.linalg.slogdet(self.axes).logabsdet
        return self.origin + torch.stack(places, 1) @ self.axes.T, torch.stack(stretches).sum(0) + volume

    def separable(self, scores: Tensor) -> Separable:
        """The heights are summed over the axes. The other parts have a column for each."""
        by_axis = map(Profile.evidence, self.profiles, scores.T)
        heights, slopes, stretches = (torch.stack(part, 1) for part in zip(*by_axis, strict=True))
        return Separable(heights.sum(1), slopes, stretches)

    @cached_property
    def basis(self) -> Tensor:
        """The axes, each about an sd of its profile long."""
        ends = self.origin.new_tensor([-1.0, 1.0])
        return self.axes * 0.5 * torch.cat([each.place(ends)[0].diff() for each in self.profiles])

    def standard(self, nodes: list[Node]) -> Tensor:
        """Their coordinates in that basis."""
        return torch.linalg.solve(self.basis, (torch.stack([node.scales for node in nodes]) - self.origin).T).T

    def neighbours(self) -> Iterator[tuple[Node, Node, float]]:
        """On each axis, the nodes on either side of the centre, and how far apart they are in the basis."""
        for sides in self.walks:
            low, high = (side[0] if side[1].fit is None else side[1] for side in sides)
            yield low, high, float(self.standard([low, high]).diff(dim=0).norm())

    def fit(self, fitter: Factored, scales: Tensor, others: list[Node]) -> list[Node]:
        """Nodes at these scales, each started from the nearest of the chart's own and the `others`."""
        known = [node for node in (*self.nodes, *others) if node.fit is not None]
        places = torch.linalg.solve(self.basis, (scales - self.origin).T).T
        nearest = torch.cdist(places, self.standard(known)).argmin(1).tolist()
        return fitter.nodes(scales, [known[index] for index in nearest])


def draw_chart(fitter: Factored, centre: Node, tick: Tick) -> Chart | None:
    """Walk out from the centre, with steps that grow while the evidence is flat. None if a side has no node."""
    axes = fitter.axes
    arms = {(axis, side): [centre] for axis in range(len(axes)) for side in (-1, 1)}
    steps = dict.fromkeys(arms, 2.0)
    for _ in range(MAX_WALK):
        tick("nesting")
        scales = torch.stack([arms[arm][-1].scales + arm[1] * step * axes[:, arm[0]] for arm, step in steps.items()])
        fresh = fitter.nodes(scales, [arms[arm][-1] for arm in steps])
        for arm, node in zip(list(steps), fresh, strict=True):
            last, top = arms[arm][-1].evidence, max(each.evidence for each in arms[arm])
            drop = last - node.evidence
            if drop > 2 * DEPTH and last > top - DEPTH + 2:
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
        name = fitter.potential.name(int(fitter.split.held[next(iter(steps))[0]]))
        problem = f"the posterior of {name} could not be followed into its tail, and may be improper"
    walks = [(arms[axis, -1], arms[axis, 1]) for axis in range(len(axes))]
    profiles = [_profile(down[1:] + up, centre, axes[:, axis]) for axis, (down, up) in enumerate(walks)]
    return Chart(centre.scales, axes, profiles, walks, problem)


def _profile(walk: list[Node], centre: Node, axis: Tensor) -> Profile:
    places = torch.stack([node.scales - centre.scales for node in walk]) @ axis / (axis @ axis)
    evidences = axis.new_tensor([node.evidence for node in walk])
    return Profile(places, evidences, torch.stack([node.slope for node in walk]) @ axis)
