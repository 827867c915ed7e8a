"""The layers whose weight's gradient is a sum of outer products, and the vectors of those products."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any

import torch
from torch import Tensor, nn

from .._base.internals import own_parameters, padding_of

_CONVOLUTIONS = (nn.Conv1d, nn.Conv2d, nn.Conv3d)
_TRANSPOSED = (nn.ConvTranspose1d, nn.ConvTranspose2d, nn.ConvTranspose3d)
# A convolution has a patch for each place in each example. About this many of them make its factors.
MAX_PATCHES = 4096
Call = tuple[Tensor, Tensor]
"""A layer's input and output."""


def is_factored(module: nn.Module) -> bool:
    """A subclass that computes something else, or a weight that is itself computed, does not qualify."""
    kinds = (nn.Linear, nn.Embedding, *_CONVOLUTIONS, *_TRANSPOSED)
    stock = any(type(module).forward is kind.forward for kind in kinds) and "forward" not in vars(module)
    return stock and own_parameters(module).get("weight") is not None


def takes_bias(module: nn.Module) -> bool:
    """Whether the bias is one more column of the weight."""
    return isinstance(module, (nn.Linear, *_CONVOLUTIONS)) and own_parameters(module).get("bias") is not None


def vectors(module: Any, inputs: Tensor, slopes: Tensor, with_bias: bool) -> tuple[Tensor, Tensor, float]:
    """Rows u and v with Σ uvᵀ the weight's gradient, and the share of all such pairs that they are.

    For an embedding, u holds indices, and stands for their one-hot vectors.
    """
    if isinstance(module, nn.Embedding):
        return inputs.reshape(-1), slopes.reshape(-1, slopes.shape[-1]), 1.0
    share = 1.0
    if isinstance(module, nn.Linear):
        left, right = slopes.reshape(-1, slopes.shape[-1]), inputs.reshape(-1, inputs.shape[-1])
    else:
        if inputs.dim() == module.weight.dim() - 1:
            inputs, slopes = inputs[None], slopes[None]
        # A transposed convolution is an ordinary one from its output to its input.
        pointwise, windowed = (inputs, slopes) if module.transposed else (slopes, inputs)
        count = min(len(inputs), max(8, MAX_PATCHES // pointwise.shape[2:].numel()))
        left = pointwise[:count].movedim(1, -1).flatten(0, -2)
        right, share = _patches(module, windowed[:count], pointwise.shape[2:]), count / len(inputs)
    return left, torch.cat([right, right.new_ones(len(right), 1)], 1) if with_bias else right, share


def _patches(module: Any, images: Tensor, places: torch.Size) -> Tensor:
    """One row for each place and each group of channels. The groups share a factor."""
    mode = "constant" if module.padding_mode == "zeros" else module.padding_mode
    images = nn.functional.pad(images, padding_of(module), mode)
    geometry = zip(module.kernel_size, module.stride, module.dilation, places, strict=True)
    for dim, (size, stride, dilation, count) in enumerate(geometry, 2):
        images = images.unfold(dim, dilation * (size - 1) + 1, stride).narrow(dim, 0, count)[..., ::dilation]
    return images.movedim(1, 1 + len(places)).reshape(-1, module.weight[0].numel())


@contextmanager
def recording(modules: Sequence[nn.Module]) -> Iterator[dict[nn.Module, list[Call]]]:
    """Collect the calls of these layers."""
    calls: dict[nn.Module, list[Call]] = {module: [] for module in modules}

    def note(module: nn.Module, args: Any, kwargs: Any, output: Tensor) -> Tensor | None:
        if not output.requires_grad:
            return None
        calls[module].append(((args[0] if args else kwargs["input"]).detach(), output))
        return output.clone()  # What follows may work in place.

    with ExitStack() as stack:
        for module in modules:
            stack.enter_context(module.register_forward_hook(note, prepend=True, with_kwargs=True))
        yield calls
