"""Go on from a Gaussian to the right posterior: a plan of methods, cheapest first, within one budget."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from functools import cache, partial
from typing import Any

import torch
from torch import Tensor

from .._base.pulse import OutOfTime
from .._chains.budget import Budget
from .._chains.spaces import MAX_ADAPTED
from .._core.algebra.gaussian import Gaussian
from .._factors.path import factors_of
from .._verdict import judgement as verdict
from .._verdict.diagnosis import Diagnosis
from .._verdict.modes.scouting import Mode, scout
from .._verdict.scales import Scales, find_scales
from .._verdict.target import Target
from .answer import Merit, Refinement
from .methods import MAX_RECENTRED, Methods, Nesting
from .nesting.conditional import Carried, Conditional, Split

# A Gaussian is left as it is if its estimated errors are below this.
CONFIRMED = 0.12
# A least-squares problem with more unknowns than this is only linearised, and not sampled.
MAX_SAMPLED_GRAPH = 600
# Nesting may cost this many times what chains would if all went well, which in a funnel it does not.
PATIENCE = 4.0
UNCHECKED = Diagnosis(False, "Not reliable: it has yet to be checked.")
Answers = Iterator[Refinement]


def unchecked(gaussian: Gaussian) -> Refinement:
    return Refinement(gaussian, UNCHECKED)


def stopped(best: Refinement, how: str) -> Refinement:
    problem = f"refinement {how}, and this is its best answer so far"
    return best.failed(problem, (), best.merit).after(how, was_stopped=True)


def refine(
    target: Target, home: Mode, converged: bool, over: Sequence[int] | None, seed: int, budget: Budget
) -> Refinement:
    """The best of the plan's answers. Ctrl-C and the end of the time return the best so far."""

    def task() -> Refinement:
        best = unchecked(home.gaussian)
        try:
            for found in Plan(target, over, seed, budget).answers(best, home, converged):
                best = found if _rank(found) >= _rank(best) else best
                if best.merit == Merit.FINAL:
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


def _rank(answer: Refinement) -> tuple[Merit, float]:
    return answer.merit, answer.diagnosis.effective_draws if answer.diagnosis.evidence == "chains" else 0


