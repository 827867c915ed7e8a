"""Carry a state through someone else's loop, where the data may change between steps."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from itertools import count
from typing import Any

from torch import Tensor

from ..._base.errors import ConvergenceWarning, warn
from ..algebra.gaussian import Gaussian
from ..integration.objective import PotentialObjective
from ..storage import pack_state, unpack_state
from .state import State


@dataclass(frozen=True)
class Tracked:
    state: State
    fingerprint: float | None = None
    """φ at a generic point as of the last step's end, or None if φ is expected to change."""

    def resume(self, objective: PotentialObjective, changes_expected: bool = False) -> State:
        """The state to step from. Its expectations are kept only if φ is still the same function."""
        if self.fingerprint is None:
            return self.state.forget() if self.state.evaluated is not None else self.state
        now = objective.fingerprint(self.state.gaussian)
        # Another machine or release places the point differently, by a few roundings.
        if math.isclose(now, self.fingerprint, rel_tol=max(4 * objective.eps, 1e-13)):
            return self.state
        if math.isfinite(now) and not changes_expected:
            warn(
                "The loss changed between steps, so the posterior follows the latest data alone. If these "
                "are minibatches, pass stochastic=True and scale the likelihood up to the whole data set.",
                ConvergenceWarning,
            )
        return self.state.forget()

    def step(
        self, objective: PotentialObjective, advance: Callable[[State], State], steady: bool, changes_expected: bool
    ) -> State:
        """Resume and advance. While a `steady` φ is seen to stay the same, a long run may take a fast path.

        The work before is reckoned from the state alone, so that a resumed run takes the same path.
        """
        state, potential = self.resume(objective, changes_expected), objective.potential
        if not steady or self.fingerprint is None or state is not self.state:
            if state.steps:
                potential.forget()
            return advance(state)

        def task() -> State:
            # After a fast path has failed its check, what it left in the state is not to be trusted.
            return advance(state if next(attempts) == 0 else state.forget())

        def draws(new: State) -> Tensor | None:
            return new.gaussian.generic_points() if new.converged and not state.converged else None

        attempts = count()
        points = state.record.points if state.record else 0
        return potential.fast_path.run(task, draws, state.steps * potential.microseconds(points))

    def report(self, state: State) -> None:
        """Warn if the next state is the first to know that the fit will not converge."""
        if state.problem and not self.state.problem:
            warn(f"The fit did not converge: {state.problem}.", ConvergenceWarning)

    def pack(self) -> dict[str, Any]:
        return {"state": pack_state(self.state), "fingerprint": self.fingerprint}

    @classmethod
    def unpack(cls, packed: dict[str, Any], template: Gaussian) -> Tracked:
        return cls(unpack_state(packed["state"], template), packed["fingerprint"])
