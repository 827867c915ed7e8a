"""The guide and the optimizer in Pyro's own loops."""

import math
import pickle

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from pyro.distributions import constraints
from pyro.infer import SVI, RenyiELBO, Trace_ELBO, TraceEnum_ELBO, TraceMeanField_ELBO, config_enumerate
from pyro.infer.autoguide import AutoContinuous, AutoDelta, AutoGuideList, AutoNormal, init_to_value
from pyro.infer.reparam import NeuTraReparam
from pyro.ops.indexing import Vindex
from scipy.optimize import minimize_scalar

from torch_ngd import CheckpointError, ConvergenceWarning
from torch_ngd.pyro import AutoPrecisionNormal, PyroNGD

from ..helpers import (
    close,
    errors,
    fit_model,
    gaussian_errors,
    guide_kl,
    kl,
    linear_data,
    linear_model,
    linear_posterior,
    run_svi,
)
from .test_pyro_models import bounded_model


@pytest.mark.parametrize(
    "loss",
    [Trace_ELBO(), Trace_ELBO(3), Trace_ELBO(4, vectorize_particles=True), TraceMeanField_ELBO()],
    ids=["one", "several", "vectorised", "mean-field"],
)
@pytest.mark.filterwarnings("ignore:Failed to verify mean field")
def test_the_stock_loop_is_exact_on_linear_regression(loss):
    x, y = linear_data()
    guide, exact = AutoPrecisionNormal(linear_model), linear_posterior(x, y)
    assert run_svi(linear_model, guide, 8, x, y, loss=loss).converged
    assert isinstance(guide, AutoContinuous) and guide_kl(guide, exact) < 1e-10
    close(guide.median()["beta"], exact.loc, 1e-8)
    close(guide.quantiles([0.05, 0.95])["beta"], exact.loc + 1.644854 * torch.tensor([[-1], [1]]) * exact.stddev, 1e-6)


@pytest.mark.parametrize("vectorised", [False, True])
def test_pyros_own_elbo_of_the_guide_equals_ours(vectorised):
    result = fit_model(bounded_model)
    loss = Trace_ELBO(4000 if vectorised else 300, vectorize_particles=vectorised).loss(bounded_model, result.guide)
    close(loss, result.losses[-1], 0.05 if vectorised else 0.15)


def test_neutra_turns_the_posterior_into_a_standard_normal():
    x, y = linear_data()
    result = fit_model(linear_model, (x, y))
    neutra, noise = NeuTraReparam(result.guide), torch.randn(2, 3)
    models = (poutine.condition(neutra.reparam(linear_model), {"beta_shared_latent": z}) for z in noise)
    first, second = (poutine.trace(model).get_trace(x, y).log_prob_sum() for model in models)
    close(first - second, 0.5 * (noise[1] @ noise[1] - noise[0] @ noise[0]), 1e-8)
    close(neutra.transform_sample(torch.zeros(3))["beta"], result.loc, 1e-12)


@pytest.mark.parametrize("change", ["model scaled", "both scaled", "data blocked", "other data"])
def test_svis_own_model_decides_the_posterior(change):
    x, y = linear_data()
    guide = AutoPrecisionNormal(linear_model)
    model, wrapped, exact = {
        "model scaled": (poutine.scale(linear_model, 0.1), guide, linear_posterior(x, y, 0.1, 0.1)),
        "both scaled": (poutine.scale(linear_model, 0.1), poutine.scale(guide, 0.1), linear_posterior(x, y)),
        "data blocked": (poutine.block(linear_model, hide=["y"]), guide, linear_posterior(x, y, 0.0)),
        "other data": (poutine.condition(linear_model, {"y": -y}), guide, linear_posterior(x, -y)),
    }[change]
    run_svi(model, wrapped, 8, x, y, optimizer=PyroNGD(guide))
    assert guide_kl(guide, exact) < 1e-10


def with_extra_latent(x, y):
    pyro.sample("extra", dist.Normal(0.0, 1.0))
    linear_model(x, y)


@pytest.mark.filterwarnings("ignore:Found")
@pytest.mark.parametrize(
    ("model", "message"),
    [
        (poutine.condition(linear_model, {"beta": torch.zeros(3, dtype=torch.float64)}), "'beta'.*observes"),
        (poutine.block(linear_model, hide=["beta"]), "'beta'.*does not sample"),
        (with_extra_latent, "'extra'.*guide does not"),
    ],
)
def test_a_model_with_other_latents_is_refused(model, message):
    with pytest.raises(ValueError, match=message):
        run_svi(model, AutoPrecisionNormal(linear_model), 1, *linear_data())


