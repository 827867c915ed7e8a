"""Write one file of each kind in the current format: `python -m tests.saved.make`. Never replace released ones."""

import importlib
import pickle
from pathlib import Path

import pyro
import pyro.distributions as dist
import torch

import torch_ngd
import torch_ngd.nn
from torch_ngd._core.storage import VERSION
from torch_ngd.pyro import AutoPrecisionNormal
from torch_ngd.sparse import FactorGraph

from ..helpers import fit, fit_model, run_svi


def potential(x):
    return (x.exp() - 20 * x).sum() + (x[0] - x[1]) ** 2


def model():
    rate = pyro.sample("rate", dist.Gamma(torch.tensor([30.0, 40.0]), 30.0).to_event(1))
    share = pyro.sample("share", dist.Beta(20.0, 30.0))
    pyro.deterministic("product", rate * share)


EFFECTS = torch.tensor([2.8, 0.8, -0.3, 0.7, -0.1, 0.1, 1.8, 1.2], dtype=torch.float64)


def hierarchy(effects=EFFECTS):
    spread = pyro.sample("spread", dist.HalfNormal(1.0))
    with pyro.plate("groups", len(effects)):
        pyro.sample("y", dist.Normal(pyro.sample("effect", dist.Normal(0.0, spread)), 1.0), obs=effects)


def near_one(x):
    return 5 * (x - 1)


def swing(a, b):
    return 5 * (b - a.sin())


def graph():
    graph = FactorGraph()
    x = graph.variables("x", torch.zeros(4, 2))
    graph.add_residuals(near_one, x[0])
    graph.add_residuals(swing, x[:-1], x[1:])
    return graph


FITS = {
    "potential": lambda: fit(potential, torch.zeros(2)),
    "pyro": lambda: fit_model(model),
    "pyro_sparse": lambda: fit_model(pyro.poutine.block(model, hide=["product"]), sparse=True),
    "graph": lambda: graph().fit(False, seed=0),
}
FUNNEL_SD = 0.8
# What to nest over, by the evidence that the refined result then has.
REFINED = {"nesting": [0], "chains": []}


def funnel(x):
    return 0.5 * (x[0] / FUNNEL_SD) ** 2 + 0.5 * x[1] ** 2 * (-x[0]).exp() + 0.5 * x[0]


BLOCKS_SIZE, COUNTS = 5001, (torch.arange(60) % 6 // 4 * 5).double()


def coupled(x):
    return 0.5 * x @ x + x.logsumexp(0) ** 2 / 100


def small_groups():
    spread = pyro.sample("spread", dist.LogNormal(0.5, 0.1))
    with pyro.plate("groups", len(COUNTS)):
        pyro.sample("y", dist.Poisson(pyro.sample("effect", dist.Normal(0.0, spread)).exp()), obs=COUNTS)


def write_pickles(folder):
    """A pickle names the modules of its release."""
    guide = AutoPrecisionNormal(model)
    whole = {kind: FITS[kind]() for kind in ("potential", "pyro")} | {"svi": (guide, run_svi(model, guide, 2))}
    x = torch.zeros(2, requires_grad=True)
    whole["optimizer"] = torch_ngd.NGD([x])
    whole["optimizer"].step(lambda: potential(x))
    (folder / "whole.pickle").write_bytes(pickle.dumps(whole))
    (folder / "graph.pickle").write_bytes(pickle.dumps((graph(), FITS["graph"]())))
    pyro.clear_param_store()


def main():
    torch.set_default_dtype(torch.float64)
    folder = Path(__file__).parent / f"v{VERSION}"
    folder.mkdir()
    for kind, action in FITS.items():
        action().save(folder / f"{kind}.pt")
    for kind, over in REFINED.items():
        fit(funnel, torch.zeros(2)).refine(progress=False, over=over).save(folder / f"{kind}.pt")
    fit_model(hierarchy).refine(progress=False).save(folder / "pyro_refined.pt")
    fit(coupled, torch.zeros(BLOCKS_SIZE)).save(folder / "blocks.pt")
    fit_model(small_groups).refine(progress=False, over=["spread"]).save(folder / "small_groups.pt")
    write_pickles(folder)
    inputs = torch.linspace(-1, 1, 50)[:, None]
    network = torch_ngd.nn.fit(torch.nn.Linear(1, 1), [(inputs, 2 * inputs)], lambda y: dist.Normal(y, 0.1), 1.0, False)
    network.save(folder / "network.pt")
    x = torch.zeros(2, requires_grad=True)
    optimizer = torch_ngd.NGD([x])
    for _ in range(4):
        optimizer.step(lambda: potential(x))
    saved = {"x": x.detach(), "sd": optimizer.posterior().stddev, "optimizer": optimizer.state_dict()}
    torch.save(saved, folder / "optimizer.pt")
    for kind, sparse in (("dense", False), ("sparse", True)):
        pyro.clear_param_store()
        run_svi(model, AutoPrecisionNormal(model, sparse=sparse), 2).save(folder / f"pyro_optimizer_{kind}.pt")
        pyro.get_param_store().save(folder / f"params_{kind}.pt")


if __name__ == "__main__":
    # Pickles must find the models under this module's own name.
    importlib.import_module(__spec__.name).main()
