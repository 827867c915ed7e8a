"""Summaries, diagnostics, hand-overs and saved results."""

import math
import subprocess
import sys

import matplotlib.pyplot as plt
import pyro
import pyro.distributions as dist
import pytest
import torch

import torch_ngd
from torch_ngd import CheckpointError, ConvergenceWarning, plot
from torch_ngd._report.export import import_arviz
from torch_ngd._verdict.checks.pareto import smooth
from torch_ngd.sparse import FactorGraph

from ..front_ends.test_pyro_models import bounded_model
from ..helpers import close, fit, fit_model, linear_data, linear_model, linear_posterior, logistic_potential

plt.switch_backend("agg")


def student(degrees, dim):
    return lambda: pyro.sample("x", dist.StudentT(degrees).expand([dim]).to_event(1))


def funnel(dim=9):
    width = pyro.sample("v", dist.Normal(0.0, 3.0))
    pyro.sample("x", dist.Normal(0.0, (width / 2).exp()).expand([dim]).to_event(1))


def skewed():
    pyro.deterministic("log", pyro.sample("rate", dist.Gamma(1.0, 1.0)).log())


def test_the_summary_is_exact_and_prints_as_a_table():
    result = fit_model(lambda: pyro.sample("scale", dist.LogNormal(torch.tensor([0.0, 1.0]), 0.5).to_event(1)))
    summary, exact = result.summary(quantiles=[0.025, 0.9]), dist.LogNormal(torch.tensor([0.0, 1.0]), 0.5)
    for label, values in {"mean": exact.mean, "sd": exact.stddev, "2.5%": exact.icdf(torch.tensor(0.025))}.items():
        close(summary["scale"][label], values, 1e-6)
    lines = str(summary).splitlines()
    assert lines[0].split() == ["mean", "sd", "2.5%", "90%"] and lines[1].split()[:2] == ["scale[0]", "1.133"]
    assert lines[-1].startswith("Reliable")


def test_the_elbo_of_an_exact_fit_is_the_evidence():
    x, y = linear_data()
    diagnosis = fit_model(linear_model, (x, y)).diagnose()
    close(
        diagnosis.elbo, dist.MultivariateNormal(torch.zeros(40), 4 * x @ x.T + 0.25 * torch.eye(40)).log_prob(y), 1e-8
    )
    assert diagnosis.reliable and diagnosis.pareto_k < 0.5 and diagnosis.elbo_se < 1e-8


def test_the_elbos_standard_error_is_calibrated():
    diagnoses = [fit_model(skewed, seed=seed).diagnose(600) for seed in range(30)]
    scores = torch.tensor([(d.elbo - (0.5 * math.log(2 * math.pi) - 1)) / d.elbo_se for d in diagnoses])
    assert abs(scores.mean()) < 0.7 and 0.6 < scores.std() < 1.6


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    "model", [student(1.0, 1), student(3.0, 1), student(3.0, 5), funnel], ids=["cauchy", "t", "t5d", "funnel"]
)
def test_heavy_tails_and_a_funnel_are_flagged(model, seed):
    result = fit_model(model, seed=seed)
    diagnosis = result.diagnose()
    assert result.converged and diagnosis.conclusive and not diagnosis.reliable and diagnosis.pareto_k > 0.5
    assert "nuts" in diagnosis.advice and diagnosis.advice in str(result.summary())


@pytest.mark.parametrize("seed", range(4))
def test_pareto_smoothing_equals_arvizs(seed):
    if not hasattr(import_arviz(), "psislw"):
        pytest.skip("ArviZ 1 has no psislw")
    torch.manual_seed(seed)
    ratios = (0.2 + 0.3 * seed) * torch.empty(3000).exponential_()
    for ours, theirs in zip(smooth(ratios), import_arviz().psislw(ratios.numpy()), strict=True):
        close(ours, theirs, 1e-6)


def test_importance_resampling_recovers_a_skewed_posterior():
    result, exact_sd = fit_model(skewed), math.pi / math.sqrt(6)
    assert abs(result.sample(20_000)["log"].std() - exact_sd) > 0.2
    close(result.sample(20_000, importance=True)["log"].std(), exact_sd, 0.03)
    close(fit(lambda x: (x.exp() - x).sum(), torch.zeros(1)).sample(20_000, True).std(), exact_sd, 0.03)


def test_hopeless_importance_resampling_warns():
    with pytest.warns(ConvergenceWarning, match="effective draws"):
        fit_model(funnel, (20,), points=2048).sample(100, importance=True)


def test_nuts_from_the_fit_recovers_a_skewed_posterior():
    state = torch.get_rng_state()
    mcmc = fit_model(skewed).nuts(1500, 100, seed=0, progress=False)
    samples = mcmc.get_samples()
    close(samples["rate"].mean(), 1, 0.1)
    close(samples["log"].std(), math.pi / math.sqrt(6), 0.12)
    assert mcmc.diagnostics()["rate"]["n_eff"] > 300 and torch.equal(state, torch.get_rng_state())


