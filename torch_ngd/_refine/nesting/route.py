"""Nest a model over its scales, where that is quicker than chains and its joint draws are right."""

from __future__ import annotations

import math
from dataclasses import replace

import torch
from torch import Tensor

from ..._base import costs
from ..._base.seeding import generator
from ..._chains.budget import Budget
from ..._factors.model import Factors
from ..._verdict.checks.importance import systematic_resample
from ..._verdict.diagnosis import Diagnosis
from ..._verdict.target import Target
from ..answer import Merit, Refinement
from ..mixture import Mixture
from .bias import conditional_error, error_at
from .factored import Factored
from .nodes import FIRST_ROUND, MOST_COVERED, Nest, Placer
from .profiles import draw_chart

# The mixture stands if, given the scales, its errors are below this.
NESTED_ERROR = 0.1
# Draws leave their nodes only if the move's error has less than this squared length, in conditional sds.
MOVE_ERROR, MOVED_NODES, MOVED_DRAWS = 0.1, 8, 3


class UnfitError(Exception):
    """Nesting does not suit the model. The message completes "because …"."""


def nested(target: Target, base: Refinement, factors: Factors, seed: int, budget: Budget, insists: bool) -> Refinement:
    budget.tick("nesting")
    fitter = Factored(target, base.gaussian, factors, budget.spend)
    patience = math.inf if insists else costs.nesting_patience(target.potential.size)

    def afford(nodes: int) -> bool:
        return budget.affords(nodes * fitter.microseconds, patience)

    count, may_be_many = len(fitter.axes), insists or target.is_large or fitter.is_exact
    if not afford(FIRST_ROUND * count) or (count > MOST_COVERED and not may_be_many):
        raise UnfitError(f"chains cost less than nodes over {count} scales")
    if (centre := fitter.centre()) is None:
        raise UnfitError("no Gaussian fits the other unknowns at the fit's scales")
    if fitter.has_small_groups and budget.chains_microseconds < costs.QUICK_CHAINS and not insists:
        raise UnfitError("its groups are small, and chains are quick")
    if not (central := error_at(target, fitter, centre, seed)).error < NESTED_ERROR:
        raise UnfitError("given its scales, the posterior is still not Gaussian")
    if (chart := draw_chart(fitter, centre, budget.tick)) is None:
        raise UnfitError("no Gaussian fits the other unknowns beside the fit's scales")
    placer, skews = Placer(fitter, chart, centre, seed, afford), fitter.skews(centre)
    if (found := placer.nest()) is None:
        raise UnfitError("the nodes could not follow the scales' posterior in less time than chains take")
    bias = central if found.problem else conditional_error(target, fitter, found, central, NESTED_ERROR, seed)
    if not bias.error < NESTED_ERROR:
        raise UnfitError("at some likely scales, the posterior is still not Gaussian")
    mixture = Mixture.of(found := found.corrected(bias), fitter.split, fitter.structure, skews, moves=True)
    if not found.problem and not _move_error(target, mixture, seed) < MOVE_ERROR:
        if (found := placer.enough_to_stay()) is None:
            raise UnfitError("its draws must stay at their nodes, and enough of those cost more than chains")
        mixture = Mixture.of(found := found.corrected(bias), fitter.split, fitter.structure, skews, moves=False)
    evidence = float(found.log_masses.logsumexp(0)), math.hypot(found.quadrature_error, bias.gap / 2)
    return _answer(target, base, replace(mixture, evidence=None if found.problem else evidence), found)


def _move_error(target: Target, mixture: Mixture, seed: int) -> float:
    """A right move changes φ by the same amount for all of a node's draws. One that is off by δ adds δ·ε to that."""
    source, variances = generator(seed, 10), list[Tensor]()
    for index in systematic_resample(mixture.weights, MOVED_NODES, source).tolist():
        points = mixture.at_node(index, mixture.noise(MOVED_DRAWS, source))
        shares = torch.rand(len(mixture.split.held), generator=source, dtype=points.dtype, device="cpu")
        moved = mixture.moved(index, points, shares.expand(MOVED_DRAWS, -1))
        before, after = target.potential.values(torch.cat([points, moved])).chunk(2)
        variances.append((after - before).var())
    return float(torch.stack(variances).mean())


def _answer(target: Target, base: Refinement, mixture: Mixture, found: Nest) -> Refinement:
    names = tuple(map(target.potential.name, mixture.split.held.tolist()))
    shape = "Gaussian" if mixture.skews is None else "Gaussian, but for small groups' effects, which are by quadrature"
    advice = f"Reliable: given its scales the posterior is {shape}, and {found.effective:.0f} nodes are effective."
    diagnosis = Diagnosis(True, advice, effective_draws=found.effective, evidence="nesting")
    action = f"nested the fit over {', '.join(names)} at {len(found.nodes)} nodes"
    answer = base.after(action, diagnosis=diagnosis, posterior=mixture, merit=Merit.FINAL)
    if found.problem:
        return answer.failed(f"{found.problem}. Check the priors of the scales", names, Merit.ROUGH_NESTING)
    return answer
