"""Keep a guide's Gaussian in its module parameters, and those in step with Pyro's param store.

A dense Gaussian is `loc` and `scale_tril`. A sparse one is `loc` and `precision_entries`, whose three rows
are the row, column and value of each entry in the lower triangle. One of blocks is `loc` and `block_entries`.
These names are a saved format.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import pyro
import torch
from torch import Tensor, nn
from torch.utils.weak import WeakIdKeyDictionary

from ..._base.errors import CheckpointError
from ..._base.limits import MAX_DENSE
from ..._core.algebra.blocks import BlockPrecision
from ..._core.algebra.dense import DensePrecision
from ..._core.algebra.gaussian import Gaussian
from ..._core.algebra.start import as_working, dense_start, initial_sd
from .._internals import handler_stack, stored_params

ENTRIES = ("precision_entries", "block_entries")
"""These stay in float64 on the CPU, since they hold indices too."""
_NAMES = ("loc", "scale_tril", *ENTRIES)
# The parameters that guides made in this process. Any other tensor under a guide's name was loaded.
_LIVE = WeakIdKeyDictionary()


def start(loc: Tensor, scale: float | Tensor, sparse: bool) -> Gaussian:
    if not sparse:
        return dense_start(loc, scale)
    from ..._sparse_algebra.precision import SparsePrecision

    return Gaussian(loc, SparsePrecision.diagonal(initial_sd(scale, loc)))


def encode(gaussian: Gaussian, dtype: torch.dtype) -> dict[str, Tensor]:
    loc, precision = gaussian.loc.to(dtype, copy=True), gaussian.precision
    if isinstance(precision, DensePrecision):
        return {"loc": loc, "scale_tril": precision.scale_tril().to(dtype)}
    name = "block_entries" if precision.structure == "blocks" else "precision_entries"
    return {"loc": loc, name: precision.entries()}  # type: ignore[attr-defined]


def decode(params: Mapping[str, Any]) -> Gaussian:
    loc = as_working(params["loc"])
    if "scale_tril" in params:
        return Gaussian(loc, DensePrecision([as_working(params["scale_tril"]).tril()]))
    if "block_entries" in params:
        return Gaussian(loc, BlockPrecision.from_entries(params["block_entries"].detach(), loc))
    from ..._sparse_algebra.sums import from_entries

    return Gaussian(loc, from_entries(params["precision_entries"].detach(), loc))


def all_equal(first: Sequence[Tensor], second: Sequence[Tensor]) -> bool:
    return len(first) == len(second) and all(
        (one.device, one.dtype) == (other.device, other.dtype) and torch.equal(one, other)
        for one, other in zip(first, second, strict=True)
    )


def _full_name(guide: Any, name: str) -> str:
    return f"{guide._pyro_name}.{name}"


def write(guide: Any, values: Mapping[str, Tensor]) -> None:
    """Set the guide's parameters, keeping the objects that the store and SVI already hold."""
    store = pyro.get_param_store()
    for name in [name for name in guide._parameters if name not in values]:
        full_name = store.param_name(guide._parameters.pop(name))
        if full_name is not None:
            del store[full_name]
    for name, value in values.items():
        if name in guide._parameters:
            guide._parameters[name].data = value
        else:
            guide._parameters[name] = nn.Parameter(value)
            _LIVE[guide._parameters[name]] = True
    if store.param_name(guide._parameters["loc"]) is not None:
        register(guide)


def claim(guide: Any) -> None:
    """Mark parameters that a copy or a conversion made, so that no other guide takes them for loaded ones."""
    for param in guide._parameters.values():
        _LIVE[param] = True


def is_training() -> bool:
    """Whether SVI is collecting parameters, which it finds through the store."""
    return any(getattr(handler, "param_only", False) for handler in handler_stack())


def register(guide: Any, displace: bool = True) -> None:
    """Put the guide's own parameters in the store and, if `displace`, in place of others with their names."""
    store = pyro.get_param_store()
    if pyro.settings.get("module_local_params") or (not displace and _full_name(guide, "loc") in store):
        return
    for name in _NAMES:
        full_name, param = _full_name(guide, name), guide._parameters.get(name)
        if stored_params().get(full_name) is not param:
            if full_name in store:
                del store[full_name]
            if param is not None:
                store.setdefault(full_name, param)


def _takes(guide: Any, stored: Mapping[str, Tensor]) -> bool:
    may_be_sparse = guide._sparse or (guide._sparse is None and guide.latent_dim > MAX_DENSE)
    return ("precision_entries" in stored and may_be_sparse) or (
        "block_entries" in stored and guide._sparse is not False
    )


def adopt_stored(guide: Any, fresh: bool) -> None:
    """Take over loaded values from the store or, in a fresh guide, an earlier guide's."""
    store = stored_params()
    stored = {name: store[key] for name in _NAMES if (key := _full_name(guide, name)) in store}
    if "loc" not in stored or stored["loc"] is guide._parameters["loc"]:
        return
    loaded = stored["loc"] not in _LIVE
    own, dim = guide._parameters["loc"], guide.latent_dim
    dense = "scale_tril" in stored and stored["scale_tril"].shape == (dim, dim)
    fits = stored["loc"].shape == (dim,) and (dense or _takes(guide, stored))
    if loaded and not fits:
        raise CheckpointError(
            f"The param store's {_full_name(guide, 'loc')!r} belongs to another model or kind of guide: it "
            f"has shape {tuple(stored['loc'].shape)}, and this model has {dim} unknowns. Load the matching "
            "file, or call pyro.clear_param_store()."
        )
    if fits and (loaded or fresh):
        values = {name: value.detach().to(own.device, copy=True) for name, value in stored.items()}
        write(guide, {n: v if n in ENTRIES else v.to(own.dtype) for n, v in values.items()})
        register(guide)
