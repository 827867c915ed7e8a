"""In `fit`, alternate the Gaussian's steps with those of the model's parameters, until the parameters have settled."""

from __future__ import annotations

from dataclasses import replace

import torch
from pyro.optim import PyroOptim
from torch import Tensor

from ..._core.control.state import State
from .engine import Engine
from .learning import Progress, set_gradients


class Learner:
    def __init__(self, engine: Engine, optimizer: PyroOptim, is_default: bool) -> None:
        """Where factors give the best parameters outright, the default optimizer has nothing left to do."""
        self.engine, self.optimizer, self._may_solve = engine, optimizer, is_default
        self.params, self.noisy = list(engine.params.values()), bool(engine.options.stochastic)
        self._progress, self._frozen = Progress(self.noisy), False
        if not self.noisy:
            engine.router.blocks.after_update = self._after_update

    def step(self, state: State) -> State:
        engine = self.engine
        if self._may_solve and not (state.steps or self.noisy):
            state = engine.router.routed(state)
            self._frozen = engine.router.objective_of(state).solve_parameters(state.gaussian)
        was_blocks, state = _is_blocks(state), engine.step(state)
        if self._frozen or ((was_blocks or _is_blocks(state)) and not self.noisy):
            return state
        engine.set_gradients(state)
        self._progress.record(self.params)
        close = state.converged if self.noisy else state.level > 0 or len(engine.router.objective_of(state).sizes) == 1
        self._frozen = close and self._progress.settled()
        if not self._frozen:
            self.optimizer(self.params)
        self._clear()
        if self._frozen:
            return state
        assert state.record is not None
        record = replace(state.record, decision="continue", reason="the model's parameters are still being learned")
        return replace(state if self.noisy else state.forget(), converged=False, record=record)

    def _after_update(self, points: Tensor) -> float:
        """A step by blocks is many updates, and the parameters move with each."""
        engine, weights = self.engine, points.new_full((len(points),), 1 / len(points))
        with engine.ranks.together():
            gradient = engine.potential.by_parameters(points, weights)
        gradient, before = engine.ranks.sum(gradient), engine.potential.parameters()
        set_gradients(engine.params, gradient)
        with torch.enable_grad():
            self.optimizer(self.params)
        self._clear()
        return float(gradient @ (before - engine.potential.parameters()).to(gradient))

    def _clear(self) -> None:
        for param in self.params:
            param.grad = None


def _is_blocks(state: State) -> bool:
    return state.stride.velocity is not None
