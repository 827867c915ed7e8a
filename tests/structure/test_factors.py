"""Models that are read as factors, against the black box, closed forms and quadrature."""

import math
import random

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.infer import SVI, Trace_ELBO

import torch_ngd
from torch_ngd._base import costs
from torch_ngd._core.algebra.dense import DensePrecision
from torch_ngd._core.algebra.gaussian import Gaussian
from torch_ngd._core.integration import cubature
from torch_ngd._factors import path
from torch_ngd._factors.model import Factors
from torch_ngd._factors.objective import FactorObjective
from torch_ngd._routes.router import Router
from torch_ngd.pyro import AutoPrecisionNormal, PyroNGD

from ..helpers import close, errors, fit, fit_model, gaussian_errors

ROWS, GROUPS = 60, 7


def normal(name, scale, *shape):
    return pyro.sample(name, dist.Normal(torch.zeros(shape), scale).to_event(len(shape)))


def random_model(seed):
    """A sum of some kinds of effect, under one of several kinds of likelihood."""
    choose = random.Random(seed)
    torch.manual_seed(seed)
    x, group, counts = torch.randn(ROWS, 2), torch.randint(GROUPS, (ROWS,)), torch.poisson(torch.ones(ROWS))
    y, seen, weights = torch.randn(ROWS), torch.rand(ROWS) < 0.7, torch.rand(ROWS) + 0.5

    def scale(name):
        return pyro.sample(name, dist.HalfNormal(1.0))

    def slopes():
        root = pyro.sample("corr", dist.LKJCholesky(2, 2.0)) * scale("slope_sd")
        own = dist.MultivariateNormal(torch.zeros(GROUPS, 2), scale_tril=root)
        return (pyro.sample("slopes", own.to_event(1))[group] * x).sum(1)

    def unfactorable():
        pair = normal("pair", 1.0, 2)
        pyro.factor("odd", -torch.linalg.cholesky(torch.eye(2) + pair.outer(pair)).sum())
        return pair[0]

    effects = [
        lambda: normal("centred", scale("centred_sd"), GROUPS)[group],
        lambda: scale("raw_sd") * normal("raw", 1.0, GROUPS)[group],
        lambda: normal("steps", 0.3, GROUPS).cumsum(0)[group],
        slopes,
        unfactorable,
    ]
    likelihoods = [
        lambda eta: pyro.sample("y", dist.Normal(eta, scale("noise")).mask(seen), obs=y),
        lambda eta: pyro.sample("y", dist.Bernoulli(logits=eta), obs=(y > 0).double()),
        lambda eta: pyro.factor("y", weights * dist.Poisson(eta.exp()).log_prob(counts)),
        lambda eta: pyro.sample("y", dist.Normal(eta, (0.2 * eta.roll(1)).exp()), obs=y),
        lambda eta: pyro.sample("y", dist.ZeroInflatedPoisson(eta.exp(), gate_logits=eta.flip(0)), obs=counts),
        lambda eta: pyro.sample(
            "y", dist.OrderedLogistic(eta, torch.tensor([-1.0, 1.0])), obs=counts.clamp(max=2).long()
        ),
        lambda eta: pyro.factor("y", torch.where(seen, -0.5 * (y - eta) ** 2, torch.special.log_ndtr(eta - y))),
    ]
    chosen, likelihood = [effects[seed % 2], *choose.sample(effects[2:], choose.randint(0, 2))], likelihoods[seed % 7]

    def model():
        eta = x @ normal("beta", 1.0, 2) + sum(effect() for effect in chosen)
        with pyro.plate("rows", ROWS):
            likelihood(eta)

    return model


@pytest.fixture
def eagerly(monkeypatch):
    """Even small models are read."""
    monkeypatch.setattr(costs, "SLIGHT_STEP", 0)


@pytest.mark.filterwarnings("ignore::torch_ngd.ConvergenceWarning", "ignore:There is a performance drop")
@pytest.mark.parametrize("seed", range(14))
def test_the_factors_moments_are_the_black_boxs(seed):
    result = fit_model(random_model(seed), max_steps=1)
    potential, dim = result._potential, len(result.loc)
    root = 0.1 * (torch.eye(dim) + torch.randn(dim, dim) / dim**0.5)
    gaussian = Gaussian(0.3 * torch.randn(dim), DensePrecision([root]))
    found = FactorObjective(potential, path.factors_of(potential, gaussian.loc)).moments(gaussian, 2)

    noise = cubature.quasi_monte_carlo(dim, 8192, seed).points
    values, slopes = potential.plain(gaussian.at(noise), True)
    white = (slopes @ root).T @ noise / len(noise)
    close(torch.tensor(found.value), values.mean(), 0.02)
    close(found.gradient @ root, slopes.mean(0) @ root, 0.03)
    close(found.curvature.view(dim, dim), 0.5 * (white + white.T), 0.01 * float(white.abs().max()) + 0.03)


