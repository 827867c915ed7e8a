"""Simulation-based calibration of models with over 500 unknowns, by the ranks of functions of the joint draws."""

import argparse
import warnings
from collections import Counter

import pyro
import pyro.distributions as dist
import torch
from scipy import stats

from torch_ngd.pyro import fit

from .common import heading, row, timed

GROUPS, DRAWS = 520, 400


def _effects(centred=True):
    mean, spread = pyro.sample("mean", dist.Normal(0.0, 0.5)), pyro.sample("spread", dist.LogNormal(0.0, 0.3))
    if centred:
        return pyro.sample("effect", dist.Normal(mean, spread).expand([GROUPS]).to_event(1))
    return mean + spread * pyro.sample("effect", dist.Normal(0.0, 1.0).expand([GROUPS]).to_event(1))


def _observe(predictor, family, rows):
    pyro.deterministic("predictor", predictor)
    pyro.sample("y", family(predictor[:, None].expand(-1, rows)).to_event(2))


def known_scales():
    _observe(
        pyro.sample("effect", dist.Normal(0.0, 1.0).expand([GROUPS]).to_event(1)), lambda x: dist.Normal(x, 1.0), 3
    )


def normal_groups():
    noise = pyro.sample("noise", dist.LogNormal(0.0, 0.3))
    _observe(_effects(), lambda x: dist.Normal(x, noise), 4)


def small_counts():
    _observe(_effects(centred=False), lambda x: dist.Poisson(x.exp()), 1)


def small_binary():
    _observe(_effects(), lambda x: dist.Bernoulli(logits=x), 4)


def gamma_frailties():
    shape = pyro.sample("shape", dist.LogNormal(0.5, 0.3))
    _observe(
        pyro.sample("effect", dist.Gamma(shape, shape).expand([GROUPS]).to_event(1)).log(),
        lambda x: dist.Poisson(x.exp()),
        2,
    )


def robust_groups():
    _observe(_effects(), lambda x: dist.StudentT(3.0, x, 0.5), 3)


MODELS = (known_scales, normal_groups, small_counts, small_binary, gamma_frailties, robust_groups)


def ranks(model, seed):
    """Of the truth among the draws, by quantity; and the route. None if the result is not called reliable."""
    torch.manual_seed(seed)
    sites = pyro.poutine.trace(model).get_trace().nodes
    truth = {name: site["value"][None] for name, site in sites.items() if site["type"] == "sample"}
    given = pyro.condition(model, {"y": truth.pop("y")[0]})
    better = fit(given, seed=seed, progress=False).refine(progress=False)
    if not better.diagnose().reliable:
        return None
    draws = better.sample(DRAWS, seed=seed)
    both = {name: torch.cat([own.reshape(1, -1), draws[name].reshape(DRAWS, -1)]) for name, own in truth.items()}
    predictor = both.pop("predictor")
    quantities = {name: values[:, 0] for name, values in both.items()}
    quantities |= {"contrast": predictor[:, 1] - predictor[:, 2], "total": predictor.exp().sum(1)}

    def log_likelihood(values):
        site = pyro.poutine.trace(pyro.condition(given, values)).get_trace().nodes["y"]
        return site["fn"].log_prob(site["value"])

    with pyro.validation_enabled(False):
        latents = {name: each.reshape(-1, *truth[name].shape[1:]) for name, each in both.items()}
        quantities["log likelihood"] = torch.vmap(log_likelihood)(latents)
    found = {name: float(((x[1:] < x[0]).sum() + torch.rand(())) / len(x)) for name, x in quantities.items()}
    return found, better.diagnose().evidence


def calibration(model, count):
    """The share called reliable; the least p-value of uniform ranks, times the number of tests; and the routes."""
    found, routes = zip(*filter(None, (ranks(model, seed) for seed in range(count))), strict=True)
    p_values = [stats.kstest([each[name] for each in found], "uniform").pvalue for name in found[0]]
    return len(found) / count, min(1.0, float(min(p_values)) * len(p_values)), Counter(routes)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=100)
    parser.add_argument("--only", default="", help="run the models whose names contain one of these, parted by commas")
    options = parser.parse_args()
    count, parts = options.count, options.only.split(",")
    torch.set_default_dtype(torch.float64)
    warnings.simplefilter("ignore")
    heading(f"{count} data sets each", ["model", "share called reliable", "p-value", "routes", "seconds each"])
    for model in (model for model in MODELS if any(part in model.__name__ for part in parts)):
        seconds, (share, p_value, routes) = timed(lambda model=model: calibration(model, count))
        row(model.__name__, share, p_value, ", ".join(f"{n} {name}" for name, n in routes.items()), seconds / count)


if __name__ == "__main__":
    main()
