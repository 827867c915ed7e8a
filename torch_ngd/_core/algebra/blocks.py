"""A precision of small blocks, and a few ridges that cross them. Everything here costs time in proportion to D.

    Σ = SSᵀ        S = B (I + Uᵀ diag(s − 1) U)

B is block diagonal. The rows of U are the *ridges*: orthonormal directions in the coordinates that B whitens, along
which the Gaussian is s times as wide as the blocks alone would make it.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from ..._compiler.program.stages import LowRank, Scale, Shears, Stage
from .dense import DensePrecision, check_dense_size
from .gaussian import Precision


@dataclass(frozen=True, eq=False)
class Blocks:
    """Blocks of one size."""

    places: Tensor
    """The unknowns of each, in shape (block, size)."""
    roots: Tensor
    """Upper triangles, in shape (block, size, size)."""

    def gather(self, rows: Tensor) -> Tensor:
        """Their part of each row, in shape (row, size, block)."""
        return rows.gather(1, self.flat_places.expand(len(rows), -1)).view(len(rows), *self.places.T.shape)

    @cached_property
    def flat_places(self) -> Tensor:
        return self.places.T.reshape(-1)

    @cached_property
    def _entries(self) -> Tensor:
        return self.roots.permute(1, 2, 0).contiguous()

    def times(self, rows: Tensor, transposed: bool) -> Tensor:
        """The product's elements at `flat_places`. With the blocks last, tiny matrices vectorise."""
        parts, entries = self.gather(rows), self._entries.transpose(0, 1) if transposed else self._entries
        product = entries[:, 0] * parts[:, :1]
        for column in range(1, len(entries)):
            product.addcmul_(entries[:, column], parts[:, column, None])
        return product.flatten(1)


class BlockRoot:
    """B. An unknown that is in no block has only its entry of `diagonal`."""

    def __init__(self, diagonal: Tensor, blocks: Sequence[Blocks]) -> None:
        self.diagonal, self.blocks = diagonal, tuple(blocks)

    @classmethod
    def uncorrelated(cls, sd: Tensor, places: Sequence[Tensor]) -> BlockRoot:
        return cls(sd, [Blocks(each, torch.diag_embed(sd[each])) for each in places])

    @cached_property
    def inverse(self) -> BlockRoot:
        def inverted(roots: Tensor) -> Tensor:
            identity = torch.eye(roots.shape[1], dtype=roots.dtype, device=roots.device)
            return torch.linalg.solve_triangular(roots, identity, upper=True)

        return BlockRoot(1 / self.diagonal, [Blocks(each.places, inverted(each.roots)) for each in self.blocks])

    def times(self, vectors: Tensor, transposed: bool = False) -> Tensor:
        rows = vectors.reshape(-1, vectors.shape[-1]).to(self.diagonal.dtype)
        product = rows * self.diagonal
        for blocks in self.blocks:
            product.scatter_(1, blocks.flat_places.expand(len(rows), -1), blocks.times(rows, transposed))
        return product.reshape(vectors.shape).to(vectors.dtype)

    @cached_property
    def variances(self) -> Tensor:
        variances = self.diagonal.square()
        for each in self.blocks:
            variances[each.places] = each.roots.square().sum(2)
        return variances

    @property
    def pivots(self) -> Tensor:
        pivots = self.diagonal.clone()
        for each in self.blocks:
            pivots[each.places] = each.roots.diagonal(0, 1, 2)
        return pivots

    @cached_property
    def log_det(self) -> float:
        return float(self.pivots.log().sum())

    def stages(self) -> list[Stage]:
        """In place, each row of an upper triangle reads only elements that have yet to change."""
        stages: list[Stage] = [Scale(self.pivots.numpy())]
        for each in self.blocks:
            size = each.roots.shape[1]
            rows, columns = torch.triu_indices(size, size, offset=1, device="cpu")
            weights = each.roots[:, rows, columns] / each.roots[:, columns, columns]
            targets, sources = each.places[:, rows], each.places[:, columns]
            stages.append(Shears(targets.T.flatten().numpy(), sources.T.flatten().numpy(), weights.T.flatten().numpy()))
        return stages


