"""Run a function of one point on many points: vectorised where possible, in chunks that bound memory."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from ..._base import costs
from ..._base.batching import Batcher, gathered, stacked
from ..._base.internals import node_shapes, saved_factors
from ..._base.memory import ALL_TENSORS, LARGEST_TENSOR
from ..._base.pulse import beat
from ..._base.seeding import seeded
from ..._base.switches import unvalidated
from ..._base.threads import torch_threads
from ..._compiler.program.form import Program, UntraceableError
from ..algebra.gaussian import Gaussian, working_dtype
from .distributed import ALONE, Ranks
from .fast_path import FastPath

# Fewer points at once than this would starve matrix products.
LEAST_CHUNK = 64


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
        custom = sorted(
            type(node).__name__ for node in seen if isinstance(node, torch.autograd.function.BackwardCFunction)
        )
        self.custom_function = custom[0].removesuffix("Backward") if custom else None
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
    differentiable = True
    learned: Sequence[Tensor] = ()
    """Its own parameters θ, which are being learned. A trace takes them as inputs, after the point."""
    is_proper = False
    """Whether its priors are known to be proper."""
    is_noisy = False
    """Whether it is known to draw minibatches or random numbers."""
    custom_function: str | None = None
    """The name of an autograd function in the model whose derivative a trace would not see."""
    ranks: Ranks = ALONE
    """Each has its own rows and a share of the prior. Only `values` and `gradients` sum over them."""

    def __init__(self, function: Callable[[Tensor], Any], dtype: torch.dtype) -> None:
        self.function = function
        self.dtype = dtype
        self.chunk = 256
        self.work = 1
        """The elements that one point's evaluation makes: a measure of cost that is the same on every machine."""
        self._lenient = False
        self.batcher = Batcher(f"The {self.source}")
        self.seed = 0
        self.arbitrary_start = False
        self.bounded: Tensor | None = None
        """Flags the unknowns that have bounds, as scales do, if the front end knows."""
        self.operations = 1

    @cached_property
    def fast_path(self) -> FastPath:
        return FastPath(self)

    def forget(self) -> None:
        """φ has become another function."""
        vars(self).pop("fast_path", None)

    def learn(self, parameters: Sequence[Tensor]) -> None:
        if list(map(id, parameters)) != list(map(id, self.learned)):
            self.learned = parameters
            self.forget()

    def parameters(self) -> Tensor:
        """θ as it is now, flattened."""
        parts = [each.detach().reshape(-1).to(working_dtype(each.device)) for each in self.learned]
        return torch.cat(parts) if parts else torch.empty(0, dtype=torch.float64, device="cpu")

    def set_parameters(self, flat: Tensor) -> None:
        for each, part in zip(self.learned, flat.split([each.numel() for each in self.learned]), strict=True):
            each.data.copy_(part.view_as(each))

    def by_parameters(self, points: Tensor, weights: Tensor) -> Tensor:
        """The weighted sum of ∂φ/∂θ over the rows."""
        return self.fast_path.by_parameters(points, weights)

    def plain_by_parameters(self, points: Tensor, weights: Tensor) -> Tensor:
        total = torch.zeros_like(self.parameters())
        with torch.enable_grad():
            for chunk, shares in zip(points.split(self.chunk), weights.split(self.chunk), strict=True):
                if (value := shares @ self(chunk)).requires_grad:
                    slopes = torch.autograd.grad(value, self.learned, materialize_grads=True)
                    total += torch.cat([slope.reshape(-1).to(total) for slope in slopes])
        return total

    def __getstate__(self) -> dict[str, Any]:
        return {name: item for name, item in vars(self).items() if name != "fast_path"}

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
        self.chunk, self.custom_function = footprint.chunk(LARGEST_TENSOR, LEAST_CHUNK), footprint.custom_function
        self.work, self.operations = footprint.total, footprint.nodes

    @property
    def size(self) -> costs.Size:
        return costs.Size(self.operations, self.work)

    def agree_on_size(self) -> None:
        """Ranks must choose the same routes and chunks, whatever their shards."""
        works, operations, chunks = zip(*self.ranks.gather((self.work, self.operations, self.chunk)), strict=True)
        self.work, self.operations, self.chunk = max(works), max(operations), min(chunks)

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

    def trace(self, point: Tensor) -> Program:
        from ..._compiler.program.tracing import trace

        if self.custom_function is not None:
            raise UntraceableError(f"it calls {self.custom_function}, an autograd function with a backward of its own")
        with self.context(), seeded(self.seed):
            return trace(
                self.single, point.to(working_dtype(point.device)), self.dtype, self.differentiable, self.learned
            )

    def microseconds(self, points: int) -> float:
        """What plain gradients at this many points cost."""
        runs = math.ceil(points / self.chunk) if self.batcher.vectorised else points
        return costs.plain_gradients(self.size, points, runs)

    def plain(self, points: Tensor, gradient: bool) -> tuple[Tensor, ...]:
        """φ at each row, and perhaps ∇φ, by running the model."""

        def run(chunk: Tensor) -> tuple[Tensor, ...]:
            return self.differentiate(chunk) if gradient else (self(chunk),)

        with torch.no_grad(), torch_threads(min(len(points), self.chunk) * self.size.usual_tensor):
            if len(points) <= self.chunk:
                return run(points)
            chunks = (dict(enumerate(run(chunk))) for chunk in points.split(self.chunk))
            return tuple(gathered(chunks, len(points)).values())

    def map(self, function: Callable[[Tensor], Any], points: Tensor) -> Any:
        """Apply a function that runs the user's code on one point, and returns a tensor or a dict of them."""
        points = points.to(self.dtype)

        def repeatable(point: Tensor) -> Any:
            beat("evaluating")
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
        return self._summed(points, False)[0]

    def gradients(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """φ and ∇φ at each row."""
        values, gradients = self._summed(points, True)
        return values, gradients

    def _summed(self, points: Tensor, gradient: bool) -> Sequence[Tensor]:
        if self.ranks.size == 1:
            return self.fast_path.evaluate(points, gradient)
        with self.ranks.together():
            digest = float(points.nan_to_num(0.0, 0.0, 0.0).sum())
            return self.ranks.sums(self.fast_path.evaluate(points, gradient), digest)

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
