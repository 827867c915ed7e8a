"""The verdict's record, the accuracy of `refine()`, and its time beside NumPyro's NUTS and nutpie."""

import argparse
import json
import statistics
import warnings
from collections import Counter
from pathlib import Path

import torch

from torch_ngd.pyro import fit

from . import hierarchies, made_up, peers, posteriors, real, structured
from .common import describe_machine, heading, row, timed

LIMIT = 0.15
# Refinement is slow on these, so they get fewer seeds unless --seeds says otherwise.
SLOW = {"irt_2pl": 3, "election88": 2, "horseshoe": 2, posteriors.GP_POISSON: 5}


def problem(folder, name):
    """The model, its arguments, `fit`'s options and the reference."""
    if name == "volatility":
        moments = json.loads((Path(folder).parent / "sp500_volatility_nuts.json").read_text())
        return structured.volatility, (structured.sp500(),), {"sparse": True}, posteriors.Reference.of_moments(moments)
    if name in made_up.MODELS:
        return *made_up.load(name), {}, made_up.reference(name)
    if name in hierarchies.MODELS:
        return *hierarchies.load(folder, name), {}, hierarchies.reference(folder, name)
    return *posteriors.load(folder, name), {}, posteriors.Reference.of_draws(folder, name)


def draws(result):
    return result.sample(20_000 if len(result.loc) < 1000 else 6000, seed=0)


def accuracy(folder, names, seeds):
    columns = ["posterior", "seeds", "one Gaussian", "reliable", "refined", "reliable", "seconds", "what was done"]
    heading("The worst mean and spread errors over the seeds", columns)
    tally = Counter()
    for name in names:
        model, args, options, reference = problem(folder, name)
        plain, refined, seconds = [], [], []
        for seed in range(seeds or SLOW.get(name, 10)):
            fitting, result = timed(lambda s=seed, m=model, a=args, o=options: fit(m, a, seed=s, progress=False, **o))
            refining, better = timed(lambda result=result: result.refine(progress=False))
            if reference is None:  # The first seed's answer stands in, so the others show how well seeds agree.
                reference = posteriors.Reference.of_moments(
                    {n: {"mean": x.mean(0), "std": x.std(0)} for n, x in draws(better).items()}
                )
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
        done = ", ".join(action.split()[0] for action in better.refinements).replace("ran", "chains")
        row(name.split("-")[-1], len(plain), *cells, statistics.median(seconds), done)
    heading(
        "Plain and refined",
        ["verdicts", "errors above 0.3", "called reliable", "errors below 0.1", "called reliable", "cannot tell"],
    )
    row(*(tally[key] for key in ("verdicts", "wrong", "false", "close", "right", "unsure")))


def speed(folder):
    columns = ["torch-ngd, refined", "NUTS", "NUTS, compiled", "nutpie", "nutpie, compiled"]
    heading(f"Seconds to errors of {LIMIT}", ["posterior", "Adam steps", *columns, "NUTS over ours"])
    for name in hierarchies.SMALL:
        model, args, options, reference = problem(folder, name)

        def ours(seed, model=model, args=args, options=options):
            return fit(model, args, seed=seed, progress=False, **options).refine(progress=False)

        seconds = statistics.median(timed(lambda s=seed: ours(s))[0] for seed in range(3))
        in_jax = hierarchies.load(folder, name, posteriors.numpyro_backend(), centred=False)
        steps = seconds / peers.adam_step_seconds(model, args)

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
        model, args = hierarchies.load(folder, name, posteriors.numpyro_backend(), centred=False)
        theirs = real.nuts(model, 500, 4000, args).rate
        row(name, statistics.median(rates), theirs, statistics.median(rates) / theirs)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", help="the root of a posteriordb clone, with the NUTS moments beside it")
    parser.add_argument("part", choices=["real", "made-up", "speed", "chains"])
    parser.add_argument("--only", default="", help="run the posteriors whose names contain this")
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
    return accuracy(options.folder, [name for name in names if options.only in name], options.seeds)


if __name__ == "__main__":
    main()
