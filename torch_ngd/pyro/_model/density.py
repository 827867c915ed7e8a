"""Sum one run of a model to its potential."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import Any

import torch
from pyro.distributions import Bernoulli, Independent
from pyro.distributions.util import scale_and_mask
from torch import Tensor

from ..._base.internals import was_given_logits
from ..._core.algebra.gaussian import working_dtype
from .._internals import DETERMINISTIC, ENUMERATED_DIM
from .bounds import confine
from .enumeration import marginal_log_prob
from .execution import Execution, Message
from .missing import stand_in


@dataclass
class Density:
    """How a model's sites add up. A survey of the model fills it in."""

    plate_nesting: int | None = None
    """Set where the model has discrete sites to sum out."""
    masked_out: dict[str, Tensor] = field(default_factory=dict)
    """Invalid observations that a mask hides."""
    moving: frozenset[str] = frozenset()
    """Sites whose supports must be checked at every point."""
    unused: dict[str, Tensor] = field(default_factory=dict)
    """Latent events that are masked out and that nothing reads."""
    shared: frozenset[str] = frozenset()
    """Sites that are the same on every rank."""
    share: float = 1.0
    """This rank's share of those."""

    def log_prob(self, site: Message) -> Tensor:
        value = stand_in(site, self.masked_out.get(site["name"]))
        log_prob = _log_prob(site["fn"], value, *site["args"], **site["kwargs"])
        return confine(site, value, log_prob) if site["name"] in self.moving else log_prob

    def terms(self, run: Execution) -> dict[str, Tensor]:
        """The log density of each site; those that depend on enumerated values come as one term."""
        terms, coupled = {}, []
        nesting, dtype = self.plate_nesting, working_dtype(next(iter(run.free.values())).device)
        for name, site in run.sites.items():
            if site["mask"] is False or site["infer"].get(DETERMINISTIC):
                continue
            log_prob = self.log_prob(site)
            if nesting is not None and (log_prob.dim() > nesting or ENUMERATED_DIM in site["infer"]):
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

    def total(self, run: Execution, terms: dict[str, Tensor] | None = None) -> Tensor:
        """φ = −ln p(x, data) − ln|∂x/∂u|."""
        terms = self.terms(run) if terms is None else terms
        weighted = [(term, (self.share if name in self.shared else 1) / run.scale) for name, term in terms.items()]
        for name, log_det in run.log_dets.items():
            unused = self.unused.get(name)
            weighted.append((log_det if unused is None else log_det * ~unused, self.share))
        for name, unused in self.unused.items():
            # Nothing holds these, and nothing reads them: a standard normal keeps them out of the way.
            squares = (run.free[name] ** 2 + math.log(2 * math.pi)).reshape(*unused.shape, -1).sum(-1)
            weighted.append((squares * unused, -0.5 * self.share))
        total = None
        for term, weight in weighted:
            term = term.sum() if term.dim() else term
            total = term * -weight if total is None else torch.sub(total, term, alpha=weight)
        return next(iter(run.free.values())).new_zeros(()) if total is None else total


def _log_prob(fn: Any, value: Any, *args: Any, **kwargs: Any) -> Tensor:
    base, events = (fn.base_dist, fn.reinterpreted_batch_ndims) if type(fn) is Independent else (fn, 0)
    if type(base) is not Bernoulli or not was_given_logits(base):
        return fn.log_prob(value, *args, **kwargs)
    # vmap takes torch's own formula apart into a dozen passes over the rows.
    log_prob = value * base.logits - torch.nn.functional.softplus(base.logits, threshold=40)
    return log_prob.sum(tuple(range(-events, 0))) if events else log_prob


def _sum(log_prob: Tensor, dtype: torch.dtype) -> Tensor:
    return log_prob.sum(dtype=dtype) if log_prob.dim() or log_prob.dtype != dtype else log_prob
