"""Other modes of large models, symmetries, and the check of a refinement's draws."""

from functools import partial

import pyro
import pyro.distributions as dist
import pytest
import torch

from benchmarks import calibration_at_size
from torch_ngd import ConvergenceWarning
from torch_ngd._chains.coordinates import Coordinates
from torch_ngd._refine.nesting import margins, nodes, route
from torch_ngd._refine.nesting.factored import Factored
from torch_ngd._verdict.modes.groups import split_unknown
from torch_ngd._verdict.target import quiet

from ..helpers import close, fit, fit_model


@pytest.mark.filterwarnings("ignore:Not reliable")  # Its chains get no time to mix.
def test_a_large_models_unknown_frequency_is_found_from_the_wrong_mode():
    who, time = torch.arange(300).repeat(20), 20 * torch.rand(6000)
    y = torch.randn(300)[who] + (3 * time + 1).sin() + torch.randn(6000)

    def model():
        angle = time * pyro.sample("frequency", dist.LogNormal(0.7, 0.4))
        even, odd = (pyro.sample(name, dist.Normal(0.0, 2.0)) for name in ("even", "odd"))
        waves = even * angle.cos() + odd * angle.sin()
        with pyro.plate("groups", 300):
            level = pyro.sample("level", dist.Normal(0.0, pyro.sample("spread", dist.HalfNormal(2.0))))
        pyro.sample("y", dist.Normal(level[who] + waves, 1.0).to_event(1), obs=y)

    result = fit_model(model, init_loc_fn=pyro.infer.autoguide.init_to_value(values={"frequency": torch.tensor(2.0)}))
    assert result._target.is_large and abs(result.summary()["frequency"]["mean"] - 3) > 0.2
    assert not result.diagnose().reliable
    close(result.refine(progress=False, budget=200).summary()["frequency"]["mean"], 3, 0.02)


def test_a_prior_that_the_data_contradict_is_named_and_its_mode_is_found():
    y = 500 + torch.randn(400, 1) + torch.randn(400, 30)

    def model():
        mean, spread = pyro.sample("mean", dist.Normal(0.0, 5.0)), pyro.sample("spread", dist.HalfCauchy(1.0))
        with pyro.plate("groups", 400):
            level = mean + pyro.sample("effect", dist.Normal(0.0, spread))
            pyro.sample("y", dist.Normal(level[:, None], 1.0).to_event(1), obs=y)

    start = pyro.infer.autoguide.init_to_value(values={"mean": torch.tensor(500.0), "spread": torch.tensor(1.0)})
    better = fit_model(model, init_loc_fn=start).refine(progress=False)
    # The mean can take only a little of the offset: it solves mean / 25 = 400 / (500 − mean).
    close(better.summary()["spread"]["mean"], 479.1, 4)
    assert better.diagnose().reliable and "prior of site 'mean' conflicts with the data" in better.refinements[0]


def test_one_groups_second_mode_is_found_and_sampled():
    y = 4 * torch.randn(300, 1) + 0.3 * torch.randn(300, 6)
    y[7] = torch.tensor([-3.0, -3.0, -3.0, 3.0, 3.0, 3.0])

    def model():
        with pyro.plate("groups", 300):
            level = pyro.sample("level", dist.Normal(0.0, 4.0))
            pyro.sample("y", dist.StudentT(8.0, level[:, None], 0.3).to_event(1), obs=y)

    result = fit_model(model)
    assert not result.diagnose().reliable
    better = result.refine(progress=False)
    assert better.diagnose().reliable
    close((better.sample(2000, seed=0)["level"][:, 7] > 0).double().mean(), 0.5, 0.1)


def test_a_mirror_image_is_no_relabelling():
    y = -4 + 0.3 * torch.randn(30)

    def model():
        a, b, noise = (pyro.sample(name, dist.Normal(0.0, 1.0)) for name in ("a", "b", "noise"))
        pyro.sample("y", dist.Normal(pyro.deterministic("product", a * b), noise.exp()).expand([30]).to_event(1), obs=y)

    result = fit_model(model)
    assert not result.diagnose().reliable and result.diagnose().parameters == ("site 'a'", "site 'b'")
    with pytest.warns(ConvergenceWarning, match="signs are not identified.*is sound"):
        draws = result.refine(progress=False).sample(2000, seed=0)
    close((draws["a"] > 0).double().mean(), 0.5, 0.05)
    close(draws["product"].mean(), y.mean(), 0.02)


@pytest.mark.filterwarnings("ignore:The fit did not converge")
def test_rotations_are_named_and_predictions_are_sound():
    truth = torch.randn(12, 2) @ torch.randn(2, 10)
    y = truth + 0.3 * torch.randn(12, 10)

    def model():
        u = pyro.sample("u", dist.Normal(torch.zeros(12, 2), 1.0).to_event(2))
        v = pyro.sample("v", dist.Normal(torch.zeros(2, 10), 1.0).to_event(2))
        pyro.sample("y", dist.Normal(pyro.deterministic("product", u @ v), 0.3).to_event(2), obs=y)

    with pytest.warns(ConvergenceWarning, match="site 'u' and site 'v'.*rotations are not identified.*is sound"):
        products = fit_model(model).refine(progress=False).sample(2000, seed=0)["product"]
    close(((products.mean(0) - truth) / products.std(0)).square().mean().sqrt(), 1, 0.35)


