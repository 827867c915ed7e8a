"""The Gaussian that a fit starts from."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor

from .dense import DensePrecision
from .gaussian import Gaussian, working_dtype

# The sd of a start, in unconstrained units. It is narrow, so that its points do not overflow; widening is quick.
INIT_SCALE = 0.1


def as_working(tensor: Tensor) -> Tensor:
    return tensor.detach().to(working_dtype(tensor.device), copy=True)


def initial_sd(scale: float | Tensor, loc: Tensor) -> Tensor:
    try:
        sd = torch.as_tensor(scale, dtype=loc.dtype, device=loc.device).detach().expand_as(loc)
    except (TypeError, ValueError, RuntimeError):
        sd = None
    if sd is None or not bool(((sd > 0) & sd.isfinite()).all()):
        raise ValueError(
            f"init_scale must be a positive number, or one for each of the {len(loc)} unknowns, not {scale!r}."
        )
    return sd


def dense_start(loc: Tensor, scale: float | Tensor, blocks: Sequence[int] | None = None) -> Gaussian:
    """`scale` is one sd, an sd per unknown or, for a single block, a matrix S with Σ = SSᵀ."""
    loc = as_working(loc)
    if isinstance(scale, Tensor) and scale.shape == (len(loc), len(loc)) and len(blocks or [0]) == 1:
        precision = DensePrecision([scale.detach().to(loc, copy=True)])
        if not abs(precision.log_det) < float("inf"):
            raise ValueError("A matrix init_scale must be finite and invertible: a square root of Σ.")
        return Gaussian(loc, precision)
    return Gaussian(loc, DensePrecision.diagonal(initial_sd(scale, loc), blocks))
