"""Check draws against the model, whatever made them, by identities that hold under the posterior.

With g = ∇φ and H = ∇²φ, integration by parts gives for every unknown

    E[g] = 0        E[(x − m)·g] = 1        E[g²] = E[H]

The first two see a shifted, skewed or mis-scaled distribution. The third sees draws that are too wide across a tight
contrast, in which the noise hides the others. Each is tested for each unknown, and averaged over each variable.
The same identities give a least width for each global unknown, and the first two hold for derived values too.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..._base.chance import largest_by_chance
from ..._base.seeding import generator
from ..._core.blocks.grouping import LARGEST_BLOCK
from ..target import Target
from .derived import derived_columns, draw_count


class Identity(NamedTuple):
    tolerance: float
    fault: str
    is_two_sided: bool = True


MEAN, SPREAD = Identity(0.2, "off centre"), Identity(0.3, "of the wrong shape or width")
# Too few draws with a large gradient make g² too small, so only an excess counts.
CURVATURE = Identity(0.5, "too wide in a tight direction", is_two_sided=False)
# An identity fails if it is off by its tolerance, and by so many standard errors beyond the largest that chance gives.
STANDARD_ERRORS = 2.0
# An average over many unknowns is held to this, since their small faults add up in a total.
POOLED_TOLERANCE = 0.05
# The probe of the curvature moves each unknown by this many of its conditional sds, which smooths over a kink.
PROBE = 0.1
# φ jumps if, at this share of the probes, its slopes miss its change by so many nats.
JUMPING_SHARE, JUMP = 0.01, 0.3
# The residuals that follow a bent ridge hold only around the exact mean, so large multiples of them are penalised.
BEND_PENALTY = 0.05


class Fault(NamedTuple):
    name: str
    kind: str


def find_fault(target: Target, points: Tensor, mean: Tensor, sd: Tensor, seed: int) -> Fault | None:
    """The points must be close to independent."""
    values, gradients = target.potential.gradients(points)
    steps = PROBE / gradients.nan_to_num(0.0, 0.0, 0.0).square().mean(0).sqrt().maximum(1 / sd)
    coins = torch.randint(2, points.shape, generator=generator(seed, 15), dtype=torch.int8, device="cpu")
    moves = (2 * coins.to(points) - 1) * steps
    moved_values, moved_gradients = target.potential.gradients(points + moves)
    curvatures = (moved_gradients - gradients) / moves
    jumps = moved_values - values - 0.5 * ((gradients + moved_gradients) * moves).sum(1)
    if not bool(curvatures.isfinite().all()) or float((jumps.abs() > JUMP).double().mean()) > JUMPING_SHARE:
        return None  # The identities hold neither against a wall nor across a jump.
    residuals = {
        MEAN: gradients * sd,
        SPREAD: (points - mean) * gradients - 1,
        CURVATURE: (gradients**2 - curvatures) * (steps / PROBE) ** 2,
    }
    grouping, name = target.grouping(mean), target.potential.name
    spans = [span for span in grouping.spans if len(span) > 1]
    for identity, own in residuals.items():
        if (place := _worst(own, identity)) is not None:
            return Fault(name(place), identity.fault)
        if identity.is_two_sided and spans:
            pooled = torch.stack([own[:, span].mean(1) for span in spans], 1)
            if (number := _worst(pooled, identity._replace(tolerance=POOLED_TOLERANCE))) is not None:
                return Fault(name(int(spans[number][0])), identity.fault)
    if (place := _cut_short(points - mean, gradients, mean, sd, grouping.shared, spans)) is not None:
        return Fault(name(place), "cut short along a ridge")
    if target.derived is None:
        return None
    rows = slice(draw_count(target))
    return _derived_fault(target, points[rows], 0.5 * steps**2 * gradients[rows], moves[rows])


def _standard_errors(tests: int) -> float:
    return largest_by_chance(tests) + STANDARD_ERRORS


def _worst(residuals: Tensor, identity: Identity) -> int | None:
    (count, columns), means = residuals.shape, residuals.mean(0)
    allowed = identity.tolerance + _standard_errors(columns) * residuals.std(0) / math.sqrt(count)
    excess, column = ((means.abs() if identity.is_two_sided else means) - allowed).nan_to_num(0.0, 0.0, 0.0).max(0)
    return int(column) if excess > 0 else None


def _cut_short(
    offsets: Tensor, gradients: Tensor, mean: Tensor, sd: Tensor, shared: Tensor, spans: list[Tensor]
) -> int | None:
    """A global unknown whose draws are narrower than the posterior can be.

    Let z be its own gradient, less any combination of other residuals that have no covariance with it. Then
    E[(x − m)·z] = 1, and so Var(x) ≥ 1 / E[z²], as in the Cramér–Rao bound. The least z is the slope along the ridge.
    """
    count, shared = len(offsets), shared[:LARGEST_BLOCK]
    if not (size := len(shared)):
        return None
    own, columns = gradients[:, shared] * sd[shared], []
    for span in spans:  # A variable may shift, widen or grow with it.
        slopes = gradients[:, span]
        columns += [slopes.sum(1), (offsets[:, span] * slopes - 1).sum(1), slopes @ mean[span]]
    bends = (offsets[:, shared] / sd[shared])[:, :, None] * own[:, None] - torch.eye(size, device="cpu").to(own)
    residuals = torch.column_stack([own, *columns, bends.flatten(1)])[:, : max(size, count // 4)]
    penalties = torch.zeros_like(residuals[0])
    penalties[size + len(columns) :] = count * BEND_PENALTY
    gram = residuals.T @ residuals
    inverse = torch.linalg.inv(gram + torch.diag(penalties + 1e-12 * gram.diagonal() + 1e-30))
    pivots = inverse.diagonal()[:size]
    weights = inverse[:, :size] / pivots
    least = residuals @ weights
    # Each draw's z comes from the regression on all the other draws, so that overfitting raises no alarm.
    leverages = (residuals @ inverse * residuals).sum(1, keepdim=True) - least**2 * pivots
    bounds = count / ((least / (1 - leverages)).square().sum(0) + penalties @ weights**2)
    excess, number = bounds.log().nan_to_num(0.0).max(0)
    return int(shared[number]) if excess > SPREAD.tolerance + _standard_errors(size) * math.sqrt(2 / count) else None


def _derived_fault(target: Target, points: Tensor, drifts: Tensor, moves: Tensor) -> Fault | None:
    """A short Langevin step, x − drift ± move, leaves the posterior as it is, and so the mean and variance of any f."""
    names, values = derived_columns(target, torch.cat([points, points - drifts + moves, points - drifts - moves]))
    here, ahead, behind = (values - values.mean(0)).chunk(3)
    # An error is its drift over the rate at which it relaxes. A slow f may have a quick error, in its rough part.
    diffusion = (0.5 * (ahead - behind)).square().mean(0).maximum(PROBE**2 * here.var(0))
    residuals = {
        MEAN: (ahead + behind - 2 * here) * here.std(0) / diffusion,
        SPREAD: (0.5 * (ahead**2 + behind**2) - here**2) / diffusion,
    }
    faults = ((_worst(own, identity), identity) for identity, own in residuals.items())
    return next((Fault(names[column], identity.fault) for column, identity in faults if column is not None), None)
