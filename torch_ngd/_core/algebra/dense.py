"""A dense, block-diagonal precision, held as square roots of the covariance."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from ..._base.limits import MAX_DENSE
from ..._compiler.program.stages import Dense, Stage
from .gaussian import Precision

# The most that one safeguarded step multiplies the precision by. A wide q over an exponential wall sees a
# curvature so large that, unbounded, it would collapse below the resolution of the floats.
MAX_NARROWING = 1e6
# Along a direction of negative curvature the precision is multiplied by this, so that a saddle is left.
NEGATIVE_WIDENING = 0.7
# A mean step that promises more nats than this per unknown is remote, and the Gaussian stays wide for it.
REMOTE = 1e4
# While travelling, the precision may fall below a half only along steps whose squared length exceeds twice this.
TRAVEL = 30.0


def check_dense_size(dim: int, remedy: str) -> None:
    if dim > MAX_DENSE:
        raise ValueError(
            f"{dim:,} unknowns are too many for a dense precision: the limit is {MAX_DENSE:,}, since memory "
            f"grows as D² and time as D³. {remedy}"
        )


def _join(parts: Iterable[Tensor], dim: int = -1) -> Tensor:
    parts = list(parts)
    return parts[0] if len(parts) == 1 else torch.cat(parts, dim)


class DensePrecision(Precision):
    """P = (SSᵀ)⁻¹ in each block. The local form of a matrix H is SᵀHS, so P itself is the identity.

    Working in these whitened coordinates squares the range of condition numbers that can be handled.
    """

    structure = "dense"

    def __init__(self, roots: Sequence[Tensor], log_det: float | None = None) -> None:
        self.roots = tuple(roots)
        self.sizes = tuple(root.shape[0] for root in self.roots)
        self.dim = sum(self.sizes)
        if log_det is None:
            log_det = -2 * sum(float(torch.linalg.slogdet(root).logabsdet) for root in self.roots)
        self._log_det = log_det

    @classmethod
    def diagonal(cls, sd: Tensor, sizes: Sequence[int] | None = None) -> DensePrecision:
        blocks = sd.split(list(sizes or [len(sd)]))
        return cls([torch.diag(block) for block in blocks], -2 * float(sd.log().sum()))

    def split(self, vectors: Tensor) -> Sequence[Tensor]:
        return (vectors,) if len(self.sizes) == 1 else vectors.split(list(self.sizes), -1)

    def blocks(self, matrix: Tensor) -> list[Tensor]:
        parts = matrix.split([size * size for size in self.sizes]) if len(self.sizes) > 1 else (matrix,)
        return [part.view(size, size) for part, size in zip(parts, self.sizes, strict=True)]

    @staticmethod
    def flatten(blocks: Iterable[Tensor]) -> Tensor:
        return _join(block.reshape(-1) for block in blocks)

    @cached_property
    def matrix(self) -> Tensor:
        like = self.roots[0]
        return self.flatten(torch.eye(size, dtype=like.dtype, device=like.device) for size in self.sizes)

    @property
    def dual(self) -> Tensor:
        return self.matrix

    @property
    def log_det(self) -> float:
        return self._log_det

    @cached_property
    def sd(self) -> Tensor:
        return _join(torch.linalg.vector_norm(root, dim=1) for root in self.roots)

    @cached_property
    def inverse_roots(self) -> tuple[Tensor, ...]:
        return tuple(torch.linalg.inv_ex(root).inverse for root in self.roots)

    def whiten(self, gradients: Tensor) -> Tensor:
        return _join(part @ root for part, root in zip(self.split(gradients), self.roots, strict=True))

    def unwhiten(self, gradients: Tensor) -> Tensor:
        pairs = zip(self.split(gradients), self.inverse_roots, strict=True)
        return _join(part @ inverse for part, inverse in pairs)

    def colour(self, noise: Tensor) -> Tensor:
        return _join(part @ root.T for part, root in zip(self.split(noise), self.roots, strict=True))

    def times(self, vectors: Tensor) -> Tensor:
        pairs = zip(self.split(vectors), self.inverse_roots, strict=True)
        return _join(part @ inverse.T @ inverse for part, inverse in pairs)

    def factor(self, matrix: Tensor, floor: float | None, logarithmic: bool = False) -> _Spectrum:
        return _Spectrum(self, matrix, floor, logarithmic)

    def touching(self, flags: Tensor) -> Tensor:
        return self.flatten(part | part[:, None] for part in self.split(flags))

    def stretched(self, factors: Tensor) -> DensePrecision:
        roots = [root * part[:, None] for root, part in zip(self.roots, self.split(factors), strict=True)]
        return DensePrecision(roots, self.log_det - 2 * float(factors.log().sum()))

    def bend(self, matrix: Tensor, dual: Tensor) -> Tensor:
        return -0.5 * (matrix + dual)  # ½(P − Σ) is ln P, to third order.

    def scaled(self, factor: float) -> DensePrecision:
        log_det = self.log_det - 2 * self.dim * math.log(factor)
        return DensePrecision([root * factor for root in self.roots], log_det)

    def uncorrelated(self, sd: Tensor) -> DensePrecision:
        return self.diagonal(sd, self.sizes)

    def adopt(self, other: Precision, curvature: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        assert isinstance(other, DensePrecision)
        forth = [inverse @ root for inverse, root in zip(other.inverse_roots, self.roots, strict=True)]
        back = [inverse @ root for inverse, root in zip(self.inverse_roots, other.roots, strict=True)]
        return (
            self.flatten(change.T @ change for change in forth),
            self.flatten(change @ change.T for change in back),
            self.flatten(t.T @ block @ t for t, block in zip(forth, self.blocks(curvature), strict=True)),
        )

    def residual(self, gradient: Tensor, curvature: Tensor) -> float:
        white, excess = self.whiten(gradient), curvature - self.matrix
        # The Fisher norm, with the D² terms of the matrix part averaged to weigh like the mean's D terms.
        return math.sqrt(float(white @ white) + 0.5 * float(excess @ excess) / math.sqrt(max(self.sizes)))

    def unresolved(self, eps: float) -> int | None:
        tightness = _join(torch.linalg.vector_norm(inverse, dim=0) for inverse in self.inverse_roots)
        worst, index = (self.sd * tightness).max(0)
        return None if float(worst) * eps < 0.01 else int(index)

    def spread(self, per_coordinate: Tensor) -> Tensor:
        return _join(part[0].expand(len(part) ** 2) for part in self.split(per_coordinate))

    def pack(self) -> dict[str, Any]:
        return {"roots": list(self.roots), "log_det": self.log_det}

    def unpack(self, packed: dict[str, Any]) -> DensePrecision:
        shapes = [tuple(root.shape) for root in packed["roots"]]
        if shapes != [(size, size) for size in self.sizes]:
            raise ValueError(f"it holds blocks of shapes {shapes}, not of sizes {list(self.sizes)}")
        return DensePrecision([root.to(self.roots[0]) for root in packed["roots"]], float(packed["log_det"]))

    def stages(self) -> list[Stage]:
        return [Dense(torch.block_diag(*self.roots).numpy())]

    def densely(self) -> DensePrecision:
        return self

    def dense_covariance(self) -> Tensor:
        return torch.block_diag(*(root @ root.T for root in self.roots))

    def dense_precision(self) -> Tensor:
        return torch.block_diag(*(inverse.T @ inverse for inverse in self.inverse_roots))

    def scale_tril(self) -> Tensor:
        """The Cholesky factor of Σ, by QR, which does not square the condition number."""
        uppers = [torch.linalg.qr(root.T, mode="r").R if root.triu(1).any() else root.T for root in self.roots]
        return torch.block_diag(*(upper.T * upper.diagonal().sign() for upper in uppers))


class _Spectrum:
    """The eigenvalues and eigenvectors of a matrix in whitened coordinates."""

    crude = False

    def __init__(self, base: DensePrecision, matrix: Tensor, floor: float | None, logarithmic: bool) -> None:
        self.base, self.floor = base, floor
        pairs = [torch.linalg.eigh(block) for block in base.blocks(matrix)]
        self.values = _join(pair.eigenvalues for pair in pairs)
        if logarithmic:
            self.values = (self.values - 1).exp()
        self.vectors = [pair.eigenvectors for pair in pairs]
        self.axes = [root @ vectors for root, vectors in zip(base.roots, self.vectors, strict=True)]
        self.lengths: Tensor | None = None
        self.lowest = float(self.values.min())
        if floor is None and not self.lowest > 0:
            raise torch.linalg.LinAlgError("the expected Hessian is not positive definite")
        self.repaired = floor is not None and self.lowest < floor

    def solve(self, vector: Tensor, budget: float) -> Tensor:
        slopes = _join(part @ axes for part, axes in zip(self.base.split(vector), self.axes, strict=True))
        values = self.values.abs().clamp(min=self.floor) if self.repaired else self.values
        if budget < math.inf:
            values = torch.maximum(values, slopes**2 / budget)
        self.lengths = slopes / values
        return _join(axes @ part for axes, part in zip(self.axes, self.base.split(self.lengths), strict=True))

    def precision(self, fall: float) -> DensePrecision:
        values = self.values
        if self.floor is None:
            return self._with(values)
        remoteness = fall / self.base.dim
        if remoteness > REMOTE:
            # Stay a hundredth as wide as the step is long. Any narrower, and the differences between
            # gradients that make up the curvature drown in their rounding.
            values = torch.maximum(values * (REMOTE / remoteness), values.clamp(max=1.0))
        values = values.clamp(self.floor, MAX_NARROWING)
        if self.lowest < -self.floor:
            values = values.masked_fill(self.values < -self.floor, NEGATIVE_WIDENING)
        if remoteness > 1 and self.lengths is not None:
            # While the mean travels, widen quickly only along its way. A q that spreads over a plateau meets
            # walls that a single point then dominates.
            values = torch.maximum(values, (TRAVEL / self.lengths**2).clamp(max=0.5))
        return self._with(values)

    def covariance(self) -> DensePrecision:
        variances = 2 - self.values
        if self.floor is not None:
            variances = variances.clamp(0.1, 2.0)
        elif not float(variances.min()) > 0:
            raise torch.linalg.LinAlgError("the updated covariance is not positive definite")
        return self._with(1 / variances)

    def _with(self, values: Tensor) -> DensePrecision:
        # The symmetric inverse root turns the cubature points least, which keeps the sampled V smooth.
        parts = zip(self.axes, self.base.split(values.rsqrt()), self.vectors, strict=True)
        roots = [(axes * scale) @ vectors.T for axes, scale, vectors in parts]
        return DensePrecision(roots, self.base.log_det + float(values.log().sum()))
