"""What each method of refinement returns."""

from __future__ import annotations

from dataclasses import dataclass, replace
from enum import IntEnum
from typing import Any

from .._core.algebra.gaussian import Gaussian
from .._core.control.loop import Run
from .._verdict.diagnosis import Diagnosis
from .posterior import Posterior


class Merit(IntEnum):
    """Which of two answers to keep."""

    WORSE = -1
    GAUSSIAN = 0
    UNMIXED_CHAINS = 1
    ROUGH_NESTING = 2
    MIXED_CHAINS = 3
    FINAL = 4


@dataclass(frozen=True)
class Refinement:
    gaussian: Gaussian
    diagnosis: Diagnosis
    actions: tuple[str, ...] = ()
    """What was done, in words."""
    posterior: Posterior | None = None
    """None where the Gaussian is the answer."""
    run: Run | None = None
    """The fit at a better mode, if it moved to one."""
    warns: bool = False
    """Whether the user must be told at once that this falls short."""
    merit: Merit = Merit.GAUSSIAN
    was_stopped: bool = False
    problem: str = ""
    """Why it failed, if it did."""

    def after(self, action: str, **changes: Any) -> Refinement:
        return replace(self, actions=(*self.actions, action), **changes)

    def failed(self, problem: str, names: tuple[str, ...], merit: Merit) -> Refinement:
        diagnosis = replace(self.diagnosis, reliable=False, advice=f"Not reliable: {problem}.", parameters=names)
        return replace(self, diagnosis=diagnosis, warns=True, merit=merit, problem=problem)
