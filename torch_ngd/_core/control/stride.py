"""What a fit by blocks carries from one step to the next. Its rules are in `_core/blocks/`."""

from __future__ import annotations

import math
from dataclasses import dataclass

from torch import Tensor

# The mean's highest rate. Blocks ignore correlations, so a whole step would overshoot along them.
FASTEST = 0.3


@dataclass(frozen=True)
class Stride:
    """Of the mean."""

    velocity: Tensor | None = None
    """None before the first step."""
    reach: Tensor | None = None
    """The bound on each whitened unknown's move, with the sign of its last one."""
    rate: float = FASTEST
    trusted: float = 0.0
    """The promised fall up to which moves have proved safe without a check."""


@dataclass(frozen=True)
class Trend:
    """Of the last step."""

    shift: Tensor | None = None
    """Of the means, in sds, and of the log sds."""
    coarse: Tensor | None = None
    """The same, summed up for each variable."""
    loss: float = math.inf
    bend: float = math.inf
    """The variance of the whitened gradient's even part, for each unknown. It is zero on a Gaussian target."""
    steps: int = 0
    """By blocks, so far."""
    rests: bool = False
    """Whether the step gained no more than its noise costs."""
