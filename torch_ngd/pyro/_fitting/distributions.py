"""A Gaussian with a sparse precision, as a transform and a distribution that Pyro can use."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, ClassVar

import torch
from pyro.distributions import TorchDistribution, constraints
from torch import Tensor

from ..._base.internals import untraced
from ..._core.algebra.gaussian import working_dtype

Lookup = Callable[[], Any]
"""Gives the precision. A JIT trace keeps the call, and so follows a guide whose precision changes."""


class _Linear(torch.autograd.Function):
    """A method of the precision that autograd cannot enter, given with the name of its transpose."""

    @staticmethod
    def forward(ctx: Any, vectors: Tensor, lookup: Lookup, method: str, transpose: str) -> Tensor:
        with untraced():  # The tracer cannot follow NumPy, and need not: it replays the whole function.
            precision = lookup()
            ctx.transpose = getattr(precision, transpose)
            result = getattr(precision, method)(vectors)
        return result.clone()

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None, None, None]:
        return ctx.transpose(gradient), None, None, None


class _LogDet(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, like: Tensor, lookup: Lookup) -> Tensor:
        with untraced():
            log_det = lookup().log_det
        return like.new_full((), log_det)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[None, None]:
        return None, None


def colour(noise: Tensor, lookup: Lookup) -> Tensor:
    """Sε, differentiably, for a dense or a sparse precision."""
    return _Linear.apply(noise, lookup, "colour", "whiten")


def _uncolour(offsets: Tensor, lookup: Lookup) -> Tensor:
    """S⁻¹x = SᵀPx."""
    times = _Linear.apply(offsets.to(working_dtype(offsets.device)), lookup, "times", "times")
    return _Linear.apply(times, lookup, "whiten", "colour").to(offsets.dtype)


class SparseAffine(torch.distributions.Transform):
    domain = codomain = constraints.real_vector
    bijective = True

    def __init__(self, loc: Tensor, lookup: Lookup) -> None:
        super().__init__(cache_size=1)
        self.loc, self.lookup = loc, lookup

    def _call(self, x: Tensor) -> Tensor:
        return self.loc + colour(x, self.lookup)

    def _inverse(self, y: Tensor) -> Tensor:
        return _uncolour(y - self.loc, self.lookup)

    def log_abs_det_jacobian(self, x: Tensor, y: Tensor) -> Tensor:
        return -0.5 * _LogDet.apply(x, self.lookup).expand(x.shape[:-1])


class SparseNormal(TorchDistribution):
    arg_constraints: ClassVar[dict[str, Any]] = {}
    support = constraints.real_vector
    has_rsample = True

    def __init__(self, loc: Tensor, lookup: Lookup, batch_shape: tuple[int, ...] = ()) -> None:
        self.loc, self.lookup = loc, lookup
        super().__init__(torch.Size(batch_shape), loc.shape, validate_args=False)

    def expand(self, batch_shape: tuple[int, ...], _instance: Any = None) -> SparseNormal:
        return SparseNormal(self.loc, self.lookup, batch_shape)

    @property
    def mean(self) -> Tensor:
        return self.loc.expand(self.shape())

    @property
    def variance(self) -> Tensor:
        return self.lookup().sd.square().to(self.loc).expand(self.shape())

    @property
    def scale_tril(self) -> Tensor:
        return self.lookup().densely().scale_tril().to(self.loc)

    @property
    def covariance_matrix(self) -> Tensor:
        return self.lookup().densely().dense_covariance().to(self.loc)

    @property
    def precision_matrix(self) -> Tensor:
        return self.lookup().densely().dense_precision().to(self.loc)

    def rsample(self, sample_shape: tuple[int, ...] = ()) -> Tensor:
        noise = torch.randn(self.shape(torch.Size(sample_shape)), dtype=self.loc.dtype, device=self.loc.device)
        return self.loc + colour(noise, self.lookup)

    def log_prob(self, value: Tensor) -> Tensor:
        white = _uncolour(value - self.loc, self.lookup)
        constant = _LogDet.apply(self.loc, self.lookup) - len(self.loc) * math.log(2 * math.pi)
        return (0.5 * (constant - white.square().sum(-1))).expand(
            torch.broadcast_shapes(value.shape[:-1], self.batch_shape)
        )

    def entropy(self) -> Tensor:
        entropy = 0.5 * (len(self.loc) * math.log(2 * math.pi * math.e) - _LogDet.apply(self.loc, self.lookup))
        return entropy.expand(self.batch_shape)
