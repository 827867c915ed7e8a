"""The fit loop."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

from tqdm import tqdm

from ..errors import ConvergenceWarning, warn
from ..options import check_count
from .state import State

MAX_STEPS = 500
# For minibatches and learned parameters, which advance by small steps.
MAX_SLOW_STEPS = 10_000


@dataclass(frozen=True)
class Run:
    """How a fit went."""

    state: State
    losses: list[float]
    problem: str | None


def step_limit(max_steps: int | None, slow: bool = False, period: int = 0) -> int:
    """The given limit, or a default that allows at least twenty passes of `period` batches."""
    if max_steps is None:
        return max(MAX_SLOW_STEPS, 20 * period) if slow else MAX_STEPS
    check_count("max_steps", max_steps)
    return max_steps


def run(
    advance: Callable[[State], State], state: State, max_steps: int, progress: bool, name: Callable[[int], str]
) -> Run:
    """Step until the fit converges, cannot go on, runs out of steps or is interrupted."""
    losses: list[float] = []
    first = state.steps
    halfway = state.gaussian
    bar = tqdm(desc="torch-ngd", unit=" steps") if progress else None
    try:
        while len(losses) < max_steps:
            state = advance(state)
            losses.append(state.loss)
            if bar is not None:
                bar.set_postfix_str(f"loss {state.loss:.6g}, residual {state.residual:.2g}", refresh=False)
                bar.update()
            if state.converged or state.problem:
                problem = state.problem
                break
            if len(losses) == max_steps // 2:
                halfway = state.gaussian
        else:
            restless = int(state.gaussian.shifts(halfway.loc, halfway.precision.sd).argmax())
            problem = (
                f"it ran out of steps (max_steps={max_steps}), with {name(restless)} moving most. Raise "
                "max_steps; if that unknown only keeps growing, the posterior is improper and needs a prior"
            )
    except KeyboardInterrupt:
        problem = "it was interrupted. The result holds the last completed step"
        losses.extend([state.loss] * (state.steps - first - len(losses)))
    finally:
        if bar is not None:
            bar.close()
    if problem is not None:
        warn(f"The fit did not converge: {problem}.", ConvergenceWarning)
    return Run(state, losses, problem)
