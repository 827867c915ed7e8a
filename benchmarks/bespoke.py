"""Models that fit no package's formula: `fit` and `refine` beside 2,000 steps of `AutoNormal`, and growth with size."""

import argparse
import math
import statistics
import warnings

import pyro
import pyro.distributions as dist
import torch
from pyro.infer import SVI, Trace_ELBO, TraceEnum_ELBO
from pyro.infer.autoguide import AutoNormal

from torch_ngd.pyro import fit

from . import references, scores
from .common import add_selection, describe_machine, heading, in_new_process, peak_gigabytes, row, selected, timed
from .models import bespoke, catalogue, others

STEPS = 2000


def auto_normal(model, patience):
    """The seconds of all the steps, at a rate that falls from 0.1 to 0.001, and the mean loss of the last twentieth.

    Beyond `patience` seconds the time is extrapolated, and there is no loss.
    """
    pyro.clear_param_store()
    enumerated = [
        n for n, site in pyro.poutine.trace(model).get_trace().nodes.items() if site.get("infer", {}).get("enumerate")
    ]
    guide, optimizer = AutoNormal(pyro.poutine.block(model, hide=enumerated)), {"lr": 0.1, "lrd": 0.01 ** (1 / STEPS)}
    svi = SVI(model, guide, pyro.optim.ClippedAdam(optimizer), TraceEnum_ELBO() if enumerated else Trace_ELBO())
    steps = []
    while len(steps) < STEPS and sum(seconds for seconds, _ in steps[2:]) < patience:
        steps.append(timed(svi.step))
    seconds, losses = zip(*steps, strict=True)
    return STEPS * statistics.median(seconds), statistics.mean(losses[-STEPS // 20 :]) if len(steps) == STEPS else None


def compared(name, model, reference, options):
    fits, runs = [], []
    for seed in range(options.seeds):
        pyro.clear_param_store()
        fits.append(timed(lambda seed=seed: fit(model, seed=seed, progress=False, max_seconds=options.patience)))
        if options.refine:
            seconds, better = timed(lambda: fits[-1][1].refine(progress=False, max_seconds=options.patience))
            runs.append((fits[-1][0] + seconds, better))
    seconds, result = statistics.median(each for each, _ in fits), fits[0][1]
    loss = max(each.losses[-1] if each.steps else math.inf for _, each in fits)
    theirs, their_loss = auto_normal(model, options.peer_patience)
    refinement = (*scores.summarised(runs, reference), scores.done(runs[0][1])) if runs else ()
    row(name, len(result.loc), result.structure, loss, their_loss, seconds, theirs, seconds / theirs, *refinement)


def grown(unknowns):
    """Counts in groups of four, under a product of two effects, which has no sparse precision of any use."""
    torch.manual_seed(0)
    groups = unknowns // 2
    who, what = torch.arange(groups).repeat(4), torch.randint(groups, (4 * groups,))
    y = torch.poisson((1 + 0.5 * torch.randn(groups)[who] + 0.5 * torch.randn(groups)[what]).exp())

    def model():
        with pyro.plate("groups", groups):
            first, second = (pyro.sample(name, dist.Gamma(4.0, 2.0)) for name in ("first", "second"))
        pyro.sample("y", dist.Poisson(0.1 + first[who] * second[what]).to_event(1), obs=y)

    before = peak_gigabytes()
    seconds, result = timed(lambda: fit(model, seed=0, progress=False))
    return result.structure, result.converged, seconds, peak_gigabytes() - before


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table", choices=["bespoke", "others", "growth"])
    add_selection(parser)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--float32", action="store_true")
    parser.add_argument("--refine", action="store_true")
    parser.add_argument("--patience", type=float, default=300, help="the most seconds for a fit, and for a refinement")
    parser.add_argument("--peer-patience", type=float, default=300)
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    describe_machine()
    if options.table == "growth":
        heading("In float32", ["unknowns", "structure", "converged", "seconds", "GB added"])
        for unknowns in (10**4, 10**5, 10**6):
            row(f"{unknowns:,}", *in_new_process("bespoke", "grown", unknowns))
        return
    columns = ["model", "unknowns", "structure", "loss", "AutoNormal's", "seconds", "AutoNormal's", "ratio"]
    heading(
        "The worst loss, and the median seconds",
        columns + options.refine * ["errors", "reliable", "seconds in all", "by"],
    )
    for name in selected(bespoke.MODELS if options.table == "bespoke" else others.MODELS, options):
        torch.manual_seed(0)
        torch.set_default_dtype(torch.float32 if options.float32 else torch.float64)
        if options.table == "others":
            compared(name, others.MODELS[name](), None, options)
        else:
            reference = references.load(name) if options.refine else None
            compared(name, catalogue.for_pyro(name, options.folder), reference, options)
    print(f"\nThe peak was {peak_gigabytes():.1f} GB.")


if __name__ == "__main__":
    main()
