"""ln p(data), against closed forms and grids."""

import math

import pyro
import pyro.distributions as dist
import pytest
import torch

import torch_ngd
from benchmarks.models.structured import flat

from ..helpers import fit, fit_model
from .test_nesting import two_variances
from .test_refine import Y, schools


def regression():
    x, y = torch.randn(50, 4), torch.randn(50)

    def model():
        weights = pyro.sample("weights", dist.Normal(torch.zeros(4), 2.0).to_event(1))
        pyro.sample("y", dist.Normal(x @ weights, 1.0).to_event(1), obs=y)

    return model, dist.MultivariateNormal(0 * y, 4 * x @ x.T + torch.eye(50)).log_prob(y)


def coin():
    def model():
        pyro.sample("heads", dist.Binomial(12, pyro.sample("chance", dist.Beta(2.0, 3.0))), obs=torch.tensor(9.0))

    return model, dist.BetaBinomial(2.0, 3.0, 12).log_prob(torch.tensor(9.0))


def die():
    counts = torch.tensor([4.0, 0, 1, 7])

    def model():
        pyro.sample("counts", dist.Multinomial(12, pyro.sample("chances", dist.Dirichlet(torch.ones(4)))), obs=counts)

    return model, dist.DirichletMultinomial(torch.ones(4), 12).log_prob(counts)


def rates(count):
    y = torch.poisson(torch.rand(count))

    def model():
        with pyro.plate("rows", count):
            pyro.sample("y", dist.Poisson(pyro.sample("rate", dist.Gamma(1.0, 1.0))), obs=y)

    return model, dist.GammaPoisson(1.0, 1.0).log_prob(y).sum()


def hierarchy(form, y=Y):
    tau = torch.arange(0.0025, 8, 0.005)
    ones, variance = torch.ones(len(y), 1), (1 + tau[:, None] ** 2).expand(-1, len(y))
    log_p = dist.LowRankMultivariateNormal(0 * y, 2 * ones, variance).log_prob(y) + dist.HalfNormal(1.5).log_prob(tau)
    return lambda: schools(y, form), log_p.logsumexp(0) + math.log(0.005)


def two_scales():
    y, grid = torch.randn(20), torch.cartesian_prod(*[torch.arange(0.005, 4, 0.01)] * 2)
    log_p = dist.Normal(0.0, grid.norm(dim=1, keepdim=True)).log_prob(y).sum(1) + dist.HalfNormal(1.0).log_prob(
        grid
    ).sum(1)
    return lambda: two_variances(y), log_p.logsumexp(0) + 2 * math.log(0.01)


def small_groups(count):
    y = torch.poisson(torch.randn(count).exp())

    def model():
        tau = pyro.sample("tau", dist.HalfNormal(2.0))
        with pyro.plate("groups", count):
            pyro.sample("y", dist.Poisson(pyro.sample("effect", dist.Normal(0.0, tau)).exp()), obs=y)

    tau, scores, (values, repeats) = (
        torch.arange(0.0025, 4, 0.005),
        torch.linspace(-7, 7, 561),
        y.unique(return_counts=True),
    )
    each = dist.Poisson((tau[:, None, None] * scores).exp()).log_prob(values[:, None]) + (-0.5 * scores**2).log_softmax(
        0
    )
    return model, (each.logsumexp(2) @ repeats.double() + dist.HalfNormal(2.0).log_prob(tau)).logsumexp(0) + math.log(
        0.005
    )


@pytest.mark.parametrize(
    ("problem", "method"),
    [
        (regression, "importance sampling"),
        (coin, "importance sampling"),
        (die, None),
        (lambda: rates(3), "bridge sampling"),
        (lambda: rates(60), "bridge sampling"),
        (lambda: hierarchy("centred"), "nesting"),
        (lambda: hierarchy("non-centred"), "nesting"),
        (lambda: hierarchy("centred", 1.5 * torch.randn(800)), "nesting"),
        (two_scales, "nesting"),
        (lambda: small_groups(15), "bridge sampling"),
        (lambda: small_groups(3000), "nesting"),
    ],
)
def test_the_evidence_is_right_for_plain_nested_and_sampled_results(problem, method):
    model, exact = problem()
    result = fit_model(model)
    # A fit that is not reliable is refined first in any case.
    for each in (result, result.refine(progress=False)) if result.diagnose().reliable else (result,):
        found = each.log_evidence()
        assert abs(found.value - exact) < max(0.1, 3 * found.error) and found.error < 0.15
    assert method in (None, found.method)


def test_a_potentials_integral_by_plain_chains_and_after_loading(tmp_path):
    def funnel(x):
        return x[0] ** 2 / 4.5 + 0.5 * (x[1:] ** 2 / x[0].exp() + x[0]).sum()

    with torch_ngd.set_fast_paths(False):
        found = fit(funnel, torch.zeros(10)).refine(progress=False).log_evidence()
    assert abs(found.value - 5 * math.log(2 * math.pi) - math.log(1.5)) < 3 * found.error < 0.3
    better = fit_model(schools).refine(progress=False)
    better.save(tmp_path / "refined.pt")
    assert torch_ngd.load(tmp_path / "refined.pt").attach(schools).log_evidence() == better.log_evidence()


@pytest.mark.parametrize(
    "draw", [lambda: flat("x", Y[0]), lambda: pyro.sample("x", dist.ImproperUniform(dist.constraints.real, (), ()))]
)
def test_improper_priors_are_refused(draw):
    result = fit_model(
        lambda: pyro.sample("y", dist.Normal(draw(), 1.0), obs=Y[0]), init_loc_fn=lambda site: torch.zeros(())
    )
    with pytest.raises(ValueError, match=r"proper priors.*\['x'\]"):
        result.log_evidence()