def tight_groups():
    y = torch.randn(4, generator=torch.Generator().manual_seed(0))
    spread = pyro.sample("spread", dist.HalfNormal(1.0))
    level = pyro.sample("level", dist.Normal(0 * y + pyro.sample("mean", dist.Normal(0.0, 1.0)), spread).to_event(1))
    pyro.sample("y", dist.Normal(level, 0.05).to_event(1), obs=y)


def sparse_counts():
    spread = pyro.sample("spread", dist.HalfNormal(3.0))
    with pyro.plate("rows", 900):
        effect = pyro.sample("effect", dist.Normal(-1.0, spread))
        pyro.sample("y", dist.Poisson(effect.exp()), obs=torch.tensor([0.0, 0, 0, 0, 0, 0, 1, 2, 12]).repeat(100))


def _moved_astray(patch):
    moved = margins.Margins.moved
    patch.setattr(margins.Margins, "moved", lambda *given: (x := moved(*given)) + 0.15 * torch.randn_like(x))
    patch.setattr(route, "MOVE_ERROR", float("inf"))


def crossed_variances():
    """Two scales on a ridge: the data tell their product well, and their ratio poorly."""
    pair = dist.MultivariateNormal(torch.zeros(2), torch.tensor([[0.3, -0.27], [-0.27, 0.3]]))
    spreads = pyro.sample("spread", pair).exp()
    effects = pyro.sample("effect", dist.Normal(torch.zeros(10, 2), spreads).to_event(2))
    y = torch.randn(10, generator=torch.Generator().manual_seed(0))
    pyro.sample("y", dist.Normal(effects.sum(-1), 2.0).to_event(1), obs=y)


def _cut_ridge(patch):
    weights = nodes.Nest.log_masses.fget

    def near_centre(nest):
        ratios = torch.stack([node.scales.diff()[0] for node in nest.nodes])
        return weights(nest).masked_fill((ratios - nest.chart.origin.diff()).abs() > 0.8, -torch.inf)

    patch.setattr(nodes.Nest, "log_masses", property(near_centre))


def _without_jacobian(patch):
    build = Coordinates.build
    patch.setattr(Coordinates, "build", lambda *given: ((found := build(*given))[0], 0 * found[1]))


@pytest.mark.filterwarnings("ignore::torch_ngd.ConvergenceWarning")
@pytest.mark.parametrize(
    ("model", "over", "plant"),
    [
        (tight_groups, ["spread"], _moved_astray),
        (sparse_counts, ["spread"], lambda patch: patch.setattr(Factored, "skews", lambda *_: None)),
        (sparse_counts, [], _without_jacobian),
        (crossed_variances, ["spread"], _cut_ridge),
    ],
    ids=["draws off their nodes", "Gaussian small groups", "no Jacobian", "a ridge cut short"],
)
def test_a_planted_fault_fails_the_check_of_the_draws(model, over, plant, monkeypatch, caplog):
    result = fit_model(model)
    with caplog.at_level("INFO", "torch_ngd"):
        evidence = result.refine(progress=False, over=over).diagnose().evidence
        assert evidence == ("nesting" if over else "chains") and "fail their check" not in caplog.text
        plant(monkeypatch)
        verdict = result.refine(progress=False, over=over).diagnose()
    assert "fail their check" in caplog.text and (verdict.evidence, verdict.reliable) == ("chains", bool(over))


def test_ranks_of_functions_of_a_large_models_draws_are_uniform():
    share, p_value, _ = calibration_at_size.calibration(calibration_at_size.normal_groups, 12)
    assert share == 1 and p_value > 0.01


@pytest.mark.filterwarnings("ignore::torch_ngd.ConvergenceWarning")
def test_a_jump_in_the_density_is_no_fault_of_the_draws():
    better = fit(lambda x: (0.5 * x**2 + 2.0 * (x > 0)).sum(), torch.zeros(1)).refine(progress=False)
    assert better.diagnose().reliable
    close((better.sample(4000, seed=0) > 0).double().mean(), torch.tensor(-2.0).sigmoid(), 0.03)


def test_a_light_second_mode_of_one_group_is_named_though_the_gaussian_fits_the_first():
    centres = 30 * torch.randn(300)
    centres[7], centres[100:200] = 0.0, 20 + 0.3 * torch.randn(100)
    shares = torch.full((300,), -torch.inf).index_fill(0, torch.tensor(7), -4.0)

    def model():
        with pyro.plate("groups", 300):
            level = pyro.sample("level", dist.Normal(0.0, 100.0))
            pyro.factor("y", torch.logaddexp(-0.5 * (level - centres) ** 2, shares - 0.5 * (level - 20) ** 2))

    result = fit_model(model, init_loc_fn=pyro.infer.autoguide.init_to_value(values={"level": centres}))
    place = result._potential.fast_path.run(
        partial(split_unknown, result._target, result._gaussian, 0, quiet), lambda _: None
    )
    assert place == 7 and result.diagnose().parameters == ("site 'level[7]'",) and not result.diagnose().reliable
