"""Seeded property tests of the paper's results, against autograd and explicit linear algebra."""

import pytest
import torch
from torch import kron
from torch.autograd.functional import hessian, jacobian

from torch_ngd import NGD
from torch_ngd import geometry as g

from ..helpers import close, quadratic, random_precision

NAMES = ["canonical", "hybrid", "natural"]
all_six = pytest.mark.parametrize(("name", "symmetric"), [(name, s) for name in NAMES for s in (True, False)])


@pytest.fixture(params=[1, 2, 3, 4])
def dim(request):
    torch.manual_seed(request.param)
    return request.param


def lift(dim):
    return torch.block_diag(torch.eye(dim), g.duplication_matrix(dim))


def gaussian_of(theta, dim, name):
    """Written apart from the package's own conversion, for symmetry-aware parameters."""
    vector, matrix = theta[:dim], (g.duplication_matrix(dim) @ theta[dim:]).view(dim, dim)
    precision = matrix.inverse() if name == "canonical" else matrix
    return precision.inverse() @ vector if name == "natural" else vector, precision


def test_the_papers_example():
    matrix = torch.tensor([[1.0, 2], [2, 3]])
    assert g.vec(torch.tensor([[1, 2], [3, 4]])).tolist() == [1, 3, 2, 4]
    assert g.vech(torch.arange(9).view(3, 3)).tolist() == [0, 3, 6, 4, 7, 8]
    assert g.duplication_matrix(2).tolist() == [[1, 0, 0], [0, 1, 0], [0, 1, 0], [0, 0, 1]]
    assert g.duplication_pinv(2).tolist() == [[1, 0, 0, 0], [0, 0.5, 0.5, 0], [0, 0, 0, 1]]
    assert g.sym(matrix).tolist() == [[1, 4], [4, 3]]


def test_kronecker_identities(dim):
    (a, d), b, c, square = torch.randn(2, dim), torch.randn(dim, 3), torch.randn(3, 3), torch.randn(dim, dim)
    other, rank_one = torch.randn(dim, 3), torch.outer(c[0], c[1])
    close(g.vec(a), a, 0)
    close(g.vec(torch.outer(a, d)), kron(d, a), 1e-12)
    close(g.vec(square @ b @ c), kron(c.T.contiguous(), square) @ g.vec(b), 1e-12)
    close(g.vec(b) @ g.vec(other), (b.T @ other).trace(), 1e-12)
    close(kron(square, b) @ kron(square, c), kron(square @ square, b @ c), 1e-11)
    close(kron(square, c).inverse(), kron(square.inverse().contiguous(), c.inverse().contiguous()), 1e-8)
    close(kron(square, b).T, kron(square.T.contiguous(), b.T.contiguous()), 0)
    close(kron(square, c).det() / (square.det() ** 3 * c.det() ** dim), 1, 1e-8)
    close(kron(square, c).trace(), square.trace() * c.trace(), 1e-12)
    assert torch.linalg.matrix_rank(kron(square, rank_one)) == dim
    # The paper prints C for Cᵀ, which holds only where C is symmetric.
    close(a @ b @ c @ b.T @ d, g.vec(b) @ kron(c.T.contiguous(), torch.outer(d, a)) @ g.vec(b), 1e-11)
    close(g.mat(g.vec(b), (dim, 3)), b, 0)


def test_duplication_identities(dim):
    dup, pinv, symmetric, any_ = (
        g.duplication_matrix(dim),
        g.duplication_pinv(dim),
        random_precision(dim),
        torch.randn(dim, dim),
    )
    close(dup @ g.vech(symmetric), g.vec(symmetric), 0)
    close(g.matf(g.vech(symmetric)), symmetric, 0)
    close(pinv, torch.linalg.pinv(dup), 1e-12)
    close(pinv @ dup, torch.eye(dup.shape[1]), 0)
    close(pinv.T @ dup.T, dup @ pinv, 0)
    close(dup @ pinv @ g.vec(symmetric), g.vec(symmetric), 1e-12)
    close(dup @ pinv @ kron(any_, any_) @ dup, kron(any_, any_) @ dup, 1e-12)
    close(dup @ dup.T @ g.vec(any_), g.vec(g.sym(any_)), 1e-12)


@all_six
def test_fisher_is_the_hessian_of_the_kl_divergence(dim, name, symmetric):
    loc, precision = torch.randn(dim), random_precision(dim)

    def divergence(theta):
        other_loc, other = gaussian_of(theta, dim, name)
        return 0.5 * ((other @ precision.inverse()).trace() - other.logdet()) + quadratic(loc, other)(other_loc)

    fisher = g.fisher(loc, precision, name, symmetric)
    on_symmetric = fisher if symmetric else lift(dim).T @ fisher @ lift(dim)
    close(on_symmetric, hessian(divergence, g.to_parameters(loc, precision, name)), 1e-8)


@all_six
def test_inverses_invert_and_matrix_free_equals_explicit_in_batches(dim, name, symmetric):
    loc, precision = torch.randn(2, 1, dim), torch.stack([random_precision(dim) for _ in range(3)])
    fisher, inverse = (make(loc, precision, name, symmetric) for make in (g.fisher, g.fisher_inverse))
    close(fisher @ inverse, torch.eye(fisher.shape[-1]), 1e-9)
    close(fisher[1, 2], g.fisher(loc[1, 0], precision[2], name, symmetric), 1e-12)
    gradient = torch.randn(fisher.shape[:-1])
    close(g.natural_gradient(loc, precision, gradient, name, symmetric), (inverse @ gradient[..., None])[..., 0], 1e-9)


