"""Run a function of one point on many points: vectorised where possible, in chunks that bound memory."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from ..algebra.gaussian import Gaussian, working_dtype
from ..internals import node_shapes, saved_factors
from ..seeding import seeded
from ..switches import unvalidated
from .batching import Batcher, gathered, stacked
from .tape import Function, Tapes

# Elements in the largest tensor of a chunk (so that it stays in cache) and in all of them together.
LARGEST_TENSOR = 2**19
ALL_TENSORS = 2**24
# Fewer points at once than this would starve matrix products.
LEAST_CHUNK = 64
# A plain function has little overhead to save, so its tape waits for this many runs.
TAPE_WAIT = 32


def tensor_of(value: Any) -> Tensor:
    """Unlike `torch.as_tensor`, this moves nothing to the default device."""
    return value if isinstance(value, Tensor) else torch.as_tensor(value, device="cpu")


def as_scalar(value: Any, source: str) -> Tensor:
    """Check that the user's function returned one number."""
    if not isinstance(value, Tensor):
        try:
            value = torch.as_tensor(value, dtype=torch.float64, device="cpu")
        except (TypeError, ValueError, RuntimeError):
            raise TypeError(f"The {source} must return a scalar, not {type(value).__name__}.") from None
    if value.numel() != 1:
        raise ValueError(
            f"The {source} must return a scalar, but returned shape {tuple(value.shape)}. "
            "Sum its terms, for example with .sum()."
        )
    return value.reshape(()) if value.dim() else value


def _largest_factor(nodes: set[Any]) -> int:
    """The elements of the largest factor of a matrix product."""
    products = [node for node in nodes if node.name().startswith(("Mv", "Mm", "Addm"))]
    try:
        return max((factor.numel() for node in products for factor in saved_factors(node)), default=0)
    except RuntimeError:  # The graph has been freed, or a factor written to.
        return 0


