"""Points and weights for expectations under a standard normal."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import nullcontext
from dataclasses import dataclass
from functools import cached_property, lru_cache, wraps
from typing import ParamSpec

import numpy as np
import torch
from torch import Tensor

from ..._base import costs
from ..._base.limits import MAX_GRID_POINTS, MAX_VALUE_DIM
from ..options import Options

_P = ParamSpec("_P")
# Points are quadrupled while a rule makes fewer elements than this, and so costs mostly overhead; then doubled.
SLIGHT_ELEMENTS = 2**20
# They are added until there are this many, or the rule would hold this many numbers.
MAX_POINTS, MAX_RULE_NUMBERS = 20_000, 35_000_000
# A fit may stop with this many points more than the fewest possible: the first number where they cost next to
# nothing, and the second where that many would make more than COSTLY_ELEMENTS.
CHEAP_POINTS, SPARE_POINTS, COSTLY_ELEMENTS = 128, 24, 10**8


@dataclass(frozen=True, eq=False)
class Rule:
    """Weighted points whose mean is exactly zero and whose covariance is exactly the identity."""

    points: Tensor
    weights: Tensor

    def __len__(self) -> int:
        return len(self.weights)

    def chunks(self, size: int) -> Iterator[tuple[Tensor, Tensor]]:
        if size >= len(self):
            return iter([(self.points, self.weights)])
        return zip(self.points.split(size), self.weights.split(size), strict=True)

    def to(self, like: Tensor) -> Rule:
        if self.points.dtype == like.dtype and self.points.device == like.device:
            return self
        return Rule(self.points.to(like), self.weights.to(like))

    @cached_property
    def projection(self) -> Tensor:
        """The matrix that takes φ at the points to the whitened E[∇φ] and E[∇²φ], flattened and stacked.

        The paper's derivative-free formulas, E[εφ] and E[(εεᵀ − 1)φ], project φ on the Hermite polynomials
        up to degree two. Dividing by their Gram matrix under the rule changes nothing where the rule has
        degree four, and makes quasi-Monte Carlo points exact on a quadratic as well.
        """
        count, dim = self.points.shape
        rows, columns = torch.tril_indices(dim, dim, device=self.points.device)
        on_diagonal = (rows == columns).to(self.points)
        squares = (self.points[:, rows] * self.points[:, columns] - on_diagonal) / (1 + on_diagonal)
        basis = torch.cat([self.points.new_ones(count, 1), self.points, squares], 1)
        weighted = basis.T * self.weights
        coefficients = torch.linalg.solve(weighted @ basis, weighted)
        position = rows.new_empty(dim, dim)
        position[rows, columns] = position[columns, rows] = torch.arange(len(rows), device=rows.device)
        return torch.cat([coefficients[1 : 1 + dim], coefficients[1 + dim + position.view(-1)]])


class BlockRule:
    """One rule per block, repeated under sign patterns that leave the blocks exactly uncorrelated.

    Its points are made a chunk at a time, so many blocks never cost the square of their total size.
    """

    def __init__(self, rules: Sequence[Rule]) -> None:
        self.rules = rules
        signs = rules[0].points.new_ones(1, 1)
        while len(signs) < len(rules):
            signs = torch.cat([torch.cat([signs, signs], 1), torch.cat([signs, -signs], 1)])
        self.signs = signs[:, : len(rules)]

    def __len__(self) -> int:
        return len(self.signs) * len(self.rules[0])

    def chunks(self, size: int) -> Iterator[tuple[Tensor, Tensor]]:
        for signs in self.signs:
            for parts in zip(*(rule.chunks(size) for rule in self.rules), strict=True):
                points = [sign * part[0] for sign, part in zip(signs, parts, strict=True)]
                yield torch.cat(points, 1), parts[0][1] / len(self.signs)


def _on_cpu(make: Callable[_P, Rule]) -> Callable[_P, Rule]:
    """Rules are made on the CPU whatever the default device, so that a seed gives the same points everywhere."""

    @wraps(make)
    def made(*args: _P.args, **kwargs: _P.kwargs) -> Rule:
        with nullcontext() if torch.empty(0).is_cpu else torch.device("cpu"):
            return make(*args, **kwargs)

    return made


def _symmetric(half: Tensor) -> Rule:
    return Rule(torch.cat([half, -half]), half.new_full((2 * len(half),), 0.5 / len(half)))


@_on_cpu
def quasi_monte_carlo(dim: int, count: int, seed: int) -> Rule:
    """Scrambled Sobol points, antithetic and rescaled to unit covariance. Degree 3."""
    pairs = (count + 1) // 2
    # A random digital shift scrambles the sequence at a fraction of the cost of torch's own scrambling.
    engine = torch.quasirandom.SobolEngine(dim)
    generator = torch.Generator().manual_seed(seed)
    resolution = 2**engine.MAXBIT
    shift = torch.randint(resolution, (dim,), generator=generator)
    digits = (engine.draw(pairs, dtype=torch.float64) * resolution).long()
    cells = resolution >> max(pairs - 1, 1).bit_length()
    # The shift alone would put all points at one offset in their cells; jitter the digits below the cells.
    jitter = torch.randint(cells, digits.shape, generator=generator)
    half = torch.special.ndtri(((digits ^ shift ^ jitter).double() + 0.5) / resolution)
    return _symmetric(math.sqrt(pairs) * _orthonormalised(half))


def _orthonormalised(columns: Tensor) -> Tensor:
    """The nearest orthonormal ones. For a large model that would outlast a step, and Gram–Schmidt's are as good."""
    if columns.shape[1] > costs.SMALL:
        return torch.linalg.qr(columns).Q
    left, _, right = torch.linalg.svd(columns, full_matrices=False)
    return left @ right


