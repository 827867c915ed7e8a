"""The step controller: a pure function from a state to the next one.

It finds a usable start, takes one searched update, and decides whether to add points or to stop.
"""

from __future__ import annotations

import itertools
import math
from dataclasses import replace

import torch
from torch import Tensor

from ..algebra.gaussian import Gaussian, Iterate
from ..errors import ImproperPosteriorError, NonFiniteError
from ..integration.objective import Objective
from ..options import Options
from .averaging import averaged_step
from .search import Outcome, Trial, bare_step, least, search
from .state import Pace, State

SHRINKS = (1.0, 0.5, 0.05, 1e-3, 1e-6, 1e-10)
ROUGH_TOLERANCE = 0.2
ROUGH_STEPS = 60
# The cubature error, in sds, at which to stop adding points.
ACCURACY = 0.03
# A residual, or a cubature error, this small is harmless when rounding or cost rule out a smaller one.
TOLERABLE = 0.1
ROUNDING = 1e-9
PATIENCE = 40
STIFF = 0.02


def step(
    objective: Objective, state: State, options: Options, lr: float | Tensor | None = None, period: int = 0
) -> State:
    """One step. `lr` overrides the option, and `period` is the steps in a shuffled pass over the data."""
    lr = options.lr if lr is None else lr
    with torch.no_grad():
        if not bool(torch.as_tensor(lr).any()):
            return state
        if options.stochastic:
            objective.redraw(state.steps)
            state = _evaluate(objective, replace(state, evaluated=None, level=0), options)
            state = averaged_step(objective, state, options, lr, period)
        else:
            state = _full_batch_step(objective, state, options, lr)
        if state.problem and (wall := objective.wall(state.gaussian)):
            raise ValueError(f"{wall}.")
        return _check_proper(objective, replace(state, steps=state.steps + 1))


def _full_batch_step(objective: Objective, state: State, options: Options, lr: float | Tensor) -> State:
    if not options.line_search:
        state = replace(state, level=max(state.level, objective.first_final))
    if state.wants_points:
        state = _next_level(objective, state)
    state = _evaluate(objective, state, options)
    start = state.iterate
    if not options.line_search:
        trial = bare_step(objective, start, state.level, lr, options)
        outcome: Outcome | None = Outcome(trial, state.pace, (), 1.0)
    elif state.problem or start.residual < ROUNDING or (state.converged and state.idle > 2):
        outcome = None
    else:
        outcome = search(objective, start, state.level, lr, options, state.pace, state.history)

    if outcome is None:
        end, move = start, 0.0
        state = replace(state, pace=Pace(), history=(), idle=state.idle + PATIENCE)
    else:
        end, move = outcome.trial.iterate, _length(outcome.trial) / max(outcome.rate * least(lr), 1e-300)
        state = _record(objective, state, outcome, least(lr))
    state = replace(state, loss=end.loss, residual=end.residual, level_steps=state.level_steps + 1)
    if state.problem or (state.converged and end.residual < TOLERABLE):
        return state
    if state.pace.damping < STIFF and end.residual > 10 and state.level < objective.first_final:
        # One point on a steep wall dominates the expectations. A narrower q leaves the wall.
        narrower = Gaussian(end.gaussian.loc, end.gaussian.precision.scaled(0.03))
        return replace(state.forget(), gaussian=narrower, pace=Pace(floor=0.2, budget=1.0))
    # What is left to go, if the remaining steps shrink the residual as the last one did. Along a slow
    # direction a residual r means an error of r·slowness, in a q that is too narrow by the root of that.
    remaining = move * min(1.0, end.residual / max(start.residual - end.residual, 1e-300))
    distance = max(end.residual * math.sqrt(state.slowness), remaining)
    return _judge(objective, replace(state, converged=False), distance, options)


def _length(trial: Trial) -> float:
    """A step's length in sds. The leniency that its worst coordinate will get is not for a shift that all share."""
    precision = trial.iterate.gaussian.precision
    shared = math.sqrt(2 * abs(trial.trapezoid) / precision.dim)
    return max(trial.move, shared * precision.leniency)


def _record(objective: Objective, state: State, outcome: Outcome, lr: float) -> State:
    """Take the step, and note whether it made progress."""
    end = outcome.trial.iterate
    merit = end.moments.value if objective.seeks_mode(state.level) else end.loss
    idle = 0.0
    if end.residual > 0.9 * state.best_residual and merit > state.best_loss - 0.01:
        # Kinks make the sampled gradient jump, so the steps jitter or shrink. Only more points help then.
        jitters = outcome.trial.change > 0 or outcome.rate < 0.1
        can_leave = state.level + 1 < len(objective.sizes) or end.residual < TOLERABLE
        idle = state.idle + lr * (PATIENCE / 4 if jitters and can_leave else 1)
    return replace(
        state,
        gaussian=end.gaussian,
        evaluated=end,
        pace=outcome.pace,
        history=outcome.history,
        slowness=max(state.slowness, outcome.stretch),
        best_residual=min(state.best_residual, end.residual),
        best_loss=min(state.best_loss, merit),
        idle=idle,
    )


