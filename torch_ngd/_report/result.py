"""The result interface that every front end returns."""

from __future__ import annotations

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, ClassVar, TypeVar

import torch
from torch import Tensor
from tqdm import tqdm

from .._base.arguments import check_count, check_positive
from .._base.batching import gathered
from .._base.errors import ChangedError, ConvergenceWarning, warn
from .._base.limits import MAX_SCALES
from .._base.seeding import derive, generator, resolve_seed
from .._base.threads import managed
from .._chains.budget import Budget
from .._core import storage
from .._core.algebra.gaussian import Gaussian
from .._core.control.loop import Run
from .._core.control.record import StepRecord
from .._core.integration.fast_path import Evaluation
from .._core.storage.plain import plain
from .._refine import evidence, refinement
from .._refine.posterior import Draws
from .._verdict.checks.importance import resample
from .._verdict.diagnosis import Diagnosis
from .._verdict.judgement import judge
from .._verdict.modes.scouting import Mode
from .._verdict.target import Target
from . import export
from .export import known, listed
from .fingerprint import Fingerprint
from .record import Record
from .shards import Shards
from .summary import BULK, Statistics, Summary, check_quantiles, heavy_tails, marginals, quantile_labels

# `save` keeps a verdict with a result of up to this many unknowns. Beyond that, only one that was asked for.
JUDGED_ON_SAVING = 50
BAR = "{l_bar}{bar}| {elapsed}{postfix}"
Self = TypeVar("Self", bound="Result")


