"""Open an `NGD` that format version 1's release pickled whole. A pickle names the modules of that time."""

from __future__ import annotations

import sys
from types import ModuleType
from typing import Any

from ..algebra import dense, gaussian
from ..control import tracking
from ..control.acceleration import Momentum
from ..control.averaging import Average
from ..control.ladder import Rung
from ..control.pace import Pace
from ..control.stall import Stall
from ..control.state import State


class _FlatState:
    """Turns into a `State` as it is unpickled."""

    def __setstate__(self, flat: dict[str, Any]) -> None:
        same = ("gaussian", "evaluated", "steps", "converged", "problem", "pace", "strikes")
        state = State(
            momentum=Momentum(flat["history"], flat["slowness"]),
            stall=Stall(flat["best_residual"], flat["best_loss"], flat["idle"]),
            rung=Rung(flat["level"], flat["wants_points"], flat["anchor"]),
            average=flat["average"],
            **{name: flat[name] for name in same},
        )
        vars(self).update(vars(state))
        self.__class__ = State  # type: ignore[assignment]


def register_former_modules() -> None:
    core = __name__.removesuffix(".storage.former_modules")
    state = ModuleType(f"{core}.state")
    vars(state).update(State=_FlatState, Pace=Pace, Average=Average)
    for name, module in {"state": state, "dense": dense, "gaussian": gaussian, "tracking": tracking}.items():
        sys.modules.setdefault(f"{core}.{name}", module)
