"""Hand draws to ArviZ, whether its version is 0.x or 1.x."""

from __future__ import annotations

import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from types import ModuleType
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._base.errors import require, warn

POOLED, POINT = "pooled", "point"


@dataclass(frozen=True)
class Request:
    """What `to_arviz` was asked for."""

    count: int
    chains: int
    importance: bool
    seed: int | None
    max_elements: int
    sites: Sequence[str] | None

    def affordable(self, distinct: int, remedy: str) -> int:
        """The number of draws to export, of a posterior that holds only so many."""
        if self.count <= distinct:
            return self.count
        draws = max(1, distinct // self.chains)
        warn(
            f"This result holds {distinct:,} draws, so each exported chain has {draws:,}: repeats would feign "
            f"more effective draws than there are. {remedy}",
            UserWarning,
        )
        return draws * self.chains


@dataclass
class Content:
    groups: dict[str, dict[str, Tensor]]
    """By ArviZ's name for a group, its variables. All but the observed data have the draw index first."""
    plates: Mapping[str, Sequence[str | None]] = field(default_factory=dict)
    """By variable, the plate that each of its dimensions belongs to, if any."""
    counted: dict[str, Tensor] = field(default_factory=dict)
    """By partly masked site, the points that count. Every group but the posterior keeps only those."""


def listed(names: Iterable[str]) -> list[str]:
    return [names] if isinstance(names, str) else list(names)


def known(names: Iterable[str], available: Iterable[str]) -> list[str]:
    names, available = listed(names), list(available)
    if unknown := [name for name in names if name not in available]:
        raise ValueError(f"sites holds {unknown}, but the result has {available}.")
    return names


def import_arviz() -> ModuleType:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)  # Its notice of a coming release.
        return require("arviz", "arviz")


def in_sampled_order(points: Tensor) -> Tensor:
    """Resampled rows with the repeats side by side, where an estimate of the effective draws will see them."""
    _, kinds = points.unique(dim=0, return_inverse=True)
    first = kinds.new_full((len(points),), len(points))
    first.scatter_reduce_(0, kinds, torch.arange(len(points), device=kinds.device), "amin")
    return points[first[kinds].argsort(stable=True)]


