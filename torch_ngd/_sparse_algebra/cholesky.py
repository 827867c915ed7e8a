"""A matrix on a pattern, factorised: sparse columns by our kernels, a dense tail by LAPACK, and then low rank."""

from __future__ import annotations

import ctypes
from functools import cache
from typing import Any

import numpy as np
import torch
from scipy.linalg import cython_lapack

from .._base.loops import compiled
from .._compiler.program.stages import LowRank, Permutation, Scale, Shears, Stage
from . import ldl
from .ldl import Array
from .pattern import LEAST_TAIL, Pattern

# The least pivot, whose reciprocal is still finite.
TINY = 1e-300
# A pivot below this share of its diagonal entry has lost its digits, so low-rank terms could not mend it.
WEAK_PIVOT = 1e-7


@cache
def _routine(name: str) -> Any:
    """SciPy's LAPACK is half again as fast as torch's. Its Python wrappers hold the GIL, and this does not."""
    capsule, api = ctypes.py_object(cython_lapack.__pyx_capi__[name]), ctypes.pythonapi
    label = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(("PyCapsule_GetName", api))(capsule)
    open_capsule = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(("PyCapsule_GetPointer", api))
    return ctypes.CFUNCTYPE(None, ctypes.c_char_p, *[ctypes.c_void_p] * 4)(open_capsule(capsule, label))


def _lapack(name: str, matrix: Array) -> int:
    """In place, on the upper triangle."""
    size, status = ctypes.byref(ctypes.c_int(len(matrix))), ctypes.c_int()
    _routine(name)(b"L", size, matrix.ctypes.data, size, ctypes.byref(status))
    return status.value


class Cholesky:
    """LDLᵀ of the pattern's entries. `floors` bound the pivots from below or, if `forced`, are the pivots."""

    def __init__(self, pattern: Pattern, values: Array, floors: Array | None = None, forced: bool = False) -> None:
        self.pattern = pattern
        starts, rows, bounds = pattern.structure
        self.factor = factor = np.zeros(len(rows))
        factor[pattern.places] = values[: len(pattern.rows)]
        self.floors = floors = np.full(pattern.size, TINY) if floors is None else floors
        self.added = np.zeros(pattern.size)
        """What was added to the diagonal, in the order of elimination."""
        options = floors, forced, np.abs(factor[starts[:-1]]) + floors, self.added
        self._tail = tail if (tail := pattern.size - int(bounds[-2])) >= LEAST_TAIL else 0
        ldl.factorise(starts, rows, bounds[:-1] if self._tail else bounds, factor, *options)
        if self._tail:
            failed = _lapack("dpotrf", root := ldl.unpacked(factor, tail))
            pivots, least = root.diagonal() ** 2, floors[-tail:]
            if not failed and (np.allclose(pivots, least, 1e-9, 0) if forced else (pivots > least).all()):
                ldl.pack(factor, root, True)
                self._root = root
            else:
                ldl.factorise(starts, rows, bounds[-2:], factor, *options)
        self.pivots = factor[starts[:-1]]

    @property
    def log_det(self) -> float:
        return float(np.log(self.pivots).sum())

    def covariances(self) -> Array:
        """The inverse, at the pattern's entries."""
        (starts, rows, bounds), inverse = self.pattern.structure, np.empty_like(self.factor)
        root = vars(self).pop("_root", None)  # It is overwritten, so of several threads only one may have it.
        if root is not None:
            _lapack("dpotri", root)
            ldl.pack(inverse, root, False)
        ldl.selected_inverse(starts, rows, bounds if root is None else bounds[:-1], self.factor, inverse)
        return inverse[self.pattern.places]

    def whiten(self, vectors: Array) -> Array:
        pattern = self.pattern
        return ldl.solved(pattern.factor_starts, pattern.factor_rows, self.factor, pattern.order, vectors, True)

    def colour(self, noise: Array) -> Array:
        pattern = self.pattern
        return ldl.solved(pattern.factor_starts, pattern.factor_rows, self.factor, pattern.order, noise, False)

    def stages(self) -> list[Stage]:
        pattern = self.pattern
        rows, columns = (
            pattern.factor_rows.astype(np.int64),
            np.arange(pattern.size).repeat(np.diff(pattern.factor_starts)),
        )
        below = (rows != columns) & (self.factor != 0)
        solve = Shears.solving(columns[below], rows[below], -self.factor[below])
        return [Scale(self.pivots**-0.5), solve, Permutation(pattern.order.argsort())]


