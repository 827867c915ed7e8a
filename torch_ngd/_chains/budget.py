"""The one budget of a refinement, and how far along it is.

Work is reckoned and not timed, so that a busy machine changes no answer. Only `max_seconds` reads a clock.
"""

from __future__ import annotations

import math
import time
from collections.abc import Callable

from .._base import costs
from .._base.compiled import COMPILING
from .._base.pulse import OutOfTime
from .._core.integration.potential import Potential

# Bounds on the default budget, for each chain. Warm-up alone can take half of the first.
FEWEST_GRADIENTS, MOST_GRADIENTS = 10_000, 100_000
# Where each stage begins, as a share of the whole.
STAGES = {"checking": 0.02, "scouting": 0.05, "finding scales": 0.1, "nesting": 0.15, "warming up": 0.4, "chains": 0.55}


class Budget:
    def __init__(
        self,
        potential: Potential,
        gradients: int | None = None,
        max_seconds: float | None = None,
        show: Callable[[str, float], object] = lambda stage, share: None,
    ) -> None:
        self._microseconds = costs.chain_gradient(potential.size)
        """Of one gradient for each chain."""
        default = int(min(MOST_GRADIENTS, max(FEWEST_GRADIENTS, costs.REFINEMENT / self._microseconds)))
        self.gradients, self.max_seconds = gradients or default, max_seconds
        self._deadline, self._show, self._stage = time.monotonic() + (max_seconds or math.inf), show, "checking"
        self._by_chains, self._otherwise = 0, 0.0
        self._stop: BaseException | None = None
        self._ranks = potential.ranks

    def postpone(self, stop: BaseException) -> None:
        """Keep an interrupt until the method that caught it has handed in what it has."""
        self._stop = stop

    @property
    def is_stopped(self) -> bool:
        return self._stop is not None

    def resume(self) -> None:
        if self._stop is not None:
            raise self._stop

    @property
    def left(self) -> int:
        """Whatever else was tried, chains have half of the budget."""
        return self.gradients - self._by_chains - int(min(self._otherwise, self.gradients / 2))

    @property
    def chains_microseconds(self) -> float:
        return costs.CHAIN_GRADIENTS * self._microseconds

    def affords(self, microseconds: float, patience: float) -> bool:
        """Whether this, with what other methods have taken, is within `patience` times the cost of chains."""
        total = microseconds + self._otherwise * self._microseconds
        return total < max(costs.ALWAYS_AFFORDED, patience * self.chains_microseconds)

    def is_slight(self, gradients: int) -> bool:
        return gradients * self._microseconds < costs.ALWAYS_AFFORDED / 5

    def spend(self, microseconds: float) -> None:
        self._otherwise += microseconds / self._microseconds
        self.tick(self._stage)

    def beat(self, doing: str) -> None:
        """Long work that knows no stage, such as tracing, still meets the deadline. Ranks stop only together."""
        if doing == COMPILING:
            self._show(doing, 0.0)
        if time.monotonic() > self._deadline and self._stop is None and self._ranks.size == 1:
            raise OutOfTime

    def spend_gradients(self, count: int) -> None:
        self._by_chains += count

    def tick(self, stage: str, share: float = 0.0) -> None:
        """Tell of a piece of work, and of the share of the chains' draws that are made."""
        self._stage, start = stage, STAGES.get(stage, 0.0)
        self._show(stage, start + (1 - start) * max(share, 1 - self.left / self.gradients))
        if self.max_seconds is not None and any(self._ranks.gather(time.monotonic() > self._deadline)):
            raise OutOfTime
