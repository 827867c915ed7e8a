"""Coordinates that follow the scales, so that a hierarchy has no funnel in them.

The chains move offsets y, which are about N(0, Σ) for the fit's own Σ. Two maps in turn take them to the unknowns x.

1. *Slopes.* With u the whitened global unknowns, and r what is left of y given them,

       x = μ + Mu·exp(t/2) + exp(t) ⊙ r        t ≈ Bu

   M and B are the measured slopes of each unknown's conditional mean and log sd. They know no distribution.

2. *Priors.* Slopes hold only over a narrow range of the scales. Where the model shows an effect's prior N(loc, 1/π),
   and its other terms add the precision I and the information h to f times it, it is about N(m, 1/P), with

       P = π + I·f²        m = (π·loc + h·f) / P

   The scales are in π if the effect is centred, and in f if it is not.
   So it is moved from that distribution at the fit's mean to the one at its present scales.

Both only steer. With their Jacobian, the density of y is exact for any M, B, I and h.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._base.batching import gathered
from .._compiler.program.building import Builder, Value
from .._compiler.program.eager import Eager
from .._compiler.program.form import Input, Program
from .._compiler.program.gradient import differentiated
from .._compiler.program.rewriting import Rewriter
from .._core.integration.potential import Potential
from .priors import Prior

# |t| levels off at this, since far from where it was measured a slope may lead astray.
LARGEST_LOG_STRETCH = 3.0


class Slopes(NamedTuple):
    """Each matrix has a column for each global unknown."""

    places: np.ndarray
    whitener: Tensor
    """Takes the global unknowns' part of y to u."""
    regression: Tensor
    """r = y − regression · u."""
    means: Tensor
    log_sds: Tensor


class Effects(NamedTuple):
    """Those of one prior."""

    prior: Prior
    precision: Tensor
    """I."""
    information: Tensor
    """h."""
    central_mean: Tensor
    central_precision: Tensor


@dataclass(frozen=True)
class Coordinates:
    centre: Tensor
    slopes: Slopes | None = None
    effects: Sequence[Effects] = ()
    source: Input | None = None
    """The input of the program that the effects' priors were read from."""

    def build(self, builder: Builder, offsets: Value) -> tuple[Value, Value]:
        """x, and ln|∂x/∂y| less a constant."""

        def constant(tensor: Tensor) -> Value:
            return builder.constant(tensor.clone())

        log_det = builder.number(0, offsets.dtype)
        if (slopes := self.slopes) is not None:
            white = builder.product(slopes.whitener, offsets[slopes.places])
            stretch = builder.product(slopes.log_sds, white)
            stretch = stretch / (1 + (stretch / LARGEST_LOG_STRETCH).map("square")).map("sqrt")
            half, rest = (0.5 * stretch).map("exp"), offsets - builder.product(slopes.regression, white)
            offsets = half * (builder.product(slopes.means, white) + half * rest)
            log_det = log_det + stretch.sum().reshape()
        points = offsets + constant(self.centre)
        for each in self.effects:
            assert self.source is not None
            places, reads = each.prior.places, each.prior.reads.values()
            loc, own, loading = Rewriter(builder, {self.source: points}).values(reads)
            precision = own + constant(each.precision) * loading.map("square")
            mean = (own * loc + constant(each.information) * loading) / precision
            stretch = (constant(each.central_precision) / precision).map("sqrt")
            moved = mean + stretch * (points[places] - constant(each.central_mean))
            others = np.setdiff1d(np.arange(points.size), places, assume_unique=True)
            points = builder.sum([(moved, places), (points[others], others)], points.size, points.dtype)
            log_det = log_det + stretch.map("log").sum().reshape()
        return points, log_det

    def _program(self, with_cotangent: bool) -> Eager:
        builder, dim = Builder(self.centre.device), len(self.centre)
        source = Input(dim * (1 + with_cotangent), self.centre.dtype)
        whole = Value(builder, source, (source.size,))
        points, log_det = self.build(builder, whole[:dim])
        if not with_cotangent:
            return Eager(
                Program(source, {"points": points.whole(), "log_det": log_det.reshape(1).read()}, builder.device)
            )
        value = (points * whole[dim:].map("detach")).sum() - log_det
        return Eager(differentiated(Program(source, {"value": value.read()}, builder.device)))

    @cached_property
    def _forward(self) -> Eager:
        return self._program(False)

    @cached_property
    def _backward(self) -> Eager:
        return self._program(True)

    def forward(self, offsets: Tensor) -> tuple[Tensor, Tensor]:
        """x and ln|∂x/∂y| at each row."""
        found = gathered(map(self._forward, offsets.split(self._forward.chunk)), len(offsets))
        return found["points"], found["log_det"][:, 0]

    def pull_back(self, offsets: Tensor, gradients: Tensor) -> Tensor:
        """From ∇φ at x, the gradient in y of φ − ln|∂x/∂y|."""
        return self._backward(torch.cat([offsets, gradients], 1))["gradient"][:, : offsets.shape[1]]


class Followed(Potential):
    """A potential as a function of y. Its trace is the model's own, behind the coordinates."""

    def __init__(self, model: Potential, coordinates: Coordinates) -> None:
        super().__init__(model.function, model.dtype)
        self.model, self.coordinates, self.ranks = model, coordinates, model.ranks
        self.work, self.operations, self.chunk = model.work, model.operations, model.chunk

    def name(self, index: int) -> str:
        return self.model.name(index)

    def plain(self, points: Tensor, gradient: bool) -> tuple[Tensor, ...]:
        unknowns, log_dets = self.coordinates.forward(points)
        values, *slopes = self.model.fast_path.evaluate(unknowns, gradient)
        size = self.ranks.size  # Each rank has its share of the Jacobian, as it has of the prior.
        return values - log_dets / size, *(self.coordinates.pull_back(points, size * each) / size for each in slopes)

    def trace(self, point: Tensor) -> Program:
        program = self.model.fast_path.program(self.coordinates.forward(point[None])[0][0])
        builder, source = Builder(program.device), Input(program.input.size, program.input.dtype)
        points, log_det = self.coordinates.build(builder, Value(builder, source, (source.size,)))
        values = Rewriter(builder, {program.input: points}).values(program.outputs.values())
        outputs = dict(zip(program.outputs, values, strict=True))
        outputs["value"] = outputs["value"] - log_det / self.ranks.size
        return replace(program, input=source, outputs={name: value.whole() for name, value in outputs.items()})
