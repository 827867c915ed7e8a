"""Every private name of torch that the package uses. `tests/base/test_internals.py` tests each, for upgrades."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from types import SimpleNamespace
from typing import Any

import torch
from torch import Tensor, nn
from torch._C import _functorch
from torch.distributions import Distribution
from torch.utils import _python_dispatch
from torch.utils._pytree import tree_flatten, tree_leaves, tree_map, tree_unflatten

__all__ = ["tree_flatten", "tree_leaves", "tree_map", "tree_unflatten"]

TENSOR_BUILDERS = {("torch._utils", "_rebuild_tensor_v2"), ("torch._utils", "_rebuild_parameter")}
"""What a pickle calls to make a tensor."""


class DispatchMode(_python_dispatch.TorchDispatchMode):
    """Sees each call to one of torch's kernels."""

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # Or torch would import its compiler, which takes seconds.


def writes(operator: Any) -> bool:
    """Whether a kernel writes to an argument."""
    return operator._schema.is_mutable


def is_batched(item: Any) -> bool:
    return isinstance(item, Tensor) and _functorch.is_batchedtensor(item)


def unbatched(tensor: Tensor) -> Tensor:
    """The plain tensor behind one that vmap has batched, with a row for each point."""
    return _functorch.get_unwrapped(tensor).movedim(_functorch.maybe_get_bdim(tensor), 0)


def batched_data(tensor: Tensor) -> Tensor:
    """What `.data` means, which vmap forbids: the same memory, unseen by autograd."""
    place = _functorch.maybe_get_bdim(tensor), _functorch.maybe_get_level(tensor)
    return _functorch._add_batch_dim(_functorch.get_unwrapped(tensor).data, *place)


def become(tensor: Tensor, other: Tensor) -> None:
    """Make one tensor object stand for another's content."""
    torch._C._swap_tensor_impl(tensor, other)


def viewed(tensor: Tensor) -> Tensor:
    """The tensor that this one is a view of, or itself."""
    return tensor if tensor._base is None else tensor._base


def node_shapes(node: Any) -> list[list[int]]:
    """The shapes of the tensors that an autograd node stands for."""
    if hasattr(node, "_input_metadata"):
        return [list(output.shape) for output in node._input_metadata]
    # Before torch 2.5, only what the node saved for its backward pass tells.
    saved = [getattr(node, name) for name in dir(node) if name.startswith("_saved_")]
    shapes = [item for item in saved if isinstance(item, tuple) and item and all(type(n) is int for n in item)]
    tensors = [item.shape for item in saved if isinstance(item, Tensor)]
    return [list(shape) for shape in (*shapes, *tensors) if max(shape, default=0) < 2**48]


def saved_factors(node: Any) -> list[Tensor]:
    """The factors that the autograd node of a matrix product has kept."""
    factors = (getattr(node, f"_saved_{name}", None) for name in ("self", "mat", "mat1", "mat2"))
    return [factor for factor in factors if factor is not None]


@contextmanager
def untraced() -> Iterator[None]:
    """Hide the block from `torch.jit.trace`."""
    state = torch._C._get_tracing_state()
    torch._C._set_tracing_state(None)  # type: ignore[attr-defined]
    try:
        yield
    finally:
        torch._C._set_tracing_state(state)  # type: ignore[attr-defined]


@contextmanager
def replaced(owner: Any, name: str, substitute: Any) -> Iterator[None]:
    """Swap an attribute for the block, if this version of the library has it."""
    if not hasattr(owner, name):
        yield
        return
    original = getattr(owner, name)
    setattr(owner, name, substitute)
    try:
        yield
    finally:
        setattr(owner, name, original)


def validation_off() -> Any:
    # Distributions copy this flag. Being falsy but not False, it tells our switch from a user's validate_args.
    return replaced(Distribution, "_validate_args", 0)


def declines_validation(fn: Any) -> bool:
    """Whether the user made this distribution with `validate_args=False`."""
    return getattr(fn, "__dict__", {}).get("_validate_args") is False


def plain_dirichlet_draws() -> Any:
    """The sampler is an old-style autograd function, which vmap rejects. Without gradients it needs none."""
    return replaced(torch.distributions.dirichlet, "_Dirichlet", SimpleNamespace(apply=torch._sample_dirichlet))


def was_given_logits(fn: Any) -> bool:
    return "logits" in vars(fn) and getattr(fn, "_param", None) is fn.logits


def own_parameters(module: nn.Module) -> dict[str, Any]:
    """The module's own table of parameters, which can be written to without its hooks."""
    return module._parameters


def own_buffers(module: nn.Module) -> dict[str, Any]:
    return module._buffers


def padding_of(convolution: Any) -> list[int]:
    """In the order that `functional.pad` takes."""
    return convolution._reversed_padding_repeated_twice
