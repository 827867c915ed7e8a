"""Answers for what chains cannot serve: separate modes, a symmetry, no gradient, or a large curved graph."""

from __future__ import annotations

import torch

from .._base.chance import largest_by_chance
from .._base.seeding import generator
from .._verdict import judgement as verdict
from .._verdict.checks.importance import Pool, affordable
from .._verdict.diagnosis import Diagnosis
from .._verdict.modes.scouting import Mode
from .._verdict.modes.symmetry import Symmetry
from .._verdict.target import Target
from .answer import Merit, Refinement
from .posterior import Draws
from .sampling import TYPICAL_ERROR, WANTED

# Twice the draws of a summary are stored. They are resampled from five times as many, so that few repeat.
STORED_DRAWS, IMPORTANCE_DRAWS = 8000, 40_000


def mixed(target: Target, base: Refinement, modes: list[Mode], seed: int) -> Refinement:
    loc, source = modes[0].gaussian.loc, generator(seed, 7)
    shares = loc.new_tensor([-mode.loss for mode in modes]).softmax(0)
    counts = (shares * affordable(STORED_DRAWS, len(loc))).ceil().long().tolist()
    points = [mode.gaussian.at(mode.gaussian.noise(n, source)) for mode, n in zip(modes, counts, strict=True)]
    problem = (
        f"{verdict.like_modes(target, modes)}. The draws mix a Gaussian at each, and there may be more. Rule "
        "out those that you do not mean with a prior or a constraint"
    )
    diagnosis = Diagnosis(False, "", evidence="scouting")
    found = base.after(f"mixed {len(modes)} modes", diagnosis=diagnosis, posterior=Draws(torch.cat(points)))
    return found.failed(problem, (verdict.differing(target, modes),), Merit.FINAL)


def scattered(sampled: Refinement, symmetry: Symmetry, seed: int) -> Refinement:
    """From chains that had to agree only on what the symmetry leaves unchanged."""
    posterior = sampled.posterior
    assert isinstance(posterior, Draws)
    points = Draws(symmetry.scattered(posterior.locs, generator(seed, 7)), posterior.chains)
    return sampled.after("spread the draws over the symmetry", posterior=points)


def unidentified(found: Refinement, symmetry: Symmetry) -> Refinement:
    sound = "What that leaves unchanged, such as predictions and the other variables, is sound: the chains agree on it"
    rest = sound if found.diagnosis.reliable else f"Besides, {found.problem}"
    return found.failed(f"{symmetry.problem}. {rest}", symmetry.names, found.merit)


def resampled(target: Target, base: Refinement, seed: int) -> Refinement:
    dim = len(base.gaussian.loc)
    pool = Pool(base.gaussian, target.potential.values, affordable(IMPORTANCE_DRAWS, dim), seed)
    facts = f"importance sampling has {pool.effective:,.0f} effective draws"
    diagnosis = Diagnosis(True, f"Reliable: {facts}.", effective_draws=pool.effective, evidence="importance sampling")
    points = Draws(pool.resampled(affordable(STORED_DRAWS, dim), generator(seed, 7)))
    found = base.after("resampled by importance", diagnosis=diagnosis, posterior=points, merit=Merit.FINAL)
    is_sharp = largest_by_chance(dim, pool.effective) < TYPICAL_ERROR
    if is_sharp and pool.effective > max(WANTED, verdict.EFFECTIVE_SHARE * pool.count):
        return found
    return found.failed(f"{facts}. Write the potential in torch, so that chains can use its gradient", (), Merit.FINAL)


def linearised(target: Target, base: Refinement) -> Refinement:
    assert target.linearise is not None
    advice = (
        "Not reliable as a joint posterior, which is curved: the marginals are those of the problem linearised "
        "at its mode, as in other least-squares solvers, and draws will cut its corners."
    )
    diagnosis = Diagnosis(False, advice, evidence="linear response")
    gaussian = target.linearise(base.gaussian)
    return base.after("took the Gauss–Newton covariance", gaussian=gaussian, diagnosis=diagnosis)
