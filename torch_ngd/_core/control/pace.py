"""How bold the next proposal is: a damped rate, a trust region, and a stretch down exponential walls."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

from ..algebra.update import Proposal
from .trial import SHORT_MOVE, Trial

# The least that a step multiplies the precision by, once many have succeeded.
LOWEST_FLOOR = 1e-10
# After a failure, no eigenvalue of the precision may fall below this share of itself. Otherwise a Gaussian that has
# stepped onto a logistic plateau spreads over it.
CAUTIOUS_FLOOR = 0.1
# A step overshot if the slope at its end points back by this share of the slope at its start.
OVERSHOOT = 0.3
# A step of more sds than this is still travelling, and may be on an exponential wall.
LONG_MOVE = 3.0
# The most by which a step down such a wall is stretched. Further would often leap the valley.
MAX_REACH = 4.0
# How much the trust region grows after a step that was quadratic, still steep at its end, or neither.
GROWTH_QUADRATIC, GROWTH_STEEP, GROWTH = 10.0, 3.0, 1.5
# How much it shrinks after a step to where V is not finite, and at most and at least after other failures.
SHRINK_BLIND, SHRINK_MOST, SHRINK_LEAST = 0.1, 0.3, 0.5
# A failure within this many sds is the fault of the precision's step, which only the rate can shorten.
NEAR_MOVE = 2.0


@dataclass(frozen=True)
class Pace:
    damping: float = 1.0
    """The share of the learning rate to use."""
    reach: float = 1.0
    """The stretch of the mean step, above 1 while descending an exponential wall."""
    floor: float = 1e-2
    """The least that one step multiplies the precision by."""
    budget: float = math.inf
    """The largest fall in V that a mean step may promise: a trust region, in nats."""

    def after_success(self, trial: Trial, proposal: Proposal, at_once: bool, lr: float) -> Pace:
        steepness = trial.end_slope / trial.start_slope if trial.start_slope < 0 else 0.0
        damping, reach = self.damping, 1.0
        if steepness < -OVERSHOOT and trial.quadratic and self.reach == 1:
            damping /= 1 - steepness  # Go to where the slope was zero.
        elif steepness > 0 or not trial.quadratic:
            damping = min(1.0, 2 * damping)
        # Newton's step down exp(−x) leaves exp(−reach) of the slope, where a quadratic leaves none.
        on_wall = trial.move > LONG_MOVE and steepness > 0.5 * math.exp(-self.reach)
        if on_wall and at_once and lr == 1 and proposal.fall < 0.9 * self.budget:
            reach = min(2 * self.reach, MAX_REACH)
        floor = max(self.floor * 0.1, LOWEST_FLOOR) if at_once else self.floor
        growth = GROWTH_QUADRATIC if trial.quadratic else GROWTH_STEEP if steepness > OVERSHOOT else GROWTH
        budget = math.inf if trial.move < SHORT_MOVE else max(growth * proposal.fall, 1.0)
        return Pace(damping, reach, floor, budget)

    def after_acceleration(self, trial: Trial) -> Pace:
        """Recover the rate: fully if V still falls at the step's end, and otherwise to a half."""
        return replace(self, damping=max(self.damping, min(1.0 if trial.end_slope < 0 else 0.5, 2 * self.damping)))

    def after_failure(self, trial: Trial | None, proposal: Proposal, failures: int) -> Pace:
        shrink = SHRINK_BLIND
        if trial is not None and trial.start_slope < 0:
            # The minimum of the parabola through V, its slope, and V at the failed step.
            shrink = min(SHRINK_LEAST, max(SHRINK_MOST, 0.5 * trial.start_slope / (trial.start_slope - trial.change)))
        near = trial is not None and trial.move < NEAR_MOVE
        damping = 0.5 * self.damping if failures >= 2 or near else self.damping
        return Pace(damping, 1.0, max(self.floor, CAUTIOUS_FLOOR), shrink * proposal.fall)
