"""Models need no rewriting, and bad ones are named."""

import math

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from pyro.distributions import constraints
from pyro.infer import Predictive
from pyro.infer.autoguide import init_to_value
from pyro.infer.reparam import LocScaleReparam, TransformReparam
from pyro.nn import PyroModule, PyroSample
from torch import nn
from torch.distributions import biject_to

from torch_ngd import ConvergenceWarning, ImproperPosteriorError, NonFiniteError, PerformanceWarning

from ..helpers import close, errors, fit_model, gaussian_errors, kl, linear_data, linear_model, linear_posterior


def test_linear_regression_is_exact():
    x, y = linear_data()
    result, exact = fit_model(linear_model, (x,), {"y": y}), linear_posterior(x, y)
    assert kl(result.loc, result.covariance, exact) < 1e-10
    evidence = dist.MultivariateNormal(torch.zeros(40), 4 * x @ x.T + 0.25 * torch.eye(40)).log_prob(y)
    close(-result.losses[-1], evidence, 1e-8)
    draws = Predictive(linear_model, guide=result.guide, num_samples=300)(x[:2])["y"]
    close(draws.mean(0), x[:2] @ exact.loc, 0.15)


@pytest.mark.parametrize(
    "support",
    [
        constraints.positive,
        constraints.less_than(2.0),
        constraints.interval(-3.0, torch.tensor([1.0, 2, 5], dtype=torch.float64)),
        constraints.simplex,
        constraints.ordered_vector,
        constraints.corr_cholesky,
    ],
    ids=lambda support: type(support).__name__,
)
def test_a_transformed_gaussian_is_recovered_on_every_support(support):
    transform, loc = biject_to(support), torch.tensor([0.3, -0.5, 0.1])
    prior = dist.TransformedDistribution(dist.Normal(loc, 0.4).to_event(1), [transform])

    def model():
        flat = dist.ImproperUniform(constraints.independent(support, int(not support.event_dim)), (), prior.event_shape)
        pyro.factor("density", prior.log_prob(pyro.sample("x", flat)))

    result, draws = fit_model(model), prior.sample((20_000,))
    assert kl(result.loc, result.covariance, dist.MultivariateNormal(loc, 0.16 * torch.eye(3))) < 1e-6
    assert support.check(result.sample(5)["x"]).all() and support.check(result.guide()["x"]).all()
    close(result.guide.quantiles([0.1, 0.9])["x"], draws.quantile(torch.tensor([0.1, 0.9]), 0), 0.08)
    close(result.summary()["x"]["mean"], draws.mean(0), 0.04)
    close(result.summary()["x"]["sd"], draws.std(0), 0.04)


def test_conjugate_posteriors_on_constrained_supports():
    counts = torch.tensor([30.0, 50, 20])

    def model():
        pyro.sample("counts", dist.Multinomial(100, pyro.sample("shares", dist.Dirichlet(torch.ones(3)))), obs=counts)
        with pyro.plate("sites", 3):
            pyro.sample("events", dist.Poisson(pyro.sample("rate", dist.Gamma(2.0, 1.0))), obs=counts)
            pyro.sample("hits", dist.Binomial(100, pyro.sample("chance", dist.Beta(1.0, 1.0))), obs=counts)

    summary = fit_model(model).summary()
    exact = {
        "shares": dist.Dirichlet(counts + 1),
        "rate": dist.Gamma(counts + 2, 2.0),
        "chance": dist.Beta(counts + 1, 101 - counts),
    }
    for name, posterior in exact.items():
        assert max(errors(summary[name]["mean"], summary[name]["sd"], posterior.mean, posterior.stddev)) < 0.05


def test_a_correlation_matrix_is_recovered():
    y = dist.MultivariateNormal(torch.zeros(3), torch.tensor([[1, 0.6, 0], [0.6, 1, -0.3], [0, -0.3, 1]])).sample(
        (2000,)
    )

    def model():
        root = pyro.sample("root", dist.LKJCholesky(3, 1.0))
        pyro.sample("y", dist.MultivariateNormal(torch.zeros(3), scale_tril=root).expand([2000]).to_event(1), obs=y)

    root = fit_model(model).guide.median()["root"]
    close(root @ root.T, y.T.corrcoef(), 0.03)


def bounded_model():
    top = pyro.sample("top", dist.LogNormal(0.0, 0.5))
    with pyro.plate("parts", 2):
        pyro.sample("y", dist.Normal(pyro.sample("x", dist.Uniform(0.0, top)), 0.3), obs=torch.tensor([2.0, 3.0]))


