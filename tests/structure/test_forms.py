"""The same model, written another way, takes the same route and gets the same answer."""

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.infer.reparam import LocScaleReparam

import torch_ngd
from torch_ngd._compiler.native.kernel import Kernel
from torch_ngd._compiler.program.gradient import differentiated
from torch_ngd._compiler.program.merging import merged
from torch_ngd._compiler.program.tracing import trace
from torch_ngd._core.control.ladder import ACCURACY, MAX_LENIENCY
from torch_ngd._factors.scales import find_scales
from torch_ngd.pyro import AutoPrecisionNormal

from ..helpers import close, errors, fit_model, guide_kl, linear_data, linear_model, linear_posterior, run_svi

GROUPS = 410


def moments(result):
    return result.loc, result.covariance.diagonal().sqrt()


@pytest.mark.filterwarnings("ignore:Sparse CSR", "ignore::torch_ngd.PerformanceWarning")
@pytest.mark.parametrize("seed", range(3))
def test_a_random_hierarchy_in_several_forms_has_one_route_and_one_answer(seed):
    torch.manual_seed(seed)
    who = torch.cat([torch.arange(GROUPS), torch.randint(GROUPS, (int(torch.randint(800, 1600, ())),))])
    y = torch.poisson((1.5 + (0.3 + 0.4 * torch.rand(())) * torch.randn(GROUPS))[who].exp())
    one_hot = torch.nn.functional.one_hot(who).double()
    sparse = one_hot.to_sparse_csr()

    def model(pick, batch=None):
        base, spread = pyro.sample("base", dist.LogNormal(0.0, 2.0)), pyro.sample("spread", dist.HalfNormal(1.0))
        with pyro.plate("groups", GROUPS):
            factor = pyro.sample("factor", dist.LogNormal(0.0, spread))
        with pyro.plate("rows", len(y), subsample_size=batch) as rows:
            pyro.sample("y", dist.Poisson(base * pick(factor)[rows]), obs=y[rows])

    forms = [
        (lambda u: u[who],),
        (lambda u: u[who], 64),
        (lambda u: one_hot @ u,),
        (lambda u: u @ one_hot.T,),
        (lambda u: (sparse @ u.log()).exp(),),
        (lambda u: torch.nn.functional.linear(u[None], sparse)[0],),
        (lambda u: torch.cat([torch.ones(1), u])[who + 1],),
    ]
    first, *others = results = [fit_model(model, form) for form in forms]
    assert {(each.evaluation.path, each.structure, each.converged) for each in results} == {("factors", "sparse", True)}
    # Each may be off by the error at which its cubature stops.
    assert max(max(errors(*moments(each), *moments(first))) for each in others) < 2 * ACCURACY * MAX_LENIENCY


def test_a_level_that_is_fixed_by_cat_is_read():
    y = torch.poisson(torch.full((GROUPS + 1, 3), 4.0))

    def model(fixed_rows):
        others = pyro.sample("others", dist.Gamma(3.0, 1.0).expand([GROUPS]).to_event(1))
        rate = torch.cat([torch.ones(1), others])[not fixed_rows :, None]
        pyro.sample("y", dist.Poisson(rate.expand(-1, 3)).to_event(2), obs=y[not fixed_rows :])

    fixed, without = fit_model(model, (True,)), fit_model(model, (False,))
    assert fixed.evaluation.path == "factors" and max(errors(*moments(fixed), *moments(without))) < 0.01
    close(fixed.losses[-1] - without.losses[-1], -dist.Poisson(1.0).log_prob(y[0]).sum(), 0.01)


def held(function, size):
    return find_scales(trace(function, torch.randn(size), torch.float64, True)).nonzero()[0].tolist()


def test_sds_are_found_in_one_site_or_in_a_loop():
    assert held(lambda x: (x[13:].view(-1, 13) / x[:13].exp()).square().sum() + x[:13].sum(), 13 * 30) == [*range(13)]
    assert held(lambda x: sum((x[day] - x[day - 1]) ** 2 / x[0].exp() for day in range(2, 40)), 40) == [0]


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("sparse", [None, True, False])
def test_long_running_sums_are_sparse_and_exact(order, sparse, tmp_path):
    days, units = 420, torch.eye(420)
    design = 0.1**order * (units.cumsum(0) if order == 1 else units.cumsum(0).cumsum(0))
    y = design @ torch.randn(days) + torch.randn(days)

    def model():
        path = pyro.sample("steps", dist.Normal(0.0, 1.0).expand([days]).to_event(1))
        for _ in range(order):
            path = (0.1 * path).cumsum(0)
        pyro.sample("y", dist.Normal(path, 1.0).to_event(1), obs=y)

    covariance, result = (units + design.T @ design).inverse(), fit_model(model, sparse=sparse)
    result.save(tmp_path / "result.pt")
    for each in (result, torch_ngd.load(tmp_path / "result.pt").attach(model)):
        assert each.evaluation.path == "factors"
        close(each.loc, covariance @ design.T @ y, 1e-5)
        close(each.covariance, covariance, 1e-5)
        close(each.summary()["steps"]["sd"], covariance.diagonal().sqrt(), 1e-5)
        close(each.guide._twin().double().get_posterior().variance, covariance.diagonal(), 1e-5)
    assert sparse is False or (tmp_path / "result.pt").stat().st_size < 100_000


