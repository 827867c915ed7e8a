"""The result interface that every front end returns."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import asdict, astuple, dataclass
from typing import Any, ClassVar

import torch
from torch import Tensor

from .._core import storage
from .._core.algebra.dense import DensePrecision
from .._core.algebra.gaussian import Gaussian
from .._core.algebra.start import dense_start
from .._core.control.loop import Run
from .._core.control.record import StepRecord
from .._core.options import check_count
from .._core.seeding import generator
from . import diagnosis
from .diagnosis import Diagnosis
from .importance import Density, Pool, affordable, import_arviz, resample, smooth_with_arviz
from .summary import Statistics, Summary, check_quantiles, monotone_statistics


def join(chunks: Iterable[dict[str, Tensor]]) -> dict[str, Tensor]:
    parts = list(chunks)
    return {name: torch.cat([part[name] for part in parts]) for name in parts[0]}


@dataclass(frozen=True)
class Record:
    """What a result knows without the model."""

    gaussian: Gaussian
    history: list[StepRecord]
    problem: str | None
    seed: int
    dtype: torch.dtype
    diagnosis: Diagnosis | None = None

    @classmethod
    def of(cls, run: Run, seed: int, dtype: torch.dtype) -> Record:
        return cls(run.state.gaussian, run.history, run.problem, seed, dtype)

    @classmethod
    def unpack(cls, packed: dict[str, Any], template: Gaussian) -> Record:
        dtype, verdict = getattr(torch, packed["dtype"]), packed["diagnosis"]
        gaussian = storage.unpack_gaussian(packed["gaussian"], template)
        history = [StepRecord(*fields) for fields in packed["history"]]
        return cls(gaussian, history, packed["problem"], packed["seed"], dtype, verdict and Diagnosis(**verdict))


class Result(ABC):
    """A fitted Gaussian posterior."""

    _kind: ClassVar[str]
    _remedy: ClassVar[str] = "reparameterise the model, or run NUTS from this fit"
    _reconnect: ClassVar[str] = "Use a full-batch fit in one process, before saving it."

    def __init__(self, record: Record, density: Density | None) -> None:
        self._record, self._density = record, density
        self._gaussian, self._diagnosis = record.gaussian, record.diagnosis

    @property
    def converged(self) -> bool:
        """Whether the best Gaussian was reached. `diagnose()` tells whether that is good enough."""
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
    def loc(self) -> Tensor:
        """The mean of all the unknowns, flattened and unconstrained."""
        return self._gaussian.loc.to(self._record.dtype, copy=True)

    def sample(self, count: int = 1000, importance: bool = False, *, seed: int | None = None) -> Any:
        """Joint draws, the draw index first. `importance` corrects them by Pareto-smoothed resampling."""
        return self._named_draws(count, importance, seed)

    def diagnose(self, draws: int | None = None) -> Diagnosis:
        """Judge the Gaussian against the model. The default number of draws gives a repeatable, kept verdict."""
        if draws is None and self._diagnosis is not None:
            return self._diagnosis
        if draws is not None:
            check_count("draws", draws, least=100)
        if self._density is None:
            return Diagnosis(False, f"Not diagnosed: that {self._lacks_density()}", conclusive=False)
        count = draws or affordable(diagnosis.DRAWS, self._gaussian.precision.dim)
        pool = Pool(self._gaussian, self._density, self._smooth, count, self._record.seed)
        verdict = diagnosis.judge(pool, self.converged, self._remedy)
        if draws is None:
            self._diagnosis = verdict
        return verdict

    def summary(self, quantiles: Sequence[float] = (0.05, 0.5, 0.95)) -> Summary:
        """The mean, sd and quantiles of each parameter, and the verdict. It prints as a table."""
        statistics = self._statistics(check_quantiles(quantiles))
        typed = {
            name: {label: values.to(self._record.dtype) for label, values in columns.items()}
            for name, columns in statistics.items()
        }
        status = f"Converged in {self.steps} steps." if self.converged else f"NOT converged: {self.problem}."
        return Summary(typed, f"{status}\n{self._verdict()}")

    def to_arviz(self, draws: int = 1000, chains: int = 4, importance: bool = False, *, seed: int | None = None) -> Any:
        """An `arviz.InferenceData`. The draws are independent, so its R̂ and ESS say nothing about the fit."""
        check_count("draws", draws)
        check_count("chains", chains)
        samples = self._named_draws(draws * chains, importance, seed)
        posterior = {name: value.unflatten(0, (chains, draws)).cpu().numpy() for name, value in samples.items()}
        return import_arviz().from_dict(posterior=posterior, attrs={"inference_library": "torch-ngd"})

    def save(self, path: storage.PathLike) -> None:
        """Write the result atomically. `torch_ngd.load` reads it back, without the model or the data."""
        if self._gaussian.precision.dim <= diagnosis.HIGH_DIMENSION:
            self._verdict()
        record = self._record
        packed = {
            **storage.header("result"),
            "kind": self._kind,
            "gaussian": storage.pack_gaussian(record.gaussian),
            "history": list(map(astuple, record.history)),
            "problem": record.problem,
            "seed": record.seed,
            "dtype": str(record.dtype).removeprefix("torch."),
            "diagnosis": self._diagnosis and asdict(self._diagnosis),
            **self._pack(),
        }
        storage.write(packed, path)

    def __repr__(self) -> str:
        unknowns = self._gaussian.precision.dim
        return f"{type(self).__name__}(unknowns={unknowns}, converged={self.converged}, steps={self.steps})"

    def _smooth(self, log_ratios: Tensor) -> tuple[Tensor, float]:
        return smooth_with_arviz(log_ratios)

    def _verdict(self) -> str:
        try:
            return str(self.diagnose())
        except ImportError as error:
            return f"Not diagnosed. {error}"

    def _lacks_density(self) -> str:
        return f"needs the model on all the data, which a loaded, minibatch or sharded result lacks. {self._reconnect}"

    def _needs_density(self) -> Density:
        if self._density is None:
            raise ValueError(f"This {self._lacks_density()}")
        return self._density

    def _draw(self, count: int, importance: bool, seed: int | None) -> Iterator[Tensor]:
        """Flat points, in chunks."""
        check_count("count", count)
        if seed is not None:
            check_count("seed", seed, least=0)
        source = None if seed is None else generator(seed)
        if importance:
            return iter([resample(self._gaussian, self._needs_density(), self._smooth, count, source)])
        return self._gaussian.draws(count, source)

    def _named_draws(self, count: int, importance: bool, seed: int | None) -> dict[str, Tensor]:
        return join(self._split(points.to(self._record.dtype)) for points in self._draw(count, importance, seed))

    def _statistics(self, levels: Tensor) -> dict[str, Statistics]:
        locs, sds = self._split(self._gaussian.loc), self._split(self._gaussian.precision.sd)
        return {name: monotone_statistics(lambda x: x, locs[name], sds[name], levels) for name in locs}

    @abstractmethod
    def _split(self, points: Tensor) -> dict[str, Tensor]:
        """Name the parts of flat points."""

    def _pack(self) -> dict[str, Any]:
        return {}

    @classmethod
    @abstractmethod
    def _unpack(cls, packed: dict[str, Any]) -> Result: ...


class FitResult(Result):
    """The result of `torch_ngd.fit`. Summaries call the vector of unknowns "x"."""

    _kind = "potential"

    @property
    def precision(self) -> Tensor:
        assert isinstance(self._gaussian.precision, DensePrecision)
        return self._gaussian.precision.dense_precision().to(self._record.dtype)

    @property
    def covariance(self) -> Tensor:
        assert isinstance(self._gaussian.precision, DensePrecision)
        return self._gaussian.precision.dense_covariance().to(self._record.dtype)

    def sample(self, count: int = 1000, importance: bool = False, *, seed: int | None = None) -> Tensor:
        """Draws of shape (count, D). `importance` corrects them by Pareto-smoothed resampling."""
        return super().sample(count, importance, seed=seed)["x"]

    def _split(self, points: Tensor) -> dict[str, Tensor]:
        return {"x": points}

    @classmethod
    def _unpack(cls, packed: dict[str, Any]) -> FitResult:
        return cls(Record.unpack(packed, dense_start(packed["gaussian"]["loc"], 1.0)), None)
