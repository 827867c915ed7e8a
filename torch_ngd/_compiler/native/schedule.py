"""Order a program's work, and fuse what has one length into one loop.

Short work goes first, so that a long loop waits until it can take the most: the likelihood, and its gradient too.
"""

from __future__ import annotations

import heapq
from collections import defaultdict
from typing import NamedTuple

from ..program.form import Constant, Cumsum, Input, Map, Node, Read, Sum

# Shorter work is not worth a routine of its own, and more statements than the second number would spill registers.
FUSED_FROM, MOST_FUSED = 8, 96


class Task(NamedTuple):
    """A node, or one part of a sum."""

    node: Node
    part: int | None = None

    @property
    def length(self) -> int:
        """Zero if it is no loop."""
        if isinstance(self.node, Sum):
            assert self.part is not None
            return self.node.length(self.part)
        return self.node.size if isinstance(self.node, Map | Cumsum) else 0

    @property
    def reads(self) -> tuple[Read, ...]:
        return self.node.reads if self.part is None else (self.node.reads[self.part],)


def schedule(nodes: list[Node], fused_from: float = FUSED_FROM) -> list[list[Task]]:
    """Groups of tasks in the order to run them. Within one, a task reads another's result only at its own row."""
    readers: dict[Node, list[tuple[Task, bool]]] = defaultdict(list)
    waiting: dict[Task, int] = {}
    parts_left: dict[Node, int] = {node: len(node.reads) for node in nodes if isinstance(node, Sum)}
    for node in nodes:
        if isinstance(node, Constant | Input):
            continue
        for task in [Task(node, part) for part in range(parts_left[node])] if node in parts_left else [Task(node)]:
            reads = [read for read in task.reads if not isinstance(read.node, Constant | Input)]
            waiting[task] = len(reads)
            for source, index in reads:
                aligned = index is None and isinstance(source, Map | Cumsum) and source.size == task.length
                readers[source].append((task, aligned))
    ready: dict[int, list[Task]] = {}
    lengths: list[int] = []

    def offer(task: Task) -> None:
        if (length := task.length) not in ready:
            ready[length] = []
            heapq.heappush(lengths, length)
        ready[length].append(task)

    def release(task: Task) -> None:
        waiting[task] -= 1
        if not waiting[task]:
            offer(task)

    for task in [task for task, count in waiting.items() if not count]:
        offer(task)
    groups = []
    while lengths:
        length = lengths[0]
        group: list[Task] = []
        later: list[Task] = []
        while ready[length] and len(group) < (MOST_FUSED if length >= fused_from else 1):
            group.append(task := ready[length].pop())
            if task.part is not None:
                parts_left[task.node] -= 1
            for reader, aligned in () if parts_left.get(task.node) else readers[task.node]:
                if aligned:
                    release(reader)
                else:
                    later.append(reader)
        if not ready[length]:
            del ready[heapq.heappop(lengths)]
        for reader in later:
            release(reader)
        groups.append(group)
    return groups
