"""The verdict's record, the accuracy of `refine()`, and its time beside NumPyro's NUTS and nutpie."""

import argparse
import statistics
import warnings
from collections import Counter
from functools import partial

import torch

from torch_ngd.pyro import fit

from . import peers, references, samplers, scores
from .common import add_selection, describe_machine, heading, row, selected, timed
from .models import catalogue, hierarchies, made_up, posteriors

LIMIT = 0.15
# Refinement is slow on these, so they get fewer seeds unless --seeds says otherwise.
SLOW = {"irt_2pl": 3, "election88": 2, "small_horseshoe": 2, posteriors.GP_POISSON: 5}


def problem(folder, name):
    """The model and its reference, or None for that."""
    if name in posteriors.POSTERIORS:
        model, args = posteriors.load(folder, name)
        return partial(model, *args), posteriors.Reference.of_draws(folder, name)
    model = catalogue.for_pyro(name, folder)
    if name in hierarchies.IN_POSTERIORDB:
        return model, posteriors.Reference.of_draws(folder, hierarchies.IN_POSTERIORDB[name])
    moments = references.load(name)
    return model, moments and posteriors.Reference.of_moments(moments)


def draws(result):
    return result.sample(20_000 if len(result.loc) < 1000 else 6000, seed=0)


def accuracy(folder, names, seeds):
    columns = ["posterior", "seeds", "one Gaussian", "reliable", "refined", "reliable", "seconds", "what was done"]
    heading("The worst mean and spread errors over the seeds", columns)
    tally = Counter()
    for name in names:
        model, reference = problem(folder, name)
        if reference is None:
            continue
        plain, refined, seconds = [], [], []
        for seed in range(seeds or SLOW.get(name, 10)):
            fitting, result = timed(partial(fit, model, seed=seed, progress=False))
            refining, better = timed(lambda result=result: result.refine(progress=False))
            seconds.append(fitting + refining)
            for found, each in ((plain, result), (refined, better)):
                errors, verdict = reference.errors(draws(each)), each.diagnose()
                found.append((*errors, verdict.reliable))
                tally.update(
                    verdicts=1, unsure=not verdict.conclusive, wrong=max(errors) > 0.3, close=max(errors) < 0.1
                )
                tally.update(false=verdict.reliable and max(errors) > 0.3, right=verdict.reliable and max(errors) < 0.1)
        cells = []
        for means, spreads, verdicts in (zip(*found, strict=True) for found in (plain, refined)):
            cells += [f"{max(means):.2f} / {max(spreads):.2f}", sum(verdicts)]
        row(name.split("-")[-1], len(plain), *cells, statistics.median(seconds), scores.done(better))
    heading(
        "Plain and refined",
        ["verdicts", "errors above 0.3", "called reliable", "errors below 0.1", "called reliable", "cannot tell"],
    )
    row(*(tally[key] for key in ("verdicts", "wrong", "false", "close", "right", "unsure")))


def speed(folder):
    columns = ["torch-ngd, refined", "NUTS", "NUTS, compiled", "nutpie", "nutpie, compiled"]
    heading(f"Seconds to errors of {LIMIT}", ["posterior", "Adam steps", *columns, "NUTS over ours"])
    for name in hierarchies.SMALL:
        (model, reference), in_jax = problem(folder, name), (catalogue.for_nuts(name, folder), ())
        if reference is None:
            continue
        seconds = statistics.median(scores.refined(model, seed)[0] for seed in range(3))
        steps = seconds / peers.adam_step_seconds(model, ())

        def accurate(samples, reference=reference):
            return max(reference.errors(samples)) <= LIMIT

        times = [seconds, *peers.numpyro_nuts(*in_jax, accurate, dense=False), *peers.nutpie(*in_jax, accurate)]
        row(name, steps, *times, times[1] / seconds)


def chains(folder):
    heading("The fewest effective draws a second, warm-up included", ["posterior", "ours", "compiled NUTS", "ratio"])
    for name in ("radon_intercept_centred", "radon_intercept_slope"):
        result, rates = fit(*hierarchies.load(folder, name, centred=False), seed=0, progress=False), []
        for seed in range(3):
            seconds, better = timed(lambda seed=seed, result=result: result.refine(seed, False, over=[]))
            rates.append(better.diagnose().effective_draws / seconds)
        theirs = samplers.nuts(catalogue.for_nuts(name, folder), 500, 4000).rate
        row(name, statistics.median(rates), theirs, statistics.median(rates) / theirs)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=["real", "made-up", "speed", "chains"])
    add_selection(parser)
    parser.add_argument("--seeds", type=int)
    options = parser.parse_args()
    torch.set_default_dtype(torch.float64)
    warnings.simplefilter("ignore")
    describe_machine()
    if options.part == "speed":
        return speed(options.folder)
    if options.part == "chains":
        return chains(options.folder)
    names = [*posteriors.POSTERIORS, *hierarchies.MODELS, "volatility"] if options.part == "real" else made_up.MODELS
    return accuracy(options.folder, selected(names, options), options.seeds)


if __name__ == "__main__":
    main()