def _next_level(objective: Objective, state: State) -> State:
    # More points shift V's gradient, but hardly its curvature, so the secants stay good.
    history = () if objective.seeks_mode(state.level) or state.idle >= PATIENCE else state.history
    anchor = state.gaussian.loc, state.gaussian.precision.sd
    pace = Pace(damping=max(state.pace.damping, 0.5))
    return replace(state.forget(), level=state.level + 1, level_steps=0, anchor=anchor, pace=pace, history=history)


def _evaluate(objective: Objective, state: State, options: Options) -> State:
    """Take the expectations. If they overflow, look for a better centre (at the start) or a smaller scale."""
    if state.evaluated is not None:
        return state
    given = state.gaussian
    first = objective.moments(given, state.level)
    centres, shrinks = [given.loc], SHRINKS if options.line_search else SHRINKS[:1]
    if options.line_search and state.steps == 0:
        centres = objective.centres(given.loc, first.value if first.finite else math.inf)
    for centre, shrink in itertools.product(centres, shrinks):
        if centre is given.loc and shrink == 1:
            iterate = Iterate(given, first)
        else:
            gaussian = Gaussian(centre, given.precision.scaled(shrink))
            iterate = Iterate(gaussian, objective.moments(gaussian, state.level))
        if iterate.moments.finite:
            return replace(state, gaussian=iterate.gaussian, evaluated=iterate)
    wall = objective.wall(given)
    raise NonFiniteError(f"{wall}." if wall else objective.explain(given, state.level))


def _judge(objective: Objective, state: State, distance: float, options: Options) -> State:
    """Decide between more steps, more points and stopping, at `distance` sds from this level's optimum."""
    end, level, stuck = state.iterate, state.level, state.idle >= PATIENCE
    if level < objective.first_final:
        if distance < ROUGH_TOLERANCE or stuck or (state.level_steps >= ROUGH_STEPS and distance < 10):
            objective.audit(end, level)
            return _next_level(objective, state)
        return state

    has_more = level + 1 < len(objective.sizes) and options.line_search
    leniency, error = end.gaussian.precision.leniency, _cubature_error(objective, state, has_more)
    settled = distance < options.tolerance * leniency or (stuck and end.residual < TOLERABLE)
    # A target that has already needed more points is far from Gaussian, and two rules may agree by luck.
    accuracy = ACCURACY * (1.0 if level == objective.first_final else 0.4)
    coarse = max(error / leniency, end.moments.error) > accuracy
    if has_more and ((stuck and not settled) or (coarse and (settled or distance < 0.05))):
        return replace(state, wants_points=True)
    if not (settled or stuck):
        return state

    problem = objective.audit(end, level)
    if problem is None and not settled:
        precision = end.gaussian.precision
        worst = int((precision.solve(end.moments.gradient) / precision.sd).abs().argmax())
        problem = (
            f"no step lowers the loss, though it is {distance:.2g} sd from stationary, most of all along "
            f"{objective.name(worst)}. The posterior may be improper, have a hard boundary or a jump there, or be "
            "too narrow for the dtype: add a prior, transform the unknown, or use float64"
        )
    coarsest, index = (end.gaussian.loc.abs() * objective.eps / end.gaussian.precision.sd).max(0)
    if float(coarsest) > 1:
        problem = (
            f"the sd of {objective.name(int(index))} is below the rounding error of its mean. Subtract an offset "
            "from it, or use float64"
        )
    if problem is None and error > leniency * TOLERABLE:
        problem = (
            f"the answer is still uncertain by {error:.2g} sd at {objective.sizes[level]:,} points, the most "
            "allowed. The posterior is far from Gaussian: reparameterise the model, or run NUTS"
        )
    return replace(state, converged=problem is None, problem=problem)


def _cubature_error(objective: Objective, state: State, has_more: bool) -> float:
    """The error of this level's answer, judged by how far it lies from the last level's."""
    shrinkage = None if state.anchor is None else objective.shrinkage(state.level)
    if state.anchor is None or shrinkage is None:
        return math.inf if has_more else 0.0
    return shrinkage * float(objective.discounted(state.gaussian.shifts(*state.anchor), state.slowness).max())


def _check_proper(objective: Objective, state: State) -> State:
    """Raise if the Gaussian keeps widening or running off beyond what the floats resolve."""
    precision = state.gaussian.precision
    widest, index = torch.maximum(precision.sd, state.gaussian.loc.abs()).max(0)
    culprit = int(index) if float(widest) > objective.eps**-2 else None
    if culprit is None and state.steps > 2 and not objective.seeks_mode(state.level):
        culprit = precision.unresolved(objective.eps)
    if culprit is None:
        return replace(state, strikes=0) if state.strikes else state
    if state.strikes < 5 and not (state.converged or state.problem):
        return replace(state, strikes=state.strikes + 1)
    raise ImproperPosteriorError(improper_message(objective.name(culprit), objective.eps))


def improper_message(name: str, eps: float) -> str:
    rounding = " If it is proper but extremely correlated, centre the predictors or use float64." * (eps > 1e-10)
    return (
        f"The posterior looks improper: {name} is unconstrained, alone or together with other unknowns (a "
        f"free gauge). Give it a proper prior, or remove the redundant unknown.{rounding}"
    )
