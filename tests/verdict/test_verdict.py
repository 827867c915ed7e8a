"""Each criterion of the verdict, alone, and in many dimensions."""

import math
from dataclasses import replace

import pyro
import pyro.distributions as dist
import pytest
import torch

from torch_ngd import ConvergenceWarning
from torch_ngd._core.algebra.gaussian import Gaussian
from torch_ngd._verdict.checks.response import respond

from ..helpers import close, fit, fit_model


def independent(prior, dim):
    return fit_model(lambda: pyro.sample("x", prior.expand([dim]).to_event(1)), sparse=dim > 50)


def spoiled(dim, shift=0.0, stretch=1.0):
    """An exact fit whose last unknown is then moved or rescaled."""
    result = independent(dist.Normal(0.0, 1.0), dim)
    gaussian, last = result._record.gaussian, (torch.arange(dim) == dim - 1).double()
    moved = Gaussian(gaussian.loc + shift * last, gaussian.precision.stretched(stretch**last))
    return result._with(replace(result._record, gaussian=moved))


@pytest.mark.parametrize("dim", [3, 2000])
@pytest.mark.parametrize(
    ("shift", "stretch", "fault"), [(0.35, 1, "means"), (0, 0.7, "too small"), (0, 1.4, "too large")]
)
def test_one_wrong_mean_or_sd_is_named(dim, shift, stretch, fault):
    diagnosis = spoiled(dim, shift, stretch).diagnose()
    assert diagnosis.conclusive and not diagnosis.reliable and diagnosis.parameters == (f"site 'x[{dim - 1}]'",)
    assert fault in diagnosis.advice and ("means" in diagnosis.advice) == bool(shift)
    assert spoiled(dim, shift / 7, stretch**0.15).diagnose().reliable


def test_an_exact_fit_that_has_not_converged_is_not_reliable():
    with pytest.warns(ConvergenceWarning, match="max_steps"):
        diagnosis = fit(lambda x: 50 * x @ x, torch.zeros(2), max_steps=1).diagnose()
    assert max(diagnosis.mean_error, diagnosis.spread_error) < 0.05 and not diagnosis.reliable


@pytest.mark.parametrize(
    ("prior", "reliable"),
    [
        (dist.Gamma(40.0, 1.0), True),
        (dist.Gamma(5.0, 1.0), True),
        (dist.Gamma(0.7, 1.0), False),
        (dist.StudentT(3.0), False),
    ],
    ids=str,
)
@pytest.mark.filterwarnings("ignore::torch_ngd.ConvergenceWarning")
def test_it_is_conclusive_in_hundreds_of_dimensions(prior, reliable):
    diagnosis = independent(prior, 300).diagnose()
    assert diagnosis.conclusive and diagnosis.reliable == reliable and "hierarchy" not in diagnosis.advice


def test_the_excess_variance_matches_its_closed_form():
    # For φ = eˣ − a·x the best Gaussian has variance s = 1/a, and the excess is (eˢ − 1)/s − 1.
    result = fit(lambda x: (x.exp() - 4 * x).sum(), torch.zeros(3))
    response = respond(result._target.potential.gradients, result._record.gaussian, 40_000, 0)
    close(response.excess, 4 * math.expm1(0.25) - 1, 0.015)


def test_rounding_is_named():
    torch.set_default_dtype(torch.float32)
    result = fit_model(
        lambda: pyro.sample("k", dist.Binomial(10**8, pyro.sample("p", dist.Beta(1.0, 1.0))), obs=torch.tensor(3e7))
    )
    assert result.diagnose().reliable or "float64" in result.diagnose().advice


def test_without_gradients_many_dimensions_cannot_be_judged():
    result = fit(lambda x: (x.exp() - 2 * x).sum(), torch.zeros(100))
    result._target = replace(result._target, differentiable=False)
    assert not result.diagnose().conclusive and not result.diagnose().reliable
