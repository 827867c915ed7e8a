"""Linear response: how much wider the posterior is than the Gaussian, one unknown at a time.

Let r = Σ∇φ(x) − (x − μ), which is zero if the posterior is q. Tilting φ along unknown j and refitting moves its
mean by Σⱼⱼ + Var(rⱼ) + …, and the true variance is that response. The series is about Σⱼⱼ / (1 − vⱼ), where
vⱼ = Var(rⱼ) / Σⱼⱼ. Each vⱼ is an average of its own, so unlike importance weights it does not decay with D.

The true mean lies off the best Gaussian's by about −Cov(ln p − ln q, r). That sums over all the unknowns, and so sees
the bias in a hierarchy's scale that comes from thousands of slightly skewed effects.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ..._base.chance import largest_by_chance
from ..._base.memory import CHUNK_ELEMENTS, rows_within
from ..._base.seeding import generator
from ..._core.algebra.gaussian import Gaussian

Gradients = Callable[[Tensor], tuple[Tensor, Tensor]]
"""φ and ∇φ at each row."""

# A check from gradients takes at least this many draws, or its own standard errors would be too noisy to use.
FEWEST_DRAWS = 32
# At most this share of the draws may fall where the model is not finite, before that is a wall within the bulk.
LOST_SHARE = 0.02
# Where ln p − ln q has more variance than this, small skews can add up, and this many pairs of draws look for that.
SKEW_VARIANCE, SKEW_PAIRS = 2.0, 96


@dataclass(frozen=True)
class Response:
    excess: Tensor
    """v: the share of each unknown's variance that the Gaussian lacks, to first order."""
    least_excess: Tensor
    """The same, less what the largest of so many estimates owes to chance."""
    mean_errors: Tensor
    """How far each mean is from that of the best Gaussian, in sds, beyond chance."""
    curvature_errors: Tensor
    """The same for each log sd."""
    skew_errors: Tensor
    """How far the best Gaussian's means are from the true ones, in sds, beyond chance."""
    gap: float
    """Half the variance of ln p − ln q, which is about what the ELBO lacks of the evidence."""

    @property
    def worst(self) -> float:
        return float(self.least_excess.max())

    @property
    def spread_errors(self) -> Tensor:
        return self.curvature_errors - 0.5 * torch.log1p(-self.least_excess.clamp(max=0.99))


class _Terms(NamedTuple):
    """By unknown, with r and x − μ in its sds. Their means over the draws are the estimates."""

    pull: Tensor
    """r: the mean's error."""
    stretch: Tensor
    """r·(x − μ): the relative error of the precision."""
    square: Tensor
    """r²: the excess, once the mean's error is taken out."""
    skew: Tensor
    """r·(ln p − ln q)."""


def respond(
    gradients: Gradients, gaussian: Gaussian, count: int, seed: int, held: Sequence[int] = (), skew: bool = True
) -> Response:
    """From `count` draws. The unknowns in `held` stay at their means, and the rest are judged given them.

    With `skew`, which needs none to be held, it also estimates how far the true means are off.
    """
    precision, source = gaussian.precision, generator(seed, 2)
    given, variances = conditioning(gaussian, held)
    sums, squares = gaussian.loc.new_zeros(2, len(_Terms._fields), precision.dim)
    pairs, lost, wanted, level, variance = 0, 0, count // 2, None, 0.0
    at_once = rows_within(CHUNK_ELEMENTS, 4 * precision.dim)
    while pairs + lost < wanted:
        noise = gaussian.noise(min(at_once, wanted - pairs - lost), source)
        offsets = given(precision.colour(noise))
        offsets = torch.stack([offsets, -offsets])
        values, slopes = gradients((gaussian.loc + offsets).flatten(0, 1))
        usable = (values.isfinite() & slopes.isfinite().all(1)).view(2, -1).all(0)
        pairs, lost = pairs + int(usable.sum()), lost + int((~usable).sum())
        ratios = torch.zeros_like(values).view(2, -1)[:, usable]
        if skew and usable.any():
            ratios = (0.5 * noise.square().sum(1) - values.view(2, -1))[:, usable]
            level = ratios.mean() if level is None else level
            ratios = ratios - level
            variance += float(ratios.square().mean(0).sum())
            wanted = max(wanted, SKEW_PAIRS) if variance > SKEW_VARIANCE * pairs else wanted
        offsets, slopes = offsets[:, usable], slopes.view_as(offsets)[:, usable]
        pulls = (given(precision.solve(slopes)) - offsets) / variances.sqrt()
        terms = _Terms(pulls, pulls * offsets / variances.sqrt(), pulls**2, pulls * ratios[..., None])
        by_pair = torch.stack(terms).mean(1)
        sums += by_pair.sum(1)
        squares += by_pair.square().sum(1)
    is_walled, pairs = lost > LOST_SHARE * (pairs + lost), max(pairs, 1)
    means = sums / pairs
    chances = (squares / pairs - means**2).clamp(min=0).sqrt() * largest_by_chance(precision.dim, pairs)
    return _response(means, chances, is_walled, gap=0.5 * variance / pairs)


def _response(means: Tensor, chances: Tensor, is_walled: bool, gap: float) -> Response:
    mean, chance = _Terms(*means), _Terms(*chances)
    excess = (mean.square - mean.pull**2).nan_to_num(1.0, 1.0).clamp(min=0)
    # Squares have heavy tails, so one draw can make both the estimate and its error large. That is still evidence.
    least = torch.maximum(excess - 0.5 * chance.square.nan_to_num(0.0, 0.0), 0.4 * excess)
    if is_walled:
        least = excess = excess.clamp(min=1.0)
    beyond = _Terms(*(means.abs() - chances).nan_to_num().clamp(min=0))
    return Response(excess, least, beyond.pull, 0.5 * beyond.stretch.log1p(), beyond.skew, gap)


def conditioning(gaussian: Gaussian, held: Sequence[int]) -> tuple[Callable[[Tensor], Tensor], Tensor]:
    """The projection that takes Σv to (Σ given the held unknowns) v, and those variances; 1 for the held."""
    variances = gaussian.precision.sd**2
    if not held:
        return (lambda offsets: offsets), variances
    places = list(held)
    units = gaussian.loc.new_zeros(len(places), len(variances))
    units[range(len(places)), places] = 1
    rows = gaussian.precision.solve(units)
    slopes = torch.linalg.solve(rows[:, places], rows)
    left = torch.maximum(variances - (rows * slopes).sum(0), 1e-12 * variances)
    left[places] = 1
    return (lambda offsets: offsets - offsets[..., places] @ slopes), left
