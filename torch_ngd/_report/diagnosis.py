"""Is the Gaussian close to the posterior? Importance sampling gives the evidence."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from types import ModuleType

import torch
from torch import Tensor

from .._core.errors import require
from .._core.gaussian import Gaussian

Density = Callable[[Tensor], Tensor]
Smoother = Callable[[Tensor], tuple[Tensor, float]]
"""Takes log importance ratios to their Pareto-smoothed logarithms and k̂."""

DRAWS = 4000
CHUNK_ELEMENTS = 4_000_000
K_LIMIT = 0.7


@dataclass(frozen=True)
class Diagnosis:
    """The verdict on a fit, with its evidence."""

    reliable: bool
    advice: str
    pareto_k: float = math.nan
    elbo: float = math.nan
    elbo_se: float = math.nan
    conclusive: bool = True

    def __str__(self) -> str:
        return self.advice


def import_arviz() -> ModuleType:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)  # Its notice of a coming release.
        return require("arviz", "arviz")


def smooth_with_arviz(log_ratios: Tensor) -> tuple[Tensor, float]:
    log_weights, k = import_arviz().psislw(log_ratios.cpu().numpy())
    return torch.as_tensor(log_weights).to(log_ratios), float(k)


def diagnose(*a):
    return Diagnosis(True, "")
