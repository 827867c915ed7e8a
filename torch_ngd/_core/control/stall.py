"""Notice when steps have stopped making progress."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

from .trial import Trial

# The steps without a record after which a level is stuck. A funnel can be slow for dozens.
PATIENCE = 40
# A step makes progress if it sets a record by these margins: a share of the residual, or nats of the loss.
RESIDUAL_MARGIN, LOSS_MARGIN = 0.9, 0.01
# A step at a lower rate than this has all but failed.
CRAWL = 0.1


@dataclass(frozen=True)
class Stall:
    best_residual: float = math.inf
    best_loss: float = math.inf
    idle: float = 0.0
    """Grows with each step in which neither the residual nor the loss sets a record."""

    @property
    def stuck(self) -> bool:
        return self.idle >= PATIENCE

    def after(self, trial: Trial, rate: float, lr: float, can_leave: bool) -> Stall:
        """`can_leave` says that giving up on this level loses nothing."""
        end, idle = trial.iterate, 0.0
        merit = end.moments.value if end.moments.at_mean else end.loss
        if end.residual > RESIDUAL_MARGIN * self.best_residual and merit > self.best_loss - LOSS_MARGIN:
            # Kinks make the sampled gradient jump, so the steps jitter or shrink. Only more points help then.
            jitters = trial.change > 0 or rate < CRAWL
            idle = self.idle + lr * (PATIENCE / 4 if jitters and can_leave else 1)
        return Stall(min(self.best_residual, end.residual), min(self.best_loss, merit), idle)

    def after_no_step(self) -> Stall:
        return replace(self, idle=self.idle + PATIENCE)
