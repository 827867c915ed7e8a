"""Where each latent site lies in the flat, unconstrained vector, and how it maps to its support."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from pyro.distributions import constraints
from torch import Tensor
from torch.distributions import Transform

from ..._core.integration.potential import tensor_of
from ..._report.summary import element_name
from .supports import bijection

# Supports that can be saved, by their public names, with the attributes that rebuild them.
_BOUNDED = {
    "greater_than": ("lower_bound",),
    "greater_than_eq": ("lower_bound",),
    "less_than": ("upper_bound",),
    "interval": ("lower_bound", "upper_bound"),
    "half_open_interval": ("lower_bound", "upper_bound"),
}
_ELEMENTWISE = ("real", "positive", "nonnegative", "unit_interval", "softplus_positive")
_MATRICES = ("corr_cholesky", "lower_cholesky", "positive_definite")
_FIXED = (*_ELEMENTWISE, *_MATRICES, "simplex", "ordered_vector", "positive_ordered_vector")


def describe(support: Any) -> dict[str, Any] | None:
    """A support as plain data, or None if it is of a kind that only the model can supply."""
    extra_dims = 0
    while isinstance(support, constraints.independent):
        support, extra_dims = support.base_constraint, extra_dims + support.reinterpreted_batch_ndims
    for name in _FIXED:
        if support is getattr(constraints, name):
            return {"name": name, "bounds": [], "extra_dims": extra_dims}
    for name, attributes in _BOUNDED.items():
        if type(support) is getattr(constraints, name):
            bounds = [getattr(support, attribute) for attribute in attributes]
            bounds = [bound if isinstance(bound, Tensor) else float(bound) for bound in bounds]
            return {"name": name, "bounds": bounds, "extra_dims": extra_dims}
    return None


def same_support(first: dict[str, Any] | None, second: dict[str, Any] | None) -> bool:
    if first is None or second is None or first["name"] != second["name"]:
        return False
    pairs = zip(first["bounds"], second["bounds"], strict=True)
    return all(_same_bound(tensor_of(one), tensor_of(other)) for one, other in pairs)


def _same_bound(one: Tensor, other: Tensor) -> bool:
    """Equal as far as the coarser of their dtypes can tell, since a guide may have been converted."""
    coarse, fine = sorted((one, other), key=lambda bound: bound.dtype.itemsize)
    return torch.equal(coarse, fine.to(coarse))


@dataclass(frozen=True, eq=False)
class Site:
    name: str
    shape: tuple[int, ...]
    free_shape: tuple[int, ...]
    """The shape of the unconstrained value."""
    event_dim: int
    dtype: torch.dtype
    support: dict[str, Any] | None
    """None where it depends on other latents or on parameters, so that the model must run to tell it."""

    @cached_property
    def size(self) -> int:
        return math.prod(self.free_shape)

    @cached_property
    def transform(self) -> Transform:
        assert self.support is not None
        name = self.support["name"]
        if name not in (*_FIXED, *_BOUNDED):
            raise ValueError(f"site {self.name!r} has the unknown support {name!r}")
        constraint = getattr(constraints, name)
        return bijection(constraint(*self.support["bounds"]) if name in _BOUNDED else constraint)

    @property
    def is_real(self) -> bool:
        return self.support is not None and self.support["name"] == "real"

    @property
    def elementwise(self) -> bool:
        """Whether each element is a fixed, monotone function of one Gaussian coordinate."""
        return self.support is not None and self.support["name"] in (*_ELEMENTWISE, *_BOUNDED)

    def per_event(self, log_det: Tensor, value: Tensor) -> Tensor:
        """Sum a transform's log-determinant over the dimensions that the site treats as one event."""
        extra = log_det.dim() - (value.dim() - self.event_dim)
        return log_det.sum(tuple(range(-extra, 0))) if extra > 0 else log_det


