"""What to allow for noise."""

import math

BEYOND_DOUBT = 6.0
"""Standard errors. A check that runs in every fit must never raise a false alarm."""
ROUNDINGS = 8
"""Two ways of computing one thing may differ by this many times the rounding of either."""
SUMMARY_DRAWS = 4000
"""For a moment or a quantile that has no closed form. They put a mean within 0.03 sd, and a 5% quantile within 0.07."""


def largest_by_chance(count: int, draws: float = 1.0) -> float:
    """About the largest size among so many means, each of so many standard normal draws: √(2 ln(2 count) / draws)."""
    return math.sqrt(2 * math.log(2 * count) / max(draws, 1e-9))
