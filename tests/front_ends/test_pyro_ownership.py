"""Guides and results own their state, and `PyroNGD` optimises what SVI reports."""

import copy
import pickle

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from pyro.contrib.forecast import Forecaster, ForecastingModel
from pyro.infer import SVI, JitTrace_ELBO, Trace_ELBO
from pyro.infer.autoguide import AutoGuideList, AutoNormal
from pyro.nn import PyroModule, PyroParam

import torch_ngd
from torch_ngd.pyro import AutoPrecisionNormal, PyroNGD

from ..helpers import close, fit_model, guide_kl, linear_data, linear_model, linear_posterior, run_svi


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda guide: pickle.loads(pickle.dumps(guide))])
def test_a_copy_disturbs_neither_the_guide_nor_the_store(duplicate):
    data, guide = linear_data(), AutoPrecisionNormal(linear_model)
    guide(*data)
    early, start = duplicate(guide), guide.loc.clone()
    run_svi(linear_model, guide, 8, *data)
    early(*data)
    assert torch.equal(early.median()["beta"], start)
    close(guide.median()["beta"], linear_posterior(*data).loc, 1e-8)
    assert torch.equal(pyro.param("AutoPrecisionNormal.loc"), guide.loc)
    run_svi(linear_model, early, 8, data[0], -data[1])
    close(early.median()["beta"], -guide.median()["beta"], 1e-8)


@pytest.mark.parametrize("sparse", [False, True])
def test_a_converted_guide_draws_and_trains_in_its_new_dtype(sparse):
    def model(top):
        pyro.sample("x", dist.Normal(top.expand(5), 1.0).to_event(1))
        pyro.sample("share", dist.Uniform(0 * top, top))

    guide, top = AutoPrecisionNormal(model, sparse=sparse), torch.tensor(2.1)
    run_svi(model, guide, 1, top.float())
    assert {value.dtype for value in guide.double()(top).values()} == {torch.float64}
    run_svi(model, guide, 20, top.float().double())
    close(guide.median()["x"], 2.1, 1e-6)
    assert {value.dtype for value in guide.to(torch.float32).median().values()} == {torch.float32}


def test_local_params_are_reported_constrained():
    class Model(PyroModule):
        def __init__(self):
            super().__init__()
            self.sigma = PyroParam(torch.tensor(3.0), dist.constraints.positive)

        def forward(self, y):
            mu = pyro.sample("mu", dist.Normal(0.0, 1e3))
            pyro.sample("y", dist.Normal(mu, self.sigma).expand([50]).to_event(1), obs=y)

    y = 0.2 * torch.randn(50)
    with pyro.settings.context(module_local_params=True):
        result = fit_model(Model(), (y,))
        close(result.params["sigma"], y.std(), 2e-3)
        assert result.diagnose().reliable


def test_a_result_keeps_its_weights_when_the_network_moves_on():
    (x, y), net = linear_data(), torch.nn.Linear(3, 1, bias=False)

    def model():
        mean = pyro.module("net", net)(x)[:, 0] + pyro.sample("offset", dist.Normal(0.0, 1.0))
        pyro.sample("y", dist.Normal(pyro.deterministic("mean", mean), 0.5).to_event(1), obs=y)

    result = fit_model(model)
    before = result.sample(3, seed=0)["mean"]
    net.weight.data.zero_()
    assert torch.equal(result.sample(3, seed=0)["mean"], before) and result.diagnose().reliable
    assert not net.weight.any()


def test_attach_needs_no_outcomes(tmp_path):
    x, y = linear_data()
    fit_model(linear_model, (x, y)).save(tmp_path / "fit.pt")
    loaded = torch_ngd.load(tmp_path / "fit.pt").attach(linear_model, (x[:3],))
    assert guide_kl(loaded.guide, linear_posterior(x, y)) < 1e-10 and loaded.diagnose().reliable
    with pytest.raises(ValueError, match="attach"):
        loaded.nuts()


@pytest.mark.parametrize("handler", ["condition", "scale", "trace"])
def test_handlers_around_the_step_act_on_the_update(handler):
    (x, y), guide = linear_data(), AutoPrecisionNormal(linear_model)
    around = {
        "condition": poutine.condition(data={"y": -y}),
        "scale": poutine.scale(scale=0.1),
        "trace": poutine.trace(),
    }
    optimizer = PyroNGD(guide)
    for _ in range(8):
        with poutine.trace(param_only=True) if handler == "trace" else around[handler]:
            run_svi(linear_model, guide, 1, x, y, optimizer=optimizer)
    assert guide_kl(guide, linear_posterior(x, -y if handler == "condition" else y)) < 1e-10


