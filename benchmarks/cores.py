"""Fit and refinement on one thread, on two, and in two such processes at once. It needs two idle cores."""

import argparse
import json
import os
import statistics
import subprocess
import sys
import warnings

import pyro
import torch

from torch_ngd.pyro import fit

from . import real
from .bespoke import BESPOKE
from .common import describe_machine, heading, row, timed

# Their refinements take a minute or more, so only their fits are timed.
SLOW = ("ovarian", "long_volatility", "tuna", "regimes", "rank_three", "expression", "flights")


def _print_seconds(folder, names, threads):
    warnings.simplefilter("ignore")
    torch.set_default_dtype(torch.float64)
    torch.set_num_threads(threads)
    mixed, bespoke, seconds = real.module(folder, "mixed"), real.module(folder, "bespoke"), {}
    for name in ["verbal_aggression", *names]:  # The first pays for the imports.
        pyro.clear_param_store()
        model = mixed.model(name) if name in mixed.CASES else getattr(bespoke, name)(bespoke.PYRO)
        seconds[name], result = timed(lambda model=model: fit(model, seed=0, progress=False))
        if not any(part in name for part in SLOW):
            seconds[name] += timed(lambda result=result: result.refine(progress=False))[0]
    print(json.dumps(seconds))


def at_once(processes, threads, folder, names):
    """By model, the mean seconds."""
    program = f"import benchmarks.cores as m; m._print_seconds({folder!r}, {names!r}, {threads})"
    runs = [subprocess.Popen([sys.executable, "-c", program], stdout=subprocess.PIPE) for _ in range(processes)]
    found = [json.loads(run.communicate()[0].splitlines()[-1]) for run in runs]
    return {name: statistics.mean(each[name] for each in found) for name in names}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", help="the root of a posteriordb clone, with `models/` beside it")
    parser.add_argument("--skip", default="flights", help="leave out these models, parted by commas")
    options = parser.parse_args()
    folder = os.path.abspath(options.folder)
    names = [name for name in (*real.module(folder, "mixed").CASES, *BESPOKE) if name not in options.skip.split(",")]
    describe_machine()
    one, two, crowded = (at_once(*setting, folder, names) for setting in ((1, 1), (1, 2), (2, 2)))
    heading("Seconds", ["model", "one thread", "two", "speed-up", "two processes, over one thread"])
    ratios = [(one[name] / two[name], crowded[name] / one[name]) for name in names]
    for name, own in zip(names, ratios, strict=True):
        row(name, one[name], two[name], *own)
    row("median", "", "", *map(statistics.median, zip(*ratios, strict=True)))


if __name__ == "__main__":
    main()
