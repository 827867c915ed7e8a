"""Seeded property tests of the sparse linear algebra, against dense NumPy."""

import numpy as np
import pytest
import scipy.sparse as sp
import torch

from torch_ngd._sparse_algebra.pattern import Pattern, TooDenseError
from torch_ngd._sparse_algebra.precision import SparsePrecision
from torch_ngd._sparse_hessian.colouring import Colouring
from torch_ngd._sparse_hessian.discovery import discover

from ..helpers import close


def structure(kind, size, random):
    everyone = np.arange(size)
    rows, columns = {
        "diagonal": lambda: (everyone, everyone),
        "chain": lambda: (everyone[1:], everyone[:-1]),
        "arrow": lambda: (np.r_[everyone[1:], everyone], np.r_[everyone[:-1], np.full(size, size // 2)]),
        "groups": lambda: (np.r_[everyone, everyone], np.r_[everyone % (size // 60), np.full(size, size - 1)]),
        "random": lambda: random.integers(size, size=(2, 2 * size)),
        "blocks": lambda: sp.kron(
            sp.random(size // 3, size // 3, 6 / size, random_state=random), np.ones((3, 3))
        ).nonzero(),
    }[kind]()
    return np.asarray(rows), np.asarray(columns)


def random_matrix(kind, size, seed):
    random = np.random.default_rng(seed)
    pattern = Pattern(size, *structure(kind, size, random))
    values = random.standard_normal(len(pattern))
    values[pattern.diagonal] = 0.1 + abs(pattern.matrix(values)).sum(1)
    return pattern, values


KINDS = ["diagonal", "chain", "arrow", "groups", "random", "blocks"]


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("kind", KINDS)
def test_factor_solve_sample_and_selected_inverse(kind, seed):
    pattern, values = random_matrix(kind, 180, seed)
    precision, dense = SparsePrecision(pattern, values, torch.empty(0)), pattern.matrix(values).toarray()
    covariance, root = np.linalg.inv(dense), precision.colour(torch.eye(180)).T
    close(precision.log_det, np.linalg.slogdet(dense)[1], 1e-9)
    close(precision.solve(torch.eye(180)), covariance, 1e-10)
    close(root @ root.T, covariance, 1e-10)
    close(precision.covariances, covariance[pattern.rows, pattern.columns], 1e-10)
    close(precision.dual @ precision.matrix, 180, 1e-9)
    close(precision.coo().to_dense(), dense, 0)


@pytest.mark.parametrize("kind", KINDS)
def test_an_indefinite_matrix_is_repaired_on_its_diagonal_alone(kind):
    pattern, values = random_matrix(kind, 180, 0)
    base = SparsePrecision(pattern, values, torch.empty(0))
    broken = values.copy()
    broken[pattern.diagonal[::7]] *= -1
    with pytest.raises(torch.linalg.LinAlgError):
        base.factor(torch.from_numpy(broken), None)
    repaired = base.factor(torch.from_numpy(broken), 0.01).precision(0.0)
    dense = repaired.coo().to_dense()
    assert torch.linalg.eigvalsh(dense)[0] > 0 and (repaired.values == broken)[pattern.rows != pattern.columns].all()
    close(repaired.solve(dense), torch.eye(180), 1e-7)
    assert torch.equal(repaired.unpack(repaired.pack()).sd, repaired.sd)


@pytest.mark.parametrize("kind", KINDS)
def test_discovery_and_colouring_recover_the_matrix_in_few_products(kind):
    size = 30_000
    if kind in ("random", "blocks"):
        size = 1500
    pattern, values = random_matrix(kind, size, 0)
    matrix, products = pattern.matrix(values), []
    found = Pattern(size, *discover(lambda vector: products.append(None) or matrix @ vector, size))
    assert np.array_equal(found.rows, pattern.rows) and np.array_equal(found.columns, pattern.columns)
    assert len(products) < (0.02 if size > 1500 else 0.8) * size
    colouring = Colouring(pattern)
    compressed = matrix @ (colouring.colours[:, None] == np.arange(colouring.count))
    close(compressed[colouring.rows, colouring.sources], values, 1e-12)
    assert colouring.count <= (4 if size > 1500 else 40)


def test_a_dense_matrix_is_given_up_on():
    with pytest.raises(TooDenseError):
        discover(lambda vector: np.full(3000, vector.sum()), 3000)
