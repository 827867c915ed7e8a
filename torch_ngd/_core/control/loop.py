"""The fit loop."""

from __future__ import annotations

import time
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass, field

from torch import Tensor
from tqdm import tqdm

from ..._base.arguments import check_count, check_positive
from ..._base.errors import ConvergenceWarning, warn
from ..._base.pulse import OutOfTime, listening
from ..integration.distributed import ALONE, Ranks
from ..integration.potential import Potential
from .record import Callback, StepRecord
from .state import State

# A fit usually takes a few dozen, so one that takes this many is lost.
MAX_STEPS = 500
# For minibatches and learned parameters, which advance by small steps.
MAX_SLOW_STEPS = 10_000
# Of the progress bar, which would otherwise slow a small fit.
REDRAW_SECONDS = 0.25
INTERRUPTED = "it was interrupted. The result holds the last completed step"


@dataclass(frozen=True)
class Run:
    """How a fit went."""

    state: State
    history: list[StepRecord]
    problem: str | None

    @property
    def interrupted(self) -> bool:
        return self.problem == INTERRUPTED

    def announced(self) -> Run:
        if self.problem is not None:
            warn(f"The fit did not converge: {self.problem}.", ConvergenceWarning)
        return self


@dataclass(frozen=True)
class Watch:
    """The user's limits on a fit, and how they follow it."""

    progress: bool = False
    max_steps: int | None = None
    max_seconds: float | None = None
    callback: Callback | None = None
    began: float = field(default_factory=time.monotonic)

    def __post_init__(self) -> None:
        if self.max_steps is not None:
            check_count("max_steps", self.max_steps)
        if self.max_seconds is not None:
            check_positive("max_seconds", self.max_seconds)
        if not (self.callback is None or callable(self.callback)):
            raise TypeError(f"callback must be a function of one step's record, not {self.callback!r}.")

    @property
    def is_late(self) -> bool:
        return self.max_seconds is not None and time.monotonic() - self.began > self.max_seconds

    @property
    def out_of_time(self) -> str:
        return f"it ran out of time (max_seconds={self.max_seconds:g}). The result holds the last step"


def slow_steps(period: int = 0) -> int:
    """The default limit where steps are small. It allows at least twenty passes of `period` batches."""
    return max(MAX_SLOW_STEPS, 20 * period)


def run(
    advance: Callable[[State], State],
    state: State,
    watch: Watch,
    name: Callable[[int], str],
    default_steps: int = MAX_STEPS,
    ranks: Ranks = ALONE,
) -> Run:
    """Step until the fit converges, cannot go on, runs out of steps or time, or is interrupted."""
    history: list[StepRecord] = []
    max_steps, halfway, first = watch.max_steps or default_steps, state.gaussian, state.steps
    bar = tqdm(desc="torch-ngd", unit=" steps") if watch.progress else None
    shown = time.monotonic()

    def listen(doing: str) -> None:
        nonlocal shown
        if bar is not None and time.monotonic() > shown + REDRAW_SECONDS:
            shown = time.monotonic()
            bar.set_description_str(f"torch-ngd ({doing})")
        if watch.is_late and ranks.size == 1:
            raise OutOfTime

    # Ranks may only stop together, between steps. A fit that nobody watches leaves an outer listener in place.
    is_watched = watch.progress or watch.max_seconds is not None
    try:
        with ranks.together():
            while len(history) < max_steps:
                with listening(listen) if is_watched else nullcontext():
                    state = advance(state)
                assert state.record is not None
                history.append(state.record)
                if bar is not None:
                    bar.set_description_str("torch-ngd", refresh=False)
                    bar.set_postfix_str(f"loss {state.loss:.6g}, residual {state.record.residual:.2g}", refresh=False)
                    bar.update()
                if watch.callback is not None:
                    watch.callback(state.record)
                if state.converged or state.problem:
                    problem = state.problem
                    break
                if watch.max_seconds is not None and any(ranks.gather(watch.is_late)):
                    problem = watch.out_of_time
                    break
                if len(history) == max_steps // 2:
                    halfway = state.gaussian
            else:
                restless = int(state.gaussian.shifts(halfway.loc, halfway.precision.sd).argmax())
                problem = (
                    f"it ran out of steps (max_steps={max_steps}), with {name(restless)} moving most. Raise "
                    "max_steps; if that unknown only keeps growing, the posterior is improper and needs a prior"
                )
    except OutOfTime:
        if not is_watched:
            raise
        problem = watch.out_of_time
    except KeyboardInterrupt:
        problem = INTERRUPTED
        if state.record is not None and state.steps - first > len(history):
            history.append(state.record)
    finally:
        if bar is not None:
            bar.close()
    return Run(state, history, problem)


def run_steadily(potential: Potential, fit: Callable[[], Run]) -> Run:
    """A fit during which φ stays the same function, and so may take a fast path."""

    def draws(run: Run) -> Tensor | None:
        return None if run.interrupted or not run.history else run.state.gaussian.generic_points()

    run = potential.fast_path.run(fit, draws)
    potential.fast_path.keep_credit()
    return run
