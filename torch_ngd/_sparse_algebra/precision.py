"""A sparse precision: its entries, their LDLᵀ factor, and the selected inverse."""

from __future__ import annotations

import copy
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._base.caching import cached
from .._compiler.program.stages import Stage
from .._core.algebra.dense import DensePrecision, check_dense_size
from .._core.algebra.gaussian import Precision
from .cholesky import Cholesky, UpdatedCholesky
from .ldl import Array
from .pattern import ANY_FILL, Pattern


def to_numpy(tensor: Tensor) -> Array:
    return tensor.detach().to("cpu", torch.float64).contiguous().numpy()


class SparsePrecision(Precision):
    """P on a fixed pattern. The local form of a matrix is its entries there.

    The factorisation runs on the CPU; tensors come and go on the device of `like`.
    """

    structure = "sparse"

    def __init__(
        self, pattern: Pattern, values: Array, like: Tensor, floors: Array | None = None, forced: bool = False
    ) -> None:
        """Factor the values. `floors` bound the pivots from below or, if `forced`, are the pivots."""
        self.pattern, self.dim, self._like = pattern, pattern.size, like.new_empty(0)
        if len(pattern.directions):
            # A weak pivot of the entries says nothing about the whole, so only the low-rank part has a floor.
            self._factor: Cholesky = UpdatedCholesky(pattern, values, 1e-14)
        else:
            self._factor = Cholesky(pattern, values, floors, forced)
        self.pivots, added = self._factor.pivots, self._factor.added
        self.was_indefinite = bool((self.pivots - added < -self._factor.floors).any())
        self.repairs = pattern.order[np.flatnonzero(added)]
        """The unknowns whose diagonal entries were raised to make the matrix positive definite."""
        if len(self.repairs):
            values = values.copy()
            values[pattern.diagonal[pattern.order]] += added
        elif getattr(self._factor, "failed", False):
            self.was_indefinite, self.repairs = True, np.abs(pattern.directions[0]).argmax(keepdims=True)
        self.values = values

    @classmethod
    def diagonal(cls, sd: Tensor, pattern: Pattern | None = None) -> SparsePrecision:
        nothing = np.empty(0, np.int64)
        pattern = pattern or Pattern(len(sd), nothing, nothing, order=np.arange(len(sd)))
        values = np.zeros(len(pattern))
        values[pattern.diagonal] = to_numpy(sd) ** -2
        return cls(pattern, values, sd)

    def on(self, pattern: Pattern, like: Tensor, places: Array | None = None) -> SparsePrecision | None:
        """The same matrix on another pattern, with its unknowns moved to `places`. None if an entry is lacking."""
        places = np.arange(self.dim) if places is None else places
        entries = pattern.find(places[self.pattern.rows], places[self.pattern.columns])
        if len(self.pattern.directions):
            if not np.array_equal(self.pattern.directions, pattern.directions):
                return None
            entries = np.r_[entries, len(pattern.rows) : len(pattern)]
        if entries.min() < 0:
            return None
        values = np.zeros(len(pattern))
        values[entries] = self.values
        return SparsePrecision(pattern, values, like)

    def tensor(self, array: Array) -> Tensor:
        return torch.from_numpy(array).to(self._like)

    @cached_property
    def matrix(self) -> Tensor:
        return self.tensor(self.values)

    @cached
    def covariances(self) -> Array:
        """Σ at the entries of the pattern, and then along its directions."""
        return self._factor.covariances()

    @cached_property
    def dual(self) -> Tensor:
        doubled = 2 * self.covariances
        doubled[self.pattern.diagonal] *= 0.5
        doubled[len(self.pattern.rows) :] *= 0.5
        return self.tensor(doubled)

    @cached_property
    def log_det(self) -> float:
        return self._factor.log_det

    @cached_property
    def sd(self) -> Tensor:
        return self.tensor(np.sqrt(self.covariances[self.pattern.diagonal].clip(0)))

    @cached_property
    def conditional_sd(self) -> Tensor:
        """The sd of each unknown given all the others."""
        return self.tensor(self.pattern.diagonal_of(self.values)).rsqrt()

    def _apply(self, function: Any, vectors: Tensor) -> Tensor:
        return torch.from_numpy(function(to_numpy(vectors).reshape(-1, self.dim))).to(vectors).view(vectors.shape)

    def whiten(self, gradients: Tensor) -> Tensor:
        return self._apply(self._factor.whiten, gradients)

    def colour(self, noise: Tensor) -> Tensor:
        return self._apply(self._factor.colour, noise)

    def times(self, vectors: Tensor) -> Tensor:
        return self._apply(partial(self.pattern.times, self.values), vectors)

    def factor(self, matrix: Tensor, floor: float | None, logarithmic: bool = False) -> _Factored:
        floors = None if floor is None else floor * self.pivots
        precision = SparsePrecision(self.pattern, to_numpy(matrix), self._like, floors)
        if floor is None and len(precision.repairs):
            raise torch.linalg.LinAlgError("the expected Hessian is not positive definite")
        return _Factored(precision)

    def scaled(self, factor: float) -> SparsePrecision:
        return SparsePrecision(self.pattern, self.values / factor**2, self._like, self.pivots / factor**2, True)

    def touching(self, flags: Tensor) -> Tensor:
        return flags[torch.from_numpy(self.pattern.rows)] | flags[torch.from_numpy(self.pattern.columns)]

    def stretched(self, factors: Tensor) -> SparsePrecision:
        pattern, each = self.pattern, to_numpy(factors)
        values = self.values / np.r_[each[pattern.rows] * each[pattern.columns], np.ones(len(pattern.directions))]
        if len(pattern.directions):
            pattern = copy.copy(pattern)
            pattern.directions = pattern.directions / each
        return SparsePrecision(pattern, values, self._like)

    def uncorrelated(self, sd: Tensor) -> SparsePrecision:
        return self.diagonal(sd, self.pattern)

    def adopt(self, other: Precision, curvature: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        return other.matrix, other.dual, curvature

    def residual(self, gradient: Tensor, curvature: Tensor) -> float:
        # The worst coordinate, since a norm over a million would either never settle or hide a local fault.
        tight = to_numpy(self.conditional_sd)
        excess, entries = np.abs(to_numpy(curvature) - self.values), len(self.pattern.rows)
        excess[:entries] *= tight[self.pattern.rows] * tight[self.pattern.columns]
        if len(self.pattern.directions):
            excess[entries:] *= self.covariances[entries:]
        steps = torch.maximum(self.solve(gradient).abs() / self.sd, gradient.abs() * self.conditional_sd)
        # A very wide direction hardly shows in the entries, but does in the trace, or as a repaired pivot.
        trace = abs(float(self.dual @ (curvature - self.matrix))) / self.dim
        return max(float(steps.max()), 0.5 * float(excess.max()), trace, float(len(self.repairs) > 0))

    def unresolved(self, eps: float) -> int | None:
        inflation = (self.sd / self.conditional_sd) ** 2
        # Unlike the dense square root, the entries themselves lose these digits, and their errors add up.
        lost = max(float(inflation.norm()) * np.finfo(float).eps, float(inflation.max()) ** 0.5 * eps)
        return None if lost < 0.01 else int(inflation.nan_to_num(torch.inf).argmax())

    def coo(self) -> Tensor:
        """The whole symmetric matrix as a sparse tensor."""
        if len(self.pattern.directions):
            check_dense_size(self.dim, "This precision is sparse plus low rank. Use summary() or sample().")
            return self.tensor(self.pattern.dense(self.values)).to_sparse()
        matrix = self.pattern.matrix(self.values).tocoo()
        indices = torch.from_numpy(np.stack([matrix.row, matrix.col]).astype(np.int64)).to(self._like.device)
        return torch.sparse_coo_tensor(
            indices, self.tensor(matrix.data), matrix.shape, check_invariants=False
        ).coalesce()

    def entries(self) -> Tensor:
        """The row, column and value of each entry of the lower triangle, as three rows of floats.

        Direction number n follows as the row D + n: its elements, and its weight on the diagonal.
        """
        pattern, entries = self.pattern, len(self.pattern.rows)
        numbers, places = np.nonzero(pattern.directions)
        own = self.dim + np.arange(len(pattern.directions))
        values = np.r_[self.values[:entries], pattern.directions[numbers, places], self.values[entries:]]
        rows, columns = np.r_[pattern.rows, self.dim + numbers, own], np.r_[pattern.columns, places, own]
        return torch.from_numpy(np.stack([rows, columns, values]))

    @classmethod
    def from_entries(cls, entries: Tensor, like: Tensor) -> SparsePrecision:
        (rows, columns), values, dim = to_numpy(entries[:2]).astype(np.int64), to_numpy(entries[2]), len(like)
        inside, element = rows < dim, (rows >= dim) & (columns < dim)
        directions = np.zeros((int((columns >= dim).sum()), dim))
        directions[rows[element] - dim, columns[element]] = values[element]
        return cls(Pattern(dim, rows[inside], columns[inside], ANY_FILL, None, directions), values[~element], like)

    def stages(self) -> list[Stage]:
        return self._factor.stages()

    def densely(self) -> DensePrecision:
        if len(self.pattern) == self.dim:
            return DensePrecision.diagonal(self.sd)
        identity = torch.eye(self.dim, device="cpu").to(self._like)
        # A triangular root spares a guide its QR. The determinant shows whether forming Σ has lost digits.
        root, failed = torch.linalg.cholesky_ex(self.solve(identity))
        if failed or not abs(2 * float(root.diagonal().log().sum()) + self.log_det) < 1e-8:
            root = self.colour(identity).T
        return DensePrecision([root.contiguous()], self.log_det)

    def pack(self) -> dict[str, Any]:
        own = {name: torch.from_numpy(getattr(self, name)) for name in ("values", "pivots", "repairs")}
        return {**self.pattern.pack(), **own}

    def unpack(self, packed: dict[str, Any]) -> SparsePrecision:
        values, pivots = to_numpy(packed["values"]), to_numpy(packed["pivots"])
        if values.shape != (len(self.pattern),) or pivots.shape != (self.dim,):
            raise ValueError("its precision does not match its pattern")
        precision = SparsePrecision(self.pattern, values, self._like, pivots, forced=True)
        precision.repairs = packed["repairs"].cpu().numpy()
        return precision

    @classmethod
    def template(cls, packed: dict[str, Any], like: Tensor) -> SparsePrecision:
        """The identity on a packed precision's pattern."""
        return cls.diagonal(torch.ones_like(like), Pattern.unpack(len(like), packed))


@dataclass(frozen=True)
class _Factored:
    result: SparsePrecision

    @property
    def repaired(self) -> bool:
        return len(self.result.repairs) > 0

    @property
    def crude(self) -> bool:
        return self.result.was_indefinite

    def solve(self, vector: Tensor, budget: float) -> Tensor:
        return self.result.solve(vector)

    def precision(self, fall: float) -> SparsePrecision:
        return self.result

    def covariance(self) -> Precision:
        raise ValueError("parameterization='canonical' moves the covariance, which is dense. Use 'hybrid'.")
