"""Functions of joint draws against closed forms and quadrature, on every route, centred and not."""

import pyro
import pyro.distributions as dist
import pytest
import torch

import torch_ngd
from torch_ngd._refine.nesting import route

from ..helpers import close, errors, fit_model

pytestmark = pytest.mark.filterwarnings("ignore:The fit did not converge")
ROUTES = {"nesting": ["spread"], "chains": []}


def effects_of(count, spread, centred):
    with pyro.plate("groups", count):
        if centred:
            return pyro.sample("effect", dist.Normal(0.0, spread))
        return pyro.deterministic("effect", spread * pyro.sample("raw", dist.Normal(0.0, 1.0)), event_dim=0)


def refined_by(evidence, model):
    better = fit_model(model).refine(progress=False, over=ROUTES[evidence])
    assert better.diagnose().reliable and better.diagnose().evidence == evidence
    return better


def agree(found, exact, tolerance):
    """In the mean, the sd and both tails."""
    levels = torch.tensor([0.05, 0.95])
    assert max(errors(found.mean(0), found.std(0), exact.mean(0), exact.std(0))) < tolerance
    close((found.quantile(levels, 0) - exact.quantile(levels, 0)) / exact.std(0), 0, 2.5 * tolerance)


@pytest.mark.parametrize("centred", [True, False])
@pytest.mark.parametrize(("evidence", "noise"), [("nesting", 0.01), ("nesting", 0.7), ("chains", 0.7), ("chains", 0.4)])
def test_contrasts_totals_and_ranks_of_a_few_groups(evidence, noise, centred):
    y = torch.tensor([0.9, -0.6, 0.1, 1.4, 0.3, -1.1])

    def model():
        mean, spread = pyro.sample("mean", dist.Normal(0.0, 1.0)), pyro.sample("spread", dist.HalfNormal(1.0))
        pyro.sample("y", dist.Normal(mean + effects_of(6, spread, centred), noise).to_event(1), obs=y)

    # Given the spread, the levels are normal.
    spreads = torch.linspace(0.002, 5, 1000)[:, None, None]
    prior, error = 1 + spreads**2 * torch.eye(6), noise**2 * torch.eye(6)
    weights = dist.MultivariateNormal(0 * y, prior + error).log_prob(y) - spreads.flatten() ** 2 / 2
    gain = (prior @ (prior + error).inverse())[dist.Categorical(logits=weights).sample((40_000,))]
    exact = dist.MultivariateNormal(gain @ y, 0.5 * noise**2 * (gain + gain.mT)).sample()
    draws = refined_by(evidence, model).sample(8000, seed=0)
    found = draws["mean"][:, None] + draws["effect"].reshape(8000, 6)
    for function in (lambda x: x.diff(dim=1), lambda x: x.exp().sum(1, keepdim=True), lambda x: x.amax(1, True)):
        agree(function(found), function(exact), 0.12)
    close(*(levels.argsort(1).argsort(1).double().mean(0) for levels in (found, exact)), 0.12)


@pytest.mark.parametrize("centred", [True, False])
@pytest.mark.parametrize("evidence", ROUTES)
def test_small_groups_have_their_own_shapes_also_after_loading(evidence, centred, tmp_path):
    y = torch.poisson((1.3 * torch.randn(400) - 1).exp()).clamp(max=30)

    def model():
        effect = effects_of(400, pyro.sample("spread", dist.HalfNormal(3.0)), centred)
        with pyro.plate("rows", 400):
            pyro.sample("y", dist.Poisson((effect - 1).exp()), obs=y)

    spreads, grid = torch.linspace(0.6, 2.0, 57)[:, None, None], torch.linspace(-10, 6, 801)
    counts, which = y.unique(return_inverse=True)
    joint = dist.Normal(0, spreads).log_prob(grid) + dist.Poisson((grid - 1).exp()).log_prob(counts[:, None])
    weights = (joint.logsumexp(2)[:, which].sum(1) - spreads.flatten() ** 2 / 18).softmax(0)
    marginals = torch.einsum("s,scg->cg", weights, joint.softmax(2))

    refined_by(evidence, model).save(tmp_path / "refined.pt")
    loaded = torch_ngd.load(tmp_path / "refined.pt").attach(model)
    effects = loaded.sample(2000, seed=0)["effect"].reshape(2000, 400)
    totals = (effects - 1).exp().sum(1)
    close((totals.mean() - (marginals @ (grid - 1).exp())[which].sum()) / totals.std(), 0, 0.15)
    # Rows that have no event are skewed the most.
    tails = grid[torch.searchsorted(marginals[0].cumsum(0), torch.tensor([0.01, 0.99]))]
    close(effects[:, y == 0].flatten().quantile(torch.tensor([0.01, 0.99])), tails, 0.08)
    if centred:
        close(loaded.summary((0.99,))["effect"]["99%"][y == 0].mean(), tails[1], 0.08)
    # The pointwise predictive density, which LOO starts from.
    likelihoods = dist.Poisson((effects - 1).exp()).log_prob(y).exp().mean(0)
    exact = (marginals * dist.Poisson((grid - 1).exp()).log_prob(counts[:, None]).exp()).sum(1)[which]
    close(likelihoods.log().sum(), exact.log().sum(), 1.0)


