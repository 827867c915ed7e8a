"""What NumPyro's NUTS and nutpie find, and their seconds to 400 effective draws."""

import math
from typing import NamedTuple

import numpy as np

from . import peers
from .common import timed
from .scores import COMPARED


class Run(NamedTuple):
    moments: dict
    compiled: float
    """The seconds of the warm-up, and of as many draws as give the slowest unknown 400 effective ones."""
    first_run: float
    """The same, with compilation."""
    rate: float
    """That unknown's effective draws a second, over the whole compiled run."""


def nuts(model, warmup, draws, acceptance=0.8, dense=False):
    """One chain of NumPyro's NUTS."""
    import jax
    from numpyro.infer import NUTS
    from numpyro.infer.util import initialize_model

    def prepare():
        start, potential, constrain, _ = initialize_model(jax.random.key(0), model)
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
    share = 400 / min(each["ess"] for each in found.values() if each["ess"])
    compiled = sum(seconds[: warmup // 100]) + share * sum(seconds[warmup // 100 :])
    return Run(found, compiled, compiling + compiled, 400 / share / sum(seconds))


def nutpie(model, draws, acceptance=0.8):
    """The same seconds for nutpie, compiled."""
    seconds, warm, found = peers.nutpie_sampler(model, ())[1](draws, tune=300, target_accept=acceptance)
    least = min(each["ess"] for each in _moments_of(found).values())
    return seconds * (warm + (1 - warm) * 400 / least) if least > 1 else math.inf


def _moments_of(draws):
    from numpyro.diagnostics import effective_sample_size

    found = {}
    for name, values in draws.items():
        values = np.asarray(values).reshape(len(values), -1)
        first = values[:, :COMPARED]
        moving = first[None, :, first.std(0) > 1e-9]
        least = np.nanmin(effective_sample_size(moving)) if moving.size else 0.0  # The chain is stuck.
        found[name] = {"mean": values.mean(0).tolist(), "std": values.std(0).tolist(), "ess": float(least)}
    return found
