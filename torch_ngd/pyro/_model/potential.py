"""A Pyro model as a potential over its unconstrained latents."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager, nullcontext, suppress
from dataclasses import replace
from typing import Any

import pyro
import torch
from torch import Tensor

from ..._base.batching import gathered
from ..._base.seeding import derive, generator, seeded
from ..._compiler.program import form
from ..._core.algebra.gaussian import Gaussian
from ..._core.integration.distributed import ALONE, Ranks
from ..._core.integration.potential import Potential, derivative
from .._internals import plain_safe_log
from . import bounds, checks
from . import survey as _survey
from .batches import Batches
from .density import Density
from .derived import derived_values
from .execution import Execution, PriorDraw, Program, unchecked
from .missing import FillGaps, check_observations, is_complete
from .params import Pins
from .sites import Layout
from .vectorise import Assistant

# Draws, twice as wide as the Gaussian, among which to look for a wall that has stopped it.
WALL_DRAWS = 64


class ModelPotential(Potential):
    """φ = −ln p(x, data) − ln|∂x/∂u| at the unconstrained point u."""

    source = "model"

    def __init__(self, program: Program, layout: Layout, seed: int = 0, ranks: Ranks = ALONE) -> None:
        super().__init__(self._evaluate, layout.dtype)
        self.program, self.layout = program, layout
        self.ranks = ranks
        self.survey, self.density = _survey.Survey(), Density(share=1 / self.ranks.size)
        self.strict = pyro.distributions.is_validation_enabled()
        self._batches, self._assistant = Batches(seed), Assistant()
        self._pins: Pins | None = None
        self._derived_shapes: dict[str, torch.Size] = {}

    def name(self, index: int) -> str:
        return self.layout.name(index)

    @property
    def is_noisy(self) -> bool:  # type: ignore[override]
        return self.survey.noisy

    @contextmanager
    def context(self) -> Iterator[None]:
        with unchecked(), self._pins.held() if self._pins else nullcontext():
            yield

    def ways(self) -> list[Callable[..., Any]]:
        return [*super().ways(), self._assistant.map]

    def trace(self, point: Tensor) -> form.Program:
        with plain_safe_log():
            return super().trace(point)

    def move_to(self, step: int) -> None:
        """Select the batch, and the random numbers, of this step."""
        self._batches.step, self.seed = step, derive(self._batches.seed, step)

    def run(self, point: Tensor) -> Execution:
        return Execution(self.program, self.layout, point, self._batches, self.density.plate_nesting)

    def plain_run(self, point: Tensor) -> Execution:
        with seeded(self.seed):
            return self.run(point.to(self.dtype))

    def _evaluate(self, point: Tensor) -> Tensor:
        with ExitStack() as stack:
            if self.survey.fills_infinities is not None:
                stack.enter_context(FillGaps(self.survey.fills_infinities))
            return self.density.total(self.run(point))

    def read(self, point: Tensor) -> tuple[float, dict[str, Tensor]]:
        with torch.no_grad(), self.context(), seeded(0):
            run = self.run(point.to(self.dtype))
            names = (*self.survey.derived, *(name for name, site in self.layout.items() if site.support is None))
            return float(self.density.total(run)), {name: run.sites[name]["value"] for name in names}

    def inspect(self, point: Tensor) -> None:
        """Run the model outside vmap, check it and its data, and note what it needs."""
        point = point.detach().to(self.dtype).requires_grad_()
        self.bounded = self.layout.scales(point.device)
        with self.ranks.together(), torch.enable_grad(), self.context(), plain_safe_log():
            factors = _survey.inspect(self, point)
        self.agree_on_size()
        if self.ranks.size > 1:
            # The priors: latent sites, and factors that come out the same on every rank.
            everyone = self.ranks.gather(factors)
            same = [name for name, value in factors.items() if all(other.get(name) == value for other in everyone)]
            self.density.shared = frozenset([*self.layout, *same])

    def pin(self, values: dict[str, Tensor]) -> None:
        """Run the model with these values of its parameters, whatever happens to the originals."""
        if values:
            self.program, self._pins = replace(self.program, params=values), Pins(self.survey.params, values)

    def decode(self, points: Tensor, names: Iterable[str]) -> dict[str, Tensor]:
        """The values of the named sites at each row, by running the model."""
        names = list(names)

        def values(point: Tensor) -> dict[str, Tensor]:
            sites = self.run(point).sites
            return {name: sites[name]["value"] for name in names}

        return gathered((self.map(values, chunk) for chunk in points.split(self.chunk)), len(points))

    def derived(self, points: Tensor) -> dict[str, Tensor]:
        """Elements and totals of the deterministic sites and the predictors, at each row."""
        usual = self._derived_shapes or self._measure_derived(points[0])

        def values(point: Tensor) -> dict[str, Tensor]:
            found = derived_values(self.run(point), self.survey.derived, self.survey.observed)
            # A model that branches may derive other things at other points. Those are not checked.
            lacking = point.new_full((), math.nan)
            return {
                name: found[name].to(point) if name in found and found[name].shape == shape else lacking.expand(shape)
                for name, shape in usual.items()
            }

        with torch.no_grad():
            own = gathered((self.map(values, chunk) for chunk in points.split(self.chunk)), len(points))
        if self.ranks.size == 1:
            return own
        shards = enumerate(self.ranks.gather({name: part.cpu() for name, part in own.items()}))
        return {f"{name} on rank {rank}": part for rank, shard in shards for name, part in shard.items()}

    def _measure_derived(self, point: Tensor) -> dict[str, torch.Size]:
        """At a draw from the fit, and not at the survey's point, since a start may take a branch that no draw does."""
        with torch.no_grad(), self.context():
            found = derived_values(self.plain_run(point), self.survey.derived, self.survey.observed)
        self._derived_shapes = {name: each.shape for name, each in found.items()}
        return self._derived_shapes

    def constrain(self, points: Tensor) -> tuple[dict[str, Tensor], dict[str, Tensor]]:
        """The latent sites' values and log-Jacobians at each row, differentiably."""

        def both(point: Tensor) -> dict[tuple[bool, str], Tensor]:
            run = self.run(point)
            values = {(True, name): run.sites[name]["value"] for name in self.layout}
            return values | {(False, name): log_det for name, log_det in run.log_dets.items()}

        found = self.map(both, points)
        values = {name: value for (is_value, name), value in found.items() if is_value}
        return values, {name: value for (is_value, name), value in found.items() if not is_value}

    def param_values(self) -> dict[str, Tensor]:
        return {name: param.value for name, param in self.survey.params.items()}

    def prior_draws(self, count: int, like: Tensor) -> Tensor:
        """Unconstrained draws from the prior; a site without one that can be sampled keeps its value in `like`."""
        rows = []
        for number in range(count):
            with torch.no_grad(), self.context(), seeded(derive(self.seed, number)), suppress(RuntimeError, ValueError):
                free = PriorDraw(
                    self.program, self.layout, like.to(self.dtype), self._batches, self.density.plate_nesting
                ).free
                rows.append(torch.cat([part.reshape(-1).to(like) for part in free.values()]))
        draws = torch.stack(rows) if rows else like.new_empty(0, len(like))
        return self.ranks.gather(draws)[0].to(like)

    def invalid(self, point: Tensor) -> str | None:
        if not self.strict:
            return None
        with self.context():
            faults = map(checks.invalid_parameter, filter(is_complete, self.plain_run(point).sites.values()))
            fault = next(filter(None, faults), None)
        return fault and f"at the fitted mean, {fault}. Constrain it with a link function or a bounded prior"

    def wall(self, gaussian: Gaussian) -> str | None:
        if not self.density.moving:
            return None
        points = gaussian.at(2 * gaussian.noise(WALL_DRAWS, generator(0)))
        points = torch.cat([gaussian.loc[None], points])
        with torch.enable_grad(), self.context():
            for point in points[~self.values(points).isfinite()][:3]:
                advice = bounds.advise(self.plain_run, self.layout, self.density.moving, point, gaussian.precision.sd)
                if advice is not None:
                    return advice
        return None

    def explain(self, point: Tensor) -> str:
        remedy = "Check the data that reach it for NaN and infinity, and that its parameters are always valid."
        point = point.detach().to(self.dtype).requires_grad_()
        with torch.enable_grad(), self.context():
            try:
                run = self.plain_run(point)
            except torch.linalg.LinAlgError as error:
                return f"A matrix in the model cannot be factorised ({error}). Add jitter to it, or use float64."
            check_observations(run, self.strict, self.density.moving)
            for name, term in self.density.terms(run).items():
                if not term.isfinite():
                    fault = checks.invalid_parameter(run.sites[name]) if name in run.sites else None
                    cause = f": {fault}" if fault else ""
                    return f"The log density of site {name!r} is {term.item()}{cause}. {remedy}"
                if not bool(derivative(term, point, retain_graph=True).isfinite().all()):
                    return f"The gradient of the log density of site {name!r} is not finite. {remedy}"
        return super().explain(point)
