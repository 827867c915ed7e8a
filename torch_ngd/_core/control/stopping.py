"""When a fit has arrived, and the ways in which a fit that stops may still be wrong."""

from __future__ import annotations

import math

from ..algebra.gaussian import Iterate
from ..integration.objective import Objective
from ..options import Options
from .ladder import allowed_error, misfit

# A residual, or a cubature error, this small is harmless when rounding or cost rule out a smaller one.
TOLERABLE = 0.1
# A fit that is left with a larger cubature error than this, in sds, has not converged.
WORST_ERROR = 0.15
# Below this residual for each unknown, up to a thousand of them, a further step would only follow rounding.
ROUNDING = 1e-9
# Rounding of this many nats in φ is what the cubature's error consists of, and more points hardly reduce it.
COARSE_ROUNDING = 0.05
# The most by which a direction is presumed to be slow before any step has shown it.
PRESUMED_SLOWNESS = 16.0
# A fit is not worth more points after this many steps, if ln p − ln q still has this variance.
LONG_FIT, GROSS_MISFIT = 64, 10.0


def is_rounding(iterate: Iterate) -> bool:
    return iterate.residual < ROUNDING * min(iterate.gaussian.precision.dim, 1000)


def distance_left(start: Iterate, end: Iterate, move: float, slowness: float) -> float:
    """How far the optimum still is, in sds, after a step whose undamped length was `move`."""
    # If the remaining steps shrink the residual as this one did, they add up to this.
    remaining = move * min(1.0, end.residual / max(start.residual - end.residual, 1e-300))
    # Along a slow direction a residual r means an error of r·slowness, in a q too narrow by the root of that.
    return max(end.residual * math.sqrt(slowness), remaining)


def distance_hidden(objective: Objective, end: Iterate, level: int) -> float:
    """How far the optimum may be along a slow direction that the steps have yet to meet.

    Only a target that is far from Gaussian has one: V's flattest curvature is about 1 − Var(ln p − ln q).
    A small rule misses the tails, and may see only half of that variance.
    """
    return end.residual / math.sqrt(max(1 - 2 * misfit(objective, end, level), 1 / PRESUMED_SLOWNESS))


def closeness(objective: Objective, end: Iterate, level: int, options: Options) -> float:
    """How near to its rule's optimum a fit must come. By default, not much nearer than the rule itself is."""
    strict = options.closeness * end.gaussian.precision.leniency
    if options.tolerance or objective.is_cheap(level):
        return strict
    return max(strict, allowed_error(objective, end, level) / 3)


def not_stationary(objective: Objective, end: Iterate, distance: float) -> str:
    precision = end.gaussian.precision
    worst = int((precision.solve(end.moments.gradient) / precision.sd).abs().argmax())
    return (
        f"no step lowers the loss, though it is {distance:.2g} sd from stationary, most of all along "
        f"{objective.name(worst)}. The posterior may be improper, have a hard boundary or a jump there, or be "
        "too narrow for the dtype: add a prior, transform the unknown, or use float64"
    )


def below_resolution(objective: Objective, end: Iterate) -> str | None:
    coarsest, index = (end.gaussian.loc.abs() * objective.eps / end.gaussian.precision.sd).max(0)
    if float(coarsest) <= 1:
        return None
    return (
        f"the sd of {objective.name(int(index))} is below the rounding error of its mean. Subtract an offset "
        "from it, or use float64"
    )


def lost_in_rounding(objective: Objective, end: Iterate) -> str | None:
    rounding = objective.rounding(end.gaussian)
    if rounding < COARSE_ROUNDING:
        return None
    return f"rounding moves the log density by {rounding:.2g} nats, which hides the optimum. Use float64"


def not_worth_polishing(objective: Objective, end: Iterate, level: int, steps: int, options: Options) -> str | None:
    """Where the Gaussian is this poor, the ladder's costly rest would only pin down an answer that is then rejected."""
    is_costly = steps >= LONG_FIT and objective.is_dear(level)
    if options.tolerance or not is_costly or misfit(objective, end, level) < GROSS_MISFIT:
        return None
    return (
        "the posterior is so far from Gaussian that more points would be wasted. Call refine(), which goes on from "
        "here, or pass tolerance= to insist on the best Gaussian"
    )


def out_of_points(objective: Objective, end: Iterate, level: int, error: float) -> str | None:
    if error <= max(end.gaussian.precision.leniency * TOLERABLE, WORST_ERROR):
        return None
    return (
        f"the answer is still uncertain by {error:.2g} sd at {objective.sizes[level]:,} points, the most "
        "allowed. The posterior is far from Gaussian: reparameterise the model, or run NUTS"
    )
