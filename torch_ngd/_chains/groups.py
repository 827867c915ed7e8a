"""Let groups that are independent given the rest accept moves of their own.

One decision for a whole trajectory lets the hardest group set the pace of all. But where φ is a sum with a term for
each group, each can be judged by its own. That mends skewed effects, and carries a group between its modes.
"""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from .._base.batching import gathered
from .._compiler.program.building import Builder
from .._compiler.program.form import Call, Cumsum, Map, Node, Product, Program, Read, Sum, UntraceableError
from .._compiler.program.gradient import gradients
from .._compiler.program.linearity import is_linear
from .._compiler.program.rewriting import expanded
from .._core.integration.distributed import Ranks
from .._core.integration.fast_path import compiled_values
from .._core.integration.potential import Potential
from .dynamics import Dynamics, Spot

# With fewer groups, trajectories do as well, and the sweeps' overhead would tell.
FEWEST_GROUPS = 100
# What an element depends on, if not on one group.
NO_GROUP, SEVERAL = -1, -2
# The share of the proposals that take their step between two different groups' draws, and so reach far.
FAR_SHARE = 0.3


class _CoupledError(Exception):
    """The groups are not independent given the rest."""


def group_energies(program: Program, table: np.ndarray) -> Program:
    """With the output "energies": for each row of unknowns in the table, the terms of φ that depend on it.

    φ is linear in each term t that a total reads, so a group's energy is the sum of t · ∂φ/∂t over its own.
    """
    owners, totals = _owners_and_totals(program, table)
    terms = list(dict.fromkeys(read.node for node in totals for read in node.reads if read.node in owners))
    builder, parts = Builder(program.device), []
    for node, weight in zip(terms, gradients(builder, builder.of(program.outputs["value"]), terms), strict=True):
        chosen = np.flatnonzero(owners[node] >= 0)
        parts.append(((builder.of(Read(node)) * weight).expand((node.size,))[chosen], owners[node][chosen]))
    return replace(program, outputs={"energies": builder.sum(parts, len(table), program.input.dtype).whole()})


def _owners_and_totals(program: Program, table: np.ndarray) -> tuple[dict[Node, np.ndarray], list[Node]]:
    """The group of each element, by node; and the nodes that mix several groups, which may only add their terms up."""
    owners: dict[Node, np.ndarray] = {program.input: np.full(program.input.size, NO_GROUP)}
    owners[program.input][table] = np.arange(len(table))[:, None]
    totals: list[Node] = []

    def varies(read: Read) -> bool:
        return read.node in totals or bool((_through(read, owners, read.length) != NO_GROUP).any())

    for node in program.nodes:
        reads_total = any(read.node in totals for read in node.reads)
        if not (reads_total or any(read.node in owners for read in node.reads)):
            continue
        own = None if reads_total else _owners(node, owners)
        if own is None or (own == SEVERAL).any():
            if isinstance(node, Call) or (isinstance(node, Map) and not is_linear(node, list(map(varies, node.reads)))):
                raise _CoupledError
            totals.append(node)
        elif (own != NO_GROUP).any():
            owners[node] = own
    return owners, totals


def _through(read: Read, owners: dict[Node, np.ndarray], length: int) -> np.ndarray:
    own = owners.get(read.node)
    return np.broadcast_to(NO_GROUP if own is None else own if read.index is None else own[read.index.table], length)


def _merged(places: np.ndarray, parts: np.ndarray, size: int) -> np.ndarray:
    """For each place, the one group of its parts."""
    owners, places, parts = np.full(size, NO_GROUP), places[parts != NO_GROUP], parts[parts != NO_GROUP]
    owners[places] = parts
    owners[places[owners[places] != parts]] = SEVERAL
    return owners


