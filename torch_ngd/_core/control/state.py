"""The immutable record that a step takes and returns. Each rule's part is defined beside the rule."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace

from ..algebra.gaussian import Gaussian, Iterate
from .acceleration import Momentum
from .averaging import Average
from .ladder import Rung
from .pace import Pace
from .record import StepRecord
from .stall import Stall
from .stride import Stride, Trend


@dataclass(frozen=True)
class State:
    gaussian: Gaussian
    evaluated: Iterate | None = None
    """The Gaussian with its expectations, unless they have yet to be taken."""
    steps: int = 0
    record: StepRecord | None = None
    """What the last step did."""
    converged: bool = False
    problem: str | None = None
    """Why further steps will not help, when the fit has not converged."""
    pace: Pace = field(default_factory=Pace)
    momentum: Momentum = field(default_factory=Momentum)
    stall: Stall = field(default_factory=Stall)
    rung: Rung = field(default_factory=Rung)
    average: Average = field(default_factory=Average)
    stride: Stride = Stride()  # noqa: RUF009  # A class attribute, so that states pickled without one have it.
    trend: Trend = Trend()  # noqa: RUF009
    strikes: int = 0
    """Steps in a row at which the Gaussian has looked improper."""
    by_factors: bool = False
    """Whether the level and the expectations are those of the model's factors, and not of the black box."""
    warmed: bool = False
    """Whether blocks have been tried, so that a poor start is no longer to blame for what goes wrong."""

    @property
    def iterate(self) -> Iterate:
        assert self.evaluated is not None
        return self.evaluated

    @property
    def level(self) -> int:
        return self.rung.level

    @property
    def loss(self) -> float:
        return math.nan if self.record is None else self.record.loss

    def at(self, iterate: Iterate) -> State:
        return replace(self, gaussian=iterate.gaussian, evaluated=iterate)

    def restarted(self, gaussian: Gaussian | None = None) -> State:
        """For another objective to go on from. Only its past stays: the steps, their last record and `warmed`."""
        return State(gaussian or self.gaussian, steps=self.steps, record=self.record, warmed=self.warmed)

    def forget(self) -> State:
        """The state to go on from when the objective has changed."""
        return replace(
            self,
            evaluated=None,
            converged=False,
            problem=None,
            momentum=self.momentum.emptied(),
            stall=Stall(),
            trend=Trend(steps=self.trend.steps),
            rung=Rung(self.rung.level),
        )