def test_bounds_that_the_guide_cannot_see_are_refused():
    guide = AutoGuideList(bounded_model)
    guide.append(AutoDelta(poutine.block(bounded_model, expose=["top"])))
    guide.append(AutoPrecisionNormal(poutine.block(bounded_model, hide=["top"])))
    with pyro.validation_enabled(False), pytest.raises(ValueError, match="bounds of site 'x'"):
        run_svi(bounded_model, guide, 1)
    guide = AutoPrecisionNormal(bounded_model)
    assert run_svi(bounded_model, guide, 30).converged
    close(guide.loc, fit_model(bounded_model).loc, 0.03)


def test_misuse_gets_a_clear_error():
    data, guide = linear_data(), AutoPrecisionNormal(linear_model)
    for action, message in [
        (lambda: PyroNGD(AutoNormal(linear_model)), "AutoPrecisionNormal"),
        (lambda: PyroNGD(guide, {"lr": 0.1}), "param_optim"),
        (lambda: PyroNGD(guide)([]), "SVI.step"),
        (guide.median, "not seen its model"),
        (lambda: run_svi(linear_model, guide, 1, *data, loss=RenyiELBO()), "ELBO"),
        (lambda: run_svi(linear_model, AutoNormal(linear_model), 1, *data, optimizer=PyroNGD(guide)), "same guide"),
        (lambda: run_svi(linear_model, guide, 1, *data, 5, optimizer=PyroNGD(guide, stochastic=False)), "subsampled"),
        (lambda: AutoPrecisionNormal(linear_model, init_scale=0), "init_scale"),
        (lambda: guide.quantiles([1.5]), "quantiles"),
    ]:
        with pytest.raises((ValueError, TypeError, RuntimeError), match=message):
            action()


def test_a_failed_step_leaves_the_guide_as_it_was():
    (x, y), guide = linear_data(), AutoPrecisionNormal(linear_model)
    optimizer = run_svi(linear_model, guide, 1, x, y)
    before = guide.loc.clone()
    with pyro.validation_enabled(False), pytest.warns(UserWarning, match="NaN"), pytest.raises(ValueError, match="'y'"):
        run_svi(linear_model, guide, 1, x, y * math.nan, optimizer=optimizer)
    assert torch.equal(guide.loc, before) and run_svi(linear_model, guide, 8, x, y, optimizer=optimizer).converged


def test_a_subsampled_plate_is_averaged_if_minibatches_are_insisted_on():
    x, y = linear_data(5030)
    exact, result = linear_posterior(x, y), fit_model(linear_model, (x, y, 100), stochastic=True)
    mean_error, spread_error = errors(result.loc, result.covariance.diagonal().sqrt(), exact.loc, exact.stddev)
    assert result.converged and result.steps < 1000 and mean_error < 0.4 and spread_error < 0.02
    assert not result.diagnose().conclusive and "attach" in str(result.summary())
    close(result.attach(linear_model, (x, y)).diagnose().mean_error, mean_error, 0.05)


def test_batches_of_any_size_may_come_from_the_loop():
    x, y = linear_data(600)

    def model(rows):
        beta = pyro.sample("beta", dist.Normal(torch.zeros(3), 2.0).to_event(1))
        with pyro.plate("rows", 600, subsample=rows):
            pyro.sample("y", dist.Normal(x[rows] @ beta, 0.5), obs=y[rows])

    guide = AutoPrecisionNormal(model)
    svi = SVI(model, guide, PyroNGD(guide), Trace_ELBO())
    for _ in range(12):
        for rows in torch.randperm(600).split(64):
            svi.step(rows)
    assert guide_kl(guide, linear_posterior(x, y)) < 0.3


def test_batches_without_a_subsampled_plate_warn():
    (x, y), guide = linear_data(), AutoPrecisionNormal(linear_model)
    optimizer = run_svi(linear_model, guide, 1, x[:20], y[:20])
    with pytest.warns(ConvergenceWarning, match="stochastic=True"):
        run_svi(linear_model, guide, 1, x[20:], y[20:], optimizer=optimizer)


def learned_noise(x, y, batch=None):
    sigma = pyro.param("sigma", torch.tensor(1.0), constraint=constraints.positive)
    beta = pyro.sample("beta", dist.Normal(torch.zeros(3), 2.0).to_event(1))
    with pyro.plate("rows", len(x), subsample_size=batch) as rows:
        pyro.sample("y", dist.Normal(x[rows] @ beta, sigma), obs=y[rows])