def test_arviz_summarises_and_plots():
    az, (x, y) = import_arviz(), linear_data()
    data, exact = fit_model(linear_model, (x, y)).to_arviz(), linear_posterior(x, y)
    table = az.summary(data, round_to="none")
    close(table["mean"].to_numpy().copy(), exact.loc, 0.01)
    close(table["sd"].to_numpy().copy(), exact.stddev, 0.01)
    assert az.plot_trace(data) is not None and plt.get_fignums()
    assert fit(logistic_potential(), torch.zeros(3)).to_arviz(50, 2).posterior["x"].shape == (2, 50, 3)
    plt.close("all")


def test_plots_show_the_losses_and_the_ellipses():
    graph = FactorGraph()
    graph.add_residuals(lambda x: torch.stack([x[0] + x[1], (x[0] - x[1]) / 3]), graph.variables("x", torch.ones(4, 2)))
    result = graph.fit(False)
    assert len(plot.convergence(result).lines[0].get_xdata()) == result.steps
    ellipses = plot.trajectory(result, "x", every=2, sds=1.0).patches
    close([ellipses[0].width, ellipses[0].height, ellipses[0].angle % 180], [2**0.5, 3 * 2**0.5, 45], 1e-6)
    assert len(ellipses) == 2
    plt.close("all")


def test_a_saved_result_is_sampled_in_a_new_process_without_the_data(tmp_path):
    def model(x, y):
        pyro.sample("shares", dist.Dirichlet(torch.ones(3) * 9))
        pyro.sample("chance", dist.Uniform(torch.tensor(2.0), 5.0))
        linear_model(x, y)

    result, path = fit_model(model, linear_data()), tmp_path / "result.pt"
    result.save(path)
    assert torch.load(path, weights_only=True)["version"] == 4 and path.stat().st_size < 20_000
    program = (
        "import sys, torch, torch_ngd; r = torch_ngd.load(sys.argv[1]);"
        "torch.save((r.sample(5, seed=1), str(r.summary())), sys.argv[2])"
    )
    subprocess.run([sys.executable, "-c", program, path, tmp_path / "out.pt"], check=True)
    samples, summary = torch.load(tmp_path / "out.pt")
    torch.testing.assert_close(samples, result.sample(5, seed=1), atol=0, rtol=0)
    assert summary == str(result.summary())


def test_sites_that_need_the_model_are_saved_as_draws_until_it_is_attached(tmp_path):
    result = fit_model(bounded_model)
    result.save(tmp_path / "result.pt")
    loaded = torch_ngd.load(tmp_path / "result.pt")
    samples = loaded.sample(3000)
    assert (samples["x"] < samples["top"][:, None]).all() and loaded.diagnose() == result.diagnose()
    close(samples["x"].mean(0), result.sample(20_000)["x"].mean(0), 0.03)
    for action in (lambda: loaded.guide, loaded.nuts, lambda: loaded.sample(5, importance=True)):
        with pytest.raises(ValueError, match="attach"):
            action()
    with pytest.raises(ValueError, match="sites"):
        loaded.attach(skewed)
    assert torch.equal(loaded.attach(bounded_model).guide.median()["x"], result.guide.median()["x"])


def test_attaching_restores_the_learned_parameters(tmp_path):
    x, y = linear_data()

    def model(net):
        sigma = pyro.param("sigma", torch.tensor(1.0), constraint=dist.constraints.positive)
        mean = pyro.module("net", net)(x)[:, 0] + pyro.sample("offset", dist.Normal(0.0, 1.0))
        pyro.sample("y", dist.Normal(mean, sigma).to_event(1), obs=y)

    trained, fresh = (torch.nn.Linear(3, 1, bias=False) for _ in range(2))
    result = fit_model(model, (trained,))
    result.save(tmp_path / "result.pt")
    pyro.clear_param_store()
    loaded = torch_ngd.load(tmp_path / "result.pt").attach(model, (fresh,))
    close(pyro.param("sigma"), result.params["sigma"], 1e-12)
    assert torch.equal(fresh.weight, trained.weight) and loaded.diagnose().reliable


@pytest.mark.parametrize("damage", ["truncated", "empty", "foreign", "newer", "incomplete", "reshaped"])
def test_a_bad_file_gets_a_clear_error(tmp_path, damage):
    path = tmp_path / "result.pt"
    fit_model(skewed).save(path)
    packed = torch.load(path)
    if damage in ("truncated", "empty"):
        path.write_bytes(path.read_bytes()[: 500 * (damage == "truncated")])
    else:
        changes = {
            "newer": {"version": 99},
            "incomplete": {"gaussian": {}},
            "reshaped": {"gaussian": {**packed["gaussian"], "loc": torch.zeros(4)}},
        }
        torch.save({**packed, **changes[damage]} if damage in changes else torch.zeros(2), path)
    with pytest.raises(CheckpointError, match=r"result\.pt"):
        torch_ngd.load(path)


def test_a_failed_save_leaves_the_earlier_file(tmp_path, monkeypatch):
    path, result = tmp_path / "result.pt", fit(logistic_potential(), torch.zeros(3))
    result.save(path)

    def disk_full(_, file):
        file.write(b"half")
        raise OSError("disk full")

    monkeypatch.setattr(torch, "save", disk_full)
    with pytest.raises(OSError, match="disk full"):
        result.save(path)
    assert torch.equal(torch_ngd.load(path).covariance, result.covariance) and list(tmp_path.iterdir()) == [path]
