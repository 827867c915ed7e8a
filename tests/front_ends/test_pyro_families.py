"""A walk through all of `pyro.distributions` and `pyro.infer.reparam`, against quadrature and importance sampling."""

import inspect
import warnings

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from pyro.infer import reparam

from ..families import DATA, NO_DENSITY, chain
from ..families import FAMILIES as ALL_FAMILIES
from ..helpers import errors, fit_model

pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning", "ignore:Singular sample")
FAMILIES = {name: family for name, family in ALL_FAMILIES.items() if hasattr(dist, name)}
TRUTH, ROWS = 0.3, 4
NO_PLATE = dict.fromkeys(
    ["AVFMultivariateNormal", "OMTMultivariateNormal", "OneOneMatching", "OneTwoMatching", "SpanningTree", "LKJ",
     "LKJCorrCholesky", "CoalescentTimes", "CoalescentTimesWithRate", "GroupedNormalNormal", "SoftAsymmetricLaplace"],
    "Pyro cannot expand it over a plate",
)  # fmt: skip
NO_GRADIENT = {"GaussianScaleMixture": "Pyro's log_prob overwrites a tensor that its own gradient needs"}
NO_PRIOR = {
    **dict.fromkeys(["GaussianScaleMixture", "Rejector"], "no declared support"),
    **dict.fromkeys(["ProjectedNormal", "VonMises3D"], "no bijection covers a sphere"),
    **dict.fromkeys(["CoalescentTimes", "CoalescentTimesWithRate"], "no bijection reaches its support"),
    **dict.fromkeys(["OneOneMatching", "OneTwoMatching"], "discrete"),
    "GroupedNormalNormal": "its declared shape is not that of its values",
}


def test_every_class_has_its_place():
    kinds = (torch.distributions.Distribution, dist.Distribution)
    found = {name for name, item in vars(dist).items() if inspect.isclass(item) and issubclass(item, kinds)}
    assert found <= {*FAMILIES, *NO_DENSITY}
    assert set(reparam.__all__) <= {*REPARAMS, *TESTED_ELSEWHERE}


def moments(values, log_weights):
    weights = log_weights.softmax(0).reshape(-1, *[1] * (values.dim() - 1))
    mean = (weights * values).sum(0)
    return mean, (weights * (values - mean) ** 2).sum(0).sqrt()


@pytest.mark.parametrize(
    ("name", "plated"),
    [(name, p) for name in FAMILIES if name not in NO_GRADIENT for p in (False, True)[: 2 - (name in NO_PLATE)]],
)
def test_as_a_likelihood(name, plated):
    family = FAMILIES[name]
    draw = DATA.get(name) or family(torch.tensor(TRUTH)).sample
    rows = [draw().clone() for _ in range(ROWS if plated else 1)]

    def model():
        u = pyro.sample("u", dist.Normal(0.0, 0.5))
        if not plated:
            return pyro.sample("y", family(u), obs=rows[0])
        with pyro.plate("rows", ROWS):
            return pyro.sample("y", family(u), obs=torch.stack(rows))

    result, grid = fit_model(model), torch.linspace(-2.5, 2.5, 61)
    densities = torch.stack([sum(family(u).log_prob(row).sum() for row in rows) - 2 * u**2 for u in grid])
    assert max(errors(result.loc, result.covariance.sqrt()[0], *moments(grid, densities))) < 0.1


def is_continuous(name):
    return name not in NO_PRIOR and not FAMILIES[name](torch.tensor(TRUTH)).support.is_discrete


with warnings.catch_warnings():
    warnings.simplefilter("ignore")
    PRIORS = [name for name in FAMILIES if is_continuous(name)]


@pytest.mark.parametrize("name", PRIORS)
def test_as_a_prior(name):
    prior = FAMILIES[name](torch.tensor(TRUTH))
    draws = torch.stack([DATA[name]() for _ in range(500)]) if name in DATA else prior.sample((4000,))
    centre, spread = draws.median(0).values, draws.quantile(0.8, 0) - draws.quantile(0.2, 0)
    likelihood = dist.Normal(centre, 0.2 * spread + 1e-9).to_event(centre.dim())

    def model():
        pyro.factor("data", likelihood.log_prob(pyro.sample("x", prior)))

    found = fit_model(model).summary()["x"]
    # Quadrature by importance sampling, from a wider copy of the likelihood where the support has volume.
    if name in DATA or prior.support.event_dim == 0:
        proposal = dist.Normal(centre, 0.25 * spread).to_event(centre.dim())
        draws = proposal.sample((3000,))
        draws = draws[prior.support.check(draws).reshape(len(draws), -1).all(1)]
        weights = torch.stack([prior.log_prob(x) for x in draws]) if name in NO_PLATE else prior.log_prob(draws)
        weights = weights + likelihood.log_prob(draws) - proposal.log_prob(draws)
    else:
        draws = prior.sample((50_000,))
        weights = likelihood.log_prob(draws)
    (mean, sd), varies = moments(draws, weights), spread > 1e-6
    assert max(errors(found["mean"][varies], found["sd"][varies], mean[varies], sd[varies])) < 0.25


@pytest.mark.parametrize("name", NO_PRIOR)
def test_what_cannot_be_a_prior_is_refused_by_name(name):
    with pytest.raises(ValueError, match="'x'"):
        fit_model(lambda: pyro.sample("x", FAMILIES[name](torch.tensor(TRUTH))))


