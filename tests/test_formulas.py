"""Each dense formula alone, against explicit algebra, autograd, quadrature or a peer."""

import math

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import scipy.sparse as sp
import scipy.stats
import torch

from torch_ngd._chains import mixing
from torch_ngd._core.algebra.blocks import BlockPrecision, BlockRoot, Blocks
from torch_ngd._core.algebra.dense import DensePrecision
from torch_ngd._core.algebra.gaussian import Gaussian
from torch_ngd._core.integration.objective import DenseObjective
from torch_ngd._core.integration.potential import Potential
from torch_ngd._core.options import Options
from torch_ngd._factors import design, path
from torch_ngd._factors.conditional import ConditionalFitter
from torch_ngd._factors.families import BlackBox
from torch_ngd._factors.objective import FactorObjective
from torch_ngd._factors.small_groups import SmallGroups
from torch_ngd._refine import evidence
from torch_ngd._refine import mixture as mixtures
from torch_ngd._refine.mixture import Mixture
from torch_ngd._refine.nesting import skews
from torch_ngd._refine.nesting.structures import SparseStructure, Split
from torch_ngd._refine.posterior import Draws
from torch_ngd._sparse_algebra import ldl
from torch_ngd._sparse_algebra.cholesky import Cholesky
from torch_ngd._sparse_algebra.pattern import Pattern
from torch_ngd._sparse_algebra.precision import SparsePrecision
from torch_ngd._sparse_algebra.sums import RunningSums, SummedPrecision, from_entries
from torch_ngd._verdict.checks import importance, pareto
from torch_ngd._verdict.checks.importance import Pool, systematic_resample

from .helpers import close, fit_model, quadratic, random_precision

SIZE, LIKE = 12, torch.empty(0, dtype=torch.float64)


def chain(size=SIZE, directions=None, ridge=0.5):
    """A tridiagonal precision, perhaps with terms of low rank, and the same as a dense matrix."""
    pattern, links = Pattern(size, np.arange(1, size), np.arange(size - 1), directions=directions), torch.rand(size - 1)
    differences = torch.eye(size).diff(dim=0)
    matrix = differences.T * (1 + links) @ differences + ridge * torch.eye(size)
    weights = 1 + np.arange(len(pattern.directions))
    values = np.r_[matrix.numpy()[pattern.rows, pattern.columns], weights]
    matrix += 0 if directions is None else torch.from_numpy(directions.T * weights @ directions)
    return SparsePrecision(pattern, values, LIKE), matrix


def with_a_dense_tail():
    rows, columns = np.tril_indices(110)
    matrix = random_precision(120)
    matrix[110:] = matrix[:, 110:] = 0
    matrix[110:, 110:], matrix[115, 3], matrix[3, 115] = torch.eye(10), 0.1, 0.1
    pattern = Pattern(120, np.r_[rows, 115], np.r_[columns, 3])
    return SparsePrecision(pattern, matrix.numpy()[pattern.rows, pattern.columns], LIKE), matrix


def crossed():
    """Effects that meet only a dense tail, and a grid whose elimination fills in."""
    size, cells = 190, torch.arange(30).view(5, 6)
    links = [
        torch.stack([a.flatten(), b.flatten()]) for a, b in ((cells[1:], cells[:-1]), (cells[:, 1:], cells[:, :-1]))
    ]
    links += [
        torch.stack([torch.randint(90, size, (180,)), torch.arange(30, 90).repeat(3)]),
        90 + torch.tril_indices(100, 100, -1),
    ]
    rows, columns = torch.cat(links, 1)
    matrix = torch.zeros(size, size).index_put((rows, columns), torch.randn(len(rows)))
    matrix += matrix.T + torch.diag(1 + (matrix + matrix.T).abs().sum(1))
    pattern = Pattern(size, rows.numpy(), columns.numpy())
    return SparsePrecision(pattern, matrix.numpy()[pattern.rows, pattern.columns], LIKE), matrix


