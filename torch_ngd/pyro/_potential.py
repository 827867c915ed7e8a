"""A Pyro model as a potential over its unconstrained latents."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import pyro
import torch
from pyro.distributions import Unit
from pyro.distributions.util import scale_and_mask
from torch import Tensor

from .._core.algebra.gaussian import working_dtype
from .._core.integration.distributed import Ranks
from .._core.integration.potential import Footprint, Potential
from .._core.seeding import derive, generator, seeded
from . import _checks
from ._enumeration import marginal_log_prob
from ._execution import Execution, Message, Program, is_derived, is_enumerated, unchecked
from ._sites import Layout


@dataclass
class Survey:
    """What one plain run of the model has shown."""

    plate_nesting: int | None = None
    """Set where the model has discrete sites to sum out."""
    period: int = 0
    """The batches in one pass over the largest plate that we subsample."""
    own_batches: bool = False
    """Whether the model picks a batch itself, or is otherwise random."""
    params: dict[str, Tensor] = field(default_factory=dict)
    """The unconstrained tensors behind its `pyro.param` sites."""
    derived: dict[str, int] = field(default_factory=dict)
    """The size of each deterministic site that can be reported."""
    masked_out: dict[str, Tensor] = field(default_factory=dict)
    unused: dict[str, Tensor] = field(default_factory=dict)
    """Latent events that are masked out and that nothing reads."""
    shared: frozenset[str] = frozenset()
    """Sites that are the same on every rank."""

    @property
    def noisy(self) -> bool:
        return self.period > 0 or self.own_batches


class ModelPotential(Potential):
    """φ = −ln p(x, data) − ln|∂x/∂u| at the unconstrained point u."""

    source = "model"

    def __init__(self, program: Program, layout: Layout, seed: int = 0, ranks: Ranks | None = None) -> None:
        super().__init__(self._evaluate, layout.dtype)
        self.program, self.layout, self.base_seed = program, layout, seed
        self.ranks = ranks or Ranks(None, torch.device("cpu"))
        self.survey = Survey()
        self.step = 0
        self._strict = pyro.distributions.is_validation_enabled()
        self._orders: dict[str, tuple[int, Tensor]] = {}

    def name(self, index: int) -> str:
        return self.layout.name(index)

    def context(self) -> Any:
        return unchecked()

    def move_to(self, step: int) -> None:
        """Select the batch, and the random numbers, of this step."""
        self.step, self.seed = step, derive(self.base_seed, step)

    def _batch(self, plate: str, size: int, count: int) -> Tensor:
        # Shuffled passes cancel most of the noise that independent batches would leave.
        sweep, position = divmod(self.step, size // count)
        if plate not in self._orders or self._orders[plate][0] != sweep or len(self._orders[plate][1]) != size:
            source = generator(self.base_seed, sweep, *plate.encode())
            self._orders[plate] = sweep, torch.randperm(size, generator=source)
        return self._orders[plate][1][position * count : (position + 1) * count]

    def run(self, point: Tensor) -> Execution:
        return Execution(self.program, self.layout, point, self._batch, self.survey.plate_nesting)

    def _plain_run(self, point: Tensor) -> Execution:
        with seeded(self.seed):
            return self.run(point.to(self.dtype))

    def _evaluate(self, point: Tensor) -> Tensor:
        return self._total(self.run(point))

    def _log_prob(self, site: Message) -> Tensor:
        value, hidden = site["value"], self.survey.masked_out.get(site["name"])
        if hidden is not None:
            # A masked NaN would still reach the gradient.
            hidden = hidden.reshape(hidden.shape + (1,) * len(site["fn"].event_shape))
            value = torch.where(hidden, _checks.feasible_like(site), value)
        return site["fn"].log_prob(value, *site["args"], **site["kwargs"])

    def _terms(self, run: Execution) -> dict[str, Tensor]:
        """The log density of each site; those that depend on enumerated values come as one term."""
        terms, coupled = {}, []
        nesting, dtype = self.survey.plate_nesting, working_dtype(next(iter(run.free.values())).device)
        for name, site in run.sites.items():
            if site["mask"] is False or site["infer"].get("_deterministic"):
                continue
            log_prob = self._log_prob(site)
            if nesting is not None and (log_prob.dim() > nesting or "_enumerate_dim" in site["infer"]):
                coupled.append({**site, "unscaled_log_prob": log_prob})
                continue
            scale = site["scale"]
            if isinstance(scale, Tensor):
                log_prob, scale = log_prob * scale, 1.0
            term = _sum(scale_and_mask(log_prob, mask=site["mask"]), dtype)
            terms[name] = term if scale == 1 else term * scale
        if coupled:
            terms[" and ".join(site["name"] for site in coupled)] = marginal_log_prob(coupled).to(dtype)
        return terms

    def _total(self, run: Execution, terms: dict[str, Tensor] | None = None) -> Tensor:
        terms = self._terms(run) if terms is None else terms
        share, scale = 1 / self.ranks.size, self.program.scale
        weighted = [(term, (share if name in self.survey.shared else 1) / scale) for name, term in terms.items()]
        for name, log_det in run.log_dets.items():
            unused = self.survey.unused.get(name)
            weighted.append((log_det if unused is None else log_det * ~unused, share))
        for name, unused in self.survey.unused.items():
            # Nothing holds these, and nothing reads them: a standard normal keeps them out of the way.
            free = run.free[name]
            squares = (free**2 + math.log(2 * math.pi)).reshape(*unused.shape, -1).sum(-1)
            weighted.append((squares * unused, -0.5 * share))
        total = None
        for term, weight in weighted:
            term = term.sum() if term.dim() else term
            total = term * -weight if total is None else torch.sub(total, term, alpha=weight)
        return next(iter(run.free.values())).new_zeros(()) if total is None else total

    def inspect(self, point: Tensor) -> None:
        """Run the model outside vmap, check it and its data, and note what it needs."""
        point = point.detach().to(self.dtype).requires_grad_()
        with self.ranks.together(), torch.enable_grad(), unchecked():
            run, terms = self._inspect(point)
        if self.ranks.size > 1:
            self.survey.shared = self._shared(run, terms)

    def _inspect(self, point: Tensor) -> tuple[Execution, dict[str, Tensor]]:
        with seeded(self.seed):
            before = torch.get_rng_state()
            run = self.run(point)
            drew = not torch.equal(before, torch.get_rng_state())
        _checks.check_structure(run)
        survey = self.survey
        if survey.plate_nesting is None:  # Enumeration broadcasts on purpose.
            for site in run.sites.values():
                _checks.check_broadcasting(site)
        if survey.plate_nesting is None and any(is_enumerated(s) and n not in run.given for n, s in run.sites.items()):
            survey.plate_nesting = _batch_dims(run.sites.values())
            return self._inspect(point)
        survey.masked_out = _checks.check_observations(run, self._strict)
        survey.params = {name: _unconstrained(value) for name, value in run.params.items()}
        survey.derived = {name: site["value"].numel() for name, site in run.sites.items() if self._reportable(site)}
        partial = [plate["fn"] for plate in run.plates if len(plate["value"]) < plate["fn"].size]
        survey.period = max((fn.size // fn.subsample_size for fn in partial if fn.subsample_size), default=0)
        survey.own_batches = any(fn.subsample_size is None for fn in partial)
        terms = self._terms(run)
        survey.unused = self._unused(run, terms, point)
        total = self._total(run, terms)
        self.chunk = Footprint(total).chunk
        if drew and total.isfinite():
            with seeded(self.seed + 1):
                survey.own_batches |= not torch.isclose(self._evaluate(point), total, 1e-6, 0)
        return run, terms

    def _reportable(self, site: Message) -> bool:
        if not is_derived(site) or _checks.subsampled_plate(site) or not isinstance(site["value"], Tensor):
            return False
        # With enumeration, only a value's shape tells that it does not depend on a summed-out site.
        nesting = self.survey.plate_nesting
        return nesting is None or not site["infer"].get("_deterministic") or site["value"].dim() <= nesting

    def _unused(self, run: Execution, terms: dict[str, Tensor], point: Tensor) -> dict[str, Tensor]:
        masks = {name: _checks.site_mask(run.sites[name]) for name in self.layout}
        partly = {name: mask for name, mask in masks.items() if isinstance(mask, Tensor)}
        if not partly:
            return {}
        moved = (point.detach() + 0.1 * torch.randn(point.shape, generator=generator(0)).to(point)).requires_grad_()
        density = torch.stack(list(self._terms(self._plain_run(moved)).values())).sum()
        slopes = self.layout.split(torch.autograd.grad(density, moved)[0])
        unused = {}
        for name, mask in partly.items():
            batch_shape = run.sites[name]["fn"].batch_shape
            unused[name] = ~mask & (slopes[name].reshape(*batch_shape, -1) == 0).all(-1)
        return {name: flags for name, flags in unused.items() if bool(flags.any())}

    def _shared(self, run: Execution, terms: dict[str, Tensor]) -> frozenset[str]:
        """The priors: latent sites, and factors that come out the same on every rank."""
        factors = {
            name: float(terms[name].detach())
            for name, site in run.sites.items()
            if name in terms and (isinstance(site["fn"], Unit) or is_derived(site))
        }
        everyone = self.ranks.gather(factors)
        same = [name for name, value in factors.items() if all(other.get(name) == value for other in everyone)]
        return frozenset([*self.layout, *same])

    def decode(self, points: Tensor, names: Iterable[str]) -> dict[str, Tensor]:
        """The values of the named sites at each row, by running the model."""
        names = list(names)

        def values(point: Tensor) -> dict[str, Tensor]:
            sites = self.run(point).sites
            return {name: sites[name]["value"] for name in names}

        parts = [self.map(values, chunk) for chunk in points.split(self.chunk)]
        return {name: torch.cat([part[name] for part in parts]) for name in names}

    def constrain(self, points: Tensor) -> tuple[dict[str, Tensor], dict[str, Tensor]]:
        """The latent sites' values and log-Jacobians at each row, differentiably."""

        def both(point: Tensor) -> dict[tuple[bool, str], Tensor]:
            run = self.run(point)
            values = {(True, name): run.sites[name]["value"] for name in self.layout}
            return values | {(False, name): log_det for name, log_det in run.log_dets.items()}

        found = self.map(both, points)
        values = {name: value for (is_value, name), value in found.items() if is_value}
        return values, {name: value for (is_value, name), value in found.items() if not is_value}

    def param_values(self) -> dict[str, Tensor]:
        """The constrained values of the model's `pyro.param` sites."""
        store = pyro.get_param_store()
        return {
            name: (param if store.param_name(param) is None else store[name]).detach().clone()
            for name, param in self.survey.params.items()
        }

    def restore_params(self, values: dict[str, Tensor]) -> None:
        """Write what `param_values` returned back into the model's parameters."""
        store = pyro.get_param_store()
        for name, param in self.survey.params.items():
            constraint = store._constraints.get(name, pyro.distributions.constraints.real)
            param.data.copy_(torch.distributions.transform_to(constraint).inv(values[name]))

    def invalid(self, point: Tensor) -> str | None:
        if not self._strict:
            return None
        with unchecked():
            faults = map(_checks.invalid_parameter, self._plain_run(point).sites.values())
            fault = next(filter(None, faults), None)
        return fault and f"at the fitted mean, {fault}. Constrain it with a link function or a bounded prior"

    def explain(self, point: Tensor) -> str:
        remedy = "Check the data that reach it for NaN and infinity, and that its parameters are always valid."
        point = point.detach().to(self.dtype).requires_grad_()
        with torch.enable_grad(), unchecked():
            run = self._plain_run(point)
            _checks.check_observations(run, self._strict)
            for name, term in self._terms(run).items():
                if not term.isfinite():
                    fault = _checks.invalid_parameter(run.sites[name]) if name in run.sites else None
                    return f"The log density of site {name!r} is {term.item()}{f': {fault}' * bool(fault)}. {remedy}"
                slope = (
                    torch.autograd.grad(term, point, retain_graph=True, allow_unused=True)[0]
                    if term.requires_grad
                    else None
                )
                if slope is not None and not bool(slope.isfinite().all()):
                    return f"The gradient of the log density of site {name!r} is not finite. {remedy}"
        return super().explain(point)


def _sum(log_prob: Tensor, dtype: torch.dtype) -> Tensor:
    return log_prob.sum(dtype=dtype) if log_prob.dim() or log_prob.dtype != dtype else log_prob


def _batch_dims(sites: Iterable[Message]) -> int:
    """How many dimensions from the right the sites use for plates and batches."""
    return max(max(len(site["fn"].batch_shape), site["value"].dim() - len(site["fn"].event_shape)) for site in sites)


def _unconstrained(value: Any) -> Tensor:
    if hasattr(value, "_pyro_unconstrained_param"):
        return value._pyro_unconstrained_param
    return value.unconstrained() if hasattr(value, "unconstrained") else value
