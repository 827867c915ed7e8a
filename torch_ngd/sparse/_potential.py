"""A whole factor graph as one function of all its unknowns, for the verdict and for refinement."""

from __future__ import annotations

from functools import partial

import torch
from torch import Tensor

from .._base.memory import ALL_TENSORS
from .._core.integration.potential import Potential
from .._verdict.target import Target
from ._objective import GraphObjective

# The tensor elements that one coordinate of one factor makes, roughly; and a step's cost in whole evaluations.
ELEMENTS_PER_COORDINATE, EVALUATIONS_PER_STEP = 12, 10


class GraphPotential(Potential):
    source = "graph"

    def __init__(self, objective: GraphObjective) -> None:
        super().__init__(self.__call__, torch.float64)
        self.objective, functions = objective, [family.function for family in objective.families]
        self.work = ELEMENTS_PER_COORDINATE * sum(each.count * each.size for each in functions)
        self.chunk = max(1, min(256, ALL_TENSORS // self.work))
        self.operations, self.batcher.vectorised = 50 * len(functions), all(f.batcher.vectorised for f in functions)

    def name(self, index: int) -> str:
        return self.objective.name(index)

    def single(self, point: Tensor) -> Tensor:
        return self(point[None])[0]

    def __call__(self, points: Tensor) -> Tensor:
        return torch.stack([family.values(points) for family in self.objective.families]).sum(0)


def graph_target(objective: GraphObjective, steps: int) -> Target:
    differentiable = all(family.options.curvature != "value" for family in objective.families)
    linearise = objective.linearised if objective.first_final else None
    potential = GraphPotential(objective)
    potential.differentiable = differentiable
    spent = EVALUATIONS_PER_STEP * steps
    return Target(potential, spent, partial(_same, objective), differentiable, None, linearise, readable=False)


def _same(objective: GraphObjective) -> GraphObjective:
    return objective