def test_a_staircase_of_rounding_in_float32_does_not_cost_the_factors():
    """The outlier's class has a chance of 1 − sigmoid(15), which float32 knows to one digit."""
    x, group = torch.cat([torch.randn(1499), torch.tensor([-14.0])]), torch.randint(420, (1500,))
    y = dist.OrderedLogistic(x.clamp(min=-5), torch.tensor([-1.0, 1.0])).sample().index_fill(0, torch.tensor(1499), 2)

    def model(x):
        eta = x * (1 + normal("slope", 0.05)) + normal("effect", 0.3, 420)[group]
        pyro.sample("y", dist.OrderedLogistic(eta, torch.tensor([-1.0, 1.0])).to_event(1), obs=y)

    exact = fit_model(model, (x,))
    torch.set_default_dtype(torch.float32)
    rounded = fit_model(model, (x.float(),))
    assert rounded.evaluation.path == "factors"
    close((rounded.loc - exact.loc) / exact.covariance.diagonal().sqrt(), 0, 0.05)


def one_way(y, centred=True):
    """Each row of y is a group."""
    mean, spread = pyro.sample("mean", dist.Normal(0.0, 5.0)), pyro.sample("spread", dist.HalfNormal(2.0))
    effect = normal("effect", spread, len(y)) if centred else spread * normal("raw", 1.0, len(y))
    pyro.sample("y", dist.Bernoulli(logits=(mean + effect)[:, None].expand_as(y)).to_event(2), obs=y)


def binary_pairs(groups):
    """Two answers from each person, and the exact posterior of the mean and the spread, by quadrature."""
    y = torch.bernoulli((2.5 * torch.randn(groups, 1) - 1).sigmoid().expand(-1, 2))
    grid, scores = (
        torch.cartesian_prod(torch.linspace(-2, 0, 81), torch.linspace(1.5, 4, 81)),
        torch.linspace(-6, 6, 201),
    )
    chances = (grid[:, :1] + grid[:, 1:] * scores).sigmoid()
    log_p = -(grid[:, 0] ** 2) / 50 - grid[:, 1] ** 2 / 8
    for ones in range(3):
        each = chances**ones * (1 - chances) ** (2 - ones) @ (-0.5 * scores**2).softmax(0)
        log_p += (y.sum(1) == ones).sum() * each.log()
    mean = log_p.softmax(0) @ grid
    return y, mean, (log_p.softmax(0) @ (grid - mean) ** 2).sqrt()


@pytest.mark.parametrize(("centred", "dtype"), [(True, torch.float64), (False, torch.float64), (True, torch.float32)])
def test_small_groups_bias_a_gaussian_which_is_seen_and_then_corrected(centred, dtype):
    y, mean, sd = binary_pairs(2500)
    torch.set_default_dtype(dtype)
    result = fit_model(one_way, (y.to(dtype), centred))
    assert result.evaluation.path == "factors" and result.converged
    assert result.summary()["spread"]["mean"] < mean[1] - sd[1] and not result.diagnose().reliable
    better = result.refine(progress=False)
    found = [torch.stack([better.summary()[name][key] for name in ("mean", "spread")]) for key in ("mean", "sd")]
    assert better.diagnose().reliable and better.diagnose().evidence == "nesting"
    assert max(errors(*(each.double() for each in found), mean, sd)) < 0.1


def test_skews_that_are_slight_in_each_effect_add_up_in_the_verdict():
    """Each effect is nearly Gaussian. Their common mean is not where the Gaussian puts it."""
    count = 4000
    y = torch.poisson((1 + 0.5 * torch.randn(count)).exp())

    def model():
        mean = pyro.sample("mean", dist.Normal(0.0, 5.0))
        pyro.sample("y", dist.Poisson((mean + normal("effect", 1.5, count)).exp()).to_event(1), obs=y)

    grid, scores = torch.linspace(0.7, 1.1, 201), torch.linspace(-6, 6, 601)
    values, repeats = y.unique(return_counts=True)
    each = dist.Poisson((grid[:, None, None] + 1.5 * scores).exp()).log_prob(values[:, None]) - 0.5 * scores**2
    weights = (each.logsumexp(2) @ repeats.double()).softmax(0)
    exact, result = weights @ grid, fit_model(model)
    off = float((result.loc[0] - exact).abs() / (weights @ (grid - exact) ** 2).sqrt())
    assert off > 0.2 and not result.diagnose().reliable