@pytest.mark.parametrize("seed", range(4))
def test_merging_equal_rows_shrinks_a_mixture_and_leaves_its_density(seed):
    torch.manual_seed(seed)
    answers, kind = torch.randint(2, (5000, 1, 4)).double(), torch.randint(3, (5000,))

    def mixture(x):
        logits, shares = x[:12].view(3, 4), x[12:].view(3, 3).log_softmax(1)
        return ((answers * logits - logits.exp().log1p()).sum(2) + shares[kind]).logsumexp(1).sum()

    points = torch.randn(3, 21)
    program = merged(trace(mixture, points[0], torch.float64, True))
    found = Kernel(differentiated(program))(points)
    assert max(node.size for node in program.nodes) < 500
    close(found["value"][:, 0], torch.vmap(mixture)(points), 1e-8)
    close(found["gradient"], torch.vmap(torch.func.grad(mixture))(points), 1e-8)


def one_way(y, batch=None):
    with pyro.plate("groups", len(y), subsample_size=batch) as rows:
        pyro.sample("y", dist.Normal(pyro.sample("level", dist.Normal(0.0, 2.0)), 1.0), obs=y[rows])


def test_local_latents_in_a_subsampled_plate_are_fitted_whole():
    y = torch.randn(30)
    result = fit_model(one_way, (y, 7))
    assert result.diagnose().reliable and result.predict((y, 7), count=3)["y"].shape == (3, 30)
    guide = AutoPrecisionNormal(one_way)
    run_svi(one_way, guide, 4, y, 7)
    for loc in (result.loc, guide.loc):
        close(loc, 0.8 * y, 1e-6)
    with pytest.raises(ValueError, match="stochastic unset"):
        fit_model(one_way, (y, 7), stochastic=True)


def test_an_svi_loop_takes_all_the_rows_too():
    data = linear_data(500)
    guide = AutoPrecisionNormal(linear_model)
    assert run_svi(linear_model, guide, 4, *data, 50).converged and guide_kl(guide, linear_posterior(*data)) < 1e-6


@pytest.mark.parametrize("fault", ["scaled by hand", "batch in a shape"])
def test_a_model_that_all_the_rows_would_change_stays_on_minibatches(fault):
    y = 1 + torch.randn(400)

    def model():
        mean = pyro.sample("mean", dist.Normal(0.0, 10.0))
        with pyro.plate("rows", 400, subsample_size=100) as rows:
            batch = y[rows] if fault == "scaled by hand" else y[rows].reshape(100)
        pyro.factor("y", 4 * dist.Normal(mean, 1.0).log_prob(batch).sum())

    assert max(errors(*moments(fit_model(model)), y.mean(), 0.05)) < 0.3


def test_learned_scales_keep_the_factors_and_reach_the_best_evidence():
    y = 2 * torch.randn(GROUPS, 1) + 0.5 * torch.randn(GROUPS, 4)

    def model():
        spread, noise = pyro.param("scales", torch.ones(2), constraint=dist.constraints.positive)
        level = pyro.sample("level", dist.Normal(0.0, spread).expand([GROUPS, 1]).to_event(2))
        pyro.sample("y", dist.Normal(level, noise).expand(y.shape).to_event(2), obs=y)

    result, within = fit_model(model), y.var(1).mean()
    assert result.evaluation.path == "factors" and result.converged
    close(result.params["scales"] / torch.stack([y.mean(1).square().mean() - within / 4, within]).sqrt(), 1, 0.01)


def test_a_learned_centring_keeps_the_factors():
    y = torch.randn(GROUPS, 1) + torch.randn(GROUPS, 4)

    def model():
        spread = pyro.sample("spread", dist.HalfNormal(2.0))
        with pyro.plate("groups", GROUPS):
            pyro.sample(
                "y", dist.Normal(pyro.sample("level", dist.Normal(0.0, spread))[:, None], 1.0).to_event(1), obs=y
            )

    result = fit_model(pyro.poutine.reparam(model, {"level": LocScaleReparam()}))
    assert result.evaluation.path == "factors" and result.converged
    close(result.summary()["spread"]["mean"], (y.mean(1).square().mean() - 0.25).sqrt(), 0.02)


@pytest.mark.parametrize("vague", [1, 2])
def test_vague_means_cost_neither_the_factors_nor_a_proper_posterior(vague):
    torch.set_default_dtype(torch.float32)
    y = torch.randn(GROUPS, 1) + torch.randn(8) + torch.randn(GROUPS, 8)

    def effects(name, count, width):
        centre, spread = (
            pyro.sample(f"{name}_mean", dist.Normal(0.0, width)),
            pyro.sample(f"{name}_sd", dist.HalfNormal(2.0)),
        )
        return pyro.sample(name, dist.Normal(centre, spread).expand([count]).to_event(1))

    def model():
        mean = effects("row", GROUPS, 1e6)[:, None] + effects("column", 8, 1e6 if vague == 2 else 1.0)
        pyro.sample("y", dist.Normal(mean, 1.0).to_event(2), obs=y)

    result = fit_model(model)
    assert result.converged and (result.evaluation.path == "factors" or "very wide prior" in result.summary().verdict)
    assert vague == 2 or result.evaluation.path == "factors"
    close(result.summary()["row_sd"]["mean"], (y.mean(1).var() - 1 / 8).sqrt(), 0.05)


def test_a_deterministic_site_may_be_empty():
    def model():
        pyro.deterministic("nothing", pyro.sample("x", dist.Normal(0.0, 1.0)) * torch.zeros(0))

    assert fit_model(model).summary()["nothing"]["mean"].shape == (0,)
