"""Notice a posterior that nothing holds."""

from __future__ import annotations

import torch

from ..._base.errors import ImproperPosteriorError
from ..algebra.gaussian import Gaussian
from ..integration.objective import Objective

# A proper fit may pass through a few Gaussians that look improper, on its way from a poor start.
MAX_STRIKES = 5


def count_strikes(objective: Objective, gaussian: Gaussian, strikes: int, informed: bool, final: bool) -> int:
    """The steps in a row at which the Gaussian has run off, or widened beyond what the floats resolve.

    It raises after too many, or at a `final` step. `informed` says that the precision reflects the model by now.
    """
    precision = gaussian.precision
    widest, index = torch.maximum(precision.sd, gaussian.loc.abs()).max(0)
    culprit = int(index) if float(widest) > objective.eps**-2 else None
    if culprit is None and informed:
        culprit = precision.unresolved(objective.eps)
    if culprit is None:
        return 0
    if strikes < MAX_STRIKES and not final:
        return strikes + 1
    raise ImproperPosteriorError(improper_message(objective.name(culprit)))


def improper_message(name: str) -> str:
    return (
        f"The posterior looks improper: {name} is unconstrained, alone or together with other unknowns (a "
        "free gauge). Give it a proper prior, or remove the redundant unknown. If it is proper, it is so strongly "
        "correlated that rounding hides its curvature: use float64, centre the predictors, or anchor a long chain "
        "at more places."
    )
