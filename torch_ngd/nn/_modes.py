"""A network's training modes, which only `train()` may switch, and its running statistics."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn

from ._data import output_of


def _switch(net: nn.Module, wanted: Callable[[nn.Module], bool]) -> None:
    for module in net.modules():  # Parents come first, and switch their children too.
        if module.training != wanted(module):
            module.train(wanted(module))


@contextmanager
def modes(net: nn.Module, wanted: Callable[[nn.Module], bool]) -> Iterator[None]:
    before = {module: module.training for module in net.modules()}
    try:
        _switch(net, wanted)
        yield
    finally:
        _switch(net, before.__getitem__)


def unmerged(net: nn.Module, deterministic: bool = False) -> Any:
    """Modules with their own `train` are in training, since outside it an adapter may fold itself into the weights.

    The others stay as they are or, if `deterministic`, are evaluated.
    """
    training = {module for module in net.modules() if module.training and not deterministic}
    return modes(net, lambda module: module in training or type(module).train is not nn.Module.train)


def normalisers(net: nn.Module) -> list[Any]:
    """The layers that are keeping running statistics."""
    return [module for module in net.modules() if module.training and getattr(module, "track_running_stats", False)]


@contextmanager
def statistics_kept_on_failure(net: nn.Module) -> Iterator[None]:
    before = [(buffer, buffer.clone()) for layer in normalisers(net) for buffer in layer.buffers()]
    try:
        yield
    except BaseException:
        for buffer, value in before:
            buffer.copy_(value)
        raise


@torch.no_grad()
def measure_statistics(net: nn.Module, layers: list[Any], inputs: Iterable[Any]) -> dict[str, Tensor]:
    """Set these layers' statistics to the average over the batches, at the present weights, and return them by name."""
    momenta = [layer.momentum for layer in layers]
    try:
        with modes(net, lambda module: module in layers):
            for count, x in enumerate(inputs, 1):
                for layer in layers:
                    layer.momentum = 1 / count
                output_of(net, x)
    finally:
        for layer, momentum in zip(layers, momenta, strict=True):
            layer.momentum = momentum
    own = {id(buffer) for layer in layers for buffer in layer.buffers() if buffer.is_floating_point()}
    return {name: buffer.clone() for name, buffer in net.named_buffers() if id(buffer) in own}
