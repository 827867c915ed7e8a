"""What a front end lends to the verdict and to refinement."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

from torch import Tensor

from .._base.limits import MAX_DENSE
from .._core.algebra.gaussian import Gaussian
from .._core.blocks.grouping import Grouping, group
from .._core.control import loop
from .._core.control.state import State
from .._core.control.step import step
from .._core.integration.objective import Objective
from .._core.integration.potential import Potential
from .._core.options import Options
from .._routes.router import Router, Wishes

# A check may always spend this many tensor elements, under a second's worth, however cheap the fit was.
FREE_ELEMENTS = 3 * 10**8
# A fit at another mode gets this many steps. It starts with this share of the known sds, so as to stay in its basin.
REFIT_STEPS, REFIT_SD = 100, 0.03
Tick = Callable[[str], object]
"""Is told of each piece of work, by the name of its stage."""


def quiet(stage: str) -> None:
    """The tick of work that nobody watches."""


@dataclass(frozen=True)
class Target:
    potential: Potential
    spent: int
    """The points at which the fit evaluated the potential. Checks keep in proportion to it."""
    objective: Callable[[], Objective] | None = None
    """Makes the objective for further fits. By default they are routed as any fit is."""
    differentiable: bool = True
    draw_starts: Callable[[int], Tensor] | None = None
    """That many draws from the prior, or fewer."""
    linearise: Callable[[Gaussian], Gaussian] | None = None
    """Gives a Gaussian the covariance of the least-squares problem, linearised at the mode near it."""
    scale_odds: Tensor | None = None
    """A factor on the evidence that each unknown is a scale, from what the front end knows; 0 rules it out."""
    readable: bool = True
    """Whether to look for the potential's factors."""
    constrain: Callable[[Tensor], Tensor] | None = None
    """Maps points to the values that a summary reports for each unknown."""
    shapes: Sequence[tuple[int, ...]] = ()
    """Of the variables that make up the flat vector, if the front end has any."""
    derived: Callable[[Tensor], dict[str, Tensor]] | None = None
    """Maps points to a few columns of each deterministic site and predictor, by name."""
    scales: Sequence[int] | None = None
    """The unknowns that the user has named as scales, in place of those that would be found."""

    def grouping(self, like: Tensor) -> Grouping:
        return group(self.shapes or [like.shape], like.device)

    @property
    def is_large(self) -> bool:
        return self.potential.size.is_large

    @property
    def allowance(self) -> int:
        """The points that one check may evaluate."""
        return max(self.spent, FREE_ELEMENTS // self.potential.work)

    def refit(
        self, start: Tensor, like: Gaussian, is_futile: Callable[[State], bool] = lambda state: False
    ) -> loop.Run | None:
        """The best Gaussian near a point, in the structure of `like`. None if that fit fails or is futile."""
        narrow = like.precision.uncorrelated(like.precision.sd.clamp(max=1) * REFIT_SD)
        state = State(Gaussian(start, narrow), steps=1)  # Not at step 0, which may move the start.
        advance_by = self._stepper(state)

        def advance(state: State) -> State:
            state = advance_by(state)
            return replace(state, converged=False, problem="it is futile") if is_futile(state) else state

        try:
            run = loop.run(advance, state, loop.Watch(), self.potential.name, REFIT_STEPS, self.potential.ranks)
        except ValueError:
            return None
        if run.interrupted:
            raise KeyboardInterrupt  # It is meant for the whole check or refinement.
        return None if run.problem else run

    def _stepper(self, state: State) -> Callable[[State], State]:
        loc, options = state.gaussian.loc, Options()
        if self.objective is not None:
            return partial(step, self.objective(), options=options)
        is_blocks = state.gaussian.precision.structure == "blocks"
        sparse = None if is_blocks or len(loc) > MAX_DENSE else False
        return Router(self.potential, options, 0, Wishes(self.shapes or [loc.shape], sparse), loc, False).step