def test_a_distribution_without_a_density_is_named():
    with pytest.raises(ValueError, match=r"'y', LinearHMM.*reparam"):
        fit_model(lambda: pyro.sample("y", chain(dist.LinearHMM, pyro.sample("u", dist.Normal(0.0, 1.0))), obs=ones))


ones = torch.ones(4, 1, dtype=torch.float64)


def series(u):
    return dist.Normal(u * torch.ones(4), 1.0).to_event(1)


def shifted(u):
    return dist.TransformedDistribution(dist.Normal(0.0, 1.0), dist.transforms.AffineTransform(u, 2.0))


def heavy_chain(u):
    noise = dist.Normal(torch.zeros(1), 1.0).to_event(1)
    step = dist.StudentT(20.0, u[None], 0.5).to_event(1)
    return dist.LinearHMM(noise, 0.7 * torch.eye(1), step, torch.eye(1), noise, duration=4)


# A reparameteriser, the distribution that it acts on, and whether it can take an observed site.
REPARAMS = {
    "AutoReparam": (reparam.AutoReparam(centered=0.0), FAMILIES["Normal"], False),
    "ConjugateReparam": (reparam.ConjugateReparam(dist.Gamma(2.0, 1.0)), lambda u: dist.Gamma(5.0, u.exp()), False),
    "DiscreteCosineReparam": (reparam.DiscreteCosineReparam(), series, True),
    "GumbelSoftmaxReparam": (reparam.GumbelSoftmaxReparam(), FAMILIES["RelaxedOneHotCategorical"], False),
    "HaarReparam": (reparam.HaarReparam(), series, True),
    "LatentStableReparam": (reparam.LatentStableReparam(), FAMILIES["Stable"], False),
    "LinearHMMReparam": (reparam.LinearHMMReparam(trans=reparam.StudentTReparam()), heavy_chain, True),
    "LocScaleReparam": (reparam.LocScaleReparam(0.0), FAMILIES["Normal"], True),
    "MinimalReparam": (reparam.MinimalReparam(), FAMILIES["ProjectedNormal"], False),
    "ProjectedNormalReparam": (reparam.ProjectedNormalReparam(), FAMILIES["ProjectedNormal"], False),
    "SplitReparam": (reparam.SplitReparam([1, 3], -1), series, True),
    "StableReparam": (reparam.StableReparam(), lambda u: dist.Stable(1.8, 0.3, 1.0, u), True),
    "StudentTReparam": (reparam.StudentTReparam(), FAMILIES["StudentT"], True),
    "SymmetricStableReparam": (reparam.SymmetricStableReparam(), FAMILIES["Stable"], True),
    "TransformReparam": (reparam.TransformReparam(), shifted, False),
    "UnitJacobianReparam": (reparam.UnitJacobianReparam(dist.transforms.HaarTransform()), series, True),
}
TESTED_ELSEWHERE = {
    "NeuTraReparam": "needs a trained guide; see test_pyro_svi",
    "StructuredReparam": "needs a trained AutoStructured; see below",
}


@pytest.mark.filterwarnings("ignore:.*does not commute")
@pytest.mark.parametrize("plated", [False, True])
@pytest.mark.parametrize(
    ("name", "observed"), [(name, seen) for name, entry in REPARAMS.items() for seen in (False, True)[: 1 + entry[2]]]
)
def test_a_reparameteriser_keeps_the_posterior(name, observed, plated):
    strategy, family, _ = REPARAMS[name]
    shape = (2,) * plated
    data = family(torch.tensor(TRUTH)).sample((201,)).median(0).values.expand(shape + family(ones[0, 0]).event_shape)

    def site(u):
        config = strategy if isinstance(strategy, reparam.strategies.Strategy) else {"x": strategy}
        with poutine.reparam(config=config):
            x = pyro.sample("x", family(u), obs=data if observed else None)
        if not observed:
            pyro.sample("y", dist.Normal(x, 1.0).to_event(data.dim() - plated), obs=data)

    def model():
        u = pyro.sample("u", dist.Normal(0.0, 0.5))
        if not plated:
            return site(u)
        with pyro.plate("rows", 2):
            return site(u)

    found, grid = fit_model(model).summary()["u"], torch.linspace(-2.5, 2.5, 31)
    row = data[0] if plated else data

    def evidence(u):
        # A Student-t of 20 degrees is all but normal.
        fn = chain(dist.GaussianHMM, u) if name == "LinearHMMReparam" else family(u)
        if observed:
            return fn.log_prob(row)
        torch.manual_seed(0)
        return dist.Normal(fn.sample((4000,)), 1.0).log_prob(row).reshape(4000, -1).sum(1).logsumexp(0)

    exact = moments(grid, torch.stack([(1 + plated) * evidence(u) - 2 * u**2 for u in grid]))
    assert max(errors(found["mean"], found["sd"], *exact)) < 0.2


def test_a_model_reparameterised_by_a_structured_guide():
    def model():
        pyro.sample("y", dist.Normal(pyro.sample("x", dist.Normal(0.0, 1.0)), 1.0), obs=torch.tensor(2.0))

    guide = pyro.infer.autoguide.AutoStructured(model, conditionals="normal", dependencies="linear")
    guide()
    guide.requires_grad_(False)
    found = fit_model(reparam.StructuredReparam(guide).reparam(model)).summary()["x"]
    # Pyro keeps the density of the guide's noise, so the guide's own Gaussian joins the posterior.
    precision = 2 + guide.scales.x[0] ** -2
    exact = (2 + guide.locs.x[0] / guide.scales.x[0] ** 2) / precision, precision**-0.5
    assert max(errors(found["mean"], found["sd"], *exact)) < 0.05
