"""Simulation-based calibration (Talts and others, 2018): on data from the prior, the truth's ranks are uniform."""

import argparse
import warnings

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from scipy.stats import kstest

from torch_ngd.pyro import fit

from .common import describe_machine, heading, row, timed


def normal(name, loc, scale, *shape):
    return pyro.sample(name, dist.Normal(loc + torch.zeros(shape), scale).to_event(len(shape)))


def half(name, scale=1.0):
    return pyro.sample(name, dist.HalfNormal(scale))


def observe(fn):
    pyro.sample("y", fn.to_event(len(fn.batch_shape)))


def schools(x):
    observe(dist.Normal(normal("effect", normal("mean", 0.0, 2.0), half("spread", 2.0), 8), 1.0))


def ridge(x):
    observe(dist.Normal(x @ normal("weights", 0.0, half("spread", 0.3), x.shape[1]), half("noise")))


def funnel_of_scales(x):
    scales = normal("log_scales", 0.0, half("spread_of_scales", 0.7), 3).exp()
    observe(dist.Normal(normal("effect", 0.0, scales, 6, 3), 1.0))


def tiny_binary_groups(x):
    observe(dist.Bernoulli(logits=normal("effect", normal("mean", 0.0, 1.0), half("spread", 1.5), 25).expand(2, -1)))


def counts(x):
    level = normal("mean", 1.0, 0.5) + half("spread", 0.7) * normal("raw", 0.0, 1.0, 5).repeat(4)
    observe(dist.Poisson((level + x[:, :2] @ normal("beta", 0.0, 0.3, 2)).exp()))


def robust_regression(x):
    observe(dist.StudentT(3.0, x[:8, :3] @ normal("beta", 0.0, 1.0, 3), half("noise")))


MODELS = (schools, ridge, funnel_of_scales, tiny_binary_groups, counts, robust_regression)


def ranks(model, seed):
    """Of the first element of each site, for one data set. None unless the result is called reliable."""
    with torch.random.fork_rng():
        torch.manual_seed(seed)
        x = torch.randn(20, 60)
        truth = {name: site["value"] for name, site in pyro.poutine.trace(model).get_trace(x).iter_stochastic_nodes()}
    result = fit(pyro.condition(model, {"y": truth.pop("y")}), (x,), seed=seed, progress=False).refine(progress=False)
    if not result.diagnose().reliable:
        return None
    draws = result.sample(1000, seed=seed)
    return {name: float((draws[name] < value).double().mean(0).flatten()[0]) for name, value in truth.items()}


def calibration(model, count):
    """The share called reliable, and the smallest of the sites' p-values for uniform ranks, times their number."""
    found = list(filter(None, (ranks(model, seed) for seed in range(count))))
    values = [kstest([each[name] for each in found], "uniform").pvalue for name in found[0]]
    return len(found) / count, float(np.minimum(1, len(values) * min(values)))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", default="", help="run the models whose names contain this")
    parser.add_argument("--count", type=int, default=200)
    options = parser.parse_args()
    torch.set_default_dtype(torch.float64)
    warnings.simplefilter("ignore")
    describe_machine()
    heading("Calibration", ["model", "share called reliable", "p-value of uniform ranks", "seconds each"])
    for model in (model for model in MODELS if options.only in model.__name__):
        seconds, figures = timed(lambda model=model: calibration(model, options.count))
        row(model.__name__, *figures, seconds / options.count)


if __name__ == "__main__":
    main()
