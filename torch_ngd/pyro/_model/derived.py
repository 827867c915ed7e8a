"""What people read off a model beside its latents: its deterministic sites, and the predictors of its data."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from inspect import getattr_static
from typing import NamedTuple

import torch
from torch import Tensor
from torch.distributions import constraints

from .execution import Execution, Message

# A check takes so many of these quantities, and so many elements of each, evenly spaced. A total covers the rest.
MOST_QUANTITIES, MOST_ELEMENTS = 32, 64


class _Quantity(NamedTuple):
    name: str
    elements: Tensor
    """On the scale on which a Gaussian suits them best."""
    summands: Tensor
    """On the scale on which people add them up."""


def derived_values(run: Execution, deterministic: Iterable[str], observed: Iterable[str]) -> dict[str, Tensor]:
    """Flat, by a name for the user."""
    values = [(name, site["value"]) for name, site in _among(run, deterministic)]
    plain = [(name, value) for name, value in values if value.layout == torch.strided and not value.is_complex()]
    quantities = [_Quantity(f"site {name!r}", value, value) for name, value in plain]
    quantities += [each for name, site in _among(run, observed) for each in _predictors(name, site["fn"])]
    found = {"nothing": run.like[:1] * 0}  # A constant, which no check minds, so that there is always a column.
    for name, elements, summands in quantities[:: 1 + len(quantities) // MOST_QUANTITIES]:
        found[name] = elements.reshape(-1)[:: 1 + elements.numel() // MOST_ELEMENTS]
        if summands.numel() > 1:
            found[f"the total of {name}"] = summands.sum().reshape(1)
    return found


def _among(run: Execution, names: Iterable[str]) -> list[tuple[str, Message]]:
    return [(name, run.sites[name]) for name in names if name in run.sites]


def _predictors(site: str, fn: object) -> Iterator[_Quantity]:
    """Each parameter that the distribution was given."""
    while hasattr(fn, "base_dist"):
        fn = fn.base_dist
    try:
        wanted = dict(getattr(fn, "arg_constraints", {}))
    except NotImplementedError:
        return
    for name, constraint in wanted.items():
        is_held = name in vars(fn) or type(getattr_static(fn, name, None)) is property  # Others are conversions.
        value = getattr(fn, name) if is_held else None
        if not isinstance(value, Tensor) or not value.is_floating_point():
            continue
        is_positive = constraint in (constraints.positive, constraints.nonnegative)
        linked = value.log() if is_positive else torch.logit(value) if name == "probs" else value
        yield _Quantity(f"the {name} of site {site!r}", linked, value.sigmoid() if name == "logits" else value)
