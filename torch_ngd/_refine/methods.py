"""The ways on from a Gaussian. Each takes the answer so far, and returns another."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from .._base.seeding import generator
from .._chains.budget import Budget, chain_count
from .._chains.sampler import MAX_R_HAT, Chains, run_chains
from .._chains.spaces import Space, Whitened
from .._core.algebra.gaussian import Gaussian
from .._verdict import judgement as verdict
from .._verdict.checks.importance import Pool, affordable
from .._verdict.diagnosis import Diagnosis
from .._verdict.modes.scouting import Mode
from .._verdict.target import Target
from .answer import Merit, Refinement
from .at_nodes import Nested
from .nesting.bias import conditional_error, error_at
from .nesting.nodes import FIRST_ROUND, MANY_SCALES, Nest, nest
from .posterior import Draws, Mixture

# Chains run until the worst of all their estimates is off by about the first number of sds, and are reliable with the
# second. These leave room within the verdict's own limits.
WANTED_ERROR, TOLERATED_ERROR, FEWEST_EFFECTIVE = 0.105, 0.125, 600
STORED_DRAWS, IMPORTANCE_DRAWS = 8000, 40_000
# Chains start from the Gaussian, so even unmixed they are no worse than it, once they have this many draws.
USABLE_DRAWS, USABLE_R_HAT = 250, 1.2
# The mixture stands without chains if, given the scales, its errors and the noise in its weights are below these.
NESTED_ERROR, NESTED_NOISE = 0.1, 0.08
# Chains at nodes must spread over this many effective nodes for each scale, or over this share of all.
VISITED_PER_SCALE, VISITED_SHARE = 8, 0.7
# Chains that take fewer microseconds than this are run even where small groups' means and sds are right without.
QUICK_CHAINS = 7e5
MAX_RECENTRED = 1500


@dataclass(frozen=True)
class Nesting:
    answer: Refinement
    mixture: Mixture
    log_cells: Tensor
    effective: float
    is_whole: bool
    """Whether the nodes cover the scales' posterior, so that chains could mend the rest."""


