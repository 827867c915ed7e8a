"""On the reference posteriors: steps by parameterization, and what importance resampling gains."""

import argparse
import statistics
import warnings

import numpy as np
import torch

from torch_ngd.pyro import fit

from .common import describe_machine, heading, row
from .models import posteriors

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


def resampling(folder):
    heading("Median errors of 10,000 draws over 5 seeds", ["posterior", "mean", "resampled", "spread", "resampled"])
    for name in SKEWED:
        reference = posteriors.Reference.of_draws(folder, name)
        results = [fit(*posteriors.load(folder, name), seed=seed, progress=False) for seed in range(5)]
        errors = [
            [reference.errors(r.sample(10_000, flag, seed=s)) for flag in (False, True)] for s, r in enumerate(results)
        ]
        row(name.split("-")[1], *(f"{error:.3f}" for error in np.median(errors, 0).T.ravel()))


def main():
    parts = {part.__name__: part for part in (steps, resampling)}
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
