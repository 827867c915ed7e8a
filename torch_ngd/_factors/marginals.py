"""Rules for the small marginal of one factor, in levels of rising accuracy."""

from __future__ import annotations

from collections.abc import Callable
from functools import lru_cache

import torch
from torch import Tensor

from .._core.integration import cubature
from .._core.integration.cubature import Rule

# Each level has about four times the points of the one before.
RULE_LEVELS = 4
# The simplex rule has about D² points, which beyond this are more than quasi-Monte Carlo takes.
MAX_SIMPLEX_DIM = 12


@lru_cache(maxsize=64)
def marginal_rule(dim: int, rule_level: int, curvature: str = "gradient") -> Rule:
    """Polynomial rules first, which suit smooth factors; then quasi-Monte Carlo, which also suits kinks.

    Degree 3 is too low even to start with: it misses products of two variances, such as a heading's with a
    displacement's, and those add up along a trajectory.
    """
    if dim <= 2 and rule_level < len(counts := ((5, 13, 41), (3, 6))[dim - 1]):
        return cubature.gauss_hermite(dim, counts[rule_level])
    if rule_level == 0 and dim <= MAX_SIMPLEX_DIM:
        return cubature.simplex(dim)
    count = max(16 * min(dim, 8), 2 * cubature.fewest_points(dim, curvature)) * 4**rule_level
    return cubature.quasi_monte_carlo(dim, count, rule_level)


def stein_moments(
    evaluate: Callable[[Tensor], tuple[Tensor, Tensor]], mean: Tensor, covariance: Tensor, rule: Rule
) -> tuple[float, Tensor, Tensor]:
    """E[φ], E[∇φ] and E[∇²φ] of one large factor. Its gradient may go on with other derivatives."""
    floor = 1e-10 * covariance.diagonal() + 1e-18 * mean.square() + 1e-40
    root = torch.linalg.cholesky_ex(covariance + torch.diag(floor)).L
    values, slopes = evaluate(mean + rule.points @ root.T)
    white = root.T @ (slopes[:, : len(mean)].T * rule.weights) @ rule.points
    half = torch.linalg.solve_triangular(root.T, 0.5 * (white + white.T), upper=True)
    curvature = torch.linalg.solve_triangular(root, half, upper=False, left=False)
    return float(rule.weights @ values), rule.weights @ slopes, curvature