def crossed(groups=600, rows=3000):
    group, y = torch.randint(groups, (rows,)), torch.randn(rows)

    def model():
        effect = normal("mean", 3.0) + normal("effect", 0.5, groups)
        pyro.sample("y", dist.Normal(effect[group], 1.0).to_event(1), obs=y)

    design = torch.cat([torch.ones(rows, 1), torch.eye(groups)[group]], 1)
    precision = design.T @ design + torch.diag(torch.tensor([1 / 9] + [4.0] * groups))
    return model, torch.linalg.solve(precision, design.T @ y), precision


@pytest.mark.parametrize("sparse", [None, False, True])
def test_the_structure_is_chosen_unasked_and_the_types_stay(tmp_path, sparse):
    model, mean, precision = crossed()
    result = fit_model(model, sparse=sparse)
    result.save(tmp_path / "result.pt")
    for each in (result, torch_ngd.load(tmp_path / "result.pt").attach(model)):
        assert each.evaluation.path == "factors" and each.precision.is_sparse == bool(sparse)
        assert isinstance(each.guide.get_posterior(), dist.MultivariateNormal) != bool(sparse)
        close(each.precision.to_dense(), precision, 1e-6)
        close(each.guide.get_posterior().variance, precision.inverse().diagonal(), 1e-9)
        close(each.loc, mean, 1e-6)


def test_an_svi_loop_takes_the_factors_and_follows_new_data():
    group, first = torch.arange(2000) % 500, torch.randn(2000)

    def model(y):
        pyro.sample("y", dist.Normal(normal("effect", 1.0, 500)[group], 1.0).to_event(1), obs=y)

    guide = AutoPrecisionNormal(model)
    optimizer = PyroNGD(guide)
    svi = SVI(model, guide, optimizer, Trace_ELBO())
    for _ in range(3):
        svi.step(first)
    assert optimizer.converged and optimizer.last_step.points == 1
    close(guide.loc.detach(), first.view(4, 500).sum(0) / 5, 1e-8)
    with pytest.warns(torch_ngd.ConvergenceWarning, match="loss changed"):
        svi.step(first + 1)
    close(guide.loc.detach(), (first + 1).view(4, 500).sum(0) / 5, 1e-8)


def test_a_plain_potential_above_the_dense_limit(tmp_path):
    y = torch.randn(20_000)
    result = fit(lambda x: 0.5 * ((x - y).square().sum() + x.diff().square().sum()), torch.zeros(20_000))
    result.save(tmp_path / "result.pt")
    loaded = torch_ngd.load(tmp_path / "result.pt")
    close(loaded.precision @ loaded.loc, y, 1e-8)
    close(loaded.summary()["x"]["sd"][10_000] ** 2, 1 / math.sqrt(5), 1e-8)
    with pytest.raises(ValueError, match=r"5,000.*summary"):
        _ = loaded.covariance


def test_a_sum_to_zero_fixes_the_gauge_of_a_field(tmp_path):
    count, y = 700, torch.randn(700).cumsum(0)

    def model():
        level, field = normal("level", 10.0), pyro.sample("field", dist.Normal(0 * y, 1.0).mask(False).to_event(1))
        pyro.factor("icar", -0.5 * field.diff().square().sum() - 0.5 * (field.sum() / 0.7) ** 2)
        pyro.sample("y", dist.Normal(level + field, 1.0).to_event(1), obs=y)

    design, steps = torch.cat([torch.ones(count, 1), torch.eye(count)], 1), torch.eye(count).diff(dim=0)
    precision = design.T @ design + torch.block_diag(torch.tensor([[0.01]]), steps.T @ steps + 1 / 0.49)
    fit_model(model, sparse=True).save(tmp_path / "result.pt")
    result = torch_ngd.load(tmp_path / "result.pt").attach(model)
    assert len(result._record.gaussian.precision.pattern) < 5 * count
    close(result.loc, torch.linalg.solve(precision, design.T @ y), 1e-6)
    close(result.covariance, precision.inverse(), 1e-7)
    close(result.guide.get_posterior().variance, precision.inverse().diagonal(), 1e-7)