def summed():
    """Two walks, of different lengths."""
    levels, matrix = chain()
    sums, factors = torch.block_diag(torch.eye(2), torch.ones(4, 4), torch.ones(6, 6)).tril(), 0.5 + torch.rand(SIZE)
    precision = SummedPrecision(levels, RunningSums(SIZE, [np.arange(2, 6)[None], np.arange(6, SIZE)[None]]), factors)
    return precision, (sums / factors).T @ matrix @ (sums / factors)


def blocks():
    places, roots = torch.tensor([[0, 5, 2], [7, 8, 1]]), torch.rand(2, 3, 3).triu() + torch.eye(3)
    diagonal, stretches = 0.5 + torch.rand(SIZE), torch.tensor([3.0, 0.4])
    ridges, root = torch.linalg.qr(torch.randn(SIZE, 2)).Q.T, torch.diag(diagonal)
    root[places[:, :, None], places[:, None]] = roots
    root = root @ (torch.eye(SIZE) + ridges.T * (stretches - 1) @ ridges)
    return BlockPrecision(BlockRoot(diagonal, [Blocks(places, roots)]), ridges, stretches), (root @ root.T).inverse()


def dense():
    matrix = random_precision(SIZE)
    return DensePrecision([torch.linalg.cholesky(matrix.inverse())]), matrix


PRECISIONS = {
    "dense": dense,
    "sparse": chain,
    "a dense tail": with_a_dense_tail,
    "crossed": crossed,
    "low rank": lambda: chain(directions=torch.randn(2, SIZE).numpy()),
    "a gauge fixed by low rank": lambda: chain(directions=np.ones((1, SIZE)), ridge=0.0),
    "summed": summed,
    "blocks": blocks,
}


def assert_is(precision, matrix):
    identity, covariance = torch.eye(len(matrix)), matrix.inverse()
    root = precision.colour(identity).T
    close(root @ root.T, covariance, 1e-8)
    close(precision.whiten(identity), root, 1e-8)
    close(precision.times(identity), matrix, 1e-8)
    close(precision.sd, covariance.diagonal().sqrt(), 1e-8)
    close(precision.log_det, matrix.logdet(), 1e-8)
    close(precision.densely().dense_precision(), matrix, 1e-7)
    entropy = dist.MultivariateNormal(identity[0], precision_matrix=0.5 * (matrix + matrix.T)).entropy()
    close(Gaussian(identity[0], precision).entropy, entropy, 1e-8)


@pytest.mark.parametrize("kind", PRECISIONS)
def test_every_precision_is_its_matrix_also_stretched_scaled_and_unpacked(kind):
    precision, matrix = PRECISIONS[kind]()
    factors = 0.5 + torch.rand(len(matrix))
    assert_is(precision, matrix)
    assert_is(precision.stretched(factors), matrix / factors / factors[:, None])
    assert_is(precision.scaled(3.0), matrix / 9)
    assert_is(precision.unpack(precision.pack()), matrix)
    if kind != "summed":
        assert_is(precision.uncorrelated(factors), torch.diag(factors**-2))
    if precision.structure == "sparse":
        assert_is(from_entries(precision.entries(), factors), matrix)
        close(precision.dual @ precision.matrix, len(matrix), 1e-7)
        close(precision.coo().to_dense(), matrix, 1e-8)


def test_independent_steps_have_their_precision_in_the_levels():
    sd = 0.5 + torch.rand(SIZE)
    assert_is(summed()[0].uncorrelated(sd), torch.diag(sd**-2))


def test_a_dense_tail_is_the_upper_triangle_row_by_row():
    values = np.arange(20.0)
    close(ldl.unpacked(values, 5)[np.triu_indices(5)], values[5:], 0)


def test_a_dense_tails_pivots_are_raised_to_their_floors():
    pattern = with_a_dense_tail()[0].pattern
    values = 0.01 * (pattern.rows == pattern.columns)
    close(Cholesky(pattern, values, np.full(pattern.size, 0.04)).pivots, 0.04, 1e-12)


def test_shifts_are_in_sds_and_log_sds():
    gaussian = Gaussian(torch.tensor([1.0, 2.0]), DensePrecision.diagonal(torch.tensor([2.0, 3.0])))
    close(gaussian.shifts(torch.tensor([6.0, 2.0]), torch.tensor([2.0, 6.0])), [2.5, math.log(2)], 1e-12)


