"""The README's picture: error against time on one real model, beside `AutoNormal` and NumPyro's NUTS."""

import argparse
import sys
import warnings

import matplotlib.pyplot as plt
import pyro
import torch
from pyro.infer import SVI, Trace_ELBO
from pyro.infer.autoguide import AutoNormal

from torch_ngd.pyro import fit

from . import references
from .common import describe_machine, heading, row, timed
from .models import catalogue
from .models.posteriors import Reference

MODEL, SITES = "pupils_slopes", ("beta", "scales", "school_sd", "noise")


def error(draws, reference):
    """The largest in a mean, in sds, or in a log sd, among the coefficients and the scales."""
    return max(Reference.of_moments({name: reference[name] for name in SITES}).errors(draws))


def ours(reference):
    model = catalogue.for_pyro(MODEL)
    seconds, result = timed(lambda: fit(model, seed=0, progress=False))
    more, better = timed(lambda: result.refine(progress=False))
    return [(seconds, error(result.sample(4000), reference)), (seconds + more, error(better.sample(4000), reference))]


def auto_normal(reference, steps):
    """At a rate that falls from 0.1 to 0.001 over that many steps."""
    pyro.clear_param_store()
    model = catalogue.for_pyro(MODEL)
    guide = AutoNormal(model)
    svi = SVI(model, guide, pyro.optim.ClippedAdam({"lr": 0.1, "lrd": 0.01 ** (1 / steps)}), Trace_ELBO())
    seconds = timed(lambda: [svi.step() for _ in range(steps)])[0]
    with torch.no_grad():
        draws = [guide() for _ in range(1000)]
    return seconds, error({name: torch.stack([each[name] for each in draws]).numpy() for name in SITES}, reference)


def nuts(reference, count):
    """A first run of one chain, with its compilation and 300 draws of warm-up."""
    import jax
    from numpyro.infer import MCMC, NUTS

    jax.clear_caches()
    chain = MCMC(NUTS(catalogue.for_nuts(MODEL)), num_warmup=300, num_samples=count, progress_bar=False)

    def run():
        chain.run(jax.random.key(5))
        return jax.block_until_ready(chain.get_samples())

    seconds, draws = timed(run)
    return seconds, error(draws, reference)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", default="docs/time_against_error.png")
    options = parser.parse_args()
    torch.set_default_dtype(torch.float64)
    warnings.simplefilter("ignore")
    describe_machine()
    reference = references.load(MODEL) or sys.exit(1)
    print(f"The reference has at least {min(reference[name]['ess'] for name in SITES):.0f} effective draws.")
    curves = {
        "torch-ngd: fit, then refine": ours(reference),
        "AutoNormal, 250 to 4,000 steps": [auto_normal(reference, steps) for steps in (250, 1000, 4000)],
        "NumPyro's NUTS, 100 to 1,600 draws": [nuts(reference, count) for count in (100, 400, 1600)],
    }
    heading("Error against time", ["method", "seconds", "error"])
    figure, axes = plt.subplots(figsize=(6.4, 3.2), layout="constrained")
    for name, points in curves.items():
        axes.loglog(*zip(*points, strict=True), "o-", label=name)
        for point in points:
            row(name, *point)
    axes.set(xlabel="seconds", ylabel="largest error, in sds or log sds", title="1,721 pupils' growth: 3,509 unknowns")
    axes.legend(frameon=False)
    figure.savefig(options.output, dpi=110)


if __name__ == "__main__":
    main()
