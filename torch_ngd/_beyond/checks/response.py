"""Linear response: how much wider the posterior is than the Gaussian, one unknown at a time.

Let r = Σ∇φ(x) − (x − μ), which is zero if the posterior is q. Tilting φ along unknown j and refitting moves its
mean by Σⱼⱼ + Var(rⱼ) + …, and the true variance is that response. The series is about Σⱼⱼ / (1 − vⱼ), where
vⱼ = Var(rⱼ) / Σⱼⱼ. Each vⱼ is an average of its own, so unlike importance weights it does not decay with D.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from ..._core.algebra.gaussian import CHUNK_ELEMENTS, Gaussian
from ..._core.seeding import generator

Gradients = Callable[[Tensor], tuple[Tensor, Tensor]]
"""φ and ∇φ at each row."""
# At most this share of the draws may fall where the model is not finite, before that is a wall within the bulk.
LOST_SHARE = 0.02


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

    @property
    def worst(self) -> float:
        return float(self.least_excess.max())

    @property
    def spread_errors(self) -> Tensor:
        return self.curvature_errors - 0.5 * torch.log1p(-self.least_excess.clamp(max=0.99))


def respond(gradients: Gradients, gaussian: Gaussian, count: int, seed: int, held: Sequence[int] = ()) -> Response:
    """From `count` draws. The unknowns in `held` stay at their means, and the rest are judged given them."""
    precision, source = gaussian.precision, generator(seed, 2)
    given, variances = conditioning(gaussian, held)
    sums, pairs, lost = gaussian.loc.new_zeros(6, precision.dim), 0, 0
    size = max(1, CHUNK_ELEMENTS // (4 * precision.dim))
    for start in range(0, count // 2, size):
        offsets = given(precision.colour(gaussian.noise(min(size, count // 2 - start), source)))
        offsets = torch.stack([offsets, -offsets])
        values, slopes = gradients((gaussian.loc + offsets).flatten(0, 1))
        usable = (values.isfinite() & slopes.isfinite().all(1)).view(2, -1).all(0)
        pairs, lost = pairs + int(usable.sum()), lost + int((~usable).sum())
        offsets, slopes = offsets[:, usable], slopes.view_as(offsets)[:, usable]
        pulls = (given(precision.solve(slopes)) - offsets) / variances.sqrt()
        terms = torch.stack([pulls, pulls * offsets / variances.sqrt(), pulls**2]).mean(1)
        sums += torch.cat([terms.sum(1), terms.square().sum(1)])
    means, squares = (sums / max(pairs, 1)).chunk(2)
    chances = ((squares - means**2).clamp(min=0) * 2 * math.log(2 * precision.dim) / max(pairs, 1)).sqrt()
    excess = (means[2] - means[0] ** 2).nan_to_num(1.0, 1.0).clamp(min=0)
    # Squares have heavy tails, so one draw can make both the estimate and its error large. That is still evidence.
    least = torch.maximum(excess - 0.5 * chances[2].nan_to_num(0.0, 0.0), 0.4 * excess)
    if lost > LOST_SHARE * (pairs + lost):
        least = excess = excess.clamp(min=1.0)
    off = (means[:2].abs() - chances[:2]).nan_to_num().clamp(min=0)
    return Response(excess, least, off[0], 0.5 * off[1].log1p())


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
