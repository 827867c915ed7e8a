"""The posterior of a model's enumerated sites, given one draw of its other latents and whatever data it has."""

from __future__ import annotations

from collections.abc import Iterable, Mapping

import torch
from torch import Tensor

from ..._base.errors import warn
from ..._base.seeding import seeded
from .._internals import ENUMERATED_DIM
from .._model.density import Density
from .._model.enumeration import Elimination
from .._model.execution import Message, batch_dims, is_derived, is_enumerated
from .._model.missing import counted
from .replay import Enumeration, Replay, Scenario, batch_shape, is_outcome


def hiding_masked(trial: Replay) -> Density:
    """How to score the sites of a run: masked values may be anything, and others may lie outside their supports."""
    outcomes = {name: site for name, site in trial.sites.items() if is_outcome(site)}
    masks = {name: counted(site) for name, site in outcomes.items()}
    hidden = {name: ~mask for name, mask in masks.items() if isinstance(mask, Tensor)}
    return Density(masked_out=hidden, moving=frozenset(outcomes))


class DiscretePosterior:
    def __init__(self, scenario: Scenario, trial: Replay, enumeration: Enumeration) -> None:
        self.scenario, self.trial, self.enumeration, self.density = scenario, trial, enumeration, hiding_masked(trial)
        first = Replay(scenario, trial.latents, enumeration=enumeration)
        sites = self._coupled(first)
        self.coupled = frozenset(site["name"] for site in sites)
        self.size = sum(site["unscaled_log_prob"].numel() for site in sites)
        """The elements that one draw takes."""
        if first.provisional:
            self._check_independent(first, sites)

    @classmethod
    def of(cls, scenario: Scenario, trial: Replay) -> DiscretePosterior | None:
        """None unless something that is known follows an enumerated site. `trial` is a plain run."""
        names = list(trial.sites)
        known = [name for name in names if trial.known.get(name) is not False and not is_derived(trial.sites[name])]
        informed = set(names[: names.index(known[-1])] if known else ()) - scenario.redraw
        marked = {name for name, site in trial.sites.items() if is_enumerated(site)}
        if not marked & informed:
            return None
        return cls(scenario, trial, Enumeration(batch_dims(trial.sites.values()), frozenset(marked - informed)))

    def _coupled(self, run: Replay) -> list[Message]:
        sites = []
        for name, site in run.sites.items():
            known = run.known.get(name, False)
            if known is False or site["mask"] is False or is_derived(site):
                continue
            log_prob = self.density.log_prob(site)
            if log_prob.dim() > self.enumeration.nesting or ENUMERATED_DIM in site["infer"]:
                sites.append({**site, "unscaled_log_prob": log_prob if known is True else log_prob.where(known, 0)})
        return sites

    def _check_independent(self, first: Replay, sites: list[Message]) -> None:
        """What is known must not depend on draws that themselves wait for the enumerated values."""
        with seeded(1):
            again = self._coupled(Replay(self.scenario, self.trial.latents, first.lasting, self.enumeration))
        for one, other in zip(sites, again, strict=True):
            if not torch.allclose(one["unscaled_log_prob"], other["unscaled_log_prob"], equal_nan=True):
                warn(
                    f"Site {one['name']!r} depends on a site that was not given, and that follows an enumerated one. "
                    "The enumerated sites' posterior is then only approximate. Give that site its value.",
                    UserWarning,
                )
                return

    def sample(self, latents: Mapping[str, Tensor]) -> dict[str, Tensor]:
        """The enumerated sites' values, and the draws that those rest on."""
        run = Replay(self.scenario, latents, enumeration=self.enumeration)
        return {**run.lasting, **Elimination(self._coupled(run)).sample()}

    def log_likelihoods(self, latents: Mapping[str, Tensor], names: Iterable[str]) -> tuple[dict[str, Tensor], Replay]:
        """Of each point of those named sites that follow enumerated values, given all other points. Also the run."""
        run = Replay(self.scenario, latents, enumeration=self.enumeration)
        found = Elimination(self._coupled(run)).conditionals(name for name in names if name in self.coupled)
        return {name: value.expand(batch_shape(self.trial.sites[name])) for name, value in found.items()}, run
