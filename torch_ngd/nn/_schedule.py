"""`fit`'s schedule: a steady rate until the ELBO levels off, and then one that averages the batches."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

from ._optimizer import RATE, WARM_STEPS

# The ELBO is compared between windows of at least this many steps, and at least one pass over the data.
WINDOW = 100
# It has levelled off when a window gains less than this many nats an example, plus this share of the loss.
LEVEL_NATS, LEVEL_SHARE = 0.01, 0.02
# The rate first falls to this share of itself, slowly enough for directions that the factors misjudge.
COOLING_STEPS, COOL = 400, 0.25
# The averaging then lasts at least this many steps and passes. It ends with a pass, which cancels most of its noise.
DECAY_STEPS, DECAY_PASSES = 300, 10


@dataclass
class Schedule:
    watched = "the ELBO"

    period: int
    """The steps in a pass over the data, or 0 until that is known."""
    max_steps: int
    losses: list[float] = field(default_factory=list)
    """The negative ELBO per example, in each window."""
    levelled: bool = False
    decay: range | None = None

    @property
    def window(self) -> int:
        return self.period * math.ceil(WINDOW / self.period) if self.period else WINDOW

    def note(self, step: int, loss: float) -> None:
        """Close the window that ended after `step` steps."""
        self.losses.append(loss)
        # While the noise still rises, the loss does too.
        if self.decay is None and step - self.window >= WARM_STEPS and len(self.losses) > 1:
            self.levelled = self.losses[-2] - loss < LEVEL_NATS + LEVEL_SHARE * abs(loss)
            if self.levelled:
                length = COOLING_STEPS + max(DECAY_STEPS, DECAY_PASSES * self.period)
                self.decay = range(step, min(self.max_steps, step + self.window * math.ceil(length / self.window)))

    def share(self, step: int) -> float | None:
        """Of the full rate, for the step with this number from 0. None once the schedule is over."""
        if self.decay is None and step >= 2 * self.max_steps // 3:
            self.decay = range(step, self.max_steps)
        if self.decay is None:
            return 1.0
        if step not in self.decay:
            return None
        cooling = min(COOLING_STEPS, len(self.decay) // 2)
        if (since := step - self.decay.start) < cooling:
            return 1 - (1 - COOL) * since / cooling
        # The rate 2/k averages the steps with linear weights, and so forgets where it began.
        return 1 / (1 / COOL + 0.5 * RATE * (since - cooling))
