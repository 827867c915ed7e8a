"""The one step: a pure function from a state to the next. It only calls the rules in the files beside it."""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..._base.errors import NonFiniteError
from ..integration.objective import Objective
from ..options import Options
from . import ladder, starting, stopping
from .averaging import averaged_step
from .pace import Pace
from .properness import count_strikes
from .record import StepRecord
from .search import Outcome, bare_step, least, search
from .state import State
from .sweeps import swept


class Decision(NamedTuple):
    state: State
    name: str
    reason: str


def step(
    objective: Objective, state: State, options: Options, lr: float | Tensor | None = None, period: int = 0
) -> State:
    """One step. `lr` overrides the option, and `period` is the steps in a shuffled pass over the data."""
    lr = options.lr if lr is None else lr
    if not (bool(lr.any()) if isinstance(lr, Tensor) else lr):
        return state
    spent = objective.evaluations
    with torch.no_grad():
        state = _start(objective, state, options, lr)
        level, rough = state.level, state.iterate.moments.at_mean
        if options.stochastic:
            loss = state.iterate.loss
            residual, (state, decision, reason) = _average(objective, state, options, lr, period)
        else:
            state, distance = _move(objective, state, options, lr)
            loss, residual = state.iterate.loss, state.iterate.residual
            state, decision, reason = _decide(objective, state, distance, options)
        if state.problem and (wall := objective.wall(state.gaussian)):
            raise ValueError(f"{wall}.")
        informed, final = state.steps > 1 and not rough, bool(state.converged or state.problem)
        strikes = count_strikes(objective, state.gaussian, state.strikes, informed, final)
    points, evaluations = objective.sizes[level], objective.evaluations - spent
    record = StepRecord(state.steps + 1, loss, residual, points, evaluations, decision, reason)
    return replace(state, steps=record.step, record=record, strikes=strikes)


def _start(objective: Objective, state: State, options: Options, lr: float | Tensor) -> State:
    """Choose the points, and take the expectations unless the last step left them."""
    if options.stochastic:
        objective.redraw(state.steps)
        state = replace(state, evaluated=None, rung=ladder.Rung())
    elif not options.line_search and state.level < objective.first_final:
        state = replace(state, rung=replace(state.rung, level=objective.first_final))
    elif state.rung.wants_points:
        state = _climb(state)
    if state.evaluated is not None:
        return state
    first = options.line_search and not state.steps
    if first and (better := objective.better_start(state.gaussian)) is not None:
        return state.at(starting.first_iterate(objective, better, state.level, True, False))
    if first and objective.scales is not None and options.is_default_update and least(lr) == 1:
        return state.at(swept(objective, state.gaussian, state.level, options))
    return state.at(starting.first_iterate(objective, state.gaussian, state.level, options.line_search, first))


def _move(objective: Objective, state: State, options: Options, lr: float | Tensor) -> tuple[State, float]:
    """Propose updates until one is accepted. Also return how far this level's optimum then is, in sds."""
    start, rung, outcome = state.iterate, state.rung, None
    at_rest = state.problem or stopping.is_rounding(start) or (state.converged and state.stall.idle > 2)
    if not options.line_search:
        outcome = Outcome(bare_step(objective, start, rung.level, lr, options), state.pace, state.momentum.emptied(), 1)
    elif not at_rest:
        outcome = search(objective, start, rung.level, lr, options, state.pace, state.momentum)
    if outcome is None:
        state = replace(state, pace=Pace(), momentum=state.momentum.emptied(), stall=state.stall.after_no_step())
        return state, stopping.distance_left(start, start, 0.0, state.momentum.slowness)
    trial = outcome.trial
    can_leave = rung.level + 1 < len(objective.sizes) or trial.iterate.residual < stopping.TOLERABLE
    stall = state.stall.after(trial, outcome.rate, least(lr), can_leave)
    state = replace(state.at(trial.iterate), pace=outcome.pace, momentum=outcome.momentum, stall=stall)
    move = trial.length / max(outcome.rate * least(lr), 1e-300)
    return state, stopping.distance_left(start, trial.iterate, move, state.momentum.slowness)


