"""The result of fitting a function of one flat vector."""

from __future__ import annotations

import operator
from typing import Any

from torch import Tensor

from .._report.record import Record, template
from .._report.result import Result


class FitResult(Result):
    """The result of `torch_ngd.fit`. Summaries call the vector of unknowns "x".

    Its constructor is not public.
    """

    _kind = "potential"

    @property
    def precision(self) -> Tensor:
        """Sparse COO above 5,000 unknowns."""
        return self._precision_matrix()

    @property
    def covariance(self) -> Tensor:
        return self._record.covariance().to(self._record.dtype)

    def sample(self, count: int = 1000, importance: bool = False, *, seed: int | None = None) -> Tensor:
        """Draws of shape (count, D). `importance` corrects them by Pareto-smoothed resampling."""
        return super().sample(count, importance, seed=seed)["x"]

    def _split(self, points: Tensor) -> dict[str, Tensor]:
        return {"x": points}

    def _places(self, item: Any) -> list[int]:
        dim = len(self._record.gaussian.loc)
        if not hasattr(item, "__index__") or not -dim <= item < dim:
            raise ValueError(f"over must hold indices of the {dim} unknowns, not {item!r}.")
        return [operator.index(item) % dim]

    @classmethod
    def _unpack(cls, packed: dict[str, Any]) -> FitResult:
        return cls(Record.unpack(packed, template(packed["gaussian"])), None)
