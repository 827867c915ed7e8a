"""Pyro's and NumPyro's own methods, timed until they first reach an accuracy. Checking it is not timed."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
import pyro
import torch
from pyro.infer import SVI, Trace_ELBO
from pyro.infer.autoguide import AutoLaplaceApproximation, AutoMultivariateNormal, init_to_median
from torch.distributions import biject_to

from .common import timed

RATES = (0.1, 0.01, 1.0)
FINAL_DECAY = 0.003
DRAWS = 8000
LENGTHS = (250, 500, 1000, 2000, 4000)
Accurate = Callable[[dict], bool]


def default_start(site):
    """Pyro's default, which cannot handle flat priors by itself."""
    try:
        return init_to_median(site)
    except NotImplementedError:
        return biject_to(site["fn"].support)(torch.zeros(site["fn"].shape()))


def at_origin(site):
    transform = biject_to(site["fn"].support)
    return transform(torch.zeros(transform.inverse_shape(site["fn"].shape())))


def adam_svi(model, guide, rate: float, steps: int) -> SVI:
    pyro.clear_param_store()
    # A short second-moment memory forgets the huge first gradients of unscaled data, and helps Adam greatly.
    options = {"lr": rate, "lrd": FINAL_DECAY ** (1 / steps), "betas": (0.9, 0.99), "clip_norm": math.inf}
    return SVI(model, guide, pyro.optim.ClippedAdam(options), Trace_ELBO())


def adam_step_seconds(model, args, make_guide=AutoMultivariateNormal, steps: int = 40) -> float:
    pyro.clear_param_store()
    # From the origin, since a draw from a vague prior can make Adam's first step NaN.
    svi = SVI(model, make_guide(model, init_loc_fn=at_origin), pyro.optim.Adam({"lr": 1e-3}), Trace_ELBO())
    for _ in range(5):
        svi.step(*args)
    return timed(lambda: [svi.step(*args) for _ in range(steps)])[0] / steps


@torch.no_grad()
def guide_draws(model, guide, args, count: int = DRAWS) -> dict:
    """The guide's latents, and the model's deterministic sites."""
    with pyro.validation_enabled(False):
        points = guide.get_posterior(*args).sample((count,))

        def sites(point):
            values = {s["name"]: biject_to(s["fn"].support)(free) for s, free in guide._unpack_latent(point)}
            trace = pyro.poutine.trace(pyro.poutine.condition(model, values)).get_trace(*args)
            return values | {name: trace.nodes[name]["value"] for name in derived}

        trace = pyro.poutine.trace(pyro.poutine.condition(model, guide.median())).get_trace(*args)
        derived = [name for name, site in trace.nodes.items() if site.get("infer", {}).get("_deterministic")]
        if derived:
            return torch.vmap(sites)(points)
        return {site["name"]: biject_to(site["fn"].support)(free) for site, free in guide._unpack_latent(points)}


def _until_accurate(advance: Callable[[], object], check: Callable[[], bool], rounds: int, limit: float) -> float:
    seconds = 0.0
    try:
        for _ in range(rounds):
            seconds += timed(advance)[0]
            if seconds > limit:
                break
            if check():
                return seconds
    except (ValueError, RuntimeError):
        pass  # It diverged at this learning rate.
    return math.inf


