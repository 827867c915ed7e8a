"""What each step leaves behind for the user to read."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass


@dataclass(frozen=True)
class StepRecord:
    """One step of a fit, and what was decided at its end."""

    step: int
    """Its number, from 1."""
    loss: float
    """The negative ELBO after it."""
    residual: float
    """The size of the natural gradient, in sds; with minibatches, the Monte Carlo error of the means."""
    points: int
    """The size of the cubature rule that it used."""
    evaluations: int
    """The points at which it evaluated the model, those of rejected proposals included."""
    decision: str
    """"continue", "add points", "restart", "converged" or "give up"."""
    reason: str


Callback = Callable[[StepRecord], object]
