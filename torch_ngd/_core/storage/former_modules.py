"""Open what earlier releases pickled whole. A pickle names the modules of its time."""

from __future__ import annotations

import sys
from importlib import import_module
from types import ModuleType, SimpleNamespace
from typing import Any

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


# By the package that must be imported first, each former module and where its classes are now.
# A leading dot goes up one package.
_MOVED = {
    "torch_ngd": {
        "_core.dense": "_core.algebra.dense",
        "_core.gaussian": "_core.algebra.gaussian",
        "_core.tracking": "_core.control.tracking",
        "_beyond.diagnosis": "_verdict.diagnosis",
        "_beyond.verdict.diagnosis": "_verdict.diagnosis",
        "_beyond.evidence": "_refine.evidence",
        "_beyond.target": "_verdict.target",
        "_core.errors": "_base.errors",
        "_core.integration.batching": "_base.batching",
        "_fit": "_function.fit",
        "_report.flat": "_function.result",
    },
    "torch_ngd.sparse": {"_reduction": "._factors.reduction"},
    "torch_ngd.pyro": {
        "_result": "_results.result",
        **{f"_{name}": f"_model.{name}" for name in ("execution", "sites", "supports")},
        **{f"_{name}": f"_fitting.{name}" for name in ("distributions", "guide", "learning", "optim")},
    },
}


# Classes that are gone, and what takes in their state.
_GONE: dict[str, dict[str, type]] = {
    "torch_ngd._core.state": {"State": _FlatState, "Pace": Pace, "Average": Average},
    "torch_ngd.sparse._integration": {"Integrator": SimpleNamespace},
}


def register_former_modules(package: str) -> None:
    for name, classes in _GONE.items():
        vars(sys.modules.setdefault(name, ModuleType(name))).update(classes)
    for former, present in _MOVED[package].items():
        sys.modules.setdefault(f"{package}.{former}", import_module(f".{present}", package))