def test_far_more_coefficients_than_rows_with_their_scale():
    x = torch.randn(40, 6000) / 6000**0.5
    y = 2 * x @ torch.randn(6000) + 0.3 * torch.randn(40)

    def model():
        weights = normal("weights", 1.0, 6000) * pyro.sample("scale", dist.HalfNormal(3.0))
        pyro.sample("y", dist.Normal(x @ weights, 0.3).to_event(1), obs=y)

    scales = torch.linspace(0.5, 5, 400)
    marginal = dist.MultivariateNormal(0 * y, scales[:, None, None] ** 2 * (x @ x.T) + 0.09 * torch.eye(40))
    weights = (marginal.log_prob(y) - scales**2 / 18).softmax(0)
    mean, better = weights @ scales, fit_model(model).refine(progress=False)
    found = better.summary()["scale"]
    assert max(errors(found["mean"], found["sd"], mean, (weights @ (scales - mean) ** 2).sqrt())) < 0.05
    close(better.guide.get_posterior().variance[-1].sqrt() / better.sample(4000)["scale"].log().std(), 1, 0.05)


def test_a_refined_sparse_results_guide_and_precision_agree_with_its_covariance():
    better = fit_model(one_way, (binary_pairs(30)[0],), sparse=True).refine(progress=False)
    assert better.precision.is_sparse
    close(better.precision.to_dense().inverse(), better.covariance, 1e-8)
    close(better.guide.get_posterior().variance, better.covariance.diagonal(), 1e-8)


def test_wrong_factors_are_refused_at_the_start_or_at_the_answer(eagerly, monkeypatch):
    y, right = 5 + torch.randn(4, 50), Factors.__call__

    def model():
        pyro.sample("y", dist.Normal(normal("effect", 10.0, 50), 1.0).expand([4, 50]).to_event(2), obs=y)

    monkeypatch.setattr(Factors, "__call__", lambda self, points: right(self, 1.01 * points))
    first = fit_model(model)
    monkeypatch.setattr(Factors, "__call__", lambda self, points: right(self, points.clamp(max=4)))
    with pytest.warns(torch_ngd.PerformanceWarning, match="at the answer"):
        second = fit_model(model, init_loc_fn=lambda site: torch.zeros(50))
    for result in (first, second):
        assert result.evaluation.path != "factors"
        close(result.loc, y.sum(0) / 4.01, 1e-6)


def test_what_has_no_structure_above_the_dense_limit_gets_blocks_with_the_cause():
    def model():
        pyro.factor("joint", -normal("x", 1.0, 6000).logsumexp(0))

    result = fit_model(model)
    assert result.structure == "blocks" and result.converged
    assert all(words in result.summary().verdict for words in ("not of full rank", "one of its terms", "5,000"))
    with pytest.raises(ValueError, match=r"5,000.*sparse=True"):
        fit_model(model, sparse=False)


def test_draws_that_would_not_fit_in_memory_are_refused_at_once():
    with pytest.raises(ValueError, match=r"GB, above the limit.*fewer draws"):
        fit_model(crossed()[0]).sample(10**10)


@pytest.mark.parametrize(("groups", "sparse"), [(420, None), (420, True), (12, None)])
def test_a_checkpoint_of_a_fit_by_factors_resumes_exactly(groups, sparse, monkeypatch):
    y = binary_pairs(groups)[0]
    if groups == 12:  # It is read late, once its black box has taken two steps.
        monkeypatch.setattr(Router, "_first_dense_step", lambda router, points=0: 6e5 * (points > 20))

    def run(steps, state=None):
        pyro.clear_param_store()
        torch.manual_seed(0)
        guide = AutoPrecisionNormal(one_way, sparse=sparse)
        optimizer = PyroNGD(guide, seed=0)
        if state is not None:
            optimizer.set_state(state)
        for _ in range(steps):
            SVI(one_way, guide, optimizer, Trace_ELBO()).step(y)
        return guide.loc.detach(), optimizer.get_state()

    halfway = run(3)[1]
    assert "'by_factors': True" in repr(halfway)
    close(run(2, halfway)[0], run(5)[0], 1e-10)


