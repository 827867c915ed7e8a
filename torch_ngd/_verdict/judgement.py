"""Is the Gaussian close to the posterior? The cheapest check that can tell decides.

Importance sampling sees tails, but only in few dimensions. Linear response works in any number, but is only a
first-order estimate. Where that is neither clearly small nor clearly large, short chains settle it.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from .._base.chance import largest_by_chance
from .._base.memory import CHUNK_ELEMENTS
from .._chains.budget import Budget
from .._chains.sampler import Space, run_chains
from .._core.algebra.gaussian import Gaussian
from .._core.integration.audit import roughness
from .checks.derived import draw_count, first_order_errors, weighted_errors
from .checks.importance import FEWEST_IN_POOL, Pool, affordable
from .checks.response import FEWEST_DRAWS, Response, respond
from .checks.softness import least_curvature
from .diagnosis import Diagnosis
from .modes.groups import split_unknown
from .modes.scouting import Mode, scout
from .modes.symmetry import find_symmetry
from .scales import find_scales
from .target import Target, Tick, quiet

# A fit is reliable if no mean is off by the first number of sds, and no log sd by the second.
MEAN_LIMIT, SPREAD_LIMIT = 0.2, 0.15
# The usual draws of importance sampling; and how many may be quadrupled once more, while the verdict is borderline.
POOL_DRAWS, MOST_DRAWS = 6000, 90_000
# They put the standard error of a mean at 0.03 sd.
RESPONSE_DRAWS = 1024
# Above this Pareto k, the weights' tail is too heavy to estimate from (Vehtari and others, 2024).
K_LIMIT = 0.7
# Importance sampling is informative with this share of its draws effective, and can confirm a fit if chance alone
# would not put the largest of its estimates further out than this.
EFFECTIVE_SHARE, SHARP = 0.1, 0.12
# Below the first excess variance even heavy tails are within the limits. Above the second, importance sampling may
# be missing a curved tail. Above the third the fit is off, whatever else is found.
SLIGHT, SUSPECT, GROSS = 0.04, 0.25, 0.5
# Short chains stop at these effective draws, and are run if about this many points are at most four checks' worth.
CHAIN_DRAWS, CHAIN_POINTS, CHAIN_BUDGET = 800, 12_000, 800
SHORT_CHAINS = "a run of short chains"
# Rounding of this many nats in φ can fail the checks by itself.
BLINDING_ROUNDING = 0.3
# The unknowns that a message names.
NAMED = 3


@dataclass(frozen=True)
class Evidence:
    """One check's estimates of the errors, by unknown."""

    name: str
    means: Tensor
    spreads: Tensor
    """Positive where the Gaussian is too narrow."""
    chance: float = 0.0
    """The check's own noise."""

    @property
    def badness(self) -> Tensor:
        """Above 1 where a limit is broken."""
        means, spreads = self.means.abs().nan_to_num(math.inf), self.spreads.abs().nan_to_num(math.inf)
        return torch.maximum(means / MEAN_LIMIT, spreads / SPREAD_LIMIT)

    @property
    def errors(self) -> tuple[float, float]:
        return float(self.means.abs().max()), float(self.spreads.abs().max())

    @property
    def worst(self) -> list[int]:
        """A few of the places where a limit is broken, the worst first."""
        found = self.badness.topk(min(NAMED, len(self.means)))
        return found.indices[found.values >= 1].tolist()

    @property
    def excess(self) -> float:
        """By how much the worst estimate is over its limit."""
        return float(
            torch.maximum(self.means.abs() - MEAN_LIMIT, self.spreads.abs() - SPREAD_LIMIT).nan_to_num(1).max()
        )

    @property
    def is_borderline(self) -> bool:
        """Whether the noise could put it on either side, so that more draws must decide."""
        return abs(self.excess) < self.chance

    @property
    def is_close(self) -> bool:
        return float(self.badness.max()) < 1