def evenly_spaced(rows: Tensor, count: int) -> Tensor:
    return rows[torch.arange(count, device=rows.device) * len(rows) // count]


class _Labels:
    """The names of each variable's dimensions, and the labels along those."""

    def __init__(self, content: Content, coords: Mapping[str, Any] | None, dims: Mapping[str, Any] | None) -> None:
        for argument, given in (("coords", coords), ("dims", dims)):
            if not isinstance(given, Mapping | None):
                raise TypeError(f"{argument} must be a dict, not {type(given).__name__}.")
        self.coords = {name: _listed(labels) for name, labels in (coords or {}).items()}
        self.sizes: dict[str, int] = {}
        shapes: dict[str, torch.Size] = {}
        for group, variables in content.groups.items():
            for name, value in variables.items():
                shapes.setdefault(name, value.shape[group != "observed_data" :])
        self.taken = set(shapes)
        dims = dims or {}
        if unknown := [name for name in dims if name not in shapes]:
            raise ValueError(f"dims names {unknown}, but the export has the variables {list(shapes)}.")
        self.dims = {name: self._named(name, shapes[name], content.plates.get(name), dims.get(name)) for name in shapes}
        for name, labels in self.coords.items():
            if name not in self.sizes:
                raise ValueError(f"coords names {name!r}, but the dimensions are {list(self.sizes)}. Name it in dims.")
            if len(labels) != self.sizes[name]:
                raise ValueError(f"coords gives {name!r} {len(labels)} labels, but it has {self.sizes[name]} elements.")

    def allowed(self, name: str) -> str:
        """ArviZ keeps "chain" and "draw" for itself, and reads a slash as a path."""
        label = str(name).replace("/", "_")
        while label in ("chain", "draw") or (label != name and label in self.taken):
            label += "_"
        return label

    def _named(self, name: str, shape: torch.Size, plates: Sequence[str | None] | None, given: Any) -> list[str]:
        names = list(plates) if plates is not None and len(plates) == len(shape) else [None] * len(shape)
        given = [given] if isinstance(given, str) else list(given or ())
        if len(given) == len(shape):
            names = given
        elif given and len(given) != names.count(None):
            raise ValueError(
                f"dims gives {name!r} the dimensions {given}, but it has shape {tuple(shape)}. Name them all, or "
                "all that are no plates."
            )
        elif given:
            names = [plate or given.pop(0) for plate in names]
        dims = [each or f"{self.allowed(name)}_dim_{number}" for number, each in enumerate(names)]
        for number, (dim, size) in enumerate(zip(dims, shape, strict=True)):
            if self.sizes.setdefault(dim, size) != size or dim in dims[:number]:
                raise ValueError(
                    f"The dimension {dim!r} of {name!r} has {size} elements, and another of that name has "
                    f"{self.sizes[dim]}. Give each its own name in dims."
                )
        return dims

    def of_points(self, name: str, counted: Tensor) -> str:
        """Add the dimension of the points that count. They keep the labels, or the numbers, that they had."""
        places, dims, dim = counted.nonzero().tolist(), self.dims[name][: counted.dim()], f"{name}_counted"
        labels = [self.coords.get(each, range(size)) for each, size in zip(dims, counted.shape, strict=True)]
        found = [[along[index] for along, index in zip(labels, place, strict=True)] for place in places]
        self.coords[dim] = [each[0] if len(each) == 1 else ", ".join(map(str, each)) for each in found]
        return dim


def _listed(labels: Any) -> list[Any]:
    return list(labels.tolist() if isinstance(labels, Tensor) else labels)


def to_arviz(
    content: Content, chains: int, coords: Mapping[str, Any] | None, dims: Mapping[str, Any] | None, pool: bool
) -> Any:
    arviz, labels = import_arviz(), _Labels(content, coords, dims)
    points = {name: labels.of_points(name, counted) for name, counted in content.counted.items()}
    attrs, datasets = {"inference_library": "torch-ngd"}, {}
    before_1 = int(arviz.__version__.split(".")[0]) < 1
    for group, variables in content.groups.items():
        drawn = group != "observed_data"
        arrays: dict[str, np.ndarray] = {}
        named: dict[str, list[str]] = {}
        for name, value in variables.items():
            own = labels.dims[name][: value.dim() - drawn]
            if group != "posterior" and name in points:
                counted = content.counted[name]
                value = value[:, counted] if drawn else value[counted]
                own = [points[name], *own[counted.dim() :]]
            if group == "log_likelihood" and value.dim() == 1:
                value, own = value[:, None], [f"{name}_dim_0"]  # ArviZ needs a dimension of points.
            arrays[name], named[name] = (
                (value.unflatten(0, (chains, -1)) if drawn else value).detach().cpu().numpy(),
                own,
            )
        if not arrays:
            continue
        if pool and group == "log_likelihood":
            joined = np.concatenate([each.reshape(*each.shape[:2], -1) for each in arrays.values()], 2)
            arrays, named = {POOLED: joined}, {POOLED: [POINT]}
        if before_1:
            leading: dict[str, Any] = {"default_dims": None if drawn else []}
        else:
            leading = {"sample_dims": ["chain", "draw"] if drawn else []}
        used = {dim for own in named.values() for dim in own}
        datasets[group] = arviz.dict_to_dataset(
            {labels.allowed(name): array for name, array in arrays.items()},
            attrs=attrs,
            dims={labels.allowed(name): list(map(labels.allowed, own)) for name, own in named.items() if own},
            coords={labels.allowed(dim): along for dim, along in labels.coords.items() if dim in used},
            **leading,
        )
    if before_1:
        return arviz.InferenceData(attrs=attrs, **datasets)
    return require("xarray", "arviz").DataTree.from_dict(datasets)
