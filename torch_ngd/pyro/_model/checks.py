"""Check one run of a model, outside vmap, and name the site at fault."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from pyro.distributions import ImproperUniform, MaskedDistribution, constraints
from torch import Tensor

from ..._base.internals import declines_validation
from ..._core.integration.potential import tensor_of
from .._internals import mask_of
from .execution import Execution, Message, is_derived, is_enumerated
from .sites import describe, same_support
from .supports import latent_support

SUBSAMPLED_LATENT = (
    "The latent site {site!r} lies inside the subsampled plate {plate!r}, so each batch has different "
    "unknowns. Leave stochastic unset and keep the data in memory, or give the site to another guide in an "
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
    return mask & mask_of(site["fn"]) if isinstance(site["fn"], MaskedDistribution) else mask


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
        if latent.support is not None and not same_support(latent.support, describe(latent_support(site["fn"]))):
            raise ValueError(f"The latent site {name!r} has another support than in the guide. {same_model}")
    for name in unknown_latents(run):
        if getattr(run.sites[name]["fn"].support, "is_discrete", False):
            raise ValueError(DISCRETE_LATENT.format(site=name))
        raise ValueError(f"The model has the latent site {name!r}, but the guide does not. {same_model}")


def unknown_latents(run: Execution) -> list[str]:
    """The sites that the run had to sample, since nothing gives or sums out their values."""
    covered = {*run.layout, *run.given}
    return [
        name for name, site in run.sites.items() if not (site["is_observed"] or name in covered or is_enumerated(site))
    ]


def short(thing: Any) -> str:
    text = " ".join(str(thing).split())
    return text if len(text) < 80 else f"{text[:77]}..."


def invalid_parameter(site: Message) -> str | None:
    """Describe a parameter of the site's distribution that breaks its constraint."""
    fn = site["fn"]
    if is_derived(site) or site_mask(site) is not True:
        return None
    while fn is not None and not declines_validation(fn):
        for name, constraint in parameter_constraints(fn).items():
            value: Any = vars(fn).get(name)
            checkable = isinstance(value, Tensor) and not constraints.is_dependent(constraint)
            if checkable and not bool(constraint.check(value).all()):
                fault = "holds NaN" if bool(value.isnan().any()) else f"is not {short(constraint)}"
                return f"the parameter {name!r} of site {site['name']!r} {fault}"
        fn = getattr(fn, "base_dist", None)
    return None


def parameter_constraints(fn: Any) -> dict[str, Any]:
    try:
        return dict(fn.arg_constraints)
    except (NotImplementedError, AttributeError):
        return {}


def check_broadcasting(site: Message) -> None:
    """Catch a column against a row, which silently pairs every observation with every prediction."""
    fn, value = site["fn"], site["value"]
    if not site["is_observed"] or not isinstance(value, Tensor):
        return
    observed = value.shape[: max(0, value.dim() - len(fn.event_shape))]
    if np.prod(np.broadcast_shapes(observed, fn.batch_shape)) > max(math.prod(observed), math.prod(fn.batch_shape)):
        raise ValueError(
            f"Site {site['name']!r} observes shape {tuple(observed)} under a distribution of shape "
            f"{tuple(fn.batch_shape)}, so each observation would count many times. Make the shapes match, for "
            "example with .squeeze(-1)."
        )


def named_failure(density: Any, run: Execution) -> dict[str, Tensor]:
    """The terms of the density, or an error that names the site whose `log_prob` refuses."""
    try:
        return density.terms(run)
    except (NotImplementedError, ValueError) as error:
        for name, site in run.sites.items():
            where = f"The distribution of site {name!r}, {type(site['fn']).__name__},"
            try:
                density.log_prob(site)
            except NotImplementedError:
                remedy = "Reparameterise it with poutine.reparam, for example by LinearHMMReparam."
                raise ValueError(f"{where} has no log density. {remedy}") from error
            except ValueError:
                raise ValueError(f"{where} refuses its value: {error}") from error
        raise


def has_flat_prior(site: Message) -> bool:
    """Whether some element of a latent site has no density of its own."""
    fn, masks = site["fn"], [site["mask"]]
    while hasattr(fn, "base_dist"):
        fn, masks = fn.base_dist, [*masks, mask_of(fn) if isinstance(fn, MaskedDistribution) else None]
    is_masked = any(mask is not None and not bool(tensor_of(mask).all()) for mask in masks)
    return is_masked or isinstance(fn, ImproperUniform)
