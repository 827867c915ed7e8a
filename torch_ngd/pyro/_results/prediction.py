"""Predict: run a model on posterior draws of its latents, and draw everything else."""

from __future__ import annotations

import numbers
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from pyro.distributions import Unit
from torch import Tensor
from torch.distributions import Distribution

from ..._base.batching import Batcher, gathered, stacked
from ..._base.errors import warn
from ..._base.internals import tree_flatten, tree_unflatten
from ..._base.memory import ALL_TENSORS, LARGEST_TENSOR
from ..._base.seeding import seeded
from .._internals import DETERMINISTIC
from .._model.execution import is_derived, is_enumerated
from .._model.missing import padded
from .._model.potential import ModelPotential
from .._model.vectorise import Assistant
from .discrete import DiscretePosterior
from .redraw import draw
from .replay import Replay, Scenario, batch_shape, is_outcome
from .rows import IMPUTED, OBSERVED, is_imputed, stale_latents

RETURNED = "_RETURN"
"""Pyro's own name for a model's return value."""
Draws = dict[str, Tensor]


def over_draws(potential: ModelPotential, function: Callable[[Draws], Any], latents: Draws, size: int) -> Any:
    """Apply a function to each draw, with random numbers of its own. One draw takes about `size` elements."""
    some, batcher, assistant = next(iter(latents.values())), Batcher("The model"), Assistant()
    batcher.announce = potential.batcher.vectorised

    def at(row: Tensor) -> Any:
        return function({name: values.index_select(0, row[None])[0] for name, values in latents.items()})

    def chunk(rows: Tensor) -> Any:
        return batcher.run([lambda: assistant.map(at, rows, "different")], lambda: stacked([at(row) for row in rows]))

    at_once = max(1, min(4 * LARGEST_TENSOR // max(size, 1), 4 * ALL_TENSORS // potential.work))
    return gathered(map(chunk, torch.arange(len(some), device=some.device).split(at_once)), len(some))


def try_out(scenario: Scenario, latents: Draws, fitted: Callable[[], Scenario | None]) -> Replay:
    """One plain run, in a scenario that has been mended to suit new rows. It warns of whatever it had to decide."""
    first = {name: values[0] for name, values in latents.items()}

    def run(each: Scenario) -> Replay:
        with seeded(0):
            return Replay(each, first)

    def as_fitted() -> Replay | None:
        return None if (each := fitted()) is None else run(each)

    trial = run(scenario)
    if not any(name in trial.sites for name in latents):
        raise ValueError(f"The model has none of the fitted sites, {list(latents)}. Give its sites the same names.")
    marked = [name for name, site in trial.sites.items() if is_enumerated(site)]
    if unknown := sorted(scenario.redraw - {*latents, *marked}):
        raise ValueError(f"redraw holds {unknown}, but the fitted sites are {[*latents, *marked]}.")
    imputed, kept = stale_latents(trial, as_fitted)
    if imputed:
        trial = run(replace(scenario, redraw=scenario.redraw | set(imputed)))
        trial.notes.append(f"The inputs are new, so the values imputed in {imputed} were drawn afresh from the model.")
    if kept:
        trial.notes.append(
            f"The latent sites {kept} belong to the rows, and the inputs are new. Each row kept the values that were "
            f"fitted for the row in its place. If these are other rows, pass redraw={kept}."
        )
    if not scenario.scoring and (fixed := [name for name in trial.sites if _is_reparameterised_outcome(trial, name)]):
        trial.notes.append(
            f"The sites {fixed} are left out: reparam holds them at their data. Omit those to draw them."
        )
    for note in trial.notes:
        warn(note, UserWarning)
    return trial


def predict(
    potential: ModelPotential, trial: Replay, latents: Draws, names: Iterable[str] | None = None, returns: bool = False
) -> dict[str, Any]:
    """Draws of the named sites, or of all that are not just as they were fitted. `returns` adds the return value."""
    scenario = trial.scenario
    with seeded(0):
        discrete, reported = DiscretePosterior.of(scenario, trial), _reported(trial)
    wanted = list(reported) if names is None else [name for name in names if name in reported]
    leaves, structure = tree_flatten(trial.returned if returns and trial.returned is not None else ())
    if odd := [leaf for leaf in leaves if not isinstance(leaf, Tensor | np.ndarray | numbers.Number)]:
        warn(f"The return value is left out, since it holds a {type(odd[0]).__name__}. Return tensors.", UserWarning)
        leaves = []

    def sites(values: Draws) -> dict[Any, Tensor]:
        run = Replay(scenario, values, discrete.sample(values) if discrete else None)
        found: dict[Any, Tensor] = _reported(run, wanted)
        for number, leaf in enumerate(tree_flatten(run.returned)[0] if leaves else ()):
            found[RETURNED, number] = (
                leaf if isinstance(leaf, Tensor) else torch.as_tensor(leaf).to(scenario.like.device)
            )
        return found

    if not wanted and not leaves:
        return {}
    size = sum(value.numel() for value in (*reported.values(), *leaves) if isinstance(value, Tensor))
    draws = over_draws(potential, sites, latents, size + (discrete.size if discrete else 0))
    if leaves:
        draws[RETURNED] = tree_unflatten([draws.pop((RETURNED, number)) for number in range(len(leaves))], structure)
    return draws


def _reported(run: Replay, names: Iterable[str] | None = None) -> Draws:
    """An observed site reports a fresh draw, though the model went on with the value that it was given."""
    found = {}
    for name, site in run.sites.items():
        value, fn = site["value"], site["fn"]
        if not isinstance(value, Tensor) or isinstance(fn, Unit) or _is_as_fitted(run, name):
            continue
        if is_outcome(site) and isinstance(fn, Distribution):
            with suppress(NotImplementedError):
                found[name] = _replicate(run, name)
        elif is_imputed(name + IMPUTED, run) and run.sites[name + OBSERVED]["is_observed"]:
            given = run.sites[name + OBSERVED]
            if name + OBSERVED in found:
                mask = padded(torch.as_tensor(given["mask"], device=value.device), len(given["fn"].event_shape))
                found[name] = torch.where(mask, found[name + OBSERVED], value)
        elif not _is_reparameterised_outcome(run, name):
            found[name] = value
    return found if names is None else {name: found[name] for name in names}


def _is_as_fitted(run: Replay, name: str) -> bool:
    if name not in run.latents or name in run.scenario.redraw:
        return False
    return run.sites[name]["is_observed"] or run.sites[name]["value"].shape == run.latents[name].shape


def _is_reparameterised_outcome(run: Replay, name: str) -> bool:
    """`reparam` observes an auxiliary site in its place, and then only records the data under its name."""
    if not is_derived(run.sites[name]) or run.sites[name]["infer"].get(DETERMINISTIC):
        return False
    return any(other.startswith(f"{name}_") and is_outcome(site) for other, site in run.sites.items())


def _replicate(run: Replay, name: str) -> Tensor:
    site, known = run.sites[name], run.known[name]
    fresh = draw(site, batch_shape(site))
    return torch.where(known, fresh, site["value"].to(fresh.dtype)) if isinstance(known, Tensor) else fresh
