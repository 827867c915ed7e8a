"""What a default fit costs, in Adam SVI steps of the same model, and how that grows with the rows."""

import argparse
import statistics
import warnings

import pyro
import pyro.distributions as dist
import torch

from torch_ngd.pyro import fit

from . import peers
from .common import describe_machine, heading, in_new_process, peak_gigabytes, row, timed
from .models import hierarchies, posteriors

TIGHT = 0.004


def measure(model, args, seeds):
    """The cost of each seed's fit, and the fits."""
    runs, steps = [], []
    for seed in range(seeds):
        runs.append(timed(lambda seed=seed: fit(model, args, seed=seed, progress=False)))
        steps.append(peers.adam_step_seconds(model, args, steps=10))
    return [seconds / statistics.median(steps) for seconds, _ in runs], [result for _, result in runs]


def distance(result, other):
    sd, other_sd = (each.covariance.diagonal().sqrt() for each in (result, other))
    return float(torch.maximum((result.loc - other.loc).abs() / other_sd, (sd / other_sd).log().abs()).max())


def table(source, folder, names):
    heading("In Adam steps", ["posterior", "unknowns", "median", "worst seed", "converged", "sds from a tight fit"])
    medians = []
    for name in names:
        model, args = source.load(folder, name)
        costs, results = measure(model, args, 3 if name == "election88" else 10)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            tight = fit(model, args, seed=100, progress=False, tolerance=TIGHT, max_seconds=150)
        medians.append(statistics.median(costs))
        converged = f"{sum(result.converged for result in results)} of {len(results)}"
        furthest = max(distance(result, tight) for result in results)
        row(name.split("-")[-1], len(tight.loc), medians[-1], max(costs), converged, f"{furthest:.2f}")
    row("median", "", statistics.median(medians), "", "", "")


def many_rows(count):
    torch.manual_seed(0)
    x = torch.randn(count, 3)
    y = x.sum(1) + torch.randn(count)

    def model(x, y):
        beta = pyro.sample("beta", dist.Normal(0.0, 10.0).expand([3]).to_event(1))
        sigma = pyro.sample("sigma", dist.HalfNormal(5.0))
        with pyro.plate("rows", len(x)):
            pyro.sample("y", dist.Normal(x @ beta, sigma), obs=y)

    fit(model, (x[:100], y[:100]), progress=False).summary()
    seconds, result = timed(lambda: fit(model, (x, y), seed=0, progress=False))
    return seconds, timed(result.summary)[0], peak_gigabytes()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", help="the root of a posteriordb clone")
    folder = parser.parse_args().folder
    torch.set_default_dtype(torch.float64)
    describe_machine()
    table(posteriors, folder, posteriors.POSTERIORS)
    table(hierarchies, folder, hierarchies.SMALL)
    table(hierarchies, folder, ["irt_2pl", "election88"])
    heading("A regression in float32", ["rows", "seconds to fit", "seconds of summary()", "peak GB"])
    for count in (10**5, 10**6):
        row(f"{count:,}", *in_new_process("cost", "many_rows", count))


if __name__ == "__main__":
    main()
