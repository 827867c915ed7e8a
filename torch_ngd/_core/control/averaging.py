"""Steps on minibatches: a rate that decays so as to average their noise, and rises again on drift."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..algebra.gaussian import Gaussian, Iterate
from ..algebra.update import Origin, update
from ..integration.objective import Objective
from ..options import Options
from .acceleration import Momentum
from .pace import Pace
from .search import bare_update, search

# For pure noise, the squared sum of some steps is about the sum of their squares. This much more is drift.
DRIFT = 6.0
# A drift of fewer sds than this does not matter.
LEAST_DRIFT = 0.05
# The fewest steps over which to look for drift.
WINDOW = 10
# The Monte Carlo error to stop at, in posterior sds, as a multiple of the `tolerance` option.
ERROR_PER_TOLERANCE = 15.0


@dataclass(frozen=True)
class Average:
    """What a minibatch run knows about its own noise."""

    count: float = 0.0
    """The steps that are being averaged. It falls when the iterates drift."""
    window: int = 0
    drift: Tensor | None = None
    """Over the window, the summed steps of the means and of the log sds."""
    energy: Tensor | None = None
    """Over the window, their summed squares."""
    variance: float = 0.0
    """The mean squared Monte Carlo error of the means, in sds."""
    trusted: float = 0.0
    """The promised fall up to which steps have proved safe without a check."""
    anchor: tuple[Tensor, Tensor] | None = None
    """The means and sds at the end of the last pass over the data."""

    @property
    def error(self) -> float:
        return math.sqrt(self.variance)

    def after(self, shift: Tensor, rate: float) -> Average:
        """Add a step (its shifts of the means and the log sds) to the window, and look for drift."""
        squares = (shift**2).mean(1)
        variance = (1 - rate) ** 2 * self.variance + float(squares[0])
        drift = shift if self.drift is None else self.drift + shift
        energy = squares if self.energy is None else self.energy + squares
        if bool((((drift**2).mean(1) > DRIFT * energy) & (drift.abs().amax(1) > LEAST_DRIFT)).any()):
            return Average(count=self.count / 4, variance=variance, anchor=self.anchor)
        if self.window >= max(WINDOW, self.count / 2):
            return Average(count=self.count + 1, variance=variance, trusted=self.trusted, anchor=self.anchor)
        return Average(self.count + 1, self.window + 1, drift, energy, variance, self.trusted, self.anchor)

    def close_pass(self, gaussian: Gaussian, period: int) -> tuple[Average, float]:
        """A shuffled pass cancels most of its own noise, so at its end the true error is far smaller."""
        error = self.error
        if self.anchor is not None:
            error = min(error, float(gaussian.shifts(*self.anchor).max()) * math.sqrt(self.count / period))
        return replace(self, anchor=(gaussian.loc, gaussian.precision.sd)), error

    def suffices(self, error: float, tolerance: float, period: int) -> bool:
        return self.count >= max(5 * WINDOW, 3 * period) and error < ERROR_PER_TOLERANCE * tolerance


def averaged_step(
    objective: Objective, start: Iterate, pace: Pace, average: Average, options: Options, lr: float | Tensor
) -> tuple[Gaussian, Pace, Average]:
    """Update at the rate 2/(k + 3), which averages the batches' natural parameters with linear weights."""
    old, rate = start.gaussian, 2 / (average.count + 3) * lr
    proposal = (
        update(Origin.at(start), rate, options, pace.floor)
        if options.line_search
        else bare_update(start, rate, options)
    )
    gaussian = proposal.gaussian
    if options.line_search and (proposal.repaired or proposal.fall >= average.trusted):
        # A larger step than has proved safe must lower V on its own batch.
        outcome = search(objective, start, 0, rate, options, Pace(floor=pace.floor), Momentum())
        gaussian, pace = (old, pace) if outcome is None else (outcome.trial.iterate.gaussian, outcome.pace)
        safe = outcome is not None and outcome.rate == 1 and outcome.trial.quadratic and average.count > WINDOW
        average = replace(average, trusted=2 * proposal.fall if safe else 0.0)
    sd = gaussian.precision.sd
    shift = torch.stack([(gaussian.loc - old.loc) / sd, (sd / old.precision.sd).log()])
    return gaussian, pace, average.after(shift, float(rate.max()) if isinstance(rate, Tensor) else rate)
