"""A Gaussian with a sparse precision, as a transform and a distribution that Pyro can use."""

from __future__ import annotations

import math
from typing import Any, ClassVar

import torch
from pyro.distributions import TorchDistribution, constraints
from torch import Tensor


class _Linear(torch.autograd.Function):
    """A linear map that autograd cannot enter, given with its transpose."""

    @staticmethod
    def forward(ctx: Any, vectors: Tensor, apply: Any, transpose: Any) -> Tensor:
        ctx.transpose = transpose
        return apply(vectors)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None, None]:
        return ctx.transpose(gradient), None, None


def colour(noise: Tensor, precision: Any) -> Tensor:
    """Sε, differentiably, for a dense or a sparse precision."""
    return _Linear.apply(noise, precision.colour, precision.whiten)


def _uncolour(offsets: Tensor, precision: Any) -> Tensor:
    """S⁻¹x = SᵀPx."""
    times = _Linear.apply(offsets.double(), precision.times, precision.times)
    return _Linear.apply(times, precision.whiten, precision.colour).to(offsets.dtype)


class SparseAffine(torch.distributions.Transform):
    domain = codomain = constraints.real_vector
    bijective = True

    def __init__(self, loc: Tensor, precision: Any) -> None:
        super().__init__(cache_size=1)
        self.loc, self.precision = loc, precision

    def _call(self, x: Tensor) -> Tensor:
        return self.loc + colour(x, self.precision)

    def _inverse(self, y: Tensor) -> Tensor:
        return _uncolour(y - self.loc, self.precision)

    def log_abs_det_jacobian(self, x: Tensor, y: Tensor) -> Tensor:
        return x.new_full(x.shape[:-1], -0.5 * self.precision.log_det)


class SparseNormal(TorchDistribution):
    arg_constraints: ClassVar[dict[str, Any]] = {}
    support = constraints.real_vector
    has_rsample = True

    def __init__(self, loc: Tensor, precision: Any, batch_shape: tuple[int, ...] = ()) -> None:
        self.loc, self.precision = loc, precision
        super().__init__(torch.Size(batch_shape), loc.shape, validate_args=False)

    def expand(self, batch_shape: tuple[int, ...], _instance: Any = None) -> SparseNormal:
        return SparseNormal(self.loc, self.precision, batch_shape)

    @property
    def mean(self) -> Tensor:
        return self.loc.expand(self.shape())

    @property
    def variance(self) -> Tensor:
        return self.precision.sd.square().to(self.loc).expand(self.shape())

    def rsample(self, sample_shape: tuple[int, ...] = ()) -> Tensor:
        noise = torch.randn(self.shape(torch.Size(sample_shape)), dtype=self.loc.dtype, device=self.loc.device)
        return self.loc + self.precision.colour(noise)

    def log_prob(self, value: Tensor) -> Tensor:
        white = _uncolour(value - self.loc, self.precision)
        constant = self.precision.log_det - self.precision.dim * math.log(2 * math.pi)
        return (0.5 * (constant - white.square().sum(-1))).expand(
            torch.broadcast_shapes(value.shape[:-1], self.batch_shape)
        )

    def entropy(self) -> Tensor:
        entropy = 0.5 * (self.precision.dim * math.log(2 * math.pi * math.e) - self.precision.log_det)
        return self.loc.new_full(self.batch_shape, entropy)
