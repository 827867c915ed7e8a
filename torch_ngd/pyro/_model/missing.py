"""Missing data: which observations count, and keeping the others out of the gradient."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import torch
from pyro.distributions import MaskedDistribution, constraints
from torch import Tensor
from torch.overrides import TorchFunctionMode

from ..._base.errors import NonFiniteError
from ..._base.internals import declines_validation, is_batched
from ..._core.integration.potential import tensor_of
from .._internals import mask_of
from .checks import short
from .execution import Message, is_derived


def wrapped(fn: Any) -> Iterator[Any]:
    """A distribution, and those inside it."""
    while fn is not None:
        yield fn
        fn = getattr(fn, "base_dist", None)


def unwrapped(fn: Any) -> Any:
    """The distribution inside any `.mask` and `.to_event`."""
    while isinstance(fn, MaskedDistribution | torch.distributions.Independent):
        fn = fn.base_dist
    return fn


def padded(flags: Tensor, event_dim: int) -> Tensor:
    return flags.reshape(flags.shape + (1,) * event_dim)


def counted(site: Message) -> Tensor | bool:
    """Which elements of the site's value count, by the masks at every depth of wrapping."""
    masks = [(site["mask"], site["fn"])]
    masks += [(mask_of(fn), fn) for fn in wrapped(site["fn"]) if isinstance(fn, MaskedDistribution)]
    total: Any = True
    for mask, fn in masks:
        if mask is False:
            return False
        if isinstance(mask, Tensor):
            total = padded(mask, len(fn.event_shape)) & total
    return total


def is_complete(site: Message) -> bool:
    """Whether nothing of the site is masked or missing."""
    gaps = site["is_observed"] and isinstance(site["value"], Tensor) and bool(site["value"].isnan().any())
    return counted(site) is True and not gaps


def _elementary(support: Any) -> Any:
    while isinstance(support, constraints.independent):
        support = support.base_constraint
    return support


def declared_support(fn: Any) -> Any:
    """The support of the smallest parts of a value, or None if the distribution does not say."""
    try:
        support = fn.support
    except NotImplementedError:
        return None
    return None if support is None or constraints.is_dependent(support) else _elementary(support)


def opted_out(fn: Any) -> bool:
    """Whether the user passed `validate_args=False`, as for a Poisson likelihood on values that are not whole."""
    own = (each for each in wrapped(fn) if not isinstance(each, MaskedDistribution | torch.distributions.Independent))
    return any(declines_validation(each) for each in (fn, next(own, fn)))


def check_observations(run: Any, strict: bool, moving: frozenset[str]) -> dict[str, Tensor]:
    """Refuse invalid data. Return, by site, which invalid elements are masked out, and so harmless.

    Supports are checked only if `strict`, which follows Pyro's own validation switch. Those of the `moving`
    sites depend on the latents, so a better point may mend them.
    """
    masked_out = {}
    for name, site in run.sites.items():
        fn, value = site["fn"], site["value"]
        if not site["is_observed"] or is_derived(site) or not isinstance(value, Tensor) or value.requires_grad:
            continue
        if (mask := counted(site)) is False or not value.numel():
            continue
        finite, support = value.isfinite(), declared_support(fn)
        valid = finite
        if strict and support is not None and name not in moving and not opted_out(fn):
            valid = finite & padded(support.check(value), support.event_dim)
        if bool(valid.all()):
            continue
        if isinstance(mask, Tensor) and bool((~valid & ~mask).any()):
            masked_out[name] = ~valid & ~mask
        if bool((~finite & mask).any()):
            if not _skips_gaps(site, masked_out.get(name)):
                raise NonFiniteError(
                    f"The observations at site {name!r} hold NaN or infinity, first at {_first(~finite & mask)}. "
                    "Drop those rows, or hide them with poutine.mask."
                )
        elif bool((~valid & mask).any()):
            raise ValueError(
                f"An observation at site {name!r}, first at {_first(~valid & mask)}, is outside the support "
                f"of its distribution, {short(fn.support)}. Fix the data, or change the likelihood."
            )
    return masked_out


def _skips_gaps(site: Message, hidden: Tensor | None) -> bool:
    """Whether the distribution itself reads NaN as missing, as `NanMaskedNormal` does."""
    try:
        log_prob = site["fn"].log_prob(stand_in(site, hidden))
    except (RuntimeError, IndexError):
        return False
    return bool((log_prob if site["mask"] is None else log_prob.where(site["mask"], 0)).isfinite().all())


def _first(flags: Tensor) -> str:
    return f"index {flags.nonzero()[0].tolist()}" if flags.dim() else "its only value"


def stand_in(site: Message, hidden: Tensor | None) -> Any:
    """The site's value, with something from its support in place of the hidden elements."""
    value = site["value"]
    if hidden is None:
        return value
    support, zeros = declared_support(site["fn"]), torch.zeros_like(value)
    if support is None:
        return value.where(~hidden, zeros)
    if support.is_discrete:
        return value.where(~hidden, zeros + tensor_of(getattr(support, "lower_bound", 0)).to(value))
    transform = torch.distributions.transform_to(support)
    return value.where(~hidden, transform(value.new_zeros(transform.inverse_shape(value.shape))).detach())


class FillGaps(TorchFunctionMode):
    """Replace the gaps in data by typical values, just where the data meet the unknowns.

    A mask removes a row's NaN from the density but not from its gradient, since 0 × NaN is NaN. This is used
    only after checking that it leaves the density as it is.
    """

    def __init__(self, infinities: bool) -> None:
        super().__init__()
        self.infinities = infinities

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if _any_unknown(args):
            args = self._filled(args)
        return func(*args, **(kwargs or {}))

    def _filled(self, item: Any) -> Any:
        if type(item) in (list, tuple):
            return type(item)(map(self._filled, item))
        if not isinstance(item, Tensor) or not item.is_floating_point() or _any_unknown(item):
            return item
        gaps = ~item.isfinite() if self.infinities else item.isnan()
        if not bool(gaps.any()):
            return item
        known = item.masked_fill(gaps, torch.nan)
        typical = known.nanmedian(0).values if item.dim() else known
        return item.where(~gaps, typical.where(~typical.isnan(), known.nanmedian()).nan_to_num(1.0))


def _any_unknown(item: Any) -> bool:
    if type(item) in (list, tuple):
        return any(map(_any_unknown, item))
    return isinstance(item, Tensor) and (item.requires_grad or is_batched(item))
