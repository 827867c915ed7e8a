"""Fit and refine a model, and score the result against a reference."""

import statistics

import numpy as np

from torch_ngd.pyro import fit

from .common import timed

# Of a long site, only the first elements are compared: among thousands, the reference's own noise would decide.
COMPARED = 60


def refined(model, seed=0):
    return timed(lambda: fit(model, seed=seed, progress=False).refine(progress=False))


def errors(result, reference):
    """The worst mean and spread errors, less 2.5 / √ess for the reference's own noise."""
    summary, worst = result.summary(), np.zeros(2)
    for name in set(reference) & set(summary):
        mean, sd, effective = (np.ravel(reference[name][key])[:COMPARED] for key in ("mean", "std", "ess"))
        found = [summary[name][key].double().numpy().ravel()[: len(mean)][sd > 1e-9] for key in ("mean", "sd")]
        mean, sd = mean[sd > 1e-9], sd[sd > 1e-9]
        own = np.abs([(found[0] - mean) / sd, np.log(found[1] / sd)]).max(1)
        worst = np.maximum(worst, own - 2.5 / effective.min() ** 0.5)
    return worst


def summarised(runs, reference):
    """From pairs of seconds and a result: the worst errors, the number called reliable, and the median seconds."""
    worst = reference and "{:.2f} / {:.2f}".format(*np.max([errors(result, reference) for _, result in runs], 0))
    reliable = sum(result.diagnose().reliable for _, result in runs)
    return worst, f"{reliable} of {len(runs)}", statistics.median(seconds for seconds, _ in runs)


def done(result):
    return ", ".join(action.split()[0] for action in result.refinements).replace("ran", "chains")
