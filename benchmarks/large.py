"""Hierarchies of real size: accuracy, time beside lme4, glmmTMB, GPBoost and NUTS, and growth with the rows."""

import argparse
import json
import math
import statistics
import subprocess
import tempfile
import warnings
from pathlib import Path

import numpy as np
import torch

from torch_ngd.pyro import fit

from . import kinds, real
from .common import describe_machine, heading, in_new_process, peak_gigabytes, row, timed

FAMILIES = {"gaussian": "gaussian", "binary": "binomial", "count": "poisson"}
LIKELIHOODS = {"gaussian": "gaussian", "binary": "bernoulli_logit", "count": "poisson"}


def refined(model, seed=0):
    return timed(lambda: fit(model, seed=seed, progress=False).refine(progress=False))


def in_r(folder, name, package, patience):
    """The seconds of the fit alone."""
    mixed = real.module(folder, "mixed")
    (frame, formula), family = mixed.frame_and_formula(name), FAMILIES[mixed.CASES[name][2]]
    call = f"{'glmmTMB' if package == 'glmmTMB' else 'glmer'}({formula}, d, family={family})"
    call = f"lmer({formula}, d)" if (package, family) == ("lme4", "gaussian") else call
    with tempfile.TemporaryDirectory() as place:
        frame.to_csv(path := Path(place) / "data.csv", index=False)
        program = f'library({package}); d <- read.csv("{path}"); cat(system.time({call})[["elapsed"]])'
        try:
            return float(subprocess.run(["Rscript", "-e", program], capture_output=True, timeout=patience).stdout)
        except (subprocess.TimeoutExpired, ValueError):
            return math.inf


def in_gpboost(folder, name):
    import gpboost

    table = real.module(folder, "mixed").table(name)
    groups = np.column_stack(list(table.groups.values()))
    return timed(
        lambda: gpboost.GPModel(group_data=groups, likelihood=LIKELIHOODS[table.family]).fit(table.y, table.x)
    )[0]


def numpyro_mixed(folder, name):
    """Non-centred where the groups are small, which is how NUTS samples them best."""
    b, table = kinds.numpyro_backend(), real.module(folder, "mixed").table(name)
    x, y = b.arr(table.x), b.arr(table.y)

    def model():
        eta = x @ b.ppl.sample("beta", b.dist.Normal(0.0, 5.0).expand([x.shape[1]]))
        for group, index in table.groups.items():
            scale, count = b.ppl.sample(f"scale_{group}", b.dist.HalfNormal(1.0)), index.max() + 1
            inner, outer = (scale, 1.0) if len(y) > 100 * count else (1.0, scale)
            eta += outer * b.ppl.sample(f"{group}_raw", b.dist.Normal(0.0, inner).expand([count]))[index]
        if table.family == "gaussian":
            outcome = b.dist.Normal(eta, b.ppl.sample("noise", b.dist.HalfNormal(1.0)))
        else:
            outcome = b.dist.Bernoulli(logits=eta) if table.family == "binary" else b.dist.Poisson(b.xp.exp(eta))
        b.ppl.sample("outcome", outcome, obs=y)

    return model


def speed(options, names):
    heading("Seconds", ["model", "torch-ngd", "lme4", "glmmTMB", "GPBoost", "ours over the fastest"])
    for name in names:
        model = real.module(options.folder, "mixed").model(name)
        ours = statistics.median(refined(model, seed)[0] for seed in range(options.seeds))
        theirs = [in_r(options.folder, name, package, options.patience) for package in ("lme4", "glmmTMB")]
        theirs.append(in_gpboost(options.folder, name))
        row(name, ours, *theirs, ours / min(theirs))


def nuts(options, names):
    heading("Seconds; NUTS's are scaled to 400 effective draws", ["model", "torch-ngd", "NUTS", "ratio"])
    for name in names:
        ours = statistics.median(refined(real.module(options.folder, "mixed").model(name), s)[0] for s in range(3))
        theirs = real.nuts(numpyro_mixed(options.folder, name), 300, 300).first_run
        row(name, ours, theirs, theirs / ours)


