"""Predictions, ArviZ, files, pickles, threads and devices."""

import copy
import importlib
import os
import pickle
import sys
from concurrent.futures import ThreadPoolExecutor

import matplotlib.pyplot as plt
import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.infer import Predictive

import torch_ngd
from torch_ngd import CheckpointError
from torch_ngd._base import loops
from torch_ngd._report.export import import_arviz
from torch_ngd.nn import KroneckerNGD
from torch_ngd.pyro import AutoPrecisionNormal
from torch_ngd.sparse import FactorGraph

from ..helpers import close, fit, fit_model, guide_kl, linear_data, linear_model, linear_posterior, run_svi
from ..refine.test_refine import schools
from ..saved import make


def line(x, y=None, batch=None):
    slope = pyro.sample("slope", dist.ImproperUniform(dist.constraints.real, (), ()))
    with pyro.plate("rows", len(x), subsample_size=batch) as rows:
        mean = pyro.deterministic("mean", slope * x[rows])
        pyro.sample("y", dist.Normal(mean, 0.5), obs=None if y is None else y[rows])


X = torch.linspace(-1, 1, 20, dtype=torch.float64)


def test_predictions_follow_the_new_inputs(tmp_path):
    result, calls = fit_model(line, (X, 3 * X)), []
    result.save(tmp_path / "fit.pt")
    loaded = torch_ngd.load(tmp_path / "fit.pt")
    with pytest.raises(ValueError, match="attach"):
        loaded.predict((X,))
    loaded.attach(lambda *args: (calls.append(None), line(*args)), (X,))
    for args in ((-X,), (-X, 0 * X)):
        drawn = loaded.predict(args, count=4000, seed=0)
        assert set(drawn) == {"mean", "y"}
        close(drawn["y"].mean(0), -3 * X, 0.04)
        close(drawn["y"].var(0), 0.25 + 0.25 * X**2 / (X @ X), 0.03)
    with pytest.raises(ValueError, match="'rows' is subsampled"):
        loaded.predict((X, None, 5))
    assert len(calls) < 20 and torch.equal(result.predict((X,), seed=1)["y"], loaded.predict((X,), seed=1)["y"])


def test_latents_alone_serve_pyros_predictive():
    (x, y) = linear_data()

    def model(x, y=None):
        mean = pyro.deterministic("mean", x @ pyro.sample("beta", dist.Normal(torch.zeros(3), 2.0).to_event(1)))
        pyro.sample("y", dist.Normal(mean, 0.5).to_event(1), obs=y)

    result = fit_model(model, (x, y))
    with torch.no_grad():
        mcmc = result.nuts(60, 20, progress=False, deterministic=False)
    for draws in (result.sample(60, deterministic=False), mcmc.get_samples()):
        close(Predictive(model, draws)(-x)["y"].mean(0), -x @ result.loc, 0.4)


@pytest.mark.parametrize(
    "family",
    [lambda u: dist.Poisson(u.exp()), lambda u: dist.Beta(u.exp(), 2.0), lambda u: dist.StudentT(9.0, u, 1.0),
     lambda u: dist.Bernoulli(logits=u), lambda u: dist.NegativeBinomial(3.0, logits=u), lambda u: dist.Laplace(u, 1.0),
     lambda u: dist.MultivariateNormal(u.expand(2), torch.eye(2))],
)  # fmt: skip
def test_each_draw_gets_noise_of_its_own_without_a_loop(family):
    def model():
        u = pyro.sample("u", dist.Normal(0.5, 1e-3))
        with pyro.plate("rows", 3):
            pyro.sample("y", family(u), obs=seen)

    exact = family(torch.tensor(0.5))
    seen = exact.sample((3,))
    drawn = fit_model(model).predict(count=6000, seed=0)["y"]
    close((drawn.mean(0) - exact.mean) / exact.stddev, 0, 0.06)
    close(drawn.std(0) / exact.stddev, 1, 0.08)


@pytest.mark.filterwarnings("error::UserWarning")
def test_binomial_predictions_with_fixed_counts_differ_by_draw():
    def model(size, y=None):
        share = pyro.sample("share", dist.Beta(16.0, 24.0))
        with pyro.plate("rows", len(size)):
            pyro.sample("y", dist.Binomial(size, share), obs=y)

    size, exact = torch.tensor([10.0, 50.0]), dist.BetaBinomial(20.0, 30.0, torch.tensor([10.0, 50.0]))
    result = fit_model(model, (size[:1], torch.tensor([4.0])))
    close(result.predict((size,), count=8000, seed=0)["y"].var(0) / exact.variance, 1, 0.08)


