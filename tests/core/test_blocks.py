"""The fit by blocks: its algebra, its answers, and what its results can do."""

import math
import time

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.infer import SVI, Trace_ELBO

import torch_ngd
from torch_ngd._base import costs
from torch_ngd._core.algebra.blocks import BlockPrecision, BlockRoot, Blocks
from torch_ngd._core.blocks import ridges
from torch_ngd._core.blocks.grouping import group
from torch_ngd._routes import router
from torch_ngd.pyro import AutoPrecisionNormal, PyroNGD

from ..helpers import close, errors, fit, fit_model, run_svi


@pytest.fixture
def by_blocks(monkeypatch):
    """Nothing but blocks is affordable, and nothing is read as factors."""
    monkeypatch.setattr(costs, "SMALL", 10)
    monkeypatch.setattr(costs, "affords_full_rank", lambda *_: False)
    monkeypatch.setattr(router, "factors_of", lambda *args, **kwargs: None)


def random_blocks(seed):
    torch.manual_seed(seed)
    places = group([(3,), (20, 2), (20,), (17,)], torch.device("cpu")).blocks
    blocks = [
        Blocks(each, torch.randn(*each.shape, each.shape[1]).triu(1) + torch.eye(each.shape[1])) for each in places
    ]
    axes = torch.linalg.qr(torch.randn(80, 4)).Q.T
    return BlockPrecision(BlockRoot(torch.rand(80) + 0.5, blocks), axes, torch.tensor([30.0, 0.1, 2.0, 0.7]))


def test_variables_of_one_plate_share_blocks_and_small_ones_are_global():
    found = group([(2,), (30,), (), (3, 30), (17,)], torch.device("cpu"))
    tables = {each.shape[1]: each for each in found.blocks}
    assert tables[3].tolist() == [[0, 1, 32]] and tables[4][5].tolist() == [7, 38, 68, 98] and len(tables) == 2
    assert sorted(torch.cat(found.spans).tolist()) == list(range(140))


@pytest.mark.parametrize("seed", range(3))
def test_the_algebra_is_that_of_its_dense_matrix(seed):
    precision, vectors, factors = random_blocks(seed), torch.randn(3, 80), torch.rand(80) + 0.5
    root = precision.colour(torch.eye(80)).T
    covariance = root @ root.T
    close(precision.whiten(vectors), vectors @ root, 1e-10)
    close(precision.times(vectors) @ covariance, vectors, 1e-7)
    close(precision.uncolour(precision.colour(vectors)), vectors, 1e-10)
    close(precision.sd, covariance.diagonal().sqrt(), 1e-10)
    close(precision.log_det, -covariance.logdet(), 1e-8)
    close(precision.stretched(factors).densely().dense_covariance(), covariance * factors * factors[:, None], 1e-9)
    close(BlockPrecision.from_entries(precision.entries(), vectors[0]).colour(vectors), vectors @ root.T, 1e-12)


def test_other_blocks_leave_the_longest_ridge_where_it_is():
    precision = random_blocks(0)
    moved = ridges.rebased(precision, precision.stretched((0.1 * torch.randn(80)).exp()).root)
    before, after = (each.root.times(each.ridges[0]) for each in (precision, moved))
    close(torch.cosine_similarity(before, after, 0), 1, 1e-12)
    close(moved.ridges @ moved.ridges.T, torch.eye(4), 1e-12)


