"""Step one guide's Gaussian against a model. `fit` and `PyroNGD` both drive this."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import torch
from pyro.infer.autoguide import init_to_median
from torch import Tensor

from ..._core.algebra.dense import MAX_DENSE, DensePrecision
from ..._core.algebra.gaussian import Gaussian
from ..._core.control.state import State
from ..._core.control.step import step
from ..._core.integration.distributed import Ranks, dense_objective
from ..._core.integration.objective import PotentialObjective
from ..._core.options import Options
from ..._factors.path import FactorPath, made_dense
from .._model.execution import Program
from .._model.potential import ModelPotential
from .guide import AutoPrecisionNormal
from .learning import set_gradients


class Engine:
    def __init__(
        self, guide: AutoPrecisionNormal, program: Program, options: Options, seed: int, process_group: Any
    ) -> None:
        self.guide, self.seed, self._requested = guide, seed, options
        self.options = options
        self.ranks = Ranks(process_group, guide._parameters["loc"].device)
        if (guide._sparse or guide.latent_dim > MAX_DENSE) and self.ranks.size > 1:
            raise ValueError(
                f"process_group needs a dense precision, of up to {MAX_DENSE:,} unknowns; drop it, or sparse=True."
            )
        self.potential = ModelPotential(program, guide._layout, seed, self.ranks)
        self.potential.differentiable = options.curvature != "value"
        self.potential.arbitrary_start = guide._source is not None and guide._source[1] is init_to_median
        self._sparse: Any = None
        self._factors: FactorPath | None = None
        self._objective: PotentialObjective | None = None

    @property
    def objective(self) -> PotentialObjective:
        assert self._objective is not None
        return self._objective

    @property
    def params(self) -> dict[str, Tensor]:
        """The model's parameters that are being learned."""
        return {name: param.free for name, param in self.potential.survey.params.items() if param.free.requires_grad}

    def prepare(self, state: State, program: Program, noisy: bool = False) -> State:
        """Check the model on this step's data, and choose how to treat it. `noisy` says other guides add noise."""
        potential, first = self.potential, state.steps == 0
        if first and self.ranks.size > 1:
            state = State(replace(state.gaussian, loc=self.ranks.first(state.gaussian.loc)))
        potential.program = program
        potential.move_to(state.steps)
        potential.inspect(state.gaussian.loc)
        if first and self.ranks.size > 1 and self.params:
            for param in self.params.values():
                param.data.copy_(self.ranks.first(param.data))
            potential.inspect(state.gaussian.loc)

        noisy = any(self.ranks.gather(noisy or potential.survey.noisy))
        if noisy and self._requested.stochastic is False:
            raise ValueError(
                "stochastic=False, but the model is subsampled or random, so each step would fit one batch "
                "alone. Leave stochastic unset, or remove the subsampling."
            )
        stochastic = bool(noisy or self._requested.stochastic)
        if stochastic != self.options.stochastic or (self._factors is not None and not self._is_steady):
            self.options, self._objective = replace(self._requested, stochastic=stochastic), None
        if self._objective is None:
            state = self._build(state)
        return state

    def check_supports(self, point: Tensor) -> None:
        """Bounds that follow other sites must come out the same in the guide's model as in this one."""
        program = self.potential.program
        with torch.no_grad():
            own = self.guide._values(point[None], program.args, program.kwargs)
            wanted = self.potential.decode(point[None], own)
        for name, value in own.items():
            if not torch.allclose(value, wanted[name]):
                raise ValueError(
                    f"The bounds of site {name!r} depend on something that differs between the guide's model and "
                    "SVI's. Give the guide the same model, and all the sites that the bounds depend on."
                )

    @property
    def _is_steady(self) -> bool:
        return self.ranks.size == 1 and not (self.params or self.potential.program.given)

    def _build(self, state: State) -> State:
        readable = self._is_steady and self.guide._pattern is None
        self._factors = FactorPath(self.potential, self.options) if readable else None
        if self._factors is not None and (adopted := self._factors.adopt(state)) is not None:
            self._objective = self._factors.objective
            return adopted
        return self._as_black_box(state)

    def _as_black_box(self, state: State) -> State:
        self._sparse, state = None, state.restarted() if state.by_factors else state
        if not self.guide._sparse and self.guide.latent_dim <= MAX_DENSE and not _is_dense(state):
            state = made_dense(state)
        if not _is_dense(state):
            from .sparse import SparsePath

            self._sparse = SparsePath(self.potential, self.options, self.seed, self.guide._pattern)
            state = self._sparse.start(state)
        self._follow(state)
        return state

    def _follow(self, state: State) -> None:
        """Take the objective that suits the state, which may have left the sparse path."""
        if _is_dense(state):
            self._sparse = None
            self._objective = dense_objective(
                self.potential, [self.guide.latent_dim], self.options, self.seed, self.ranks
            )
        else:
            self._objective = self._sparse.objective

    def step(self, state: State) -> State:
        if self.options.stochastic:
            self.potential.move_to(state.steps)
        if self._factors is not None:
            if (new := self._factors.step(state)) is not None:
                self._objective = self._factors.objective
                return new
            if state.by_factors:
                state = self._as_black_box(state)
        if self._sparse is None:
            period = self.potential.survey.period if self.ranks.size == 1 else 0
            return step(self.objective, state, self.options, period=period)
        state = self._sparse.step(state)
        self._follow(state)
        return state

    def set_gradients(self, gaussian: Gaussian, level: int) -> None:
        with torch.no_grad():
            set_gradients(self.objective, gaussian, level, self.params, self.ranks)


def _is_dense(state: State) -> bool:
    return isinstance(state.gaussian.precision, DensePrecision)
