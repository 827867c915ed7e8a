"""Estimate ln p(data), the logarithm of the integral of exp(−φ)."""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from .._base.seeding import generator
from .._chains.budget import Budget
from .._chains.mixing import mixing
from .._chains.sampler import Space, run_chains
from .._core.algebra.dense import DensePrecision
from .._core.algebra.gaussian import Gaussian
from .._verdict.checks.importance import Density, Pool, affordable, log_mean_error
from .._verdict.target import Target
from .mixture import Mixture
from .posterior import Draws, Posterior

# With most of them effective, the error is about a hundredth of a nat.
EVIDENCE_DRAWS = 8000
# Importance sampling's own error can be believed with this share of its draws effective.
EFFECTIVE_SHARE = 0.05


@dataclass(frozen=True)
class LogEvidence:
    """The logarithm of the marginal likelihood, in nats."""

    value: float
    error: float
    """Its standard error."""
    method: str

    def __str__(self) -> str:
        return f"{self.value:.2f} ± {self.error:.2f}, by {self.method}"


def estimate(
    target: Target, gaussian: Gaussian, posterior: Posterior | None, seed: int, insists: bool
) -> LogEvidence | None:
    """None for a Gaussian that is too poor a proposal, unless it `insists`."""
    if isinstance(posterior, Mixture) and posterior.evidence is not None:
        return LogEvidence(*posterior.evidence, "nesting")

    def task() -> LogEvidence | None:
        found = _by_importance(target.potential.values, gaussian, seed) if posterior is None else None
        return found or (_by_bridge(target, gaussian, posterior, seed) if insists else None)

    with torch.no_grad():
        return target.potential.fast_path.run(task, lambda _: gaussian.generic_points())


def _by_importance(density: Density, gaussian: Gaussian, seed: int) -> LogEvidence | None:
    pool = Pool(gaussian, density, affordable(EVIDENCE_DRAWS, len(gaussian.loc)), seed)
    if not pool.effective > EFFECTIVE_SHARE * pool.count:
        return None
    return LogEvidence(pool.log_mean, log_mean_error(pool.effective, pool.count), "importance sampling")


def _by_bridge(target: Target, gaussian: Gaussian, posterior: Posterior | None, seed: int) -> LogEvidence:
    """Meng and Wong's (1996) bridge. Half of the draws place its Gaussian, and the others cross it."""
    density = target.potential.values
    if isinstance(posterior, Draws):
        chains = posterior.chains or 1
        points = posterior.locs.unflatten(0, (-1, chains))
        if not posterior.chains:
            points = points[torch.randperm(len(points), generator=generator(seed), device="cpu")]
    else:  # Only draws of the posterior itself will do.
        budget, chains = Budget(target.potential), target.potential.size.chains
        points = run_chains(Space(target.potential, gaussian), 1000, budget.left, seed, budget, 4000).draws
        budget.resume()
    first, second = (part.flatten(0, 1) for part in points.chunk(2))
    mean, values = first.mean(0), density(second)
    candidates = [Gaussian(mean, gaussian.precision.stretched(first.std(0) / gaussian.precision.sd))]
    if len(first) > 3 * len(mean):
        root, failed = torch.linalg.cholesky_ex(torch.atleast_2d(first.T.cov()))
        candidates += [] if failed else [Gaussian(mean, DensePrecision([root]))]
    found = [_bridge(density, each, second, values, chains, seed) for each in candidates]
    return min(found, key=lambda each: each.error)


def _bridge(
    density: Density, gaussian: Gaussian, points: Tensor, values: Tensor, chains: int, seed: int
) -> LogEvidence:
    """With ℓ = ln p − ln q at n draws from the posterior and at m from the Gaussian, ln Z is the root of

        Σ over the Gaussian's of σ(ℓ − ln Z + ln(n/m))  =  Σ over the posterior's of σ(ln Z − ℓ − ln(n/m))

    Its variance is the sum of the relative variances of the two sides' means.
    """

    def log_ratios(points: Tensor, values: Tensor) -> Tensor:
        offsets = points - gaussian.loc
        squares = (offsets * gaussian.precision.times(offsets)).sum(1)
        return (0.5 * (squares - len(gaussian.loc)) + gaussian.entropy - values).nan_to_num(-math.inf, -math.inf)

    own = log_ratios(points, values)
    count = affordable(4 * len(points), len(gaussian.loc))
    others = torch.cat([log_ratios(part, density(part)) for part in gaussian.draws(count, generator(seed))])
    offset, value = math.log(len(own) / count), own.median()
    for _ in range(1000):
        forth, back = (others - value + offset).sigmoid(), (value - own - offset).sigmoid()
        change = (forth.sum() / back.sum()).log().nan_to_num(0.0).clamp(-5, 5)
        value = value + change
        if abs(float(change)) < 1e-6:
            break
    effective = min(len(own), mixing(back.view(-1, chains, 1))[0]) if len(own) >= 8 * chains else len(own) / 4
    variance = forth.var() / forth.mean() ** 2 / count + back.var() / back.mean() ** 2 / max(effective, 1)
    return LogEvidence(float(value), float(variance.sqrt().nan_to_num(math.inf)), "bridge sampling")
