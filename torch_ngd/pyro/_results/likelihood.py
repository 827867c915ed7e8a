"""The log likelihood of each point of the data, at posterior draws of the latents."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import torch
from pyro.distributions import Unit
from torch import Tensor

from ..._base.errors import NonFiniteError
from ..._base.seeding import seeded
from .._model.checks import check_broadcasting
from .._model.density import Density
from .._model.execution import Message
from .._model.missing import check_observations, counted, declared_support, unwrapped
from .._model.potential import ModelPotential
from .discrete import DiscretePosterior, hiding_masked
from .prediction import Draws, over_draws
from .replay import Replay, batch_shape, is_outcome


class Likelihood:
    """A point is an element of a site's plates or, for a site that is one `to_event` outside plates, of that."""

    def __init__(self, potential: ModelPotential, trial: Replay) -> None:
        self.potential, self.trial, self.density = potential, trial, hiding_masked(trial)
        sites = {name: site for name, site in trial.sites.items() if counted(site) is not False}
        factors = [name for name, site in sites.items() if isinstance(site["fn"], Unit)]
        self.left_out = [name for name in factors if not sites[name]["cond_indep_stack"]]
        """Factors outside plates, which may be priors, or sums over all the points."""
        self.names = [
            name for name, site in sites.items() if (is_outcome(site) or name in factors) and name not in self.left_out
        ]
        for name in self.names:
            check_broadcasting(sites[name])
        # A bound that is a tensor may follow the latents, so a value beyond it is only impossible at this draw.
        bounded = (name for name in self.names if _has_tensor_bounds(sites[name]))
        check_observations(trial, potential.strict, potential.density.moving | frozenset(bounded))
        with seeded(0):
            self.discrete = DiscretePosterior.of(trial.scenario, trial)
        coupled = self.discrete.coupled if self.discrete else ()
        self.split = {name for name in self.names if _is_one_event(sites[name]) and name not in coupled}
        self.counted = {name: _counted_points(sites[name], name in self.split) for name in self.names}
        self.size = sum(points.numel() for points in self.counted.values())

    def at(self, latents: Draws) -> Draws:
        """In shape (draw, *points), with 0 for the points that are masked."""
        if not self.names:
            return {}
        found = over_draws(
            self.potential, self._terms, latents, self.size + (self.discrete.size if self.discrete else 0)
        )
        for name, values in found.items():
            if bool(values.isnan().any()):
                raise NonFiniteError(
                    f"The log likelihood of site {name!r} is NaN at point {values.isnan().nonzero()[0, 1:].tolist()}. "
                    "Check that row's inputs, or hide it with poutine.mask."
                )
        return found

    def _terms(self, latents: Mapping[str, Tensor]) -> Draws:
        found: Draws = {}
        if self.discrete is None:
            run = Replay(self.trial.scenario, latents)
        else:
            found, run = self.discrete.log_likelihoods(latents, self.names)
        terms = {}
        for name, points in self.counted.items():
            site = run.sites[name]
            log_prob = found[name] if name in found else _log_prob(self.density, site, name in self.split)
            terms[name] = (log_prob * _weight(site)).where(points, 0).reshape(points.shape)
        return terms


def _has_tensor_bounds(site: Message) -> bool:
    support = declared_support(site["fn"])
    return any(isinstance(getattr(support, side, None), Tensor) for side in ("lower_bound", "upper_bound"))


def _is_one_event(site: Message) -> bool:
    plated = any(frame.vectorized for frame in site["cond_indep_stack"])
    return not plated and batch_shape(site).numel() == 1


def _log_prob(density: Density, site: Message, split: bool) -> Tensor:
    return density.log_prob({**site, "fn": unwrapped(site["fn"]) if split else site["fn"], "mask": None})


def _counted_points(site: Message, split: bool) -> Tensor:
    fn, value = site["fn"], site["value"]
    events = unwrapped(fn).event_shape if split else fn.event_shape
    shape = batch_shape(site) + fn.event_shape
    present = ~value.isnan() if value.numel() else torch.ones((), dtype=torch.bool, device=value.device)
    points = shape[: len(shape) - len(events)]
    elements = [max(size, 1) for size in events]  # A factor's event is empty.
    return (present & counted(site)).broadcast_to((*points, *elements)).reshape(*points, math.prod(elements)).any(-1)


def _weight(site: Message) -> Any:
    """The site's scale, less the factor by which a plate scales the chosen rows up to all."""
    chosen = (frame for frame in site["cond_indep_stack"] if frame.full_size and frame.size)
    return site["scale"] * math.prod(frame.size / frame.full_size for frame in chosen)