def _owners(node: Node, owners: dict[Node, np.ndarray]) -> np.ndarray:
    if isinstance(node, Map):
        parts = [_through(read, owners, node.size) for read in node.reads if read.node in owners]
        return _merged(np.tile(np.arange(node.size), len(parts)), np.concatenate(parts), node.size)
    if isinstance(node, Sum):
        parts = [_through(read, owners, node.length(number)) for number, read in enumerate(node.reads)]
        tables = (np.arange(node.size) if target is None else target.table for target in node.targets)
        places = [np.broadcast_to(table, len(part)) for table, part in zip(tables, parts, strict=True)]
        return _merged(np.concatenate(places), np.concatenate(parts), node.size)
    operands = np.concatenate([_through(read, owners, read.length) for read in node.reads])
    width = len(operands)
    if isinstance(node, Product | Cumsum):
        width = node.matrix.shape[1] if isinstance(node, Product) else node.period
    vectors = len(operands) // width
    return _merged(np.arange(len(operands)) // width, operands, vectors).repeat(node.size // vectors)


class Groups:
    """Some that are independent given the rest. Each is a row of unknowns in the table."""

    def __init__(self, program: Program, table: Tensor, ranks: Ranks) -> None:
        self._evaluate, self.table, self._ranks = compiled_values(program), table, ranks

    def energies(self, points: Tensor) -> Tensor:
        found = gathered(map(self._evaluate, points.split(self._evaluate.chunk)), len(points))
        return self._ranks.sum(found["energies"])


def independent_groups(
    potential: Potential, near: Tensor, plates: Sequence[Tensor], fixed: Sequence[int]
) -> list[Groups]:
    """Each plate whose elements are independent, or else each of its variables that is.

    None holds any of the `fixed` unknowns.
    """
    pending, program, found = [plate for plate in plates if len(plate) >= FEWEST_GROUPS], None, []
    with suppress(UntraceableError):
        program = expanded(potential.fast_path.program(near)) if pending else None
    if not all(potential.ranks.gather(program is not None and "violations" not in program.outputs)):
        return []
    while pending and program is not None:
        table, energies = pending.pop(), None
        with suppress(_CoupledError):
            energies = (
                None if np.isin(table.cpu().numpy(), fixed).any() else group_energies(program, table.cpu().numpy())
            )
        if all(potential.ranks.gather(energies is not None)) and energies is not None:
            found.append(Groups(energies, table, potential.ranks))
        elif 1 < table.shape[1] <= 3:
            pending += table.split(1, 1)
    return found


class GroupMoves:
    """Differential evolution for each group: its step is the difference of two draws from warm-up, and so symmetric."""

    def __init__(self, groups: Groups, centre: Tensor) -> None:
        self._at, self.table, self._centre = groups.energies, groups.table, centre[groups.table]
        self._pool: Tensor | None = None
        self.is_sound = True

    def learn(self, points: Tensor) -> None:
        self._pool = points[:, self.table] + self._centre

    def _steps(self, count: int, source: torch.Generator) -> Tensor:
        assert self._pool is not None
        (groups, size), pool = self.table.shape, self._pool
        first, second = torch.randint(len(pool), (2, count), generator=source, device="cpu").tolist()
        far, shifts, lengths = torch.rand(3, count, generator=source, device="cpu").tolist()
        steps = pool.new_empty(count, groups, size)
        for chain in range(count):
            other = pool[second[chain]]
            other = other.roll(int(shifts[chain] * groups), 0) if far[chain] < FAR_SHARE else other
            # A whole difference leads from one mode to another. The best length for a Gaussian is 1.7 / √size of it.
            steps[chain] = (pool[first[chain]] - other) * (1.0 if lengths[chain] < 0.5 else 1.7 / size**0.5)
        # Each group's own sign makes its own move reversible. A shared one would not.
        signs = torch.randint(2, (count, groups, 1), generator=source, dtype=torch.int8, device="cpu") * 2 - 1
        return steps.mul_(signs.to(steps))

    def sweep(self, dynamics: Dynamics, spot: Spot, sweeps: int, source: torch.Generator) -> Spot:
        """The energies are checked against the whole potential at every call, and dropped for good if they fail."""
        if self._pool is None or not self.is_sound:
            return spot
        points, places = spot.point, self.table.reshape(1, -1).expand(len(spot.point), -1)
        first = energies = self._at(points)
        for _ in range(sweeps):
            steps = self._steps(len(points), source)
            proposed = self._at(points.scatter_add(1, places, steps.flatten(1)))
            uniform = torch.rand(energies.shape, generator=source, dtype=torch.float32, device="cpu").to(energies)
            accepted = (uniform.log() < energies - proposed) & proposed.isfinite()
            points = points.scatter_add(1, places, (steps * accepted[..., None]).flatten(1))
            energies = proposed.where(accepted, energies)
        moved, changes = dynamics.at(points), energies - first
        rounding = torch.finfo(dynamics.potential.dtype).eps ** 0.5 * changes.abs().sum(1)
        if not bool(((moved.energy - spot.energy - changes.sum(1)).abs() < 0.05 + rounding).all()):
            self.is_sound = False
            return spot
        return moved.where(moved.gradient.isfinite().all(1), spot)