class Plan:
    """Each part yields the answers that it reaches. Nothing after a final one is computed."""

    def __init__(self, target: Target, over: Sequence[int] | None, seed: int, budget: Budget) -> None:
        self.target, self.over, self.seed, self.budget = target, over, seed, budget
        self.methods = Methods(target, seed, budget)

    def answers(self, base: Refinement, home: Mode, converged: bool, scouted: bool = False) -> Answers:
        target, seed, tick, gaussian = self.target, self.seed, self.budget.tick, base.gaussian
        tick("checking")
        if target.is_large and self._is_convex(gaussian):  # Nesting costs less than the checks that might spare it.
            yield from self._beyond(base, ())
            return
        may_linearise = target.differentiable and target.linearise is not None and not self.over
        if may_linearise and verdict.linear_response(target, gaussian, seed, skew=False).worst > verdict.SLIGHT:
            yield (linearised := self.methods.linearised(base))
            if len(gaussian.loc) <= MAX_SAMPLED_GRAPH:
                sampled = self.methods.sampled(linearised, linearised.gaussian, (), is_last=True)
                yield sampled if sampled.diagnosis.reliable else linearised
            return
        response = verdict.linear_response(target, gaussian, seed) if target.differentiable else None
        if response is not None and not scouted:
            funnel = response.excess > verdict.SUSPECT if response.worst > verdict.GROSS else None
            best, *others = modes = scout(target, home, seed, funnel, tick)
            if others:
                yield self.methods.mixed(base, modes)
            if best.run is not None:
                action = f"moved to a mode that is {home.loss - best.loss:.0f} nats better"
                yield (moved := base.after(action, gaussian=best.gaussian, run=best.run))
                yield from self.answers(moved, best, True, scouted=True)
                return
            home = best
        if not self.over and (response is None or response.worst < verdict.GROSS):
            diagnosis = verdict.judge_locally(target, gaussian, response, converged, seed, "", tick=tick, explain=False)
            if diagnosis.reliable and max(diagnosis.mean_error, diagnosis.spread_error) < CONFIRMED:
                yield base.after("confirmed the Gaussian, and kept it", diagnosis=diagnosis, merit=Merit.FINAL)
        yield from [self.methods.resampled(base)] if response is None else self._beyond(base, home.orders)

    def _factors(self, gaussian: Gaussian) -> Any:
        """If they hold the scales that are wanted."""
        factors = factors_of(self.target.potential, gaussian.loc) if self.target.readable and self.over != [] else None
        if factors is None or not len(factors.held) or factors.walks is not None:
            return None
        return factors if self.over is None or sorted(self.over) == factors.held.tolist() else None

    def _is_convex(self, gaussian: Gaussian) -> bool:
        """Whether it is a hierarchy that has one mode given its scales."""
        if (factors := self._factors(gaussian)) is None:
            return False
        loc = gaussian.loc.numpy()
        return bool(factors.is_convex(loc[factors.held], loc[factors.rest]))

    def _beyond(self, base: Refinement, orders: Sequence[tuple[int, int]]) -> Answers:
        """Nesting alone; then chains; then chains that jump between nodes; and last, chains with all that is left."""
        methods, gaussian, name = self.methods, base.gaussian, self.target.potential.name
        # Chains take a funnel out by recentring, or else only the nodes do.
        most = MAX_ADAPTED if self._is_convex(gaussian) else MAX_RECENTRED
        nodes_first = bool(self.over) or len(gaussian.loc) > most
        conditional, found = self._conditional(gaussian)
        scales, is_futile = found.places, found.leave_funnels and not nodes_first
        nesting = None if is_futile else self._nested(base, conditional(), nodes_first)
        if nesting is not None:
            yield nesting.answer
        if nesting is not None and nesting.is_whole and nodes_first:
            yield methods.sampled_at_nodes(nesting)
        has_fallback = bool(scales) and not nodes_first
        start = nesting.mixture.gaussian() if nesting and nesting.is_whole and not nodes_first else gaussian
        yield (sampled := methods.sampled(base, start, orders, is_last=not has_fallback))
        if not has_fallback or self.budget.left <= self.budget.gradients // 10:
            return
        if (nesting is None or not nesting.is_whole) and (
            nesting := self._nested(base, conditional(), True)
        ) is not None:
            yield nesting.answer
        if nesting is None or not nesting.is_whole:
            # Jumps between rough nodes succeed only over few scales: the one that held the chains up.
            culprits = [place for place in scales if name(place) in sampled.diagnosis.parameters]
            nesting = self._nested(base, self._black_box(gaussian, culprits or scales[:2], Carried), True)
        if nesting is not None and nesting.is_whole:
            yield methods.sampled_at_nodes(nesting)
        if self.budget.left > self.budget.gradients // 10 and (seen := sampled.posterior) is not None:
            wider = gaussian.precision.stretched(seen.sd / gaussian.precision.sd)
            yield methods.sampled(base, Gaussian(seen.mean, wider), orders, is_last=True)

    def _conditional(self, gaussian: Gaussian) -> tuple[Callable[[], Any], Scales]:
        """What fits the nodes, if anything can, made when it is first called for; and the scales."""
        target, budget = self.target, self.budget
        if (factors := self._factors(gaussian)) is not None:
            from .nesting.factored import Factored

            return cache(partial(Factored, target, gaussian, factors, budget.spend)), Scales(
                factors.held.tolist(), True
            )
        found = Scales([*(self.over or ())], True)
        if self.over is None:
            found = find_scales(target, gaussian, self.seed, tick=budget.tick)
        can_nest = found.places and found.enough
        return cache(lambda: self._black_box(gaussian, found.places, Conditional) if can_nest else None), found

    def _black_box(self, gaussian: Gaussian, places: list[int], kind: type[Conditional]) -> Conditional | None:
        with suppress(NotImplementedError):  # Autograd has no second derivative of the model, which chains do not need.
            return kind(self.target.potential, gaussian, Split.of(places, gaussian.loc), self.seed, self.budget.spend)
        return None

    def _nested(self, base: Refinement, conditional: Any, for_chains: bool) -> Nesting | None:
        if conditional is None:
            return None
        self.budget.tick("nesting")
        # Where the factors' nodes come first, each gradient of the chains would need their factorisation too.
        insists = self.over or (for_chains and not isinstance(conditional, Conditional))
        patience = PATIENCE * (3 if for_chains or self.target.is_large else 1)
        return self.methods.nested(base, conditional, math.inf if insists else patience, for_chains)
