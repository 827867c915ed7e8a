"""A square linear map as a list of cheap stages, which native code applies one after another to each point."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

Array = np.ndarray


class Scale(NamedTuple):
    factors: Array

    def transposed(self) -> Scale:
        return self


class Shears(NamedTuple):
    """x[target] += weight · x[source], one entry after another. So it can be a triangular solve, or a product."""

    targets: Array
    sources: Array
    weights: Array
    is_solve: bool = False

    @classmethod
    def solving(cls, targets: Array, sources: Array, weights: Array) -> Shears:
        """For entries that all lie on one side of the diagonal. By source, so that none waits for the one before."""
        order = np.argsort(sources if len(sources) and sources[0] < targets[0] else -sources, kind="stable")
        return cls(targets[order], sources[order], weights[order], True)

    def transposed(self) -> Shears:
        if self.is_solve:
            return Shears.solving(self.sources, self.targets, self.weights)
        return Shears(self.sources[::-1], self.targets[::-1], self.weights[::-1])


class Permutation(NamedTuple):
    """Element i comes from `sources[i]`."""

    sources: Array

    def transposed(self) -> Permutation:
        return Permutation(self.sources.argsort())


class LowRank(NamedTuple):
    """I + axesᵀ diag(weights) axes."""

    axes: Array
    weights: Array

    def transposed(self) -> LowRank:
        return self


class Dense(NamedTuple):
    matrix: Array

    def transposed(self) -> Dense:
        return Dense(self.matrix.T)


Stage = Scale | Shears | Permutation | LowRank | Dense


def transposed(stages: Sequence[Stage]) -> list[Stage]:
    return [stage.transposed() for stage in reversed(stages)]
