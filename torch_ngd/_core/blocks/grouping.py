"""Which unknowns share a block. Any choice gives a valid fit; a good one gives a closer Gaussian."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterable, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

# A block's entries are as many as its size squared, and each adds noise.
LARGEST_BLOCK = 16


class Grouping(NamedTuple):
    blocks: list[Tensor]
    """For each size of block, the unknowns of each block of that size."""
    spans: list[Tensor]
    """Sets of unknowns that ridges tend to run along: each global unknown, and each variable of a plate."""
    plates: list[Tensor]
    """For each plate, the unknowns of each of its elements."""
    shared: Tensor
    """The global unknowns."""


def group(shapes: Sequence[tuple[int, ...]], device: torch.device) -> Grouping:
    """From the shapes of the variables that make up the flat vector.

    A variable's longest dimension counts as its plate, declared or not, and plates of one length as the same plate.
    The variables that are too small to have one are global.
    """
    plates: dict[int, list[np.ndarray]] = defaultdict(list)
    small, start = [np.empty(0, np.int64)], 0
    for shape in shapes:
        places = np.arange(start, start := start + math.prod(shape)).reshape(shape)
        if places.size <= LARGEST_BLOCK:
            small.append(places.reshape(-1))
        else:
            plates[max(shape)].append(np.moveaxis(places, int(np.argmax(shape)), 0).reshape(max(shape), -1))
    shared = np.concatenate(small)
    tables = [shared[None], *(np.hstack(sorted(each, key=np.size)) for each in plates.values())]
    by_size: dict[int, list[np.ndarray]] = defaultdict(list)
    for table in tables:
        for first, last in pairwise([*range(0, table.shape[1], LARGEST_BLOCK), table.shape[1]]):
            by_size[last - first].append(table[:, first:last])
    blocks = [np.vstack(each) for size, each in by_size.items() if size > 1]
    spans = [
        *shared[: LARGEST_BLOCK * 2, None],
        *(column for table in tables[1:] for column in table.T[:LARGEST_BLOCK]),
    ]

    def tensors(arrays: Iterable[np.ndarray]) -> list[Tensor]:
        return [torch.tensor(each, device=device) for each in arrays]

    return Grouping(tensors(blocks), tensors(spans), tensors(tables[1:]), torch.tensor(shared, device=device))
