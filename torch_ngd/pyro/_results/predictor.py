"""Everything that a result computes by running its model on draws: predictions, scores and enumerated sites."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import torch
from pyro import poutine
from torch import Tensor

from ..._base.errors import warn
from ..._base.seeding import seeded, seeded_or_global
from ..._report.export import Content
from .._internals import forecast_past
from .._model import handlers as _handlers
from .._model.execution import Program, checked_program
from .._model.potential import ModelPotential
from .._model.survey import plates_of
from . import export as _export
from .likelihood import Likelihood
from .prediction import Draws, predict, try_out
from .replay import Replay, Scenario


@dataclass(frozen=True)
class Predictor:
    potential: ModelPotential
    latents: Draws
    seed: int | None
    has_fitted_data: Callable[[], bool]
    """Whether the potential's own arguments are, at this moment, those that were fitted."""

    def predict(self, args: Any, kwargs: Any, redraw: Iterable[str], model: Any) -> dict[str, Any]:
        scenario = self._scenario(self._program(args, kwargs, model), redraw)
        with self._running():
            trial = try_out(scenario, self.latents, self._fitted)
            return predict(self.potential, trial, self.latents, returns=model is not None)

    def log_likelihood(self, args: Any, kwargs: Any, redraw: Iterable[str], model: Any) -> Draws:
        scenario = self._scenario(self._program(args, kwargs, model), redraw, scoring=True)
        with self._running():
            likelihood = Likelihood(self.potential, try_out(scenario, self.latents, self._fitted))
            if not likelihood.names:
                raise ValueError(
                    "With these arguments the model observes nothing. Pass the outcomes too, and put a likelihood "
                    "that is a pyro.factor inside a pyro.plate over its rows."
                )
            if likelihood.left_out:
                warn(f"The factors {likelihood.left_out} are left out, since they are in no plate.", UserWarning)
            return likelihood.at(self.latents)

    def discrete(self, names: list[str]) -> Draws:
        """The enumerated sites, and those that follow them, given the attached data."""
        with self._running():
            return predict(self.potential, self._attached_run(), self.latents, names)

    def add_data(self, content: Content, discrete: list[str], limit: int) -> None:
        with self._running():
            trial = self._attached_run()
            content.plates = plates_of(trial.sites)
            _export.add_data(content, self.potential, trial, self.latents, discrete, limit)

    def _program(self, args: Any, kwargs: Any, model: Any) -> Program:
        fitted = self.potential.program
        if model is not None and not callable(model):
            raise TypeError(f"model must be callable, not {type(model).__name__}.")
        model = fitted.model if model is None else _handlers.handled(model, _handlers.handlers_of(fitted.model))
        model = _with_forecasts(_handlers.handled(model, _handlers.around()))
        return replace(checked_program(model, args, kwargs), params=fitted.params, all_rows=fitted.all_rows)

    def _scenario(self, program: Program, redraw: Iterable[str] = (), scoring: bool = False) -> Scenario:
        like: Tensor = next(iter(self.latents.values())).new_empty(0, dtype=self.potential.dtype)
        return Scenario(program, like, frozenset(redraw), self.potential.density.unused, scoring)

    def _fitted(self) -> Scenario | None:
        return self._scenario(self.potential.program) if self.has_fitted_data() else None

    def _attached_run(self) -> Replay:
        first = {name: values[0] for name, values in self.latents.items()}
        with seeded(0):
            return Replay(self._scenario(self.potential.program, scoring=True), first)

    @contextmanager
    def _running(self) -> Iterator[None]:
        # The latents were drawn with the seed itself.
        seed = None if self.seed is None else self.seed + 1
        with seeded_or_global(seed), torch.no_grad(), self.potential.context():
            yield


def _with_forecasts(model: Callable[..., Any]) -> Callable[..., Any]:
    """A `pyro.contrib.forecast` model relies on a handler to condition its noise on the past."""
    past = forecast_past(poutine.unwrap(_handlers.bare(model)))
    if past is None:
        return model
    from pyro.contrib.forecast.util import PrefixConditionMessenger

    return _handlers.handled(model, [PrefixConditionMessenger(past)])