def test_a_refined_result_predicts_and_other_groups_are_refused():
    better = fit_model(schools).refine(progress=False)
    theta = better.summary()["theta"]
    close(better.predict(count=8000, seed=0)["y"].var(0), theta["sd"] ** 2 + 1, 0.12)
    with pytest.raises(ValueError, match=r"'theta' has shape \(3,\)"):
        better.predict((torch.zeros(3),))


def test_loo_matches_exact_refits():
    az, (x, y) = import_arviz(), linear_data(30)
    data = fit_model(linear_model, (x, y)).to_arviz(seed=0)
    exact = []
    for row in range(30):
        rest = linear_posterior(x[torch.arange(30) != row], y[torch.arange(30) != row])
        exact.append(
            dist.Normal(x[row] @ rest.loc, (x[row] @ rest.covariance_matrix @ x[row] + 0.25).sqrt()).log_prob(y[row])
        )
    loo = az.loo(data, pointwise=True)
    close((loo.elpd_i if hasattr(loo, "elpd_i") else loo.loo_i).values, torch.stack(exact), 0.08)
    assert data.log_likelihood["y"].dims == data.posterior_predictive["y"].dims == ("chain", "draw", "rows")
    close(data.observed_data["y"].values, y, 0)
    worse = fit_model(linear_model, (x[:, :1], y)).to_arviz(seed=0)
    assert az.compare({"worse": worse, "right": data}).index[0] == "right"
    plt.switch_backend("agg")
    (az.plot_ppc_dist if hasattr(az, "plot_ppc_dist") else az.plot_ppc)(fit_model(linear_model, (x, y)).to_arviz(30, 2))
    assert plt.get_fignums()
    plt.close("all")


def test_arviz_keeps_awkward_names_and_leaves_out_masked_points():
    y = torch.tensor([1.0, torch.nan, 2.0])

    def model():
        mean = pyro.sample("draw", dist.Normal(3.0, 1.0)) + pyro.sample("chain", dist.Normal(0.0, 1.0))
        pyro.sample("y", dist.Normal(mean, 1.0).expand([3]).mask(~y.isnan()).to_event(1), obs=y)

    result = fit_model(model)
    data = result.to_arviz(10, 2)
    assert set(data.posterior.data_vars) == {"draw_", "chain_"} and data.log_likelihood["y"].shape == (2, 10, 2)
    with pytest.warns(UserWarning, match="max_elements"):
        assert not hasattr(result.to_arviz(10, 2, max_elements=59), "log_likelihood")


def test_a_summary_is_a_frame_and_a_table():
    summary = fit_model(schools).summary()
    frame = summary.to_frame()
    assert frame.shape == (10, 5) and frame.loc["theta[3]", "sd"] == float(summary["theta"]["sd"][3])
    assert summary._repr_html_().count("<tr>") == 11 and "&#x27;tau&#x27;" in summary._repr_html_()


def test_no_verdict_or_save_needs_arviz(monkeypatch, tmp_path):
    monkeypatch.setitem(sys.modules, "arviz", None)
    fit(make.potential, torch.zeros(2)).save(tmp_path / "fit.pt")
    assert torch_ngd.load(tmp_path / "fit.pt").diagnose().reliable


def test_every_flipped_bit_is_detected_or_harmless(tmp_path):
    result, path = fit(make.potential, torch.zeros(2)), tmp_path / "fit.pt"
    result.save(path)
    raw = path.read_bytes()
    for place in [*range(0, len(raw), 7), *range(len(raw) - 60, len(raw))]:
        path.write_bytes(raw[:place] + bytes([raw[place] ^ 1 << place % 8]) + raw[place + 1 :])
        with pytest.raises(CheckpointError):
            torch_ngd.load(path)


def test_numpy_names_save_and_earlier_such_files_are_recovered(tmp_path):
    def model():
        for name in np.unique(["north", "south"]):
            pyro.sample(name, dist.Normal(0.0, 1.0))

    fit_model(model, tolerance=np.float64(0.1), seed=np.int64(1)).save(tmp_path / "fit.pt")
    assert torch.load(tmp_path / "fit.pt", weights_only=True)["sites"][0]["name"] == "north"
    packed = torch.load(os.path.join(os.path.dirname(make.__file__), "v1", "pyro.pt"))
    packed["sites"][0]["name"], packed["seed"] = np.str_("rate"), np.int64(0)
    torch.save(packed, tmp_path / "old.pt")
    assert "rate" in torch_ngd.load(tmp_path / "old.pt").summary()
    torch.save({**packed, "seed": os.getcwd}, tmp_path / "code.pt")
    with pytest.raises(CheckpointError):
        torch_ngd.load(tmp_path / "code.pt")


