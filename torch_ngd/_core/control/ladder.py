"""When to add cubature points."""

from __future__ import annotations

import math
from dataclasses import dataclass

from torch import Tensor

from ..algebra.gaussian import Iterate
from ..integration.objective import Objective

# The rough levels only have to come this close, in sds, before a finer rule takes over.
ROUGH_TOLERANCE = 0.2
# The cubature error, in sds, at which to stop adding points.
ACCURACY = 0.03
# A target that has already needed more points is far from Gaussian, and two rules may agree by luck.
LATER_ACCURACY = 0.022
# The worst of many coordinates may be off by up to this multiple of it.
MAX_LENIENCY = 1.5
# The variance of ln p − ln q per unknown measures the Gaussian's own misfit, and is several times smaller than its
# errors in sds. So the cubature may err by as much, up to this limit.
ROUGHEST = 0.1
# Two rules may agree and both be biased, since a rule that is rescaled to unit covariance has too light tails.
# On hierarchies that bias is up to this many sds, times the variance of ln p − ln q, over the points.
TAIL_BIAS = 17.0
# A level's answer can always be compared with the last one's once it is this close.
COMPARABLE = 0.05


@dataclass(frozen=True)
class Rung:
    """Where a fit stands on the objective's ladder of rules."""

    level: int = 0
    wants_points: bool = False
    anchor: tuple[Tensor, Tensor] | None = None
    """The means and sds that the previous level arrived at."""

    def above(self, iterate: Iterate) -> Rung:
        return Rung(self.level + 1, anchor=(iterate.gaussian.loc, iterate.gaussian.precision.sd))

    def error(self, objective: Objective, iterate: Iterate, slowness: float, has_more: bool) -> float:
        """The error of this level's answer, judged by how far it lies from the last level's."""
        error = None
        if self.anchor is not None:
            error = objective.error(iterate.gaussian.shifts(*self.anchor), self.level, slowness)
        return (math.inf if has_more else 0.0) if error is None else error


def is_comparable(distance: float, error: float) -> bool:
    """Whether a level's answer is known well enough to judge its error: the larger that is, the sooner."""
    return distance < max(COMPARABLE, min(0.5 * error, ROUGH_TOLERANCE) if math.isfinite(error) else 0)


def is_coarse(objective: Objective, iterate: Iterate, level: int, error: float, tolerance: float | None) -> bool:
    """Whether more points would move the answer by enough to matter."""
    leniency, unevenness = iterate.gaussian.precision.leniency, iterate.moments.error
    if tolerance is not None:
        return max(error / leniency, unevenness / 3) > tolerance
    if objective.is_cheap(level):
        return max(error / leniency, unevenness) > (ACCURACY if level == objective.first_final else LATER_ACCURACY)
    return max(error, TAIL_BIAS * unevenness**2) > allowed_error(objective, iterate, level)


def allowed_error(objective: Objective, iterate: Iterate, level: int) -> float:
    """Where points are costly."""
    precision = iterate.gaussian.precision
    per_unknown = misfit(objective, iterate, level) / precision.dim
    return max(ACCURACY * min(precision.leniency, MAX_LENIENCY), min(per_unknown, ROUGHEST))


def misfit(objective: Objective, iterate: Iterate, level: int) -> float:
    """The variance of ln p − ln q over the level's points."""
    return iterate.moments.error**2 * objective.sizes[level]
