"""Build a factor graph, and fit it."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._base.arguments import check_count, check_positive
from .._base.errors import ImproperPosteriorError
from .._base.limits import MAX_FILL
from .._base.seeding import resolve_seed
from .._base.threads import managed
from .._core.algebra.gaussian import Gaussian
from .._core.algebra.start import INIT_SCALE, as_working
from .._core.control import loop
from .._core.control.ladder import Rung
from .._core.control.record import Callback
from .._core.control.state import State
from .._core.control.step import step
from .._core.integration.potential import check_autograd, tensor_of
from .._core.options import Options
from .._report.record import Record
from .._sparse_algebra.precision import SparsePrecision
from ._family import Family
from ._objective import GraphObjective
from ._potential import graph_target
from ._result import GraphResult
from ._variables import Selection, Variables, as_data


class FactorGraph:
    """Variables, and factors that each join a few of them. The precision stays as sparse as the graph."""

    def __init__(self) -> None:
        self._variables: dict[str, Variables] = {}
        self._inits: dict[str, Tensor] = {}
        self._families: list[Family] = []

    def variables(self, name: str, init: Tensor) -> Variables:
        """Add n variables of d numbers each, with starting values `init` of shape (n, d)."""
        if not isinstance(name, str) or name in self._variables:
            raise ValueError(f"name must be a string that the graph does not have yet, not {name!r}.")
        init = tensor_of(init).detach().clone()
        if init.dim() != 2 or not init.numel() or not init.is_floating_point():
            raise ValueError(
                f"init of {name!r} must be floating-point and of shape (n, d), not {init.dtype} of shape "
                f"{tuple(init.shape)}. For scalars use init[:, None]."
            )
        if not bool(init.isfinite().all()):
            raise ValueError(f"init of {name}[{int((~init.isfinite()).nonzero()[0, 0])}] holds NaN or infinity.")
        offset = sum(other.numel() for other in self._inits.values())
        self._variables[name], self._inits[name] = Variables(name, len(init), init.shape[1], offset), init
        return self._variables[name]

    def add_factors(
        self,
        potential: Callable[..., Any],
        *variables: Selection | Variables,
        data: Sequence[Any] = (),
        name: str | None = None,
    ) -> None:
        """Add a family of factors. `potential(*variables, *data)` is the negative log density of one of them.

        Each selection and each tensor in `data` has one entry per factor; an int selects one variable for all.
        A function that autograd cannot enter is integrated from its values alone.
        """
        self._add(potential, variables, data, name, is_residual=False)

    def add_residuals(
        self,
        residual: Callable[..., Any],
        *variables: Selection | Variables,
        data: Sequence[Any] = (),
        name: str | None = None,
    ) -> None:
        """Add factors φ = ½‖r‖², as `add_factors` does, from the whitened residual vector r of one of them.

        Prefer this where it applies: residuals allow a Gauss–Newton start.
        """
        self._add(residual, variables, data, name, is_residual=True)

    def _add(
        self, function: Any, variables: Sequence[Any], data: Sequence[Any], name: str | None, is_residual: bool
    ) -> None:
        check_autograd()
        if not callable(function):
            raise TypeError(f"The first argument must be the factor's function, not {type(function).__name__}.")
        label = f"family {len(self._families)} ({name or getattr(function, '__name__', 'unnamed')!r})"
        selections = [item[:] if isinstance(item, Variables) else item for item in variables]
        if not selections or not all(isinstance(item, Selection) for item in selections):
            raise TypeError(f"{label} needs variables, such as pose[i], after its function. Tensors go in data=.")
        if any(self._variables.get(item.variables.name) is not item.variables for item in selections):
            raise ValueError(f"{label} uses variables of another graph. Create them with this graph's variables().")
        if not isinstance(data, tuple | list):
            raise TypeError(f"data of {label} must be a tuple of tensors: data=(z,).")
        inits = [self._inits[item.variables.name] for item in selections]
        family = Family(label, function, selections, [as_data(item, inits[0].device) for item in data], is_residual)
        if family.count:
            family.survey(torch.cat([init[item.indices.flat[0]] for init, item in zip(inits, selections, strict=True)]))
            self._families.append(family)

    @managed()
    def fit(
        self,
        progress: bool = True,
        *,
        warm_start: GraphResult | None = None,
        max_steps: int | None = None,
        max_seconds: float | None = None,
        callback: Callback | None = None,
        init_scale: float = INIT_SCALE,
        max_fill: int = MAX_FILL,
        seed: int | None = None,
        **options: Any,
    ) -> GraphResult:
        """Fit the Gaussian, and stop when it is reached.

        Args:
            progress: show a progress bar.
            warm_start: an earlier result to start from, matched by name and index. Variables that it lacks
                start from their `init`.
            max_steps: give up after this many steps, with a warning.
            max_seconds: give up after the step that passes this time, with a warning.
            callback: is called with each step's `StepRecord`.
            init_scale: the starting sd of every unknown.
            max_fill: refuse a factorisation with more entries than this.
            seed: for the draws of `diagnose`. The fit itself has no randomness.
            **options: as for `torch_ngd.NGD`, except `stochastic` and the canonical parameterization.
        """
        settings, watch = Options.parse(options), loop.Watch(progress, max_steps, max_seconds, callback)
        check_autograd()
        check_positive("init_scale", init_scale)
        check_count("max_fill", max_fill)
        if settings.stochastic or settings.parameterization == "canonical":
            raise ValueError("A factor graph takes neither stochastic=True nor parameterization='canonical'.")
        if not self._variables:
            raise ValueError("The graph has no variables. Add some with graph.variables(name, init).")
        init = torch.cat([init.reshape(-1) for init in self._inits.values()])
        self._check_all_used(len(init))
        loc = as_working(init)
        objective = GraphObjective(dict(self._variables), self._families, settings, loc, init_scale, max_fill)
        state = self._start(loc, init_scale, objective, warm_start)
        run = loop.run(lambda state: step(objective, state, settings), state, watch, objective.name).announced()
        return GraphResult(
            Record.of(run, resolve_seed(seed), init.dtype),
            objective.variables,
            graph_target(objective, len(run.history)),
        )

    def _check_all_used(self, size: int) -> None:
        used = np.zeros(size, bool)
        for family in self._families:
            used[family.coordinates] = True
        for name, variables in self._variables.items():
            unused = np.flatnonzero(~used[variables[:].coordinates()[:, 0]])
            if len(unused):
                raise ImproperPosteriorError(
                    f"{name}[{unused[0]}] is unconstrained: it is in no factor ({len(unused)} of {name!r} are not). "
                    "Add a prior or a measurement."
                )

    def _start(self, loc: Tensor, scale: float, objective: GraphObjective, earlier: GraphResult | None) -> State:
        pattern = objective.pattern
        if earlier is not None:
            places = self._places_of(earlier)
            loc[torch.from_numpy(places[places >= 0])] = earlier._mean[torch.from_numpy(places >= 0)].to(loc)
            # The precision carries over too, if the graph has only gained factors.
            same_unknowns = len(places) == pattern.size and places.min() >= 0
            carried = earlier._precision.on(pattern, loc, places) if same_unknowns else None
            if carried is not None:
                return State(Gaussian(loc, carried), rung=Rung(objective.first_final))
        return State(Gaussian(loc, SparsePrecision.diagonal(torch.full_like(loc, scale), pattern)))

    def _places_of(self, earlier: GraphResult) -> np.ndarray:
        """Where each of an earlier result's unknowns lies in this graph, or −1."""
        if not isinstance(earlier, GraphResult):
            raise TypeError(f"warm_start must be the result of a graph's fit, not {type(earlier).__name__}.")
        places = np.full(len(earlier.loc), -1)
        for name, old in earlier._variables.items():
            if (new := self._variables.get(name)) is not None:
                if new.dim != old.dim:
                    raise ValueError(f"warm_start has {name!r} of dimension {old.dim}, and the graph of {new.dim}.")
                shared = slice(min(old.count, new.count))
                places[old[shared].coordinates()] = new[shared].coordinates()
        if places.max() < 0:
            raise ValueError("warm_start shares no variable names with this graph.")
        return places
