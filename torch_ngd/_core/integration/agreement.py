"""Does a fast path give what the plain model gives?

A posterior depends on how φ varies, not on its size, which grows with the data. So the tolerance follows φ's spread
over the points, and each gradient's own scale. Beyond that, only the model's own measured rounding is allowed.
"""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

from ..._base.chance import ROUNDINGS

Outputs = tuple[Tensor, ...]
"""φ at each point, and perhaps ∇φ."""
# Where φ is flat, its spread counts as this many nats.
LEAST_SPREAD = 0.01
# Rounding of φ below this many nats moves no posterior.
HARMLESS = 1e-5


def finite_rows(outputs: Outputs) -> Tensor:
    return torch.stack([each.reshape(len(each), -1).isfinite().all(1) for each in outputs]).all(0)


def disagreement(
    found: Outputs, expected: Outputs, points: Tensor, plain: Callable[[Tensor], Outputs], eps: float
) -> str | None:
    """What differs, if anything. `eps` is the rounding unit of the model's arithmetic."""
    if not torch.equal(found[0].isfinite(), expected[0].isfinite()):
        return "is finite at other points than the model"
    rows = finite_rows(expected)
    if int(rows.sum()) < 2:
        return None
    found, expected, points = tuple(each[rows] for each in found), tuple(each[rows] for each in expected), points[rows]
    if _excess(found, expected, points, eps, None) is None:
        return None
    # Over so short a step φ is linear to within the tolerance, so a second difference shows its rounding.
    step = 0.25 * eps**0.25 * (points - points.roll(1, 0))
    around = zip(plain(points + step), plain(points - step), expected, strict=True)
    noise = [(ahead + behind - 2 * own).abs().nan_to_num(0.0, 0.0).median(0).values for ahead, behind, own in around]
    # So few points measure it only roughly, and a path may add up huge terms that the model cancels row by row.
    noise[0] = noise[0].maximum((ROUNDINGS * noise[0]).clamp(max=HARMLESS))
    return _excess(found, expected, points, eps, noise)


def disagreement_beyond(found: Outputs, expected: Outputs, exact: Outputs, points: Tensor, eps: float) -> str | None:
    """The same, where the model's rounding is known from the `exact` outputs.

    A second difference misses the rounding of a term that is a staircase, as ln(1 − q) is when q is nearly one.
    """
    rows = finite_rows(expected) & finite_rows(exact)
    if not torch.equal(found[0].isfinite(), expected[0].isfinite()) or int(rows.sum()) < 2:
        return "is finite at other points than the model"
    found, expected, exact = (tuple(each[rows] for each in outputs) for outputs in (found, expected, exact))
    # Another order of operations may round as far the other way.
    noise = [2 / ROUNDINGS * (own - true).abs().amax(0) for own, true in zip(expected, exact, strict=True)]
    return _excess(found, expected, points[rows], eps, noise)


def parameters_disagreement(found: Tensor, expected: Tensor, eps: float) -> str | None:
    """`found` has ∂φ/∂θ at each point. The plain model gives only their sum."""
    errors, sizes = (found.sum(0) - expected).abs(), found.abs().sum(0)
    if bool((errors <= ROUNDINGS * eps**0.5 * (sizes + sizes.mean() + LEAST_SPREAD)).all()):
        return None
    return f"differs from the model's gradient in its parameters by {float(errors.max()):.2g}"


def _excess(found: Outputs, expected: Outputs, points: Tensor, eps: float, noise: list[Tensor] | None) -> str | None:
    for number, (ours, theirs) in enumerate(zip(found, expected, strict=True)):
        scales = (theirs - theirs.median() if number == 0 else theirs).abs()
        typical = scales.mean(0).minimum(4 * scales.quantile(0.5, 0))  # One wild point must not excuse the others.
        least = (LEAST_SPREAD / points.std(0)).nan_to_num(0.0, 0.0) if number else LEAST_SPREAD
        allowed = eps**0.5 * (scales + typical + least)
        if noise is not None:
            allowed = allowed + ROUNDINGS * noise[number] + 2 * eps * theirs.abs()
        errors = ours - theirs
        if number == 0:
            # Constants that are rounded once shift all the values alike, which moves no posterior.
            shift = ROUNDINGS * eps * theirs.abs().median()
            errors = errors - errors.median().clamp(-shift, shift)
        if not bool((errors.abs() <= allowed).all()):
            return f"differs from the model's {'gradient' if number else 'value'} by {float(errors.abs().max()):.2g}"
    return None
