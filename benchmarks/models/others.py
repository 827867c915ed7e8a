"""Ten models that others wrote, imported from their packages and run on made-up data. Each takes no arguments."""

from functools import partial

import pyro
import pyro.distributions as dist
import torch


def _item_response(kind, people, items=100, answers=20, **options):
    from py_irt.models.abstract_model import IrtModel

    who, what = torch.arange(people).repeat_interleave(answers), torch.randint(items, (people * answers,))
    logits = (0.3 * torch.randn(items)).exp()[what] * (torch.randn(people)[who] - torch.randn(items)[what])
    model = IrtModel.from_name(kind)(num_items=items, num_subjects=people, device="cpu", **options).get_model()
    return partial(model, who, what, torch.bernoulli(logits.sigmoid()))


def _orbit_trend():
    from orbit.pyro.lgt import Model

    days = torch.arange(120.0)
    response = 5 + 0.02 * days + 0.3 * (days * torch.pi / 6).sin() + (0.05 * torch.randn(120)).cumsum(0)
    data = {"response": response + 0.1 * torch.randn(120), "num_of_obs": 120, "seasonality": 12, "t_star": 1.0}
    data |= {"min_nu": 5.0, "max_nu": 40.0, "cauchy_sd": 0.3, "seasonality_sd": 0.05, "with_mcmc": 0}
    data |= {f"{part}_sm_input": -1 for part in ("lev", "slp", "sea")} | {f"num_of_{k}r": 0 for k in "pnr"}
    return Model(data)


def _epidemic():
    from pyro.contrib.epidemiology.models import SimpleSIRModel

    outbreaks = (SimpleSIRModel(10_000, 7.0, [None] * 60).generate({"R0": 1.8, "rho": 0.5})["obs"] for _ in range(100))
    epidemic = SimpleSIRModel(10_000, 7.0, next(cases for cases in outbreaks if cases.sum() > 500))
    epidemic.fit_svi(num_steps=1, num_samples=2, heuristic_num_particles=64)  # This sets the model up for SVI.
    return epidemic._relaxed_model


def _gaussian_process():
    from pyro.contrib import gp

    x = 10 * torch.rand(100)
    process = gp.models.GPRegression(x, x.sin() + 0.3 * torch.randn(100), gp.kernels.RBF(1))
    for owner, name in ((process.kernel, "lengthscale"), (process.kernel, "variance"), (process, "noise")):
        setattr(owner, name, pyro.nn.PyroSample(dist.LogNormal(0.0, 1.0)))
    return process.model


def _logistic_mixed():
    from pyro.contrib.oed.glmm import logistic_regression_model

    design = torch.randn(2000, 50)
    model = logistic_regression_model(torch.zeros(50), torch.ones(50))
    return partial(pyro.condition(model, {"y": torch.bernoulli(design[:, :5].sum(1).sigmoid())}), design)


MODELS = {
    "py-irt 1PL": partial(_item_response, "1pl", 2000, priors="hierarchical"),
    "py-irt 1PL, large": partial(_item_response, "1pl", 100_000, 2000, 5, priors="hierarchical"),
    "py-irt 2PL": partial(_item_response, "2pl", 2000, priors="hierarchical"),
    "py-irt 3PL": partial(_item_response, "3pl", 2000),
    "py-irt 4PL": partial(_item_response, "4pl", 2000),
    "py-irt multidimensional": partial(_item_response, "multidim_2pl", 2000),
    "orbit LGT": _orbit_trend,
    "pyro.contrib SIR": _epidemic,
    "pyro.contrib GP": _gaussian_process,
    "pyro.contrib GLM": _logistic_mixed,
}