@pytest.mark.parametrize("common", [0, 3, 50])
@pytest.mark.parametrize("same", [True, False])
def test_a_design_gives_its_matrixs_means_squares_and_covariances(common, same, monkeypatch):
    monkeypatch.setattr(design, "IN_CACHE", 64)
    size, rows, random = 70, 1100, np.random.default_rng(0)
    monomials = design.Monomials(np.zeros(size, np.int64), np.arange(size), size)
    matrices = random.standard_normal((2, rows, size)) * (random.random((2, rows, size)) < 0.04)
    matrices[..., :common] = random.standard_normal((2, rows, common))
    first, second = matrices[0], matrices[0 if same else 1]
    one = design.Design(sp.csr_array(first), monomials, False)
    coupling = design.Coupling(one, one if same else design.Design(sp.csr_array(second), monomials, False))
    at, weights, gradient = random.standard_normal(size), random.random(rows), np.zeros(size)
    close(one.means(at), first @ at, 1e-10)
    close(one.squares(at, weights, 3.0, gradient), weights @ (first @ at) ** 2, 1e-7)
    close(gradient, 6 * first.T @ (weights * (first @ at)), 1e-7)
    covariance = random_precision(size).numpy()
    pairs = covariance[coupling.first, coupling.second]
    close(coupling.covariances(pairs), (first @ covariance * second).sum(1), 1e-9)
    for slopes in (weights, weights - 0.5):
        close(coupling.pull_back(slopes) @ pairs, slopes @ coupling.covariances(pairs), 1e-7)


@pytest.mark.filterwarnings("ignore::torch_ngd.ConvergenceWarning")
def test_a_fit_given_its_scales_has_the_exact_evidence_and_its_slope():
    y, x = torch.randn(9), torch.randn(9, 4)

    def model():
        spread = pyro.sample("spread", dist.LogNormal(0.0, 1.0))
        raw = pyro.sample("raw", dist.Normal(0.5, 1.0).expand([4]).to_event(1))
        pyro.sample("y", dist.Normal(x @ (spread * raw), 0.7).to_event(1), obs=y)

    scale = torch.tensor(0.3, requires_grad=True)
    marginal = dist.MultivariateNormal(0.5 * scale.exp() * x.sum(1), (2 * scale).exp() * x @ x.T + 0.49 * torch.eye(9))
    (exact := marginal.log_prob(y) + dist.Normal(0, 1).log_prob(scale)).backward()
    result = fit_model(model, max_steps=1)
    found = ConditionalFitter(path.factors_of(result._potential, result.loc)).cold(np.r_[0.3], np.zeros(4), np.ones(4))
    close(found.evidence, exact.detach(), 1e-9)
    close(found.slope, scale.grad, 1e-9)


