"""Decide whether a model is read as factors, and step it by them while they hold. Importing this needs no extra."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from .._base.errors import NonFiniteError
from .._base.seeding import generator
from .._compiler.program.form import Program, UntraceableError
from .._compiler.program.rewriting import expanded
from .._core.algebra.dense import MAX_DENSE
from .._core.algebra.gaussian import Gaussian
from .._core.algebra.start import dense_start, initial_sd
from .._core.control.state import State
from .._core.control.step import step
from .._core.integration.fast_path import FACTORS, FEWEST_POINTS
from .._core.integration.potential import Potential
from .._core.options import Options
from .scales import find_scales

if TYPE_CHECKING:
    from .model import Factors

# Above this many unknowns a dense step is slow whatever the model costs.
SMALL = 400
# In microseconds for a step of the black box: the least that repays reading, and the most to retry if factors fail.
WORTH_READING, WORTH_RETRYING = 1e5, 5e6
# Around which share of the mean, and how widely, to look for points where the model is finite.
PROBES = ((1, 0.1), (0, 0.1), (1, 1e-3), (0, 1e-3), (0, 1e-6))


def has_extra(like: Tensor) -> bool:
    return like.device.type == "cpu" and all(find_spec(name) for name in ("numba", "scipy"))


def factors_of(potential: Potential, loc: Tensor, needs_scales: bool = False) -> Factors | None:
    """Read once, and checked against the plain model near `loc`. The running task checks them again at its answer."""
    return potential.fast_path.factors(_probes(loc), partial(_read, needs_scales=needs_scales))


def _probes(loc: Tensor) -> Iterator[Tensor]:
    noise = torch.randn(FEWEST_POINTS, len(loc), generator=generator(0), dtype=loc.dtype, device="cpu").to(loc.device)
    for share, sd in PROBES:
        yield share * loc + sd * noise


def _read(program: Program, needs_scales: bool) -> Factors:
    if "violations" in program.outputs:
        raise UntraceableError("it branches on the unknowns")
    program = expanded(program, smooth=True)
    held = find_scales(program)
    if needs_scales and not held.any():  # Known before numba's slow import.
        raise UntraceableError("it is small and has no scales, so factors would gain nothing")
    if not has_extra(torch.empty(0, device=program.device)):
        raise UntraceableError('factors need the CPU, and pip install ".[sparse]" in a clone of torch-ngd')
    from .._sparse_algebra.pattern import TooDenseError
    from .reader import read_factors

    try:
        return read_factors(program, held)
    except TooDenseError as error:
        raise UntraceableError(str(error).rstrip(".")) from None


def automatic_start(loc: Tensor, scale: float | Tensor) -> Gaussian:
    """Sparse for a large model, until its structure is known."""
    if len(loc) <= SMALL or not has_extra(loc) or (isinstance(scale, Tensor) and scale.dim() == 2):
        return dense_start(loc, scale)
    from .._sparse_algebra.precision import SparsePrecision

    return Gaussian(loc, SparsePrecision.diagonal(initial_sd(scale, loc)))


def made_dense(state: State) -> State:
    """For the black box to go on from."""
    precision: Any = state.gaussian.precision
    gaussian = Gaussian(state.gaussian.loc, precision.densely()) if hasattr(precision, "densely") else state.gaussian
    return state.restarted(gaussian)


class FactorPath:
    def __init__(self, potential: Potential, options: Options) -> None:
        self.potential, self.options = potential, options
        self.objective: Any = None

    def _step_cost(self, state: State, points: int | None = None) -> float:
        """Of the black box, with its dense algebra."""
        dim = len(state.gaussian.loc)
        return self.potential.microseconds(points or 2 * dim + 32) + 0.003 * min(dim, SMALL) ** 3

    def adopt(self, state: State) -> State | None:
        """The state to step from. None if this is for the black box."""
        options, loc = self.options, state.gaussian.loc
        chosen = options.curvature != "gradient" or options.cubature is not None or options.points is not None
        repays = len(loc) > SMALL or self._step_cost(state) > WORTH_READING
        # A small hierarchy is read too, once its fit has gone on as long as a large one's would.
        drags = state.record and state.steps * self._step_cost(state, state.record.points) > 10 * WORTH_READING
        wanted = (repays or drags or state.by_factors) and options.is_default_update and not chosen
        factors = factors_of(self.potential, loc, needs_scales=not repays) if wanted else None
        if factors is None or not (repays or len(factors.held)):
            self.objective = None
            return None
        if self.objective is None or self.objective.factors is not factors:
            from .objective import FactorObjective

            self.objective = FactorObjective(self.potential, factors)
        if state.steps and not state.by_factors:
            state = state.restarted(None if repays or state.converged else self.objective.better_start(state.gaussian))
        if (gaussian := self.objective.adopt(state.gaussian)) is not state.gaussian:
            state = state.restarted(gaussian)
        return replace(state, by_factors=True)

    def step(self, state: State) -> State | None:
        if (start := self.adopt(state)) is None:
            return None
        may_retry = len(state.gaussian.loc) <= MAX_DENSE and self._step_cost(state) < WORTH_RETRYING
        try:
            new = step(self.objective, start, self.options)
            if not (new.problem and may_retry):
                return new
        except NonFiniteError:
            if not may_retry:
                raise
        self.potential.fast_path.refuse(FACTORS, "the fit by its factors did not converge")
        self.objective = None
        return None
