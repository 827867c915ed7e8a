"""A sparse precision for a model that was not read as factors: find the pattern, keep checking it, or give it up."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from .._base.errors import ImproperPosteriorError, PerformanceWarning, warn
from .._base.limits import MAX_DENSE
from .._core.algebra.blocks import BlockPrecision
from .._core.algebra.gaussian import Gaussian
from .._core.algebra.start import dense_start
from .._core.control.ladder import Rung
from .._core.control.record import StepRecord
from .._core.control.state import State
from .._core.control.step import step
from .._core.integration.potential import Potential
from .._core.options import Options
from .._sparse_algebra.pattern import Pattern, TooDenseError
from .._sparse_algebra.precision import SparsePrecision
from .._sparse_hessian.objective import SampledObjective, find_entries

# With more of the pairs than this in the pattern, a dense precision is the quicker.
DENSE_SHARE = 0.75
_NEED = f"A sparse precision (sparse=True, or a rule of your own above the dense limit of {MAX_DENSE:,} unknowns)"


class DiscoveredPath:
    """Steps a sparse state. When the model proves unsuitable, it hands back a dense state, or blocks."""

    def __init__(self, potential: Potential, options: Options, seed: int, given: Any) -> None:
        if potential.ranks.size > 1:
            raise ValueError(f"{_NEED} can be sharded only if it is read as factors. Drop it, or process_group.")
        if options.stochastic and potential.is_noisy:
            raise ValueError(f"{_NEED} needs the whole data set in each step; drop the subsampling or randomness.")
        if (
            options.curvature == "value"
            or options.cubature not in (None, "qmc")
            or options.parameterization == "canonical"
        ):
            raise ValueError(
                f"{_NEED} takes Hessian products at its own draws, and moves the precision. Leave curvature, "
                "cubature and parameterization at their defaults."
            )
        self.potential, self.options, self.seed, self.given = potential, options, seed, given
        self._objective: SampledObjective | None = None

    @property
    def objective(self) -> SampledObjective:
        assert self._objective is not None
        return self._objective

    def start(self, state: State) -> State:
        precision: Any = state.gaussian.precision
        if not isinstance(precision, SparsePrecision) or len(precision.pattern.directions):  # Only factors have those.
            diagonal = Gaussian(state.gaussian.loc, SparsePrecision.diagonal(precision.conditional_sd))
            state = state.restarted(diagonal)
        gaussian = state.gaussian
        try:
            if state.steps and len(_precision(state).pattern) > len(gaussian.loc):
                # A resumed run keeps its pattern, and with it its exact course.
                self._objective = SampledObjective(self.potential, _precision(state).pattern, self.options, self.seed)
                return state
            dim = gaussian.precision.dim
            entries = (
                find_entries(self.potential, gaussian, self.seed) if self.given is None else _entries(self.given, dim)
            )
            return self._review(self._widen(state, *entries))
        except TooDenseError as error:
            return self._go_dense(state, f"it is not sparse: {error}")
        except NotImplementedError as error:
            return self._go_dense(state, f"autograd has no second derivative of it ({error})")

    def step(self, state: State) -> State:
        try:
            try:
                new = step(self.objective, state, self.options)
            except ImproperPosteriorError:
                # A missed kink or entry leaves a direction without curvature, too.
                reviewed = self._review(state)
                if reviewed is state:
                    raise
                return _restarted(reviewed, "the pattern lacked entries")
            finished = (new.converged or new.problem) and not (state.converged or state.problem)
            periodic = new.steps >= 16 and new.steps & (new.steps - 1) == 0 and not new.converged
            return self._review(new) if finished or periodic or new.level != state.level else new
        except TooDenseError as error:
            return _restarted(self._go_dense(state, f"it is not sparse: {error}"), "the model is not sparse")

    def _review(self, state: State) -> State:
        """Check what the sparse estimator assumes, where the Gaussian now is."""
        if (kink := self.objective.kink(state.gaussian, state.steps)) is not None:
            return self._go_dense(
                state,
                f"it has a kink along {self.potential.name(kink)} (a Laplace density, abs, relu or clamp), whose "
                "curvature the sparse path cannot see. Smooth it, for example |x| to (x² + ε²)^½",
            )
        if not self.objective.misses_entries(state.gaussian, state.steps):
            return state
        rows, columns = find_entries(self.potential, state.gaussian, state.steps)
        missing = np.flatnonzero(self.objective.pattern.find(rows, columns) < 0)
        if not len(missing):
            return state
        if self.given is not None:
            first, second = (self.potential.name(int(side[missing[0]])) for side in (rows, columns))
            raise ValueError(f"pattern lacks the entry that joins {first} and {second}. Add it, or omit pattern.")
        return self._widen(state, rows, columns)

    def _widen(self, state: State, rows: np.ndarray, columns: np.ndarray) -> State:
        old = _precision(state)
        pattern = Pattern(old.dim, np.r_[rows, old.pattern.rows], np.r_[columns, old.pattern.columns])
        pairs = old.dim * (old.dim - 1) // 2
        if len(pattern) - old.dim > DENSE_SHARE * pairs:
            raise TooDenseError(f"{(len(pattern) - old.dim) / pairs:.0%} of all pairs of its unknowns interact")
        self._objective = SampledObjective(self.potential, pattern, self.options, self.seed)
        widened = old.on(pattern, state.gaussian.loc)
        assert widened is not None
        rung = Rung(min(state.level, self._objective.first_final))
        return replace(state.forget(), gaussian=Gaussian(state.gaussian.loc, widened), rung=rung, strikes=0)

    def _go_dense(self, state: State, reason: str) -> State:
        gaussian, reason = state.gaussian, reason.rstrip(".")
        is_large, sd = gaussian.precision.dim > MAX_DENSE, _precision(state).conditional_sd.clamp(max=1.0)
        instead = "blocks" if is_large else "a dense precision"
        warn(f"Using {instead}: sparse=True does not suit this model, because {reason}.", PerformanceWarning)
        start = Gaussian(gaussian.loc, BlockPrecision.diagonal(sd)) if is_large else dense_start(gaussian.loc, sd)
        return state.restarted(start)


def _restarted(state: State, reason: str) -> State:
    """Count a step that only changed the precision's structure."""
    record = StepRecord(state.steps + 1, state.loss, math.inf, 0, 0, "restart", reason)
    return replace(state, steps=record.step, record=record)


def _precision(state: State) -> SparsePrecision:
    assert isinstance(state.gaussian.precision, SparsePrecision)
    return state.gaussian.precision


def _entries(pattern: Any, dim: int) -> tuple[np.ndarray, np.ndarray]:
    if tuple(getattr(pattern, "shape", ())) != (dim, dim):
        found = getattr(pattern, "shape", type(pattern).__name__)
        raise ValueError(f"pattern must be a {dim} × {dim} matrix, a row for each unconstrained unknown, not {found}.")
    if isinstance(pattern, Tensor):
        rows, columns = pattern.detach().cpu().to_sparse(layout=torch.sparse_coo).coalesce().indices().numpy()
        return rows, columns
    matrix = sp.coo_array(pattern)
    return matrix.row, matrix.col
