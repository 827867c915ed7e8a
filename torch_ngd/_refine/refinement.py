"""Go on from a Gaussian to the right posterior: confirm it, nest it over its scales, or run chains."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import torch
from torch import Tensor

from .._base.batching import gathered
from .._base.limits import MAX_SAMPLED_GRAPH
from .._base.log import Journal
from .._base.memory import CHUNK_ELEMENTS
from .._base.pulse import OutOfTime, listening
from .._base.seeding import generator
from .._chains.budget import Budget
from .._core.algebra.gaussian import Gaussian
from .._core.blocks.grouping import LARGEST_BLOCK
from .._factors.path import factors_of
from .._verdict import judgement as verdict
from .._verdict.checks.derived import CHECKED_DRAWS
from .._verdict.checks.response import Response
from .._verdict.checks.stein import find_fault
from .._verdict.diagnosis import Diagnosis
from .._verdict.modes.groups import split_unknown
from .._verdict.modes.scales import large_factors
from .._verdict.modes.scouting import CHANGED, Mode, scout
from .._verdict.modes.symmetry import Symmetry, find_symmetry
from .._verdict.target import Target
from . import fallbacks
from .answer import Merit, Refinement
from .sampling import sampled

if TYPE_CHECKING:
    from .._factors.model import Factors

# A Gaussian is left as it is if its estimated errors are below this.
CONFIRMED = 0.12
# The fewest draws to check, however large the model. The check regresses on up to a quarter as many residuals.
FEWEST_CHECKED = 48
UNCHECKED = Diagnosis(False, "Not reliable: it has yet to be checked.")
Answers = Iterator[Refinement]


class Fitted(NamedTuple):
    """What a refinement sets out from."""

    mode: Mode
    converged: bool
    seed: int
    diagnosis: Diagnosis | None
    """If one has been made."""


def unchecked(gaussian: Gaussian) -> Refinement:
    return Refinement(gaussian, UNCHECKED)


def stopped(best: Refinement, how: str) -> Refinement:
    problem = f"refinement {how}, and this is its best answer so far"
    return best.failed(problem, (), best.merit).after(how, was_stopped=True)


def refine(target: Target, fit: Fitted, over: Sequence[int] | None, seed: int, budget: Budget) -> Refinement:
    """The best of the routes' answers. Ctrl-C and the end of the time return the best so far."""

    target = replace(target, scales=over or None)

    def task() -> Refinement:
        best = unchecked(fit.mode.gaussian)
        try:
            with listening(budget.beat), target.potential.ranks.together():
                for found in Routes(target, fit, over, seed, budget).answers(best):
                    best = found if found.merit >= best.merit else best
                    if best.merit == Merit.FINAL and not budget.is_stopped:
                        break
                    budget.resume()
        except KeyboardInterrupt:
            return stopped(best, "was interrupted")
        except OutOfTime:
            return stopped(best, f"ran out of time (max_seconds={budget.max_seconds:g})")
        if best.diagnosis.evidence == "chains":
            target.potential.fast_path.release_factors()
        if best.posterior is None and best.diagnosis is UNCHECKED:
            problem = f"the budget of {budget.gradients:,} gradients ran out too soon. Pass a larger budget="
            return best.failed(problem, (), best.merit).after("kept the Gaussian")
        return best

    def draws(found: Refinement) -> Tensor | None:
        if found.was_stopped:
            return None
        return found.posterior.generic_points() if found.posterior else found.gaussian.generic_points()

    with torch.no_grad():
        return target.potential.fast_path.run(task, draws)


