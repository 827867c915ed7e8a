import math

import numpy as np
import pytest
import torch

import torch_ngd
from benchmarks.models import graphs
from torch_ngd import ConvergenceWarning, ImproperPosteriorError, NonFiniteError, PerformanceWarning
from torch_ngd.sparse import FactorGraph

from ..helpers import close, errors, fit


def smoother(move, noise, seen, z):
    """Rauch, Tung and Striebel, for x₀ ~ N(0, 1) and unit measurement noise on the first component."""
    predicted, filtered = [(torch.zeros(2), torch.eye(2))], []
    for value in z:
        mean, covariance = predicted[-1]
        gain = covariance @ seen / (seen @ covariance @ seen + 1)
        filtered.append((mean + gain * (value - seen @ mean), covariance - torch.outer(gain, seen @ covariance)))
        predicted.append((move @ filtered[-1][0], move @ filtered[-1][1] @ move.T + torch.diag(noise**2)))
    smoothed = [filtered[-1]]
    for (mean, covariance), (ahead, spread) in zip(filtered[-2::-1], predicted[-2:0:-1], strict=True):
        gain, later = covariance @ move.T @ spread.inverse(), smoothed[-1]
        smoothed.append((mean + gain @ (later[0] - ahead), covariance + gain @ (later[1] - spread) @ gain.T))
    return [torch.stack(part[::-1]) for part in zip(*smoothed, strict=True)]


@pytest.mark.parametrize(
    ("as_residuals", "options"),
    [
        (True, {}),
        (False, {}),
        (True, {"curvature": "hessian"}),
        (False, {"curvature": "value"}),
        (True, {"cubature": "spherical"}),
    ],
    ids=str,
)
def test_a_linear_chain_equals_the_rts_smoother(as_residuals, options):
    move, noise, z = (torch.tensor([[1, 0.1], [0, 0.95]]), torch.tensor([0.05, 0.3]), torch.randn(200).cumsum(0))
    graph = FactorGraph()
    state = graph.variables("state", torch.zeros(200, 2))

    def add(residual, *variables, **data):
        if as_residuals:
            graph.add_residuals(residual, *variables, **data)
        else:
            graph.add_factors(lambda *inputs: 0.5 * residual(*inputs).square().sum(), *variables, **data)

    add(lambda x: x, state[0])
    add(lambda old, new: (new - move @ old) / noise, state[:-1], state[1:])
    add(lambda x, z: x[0] - z, state, data=(z,))
    result, (means, covariances) = (graph.fit(False, **options), smoother(move, noise, torch.tensor([1.0, 0]), z))
    close(result.mean("state"), means, 1e-8)
    close(result.covariance("state"), covariances, 1e-8)
    assert result.converged and result.diagnose().reliable


class Loop:
    """Five points in the plane, joined in a ring by distances, each with a weak prior."""

    def __init__(self, loss):
        angles = torch.arange(5) * 2 * math.pi / 5
        self.places, self.loss = 3 * torch.stack([angles.cos(), angles.sin()], 1), loss
        self.first, self.second = torch.tensor([0, 1, 2, 3, 4, 0]), torch.tensor([1, 2, 3, 4, 0, 2])
        self.distances = (self.places[self.first] - self.places[self.second]).norm(dim=1) + 0.3 * torch.randn(6)

    def link(self, a, b, distance):
        return self.loss((((a - b) ** 2).sum() ** 0.5 - distance) / 0.3)

    def graph(self, links=slice(None), dtype=torch.float64):
        graph = FactorGraph()
        self.point = point = graph.variables("point", self.places.to(dtype))
        graph.add_residuals(lambda x, at: (x - at) / 0.5, point, data=(self.places,))
        graph.add_factors(self.link, point[self.first[links]], point[self.second[links]], data=(self.distances[links],))
        return graph

    def dense(self):
        def potential(flat):
            x = flat.view(5, 2)
            return (
                2 * (x - self.places).square().sum()
                + torch.vmap(self.link)(x[self.first], x[self.second], self.distances).sum()
            )

        return fit(potential, self.places.flatten(), points=8192)


LOSSES = {
    "gaussian": lambda r: 0.5 * r**2,
    "student": lambda r: 2.5 * torch.log1p(r**2 / 4),
    "laplace": lambda r: r.abs(),
    "mixture": lambda r: -torch.logaddexp(-0.5 * r**2, -3 - r**2 / 50),
}


@pytest.mark.parametrize("loss", LOSSES)
def test_a_loopy_nonlinear_graph_agrees_with_the_dense_path(loss):
    loop = Loop(LOSSES[loss])
    result, dense = loop.graph().fit(False), loop.dense()
    joint = result.joint_covariance("point")
    assert max(errors(result.loc, joint.diagonal().sqrt(), dense.loc, dense.covariance.diagonal().sqrt())) < 0.04
    close(joint, dense.covariance, 0.01)
    close(result.losses[-1], dense.losses[-1], 0.05)


