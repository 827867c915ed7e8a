"""The verdict on a result, as the user reads it."""

from __future__ import annotations

import math
from dataclasses import dataclass


@dataclass(frozen=True)
class Diagnosis:
    """The verdict on a fit, with its evidence. Errors are of the worst unconstrained coordinate."""

    reliable: bool
    """The fit converged, a check confirms its means and sds, and scouting found no other mode that matters."""
    advice: str
    """One sentence on the verdict, and on what to do."""
    conclusive: bool = True
    """False where no check can judge. `reliable` is then False, though the fit may be good."""
    pareto_k: float = math.nan
    """The tail shape of the ratios p/q. Above 0.7, the posterior's far tails are heavier than the Gaussian's."""
    elbo: float = math.nan
    elbo_se: float = math.nan
    mean_error: float = math.nan
    """How far off a mean is estimated to be, in sds."""
    spread_error: float = math.nan
    """The same for the logarithm of an sd."""
    effective_draws: float = math.nan
    """Of importance sampling; for a refined result, of its chains or its nodes."""
    evidence: str = ""
    """The check that decided."""
    parameters: tuple[str, ...] = ()
    """The unknowns that are off, the worst first."""
    r_hat: float | None = None
    """The largest split R̂ across chains, where some were run."""
    divergences: int = 0

    def __str__(self) -> str:
        return self.advice
