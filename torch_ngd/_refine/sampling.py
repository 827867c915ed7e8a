"""Refine by chains, in coordinates that follow the model's scales."""

from __future__ import annotations

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np
import torch

from .._base.chance import largest_by_chance
from .._chains.budget import Budget
from .._chains.coordinates import Followed
from .._chains.following import follow
from .._chains.groups import GroupMoves, independent_groups
from .._chains.sampler import DRAWS_PER_EFFECTIVE, MAX_R_HAT, Chains, Space, run_chains
from .._compiler.program.form import Program, UntraceableError
from .._compiler.program.rewriting import expanded
from .._core.algebra.gaussian import Gaussian
from .._factors.scales import find_scales
from .._verdict import scales as measured
from .._verdict.diagnosis import Diagnosis
from .._verdict.modes.symmetry import Symmetry
from .._verdict.target import Target
from .answer import Merit, Refinement
from .posterior import Draws

# Chains run until the slowest unknown has the first number of effective draws, and are reliable with the second.
WANTED, TOLERATED = 600, 400
# Of many unknowns that mix as usual, chance puts the worst mean this many sds off.
TYPICAL_ERROR = 0.125
# Chains start from the Gaussian, so even unmixed they are no worse than it, once they have this many draws.
USABLE_DRAWS, USABLE_R_HAT = 250, 1.2


def sampled(
    target: Target,
    base: Refinement,
    over: Sequence[int] | None,
    orders: Sequence[tuple[int, int]],
    seed: int,
    budget: Budget,
    symmetry: Symmetry | None = None,
) -> Refinement:
    """The `orders` hold in the model's own coordinates, so with any the chains stay in those.

    With a `symmetry`, they need agree only on what that leaves unchanged.
    """
    gaussian, potential = base.gaussian, target.potential
    space = Space(potential, gaussian, orders=orders) if orders else _space(target, gaussian, over, seed, budget)
    space = space if symmetry is None else replace(space, watched=symmetry.invariants)
    fewest = math.ceil(DRAWS_PER_EFFECTIVE * (largest_by_chance(len(gaussian.loc)) / TYPICAL_ERROR) ** 2)
    reported = (target.constrain or torch.clone) if symmetry is None else None
    chains = space.potential.fast_path.run(
        partial(run_chains, space, WANTED, budget.left, seed, budget, fewest, reported),
        lambda found: None if found.stopped else found.last,
        spent=potential.fast_path.spent,
    )
    is_followed = space.potential is not potential
    return _judged(target, base, chains, ", with the effects partly non-centred" if is_followed else "", budget)


def _space(target: Target, gaussian: Gaussian, over: Sequence[int] | None, seed: int, budget: Budget) -> Space:
    potential = target.potential
    budget.tick("finding scales")
    smooth = _smooth_program(target, gaussian)
    if over:
        scales = list(over)
    elif smooth is None:
        scales = measured.find_scales(target, gaussian, seed, tick=budget.tick)
    else:
        scales = potential.ranks.gather(np.flatnonzero(find_scales(smooth)).tolist())[0]
    coordinates = follow(potential, gaussian, smooth, scales, seed, partial(budget.tick, "finding scales"))
    space = Space(potential, gaussian, scales=scales)
    if coordinates.slopes is not None or coordinates.effects:
        followed, centred = Followed(potential, coordinates), replace(gaussian, loc=torch.zeros_like(gaussian.loc))
        scales = scales if coordinates.slopes is None else coordinates.slopes.places.tolist()
        space = Space(followed, centred, lambda offsets: coordinates.forward(offsets)[0], scales)
    if smooth is None:
        return space
    plates, centre = target.grouping(gaussian.loc).plates, gaussian.loc - space.gaussian.loc
    found = independent_groups(space.potential, space.gaussian.loc, plates, scales)
    return replace(space, groups=[GroupMoves(each, centre) for each in found])


def _smooth_program(target: Target, gaussian: Gaussian) -> Program | None:
    program = None
    with suppress(UntraceableError):
        program = expanded(target.potential.fast_path.program(gaussian.loc), smooth=True)
    return program if all(target.potential.ranks.gather(program is not None)) else None


def _judged(target: Target, base: Refinement, chains: Chains, how: str, budget: Budget) -> Refinement:
    facts = f"{chains.effective:,.0f} effective draws, R̂ = {chains.r_hat:.3f} and {chains.divergences} divergences"
    spent = ", though their budget ran out" if chains.exhausted else ""
    diagnosis = Diagnosis(
        True,
        f"Reliable: the chains agree, with {facts}{spent}.",
        effective_draws=chains.effective,
        evidence="chains",
        r_hat=chains.r_hat,
        divergences=chains.divergences,
    )
    count, points = chains.draws.shape[1], chains.draws.flatten(0, 1)
    action = f"ran {count} Hamiltonian chains for {chains.gradients:,} gradients each{how}"
    found = base.after(action, diagnosis=diagnosis, posterior=Draws(points, count), merit=Merit.FINAL, warns=False)
    slowest = target.potential.name(chains.slowest)
    merit = Merit.MIXED_CHAINS if chains.r_hat < USABLE_R_HAT else Merit.UNMIXED_CHAINS
    merit = merit if len(points) >= USABLE_DRAWS else Merit.WORSE
    if chains.diverges:
        problem = f"the chains diverge even with smaller steps, so they may miss a funnel or a wall ({facts})"
        return found.failed(f"{problem}. Reparameterise the model", (slowest,), merit)
    if chains.effective < TOLERATED or not chains.r_hat < MAX_R_HAT:
        problem = f"the budget of {budget.gradients:,} gradients ran out before the chains agreed on {slowest}"
        return found.failed(
            f"{problem} ({facts}). Pass a larger budget=, or reparameterise the model", (slowest,), merit
        )
    return found
