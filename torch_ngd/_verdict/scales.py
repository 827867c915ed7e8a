"""Find the scales of a hierarchy: the few unknowns on which the spreads of others depend."""

from __future__ import annotations

from dataclasses import dataclass

import torch

from .._core.algebra.gaussian import Gaussian
from .checks.response import respond
from .target import Target, Tick, quiet

MAX_SCALES = 10
DRAWS = 512
# The excess variance that makes an unknown worth nesting over, and that makes one worth adding to others.
FIRST, FURTHER = 0.2, 0.1
# Holding a scale relieves the others of twice its own excess; holding one of its effects, of half; holding an
# unknown that is merely skewed, of none.
SURE_RELIEF, LEAST_RELIEF = 1.3, 0.8
CANDIDATES = 5
# Where scales are too many, only those with this excess, which is a funnel's, are kept.
FUNNEL = 0.5


@dataclass(frozen=True)
class Scales:
    places: list[int]
    enough: bool
    """False if there are more than nesting can take."""
    leave_funnels: bool = False
    """Whether, even with these held, some other unknown is too far from Gaussian for nesting alone."""


def find_scales(target: Target, gaussian: Gaussian, seed: int, most: int = MAX_SCALES, tick: Tick = quiet) -> Scales:
    """Hold one unknown after another, each time the one that makes the others most nearly Gaussian."""
    count = min(DRAWS, max(32, target.allowance // 32))

    def excess_given(held: list[int]) -> torch.Tensor:
        tick("finding scales")
        return respond(target.potential.gradients, gaussian, count, seed, held, skew=False).excess.clamp(max=1.5)

    held: list[int] = []
    funnels: list[int] = []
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
            return Scales(held, True, float(excess.max()) > FUNNEL)
        if float(excess[best[1]]) > FUNNEL:
            funnels.append(best[1])
        held, excess = [*held, best[1]], best[2]
    crowded = len(held) == MAX_SCALES and float(excess.max()) > FIRST
    return Scales(funnels, False) if crowded else Scales(held, True)
