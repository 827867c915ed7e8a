import itertools
import math

import pytest
import torch

from torch_ngd._core.integration import cubature

from ..helpers import close


def gaussian_moment(indices):
    powers = [indices.count(axis) for axis in set(indices)]
    return math.prod(0 if power % 2 else math.prod(range(1, power, 2)) for power in powers)


@pytest.mark.parametrize("dim", [2, 3, 5, 8])
@pytest.mark.parametrize(
    ("make", "degree"),
    [
        (cubature.spherical, 3),
        (lambda dim: cubature.quasi_monte_carlo(dim, 2 * dim + 4, seed=dim), 3),
        (cubature.simplex, 5),
        (lambda dim: cubature.gauss_hermite(dim, 3), 5),
    ],
)
def test_rules_integrate_all_monomials_up_to_their_degree(make, degree, dim):
    rule = make(dim)
    for order in range(degree + 1):
        for indices in itertools.combinations_with_replacement(range(dim), order):
            close(rule.weights @ rule.points[:, list(indices)].prod(1), gaussian_moment(indices), 1e-10)


def test_quasi_monte_carlo_beats_random_points():
    rules = [cubature.quasi_monte_carlo(3, 512, seed) for seed in range(20)]
    misses = torch.stack([rule.weights @ rule.points[:, 0].abs() for rule in rules]) - math.sqrt(2 / math.pi)
    assert misses.square().mean().sqrt() < 0.2 * math.sqrt((1 - 2 / math.pi) / 256)


def test_blocks_are_exactly_uncorrelated():
    rule = cubature.BlockRule([cubature.quasi_monte_carlo(dim, 12, seed=dim) for dim in (4, 2, 3)])
    points, weights = (torch.cat(parts) for parts in zip(*rule.chunks(5), strict=True))
    close((points.T * weights) @ points, torch.eye(9), 1e-12)


def test_the_projection_is_the_papers_formula_for_a_rule_of_degree_four():
    rule = cubature.gauss_hermite(3, 4)
    second = (rule.points[:, :, None] * rule.points[:, None] - torch.eye(3)).flatten(1)
    close(rule.projection, torch.cat([rule.points, second], 1).T * rule.weights, 1e-12)


def test_a_large_rule_has_unit_covariance():
    rule = cubature.quasi_monte_carlo(450, 904, 0)
    close(rule.points.T * rule.weights @ rule.points, torch.eye(450), 1e-12)