@pytest.mark.filterwarnings("ignore::torch_ngd.ConvergenceWarning")
def test_small_groups_have_the_moments_and_the_evidence_of_their_quadrature():
    """Loadings have both signs, and the last row has no effect."""
    group, loadings = torch.tensor([0, 0, 1, 2, 2, 2, 0]), torch.tensor([1.0, -0.5, -1.5, 0.8, 1.0, -0.3, 0.0])
    y, matrix = torch.tensor([0.0, 2, 0, 3, 1, 0, 2]), loadings[:, None] * torch.eye(3)[group]

    def model():
        spread = pyro.sample("spread", dist.LogNormal(0.0, 1.0))
        effect = pyro.sample("effect", dist.Normal(0.0, spread).expand([3]).to_event(1))
        pyro.sample("y", dist.Poisson((matrix @ effect).exp()).to_event(1), obs=y)

    scale, grid = torch.tensor(0.2, requires_grad=True), torch.linspace(-9, 9, 3001)
    rows = dist.Poisson((loadings[:, None] * grid).exp()).log_prob(y[:, None])
    joint = torch.zeros(3, len(grid)).index_add(0, group, rows) + dist.Normal(0, scale.exp()).log_prob(grid)
    (exact := (joint.logsumexp(1) + grid.diff()[0].log()).sum() + dist.Normal(0, 1).log_prob(scale)).backward()
    weights = joint.softmax(1).detach()
    mean = weights @ grid
    result = fit_model(model, max_steps=1)
    fitter = ConditionalFitter(factors := path.factors_of(result._potential, result.loc))
    fitter.groups = SmallGroups(factors)
    fitter.groups.level, found = 4, fitter.cold(np.r_[0.2], np.zeros(3), np.ones(3))
    for _ in range(12):  # Further than a node needs to go.
        moments = fitter.groups.expect(found.scales, found.loc, found.precision, 0)
        precision = SparsePrecision(factors.pattern, moments.curvature, LIKE)
        found = type(found)(found.scales, found.loc - moments.gradient / moments.curvature, None, precision=precision)
    close(found.loc, mean, 1e-3)
    close(precision.sd, (weights @ grid**2 - mean**2).sqrt(), 1e-3)
    close(Gaussian(mean, precision).entropy - moments.value, exact.detach(), 1e-3)
    close(-moments.slope, scale.grad, 1e-3)
    # With the effects integrated out and put back, nothing but the Gaussian is left.
    offset = np.array([0.3, -0.7, 0.5])
    (centre, _), (value, gradient) = (
        fitter.groups.collapsed(found.scales, found.loc, precision, found.loc + share * offset) for share in (0, 1)
    )
    close(value - centre, 0.5 * offset @ (precision.values * offset), 1e-9)
    close(gradient, precision.values * offset, 1e-9)


@pytest.mark.filterwarnings("ignore::torch_ngd.ConvergenceWarning")
def test_with_small_groups_integrated_out_the_others_have_their_marginal_gradient():
    y = torch.tensor([0.0, 0, 1, 4, 0, 2])

    def model():
        mean, spread = pyro.sample("mean", dist.Normal(0.0, 1.0)), pyro.sample("spread", dist.LogNormal(0.0, 1.0))
        effect = pyro.sample("effect", dist.Normal(0.0, spread).expand([6]).to_event(1))
        pyro.sample("y", dist.Poisson((mean + effect).exp()).to_event(1), obs=y)

    mean, grid = torch.tensor(0.4, requires_grad=True), torch.linspace(-9, 9, 3001)
    joint = dist.Poisson((mean + grid).exp()).log_prob(y[:, None]) - 0.5 * grid**2
    (0.5 * mean**2 - joint.logsumexp(1).sum()).backward()
    result, scales = fit_model(model, max_steps=1), np.zeros(1)
    fitter = ConditionalFitter(factors := path.factors_of(result._potential, result.loc, over=[1]))
    fitter.groups = SmallGroups(factors)
    fitter.groups.level = 4
    found = fitter.cold(scales, np.zeros(7), np.ones(7))
    # The effects are where the Gaussian expects them, given this mean.
    column = found.precision.solve(torch.eye(7)[0]).numpy()
    point = found.loc + column / column[0] * (0.4 - found.loc[0])
    close(fitter.groups.collapsed(scales, found.loc, found.precision, point)[1], np.r_[mean.grad, np.zeros(6)], 1e-3)


@pytest.mark.parametrize("curvature", ["gradient", "hessian", "value"])
def test_each_estimator_gives_a_quadratics_moments_whatever_its_level(curvature):
    (precision, matrix), hessian, (loc, mode) = dense(), random_precision(SIZE), torch.randn(2, SIZE)
    potential = Potential(lambda x: quadratic(mode, hessian)(x) + 1e3, torch.float64)
    potential.chunk = 50
    found = DenseObjective(potential, [SIZE], Options(curvature=curvature), 0).moments(Gaussian(loc, precision), 1)
    (root,) = precision.roots
    close(found.value, quadratic(mode, hessian)(loc) + 1e3 + 0.5 * (hessian @ matrix.inverse()).trace(), 1e-6)
    close(found.gradient, hessian @ (loc - mode), 1e-6)
    close(found.curvature.view(SIZE, SIZE), root.T @ hessian @ root, 1e-6)


