"""Step a Gaussian by the best route that the model allows.

    small models        dense
    the others          factors, if those are convex
                        or else blocks ──▶ factors │ dense │ blocks to the end

The route follows from the state and the model alone, so a checkpoint resumes on the same one.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from .._base import costs
from .._base.errors import ImproperPosteriorError, NonFiniteError
from .._base.limits import BYTES_PER_UNKNOWN, MAX_DENSE
from .._base.log import Journal
from .._base.memory import memory_limit
from .._base.threads import torch_threads
from .._core.algebra.blocks import BlockPrecision
from .._core.algebra.dense import DensePrecision, check_dense_size
from .._core.algebra.gaussian import Gaussian
from .._core.algebra.start import INIT_SCALE, dense_start, initial_sd
from .._core.blocks import step as by_blocks
from .._core.blocks.grouping import group
from .._core.blocks.objective import BlockObjective
from .._core.control.record import StepRecord
from .._core.control.starting import CRAWL_STEPS, crawled, without_far_start
from .._core.control.state import State
from .._core.control.step import step
from .._core.integration.fast_path import FACTORS
from .._core.integration.objective import DenseObjective, PotentialObjective
from .._core.integration.potential import Potential
from .._core.options import Options
from .._factors.path import TooDearError, factors_of

if TYPE_CHECKING:
    from .._factors.objective import FactorObjective
    from .discovered import DiscoveredPath

# Blocks hand over after this many steps even if they have not arrived, so that an improper posterior is reported.
LONGEST_START = 200
UNRESOLVED = (
    "Only a very wide prior holds some combination of the unknowns, so rounding hides its curvature from a full-rank "
    "precision. Narrow that prior, or fix one of the unknowns"
)


@dataclass(frozen=True)
class Wishes:
    """What the front end knows of the unknowns, and what the user asked of their precision."""

    shapes: Sequence[tuple[int, ...]]
    """Of the variables that make up the flat vector."""
    sparse: bool | None = None
    """True insists on a sparse precision, and False on a dense one."""
    pattern: object = None
    holds_dense: bool = False
    """Whether a full-rank Gaussian must be held as a dense one, even where factors take its expectations."""
    is_steady: bool = True
    """Whether φ stays the same function, but for its own parameters."""


def automatic_start(loc: Tensor, scale: float | Tensor) -> Gaussian:
    """Diagonal for a large model, until its route is known."""
    if len(loc) <= costs.SMALL or (isinstance(scale, Tensor) and scale.dim() == 2):
        return dense_start(loc, scale)
    if len(loc) * BYTES_PER_UNKNOWN > memory_limit():
        raise ValueError(
            f"{len(loc):,} unknowns need about {len(loc) * BYTES_PER_UNKNOWN / 1e9:.3g} GB, above the limit of "
            f"{memory_limit() / 1e9:.3g} GB, four fifths of the machine's memory. Fit fewer, or use a larger machine."
        )
    return Gaussian(loc, BlockPrecision.diagonal(initial_sd(scale, loc)))


class Router:
    def __init__(
        self, potential: Potential, options: Options, seed: int, wishes: Wishes, like: Tensor, is_main: bool = True
    ) -> None:
        """A fit that is not the main one looks for another mode. It stays near its start, and logs nothing."""
        self._is_main = is_main
        self.potential, self.options, self.seed, self.wishes = potential, options, seed, wishes
        self.dim, self._journal = len(like), Journal("fit" if is_main else None)
        self.blocks = BlockObjective(potential, group(wishes.shapes, like.device), seed)
        self.shortfall = ""
        """Why the fit ends at blocks, once that is known."""
        self._factored: FactorObjective | None = None
        self._discovered: DiscoveredPath | None = None

    def step(self, state: State, period: int = 0) -> State:
        """`period` is the steps in a shuffled pass over the data."""
        state = self.routed(state)
        if _is_blocks(state):
            self.potential.fast_path.release_factors()
            self.potential.fast_path.expect(costs.BLOCK_FIT_POINTS // 8, 8)
            new = by_blocks.step(self.blocks, state, self.options)
            return new if state.converged else self._beyond_blocks(new)
        try:
            new = self._in_full_rank(state, period)
        except (ImproperPosteriorError, NonFiniteError) as error:
            # Either may be the start's fault, or the factors'. Blocks get much further from a poor start.
            may_be_mended = state.by_factors or isinstance(error, ImproperPosteriorError)
            is_unresolved = state.warmed and isinstance(error, ImproperPosteriorError) and self.potential.is_proper
            if not (may_be_mended and self._may_start_by_blocks and (is_unresolved or not state.warmed)):
                raise
            if is_unresolved:
                self.shortfall = UNRESOLVED
            elif not state.by_factors:
                self.potential.fast_path.expect(CRAWL_STEPS, 4)
                with torch.no_grad():
                    state = state.restarted(replace(state.gaussian, loc=crawled(self._dense, state.gaussian.loc)))
            self._journal.note("blocks", "the full-rank steps lost their way")
            return self.step(self._as_blocks(state), period)
        except TooDearError as error:
            return self.step(self._without_factors(state, str(error)), period)
        if new.problem and state.by_factors and (self.dim <= costs.SMALL or self._may_start_by_blocks):
            return self.step(self._without_factors(state, "the fit by its factors did not converge"), period)
        return new

    def objective_of(self, state: State) -> PotentialObjective:
        """For a state that has been routed."""
        structure = state.gaussian.precision.structure
        if state.by_factors and self._factored is not None:
            return self._factored
        if structure == "sparse" and self._discovered is not None:
            return self._discovered.objective
        return self._dense if structure == "dense" else self.blocks

    def _in_full_rank(self, state: State, period: int) -> State:
        if self._discovered is not None and state.gaussian.precision.structure == "sparse":
            return self._discovered.step(state)
        with torch_threads(self.dim**2 if state.gaussian.precision.structure == "dense" else 0):
            return step(self.objective_of(state), state, self.options, period=period)

    @cached_property
    def _dense(self) -> PotentialObjective:
        objective = DenseObjective(self.potential, [self.dim], self.options, self.seed)
        objective.scales = objective.scales if self._is_main else None
        return objective

    @property
    def _has_default_rule(self) -> bool:
        options = self.options
        return options.curvature == "gradient" and options.cubature is None and options.points is None

    @property
    def _may_start_by_blocks(self) -> bool:
        return self.wishes.sparse is None and self._has_default_rule and self.options.is_default_update

    def routed(self, state: State) -> State:
        """The state in the form that its next step needs."""
        if state.stride.velocity is not None:
            return state
        is_fresh, structure = not (state.steps or state.by_factors), state.gaussian.precision.structure
        if is_fresh and self.potential.arbitrary_start:
            state = without_far_start(self.blocks, state)
        if (factored := self._read(state)) is not None:
            is_large = self.dim > costs.SMALL and self._may_start_by_blocks and self._is_uncorrelated(state)
            is_dear = factored.factors.pattern.microseconds > 2 * costs.SLIGHT_STEP
            if not (is_fresh and is_large) or (not is_dear and factored.factors.is_convex(state.gaussian.loc)):
                return self._by_factors(state, factored)
            why = "dear to factorise" if is_dear else "not convex"
            self._journal.note("blocks first", f"its factors are {why}, and so are slow from a poor start")
            return self._as_blocks(state)
        if state.by_factors:
            state = state.restarted()
        if structure == "sparse" and self._discovered is not None:
            return state
        wants_own_rule = not (self._has_default_rule or self.options.stochastic) and self.dim > MAX_DENSE
        if structure != "dense" and (self.wishes.sparse or wants_own_rule) and self._discovered is None:
            from .discovered import DiscoveredPath

            self._discovered = DiscoveredPath(self.potential, self.options, self.seed, self.wishes.pattern)
            state = self._discovered.start(state)
            return self._as_blocks(state) if _is_blocks(state) else state
        if (is_fresh or structure != "dense") and (reason := self._why_blocks(state)):
            self._journal.note("blocks", reason)
            return self._as_blocks(state)
        if self._first_dense_step() > costs.SLIGHT_STEP:
            self.potential.fast_path.expect(costs.DENSE_EVALUATIONS, 2 * self.dim)
        if is_fresh:
            self._journal.note("dense", "its steps are affordable" if self.wishes.sparse is None else "sparse=False")
        return state if structure == "dense" else self._as_dense(state)

    def _why_blocks(self, state: State) -> str | None:
        if self.wishes.sparse is False or not self._is_uncorrelated(state):
            return None
        if self.options.curvature == "value":
            check_dense_size(self.dim, "Write the model in torch, so that it can be fitted from its gradients.")
            return None
        if self._may_start_by_blocks:
            is_slow = self._first_dense_step() > costs.SLIGHT_STEP
            if self.dim > costs.SMALL or (is_slow and 2 * self.dim > costs.BLOCK_STEP_POINTS):
                return f"it was not read as factors: {self._unread}"
        # On minibatches a dense fit takes hundreds of steps, as one that is very far from Gaussian does.
        is_dear = self.options.stochastic and self._has_default_rule and self._why_not_dense(1e6)
        return self._why_not_dense(1e6) if self.dim > MAX_DENSE or is_dear else None

    def _is_uncorrelated(self, state: State) -> bool:
        """Whether blocks would lose nothing of this start."""
        precision = state.gaussian.precision
        return not isinstance(precision, DensePrecision) or int(precision.roots[0].count_nonzero()) == self.dim

    @property
    def _unread(self) -> str:
        if self.options.stochastic or not self.wishes.is_steady:
            return "the model changes from one step to the next"
        return self.potential.fast_path.obstacle(FACTORS) or "its options ask for another update"

    def _why_not_dense(self, bend: float) -> str | None:
        if self.dim <= costs.SMALL:
            return None
        if self.dim > MAX_DENSE:
            return f"its {self.dim:,} unknowns are above the dense limit of {MAX_DENSE:,}"
        cost = costs.dense_fit(self.potential.fast_path.microseconds(3 * self.dim), self.dim, bend)
        if self.potential.ranks.gather(self._affords(cost))[0]:
            return None
        return f"a dense precision would take about {cost / costs.SECOND / 60:.0f} min (sparse=False insists on it)"

    def _read(self, state: State) -> FactorObjective | None:
        """The objective by factors, if it is wanted and there is one."""
        potential, record = self.potential, state.record
        is_whole = self.wishes.is_steady and self.wishes.pattern is None
        if not (is_whole and self._has_default_rule and self.options.is_default_update):
            return None
        repays = self.dim > costs.SMALL or self._first_dense_step() > costs.SLIGHT_STEP
        # A small hierarchy is read too, once its fit has gone on as long as a large one's would.
        spent = state.steps * self._first_dense_step(record.points) if record else 0
        if not (repays or state.by_factors or spent > 10 * costs.SLIGHT_STEP):
            return None
        factors = factors_of(potential, state.gaussian.loc, needs_scales=not repays)
        if factors is None or not (repays or len(factors.held)):
            return None
        if self._factored is None or self._factored.factors is not factors:
            from .._factors.objective import FactorObjective

            self._factored = FactorObjective(potential, factors, self._affords_factors)
        if not (repays or state.by_factors or self._factored.affords_best_start):
            potential.fast_path.release_factors()  # From their mode it would have further to go than it has now.
            return None
        return self._factored

    def _first_dense_step(self, points: int | None = None) -> float:
        return costs.first_dense_step(self.potential.microseconds(points or 2 * self.dim + 32), self.dim)

    def _affords(self, cost: float) -> bool:
        return costs.affords_full_rank(cost, self.potential.microseconds(costs.BLOCK_FIT_POINTS))

    def _affords_factors(self, step_cost: float) -> bool:
        return not self._may_start_by_blocks or self._affords(costs.FACTOR_STEPS * step_cost)

    def _by_factors(self, state: State, factored: FactorObjective) -> State:
        if not state.by_factors:
            self._journal.note("factors", f"it was read as such, with {len(factored.factors.held)} scales")
            if state.steps:
                # The steps would only creep to where the evidence shows the scales to be.
                creeps = self._is_main and (_is_blocks(state) or (self.dim <= costs.SMALL and not state.converged))
                state = state.restarted(factored.better_start(state.gaussian) if creeps else None)
            if self.wishes.holds_dense and state.gaussian.precision.structure != "dense":
                state = self._as_dense(state)
        if (gaussian := factored.adopt(state.gaussian)) is not state.gaussian:
            state = state.restarted(gaussian)
        return replace(state, by_factors=True)

    def _without_factors(self, state: State, reason: str) -> State:
        self.potential.fast_path.refuse(FACTORS, reason)
        return state.restarted() if self.dim <= costs.SMALL else self._as_blocks(state)

    def _as_blocks(self, state: State) -> State:
        loc, precision = state.gaussian.loc, state.gaussian.precision
        sd = precision.sd.nan_to_num(INIT_SCALE).clamp(1e-30, INIT_SCALE) if state.steps else precision.sd
        blocks = BlockPrecision.diagonal(sd, self.blocks.grouping.blocks)
        if isinstance(precision, BlockPrecision) and precision.places:
            blocks = precision  # An earlier fit's.
        with torch.no_grad():
            return by_blocks.started(self.blocks, replace(state.restarted(Gaussian(loc, blocks)), warmed=True))

    def _as_dense(self, state: State) -> State:
        return state.restarted(Gaussian(state.gaussian.loc, state.gaussian.precision.densely()))

    def _beyond_blocks(self, state: State) -> State:
        """Once the blocks have arrived, go on to full rank if that is affordable."""
        assert state.record is not None
        if self.shortfall:
            return state
        if not self._may_start_by_blocks:
            self.shortfall = f"It was not read as factors, because {self._unread}; and {self._why_not_dense(1e6)}"
            return state
        has_arrived = state.trend.rests or state.trend.steps >= LONGEST_START
        if not has_arrived:
            return state
        self.potential.fast_path.reconsider()
        if (factored := self._read(state)) is not None:
            try:
                factored.check_cost(state.gaussian)
                return _went_on(self._by_factors(state, factored), state.record, "factors")
            except TooDearError as error:
                self.potential.fast_path.refuse(FACTORS, str(error))
        if (reason := self._why_not_dense(self.dim * state.trend.bend)) is None:
            self._journal.note("dense", "the blocks have arrived, and its steps are affordable")
            return _went_on(self._as_dense(state), state.record, "a dense precision")
        self.shortfall = f"It was not fitted by factors, because {self._unread}; and {reason}"
        self._journal.note("blocks to the end", reason)
        return state


def _is_blocks(state: State) -> bool:
    return isinstance(state.gaussian.precision, BlockPrecision)


def _went_on(state: State, record: StepRecord, route: str) -> State:
    reason = f"the blocks have arrived, and the fit goes on in full rank, by {route}"
    return replace(state, record=replace(record, decision="restart", reason=reason))
