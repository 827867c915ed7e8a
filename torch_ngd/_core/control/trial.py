"""Evaluate a proposal, and decide whether to accept it."""

from __future__ import annotations

import math
from dataclasses import dataclass

from ..algebra.gaussian import Gaussian, Iterate
from ..integration.objective import Objective

# Over a step of fewer sds than this, V is as good as quadratic.
SHORT_MOVE = 0.5
# A longer one is quadratic if its slopes predict its change to this share, and no log sd moves further than this.
AGREEMENT, SMALL_RESCALING = 0.05, 0.1
# The rise in V, in nats per unknown, that cubature error may fake.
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
        agrees = abs(self.change - self.trapezoid) < AGREEMENT * abs(self.start_slope)
        return self.move < SHORT_MOVE or (agrees and self.rescaling < SMALL_RESCALING)

    @property
    def acceptable(self) -> bool:
        # Rounding, or a cubature that is not exactly V's own derivative, can hide a true fall in V. Over a
        # short step the slopes are the better witness.
        slack = min(-0.25 * self.start_slope, SLACK_PER_UNKNOWN * self.iterate.gaussian.precision.dim)
        short = self.move < SHORT_MOVE or self.change < slack
        return self.change < 0 or (short and self.start_slope < 0 and self.trapezoid < 0)

    @property
    def length(self) -> float:
        """In sds. The leniency that the worst coordinate will get is not for a shift that all share."""
        precision = self.iterate.gaussian.precision
        return max(self.move, math.sqrt(2 * abs(self.trapezoid) / precision.dim) * precision.leniency)


def attempt(objective: Objective, start: Iterate, gaussian: Gaussian, level: int) -> Trial | None:
    """Evaluate a proposal. None if anything about it is not finite."""
    old, new = start.gaussian.precision, gaussian.precision
    move = float(gaussian.shifts(start.gaussian.loc, old.sd).max())
    if not math.isfinite(move):
        return None
    end = objective.evaluate(gaussian, level)
    moments = end.moments
    if not moments.finite:
        return None
    step = gaussian.loc - start.gaussian.loc
    slopes = float(start.moments.gradient @ step), float(moments.gradient @ step)
    if moments.at_mean:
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
