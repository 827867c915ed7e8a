"""Discovered sparsity: a long random walk, and stochastic volatility beside NUTS and Pyro's guides."""

import argparse
import json
import statistics
from pathlib import Path

import numpy as np
import pyro
from pyro.infer.autoguide import AutoLowRankMultivariateNormal, AutoNormal

from torch_ngd.pyro import fit

from . import peers, structured
from .common import describe_machine, heading, in_new_process, median_time, peak_gigabytes, row, timed


def warm_up():
    fit(structured.random_walk, (structured.random_walk_data(100),), sparse=True, progress=False)


def random_walk(count):
    warm_up()
    y = structured.random_walk_data(count)
    seconds, result = median_time(lambda: fit(structured.random_walk, (y,), sparse=True, seed=0, progress=False))
    peak, (mean, variance) = peak_gigabytes(), structured.random_walk_posterior(y)
    found = result.summary()["x"]
    error = max(float((found["mean"] - mean).abs().max()), float((found["sd"] ** 2 - variance).abs().max()))
    return seconds, seconds / peers.adam_step_seconds(structured.random_walk, (y,), AutoNormal), peak, error


def moments(draws):
    return {
        name: {"mean": np.mean(np.asarray(draws[name]), 0), "std": np.std(np.asarray(draws[name]), 0)}
        for name in ("h", "mu", "phi", "sigma")
    }


def compare(found, reference):
    errors = {n: float(np.max(np.abs(found[n]["mean"] - np.array(r["mean"])) / r["std"])) for n, r in reference.items()}
    ratios = {name: float(np.median(found[name]["std"] / np.array(reference[name]["std"]))) for name in ("h", "sigma")}
    return errors["h"], ratios["h"], max(errors["mu"], errors["phi"], errors["sigma"]), ratios["sigma"]


def nuts(returns):
    import jax
    import numpyro

    numpyro.enable_x64()
    kernel = numpyro.infer.NUTS(structured.numpyro_volatility)
    mcmc = numpyro.infer.MCMC(kernel, num_warmup=1000, num_samples=1000, progress_bar=False)
    mcmc.run(jax.random.key(0), returns.numpy())
    return jax.block_until_ready(mcmc.get_samples())


def adam(make_guide, returns, rate, steps=3000):
    pyro.set_rng_seed(0)
    guide = make_guide(structured.volatility)
    svi = peers.adam_svi(structured.volatility, guide, rate, steps)
    seconds, losses = timed(lambda: [svi.step(returns) for _ in range(steps)])
    return np.mean(losses[-200:]), seconds, moments(pyro.infer.Predictive(guide, num_samples=500)(returns))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--reference", help="JSON of each site's mean and std from a long NUTS run; by default this run's"
    )
    options = parser.parse_args()
    describe_machine()
    heading("Gaussian random walk", ["states", "seconds", "in AutoNormal Adam steps", "peak GB", "largest error"])
    for count in (10**4, 10**5):
        row(f"{count:,}", *in_new_process("sparse_pyro", "random_walk", count))

    warm_up()
    returns = structured.sp500()
    runs = [
        timed(lambda s=seed: fit(structured.volatility, (returns,), sparse=True, seed=s, progress=False))
        for seed in range(5)
    ]
    nuts_seconds, draws = timed(lambda: nuts(returns))
    reference = json.loads(Path(options.reference).read_text()) if options.reference else moments(draws)
    columns = [
        "method",
        "seconds",
        "worst h, in sds",
        "median ratio of h's sds",
        "worst global, in sds",
        "ratio of sigma's sd",
    ]
    heading("Stochastic volatility", columns)
    seconds = statistics.median(seconds for seconds, _ in runs)
    summaries = [
        {n: {"mean": s["mean"].numpy(), "std": s["sd"].numpy()} for n, s in r.summary().items()} for _, r in runs
    ]
    row("torch-ngd (median time, worst of 5 seeds)", seconds, *max(compare(found, reference) for found in summaries))
    row("NumPyro NUTS, non-centred, 1,000 + 1,000", nuts_seconds, *compare(moments(draws), reference))
    for make_guide in (AutoNormal, AutoLowRankMultivariateNormal):
        _, peer_seconds, found = min((adam(make_guide, returns, rate) for rate in (0.1, 0.03)), key=lambda run: run[0])
        row(f"{make_guide.__name__}, 3,000 Adam steps", peer_seconds, *compare(found, reference))
    print(f"\nNUTS takes {nuts_seconds / seconds:.1f} times as long.")


if __name__ == "__main__":
    main()
