"""One layer's Gaussian: P = N·(U ⊗ V) + prior, held in the factors' eigenbasis, where the prior adds exactly."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from . import _layers


@dataclass(frozen=True)
class Side:
    """One Kronecker factor, as blocks along its diagonal; blocks of one number make it diagonal."""

    size: int
    average: Tensor
    """The running second moments, in shape (blocks, width, width). The last block is padded with zeros."""
    values: Tensor
    vectors: Tensor

    @classmethod
    def empty(cls, size: int, widest: int, like: Tensor) -> Side:
        blocks = math.ceil(size / widest)
        width = math.ceil(size / blocks)
        identity = torch.eye(width, dtype=like.dtype, device=like.device).repeat(blocks, 1, 1)
        return cls(size, 0 * identity, like.new_zeros(blocks * width), identity)

    def moments(self, rows: Tensor) -> Tensor:
        """Σ uuᵀ over the rows, or over the one-hot vectors that indices stand for."""
        blocks, width, _ = self.average.shape
        if not rows.is_floating_point():
            return torch.bincount(rows, minlength=blocks).to(self.average).view(-1, 1, 1)
        rows = pad(rows.to(self.average), (0, blocks * width - self.size))
        parts = rows.view(-1, blocks, width).transpose(0, 1)
        return parts.mT @ parts

    def refreshed(self) -> Side:
        if self.average.shape[1] == 1:
            return replace(self, values=self.average.flatten())
        # The ridge keeps the solver away from exact zeros, which dead units leave and on which it may fail.
        ridge = 1e-6 * self.average.diagonal(0, 1, 2).mean(1, keepdim=True) + 1e-30
        wide = self.average.double() if self.average.device.type == "cpu" else self.average
        values, vectors = torch.linalg.eigh(wide + torch.diag_embed(ridge.expand(-1, wide.shape[1])))
        return replace(self, values=(values - ridge).clamp(min=0).flatten().to(ridge), vectors=vectors.to(ridge))

    def turn(self, matrix: Tensor, back: bool) -> Tensor:
        """Take the matrix's first dimension to the eigenbasis or back."""
        blocks, width, _ = self.vectors.shape
        if width == 1:
            return matrix
        if blocks == 1:
            return (self.vectors[0] if back else self.vectors[0].T) @ matrix
        if len(matrix) < blocks * width:
            spare = blocks * width - len(matrix)  # Padding keeps the layout, since a transposing copy is slow.
            matrix = pad(matrix, (0, 0, 0, spare)) if matrix.stride(1) == 1 else pad(matrix.T, (0, spare)).T
        turned = ((self.vectors if back else self.vectors.mT) @ matrix.unflatten(0, (blocks, width))).flatten(0, 1)
        return turned[: self.size] if back else turned


@dataclass(frozen=True)
class Curvature:
    """The Fisher matrix of one example, over a block's matrix of parameters."""

    sides: tuple[Side, ...]
    """The rows' and the columns' factors; or one diagonal side over all the elements."""
    updates: float = 0
    """The usual batches' worth of examples that have been measured."""

    def blended(self, moments: Sequence[Tensor], rate: float, weight: float) -> Curvature:
        rate = min(1.0, max(rate, 2 * weight / (self.updates + 2 * weight)))
        pairs = zip(self.sides, moments, strict=True)
        return Curvature(
            tuple(replace(side, average=side.average.lerp(new, rate)) for side, new in pairs), self.updates + weight
        )

    def refreshed(self) -> Curvature:
        return Curvature(tuple(side.refreshed() for side in self.sides), self.updates)

    def turn(self, matrix: Tensor, back: bool = False) -> Tensor:
        if len(self.sides) == 1:
            return matrix
        return self.sides[0].turn(self.sides[1].turn(matrix.T, back).T, back)

    def eigenvalues(self) -> Tensor:
        return self.sides[0].values[:, None] * (self.sides[1].values if len(self.sides) == 2 else 1)

    def pack(self) -> dict[str, Any]:
        return {"updates": self.updates, "sides": [dict(vars(side)) for side in self.sides]}

    @classmethod
    def unpack(cls, packed: dict[str, Any], like: Tensor) -> Curvature:
        tensors = ("average", "values", "vectors")
        sides = (Side(side["size"], *(side[name].to(like) for name in tensors)) for side in packed["sides"])
        return cls(tuple(sides), packed["updates"])


