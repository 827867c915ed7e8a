"""The support of a latent site in a form that has a bijection, also where torch registers none."""

from __future__ import annotations

import math
from typing import Any

import torch
from pyro.distributions import constraints
from torch import Tensor
from torch.distributions import Transform, biject_to
from torch.distributions.transforms import IndependentTransform

from ..._base.internals import is_batched
from ..._core.integration.potential import tensor_of


def latent_support(fn: Any) -> Any:
    return _simplified(fn.support)


def _simplified(support: Any) -> Any:
    if isinstance(support, constraints.independent):
        base = _simplified(support.base_constraint)
        same = base is support.base_constraint
        return support if same else constraints.independent(base, support.reinterpreted_batch_ndims)
    if type(support).__name__ == "MixtureSameFamilyConstraint":
        # Bounds that differ by component have one more dimension than the value.
        base = support.base_constraint
        return support if any(isinstance(item, Tensor) and item.dim() for item in vars(base).values()) else base
    if type(support) is constraints.interval and _is_infinite(support.upper_bound):
        return constraints.greater_than(support.lower_bound)
    return support


def _is_infinite(bound: Any) -> bool:
    return not is_batched(bound) and bool(tensor_of(bound).isposinf().all())


def bijection(support: Any) -> Transform:
    if isinstance(support, constraints.independent):
        return IndependentTransform(bijection(support.base_constraint), support.reinterpreted_batch_ndims)
    if support is constraints.lower_cholesky or support is constraints.positive_definite:
        return _Triangle(squared=support is constraints.positive_definite)
    return biject_to(support)


class _Triangle(Transform):
    """n(n + 1)/2 numbers to a Cholesky factor L, with the logarithms of its diagonal first; or on to LLᵀ."""

    domain = constraints.real_vector
    bijective = True

    def __init__(self, squared: bool) -> None:
        super().__init__()
        self.squared = squared
        self.codomain = constraints.positive_definite if squared else constraints.lower_cholesky

    def forward_shape(self, shape: Any) -> torch.Size:
        size = math.isqrt(2 * shape[-1])
        return torch.Size((*shape[:-1], size, size))

    def inverse_shape(self, shape: Any) -> torch.Size:
        return torch.Size((*shape[:-2], shape[-1] * (shape[-1] + 1) // 2))

    def _call(self, x: Tensor) -> Tensor:
        size = math.isqrt(2 * x.shape[-1])
        rows, columns = torch.tril_indices(size, size, -1, device=x.device)
        places = torch.diag(1 + torch.arange(size, device=x.device))
        places[rows, columns] = 1 + size + torch.arange(len(rows), device=x.device)
        root = torch.cat([0 * x[..., :1], x[..., :size].exp(), x[..., size:]], -1)[..., places]
        return root @ root.mT if self.squared else root

    def _inverse(self, y: Tensor) -> Tensor:
        root = torch.linalg.cholesky(y) if self.squared else y
        rows, columns = torch.tril_indices(y.shape[-1], y.shape[-1], -1, device=y.device)
        return torch.cat([root.diagonal(0, -2, -1).log(), root[..., rows, columns]], -1)

    def log_abs_det_jacobian(self, x: Tensor, y: Tensor) -> Tensor:
        size = y.shape[-1]
        if not self.squared:
            return x[..., :size].sum(-1)
        return (x[..., :size] * torch.arange(size + 1, 1, -1, device=x.device)).sum(-1) + size * math.log(2)
