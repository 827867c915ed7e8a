"""The sampler's parts: its coordinates, its metrics in native code, and the groups' own moves."""

import logging

import pyro
import pyro.distributions as dist
import pytest
import torch

from torch_ngd._chains.budget import Budget
from torch_ngd._chains.dynamics import Dynamics
from torch_ngd._chains.metric import LowRankChange, Metric
from torch_ngd._refine.refinement import unchecked
from torch_ngd._refine.sampling import _space, sampled

from ..helpers import close, errors, fit_model


def space_of(result):
    target = result._target
    return _space(target, result._record.gaussian, None, 0, Budget(target.potential))


def hierarchy(kind, count=6):
    y = torch.randn(count, 2)

    def model():
        mean, spread = pyro.sample("mean", dist.Normal(0.0, 1.0)), pyro.sample("spread", dist.HalfNormal(1.0))
        with pyro.plate("groups", count):
            if kind == "non-centred":
                effect = spread * pyro.sample("raw", dist.Normal(0.0, 1.0)) + mean
            elif kind == "correlated":
                root = spread * torch.tensor([[1, 0], [0.6, 0.8]])
                effect = pyro.sample("pair", dist.MultivariateNormal(mean.expand(2), scale_tril=root)).sum(-1)
            elif kind == "gamma":
                effect = pyro.sample("effect", dist.Gamma(1 + 1 / spread, 1 + 1 / spread)) + mean
            else:
                effect = pyro.sample("effect", getattr(dist, kind)(mean, spread))
            pyro.sample("y", dist.Normal(effect[:, None], 1.0).to_event(1), obs=y)

    return model


@pytest.mark.parametrize("kind", ["Normal", "Laplace", "non-centred", "correlated", "gamma"])
def test_the_coordinates_have_the_jacobian_that_they_claim(kind):
    result = fit_model(hierarchy(kind))
    followed, offsets = space_of(result).potential, 0.3 * torch.randn(len(result.loc))
    assert bool(followed.coordinates.effects) == (kind != "gamma")
    steps, surpluses = 1e-6 * torch.eye(len(offsets)), []
    for at in (-2 * offsets, offsets):
        (ahead, _), (behind, _) = (followed.coordinates.forward(at + each) for each in (steps, -steps))
        point, log_det = followed.coordinates.forward(at[None])
        surpluses.append(log_det - torch.linalg.slogdet((ahead - behind) / 2e-6).logabsdet)
    close(*surpluses, 1e-6)
    value, gradient = followed.plain(offsets[None], True)
    close(value, result._target.potential.values(point) - log_det, 1e-9)
    close(
        gradient[0],
        (followed.plain(offsets + steps, False)[0] - followed.plain(offsets - steps, False)[0]) / 2e-6,
        1e-5,
    )


def walk():
    steps = pyro.sample("steps", dist.Normal(torch.zeros(450), 0.3).to_event(1))
    pyro.sample("y", dist.Poisson(steps.cumsum(-1).exp()).to_event(1), obs=torch.arange(450.0) % 3)


def coupled():
    with pyro.plate("rows", 2600):
        x, y = pyro.sample("x", dist.Normal(0.0, 1.0)), pyro.sample("y", dist.Normal(0.0, 1.0))
    pyro.factor("all", -(x + y).square().sum() - (x + 2).logsumexp(-1) ** 2)