def _decide(objective: Objective, state: State, distance: float, options: Options) -> Decision:
    """Choose between more steps, more points and stopping."""
    end, rung, stuck = state.iterate, state.rung, state.stall.stuck
    if state.problem:
        return Decision(state, "give up", state.problem)
    if state.converged and end.residual < stopping.TOLERABLE:
        return Decision(state, "converged", "it still is")
    state, left = replace(state, converged=False), f"{distance:.2g} sd from this rule's optimum"

    if starting.is_time_to_look_up(objective, state.steps + 1, distance) and options.is_default_update:
        fresh = None
        with suppress(NonFiniteError):
            fresh = swept(objective, starting.with_raised_scales(objective, end.gaussian), rung.level, options)
        if fresh is not None and fresh.loss < end.loss - 1:
            state = State(fresh.gaussian, fresh, state.steps, rung=ladder.Rung(rung.level))
            return Decision(state, "restart", "a scale had collapsed, and a start from wide scales is better")

    if rung.level < objective.first_final:
        if stuck or distance < ladder.ROUGH_TOLERANCE:
            objective.audit(end, rung.level)
            return Decision(_climb(state), "add points", f"the rough rule has done its part, {left}")
        return Decision(state, "continue", left)

    has_more = rung.level + 1 < len(objective.sizes) and options.line_search
    furthest = max(distance, stopping.distance_hidden(objective, end, rung.level))
    settled = furthest < stopping.closeness(objective, end, rung.level, options)
    settled = settled or (stuck and end.residual < stopping.TOLERABLE)
    error = rung.error(objective, end, state.momentum.slowness, has_more)
    if not (settled or stuck or ladder.is_comparable(distance, error)):
        return Decision(state, "continue", left)
    jitters = stuck and not settled
    wanted = jitters or ladder.is_coarse(objective, end, rung.level, error, options.tolerance)
    rounded = wanted and rung.level > objective.first_final and stopping.lost_in_rounding(objective, end)
    if wanted and has_more and not rounded:
        is_unsettled = jitters or stopping.WORST_ERROR < error < math.inf
        if is_unsettled and (futile := stopping.not_worth_polishing(objective, end, rung.level, state.steps, options)):
            return Decision(replace(state, problem=futile), "give up", futile)
        reason = "the steps jitter" if jitters else f"the cubature's error is about {error:.2g} sd"
        return Decision(replace(state, rung=replace(rung, wants_points=True)), "add points", reason)
    if not (settled or stuck):
        return Decision(state, "continue", left)

    problem = (
        stopping.below_resolution(objective, end)
        or (rounded if jitters or error > stopping.TOLERABLE else None)
        or objective.audit(end, rung.level)
        or (stopping.not_stationary(objective, end, distance) if jitters else None)
        or stopping.out_of_points(objective, end, rung.level, error)
    )
    if problem:
        return Decision(replace(state, problem=problem), "give up", problem)
    return Decision(replace(state, converged=True), "converged", f"{left}, whose error is about {error:.2g} sd")


def _climb(state: State) -> State:
    """Go on with the next level's points. They shift V's gradient, but hardly its curvature, so the secants stay."""
    stale = state.iterate.moments.at_mean or state.stall.stuck
    momentum = state.momentum.emptied() if stale else state.momentum
    pace = Pace(damping=max(state.pace.damping, 0.5))
    return replace(state.forget(), rung=state.rung.above(state.iterate), pace=pace, momentum=momentum)


def _average(
    objective: Objective, state: State, options: Options, lr: float | Tensor, period: int
) -> tuple[float, Decision]:
    ends_pass = period > 0 and (state.steps + 1) % period == 0
    gaussian, pace, average = averaged_step(objective, state.iterate, state.pace, state.average, options, lr)
    average, error = average.close_pass(gaussian, period) if ends_pass else (average, average.error)
    converged = average.suffices(error, options.closeness, period)
    state = replace(state, gaussian=gaussian, evaluated=None, pace=pace, average=average, converged=converged)
    reason = f"an average of {average.count:.0f} batches leaves an error of {error:.2g} sd"
    return error, Decision(state, "converged" if converged else "continue", reason)
