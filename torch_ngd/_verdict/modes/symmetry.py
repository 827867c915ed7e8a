"""Changes of sign and rotations that leave the density as it was. The variables that they move are not identified."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import combinations

import torch
from torch import Tensor

from ..._base.seeding import generator
from ..._core.algebra.gaussian import Gaussian
from ..._core.control.stopping import COARSE_ROUNDING
from ..target import Target
from .scouting import CHANGED

# Signs are changed in up to so many variables at once, out of those whose means lie the most sds from zero.
TOGETHER, CANDIDATES = 3, 6
# A longer axis is one of rows, and not of latent traits.
MOST_ROTATED = 64


@dataclass(frozen=True)
class Symmetry:
    tables: list[Tensor]
    """For each variable, its unknowns. The symmetry turns each row, and rows of one element change their sign."""
    names: tuple[str, ...]

    @property
    def is_rotation(self) -> bool:
        return self.tables[0].shape[1] > 1

    def turned(self, points: Tensor, matrices: Tensor) -> Tensor:
        """By one matrix for each point."""
        points = points.clone()
        for table in self.tables:
            points[:, table] = points[:, table] @ matrices
        return points

    def scattered(self, points: Tensor, source: torch.Generator) -> Tensor:
        """Each by a random member of the group."""
        return self.turned(points, _orthogonal(len(points), self.tables[0].shape[1], source).to(points))

    def invariants(self, points: Tensor) -> Tensor:
        """With the length of each turned row in place of its elements."""
        points = points.clone()
        for table in self.tables:
            points[:, table] = points[:, table].norm(dim=-1, keepdim=True).expand(-1, *table.shape)
        return points

    def joins(self, one: Gaussian, other: Gaussian) -> bool:
        """Whether they are at the same mode, but for the symmetry."""
        first, second = self.invariants(torch.stack([one.loc, other.loc]))
        sd = self.invariants(torch.stack([one.precision.sd, other.precision.sd])).norm(dim=0)
        return float(((first - second).abs() / sd).max()) < CHANGED

    @property
    def problem(self) -> str:
        names = " and ".join(self.names)
        change = f"rotations of {names} leave" if self.is_rotation else f"changing the sign of {names} leaves"
        return (
            f"{change} the density as it was, so {'rotations' if self.is_rotation else 'the signs'} are not identified"
        )


def find_symmetry(target: Target, gaussian: Gaussian, seed: int) -> Symmetry | None:
    """It must hold at draws from the fit, up to the model's rounding."""
    source, potential = generator(seed, 13), target.potential
    points = gaussian.at(gaussian.noise(2, source))
    values = potential.values(points)
    tolerance = min(COARSE_ROUNDING, 1e-6 + 16 * torch.finfo(potential.dtype).eps * float(values.abs().max()))
    found, turned = [], []
    for tables in _candidates(target.shapes or [gaussian.loc.shape], gaussian):
        size = tables[0].shape[1]
        matrix = (_orthogonal(1, size, source) if size > 1 else -torch.ones(1, 1, 1, device="cpu")).to(points)
        symmetry = Symmetry(tables, tuple(_variable(potential.name(int(table[0, 0]))) for table in tables))
        moves = (symmetry.turned(gaussian.loc[None], matrix)[0] - gaussian.loc) / gaussian.precision.sd
        if float(moves.abs().max()) > CHANGED:
            found.append(symmetry)
            turned.append(symmetry.turned(points, matrix))
    if not found:
        return None
    changes = potential.values(torch.cat(turned)).view(-1, 2) - values
    return next((each for each, change in zip(found, changes, strict=True) if change.abs().max() < tolerance), None)


def _candidates(shapes: Sequence[tuple[int, ...]], gaussian: Gaussian) -> Iterator[list[Tensor]]:
    """Rotations first, since they include changes of sign."""
    places = torch.arange(len(gaussian.loc), device=gaussian.loc.device).split([math.prod(each) for each in shapes])
    scores = (gaussian.loc / gaussian.precision.sd).abs()
    variables = [own.view(shape) for own, shape in zip(places, shapes, strict=True) if len(own)]
    ranked = sorted(range(len(variables)), key=lambda number: -float(scores[variables[number]].max()))
    variables = [variables[number] for number in sorted(ranked[:CANDIDATES])]
    sizes = {size for each in variables if each.dim() > 1 for size in each.shape if 1 < size <= MOST_ROTATED}
    for size in [*sorted(sizes), 1]:
        tables = [
            each.reshape(-1, 1) if size == 1 else each.movedim(each.shape.index(size), -1).reshape(-1, size)
            for each in variables
            if size == 1 or size in each.shape
        ]
        for count in range(1, TOGETHER + 1):
            yield from map(list, combinations(tables, count))


def _orthogonal(count: int, size: int, source: torch.Generator) -> Tensor:
    """Uniform, by the QR of normal matrices."""
    turns, uppers = torch.linalg.qr(torch.randn(count, size, size, generator=source, dtype=torch.float64, device="cpu"))
    return turns * uppers.diagonal(dim1=1, dim2=2).sign()[:, None]


def _variable(element: str) -> str:
    """The name of an element, without its index."""
    return re.sub(r"\[[\d, ]*\]", "", element)
