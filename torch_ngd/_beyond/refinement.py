"""Go on from a Gaussian to the right posterior, doing the least that the evidence calls for."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from .._core.algebra.gaussian import Gaussian
from .._core.control.loop import Run
from .._core.integration.batching import is_out_of_memory
from .._core.seeding import generator
from .chains.sampler import MAX_R_HAT, Chains, chain_count, default_budget, run_chains
from .chains.spaces import Nested, Space, Whitened
from .checks.importance import Pool, affordable
from .checks.response import respond
from .modes.scouting import Mode, scout
from .nesting.conditional import Carried, Conditional, Split
from .nesting.nodes import nest
from .nesting.scales import Scales, find_scales
from .posterior import Draws, Mixture, Posterior
from .target import Target, Tick
from .verdict import judgement as verdict
from .verdict.diagnosis import Diagnosis

# A Gaussian is left as it is if its estimated errors are below this.
CONFIRMED = 0.12
# The effective draws that chains run for, and the fewest that still count as reliable.
WANTED_DRAWS, ENOUGH_DRAWS = 2500, 1000
STORED_DRAWS, IMPORTANCE_DRAWS = 8000, 40_000
# The mixture stands without chains if, given the scales, the excess variance and the noise in the weights are below
# these. They are checked at this many nodes.
NESTED_EXCESS, NESTED_ERROR, CHECKED_NODES = 0.1, 0.08, 3
# Within a node the scales are blurred by this share of their sd given all else, so that no two draws are equal.
BLUR = 0.2
# Chains at nodes must spread over this many effective nodes for each scale, or over this share of all.
VISITED_PER_SCALE, VISITED_SHARE = 8, 0.7
# A least-squares problem with more unknowns than this is only linearised, and not sampled.
MAX_SAMPLED_GRAPH = 600


@dataclass(frozen=True)
class Refinement:
    gaussian: Gaussian
    diagnosis: Diagnosis
    actions: tuple[str, ...] = ()
    """What was done, in words."""
    posterior: Posterior | None = None
    """None where the Gaussian is the answer."""
    run: Run | None = None
    """The fit at a better mode, if it moved to one."""
    warns: bool = False
    """Whether the user must be told at once that this falls short."""


class Refiner:
    """`latest` always holds the best answer so far, so that an interrupt loses nothing."""

    def __init__(self, target: Target, gaussian: Gaussian, seed: int, budget: int | None, tick: Tick) -> None:
        self.target, self.potential, self.seed, self.tick = target, target.potential, seed, tick
        self.budget = budget or default_budget(target.potential)
        self.latest = Refinement(gaussian, Diagnosis(False, "Not reliable: it has yet to be checked."))

    def refine(self, loss: float, converged: bool, over: Sequence[int] | None) -> Refinement:
        start = self.latest

        def task() -> Refinement:
            self.latest = start
            self._refine(loss, converged, over)
            return self.latest

        def draws(found: Refinement) -> Tensor:
            return next(found.posterior.draws(8, generator(0))) if found.posterior else found.gaussian.generic_points()

        with torch.no_grad():
            return self.potential.fast_path.run(task, draws)

    def interrupted(self) -> Refinement:
        stopped = _failed(self.latest, "refinement was interrupted, and this is its best answer so far", ())
        return replace(stopped, actions=(*stopped.actions, "was interrupted"))

    def _did(self, action: str, **changes: object) -> None:
        self.latest = replace(self.latest, actions=(*self.latest.actions, action), **changes)  # type: ignore[arg-type]

    def _refine(self, loss: float, converged: bool, over: Sequence[int] | None, scouted: bool = False) -> None:
        target, gaussian, seed = self.target, self.latest.gaussian, self.seed
        self.tick("checking")
        response = verdict.linear_response(target, gaussian, seed) if target.differentiable else None
        if response is not None and target.linearise is not None and response.worst > verdict.SLIGHT and not over:
            return self._linearise(target.linearise)
        if response is not None and not scouted:
            modes = scout(
                target,
                Mode(gaussian, loss),
                seed,
                response.excess > verdict.SUSPECT if response.worst > verdict.GROSS else None,
                self.tick,
            )
            if len(modes) > 1:
                return self._mix(modes)
            if (run := modes[0].run) is not None:
                self._did(
                    f"moved to a mode that is {loss - modes[0].loss:.0f} nats better",
                    gaussian=modes[0].gaussian,
                    run=run,
                )
                return self._refine(modes[0].loss, True, over, scouted=True)
        if not over and (response is None or response.worst < verdict.GROSS):
            diagnosis = verdict.judge_locally(target, gaussian, response, converged, seed, "", tick=self.tick)
            if diagnosis.reliable and max(diagnosis.mean_error, diagnosis.spread_error) < CONFIRMED:
                return self._did("confirmed the Gaussian, and kept it", diagnosis=diagnosis)
        if response is None:
            return self._resample()

        scales = find_scales(target, gaussian, seed, tick=self.tick) if over is None else Scales(list(over), True)
        self.before = self.latest
        best = None
        for found in filter(None, self._attempts(scales)):
            rank = found.diagnosis.reliable, found.diagnosis.evidence == "chains", found.diagnosis.effective_draws
            if best is None or rank > best:
                best, self.latest = rank, found
            if found.diagnosis.reliable:
                return

    def _attempts(self, scales: Scales) -> Iterator[Refinement | None]:
        """The ways on from the Gaussian, cheapest first."""
        if scales.places and scales.enough:
            yield self._nested(scales.places, Conditional)
        plain = self._chains(self.before, Whitened(self.potential, self.before.gaussian))
        yield plain
        if scales.places:
            # Jumps between rough nodes succeed only over few scales: the one that held the chains up.
            culprits = [place for place in scales.places if self.potential.name(place) in plain.diagnosis.parameters]
            yield self._nested(culprits or scales.places[:2], Carried)

    def _mix(self, modes: list[Mode]) -> None:
        loc, source = modes[0].gaussian.loc, generator(self.seed, 7)
        shares = loc.new_tensor([-mode.loss for mode in modes]).softmax(0)
        counts = (shares * affordable(STORED_DRAWS, len(loc))).ceil().long().tolist()
        points = torch.cat(
            [mode.gaussian.at(mode.gaussian.noise(n, source)) for mode, n in zip(modes, counts, strict=True)]
        )
        advice = (
            f"Not reliable: {verdict.like_modes(self.target, modes)}. The draws mix a Gaussian at each, and there "
            "may be more. Rule out those that you do not mean with a prior or a constraint."
        )
        diagnosis = Diagnosis(False, advice, evidence="scouting", parameters=(verdict.differing(self.target, modes),))
        self._did(f"mixed {len(modes)} modes", diagnosis=diagnosis, posterior=Draws(points), warns=True)

    def _resample(self) -> None:
        gaussian = self.latest.gaussian
        pool = Pool(gaussian, self.potential.values, affordable(IMPORTANCE_DRAWS, len(gaussian.loc)), self.seed)
        reliable = pool.effective > max(ENOUGH_DRAWS, verdict.EFFECTIVE_SHARE * pool.count)
        word = "Reliable" if reliable else "Not reliable"
        advice = f"{word}: importance sampling has {pool.effective:,.0f} effective draws"
        advice += "." if reliable else ". Write the potential in torch, so that chains can use its gradient."
        diagnosis = Diagnosis(reliable, advice, effective_draws=pool.effective, evidence="importance sampling")
        points = pool.resampled(affordable(STORED_DRAWS, len(gaussian.loc)), generator(self.seed, 7))
        self._did("resampled by importance", diagnosis=diagnosis, posterior=Draws(points), warns=not reliable)

    def _linearise(self, linearise: Callable[[Gaussian], Gaussian]) -> None:
        advice = (
            "Not reliable as a joint posterior, which is curved: the marginals are those of the problem linearised "
            "at its mode, as in other least-squares solvers, and draws will cut its corners."
        )
        gaussian, diagnosis = linearise(self.latest.gaussian), Diagnosis(False, advice, evidence="linear response")
        self._did("took the Gauss–Newton covariance", gaussian=gaussian, diagnosis=diagnosis)
        if len(gaussian.loc) <= MAX_SAMPLED_GRAPH:
            sampled = self._chains(self.latest, Whitened(self.potential, gaussian))
            self.latest = sampled if sampled.diagnosis.reliable else self.latest

    def _nested(self, places: list[int], kind: type[Conditional]) -> Refinement | None:
        gaussian = self.before.gaussian
        split = Split.of(places, gaussian.loc)
        try:
            conditional = kind(self.potential, gaussian, split, self.seed)
            found = nest(conditional, gaussian, self.seed, self.tick)
        except (NotImplementedError, RuntimeError) as error:
            if is_out_of_memory(error) or ("derivative" not in str(error) and "differentiate" not in str(error)):
                raise
            return None  # Autograd has no second derivative of the model, which chains do not need.
        if found is None:
            return None
        units = split.join(
            torch.eye(len(places), device="cpu").to(gaussian.loc), gaussian.loc.new_zeros(len(places), len(split.rest))
        )
        blur = BLUR * (units * gaussian.precision.times(units)).sum(1).rsqrt()
        mixture, log_cells = Mixture.of(found, split, conditional.structure, blur)
        names = tuple(map(self.potential.name, places))
        action = f"nested the fit over {', '.join(names)} at {len(found.nodes)} nodes"
        advice = f"Reliable: given its scales the posterior is Gaussian, and {found.effective:.0f} nodes are effective."
        diagnosis = Diagnosis(True, advice, effective_draws=found.effective, evidence="nesting")
        nested = replace(self.before, diagnosis=diagnosis, actions=(*self.before.actions, action), posterior=mixture)
        if found.problem:
            return _failed(nested, f"{found.problem}. Check the priors of the scales, or run NUTS", names)
        # Even a constant Hessian needs one check, since it does not show a kink.
        sound = found.standard_error < NESTED_ERROR and not conditional.needs_chains
        if sound and self._is_gaussian_at_nodes(mixture, 1 if conditional.is_exact else CHECKED_NODES):
            return nested
        if self.latest is self.before:
            self.latest = _failed(nested, "given its scales, the posterior is still not Gaussian", ())
        space = Nested(self.potential, mixture, log_cells)
        sampled = self._chains(nested, space)
        assert isinstance(sampled.posterior, Draws)
        mixture.blurred(sampled.posterior.locs, generator(self.seed, 8))
        visited = float(space.visits.sum() ** 2 / space.visits.square().sum())
        if visited < min(VISITED_PER_SCALE * len(places), VISITED_SHARE * found.effective):
            return _failed(sampled, "the chains put the scales where the nodes are few. Run NUTS", names)
        return sampled

    def _is_gaussian_at_nodes(self, mixture: Mixture, nodes: int) -> bool:
        split, weights = mixture.split, mixture.weights
        # From narrow to wide, since the wider a node's Gaussian, the more of the model's bends it meets.
        order = mixture.sds.log().sum(1).argsort()
        levels = torch.linspace(0.9, 0.1, nodes, device="cpu").to(weights) if nodes > 1 else weights.new_tensor([0.5])
        count = min(512, max(64, self.target.allowance // 16))
        for index in order[torch.searchsorted(weights[order].cumsum(0), levels)].tolist():
            self.tick("checking")

            def gradients(rest: Tensor, held: Tensor = mixture.locs[index, split.held]) -> tuple[Tensor, Tensor]:
                values, slopes = self.potential.gradients(split.join(held, rest))
                return values, slopes[:, split.rest]

            response = respond(gradients, mixture.component(index), count, self.seed)
            if (
                max(response.worst, float(response.mean_errors.max()), float(response.spread_errors.max()))
                > NESTED_EXCESS
            ):
                return False
        return True

    def _chains(self, base: Refinement, space: Space) -> Refinement:
        chains = run_chains(space, chain_count(self.potential), WANTED_DRAWS, self.budget, self.seed, self.tick)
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
        action = f"ran {chains.draws.shape[1]} Hamiltonian chains for {chains.gradients:,} gradients each"
        draws = Draws(chains.draws.flatten(0, 1), chains.draws.shape[1])
        sampled = replace(base, diagnosis=diagnosis, actions=(*base.actions, action), posterior=draws)
        slowest = self.potential.name(chains.slowest)
        problem = self._chains_problem(chains, facts, slowest)
        return sampled if problem is None else _failed(sampled, problem, (slowest,))

    def _chains_problem(self, chains: Chains, facts: str, slowest: str) -> str | None:
        if chains.diverges:
            return (
                f"the chains diverge, so they may miss a funnel or a wall ({facts}). Name its scales with over=, "
                "or reparameterise the model"
            )
        if chains.effective < ENOUGH_DRAWS or not chains.r_hat < MAX_R_HAT:
            return (
                f"the budget of {self.budget:,} gradients ran out before the chains agreed on {slowest} ({facts}). "
                "Pass a larger budget=, or reparameterise the model"
            )
        return None


def _failed(refinement: Refinement, problem: str, names: tuple[str, ...]) -> Refinement:
    diagnosis = replace(refinement.diagnosis, reliable=False, advice=f"Not reliable: {problem}.", parameters=names)
    return replace(refinement, diagnosis=diagnosis, warns=True)
