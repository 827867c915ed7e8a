"""The Gaussian over all of a network's parameters: its blocks, its draws, and its saved form."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn

from .._base.internals import own_parameters
from . import _layers
from ._blocks import Block, Curvature

# Turning a weight into the eigenbasis costs as many operations as its factors are wide. They are split into blocks,
# so that all the weights times that width stay near the first number, within the other two.
TURNING_WORK, NARROWEST, WIDEST = 30_000_000, 48, 1024


def partition(
    net: nn.Module, groups: Sequence[Sequence[Tensor]], diagonal: set[int], widest: int | None
) -> list[Block]:
    """A block for each layer that can be factored, and one for each other parameter and each id in `diagonal`."""
    group_of = {id(param): number for number, group in enumerate(groups) for param in group}
    total = sum(param.numel() for group in groups for param in group)
    widest = widest or min(WIDEST, max(NARROWEST, TURNING_WORK // max(total, 1)))
    owners = Counter(id(param) for module in net.modules() for param in own_parameters(module).values())
    blocks = []
    for module in filter(_layers.is_factored, net.modules()):
        members: Any = [module.weight, *([module.bias] if _layers.takes_bias(module) else [])]
        group = group_of.get(id(members[0]))
        usable = [
            group is not None and group_of.get(id(p)) == group and owners[id(p)] == 1 and id(p) not in diagonal
            for p in members
        ]
        if group is not None and usable[0]:
            blocks.append(Block(members if all(usable) else members[:1], group, module, widest))
    taken = {id(param) for block in blocks for param in block.params}
    loose = ((number, param) for number, group in enumerate(groups) for param in group if id(param) not in taken)
    return blocks + [Block([param], number, None, 1) for number, param in loose]


@contextmanager
def shifted(
    blocks: Sequence[Block], means: Sequence[Tensor], offsets: Sequence[Tensor | None], by: float = 1.0
) -> Iterator[None]:
    """Hold the parameters away from their means, and put the means back afterwards."""
    try:
        for block, mean, offset in zip(blocks, means, offsets, strict=True):
            if offset is not None:
                block.assign(torch.add(mean, offset, alpha=by))
        torch.clear_autocast_cache()  # It would serve casts of the weights as they were.
        yield
    finally:
        for block, mean, offset in zip(blocks, means, offsets, strict=True):
            if offset is not None:
                block.assign(mean)
        torch.clear_autocast_cache()


@contextmanager
def undone_on_failure(blocks: Sequence[Block], means: Sequence[Tensor]) -> Iterator[None]:
    try:
        yield
    except BaseException:
        for block, mean in zip(blocks, means, strict=True):
            block.assign(mean)
        raise


def exact(blocks: Sequence[Block]) -> torch.autocast:
    """Our own algebra keeps its dtype, whatever autocast surrounds the call."""
    return torch.autocast(blocks[0].like.device.type, enabled=False)


@contextmanager
def sampled(
    blocks: Sequence[Block], size: int, scales: Sequence[float], source: torch.Generator | None = None, by: float = 1.0
) -> Iterator[None]:
    with exact(blocks):
        offsets = [block.offset(size, scales[block.group], source) for block in blocks]
    with shifted(blocks, [block.matrix(block.params) for block in blocks], offsets, by):
        yield


def pack(blocks: Sequence[Block], params: Sequence[Tensor]) -> list[dict[str, Any]]:
    numbers = {id(param): number for number, param in enumerate(params)}
    return [
        {
            "params": [numbers[id(param)] for param in block.params],
            "shapes": [list(param.shape) for param in block.params],
            "group": block.group,
            **block.curvature.pack(),
        }
        for block in blocks
    ]


def unpack(packed: Sequence[dict[str, Any]], net: nn.Module, params: Sequence[Tensor]) -> list[Block]:
    layers = {id(module.weight): module for module in filter(_layers.is_factored, net.modules())}
    blocks = []
    for saved in packed:
        members = [params[number] for number in saved["params"]]
        if (shapes := [list(param.shape) for param in members]) != saved["shapes"]:
            raise ValueError(f"it holds parameters of shapes {saved['shapes']} where this network has {shapes}")
        block = Block(members, saved["group"], layers[id(members[0])] if len(saved["sides"]) == 2 else None, 1)
        block.curvature = Curvature.unpack(saved, block.like)
        blocks.append(block)
    return blocks