def test_results_are_consistent_with_each_other_and_the_pattern_never_changes(tmp_path):
    loop = Loop(LOSSES["student"])
    result = loop.graph().fit(False)
    covariance = result.precision.to_dense().inverse()
    close(result.covariance("point")[3], covariance[6:8, 6:8], 1e-10)
    close(result.joint_covariance(loop.point[4], ("point", 1)), covariance[[8, 9, 2, 3]][:, [8, 9, 2, 3]], 1e-10)
    close(result.sample(20_000)["point"].flatten(1).T.cov(), covariance, 0.01)
    close(result.objective - result.losses[-1], 5 * math.log(2 * math.pi * math.e), 1e-10)
    adjacency = torch.eye(5)
    adjacency[loop.first, loop.second] = adjacency[loop.second, loop.first] = 1
    for steps in (1, 2):
        with pytest.warns(ConvergenceWarning):
            early = loop.graph().fit(False, max_steps=steps)
        assert torch.equal(early.precision.indices(), result.precision.indices())
    assert torch.equal(result.precision.indices().T, torch.kron(adjacency, torch.ones(2, 2)).nonzero())

    result.save(tmp_path / "graph.pt")
    loaded = torch_ngd.load(tmp_path / "graph.pt")
    assert torch.equal(loaded.covariance("point"), result.covariance("point")) and loaded.objective == result.objective
    assert torch.equal(loaded.sample(2, seed=1)["point"], result.sample(2, seed=1)["point"])


def test_a_warm_start_after_adding_factors_is_quicker_and_agrees():
    loop = Loop(LOSSES["gaussian"])
    earlier, graph = loop.graph(slice(5)).fit(False), loop.graph()
    cold, warm = graph.fit(False), graph.fit(False, warm_start=earlier)
    close(warm.loc, cold.loc, 0.01)
    assert warm.steps < cold.steps
    extra = graph.variables("extra", torch.zeros(1, 2))
    graph.add_residuals(lambda x, new: new - x, loop.point[0], extra)
    close(graph.fit(False, warm_start=warm).mean("extra"), cold.mean("point")[0], 0.01)


def test_a_numpy_factor_is_integrated_from_its_values():
    in_numpy = Loop(lambda r: 2.5 * np.log1p(r.numpy() ** 2 / 4))
    torch.manual_seed(0)
    close(in_numpy.graph().fit(False).loc, Loop(LOSSES["student"]).graph().fit(False).loc, 0.02)


def test_a_branching_factor_warns_and_float32_stays_float32():
    branching = Loop(lambda r: 0.5 * r**2 if r > 0 else r * r / 2)
    with pytest.warns(PerformanceWarning):
        result = branching.graph(dtype=torch.float32).fit(False, cubature="gauss_hermite", points=3)
    torch.manual_seed(0)
    close(result.loc, Loop(LOSSES["gaussian"]).graph().fit(False).loc, 0.02)
    assert result.mean("point").dtype == result.covariance("point").dtype == torch.float32


def test_a_dependence_that_appears_late_is_not_reduced_away():
    def factor(x):
        return 0.5 * x[0] ** 2 + 5 * (x[1] - 3).relu() ** 2

    graph = FactorGraph()
    x = graph.variables("x", torch.zeros(1, 2))
    graph.add_factors(factor, x)
    graph.add_residuals(lambda x: x - 3, x)
    result, dense = (
        graph.fit(False),
        fit(lambda x: factor(x) + 0.5 * (x - 3).square().sum(), torch.zeros(2), points=4096),
    )
    close(result.loc, dense.loc, 0.03)
    close(result.covariance("x")[0], dense.covariance, 0.03)


def test_stereo_depth_loses_the_bias_of_the_map_estimate():
    graph, depth, disparity = graphs.stereo(100_000)
    close((graphs.stereo_modes(disparity) - depth).mean(), -0.33, 0.03)
    found = graph.fit(False).loc
    close((found - depth).mean(), 0, 0.02)
    # Stopping early must not leave a bias of its own, however many unknowns share it.
    close((found - graph.fit(False, tolerance=1e-4).loc).mean(), 0, 0.005)


@pytest.mark.parametrize(("outliers", "limit"), [(0.0, 0.27), (0.1, 0.35)])
def test_plaza(outliers, limit):
    pytest.importorskip("gtsam", reason="the data ship in the gtsam wheel")
    plaza = graphs.Plaza.load(outliers)
    result = plaza.graph(robust=outliers > 0).fit(False)
    assert result.converged and plaza.rmse(result.mean("pose")) < limit and plaza.rmse(plaza.dead_reckoning) > 20


def test_a_pose_graph_with_small_noise_has_gtsams_marginals():
    pytest.importorskip("gtsam", reason="it is the peer")
    problem = graphs.PoseGraph.load("w100.graph")
    # With exact measurements and little noise the problem is linear, so the two methods must agree.
    ends = problem.poses[problem.pairs].unbind(1)
    problem = graphs.PoseGraph(
        problem.poses, problem.pairs, torch.vmap(graphs.between)(*ends, 0 * problem.moves), 1e-4, 1e-4
    )
    result, (peer, start) = problem.graph().fit(False), problem.gtsam_graph()
    _, covariances = graphs.solve_with_gtsam(peer, start)
    close(result.covariance("pose") / 1e-8, covariances / 1e-8, 0.01)


