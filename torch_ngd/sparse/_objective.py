"""The expectations of a factor graph, scattered from its factors into the fixed pattern."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np
import torch
from torch import Tensor

from .._core.algebra.gaussian import Gaussian, Iterate, Moments
from .._core.control.properness import improper_message
from .._core.control.state import State
from .._core.control.step import step
from .._core.errors import ImproperPosteriorError
from .._core.integration.objective import Objective
from .._core.options import Options
from .._factors.marginals import TIERS
from .._sparse_algebra.pattern import Pattern
from .._sparse_algebra.precision import SparsePrecision, to_numpy
from . import _blocks
from ._family import Family
from ._integration import Block, Integrator
from ._variables import Variables, coordinate_name

MODE_STEPS = 50


def _graph_pattern(size: int, families: Sequence[Family], max_fill: int) -> Pattern:
    pairs = [family.coordinates.T[np.array(np.tril_indices(family.size, -1))].reshape(2, -1) for family in families]
    rows, columns = np.concatenate(pairs, 1)
    return Pattern(size, rows, columns, max_fill)


class GraphObjective(Objective):
    """If there are residuals, level 0 seeks the mode by Gauss–Newton, which is cheap and never indefinite."""

    def __init__(
        self,
        variables: dict[str, Variables],
        families: Sequence[Family],
        options: Options,
        loc: Tensor,
        scale: float,
        max_fill: int,
    ) -> None:
        self.variables, self._scale = variables, scale
        self.pattern = _graph_pattern(len(loc), families, max_fill)
        self.integrators = [Integrator(family, self.pattern, options, loc, scale) for family in families]
        self.eps = max(integrator.eps for integrator in self.integrators)
        self.first_final = int(any(integrator.linearisable for integrator in self.integrators))
        # A further level is worth its cost only if it refines a good part of the work.
        self._tiers, sizes = [0], [self._points(0)]
        for tier in range(1, TIERS):
            if self._points(tier) > 1.5 * sizes[-1] or self._refines_potentials(tier):
                self._tiers.append(tier)
                sizes.append(self._points(tier))
        self.sizes = sizes[: self.first_final] + sizes

    def _points(self, tier: int) -> int:
        return sum(len(integrator.rule(tier)) * integrator.family.count for integrator in self.integrators)

    def _refines_potentials(self, tier: int) -> bool:
        potentials = (each for each in self.integrators if not each.family.is_residual)
        return any(len(each.rule(tier)) > len(each.rule(self._tiers[-1])) for each in potentials)

    def error(self, shifts: Tensor, level: int, slowness: float) -> float | None:
        # The distance from the mode says nothing about the error of a rule.
        return None if level == self.first_final else 0.5 * float(shifts.max())

    def name(self, index: int) -> str:
        return coordinate_name(self.variables, index)

    def seeks_mode(self, level: int) -> bool:
        return level < self.first_final

    def moments(self, gaussian: Gaussian, level: int) -> Moments:
        value, gradient, curvature = 0.0, np.zeros(self.pattern.size), np.zeros(len(self.pattern))
        with np.errstate(all="ignore"):
            for integrator, rows, (values, slopes, blocks) in self._blocks(gaussian, level):
                value += float(values.sum())
                np.add.at(gradient, integrator.coordinates[:, rows].ravel(), slopes.ravel())
                entries = np.ascontiguousarray(integrator.entries[..., rows])
                _blocks.scatter(curvature, entries, np.ascontiguousarray(blocks))
        derivatives = (torch.from_numpy(part).to(gaussian.loc) for part in (gradient, curvature))
        return Moments(value, next(derivatives), next(derivatives), at_mean=self.seeks_mode(level))

    def explain(self, gaussian: Gaussian, level: int) -> str:
        with np.errstate(all="ignore"):
            for integrator, rows, parts in self._blocks(gaussian, level):
                finite = np.stack([np.isfinite(part.reshape(-1, part.shape[-1]) ** 2).all(0) for part in parts])
                if not finite.all():
                    row = int(finite.all(0).argmin())
                    return (
                        f"Row {rows.start + row} of {integrator.family.name} has a non-finite "
                        f"{'derivative' if finite[0, row] else 'value'}. Check its data, and that it is defined "
                        "around the starting values (a distance of zero has no gradient)."
                    )
        return "The sum of the factors overflows. Rescale them, or start closer to the answer."

    def audit(self, iterate: Iterate, level: int) -> str | None:
        if self.seeks_mode(level):
            # Only here does a free rotation show: a Gaussian cannot follow one, and so would hide it.
            exact = SparsePrecision(self.pattern, to_numpy(iterate.moments.curvature), iterate.gaussian.loc)
            culprit = int(exact.repairs[0]) if len(exact.repairs) else exact.unresolved(self.eps)
            if culprit is not None:
                raise ImproperPosteriorError(improper_message(self.name(culprit)))
        return None

    def linearised(self, gaussian: Gaussian) -> Gaussian:
        """The same mean, with the residuals' Gauss–Newton curvature at the mode, and other factors' expected one.

        The mean will not do for that: where headings are uncertain, it lies inside the arcs, and shortens each lever.
        """
        entries, loc, state = np.zeros(len(self.pattern)), to_numpy(gaussian.loc), State(gaussian)
        while self.seeks_mode(state.level) and state.steps < MODE_STEPS:
            state = step(self, state, Options())
        assert isinstance(gaussian.precision, SparsePrecision)
        for integrator in self.integrators:
            if integrator.linearisable:
                parts = integrator.at_mode(to_numpy(state.gaussian.loc), self._scale)
            else:
                parts = integrator.under_marginals(loc, gaussian.precision.covariances, self._tiers[-1])
            for rows, (_, _, blocks) in parts:
                _blocks.scatter(
                    entries, np.ascontiguousarray(integrator.entries[..., rows]), np.ascontiguousarray(blocks)
                )
        precision = SparsePrecision(self.pattern, entries, gaussian.loc)
        return gaussian if len(precision.repairs) else Gaussian(gaussian.loc, precision)

    def _blocks(self, gaussian: Gaussian, level: int) -> Iterator[tuple[Integrator, slice, Block]]:
        precision, loc = gaussian.precision, to_numpy(gaussian.loc)
        assert isinstance(precision, SparsePrecision)
        for integrator in self.integrators:
            if self.seeks_mode(level):
                blocks = integrator.at_mode(loc, self._scale)
            else:
                blocks = integrator.under_marginals(loc, precision.covariances, self._tiers[level - self.first_final])
            for rows, block in blocks:
                yield integrator, rows, block