def test_bounds_may_depend_on_another_latent():
    def by_hand():
        top = pyro.sample("top", dist.LogNormal(0.0, 0.5))
        with pyro.plate("parts", 2):
            x = pyro.deterministic("x", top * pyro.sample("share", dist.Uniform(0.0, 1.0)), event_dim=0)
            pyro.sample("y", dist.Normal(x, 0.3), obs=torch.tensor([2.0, 3.0]))

    result, expected = fit_model(bounded_model), fit_model(by_hand)
    assert max(gaussian_errors(result, expected)) < 0.04
    draws = expected.sample(20_000)["x"]
    close(result.guide.quantiles([0.05, 0.95])["x"], draws.quantile(torch.tensor([0.05, 0.95]), 0), 0.06)
    assert (result.guide.median()["x"] < result.guide.median()["top"]).all()
    predictive = Predictive(
        bounded_model, guide=result.guide, num_samples=2000, parallel=True, return_sites=["x", "top"]
    )()
    for samples in (result.sample(2000), predictive):
        assert (samples["x"] < samples["top"].view(-1, 1)).all()
        close(samples["x"].mean(0), draws.mean(0), 0.04)


def test_mask_scale_factor_and_deterministic():
    x, y = linear_data()
    keep, weights = torch.arange(40) % 3 > 0, torch.rand(40) + 0.5

    def model():
        beta = pyro.sample("beta", dist.ImproperUniform(constraints.real, (), (3,)))
        pyro.factor("prior", -beta @ beta / 8)
        pyro.deterministic("total", beta.sum())
        with pyro.plate("rows", 40), poutine.mask(mask=keep), poutine.scale(scale=weights):
            pyro.sample("y", dist.Normal(x @ beta, 0.5), obs=y.where(keep, math.nan))

    result, roots = fit_model(model), weights[keep].sqrt()
    assert kl(result.loc, result.covariance, linear_posterior(x[keep] * roots[:, None], y[keep] * roots)) < 1e-10
    samples = result.sample(7)
    close(samples["total"], samples["beta"].sum(1), 1e-12)


def test_missing_values_are_imputed_through_obs_mask():
    y = torch.tensor([1.0, 0.0, 3.0])

    def model():
        mu = pyro.sample("mu", dist.Normal(0.0, 1.0))
        with pyro.plate("rows", 3):
            pyro.sample("y", dist.Normal(mu, 1.0), obs=y, obs_mask=y > 0)

    summary = fit_model(model).summary()
    close(summary["mu"]["mean"], 4 / 3, 1e-6)
    close(summary["y_unobserved"]["sd"][1], math.sqrt(4 / 3), 1e-6)


def test_nested_and_sequential_plates():
    y = torch.randn(2, 3)

    def model():
        for index in pyro.plate("loop", 2):
            pyro.sample(
                f"seen{index}", dist.Normal(pyro.sample(f"a{index}", dist.Normal(0.0, 1.0)), 1.0), obs=y[index, 0]
            )
        with pyro.plate("columns", 3), pyro.plate("rows", 2):
            pyro.sample("y", dist.Normal(pyro.sample("b", dist.Normal(0.0, 1.0)), 1.0), obs=y)

    result = fit_model(model)
    close(result.guide.median()["b"], y / 2, 1e-8)
    close(result.guide.median()["a1"], y[1, 0] / 2, 1e-8)
    assert {name: value.shape for name, value in result.sample(4).items()} == {"a0": (4,), "a1": (4,), "b": (4, 2, 3)}


def test_reparam_reports_the_original_sites():
    def model():
        mu = pyro.sample("mu", dist.Normal(0.0, 1.0))
        rate = pyro.sample("rate", dist.TransformedDistribution(dist.Normal(mu, 1.0), dist.transforms.ExpTransform()))
        pyro.sample("y", dist.Normal(pyro.sample("x", dist.Normal(rate.log(), 1.0)), 1.0), obs=torch.tensor(4.0))

    summary = fit_model(poutine.reparam(model, {"x": LocScaleReparam(0.0), "rate": TransformReparam()})).summary()
    close(summary["mu"]["mean"], 1, 1e-6)
    close(summary["x"]["mean"], 3, 0.05)
    close(summary["rate"]["50%"].log(), 2, 0.06)


def test_a_pyro_module():
    class Regression(PyroModule):
        def __init__(self):
            super().__init__()
            self.linear = PyroModule[nn.Linear](3, 1, bias=False)
            self.linear.weight = PyroSample(dist.Normal(0.0, 2.0).expand([1, 3]).to_event(2))

        def forward(self, x, y):
            pyro.sample("y", dist.Normal(self.linear(x)[:, 0], 0.5).to_event(1), obs=y)

    x, y = linear_data()
    result = fit_model(Regression(), (x, y))
    assert kl(result.loc, result.covariance, linear_posterior(x, y)) < 1e-10
    assert result.sample(2)["linear.weight"].shape == (2, 1, 3)


@pytest.mark.parametrize("obstacle", ["branch", "write"])
def test_a_model_that_vmap_cannot_run_warns_once(obstacle):
    x, y = linear_data()

    def model():
        beta = pyro.sample("beta", dist.Normal(torch.zeros(3), 2.0).to_event(1))
        mean = x @ beta
        if obstacle == "branch" and beta[0].item() > 1e9:
            return
        if obstacle == "write":
            mean = torch.zeros(40).copy_(mean)
        pyro.sample("y", dist.Normal(mean, 0.5).to_event(1), obs=y)

    with pytest.warns(PerformanceWarning) as caught:
        result = fit_model(model)
    assert len(caught) == 1 and kl(result.loc, result.covariance, linear_posterior(x, y)) < 1e-10


