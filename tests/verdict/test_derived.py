"""The verdict on deterministic sites and predictors, and on draws that stop short of a ridge's ends."""

from dataclasses import replace

import pyro
import pyro.distributions as dist
import pytest
import torch

from torch_ngd._core.algebra.dense import DensePrecision
from torch_ngd._core.algebra.gaussian import Gaussian
from torch_ngd._core.integration.potential import Potential
from torch_ngd._verdict.checks import derived
from torch_ngd._verdict.checks.stein import find_fault
from torch_ngd._verdict.target import Target

from ..helpers import close, errors, fit_model


def rare_event(width):
    """The data skew one direction, in which each of many unknowns has only a small share."""
    x = pyro.sample("x", dist.Normal(0.0, 1.0).expand([60]).to_event(1))
    pyro.sample("y", dist.Poisson((width * x.sum(-1) / 60**0.5).exp()), obs=torch.tensor(0.0))


def many_skews(count, shape):
    rates = pyro.sample("rate", dist.Gamma(shape, shape).expand([count]).to_event(1))
    pyro.deterministic("waits", 1 / rates**2)


@pytest.mark.parametrize(("width", "reliable"), [(0.5, True), (6.0, False)])
def test_a_predictor_is_judged_where_each_unknown_is_right(width, reliable):
    grid = torch.linspace(-6, 6, 2001)
    weights = (-0.5 * grid**2 - (width * grid).exp()).softmax(0)
    exact = weights @ grid, (weights @ grid**2 - (weights @ grid) ** 2).sqrt()

    def error(result):
        along = result.sample(8000, seed=0)["x"].sum(1) / 60**0.5
        return max(errors(along.mean(), along.std(), *exact))

    result = fit_model(rare_event, (width,))
    assert (error(result) < 0.15) == reliable == result.diagnose().reliable
    assert reliable or result.diagnose().parameters == ("the rate of site 'y'",)
    assert error(result.refine(progress=False)) < 0.1


def test_a_total_is_judged_where_each_of_its_terms_is_right():
    count, shape = 300, 8.0
    result = fit_model(many_skews, (count, shape))
    mean = shape**2 / (shape - 1) / (shape - 2)
    variance = shape**4 / (shape - 1) / (shape - 2) / (shape - 3) / (shape - 4) - mean**2
    exact = torch.tensor(count * mean), torch.tensor(count * variance).sqrt()
    totals, verdict = result.sample(4000, seed=0)["waits"].sum(1), result.diagnose()
    assert errors(totals.mean(), totals.std(), *exact)[0] > 0.3
    assert not verdict.reliable and "the total of site 'waits'" in verdict.parameters
    blind = result._with(result._record)
    blind._target = replace(result._target, derived=None)
    assert blind.diagnose().reliable
    totals = result.refine(progress=False).sample(2000, seed=0)["waits"].sum(1)
    assert max(errors(totals.mean(), totals.std(), *exact)) < 0.15


def test_the_first_order_errors_match_their_closed_form():
    # For a gamma of shape a, the best Gaussian in the logarithm has the right mean, and a log sd 1/(4a) too large.
    target = fit_model(lambda: pyro.deterministic("same", pyro.sample("x", dist.Gamma(200.0, 1.0))))._target
    best = Gaussian(torch.tensor([200.0]).log() - 1 / 400, DensePrecision.diagonal(torch.tensor([200.0]).rsqrt()))
    means, spreads = derived.first_order_errors(target, best, 200_000, 0).beyond(0)
    close(means, 0, 0.001)
    close(spreads[-1] * 800, -1, 0.2)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_jumps_constants_and_wild_values_raise_no_alarm(dtype):
    torch.set_default_dtype(dtype)

    def model():
        x = pyro.sample("x", dist.Gamma(20.0, 20.0).expand([30]).to_event(1))
        pyro.deterministic("is_high", x > 1)
        pyro.deterministic("best", x.argmax(-1))
        pyro.deterministic("shares", x / x.sum(-1, keepdim=True))
        pyro.deterministic("odds", 1 / (x - 1))
        pyro.deterministic("undefined", (x - 1).log())
        pyro.deterministic("nothing", x[..., :0])

    result = fit_model(model)
    assert result.diagnose().reliable
    exact = dist.Gamma(20.0, 20.0).sample((256, 30)).log().double()
    assert find_fault(result._target, exact, exact.mean(0), exact.std(0), 0) is None


def test_draws_whose_only_fault_is_in_a_contrast_fail():
    def model():
        x = pyro.sample("x", dist.Normal(0.0, 1.0).expand([40]).to_event(1))
        pyro.deterministic("contrast", x[..., :20].sum(-1) - x[..., 20:].sum(-1))

    target, x = fit_model(model)._target, torch.randn(256, 40)
    signs = torch.tensor([1.0, -1.0]).repeat_interleave(20) / 40**0.5
    assert find_fault(target, x, torch.zeros(40), torch.ones(40), 0) is None
    fault = find_fault(target, x + (x @ signs)[:, None] * signs, torch.zeros(40), torch.ones(40), 0)
    assert fault.name == "site 'contrast'"


@pytest.mark.parametrize("bend", [0.0, 0.5])
@pytest.mark.parametrize("seed", range(3))
def test_a_thin_ridge_that_is_cut_short_fails(bend, seed):
    target = Target(Potential(lambda x: x[0] ** 2 / 2 + 5000 * (x[1] - x[0] - bend * x[0] ** 2) ** 2, torch.float64), 0)
    along, across = torch.randn(2, 4000, generator=torch.Generator().manual_seed(seed))
    whole = torch.stack([along, along + bend * along**2 + across / 100], 1)
    short = whole[along.abs() < 1.4]
    assert find_fault(target, whole[:256], whole.mean(0), whole.std(0), 0) is None
    assert "cut short" in find_fault(target, short[:256], short.mean(0), short.std(0), 0).kind


@pytest.mark.filterwarnings("ignore::torch_ngd.PerformanceWarning")
def test_a_model_may_derive_other_things_on_its_other_branch():
    def model():
        x = pyro.sample("x", dist.Normal(0.3, 1.0))
        pyro.sample("y", dist.Bernoulli(logits=x) if x > 0 else dist.Bernoulli(x.sigmoid()), obs=torch.tensor(1.0))

    assert fit_model(model).diagnose(300).conclusive
