"""Refinement's budget, its chains, its tails, and the verdict's own noise."""

import time
from dataclasses import replace

import pyro
import pyro.distributions as dist
import pytest
import torch

from benchmarks import calibration
from torch_ngd import ConvergenceWarning
from torch_ngd._chains import budget as budgets
from torch_ngd._chains import sampler
from torch_ngd._chains.budget import Budget
from torch_ngd._chains.metric import LowRankChange
from torch_ngd._chains.mixing import mixing
from torch_ngd._core.control import stopping
from torch_ngd._core.control.state import State
from torch_ngd._verdict.modes import scouting

from ..helpers import close, errors, fit, fit_model
from .test_refine import Y, refined, schools, two_wells, worst_error


def skewed():
    pyro.sample("x", dist.Gamma(1.0, 1.0).expand([9]).to_event(1))


def test_max_seconds_bounds_the_call_and_leaves_the_plain_fit():
    result = fit_model(schools)
    with pytest.warns(ConvergenceWarning, match="max_seconds=1e-06"):
        stopped = refined(result, max_seconds=1e-6)
    assert not stopped.diagnose().reliable and torch.equal(stopped.covariance, result.covariance)
    with pytest.raises(ValueError, match="max_seconds"):
        refined(result, max_seconds=0)


@pytest.mark.parametrize("stop", [KeyboardInterrupt, budgets.OutOfTime])
def test_stopped_chains_keep_their_draws(monkeypatch, stop):
    def tick(self, stage, share=0.0):
        if stage == "chains" and share > 0.5:
            raise stop

    monkeypatch.setattr(Budget, "tick", tick)
    with pytest.warns(ConvergenceWarning, match="best answer so far"):
        stopped = refined(fit_model(skewed), max_seconds=time.time())
    assert "chains" in stopped.refinements[0] and not stopped.diagnose().reliable
    assert worst_error(stopped, {"x": (torch.tensor(1.0), torch.tensor(1.0))}) < 0.2


def test_the_progress_bar_rises_to_the_end(capsys):
    fit_model(skewed).refine()
    assert "100%" in capsys.readouterr().err.splitlines()[-1]


def test_a_nested_scale_has_its_tails_and_no_lumps():
    tau = torch.arange(0.00025, 8, 0.0005)
    marginal = dist.LowRankMultivariateNormal(0 * Y, 2 * torch.ones(8, 1), (1 + tau[:, None] ** 2).expand(-1, 8))
    cdf = (marginal.log_prob(Y) + dist.HalfNormal(1.5).log_prob(tau)).softmax(0).cumsum(0)
    better = refined(fit_model(schools))
    levels = cdf[torch.searchsorted(tau, better.sample(100_000, seed=0)["tau"]).clamp(max=len(tau) - 1)]
    close(torch.histc(levels, 200, 0, 1) / 500, 1, 0.25)
    found = better.summary((0.005, 0.995))["tau"]
    close(cdf[torch.searchsorted(tau, torch.stack([found["0.5%"], found["99.5%"]]))], [0.005, 0.995], 0.001)


def test_non_centred_effects_move_with_their_scale_between_the_nodes():
    y = torch.randn(12)

    def model():
        raw = pyro.sample("raw", dist.Normal(0 * y, 1.0).to_event(1))
        effect = pyro.deterministic("effect", pyro.sample("tau", dist.HalfNormal(2.0)) * raw)
        pyro.sample("y", dist.Normal(effect, 0.02).to_event(1), obs=y)

    close((refined(fit_model(model)).sample(8000, seed=0)["effect"] - y).square().mean(0).sqrt() / 0.02, 1, 0.1)


def test_a_heavy_tail_is_named():
    def model():
        pyro.sample("wide", dist.LogNormal(0.0, 1.5)), pyro.sample("narrow", dist.LogNormal(0.0, 0.3))

    assert "heavy tail rules the sd of 'wide':" in str(fit_model(model).summary())


