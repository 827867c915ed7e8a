"""What the step controller needs from a front end, and its dense implementation."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import reduce

import torch
from torch import Tensor

from ..._base import costs
from ..._base.seeding import derive, generator
from ..algebra.dense import DensePrecision
from ..algebra.gaussian import Gaussian, Iterate, Moments
from ..algebra.update import Origin, Proposal
from ..options import Options
from .agreement import finite_rows
from .audit import mismatch, roughness
from .cubature import CHEAP_POINTS, SPARE_POINTS, BlockRule, Rule, ladder, make_rule
from .curvature import ESTIMATORS, Estimate
from .potential import Potential

# The φ above which to look for a better centre, and the share by which that must be better.
ARBITRARY_START, CHOSEN_START = (1e3, 0.5), (1e8, 1e3)
# Where the model is not finite at the start, this many points are tried at each of these distances from it.
REDRAWS, REDRAW_RADII = 64, (0.5, 2.0, 8.0, 32.0, 128.0)


class Objective(ABC):
    """Expectations of φ at rising *levels* of accuracy. Within a level they are deterministic."""

    sizes: Sequence[int]
    """The number of points at each level."""
    first_final: int
    """The lowest level at which a fit may stop."""
    eps: float
    """The rounding unit of the user's model."""
    evaluations = 0
    """The points evaluated so far."""
    scales: Tensor | None = None
    """Flags the unknowns that may be scales, where the front end knows them."""

    @abstractmethod
    def moments(self, gaussian: Gaussian, level: int) -> Moments: ...

    def evaluate(self, gaussian: Gaussian, level: int) -> Iterate:
        self.evaluations += self.sizes[level]
        return Iterate(gaussian, self.moments(gaussian, level))

    @abstractmethod
    def name(self, index: int) -> str: ...

    @abstractmethod
    def explain(self, gaussian: Gaussian, level: int) -> str:
        """Say which part of the model is not finite under this Gaussian."""

    def wall(self, gaussian: Gaussian) -> str | None:
        """Say which bound an unknown needs, if impossible values within the Gaussian's reach are what stops it."""
        return None

    def error(self, shifts: Tensor, level: int, slowness: float) -> float | None:
        """A level's error, from its answer's shifts since the level before; None if those tell nothing."""
        # The two rules err independently, and an error falls at least as the root of the number of points.
        return math.sqrt(self.sizes[level - 1] / (self.sizes[level - 1] + self.sizes[level])) * float(shifts.max())

    def is_cheap(self, level: int) -> bool:
        """Whether more points than this level's would cost little beside the overhead of a step."""
        return True

    def is_dear(self, level: int) -> bool:
        """Whether the rest of the ladder would take as long as chains do."""
        return False

    def complete(self, origin: Origin, proposal: Proposal) -> Gaussian:
        """The Gaussian to evaluate for a proposal."""
        return proposal.gaussian

    def better_start(self, gaussian: Gaussian) -> Gaussian | None:
        """From an objective that knows its model's structure."""
        return None

    def centres(self, loc: Tensor, value: float) -> list[Tensor]:
        """Where to start, best first, given that E[φ] around `loc` is `value`."""
        return [loc]

    def gradients(self, points: Tensor) -> Tensor:
        """∇φ at each row, for an objective that has `scales`."""
        raise NotImplementedError

    def rounding(self, gaussian: Gaussian) -> float:
        """The rounding in φ around a Gaussian, in nats, if the objective can tell."""
        return 0.0

    def redraw(self, draw: int) -> None:
        """Switch level 0 to fresh points, for the step of a minibatch run with this number."""
        raise NotImplementedError

    def audit(self, iterate: Iterate, level: int) -> str | None:
        """Check a level's last iterate independently. Return what is wrong with it, if anything."""
        return None


