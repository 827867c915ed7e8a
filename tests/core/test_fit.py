"""The update and its step control, through `torch_ngd.fit` and `NGD`."""

import math
import subprocess
import sys

import numpy as np
import pyro
import pytest
import torch
from scipy.optimize import brentq
from torch.distributions import MultivariateNormal

import torch_ngd
from torch_ngd import NGD, ConvergenceWarning, ImproperPosteriorError, NonFiniteError, PerformanceWarning

from ..helpers import (
    best_gaussian,
    close,
    errors,
    fit,
    fit_model,
    gaussian_errors,
    kl,
    logistic_potential,
    quadratic,
    random_precision,
)

ESTIMATORS = ["gradient", "hessian", "value"]


def bare_steps(potential, dim, steps=1, **options):
    x = torch.zeros(dim, requires_grad=True)
    optimizer = NGD([x], line_search=False, **options)
    for _ in range(steps):
        optimizer.step(lambda: potential(x))
    return optimizer.posterior()


@pytest.mark.parametrize(
    ("curvature", "cubature"),
    [(c, r) for c in ESTIMATORS for r in (None, "spherical", "gauss_hermite") if (c, r) != ("value", "spherical")],
)
def test_one_bare_step_recovers_a_gaussian_of_condition_1e8(curvature, cubature):
    loc, precision = torch.randn(5), random_precision(5, 1e8)
    found = bare_steps(quadratic(loc, precision), 5, curvature=curvature, cubature=cubature, init_scale=1.0)
    close(found.loc, loc, 1e-6)
    assert kl(found.loc, found.covariance_matrix, MultivariateNormal(loc, precision_matrix=precision)) < 1e-7


def test_a_partial_bare_step_blends_the_precision_and_shortens_the_mean_step():
    loc, precision = torch.randn(3), random_precision(3)
    found = bare_steps(quadratic(loc, precision), 3, lr=0.25, init_scale=0.5)
    blended = 0.75 * 4 * torch.eye(3) + 0.25 * precision
    close(found.precision_matrix, blended, 1e-10)
    close(found.loc, 0.25 * torch.linalg.solve(blended, precision @ loc), 1e-10)


def test_the_printed_order_needs_two_steps():
    loc, precision = torch.randn(3), random_precision(3)
    once, twice = (bare_steps(quadratic(loc, precision), 3, steps, order="mean_first") for steps in (1, 2))
    close(once.loc, 0.01 * precision @ loc, 1e-10)
    close(twice.loc, loc, 1e-10)


def test_the_bare_update_refuses_an_indefinite_hessian():
    with pytest.raises(ValueError, match="line_search=True"):
        bare_steps(lambda x: (x**4 - x**2).sum(), 1)


@pytest.mark.parametrize("seed", range(8))
def test_any_gaussian_is_found_from_afar(seed):
    torch.manual_seed(seed)
    dim, scales = seed + 1, 10 ** (2 * torch.randn(seed + 1))
    loc, precision = 100 * scales * torch.randn(dim), random_precision(dim, 1e4) / scales / scales[:, None]
    result = fit(quadratic(loc, precision), torch.zeros(dim), seed=seed)
    assert result.converged and result.steps <= 25
    assert kl(result.loc, result.covariance, MultivariateNormal(loc, precision_matrix=precision)) < 1e-6
    close(result.precision * scales * scales[:, None], precision * scales * scales[:, None], 1e-4)


@pytest.mark.parametrize("seed", range(4))
def test_fits_are_affine_invariant(seed):
    torch.manual_seed(seed)
    potential, matrix, shift = (logistic_potential(), torch.randn(3, 3) * torch.tensor([1e-3, 1, 1e3]), torch.randn(3))
    inverse = matrix.inverse()
    # From any start the optimum corresponds; from the corresponding start, every bare step does.
    for options, start, tolerance in (
        ({}, 0.1, 0.02),
        ({"line_search": False, "tolerance": 1e-9}, 0.1 * inverse, 1e-7),
    ):
        plain = fit(potential, torch.zeros(3), **options)
        moved = fit(lambda u: potential(matrix @ u + shift), -inverse @ shift, init_scale=start, **options)
        close(matrix @ moved.loc + shift, plain.loc, tolerance)
        close(matrix @ moved.covariance @ matrix.T, plain.covariance, tolerance)


