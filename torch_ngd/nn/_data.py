"""Read batches from a loader, hand their inputs to a network, and count the data."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils import data

_UNKNOWN = "The size of the data cannot be told from this loader, since {}. Pass data_size=, the number of target rows."


def on_device(item: Any, device: torch.device) -> Any:
    """Tensors at any depth are moved, and cut from their graphs. One that requires gradients becomes a fresh leaf."""
    if isinstance(item, Tensor):
        return item.detach().to(device).requires_grad_(item.requires_grad)
    if isinstance(item, Mapping):
        return {key: on_device(part, device) for key, part in item.items()}
    if isinstance(item, tuple | list):
        parts = [on_device(part, device) for part in item]
        return type(item)(*parts) if hasattr(item, "_fields") else type(item)(parts)
    return item


def tensors_in(item: Any) -> list[Tensor]:
    parts = item.values() if isinstance(item, Mapping) else item if isinstance(item, tuple | list) else ()
    return [item] if isinstance(item, Tensor) else [tensor for part in parts for tensor in tensors_in(part)]


def output_of(net: nn.Module, x: Any) -> Any:
    """A tuple or a list is several arguments, and a dict names them."""
    if isinstance(x, Mapping):
        return net(**x)
    return net(*x) if isinstance(x, tuple | list) else net(x)


def pair(batch: Any) -> tuple[Any, Tensor]:
    if not (isinstance(batch, tuple | list) and len(batch) == 2 and isinstance(batch[1], Tensor)):
        raise TypeError(f"loader must yield pairs (x, y) with a tensor y, not {type(batch).__name__}.")
    return batch[0], batch[1]


def batches(loader: Iterable[Any], device: torch.device) -> Iterator[tuple[Any, Tensor]]:
    for x, y in map(pair, loader):
        yield on_device(x, device), y.detach().to(device)


def endless(loader: Iterable[Any], device: torch.device) -> Iterator[tuple[Any, Tensor]]:
    while True:
        yield from batches(loader, device)


def check_loader(name: str, loader: Any) -> None:
    if isinstance(loader, Iterator):
        raise TypeError(f"{name} can be walked only once. Pass a DataLoader or a list of batches.")
    if not isinstance(loader, Iterable):
        raise TypeError(f"{name} must yield pairs (x, y), but is a {type(loader).__name__}.")
    if next(iter(loader), None) is None:
        raise ValueError(f"{name} yields no batches.")


def _rows(batch: Any) -> int:
    targets = pair(batch)[1]
    return len(targets) if targets.dim() else 1


def measure(loader: Any, known: int | None) -> tuple[int, int]:
    """The target rows of the data, unless they are `known`, and the batches in one pass."""
    if isinstance(loader, data.DataLoader) and not isinstance(loader.dataset, data.IterableDataset):
        return known or _rows_behind(loader), len(loader)
    size, period = _walk(loader, known)
    if known is None and not isinstance(loader, Sequence):
        if getattr(loader, "drop_last", False):
            raise ValueError(_UNKNOWN.format("it drops rows"))
        if _walk(loader, None)[0] != size:
            raise ValueError(_UNKNOWN.format("its passes differ in length"))
    return known or size, period


def _walk(loader: Iterable[Any], most: int | None) -> tuple[int, int]:
    size = period = 0
    for batch in loader:
        size, period = size + _rows(batch), period + 1
        if most is not None and size >= most:
            break
    return size, period


def _rows_behind(loader: Any) -> int:
    """Each item that the sampler can draw counts once, with the rows that it collates to."""
    sampler = loader.sampler if loader.batch_sampler is None else loader.batch_sampler
    items = _items(sampler.sampler if isinstance(sampler, data.BatchSampler) else sampler)
    if loader.collate_fn is data.default_collate:
        return len(items)
    if loader.batch_sampler is None and not isinstance(sampler, data.BatchSampler):
        return sum(_rows(loader.collate_fn(loader.dataset[item])) for item in items)

    def rows(chosen: Sequence[Any]) -> int:
        fetched = loader.dataset[list(chosen)] if loader.batch_sampler is None else [loader.dataset[i] for i in chosen]
        return _rows(loader.collate_fn(fetched))

    return _additive(rows, items, -(-len(items) // len(loader)))


def _additive(rows: Callable[[Sequence[Any]], int], items: Sequence[Any], size: int) -> int:
    some = items[: max(size, 4)]
    if len(some) >= 4 and rows(some) != rows(some[:2]) + rows(some[2:]):
        raise ValueError(_UNKNOWN.format("its collate_fn adds or drops rows"))
    return sum(rows(items[start : start + size]) for start in range(0, len(items), size))


def _items(sampler: Any) -> Sequence[Any]:
    kind = type(sampler)
    if kind in (data.SequentialSampler, data.RandomSampler):
        return range(len(sampler.data_source))
    if kind is data.WeightedRandomSampler:
        return sampler.weights.nonzero()[:, 0].tolist()
    if kind is data.DistributedSampler:  # It pads the ranks' shares to one length.
        return range(sampler.rank, len(sampler.dataset), sampler.num_replicas)
    first, second = ([item for drawn in sampler for item in _flat(drawn)] for _ in range(2))
    if len(set(first)) < len(first) or set(first) != set(second):
        raise ValueError(_UNKNOWN.format("its sampler repeats items, or draws others in each pass"))
    return first


def _flat(drawn: Any) -> list[Any]:
    drawn = drawn.tolist() if hasattr(drawn, "tolist") else drawn
    return drawn if isinstance(drawn, list) else [drawn]
