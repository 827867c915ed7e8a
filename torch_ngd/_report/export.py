"""Hand draws to ArviZ, whether its version is 0.x or 1.x."""

from __future__ import annotations

import warnings
from collections.abc import Mapping, Sequence
from types import ModuleType
from typing import Any

from torch import Tensor

from .._core.errors import require

Groups = dict[str, dict[str, Tensor]]
"""By ArviZ's name for a group, its variables. All but the observed data have the draw index first."""
Plates = Mapping[str, Sequence[str | None]]
"""By variable, the plate that each of its dimensions belongs to, if any."""


def import_arviz() -> ModuleType:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)  # Its notice of a coming release.
        return require("arviz", "arviz")


def to_arviz(groups: Groups, plates: Plates, chains: int) -> Any:
    arviz, taken = import_arviz(), {name for group in groups.values() for name in group}
    attrs, datasets = {"inference_library": "torch-ngd"}, {}
    before_1 = int(arviz.__version__.split(".")[0]) < 1
    for group, variables in groups.items():
        drawn = group != "observed_data"
        arrays, dims = {}, {}
        for name, value in variables.items():
            label, rank = _allowed(name, taken), value.dim() - drawn
            arrays[label] = (value.unflatten(0, (chains, -1)) if drawn else value).detach().cpu().numpy()
            own = list(plates.get(f"{group}/{name}", plates.get(name, ())))
            own = own if len(own) == rank else [None] * rank
            dims[label] = [_allowed(plate, taken) if plate else f"{label}_dim_{n}" for n, plate in enumerate(own)]
        if arrays:
            if before_1:
                leading: dict[str, Any] = {"default_dims": None if drawn else []}
            else:
                leading = {"sample_dims": ["chain", "draw"] if drawn else []}
            named = {label: names for label, names in dims.items() if names}
            datasets[group] = arviz.dict_to_dataset(arrays, attrs=attrs, dims=named, **leading)
    if before_1:
        return arviz.InferenceData(attrs=attrs, **datasets)
    return require("xarray", "arviz").DataTree.from_dict(datasets)


def _allowed(name: str, taken: set[str]) -> str:
    """ArviZ keeps "chain" and "draw" for itself, and reads a slash as a path."""
    label = str(name).replace("/", "_")
    while label in ("chain", "draw") or (label != name and label in taken):
        label += "_"
    return label
