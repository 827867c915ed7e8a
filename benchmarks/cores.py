"""Fit and refinement on one thread, on two, and in two such processes at once. It needs two idle cores."""

import argparse
import os
import statistics
import subprocess
import sys
import warnings

import pyro
import torch

from torch_ngd.pyro import fit

from .common import add_selection, describe_machine, heading, row, selected, timed
from .models import bespoke, catalogue, hard, mixed

# Their refinements take most of a minute or more, so only their fits are timed.
SLOW = ("horseshoe", "tuna", "regimes", "rank_three", "expression", "flights")


def _serve(folder):
    """Time each request, which is a line with a model's name and a number of threads."""
    warnings.simplefilter("ignore")
    torch.set_default_dtype(torch.float64)
    for name, threads in map(str.split, sys.stdin):
        torch.set_num_threads(int(threads))
        pyro.clear_param_store()
        model = catalogue.for_pyro(name, folder)
        seconds, result = timed(lambda model=model: fit(model, seed=0, progress=False))
        if not any(part in name for part in SLOW):
            seconds += timed(lambda result=result: result.refine(progress=False))[0]
        print(seconds, flush=True)


def at_once(workers, name, threads):
    """Their mean seconds."""
    for worker in workers:
        print(name, threads, file=worker.stdin, flush=True)
    return statistics.mean(float(worker.stdout.readline()) for worker in workers)


def stolen_seconds():
    """What a virtual machine's host has kept from its cores so far, by Linux's count."""
    with open("/proc/stat") as counts:
        return int(counts.readline().split()[8]) / os.sysconf("SC_CLK_TCK")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    add_selection(parser)
    options = parser.parse_args()
    names = selected([*mixed.STUDIES, *bespoke.MODELS, *hard.MODELS], options)
    describe_machine()
    command = [sys.executable, "-c", f"import benchmarks.cores as m; m._serve({options.folder!r})"]
    workers = [subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) for _ in range(2)]
    at_once(workers, "verbal_aggression", 1)  # It pays for the imports.
    heading("Seconds", ["model", "one thread", "two", "speed-up", "two processes, over one thread", "share stolen"])
    ratios = []
    for name in names:  # Each model's runs follow each other, since a machine's speed drifts.
        before = stolen_seconds()
        crowded, one, two = at_once(workers, name, 2), at_once(workers[:1], name, 1), at_once(workers[1:], name, 2)
        ratios.append((one / two, crowded / one))
        row(name, one, two, *ratios[-1], (stolen_seconds() - before) / (2 * (crowded + one + two)))
    row("median", "", "", *map(statistics.median, zip(*ratios, strict=True)), "")
    for worker in workers:
        worker.communicate()


if __name__ == "__main__":
    main()
