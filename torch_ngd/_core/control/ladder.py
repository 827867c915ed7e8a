"""When to add cubature points."""

from __future__ import annotations

import math
from dataclasses import dataclass

from torch import Tensor

from ..algebra.gaussian import Iterate
from ..integration.objective import Objective

# The rough levels only have to come this close, in sds, before a finer rule takes over.
ROUGH_TOLERANCE = 0.2
# Or they have had this many steps, and are no longer travelling.
ROUGH_STEPS, TRAVELLING = 60, 10.0
# The cubature error, in sds, at which to stop adding points.
ACCURACY = 0.03
# A level's answer is known well enough to compare with the last one's once it is this close.
COMPARABLE = 0.05


@dataclass(frozen=True)
class Rung:
    """Where a fit stands on the objective's ladder of rules."""

    level: int = 0
    steps: int = 0
    """The steps taken at this level."""
    wants_points: bool = False
    anchor: tuple[Tensor, Tensor] | None = None
    """The means and sds that the previous level arrived at."""

    def above(self, iterate: Iterate) -> Rung:
        return Rung(self.level + 1, anchor=(iterate.gaussian.loc, iterate.gaussian.precision.sd))

    def rough_is_done(self, distance: float) -> bool:
        return distance < ROUGH_TOLERANCE or (self.steps >= ROUGH_STEPS and distance < TRAVELLING)

    def error(self, objective: Objective, iterate: Iterate, slowness: float, has_more: bool) -> float:
        """The error of this level's answer, judged by how far it lies from the last level's."""
        error = None
        if self.anchor is not None:
            error = objective.error(iterate.gaussian.shifts(*self.anchor), self.level, slowness)
        return (math.inf if has_more else 0.0) if error is None else error

    def is_coarse(self, objective: Objective, iterate: Iterate, error: float, tolerance: float | None) -> bool:
        # A target that has already needed more points is far from Gaussian, and two rules may agree by luck.
        accuracy = ACCURACY * (1.0 if self.level == objective.first_final else 0.4)
        return max(error / iterate.gaussian.precision.leniency, iterate.moments.error) > accuracy
