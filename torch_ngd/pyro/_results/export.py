"""The groups that a Pyro result adds to an export: its data, their replicates, and their log likelihoods."""

from __future__ import annotations

import torch
from torch import Tensor

from ..._base.errors import warn
from ..._report.export import Content
from .._model.missing import counted
from .._model.potential import ModelPotential
from .likelihood import Likelihood
from .prediction import Draws, predict
from .replay import Replay, batch_shape, is_outcome


def leave_out(what: str, reason: str) -> None:
    warn(f"The export leaves out {what}: {reason}.", UserWarning)


def add_data(
    content: Content, potential: ModelPotential, trial: Replay, latents: Draws, discrete: list[str], limit: int
) -> None:
    """`discrete` names the sites of the posterior group that follow the enumerated values, which are drawn here."""
    groups, count, likelihood = content.groups, len(next(iter(latents.values()))), Likelihood(potential, trial)
    outcomes = [name for name in likelihood.names if is_outcome(trial.sites[name])]
    data = [name for name in outcomes if name in potential.survey.observed]
    groups["observed_data"] = {name: _data(trial, name) for name in data}
    content.counted = {name: points for name, points in likelihood.counted.items() if not bool(points.all())}
    if moving := [name for name in outcomes if name not in data]:
        leave_out(f"the observed data of {moving}", "their values follow the latents. Their log likelihoods are kept")
    if likelihood.left_out:
        leave_out(
            f"the factors {likelihood.left_out} from the log likelihoods",
            "outside a pyro.plate, a factor may be a prior. If it is a likelihood, put it in a plate over its rows",
        )

    def fits(what: str, elements: int) -> bool:
        if count * elements > limit:
            leave_out(what, f"they would hold {count * elements:,} numbers. Ask for fewer draws, or raise max_elements")
        return count * elements <= limit

    def size(names: list[str]) -> int:
        return sum(trial.sites[name]["value"].numel() for name in names)

    discrete = discrete if fits(f"the draws of {discrete}", size(discrete)) else []
    replicated = outcomes if fits(f"the predictive draws of {outcomes}", size(outcomes)) else []
    drawn = predict(potential, trial, latents, [*discrete, *replicated])
    groups["posterior"].update({name: drawn[name] for name in discrete})
    groups["posterior_predictive"] = {name: drawn[name] for name in replicated if name in drawn}
    if undrawn := [name for name in replicated if name not in drawn]:
        leave_out(f"the predictive draws of {undrawn}", "their distributions cannot be sampled")
    if fits(f"the log likelihoods of {likelihood.names}", likelihood.size):
        groups["log_likelihood"] = likelihood.at(latents)


def _data(trial: Replay, name: str) -> Tensor:
    """With an element for each of the site's, and NaN in place of what a mask hides within a point."""
    site = trial.sites[name]
    value, mask = site["value"].broadcast_to(batch_shape(site) + site["fn"].event_shape), counted(site)
    return value.where(mask, torch.nan) if isinstance(mask, Tensor) and value.is_floating_point() else value
