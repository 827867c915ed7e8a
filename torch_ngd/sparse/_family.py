"""The function of a family of factors, run over many variables and cubature points at once."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._base.batching import Batcher
from .._base.errors import NonFiniteError
from .._base.switches import unvalidated
from .._core.integration.potential import as_scalar, derivative, tensor_of
from .._sparse_algebra.ldl import Array
from ._variables import Selection


class Family:
    """Factors that share a function. Batches of points have the shape (coordinate, point, factor)."""

    def __init__(
        self,
        name: str,
        function: Callable[..., Any],
        selections: Sequence[Selection],
        data: Sequence[Tensor],
        is_residual: bool,
    ) -> None:
        self.name, self.function, self.is_residual = name, function, is_residual
        self.count = self._count(selections, data)
        self.dims = [selection.variables.dim for selection in selections]
        columns = [np.broadcast_to(s.coordinates(), (self.count, s.variables.dim)) for s in selections]
        self.coordinates: Array = np.concatenate(columns, 1)
        self.size = sum(self.dims)
        self.data = [item.expand(self.count) if item.dim() == 0 else item for item in data]
        self.outputs, self.dtype = 1, torch.float64
        self.differentiable, self.batcher = True, Batcher(name)
        self._check_distinct(selections)
        self._check_data()

    def _count(self, selections: Sequence[Selection], data: Sequence[Tensor]) -> int:
        lengths = [(s.variables.name, len(s.indices)) for s in selections if s.indices.ndim]
        if not lengths and any(item.shape == (s.variables.dim,) != (1,) for item in data for s in selections):
            raise ValueError(
                f"In {self.name}, the first dimension of data counts factors, but it looks like one vector. "
                "For one factor pass data=(vector[None],); for several, select with a tensor of indices."
            )
        lengths += [(f"data[{number}]", len(item)) for number, item in enumerate(data) if item.dim()]
        if len({length for _, length in lengths}) > 1:
            found = ", ".join(f"{label} has {length}" for label, length in lengths)
            raise ValueError(f"In {self.name} the lengths differ: {found}. Each needs one entry per factor.")
        return lengths[0][1] if lengths else 1

    def _check_distinct(self, selections: Sequence[Selection]) -> None:
        for number, first in enumerate(selections):
            for second in selections[:number]:
                same = np.broadcast_to(first.indices == second.indices, self.count)
                if first.variables is second.variables and same.any():
                    row = int(same.argmax())
                    index = np.broadcast_to(first.indices, self.count)[row]
                    raise ValueError(
                        f"Row {row} of {self.name} has the same variable twice, {first.variables.name}[{index}]. "
                        "Add such rows as another family, whose function takes it once."
                    )

    def _check_data(self) -> None:
        for number, item in enumerate(self.data):
            if bool(item.isnan().any()):
                raise NonFiniteError(
                    f"Row {int(item.isnan().nonzero()[0, 0])} of {self.name} has NaN in data[{number}]. Drop that row."
                )

    def survey(self, point: Tensor) -> None:
        """Try the function on its first factor, to learn its output and how it can be run."""

        def run(dtype: torch.dtype, gradient: bool = False) -> Any:
            parts = point.to(dtype, copy=True).requires_grad_(gradient).split(self.dims)
            with unvalidated(), torch.enable_grad():
                return self.function(*parts, *(_cast(item[0], dtype) for item in self.data))

        try:
            # Differences of nearby points need float64. Only a float32 matrix inside the function forbids it.
            output = run(torch.float64)
        except RuntimeError:
            output, self.dtype = run(point.dtype), point.dtype
        self.data = [_cast(item, self.dtype) for item in self.data]
        self.outputs = self._shaped(output).numel()
        try:
            output = run(self.dtype, gradient=True)
            self.differentiable = isinstance(output, Tensor) and output.requires_grad
        except RuntimeError:
            self.differentiable = False
        self.batcher.announce = self.differentiable

    def _shaped(self, output: Any) -> Tensor:
        if not self.is_residual:
            return as_scalar(output, f"function of {self.name}").reshape(1)
        return tensor_of(output).reshape(-1)

    def _one(self, *inputs: Tensor) -> Tensor:
        return self._shaped(self.function(*inputs))

    def _run(self, parts: Sequence[Tensor], rows: slice) -> Tensor:
        """The outputs, in shape (point, factor, output)."""
        data = [item[rows] for item in self.data]
        inputs = [part.permute(1, 2, 0) for part in parts]

        def vectorised() -> Tensor:
            return torch.vmap(torch.vmap(self._one), (0,) * len(inputs) + (None,) * len(data))(*inputs, *data)

        def loop() -> Tensor:
            points = (zip(*point, *data, strict=True) for point in zip(*inputs, strict=True))
            return torch.stack([torch.stack([self._one(*factor) for factor in factors]) for factors in points])

        with unvalidated():
            return self.batcher.run([vectorised], loop)

    def _parts(self, points: Tensor, gradient: bool) -> list[Tensor]:
        return [part.detach().requires_grad_(gradient) for part in points.to(self.dtype).split(self.dims)]

    def _potential(self, outputs: Tensor) -> Tensor:
        return outputs.square() @ outputs.new_full((self.outputs,), 0.5) if self.is_residual else outputs[..., 0]

    def values(self, points: Tensor, rows: slice) -> Tensor:
        """φ, in shape (point, factor)."""
        return self._potential(self._run(points.to(self.dtype).split(self.dims), rows))

    def _pull_back(self, points: Tensor, rows: slice, direction: Callable[[Tensor], Tensor]) -> tuple[Tensor, Tensor]:
        with torch.enable_grad():
            parts = self._parts(points, True)
            outputs = self._run(parts, rows)
            slopes = torch.autograd.grad(outputs, parts, direction(outputs.detach()), materialize_grads=True)
        return outputs.detach(), torch.cat(slopes)

    def gradients(self, points: Tensor, rows: slice) -> tuple[Tensor, Tensor]:
        """φ, and ∇φ in the shape of the points."""
        outputs, slopes = self._pull_back(points, rows, (lambda r: r) if self.is_residual else torch.ones_like)
        return self._potential(outputs), slopes

    def jacobians(self, means: Tensor, rows: slice) -> tuple[Tensor, Tensor]:
        """The residuals (output, factor) and their Jacobians (coordinate, output, factor), in one pass."""
        copies = means[:, None].expand(-1, self.outputs, -1)
        outputs, slopes = self._pull_back(
            copies, rows, lambda r: torch.eye(self.outputs, device="cpu").to(r)[:, None].expand_as(r)
        )
        return outputs[0].T, slopes

    def hessians(self, points: Tensor, rows: slice, weights: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """φ, ∇φ, and the weighted mean of autograd's Hessians in shape (factor, coordinate, coordinate)."""
        with torch.enable_grad():
            points = points.to(self.dtype).detach().requires_grad_()
            values = self._potential(self._run(points.split(self.dims), rows))
            slopes = derivative(values, points, torch.ones_like(values), create_graph=True)
            direction = weights.to(slopes)[:, None].expand_as(values)
            second = [derivative(slope, points, direction, retain_graph=True).sum(1) for slope in slopes]
        return values.detach(), slopes.detach(), torch.stack(second).permute(2, 0, 1)


def _cast(tensor: Tensor, dtype: torch.dtype) -> Tensor:
    return tensor.to(dtype) if tensor.is_floating_point() else tensor
