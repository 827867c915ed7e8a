"""A factor graph's levels of accuracy, and what it says of its own faults. The engine of `_factors` does the sums."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._base.errors import ImproperPosteriorError
from .._core.algebra.gaussian import Gaussian, Iterate, Moments
from .._core.control.properness import improper_message
from .._core.control.state import State
from .._core.control.step import step
from .._core.integration.objective import Objective
from .._core.options import Options
from .._factors.blocks import Blocks
from .._factors.design import Monomials
from .._factors.families import AT_MEAN, Tally
from .._factors.linear import Array
from .._factors.marginals import RULE_LEVELS
from .._factors.model import Factors
from .._sparse_algebra.pattern import ANY_FILL
from .._sparse_algebra.precision import SparsePrecision, to_numpy
from ._family import Family
from ._variables import Variables, coordinate_name

# The most Gauss–Newton steps towards the mode. Near a good start it takes a handful.
MODE_STEPS = 50
_NO_SCALES = np.empty(0)


class GraphObjective(Objective):
    """If there are residuals, level 0 seeks the mode by Gauss–Newton, which is cheap and never indefinite."""

    def __init__(
        self,
        variables: dict[str, Variables],
        functions: Sequence[Family],
        options: Options,
        loc: Tensor,
        scale: float,
        max_fill: int,
    ) -> None:
        self.variables = variables
        self.families = [Blocks(function, options, loc, scale) for function in functions]
        self.factors = Factors.over_unknowns(len(loc), self.families, max_fill)
        self.pattern = self.factors.pattern
        self.eps = max(family.eps for family in self.families)
        self.first_final = int(any(family.linearisable for family in self.families))
        # A further level is worth its cost only if it refines a good part of the work.
        self._rule_levels, sizes = [0], [self._points(0)]
        for rule_level in range(1, RULE_LEVELS):
            if self._points(rule_level) > 1.5 * sizes[-1] or self._refines_potentials(rule_level):
                self._rule_levels.append(rule_level)
                sizes.append(self._points(rule_level))
        self.sizes = sizes[: self.first_final] + sizes

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "integrators" not in state:
            vars(self).update(state)
            if "_tiers" in state:  # Pickled by 8269828, under other names.
                self._rule_levels, former = vars(self).pop("_tiers"), vars(vars(self.factors).pop("atoms"))
                self.factors.monomials = Monomials(former["labels"], former["unknowns"], former["one"])
            return
        # Pickled before graphs shared the engine. What the user gave is all there.
        old = sorted(state["integrators"], key=lambda each: not each.family.differentiable)[0]
        loc = torch.zeros(state["pattern"].size, dtype=torch.float64, device=old.device)
        functions = [each.family for each in state["integrators"]]
        GraphObjective.__init__(self, state["variables"], functions, old.options, loc, state["_scale"], ANY_FILL)

    def _points(self, rule_level: int) -> int:
        return sum(len(family.rule(rule_level)) * family.function.count for family in self.families)

    def _refines_potentials(self, rule_level: int) -> bool:
        potentials = (each for each in self.families if not each.function.is_residual)
        return any(len(each.rule(rule_level)) > len(each.rule(self._rule_levels[-1])) for each in potentials)

    def error(self, shifts: Tensor, level: int, slowness: float) -> float | None:
        # The distance from the mode says nothing about the error of a rule.
        return None if level == self.first_final else 0.5 * float(shifts.max())

    def name(self, index: int) -> str:
        return coordinate_name(self.variables, index)

    def seeks_mode(self, level: int) -> bool:
        return level < self.first_final

    def _inputs(self, gaussian: Gaussian, level: int) -> tuple[Array, Array | None, int]:
        """The means, the covariances and the level of the rules."""
        assert isinstance(gaussian.precision, SparsePrecision)
        if self.seeks_mode(level):
            return to_numpy(gaussian.loc), None, AT_MEAN
        return to_numpy(gaussian.loc), gaussian.precision.covariances, self._rule_levels[level - self.first_final]

    def moments(self, gaussian: Gaussian, level: int) -> Moments:
        found = self.factors.expect(_NO_SCALES, *self._inputs(gaussian, level))
        gradient, curvature = (torch.from_numpy(part).to(gaussian.loc) for part in (found.gradient, found.curvature))
        return Moments(found.value, gradient, curvature, at_mean=self.seeks_mode(level))

    def explain(self, gaussian: Gaussian, level: int) -> str:
        loc, covariances, rule_level = self._inputs(gaussian, level)
        with np.errstate(all="ignore"):
            tally = self.factors.tally(_NO_SCALES, loc, covariances)
            for family, rows, parts in ((f, *each) for f in self.families for each in f.each(tally, rule_level)):
                finite = np.stack([np.isfinite(part.reshape(-1, part.shape[-1]) ** 2).all(0) for part in parts])
                if not finite.all():
                    row = int(finite.all(0).argmin())
                    return (
                        f"Row {rows.start + row} of {family.function.name} has a non-finite "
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
        state = State(gaussian)
        while self.seeks_mode(state.level) and state.steps < MODE_STEPS:
            state = step(self, state, Options())
        loc, covariances, rule_level = self._inputs(gaussian, len(self.sizes) - 1)

        def add(tally: Tally) -> None:
            at_mode = replace(tally, monomials=to_numpy(state.gaussian.loc))
            for family in self.families:
                family.add(*((at_mode, AT_MEAN) if family.linearisable else (tally, rule_level)))

        entries = self.factors.expect(_NO_SCALES, loc, covariances, rule_level, add).curvature
        precision = SparsePrecision(self.pattern, entries, gaussian.loc)
        return gaussian if len(precision.repairs) else Gaussian(gaussian.loc, precision)
