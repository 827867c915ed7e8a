"""Default settings, from Pyro's default start, against reference draws and an independent optimiser."""

import pyro
import pytest
import torch
from pyro.infer import Predictive
from torch.distributions import biject_to

from benchmarks.models import posteriors
from benchmarks.models.backend import pyro_backend
from benchmarks.models.posteriors import EIGHT_SCHOOLS, GP_POISSON, NEAR_GAUSSIAN, POSTERIORS
from torch_ngd.pyro import AutoPrecisionNormal

from . import zoo
from .helpers import best_gaussian, errors, fit_model, gaussian_errors, run_svi

SEEDS = range(10)


def limits(name):
    return {EIGHT_SCHOOLS: (0.25, 0.25), GP_POISSON: (0.5, 1.1)}.get(name, (0.1, 0.15))


@pytest.mark.parametrize(
    ("name", "dtype"),
    [*((name, torch.float64) for name in POSTERIORS), *((name, torch.float32) for name in NEAR_GAUSSIAN)],
    ids=str,
)
def test_fit_matches_the_reference_on_ten_seeds(posteriordb, name, dtype):
    torch.set_default_dtype(dtype)
    model, args = posteriors.load(posteriordb, name, pyro_backend(dtype))
    reference = posteriors.Reference.of_draws(posteriordb, name)
    for seed in SEEDS:
        result = fit_model(model, args, seed=seed)
        mean_error, spread_error = reference.errors(result.sample(200_000 if name == EIGHT_SCHOOLS else 20_000))
        assert result.converged and mean_error <= limits(name)[0] and spread_error <= limits(name)[1]


@pytest.mark.parametrize("name", NEAR_GAUSSIAN)
def test_the_stock_svi_loop_arrives_within_60_steps(posteriordb, name):
    model, args = posteriors.load(posteriordb, name)
    reference = posteriors.Reference.of_draws(posteriordb, name)
    for seed in SEEDS:
        pyro.clear_param_store()
        torch.manual_seed(seed)
        guide, optimizer = AutoPrecisionNormal(model), None
        for _ in range(12):
            if not (optimizer and optimizer.converged):
                optimizer = run_svi(model, guide, 5, *args, optimizer=optimizer)
        assert max(reference.errors(Predictive(guide, num_samples=10_000, parallel=True)(*args))) < 0.2


@pytest.mark.parametrize("name", POSTERIORS)
def test_the_diagnosis_agrees_with_the_reference(posteriordb, name):
    model, args = posteriors.load(posteriordb, name)
    for seed in range(2):
        assert fit_model(model, args, seed=seed).diagnose().reliable == (name in NEAR_GAUSSIAN)


@pytest.mark.parametrize("name", [EIGHT_SCHOOLS, "mesquite-mesquite"])
def test_importance_resampling_improves_the_spread(posteriordb, name):
    result, reference = (
        fit_model(*posteriors.load(posteriordb, name)),
        posteriors.Reference.of_draws(posteriordb, name),
    )
    plain, corrected = (reference.errors(result.sample(10_000, importance)) for importance in (False, True))
    assert corrected[1] < 0.6 * plain[1] and corrected[0] < 0.1


@pytest.mark.parametrize("build", zoo.MODELS, ids=lambda build: build.__name__)
def test_other_kinds_of_model_reach_the_best_gaussian(build):
    model = build(torch.float64)
    result = fit_model(model)
    sites = dict(result.guide.prototype_trace.nodes)

    def flat_potential(point):
        """From Pyro's own trace, so that the peer shares nothing with the package."""
        values, log_det = {}, 0
        for (name, site), part in zip(
            sites.items(), point.split([s["value"].numel() for s in sites.values()]), strict=True
        ):
            transform, free = biject_to(site["fn"].support), part.view(site["value"].shape)
            values[name] = transform(free)
            log_det = log_det + transform.log_abs_det_jacobian(free, values[name]).sum()
        with pyro.validation_enabled(False):
            return -pyro.poutine.trace(pyro.poutine.condition(model, values)).get_trace().log_prob_sum() - log_det

    exact = best_gaussian(flat_potential, result.loc, torch.linalg.cholesky(result.covariance), draws=4096)
    tolerance = 0.25 if build is zoo.horseshoe else 0.06  # There the peer's own draws are too few.
    assert max(errors(result.loc, result.covariance.diagonal().sqrt(), *exact)) < tolerance
    for seed, dtype in ((1, torch.float64), (2, torch.float32)):
        assert max(gaussian_errors(fit_model(build(dtype), seed=seed), result)) < tolerance


def test_a_fit_does_not_stop_short_along_a_slow_direction():
    model = zoo.horseshoe(torch.float64)
    tight = fit_model(model, tolerance=0.004)
    # Most of what remains is the cubature's own error, which is about 0.1 sd here.
    assert max(max(gaussian_errors(fit_model(model, seed=seed), tight)) for seed in (3, 5, 6, 11)) < 0.2