def pyro_svi(model, args, accurate: Accurate, steps: int, laplace: bool = False) -> float:
    """The best time over the learning rates. Laplace's includes one Hessian."""
    best, every = math.inf, 50
    for rate in RATES:
        pyro.set_rng_seed(0)
        guide = (AutoLaplaceApproximation if laplace else AutoMultivariateNormal)(model, init_loc_fn=default_start)
        svi, hessian = adam_svi(model, guide, rate, steps), [0.0]

        def check(guide=guide, hessian=hessian):
            if laplace:
                try:
                    hessian[0], guide = timed(lambda: guide.laplace_approximation(*args))
                except (ValueError, RuntimeError):
                    return False
            return accurate(guide_draws(model, guide, args))

        seconds = _until_accurate(lambda svi=svi: [svi.step(*args) for _ in range(every)], check, steps // every, best)
        best = min(best, seconds + hessian[0])
    return best


def numpyro_svi(model, args, accurate: Accurate, steps: int) -> tuple[float, float]:
    """The best time over the learning rates, with and without compilation."""
    import jax
    import numpyro
    from numpyro.infer.autoguide import AutoMultivariateNormal as Guide

    every, key, guide = 500, jax.random.key(0), Guide(model)

    def make(rate):
        optimizer = numpyro.optim.Adam(lambda step: rate * FINAL_DECAY ** (step / steps), b2=0.99)
        return numpyro.infer.SVI(model, guide, optimizer, numpyro.infer.Trace_ELBO())

    svi = make(0.1)
    setup, start = timed(lambda: svi.init(key, *args))

    def rounds(state, rate):
        stepper = make(rate)
        stepper.constrain_fn = svi.constrain_fn
        return jax.lax.scan(lambda state, _: stepper.stable_update(state, *args), state, None, every)[0]

    compiling, advance = timed(lambda: jax.jit(rounds).lower(start, 0.1).compile())
    draw = jax.jit(lambda state: guide.sample_posterior(key, svi.get_params(state), *args, sample_shape=(DRAWS,)))
    best = math.inf
    for rate in RATES:
        state = [start]

        def step(state=state, rate=rate):
            state[0] = jax.block_until_ready(advance(state[0], rate))

        best = min(best, _until_accurate(step, lambda state=state: accurate(draw(state[0])), steps // every, best))
    return best + setup + compiling, best


def numpyro_nuts(model, args, accurate: Accurate, dense: bool = True) -> tuple[float, float]:
    """One chain of the shortest sufficient length: the first run, and a second one that is already compiled."""
    import jax
    from numpyro.infer import NUTS
    from numpyro.infer.util import initialize_model

    for length in LENGTHS:
        jax.clear_caches()

        def prepare(length=length):
            start, potential, constrain, _ = initialize_model(jax.random.key(0), model, model_args=args)
            # A dense mass matrix is what small, correlated posteriors call for. Hierarchies are faster without.
            kernel = NUTS(potential_fn=potential, dense_mass=dense)
            state = kernel.init(jax.random.key(1), length, start.z, (), {})

            def sample(state):
                draws = jax.lax.scan(lambda s, _: (new := kernel.sample(s, (), {}), new.z), state, None, 2 * length)[1]
                return jax.vmap(constrain)(jax.tree.map(lambda x: x[length:], draws))

            return jax.jit(sample).lower(state).compile(), state

        compiling, (chain, state) = timed(prepare)
        seconds, draws = timed(lambda chain=chain, state=state: jax.block_until_ready(chain(state)))
        if accurate({name: np.asarray(values) for name, values in draws.items()}):
            return compiling + seconds, seconds
    return math.inf, math.inf


def nutpie_sampler(model, args):
    """The seconds to compile NumPyro's density with JAX; and a function that times a chain of nutpie's on it."""
    import jax
    import nutpie
    from jax.flatten_util import ravel_pytree
    from numpyro.infer.util import initialize_model
    from nutpie.compiled_pyfunc import from_pyfunc

    def prepare():
        start, potential, constrain, _ = initialize_model(jax.random.key(0), model, model_args=args)
        flat, unravel = ravel_pytree(start.z)
        density = jax.jit(jax.value_and_grad(lambda x: -potential(unravel(x)))).lower(flat).compile()

        def log_density(x):
            value, gradient = density(x)
            return float(value), np.asarray(gradient)

        makers = (lambda: log_density), (lambda *_: lambda x: {"x": np.array(x)})
        compiled = from_pyfunc(len(flat), *makers, [np.dtype("float64")], [flat.shape], ["x"])
        return compiled, lambda x: constrain(unravel(x))

    jax.clear_caches()
    compiling, (compiled, constrain) = timed(prepare)

    def chain(draws, **options):
        """Its seconds, the share of its gradients that warm-up took, and its draws."""
        seconds, trace = timed(
            lambda: nutpie.sample(compiled, draws=draws, chains=1, seed=0, progress_bar=False, **options)
        )
        warm, kept = (float(trace[group]["n_steps"].sum()) for group in ("warmup_sample_stats", "sample_stats"))
        return seconds, warm / (warm + kept), jax.vmap(constrain)(trace.posterior["x"].values[0])

    return compiling, chain


def nutpie(model, args, accurate: Accurate) -> tuple[float, float]:
    """As `numpyro_nuts`, for nutpie's sampler."""
    compiling, chain = nutpie_sampler(model, args)
    for length in LENGTHS:
        seconds, _, draws = chain(length)
        if accurate(draws):
            return compiling + seconds, seconds
    return math.inf, math.inf