@pytest.mark.parametrize(
    "options",
    [
        *({"curvature": name} for name in ESTIMATORS),
        *({"curvature": name, "cubature": "gauss_hermite"} for name in ESTIMATORS),
        {"parameterization": "canonical"},
        {"parameterization": "natural"},
        {"order": "mean_first"},
        {"lr": 0.3},
        {"line_search": False},
    ],
    ids=str,
)
def test_every_option_reaches_the_optimum_of_a_smooth_target(options):
    potential = logistic_potential()
    result = fit(potential, torch.zeros(3), **options)
    exact = best_gaussian(potential, torch.zeros(3), torch.eye(3), draws=4000)
    assert max(errors(result.loc, result.covariance.diagonal().sqrt(), *exact)) < 0.02


@pytest.mark.parametrize("seed", range(5))
def test_the_default_sees_the_curvature_of_a_kink(seed):
    result = fit(lambda x: x.abs().sum() + 0.005 * x @ x, torch.ones(2), seed=seed)
    sd = brentq(lambda s: math.sqrt(2 / math.pi) + 0.01 * s - 1 / s, 0.1, 10)
    assert max(errors(result.loc, result.covariance.diagonal().sqrt(), 0, sd)) < 0.04


@pytest.mark.parametrize(
    ("potential", "options"),
    [
        (lambda x: 3 * x.abs().sum() + 0.5 * x @ x, {"curvature": "hessian"}),
        (lambda x: 0.5 * x @ x + 2.0 * (x[1] > 0), {}),
        (lambda x: 0.5 * x @ x + (x[0].detach() - 1) ** 2, {}),
    ],
    ids=["kink", "jump", "detached"],
)
def test_what_autograd_cannot_see_is_reported(potential, options):
    with pytest.warns(ConvergenceWarning):
        assert not fit(potential, torch.zeros(2), **options).converged


def test_a_numpy_potential_needs_the_value_estimator():
    def potential(x):
        return float(np.sum(np.logaddexp(0, -3 * x.numpy()) + 0.5 * x.numpy() ** 2))

    with pytest.raises(ValueError, match="curvature='value'"):
        fit(potential, torch.zeros(2))
    in_torch = fit(lambda x: (torch.nn.functional.softplus(-3 * x) + 0.5 * x**2).sum(), torch.zeros(2))
    assert max(gaussian_errors(fit(potential, torch.zeros(2), curvature="value"), in_torch)) < 0.03


def test_control_flow_falls_back_to_a_loop_with_one_warning():
    with pytest.warns(PerformanceWarning) as caught:
        result = fit(lambda x: 2 * x @ x if x[0] > 0 else x @ x * 2, torch.ones(2))
    assert len(caught) == 1
    close(result.covariance, 0.25 * torch.eye(2), 1e-8)


@pytest.mark.parametrize(
    ("potential", "init"),
    [
        (lambda x: (x[0] ** 2 - 4) ** 2 + x[1] ** 2, [0.0, 0.0]),
        (lambda x: (50 * x).exp().sum() - 500 * x.sum(), [30.0, -2.0]),
        (lambda x: 3 * torch.log1p((x - 500) ** 2).sum(), [0.0, 0.0]),
        (lambda x: 10 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2, [-3.0, -4.0]),
    ],
    ids=["saddle", "overflow", "plateau", "valley"],
)
def test_poor_starts_end_at_a_local_optimum(potential, init):
    result = fit(potential, torch.tensor(init))
    exact = best_gaussian(potential, result.loc, torch.linalg.cholesky(result.covariance))
    assert max(errors(result.loc, result.covariance.diagonal().sqrt(), *exact)) < 0.06


@pytest.mark.usefixtures("plainly")
def test_points_go_through_in_a_few_calls_of_bounded_size():
    calls, x = [], torch.randn(20_000)

    def potential(theta):
        calls.append(None)
        return 0.5 * (x - theta).square().sum()

    result = fit(potential, torch.zeros(1), points=512)
    close(result.covariance * len(x), 1, 1e-6)
    assert 512 // 64 <= len(calls) / (result.steps + 1) < 512 // 32


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(
    "potential",
    [
        lambda x: x[0] ** 2,
        lambda x: x[0] ** 2 + x[1],
        lambda x: (x[0] + 3 * x[1] - 1) ** 2,
        lambda x: x[0] ** 2 - x[1] ** 2,
    ],
    ids=["flat", "slope", "collinear", "concave"],
)
def test_an_improper_posterior_is_named(potential, dtype):
    with pytest.raises(ImproperPosteriorError, match=r"x\[[01]\]"):
        fit(potential, torch.ones(2, dtype=dtype))


