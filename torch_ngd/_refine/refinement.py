"""Go on from a Gaussian to the right posterior: confirm it, nest it over its scales, or run chains."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, NamedTuple

import torch
from torch import Tensor

from .._base.log import Journal
from .._base.pulse import OutOfTime, listening
from .._chains.budget import Budget
from .._core.algebra.gaussian import Gaussian
from .._factors.path import factors_of
from .._verdict import judgement as verdict
from .._verdict.checks.response import Response
from .._verdict.diagnosis import Diagnosis
from .._verdict.modes.scouting import Mode, scout
from .._verdict.target import Target
from . import fallbacks
from .answer import Merit, Refinement
from .sampling import sampled

if TYPE_CHECKING:
    from .._factors.model import Factors

# A Gaussian is left as it is if its estimated errors are below this.
CONFIRMED = 0.12
# A least-squares problem with more unknowns than this is only linearised, and not sampled.
MAX_SAMPLED_GRAPH = 600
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

    def task() -> Refinement:
        best = unchecked(fit.mode.gaussian)
        try:
            with listening(budget.beat):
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

    def answers(self, base: Refinement) -> Answers:
        target, gaussian, home, converged = self.target, base.gaussian, self.fit.mode, self.fit.converged
        self.budget.tick("checking")
        if not target.differentiable:
            yield from self._confirmed(base, None, converged)
            self.journal.note("importance sampling", "the potential has no gradient")
            yield fallbacks.resampled(target, base, self.seed)
            return
        if self._is_curved_graph(gaussian):
            self.journal.note("the Gauss–Newton covariance", "the least-squares problem is curved")
            yield (linearised := fallbacks.linearised(target, base))
            if len(gaussian.loc) <= MAX_SAMPLED_GRAPH and (found := self._sampled(linearised, ())).diagnosis.reliable:
                yield found
            return
        nests_first = target.is_large and self._is_convex(gaussian)  # That costs less than the checks.
        if nests_first:
            yield from self._nested(base)
        if self.fit.diagnosis is not None and self.fit.diagnosis.evidence != verdict.SHORT_CHAINS and not self.over:
            yield from self._kept(base, self.fit.diagnosis)  # The checks below would only repeat it.
        response = verdict.linear_response(target, gaussian, self.fit.seed)
        if not nests_first:
            funnel = response.excess > verdict.SUSPECT if response.worst > verdict.GROSS else None
            best, *others = modes = scout(target, home, self.fit.seed, funnel, self.budget.tick)
            if others:
                self.journal.note("a Gaussian at each mode", f"{len(modes)} modes have like mass")
                yield fallbacks.mixed(target, base, modes, self.seed)
            if best.run is not None:
                gain = f"{home.loss - best.loss:.0f} nats better"
                self.journal.note("another mode", f"it is {gain}")
                yield (base := base.after(f"moved to a mode that is {gain}", gaussian=best.gaussian, run=best.run))
                response, converged = verdict.linear_response(target, best.gaussian, self.fit.seed), True
            home = best
        yield from self._confirmed(base, response, converged)
        if not nests_first:
            yield from self._nested(base)
        yield self._sampled(base, home.orders)

    def _is_curved_graph(self, gaussian: Gaussian) -> bool:
        if self.target.linearise is None or self.over:
            return False
        return verdict.linear_response(self.target, gaussian, self.fit.seed, skew=False).worst > verdict.SLIGHT

    def _factors(self, gaussian: Gaussian) -> Factors | None:
        """If they hold scales to nest over."""
        if not self.target.readable or self.over == []:
            return None
        factors = factors_of(self.target.potential, gaussian.loc, over=self.over)
        return factors if factors is not None and len(factors.held) else None

    def _is_convex(self, gaussian: Gaussian) -> bool:
        """Whether it is a hierarchy that has one mode given its scales."""
        if (factors := self._factors(gaussian)) is None:
            return False
        loc = factors.levels(gaussian.loc).numpy()
        return bool(factors.is_convex(loc[factors.held], loc[factors.rest]))

    def _confirmed(self, base: Refinement, response: Response | None, converged: bool) -> Answers:
        if self.over or (response is not None and response.worst >= verdict.GROSS):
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
        from .nesting.route import UnfitError, nested  # It needs numba.

        try:
            found = nested(self.target, base, factors, self.seed, self.budget, insists=bool(self.over))
        except UnfitError as reason:
            self.journal.note("no nesting", str(reason))
            return
        self.journal.note("nesting" if found.diagnosis.reliable else "more than nesting", found.reason)
        yield found

    def _sampled(self, base: Refinement, orders: Sequence[tuple[int, int]]) -> Refinement:
        found = sampled(self.target, base, self.over, orders, self.seed, self.budget)
        self.journal.note("chains", "no quicker route gave the posterior")
        return found