@pytest.mark.parametrize(("seed", "dtype"), [(7, torch.float32), (7, torch.float64), (3, torch.float64)])
def test_a_wide_ridges_two_scales_are_followed_along_their_long_arm(seed, dtype):
    torch.manual_seed(seed)
    x = torch.randn(20, 100)
    y = 0.14 * x @ torch.randn(100) + 0.7 * torch.randn(20)
    values, vectors = torch.linalg.eigh(x @ x.T)
    grid = torch.cartesian_prod(torch.linspace(-14, 1, 300), torch.linspace(-14, 2, 300))
    variance = (2 * grid[:, :1]).exp() * values + (2 * grid[:, 1:]).exp()
    weights = (grid - (2 * grid).exp() / 2).sum(1) - 0.5 * (variance.log() + (vectors.T @ y) ** 2 / variance).sum(1)
    mean = weights.softmax(0) @ grid
    sd = (weights.softmax(0) @ (grid - mean) ** 2).sqrt()
    torch.set_default_dtype(dtype)

    def model():
        spread, noise = (pyro.sample(name, dist.HalfNormal(1.0)) for name in ("spread", "noise"))
        own = pyro.sample("w", dist.Normal(torch.zeros(100), spread).to_event(1))
        pyro.sample("y", dist.Normal(x.to(dtype) @ own, noise).to_event(1), obs=y.to(dtype))

    better = refined(fit_model(model))
    assert better.diagnose().reliable
    assert max(errors(better.loc[:2].double(), better.covariance.diagonal()[:2].sqrt().double(), mean, sd)) < 0.1


def test_smaller_steps_keep_the_right_distribution_where_the_usual_one_fails():
    """Part of the mass lies in a narrow spike."""
    mixture = dist.MixtureSameFamily(
        dist.Categorical(torch.tensor([0.7, 0.3])), dist.Normal(0.0, torch.tensor([1, 0.06]))
    )
    result = fit(lambda x: 0.5 * x @ x, torch.zeros(1))
    potential = fit(lambda x: -mixture.log_prob(x[0]), torch.ones(1))._target.potential
    chains = sampler._Sampler(sampler.Space(potential, result._record.gaussian), 2000, 0, Budget(potential))
    chains.spot, chains.step = chains.dynamics.at(mixture.sample((2000, 1))), 0.5
    shares = []
    for _ in range(25):
        chains.move()
        shares.append((chains.spot.point.abs() < 0.1).double().mean())
    assert chains.retries > 500 and not chains.divergences
    close(torch.stack(shares[5:]).mean(), 2 * mixture.cdf(torch.tensor(0.1)) - 1, 0.015)


def test_a_centred_horseshoe_needs_no_help():
    y = torch.tensor([0.1, -0.3, 0.5, 0.0, 4.0, -0.8, 0.2, 1.5, -6.0, 0.4, 0.3, -0.1, 2.5, 0.6])

    def model():
        with pyro.plate("effects", len(y)):
            effect = pyro.sample("effect", dist.Normal(0.0, pyro.sample("local", dist.HalfCauchy(0.3))))
            pyro.sample("y", dist.Normal(effect, 1.0), obs=y)

    local = torch.linspace(-12, 10, 2001).exp()[:, None]
    weights = (
        dist.HalfCauchy(0.3).log_prob(local) + local.log() + dist.Normal(0, (1 + local**2).sqrt()).log_prob(y)
    ).softmax(0)
    kept = local**2 / (1 + local**2)
    mean = (weights * kept * y).sum(0)
    better = refined(fit_model(model))
    assert better.diagnose().reliable
    assert worst_error(better, {"effect": (mean, (weights * (kept + (kept * y - mean) ** 2)).sum(0).sqrt())}) < 0.15


def test_a_mixtures_chains_keep_one_labelling():
    y = torch.cat([torch.randn(12) - 1.3, torch.randn(12) + 1.3])

    def model():
        locs = pyro.sample("locs", dist.Normal(torch.zeros(2), 3.0).to_event(1))
        pyro.factor("y", dist.Normal(locs, 1.0).log_prob(y[:, None]).logsumexp(1).sum())
        skewed()

    locs = refined(fit_model(model)).sample(4000, seed=0)["locs"]
    assert len((locs[:, 0] < locs[:, 1]).unique()) == 1


def test_a_much_better_resting_point_gets_a_fit_even_along_a_funnels_scale():
    result = fit(two_wells(60.0), torch.full((2,), 2.0))
    home = scouting.Mode(result._record.gaussian, result.losses[-1])
    assert scouting.scout(result._target, home, 0, funnel=torch.ones(2, dtype=torch.bool))[0].loss < home.loss - 59