def accuracy(options, names):
    heading("The worst errors beyond the reference's noise", ["model", "form", "errors", "reliable", "seconds"])
    for name in names:
        for centred, dtype in ((True, torch.float64), (False, torch.float64), (True, torch.float32)):
            torch.set_default_dtype(dtype)
            model = real.module(options.folder, "mixed").model(name, centred)
            runs = [refined(model, seed) for seed in range(options.seeds)]
            form = "float32" if dtype == torch.float32 else "centred" if centred else "non-centred"
            row(name, form, *real.scores(runs, real.moments(options.folder, name)))


def other_kinds(options, names):
    heading("Other kinds", ["model", "unknowns", "errors", "reliable", "seconds", "NUTS", "what was done"])
    path = Path(options.references)
    references = json.loads(path.read_text()) if path.exists() else {}
    for name in (name for name in kinds.MODELS if options.only in name):
        if name not in references:
            dense = name == "births_gp"  # Its basis functions are collinear, and each of its draws is dear.
            lengths = (300, 500) if dense else (500, 2000)
            run = real.nuts(kinds.MODELS[name](kinds.numpyro_backend()), *lengths, dense=dense)
            references[name] = run.first_run, run.moments
            path.write_text(json.dumps(references))
        model = kinds.MODELS[name](kinds.pyro_backend())
        runs, (seconds, moments) = [refined(model, seed) for seed in range(options.seeds)], references[name]
        row(name, len(runs[0][1].loc), *real.scores(runs, moments), seconds, real.done(runs[0][1]))


def simulated(rows):
    """Seconds and added gigabytes for a logistic regression with a group for each 100 rows, crossed with 50 others."""
    b = kinds.pyro_backend()

    def problem(rows):
        torch.manual_seed(0)
        groups, x = {"many": rows // 100, "few": 50}, torch.randn(rows, 3)
        indices = {name: torch.randint(count, (rows,)) for name, count in groups.items()}
        y = torch.bernoulli((x.sum(1) + sum(torch.randn(groups[g])[index] for g, index in indices.items())).sigmoid())

        def model():
            eta = x @ b.ppl.sample("beta", b.dist.Normal(0.0, 5.0).expand([3]).to_event(1))
            for name, index in indices.items():
                scale = b.ppl.sample(f"{name}_sd", b.dist.HalfNormal(1.0))
                eta = eta + b.ppl.sample(name, b.dist.Normal(0.0, scale).expand([groups[name]]).to_event(1))[index]
            b.ppl.sample("y", b.dist.Bernoulli(logits=eta).to_event(1), obs=y)

        return model

    refined(problem(10_000))
    before, (seconds, result) = peak_gigabytes(), refined(problem(rows))
    return seconds, peak_gigabytes() - before, result.diagnose().reliable


def flights_memory(folder):
    torch.set_default_dtype(torch.float64)
    refined(real.module(folder, "mixed").model("flights"))
    return peak_gigabytes()


def growth(options, names):
    heading("Growth, in float32", ["rows", "seconds", "GB added", "reliable"])
    for rows in (30_000, 300_000, 3_000_000):
        row(f"{rows:,}", *in_new_process("large", "simulated", rows))
    print(f"\nflights peaks at {in_new_process('large', 'flights_memory', options.folder):.2f} GB")


def main():
    parts = {"speed": speed, "nuts": nuts, "accuracy": accuracy, "kinds": other_kinds, "growth": growth}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", help="the root of a posteriordb clone, with `models/` beside it")
    parser.add_argument("part", choices=parts)
    parser.add_argument("--only", default="", help="run the models whose names contain this")
    parser.add_argument("--skip", default="?", help="leave out those whose names contain this")
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--patience", type=float, default=100, help="the seconds after which R is stopped")
    parser.add_argument("--references", default="kinds_nuts.json", help="where NUTS's moments are kept between runs")
    options = parser.parse_args()
    torch.set_default_dtype(torch.float64)
    warnings.simplefilter("ignore")
    describe_machine()
    names = [name for name in real.module(options.folder, "mixed").CASES if options.only in name]
    parts[options.part](options, [name for name in names if options.skip not in name])


if __name__ == "__main__":
    main()