def linear_response(target: Target, gaussian: Gaussian, seed: int, skew: bool = True) -> Response:
    most = min(RESPONSE_DRAWS, target.allowance // 4, CHUNK_ELEMENTS // len(gaussian.loc))
    count = max(FEWEST_DRAWS, most)
    response = respond(target.potential.gradients, gaussian, count, seed, skew=skew)
    if gaussian.precision.structure != "blocks" or response.worst > GROSS:
        return response
    softness = 1 / min(1.0, max(least_curvature(target.potential.gradients, gaussian, seed), 1e-9))
    return replace(response, excess=softness * response.excess, least_excess=softness * response.least_excess)


def judge(
    target: Target, gaussian: Gaussian, converged: bool, seed: int, remedy: str, draws: int | None = None
) -> Diagnosis:
    """The whole verdict: near the Gaussian, and then, before calling it reliable, further afield."""

    def verdict() -> Diagnosis:
        response = linear_response(target, gaussian, seed) if target.differentiable else None
        diagnosis = judge_locally(target, gaussian, response, converged, seed, remedy, draws)
        if converged and (symmetry := find_symmetry(target, gaussian, seed)) is not None:
            advice = f"Not reliable: {symmetry.problem}. result.refine() gives whatever that leaves unchanged."
            return replace(diagnosis, reliable=False, advice=advice, evidence="symmetry", parameters=symmetry.names)
        if diagnosis.reliable and target.differentiable:
            diagnosis = with_modes(diagnosis, target, scout(target, Mode(gaussian, -diagnosis.elbo), seed))
        if diagnosis.reliable and (place := split_unknown(target, gaussian, seed, quiet)) is not None:
            name = target.potential.name(place)
            advice = f"Not reliable: {name} has a second mode. Run result.refine(), whose chains cross to it."
            return replace(diagnosis, reliable=False, advice=advice, evidence="scouting", parameters=(name,))
        return diagnosis

    if target.potential.size.is_huge and not target.potential.fast_path.has_factors:
        return verdict()
    return target.potential.fast_path.run(verdict, lambda _: gaussian.generic_points())


def judge_locally(
    target: Target,
    gaussian: Gaussian,
    response: Response | None,
    converged: bool,
    seed: int,
    remedy: str,
    draws: int | None = None,
    tick: Tick = quiet,
    explain: bool = True,
) -> Diagnosis:
    """Without `explain`, it neither looks for the cause of a fault nor runs chains, since refinement will."""
    count = draws or affordable(min(POOL_DRAWS, max(FEWEST_IN_POOL, target.allowance)), len(gaussian.loc))
    pool = Pool(gaussian, target.potential.values, count, seed)
    while not draws and _is_sharp(pool) and _weighted(pool).is_borderline and count < MOST_DRAWS:
        tick("checking")
        pool = Pool(gaussian, target.potential.values, count := 4 * count, seed)
    evidence = _decisive(target, pool, response, seed, explain)
    ratios, k = pool.log_ratios, pool.pareto_k
    off = tuple(map(target.potential.name, evidence.worst))
    conclusive = response is not None or _is_sharp(pool) or not converged
    reliable = converged and conclusive and evidence.is_close
    if reliable and (derived := _derived_fault(target, pool, seed)) is not None:
        (evidence, off), reliable = derived, False
    if not converged:
        advice = "Not reliable: the fit did not converge, so deal with that first."
    elif not conclusive:
        off, failure = (), f"importance sampling fails (Pareto k = {k:.2f})"
        advice = f"Cannot tell: {failure}, and no other check works without gradients."
    elif reliable:
        tails = ", though the far tails are heavier than the Gaussian's" if k > K_LIMIT and _is_sharp(pool) else ""
        advice = f"Reliable: {evidence.name} confirms the means and sds{tails}."
    else:
        cause = f" {_cause(target, gaussian, response, seed, remedy)}." if explain else ""
        advice = f"Not reliable: {_fault(evidence, off)}.{cause}"
    elbo = float(ratios.mean()), float(ratios.std()) / math.sqrt(len(ratios))
    return Diagnosis(reliable, advice, conclusive, k, *elbo, *evidence.errors, pool.effective, evidence.name, off)


def _is_sharp(pool: Pool) -> bool:
    is_informative = pool.effective > EFFECTIVE_SHARE * pool.count
    return is_informative and largest_by_chance(len(pool.gaussian.loc), pool.effective) < SHARP


def _weighted(pool: Pool) -> Evidence:
    chance = largest_by_chance(len(pool.gaussian.loc), pool.effective) * (0.5 if _is_sharp(pool) else 1.5)
    return Evidence("importance sampling", *pool.errors, chance)


def _decisive(target: Target, pool: Pool, response: Response | None, seed: int, may_sample: bool) -> Evidence:
    gaussian, sharp, weighted = pool.gaussian, _is_sharp(pool), _weighted(pool)
    is_off = weighted.excess > (0 if sharp else weighted.chance)
    if response is None or (pool.effective > EFFECTIVE_SHARE * pool.count and is_off):
        return weighted
    if sharp and response.worst < SUSPECT:
        return weighted
    first_order = Evidence("linear response", response.mean_errors + response.skew_errors, response.spread_errors)
    if not SLIGHT < response.worst < GROSS:
        return first_order
    if 4 * target.allowance < CHAIN_POINTS:
        if target.linearise is None:
            return first_order
        # A large graph affords few draws, but has a second opinion that needs none.
        widening = (target.linearise(gaussian).precision.sd / gaussian.precision.sd).log()
        return replace(first_order, spreads=torch.maximum(first_order.spreads, widening))
    if not may_sample:
        return replace(first_order, spreads=first_order.spreads.clamp(min=SPREAD_LIMIT))
    if (drifted := _by_short_chains(target, gaussian, seed)) is not None:
        return drifted
    is_worst = response.excess == response.excess.max()
    return replace(first_order, spreads=first_order.spreads.clamp(min=SPREAD_LIMIT) * is_worst)


def _by_short_chains(target: Target, gaussian: Gaussian, seed: int) -> Evidence | None:
    """None if they stay close only because they do not mix, which near a Gaussian they would at once."""
    for factor in (1, 4):
        limits = factor * CHAIN_DRAWS, factor * CHAIN_BUDGET
        chains = run_chains(Space(target.potential, gaussian), *limits, seed, budget := Budget(target.potential))
        budget.resume()
        scores = (chains.draws.flatten(0, 1) - gaussian.loc) / gaussian.precision.sd
        chance = 0.5 * largest_by_chance(len(gaussian.loc), max(chains.effective, CHAIN_DRAWS))
        drifted = Evidence(SHORT_CHAINS, scores.mean(0), scores.std(0).log(), chance)
        if chains.effective < CHAIN_DRAWS / 2 or not drifted.is_borderline:
            break
    is_stuck = chains.exhausted and chains.effective < CHAIN_DRAWS / 2
    return None if drifted.is_close and is_stuck else drifted


def _derived_fault(target: Target, pool: Pool, seed: int) -> tuple[Evidence, tuple[str, ...]] | None:
    """The evidence against the deterministic sites and the predictors, and the names of the worst.

    A few draws clear most models. Where they do not, more decide.
    """
    if target.derived is None:
        return None
    gaussian, count, is_sharp = pool.gaussian, draw_count(target), _is_sharp(pool)
    if target.differentiable:
        found = first_order_errors(target, gaussian, count, seed)
        if float(Evidence("", *found.beyond(0)).badness.max()) < 0.5:
            return None
    if is_sharp or not target.differentiable:
        pool = Pool(gaussian, target.potential.values, affordable(4 * POOL_DRAWS, len(gaussian.loc)), seed)
        found = weighted_errors(target, pool)
    else:
        found = first_order_errors(target, gaussian, 4 * count, seed)
    evidence = Evidence("importance sampling" if is_sharp else "linear response", *found.beyond(0.7))
    names = tuple(dict.fromkeys(found.names[column] for column in evidence.worst))
    return (evidence, names) if names else None


def _fault(evidence: Evidence, off: tuple[str, ...]) -> str:
    faults, errors = [], evidence.errors
    if errors[0] >= MEAN_LIMIT:
        faults.append(f"means are off by up to {errors[0]:.2f} sd")
    if not errors[1] < SPREAD_LIMIT:
        narrow = not float(evidence.spreads[evidence.spreads.abs().argmax()]) < 0
        amount = f"by up to {math.expm1(errors[1]):.0%}" if errors[1] < 1 else "by a factor of 3 or more"
        faults.append(f"sds are too {'small' if narrow else 'large'} {amount}")
    return f"{evidence.name} finds that {' and '.join(faults)}, most of all for {', '.join(off)}"


def _cause(target: Target, gaussian: Gaussian, response: Response | None, seed: int, remedy: str) -> str:
    if (rounding := roughness(target.potential.values, gaussian)) > BLINDING_ROUNDING:
        return (
            f"Rounding moves the log density by {rounding:.2g} nats, which may be all that this check saw: use float64"
        )
    if gaussian.precision.structure == "blocks":
        return f"Blocks leave out correlations, and no Gaussian has skew: run result.refine(){remedy}"
    if response is not None and float(response.skew_errors.max()) > MEAN_LIMIT and response.worst < GROSS:
        return f"The skews of many unknowns add up, as in a hierarchy of small groups: run result.refine(){remedy}"
    if response is not None and response.worst < SLIGHT and float(response.mean_errors.max()) > MEAN_LIMIT:
        return "The posterior looks Gaussian, but this is not the best one: fit for longer, or run result.refine()"
    if response is not None and target.linearise is not None:
        return "Uncertain states bend the posterior, and a Gaussian shrinks to fit inside: run result.refine()"
    if response is not None and (scales := find_scales(target, gaussian, seed, most=1)):
        name = target.potential.name(scales[0])
        return f"The spreads of other unknowns depend on {name}, as in a hierarchy: run result.refine(){remedy}"
    return f"The posterior is skewed or heavy-tailed: run result.refine(){remedy}"


def with_modes(diagnosis: Diagnosis, target: Target, modes: list[Mode]) -> Diagnosis:
    """The verdict on the mode that scouting set out from, given those that matter."""
    best, home = modes[0], next((mode for mode in modes if mode.run is None), None)
    if len(modes) == 1 and home is best:
        return diagnosis
    if home is None:
        advice = (
            f"Not reliable: scouting found another mode that is {-diagnosis.elbo - best.loss:.0f} nats better"
            f"{best.cause and f', since {best.cause}'}. Run result.refine(), which moves there."
        )
        return replace(diagnosis, reliable=False, advice=advice, evidence="scouting")
    name = differing(target, modes)
    advice = f"Not reliable: {like_modes(target, modes)}, and this fit holds one. result.refine() mixes them."
    return replace(diagnosis, reliable=False, advice=advice, evidence="scouting", parameters=(name,))


def differing(target: Target, modes: list[Mode]) -> str:
    first, second = (mode.gaussian for mode in modes[:2])
    return target.potential.name(int(first.shifts(second.loc, first.precision.sd).argmax()))


def like_modes(target: Target, modes: list[Mode]) -> str:
    shares = ", ".join(
        f"{share:.0%}"
        for share in torch.tensor([-mode.loss for mode in modes], dtype=torch.float64, device="cpu").softmax(0).tolist()
    )
    name = differing(target, modes)
    return f"the posterior has {len(modes)} modes of like mass (about {shares}), which differ most in {name}"
