"""A result knows its data, and no handler around a call is ignored."""

import pickle
from pathlib import Path

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine

import torch_ngd
from torch_ngd.sparse import FactorGraph

from ..helpers import close, fit, fit_model, linear_data, linear_model, linear_posterior
from ..refine.test_refine import schools
from ..saved import make

DATA = {}


def rebound():
    mu = pyro.sample("mu", dist.Normal(0.0, 10.0))
    pyro.deterministic("twice", 2 * mu)
    pyro.deterministic("gap", DATA["y"].mean() - mu)
    with pyro.plate("rows", len(DATA["y"])):
        pyro.sample("y", dist.Normal(mu, 1.0), obs=DATA["y"])


CHANGES = {
    "rebound": lambda y: -y,
    "one element": lambda y: y.index_add_(0, torch.tensor([3]), y.new_tensor([2.0])),
    "shorter": lambda y: y[1:],
    "gone": lambda y: None,
}


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("change", CHANGES)
def test_whatever_uses_the_density_notices_other_data(change, dtype, tmp_path):
    torch.set_default_dtype(dtype)
    y = 2 + torch.randn(20_000)
    DATA["y"] = y.clone()
    result = fit_model(rebound)
    DATA["y"] = CHANGES[change](DATA["y"])
    importance = lambda: result.sample(5, importance=True, deterministic=False)  # noqa: E731
    for action in (result.diagnose, result.refine, result.nuts, result.to_arviz, importance):
        with pytest.raises(ValueError, match=r"model or its data changed.*attach"):
            action()
    close(result.sample(5, deterministic=False)["mu"], y.mean(), 0.05)
    if change == "rebound":
        close(result.sample(5, sites=["twice"])["twice"], 2 * y.mean(), 0.1)
        with pytest.raises(ValueError, match="changed"):
            result.sample()
        with pytest.warns(UserWarning, match=r"\['gap'\] are left out"):
            assert "Not diagnosed" in result.summary().verdict and list(result.summary()) == ["mu", "twice"]
            result.save(tmp_path / "fit.pt")
            copied = pickle.loads(pickle.dumps(result))
        assert torch.equal(torch_ngd.load(tmp_path / "fit.pt").loc, result.loc)
        with pytest.raises(ValueError, match="changed"):
            copied.refine()
    DATA["y"] = y[torch.randperm(len(y))]
    assert result.diagnose().reliable


def test_functions_and_graphs_notice_too():
    centre, graph = torch.zeros(2), FactorGraph()
    graph.add_residuals(lambda x: x - centre, graph.variables("x", torch.ones(3, 2)))
    results = fit(lambda x: (x - centre).square().sum(), torch.ones(2)), graph.fit(False)
    centre += 1
    for result in results:
        with pytest.raises(ValueError, match="changed"):
            result.refine(progress=False)


def test_attaching_other_data_drops_the_verdict_and_the_fitted_data_bring_it_back(tmp_path):
    (x, y), (new_x, new_y) = linear_data(), linear_data(300)
    fit_model(linear_model, (x, y)).refine(progress=False).save(tmp_path / "fit.pt")
    result = torch_ngd.load(tmp_path / "fit.pt")
    assert result.attach(linear_model, (x.flip(0), y.flip(0))).diagnose().reliable
    assert "other data" in result.attach(linear_model, (new_x, -new_y)).summary().verdict
    again = result.refine(progress=False)
    assert again.diagnose().reliable and not result.diagnose().reliable
    close(again.loc, linear_posterior(new_x, -new_y).loc, 1e-3)
    assert result.attach(linear_model, (x, y)).diagnose().reliable


def test_a_refinement_from_before_fingerprints_is_checked_against_its_elbo():
    path = Path(make.__file__).parent / "v2" / "pyro_refined.pt"
    assert torch_ngd.load(path).attach(make.hierarchy).diagnose().reliable
    for effects in (-make.EFFECTS, make.EFFECTS.flip(0), 1.2 * make.EFFECTS):
        assert not torch_ngd.load(path).attach(make.hierarchy, (effects,)).diagnose().reliable


def test_a_fit_keeps_the_condition_around_it():
    x, y = linear_data()
    with poutine.trace(), poutine.condition(data={"y": y}), poutine.scale(scale=0.1):
        result = fit_model(linear_model, (x,))
        assert result.refine(progress=False).diagnose().reliable
    close(result.loc, linear_posterior(x, y).loc, 1e-6)
    close(result.to_arviz(5).observed_data["y"].values, y, 0)
    with poutine.condition(data={"y": -y}), poutine.block():
        close(fit_model(linear_model, (x, y)).loc, result.loc, 1e-6)


HANDLERS = {
    "do": lambda: poutine.do(data={"tau": torch.tensor(1.0)}),
    "mask": lambda: poutine.mask(mask=False),
    "scale": lambda: poutine.scale(scale=torch.arange(1.0, 9.0)),
    "condition": lambda: poutine.condition(data={"y": torch.zeros(8)}),
}


@pytest.mark.parametrize("name", HANDLERS)
def test_handlers_that_cannot_act_are_refused_by_name(name):
    result = fit_model(schools)
    result.diagnose()
    actions = [result.refine, result.diagnose, result.summary, result.to_arviz, result.nuts]
    actions += [result.sample] if name in ("do", "condition") else []
    actions += [] if name == "condition" else [lambda: fit_model(schools), lambda: result.attach(schools)]
    for action in actions:
        with HANDLERS[name](), pytest.raises(ValueError, match=rf"handler poutine\.{name}"):
            action()
    with poutine.condition(data={"elsewhere": torch.zeros(8)}), pyro.plate("outer", 3):
        assert result.summary() and result.sample(2)["tau"].shape == (2,)


@pytest.mark.parametrize("source", ["own generator", "numpy"])
def test_a_minibatch_from_an_unwatched_generator_is_noticed(source):
    y, own, rng = 3 + torch.randn(400), torch.Generator().manual_seed(0), np.random.default_rng(0)

    def model():
        mu = pyro.sample("mu", dist.Normal(0.0, 10.0))
        rows = rng.integers(400, size=40) if source == "numpy" else torch.randint(400, (40,), generator=own)
        with poutine.scale(scale=10.0):
            pyro.sample("y", dist.Normal(mu, 1.0).expand([40]).to_event(1), obs=y[rows])

    with pytest.raises(ValueError, match="subsampled or random"):
        fit_model(model, stochastic=False)
    result = fit_model(model)
    close((result.loc - y.mean()) * 20, 0, 0.5)
    assert not result.diagnose().conclusive