class Footprint:
    """What the autograd graph behind a value tells: the sizes of its tensors, and its leaves.

    Without `intact` it leaves the saved factors unread, since a checkpoint would rerun the user's code to get them.
    """

    def __init__(self, value: Tensor, intact: bool = True) -> None:
        self.largest = self.total = 1
        self.leaves: list[Tensor] = []
        self.shapes: list[list[int]] = []
        pending: list[Any] = [value.grad_fn] if value.grad_fn is not None else []
        seen = set(pending)
        while pending:
            node = pending.pop()
            if hasattr(node, "variable"):
                self.leaves.append(node.variable)
            for shape in node_shapes(node):
                size = math.prod(shape)
                self.shapes.append(shape)
                self.largest, self.total = max(self.largest, size), self.total + size
            for parent, _ in node.next_functions:
                if parent is not None and parent not in seen:
                    seen.add(parent)
                    pending.append(parent)

        self.nodes = len(seen)
        self._matrix = _largest_factor(seen) if intact else 0

    def chunk(self, elements: int, least: int) -> int:
        """How many points to evaluate at once, for tensors of about that many elements."""
        # Every chunk reads the whole of a data matrix, so a wide one needs many points to pay for that.
        wanted = max(elements // self.largest, least, self._matrix // (4 * self.largest))
        return max(1, min(wanted, ALL_TENSORS // self.total))


class _LenientCholesky(TorchFunctionMode):
    """Give NaN for a matrix that is not positive definite, so that one point does not fail all the others."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func is not torch.linalg.cholesky:
            return func(*args, **(kwargs or {}))
        root, failures = torch.linalg.cholesky_ex(*args, **(kwargs or {}))
        return root.masked_fill((failures != 0)[..., None, None], math.nan)


class Potential:
    """φ as a function of a batch of points. Front ends supply `function`, which takes one point."""

    source = "potential"

    def __init__(self, function: Callable[[Tensor], Any], dtype: torch.dtype) -> None:
        self.function = function
        self.dtype = dtype
        self.chunk = 256
        self.work = 1
        """The elements that one point's evaluation makes: a measure of cost that is the same on every machine."""
        self._tapes: Tapes | None = None
        self._lenient, self.tape_chunk = False, self.chunk
        self.tape_waits = (TAPE_WAIT, TAPE_WAIT)
        """The run to record, of a batch that is one chunk, and of the chunks of a larger one."""
        self.batcher = Batcher(f"The {self.source}")
        self.seed = 0
        self.arbitrary_start = False
        self.bounded: Tensor | None = None
        """Flags the unknowns that have bounds, as scales do, if the front end knows."""
        self.operations = 1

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
        self.chunk = self.tape_chunk = footprint.chunk(LARGEST_TENSOR, LEAST_CHUNK)
        self.work, self.operations = footprint.total, footprint.nodes

    def single(self, point: Tensor) -> Tensor:
        return as_scalar(self.function(point), self.source)

    def read(self, point: Tensor) -> tuple[float, dict[str, Tensor]]:
        """φ from one plain run, and whatever else the model reports there."""
        with torch.no_grad(), self.context(), seeded(self.seed):
            return float(self.single(point.to(self.dtype, copy=True))), {}

    def __call__(self, points: Tensor) -> Tensor:
        """φ at each row, differentiably. NaN where a matrix factorisation inside the model fails."""
        dtype = working_dtype(points.device)
        try:
            return self.map(self._leniently if self._lenient else self.single, points).to(points.device, dtype)
        except torch.linalg.LinAlgError:
            if self._lenient:
                return points.sum(1).to(dtype) * math.nan
        self._lenient = True
        return self(points)

    def _leniently(self, point: Tensor) -> Tensor:
        with _LenientCholesky():
            return self.single(point)

    @contextmanager
    def unchanging(self, long: bool = False) -> Iterator[None]:
        """Promise that φ stays the same function inside the block, which lets repeated runs be replayed.

        `long` says that there will be many.
        """
        before = self._tapes, self.tape_waits
        self._tapes = self._tapes or Tapes(torch.finfo(self.dtype).eps)
        if long:
            self.tape_waits = min(self.tape_waits[0], 6), min(self.tape_waits[1], 6)
        try:
            yield
        finally:
            self._tapes, self.tape_waits = before

    def _repeated(self, kind: str, function: Function, points: Tensor) -> tuple[Tensor, ...]:
        """Apply a function to the points in chunks, from a tape where that is allowed."""
        taped = self._tapes is not None and self.batcher.vectorised and self.work <= ALL_TENSORS
        size = min(self.chunk, self.tape_chunk) if taped else self.chunk

        def run(chunk: Tensor) -> tuple[Tensor, ...]:
            if self._tapes is None or not taped:
                return function(chunk)
            if len(points) <= size:
                return self._tapes.run(kind, function, chunk, self.tape_waits[0])
            # One shape for all chunks of all rules, so that one tape serves them.
            padded = chunk if len(chunk) == size else torch.cat([chunk, chunk[:1].expand(size - len(chunk), -1)])
            return tuple(part[: len(chunk)] for part in self._tapes.run(kind, function, padded, self.tape_waits[1]))

        if len(points) <= size:
            return run(points)
        return tuple(gathered((dict(enumerate(run(chunk))) for chunk in points.split(size)), len(points)).values())

    def map(self, function: Callable[[Tensor], Any], points: Tensor) -> Any:
        """Apply a function that runs the user's code on one point, and returns a tensor or a dict of them."""
        points = points.to(self.dtype)

        def repeatable(point: Tensor) -> Any:
            # Every point gets the same dropout mask, and the same batch if the user's code draws one.
            with seeded(self.seed):
                return function(point)

        ways = [partial(way, repeatable, points) for way in self.ways()]
        with self.context():
            return self.batcher.run(ways, lambda: stacked([repeatable(point) for point in points]))

    def ways(self) -> list[Callable[..., Any]]:
        """The ways to vectorise a function over points, cheapest first."""
        return [lambda function, points: torch.vmap(function, randomness="same")(points)]

    def context(self) -> Any:
        """What surrounds each batch of calls to the user's code."""
        return unvalidated()

    def values(self, points: Tensor) -> Tensor:
        with torch.no_grad():
            return self._repeated("values", lambda chunk: (self(chunk),), points)[0]

    def gradients(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """φ and ∇φ at each row."""
        values, gradients = self._repeated("gradients", self.differentiate, points)
        return values, gradients

    def differentiate(self, points: Tensor, create_graph: bool = False) -> tuple[Tensor, Tensor]:
        """φ and ∇φ at each row of one chunk. With `create_graph`, `points` must require gradients."""
        check_autograd()
        with torch.enable_grad():
            inputs = points if create_graph else points.detach().to(self.dtype).requires_grad_()
            values = self(inputs)
            gradients = derivative(values.sum(), inputs, create_graph=create_graph)
        return values.detach(), gradients.to(points.dtype)


def check_autograd() -> None:
    if torch.is_inference_mode_enabled():
        raise RuntimeError("Fitting needs autograd, which torch.inference_mode() disables. Fit outside it.")


def derivative(output: Tensor, inputs: Tensor, direction: Tensor | None = None, **flags: bool) -> Tensor:
    """A vector-Jacobian product that is zero, not an error, where the output is constant.

    Prefer a scalar output: torch imports SymPy, for half a second, the first time that it sees a direction.
    """
    if not output.requires_grad:
        return torch.zeros_like(inputs)
    (result,) = torch.autograd.grad(output, inputs, direction, allow_unused=True, **flags)
    return torch.zeros_like(inputs) if result is None else result
