"""A posterior around weights that stay where they are: their Fisher matrix, and the prior that the evidence favours."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import torch
from torch import Tensor

from .._base.errors import NonFiniteError
from . import _posterior
from ._batch import Batch, Closure
from ._blocks import Block, Curvature
from ._optimizer import KroneckerNGD, add_over_ranks

# The targets are drawn, so small data are passed over until this many rows are seen. A diagonal precision gets one
# sample from each batch, and needs this many.
ROWS, DIAGONAL_BATCHES, MOST_PASSES = 3000, 100, 100


def measure_curvature(
    optimizer: KroneckerNGD, closures: Iterator[Closure], period: int, go_on: Callable[[], bool]
) -> bool:
    """In whole passes, unless `go_on` stops it. Say whether it saw all the data."""
    blocks, ranks = optimizer._current(), optimizer._ranks()
    totals: list[Tensor] = []
    with ranks.together():
        batch = Batch.run(next(closures), [block.module for block in blocks if block.module])
        blocks = optimizer._blocks = optimizer._surveyed(batch, blocks)
    layers, rows = [block.module for block in blocks if block.module], blocks[0].like.new_zeros(())
    fewest = DIAGONAL_BATCHES if any(block.module is None for block in blocks) else 1
    passes = min(MOST_PASSES, max(math.ceil(ROWS / optimizer._size), math.ceil(fewest / period)))
    for number in range(passes * period):
        with ranks.together():
            batch = Batch.run(next(closures), layers) if number else batch
            with _posterior.exact(blocks):
                parts = [part for each in batch.fisher(blocks) for part in each]
        totals = [total + part for total, part in zip(totals, parts, strict=True)] if totals else parts
        rows += batch.rows
        optimizer._clock = replace(optimizer._clock, steps=number + 1)
        if not go_on():
            break
    add_over_ranks(ranks, [rows, *totals])
    if not all(bool(total.isfinite().all()) for total in totals):
        raise NonFiniteError("The network's gradients are not finite at these weights. Check them, and the inputs.")
    sums = iter(totals)
    for block in blocks:
        *moments, pairs = (next(sums) for _ in range(len(block.curvature.sides) + 1))
        averages = [moment / count for moment, count in zip(moments, (rows, pairs.clamp(min=1)), strict=False)]
        sides = (replace(side, average=own) for side, own in zip(block.curvature.sides, averages, strict=True))
        block.curvature = Curvature(tuple(sides), passes * period).refreshed()
    return optimizer._clock.steps >= period


def best_prior_scale(blocks: Sequence[Block], size: int) -> float:
    """The evidence's maximum, where ‖μ‖²/s² is the number of weights that the data determine (MacKay, 1992)."""
    squares = sum(float(block.matrix(block.params).square().sum()) for block in blocks)
    values: Tensor = size * torch.cat([block.curvature.eigenvalues().flatten() for block in blocks])
    low, high = math.log(1e-6), math.log(1e3)
    for _ in range(20):
        variance = math.exp(low + high)
        is_too_narrow = squares / variance > float((1 - 1 / (1 + variance * values)).sum())
        low, high = (0.5 * (low + high), high) if is_too_narrow else (low, 0.5 * (low + high))
    return math.exp(0.5 * (low + high))
