"""Compute equal elements once.

Rows repeat: `noise[school].log()` has one value for each school, and seven binary answers have 128 patterns. An
element is known by its operation and by the elements that it reads, so equal ones are found without evaluating any.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import torch

from .building import Builder, Value, distinct
from .form import Constant, Map, Node, Program, Sum
from .rewriting import Rewriter

# A node is merged if it has at least this many elements, and they repeat this often. The table costs a pass too.
FEWEST_ELEMENTS, REPEATS = 1000, 4
# So many of a constant's elements tell whether it is worth sorting.
SAMPLE = 4096


def merged(program: Program) -> Program:
    reads = (read for node in program.nodes for read in node.reads if not isinstance(read.node, Constant))
    if not any(read.length >= max(FEWEST_ELEMENTS, REPEATS * read.node.size) for read in reads):
        return program
    values = _Merger(Builder(program.device), {}).values(program.outputs.values())
    return replace(program, outputs={name: value.whole() for name, value in zip(program.outputs, values, strict=True)})


class _Merger(Rewriter):
    def _rebuilt(self, node: Node) -> Value:
        found = None
        if isinstance(node, Map) and node.size >= FEWEST_ELEMENTS:
            found = self._merged_map(node)
        elif isinstance(node, Sum) and max(map(node.length, range(len(node.reads)))) >= FEWEST_ELEMENTS:
            found = self._weighted_total(node) if node.size == 1 else self._merged_sum(node)
        return super()._rebuilt(node) if found is None else found

    def _merged_map(self, node: Map) -> Value | None:
        operands, kinds = [self._read(read).expand((node.size,)) for read in node.reads], np.zeros(node.size, np.int64)
        for operand in sorted(operands, key=lambda operand: operand.is_constant):
            if (own := _kinds(operand)) is None:
                return None
            keys, kinds = distinct(kinds * (own.max() + 1) + own)
            if REPEATS * len(keys) > node.size:
                return None
        examples, dtype = _examples(kinds), None if node.dtype == torch.bool else node.dtype
        once = self.builder.map(node.name, *(operand[examples] for operand in operands), dtype=dtype)
        return once.expand(examples.shape)[kinds]

    def _weighted_total(self, node: Sum) -> Value:
        parts = []
        for number, read in enumerate(node.reads):
            part = self._read(read).expand((node.length(number),))
            if not part.is_constant and part.node.size > 1 and (kinds := _kinds(part)) is not None:
                places, kinds = distinct(kinds)
                counts = self.builder.constant(torch.from_numpy(np.bincount(kinds).astype(float)))
                part = Value(self.builder, part.node, places.shape, places).to(node.dtype) * counts.to(node.dtype)
            parts.append((part, np.zeros(1, np.int64)))
        return self.builder.sum(parts, 1, node.dtype)

    def _merged_sum(self, node: Sum) -> Value | None:
        """Each summand gets a random 64-bit number by its kind, and equal totals of those mark equal elements."""
        source, totals, parts = np.random.default_rng(0), np.zeros(node.size, np.uint64), []
        for number, (read, target) in enumerate(zip(node.reads, node.targets, strict=True)):
            part = self._read(read).expand((node.length(number),))
            if (own := _kinds(part)) is None:
                return None
            places = np.broadcast_to(np.arange(node.size) if target is None else target.table, part.size)
            np.add.at(totals, places, source.integers(2**64, size=own.max() + 1, dtype=np.uint64)[own])
            parts.append((part, places))
        keys, kinds = np.unique(totals, return_inverse=True)
        if REPEATS * len(keys) > node.size:
            return None
        is_example = np.bincount(_examples(kinds), minlength=node.size) > 0
        kept = [(part[is_example[places]], kinds[places[is_example[places]]]) for part, places in parts]
        return self.builder.sum([each for each in kept if len(each[1])], len(keys), node.dtype)[kinds]


def _kinds(value: Value) -> np.ndarray | None:
    """A number for each element, the same for equal ones. None if they hardly repeat."""
    if REPEATS * value.node.size <= value.size:
        return value.table
    if not value.is_constant:
        return None
    bits = value.tensor().double().contiguous().cpu().numpy().view(np.int64)
    if 2 * len(np.unique(bits[:SAMPLE])) > min(SAMPLE, len(bits)):
        return None
    return np.searchsorted(np.unique(bits), bits)


def _examples(kinds: np.ndarray) -> np.ndarray:
    """The place of one element of each kind."""
    examples = np.empty(kinds.max() + 1, np.int64)
    examples[kinds] = np.arange(len(kinds))
    return examples