def test_the_aware_natural_inverse_is_not_the_folded_blind_one():
    loc, precision, pinv = torch.randn(3), random_precision(3), torch.linalg.pinv(lift(3))
    folded = pinv @ g.fisher_inverse(loc, precision, "natural", False) @ pinv.T
    difference = (folded - g.fisher_inverse(loc, precision, "natural")).abs()
    assert difference[:3, :3].max() > 0.1 and difference[3:].max() < 1e-10


@all_six
def test_conversions_go_round(dim, name, symmetric):
    loc, precision = torch.randn(dim), random_precision(dim)
    theta = g.convert(g.to_parameters(loc, precision), "hybrid", name, target_symmetric=symmetric)
    aware = theta if symmetric else torch.linalg.pinv(lift(dim)) @ theta
    for found in (g.from_parameters(theta, name, symmetric), gaussian_of(aware, dim, name)):
        close(found[0], loc, 1e-10)
        close(found[1], precision, 1e-10)


def exponential_target(dim):
    """φ = Σ exp(aᵀx), and its V in closed form."""
    rows = 0.3 * torch.randn(4, dim)

    def objective(loc, precision):
        return (rows @ loc + 0.5 * (rows @ precision.inverse() * rows).sum(1)).exp().sum() + 0.5 * precision.logdet()

    return lambda x: (rows @ x).exp().sum(), objective


def test_the_three_derivative_formulas_and_their_relation(dim):
    (potential, objective), loc, precision = exponential_target(dim), torch.randn(dim), random_precision(dim)
    first, second, by_precision = g.objective_derivatives(potential, loc, precision, nodes=12)
    expected, covariance = jacobian(objective, (loc, precision)), precision.inverse()
    close(first, expected[0], 1e-8)
    close(by_precision, expected[1], 1e-8)
    close(second, hessian(lambda loc: objective(loc, precision), loc), 1e-8)
    close(by_precision, 0.5 * covariance - 0.5 * covariance @ second @ covariance, 1e-10)


@pytest.mark.parametrize("name", NAMES)
def test_the_gradient_of_v_and_the_updates_that_follow(dim, name):
    (potential, objective), loc, precision = exponential_target(dim), torch.randn(dim), random_precision(dim)
    first, second, _ = g.objective_derivatives(potential, loc, precision, nodes=12)
    aware, blind = (g.objective_gradient(loc, precision, first, second, name, s) for s in (True, False))
    theta = g.to_parameters(loc, precision, name)
    close(aware, jacobian(lambda theta: objective(*gaussian_of(theta, dim, name)), theta), 1e-7)

    step, covariance = -g.natural_gradient(loc, precision, aware, name), precision.inverse()
    close(-g.natural_gradient(loc, precision, blind, name, False), lift(dim) @ step, 1e-9)
    matrix_step = covariance - covariance @ second @ covariance if name == "canonical" else second - precision
    close(g.matf(step[dim:]), matrix_step, 1e-9)

    x = loc.clone().requires_grad_()
    order = "mean_first" if name == "hybrid" else "precision_first"
    optimizer = NGD(
        [x], lr=0.01, line_search=False, cubature="gauss_hermite", points=12, parameterization=name, order=order,
        init_scale=torch.linalg.cholesky(covariance),
    )  # fmt: skip
    optimizer.step(lambda: potential(x))
    found = optimizer.posterior()
    close(g.to_parameters(found.loc, found.precision_matrix, name), theta + 0.01 * step, 1e-8)


@all_six
def test_matrix_free_works_at_a_thousand_dimensions_where_explicit_refuses(name, symmetric):
    loc, diagonal, slope = torch.randn(1000), 1 + torch.rand(1000), torch.randn(1000)
    precision = torch.diag(diagonal)
    gradient = g.objective_gradient(loc, precision, slope, precision, name, symmetric)
    found = g.natural_gradient(loc, precision, gradient, name, symmetric)
    close(found[:1000], slope if name == "natural" else slope / diagonal, 1e-8)
    close(found[1000:], 0, 1e-8)
    with pytest.raises(ValueError, match="natural_gradient"):
        g.fisher_inverse(loc, precision, name, symmetric)


@all_six
def test_everything_is_differentiable(name, symmetric):
    gradient = torch.randn(5 if symmetric else 6)

    def outputs(loc, half):
        arguments = loc, g.matf(half)
        explicit = [make(*arguments, name, symmetric) for make in (g.fisher, g.fisher_inverse)]
        return *explicit, g.natural_gradient(*arguments, gradient, name, symmetric)

    assert torch.autograd.gradcheck(
        outputs, (torch.randn(2).requires_grad_(), g.vech(random_precision(2)).requires_grad_())
    )


@pytest.mark.parametrize(
    ("action", "message"),
    [
        (lambda: g.fisher(torch.zeros(2), torch.ones(2, 3)), "square"),
        (lambda: g.fisher(torch.zeros(2), torch.tensor([[2.0, 1], [0, 2]])), "symmetric"),
        (lambda: g.fisher_inverse(torch.zeros(2), torch.tensor([[1.0, 2], [2, 1]])), "positive definite"),
        (lambda: g.fisher(torch.zeros(3), torch.eye(2)), "loc"),
        (lambda: g.fisher(torch.zeros(2), torch.eye(2), "moment"), "parameterization"),
        (lambda: g.natural_gradient(torch.zeros(2), torch.eye(2), torch.zeros(6)), "gradient has length 6"),
        (lambda: g.vech(torch.ones(2, 3)), "square"),
        (lambda: g.matf(torch.ones(4)), "length 4"),
        (lambda: g.mat(torch.ones(6)), "shape"),
        (lambda: g.duplication_matrix(1000), "limit"),
    ],
)
def test_bad_input_gets_a_clear_error(action, message):
    with pytest.raises(ValueError, match=message):
        action()
