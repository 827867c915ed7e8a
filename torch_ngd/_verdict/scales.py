"""Find the scales of a hierarchy: the few unknowns on which the spreads of others depend."""

from __future__ import annotations

import torch

from .._core.algebra.gaussian import Gaussian
from .checks.response import FEWEST_DRAWS, respond
from .target import Target, Tick, quiet

# The most scales to find this way; the draws for each trial; and the trials for each scale. Their product is the cost.
MOST_MEASURED, RELIEF_DRAWS, CANDIDATES = 10, 512, 5
# The excess variance that makes an unknown worth nesting over, and that makes one worth adding to others.
FIRST, FURTHER = 0.2, 0.1
# Holding a scale relieves the others of twice its own excess; holding one of its effects, of half; holding an
# unknown that is merely skewed, of none.
SURE_RELIEF, LEAST_RELIEF = 1.3, 0.8


def find_scales(
    target: Target, gaussian: Gaussian, seed: int, most: int = MOST_MEASURED, tick: Tick = quiet
) -> list[int]:
    """Hold one unknown after another, each time the one that makes the others most nearly Gaussian."""
    count = min(RELIEF_DRAWS, max(FEWEST_DRAWS, target.allowance // 32))

    def excess_given(held: list[int]) -> torch.Tensor:
        tick("finding scales")
        return respond(target.potential.gradients, gaussian, count, seed, held, skew=False).excess.clamp(max=1.5)

    held: list[int] = []
    excess, likely = excess_given(held), target.scale_odds
    while len(held) < min(most, len(excess) - 1):
        ranks = excess.clamp(max=1.0) if likely is None else excess.clamp(max=1.0) * likely
        ranks = ranks.masked_fill(excess < (FURTHER if held else FIRST), 0)
        best = None
        for place in ranks.topk(min(CANDIDATES, int((ranks > 0).sum()))).indices.tolist():
            after = excess_given([*held, place])
            relief = float((excess.sum() - after.sum()) / excess[place].clamp(max=1.0)) - 1
            relief *= 1 if likely is None else float(likely[place])
            if relief > (LEAST_RELIEF if best is None else best[0]):
                best = relief, place, after
            if relief > SURE_RELIEF:
                break
        if best is None:
            break
        held, excess = [*held, best[1]], best[2]
    return held
