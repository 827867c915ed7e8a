"""Posteriors that are not Gaussian even given their scales, beside NumPyro's NUTS and nutpie."""

import argparse
import json
import warnings
from functools import partial
from pathlib import Path

import torch

from . import hierarchies, kinds, posteriors, real, structured
from .common import describe_machine, heading, row
from .large import refined


def problems(folder):
    """By name: the Pyro model, the model and arguments for NUTS, and the reference if there is one."""
    for name in real.hard_names(folder):
        yield name, real.hard(folder, name), (real.hard(folder, name, jax=True), ()), real.moments(folder, name)
    saved = json.loads((Path(folder).parent / "hierarchies_nuts.json").read_text())["irt_2pl"]
    model, args = hierarchies.load(folder, "irt_2pl")
    in_jax = hierarchies.load(folder, "irt_2pl", posteriors.numpyro_backend(), centred=False)
    yield "irt_2pl", partial(model, *args), in_jax, _taken_as_exact(saved)
    saved, returns = json.loads((Path(folder).parent / "sp500_volatility_nuts.json").read_text()), structured.sp500()
    in_jax = structured.numpyro_volatility, (returns.numpy(),)
    yield "volatility", partial(structured.volatility, returns), in_jax, _taken_as_exact(saved)
    yield "horseshoe", kinds.horseshoe(kinds.pyro_backend()), (kinds.horseshoe(kinds.numpyro_backend()), ()), None


def _taken_as_exact(moments):
    return {name: {**each, "ess": 1e12} for name, each in moments.items() if isinstance(each, dict)}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", help="the root of a posteriordb clone, with `models/` beside it")
    parser.add_argument("--only", default="", help="run the models whose names contain this")
    parser.add_argument("--seeds", type=int, default=5)
    options = parser.parse_args()
    torch.set_default_dtype(torch.float64)
    warnings.simplefilter("ignore")
    describe_machine()
    columns = [
        "posterior",
        "errors",
        "reliable",
        "seconds",
        "NUTS",
        "NUTS, compiled",
        "nutpie, compiled",
        "what was done",
    ]
    heading("The samplers' seconds are to 400 effective draws", columns)
    for name, model, (in_jax, args), reference in problems(options.folder):
        if options.only in name:
            runs = [refined(model, seed) for seed in range(options.seeds)]
            peer = real.nuts(in_jax, 300, 600 if reference else 4000, args, 0.8 if reference else 0.95)
            theirs = peer.first_run, peer.compiled, real.nutpie(in_jax, 600, args, 0.8 if reference else 0.95)
            # The horseshoe's scales have no finite sds.
            reference = reference or {site: peer.moments[site] for site in ("weights", "noise")}
            row(name, *real.scores(runs, reference), *theirs, real.done(runs[0][1]))


if __name__ == "__main__":
    main()
