"""Judge a Gaussian by what the model derives from its unknowns: deterministic sites and predictors.

Each unknown can be right while a product, a contrast or a total of them is not. With r = Σ∇φ(x) − (x − μ), the move
x − r/3 takes the best Gaussian's draws to the posterior's, to first order. So with Δ the change that it makes in f,

    the error in the mean of f = E[Δ]        in its variance = 2 Cov(f, Δ) + 9 Var(Δ)

where the last term is the excess of linear response. Where importance sampling is sharp, it has the last word.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..._base.batching import gathered
from ..._base.chance import largest_by_chance
from ..._base.seeding import generator
from ..._core.algebra.gaussian import Gaussian
from ..target import Target
from .importance import Pool
from .response import FEWEST_DRAWS

# They put the standard error of a mean at 0.06 sd, well within its limit.
CHECKED_DRAWS = 256
# The tensor elements that the plain model may make for one set of draws.
ELEMENTS = 10**7


class Errors(NamedTuple):
    """By column of the derived values: a row for the mean, in sds, and one for the relative change in the variance."""

    names: list[str]
    estimates: Tensor
    chances: Tensor
    """What the largest of so many estimates owes to noise."""

    @classmethod
    def of(cls, names: list[str], mean_terms: Tensor, variance_terms: Tensor) -> Errors:
        """Each draw has a term in each."""
        terms, largest = torch.stack([mean_terms, variance_terms]), largest_by_chance(len(names))
        return cls(names, terms.sum(1), largest * terms.std(1) * math.sqrt(len(mean_terms)))

    def beyond(self, share: float) -> tuple[Tensor, Tensor]:
        """The errors of the means and of the log sds, less this share of their chances."""
        sizes = (self.estimates.abs() - share * self.chances).clamp(min=0)
        means, variances = (self.estimates.sign() * sizes).nan_to_num(0.0, 0.0, 0.0)
        return means, 0.5 * variances.clamp(min=-0.99).log1p()


def draw_count(target: Target) -> int:
    return max(FEWEST_DRAWS, min(CHECKED_DRAWS, ELEMENTS // target.potential.work))


def derived_columns(target: Target, points: Tensor) -> tuple[list[str], Tensor]:
    """Their names, and their values at each row."""
    assert target.derived is not None
    found = target.derived(points)
    names = [name for name, values in found.items() for _ in range(values.shape[1])]
    return names, torch.cat([values.to(points) for values in found.values()], 1)


def first_order_errors(target: Target, gaussian: Gaussian, count: int, seed: int) -> Errors:
    offsets = gaussian.precision.colour(gaussian.noise(count, generator(seed, 17)))
    points = gaussian.loc + offsets
    moves = (gaussian.precision.solve(target.potential.gradients(points)[1]) - offsets).nan_to_num(0.0, 0.0, 0.0) / 3
    names, values = derived_columns(target, torch.cat([points, points - moves, points + moves]))
    here, ahead, behind = values.chunk(3)
    mean, sd = here.mean(0), here.std(0)
    scores, forward, backward = (here - mean) / sd, (ahead - here) / sd, (here - behind) / sd
    changes = 0.5 * (forward + backward)
    # The product of the two halves is Δ² where f is smooth, and zero where it jumps, as an indicator does.
    excess = 9 * (forward - forward.mean(0)) * (backward - backward.mean(0))
    return Errors.of(names, changes / len(here), (2 * scores * changes + excess) / len(here))


def weighted_errors(target: Target, pool: Pool) -> Errors:
    loc = pool.gaussian.loc
    chunks = [derived_columns(target, loc + offsets) for _, offsets in pool.offsets()]
    values, is_own = gathered((values for _, values in chunks), pool.count), pool.is_gaussian.to(loc.device)
    scores = ((values - values[is_own].mean(0)) / values[is_own].std(0)).nan_to_num(0.0, 0.0, 0.0)
    changes = (pool.weights.to(loc) - is_own / is_own.sum())[:, None]
    return Errors.of(chunks[0][0], changes * scores, changes * (scores**2 - 1))
