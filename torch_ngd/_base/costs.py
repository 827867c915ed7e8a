"""The one cost model: what each way of doing the work takes, and what may be spent on it, in microseconds of one core.

Costs are reckoned from sizes and never timed, so that a seed takes the same route whatever else the machine is doing.
The constants are from profiles on one x86 core, and are good to a factor of about three.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

SECOND = 1e6

# What may be spent.
FULL_RANK = 60 * SECOND
"""Full rank is worth this much, however soon blocks would be done."""
SLIGHT_STEP = 0.1 * SECOND
"""A dense step that costs less than this is not worth avoiding, by factors or by a start from blocks."""
BETTER_START = 0.04 * SECOND
"""One move of the search for a wide scale's best Gaussian, which takes about forty."""
CHEAP_LEVEL, DEAR_LEVEL = 1570, 0.4 * SECOND
"""A batch of points below the first is mostly overhead. Above the second, the rest of a fit costs what chains do."""
REFINEMENT = 40 * SECOND
"""The default budget of `refine`."""
ALWAYS_AFFORDED = 1 * SECOND
"""By any route of a refinement."""
QUICK_CHAINS = 0.7 * SECOND
"""Nested small groups have the shapes of the central node, so chains that take less than this are surer."""
CHEAP_NODE = 3000
"""Nodes that cost less than this are placed twice as densely."""
WAKING_A_THREAD, SHARING_PYTHON = 200, 1000
"""What repays another thread: native work, and work that often needs the GIL."""

# How long each route usually is.
SMALL = 400
"""Up to this many unknowns a dense step takes few more points than a step by blocks, so it is always afforded."""
FACTOR_STEPS, DENSE_EVALUATIONS = 24, 12
"""The steps of a fit by factors, and the batches of points of a dense one."""
BLOCK_STEP_POINTS, BLOCK_FIT_POINTS = 100, 1500
"""The points of one step by blocks, and of a whole fit."""
CHAIN_GRADIENTS = 2000
"""For each chain, if all goes well."""

# What a unit of work takes.
CYCLES_PER_MICROSECOND = 1500
"""Of native code, as its lowering counts them."""
FAMILY_OVERHEAD = 200
"""Python's part of one family's expectation."""


class Size(NamedTuple):
    """Of one plain run of a model, from its autograd graph."""

    operations: int
    elements: int

    @property
    def is_large(self) -> bool:
        """Whether it affords few descents, and is worth reading as factors before it is checked."""
        return self.elements > 40_000 or self.operations > 4000

    @property
    def is_huge(self) -> bool:
        """Whether a trace or a kernel takes hundreds of megabytes, which a report should not add to its fit's."""
        return self.elements > 4 * 10**6

    @property
    def usual_tensor(self) -> float:
        return self.elements / max(self.operations, 1)

    @property
    def chains(self) -> int:
        """As many as cost little more than the overhead that they share."""
        return 64 if self.elements < 2000 else 32 if self.elements < 30_000 else 8


def plain_gradients(size: Size, points: int, runs: int) -> float:
    """At so many points, in so many runs of the model."""
    return runs * (300 + 10 * size.operations) + passes(points, size.elements)


def passes(points: int, elements: int) -> float:
    """Over so many tensor elements for each point."""
    return 0.003 * elements * points


def native_gradients(cycles: float) -> float:
    return 50 + cycles / CYCLES_PER_MICROSECOND


def worth_tracing(size: Size, checking: float) -> float:
    """The plain work after which a model is traced: about twice what it costs to trace it and to check the trace."""
    return 8000 + 350 * size.operations + 0.3 * size.elements + 2 * checking


def worth_compiling(size: Size, checking: float) -> float:
    return worth_tracing(size, checking) + compiling(size)


def compiling(size: Size) -> float:
    return 150_000 + 300 * size.operations


def first_dense_step(gradients: float, dim: int) -> float:
    """Given what its gradients cost, before anything is compiled."""
    return gradients + 0.003 * min(dim, SMALL) ** 3


def dense_fit(gradients: float, dim: int, bend: float) -> float:
    """Given what one step's gradients cost. The steps grow with `bend`, the target's distance from a Gaussian."""
    return (gradients + 0.001 * dim**3) * (5 + 10 * math.log1p(bend))


def affords_full_rank(cost: float, by_blocks: float) -> bool:
    """On much data everything is slow, so it may also cost some multiple of a plain fit by blocks."""
    return cost < max(FULL_RANK, 10 * by_blocks)


def factorisation(heights: np.ndarray, low_rank: int) -> float:
    """With its selected inverse, from the heights of the factor's columns."""
    heights = heights.astype(float)
    return 100 + 1e-4 * float(heights @ heights) + 0.02 * (heights.sum() + len(heights) * low_rank**1.5)


def expectation(families: int, terms: float, black_box_cycles: float) -> float:
    """Of all the factors, at one value of the scales. A term is a pair of monomials, or one row at one node."""
    return FAMILY_OVERHEAD * families + 0.01 * terms + black_box_cycles / 24_000


def quadrature(cycles_per_row: float, rows: int, nodes: int) -> float:
    return 1.5e-4 * cycles_per_row * rows * nodes


def node(expectation: float, factorisation: float, is_exact: bool, has_small_groups: bool) -> float:
    """The fit given one value of the scales."""
    return (expectation * (1 if is_exact else 3) + factorisation) * (3 if has_small_groups else 1)


def chain_gradient(size: Size) -> float:
    """One for each chain."""
    return 60 + size.operations + 0.001 * size.elements * size.chains


def nesting_patience(size: Size) -> float:
    """Nesting may cost this many times what chains would if all went well, which in a funnel it does not."""
    return 12.0 if size.is_large else 4.0