@pytest.mark.parametrize(
    ("options", "named"),
    [
        ({"lr": 0}, "lr"),
        ({"lr": 1.5}, "lr"),
        ({"curvature": "fisher"}, "curvature"),
        ({"cubature": "sigma"}, "cubature"),
        ({"curvature": "value", "cubature": "spherical"}, "degree 3"),
        ({"curvature": "value", "cubature": "gauss_hermite", "points": 2}, "degree 3"),
        ({"cubature": "gauss_hermite", "points": 1}, "degree 1"),
        ({"points": 2}, "points"),
        ({"parameterization": "mean"}, "parameterization"),
        ({"order": "mean_first", "parameterization": "natural"}, "order"),
        ({"line_search": "wolfe"}, "line_search"),
        ({"init_scale": -1.0}, "init_scale"),
        ({"max_steps": 0}, "max_steps"),
        ({"seed": 1.5}, "seed"),
        ({"momentum": 0.9}, "momentum"),
    ],
    ids=str,
)
def test_a_bad_option_is_named(options, named):
    with pytest.raises((ValueError, TypeError), match=named):
        fit(lambda x: x @ x, torch.zeros(2), **options)


@pytest.mark.parametrize(
    ("potential", "init", "error", "message"),
    [
        (lambda x: x**2, torch.zeros(2), ValueError, "scalar"),
        (lambda x: x @ x * math.nan, torch.zeros(2), NonFiniteError, "NaN"),
        (lambda x: x.sum(), torch.zeros(2, 2), ValueError, "init"),
        (lambda x: x.sum(), torch.tensor([math.nan]), ValueError, "init"),
        (lambda x: x @ x + torch.rand(()), torch.zeros(2), ValueError, "stochastic=True"),
        (lambda x: {}["mine"], torch.zeros(2), KeyError, "mine"),
    ],
)
def test_bad_input_gets_a_clear_error(potential, init, error, message):
    with pytest.raises(error, match=message):
        fit(potential, init)


def test_a_posterior_narrower_than_the_dtype_resolves_is_reported():
    with pytest.warns(ConvergenceWarning, match="float64"):
        result = fit(lambda x: 1e8 * (x - 1e4).square().sum(), torch.tensor([9999.0], dtype=torch.float32))
    assert not result.converged


def test_inference_mode_is_refused():
    x, model = torch.ones(2), lambda: pyro.sample("x", pyro.distributions.Normal(x, 1.0))
    with torch.inference_mode(), pytest.raises(RuntimeError, match="inference_mode"):
        fit_model(model)


def test_running_out_of_steps_is_reported():
    with pytest.warns(ConvergenceWarning, match="max_steps"):
        result = fit(logistic_potential(), torch.zeros(3), max_steps=2)
    assert (result.converged, result.steps, len(result.losses)) == (False, 2, 2)
    assert "NOT converged" in str(result.summary()) and not result.diagnose().reliable


def test_an_interrupt_keeps_the_last_completed_step():
    potential, calls = logistic_potential(), []

    def interrupted(x):
        calls.append(None)
        if len(calls) == 8:
            raise KeyboardInterrupt
        return potential(x)

    with pytest.warns(ConvergenceWarning, match="interrupted"):
        result = fit(interrupted, torch.zeros(3))
    with pytest.warns(ConvergenceWarning, match="max_steps"):
        assert torch.equal(result.loc, fit(potential, torch.zeros(3), max_steps=result.steps).loc)
    assert result.steps > 0 and not result.converged


def test_the_final_loss_is_the_negative_log_evidence_of_a_gaussian():
    precision = random_precision(3)
    result = fit(quadratic(torch.ones(3), precision), torch.zeros(3))
    close(result.losses[-1], 0.5 * torch.logdet(precision / (2 * math.pi)), 1e-9)


def test_float32_gives_float32_and_a_progress_bar(capsys):
    result = torch_ngd.fit(lambda x: (x - 3).square().sum(), torch.zeros(2, dtype=torch.float32))
    assert {result.loc.dtype, result.covariance.dtype, result.sample(2).dtype} == {torch.float32}
    close(result.loc, 3, 1e-5)
    assert "steps" in capsys.readouterr().err


def test_the_core_imports_no_optional_dependency():
    program = (
        "import sys, torch, torch_ngd; torch_ngd.fit(lambda x: x @ x, torch.ones(2), progress=False).sample(2);"
        "print([name for name in ('pyro', 'numba', 'scipy', 'arviz', 'matplotlib') if name in sys.modules])"
    )
    assert subprocess.check_output([sys.executable, "-c", program], text=True).strip() == "[]"