class PotentialObjective(Objective):
    """An objective over one function of all the unknowns."""

    def __init__(self, potential: Potential) -> None:
        self.potential = potential
        self.eps = torch.finfo(potential.dtype).eps
        self.scales = potential.bounded

    def name(self, index: int) -> str:
        return self.potential.name(index)

    def explain(self, gaussian: Gaussian, level: int) -> str:
        potential = self.potential
        if potential.ranks.size == 1:
            return potential.explain(gaussian.loc)
        own = potential.plain(torch.vstack([gaussian.loc, gaussian.generic_points()]), potential.differentiable)
        texts = potential.ranks.gather("" if finite_rows(own).all() else potential.explain(gaussian.loc))
        found = " ".join(f"On rank {rank}: {text}" for rank, text in enumerate(texts) if text)
        return found or potential.ranks.gather(potential.explain(gaussian.loc))[0]

    def invalid(self, point: Tensor) -> str | None:
        return next(filter(None, self.potential.ranks.gather(self.potential.invalid(point))), None)

    def values(self, points: Tensor) -> Tensor:
        return self.potential.values(points)

    def gradients(self, points: Tensor) -> Tensor:
        self.evaluations += len(points)
        return self.potential.gradients(points)[1]

    def rounding(self, gaussian: Gaussian) -> float:
        return roughness(self.values, gaussian)

    @property
    def may_abandon_start(self) -> bool:
        return self.potential.arbitrary_start

    def centres(self, loc: Tensor, value: float) -> list[Tensor]:
        # A start that the user chose may select a mode, so it takes far more to abandon it.
        enormous, margin = ARBITRARY_START if self.may_abandon_start else CHOSEN_START
        central = value < math.inf and self.scales is not None and not loc[~self.scales].any()
        if value < enormous or central:
            return [loc]
        # A huge φ usually comes from a coefficient that is too large for its predictor, so look inwards.
        centres = loc.new_tensor([1, 0.1, 1e-2, 1e-4, 1e-6, 1e-9, 0])[:, None] * loc
        values = self.values(centres).nan_to_num(math.inf, math.inf, math.inf)
        best = values.min()
        ranks = values.clamp(min=best + margin * (best.abs() + 1)).argsort(stable=True).tolist()
        return [centres[rank] if rank else loc for rank in ranks if values[rank] < math.inf] or self._redrawn(loc)

    def _redrawn(self, loc: Tensor) -> list[Tensor]:
        """The best of the nearest random points at which φ is finite."""
        for number, radius in enumerate(REDRAW_RADII):
            noise = torch.randn(REDRAWS, len(loc), generator=generator(number), dtype=loc.dtype, device="cpu")
            centres = loc + radius * noise.to(loc.device)
            values = self.values(centres).nan_to_num(math.inf, math.inf, math.inf)
            if values.min() < math.inf:
                return [centres[rank] for rank in values.argsort()[:3] if values[rank] < math.inf]
        return [loc]

    def wall(self, gaussian: Gaussian) -> str | None:
        return next(filter(None, self.potential.ranks.gather(self.potential.wall(gaussian))), None)

    def fingerprint(self, gaussian: Gaussian) -> float:
        """φ at one generic point. It changes when the data do."""
        return float(self.values(gaussian.at(gaussian.noise(1, generator(0)))))

    def nodes(self, gaussian: Gaussian, level: int) -> Iterator[tuple[Tensor, Tensor]]:
        """The level's whitened points and weights, in chunks."""
        raise NotImplementedError

    def by_parameters(self, gaussian: Gaussian, level: int) -> Tensor:
        """∂E[φ]/∂θ for the potential's own parameters. From the cubature, it has none of one draw's noise."""
        nodes = self.nodes(gaussian, level)
        return reduce(torch.add, (self.potential.by_parameters(gaussian.at(noise), each) for noise, each in nodes))

    def solve_parameters(self, gaussian: Gaussian) -> bool:
        """Set those parameters to their best values, if the objective can find them outright."""
        return False


