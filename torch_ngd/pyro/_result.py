"""The result of fitting a Pyro model."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from pyro.infer import MCMC
from torch import Tensor

from .._beyond.importance import affordable
from .._beyond.scales import MAX_SCALES
from .._beyond.target import Target
from .._core.algebra.dense import DensePrecision
from .._core.errors import ConvergenceWarning, warn
from .._core.integration.batching import gathered
from .._core.integration.objective import Objective
from .._core.options import Options, check_count
from .._core.seeding import generator, seeded, seeded_or_global
from .._report.export import Groups
from .._report.record import Record
from .._report.result import Result
from .._report.summary import Statistics, sample_statistics
from . import _parameters, _prediction
from ._checks import unknown_latents
from ._execution import Program, checked_program
from ._guide import AutoPrecisionNormal
from ._nuts import run_nuts
from ._potential import ModelPotential
from ._sites import Layout
from ._survey import outline

DRAWS = 4000


def _sparse_objective(potential: ModelPotential, precision: Any) -> Objective:
    from .._sparse_hessian.objective import SampledObjective

    return SampledObjective(potential, precision.pattern, Options(), 0)


class PyroResult(Result):
    """The result of `torch_ngd.pyro.fit`. Draws and summaries are of constrained values, by site."""

    _kind = "pyro"
    _reconnect = "Call result.attach(model, args), with any subsampling switched off."
    _other_remedy = ", or result.nuts()"

    def __init__(self, record: Record, layout: Layout, params: dict[str, Tensor]) -> None:
        super().__init__(record, None)
        self._layout = layout
        self.params = params
        """The learned values of the model's `pyro.param` sites."""
        self._guide: AutoPrecisionNormal | None = None
        self._potential: ModelPotential | None = None
        self._published, self._differentiable = False, True
        self._plates: dict[str, list[str | None]] = {}
        self._derived: dict[str, int] = {}
        self._kept: dict[str, Tensor] = {}
        """In a loaded result, joint draws that stand in for running the model."""

    def _connect(self, guide: AutoPrecisionNormal, potential: ModelPotential, complete: bool = True) -> PyroResult:
        """`complete` says that the model was given its outcomes, and so has the posterior's density."""
        self._guide, self._potential, self._derived, self._kept = (guide, potential, potential.survey.derived, {})
        potential.pin(self.params)
        self._plates = potential.survey.plates
        self._published, self._target, gaussian = False, None, self._record.gaussian
        if complete and not potential.survey.noisy and potential.ranks.size == 1:
            dense, starts = (
                isinstance(gaussian.precision, DensePrecision),
                partial(potential.prior_draws, like=gaussian.loc),
            )
            objective = None if dense else partial(_sparse_objective, potential, gaussian.precision)
            odds = self._layout.scale_odds(MAX_SCALES, gaussian.loc)
            self._target = Target(potential, self._record.spent, objective, self._differentiable, starts, None, odds)
        return self

    def _with(self, record: Record) -> PyroResult:
        other = super()._with(record)
        other._guide, other._published = self._guide and self._guide._twin(), False
        return other

    @property
    def guide(self) -> AutoPrecisionNormal:
        """The fitted guide, for `Predictive`, `NeuTraReparam` or further SVI steps.

        A guide is one Gaussian. That of a refined result only shares its mean and covariance; use `sample` instead.
        """
        if self._guide is None:
            raise ValueError("A loaded result has no model, and so no guide. Call result.attach(model, args).")
        if not self._published:
            self._guide._publish(self._gaussian)
            self._published = True
        return self._guide

    @property
    def precision(self) -> Tensor:
        """The precision of the flat, unconstrained latents; a sparse COO tensor after a sparse fit."""
        precision = self._gaussian.precision
        matrix = precision.dense_precision() if isinstance(precision, DensePrecision) else precision.coo()  # type: ignore[attr-defined]
        return matrix.to(self._record.dtype)

    @property
    def covariance(self) -> Tensor:
        """The dense covariance of the flat, unconstrained latents."""
        return self._covariance().to(self._record.dtype)

    def sample(
        self,
        count: int = 1000,
        importance: bool = False,
        *,
        seed: int | None = None,
        sites: Iterable[str] | None = None,
        deterministic: bool = True,
    ) -> dict[str, Tensor]:
        """Joint draws of the latent and deterministic sites, or of the named ones, the draw index first.

        `importance` corrects them by Pareto-smoothed resampling. `deterministic=False` gives the latents alone.

        To predict, use `predict`. Pyro's `Predictive` conditions on every site that it is given, so with these draws
        it would hold the deterministic sites at their values on the training data: give it the latents alone.
        """
        check_count("count", count)
        known = list(self._kept or [*self._layout, *self._derived])
        names = list((known if deterministic else self._layout) if sites is None else sites)
        if unknown := [name for name in names if name not in known]:
            raise ValueError(f"sites holds {unknown}, but the result has {known}.")
        if self._kept and not importance and self._needs_model(names):
            return self._sample_kept(count, seed, names)
        return gathered((self._decode(points, names) for points in self._draw(count, importance, seed)), count)

    def predict(
        self,
        args: Sequence[Any] = (),
        kwargs: Mapping[str, Any] | None = None,
        count: int = 1000,
        seed: int | None = None,
    ) -> dict[str, Tensor]:
        """Draws of the observed and deterministic sites of `model(*args, **kwargs)`, the draw index first.

        Outcomes among the arguments are drawn afresh. Latent sites that the fit lacks come from their priors.
        """
        if self._potential is None:
            raise ValueError("A loaded result has no model to predict with. Call result.attach(model, args).")
        program = replace(checked_program(self._potential.program.model, args, kwargs), params=self.params)
        latents = self.sample(count, seed=seed, deterministic=False)
        with seeded_or_global(seed if seed is None else seed + 1):
            return _prediction.predict(self._potential, program, latents)

    def nuts(
        self,
        num_samples: int = 1000,
        warmup_steps: int = 200,
        *,
        seed: int | None = None,
        progress: bool = True,
        deterministic: bool = True,
        **options: Any,
    ) -> MCMC:
        """Run Pyro's NUTS, started and preconditioned by this fit, and return the finished `MCMC`.

        `options` go to `pyro.infer.NUTS`. Its samples are the model's sites, constrained. For `Predictive`,
        pass `deterministic=False`; see `sample`.
        """
        self._needs_target()
        assert self._potential is not None
        names = self._reported() if deterministic else list(self._layout)
        return run_nuts(self._potential, self._gaussian, names, num_samples, warmup_steps, seed, progress, options)

    def attach(self, model: Any, args: Iterable[Any] = (), kwargs: dict[str, Any] | None = None) -> PyroResult:
        """Connect the result to its model, and return it.

        A loaded result needs this for `guide` and `predict`, for which the outcomes may be left out. With all the
        data, and any subsampling switched off, it can also be diagnosed, refined and handed to NUTS. The model's
        parameters are set to `params`.
        """
        self._attach(checked_program(model, args if isinstance(args, Tensor) else tuple(args), kwargs))
        assert self._potential is not None
        for name, param in self._potential.survey.params.items():
            param.restore(self.params[name])
        if self._target is not None and not self._record.actions:
            self._diagnosis = None
        return self

    def _attach(self, program: Program) -> None:
        guide = AutoPrecisionNormal(
            program.model, sparse=not isinstance(self._record.gaussian.precision, DensePrecision)
        )
        guide._reads_store, guide._only = False, frozenset(self._layout)
        with seeded(self._record.seed):
            guide._setup_prototype(*program.args, **program.kwargs)
        if guide._layout.signature() != self._layout.signature():
            raise ValueError(
                f"The model has the sites {guide._layout.signature()}, but the result has "
                f"{self._layout.signature()}. Pass the model and the arguments that were fitted."
            )
        potential = ModelPotential(program, guide._layout, self._record.seed)
        with potential.context():
            run = potential.plain_run(self._mean)
        outline(potential, run)
        complete = not unknown_latents(run)
        if complete:
            potential.inspect(self._mean)
        found = {name: param.value.shape for name, param in potential.survey.params.items()}
        if found != (saved := {name: value.shape for name, value in self.params.items()}):
            raise ValueError(f"The model has the parameters {found}, but the result has {saved}.")
        self._layout = guide._layout
        self._connect(guide, potential, complete)

    def _connection(self) -> Any:
        return self._potential and (replace(self._potential.program, params={}), self._differentiable)

    def _reconnect_to(self, connection: Any) -> None:
        program, self._differentiable = connection
        self._attach(program)

    def _groups(self, posterior: dict[str, Tensor], seed: int | None, limit: int) -> tuple[Groups, Any]:
        groups, plates, potential = {"posterior": posterior}, dict(self._plates), self._potential
        if potential is None or self._target is None:
            return groups, plates
        observed, latents = potential.survey.observed, {name: posterior[name] for name in self._layout}
        groups["observed_data"] = observed
        if (size := sum(map(torch.numel, observed.values())) * len(next(iter(latents.values())))) > limit:
            warn(
                f"Log likelihoods and predictive draws are left out, since each would hold {size:,} numbers. Ask for "
                "fewer draws, or raise max_elements.",
                UserWarning,
            )
            return groups, plates
        with seeded_or_global(seed if seed is None else seed + 1):
            predicted = _prediction.predict(potential, potential.program, latents)
        groups["posterior_predictive"] = {name: predicted[name] for name in observed if name in predicted}
        if potential.density.plate_nesting is not None:
            warn(
                "Log likelihoods are left out, since the model's discrete sites are summed out. "
                "Write it with MixtureSameFamily.",
                UserWarning,
            )
            return groups, plates
        groups["log_likelihood"] = _prediction.log_likelihoods(potential, list(observed), latents)
        for name, values in groups["log_likelihood"].items():
            whole = values.shape[1:] == observed[name].shape[: values.dim() - 1]
            plates[f"log_likelihood/{name}"] = plates[name][: values.dim() - 1] if whole else [f"{name}_counted"]
        return groups, plates

    def _needs_model(self, names: Iterable[str]) -> bool:
        return any(name not in self._layout or self._layout[name].support is None for name in names)

    def _reported(self) -> list[str]:
        """The latent sites, and the deterministic ones that are not as large as data."""
        limit = max(100, self._layout.dim)
        return list(self._kept or [*self._layout, *(name for name, size in self._derived.items() if size <= limit)])

    def _split(self, points: Tensor) -> dict[str, Tensor]:
        return self._layout.split(points)

    def _decode(self, points: Tensor, names: list[str]) -> dict[str, Tensor]:
        if not self._needs_model(names):
            values = self._layout.constrain(points)
            return {name: values[name].clone() for name in names}
        assert self._potential is not None
        with torch.no_grad():
            return self._potential.decode(points, names)

    def _sample_kept(self, count: int, seed: int | None, names: list[str]) -> dict[str, Tensor]:
        kept, source = len(self._kept[names[0]]), None if seed is None else generator(seed)
        if count > kept:
            warn(
                f"Without its model this result holds only {kept} distinct draws, so some repeat. Use "
                "result.attach(model, args) for fresh ones.",
                ConvergenceWarning,
            )
        rows = torch.randperm(kept, generator=source, device="cpu")[torch.arange(count, device="cpu") % kept]
        return {name: self._kept[name][rows] for name in names}

    def _named_draws(self, count: int, importance: bool, seed: int | None) -> dict[str, Tensor]:
        return self.sample(count, importance, seed=seed, sites=self._reported())

    def _fixed_draws(self, names: list[str]) -> dict[str, Tensor]:
        if self._kept or not names:
            return self._kept
        size = sum(self._derived.get(name) or self._layout[name].size for name in names)
        count = affordable(DRAWS, max(size, self._layout.dim))
        return self.sample(count, seed=self._record.seed, sites=names)

    def _statistics(self, levels: Tensor) -> dict[str, Statistics]:
        layout, names = self._layout, self._reported()
        exact = self._marginals({name: site.transform for name, site in layout.items() if site.elementwise}, levels)
        draws = self._fixed_draws([name for name in names if name not in exact])
        return {name: exact.get(name) or sample_statistics(draws[name], levels) for name in names}

    def _pack(self) -> dict[str, Any]:
        names = self._reported()
        kept = self._fixed_draws(names) if self._needs_model(names) else {}
        return {"sites": self._layout.pack(), "params": self.params, "draws": kept, "plates": self._plates}

    @classmethod
    def _unpack(cls, packed: dict[str, Any]) -> PyroResult:
        record, layout = (
            Record.unpack(packed, _parameters.template(packed["gaussian"])),
            Layout.unpack(packed["sites"]),
        )
        if layout.dim != record.gaussian.precision.dim:
            raise ValueError("its sites do not match its Gaussian")
        result = cls(record, layout, packed["params"])
        result._kept, result._plates = packed["draws"], packed["plates"]
        return result
