"""The result of fitting a Pyro model."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from pyro.infer import MCMC
from torch import Tensor

from ..._base.arguments import check_count
from ..._base.batching import gathered
from ..._base.chance import SUMMARY_DRAWS
from ..._base.errors import ConvergenceWarning, warn
from ..._base.seeding import generator, seeded
from ..._base.threads import managed
from ..._refine.posterior import Draws
from ..._report.export import Content, Request, evenly_spaced, known, listed
from ..._report.fingerprint import Fingerprint, is_fit_of
from ..._report.record import Record, template
from ..._report.result import Result
from ..._report.summary import Statistics, sample_statistics
from ..._verdict.checks.importance import affordable
from ..._verdict.diagnosis import Diagnosis
from ..._verdict.scales import MOST_MEASURED
from ..._verdict.target import Target
from .._fitting.guide import AutoPrecisionNormal
from .._model import handlers as _handlers
from .._model.checks import has_flat_prior, unknown_latents
from .._model.execution import Program, checked_program
from .._model.potential import ModelPotential
from .._model.sites import Layout
from .._model.survey import outline
from . import export as _export
from .changes import check_handlers, outdated
from .nuts import run_nuts
from .predictor import Predictor
from .rows import IMPUTED


class PyroResult(Result):
    """The result of `torch_ngd.pyro.fit`. Draws and summaries are of constrained values, by site.

    Its constructor is not public.
    """

    _kind = "pyro"
    _reconnect = "Call result.attach(model, args), with all the data."
    _changed_remedy = (
        "Restore them, or pass the fitted data to result.attach(model, args). Data that are passed in args, and not "
        "written to, cannot change."
    )
    _other_remedy = ", or result.nuts()"
    _is_shard = False
    """Whether it was unpickled with one rank's rows, which are not the data that it was fitted to."""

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
        potential.differentiable = self._differentiable
        self._plates = potential.survey.plates
        self._published, self._fingerprint, gaussian, target = False, None, self._record.gaussian, None
        if complete and not potential.survey.noisy:
            target = Target(
                potential,
                self._record.spent,
                differentiable=self._differentiable,
                draw_starts=partial(potential.prior_draws, like=gaussian.loc),
                scale_odds=self._layout.scale_odds(MOST_MEASURED, gaussian.loc),
                constrain=self._layout.elementwise_values,
                shapes=self._layout.shapes,
                derived=potential.derived if potential.survey.derived or potential.survey.observed else None,
            )
        self._aim_at(target)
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
        """The precision of the flat, unconstrained latents: sparse COO with `sparse=True`, or above 5,000 of them."""
        return self._precision_matrix()

    @property
    def covariance(self) -> Tensor:
        """The dense covariance of the flat, unconstrained latents."""
        return self._record.covariance().to(self._record.dtype)

    @managed()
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
        Enumerated sites are drawn, from their posterior, when `sites` names them.

        To predict, use `predict`. Pyro's `Predictive` conditions on every site that it is given, so with these draws
        it would hold the deterministic sites at their values on the training data: give it the latents alone.
        """
        check_count("count", count)
        usual = list(self._kept or [*self._layout, *self._derived])
        names = known((usual if deterministic else self._layout) if sites is None else sites, [*usual, *self._discrete])
        check_handlers(self._potential, self._record.gaussian, _handlers.around_draws())
        if self._kept and not importance and self._needs_model(names):
            return self._sample_kept(count, seed, names)
        self._check_current(names)
        if not (discrete := [name for name in names if name in self._discrete]):
            return self._sample(count, importance, seed, names)
        self._needs_target()
        draws = self._sample(count, importance, seed, [*{*self._layout, *names} - {*discrete}])
        latents = {name: draws[name] for name in self._layout}
        draws.update(self._predictor(latents, seed).discrete(discrete))
        return {name: draws[name] for name in names}

    @managed(with_torch=True)
    def predict(
        self,
        args: Sequence[Any] = (),
        kwargs: Mapping[str, Any] | None = None,
        count: int = 1000,
        seed: int | None = None,
        redraw: Iterable[str] = (),
        model: Callable[..., Any] | None = None,
    ) -> dict[str, Any]:
        """Draws of the sites of `model(*args, **kwargs)` that the fit does not fix, the draw index first.

        An observed site reports a fresh draw, while the model goes on with the value that it was given. Enumerated
        sites come from their posterior. New sites, and the new elements of a plate, are drawn from the model.

        Args:
            args, kwargs: the model's arguments.
            count: the number of draws.
            seed: fixes them. By default they come from torch's global generator.
            redraw: fitted sites to draw afresh from the model, as for new groups.
            model: another callable over the same latents. What it returns is added as "_RETURN".
        """
        return self._predictor(self._latents(count, seed), seed).predict(args, kwargs, listed(redraw), model)

    @managed(with_torch=True)
    def log_likelihood(
        self,
        args: Sequence[Any] = (),
        kwargs: Mapping[str, Any] | None = None,
        count: int = 1000,
        seed: int | None = None,
        redraw: Iterable[str] = (),
        model: Callable[..., Any] | None = None,
    ) -> dict[str, Tensor]:
        """By site, the log likelihood of each point of these data at each draw, in shape (count, *points).

        Observed sites count, and factors inside plates. A masked point scores 0. Enumerated sites are summed out,
        given the other points. The arguments are those of `predict`.
        """
        return self._predictor(self._latents(count, seed), seed).log_likelihood(args, kwargs, listed(redraw), model)

    def _latents(self, count: int, seed: int | None) -> dict[str, Tensor]:
        if self._potential is None:
            raise ValueError("A loaded result has no model to run. Call result.attach(model, args).")
        self._check_current(list(self._layout))
        return self._sample(count, False, seed, list(self._layout))

    def _predictor(self, latents: dict[str, Tensor], seed: int | None) -> Predictor:
        assert self._potential is not None
        return Predictor(self._potential, latents, seed, self._has_fitted_data)

    def _has_fitted_data(self) -> bool:
        return self._target is not None and not self._other_data and self._is_unchanged()

    @managed(with_torch=True)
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

    @managed()
    def attach(self, model: Any, args: Iterable[Any] = (), kwargs: dict[str, Any] | None = None) -> PyroResult:
        """Connect the result to its model, and return it.

        A loaded result needs this for `guide` and `predict`, for which the outcomes may be left out. With all the
        data, and few enough for one batch, it can also be diagnosed, refined and handed to NUTS. If those are not
        the data that were fitted, its verdict is dropped. The model's parameters are set to `params`.
        """
        model = _handlers.to_fit(model, "attach")
        self._attach(checked_program(model, args if isinstance(args, Tensor) else tuple(args), kwargs))
        assert self._potential is not None
        for name, param in self._potential.survey.params.items():
            param.restore(self.params[name])
        if self._target is not None:
            self._compare_data(self._target)
        return self

    def _compare_data(self, target: Target) -> None:
        """Keep a refinement's verdict only for the density that it was reached on."""
        record, potential = self._record, target.potential
        if record.fingerprint is not None:
            self._fingerprint = Fingerprint.at(potential, record.fingerprint.point.to(record.gaussian.loc))
            same = record.fingerprint.same_density(self._fingerprint, potential, record.gaussian)
        else:
            self._fingerprint, last = Fingerprint.of(potential, record.gaussian), record.history[-1:]
            same = not record.actions or all(is_fit_of(target, record.gaussian, s.loss, s.points) for s in last)
            self._record = replace(record, fingerprint=self._fingerprint if same else None)
        self._other_data, self._diagnosis = not same, None
        if record.actions:
            advice = "Not reliable: it was refined on other data than those attached. Run result.refine() again."
            self._diagnosis = record.diagnosis if same else Diagnosis(False, advice)

    def _attach(self, program: Program, is_shard: bool = False) -> None:
        guide = AutoPrecisionNormal(program.model, sparse=self._asked_sparse)
        guide._reads_store, guide._only = False, frozenset(self._layout)
        with seeded(self._record.seed):
            guide._setup_prototype(*program.args, **program.kwargs)
        if guide._layout.signature() != self._layout.signature():
            raise ValueError(
                f"The model has the sites {guide._layout.signature()}, but the result has "
                f"{self._layout.signature()}. Pass the model and the arguments that were fitted."
            )
        potential = ModelPotential(replace(program, all_rows=guide._all_rows), guide._layout, self._record.seed)
        with potential.context():
            run = potential.plain_run(self._mean)
        outline(potential, run)
        complete = not unknown_latents(run)
        if complete:
            potential.inspect(self._mean)
        found = {name: param.value.shape for name, param in potential.survey.params.items()}
        if found != (saved := {name: value.shape for name, value in self.params.items()}):
            raise ValueError(f"The model has the parameters {found}, but the result has {saved}.")
        self._layout, self._is_shard = guide._layout, is_shard
        self._connect(guide, potential, complete and not is_shard)

    @property
    def _asked_sparse(self) -> bool | None:
        return None if self._densifies or self.structure == "blocks" else self._is_sparse

    def _connection(self) -> Any:
        if (potential := self._potential) is None:
            return None
        is_whole = potential.ranks.size == 1 and not self._is_shard
        return replace(potential.program, params={}), self._differentiable, *([] if is_whole else ["shard"])

    def _reconnect_to(self, connection: Any) -> None:
        program, self._differentiable, *is_shard = connection
        self._attach(program, bool(is_shard))

    def _check_surroundings(self) -> None:
        check_handlers(self._potential, self._record.gaussian, _handlers.around_posterior())

    def _check_priors(self) -> None:
        assert self._potential is not None
        with self._potential.context():
            sites = self._potential.plain_run(self._mean).sites
        if names := [
            name for name in self._layout if has_flat_prior(sites[name]) and name not in self._potential.density.unused
        ]:
            raise ValueError(
                f"The evidence needs proper priors, but the sites {names} have flat or masked ones, whose height is "
                "arbitrary. Give each a proper distribution."
            )

    def _check_current(self, names: list[str]) -> None:
        if outdated(self._potential, self._fingerprint, names):
            raise self._changed()

    def _current(self, names: list[str]) -> list[str]:
        """For reports, which stand without the deterministic sites."""
        changed = outdated(self._potential, self._fingerprint, names)
        if any(name in self._layout for name in changed):
            raise self._changed()
        if changed:
            warn(f"The sites {changed} are left out. {self._changed()}", UserWarning)
        return [name for name in names if name not in changed]

    @property
    def _discrete(self) -> list[str]:
        return [] if self._potential is None else self._potential.survey.discrete

    def _content(self, request: Request) -> Content:
        if self._target is not None:
            self._needs_target()
        enumerated = self._discrete if self._target is not None else []
        names = [*self._reported(), *enumerated]
        if request.sites is not None:
            names = known(request.sites, [*names, *self._derived])
        elif large := [name for name in self._derived if name not in names and name + IMPUTED not in names]:
            _export.leave_out(f"the deterministic sites {large}", "they are as large as data. Choose with sites=")
        plain = [name for name in names if name not in enumerated]
        draws = self._exported_draws(request, list(dict.fromkeys([*plain, *self._layout])))
        content = Content({"posterior": {name: draws[name] for name in plain}}, self._plates)
        if self._target is None:
            _export.leave_out("the data, their log likelihoods and predictions", f"that {self._lacks_target()[:-1]}")
            return content
        latents = {name: draws[name] for name in self._layout}
        discrete = [name for name in names if name in enumerated]
        self._predictor(latents, request.seed).add_data(content, discrete, request.max_elements)
        return content

    def _exported_draws(self, request: Request, names: list[str]) -> dict[str, Tensor]:
        if self._kept and not request.importance:
            remedy = "Use result.attach(model, args) for fresh ones."
            count = request.affordable(len(self._kept[names[0]]), remedy)
            return {name: evenly_spaced(self._kept[name], count) for name in names}
        self._check_current(names)
        return self._decode(self._exported_points(request), names)

    def _sample(self, count: int, importance: bool, seed: int | None, names: list[str]) -> dict[str, Tensor]:
        return gathered((self._decode(points, names) for points in self._draw(count, importance, seed)), count)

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

    def _fixed_draws(self, names: list[str]) -> dict[str, Tensor]:
        if self._kept or not names:
            return self._kept
        size = sum(self._derived[name] if name in self._derived else self._layout[name].size for name in names)
        count = affordable(SUMMARY_DRAWS, max(size, self._layout.dim))
        if isinstance(posterior := self._record.posterior, Draws):
            count = min(count, len(posterior.locs))
        return self._decode(self._exported_points(Request(count, 1, False, self._record.seed, 0, None)), names)

    def _statistics(self, levels: Tensor) -> dict[str, Statistics]:
        check_handlers(self._potential, self._record.gaussian, _handlers.around_draws())
        layout, names = self._layout, self._current(self._reported())
        exact = self._marginals({name: site.transform for name, site in layout.items() if site.elementwise}, levels)
        draws = self._fixed_draws([name for name in names if name not in exact])
        return {name: exact.get(name) or sample_statistics(draws[name], levels) for name in names}

    def _pack(self) -> dict[str, Any]:
        names = self._current(self._reported())
        kept = self._fixed_draws(names) if self._needs_model(names) else {}
        return {"sites": self._layout.pack(), "params": self.params, "draws": kept, "plates": self._plates}

    @classmethod
    def _unpack(cls, packed: dict[str, Any]) -> PyroResult:
        record, layout = (Record.unpack(packed, template(packed["gaussian"])), Layout.unpack(packed["sites"]))
        if layout.dim != record.gaussian.precision.dim:
            raise ValueError("its sites do not match its Gaussian")
        result = cls(record, layout, packed["params"])
        result._kept, result._plates = packed["draws"], packed["plates"]
        return result