def test_a_skewed_effect_is_drawn_with_the_quantiles_of_its_density():
    shape, scores = 3.0, skews.density_scores()
    exact = scipy.stats.loggamma(shape)
    excess = -torch.from_numpy(exact.logpdf(exact.mean() + exact.std() * scores.numpy())) - 0.5 * scores**2
    found = skews.Skews.of(torch.tensor([1]), torch.tensor([2.0]), excess[None])
    levels = torch.tensor([0.002, 0.1, 0.5, 0.9, 0.998])
    normal, wanted = torch.special.ndtri(levels), torch.from_numpy((exact.ppf(levels) - exact.mean()) / exact.std())
    gaussian = Gaussian(torch.tensor([0.0, 5.0]), DensePrecision.diagonal(torch.tensor([1.0, 2.0])))
    points = gaussian.at(torch.stack([normal, normal], 1))
    close(found.reshaped(gaussian, torch.tensor([1.0, 0.25]), points), torch.stack([normal, 5 + 2 * wanted], 1), 0.03)
    close(found.quantile_shifts(levels, torch.tensor([2.0]))[:, 0], 2 * (wanted - normal), 0.03)
    close(found.quantile_shifts(levels, torch.tensor([4.0]))[:, 0], 0.5 * (wanted - normal), 0.01)


def test_a_mixtures_moments_and_quantiles_are_those_of_its_components_and_its_draws(monkeypatch):
    (first, one), (second, other) = chain(3), chain(3, ridge=2.0)
    weights, locs = torch.tensor([0.3, 0.7]), torch.randn(2, 4)
    covariances = torch.stack([torch.block_diag(torch.tensor([[0.25]]), each.inverse()) for each in (one, other)])
    parts = torch.stack([first.matrix, second.matrix]), Split.of([0], locs[0]), SparseStructure(first.pattern, LIKE)
    mixture = Mixture(weights, locs, covariances.diagonal(0, 1, 2).sqrt(), *parts)
    offsets = locs - weights @ locs
    covariance = torch.einsum("k,kij->ij", weights, covariances + offsets[:, :, None] * offsets[:, None])
    close(mixture.covariance(torch.arange(4)), covariance, 1e-10)
    close(mixture.sd, covariance.diagonal().sqrt(), 1e-10)
    close(mixture.blocks(torch.tensor([[0, 1], [2, 3]])), torch.stack([covariance[:2, :2], covariance[2:, 2:]]), 1e-10)
    assert_is(
        mixture.gaussian(Gaussian(locs[0], DensePrecision.diagonal(torch.ones(4)))).precision, covariance.inverse()
    )
    levels = torch.tensor([0.02, 0.5, 0.9])
    shares = weights @ torch.special.ndtr((mixture.quantiles(levels)[:, None] - locs) / mixture.sds)
    close(shares, levels[:, None].expand(-1, 4), 1e-5)
    draws = torch.cat(list(mixture.draws(100_000, torch.Generator().manual_seed(0))))
    close(draws.T.cov(), covariance, 0.04)
    close(draws.mean(0), weights @ locs, 0.02)
    # With no work to spare, the heavier node lends its correlations to both.
    monkeypatch.setattr(mixtures, "COVARIANCE_WORK", 0)
    monkeypatch.setattr(mixtures, "FEWEST_NODES", 1)
    stretches = (weights @ mixture.sds**2).sqrt() / mixture.sds[1]
    expected = (weights * offsets.T) @ offsets + covariances[1] * stretches * stretches[:, None]
    close(mixture.covariance(torch.arange(4)), expected, 1e-10)


def test_quantiles_are_found_across_a_gap_between_the_components():
    weights, locs, sds = torch.tensor([0.2, 0.5, 0.3]), torch.tensor([[-30.0], [5], [40]]), torch.ones(3, 1)
    found = mixtures._normal_mixture_quantiles(weights, locs, sds, torch.tensor([0.1, 0.45, 0.85]))
    close(found, locs, 1e-4)


