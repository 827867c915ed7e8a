"""Missing, censored and bounded data, as people write them."""

import math
import re

import numpy as np
import pandas as pd
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from pyro.distributions import constraints

from torch_ngd import NonFiniteError, PerformanceWarning
from torch_ngd.pyro._model.supports import bijection

from ..helpers import close, errors, fit_model, gaussian_errors, kl, linear_data, linear_posterior


def slopes():
    return pyro.sample("beta", dist.Normal(torch.zeros(3), 2.0).to_event(1))


def by_handler(mean, keep, y):
    with pyro.plate("rows", len(y)), poutine.mask(mask=keep):
        pyro.sample("y", dist.Normal(mean, 0.5), obs=y)


WRITINGS = {
    "handler": by_handler,
    "inside an event": lambda m, keep, y: pyro.sample("y", dist.Normal(m, 0.5).mask(keep).to_event(1), obs=y),
    "deep": lambda m, keep, y: pyro.sample(
        "y", dist.Normal(m, 0.5).mask(keep).to_event(1).expand([1]).mask(True).to_event(1), obs=y[None]
    ),
    "NanMasked": lambda m, keep, y: pyro.sample("y", dist.NanMaskedNormal(m, torch.tensor(0.5)).to_event(1), obs=y),
    "factor": lambda m, keep, y: pyro.factor("y", torch.where(keep, -2 * (y - m) ** 2, 0).sum()),
}


@pytest.mark.parametrize("gap", [None, math.nan, -math.inf])
@pytest.mark.parametrize("writing", WRITINGS)
def test_masked_rows_do_not_count_whatever_they_hold(writing, gap):
    (x, y), keep = linear_data(), torch.arange(40) % 4 > 0
    holed = x if gap is None else x.where(keep[:, None] | (torch.arange(3) > 0), gap)
    result = fit_model(lambda: WRITINGS[writing](holed @ slopes(), keep, y.where(keep, math.nan)))
    assert kl(result.loc, result.covariance, linear_posterior(x[keep], y[keep])) < 1e-10


def test_a_nan_predictor_in_a_row_that_counts_is_refused():
    (x, y), keep = linear_data(), torch.arange(40) > 0
    x[:2] = math.nan
    with pytest.raises(NonFiniteError, match="'y'"):
        fit_model(lambda: by_handler(x @ slopes(), keep, y))


def test_a_masked_code_for_missing_categories_is_harmless():
    y = torch.tensor([0, 1, -1, 1, 99, 1])

    def model(y, keep):
        logits = pyro.sample("logit", dist.Normal(0.0, 1.0)) * torch.arange(2)
        pyro.sample("y", dist.Categorical(logits=logits).expand(y.shape).mask(keep).to_event(1), obs=y)

    keep = (y == 0) | (y == 1)
    assert max(gaussian_errors(fit_model(model, (y, keep)), fit_model(model, (y[keep], keep[keep])))) < 1e-8


def test_partly_missing_vectors_are_marginalised():
    y = torch.tensor([[1.0, math.nan], [math.nan, 2.0], [3.0, 4.0]])

    def model():
        mu = pyro.sample("mu", dist.Normal(torch.zeros(2), 1.0).to_event(1))
        with pyro.plate("rows", 3):
            pyro.sample("y", dist.NanMaskedMultivariateNormal(mu, torch.eye(2)), obs=y)

    close(fit_model(model).loc, [4 / 3, 2], 1e-8)


@pytest.mark.parametrize("kind", [np.array, pd.Series, list])
def test_observations_need_not_be_tensors(kind):
    def model(counts):
        with pyro.plate("rows", 4):
            pyro.sample("visits", dist.Poisson(pyro.sample("rate", dist.Gamma(2.0, 1.0))), obs=counts)

    close(fit_model(model, (kind([3, 5, 0, 2]),)).summary()["rate"]["mean"], [2.5, 3.5, 1, 2], 0.08)
    with pytest.raises(TypeError, match="'visits'"):
        fit_model(model, (kind(["a", "b", "c", "d"]),))


