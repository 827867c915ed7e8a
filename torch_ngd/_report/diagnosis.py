"""Is the Gaussian close to the posterior? Importance sampling gives the evidence.

k̂ alone is too noisy to decide: it often exceeds 0.7 on regressions whose fit is all but exact. So the verdict
rests on how far importance sampling moves the means and sds, and on whether it has the draws to tell.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch

from .importance import Pool

DRAWS = 6000
HIGH_DIMENSION = 50
K_LIMIT = 0.7
MEAN_LIMIT = 0.2
SPREAD_LIMIT = 0.15
EFFECTIVE_SHARE = 0.1


@dataclass(frozen=True)
class Diagnosis:
    """The verdict on a fit, with its evidence. Errors are of the worst unconstrained coordinate."""

    reliable: bool
    """The fit converged, and importance sampling confirms its means and sds."""
    advice: str
    """One sentence on the verdict, and on what to do."""
    conclusive: bool = True
    """False where importance sampling cannot judge. `reliable` is then False, though the fit may be good."""
    pareto_k: float = math.nan
    """The tail shape of the ratios p/q. Above 0.7, the posterior's far tails are heavier than the Gaussian's."""
    elbo: float = math.nan
    elbo_se: float = math.nan
    mean_error: float = math.nan
    """How far importance sampling moves a mean, in sds."""
    spread_error: float = math.nan
    """How far it moves the logarithm of an sd."""
    effective_draws: float = math.nan

    def __str__(self) -> str:
        return self.advice


def _errors(pool: Pool) -> tuple[float, float]:
    sd = pool.gaussian.precision.sd
    first, second, weights = torch.zeros_like(sd), torch.zeros_like(sd), pool.weights.to(sd)
    for places, offsets in pool.offsets():
        scores = offsets / sd
        first, second = first + weights[places] @ scores, second + weights[places] @ scores**2
    return float(first.abs().max()), 0.5 * float((second - first**2).clamp(min=0).log().abs().max())


def judge(pool: Pool, converged: bool, remedy: str) -> Diagnosis:
    dim, ratios = pool.gaussian.precision.dim, pool.log_ratios
    k, (mean_error, spread_error) = pool.smoothed(ratios)[1], _errors(pool)
    informative = pool.effective > EFFECTIVE_SHARE * pool.count
    # The largest of D estimates is this far out by chance.
    chance = math.sqrt(2 * math.log(2 * dim) / pool.effective) * (1.5 if dim > HIGH_DIMENSION else 0.5)
    close = mean_error < MEAN_LIMIT + chance and spread_error < SPREAD_LIMIT + chance
    conclusive = informative or dim <= HIGH_DIMENSION or not converged
    if not converged:
        advice = "Not reliable: the fit did not converge, so deal with that first."
    elif not conclusive:
        advice = (
            f"Cannot tell: in {dim:,} dimensions Pareto k (here {k:.2f}) condemns nearly every fit, good or bad, "
            "so check a smaller version of the model, and expect the sds of hierarchical scales to be too small."
        )
    elif not informative:
        advice = f"Not reliable: the posterior is far from Gaussian (Pareto k = {k:.2f}), so {remedy}."
    elif not close:
        advice = (
            f"Not reliable: means are off by up to {mean_error:.2f} sd and sds by up to "
            f"{math.expm1(min(spread_error, 10)):.0%} (Pareto k = {k:.2f}), so {remedy}."
        )
    else:
        tails = ", though the far tails are heavier than the Gaussian's" * (k > K_LIMIT)
        advice = f"Reliable: importance sampling confirms the means and sds (Pareto k = {k:.2f}){tails}."
    return Diagnosis(
        reliable=converged and informative and close,
        advice=advice,
        conclusive=conclusive,
        pareto_k=k,
        elbo=float(ratios.mean()),
        elbo_se=float(ratios.std()) / math.sqrt(len(ratios)),
        mean_error=mean_error,
        spread_error=spread_error,
        effective_draws=pool.effective,
    )
