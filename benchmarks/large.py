"""Hierarchies of real size: accuracy, time beside lme4, glmmTMB, GPBoost and NUTS, and growth with the rows."""

import argparse
import math
import subprocess
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pyro
import pyro.distributions as dist
import torch

from . import references, samplers, scores
from .common import add_selection, describe_machine, heading, in_new_process, peak_gigabytes, row, selected, timed
from .models import catalogue, kinds
from .models.mixed import STUDIES

GPBOOST_FAMILIES = {"gaussian": "gaussian", "binomial": "bernoulli_logit", "poisson": "poisson"}


def in_r(study, package, patience):
    """The seconds of the fit alone."""
    frame, formula = study.for_r()
    call = f"{'glmmTMB' if package == 'glmmTMB' else 'glmer'}({formula}, d, family={study.family})"
    call = f"lmer({formula}, d)" if (package, study.family) == ("lme4", "gaussian") else call
    with tempfile.TemporaryDirectory() as place:
        frame.to_csv(path := Path(place) / "data.csv", index=False)
        program = f'library({package}); d <- read.csv("{path}"); cat(system.time({call})[["elapsed"]])'
        try:
            return float(subprocess.run(["Rscript", "-e", program], capture_output=True, timeout=patience).stdout)
        except (subprocess.TimeoutExpired, ValueError):
            return math.inf


def in_gpboost(study):
    import gpboost

    groups, response, design = np.column_stack(list(study.groups.values())), study.response, study.design
    family = GPBOOST_FAMILIES[study.family]
    return timed(lambda: gpboost.GPModel(group_data=groups, likelihood=family).fit(response, design))[0]


def ours(name, options, centred=True):
    """Its unknowns, the worst errors, how many runs were called reliable, the median seconds, and the route."""
    model = catalogue.for_pyro(name, centred=centred)
    runs = [scores.refined(model, seed) for seed in range(options.seeds)]
    return len(runs[0][1].loc), *scores.summarised(runs, references.load(name)), scores.done(runs[0][1])


def speed(options):
    peers = ["lme4", "glmmTMB", "GPBoost"]
    heading(
        "Seconds", ["model", "rows", "unknowns", "errors", "reliable", "torch-ngd", *peers, "ours over the fastest"]
    )
    for name in selected(STUDIES, options):
        study, (*figures, seconds, _) = STUDIES[name], ours(name, options)
        theirs = [in_r(study, "lme4", options.patience), in_r(study, "glmmTMB", options.patience), in_gpboost(study)]
        row(name, len(study.rows), *figures, seconds, *theirs, seconds / min(theirs))


def nuts(options):
    columns = ["model", "unknowns", "errors", "reliable", "torch-ngd", "by", "NUTS", "ratio"]
    heading("Seconds; NUTS's are scaled to 400 effective draws", columns)
    for name in selected([*STUDIES, *kinds.MODELS], options):
        *figures, seconds, route = ours(name, options)
        theirs = samplers.nuts(catalogue.for_nuts(name), 300, 300, dense=name in catalogue.COLLINEAR).first_run
        row(name, *figures, seconds, route, theirs, theirs / seconds)


def forms(options):
    heading("The same models in other forms", ["model", "form", "unknowns", "errors", "reliable", "seconds", "by"])
    for name in selected(STUDIES, options):
        for form, centred, dtype in (("non-centred", False, torch.float64), ("float32", True, torch.float32)):
            torch.set_default_dtype(dtype)
            row(name, form, *ours(name, options, centred))


def simulated(rows):
    """Seconds and added gigabytes for a logistic regression with a group for each 100 rows, crossed with 50 others."""

    def problem(rows):
        torch.manual_seed(0)
        groups, x = {"many": rows // 100, "few": 50}, torch.randn(rows, 3)
        indices = {name: torch.randint(count, (rows,)) for name, count in groups.items()}
        y = torch.bernoulli((x.sum(1) + sum(torch.randn(groups[g])[index] for g, index in indices.items())).sigmoid())

        def model():
            eta = x @ pyro.sample("beta", dist.Normal(0.0, 5.0).expand([3]).to_event(1))
            for name, index in indices.items():
                scale = pyro.sample(f"{name}_sd", dist.HalfNormal(1.0))
                eta = eta + pyro.sample(name, dist.Normal(0.0, scale).expand([groups[name]]).to_event(1))[index]
            pyro.sample("y", dist.Bernoulli(logits=eta).to_event(1), obs=y)

        return model

    scores.refined(problem(10_000))
    before, (seconds, result) = peak_gigabytes(), scores.refined(problem(rows))
    return seconds, peak_gigabytes() - before, result.diagnose().reliable


def flights_memory():
    torch.set_default_dtype(torch.float64)
    scores.refined(catalogue.for_pyro("flights"))
    return peak_gigabytes()


def growth(options):
    heading("Growth, in float32", ["rows", "seconds", "GB added", "reliable"])
    for rows in (30_000, 300_000, 3_000_000):
        row(f"{rows:,}", *in_new_process("large", "simulated", rows))
    for _ in selected(["flights"], options):
        print(f"\nflights peaks at {in_new_process('large', 'flights_memory'):.2f} GB")


def main():
    parts = {each.__name__: each for each in (speed, nuts, forms, growth)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=parts)
    add_selection(parser)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--patience", type=float, default=100, help="the seconds after which R is stopped")
    options = parser.parse_args()
    torch.set_default_dtype(torch.float64)
    warnings.simplefilter("ignore")
    describe_machine()
    parts[options.part](options)


if __name__ == "__main__":
    main()