@_on_cpu
def spherical(dim: int) -> Rule:
    """The 2D points at ±√D on the axes. Degree 3."""
    return _symmetric(math.sqrt(dim) * torch.eye(dim, dtype=torch.float64))


@_on_cpu
def simplex(dim: int) -> Rule:
    """Mysovskikh's D² + 3D + 3 points: the centre, and a simplex's vertices and edges, mirrored. Degree 5."""
    centred = torch.eye(dim + 1, dtype=torch.float64) - 1 / (dim + 1)
    vertices = centred @ torch.linalg.qr(centred[:, :dim]).Q
    directions = torch.cat([vertices, vertices[torch.combinations(torch.arange(dim + 1))].sum(1)])
    half = math.sqrt(dim + 2) * directions / directions.norm(dim=1, keepdim=True)
    weights = half.new_full((len(half),), 2 * (dim - 1) ** 2)
    weights[: dim + 1] = dim**2 * (7 - dim) / 2
    weights /= ((dim + 1) * (dim + 2)) ** 2
    points = torch.cat([half, -half, half.new_zeros(1, dim)])
    return Rule(points, torch.cat([weights, weights, half.new_tensor([2 / (dim + 2)])]))


@lru_cache(maxsize=16)
@_on_cpu
def gauss_hermite(dim: int, nodes: int) -> Rule:
    """The product grid of `nodes` points on each axis. Degree 2·nodes − 1."""
    if nodes**dim > MAX_GRID_POINTS:
        raise ValueError(
            f"cubature='gauss_hermite' needs {nodes}^{dim} points here, above the limit of "
            f"{MAX_GRID_POINTS:,}. Use cubature='qmc'."
        )
    axis, weights = (torch.from_numpy(array) for array in np.polynomial.hermite_e.hermegauss(nodes))
    grid = torch.cartesian_prod(*[torch.arange(nodes)] * dim).view(-1, dim)
    return Rule(axis[grid], (weights / weights.sum())[grid].prod(1))


def fewest_points(dim: int, curvature: str) -> int:
    """The fewest quasi-Monte Carlo points with which the estimator is exact on a quadratic."""
    if curvature != "value":
        return 2 * dim
    if dim > MAX_VALUE_DIM:
        raise ValueError(
            f"curvature='value' needs about D² evaluations a step and is limited to D = {MAX_VALUE_DIM}; "
            f"here D = {dim}. Write the potential in torch and use the default curvature."
        )
    return (dim + 1) * (dim + 2)


def ladder(dim: int, options: Options, work: int = 1) -> list[int]:
    """The sizes of the rules that a fit climbs through: points, or for Gauss–Hermite nodes per axis.

    `work` is the cost of one point, in tensor elements.
    """
    if options.cubature == "spherical":
        return [2 * dim]
    if options.cubature == "gauss_hermite":
        if options.points is not None:
            return [options.points]
        return [3] + [nodes for nodes in (5, 9, 17, 33) if nodes**dim <= 20_000]
    fewest = fewest_points(dim, options.curvature)
    if options.points is not None:
        if options.points < fewest:
            raise ValueError(
                f"points={options.points} is too few for curvature={options.curvature!r} in {dim} "
                f"dimensions; use at least {fewest}."
            )
        return [options.points]
    # Values carry less information than gradients, so they need more points for the same accuracy.
    if options.curvature == "value":
        sizes = [2 * fewest, max(512, 4 * fewest)]
    elif work * CHEAP_POINTS > COSTLY_ELEMENTS:
        sizes = [fewest + 4, fewest + SPARE_POINTS]
    else:
        sizes = [fewest + 4, max(CHEAP_POINTS, min(4 * fewest, fewest + CHEAP_POINTS))]
    while sizes[-1] < MAX_POINTS and 2 * sizes[-1] * fewest <= MAX_RULE_NUMBERS:
        sizes.append((4 if sizes[-1] * work < SLIGHT_ELEMENTS else 2) * sizes[-1])
    return sizes


def make_rule(dim: int, size: int, cubature: str | None, seed: int) -> Rule:
    if cubature == "spherical":
        return spherical(dim)
    if cubature == "gauss_hermite":
        return gauss_hermite(dim, size)
    return quasi_monte_carlo(dim, size, seed)