class UpdatedCholesky(Cholesky):
    """The same with the low-rank terms: P = S⁻ᵀ(I + QΛQᵀ)S⁻¹, where S colours for the entries alone.

    The entries may be singular, as when only a sum-to-zero term fixes a gauge. Their weak pivots are raised, and
    low-rank terms take that back. Afterwards, `added` marks only a matrix that is not positive definite as a whole.
    """

    def __init__(self, pattern: Pattern, values: Array, floor: float = TINY) -> None:
        diagonal = values[pattern.diagonal]
        least = np.maximum(WEAK_PIVOT * np.abs(diagonal), 1e-12 * np.abs(pattern.diagonal_of(values)))
        super().__init__(pattern, values, least[pattern.order] + TINY)
        weak, weights, vectors = np.flatnonzero(self.added), values[len(pattern.rows) :], pattern.directions
        self._outer = np.zeros(pattern.size)
        if 0 < len(weak) <= len(vectors):
            self._outer[pattern.order[weak]] = (
                np.abs(pattern.diagonal_of(values))[pattern.order[weak]] + self.added[weak]
            )
            raised = values.copy()
            raised[pattern.diagonal] += self._outer
            super().__init__(pattern, raised)
            units = np.zeros((len(weak), pattern.size))
            units[np.arange(len(weak)), pattern.order[weak]] = 1
            weights, vectors = np.r_[weights, -self._outer[pattern.order[weak]]], np.vstack([vectors, units])
        basis, triangle = torch.linalg.qr(torch.from_numpy(super().whiten(vectors)).T)
        inner = (triangle * torch.from_numpy(weights) @ triangle.T).nan_to_num()
        stretches, rotation = torch.linalg.eigh(inner)
        self.failed = not float(stretches.min()) + 1 > floor
        self._axes, self._stretches = (
            (basis @ rotation).T.contiguous(),
            (1 + stretches).abs().clamp(min=max(floor, 1e-14)),
        )
        self._shrinkage = (self._stretches.rsqrt() - 1).numpy()
        self._own = triangle[:, : len(pattern.directions)].T @ rotation

    @property
    def log_det(self) -> float:
        return super().log_det + float(self._stretches.log().sum())

    def covariances(self) -> Array:
        """Then, the variance along each direction."""
        shares = (1 / self._stretches - 1).numpy()
        loadings = np.ascontiguousarray(super().colour(self._axes.numpy()).T)
        entries = super().covariances() + row_products(
            self.pattern.rows, self.pattern.columns, loadings * shares, loadings
        )
        return np.r_[entries, (self._own.square() @ self._stretches.reciprocal()).numpy()]

    def _shrunk(self, vectors: Array) -> Array:
        axes = self._axes.numpy()
        return vectors + (vectors @ axes.T * self._shrinkage) @ axes

    def whiten(self, vectors: Array) -> Array:
        return self._shrunk(super().whiten(vectors))

    def colour(self, noise: Array) -> Array:
        return super().colour(self._shrunk(noise))

    def stages(self) -> list[Stage]:
        return [LowRank(self._axes.numpy(), self._shrinkage), *super().stages()]


def row_products(rows: Array, columns: Array, first: Array, second: Array) -> Array:
    """The entries of first · secondᵀ."""
    _row_products(rows, columns, first, second, products := np.empty(len(rows)))
    return products


@compiled
def _row_products(rows: Array, columns: Array, first: Array, second: Array, into: Array) -> None:
    for entry in range(len(rows)):
        total, row, column = 0.0, rows[entry], columns[entry]
        for place in range(first.shape[1]):
            total += first[row, place] * second[column, place]
        into[entry] = total
