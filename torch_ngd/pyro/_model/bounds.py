"""Supports that move with the latents: a value outside one has no density, whatever `log_prob` returns."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any

import torch
from pyro.distributions import constraints
from torch import Tensor
from torch.distributions import TransformedDistribution

from ..._core.integration.potential import tensor_of
from .execution import Execution, Message, is_derived
from .missing import counted, declared_support, opted_out, unwrapped
from .sites import Layout

# They place a wall to a billionth of the distance to it.
BISECTIONS = 30
Run = Callable[[Tensor], Execution]


def _limits(fn: Any, value: Tensor, own: bool) -> Iterator[tuple[Any, Any, int]]:
    """Pairs (larger, smaller) that a valid value satisfies, each with the dimensions that make one event.

    Without `own`, only those that the declared support hides, as a plain `TransformedDistribution`'s does.
    """
    events = len(fn.event_shape)
    fn = unwrapped(fn)
    support = declared_support(fn) if own else None
    if support is not None and not (support.is_discrete and opted_out(fn)):
        if support is constraints.simplex or hasattr(support, "lower_bound"):
            yield value, getattr(support, "lower_bound", 0), events
        if hasattr(support, "upper_bound"):
            yield support.upper_bound, value, events
    kind = type(fn)
    inherits = isinstance(fn, TransformedDistribution) and kind.support is TransformedDistribution.support
    if inherits and declared_support(fn.base_dist) is not constraints.real:
        for transform in reversed(fn.transforms):
            value = transform.inv(value)
        extra = events - len(fn.event_shape)
        for larger, smaller, inner in _limits(fn.base_dist, value, True):
            yield larger, smaller, inner + extra


def _site_limits(site: Message, value: Tensor) -> list[tuple[Any, Any, int]]:
    # A latent's own transform keeps it inside the declared support.
    return list(_limits(site["fn"], value, own=site["is_observed"]))


def moving_sites(run: Execution) -> frozenset[str]:
    """The sites whose values may lie inside their supports at one point, and outside at another."""
    return frozenset(
        name
        for name, site in run.sites.items()
        if isinstance(site["value"], Tensor) and not is_derived(site) and counted(site) is not False
        if any(getattr(side, "requires_grad", False) for limit in _site_limits(site, site["value"]) for side in limit)
    )


def _margins(site: Message, value: Tensor) -> Iterator[tuple[Tensor, int]]:
    """How far inside each limit the elements lie. Masked ones are infinitely far."""
    mask = counted(site)
    for larger, smaller, events in _site_limits(site, value):
        margin = tensor_of(larger - smaller)
        yield (margin.where(mask, torch.inf) if isinstance(mask, Tensor) else margin), events


def confine(site: Message, value: Tensor, log_prob: Tensor) -> Tensor:
    """The log density, with −∞ for the events outside the support."""
    for margin, events in _margins(site, value):
        outside = margin < 0
        if events and margin.dim():
            outside = outside.flatten(-min(events, margin.dim())).any(-1)
        log_prob = torch.where(outside, -torch.inf, log_prob)
    return log_prob


def _tightest(run: Execution, names: frozenset[str]) -> tuple[Tensor, str]:
    margins = [
        (margin.nan_to_num(torch.inf).min(), name)
        for name in sorted(names)
        for margin, _ in _margins(run.sites[name], run.sites[name]["value"])
    ]
    return min(margins, key=lambda pair: float(pair[0].detach()))


def advise(run: Run, layout: Layout, names: frozenset[str], point: Tensor, scale: Tensor) -> str | None:
    """If the point is impossible, say which bound on which latent would rule it out."""
    point = point.detach().requires_grad_()
    margin, name = _tightest(run(point), names)
    if not margin < 0:
        return None
    cause = f"The value of site {name!r} leaves the support of its distribution"
    slope = torch.autograd.grad(margin, point, materialize_grads=True)[0].nan_to_num()
    index, point = int((slope * scale).abs().argmax()), point.detach()
    latent, element = layout.locate(index)
    step = torch.zeros_like(point)
    step[index] = slope[index].sign() * scale[index]

    def is_inside(length: float) -> bool:
        return bool(_tightest(run(point + length * step), names)[0] >= 0)

    def value_at(length: float) -> float:
        return float(run(point + length * step).sites[latent.name]["value"].reshape(-1)[element])

    outside, inside = 0.0, next((4.0**power for power in range(12) if is_inside(4.0**power)), None)
    if inside is None or latent.shape != latent.free_shape:
        return f"{cause}, which depends on {layout.name(index)}. Give that site a prior whose bounds rule this out"
    for _ in range(BISECTIONS):
        middle = 0.5 * (inside + outside)
        outside, inside = (outside, middle) if is_inside(middle) else (middle, inside)
    bound = value_at(inside)
    side, example = ("above", "lower, bound") if value_at(inside + 1) < bound else ("below", "bound, upper")
    others = " The bound follows other latents too, so compute it from them." if int((slope != 0).sum()) > 1 else ""
    return (
        f"{cause} when {layout.name(index)} is {side} {bound:.6g}, and a Gaussian cannot stop at such a wall."
        f"{others} Put that bound on {latent.name!r}: sample it from Uniform({example}) or an ImproperUniform, and "
        "add its prior with pyro.factor"
    )
