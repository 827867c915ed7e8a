"""The immutable record that a step takes and returns."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

from torch import Tensor

from ..algebra.gaussian import Gaussian, Iterate

Secant = tuple[Iterate, Iterate]
"""The two ends of a step, evaluated with the same points."""


@dataclass(frozen=True)
class Pace:
    """The line search's memory of how bold to be."""

    damping: float = 1.0
    """The share of the learning rate to use."""
    reach: float = 1.0
    """The stretch of the mean step, above 1 while descending an exponential wall."""
    floor: float = 1e-2
    """The least that one step multiplies the precision by."""
    budget: float = float("inf")
    """The largest fall in V that a mean step may promise: a trust region, in nats."""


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


@dataclass(frozen=True)
class State:
    gaussian: Gaussian
    evaluated: Iterate | None = None
    """The Gaussian with its expectations, unless they have yet to be taken."""
    steps: int = 0
    loss: float = float("nan")
    residual: float = float("inf")
    converged: bool = False
    problem: str | None = None
    """Why further steps will not help, when the fit has not converged."""
    level: int = 0
    level_steps: int = 0
    wants_points: bool = False
    anchor: tuple[Tensor, Tensor] | None = None
    """The means and sds that the previous level, or pass over the data, arrived at."""
    pace: Pace = field(default_factory=Pace)
    history: tuple[Secant, ...] = ()
    slowness: float = 1.0
    """The most by which acceleration has had to lengthen a step."""
    best_residual: float = float("inf")
    best_loss: float = float("inf")
    idle: float = 0.0
    """Grows with each step in which neither the residual nor the loss sets a record."""
    strikes: int = 0
    """Steps in a row at which the Gaussian has looked improper."""
    average: Average = field(default_factory=Average)

    @property
    def iterate(self) -> Iterate:
        assert self.evaluated is not None
        return self.evaluated

    def forget(self) -> State:
        """The state to go on from when the objective has changed."""
        return replace(
            self,
            evaluated=None,
            converged=False,
            problem=None,
            wants_points=False,
            anchor=None,
            history=(),
            best_residual=float("inf"),
            best_loss=float("inf"),
            idle=0,
        )
