"""Check draws against the model, whatever made them, by identities that hold under the posterior.

With g = ∇φ and H = ∇²φ, integration by parts gives for every unknown

    E[g] = 0        E[(x − m)·g] = 1        E[g²] = E[H]

The first two see a shifted, skewed or mis-scaled distribution. The third sees draws that are too wide across a tight
contrast, in which the noise hides the others. Each is tested for each unknown, and averaged over each variable.
"""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import NamedTuple

import torch
from torch import Tensor

from ..._base.seeding import generator
from ..._core.blocks.grouping import group
from ..target import Target

# An identity fails if it is off by its tolerance, and by so many standard errors beyond the largest that chance gives.
STANDARD_ERRORS = 2.0
TOLERANCES = {"mean": 0.2, "spread": 0.3, "curvature": 0.5}
# An average over many unknowns is held to this, since their small faults add up in a total.
POOLED_TOLERANCE = 0.05
# The probe of the curvature moves each unknown by this many of its conditional sds, which smooths over a kink.
PROBE = 0.1
# φ jumps if, at this share of the probes, its slopes miss its change by so many nats.
JUMPING_SHARE, JUMP = 0.01, 0.3
FAULTS = {"mean": "off centre", "spread": "of the wrong shape or width", "curvature": "too wide in a tight direction"}


class Fault(NamedTuple):
    unknown: int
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
        "mean": gradients * sd,
        "spread": (points - mean) * gradients - 1,
        "curvature": (gradients**2 - curvatures) * (steps / PROBE) ** 2,
    }
    spans = [span for span in group(target.shapes or [mean.shape], mean.device).spans if len(span) > 1]
    for name, own in residuals.items():
        # Too few draws with a large gradient make g² too small, so only an excess counts.
        if (place := _worst(own, TOLERANCES[name], both_sides=name != "curvature")) is not None:
            return Fault(place, FAULTS[name])
        pooled = _pooled(own, spans)
        if name != "curvature" and spans and (number := _worst(pooled, POOLED_TOLERANCE)) is not None:
            return Fault(int(spans[number][0]), FAULTS[name])
    return None


def _pooled(values: Tensor, spans: Iterable[Tensor]) -> Tensor:
    return torch.stack([values[:, span].mean(1) for span in spans] or [values[:, 0]], 1)


def _worst(values: Tensor, tolerance: float, both_sides: bool = True) -> int | None:
    (count, columns), means = values.shape, values.mean(0)
    allowed = (math.sqrt(2 * math.log(2 * columns)) + STANDARD_ERRORS) * values.std(0) / math.sqrt(count)
    excess, column = ((means.abs() if both_sides else means) - allowed - tolerance).max(0)
    return int(column) if excess > 0 else None