def test_init_loc_fn_selects_the_mode():
    def model():
        pyro.sample("y", dist.Normal(pyro.sample("x", dist.Normal(0.0, 10.0)) ** 2, 0.1), obs=torch.tensor(9.0))

    for sign in (-1, 1):
        close(fit_model(model, init_loc_fn=init_to_value(values={"x": torch.tensor(sign * 1.0)})).loc, 3 * sign, 0.01)


def test_fits_repeat_and_leave_global_state_alone():
    def snapshot():
        flags = (dist.is_validation_enabled(), torch.distributions.Distribution._validate_args, torch.is_grad_enabled())
        return torch.get_rng_state().tolist(), torch.get_default_dtype(), flags, list(pyro.get_param_store())

    before = snapshot()
    first, again, other, unseeded = (fit_model(bounded_model, seed=seed) for seed in (1, 1, 2, None))
    first.summary()
    assert snapshot() == before
    assert (
        first.losses == again.losses != other.losses and unseeded.losses == fit_model(bounded_model, seed=None).losses
    )
    assert torch.equal(first.sample(3, seed=5)["x"], again.sample(3, seed=5)["x"])


def test_results_of_different_fits_stay_apart():
    (x, y), other = linear_data(), linear_data(dim=2)
    results = [fit_model(linear_model, data) for data in ((x, y), (x, -y), other)]
    for result, data in zip(results * 2, [(x, y), (x, -y), other] * 2, strict=True):
        draws = Predictive(linear_model, guide=result.guide, num_samples=20, return_sites=["beta"])(*data)["beta"]
        close(draws.mean(0).squeeze(), linear_posterior(*data).loc, 0.15)


def observing(likelihood, data, prior=None):
    def model():
        theta = pyro.sample("theta", prior or dist.Normal(0.0, 1.0))
        with pyro.plate("rows", len(data)):
            pyro.sample("seen", likelihood(theta), obs=torch.tensor(data))

    return model


def raising():
    pyro.sample("theta", dist.Normal(0.0, 1.0))
    raise ZeroDivisionError("mine")


def local_latents():
    with pyro.plate("rows", 10**9, subsample=torch.arange(2)):
        pyro.sample("local", dist.Normal(0.0, 1.0))


def flat(support):
    return dist.ImproperUniform(support, (), ())


@pytest.mark.parametrize(
    ("model", "error", "message"),
    [
        (observing(lambda t: dist.Normal(t, 1.0), [0.0, math.nan]), NonFiniteError, r"'seen'.*NaN.*\[1\]"),
        (observing(lambda t: dist.Normal(t * math.nan, 1.0), [0.0]), NonFiniteError, "'loc' of site 'seen' holds NaN"),
        (observing(lambda t: dist.Poisson(t.exp()), [1.0, -2.0]), ValueError, "'seen'.*support"),
        (observing(lambda t: dist.Bernoulli(logits=t), [2.0]), ValueError, "'seen'.*support"),
        (observing(lambda t: dist.Normal(t, -1.0), [2.0]), ValueError, "'scale' of site 'seen'"),
        (observing(lambda t: dist.Normal(t, 1.0), [0.0], dist.Poisson(2.0)), ValueError, "'theta' is discrete"),
        (observing(lambda t: dist.Normal(0.0, 1.0), [0.0], flat(constraints.real)), ImproperPosteriorError, "'theta'"),
        (
            observing(lambda t: dist.Normal(0.0, 1.0), [0.0], flat(constraints.positive)),
            ImproperPosteriorError,
            "'theta'",
        ),
        (lambda: pyro.sample("y", dist.Normal(0.0, 1.0), obs=torch.zeros(())), ValueError, "no continuous latent"),
        (local_latents, ValueError, "'local'.*'rows'.*another guide"),
        (raising, ZeroDivisionError, "^mine$"),
    ],
)
def test_a_bad_model_gets_a_message_that_names_the_site(model, error, message):
    with pytest.raises(error, match=message):
        fit_model(model)
    assert dist.is_validation_enabled() and not poutine.runtime.am_i_wrapped()


def test_an_invalid_parameter_with_a_finite_density_is_reported():
    with pytest.warns(ConvergenceWarning, match="'probs' of site 'seen'"):
        fit_model(observing(lambda t: dist.Bernoulli(t), [1.0], dist.Normal(5.0, 0.1)))


def test_separated_data_under_a_flat_prior_never_count_as_converged():
    with pytest.warns(ConvergenceWarning, match="'theta'.*improper"):
        assert not fit_model(
            observing(lambda t: dist.Bernoulli(logits=t), [1.0, 1.0], flat(constraints.real))
        ).converged


def test_a_column_observed_against_a_row_is_refused():
    x, y = linear_data()
    with pytest.raises(ValueError, match=r"'y' observes shape \(40, 1\)"):
        fit_model(linear_model, (x, y[:, None]))


def test_bare_tensor_args_are_refused():
    with pytest.raises(TypeError, match="args must be a tuple"):
        fit_model(linear_model, torch.zeros(2, 2))