@pytest.mark.parametrize("columns", [3, 70])
@pytest.mark.parametrize("sign", [1, -1])
def test_a_dense_blocks_moments_have_their_closed_form(columns, sign):
    x, signs = torch.randn(1500, columns) / columns**0.5, torch.where(torch.rand(1500) < 0.1, sign, 1)

    def potential(z):
        return 100 * z @ z + (signs * (x @ z).exp()).sum()

    potential = fit(potential, torch.zeros(columns))._target.potential
    loc, root = 0.3 * torch.randn(columns), 0.2 * torch.randn(columns, columns) / columns**0.5
    found = FactorObjective(potential, path.factors_of(potential, loc)).moments(
        Gaussian(loc, DensePrecision([root])), 0
    )
    rates = signs * (x @ loc + 0.5 * (x @ root).square().sum(1)).exp()
    close(found.gradient, 200 * loc + rates @ x, 1e-4)
    close(found.curvature.view_as(root), root.T @ (200 * torch.eye(columns) + x.T * rates @ x) @ root, 1e-4)


def test_equal_rows_are_merged_and_nearly_equal_ones_are_not():
    group, x = torch.arange(600) % 20, (torch.arange(600) % 3).double()
    y = torch.bernoulli(torch.full((600,), 0.4))

    def rows_of(x):
        def potential(z):
            return z @ z / 2 - dist.Bernoulli(logits=z[group] + x * z[20]).log_prob(y).sum()

        result = torch_ngd.fit(potential, torch.zeros(21), progress=False)
        return path.factors_of(result._target.potential, result.loc).others[0].count

    assert rows_of(x) == 60  # The outcome enters only through a linear term.
    assert rows_of(x + 1e-15 * torch.arange(600)) > 450


def test_bounded_effects_of_small_groups_are_right_as_they_are_reported(monkeypatch):
    monkeypatch.setattr("torch_ngd._base.costs.QUICK_CHAINS", 0)
    y = torch.poisson(torch.rand(40) * 2)

    def model():
        rate = pyro.sample("rate", dist.Gamma(400.0, 400.0))
        with pyro.plate("groups", len(y)):
            pyro.sample("y", dist.Poisson(pyro.sample("frailty", dist.Gamma(1.0, rate))), obs=y)

    found = fit_model(model).refine(progress=False).summary()["frailty"]
    assert max(errors(found["mean"], found["sd"], (1 + y) / 2, (1 + y).sqrt() / 2)) < 0.15


@pytest.mark.filterwarnings("ignore::torch_ngd.ConvergenceWarning")
def test_rows_that_a_loop_observes_one_by_one_are_one_family():
    y = torch.poisson(3 * torch.rand(8))

    def model():
        level = normal("level", pyro.sample("spread", dist.HalfNormal(1.0)), 8)
        for day, count in enumerate(y):
            pyro.sample(f"y_{day}", dist.Poisson(level[day].exp()), obs=count)

    potential, loc = fit_model(model, max_steps=1)._potential, torch.randn(9)
    (rows,) = (factors := path.factors_of(potential, loc)).others
    found = FactorObjective(potential, factors).moments(Gaussian(loc, DensePrecision([1e-4 * torch.eye(9)])), 1)
    assert rows.count == 8
    close(found.gradient, potential.plain(loc[None], True)[1][0], 1e-5)


@pytest.mark.parametrize("fault", ["too dear", "no convergence"])
def test_a_fit_whose_factors_fail_goes_on_without_them(fault, eagerly, monkeypatch):
    y = torch.bernoulli(torch.rand(12, 1).expand(-1, 8))

    def too_dear(*_):
        raise path.TooDearError("they are too dear")

    with torch_ngd.set_fast_paths(False):
        plain = fit_model(one_way, (y,))
    name, method = ("_rule_level", too_dear) if fault == "too dear" else ("audit", lambda *_: "it is wrong")
    monkeypatch.setattr(FactorObjective, name, method)
    result = fit_model(one_way, (y,))
    assert result.converged and max(gaussian_errors(result, plain)) < 0.1


def test_a_small_fit_that_drags_on_goes_over_to_factors_only_if_they_give_it_a_good_start(monkeypatch):
    y = torch.bernoulli(torch.rand(12, 1).expand(-1, 8))
    monkeypatch.setattr(Router, "_first_dense_step", lambda self, points=None: 5 * costs.SLIGHT_STEP if points else 0)
    assert fit_model(one_way, (y,)).evaluation.path == "factors"
    monkeypatch.setattr(costs, "BETTER_START", 0)
    assert fit_model(one_way, (y,)).evaluation.path != "factors"
