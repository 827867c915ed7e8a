"""The line search: find an update that lowers V."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..._base.errors import NonFiniteError
from ..algebra.gaussian import Iterate
from ..algebra.update import Origin, Proposal, update
from ..integration.objective import Objective
from ..options import Options
from .acceleration import Momentum, extrapolate
from .pace import LOWEST_FLOOR, Pace
from .trial import Trial, attempt

# Each failure cuts the promised fall by half or more, so this many reach the floats' resolution.
MAX_TRIALS = 25
# Two failures on steps shorter than this, in sds, show that no step lowers V.
BRIEF_MOVE = 1e-3


@dataclass(frozen=True)
class Outcome:
    trial: Trial
    pace: Pace
    momentum: Momentum
    rate: float


def least(lr: float | Tensor) -> float:
    return float(lr.min()) if isinstance(lr, Tensor) else lr


def bare_update(start: Iterate, rate: float | Tensor, options: Options) -> Proposal:
    try:
        return update(Origin.at(start), rate, options)
    except torch.linalg.LinAlgError as error:
        raise ValueError(
            f"The bare update failed: {error}. Use line_search=True, a smaller lr, or a better start."
        ) from error


def bare_step(objective: Objective, start: Iterate, level: int, lr: float | Tensor, options: Options) -> Trial:
    gaussian = bare_update(start, lr, options).gaussian
    trial = attempt(objective, start, gaussian, level)
    if trial is None:
        raise NonFiniteError(
            "The bare update stepped to where the model is not finite. Use line_search=True or a smaller lr."
        )
    return trial


def search(
    objective: Objective,
    start: Iterate,
    level: int,
    lr: float | Tensor,
    options: Options,
    pace: Pace,
    momentum: Momentum,
) -> Outcome | None:
    """Try the accelerated update, then ever more careful plain ones. None if none of them lowers V."""
    at_mean, origin = start.moments.at_mean, None
    if momentum.history and not at_mean:
        origin, history, length = extrapolate(start, momentum.history, least(lr), momentum.radius)
        momentum = replace(momentum, history=history)
    if origin is not None:
        proposal = update(origin, pace.damping * lr, options, pace.floor)
        trial = None if proposal.repaired else attempt(objective, start, objective.complete(origin, proposal), level)
        momentum = momentum.resized(length, trial is not None and trial.acceptable)
        if trial is not None and trial.acceptable:
            return Outcome(trial, pace.after_acceleration(trial), momentum.extended(start, trial, True), pace.damping)

    origin, brief_trials = Origin.at(start), 0
    for failures in range(MAX_TRIALS):
        if at_mean:
            # The precision takes no part in the expectations, so only the mean step needs care.
            pace = Pace(floor=LOWEST_FLOOR, budget=pace.budget if failures else math.inf)
        proposal, pace = _propose(origin, lr, options, pace)
        gaussian = objective.complete(origin, proposal) if failures < 2 else proposal.gaussian
        trial = attempt(objective, start, gaussian, level)
        if trial is not None and trial.acceptable:
            unconstrained = not proposal.repaired and proposal.fall < 0.99 * pace.budget
            useful = trial.quadratic and unconstrained
            momentum = momentum.extended(start, trial, False) if useful else momentum.emptied()
            return Outcome(trial, pace.after_success(trial, proposal, failures == 0, least(lr)), momentum, pace.damping)
        brief_trials += trial is not None and trial.move < BRIEF_MOVE
        if brief_trials > 1:
            break
        pace = pace.after_failure(trial, proposal, failures)
    return None


def _propose(origin: Origin, lr: float | Tensor, options: Options, pace: Pace) -> tuple[Proposal, Pace]:
    """The update at this pace or, if that needs a crude repair, at a somewhat slower one that does not."""
    first = None
    for share in (1.0, 0.5, 0.25, 0.125):
        proposal = update(origin, share * pace.damping * lr, options, pace.floor, pace.reach, pace.budget)
        if not proposal.crude:
            return proposal, replace(pace, damping=share * pace.damping)
        first = first or proposal
    assert first is not None
    return first, pace