@pytest.mark.parametrize("seed", range(6))
def test_noise_does_not_pass_a_fit_that_is_just_over_its_limit(seed):
    prior = dist.Gamma(1.2, 1.0)
    result = fit_model(lambda: pyro.sample("x", prior), seed=seed)
    error = 0.5 * (torch.polygamma(1, prior.concentration) / result.covariance[0, 0]).log()
    assert 0.16 < error < 0.23 and not result.diagnose().reliable


def test_effective_draws_of_an_autoregression():
    draws = [torch.randn(32, 3)]
    for _ in range(999):
        draws.append(0.8 * draws[-1] + 0.6 * torch.randn(32, 3))
    effective, r_hat, _ = mixing(torch.stack(draws))
    assert abs(effective / (32_000 * 0.2 / 1.8) - 1) < 0.15 and r_hat < 1.02


def test_a_large_metric_finds_a_wide_direction():
    axis = torch.nn.functional.normalize(torch.randn(600), dim=0)
    noise = torch.randn(400, 600)
    along = (noise @ axis)[:, None] * axis
    change = LowRankChange.of(noise + 19 * along, noise - 0.95 * along, noise[:0])
    root = change.times(torch.eye(600))
    assert float(((noise + 19 * along) @ root.inverse()).svd().S[0]) / 400**0.5 < 5
    close(change.transposed_times(torch.eye(600)), root.T, 1e-10)


@pytest.mark.filterwarnings("ignore::torch_ngd.ConvergenceWarning")
def test_ranks_of_the_truth_are_uniform():
    reliable, p_value = calibration.calibration(calibration.tiny_binary_groups, 16)
    assert reliable > 0.9 and p_value > 0.01


def test_correlated_effects_are_recentred_without_changing_the_posterior():
    y = torch.randn(5, 2)

    def model():
        root = pyro.sample("scales", dist.HalfNormal(torch.ones(2)).to_event(1))[:, None] * blend
        with pyro.plate("groups", 5):
            effect = pyro.sample("effect", dist.MultivariateNormal(torch.zeros(2), scale_tril=root))
            pyro.sample("y", dist.Normal(effect, 1.0).to_event(1), obs=y)

    blend, grid = torch.tensor([[1, 0], [0.8, 0.6]]), torch.cartesian_prod(*[torch.arange(0.01, 4, 0.02)] * 2)
    roots = grid[:, :, None] * blend
    marginal = dist.MultivariateNormal(torch.zeros(2), roots @ roots.mT + torch.eye(2))
    weights = (marginal.log_prob(y[:, None]).sum(0) - grid.square().sum(1) / 2).softmax(0)
    better, mean = refined(fit_model(model), over=[]), weights @ grid
    assert "partly non-centred" in better.refinements[0] and better.diagnose().reliable
    assert worst_error(better, {"scales": (mean, (weights @ (grid - mean) ** 2).sqrt())}) < 0.1


@pytest.mark.parametrize(
    ("gain", "approach", "is_futile"), [(5.0, 0.1, True), (60.0, 0.1, False), (5.0, -0.1, False)], ids=str
)
def test_a_poor_refit_is_dropped_only_if_it_creeps_back(gain, approach, is_futile):
    result = fit(two_wells(0.0), torch.full((2,), 2.0))
    home, trail = scouting.Mode(result._record.gaussian, result.losses[-1]), []
    for number in range(scouting.TRAIL + 1):
        there = replace(home.gaussian, loc=torch.tensor([-2 + approach * number, 3.0]))
        state = State(there, record=replace(result.history[-1], loss=home.loss + 400 - gain * number))
        verdict = scouting._is_futile(result._target, [home], trail, lambda stage: None, state)
    assert verdict == is_futile


def test_a_hopeless_gaussian_is_left_to_refinement_unless_a_tolerance_insists(monkeypatch):
    monkeypatch.setattr(stopping, "LONG_FIT", 1)
    monkeypatch.setattr("torch_ngd._base.costs.DEAR_LEVEL", 0)

    def skewed_pairs(z):
        return (z.exp() - 0.15 * z).sum()

    with pytest.warns(ConvergenceWarning, match=r"far from Gaussian.*refine\(\)"):
        rough = fit(skewed_pairs, torch.zeros(40))
    assert not rough.converged and fit(skewed_pairs, torch.zeros(40), tolerance=0.1).converged
    better = refined(rough)
    assert better.converged and better.diagnose().reliable
    close(better.loc, torch.digamma(torch.tensor(0.15)).expand(40), 0.15 * 6.7)