@pytest.mark.parametrize("seed", range(4))
def test_a_start_without_density_is_drawn_again(seed):
    torch.set_default_dtype(torch.float32)
    y = 500 + 10 * torch.randn(200)

    def model(stable):
        normal = dist.Normal(pyro.sample("mu", dist.Normal(0.0, 1e3)), pyro.sample("sigma", dist.HalfNormal(20.0)))
        pyro.factor("seen", normal.log_prob(y[y < 508]).sum())
        score = (normal.loc - 508) / normal.scale
        tail = torch.special.log_ndtr(score) if stable else torch.log(1 - normal.cdf(torch.tensor(508.0)))
        pyro.factor("censored", (y >= 508).sum() * tail)

    assert max(gaussian_errors(fit_model(model, (False,), seed=seed), fit_model(model, (True,)))) < 0.05


Y = torch.tensor([5.07, 5.5, 6.0, 7.0, 5.2, 9.0], dtype=torch.float64)
shifted = dist.transforms.AffineTransform
WALLS = {
    "Pareto": (lambda b: (dist.Pareto(b, 3.0), Y), "above", 5.07),
    "Uniform": (lambda b: (dist.Uniform(0.0, b), Y), "below", 9.0),
    "a shifted value": (lambda b: (dist.Exponential(1.0), Y - b), "above", 5.07),
    "transformed": (lambda b: (dist.TransformedDistribution(dist.Exponential(1.0), shifted(b, 1)), Y), "above", 5.07),
}


@pytest.mark.parametrize("validate", [True, False])
@pytest.mark.parametrize("kind", WALLS)
def test_a_bound_that_the_data_set_is_named(kind, validate):
    build, side, bound = WALLS[kind]

    def model(prior):
        fn, value = build(pyro.sample("edge", prior))
        with pyro.plate("rows", 6):
            pyro.sample("y", fn, obs=value)

    with pyro.validation_enabled(validate), pytest.raises(ValueError, match=f"'y'.*support.*'edge' is {side}") as error:
        fit_model(model, (dist.Gamma(2.0, 0.5),))
    close(float(re.search(rf"{side} ([\d.]+)", str(error.value))[1]), bound, 1e-3)

    limits = (0.0, bound) if side == "above" else (bound, 30.0)
    found, grid = fit_model(model, (dist.Uniform(*limits),)).summary()["edge"], torch.linspace(*limits, 2001)[1:-1]
    weights = torch.stack([fn.log_prob(value).sum() for fn, value in map(build, grid)]).softmax(0)
    mean = weights @ grid
    assert errors(found["mean"], found["sd"], mean, (weights @ (grid - mean) ** 2).sqrt())[0] < 0.1


def test_a_wall_far_from_the_posterior_is_no_obstacle():
    def distant():
        bound = pyro.sample("bound", dist.LogNormal(0.0, 0.1))
        pyro.sample("y", dist.Pareto(bound, 3.0).expand([6]).to_event(1), obs=Y)

    result = fit_model(distant)
    close(result.loc, 0.18, 1e-6)
    assert result.diagnose().reliable


@pytest.mark.parametrize("support", [constraints.lower_cholesky, constraints.positive_definite], ids=str)
def test_the_jacobian_of_a_matrix_support_is_autograds(support):
    transform, free, lower = bijection(support), torch.randn(6), tuple(torch.tril_indices(3, 3))
    jacobian = torch.autograd.functional.jacobian(lambda x: transform(x)[lower], free)
    close(transform.log_abs_det_jacobian(free, transform(free)), jacobian.slogdet().logabsdet, 1e-10)
    close(transform.inv(transform(free)), free, 1e-10)


def test_rounding_is_not_taken_for_a_detached_term():
    torch.set_default_dtype(torch.float32)

    def model():
        pyro.sample("k", dist.Binomial(10**8, pyro.sample("p", dist.Beta(1.0, 1.0))), obs=torch.tensor(3e7))

    close(fit_model(model).summary()["p"]["sd"] / 4.583e-5, 1, 0.01)


def test_a_branch_inside_pyro_may_differ_between_points():
    def model(branch):
        stability = pyro.sample("stability", dist.Uniform(0.97, 1.03))
        with poutine.reparam(config={"x": pyro.infer.reparam.LatentStableReparam()}):
            pyro.sample("y", dist.Normal(pyro.sample("x", dist.Stable(stability, 0.0)), 9.0), obs=torch.tensor(0.5))
        if branch and stability > 2:
            raise AssertionError

    with pytest.warns(PerformanceWarning, match="avoid"):
        looped = fit_model(model, (True,), points=64)
    assert max(gaussian_errors(fit_model(model, (False,), points=64), looped)) < 1e-6
    assert issubclass(pyro.ops.special._SafeLog, torch.autograd.Function)
