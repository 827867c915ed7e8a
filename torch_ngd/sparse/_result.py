"""The result of fitting a factor graph."""

from __future__ import annotations

import math
from dataclasses import astuple
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._core.algebra.dense import check_dense_size
from .._report.record import Record, template
from .._report.result import Result
from .._sparse_algebra.precision import SparsePrecision
from .._verdict.target import Target
from ._variables import Selection, Variables


class GraphResult(Result):
    """The result of `FactorGraph.fit`. Draws come by name, in shape (count, n, d).

    Its constructor is not public.
    """

    _kind = "graph"
    _reconnect = "Call graph.fit(warm_start=result), which takes a step or two."

    def __init__(self, record: Record, variables: dict[str, Variables], target: Target | None) -> None:
        super().__init__(record, target)
        self._variables = variables

    @property
    def _precision(self) -> SparsePrecision:
        assert isinstance(self._record.gaussian.precision, SparsePrecision)
        return self._record.gaussian.precision

    @property
    def precision(self) -> Tensor:
        """A sparse COO tensor over all unknowns, flattened in the order in which they were added."""
        return self._precision_matrix()

    @property
    def objective(self) -> float:
        """The paper's V = E[φ] + ½ ln|P|."""
        constant = 0.5 * self._precision.dim * math.log(2 * math.pi * math.e)
        return self.losses[-1] + constant if self.steps else math.nan

    def mean(self, name: str) -> Tensor:
        """The means of the named variables, in shape (n, d)."""
        return self._named(name).part(self._mean).to(self._record.dtype, copy=True)

    def covariance(self, name: str) -> Tensor:
        """The marginal covariance of each of the named variables, in shape (n, d, d)."""
        places = self._named(name)[:].coordinates()
        if self._record.posterior is not None:
            return self._record.posterior.blocks(torch.from_numpy(places)).to(self._record.dtype)
        entries = self._precision.pattern.find(places[:, :, None], places[:, None])
        return self._precision.tensor(self._precision.covariances[entries]).to(self._record.dtype)

    def joint_covariance(self, *chosen: Selection | Variables | str | tuple[str, Any]) -> Tensor:
        """The covariance of the chosen variables, flattened in order: `pose[0]`, `("pose", 0)` or a whole name."""
        if not chosen:
            raise ValueError("Choose some variables, as in joint_covariance(pose[0], pose[-1]).")
        places = torch.from_numpy(np.concatenate([self._select(item).coordinates().ravel() for item in chosen]))
        check_dense_size(len(places), "Choose fewer variables, or use sample().")
        return self._record.covariance(places).to(self._record.dtype)

    def _named(self, name: str) -> Variables:
        if name not in self._variables:
            raise KeyError(f"There are no variables named {name!r}; the result has {list(self._variables)}.")
        return self._variables[name]

    def _select(self, item: Any) -> Selection:
        if isinstance(item, Selection):
            return self._named(item.variables.name)[item.indices]
        if isinstance(item, tuple):
            return self._named(item[0])[item[1]]
        return self._named(item.name if isinstance(item, Variables) else item)[:]

    def _split(self, points: Tensor) -> dict[str, Tensor]:
        return {name: variables.part(points) for name, variables in self._variables.items()}

    def _pack(self) -> dict[str, Any]:
        return {"variables": [astuple(variables) for variables in self._variables.values()]}

    @classmethod
    def _unpack(cls, packed: dict[str, Any]) -> GraphResult:
        loc = packed["gaussian"]["loc"]
        variables = {fields[0]: Variables(*fields) for fields in packed["variables"]}
        if sum(item.count * item.dim for item in variables.values()) != len(loc):
            raise ValueError("its variables do not match its Gaussian")
        return cls(Record.unpack(packed, template(packed["gaussian"])), variables, None)
