"""Run a function of one point on many points: vectorised where possible, in chunks that bound memory."""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import nullcontext
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ..algebra.gaussian import Gaussian, working_dtype
from ..seeding import seeded
from ..switches import unvalidated
from .batching import Batcher, gathered, stacked

# Elements in the largest tensor of a chunk (so that it stays in cache) and in all of them together.
LARGEST_TENSOR = 2**19
ALL_TENSORS = 2**25


def as_scalar(value: Any, source: str) -> Tensor:
    """Check that the user's function returned one number."""
    if not isinstance(value, Tensor):
        try:
            value = torch.as_tensor(value, dtype=torch.float64)
        except (TypeError, ValueError, RuntimeError):
            raise TypeError(f"The {source} must return a scalar, not {type(value).__name__}.") from None
    if value.numel() != 1:
        raise ValueError(
            f"The {source} must return a scalar, but returned shape {tuple(value.shape)}. "
            "Sum its terms, for example with .sum()."
        )
    return value.reshape(()) if value.dim() else value


def _sizes(node: Any) -> list[int]:
    """The sizes of the tensors that an autograd node stands for."""
    if hasattr(node, "_input_metadata"):
        return [math.prod(output.shape) for output in node._input_metadata]
    # Before torch 2.5, only what the node saved for its backward pass tells.
    saved = [getattr(node, name) for name in dir(node) if name.startswith("_saved_")]
    shapes = [item for item in saved if isinstance(item, tuple) and item and all(type(n) is int for n in item)]
    sizes = [math.prod(shape) for shape in shapes if max(shape) < 2**48]
    return sizes + [item.numel() for item in saved if isinstance(item, Tensor) and item.requires_grad]


class Footprint:
    """What the autograd graph behind a value tells: the sizes of its tensors, and its leaves."""

    def __init__(self, value: Tensor) -> None:
        self.largest = self.total = 1
        self.leaves: list[Tensor] = []
        pending: list[Any] = [value.grad_fn] if value.grad_fn is not None else []
        seen = set(pending)
        while pending:
            node = pending.pop()
            if hasattr(node, "variable"):
                self.leaves.append(node.variable)
            for size in _sizes(node):
                self.largest, self.total = max(self.largest, size), self.total + size
            for parent, _ in node.next_functions:
                if parent is not None and parent not in seen:
                    seen.add(parent)
                    pending.append(parent)

    @property
    def chunk(self) -> int:
        """How many points to evaluate at once. Too few would starve matrix products."""
        return max(1, min(max(LARGEST_TENSOR // self.largest, 64), ALL_TENSORS // self.total))


class Potential:
    """φ as a function of a batch of points. Front ends supply `function`, which takes one point."""

    source = "potential"

    def __init__(self, function: Callable[[Tensor], Any], dtype: torch.dtype) -> None:
        self.function = function
        self.dtype = dtype
        self.chunk = 256
        self.batcher = Batcher(f"The {self.source}")
        self.seed = 0
        self.arbitrary_start = False

    def name(self, index: int) -> str:
        """A coordinate, as the user knows it."""
        return f"x[{index}]"

    def explain(self, point: Tensor) -> str:
        """Say why the potential is not finite at or around a point."""
        return (
            f"The {self.source} or its gradient is not finite. Check the data for NaN and infinity, and "
            "transform constrained unknowns (a scale to its logarithm, say) so that every point is valid."
        )

    def invalid(self, point: Tensor) -> str | None:
        """Say what the skipped argument checks would have objected to at a point, if anything."""
        return None

    def wall(self, gaussian: Gaussian) -> str | None:
        """Say which bound a latent needs, if impossible values within the Gaussian's reach are what stops it."""
        return None

    def measure(self, footprint: Footprint) -> None:
        """Size the chunks from the graph of one run."""
        self.chunk = footprint.chunk

    def single(self, point: Tensor) -> Tensor:
        return as_scalar(self.function(point), self.source)

    def __call__(self, points: Tensor) -> Tensor:
        """φ at each row, differentiably. NaN where a matrix factorisation inside the model fails."""
        dtype = working_dtype(points.device)
        try:
            return self.map(self.single, points).to(points.device, dtype)
        except torch.linalg.LinAlgError:
            return points.sum(1).to(dtype) * math.nan

    def map(self, function: Callable[[Tensor], Any], points: Tensor, randomness: str = "same") -> Any:
        """Apply a function that runs the user's code on one point, and returns a tensor or a dict of them."""
        points = points.to(self.dtype)

        def repeatable(point: Tensor) -> Any:
            # Every point gets the same dropout mask, and the same batch if the user's code draws one.
            with seeded(self.seed) if randomness == "same" else nullcontext():
                return function(point)

        ways = [partial(way, repeatable, points, randomness) for way in self.ways()]
        with self.context():
            return self.batcher.run(ways, lambda: stacked([repeatable(point) for point in points]))

    def ways(self) -> list[Callable[..., Any]]:
        """The ways to vectorise a function over points, cheapest first."""
        return [lambda function, points, randomness: torch.vmap(function, randomness=randomness)(points)]

    def context(self) -> Any:
        """What surrounds each batch of calls to the user's code."""
        return unvalidated()

    def values(self, points: Tensor) -> Tensor:
        with torch.no_grad():
            return gathered(map(self, points.split(self.chunk)), len(points))

    def gradients(self, points: Tensor, create_graph: bool = False) -> tuple[Tensor, Tensor]:
        """φ and ∇φ at each row of one chunk. With `create_graph`, `points` must require gradients."""
        if torch.is_inference_mode_enabled():
            raise RuntimeError("Fitting needs autograd, which torch.inference_mode() disables. Fit outside it.")
        with torch.enable_grad():
            inputs = points if create_graph else points.detach().to(self.dtype).requires_grad_()
            values = self(inputs)
            gradients = derivative(values.sum(), inputs, create_graph=create_graph)
        return values.detach(), gradients.to(points.dtype)


def derivative(output: Tensor, inputs: Tensor, direction: Tensor | None = None, **flags: bool) -> Tensor:
    """A vector-Jacobian product that is zero, not an error, where the output is constant.

    Prefer a scalar output: torch imports SymPy, for half a second, the first time that it sees a direction.
    """
    if not output.requires_grad:
        return torch.zeros_like(inputs)
    (result,) = torch.autograd.grad(output, inputs, direction, allow_unused=True, **flags)
    return torch.zeros_like(inputs) if result is None else result
