"""Held-out log likelihoods, and what an export holds."""

import itertools

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine

import torch_ngd
from torch_ngd._report.export import import_arviz

from ..helpers import close, fit, fit_model, linear_data, linear_model
from .test_prediction import Level, groups, hidden_markov, markov_paths

pytestmark = pytest.mark.filterwarnings("error::UserWarning:tests")


def elpds(data):
    loo = import_arviz().loo(data, pointwise=True)
    return (loo.elpd_i if hasattr(loo, "elpd_i") else loo.loo_i).values


def refits(log_prior, terms):
    """Each point's predictive density, from the posterior on a grid that all the other points give."""
    others = (log_prior[:, None] + terms.sum(1, keepdim=True) - terms).log_softmax(0)
    return (others + terms).logsumexp(0)


def test_held_out_log_likelihoods_are_those_of_the_draws():
    (x, y), (new_x, new_y) = linear_data(), linear_data(7)
    result, known = fit_model(linear_model, (x, y)), torch.arange(7) != 2
    exact = dist.Normal(result.sample(50, seed=3)["beta"] @ new_x.T, 0.5).log_prob(new_y)
    close(result.log_likelihood((new_x, new_y), count=50, seed=3)["y"], exact, 1e-10)
    with poutine.mask(mask=known), poutine.scale(scale=2.0):
        masked = result.log_likelihood((new_x, new_y.where(known, torch.nan)), count=50, seed=3, model=plated)
    close(masked["y"], 2 * exact * known, 1e-10)
    chosen = result.log_likelihood((new_x, new_y, torch.tensor([4, 1])), count=50, seed=3, model=plated)
    close(chosen["y"], exact[:, [4, 1]], 1e-10)
    for args, words in (
        ((new_x,), "observes nothing"),
        ((new_x, new_y / known), "NaN or infinity"),
        ((new_x.where(known[:, None], torch.nan), new_y), r"NaN at point \[2\]"),
        ((new_x, new_y[:, None]), "shape"),
    ):
        with pytest.raises(ValueError, match=words):
            result.log_likelihood(args)


def plated(x, y, rows=None):
    beta = pyro.sample("beta", dist.Normal(torch.zeros(3), 2.0).to_event(1))
    with pyro.plate("rows", len(x), subsample=rows) as rows:
        pyro.sample("y", dist.Normal(x[rows] @ beta, 0.5), obs=y[rows])


def test_a_new_group_is_scored_by_its_marginal():
    result = fit_model(groups, (torch.tensor([0, 1]), 2, torch.zeros(2)))
    terms = result.log_likelihood((torch.tensor([2]), 3, torch.tensor([2.0])), count=20_000, seed=0)["y"]
    close(terms.exp().mean().log(), dist.Normal(1.0, 5**0.5).log_prob(torch.tensor(2.0)), 0.02)


def test_loo_matches_refits_on_a_censored_model():
    times = dist.Exponential(0.25).sample((40,))
    events, censored = times[times < 4], torch.full((int((times >= 4).sum()),), 4.0)

    def model():
        rate = pyro.sample("rate", dist.Gamma(1.0, 1.0))
        with pyro.plate("failed", len(events)):
            pyro.sample("time", dist.Exponential(rate), obs=events)
        with pyro.plate("running", len(censored)):
            pyro.factor("survived", -rate * censored)

    result, rates = fit_model(model).refine(progress=False), torch.linspace(1e-3, 1.5, 3000)[:, None]
    assert result.to_arviz(10).log_likelihood["survived"].dims == ("chain", "draw", "running")
    terms = torch.cat([rates.log() - rates * events, -rates * censored], 1)
    close(elpds(result.to_arviz(seed=0, pool=True)), refits(-rates[:, 0], terms), 0.03)


def test_loo_matches_refits_on_a_mixture_and_the_clusters_are_exported():
    y = torch.cat([torch.randn(20), 3 + torch.randn(20)])

    def model():
        gap = pyro.sample("gap", dist.Normal(3.0, 1.0))
        with pyro.plate("rows", len(y)):
            cluster = pyro.sample("cluster", dist.Bernoulli(0.5), infer={"enumerate": "parallel"})
            pyro.sample("y", dist.Normal(gap * cluster, 1.0), obs=y)

    data, gaps = fit_model(model).to_arviz(seed=0), torch.linspace(0, 6, 2000)[:, None]
    both = torch.stack([dist.Normal(mean, 1.0).log_prob(y) for mean in (0 * gaps, gaps)]) - np.log(2)
    prior = -0.5 * (gaps[:, 0] - 3) ** 2
    close(elpds(data), refits(prior, both.logsumexp(0)), 0.03)
    shares = (prior + both.logsumexp(0).sum(1)).softmax(0) @ both.softmax(0)[1]
    close(data.posterior["cluster"].values.mean((0, 1)), shares, 0.04)
    residuals = data.posterior_predictive["y"] - data.posterior["gap"] * data.posterior["cluster"]
    close(float(residuals.std()), 1, 0.02)


def test_points_that_share_hidden_states_are_scored_given_the_others():
    y = [torch.tensor(each) for each in (0.2, 1.9, 60.0, -0.3)]
    result = fit_model(hidden_markov, (y,))
    _, prior, terms = markov_paths(y, result.sample(5, seed=0)["gap"])
    joint = (prior + terms.sum(2))[..., None]
    found = result.log_likelihood((y,), count=5, seed=0)
    close(torch.stack(list(found.values()), 1), joint.logsumexp(1) - (joint - terms).logsumexp(1), 1e-8)