class Layout(Mapping[str, Site]):
    """The latent sites, in the order of the flat vector."""

    def __init__(self, sites: list[Site]) -> None:
        self._sites = {site.name: site for site in sites}
        self.sizes = [site.size for site in sites]
        self.dim = sum(self.sizes)
        self.dtype = max((site.dtype for site in sites), key=lambda dtype: dtype.itemsize)
        self.needs_model = any(site.support is None for site in sites)

    def __getitem__(self, name: str) -> Site:
        return self._sites[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._sites)

    def __len__(self) -> int:
        return len(self._sites)

    def split(self, points: Tensor) -> dict[str, Tensor]:
        """The unconstrained value of each site, behind any leading dimensions."""
        batch = points.shape[:-1]
        parts = zip(self._sites.values(), points.split(self.sizes, -1), strict=True)
        return {site.name: part.reshape(batch + site.free_shape) for site, part in parts}

    def constrain(self, points: Tensor) -> dict[str, Tensor]:
        """The values of the sites whose supports are fixed."""
        return {
            name: self[name].transform(free).to(self[name].dtype)
            for name, free in self.split(points).items()
            if self[name].support is not None
        }

    def elementwise_values(self, points: Tensor) -> Tensor:
        """Flat points, with each site constrained if that is elementwise."""
        parts = ((self[name], free) for name, free in self.split(points).items())
        return torch.cat(
            [(s.transform(x) if s.elementwise else x).reshape(len(points), -1).to(points) for s, x in parts], 1
        )

    def locate(self, index: int) -> tuple[Site, int]:
        """The site that a coordinate belongs to, and its place there."""
        for site in self._sites.values():
            if index < site.size:
                return site, index
            index -= site.size
        raise IndexError(index)

    def name(self, index: int) -> str:
        site, place = self.locate(index)
        return f"site '{element_name(site.name, [*map(int, np.unravel_index(place, site.free_shape))])}'"

    def scales(self, device: torch.device) -> Tensor | None:
        """Flags the bounded coordinates, which is what scales are. None if that is all of them, or none."""
        flags = [site.elementwise and not site.is_real for site in self._sites.values()]
        if len(set(flags)) == 1:
            return None
        return torch.tensor(flags, device=device).repeat_interleave(torch.tensor(self.sizes, device=device))

    @property
    def shapes(self) -> list[tuple[int, ...]]:
        return [site.free_shape for site in self._sites.values()]

    def scale_odds(self, most: int, like: Tensor) -> Tensor:
        """A bounded site is the likelier scale, and one with more than `most` elements holds effects."""
        odds = [(site.size <= most) * (0.6 if site.is_real else 3.0) for site in self._sites.values()]
        return like.new_tensor(odds).repeat_interleave(torch.tensor(self.sizes, device=like.device))

    def converted(self, convert: Callable[[Tensor], Tensor]) -> Layout:
        """The layout after a module's `.to()`, which applies `convert` to each tensor."""

        def moved(site: Site) -> Site:
            support = site.support and {
                **site.support,
                "bounds": [convert(b) if isinstance(b, Tensor) else b for b in site.support["bounds"]],
            }
            return replace(site, dtype=convert(torch.empty(0, dtype=site.dtype, device="cpu")).dtype, support=support)

        return Layout([moved(site) for site in self._sites.values()])

    def signature(self) -> list[tuple[str, list[int]]]:
        return [(site.name, list(site.shape)) for site in self._sites.values()]

    def pack(self) -> list[dict[str, Any]]:
        return [
            {
                "name": site.name,
                "shape": site.shape,
                "free_shape": site.free_shape,
                "event_dim": site.event_dim,
                "dtype": str(site.dtype).removeprefix("torch."),
                "support": site.support,
            }
            for site in self._sites.values()
        ]

    @classmethod
    def unpack(cls, packed: list[dict[str, Any]]) -> Layout:
        return cls([Site(**{**site, "dtype": getattr(torch, site["dtype"])}) for site in packed])
