"""Scales that lie on a ridge, straight or bent, against closed forms and grids."""

import math

import pyro
import pyro.distributions as dist
import pytest
import torch

from torch_ngd import ConvergenceWarning
from torch_ngd._refine.nesting import ridges, surrogate

from ..helpers import close, errors, fit, fit_model

LEVELS = (0.05, 0.25, 0.5, 0.75, 0.95)


@pytest.mark.parametrize(("count", "correlation"), [(2, 0.0), (2, 0.8), (2, 0.97), (3, 0.8), (4, 0.6)])
def test_a_ridge_of_correlated_scales_is_followed_to_its_ends(count, correlation):
    prior = dist.MultivariateNormal(torch.zeros(count), correlation + (1 - correlation) * torch.eye(count))

    def potential(x):
        scales, rest = x[:count], x[count:].view(5, count)
        return -prior.log_prob(scales) + (0.5 * rest**2 * (-scales).exp() + 0.5 * scales).sum()

    better = fit(potential, torch.zeros(6 * count)).refine(progress=False, over=range(count))
    assert better.diagnose().reliable and better.diagnose().evidence == "nesting"
    scales = better.sample(20_000, seed=0)[:, :count]
    assert max(errors(scales.mean(0), scales.std(0), torch.zeros(count), torch.ones(count))) < 0.08
    close(scales.T.corrcoef()[0, 1], correlation, 0.05)
    if count < 4:
        levels = torch.tensor(LEVELS)
        close(scales.quantile(levels, 0), torch.special.ndtri(levels)[:, None].expand(-1, count), 0.12)


def two_variances(y):
    """The data tell only the sum of the variances, so their logarithms lie on an L."""
    between, within = (pyro.sample(name, dist.HalfNormal(1.0)) for name in ("between", "within"))
    with pyro.plate("rows", len(y)):
        pyro.sample("y", dist.Normal(pyro.sample("effect", dist.Normal(0.0, between)), within), obs=y)


@pytest.mark.parametrize("rows", [10, 80])
def test_a_bent_ridge_is_followed_along_both_arms(rows):
    y = torch.randn(rows, generator=torch.Generator().manual_seed(0))
    grid = torch.cartesian_prod(*[torch.linspace(0.005, 3.995, 400)] * 2)
    variance = grid.square().sum(1)
    weights = (-0.5 * (variance + rows * variance.log() + y.square().sum() / variance)).softmax(0)
    mean = weights @ grid[:, 0]
    sd = (weights @ (grid[:, 0] - mean) ** 2).sqrt()
    better = fit_model(two_variances, (y,)).refine(progress=False)
    assert better.diagnose().reliable and better.diagnose().evidence == "nesting"
    for name in ("between", "within"):
        assert max(errors(better.summary()[name]["mean"], better.summary()[name]["sd"], mean, sd)) < 0.05


def test_a_ridge_that_cannot_be_followed_is_not_reliable(monkeypatch):
    monkeypatch.setattr(ridges, "MOST_PATCHES", 2)
    result = fit_model(two_variances, (torch.randn(80, generator=torch.Generator().manual_seed(0)),))
    with pytest.warns(ConvergenceWarning, match="Not reliable"):
        assert not result.refine(progress=False, budget=200).diagnose().reliable


def test_without_a_surrogate_further_rounds_of_nodes_adapt_to_many_scales(monkeypatch):
    monkeypatch.setattr(surrogate, "MISFIT", 0.0)
    prior = dist.MultivariateNormal(torch.zeros(5), 0.3 + 0.7 * torch.eye(5))

    def potential(x):
        return -prior.log_prob(x[:5]) + (0.5 * x[5:] ** 2 * (-x[:5]).exp() + 0.5 * x[:5]).sum()

    better = fit(potential, torch.zeros(10)).refine(progress=False, over=range(5))
    assert better.diagnose().reliable and better.diagnose().evidence == "nesting"
    assert max(errors(better.loc[:5], better.covariance.diagonal()[:5].sqrt(), 0, 1)) < 0.1
    close(better.log_evidence().value, 2.5 * math.log(2 * math.pi), 0.05)