class Routes:
    """Each yields the answers that it reaches. Nothing after a final one is computed.

    The Gaussian is checked with the fit's seed, as `diagnose` does, so the refinement's seed does not choose the route.
    """

    def __init__(self, target: Target, fit: Fitted, over: Sequence[int] | None, seed: int, budget: Budget) -> None:
        self.target, self.fit, self.over, self.seed, self.budget = target, fit, over, seed, budget
        self.journal = Journal("refine")
        self._last_split: tuple[Gaussian, int | None] | None = None

    def answers(self, base: Refinement) -> Answers:
        self.budget.tick("checking")
        if not self.target.differentiable:
            return self._without_gradients(base)
        if self._is_curved_graph(base.gaussian):
            return self._of_curved_graph(base)
        if self.target.is_large:  # Every route ends in a check at this many points, so a fast path may come first.
            self.target.potential.fast_path.expect(2, CHECKED_DRAWS)
        if (symmetry := find_symmetry(self.target, base.gaussian, self.fit.seed)) is not None:
            return self._up_to_symmetry(base, symmetry)
        return self._usual(base)

    def _usual(self, base: Refinement) -> Answers:
        """At the best mode: confirm the Gaussian, nest it, or run chains."""
        target, gaussian, converged = self.target, base.gaussian, self.fit.converged
        factors = large_factors(target, gaussian) if self.over != [] else None
        # Nesting then costs less than the checks.
        nests_first = factors is not None and len(factors.held) > 0 and factors.is_convex(gaussian.loc)
        if not nests_first:
            yield from self._known(base)
        response = None if nests_first else verdict.linear_response(target, gaussian, self.fit.seed)
        best, *others = modes = self._scouted(response)
        if others and not self._chains_cross(best, others):
            self.journal.note("a Gaussian at each mode", f"{len(modes)} modes have like mass")
            yield fallbacks.mixed(target, base, modes, self.seed)
        if best.run is not None:
            yield (base := self._moved(base, best))
            response, converged = None, True
        routes = [partial(self._confirmed, base, response, converged), partial(self._nested, base)]
        for route in routes[::-1] if nests_first else routes:
            yield from (self._checked(self._unless_split(found)) for found in route())
        found = self._sampled(base, best.orders)
        yield found if best.orders else self._checked(found)  # An order is a wall, at which the identities fail.

    def _without_gradients(self, base: Refinement) -> Answers:
        yield from self._confirmed(base, None, self.fit.converged)
        self.journal.note("importance sampling", "the potential has no gradient")
        yield fallbacks.resampled(self.target, base, self.seed)

    def _of_curved_graph(self, base: Refinement) -> Answers:
        self.journal.note("the Gauss–Newton covariance", "the least-squares problem is curved")
        yield (linearised := fallbacks.linearised(self.target, base))
        if len(base.gaussian.loc) <= MAX_SAMPLED_GRAPH:
            found = self._checked(self._sampled(linearised, ()))
            if found.diagnosis.reliable:
                yield found

    def _up_to_symmetry(self, base: Refinement, symmetry: Symmetry) -> Answers:
        best, *others = self._scouted(verdict.linear_response(self.target, base.gaussian, self.fit.seed, skew=False))
        if best.run is not None and not symmetry.joins(best.gaussian, base.gaussian):
            yield (base := self._moved(base, best))
        self.journal.note("chains on what is identified", symmetry.problem)
        found = sampled(self.target, base, self.over, (), self.seed, self.budget, symmetry)
        found = self._checked(fallbacks.scattered(found, symmetry, self.seed))
        rivals = [mode for mode in others if not symmetry.joins(mode.gaussian, best.gaussian)]
        if rivals and found.diagnosis.reliable:
            found = found.failed(verdict.like_modes(self.target, [best, *rivals]), (), found.merit)
        yield fallbacks.unidentified(found, symmetry)

    def _scouted(self, response: Response | None) -> list[Mode]:
        funnel = response.excess > verdict.SUSPECT if response and response.worst > verdict.GROSS else None
        return scout(self.target, self.fit.mode, self.fit.seed, funnel, self.budget.tick)

    def _moved(self, base: Refinement, best: Mode) -> Refinement:
        gain = f"{self.fit.mode.loss - best.loss:.0f} nats better{best.cause and f', since {best.cause}'}"
        self.journal.note("another mode", f"it is {gain}")
        return base.after(f"moved to a mode that is {gain}", gaussian=best.gaussian, run=best.run)

    def _chains_cross(self, best: Mode, others: list[Mode]) -> bool:
        """Whether the modes differ only in single groups, which have moves of their own."""
        loc, sd = best.gaussian.loc, best.gaussian.precision.sd
        changed = torch.stack([(each.gaussian.loc - loc).abs() > CHANGED * sd for each in others])
        if changed.sum(1).max() > LARGEST_BLOCK or (place := self._split(best.gaussian)) is None:
            return False
        (plate,) = (each for each in self.target.grouping(loc).plates if (each == place).any())
        return bool(changed[:, plate].sum() == changed.sum())

    def _split(self, gaussian: Gaussian) -> int | None:
        if self._last_split is None or self._last_split[0] is not gaussian:
            self._last_split = gaussian, split_unknown(self.target, gaussian, self.fit.seed, self.budget.tick)
        return self._last_split[1]

    def _unless_split(self, found: Refinement) -> Refinement:
        if not found.diagnosis.reliable or (place := self._split(found.gaussian)) is None:
            return found
        name = self.target.potential.name(place)
        self.journal.note("the next route", f"{name} has a second mode")
        return found.failed(f"{name} has a second mode", (name,), Merit.GAUSSIAN)

    def _checked(self, found: Refinement) -> Refinement:
        """The one check of the draws that `sample` will return. A Gaussian's were checked as it was confirmed."""
        if not found.diagnosis.reliable or (posterior := found.posterior) is None or self.budget.is_stopped:
            return found
        self.budget.tick("checking")
        count = max(FEWEST_CHECKED, min(CHECKED_DRAWS, CHUNK_ELEMENTS // (4 * len(found.gaussian.loc))))
        points = gathered(posterior.draws(count, generator(self.seed, 16)), count)
        if (fault := find_fault(self.target, points, posterior.mean, posterior.sd, self.seed)) is None:
            return found
        problem = f"the draws fail their check against the model, being {fault.kind} around {fault.name}"
        self.journal.note("the next route", problem)
        return found.failed(problem, (fault.name,), Merit.ROUGH_NESTING)

    def _is_curved_graph(self, gaussian: Gaussian) -> bool:
        if self.target.linearise is None or self.over:
            return False
        return verdict.linear_response(self.target, gaussian, self.fit.seed, skew=False).worst > verdict.SLIGHT

    def _factors(self, gaussian: Gaussian) -> Factors | None:
        """If they hold scales to nest over."""
        if not self.target.readable or self.over == []:
            return None
        factors = factors_of(self.target.potential, gaussian.loc, over=self.target.scales)
        return factors if factors is not None and len(factors.held) else None

    def _known(self, base: Refinement) -> Answers:
        """The checks that follow would only repeat a verdict that has been reached."""
        if self.fit.diagnosis is not None and self.fit.diagnosis.evidence != verdict.SHORT_CHAINS and not self.over:
            yield from self._kept(base, self.fit.diagnosis)

    def _confirmed(self, base: Refinement, response: Response | None, converged: bool) -> Answers:
        if response is None and self.target.differentiable and not self.over:
            response = verdict.linear_response(self.target, base.gaussian, self.fit.seed)
        if self.over or (response is not None and response.worst >= verdict.SUSPECT):
            return
        found = verdict.judge_locally(
            self.target, base.gaussian, response, converged, self.fit.seed, "", tick=self.budget.tick, explain=False
        )
        yield from self._kept(base, found)

    def _kept(self, base: Refinement, found: Diagnosis) -> Answers:
        if found.reliable and max(found.mean_error, found.spread_error) < CONFIRMED:
            self.journal.note("the Gaussian", f"{found.evidence} confirms it")
            yield base.after("confirmed the Gaussian, and kept it", diagnosis=found, merit=Merit.FINAL)

    def _nested(self, base: Refinement) -> Answers:
        if (factors := self._factors(base.gaussian)) is None:
            return
        from .nesting.route import UnfitError, nested  # It needs SciPy.

        try:
            found = nested(self.target, base, factors, self.seed, self.budget, insists=bool(self.over))
        except UnfitError as reason:
            self.journal.note("no nesting", str(reason))
            return
        if found.problem:
            self.journal.note("more than nesting", found.problem)
        else:
            self.journal.note("nesting", "the posterior is Gaussian, given its scales")
        yield found

    def _sampled(self, base: Refinement, orders: Sequence[tuple[int, int]]) -> Refinement:
        found = sampled(self.target, base, self.over, orders, self.seed, self.budget)
        self.journal.note("chains", "no quicker route gave the posterior")
        return found