class Block:
    """Parameters that share a precision, seen as one matrix: a layer's weight and bias, or any one tensor."""

    def __init__(self, params: Sequence[Tensor], group: int, module: nn.Module | None, widest: int) -> None:
        self.params, self.group, self.module = list(params), group, module
        self.like = torch.empty(0, dtype=torch.promote_types(params[0].dtype, torch.float32), device=params[0].device)
        self.rows = params[0].numel() if module is None else len(params[0])
        self.widths = [param.numel() // self.rows for param in params]
        sides = [Side.empty(self.rows, 1 if module is None or isinstance(module, nn.Embedding) else widest, self.like)]
        if module is not None:
            sides.append(Side.empty(sum(self.widths), widest, self.like))
        self.curvature = Curvature(tuple(sides))
        self._variances: tuple[Any, Tensor] | None = None

    def matrix(self, tensors: Sequence[Tensor | None]) -> Tensor:
        """A copy of the parameters, or of their gradients."""
        parts = [
            self.like.new_zeros(self.rows, width)
            if part is None
            else part.detach().to_dense().reshape(self.rows, width)
            for part, width in zip(tensors, self.widths, strict=True)
        ]
        return torch.cat(parts, 1).to(self.like)

    def assign(self, matrix: Tensor) -> None:
        padding = getattr(self.module, "padding_idx", None)
        if padding is not None:
            matrix = matrix.index_copy(
                0, torch.tensor([padding], device=matrix.device), self.params[0].data[None, padding].to(matrix)
            )
        for param, part in zip(self.params, matrix.split(self.widths, 1), strict=True):
            param.data.copy_(part.reshape(param.shape) if len(self.params) == 1 else part.view(param.shape))

    def moments(self, calls: Sequence[tuple[Tensor, Tensor]], gradient: Tensor | None) -> list[Tensor]:
        """From a pass with targets that the network drew: each side's sum over the batch, and a factor's pairs.

        Such targets' gradients have mean zero, so the square of their sum estimates the sum of their squares.
        """
        totals = [torch.zeros_like(side.average) for side in self.curvature.sides] + [self.like.new_zeros(())]
        if self.module is None and gradient is not None:
            return [self.matrix([gradient]).square().view(-1, 1, 1), totals[-1] + 1]
        for inputs, slopes in calls:
            left, right, share = _layers.vectors(self.module, inputs, slopes, len(self.params) == 2)
            totals[0] += self.curvature.sides[0].moments(left) / share
            totals[1] += self.curvature.sides[1].moments(right) / share
            totals[2] += len(right) / share
        return totals

    def variances(self, curvature: Curvature, size: int, prior_scale: float) -> Tensor:
        """The eigenvalues of Σ."""
        key = curvature.sides[0].values, size, prior_scale
        if self._variances is None or self._variances[0][0] is not key[0] or self._variances[0][1:] != key[1:]:
            self._variances = key, curvature.eigenvalues().mul_(size).add_(prior_scale**-2).reciprocal_()
        return self._variances[1]

    def offset(self, size: int, prior_scale: float, source: torch.Generator | None) -> Tensor:
        """A draw less the mean."""
        variances = self.variances(self.curvature, size, prior_scale)
        noise = torch.randn(variances.shape, generator=source, dtype=variances.dtype, device="cpu")
        return self.curvature.turn(noise.to(variances.device).mul_(variances.sqrt()), back=True)

    def sd(self, size: int, prior_scale: float) -> list[Tensor]:
        """Each parameter's marginal sds."""
        squared = Curvature(tuple(replace(side, vectors=side.vectors**2) for side in self.curvature.sides))
        matrix = squared.turn(self.variances(self.curvature, size, prior_scale), back=True).sqrt()
        return [
            part.reshape(param.shape) for param, part in zip(self.params, matrix.split(self.widths, 1), strict=True)
        ]