def best_noise(x, y):
    variances, axes = torch.linalg.eigh(4 * x @ x.T)

    def loss(log_sigma):
        return -float(dist.Normal(0.0, (variances.abs() + math.exp(2 * log_sigma)).sqrt()).log_prob(y @ axes).sum())

    return math.exp(minimize_scalar(loss, bounds=(-9, 9), method="bounded").x)


@pytest.mark.parametrize(
    ("noise", "param_optim"), [(0.003, None), (0.5, None), (300, None), (0.5, pyro.optim.Adam({"lr": 0.02}))]
)
def test_fit_learns_a_noise_scale_to_the_evidence_optimum(noise, param_optim):
    x, _ = linear_data(20)
    y = x.sum(1) + noise * torch.randn(20)
    result = fit_model(learned_noise, (x, y), param_optim=param_optim)
    close(result.params["sigma"] / best_noise(x, y), 1, 0.003)
    assert result.converged and result.params["sigma"] == pyro.param("sigma")


def test_svi_learns_a_noise_scale():
    x, y = linear_data(20)
    run_svi(learned_noise, AutoPrecisionNormal(learned_noise), 100, x, y)
    close(pyro.param("sigma") / best_noise(x, y), 1, 0.01)


def test_a_noise_scale_is_learned_from_minibatches():
    x, y = linear_data(1000)
    close(fit_model(learned_noise, (x, y, 50)).params["sigma"] / best_noise(x, y), 1, 0.02)


def test_module_weights_are_learned():
    x, y = linear_data()
    net = torch.nn.Linear(3, 1, bias=False)

    def model():
        mean = pyro.module("net", net)(x)[:, 0] + pyro.sample("offset", dist.Normal(0.0, 1.0))
        pyro.sample("y", dist.Normal(mean, 0.5).to_event(1), obs=y)

    fit_model(model)
    weights = (0.25 * torch.eye(40) + 1).inverse()
    close(net.weight[0], torch.linalg.solve(x.T @ weights @ x, x.T @ weights @ y), 0.005)


@pytest.mark.parametrize("other", [AutoDelta, AutoNormal, AutoPrecisionNormal])
def test_inside_a_guide_list_it_reaches_the_mean_field_optimum(other):
    x, y = linear_data()
    x = x - 0.4

    def model():
        mean = x @ pyro.sample("beta", dist.Normal(torch.zeros(3), 2.0).to_event(1))
        pyro.sample("y", dist.Normal(mean + pyro.sample("offset", dist.Normal(0.0, 2.0)), 0.5).to_event(1), obs=y)

    guide, exact = AutoGuideList(model), linear_posterior(torch.cat([x, torch.ones(40, 1)], 1), y)
    guide.append(AutoPrecisionNormal(poutine.block(model, hide=["offset"])))
    guide.append(other(poutine.block(model, expose=["offset"])))
    run_svi(model, guide, 250)
    close((torch.cat([guide.median()["beta"], guide.median()["offset"][None]]) - exact.loc) / exact.stddev, 0, 0.3)
    close(guide[0].get_posterior().precision_matrix, exact.precision_matrix[:3, :3], 0.1)


def mixture(y, by_hand=False):
    weights = pyro.sample("weights", dist.Dirichlet(torch.ones(2)))
    locs = pyro.sample("locs", dist.Normal(torch.tensor([-1.0, 1.0]), 2.0).to_event(1))
    with pyro.plate("rows", len(y)):
        if by_hand:
            return pyro.sample("y", dist.MixtureSameFamily(dist.Categorical(weights), dist.Normal(locs, 1.0)), obs=y)
        choice = pyro.sample("choice", dist.Categorical(weights), infer={"enumerate": "parallel"})
        return pyro.sample("y", dist.Normal(Vindex(locs)[..., choice], 1.0), obs=y)


@pytest.mark.parametrize("blocked", [False, True])
def test_an_enumerated_mixture_matches_the_one_marginalised_by_hand(blocked):
    y = torch.randn(100) + 4 * (torch.rand(100) < 0.3) - 2
    start = init_to_value(values={"locs": torch.tensor([-1.0, 1.0]), "weights": torch.tensor([0.5, 0.5])})
    summed, by_hand = (fit_model(mixture, (y, flag), init_loc_fn=start) for flag in (False, True))
    assert max(gaussian_errors(summed, by_hand)) < 1e-8
    guide = AutoPrecisionNormal(poutine.block(mixture, hide=["choice"]) if blocked else mixture, start)
    run_svi(mixture, guide, 20, y, loss=TraceEnum_ELBO(max_plate_nesting=1))
    assert guide_kl(guide, dist.MultivariateNormal(by_hand.loc, by_hand.covariance)) < 1e-3