def test_few_stored_draws_give_their_sds_with_the_fits_correlations():
    (precision, matrix), points = dense(), torch.randn(15, SIZE)
    found = Draws(points).gaussian(Gaussian(points[0], precision))
    stretches = points.std(0, correction=0) / precision.sd
    assert_is(found.precision, matrix / stretches / stretches[:, None])
    close(Draws(points).quantiles(torch.tensor([0.5])), points.median(0).values[None], 0)


def test_draws_that_lie_in_a_plane_keep_their_covariance():
    points = torch.cat([plane := torch.randn(64, 2), plane @ torch.randn(2, 10)], 1)
    found = Draws(points).gaussian(Gaussian(points[0], DensePrecision.diagonal(torch.ones(12))))
    close(found.precision.sd, points.std(0, correction=0), 1e-6)
    close(found.at(torch.randn(100_000, 12)).T.corrcoef(), points.T.corrcoef(), 0.02)


def test_chains_that_agree_on_a_mean_but_not_on_a_spread_have_not_mixed():
    draws = torch.randn(1000, 8, 1) * torch.tensor([0.2, 2.0]).repeat(4)[:, None]
    effective, r_hat, _ = mixing.mixing(draws)
    assert effective < 100 and r_hat > 1.1


def test_among_many_unknowns_the_effective_draws_are_neither_flattered_nor_lost_to_chance():
    draws = torch.randn(200, 8, 2000)
    for step in range(1, len(draws)):
        draws[step] = 0.9 * draws[step - 1] + 0.19**0.5 * draws[step]
    assert 0.25 < mixing.mixing(draws)[0] / (1600 * 0.1 / 1.9) < 1


@pytest.mark.filterwarnings("ignore::torch_ngd.ConvergenceWarning")
def test_a_term_that_does_not_factor_has_autograds_mean_curvature():
    size = 2 * SIZE + 1

    def term(x):
        return 3 * (1 + x[:SIZE].square().sum(-1)).sqrt()

    def model():
        pyro.factor("term", -term(pyro.sample("x", dist.Normal(0.0, 1.0).expand([size]).to_event(1))))

    potential, loc = fit_model(model, max_steps=1)._potential, 0.5 * torch.randn(size)
    factors = path.factors_of(potential, loc)
    assert any(isinstance(family, BlackBox) for family in factors.others)
    gaussian = Gaussian(loc, DensePrecision([0.2 * torch.eye(size)]))
    hessians = torch.vmap(torch.func.hessian(term))(gaussian.at(torch.randn(4000, size)))
    found = FactorObjective(potential, factors).moments(gaussian, 2).curvature.view(size, size) / 0.2**2
    close(found, hessians.mean(0) + torch.eye(size), 0.05)


@pytest.mark.filterwarnings("ignore::torch_ngd.ConvergenceWarning")
def test_factors_seen_at_one_point_give_their_taylor_expansion_at_another():
    x, y = 0.5 * torch.randn(9, 4), torch.randint(4, (9,)).double()

    def model():
        spread = pyro.sample("spread", dist.LogNormal(0.0, 1.0))
        effect = pyro.sample("effect", dist.Normal(0.0, spread).expand([4]).to_event(1))
        pyro.sample("y", dist.Poisson((x @ effect).exp()).to_event(1), obs=y)

    result, scales, here, there = fit_model(model, max_steps=1), np.zeros(1), torch.randn(4), torch.randn(4)
    factors, rates = path.factors_of(result._potential, result.loc), (x @ here).exp()
    covariances = np.zeros(len(factors.pattern))
    covariances[factors.pattern.diagonal] = 1e-8
    sites = factors.expect(scales, here.numpy(), covariances, 1).sites
    expected = there + x.T @ (rates - y + rates * (x @ (there - here)))
    close(factors.as_quadratic(scales, there.numpy(), sites)[0], expected, 1e-4)


