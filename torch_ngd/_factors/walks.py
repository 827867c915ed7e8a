"""Find the unknowns that a program sums up as the steps of long walks."""

from __future__ import annotations

from functools import cache

import numpy as np

from .._compiler.program.form import Cumsum, Input, Map, Node, Program, Read, Sum
from .._sparse_algebra.sums import RunningSums
from .linear import Array, targets
from .scales import Degree, Degrees

# Up to this length, a walk's dense precision costs little.
LONGEST_DENSE = 128
# A node that mixes more sets of unknowns than this is no walk's step.
MOST_SOURCES = 8

Source = tuple[Array, int]
"""For each element of a node, an unknown that it is linear in, or −1; and how many running sums lie between them."""


def find_walks(program: Program, degrees: Degrees) -> RunningSums | None:
    """Any choice leaves the model as it is. A right one makes its factors sparse."""
    sums = [
        n for n in program.nodes if isinstance(n, Cumsum) and n.period > LONGEST_DENSE and degrees[n] == Degree.LINEAR
    ]

    def through(read: Read, length: int) -> list[Source]:
        if degrees[read] != Degree.LINEAR or read.length < length:
            return []
        return [(each if read.index is None else each[read.index.table], depth) for each, depth in sources(read.node)]

    @cache
    def sources(node: Node) -> list[Source]:
        if isinstance(node, Input):
            return [(np.where(degrees.held, -1, np.arange(node.size)), 0)]
        found = []
        if isinstance(node, Map | Cumsum):
            deeper = isinstance(node, Cumsum)
            found = [(each, depth + deeper) for read in node.reads for each, depth in through(read, node.size)]
        elif isinstance(node, Sum):
            for part, read in enumerate(node.reads):
                for each, depth in through(read, node.length(part)):
                    found.append((np.full(node.size, -1), depth))
                    found[-1][0][targets(node, part)] = each
        return found if len(found) <= MOST_SOURCES else []

    walks = [(each.reshape(-1, node.period), depth) for node in sums for each, depth in sources(node)]
    tables, taken = [], np.zeros(program.input.size, bool)
    for table, depth in sorted(walks, key=lambda walk: -walk[1]):
        table = table[:, (table >= 0).all(0)]
        if table.shape[1] > LONGEST_DENSE and len(np.unique(table)) == table.size and not taken[table].any():
            taken[table] = True
            tables += [table] * depth
    return RunningSums(program.input.size - program.parameters, tables) if tables else None