def test_a_hidden_markov_chain_is_summed_out():
    y, moves = torch.randn(12) + 1, torch.tensor([[0.9, 0.1], [0.2, 0.8]])

    @config_enumerate
    def chain():
        gap, state = pyro.sample("gap", dist.Normal(2.0, 0.5)), 0
        for step in pyro.markov(range(12)):
            state = pyro.sample(f"state{step}", dist.Categorical(moves[state]))
            pyro.sample(f"y{step}", dist.Normal(gap * state, 1.0), obs=y[step])

    def forward_algorithm():
        means, belief = pyro.sample("gap", dist.Normal(2.0, 0.5)) * torch.arange(2), torch.tensor([1.0, 0.0])
        for seen in y:
            belief = belief @ moves * dist.Normal(means, 1.0).log_prob(seen).exp()
        pyro.factor("evidence", belief.sum().log())

    assert max(gaussian_errors(fit_model(chain), fit_model(forward_algorithm))) < 1e-8


@pytest.mark.parametrize(("batch", "dtype"), [(None, torch.float64), (None, torch.float32), (8, torch.float64)])
@pytest.mark.parametrize("same_objects", [False, True])
def test_a_checkpoint_resumes_to_exactly_the_unbroken_result(tmp_path, batch, dtype, same_objects):
    torch.set_default_dtype(dtype)
    args, store, guide = (*linear_data(), batch), pyro.get_param_store(), AutoPrecisionNormal(learned_noise)
    optimizer = run_svi(learned_noise, guide, 4, *args)
    optimizer.save(tmp_path / "optimizer.pt")
    store.save(tmp_path / "params.pt")
    run_svi(learned_noise, guide, 9, *args, optimizer=optimizer)
    unbroken = {name: value.clone() for name, value in store.items()}

    store.clear()
    if not same_objects:
        guide = AutoPrecisionNormal(learned_noise)
        optimizer = PyroNGD(guide)
    store.load(tmp_path / "params.pt")
    optimizer.load(tmp_path / "optimizer.pt")
    run_svi(learned_noise, guide, 9, *args, optimizer=optimizer)
    assert set(store) == set(unbroken) and all(torch.equal(store[name], value) for name, value in unbroken.items())


def test_the_param_store_or_a_pickle_alone_restores_the_posterior(tmp_path):
    data, store, guide = linear_data(), pyro.get_param_store(), AutoPrecisionNormal(linear_model)
    run_svi(linear_model, guide, 8, *data)
    store.save(tmp_path / "params.pt")
    store.clear()
    close(pickle.loads(pickle.dumps(guide)).median()["beta"], linear_posterior(*data).loc, 1e-8)
    store.load(tmp_path / "params.pt")
    with pytest.raises(CheckpointError, match="another model"):
        AutoPrecisionNormal(linear_model)(*linear_data(dim=2))
    fresh = AutoPrecisionNormal(linear_model)
    fresh(*data)
    assert guide_kl(fresh, linear_posterior(*data)) < 1e-10


def test_a_bad_optimizer_file_changes_nothing(tmp_path):
    data, path = linear_data(), tmp_path / "optimizer.pt"
    run_svi(linear_model, AutoPrecisionNormal(linear_model), 1, *linear_data(dim=2)).save(path)
    guide = AutoPrecisionNormal(linear_model)
    optimizer = run_svi(linear_model, guide, 8, *data)
    for content, message in ((path.read_bytes(), "sites"), (path.read_bytes()[:200], "truncated")):
        path.write_bytes(content)
        with pytest.raises(CheckpointError, match=message):
            optimizer.load(path)
    assert run_svi(linear_model, guide, 1, *data, optimizer=optimizer).converged


def test_an_interrupted_fit_keeps_a_usable_guide():
    data, calls = linear_data(), []

    def model():
        calls.append(None)
        if len(calls) == 8:
            raise KeyboardInterrupt
        linear_model(*data)

    with pytest.warns(ConvergenceWarning, match="interrupted"):
        result = fit_model(model)
    assert result.steps > 0 and not result.converged and not poutine.runtime.am_i_wrapped()
    assert kl(result.loc, result.covariance, result.guide.get_posterior()) < 1e-10
    run_svi(model, result.guide, 8)
    assert guide_kl(result.guide, linear_posterior(*data)) < 1e-10