def test_saving_keeps_permissions_and_follows_a_link(tmp_path):
    path, link = tmp_path / "fit.pt", tmp_path / "latest.pt"
    path.touch(0o640)
    link.symlink_to(path)
    fit(make.potential, torch.zeros(2)).save(link)
    assert link.is_symlink() and path.stat().st_mode & 0o777 == 0o640 and torch_ngd.load(path).converged


@pytest.mark.parametrize("kind", make.FITS)
def test_results_pickle_and_copy(kind):
    result = make.FITS[kind]()
    for other in (pickle.loads(pickle.dumps(result)), copy.deepcopy(result)):
        assert str(other.summary()) == str(result.summary()) and other.history == result.history
    if kind in ("potential", "pyro"):  # Their models are functions of a module, and so come along.
        assert pickle.loads(pickle.dumps(result)).refine(progress=False).diagnose().reliable


def test_a_pickled_pyro_optimizer_goes_on():
    data, guide = linear_data(), AutoPrecisionNormal(linear_model)
    guide, optimizer = pickle.loads(pickle.dumps((guide, run_svi(linear_model, guide, 1, *data))))
    assert run_svi(linear_model, guide, 7, *data, optimizer=optimizer).last_step.step == 8
    assert guide_kl(guide, linear_posterior(*data)) < 1e-10


def test_fits_in_threads_are_those_of_one_thread():
    data, state = linear_data(), torch.get_rng_state()

    def run(seed):
        return (fit_model(schools, seed=seed) if seed % 2 else fit(make.potential, torch.zeros(2), seed=seed)).summary()

    with ThreadPoolExecutor(3) as pool:
        assert list(map(str, pool.map(run, range(6)))) == [str(run(seed)) for seed in range(6)]
    assert torch.distributions.Distribution._validate_args is True and dist.is_validation_enabled()
    assert torch.equal(state, torch.get_rng_state()) and fit_model(linear_model, data).converged


def test_the_default_device_is_not_used():
    """Nothing can be computed on "meta", so any tensor that we made there by default would show."""
    y, start, net = torch.randn(6), torch.zeros(3), torch.nn.Linear(3, 1)
    graph, x = FactorGraph(), torch.zeros(3, requires_grad=True)

    def model(y):
        zero = y.new_zeros(())
        tau = pyro.sample("tau", dist.HalfNormal(zero + 1))
        theta = pyro.sample("theta", dist.Normal(0 * y, tau).to_event(1))
        pyro.sample("y", dist.Normal(theta, zero + 1).to_event(1), obs=y)

    torch.set_default_device("meta")
    try:
        graph.add_residuals(lambda x: x.exp() - 2, graph.variables("x", start[:, None]))
        results = [fit(lambda x: (x.exp() - x).sum(), start), graph.fit(False)]
        results += [fit_model(model, (y,), sparse=sparse) for sparse in (False, True)]
        for result in results:
            assert result.summary() and result.refine(progress=False).summary() and result.loc.is_cpu
        assert results[2].predict((y,), count=3)["y"].is_cpu
        torch_ngd.NGD([x]).step(lambda: x @ x)
        optimizer = KroneckerNGD(net, 1)
        for _ in range(3):
            optimizer.step(lambda: (dist.Normal(net(start[None]), y[0].abs()), y[:1, None]))
    finally:
        torch.set_default_device(None)


def test_inference_mode_is_named():
    x = torch.zeros(2, requires_grad=True)
    optimizer, result = torch_ngd.NGD([x]), fit_model(schools)
    with torch.inference_mode():
        for action in (lambda: fit(make.potential, x), make.graph, lambda: optimizer.step(lambda: x @ x)):
            with pytest.raises(RuntimeError, match="inference_mode"):
                action()
        assert result.summary() and result.refine(progress=False).diagnose().reliable


def test_without_pymetis_a_grid_still_has_little_fill(monkeypatch):
    from torch_ngd._sparse_algebra.pattern import Pattern

    cells = np.arange(80 * 80).reshape(80, 80)
    rows, columns = np.r_[cells[1:].ravel(), cells[:, 1:].ravel()], np.r_[cells[:-1].ravel(), cells[:, :-1].ravel()]
    monkeypatch.setitem(sys.modules, "pymetis", None)
    assert len(Pattern(cells.size, rows, columns).factor_rows) < 0.3 * 80**3


def test_kernels_compile_where_no_cache_can_be_written(monkeypatch):
    caching = importlib.import_module("numba.core.caching")
    monkeypatch.setattr(getattr(caching, "CacheImpl", None) or caching._CacheImpl, "_locator_classes", [])
    assert loops.compiled(_last)(np.arange(1000)) == 999


def _last(numbers):
    return numbers[-1]