def test_visits_that_share_a_sites_occupancy_are_scored_given_the_others():
    seen = torch.tensor([[0.0, 0, 0], [1, 0, 0], [1, 1, 0]]).T

    def model():
        detect = pyro.sample("detect", dist.Beta(4.0, 4.0))
        with pyro.plate("sites", 3):
            present = pyro.sample("present", dist.Bernoulli(0.6), infer={"enumerate": "parallel"})
            with pyro.plate("visits", 3):
                pyro.factor("seen", torch.where(present > 0, dist.Bernoulli(detect).log_prob(seen), (1 - seen).log()))

    result = fit_model(model)
    found, detect = result.log_likelihood(count=4, seed=0)["seen"], result.sample(4, seed=0)["detect"]

    def marginal(visits):
        return (0.6 * dist.Bernoulli(detect[:, None]).log_prob(visits).sum(1).exp() + 0.4 * (not visits.any())).log()

    for visit, site in itertools.product(range(3), repeat=2):
        others = seen[torch.arange(3) != visit, site]
        close(found[:, visit, site], marginal(seen[:, site]) - marginal(others), 1e-10)


def test_residuals_count_pointwise_and_their_data_are_named_as_left_out():
    data = torch.randn(12, 1)
    with pytest.warns(UserWarning, match=r"observed data of \['residual'\]"):
        exported = fit_model(Level(), (data, torch.empty(12, 0))).to_arviz(5, 1)
    level = torch.tensor(exported.posterior["steps"].values[0]).cumsum(1)
    close(exported.log_likelihood["residual"].values[0, :, 0], dist.Normal(level, 0.2).log_prob(data), 1e-10)


def test_whatever_is_left_out_is_named(tmp_path):
    x, y = linear_data(200)

    def model():
        beta = pyro.sample("beta", dist.Normal(torch.zeros(3), 2.0).to_event(1))
        pyro.factor("penalty", -beta.square().sum())
        with pyro.plate("rows", 200):
            pyro.sample("y", dist.Normal(pyro.deterministic("mean", x @ beta), 0.5), obs=y)

    result = fit_model(model)
    result.save(tmp_path / "fit.pt")
    with pytest.warns(UserWarning) as caught:
        result.to_arviz(5, max_elements=100)
        torch_ngd.load(tmp_path / "fit.pt").to_arviz(5)
    text = " ".join(str(each.message) for each in caught)
    for words in ("sites ['mean']", "factors ['penalty']", "draws of ['y']", "likelihoods of ['y']", "attach"):
        assert words in text
    with pytest.warns(UserWarning, match="penalty"):
        assert set(result.to_arviz(5, sites=["mean"]).posterior.data_vars) == {"mean"}


def test_masked_rows_line_up_across_the_groups_and_keep_their_labels():
    x, known = torch.tensor([1.0, torch.nan, -1.0, 2.0]), torch.tensor([True, False, True, True])

    def model():
        slope = pyro.sample("slope", dist.Normal(0.0, 1.0))
        with pyro.plate("rows", 4), poutine.mask(mask=known):
            pyro.sample("y", dist.Bernoulli(logits=slope * x), obs=torch.tensor([1.0, -9, 0, 1]))

    data = fit_model(model).to_arviz(20, 2, coords={"rows": list("abcd")})
    for group in (data.observed_data, data.log_likelihood, data.posterior_predictive):
        assert list(group["y"]["y_counted"].values) == list("acd") and np.isfinite(group["y"].values).all()
    logits = torch.tensor(data.posterior["slope"].values)[..., None] * x[known]
    exact = dist.Bernoulli(logits=logits).log_prob(torch.tensor(data.observed_data["y"].values))
    close(data.log_likelihood["y"].values, exact, 1e-10)


def test_dimensions_take_names_and_labels():
    result, names = fit_model(linear_model, linear_data(4)), np.array(["age", "dose", "sex"])
    data = result.to_arviz(
        200, seed=0, coords={"predictor": names, "rows": torch.arange(4) + 7}, dims={"beta": ["predictor"]}
    )
    close(float(data.posterior["beta"].sel(predictor="dose").mean()), result.loc[1], 0.1)
    assert list(data.log_likelihood["rows"].values) == list(data.observed_data["rows"].values) == [7, 8, 9, 10]
    plain = fit(lambda x: x @ x, torch.zeros(3)).to_arviz(5, coords={"axis": names}, dims={"x": "axis"})
    assert list(plain.posterior["axis"].values) == list(names)
    for options, words in (
        ({"coords": {"county": names}}, "dimensions are"),
        ({"coords": {"rows": names}}, "3 labels"),
        ({"dims": {"alpha": ["a"]}}, "variables"),
        ({"dims": {"beta": ["a", "b"]}}, "shape"),
        ({"dims": {"beta": ["rows"]}}, "own name"),
    ):
        with pytest.raises(ValueError, match=words):
            result.to_arviz(5, **options)


def test_exported_chains_keep_their_order_and_do_not_repeat(tmp_path):
    result = fit(lambda x: (x.exp() - x).sum(), torch.zeros(2)).refine(progress=False, over=[])
    result.save(tmp_path / "fit.pt")
    stored = result._record.posterior
    assert result.to_arviz().posterior["x"].shape == (4, 1000, 2)
    for each in (result, torch_ngd.load(tmp_path / "fit.pt")):
        with pytest.warns(UserWarning, match="repeats would feign"):
            draws = each.to_arviz(50_000, stored.chains).posterior["x"].values
        close(draws, stored.locs.view(-1, stored.chains, 2).transpose(0, 1), 0)


def test_resampled_repeats_lower_the_exported_effective_draws():
    result = fit(lambda x: (x.exp() - x).sum(), torch.zeros(1))
    draws = result.to_arviz(30_000, 4, importance=True, seed=0).posterior["x"].values.ravel()
    assert len(np.unique(draws)) == 1 + (np.diff(draws) != 0).sum() < len(draws)