def test_a_mask_around_the_step_is_refused():
    with poutine.mask(mask=torch.tensor(True)), pytest.raises(ValueError, match="mask"):
        run_svi(linear_model, AutoPrecisionNormal(linear_model), 1, *linear_data())


class Penalised(Trace_ELBO):
    def __init__(self, weight):
        super().__init__()
        self.weight, self.log = weight, []

    def loss_and_grads(self, model, guide, *args):
        loss = self.differentiable_loss(model, guide, *args) + self.weight * guide.loc.square().sum()
        loss.backward()
        self.log.append(loss.item())
        return loss.item()


def test_a_loss_of_the_users_own_must_be_the_elbo():
    data, guide, logging = linear_data(), AutoPrecisionNormal(linear_model), Penalised(0.0)
    run_svi(linear_model, guide, 8, *data, loss=logging)
    assert guide_kl(guide, linear_posterior(*data)) < 1e-10 and len(logging.log) == 8
    for loss in ((Penalised(1.0),), (Trace_ELBO().loss, Penalised(1.0).loss_and_grads)):
        with pytest.raises(ValueError, match=r"terms.*pyro\.factor"):
            SVI(linear_model, guide, PyroNGD(guide), *loss).step(*data)


@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")
def test_a_jit_trace_follows_a_sparse_guide():
    def model():
        with pyro.plate("rows", 20):
            pyro.sample("y", dist.Normal(pyro.sample("x", dist.Normal(0.0, 1.0)), 1.0), obs=torch.full((20,), 2.0))

    guide = AutoPrecisionNormal(model, sparse=True)
    svi = SVI(model, guide, PyroNGD(guide), JitTrace_ELBO(ignore_jit_warnings=True))
    losses = [svi.step() for _ in range(6)]
    close(losses[-1], -20 * dist.Normal(0.0, 2**0.5).log_prob(torch.tensor(2.0)), 1e-6)


@pytest.mark.parametrize(("seed", "offset", "batch"), [(0, 2.0, 50), (2, -9.0, None)])
def test_local_latents_in_another_guide_reach_the_answer(seed, offset, batch):
    torch.manual_seed(seed)
    y = offset + 2**0.5 * torch.randn(200)

    def model():
        mu = pyro.sample("mu", dist.Normal(0.0, 30.0))
        with pyro.plate("rows", len(y), subsample_size=batch) as rows:
            pyro.sample("y", dist.Normal(pyro.sample("z", dist.Normal(mu, 1.0)), 1.0), obs=y[rows])

    guide = AutoGuideList(model)
    guide.append(AutoPrecisionNormal(poutine.block(model, expose=["mu"])))
    guide.append(AutoNormal(poutine.block(model, hide=["mu"])))
    optimizer = PyroNGD(guide)
    svi = SVI(model, guide, optimizer, Trace_ELBO())
    assert any(svi.step() and optimizer.converged for _ in range(2500))
    assert (guide[1].locs.z - (y + y.mean()) / 2).std() < 0.15
    close((guide[0].loc - y.mean()) * 200**0.5, 0, 0.4)


def test_a_forecaster_with_gaussian_hmm_noise_trains():
    class Model(ForecastingModel):
        def model(self, zero_data, covariates):
            slope = pyro.sample("slope", dist.Normal(0.0, 10.0).expand([1]).to_event(1))
            scale = pyro.sample("scale", dist.LogNormal(-1.0, 1.0).expand([1]).to_event(1))
            start, exact = (dist.Normal(torch.zeros(1), sd).to_event(1) for sd in (1.0, 0.05))
            step = dist.Normal(0.0, scale.unsqueeze(-2)).to_event(1)
            noise = dist.GaussianHMM(start, 0.8 * torch.eye(1), step, torch.eye(1), exact, duration=len(zero_data))
            self.predict(noise, slope.unsqueeze(-2) * covariates)

    covariates, noise = torch.randn(130, 1), torch.zeros(130, 1)
    for day in range(1, 130):
        noise[day] = 0.8 * noise[day - 1] + 0.3 * torch.randn(1)
    data, model = 2 * covariates + noise, Model()
    guide = AutoPrecisionNormal(model)
    optimizer = PyroNGD(guide)
    forecaster = Forecaster(model, data[:120], covariates[:120], guide=guide, optim=optimizer, num_steps=20)
    assert optimizer.converged
    close(torch.cat(list(guide.median().values())), [2, 0.3], 0.06)
    close(forecaster(data[:120], covariates, 200).mean(0), 2 * covariates[120:], 0.8)