class DenseObjective(PotentialObjective):
    def __init__(self, potential: Potential, blocks: Sequence[int], options: Options, seed: int) -> None:
        super().__init__(potential)
        self.options, self.seed = options, seed
        self.scales = None if options.curvature == "value" else self.scales
        is_qmc = options.cubature in (None, "qmc")
        self._dims = list(blocks) if is_qmc and options.curvature != "value" else [sum(blocks)]
        dim = max(self._dims)
        self._ladder = ladder(dim, options, potential.work)
        if options.stochastic and is_qmc and options.points is None:
            # Fewer points than this have too light tails, which averaging over steps would not cure.
            self._ladder = [max(64, self._ladder[0]), *self._ladder[1:]]
        is_grid = options.cubature == "gauss_hermite"
        self.sizes = [size**dim if is_grid else size for size in self._ladder]
        self.first_final = min(1, len(self.sizes) - 1)
        self._draw = 0
        self._rule: tuple[tuple[int, int], Rule | BlockRule] | None = None
        self._last: Estimate | None = None

    def redraw(self, draw: int) -> None:
        self._draw = draw

    def is_cheap(self, level: int) -> bool:
        return costs.passes(self.sizes[level], max(self.potential.work, max(self._dims) ** 2)) < costs.CHEAP_LEVEL

    def is_dear(self, level: int) -> bool:
        return costs.passes(self.sizes[level], max(self._dims) ** 2) > costs.DEAR_LEVEL

    def rule(self, level: int, like: Tensor) -> Rule | BlockRule:
        key = (level, self._draw)
        if self._rule is None or self._rule[0] != key:
            rules = [
                make_rule(dim, self._ladder[level], self.options.cubature, derive(self.seed, *key, block)).to(like)
                for block, dim in enumerate(self._dims)
            ]
            self._rule = key, rules[0] if len(rules) == 1 else BlockRule(rules)
        return self._rule[1]

    def nodes(self, gaussian: Gaussian, level: int) -> Iterator[tuple[Tensor, Tensor]]:
        return self.rule(level, gaussian.loc).chunks(self.potential.chunk)

    def estimate(self, gaussian: Gaussian, level: int) -> Estimate:
        assert isinstance(gaussian.precision, DensePrecision)
        estimator = ESTIMATORS[self.options.curvature]
        return estimator(self.potential, gaussian.loc, gaussian.precision, self.rule(level, gaussian.loc))

    def moments(self, gaussian: Gaussian, level: int) -> Moments:
        moments, values = self.estimate(gaussian, level)
        if level >= self.first_final and self.options.cubature in (None, "qmc") and len(self.sizes) > 1:
            # The spread of ln p − ln q measures what the points must average away.
            squares = torch.cat([noise.square().sum(1) for noise, _ in self.nodes(gaussian, level)])
            moments = replace(moments, error=float((values - 0.5 * squares).std()) / math.sqrt(len(values)))
        self._last = moments, values
        return moments

    def audit(self, iterate: Iterate, level: int) -> str | None:
        if level < self.first_final:
            return None
        invalid = self.invalid(iterate.gaussian.loc)
        return self._disagreement(iterate, level) or invalid

    def _disagreement(self, iterate: Iterate, level: int) -> str | None:
        """Compare autograd's derivatives with the values of φ, which also see jumps and detached terms."""
        gaussian, precision = iterate.gaussian, iterate.gaussian.precision
        sampled = self.options.cubature in (None, "qmc") and len(self._dims) == 1
        enough = self.sizes[level] >= 2 * precision.dim + SPARE_POINTS
        if not (sampled and enough) or self.options.curvature == "value" or iterate.residual > 0.1:
            return None
        if self._last is None or self._last[0] is not iterate.moments:
            self.moments(gaussian, level)
        scores = self._mismatch(gaussian, level)
        if float(scores.max()) >= 1:
            while self.sizes[level] < max(CHEAP_POINTS, 8 * precision.dim) and level + 1 < len(self.sizes):
                # A small rule's fourth moments are off by enough to look like this. Ask a larger one.
                level += 1
            self.evaluate(gaussian, level)
            scores = self._mismatch(gaussian, level, self.rounding(gaussian))
        if float(scores.max()) < 1:
            return None
        index = int((precision.colour(scores * (scores >= 1)) / precision.sd).abs().argmax())
        remedy = "'gradient'" if self.options.curvature == "hessian" else "'value'"
        return (
            f"autograd's derivatives disagree with the values of the {self.potential.source} along "
            f"{self.name(index)}. A jump, a kink, .item() or .detach() hides a term from them: remove it, "
            f"or use curvature={remedy}"
        )

    def _mismatch(self, gaussian: Gaussian, level: int, rounding: float = 0.0) -> Tensor:
        rule, precision = self.rule(level, gaussian.loc), gaussian.precision
        assert isinstance(rule, Rule) and self._last is not None
        moments, values = self._last
        expected = precision.whiten(moments.gradient), moments.curvature.view(precision.dim, -1)
        return mismatch(rule.points, values, expected, rounding)
