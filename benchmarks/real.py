"""Load the real models that lie beside a posteriordb clone, in `models/`. They are no part of the project."""

from __future__ import annotations

import importlib
import json
import math
import statistics
import sys
from functools import cache
from pathlib import Path
from types import SimpleNamespace

import numpy as np

from . import kinds, peers
from .common import timed


@cache
def module(folder, name):
    sys.path.append(str(Path(folder).resolve().parent / "models"))  # They import each other.
    return importlib.import_module(name)


def hard_names(folder):
    return [case.__name__ for case in module(folder, "hard").CASES]


def hard(folder, name, jax=False):
    """The model, for Pyro or for NumPyro. It takes no arguments."""
    models = module(folder, "hard")
    return getattr(models, name)(kinds.numpyro_backend() if jax else models.PYRO)


def moments(folder, name):
    """By site, NUTS's `mean`, `std` and `ess`; None if there was no run."""
    return json.loads((Path(folder).resolve().parent / "models" / "nuts.json").read_text()).get(name)


def nuts(model, warmup, draws, args=(), acceptance=0.8, dense=False):
    """One chain of NumPyro's NUTS: its `moments`, and its seconds to 400 effective draws, `compiled` or `first_run`.

    Those are its warm-up and the share of its draws that the slowest unknown needs. `rate` is that unknown's
    effective draws a second, over the whole compiled run.
    """
    import jax
    from numpyro.infer import NUTS
    from numpyro.infer.util import initialize_model

    def prepare():
        start, potential, constrain, _ = initialize_model(jax.random.key(0), model, model_args=args)
        kernel = NUTS(potential_fn=potential, target_accept_prob=acceptance, dense_mass=dense)
        state = kernel.init(jax.random.key(1), warmup, start.z, (), {})

        def advance(state):
            return jax.lax.scan(lambda s, _: (new := kernel.sample(s, (), {}), new.z), state, None, 100)

        return jax.jit(advance).lower(state).compile(), state, constrain

    jax.clear_caches()
    compiling, (advance, state, constrain) = timed(prepare)
    seconds, parts = [], []
    for _ in range((warmup + draws) // 100):
        took, (state, part) = timed(lambda state=state: jax.block_until_ready(advance(state)))
        seconds, parts = [*seconds, took], [*parts, part]
    free = jax.tree.map(lambda *each: np.concatenate(each)[warmup:], *parts)
    found = _moments_of(jax.vmap(constrain)(free))
    share = 400 / min(each["ess"] for each in found.values())
    compiled = sum(seconds[: warmup // 100]) + share * sum(seconds[warmup // 100 :])
    return SimpleNamespace(
        moments=found, compiled=compiled, first_run=compiling + compiled, rate=400 / share / sum(seconds)
    )


def nutpie(model, draws, args=(), acceptance=0.8):
    """The same seconds for nutpie, compiled."""
    seconds, warm, found = peers.nutpie_sampler(model, args)[1](draws, tune=300, target_accept=acceptance)
    least = min(each["ess"] for each in _moments_of(found).values())
    return seconds * (warm + (1 - warm) * 400 / least) if least > 1 else math.inf


def _moments_of(draws):
    from numpyro.diagnostics import effective_sample_size

    found = {}
    for name, values in draws.items():
        values = np.asarray(values).reshape(len(values), -1)[:, :60]
        moving = values[None, :, values.std(0) > 1e-9]
        least = np.nanmin(effective_sample_size(moving)) if moving.size else 0.0  # The chain is stuck.
        found[name] = {"mean": values.mean(0).tolist(), "std": values.std(0).tolist(), "ess": float(least)}
    return found


def errors(result, reference):
    """The worst mean and spread errors, less 2.5 / √ess for the reference's own noise."""
    summary, worst = result.summary(), np.zeros(2)
    for name in set(reference) & set(summary):
        mean, sd, effective = (np.ravel(reference[name][key]) for key in ("mean", "std", "ess"))
        found = [summary[name][key].double().numpy().ravel()[: len(mean)][sd > 1e-9] for key in ("mean", "sd")]
        mean, sd = mean[sd > 1e-9], sd[sd > 1e-9]
        own = np.abs([(found[0] - mean) / sd, np.log(found[1] / sd)]).max(1)
        worst = np.maximum(worst, own - 2.5 / effective.min() ** 0.5)
    return worst


def scores(runs, reference):
    """From pairs of seconds and a result: the worst errors, the number called reliable, and the median seconds."""
    worst = reference and "{:.2f} / {:.2f}".format(*np.max([errors(result, reference) for _, result in runs], 0))
    reliable = sum(result.diagnose().reliable for _, result in runs)
    return worst, f"{reliable} of {len(runs)}", statistics.median(seconds for seconds, _ in runs)


def done(result):
    return ", ".join(action.split()[0] for action in result.refinements).replace("ran", "chains")
