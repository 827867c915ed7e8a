"""Carry a steady drift of whole variables further.

A hierarchy's scale can only move together with the means and sds of all its effects, so updates creep that way, as
EM does. The creep of each variable is a shift, a dilation about its centre and a rescaling of its sds. Those few
numbers are all but free of noise, so they can be extrapolated far, for as long as the loss falls at fixed draws.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from ..algebra.gaussian import Gaussian

# A leap multiplies no spread by more than the exponential of this.
LARGEST_RESCALING = 2.0
# A pure shift has no such bound, so its length doubles at most this often.
MOST_DOUBLINGS = 12


def coarse_move(before: Gaussian, after: Gaussian, spans: Sequence[Tensor]) -> Tensor:
    """A row for each span: its shift, and the logarithms of its dilation and of its sds' rescaling."""
    rows, rescalings = [], (after.precision.sd / before.precision.sd).log()
    for span in spans:
        old, new = before.loc[span], after.loc[span]
        dilation = (new.std(correction=0) / old.std(correction=0)).log().nan_to_num(0.0, 0.0, 0.0)
        rows.append(torch.stack([(new - old).mean(), dilation, rescalings[span].mean() * (len(span) > 1)]))
    return torch.stack(rows)


def leapt(
    values: Callable[[Tensor], Tensor],
    gaussian: Gaussian,
    moves: tuple[Tensor, Tensor],
    spans: Sequence[Tensor],
    noise: Tensor,
) -> tuple[Gaussian, float]:
    """Further along what two coarse moves have in common. Also the nats that this gains."""
    drift = torch.minimum(moves[0].abs(), moves[1].abs()).copysign(moves[1]) * (moves[0] * moves[1] > 0)
    loc, offsets = gaussian.loc, gaussian.precision.colour(torch.cat([noise, -noise]))
    shifts, dilations, rescalings, centres = loc.new_zeros(4, len(loc))
    for span, row in zip(spans, drift, strict=True):
        shifts[span], dilations[span], rescalings[span] = row
        centres[span] = loc[span].mean()

    def at(times: float) -> tuple[Tensor, Tensor, Tensor]:
        mean, factors = loc + times * shifts + (times * dilations).expm1() * (loc - centres), (times * rescalings).exp()
        return mean, factors, (values(mean + factors * offsets) - times * rescalings.sum()).view(2, -1).mean(0)

    best = start = at(0.0)
    for times in (2.0**doublings for doublings in range(MOST_DOUBLINGS)):
        if times * float(drift[:, 1:].abs().max()) > LARGEST_RESCALING:
            break
        gains = best[2] - (trial := at(times))[2]
        if not gains.mean() > gains.std() / len(gains) ** 0.5:
            break
        best = trial
    if best is start:
        return gaussian, 0.0
    return Gaussian(best[0], gaussian.precision.stretched(best[1])), float((start[2] - best[2]).mean())
