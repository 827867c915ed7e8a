"""On the reference posteriors: steps by parameterization, the verdict's record, and what corrections gain."""

import argparse
import statistics
import warnings

import numpy as np
import pyro
import torch
from pyro.infer import MCMC, NUTS
from pyro.ops.stats import effective_sample_size

from torch_ngd.pyro import fit

from . import peers, posteriors
from .common import describe_machine, heading, row, timed

UPDATES = {
    "hybrid": {},
    "natural": {"parameterization": "natural"},
    "hybrid, printed order": {"order": "mean_first"},
    "canonical": {"parameterization": "canonical"},
}
SKEWED = (posteriors.EIGHT_SCHOOLS, "mesquite-mesquite")


def steps(folder):
    heading("Median steps over 3 seeds (–: not converged in 500)", ["posterior", *UPDATES])
    table = []
    for name in posteriors.POSTERIORS:
        model, args = posteriors.load(folder, name)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            runs = [
                [fit(model, args, seed=s, progress=False, **update) for s in range(3)] for update in UPDATES.values()
            ]
        table.append([statistics.median(r.steps if r.converged else np.inf for r in results) for results in runs])
        row(name.split("-")[1], *table[-1])
    row("median", *map(statistics.median, zip(*table, strict=True)))


def verdicts(folder):
    heading("Over 10 seeds", ["posterior", "accurate fits", "right verdicts", "right by k < 0.7 alone", "range of k"])
    totals = np.zeros(3, int)
    for name in posteriors.POSTERIORS:
        reference, counts, shapes = posteriors.Reference.of_draws(folder, name), np.zeros(3, int), []
        for seed in range(10):
            result = fit(*posteriors.load(folder, name), seed=seed, progress=False)
            (mean_error, spread_error), diagnosis = (reference.errors(result.sample(20_000, seed=0)), result.diagnose())
            accurate = mean_error <= 0.1 and spread_error <= 0.15
            counts += accurate, diagnosis.reliable == accurate, (diagnosis.pareto_k < 0.7) == accurate
            shapes.append(diagnosis.pareto_k)
        totals += counts
        row(name.split("-")[1], *counts, f"{min(shapes):.2f} to {max(shapes):.2f}")
    row("all", *totals, "")


def resampling(folder):
    heading("Median errors of 10,000 draws over 5 seeds", ["posterior", "mean", "resampled", "spread", "resampled"])
    for name in SKEWED:
        reference = posteriors.Reference.of_draws(folder, name)
        results = [fit(*posteriors.load(folder, name), seed=seed, progress=False) for seed in range(5)]
        errors = [
            [reference.errors(r.sample(10_000, flag, seed=s)) for flag in (False, True)] for s, r in enumerate(results)
        ]
        row(name.split("-")[1], *(f"{error:.3f}" for error in np.median(errors, 0).T.ravel()))


def hand_over(folder):
    columns = ["posterior", "Pyro's NUTS", "with a dense mass", "fit and result.nuts()", "gain over the better"]
    heading("Least effective samples per second, warm-up and fit included, 500 draws", columns)
    for name in (posteriors.EIGHT_SCHOOLS, "arK-arK"):
        (model, args), reference = posteriors.load(folder, name), posteriors.Reference.of_draws(folder, name)
        latents = list(fit(model, args, seed=0, progress=False).guide.median())

        def plain(full_mass, model=model, args=args):
            pyro.set_rng_seed(0)
            kernel = NUTS(model, full_mass=full_mass, init_strategy=peers.default_start, max_plate_nesting=0)
            mcmc = MCMC(kernel, 500, 300, disable_progbar=True)
            mcmc.run(*args)
            return mcmc

        def ours(model=model, args=args):
            return fit(model, args, seed=0, progress=False).nuts(500, seed=0, progress=False)

        rates = []
        for seconds, mcmc in (timed(lambda: plain(False)), timed(lambda: plain(True)), timed(ours)):
            draws = mcmc.get_samples(group_by_chain=True)
            rates.append(min(float(effective_sample_size(draws[site]).min()) for site in latents) / seconds)
        assert max(reference.errors(mcmc.get_samples())) < 0.3
        row(name.split("-")[1], *rates, rates[2] / max(rates[:2]))


def main():
    parts = {part.__name__: part for part in (steps, verdicts, resampling, hand_over)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", help="the root of a posteriordb clone")
    parser.add_argument("--only", choices=parts)
    options = parser.parse_args()
    torch.set_default_dtype(torch.float64)
    describe_machine()
    for name in [options.only] if options.only else parts:
        parts[name](options.folder)


if __name__ == "__main__":
    main()
