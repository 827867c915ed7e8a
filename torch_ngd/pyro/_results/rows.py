"""Latents that belong to the rows of the data. Their fitted values say nothing about other rows."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution

from .._model.execution import Message, is_derived
from .replay import Replay

# The sites that `obs_mask` makes, beside a deterministic one that has the plain name.
OBSERVED, IMPUTED = "_observed", "_unobserved"


def is_imputed(name: str, run: Replay) -> bool:
    return name.endswith(IMPUTED) and name.removesuffix(IMPUTED) + OBSERVED in run.sites


def stale_latents(trial: Replay, fitted: Callable[[], Replay | None]) -> tuple[list[str], list[str]]:
    """The imputed sites, and the other latents, whose rows are not those that were fitted.

    `fitted` runs the fitted model and data on the trial's latents, if they are at hand.
    """
    used = [name for name, site in trial.sites.items() if name in trial.latents and not site["is_observed"]]
    used = [name for name in used if name not in trial.scenario.redraw]
    if not any(is_imputed(name, trial) or _partners(name, trial, by_shape=True) for name in used):
        return [], []
    before = fitted()

    def is_new(name: str) -> bool:
        return before is None or name not in before.sites or not _same_rows(trial.sites[name], before.sites[name])

    imputed = [name for name in used if is_imputed(name, trial) and is_new(name.removesuffix(IMPUTED) + OBSERVED)]
    others = []
    for name in used:
        partners = _partners(name, trial, False) if before is None else _partners(name, before, True)
        if name not in imputed and any(is_new(partner) for partner in partners if partner in trial.sites):
            others.append(name)
    return imputed, others


def _plates(site: Message) -> set[str]:
    return {frame.name for frame in site["cond_indep_stack"] if frame.vectorized}


def _partners(name: str, run: Replay, by_shape: bool) -> list[str]:
    """The outcomes that have an element for each of the latent's. New rows could be as many by chance."""
    latent = run.sites[name]

    def is_partner(site: Message) -> bool:
        if _plates(latent) and _plates(latent) == _plates(site):
            return True
        shape = site["value"].shape
        return by_shape and shape.numel() > 1 and shape == latent["value"].shape

    return [
        other
        for other, site in run.sites.items()
        if other not in run.latents and isinstance(site["value"], Tensor) and not is_derived(site)
        if not site["infer"].get("enumerate") and is_partner(site)
    ]


def _tensors(fn: Any) -> Iterator[Tensor]:
    for item in vars(fn).values():
        if isinstance(item, Distribution):
            yield from _tensors(item)
        elif isinstance(item, Tensor):
            yield item


def _same_rows(site: Message, other: Message) -> bool:
    """Whether the rows that both have are alike in their distributions, their masks and whatever both are given."""
    pairs: list[tuple[Any, Any]] = list(zip(_tensors(site["fn"]), _tensors(other["fn"]), strict=False))
    if site["is_observed"] and other["is_observed"]:
        # Where a site is given NaN, its value holds draws.
        pairs.append((site.get("given", site["value"]), other.get("given", other["value"])))
    if isinstance(site["mask"], Tensor) and isinstance(other["mask"], Tensor):
        pairs.append((site["mask"], other["mask"]))
    return all(_same_where_both(*pair) for pair in pairs)


def _same_where_both(one: Tensor, other: Tensor) -> bool:
    if one.dim() != other.dim():
        return False
    both = tuple(slice(min(sizes)) for sizes in zip(one.shape, other.shape, strict=True))
    return torch.allclose(one[both], other[both].to(one), equal_nan=True)