@pytest.mark.parametrize(
    ("model", "structure"), [("small", "dense"), ("large", "sparse"), (walk, "sparse"), (coupled, "blocks")]
)
def test_native_trajectories_are_those_of_torch(model, structure, monkeypatch):
    result = fit_model(model if callable(model) else hierarchy("Normal", 6 if model == "small" else 450))
    assert result.structure == structure
    potential, gaussian, dim = result._target.potential, result._record.gaussian, len(result.loc)
    change = LowRankChange(0.5 + torch.rand(dim), torch.linalg.qr(torch.randn(dim, 2)).Q.T, torch.tensor([0.5, 2.0]))
    dynamics = Dynamics(potential, Metric(gaussian.precision, change))

    def task():
        start, given = dynamics.at(gaussian.at(torch.randn(9, dim))), (torch.randn(9, dim), 0.1 * torch.rand(9, 1), 5)
        native = dynamics.trajectory(start, *given)
        assert dynamics._leapfrog is not None
        monkeypatch.setattr(potential.fast_path, "kernel", lambda: None)
        for ours, theirs in zip(
            *((*spot, momentum) for spot, momentum in (native, dynamics.trajectory(start, *given))), strict=True
        ):
            close(ours, theirs, 1e-7)

    potential.fast_path.run(task, lambda _: None, spent=1e12)


def test_gamma_effects_get_moves_of_their_own_and_their_exact_tails(caplog):
    y = torch.poisson(dist.Gamma(0.7, 0.7).sample((300,)))

    def model():
        shape = pyro.sample("shape", dist.LogNormal(0.0, 1.0))
        with pyro.plate("people", 300):
            pyro.sample("y", dist.Poisson(pyro.sample("frailty", dist.Gamma(shape, shape))), obs=y)

    shapes = torch.linspace(-2, 2, 400).exp()[:, None]
    weights = (dist.GammaPoisson(shapes, shapes).log_prob(y).sum(1) - shapes[:, 0].log() ** 2 / 2).softmax(0)
    means = torch.cat([shapes.log(), (shapes + y).digamma() - (shapes + 1).log()], 1)
    variances = torch.cat([0 * shapes, torch.polygamma(1, shapes + y)], 1) + (means - weights @ means) ** 2
    result = fit_model(model)
    assert len(space_of(result).groups) == 1
    with caplog.at_level(logging.INFO, "torch_ngd"):
        better = result.refine(progress=False)
    assert better.diagnose().reliable and "refine: chains, because" in caplog.text
    assert (
        max(errors(better.loc, better.covariance.diagonal().sqrt(), weights @ means, (weights @ variances).sqrt()))
        < 0.15
    )


def test_unknowns_that_share_a_term_get_no_moves_of_their_own():
    (moves,) = space_of(fit_model(coupled)).groups
    assert moves.table.flatten().tolist() == list(range(2600, 5200))


def test_a_groups_own_moves_cross_between_its_modes():
    y = 3 * torch.randn(150, 1) + 0.3 * torch.randn(150, 4)
    y[0] = torch.tensor([-3.0, -3.0, 3.0, 3.0])

    def model():
        spread = pyro.sample("spread", dist.HalfNormal(3.0))
        with pyro.plate("groups", 150):
            level = pyro.sample("level", dist.Normal(0.0, spread))
            pyro.sample("y", dist.StudentT(4.0, level[:, None], 0.3).to_event(1), obs=y)

    result = fit_model(model)
    found = sampled(result._target, unchecked(result._record.gaussian), None, (), 0, Budget(result._target.potential))
    assert found.diagnosis.reliable
    close((found.posterior.locs[:, 1] > 0).double().mean(), 0.5, 0.1)


def test_chains_hold_a_models_learned_parameters():
    y = 1.2 * torch.randn(8)

    def model():
        spread = pyro.sample("spread", dist.HalfNormal(2.0))
        with pyro.plate("groups", 8):
            level = pyro.sample("level", dist.Normal(0.0, spread))
            pyro.sample("y", dist.Normal(level + pyro.param("offset", torch.tensor(0.0)), 1.0), obs=y)

    better, grid = fit_model(model).refine(progress=False, over=[]), torch.linspace(0.002, 9, 1000)
    marginal = dist.Normal(better.params["offset"], (1 + grid[:, None] ** 2).sqrt())
    weights, found = (marginal.log_prob(y).sum(1) - grid**2 / 8).softmax(0), better.summary()["spread"]
    assert "non-centred" in better.refinements[0]
    assert (
        max(errors(found["mean"], found["sd"], weights @ grid, (weights @ (grid - weights @ grid) ** 2).sqrt())) < 0.1
    )
