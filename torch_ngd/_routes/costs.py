"""What each route of a fit costs, in microseconds of one core.

Costs are reckoned from the model's size and never timed, so that a seed always takes the same route.
"""

from __future__ import annotations

import math

from .._core.integration.potential import Potential

# Full rank is worth this much, however soon blocks would be done.
AFFORDABLE = 6e7
# A fit by factors takes about this many steps at its final rule.
FACTOR_STEPS = 24
# A dense fit takes its expectations at least this often.
DENSE_EVALUATIONS = 12
# A dense step that costs less than this is not worth avoiding, by factors or by a start from blocks.
SLIGHT_STEP = 1e5
# Up to this many unknowns a dense step takes few more points than a step by blocks, so it is always afforded.
SMALL = 400
# The points of a step by blocks, and those of a whole fit.
BLOCK_STEP_POINTS, BLOCK_FIT_POINTS = 100, 1500


def plain_dense_step(potential: Potential, dim: int, points: int | None = None) -> float:
    """Before anything is compiled."""
    return potential.microseconds(points or 2 * dim + 32) + 0.003 * min(dim, SMALL) ** 3


def dense_fit(potential: Potential, dim: int, bend: float) -> float:
    """`bend` is how far the target is from Gaussian, summed over the unknowns. The further, the more steps."""
    step = potential.fast_path.microseconds(3 * dim) + 0.001 * dim**3
    return step * (5 + 10 * math.log1p(bend))


def affords(potential: Potential, microseconds: float) -> bool:
    """On much data everything is slow, so full rank may also cost some multiple of a fit by blocks."""
    return microseconds < max(AFFORDABLE, 10 * potential.microseconds(BLOCK_FIT_POINTS))