def test_the_large_loopy_pose_graph_converges():
    pytest.importorskip("gtsam", reason="the data ship in the gtsam wheel")
    problem = graphs.PoseGraph.load()
    result = problem.graph().fit(False)
    poses = result.mean("pose")
    misfits = torch.vmap(graphs.between)(poses[problem.pairs[:, 0]], poses[problem.pairs[:, 1]], problem.moves)
    assert result.converged and misfits.square().mean().sqrt() < 0.2


def chain(count=6, dim=1):
    graph = FactorGraph()
    x = graph.variables("x", torch.randn(count, dim))
    return graph, x


@pytest.mark.parametrize("count", [6, 3000])
@pytest.mark.parametrize("kind", ["residual", "potential"])
def test_a_free_shift_is_reported(kind, count):
    graph, x = chain(count)
    if kind == "residual":
        graph.add_residuals(lambda a, b, sd: (b - a - 1) / sd, x[:-1], x[1:], data=(torch.rand(count - 1) + 0.1,))
    else:
        graph.add_factors(lambda a, b: (b - a - 1).square().sum(), x[:-1], x[1:])
    with pytest.raises(ImproperPosteriorError, match=r"x\[\d+\].*gauge"):
        graph.fit(False)


def test_a_free_rotation_is_reported():
    graph, x = chain(3, 2)
    graph.add_residuals(lambda x: x, x[0])
    graph.add_residuals(lambda a, b: ((a - b).norm() - 2) / 0.1, x, x[torch.tensor([1, 2, 0])])
    with pytest.raises(ImproperPosteriorError, match=r"x\[[12]\]"):
        graph.fit(False)


def test_unconstrained_variables_and_components_are_named():
    graph, x = chain(6, 2)
    graph.add_residuals(lambda x: x, x[:4])
    with pytest.raises(ImproperPosteriorError, match=r"x\[4\] is unconstrained"):
        graph.fit(False)
    graph.add_residuals(lambda x: x, x[4])
    graph.add_residuals(lambda x: x[0], x[5])
    with pytest.raises(ImproperPosteriorError, match=r"x\[5\] \(component 1\)"):
        graph.fit(False)


def test_a_non_finite_factor_is_named_by_family_and_row():
    graph, x = chain()
    graph.add_residuals(lambda x: x, x)
    graph.add_factors(
        lambda x, z: (x * z.log()).square().sum(), x, data=(torch.tensor([1.0, 2, 3, -1, 5, 6]),), name="odd"
    )
    with pytest.raises(NonFiniteError, match=r"Row 3 of family 1 \('odd'\)"):
        graph.fit(False)


def test_too_much_fill_is_refused():
    graph, x = chain(40_000)
    graph.add_residuals(lambda x: x, x)
    for shift in range(4):
        order = torch.randperm(40_000)
        graph.add_residuals(lambda a, b: a - b, x[order], x[order.roll(shift + 1)])
    with pytest.raises(ValueError, match=r"50,000,000.*max_fill"):
        graph.fit(False)


@pytest.mark.parametrize(
    ("action", "error", "message"),
    [
        (lambda g, x: x[6], IndexError, "6 is out of range.*'x'"),
        (lambda g, x: x[torch.tensor([0, -7])], IndexError, "-7"),
        (lambda g, x: x[torch.tensor([0.5])], TypeError, "integer"),
        (lambda g, x: g.add_residuals(torch.sub, x[:2], x[3:]), ValueError, "lengths differ"),
        (lambda g, x: g.add_residuals(torch.sub, x, data=(torch.zeros(5, 3),)), ValueError, r"data\[0\] has 5"),
        (lambda g, x: g.add_residuals(torch.sub, x[0], data=(torch.zeros(3),)), ValueError, r"vector\[None\]"),
        (lambda g, x: g.add_residuals(torch.sub, x[:3], x[1]), ValueError, r"Row 1.*twice, x\[1\]"),
        (lambda g, x: g.add_residuals(torch.sub, x, data=(torch.full((6,), math.nan),)), NonFiniteError, "Row 0"),
        (lambda g, x: g.add_factors(torch.square, x), ValueError, "scalar"),
        (lambda g, x: g.add_factors(torch.sum, chain()[1]), ValueError, "another graph"),
        (lambda g, x: g.add_factors(torch.sum, torch.zeros(3)), TypeError, "data="),
        (lambda g, x: g.variables("x", torch.zeros(1, 1)), ValueError, "'x'"),
        (lambda g, x: g.variables("y", torch.zeros(3)), ValueError, r"\(n, d\)"),
        (lambda g, x: g.fit(parameterization="canonical"), ValueError, "canonical"),
        (lambda g, x: FactorGraph().fit(), ValueError, "no variables"),
    ],
)
def test_bad_input_is_refused_when_it_is_added(action, error, message):
    graph, x = chain(6, 3)
    with pytest.raises(error, match=message):
        action(graph, x)
    graph.add_residuals(lambda x: x - 1, x)
    close(graph.fit(False).mean("x"), 1, 1e-10)