def test_slight_errors_of_many_small_groups_do_not_add_up_in_their_scale():
    y = torch.tensor([0.0, 0, 0, 0, 0, 0, 1, 2, 12])

    def model():
        effect = effects_of(900, pyro.sample("spread", dist.HalfNormal(3.0)), True)
        pyro.sample("y", dist.Poisson((effect - 1).exp()).to_event(1), obs=y.repeat(100))

    spreads, grid = torch.linspace(1.5, 2.7, 61), torch.linspace(-15, 7, 1101)
    joint = dist.Normal(0, spreads[:, None, None]).log_prob(grid) + dist.Poisson((grid - 1).exp()).log_prob(y[:, None])
    weights = (100 * joint.logsumexp(2).sum(1) - spreads**2 / 18).softmax(0)
    exact = weights @ spreads, (weights @ spreads**2 - (weights @ spreads) ** 2).sqrt()
    found = refined_by("nesting", model).summary()["spread"]
    assert max(errors(found["mean"], found["sd"], *exact)) < 0.1


def test_draws_stay_at_their_nodes_where_a_move_would_err(monkeypatch, tmp_path):
    y = torch.randn(5)

    def model():
        effect = effects_of(5, pyro.sample("spread", dist.HalfNormal(1.0)), False)
        pyro.sample("y", dist.Normal(effect, 0.01).to_event(1), obs=y)

    monkeypatch.setattr(route, "MOVE_ERROR", 0.0)
    refined_by("nesting", model).save(tmp_path / "refined.pt")
    loaded = torch_ngd.load(tmp_path / "refined.pt").attach(model)
    draws = loaded.sample(8000, seed=0)
    assert 100 < len(draws["spread"].unique()) < 2000
    close((draws["effect"].reshape(8000, 5) - y).std(0) / 0.01, 1, 0.05)
    close(draws["spread"].quantile(0.9) / loaded.summary((0.9,))["spread"]["90%"], 1, 0.03)


def test_a_long_series_of_volatilities_is_nested():
    """Its ELBOs lack several nats, which tilts its scales. The reference is a filter on a grid."""
    source, days, keep = torch.Generator().manual_seed(0), 6000, 0.97
    shocks, level, levels = 0.25 * torch.randn(days, generator=source), 0.0, []
    for shock in shocks.tolist():
        levels.append(level := keep * level + shock)
    y = (torch.tensor(levels) / 2).exp() * torch.randn(days, generator=source)

    def model():
        spread = pyro.sample("spread", dist.Uniform(0.0, 1.0))
        level = pyro.sample("level", dist.Normal(0 * y, 1.0).to_event(1).mask(False))
        pyro.factor("steps", dist.Normal(keep * level[:-1], spread).log_prob(level[1:]).sum())
        pyro.sample("y", dist.Normal(0.0, (level / 2).exp()).to_event(1), obs=y)

    spreads, grid = torch.linspace(0.19, 0.31, 13), torch.linspace(-5, 5, 70)
    moves = dist.Normal(keep * grid[:, None], spreads[:, None, None]).log_prob(grid).exp()
    likelihoods = dist.Normal(0.0, (grid / 2).exp()).log_prob(y[:, None]).exp()
    belief, evidence = likelihoods[0].expand(13, 1, -1), 0
    for each in likelihoods[1:]:
        total = (belief := belief @ moves * each).sum(2, keepdim=True)
        belief, evidence = belief / total, evidence + total.log().flatten()
    weights = evidence.softmax(0)
    exact = weights @ spreads, (weights @ spreads**2 - (weights @ spreads) ** 2).sqrt()
    found = refined_by("nesting", model).summary()["spread"]
    assert max(errors(found["mean"], found["sd"], *exact)) < 0.1


def test_a_walk_that_is_written_as_its_steps_is_nested():
    y = (0.3 * torch.randn(200)).cumsum(0) + torch.randn(200)

    def model():
        steps = pyro.sample("steps", dist.Normal(0 * y, pyro.sample("spread", dist.HalfNormal(1.0))).to_event(1))
        pyro.sample("y", dist.Normal(pyro.deterministic("level", steps.cumsum(-1)), 1.0).to_event(1), obs=y)

    values, vectors = torch.linalg.eigh(torch.minimum(days := torch.arange(1.0, 201), days[:, None]))
    spreads = torch.linspace(0.05, 0.8, 300)[:, None]
    prior, scores = spreads**2 * values, vectors.T @ y
    weights = (-0.5 * ((prior + 1).log() + scores**2 / (prior + 1)).sum(1) - spreads[:, 0] ** 2 / 2).softmax(0)
    means = (prior / (prior + 1) * scores) @ vectors.T
    sd = (weights @ (prior / (prior + 1) @ vectors.T**2 + (means - weights @ means) ** 2)).sqrt()
    found = refined_by("nesting", model).sample(8000, seed=0)["level"].reshape(8000, 200)
    assert max(errors(found.mean(0), found.std(0), weights @ means, sd)) < 0.08
