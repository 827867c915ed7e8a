"""Cheaper ways for a tape to make the calls that dominate models with many rows."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor


def lean(function: Callable[..., Tensor], shape: torch.Size, *args: Any, **kwargs: Any) -> Tensor:
    """An elementwise call, done once for all that is only broadcast, and on operands that share one layout.

    Distributions expand their parameters first, and so take the logarithm of one scale for each row.
    """
    operands = list(args)
    for place, item in enumerate(args):
        if isinstance(item, Tensor) and not item.is_contiguous():
            sizes = [size if stride else 1 for size, stride in zip(item.shape, item.stride(), strict=True)]
            operands[place] = item.as_strided(sizes, item.stride()).contiguous()
    return function(*operands, **kwargs).expand(shape)


def tidy(function: Callable[..., Tensor], *args: Any, **kwargs: Any) -> Tensor:
    """The same layout for a call whose result will be written to, and so must be whole."""
    return function(*(item.contiguous() if isinstance(item, Tensor) else item for item in args), **kwargs)


def _spread(places: Tensor, dim: int, like: Tensor) -> Tensor:
    index = places.view(-1, *[1] * (like.dim() - dim - 1))
    return index.expand(*like.shape[:dim], len(places), *like.shape[dim + 1 :])


def gathered(dim: int, places: Tensor, source: Tensor, _: Any) -> Tensor:
    """`effects[group]`, several times faster than by general indexing."""
    return source.gather(dim, _spread(places, dim, source))


def scattered(dim: int, places: Tensor, target: Tensor, _: Any, values: Tensor, accumulate: bool) -> Tensor:
    """The gradient of that."""
    index = _spread(places, dim, target)
    return target.scatter_add(dim, index, values.expand(index.shape))
