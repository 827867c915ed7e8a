"""With the scales held at a node, fit a Gaussian to the rest, and estimate the node's evidence.

To second order, the best Gaussian has P = ∇²φ(μ), and its mean minimises F = φ(μ) + ½ ln|∇²φ(μ)|. That needs no
cubature, so neighbouring nodes differ by no noise. Draws that all nodes share then correct the evidence.

Where φ is not convex, F is unbounded below. `Carried` nodes serve there instead.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..._base.batching import is_out_of_memory
from ..._base.seeding import generator
from ..._core.algebra.dense import DensePrecision
from ..._core.algebra.gaussian import CHUNK_ELEMENTS, Gaussian, Precision
from ..._core.integration.potential import Potential, derivative
from ..._verdict.checks.response import conditioning
from .hessians import DenseStructure, SparseStructure, Structure

MAX_ITERATIONS = 20
# A node is fitted once its next step promises fewer nats than this. The step is then taken unseen.
SETTLED = 0.02
DRAWS = 64
# A node whose ln p − ln q spreads this many times wider than the centre's, and by as many nats more, has failed.
FAILED_SPREAD = 3.0
CONVEX_DRAWS = 4
# The extrapolation from tempered weights is trusted up to this spread.
MAX_TEMPERING = 3.0
# Third derivatives keep several times the tensors that first ones do.
GRAPH_SIZE = 4


@dataclass(frozen=True)
class Split:
    """The unknowns that are held, and the rest."""

    held: Tensor
    rest: Tensor

    @classmethod
    def of(cls, held: Sequence[int], like: Tensor) -> Split:
        free = torch.ones(len(like), dtype=torch.bool, device=like.device)
        free[list(held)] = False
        return cls(torch.tensor(list(held), device=like.device), free.nonzero()[:, 0])

    def join(self, held: Tensor, rest: Tensor) -> Tensor:
        points = rest.new_empty(*rest.shape[:-1], len(self.held) + len(self.rest))
        points[..., self.held], points[..., self.rest] = held, rest
        return points

    def gradients(self, potential: Potential, held: Tensor, rest: Tensor) -> tuple[Tensor, Tensor]:
        values, slopes = potential.gradients(self.join(held, rest))
        return values, slopes[:, self.rest]


@dataclass
class Node:
    scales: Tensor
    loc: Tensor
    entries: Tensor | None = None
    """Of the precision. None if no Gaussian could be fitted here."""
    sd: Tensor | None = None
    evidence: float = -math.inf
    """ln p(scales, data)."""
    standard_error: float = 0.0
    """Half the difference between its estimates from the two halves of the draws."""
    slope: Tensor | None = None
    """Of the evidence, in the scales."""
    warm: Any = None
    """Whatever else a neighbour can start from."""


@dataclass
class _Search:
    node: Node
    trial: Tensor
    loss: float = math.inf
    step: Tensor | None = None
    precision: Precision | None = None
    done: bool = False


class Conditional:
    needs_chains = False
    has_small_groups = False

    def __init__(
        self, potential: Potential, gaussian: Gaussian, split: Split, seed: int, spend: Callable[[float], object]
    ) -> None:
        self.axes, self._spend = torch.diag(gaussian.precision.sd[split.held]), spend
        self.potential, self.split, self.gaussian, self._spread = potential, split, gaussian, math.inf
        generic = gaussian.at(0.5 * gaussian.noise(2, generator(seed, 4)))
        generic[:, split.held] = gaussian.loc[split.held]
        if isinstance(gaussian.precision, DensePrecision):
            self.structure: Structure = DenseStructure(self._nonzero(generic[0]) | self._nonzero(generic[1]))
        else:
            self.structure = SparseStructure.within(gaussian.precision, split.rest, gaussian.loc)
        self._reading = self.structure
        colours = torch.arange(self.structure.count, device=generic.device)
        self._seeds = split.join(generic.new_zeros(()), (self.structure.colours == colours[:, None]).to(generic))
        self._third = False
        first, second = (entries for group in generic.split(1) for _, _, entries, _ in self._hessians(group))
        self.is_exact = torch.allclose(first, second, 100 * torch.finfo(potential.dtype).eps, 0)
        """Whether the rest is exactly Gaussian given the scales."""
        self._third = not self.is_exact
        self.microseconds = (1 if self.is_exact else 6) * 3 * potential.microseconds(64) / 64 * len(self._seeds)
        """Roughly, of one node."""
        half = torch.randn(DRAWS // 2, len(split.rest), generator=generator(seed, 5), dtype=generic.dtype, device="cpu")
        self._noise = torch.stack([half, -half], 1).flatten(0, 1).to(generic.device)

    def _products(self, points: Tensor, directions: Tensor, graph: bool) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        self._spend((6 if graph else 3) * self.potential.microseconds(len(points)))
        inputs = points.to(self.potential.dtype, copy=True).requires_grad_()
        values, slopes = self.potential.differentiate(inputs, create_graph=True)
        with torch.enable_grad():
            try:
                products = derivative((slopes * directions.to(slopes)).sum(), inputs, create_graph=graph)
            except RuntimeError as error:  # The first derivative was just taken, so it is the second that is lacking.
                raise error if is_out_of_memory(error) else NotImplementedError(str(error)) from None
        return inputs, values, slopes.detach().to(points), products

    def _nonzero(self, point: Tensor) -> Tensor:
        rest = self.split.rest
        units = self.split.join(point.new_zeros(()), torch.eye(len(rest), device="cpu").to(point)).split(self._rows)
        return torch.cat([self._products(point.expand_as(part), part, False)[3][:, rest] != 0 for part in units])

    @property
    def _rows(self) -> int:
        return max(1, self.potential.chunk // GRAPH_SIZE)

    def _hessians(self, points: Tensor) -> Iterator[tuple[float, Tensor, Tensor, Precision | None]]:
        """At each point: F, its gradient, and the Hessian's entries and factorisation."""
        structure, rest, colours = self._reading, self.split.rest, len(self._seeds)
        for group in points.split(max(1, self._rows // colours)):
            repeated, seeds = group.repeat_interleave(colours, 0), self._seeds.repeat(len(group), 1)
            inputs, values, slopes, products = self._products(repeated, seeds, self._third)
            places = structure.sources, rest[structure.read]
            entries = products.detach().to(group).view(len(group), colours, -1)[:, places[0], places[1]]
            precisions = [None if self.needs_chains else structure.precision(each) for each in entries]
            slopes = slopes[::colours]
            if self._third:
                weights = torch.zeros_like(repeated).view(len(group), colours, -1)
                for each, precision in zip(weights, precisions, strict=True):
                    if precision is not None:
                        each[places] = 0.5 * structure.dual(precision)
                with torch.enable_grad():
                    try:
                        pull = derivative((products * weights.view_as(products).to(products)).sum(), inputs)
                    except NotImplementedError:
                        pull, self._third = torch.zeros_like(inputs), False  # Then the mean is the mode.
                slopes = slopes + pull.to(slopes).view_as(weights).sum(1)
            for value, slope, own, precision in zip(
                values[::colours].tolist(), slopes, entries, precisions, strict=True
            ):
                yield value + (math.nan if precision is None else 0.5 * precision.log_det), slope[rest], own, precision

    def centre(self) -> Node | None:
        """The node at the fit's own scales, or None if this kind of node does not suit the model."""
        split, loc = self.split, self.gaussian.loc
        if not (self.is_exact or self.needs_chains or self._is_convex()):
            return None
        (node,) = self.fit(loc[None, split.held], [Node(loc[split.held], loc[split.rest])])
        fitted = None if node.entries is None else self.structure.precision(node.entries)
        if fitted is None:
            return None
        self._spread = float(_spread(self._ratios([node.scales], [Gaussian(node.loc, fitted)]))[1])
        return node

    def gradients(self, scales: Tensor, gaussian: Gaussian, points: Tensor) -> tuple[Tensor, Tensor]:
        return self.split.gradients(self.potential, scales, points)

    def _is_convex(self) -> bool:
        """Whether the Hessian is positive definite at some draws around the fit, given its scales."""
        split, gaussian, third = self.split, self.gaussian, self._third
        given, _ = conditioning(gaussian, split.held.tolist())
        points = gaussian.loc + given(gaussian.precision.colour(gaussian.noise(CONVEX_DRAWS, generator(0))))
        self._third = False
        convex = all(precision is not None for *_, precision in self._hessians(points))
        self._third = third
        return convex

    def _ratios(self, scales: list[Tensor], gaussians: list[Gaussian]) -> Tensor:
        """ln p − ln q at the shared draws, less a constant."""
        points = [self.split.join(held, q.at(self._noise)) for held, q in zip(scales, gaussians, strict=True)]
        log_dets = self._noise.new_tensor([q.precision.log_det for q in gaussians])[:, None]
        values = self.potential.values(torch.cat(points)).view(len(points), -1)
        return (0.5 * (self._noise.square().sum(1) - log_dets) - values).nan_to_num(-math.inf, -math.inf, -math.inf)

    def fit(self, scales: Tensor, starts: list[Node]) -> list[Node]:
        """A node at each row of `scales`, by Newton's method from the mean of each of the `starts`."""
        nodes: list[Node] = []
        size = max(1, 4 * CHUNK_ELEMENTS // len(self.split.rest) ** (1 + isinstance(self.structure, DenseStructure)))
        for some, locs in zip(
            scales.split(size), torch.stack([start.loc for start in starts]).split(size), strict=True
        ):
            searches = [_Search(Node(*pair), pair[1]) for pair in zip(some, locs, strict=True)]
            for _ in range(MAX_ITERATIONS):
                if not (active := [search for search in searches if not search.done]):
                    break
                points = torch.stack([self.split.join(search.node.scales, search.trial) for search in active])
                for search, found in zip(active, self._hessians(points), strict=True):
                    self._advance(search, *found)
            self._weigh([search for search in searches if search.precision is not None])
            nodes += [search.node for search in searches]
        return nodes

    def _advance(
        self, search: _Search, loss: float, slope: Tensor, entries: Tensor, precision: Precision | None
    ) -> None:
        node = search.node
        if precision is None or not loss < search.loss + SETTLED or not bool(slope.isfinite().all()):
            search.done = search.step is None or search.precision is None
            if search.step is not None and search.precision is not None:
                search.step = 0.3 * search.step
                search.trial = node.loc - search.step
                search.done = float(search.step @ search.precision.times(search.step)) < SETTLED
            return
        search.step, search.loss, search.precision = precision.solve(slope), loss, precision
        node.loc, node.entries, gain = search.trial, entries, 0.5 * float(search.step @ slope)
        search.trial = node.loc - search.step
        # On a quadratic one step is exact, unless it is so long that rounding spoils it.
        if gain < SETTLED or (self.is_exact and gain * torch.finfo(self.potential.dtype).eps < 1e-4):
            node.loc, search.loss, search.done = search.trial, loss - gain, True

    def _weigh(self, searches: list[_Search]) -> None:
        size = max(1, CHUNK_ELEMENTS // self._noise.numel())
        volume = 0.5 * len(self.split.rest) * math.log(2 * math.pi)
        for group in (searches[start : start + size] for start in range(0, len(searches), size)):
            gaussians = [Gaussian(search.node.loc, search.precision) for search in group if search.precision]
            for search, gaussian in zip(group, gaussians, strict=True):
                search.node.sd, search.node.evidence = gaussian.precision.sd, volume - search.loss
            if self.is_exact:
                continue
            ratios = self._ratios([search.node.scales for search in group], gaussians)
            columns = [_log_mean_exp(part) for part in (ratios, *ratios.chunk(2, 1))] + [_spread(ratios)[1][:, 0]]
            for search, (value, one, other, spread) in zip(group, torch.stack(columns, 1).tolist(), strict=True):
                node = search.node
                node.evidence, node.standard_error = volume + value, 0.5 * (one - other)
                if not (math.isfinite(value + one + other) and spread < FAILED_SPREAD * (self._spread + 1)):
                    node.evidence, node.standard_error, node.entries = -math.inf, 0.0, None


class Carried(Conditional):
    """Nodes that take the fit's own Gaussian, and add what moving the scales does to φ's derivatives at its mean.

    That is exact for the priors that make a funnel, and keeps the fit's expected curvature for all else. The
    evidences are rough, so chains must correct them.
    """

    needs_chains = True

    def __init__(
        self, potential: Potential, gaussian: Gaussian, split: Split, seed: int, spend: Callable[[float], object]
    ) -> None:
        super().__init__(potential, gaussian, split, seed, spend)
        self._third = self.is_exact = False
        if isinstance(self._reading, DenseStructure):
            self.structure = DenseStructure(
                torch.ones(len(split.rest), len(split.rest), device="cpu").to(gaussian.loc).bool()
            )
        self._own: Any = self.structure.entries(gaussian.precision, split.rest)
        _, self._slope, self._entries, _ = next(self._hessians(gaussian.loc[None]))

    def fit(self, scales: Tensor, starts: list[Node]) -> list[Node]:
        loc, reading = self.gaussian.loc[self.split.rest], self._reading
        searches = [_Search(Node(held, loc), loc) for held in scales]
        hessians = self._hessians(self.split.join(scales, loc.expand(len(scales), -1)))
        for search, (_, slope, entries, _) in zip(searches, hessians, strict=True):
            change = entries - self._entries
            if isinstance(reading, DenseStructure):
                change = reading.matrix(change)[self.structure.rows, self.structure.columns]  # type: ignore[attr-defined]
            # A wider prior may leave less than no curvature. Part of the change then has to do.
            for share in (1.0, 0.7, 0.4, 0.0):
                search.node.entries = self._own + share * change
                if (precision := self.structure.precision(search.node.entries)) is not None:
                    search.precision, search.node.loc = precision, loc - share * precision.solve(slope - self._slope)
                    break
            else:
                search.node.entries = None
        self._weigh([search for search in searches if search.precision is not None])
        return [search.node for search in searches]


def _spread(ratios: Tensor) -> tuple[Tensor, Tensor]:
    """The middle of each row, and a robust sd of its upper half. Draws that fall far short do no harm."""
    middle, high = ratios.sort(1).values[:, [ratios.shape[1] * sixths // 6 for sixths in (3, 5)]].T[..., None]
    return middle, high - middle


def _log_mean_exp(ratios: Tensor) -> Tensor:
    """By row. Where the ratios spread too widely for that, it is extrapolated from tempered ones as if normal."""
    middle, spread = _spread(ratios)
    spread = spread.clamp(1, MAX_TEMPERING)
    ratios = torch.maximum(ratios, middle - 6 * spread)
    mean = ratios.mean(1, keepdim=True)
    tempered = ((ratios - mean) / spread).logsumexp(1, keepdim=True) - math.log(ratios.shape[1])
    return (mean + spread**2 * tempered)[:, 0]