def lines(groups=60):
    """An intercept and a slope for each group, about a vague common level. Its posterior is Gaussian."""
    x = torch.randn(groups, 5) + 1.5
    y = torch.randn(groups, 1) + torch.randn(groups, 1) * x + 0.5 * torch.randn(groups, 5) + 3

    def mean(level, own, slope):
        return level + own[:, None] + slope[:, None] * x

    def model():
        level = pyro.sample("level", dist.Normal(0.0, 10.0))
        with pyro.plate("groups", groups):
            own, slope = pyro.sample("own", dist.Normal(0.0, 1.0)), pyro.sample("slope", dist.Normal(0.0, 1.0))
            pyro.sample("y", dist.Normal(mean(level, own, slope), 0.5).to_event(1), obs=y)

    def potential(z):
        return 2 * (mean(z[0], *z[1:].chunk(2)) - y).square().sum() + 0.5 * z[1:] @ z[1:] + z[0] ** 2 / 200

    origin = torch.zeros(1 + 2 * groups)
    covariance = torch.func.hessian(potential)(origin).inverse()
    return model, -covariance @ torch.func.grad(potential)(origin), covariance


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("fast", [True, False])
def test_blocks_and_ridges_recover_a_hierarchys_correlations(by_blocks, dtype, fast):
    torch.set_default_dtype(dtype)
    model, mean, covariance = lines()
    with torch_ngd.set_fast_paths(fast):
        result = fit_model(model)
    sd = covariance.diagonal().sqrt()
    assert result.structure == "blocks" and result.converged and result.loc.dtype == dtype
    assert result.evaluation.path == ("native" if fast else "plain")
    assert max(errors(result.loc, result.covariance.diagonal().sqrt(), mean, sd)) < 0.1
    close(result.covariance / sd / sd[:, None], covariance / sd / sd[:, None], 0.2)


def test_skewed_unknowns_of_very_different_scales_reach_their_closed_form(by_blocks):
    counts, units = torch.rand(6000) * 20 + 3, 10 ** torch.linspace(-3, 3, 6000)
    result = fit(lambda x: ((x / units).exp() - counts * x / units).sum(), torch.zeros(6000), init_scale=1e-3)
    mean, sd = units * (counts.log() - 0.5 / counts), units * counts.rsqrt()
    summary = result.summary()["x"]
    assert result.converged and max(errors(summary["mean"], summary["sd"], mean, sd)) < 0.25
    assert ((summary["mean"] - mean) / sd).square().mean().sqrt() < 0.04


def test_a_scale_climbs_out_of_its_funnel_on_raw_data(by_blocks):
    y = 5e4 + 3000 * torch.randn(300, 1) + 500 * torch.randn(300, 6)

    def model():
        mean, spread = pyro.sample("mean", dist.Normal(0.0, 1e5)), pyro.sample("spread", dist.HalfCauchy(1e3))
        level = pyro.sample("level", dist.Normal(mean, spread).expand([300, 1]).to_event(2))
        pyro.sample(
            "y", dist.Normal(level, pyro.sample("noise", dist.HalfCauchy(10.0))).expand(y.shape).to_event(2), obs=y
        )

    summary = fit_model(model).summary()
    close(summary["spread"]["mean"] / y.mean(1).std(), 1, 0.03)
    close(summary["noise"]["mean"] / y.var(1).mean().sqrt(), 1, 0.03)


def test_a_long_ridge_that_the_blocks_lack_is_not_called_reliable(by_blocks, monkeypatch):
    monkeypatch.setattr(ridges, "LEAST_GAIN", math.inf)
    axis = torch.ones(2000) / 2000**0.5
    result = fit(lambda x: 0.5 * (x @ x - 0.9995 * (x @ axis) ** 2), torch.zeros(2000))
    assert not result.diagnose().reliable  # Each true variance is twice the Gaussian's.
    assert fit(lambda x: 0.5 * x @ x, torch.zeros(2000)).diagnose().reliable


def test_a_result_of_blocks_samples_predicts_saves_and_refines(by_blocks, tmp_path):
    model, mean, covariance = lines()
    result = fit_model(model)
    result.save(tmp_path / "result.pt")
    loaded = torch_ngd.load(tmp_path / "result.pt").attach(model)
    assert loaded.structure == "blocks" and "not of full rank" in loaded.summary().verdict
    close(loaded.sample(5, seed=1)["own"], result.sample(5, seed=1)["own"], 1e-12)
    close(loaded.guide.median()["level"], result.loc[0], 1e-12)
    assert loaded.predict(count=7)["y"].shape == (7, 60, 5)
    refined = loaded.refine(progress=False)
    assert refined.diagnose().reliable
    assert max(errors(refined.loc, refined.covariance.diagonal().sqrt(), mean, covariance.diagonal().sqrt())) < 0.15


