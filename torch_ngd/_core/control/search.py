"""The line search: find an update that lowers V."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..algebra.gaussian import Gaussian, Iterate
from ..algebra.update import Origin, Proposal, update
from ..errors import NonFiniteError
from ..integration.objective import Objective
from ..options import Options
from .acceleration import extrapolate, thinned
from .state import Pace, Secant

MAX_TRIALS = 25
LOWEST_FLOOR = 1e-10
SLACK_PER_UNKNOWN = 0.01


@dataclass(frozen=True)
class Trial:
    """An evaluated step, and how V behaved along it."""

    iterate: Iterate
    change: float
    start_slope: float
    end_slope: float
    move: float
    """The largest shift of a mean or a log sd, in sds."""
    rescaling: float
    """The largest shift of a log sd."""

    @property
    def trapezoid(self) -> float:
        """The change in V that its slopes imply. Rounding in V itself does not touch it."""
        return 0.5 * (self.start_slope + self.end_slope)

    @property
    def quadratic(self) -> bool:
        """Whether a quadratic describes V along the step."""
        agrees = abs(self.change - self.trapezoid) < 0.05 * abs(self.start_slope)
        return self.move < 0.5 or (agrees and self.rescaling < 0.1)

    @property
    def acceptable(self) -> bool:
        # Rounding, or a cubature that is not exactly V's own derivative, can hide a true fall in V. Over a
        # short step the slopes are the better witness.
        slack = min(-0.25 * self.start_slope, SLACK_PER_UNKNOWN * self.iterate.gaussian.precision.dim)
        short = self.move < 0.5 or self.change < slack
        return self.change < 0 or (short and self.start_slope < 0 and self.trapezoid < 0)


@dataclass(frozen=True)
class Outcome:
    trial: Trial
    pace: Pace
    history: tuple[Secant, ...]
    rate: float
    stretch: float = 1.0
    """How much longer acceleration made the step than the natural gradient."""


def least(lr: float | Tensor) -> float:
    return float(lr.min()) if isinstance(lr, Tensor) else lr


def attempt(objective: Objective, start: Iterate, gaussian: Gaussian, level: int) -> Trial | None:
    """Evaluate a proposal. None if anything about it is not finite."""
    old, new = start.gaussian.precision, gaussian.precision
    move = float(gaussian.shifts(start.gaussian.loc, old.sd).max())
    if not math.isfinite(move):
        return None
    moments = objective.moments(gaussian, level)
    if not moments.finite:
        return None
    end = Iterate(gaussian, moments)
    step = gaussian.loc - start.gaussian.loc
    slopes = float(start.moments.gradient @ step), float(moments.gradient @ step)
    if objective.seeks_mode(level):
        return Trial(end, moments.value - start.moments.value, *slopes, move, 0.0)
    matrix, dual, curvature = new.adopt(old, start.moments.curvature)
    widening = new.dual - dual
    return Trial(
        end,
        end.loss - start.loss,
        slopes[0] + 0.5 * float(widening @ (curvature - matrix)),
        slopes[1] + 0.5 * float(widening @ (moments.curvature - new.matrix)),
        move,
        float((new.sd / old.sd).log().abs().max()),
    )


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
    history: tuple[Secant, ...] = (),
) -> Outcome | None:
    """Try the accelerated update, then ever more careful plain ones. None if none of them lowers V."""
    seeks_mode = objective.seeks_mode(level)
    origin, history = extrapolate(start, history, least(lr)) if history and not seeks_mode else (None, ())
    if origin is not None:
        proposal = update(origin, pace.damping * lr, options, max(pace.floor, 0.01))
        trial = None if proposal.repaired else attempt(objective, start, _carried(objective, origin, proposal), level)
        if trial is not None and trial.acceptable:
            kept = _extended(history, start, trial)
            onward = replace(
                pace, damping=max(pace.damping, min(1.0 if trial.end_slope < 0 else 0.5, 2 * pace.damping))
            )
            return Outcome(trial, onward, kept, pace.damping, min(100.0, trial.move / start.residual))

    origin, brief_trials = Origin.at(start), 0
    for failures in range(MAX_TRIALS):
        if seeks_mode:
            # The precision takes no part in the expectations, so only the mean step needs care.
            pace = Pace(floor=LOWEST_FLOOR, budget=pace.budget if failures else math.inf)
        proposal, pace = _propose(origin, lr, options, pace)
        gaussian = _carried(objective, origin, proposal) if failures < 2 else proposal.gaussian
        trial = attempt(objective, start, gaussian, level)
        if trial is not None and trial.acceptable:
            # Where plain steps already converge fast, acceleration only adds cost.
            unconstrained = not proposal.repaired and proposal.fall < 0.99 * pace.budget
            slow = trial.iterate.residual > 0.2 * start.residual
            kept = _extended(history, start, trial) if slow and trial.quadratic and unconstrained else ()
            return Outcome(trial, _after_success(pace, trial, proposal, failures == 0, least(lr)), kept, pace.damping)
        brief_trials += trial is not None and trial.move < 1e-3
        if brief_trials > 1:
            break
        pace = _after_failure(pace, trial, proposal, failures)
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


def _carried(objective: Objective, origin: Origin, proposal: Proposal) -> Gaussian:
    """Add to the proposed precision the change that the mean step makes in the Hessian, where that is known.

    Otherwise the precision lags a step behind the mean, and in a hierarchy the two chase each other.
    """
    gaussian = proposal.gaussian
    if origin.central is None or proposal.crude:
        return gaussian
    change = objective.central_hessian(gaussian.loc) - origin.central
    factored = gaussian.precision.factor(gaussian.precision.matrix + change, 0.01)
    return gaussian if factored.repaired else Gaussian(gaussian.loc, factored.precision(0.0))


def _extended(history: tuple[Secant, ...], start: Iterate, trial: Trial) -> tuple[Secant, ...]:
    """The history with one more step: six in all, or fewer where they would take too much memory."""
    history = (*history, (start, trial.iterate))
    depth = max(1, min(6, 6_000_000 // len(start.moments.curvature)))
    return thinned(history) if len(history) > depth else history


def _after_success(pace: Pace, trial: Trial, proposal: Proposal, at_once: bool, lr: float) -> Pace:
    steepness = trial.end_slope / trial.start_slope if trial.start_slope < 0 else 0.0
    damping, reach = pace.damping, 1.0
    if steepness < -0.3 and trial.quadratic and pace.reach == 1:
        damping /= 1 - steepness  # The step overshot: go to where the slope was zero.
    elif steepness > 0 or not trial.quadratic:
        damping = min(1.0, 2 * damping)
    # Newton's step down exp(−x) leaves exp(−reach) of the slope, where a quadratic leaves none.
    if (
        at_once
        and lr == 1
        and trial.move > 3
        and steepness > 0.5 * math.exp(-pace.reach)
        and proposal.fall < 0.9 * pace.budget
    ):
        reach = min(2 * pace.reach, 4.0)
    floor = max(pace.floor * 0.1, LOWEST_FLOOR) if at_once else pace.floor
    growth = 3 if steepness > 0.3 else 1.5
    budget = math.inf if trial.move < 0.5 else max((10 if trial.quadratic else growth) * proposal.fall, 1.0)
    return Pace(damping, reach, floor, budget)


def _after_failure(pace: Pace, trial: Trial | None, proposal: Proposal, failures: int) -> Pace:
    shrink = 0.1
    if trial is not None and trial.start_slope < 0:
        # The minimum of the parabola through V, its slope, and V at the failed step.
        shrink = min(0.5, max(0.3, 0.5 * trial.start_slope / (trial.start_slope - trial.change)))
    near = trial is not None and trial.move < 2
    damping = 0.5 * pace.damping if failures >= 2 or near else pace.damping
    return Pace(damping, 1.0, max(pace.floor, 0.1), shrink * proposal.fall)