@dataclass(frozen=True)
class Methods:
    target: Target
    seed: int
    budget: Budget

    def mixed(self, base: Refinement, modes: list[Mode]) -> Refinement:
        loc, source = modes[0].gaussian.loc, generator(self.seed, 7)
        shares = loc.new_tensor([-mode.loss for mode in modes]).softmax(0)
        counts = (shares * affordable(STORED_DRAWS, len(loc))).ceil().long().tolist()
        points = [mode.gaussian.at(mode.gaussian.noise(n, source)) for mode, n in zip(modes, counts, strict=True)]
        problem = (
            f"{verdict.like_modes(self.target, modes)}. The draws mix a Gaussian at each, and there may be more. Rule "
            "out those that you do not mean with a prior or a constraint"
        )
        diagnosis = Diagnosis(False, "", evidence="scouting")
        found = base.after(f"mixed {len(modes)} modes", diagnosis=diagnosis, posterior=Draws(torch.cat(points)))
        return found.failed(problem, (verdict.differing(self.target, modes),), Merit.FINAL)

    def resampled(self, base: Refinement) -> Refinement:
        dim = len(base.gaussian.loc)
        pool = Pool(base.gaussian, self.target.potential.values, affordable(IMPORTANCE_DRAWS, dim), self.seed)
        facts = f"importance sampling has {pool.effective:,.0f} effective draws"
        diagnosis = Diagnosis(
            True, f"Reliable: {facts}.", effective_draws=pool.effective, evidence="importance sampling"
        )
        points = Draws(pool.resampled(affordable(STORED_DRAWS, dim), generator(self.seed, 7)))
        found = base.after("resampled by importance", diagnosis=diagnosis, posterior=points, merit=Merit.FINAL)
        if pool.effective > max(_effective_for(TOLERATED_ERROR, dim), verdict.EFFECTIVE_SHARE * pool.count):
            return found
        return found.failed(
            f"{facts}. Write the potential in torch, so that chains can use its gradient", (), Merit.FINAL
        )

    def linearised(self, base: Refinement) -> Refinement:
        assert self.target.linearise is not None
        advice = (
            "Not reliable as a joint posterior, which is curved: the marginals are those of the problem linearised "
            "at its mode, as in other least-squares solvers, and draws will cut its corners."
        )
        diagnosis = Diagnosis(False, advice, evidence="linear response")
        gaussian = self.target.linearise(base.gaussian)
        return base.after("took the Gauss–Newton covariance", gaussian=gaussian, diagnosis=diagnosis)

    def nested(self, base: Refinement, conditional: Any, patience: float, for_chains: bool) -> Nesting | None:
        """It may cost `patience` times what chains would. Unless `for_chains`, it is dropped if it needs them."""
        target, budget, afford = self.target, self.budget, partial(self.budget.affords, patience=patience)
        if not afford(FIRST_ROUND * len(conditional.axes) * conditional.microseconds):
            return None
        if (centre := conditional.centre()) is None:
            return None
        prefers_chains = conditional.has_small_groups and budget.chains_microseconds < QUICK_CHAINS
        central = math.inf, 0.0
        if not (conditional.needs_chains or prefers_chains):
            central = error_at(target, conditional, centre, self.seed)
        if not (central[0] < NESTED_ERROR or for_chains):
            return None
        # Small chains are surer than more rounds of nodes over many scales.
        one_round = len(conditional.axes) > MANY_SCALES and not (for_chains or target.is_large)
        found = nest(conditional, centre, self.seed, budget.tick, lambda cost: afford(cost) and not one_round)
        if found is None:
            return None
        error, gap = math.inf, 0.0
        if not found.problem and found.standard_error < NESTED_NOISE and central[0] < NESTED_ERROR:
            error, gap, tilts = conditional_error(
                target, conditional, found, central, NESTED_ERROR, self.seed, budget.tick
            )
            found = found.corrected(gap, tilts) if error < NESTED_ERROR else found
        return self._mixed_over(base, conditional, found, gap if error < NESTED_ERROR else None)

    def _mixed_over(self, base: Refinement, conditional: Any, found: Nest, gap: float | None) -> Nesting:
        """`gap` is what was added to the nodes' ELBOs. It is None if they are not to be relied on."""
        mixture, log_cells = Mixture.of(found, conditional.split, conditional.structure)
        names = tuple(map(self.target.potential.name, conditional.split.held.tolist()))
        shape = "Gaussian"
        if conditional.has_small_groups:
            shape += ", but for small groups' effects, whose means and sds come from quadrature"
        advice = f"Reliable: given its scales the posterior is {shape}, and {found.effective:.0f} nodes are effective."
        diagnosis = Diagnosis(True, advice, effective_draws=found.effective, evidence="nesting")
        action = f"nested the fit over {', '.join(names)} at {len(found.nodes)} nodes"
        answer = base.after(action, diagnosis=diagnosis, posterior=mixture, merit=Merit.FINAL)
        if found.problem:
            answer = answer.failed(f"{found.problem}. Check the priors of the scales", names, Merit.UNMIXED_CHAINS)
            return Nesting(answer, mixture, log_cells, found.effective, False)
        if gap is not None:
            evidence = float(found.log_masses.logsumexp(0)), math.hypot(found.quadrature_error, gap / 2)
            answer = replace(answer, posterior=replace(mixture, evidence=evidence))
        else:
            merit = Merit.UNMIXED_CHAINS if conditional.needs_chains else Merit.ROUGH_NESTING
            answer = answer.failed("given its scales, the posterior is still not Gaussian", (), merit)
        return Nesting(answer, mixture, log_cells, found.effective, True)

    def sampled(
        self, base: Refinement, start: Gaussian, orders: Sequence[tuple[int, int]], is_last: bool
    ) -> Refinement:
        """By chains in the coordinates of `start`, and with the model's funnels taken out if the front end can."""
        target = self.target
        may_recentre = len(start.loc) <= MAX_RECENTRED and not orders  # Those hold in the model's own coordinates.
        recentred = target.recentre(start) if target.recentre and may_recentre else None
        if recentred is None:
            return self._judged(base, self._run(Whitened(target.potential, start), orders, is_last), "")
        potential, gaussian = recentred
        chains = potential.fast_path.run(
            lambda: self._run(Whitened(potential, gaussian), orders, is_last, potential.original),
            lambda found: None if found.stopped else found.draws[-1],
        )
        draws = potential.original(chains.draws.flatten(0, 1)).view_as(chains.draws)
        return self._judged(base, replace(chains, draws=draws), ", with the effects partly non-centred")

    def sampled_at_nodes(self, nesting: Nesting) -> Refinement:
        space = Nested(self.target.potential, nesting.mixture, nesting.log_cells)
        chains = self._run(space, (), is_last=False)
        draws, visited = space.smoothed(chains.draws.flatten(0, 1), generator(self.seed, 8))
        found = self._judged(nesting.answer, replace(chains, draws=draws.view_as(chains.draws)), "")
        held = nesting.mixture.split.held.tolist()
        if chains.stopped or visited >= min(VISITED_PER_SCALE * len(held), VISITED_SHARE * nesting.effective):
            return found
        names = tuple(map(self.target.potential.name, held))
        return found.failed("the chains put the scales where the nodes are few. Run NUTS", names, Merit.UNMIXED_CHAINS)

    def _run(
        self,
        space: Space,
        orders: Sequence[tuple[int, int]],
        is_last: bool,
        original: Callable[[Tensor], Tensor] = lambda points: points,
    ) -> Chains:
        def reported(draws: Tensor) -> Tensor:
            points = original(draws.flatten(0, 1))
            return (points if self.target.constrain is None else self.target.constrain(points)).view_as(draws)

        wanted, count = _effective_for(WANTED_ERROR, space.dim), chain_count(self.target.potential)
        share = self.budget.left if is_last else 2 * self.budget.left // 3
        return run_chains(space, count, wanted, share, self.seed, self.budget, orders, not is_last, reported=reported)

    def _judged(self, base: Refinement, chains: Chains, how: str) -> Refinement:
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
        (_, count, dim), points = chains.draws.shape, chains.draws.flatten(0, 1)
        action = f"ran {count} Hamiltonian chains for {chains.gradients:,} gradients each{how}"
        found = base.after(action, diagnosis=diagnosis, posterior=Draws(points, count), merit=Merit.FINAL, warns=False)
        slowest = self.target.potential.name(chains.slowest)
        merit = Merit.MIXED_CHAINS if chains.r_hat < USABLE_R_HAT else Merit.UNMIXED_CHAINS
        merit = merit if len(points) >= USABLE_DRAWS else Merit.WORSE
        if chains.diverges:
            problem = f"the chains diverge even with smaller steps, so they may miss a funnel or a wall ({facts})"
            return found.failed(f"{problem}. Reparameterise the model", (slowest,), merit)
        if chains.effective < _effective_for(TOLERATED_ERROR, dim) or not chains.r_hat < MAX_R_HAT:
            problem = f"the budget of {self.budget.gradients:,} gradients ran out before the chains agreed on {slowest}"
            return found.failed(
                f"{problem} ({facts}). Pass a larger budget=, or reparameterise the model", (slowest,), merit
            )
        return found


def _effective_for(error: float, dim: int) -> float:
    """The draws with which chance puts the worst of D means about this many sds off."""
    return max(verdict.worst_chance(dim, 1) ** 2, FEWEST_EFFECTIVE * TOLERATED_ERROR**2) / error**2
