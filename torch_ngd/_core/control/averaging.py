"""Steps on minibatches: a rate that decays so as to average their noise, and rises again on drift."""

from __future__ import annotations

import math
from dataclasses import replace

import torch
from torch import Tensor

from ..algebra.gaussian import Gaussian
from ..algebra.update import Origin, update
from ..integration.objective import Objective
from ..options import Options
from .search import bare_update, search
from .state import Average, Pace, State

# For pure noise, the squared sum of some steps is about the sum of their squares. This much more is drift.
DRIFT = 6.0
WINDOW = 10
# The Monte Carlo error to stop at, in posterior sds, as a multiple of the `tolerance` option.
ERROR_PER_TOLERANCE = 15.0


def averaged_step(objective: Objective, state: State, options: Options, lr: float | Tensor, period: int) -> State:
    """Update at the rate 2/(k + 3), which averages the batches' natural parameters with linear weights."""
    start, average, pace = state.iterate, state.average, state.pace
    rate = 2 / (average.count + 3)
    if options.line_search:
        proposal = update(Origin.at(start), rate * lr, options, pace.floor)
        gaussian = proposal.gaussian
        if proposal.repaired or proposal.fall >= average.trusted:
            gaussian, pace, trusted = _checked(objective, state, options, rate * lr, proposal.fall)
            average = replace(average, trusted=trusted)
    else:
        gaussian = bare_update(start, rate * lr, options).gaussian

    old, sd = state.gaussian, gaussian.precision.sd
    shift = torch.stack([(gaussian.loc - old.loc) / sd, (sd / old.precision.sd).log()])
    average = _record(average, shift, rate * float(torch.as_tensor(lr).max()))
    state = replace(state, gaussian=gaussian, evaluated=None, pace=pace, average=average, loss=start.loss)

    error = math.sqrt(average.variance)
    if period and (state.steps + 1) % period == 0:
        # A shuffled pass cancels most of its own noise, so at its end the true error is far smaller.
        if state.anchor is not None:
            passes = average.count / period
            error = min(error, float(gaussian.shifts(*state.anchor).max()) * math.sqrt(passes))
        state = replace(state, anchor=(gaussian.loc, sd))
    enough = average.count >= max(5 * WINDOW, 3 * period)
    return replace(state, residual=error, converged=enough and error < ERROR_PER_TOLERANCE * options.tolerance)


def _checked(
    objective: Objective, state: State, options: Options, rate: float | Tensor, fall: float
) -> tuple[Gaussian, Pace, float]:
    """A step that lowers V on its own batch, and the size up to which later steps may skip this check."""
    outcome = search(objective, state.iterate, 0, rate, options, Pace(floor=state.pace.floor))
    if outcome is None:
        return state.gaussian, state.pace, 0.0
    reliable = outcome.rate == 1 and outcome.trial.quadratic and state.average.count > WINDOW
    return outcome.trial.iterate.gaussian, outcome.pace, 2 * fall if reliable else 0.0


def _record(average: Average, shift: Tensor, rate: float) -> Average:
    """Add a step (its shifts of the means and the log sds) to the window, and look for drift."""
    squares = (shift**2).mean(1)
    variance = (1 - rate) ** 2 * average.variance + float(squares[0])
    drift = shift if average.drift is None else average.drift + shift
    energy = squares if average.energy is None else average.energy + squares
    travelled = (drift**2).mean(1)
    if bool(((travelled > DRIFT * energy) & (drift.abs().amax(1) > 0.05)).any()):
        return Average(count=average.count / 4, variance=variance)
    if average.window >= max(WINDOW, average.count / 2):
        return Average(count=average.count + 1, variance=variance, trusted=average.trusted)
    return Average(average.count + 1, average.window + 1, drift, energy, variance, average.trusted)
