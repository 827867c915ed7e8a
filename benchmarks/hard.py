"""Posteriors that are not Gaussian even given their scales, beside NumPyro's NUTS and nutpie."""

import argparse
import warnings

import torch

from . import references, samplers, scores
from .common import add_selection, describe_machine, heading, row, selected
from .models import catalogue, hard

NAMES = [*hard.MODELS, "irt_2pl", "volatility"]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    add_selection(parser)
    parser.add_argument("--seeds", type=int, default=5)
    options = parser.parse_args()
    torch.set_default_dtype(torch.float64)
    warnings.simplefilter("ignore")
    describe_machine()
    peers = ["NUTS", "NUTS, compiled", "nutpie, compiled"]
    columns = ["posterior", "errors", "reliable", "seconds", *peers, "what was done"]
    heading("The samplers' seconds are to 400 effective draws", columns)
    for name in selected(NAMES, options):
        model, in_jax = catalogue.for_pyro(name, options.folder), catalogue.for_nuts(name, options.folder)
        runs = [scores.refined(model, seed) for seed in range(options.seeds)]
        acceptance = 0.95 if name == "horseshoe" else 0.8  # It diverges at the usual rate.
        nuts = samplers.nuts(in_jax, 300, 600, acceptance)
        theirs = nuts.first_run, nuts.compiled, samplers.nutpie(in_jax, 600, acceptance)
        row(name, *scores.summarised(runs, references.load(name)), *theirs, scores.done(runs[0][1]))


if __name__ == "__main__":
    main()
