"""Other modes of a hierarchy's scales. Given those, convex factors have one mode, but the scales may have several.

A fit at other scales is dear, so two cheap signs say where to try one: a dip in φ along a scale, as an unknown period
has; and a prior that the data contradict, which a far larger scale may relieve.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._core.algebra.gaussian import Gaussian
from ..._factors.path import factors_of
from ..target import Target, Tick

if TYPE_CHECKING:
    from ..._factors.model import Factors

# Each scale is scanned at this many points on either side, out to this far at least, and so many times as far as
# four fifths of the draws from its prior.
SCANNED, REACH, BEYOND_DRAWS = 32, 1.0, 1.3
# Each is a plain run of a large model, and only their range is used.
PRIOR_DRAWS = 6
# A mean conflicts with its prior if it lies outside the draws from that by this many times their range.
CONFLICT = 2.0
# Each scale is then tried at these rises, in its unconstrained units.
RISES = (2.0, 4.0, 6.0, 9.0, 13.0)
# A dip counts if it is this many nats deep. Each costs a fit, so only the best few are tried.
DIP, MOST_DIPS = 1.0, 3
# A start or a mode that is more nats worse than this has no mass to speak of, and is not followed up.
MARGIN = 10.0


class Lead(NamedTuple):
    point: Tensor
    cause: str


class _Start(NamedTuple):
    """The climb sets out from the best of these points."""

    points: list[Tensor]
    cause: str


def large_factors(target: Target, gaussian: Gaussian) -> Factors | None:
    """Those of a model that is too large for many descents."""
    is_wanted = target.is_large and target.readable and target.potential.fast_path.is_running
    return factors_of(target.potential, gaussian.loc, over=target.scales) if is_wanted else None


def leads(target: Target, gaussian: Gaussian, factors: Factors, draws: Tensor, tick: Tick) -> Iterator[Lead]:
    """The modes of the scales' evidence that may matter, beside the fit's. The `draws` are from the prior."""
    held, knows_prior = factors.held.tolist(), len(draws) >= PRIOR_DRAWS // 2
    conflict = _conflict(target, gaussian, draws) if knows_prior else ""
    starts = [_Start([point], "") for point in dips(target, gaussian, held, draws, tick)]
    if conflict or not knows_prior:
        starts += [_Start([_shifted(gaussian.loc, place, rise) for rise in RISES], conflict) for place in held]
    if not starts:
        return
    from ..._factors.conditional import ConditionalFitter

    fitter, sd = ConditionalFitter(factors, lambda: tick("scouting")), gaussian.precision.sd.numpy()
    loc = factors.levels(gaussian.loc).numpy()
    if (home := fitter.cold(loc[held], loc[factors.rest], sd[factors.rest])) is None:
        return
    for points, cause in starts:
        fits = [fit for point in points if (fit := fitter.near(point.numpy()[held], home, sd[factors.rest]))]
        # Beyond a valley, the evidence either rises or has risen.
        beyond = [f for f in fits if f.evidence > home.evidence - MARGIN or f.slope @ (f.scales - home.scales) > 0]
        if not beyond:
            continue
        fit, covariance = fitter.mode(max(beyond, key=lambda each: each.evidence))
        is_elsewhere = (np.abs(fit.scales - home.scales) > 3 * np.sqrt(covariance.diagonal())).any()
        if fit.evidence > home.evidence - MARGIN and is_elsewhere:
            point = loc.copy()
            point[held], point[factors.rest] = fit.scales, fit.loc
            found = torch.from_numpy(point)
            yield Lead(found if factors.walks is None else factors.walks.steps(found), cause)


def prior_draws(target: Target, gaussian: Gaussian) -> Tensor:
    draws = gaussian.loc[None][:0] if target.draw_starts is None else target.draw_starts(PRIOR_DRAWS).to(gaussian.loc)
    return draws.where(draws.isfinite(), gaussian.loc)


def _shifted(point: Tensor, place: int, by: float) -> Tensor:
    point = point.clone()
    point[place] += by
    return point


def _conflict(target: Target, gaussian: Gaussian, draws: Tensor) -> str:
    """In words. Empty if there is none."""
    shared, (low, high) = target.grouping(gaussian.loc).shared, draws.aminmax(dim=0)
    outside = (torch.maximum(low - gaussian.loc, gaussian.loc - high) / (high - low)).nan_to_num(0.0, 0.0, 0.0)[shared]
    if not (outside >= CONFLICT).any():
        return ""
    name = target.potential.name(int(shared[outside.argmax()]))
    return f"the prior of {name} conflicts with the data, which is usually a mistake in the model"


def dips(target: Target, gaussian: Gaussian, held: list[int], draws: Tensor, tick: Tick) -> list[Tensor]:
    """Along each scale, with the other unknowns where they are, or where a Newton step takes them."""
    loc, found, index = gaussian.loc, [], torch.tensor(held, dtype=torch.long, device=gaussian.loc.device)
    for place in held:
        tick("scouting")
        furthest = float((draws[:, place] - loc[place]).abs().quantile(0.8)) if len(draws) else 0.0
        reach = max(REACH, BEYOND_DRAWS * furthest)
        points = loc.repeat(2 * SCANNED + 1, 1)
        points[:, place] += torch.linspace(-reach, reach, len(points), device="cpu").to(loc)
        values, gradients = target.potential.gradients(points)
        if int((values.diff() > 0).diff().count_nonzero()) < 2:
            continue  # It falls and then rises, as along any sd.
        steps = gaussian.precision.solve(gradients.nan_to_num(0.0, 0.0, 0.0).index_fill(1, index, 0))
        values = values.fmin(target.potential.values(points - steps.index_fill(1, index, 0)))
        for side in (list(range(SCANNED, len(points))), list(range(SCANNED, -1, -1))):
            own, places = values[side].nan_to_num(math.inf), points[side]
            depths = own.cummax(0).values - own
            is_dip = (own <= own.roll(1)) & (own <= own.roll(-1)) & (depths > DIP) & (own < own[0] + MARGIN)
            found += [(float(own[number]), places[number]) for number in is_dip.nonzero()[:, 0].tolist()]
    return [point for _, point in sorted(found, key=lambda each: each[0])[:MOST_DIPS]]