def test_an_svi_loop_fits_blocks_and_resumes_exactly(by_blocks):
    model, mean, covariance = lines()

    def run(steps, state=None):
        pyro.clear_param_store()
        torch.manual_seed(0)
        guide = AutoPrecisionNormal(model)
        optimizer = PyroNGD(guide, seed=0)
        if state is not None:
            optimizer.set_state(state)
        return guide, run_svi(model, guide, steps, optimizer=optimizer)

    close(run(2, run(3)[1].get_state())[0].loc, run(5)[0].loc.detach(), 1e-7)
    guide, optimizer = run(30)
    assert optimizer.converged and "block_entries" in dict(guide.named_parameters())
    assert max(errors(guide.loc.detach(), guide.scale_tril.norm(dim=1), mean, covariance.diagonal().sqrt())) < 0.1
    assert math.isfinite(SVI(model, guide, optimizer, Trace_ELBO()).evaluate_loss())


def test_minibatches_are_averaged_by_blocks(by_blocks):
    y, who = torch.randn(20, 1) + torch.randn(20, 100), torch.arange(20).repeat_interleave(100)

    def model():
        level = pyro.sample("level", dist.Normal(0.0, 1.0).expand([20]).to_event(1))
        with pyro.plate("rows", 2000, subsample_size=500) as rows:
            pyro.sample("y", dist.Normal(level[who[rows]], 1.0), obs=y.flatten()[rows])

    result = fit_model(model, stochastic=True)
    assert result.structure == "blocks" and result.converged
    assert max(errors(result.loc, result.covariance.diagonal().sqrt(), y.sum(1) / 101, 101**-0.5)) < 0.3


def test_parameters_are_learned_beside_blocks_in_native_code(by_blocks):
    y = 2 + 3 * torch.randn(200)

    def model():
        spread = pyro.param("spread", torch.tensor(1.0), constraint=dist.constraints.positive)
        with pyro.plate("rows", 200):
            pyro.sample(
                "y",
                dist.Normal(pyro.sample("x", dist.Normal(pyro.param("mean", torch.tensor(0.0)), spread)), 1.0),
                obs=y,
            )

    result = fit_model(model)
    assert result.converged and result.structure == "blocks" and result.evaluation.path == "native"
    close(result.params["mean"], y.mean(), 0.05)
    close(result.params["spread"], (y.var(correction=0) - 1).sqrt(), 0.05)


def test_blocks_hand_over_to_a_dense_precision_that_is_affordable(caplog):
    root = torch.randn(410, 410) / 30 + torch.eye(410)
    with torch_ngd.set_fast_paths(False), caplog.at_level("INFO", "torch_ngd"):
        result = fit(lambda x: 0.5 * (root @ (x - 1)).square().sum(), torch.zeros(410))
    assert result.structure == "dense" and result.converged
    close(result.precision, root.T @ root, 1e-6)
    assert [record.getMessage().split(",")[0] for record in caplog.records] == ["fit: blocks", "fit: dense"]


def test_the_time_limit_holds_within_the_first_step(monkeypatch):
    calls = []

    def potential(x):
        calls.append(float(x.detach().sum()))  # So that it runs in a loop. By this clock each run takes a second.
        return 0.5 * x @ x

    began = time.monotonic() + 1
    monkeypatch.setattr(time, "monotonic", lambda: began + len(calls))
    with pytest.warns(torch_ngd.ConvergenceWarning, match="out of time"):
        result = fit(potential, torch.zeros(100), max_seconds=30)
    assert not result.converged and result.steps == 0 and len(calls) < 40


def test_more_unknowns_than_memory_holds_are_refused_with_the_limit(monkeypatch):
    monkeypatch.setattr(router, "memory_limit", lambda: 1e6)
    with pytest.raises(ValueError, match=r"0\.001 GB"):
        fit(lambda x: x @ x, torch.zeros(6000))