class BlockPrecision(Precision):
    structure = "blocks"

    def __init__(self, root: BlockRoot, ridges: Tensor | None = None, stretches: Tensor | None = None) -> None:
        self.root, self.dim = root, len(root.diagonal)
        self.ridges = root.diagonal.new_empty(0, self.dim) if ridges is None else ridges
        self.stretches = root.diagonal.new_empty(0) if stretches is None else stretches

    @classmethod
    def diagonal(cls, sd: Tensor, places: Sequence[Tensor] = ()) -> BlockPrecision:
        return cls(BlockRoot.uncorrelated(sd, places))

    @property
    def places(self) -> list[Tensor]:
        return [blocks.places for blocks in self.root.blocks]

    def along_ridges(self, vectors: Tensor, power: int) -> Tensor:
        """(I + Uᵀ diag(s − 1) U) to this power, times each row."""
        if not len(self.ridges):
            return vectors
        ridges, factors = self.ridges.to(vectors.dtype), (self.stretches**power - 1).to(vectors.dtype)
        return vectors + (vectors @ ridges.T * factors) @ ridges

    def whiten(self, gradients: Tensor) -> Tensor:
        return self.along_ridges(self.root.times(gradients, transposed=True), 1)

    def colour(self, noise: Tensor) -> Tensor:
        return self.root.times(self.along_ridges(noise, 1))

    def uncolour(self, offsets: Tensor) -> Tensor:
        return self.along_ridges(self.root.inverse.times(offsets), -1)

    def times(self, vectors: Tensor) -> Tensor:
        inverse = self.root.inverse
        return inverse.times(self.along_ridges(inverse.times(vectors), -2), transposed=True)

    @cached_property
    def log_det(self) -> float:
        return -2 * (self.root.log_det + float(self.stretches.log().sum()))

    @cached_property
    def sd(self) -> Tensor:
        variances = self.root.variances + (self.stretches.square() - 1) @ self.root.times(self.ridges).square()
        return variances.clamp(min=1e-16 * self.root.variances).sqrt()

    def scaled(self, factor: float) -> BlockPrecision:
        return self.stretched(torch.full_like(self.root.diagonal, factor))

    def stretched(self, factors: Tensor) -> BlockPrecision:
        blocks = [Blocks(each.places, each.roots * factors[each.places][..., None]) for each in self.root.blocks]
        return BlockPrecision(BlockRoot(self.root.diagonal * factors, blocks), self.ridges, self.stretches)

    def uncorrelated(self, sd: Tensor) -> BlockPrecision:
        return self.diagonal(sd, self.places)

    @property
    def conditional_sd(self) -> Tensor:
        """Roughly: as the blocks alone have it."""
        return self.root.variances.sqrt()

    def unresolved(self, eps: float) -> int | None:
        return None  # A ridge stops growing where rounding makes its curvature noisy.

    def entries(self) -> Tensor:
        """Everything as one vector: the numbers of ridges and of block sizes, the blocks' shapes, then the tensors."""
        root = self.root
        sizes = [len(self.ridges), len(root.blocks), *(size for each in self.places for size in each.shape)]
        tensors = [root.diagonal, self.ridges, self.stretches, *self.places, *(each.roots for each in root.blocks)]
        return torch.cat([torch.tensor(sizes, device="cpu").double(), *(t.cpu().double().flatten() for t in tensors)])

    @classmethod
    def from_entries(cls, entries: Tensor, like: Tensor) -> BlockPrecision:
        ridges, kinds = entries[:2].long().tolist()
        tables = entries[2 : 2 + 2 * kinds].long().view(kinds, 2).tolist()
        shapes = [like.shape, (ridges, len(like)), (ridges,), *tables, *((*each, each[1]) for each in tables)]
        parts = entries[2 + 2 * kinds :].clone().split([math.prod(shape) for shape in shapes])
        diagonal, axes, stretches, *rest = (part.view(*shape) for part, shape in zip(parts, shapes, strict=True))
        blocks = [(places.long(), roots) for places, roots in zip(rest[:kinds], rest[kinds:], strict=True)]
        packed = {"diagonal": diagonal, "blocks": blocks, "ridges": axes, "stretches": stretches}
        return cls.diagonal(like).unpack(packed)

    def stages(self) -> list[Stage]:
        return [LowRank(self.ridges.numpy(), self.stretches.numpy() - 1), *self.root.stages()]

    def densely(self) -> DensePrecision:
        check_dense_size(self.dim, "This precision is blocks plus low rank. Use summary() or sample().")
        identity = torch.eye(self.dim, dtype=self.ridges.dtype, device=self.ridges.device)
        return DensePrecision([self.colour(identity).T.contiguous()], self.log_det)

    def pack(self) -> dict[str, Any]:
        blocks = [(each.places, each.roots) for each in self.root.blocks]
        return {"diagonal": self.root.diagonal, "blocks": blocks, "ridges": self.ridges, "stretches": self.stretches}

    def unpack(self, packed: dict[str, Any]) -> BlockPrecision:
        like = self.root.diagonal
        diagonal, ridges, stretches = (packed[name].to(like) for name in ("diagonal", "ridges", "stretches"))
        blocks = [Blocks(places.to(like.device), roots.to(like)) for places, roots in packed["blocks"]]
        fits = diagonal.shape == like.shape and ridges.shape == (len(stretches), self.dim)
        fits &= all(b.roots.shape == (*b.places.shape, b.places.shape[1]) and b.places.max() < self.dim for b in blocks)
        precision = BlockPrecision(BlockRoot(diagonal, blocks), ridges, stretches)
        if not (fits and math.isfinite(precision.log_det)):
            raise ValueError(f"its blocks are not those of a precision of {self.dim} unknowns")
        return precision
