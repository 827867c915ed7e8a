"""Check one run of a model, outside vmap, and name the site at fault."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from pyro.distributions import MaskedDistribution, constraints
from torch import Tensor

from .._core.errors import NonFiniteError
from ._execution import Execution, Message, is_derived, is_enumerated
from ._sites import describe, same_support

SUBSAMPLED_LATENT = (
    "The latent site {site!r} lies inside the subsampled plate {plate!r}, so each batch has different "
    "unknowns. Drop the subsampling and use sparse=True, or give the site to another guide in an "
    "AutoGuideList, or, if it is discrete, sum it out with infer={{'enumerate': 'parallel'}}."
)
DISCRETE_LATENT = (
    "The latent site {site!r} is discrete, and a Gaussian cannot describe it. Observe it (is its obs None?), "
    "or sum it out with infer={{'enumerate': 'parallel'}}."
)


def subsampled_plate(site: Message) -> str | None:
    frames = (frame for frame in site["cond_indep_stack"] if frame.size < (frame.full_size or 0))
    return next((frame.name for frame in frames), None)


def site_mask(site: Message) -> Tensor | bool:
    """Which of the site's events count, from `poutine.mask` and from the distribution's own `.mask`."""
    mask = True if site["mask"] is None else site["mask"]
    return mask & site["fn"]._mask if isinstance(site["fn"], MaskedDistribution) else mask


def check_structure(run: Execution) -> None:
    """The model's latent sites must be exactly the guide's."""
    same_model = "Build the guide from the model that it is used with, conditioning and blocking included."
    for name, latent in run.layout.items():
        site = run.sites.get(name)
        if site is None or site["is_observed"]:
            role = "does not sample it" if site is None else "observes it"
            raise ValueError(f"The guide has the latent site {name!r}, but the model {role}. {same_model}")
        if plate := subsampled_plate(site):
            raise ValueError(SUBSAMPLED_LATENT.format(site=name, plate=plate))
        shape = site["fn"].batch_shape + site["fn"].event_shape
        if tuple(shape) != latent.shape:
            raise ValueError(
                f"The latent site {name!r} has shape {tuple(shape)} in the model, but {latent.shape} in the "
                "guide. Its shape must not change between steps."
            )
        if latent.support is not None and not same_support(latent.support, describe(site["fn"].support)):
            raise ValueError(f"The latent site {name!r} has another support than in the guide. {same_model}")
    for name, site in run.sites.items():
        if not (site["is_observed"] or name in run.layout or name in run.given or is_enumerated(site)):
            if getattr(site["fn"].support, "is_discrete", False):
                raise ValueError(DISCRETE_LATENT.format(site=name))
            raise ValueError(f"The model has the latent site {name!r}, but the guide does not. {same_model}")


def check_observations(run: Execution, strict: bool) -> dict[str, Tensor]:
    """Refuse invalid data. Return, by site, which invalid events are masked out, and so harmless.

    Supports are checked only if `strict`, which follows Pyro's own validation switch.
    """
    masked_out = {}
    for name, site in run.sites.items():
        if not site["is_observed"] or is_derived(site) or not isinstance(site["value"], Tensor):
            continue
        value, mask = site["value"], site_mask(site)
        if mask is False or not value.numel():
            continue
        finite = constraints.independent(constraints.real, len(site["fn"].event_shape)).check(value - value)
        valid = finite & _in_support(site["fn"], value) if strict else finite
        if bool(valid.all()):
            continue
        if bool((~finite & mask).any()):
            if value.requires_grad:
                continue  # Not data but a function of the latents, which a better start may mend.
            raise NonFiniteError(
                f"The observations at site {name!r} hold NaN or infinity, first at {_first(~finite & mask)}. "
                "Drop those rows, or hide them with poutine.mask."
            )
        if bool((~valid & mask).any()):
            raise ValueError(
                f"An observation at site {name!r}, first at {_first(~valid & mask)}, is outside the support "
                f"of its distribution, {_short(site['fn'].support)}. Fix the data, or change the likelihood."
            )
        masked_out[name] = ~valid
    return masked_out


def _in_support(fn: Any, value: Tensor) -> Tensor | bool:
    if getattr(fn, "__dict__", {}).get("_validate_args") is False:
        return True  # The user has opted out, as for a Poisson likelihood on values that are not whole.
    try:
        support = fn.support
    except NotImplementedError:
        return True
    return True if support is None or constraints.is_dependent(support) else support.check(value)


def _first(flags: Tensor) -> str:
    return f"index {flags.nonzero()[0].tolist()}" if flags.dim() else "its only value"


def _short(thing: Any) -> str:
    text = " ".join(str(thing).split())
    return text if len(text) < 80 else f"{text[:77]}..."


def invalid_parameter(site: Message) -> str | None:
    """Describe a parameter of the site's distribution that breaks its constraint."""
    fn = site["fn"]
    if is_derived(site) or site_mask(site) is not True:
        return None
    while fn is not None and vars(fn).get("_validate_args") is not False:
        for name, constraint in _constraints(fn).items():
            value: Any = vars(fn).get(name)
            checkable = isinstance(value, Tensor) and not constraints.is_dependent(constraint)
            if checkable and not bool(constraint.check(value).all()):
                fault = "holds NaN" if bool(value.isnan().any()) else f"is not {_short(constraint)}"
                return f"the parameter {name!r} of site {site['name']!r} {fault}"
        fn = getattr(fn, "base_dist", None)
    return None


def _constraints(fn: Any) -> dict[str, Any]:
    try:
        return dict(fn.arg_constraints)
    except (NotImplementedError, AttributeError):
        return {}


def check_broadcasting(site: Message) -> None:
    """Catch a column against a row, which silently pairs every observation with every prediction."""
    fn, value = site["fn"], site["value"]
    if not site["is_observed"] or not isinstance(value, Tensor):
        return
    observed = value.shape[: value.dim() - len(fn.event_shape)]
    if np.prod(np.broadcast_shapes(observed, fn.batch_shape)) > max(observed.numel(), fn.batch_shape.numel()):
        raise ValueError(
            f"Site {site['name']!r} observes shape {tuple(observed)} under a distribution of shape "
            f"{tuple(fn.batch_shape)}, so each observation would count many times. Make the shapes match, for "
            "example with .squeeze(-1)."
        )


def feasible_like(site: Message) -> Tensor:
    """Some value in the site's support, to stand in for masked-out data."""
    value, support = site["value"], site["fn"].support
    if support.is_discrete:
        zeros = torch.zeros_like(value)
        return zeros if bool(support.check(zeros).all()) else zeros + 1
    transform = torch.distributions.transform_to(support)
    return transform(value.new_zeros(transform.inverse_shape(value.shape))).detach()