def test_effective_draws_and_r_hat_are_those_of_an_autoregression():
    draws, keep = torch.randn(4000, 8, 2), torch.tensor([0.3, 0.8])
    for step in range(1, len(draws)):
        draws[step] = keep * draws[step - 1] + (1 - keep**2).sqrt() * draws[step]
    effective, r_hat, slowest = mixing.mixing(3 * draws + 5)
    close(effective / (32_000 * 0.2 / 1.8), 1, 0.1)
    assert slowest == 1 and r_hat < 1.01
    draws[:, 0, 0] += 1.5
    halves = torch.cat(draws[..., 0].chunk(2), 1)
    within = halves.var(0).mean()
    close(mixing.mixing(draws[..., :1])[1], ((within * 1999 / 2000 + halves.mean(0).var()) / within).sqrt(), 0.05)
    close(mixing.spread_noise(5 + torch.randn(200, 400, 1)) * math.sqrt(2 * 80_000), 1, 0.1)
    close(mixing._luck(1000, 16), scipy.stats.chi2.ppf(0.999, 15) / 15, 0.02)


@pytest.mark.parametrize("shape", [0.2, 0.9])
def test_pareto_smoothing_is_arvizs(shape):
    arviz = pytest.importorskip("arviz")
    log_ratios = torch.from_numpy(np.log(scipy.stats.genpareto(shape).rvs(100_000, random_state=0)))
    weights, k = pareto.smooth(log_ratios + 7)
    close(k, shape, 0.15)
    if hasattr(arviz, "psislw"):  # ArviZ 1 has moved it.
        expected, expected_k = arviz.psislw(log_ratios.numpy())
        close(weights, expected, 1e-6)
        close(k, expected_k, 1e-6)


def shifted_normal(points):
    """Its integral is e² times the root of 2π, twice."""
    return 0.5 * ((points - torch.tensor([1.4, 2.0])) / torch.tensor([2.5, 0.4])).square().sum(1) - 2


PROPOSAL = Gaussian(
    torch.tensor([1.0, 2.0]).double(), DensePrecision.diagonal(torch.tensor([2.0, 0.5], dtype=torch.float64))
)
LOG_INTEGRAL = 2 + math.log(2 * math.pi)


def test_importance_sampling_finds_the_integral_and_the_errors(monkeypatch):
    monkeypatch.setattr(importance, "CHUNK_ELEMENTS", 50_000)
    pool = Pool(PROPOSAL, shifted_normal, 60_000, 0)
    close(pool.log_mean, LOG_INTEGRAL, 0.01)
    close(torch.stack(pool.errors), [[0.2, 0], [math.log(1.25), math.log(0.8)]], 0.015)
    exact, own = (
        dist.Normal(torch.tensor([1.4, 2.0]), torch.tensor([2.5, 0.4])),
        dist.Normal(PROPOSAL.loc, PROPOSAL.precision.sd),
    )
    close(pool.log_ratios.mean(), LOG_INTEGRAL - torch.distributions.kl_divergence(own, exact).sum(), 0.01)
    close(torch.stack(torch.std_mean(pool.resampled(20_000, None), 0)), [[2.5, 0.4], [1.4, 2.0]], 0.05)
    close(systematic_resample(torch.tensor([0.1, 0.6, 0.3]), 100, None).bincount(), [10, 60, 30], 0)


def test_importance_sampling_declines_the_evidence_from_a_poor_proposal():
    far = Gaussian(PROPOSAL.loc + 8 * PROPOSAL.precision.sd, PROPOSAL.precision)
    assert evidence._by_importance(shifted_normal, far, 0) is None


@pytest.mark.parametrize("method", ["importance", "bridge"])
def test_the_evidences_error_is_its_scatter_over_seeds(method, monkeypatch):
    monkeypatch.setattr(evidence, "EVIDENCE_DRAWS", 600)

    def estimate(seed):
        if method == "importance":
            return evidence._by_importance(shifted_normal, PROPOSAL, seed)
        points = torch.tensor([1.4, 2.0]) + torch.tensor([2.5, 0.4]) * torch.randn(400, 2)
        return evidence._bridge(shifted_normal, PROPOSAL, points, shifted_normal(points), 4, seed)

    values, errors = torch.tensor([(each.value, each.error) for each in map(estimate, range(120))]).T
    close((values.mean() - LOG_INTEGRAL) / errors.mean(), 0, 0.4)
    close(values.std() / errors.mean(), 1, 0.25)