class Result(ABC):
    """A fitted posterior: one Gaussian or, after `refine`, whatever it takes.

    Its constructor is not public.
    """

    _kind: ClassVar[str]
    _other_remedy: ClassVar[str] = ""
    _changed_remedy: ClassVar[str] = "Restore them, or fit again."
    _reconnect: ClassVar[str] = "Use a full-batch fit in one process, before saving it."
    _shards: Shards | None = None

    def __init__(self, record: Record, target: Target | None) -> None:
        self._record, self._diagnosis = record, record.diagnosis
        self._aim_at(target)
        self._fingerprint: Fingerprint | None = None
        """Of the target, when it was connected."""
        self._other_data = False
        """Whether the target is known not to be the density that was fitted."""
        self._vouch()

    def _aim_at(self, target: Target | None) -> None:
        """A target that is spread over ranks is kept apart, so that only the calls that they all make can reach it."""
        self._target, self._shards = target, None
        if target is not None and target.potential.ranks.size > 1:
            self._target, self._shards = None, Shards.of(target, self._record)

    def _judge_shards(self: Self, run: Run) -> Self:
        """While all the ranks are here, so that any one of them can report the verdict later."""
        if self._shards is not None and not run.interrupted and run.history:
            self._diagnosis = self._judged(self._shards.target, None)
        return self

    def _judged(self, target: Target, draws: int | None) -> Diagnosis:
        record = self._record
        with torch.inference_mode(False), target.potential.ranks.together():
            return judge(target, record.gaussian, self.converged, record.seed, self._other_remedy, draws)

    def _joint_target(self) -> Target:
        """For the calls that every rank of a sharded fit must make."""
        if self._shards is None:
            return self._needs_target()
        self._check_surroundings()
        if not self._shards.are_unchanged(self._record.gaussian):
            raise self._changed()
        return self._shards.target

    def _vouch(self: Self) -> Self:
        """Note that the target is the density that was fitted, unless the record knows that already."""
        if self._target is not None:
            self._fingerprint = self._record.fingerprint or Fingerprint.of(
                self._target.potential, self._record.gaussian
            )
            self._record = replace(self._record, fingerprint=self._fingerprint)
        return self

    @cached_property
    @managed(with_torch=True)
    def _gaussian(self) -> Gaussian:
        """The Gaussian to hand out. It has the posterior's covariance or, where that is too large, its sds."""
        fitted, posterior = self._record.gaussian, self._record.posterior
        gaussian = fitted if posterior is None else posterior.gaussian(fitted)
        precision: Any = gaussian.precision
        is_densified = self._densifies and precision.structure != "dense"
        return replace(gaussian, precision=precision.densely()) if is_densified else gaussian

    @property
    def _is_sparse(self) -> bool:
        return self.structure != "dense"

    @property
    def _densifies(self) -> bool:
        return self._is_sparse and self._record.dense_types

    @managed(with_torch=True)
    def _precision_matrix(self) -> Tensor:
        record = self._record
        precision: Any = (record.gaussian if record.posterior is None else self._gaussian).precision
        matrix = precision.coo() if precision.structure == "sparse" else precision.densely().dense_precision()
        is_sparse = self._is_sparse and not record.dense_types
        return (matrix.to_sparse() if is_sparse else matrix.to_dense()).to(record.dtype)

    @property
    def refinements(self) -> list[str]:
        """What `refine` did, in words. Empty for a plain fit."""
        return list(self._record.actions)

    @property
    def structure(self) -> str:
        """Which correlations the fitted Gaussian has: "dense" and "sparse" are full rank, and "blocks" stops short."""
        return self._record.gaussian.precision.structure

    @property
    def converged(self) -> bool:
        """Whether the best Gaussian of its `structure` was reached. `diagnose()` tells if that is good enough."""
        return self._record.problem is None

    @property
    def problem(self) -> str | None:
        """Why the fit did not converge."""
        return self._record.problem

    @property
    def steps(self) -> int:
        return len(self._record.history)

    @property
    def losses(self) -> list[float]:
        """The negative ELBO after each step."""
        return [record.loss for record in self._record.history]

    @property
    def history(self) -> list[StepRecord]:
        """What each step cost, where it arrived, and what was decided then and why."""
        return list(self._record.history)

    @property
    def evaluation(self) -> Evaluation:
        """Which path evaluated the model, in the fit or else in its refinement, and why not a faster one."""
        return self._record.evaluation

    @property
    def loc(self) -> Tensor:
        """The mean of all the unknowns, flattened and unconstrained."""
        return self._mean.to(self._record.dtype, copy=True)

    @managed()
    def sample(self, count: int = 1000, importance: bool = False, *, seed: int | None = None) -> Any:
        """Joint draws, the draw index first. `importance` corrects them by Pareto-smoothed resampling."""
        return self._named_draws(count, importance, seed)

    @managed()
    def diagnose(self, draws: int | None = None) -> Diagnosis:
        """Judge the Gaussian against the model. The default number of draws gives a repeatable, kept verdict."""
        if draws is not None:
            check_count("draws", draws, least=100)
        self._check_surroundings()
        if self._diagnosis is not None and (draws is None or self._record.actions or self._shards):
            return self._diagnosis
        if self._target is None:
            return Diagnosis(False, f"Not diagnosed: that {self._lacks_target()}", conclusive=False)
        verdict = self._judged(self._needs_target(), draws)
        if draws is None:
            self._diagnosis = verdict
        return verdict

    @managed()
    def refine(
        self: Self,
        seed: int | None = None,
        progress: bool = True,
        *,
        over: Any = None,
        budget: int | None = None,
        max_seconds: float | None = None,
    ) -> Self:
        """Go on to the right posterior, where one Gaussian is not it. Return a new result; this one stays as it is.

        It keeps a Gaussian that is confirmed, moves to a better mode, nests the fit over a hierarchy's scales, or
        else runs Hamiltonian chains. Ctrl-C returns the best answer so far, with a warning.

        Args:
            seed: fixes the result. By default it follows from the fit's own seed.
            progress: show a progress bar.
            over: the scales to nest over, in place of those that it would find: names of sites or variables, or
                for `torch_ngd.fit` indices. An empty list rules nesting out.
            budget: the work of the whole call, in gradients for each chain. By default under a minute's worth, or
                more for a large model.
            max_seconds: stop after this time, with the best answer so far and a warning.
        """
        record, target = self._record, self._target or self._joint_target()
        if budget is not None:
            check_count("budget", budget)
        if max_seconds is not None:
            check_positive("max_seconds", max_seconds)
        places = None if over is None else self._held(over)
        derived = derive(record.seed, 1) if seed is None else resolve_seed(seed)
        bar = tqdm(desc="torch-ngd refine", total=100, disable=not progress, bar_format=BAR)
        with bar, torch.inference_mode(False), target.potential.ranks.together():
            limits = Budget(target.potential, budget, max_seconds, partial(_advance, bar))
            try:
                self._joint_target()
                if record.actions and over is None and budget is None and self.diagnose().reliable:
                    return self._with(record)
                if self._other_data:
                    refitted = self._refitted(target)
                    return refitted.refine(seed, progress, over=over, budget=budget, max_seconds=max_seconds)
                home = Mode(record.gaussian, self.losses[-1] if self.steps else math.inf)
                fit = refinement.Fitted(home, self.converged, record.seed, None if record.actions else self._diagnosis)
                found = refinement.refine(target, fit, places, derived, limits)
            except KeyboardInterrupt:
                found = refinement.stopped(refinement.unchecked(record.gaussian), "was interrupted")
            _advance(bar, "stopped" if found.was_stopped else "done", 0.0 if found.was_stopped else 1.0)
        if found.warns:
            warn(found.diagnosis.advice, ConvergenceWarning)
        return self._with(record.refined(found, target.potential.fast_path.evaluation))

    @managed()
    def log_evidence(self, seed: int | None = None) -> evidence.LogEvidence:
        """ln p(data) as `.value`, with its standard error as `.error`. For a potential, ln ∫ exp(−potential).

        A plain fit that is too poor a proposal for importance sampling is refined first. It warns if the estimate
        rests on a refinement that is not reliable. It counts one labelling of a mixture.
        """
        target, record = self._joint_target(), self._record
        self._check_priors()
        derived = derive(record.seed, 2) if seed is None else resolve_seed(seed)
        found = None
        if not self._other_data and (record.actions or self.diagnose().reliable):
            with torch.inference_mode(False), target.potential.ranks.together():
                found = evidence.estimate(target, record.gaussian, record.posterior, derived, bool(record.actions))
        if found is None:
            return self.refine(seed, False).log_evidence(seed)
        if not (verdict := self.diagnose()).reliable:
            warn(f"The evidence may be off by more than its error. {verdict.advice}", ConvergenceWarning)
        return found

    def _check_priors(self) -> None:
        """Refuse those that are known to be improper."""
        return None

    def _refitted(self: Self, target: Target) -> Self:
        """The best Gaussian for the data that are attached now, from this one's mean."""
        record = self._record
        with torch.inference_mode(False):
            run = target.refit(record.gaussian.loc, record.gaussian)
        if run is None:
            raise ValueError(
                "The attached data are not those that were fitted, and are too unlike them. Fit them anew."
            )
        fresh = Record.of(run, record.seed, record.dtype)
        other = self._with(replace(fresh, fingerprint=self._fingerprint, dense_types=record.dense_types))
        other._other_data = False
        return other

    @managed()
    def summary(self, quantiles: Sequence[float] = (0.05, 0.5, 0.95)) -> Summary:
        """The mean, sd and quantiles of each parameter, and the verdict. It prints as a table."""
        statistics = self._statistics(torch.cat([levels := check_quantiles(quantiles), levels.new_tensor(BULK)]))
        tails, labels = heavy_tails(statistics), ["mean", "sd", *quantile_labels(levels)]
        typed = {
            name: {label: columns[label].to(self._record.dtype) for label in labels}
            for name, columns in statistics.items()
        }
        status = f"Converged in {self.steps} steps." if self.converged else f"NOT converged: {self.problem}."
        if self.structure == "blocks":
            status += " The fitted Gaussian is not of full rank: it has only blocks of correlations."
            status += f" {self._record.shortfall}." if self._record.shortfall else ""
        done = [f"Refined: {'; '.join(self._record.actions)}."] if self._record.actions else []
        return Summary(typed, "\n".join([status, *done, *tails, self._verdict().advice]))

    def _verdict(self) -> Diagnosis:
        """For reports that stand without one."""
        try:
            return self.diagnose()
        except ChangedError as error:
            return Diagnosis(False, f"Not diagnosed. {error}", conclusive=False)

    @managed(with_torch=True)
    def to_arviz(
        self,
        draws: int = 1000,
        chains: int = 4,
        importance: bool = False,
        *,
        seed: int | None = None,
        max_elements: int = 25_000_000,
        coords: Mapping[str, Any] | None = None,
        dims: Mapping[str, Sequence[str]] | None = None,
        sites: Iterable[str] | None = None,
        pool: bool = False,
    ) -> Any:
        """An `arviz.InferenceData`, or under ArviZ 1 a `DataTree`. Its R̂ and ESS say nothing about a Gaussian's fit.

        A Pyro result that has its model adds the observed data, pointwise log likelihoods and posterior predictive
        draws. A warning names whatever is left out. A site named "draw" or "chain" gains a "_".

        Args:
            draws, chains: the size of the export. A result that stores fewer draws exports those.
            importance, seed: as for `sample`.
            max_elements: the most numbers that a group beside the posterior may hold.
            coords: by dimension, the labels of its elements.
            dims: by variable, names for all its dimensions, or for those that are no plates.
            sites: the variables of the posterior group.
            pool: join all sites' log likelihoods in one variable, "pooled", so that `az.loo` scores them together.
        """
        check_count("draws", draws)
        check_count("chains", chains)
        check_count("max_elements", max_elements, least=0)
        chosen = None if sites is None else listed(sites)
        request = export.Request(draws * chains, chains, importance, seed, max_elements, chosen)
        return export.to_arviz(self._content(request), chains, coords, dims, pool)

    def _content(self, request: export.Request) -> export.Content:
        parts = self._split(self._exported_points(request).to(self._record.dtype))
        return export.Content({"posterior": {name: parts[name] for name in known(request.sites or parts, parts)}})

    def _exported_points(self, request: export.Request) -> Tensor:
        """Stored draws keep their order, so that ArviZ sees how they are correlated."""
        posterior, count = self._record.posterior, request.count
        if isinstance(posterior, Draws):
            count = request.affordable(len(posterior.locs), "Ask for no more than that.")
            if posterior.chains:
                by_chain = posterior.locs.unflatten(0, (-1, posterior.chains)).transpose(0, 1).flatten(0, 1)
                return export.evenly_spaced(by_chain, count)
        points = gathered(self._draw(count, request.importance, request.seed), count)
        return export.in_sampled_order(points) if request.importance or isinstance(posterior, Draws) else points

    def save(self, path: storage.PathLike) -> None:
        """Write the result atomically. `torch_ngd.load` reads it back, without the model or the data."""
        storage.write(self._packed(), path)

    def __reduce__(self) -> tuple[Any, ...]:
        """What `save` writes, and the model too if that can be pickled."""
        connection = self._connection()
        return _unpickled, (type(self), plain(self._packed()), connection if storage.pickles(connection) else None)

    def __copy__(self: Self) -> Self:
        other = object.__new__(type(self))
        vars(other).update(vars(self))
        return other

    def __deepcopy__(self: Self, memo: Any) -> Self:
        """The posterior is immutable, and the model is shared as any function is."""
        other = self._with(self._record)
        other._diagnosis = self._diagnosis
        return other

    def _connection(self) -> Any:
        return self._target

    def _reconnect_to(self, connection: Any) -> None:
        self._aim_at(connection)

    @managed()
    def _packed(self) -> dict[str, Any]:
        if len(self._record.gaussian.loc) <= JUDGED_ON_SAVING:
            self._verdict()
        record = replace(self._record, diagnosis=self._diagnosis)
        return {**storage.header("result"), "kind": self._kind, **record.pack(), **self._pack()}

    def __repr__(self) -> str:
        unknowns = len(self._record.gaussian.loc)
        return f"{type(self).__name__}(unknowns={unknowns}, converged={self.converged}, steps={self.steps})"

    def _with(self: Self, record: Record) -> Self:
        """A result like this one, of another posterior."""
        other = copy.copy(self)
        vars(other).pop("_gaussian", None)
        other._record, other._diagnosis = record, record.diagnosis
        return other

    def _held(self, over: Any) -> list[int]:
        items = [over] if isinstance(over, str | int) else list(over)
        places = list(dict.fromkeys(place for item in items for place in self._places(item)))
        if len(places) > MAX_SCALES or len(places) == len(self._record.gaussian.loc):
            raise ValueError(
                f"over holds {len(places)} unknowns, but nesting needs a few scales, at most {MAX_SCALES}, and other "
                "unknowns beside them. Name fewer, or pass over=[] to run chains alone."
            )
        return places

    def _places(self, item: Any) -> list[int]:
        """The coordinates that an item of `over` stands for."""
        parts = self._split(torch.arange(len(self._record.gaussian.loc), device="cpu"))
        if not isinstance(item, str) or item not in parts:
            raise ValueError(f"over holds {item!r}, but the unknowns are {list(parts)}.")
        return parts[item].flatten().tolist()

    @property
    def _mean(self) -> Tensor:
        return self._record.gaussian.loc if self._record.posterior is None else self._record.posterior.mean

    def _lacks_target(self) -> str:
        return f"needs the model on all the data, which a loaded, minibatch or sharded result lacks. {self._reconnect}"

    def _needs_target(self) -> Target:
        if self._target is None:
            raise ValueError(f"This {self._lacks_target()}")
        self._check_surroundings()
        if not self._is_unchanged():
            raise self._changed()
        return self._target

    def _is_unchanged(self) -> bool:
        assert self._target is not None and self._fingerprint is not None
        before, potential = self._fingerprint, self._target.potential
        with torch.inference_mode(False), suppress(ChangedError):
            return before.same_density(before.again(potential), potential, self._record.gaussian)
        return False

    def _changed(self) -> ChangedError:
        return ChangedError(f"The model or its data changed since this result was fitted. {self._changed_remedy}")

    def _check_surroundings(self) -> None:
        """Refuse whatever, around the call, would make the model another one."""
        return None

    def _draw(self, count: int, importance: bool, seed: int | None) -> Iterator[Tensor]:
        """Flat points, in chunks."""
        check_count("count", count)
        if seed is not None:
            check_count("seed", seed, least=0)
        source = None if seed is None else generator(seed)
        if self._record.posterior is not None:
            return self._record.posterior.draws(count, source)
        if importance:
            return iter([resample(self._record.gaussian, self._needs_target().potential.values, count, source)])
        return self._record.gaussian.draws(count, source)

    def _named_draws(self, count: int, importance: bool, seed: int | None) -> dict[str, Tensor]:
        chunks = self._draw(count, importance, seed)
        return gathered((self._split(points.to(self._record.dtype)) for points in chunks), count)

    def _statistics(self, levels: Tensor) -> dict[str, Statistics]:
        return self._marginals(dict.fromkeys(self._split(self._mean), lambda x: x), levels)

    def _marginals(self, transforms: dict[str, Callable[[Tensor], Tensor]], levels: Tensor) -> dict[str, Statistics]:
        return marginals(self._record, self._split, transforms, levels)

    @abstractmethod
    def _split(self, points: Tensor) -> dict[str, Tensor]:
        """Name the parts of flat points."""

    def _pack(self) -> dict[str, Any]:
        return {}

    @classmethod
    @abstractmethod
    def _unpack(cls, packed: dict[str, Any]) -> Result: ...


def _unpickled(kind: type[Result], packed: dict[str, Any], connection: Any) -> Result:
    result = kind._unpack(storage.opened(packed, "result"))
    if connection is not None:
        result._reconnect_to(connection)
        result._vouch()
    return result


def _advance(bar: tqdm, stage: str, share: float) -> None:
    bar.set_postfix_str(stage, refresh=not bar.disable and stage != bar.postfix)
    bar.update(max(0, min(100, round(100 * share)) - bar.n))
