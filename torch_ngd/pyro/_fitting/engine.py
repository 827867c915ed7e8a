"""Step one guide's Gaussian against a model. `fit` and `PyroNGD` both drive this."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import torch
from pyro.infer.autoguide import init_to_median
from torch import Tensor

from ..._core.control.state import State
from ..._core.integration.distributed import Ranks
from ..._core.options import Options
from ..._routes.router import Router, Wishes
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
        self.potential = ModelPotential(program, guide._layout, seed, self.ranks)
        self.potential.differentiable = options.curvature != "value"
        self.potential.arbitrary_start = guide._source is not None and guide._source[1] is init_to_median
        self._router: Router | None = None

    @property
    def router(self) -> Router:
        assert self._router is not None
        return self._router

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
        guide, is_steady = self.guide, not program.given
        if self._router is None or stochastic != self.options.stochastic or is_steady != self.router.wishes.is_steady:
            wishes = Wishes(guide._layout.shapes, guide._sparse, guide._pattern, guide._holds_dense, is_steady)
            self.options = replace(self._requested, stochastic=stochastic)
            self._router = Router(potential, self.options, self.seed, wishes, state.gaussian.loc)
        potential.learn(list(self.params.values()))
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

    def step(self, state: State) -> State:
        if self.options.stochastic:
            self.potential.move_to(state.steps)
        with self.ranks.together():
            return self.router.step(state, self.potential.survey.period if self.ranks.size == 1 else 0)

    def set_gradients(self, state: State) -> None:
        """Of the model's parameters, under the Gaussian of the last step."""
        with torch.no_grad(), self.ranks.together():
            flat = self.router.objective_of(state).by_parameters(state.gaussian, state.level)
        set_gradients(self.params, self.ranks.sum(flat))
