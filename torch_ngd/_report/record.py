"""What a result knows without its model."""

from __future__ import annotations

from dataclasses import asdict, astuple, dataclass, replace
from typing import Any

import torch
from torch import Tensor

from .._base.memory import CHUNK_ELEMENTS, rows_within
from .._base.threads import managed
from .._core import storage
from .._core.algebra.blocks import BlockPrecision
from .._core.algebra.dense import check_dense_size
from .._core.algebra.gaussian import Gaussian
from .._core.algebra.start import dense_start
from .._core.control.loop import Run
from .._core.control.record import StepRecord
from .._core.integration.fast_path import Evaluation
from .._refine.answer import Refinement
from .._refine.mixture import unpack_posterior
from .._refine.posterior import Posterior
from .._verdict.diagnosis import Diagnosis
from .fingerprint import Fingerprint

UNRECORDED = Evaluation("plain", "no other is on record")


@dataclass(frozen=True)
class Record:
    gaussian: Gaussian
    history: list[StepRecord]
    problem: str | None
    seed: int
    dtype: torch.dtype
    diagnosis: Diagnosis | None = None
    actions: tuple[str, ...] = ()
    """What refinement did. Empty for a plain fit."""
    posterior: Posterior | None = None
    """What refinement put in the Gaussian's place, if anything."""
    fingerprint: Fingerprint | None = None
    """Of the density that this is the posterior of, if that was ever seen whole."""
    evaluation: Evaluation = UNRECORDED
    dense_types: bool = False
    """Whether the user gets dense tensors even from a sparse precision."""
    shortfall: str = ""
    """Why a fit by blocks did not go on to full rank."""

    @property
    def spent(self) -> int:
        return sum(record.evaluations for record in self.history)

    @classmethod
    def of(cls, run: Run, seed: int, dtype: torch.dtype, evaluation: Evaluation = UNRECORDED) -> Record:
        return cls(run.state.gaussian, run.history, run.problem, seed, dtype, evaluation=evaluation)

    @managed(with_torch=True)
    def covariance(self, places: Tensor | None = None) -> Tensor:
        """Of some of the unknowns, by default all."""
        loc, rows = self.gaussian.loc, []
        places = torch.arange(len(loc), device=loc.device) if places is None else places.to(loc.device)
        check_dense_size(len(places), "Use summary() for the marginals, or sample().")
        if self.posterior is not None:
            return self.posterior.covariance(places)
        for chunk in places.split(rows_within(CHUNK_ELEMENTS, len(loc))):
            units = loc.new_zeros(len(chunk), len(loc)).scatter_(1, chunk[:, None], 1.0)
            rows.append(self.gaussian.precision.solve(units)[:, places])
        covariance = torch.cat(rows)
        return 0.5 * (covariance + covariance.T)

    def pack(self) -> dict[str, Any]:
        refined = {"actions": self.actions, "posterior": self.posterior and self.posterior.pack()}
        return {
            "gaussian": storage.pack_gaussian(self.gaussian),
            "history": list(map(astuple, self.history)),
            "problem": self.problem,
            "seed": self.seed,
            "dtype": str(self.dtype).removeprefix("torch."),
            "diagnosis": self.diagnosis and asdict(self.diagnosis),
            "refined": refined if self.actions else None,
            "fingerprint": self.fingerprint and self.fingerprint.pack(),
            "evaluation": astuple(self.evaluation),
            "dense_types": self.dense_types,
            "shortfall": self.shortfall,
        }

    @classmethod
    def unpack(cls, packed: dict[str, Any], template: Gaussian) -> Record:
        dtype, verdict = getattr(torch, packed["dtype"]), packed["diagnosis"]
        gaussian = storage.unpack_gaussian(packed["gaussian"], template)
        history = [StepRecord(*fields) for fields in packed["history"]]
        refined = packed["refined"] or {"actions": (), "posterior": None}
        posterior = refined["posterior"] and unpack_posterior(refined["posterior"], gaussian.loc)
        verdict = verdict and Diagnosis(**verdict)
        fingerprint = packed["fingerprint"] and Fingerprint(**packed["fingerprint"])
        evaluation = Evaluation(*packed["evaluation"]) if packed["evaluation"] else UNRECORDED
        fit = gaussian, history, packed["problem"], packed["seed"], dtype
        notes = fingerprint, evaluation, packed["dense_types"], packed["shortfall"]
        return cls(*fit, verdict, refined["actions"], posterior, *notes)

    def refined(self, found: Refinement, evaluation: Evaluation) -> Record:
        later = [] if found.run is None else found.run.history
        history = [*self.history, *(replace(each, step=len(self.history) + n + 1) for n, each in enumerate(later))]
        problem = None if later or found.diagnosis.reliable else self.problem
        fit = replace(self, gaussian=found.gaussian, history=history, problem=problem, evaluation=evaluation)
        return replace(fit, diagnosis=found.diagnosis, actions=found.actions, posterior=found.posterior)


def template(packed: dict[str, Any]) -> Gaussian:
    """A Gaussian with the structure of a packed one."""
    loc = packed["loc"]
    if "roots" in packed["precision"]:
        return dense_start(loc, 1.0)
    if "blocks" in packed["precision"]:
        return Gaussian(loc, BlockPrecision.diagonal(torch.ones_like(loc)))
    from .._sparse_algebra import sums

    return Gaussian(loc, sums.template(packed["precision"], loc))
