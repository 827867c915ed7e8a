"""The rules of the step control, one at a time, and what a fit spends."""

import math
import time
from dataclasses import replace

import pyro
import pyro.distributions as dist
import pytest
import torch

from torch_ngd import NGD, ConvergenceWarning
from torch_ngd._core.algebra.gaussian import Iterate, Moments
from torch_ngd._core.algebra.start import dense_start
from torch_ngd._core.algebra.update import Proposal
from torch_ngd._core.control import ladder, starting, stopping
from torch_ngd._core.control.acceleration import Momentum, extrapolate
from torch_ngd._core.control.averaging import Average
from torch_ngd._core.control.pace import Pace
from torch_ngd._core.control.stall import Stall
from torch_ngd._core.control.trial import Trial
from torch_ngd._core.integration.objective import DenseObjective
from torch_ngd._core.integration.potential import Potential
from torch_ngd._core.options import Options

from ..helpers import close, fit, fit_model, logistic_potential


def iterate(loc=0.0, slope=0.0, value=0.0, error=0.0):
    gaussian = dense_start(torch.tensor([loc]), 1.0)
    return Iterate(gaussian, Moments(value, torch.tensor([slope]), torch.ones(1), error=error))


def trial(change, start_slope, end_slope, move):
    return Trial(iterate(slope=1.0), change, start_slope, end_slope, move, 0.0)


def proposal(fall):
    return Proposal(iterate().gaussian, fall, False, False)


def test_over_a_short_step_the_slopes_overrule_the_loss():
    assert trial(0.1, -1.0, 0.2, 0.1).acceptable and not trial(0.1, -1.0, 0.2, 5.0).acceptable
    assert not trial(0.1, -1.0, 2.0, 0.1).acceptable


def test_an_overshoot_damps_to_where_the_slope_was_zero():
    close(Pace().after_success(trial(-0.1, -1.0, 0.8, 0.2), proposal(1.0), True, 1.0).damping, 1 / 1.8, 1e-12)


def test_a_wall_stretches_the_step_and_a_failure_shrinks_the_region():
    assert Pace().after_success(trial(-63.0, -100.0, -100 / math.e, 10.0), proposal(100.0), True, 1.0).reach == 2
    careful = Pace(floor=1e-9).after_failure(None, proposal(100.0), 0)
    assert careful.budget == 10 and careful.floor == 0.1


def test_a_stall_needs_steps_without_a_record():
    stall, jitter = Stall(), trial(0.001, -1.0, 0.2, 0.1)
    for _ in range(5):
        assert not stall.stuck
        stall = stall.after(jitter, 1.0, 1.0, can_leave=True)
    assert stall.stuck and not stall.after(replace(jitter, iterate=iterate(slope=0.5)), 1.0, 1.0, True).stuck


@pytest.mark.parametrize(("curvature", "radius", "expected"), [(0.1, 100.0, 10.0), (0.1, 2.0, 3.0), (0.0, 4.0, 5.0)])
def test_acceleration_goes_to_the_secants_minimum_within_its_radius(curvature, radius, expected):
    ends = iterate(0.0, -1.0), iterate(1.0, curvature - 1.0)
    loc = float(extrapolate(ends[1], (ends,), 1.0, radius)[0].loc)
    assert 0.75 * expected < loc < expected + 1e-9
    assert Momentum().resized(3.0, True).radius == 6 and Momentum().resized(3.0, False).radius == 1.5


def test_the_distance_left_sums_a_geometric_series():
    close(stopping.distance_left(iterate(slope=1.0), iterate(slope=0.25), 3.0, 1.0), 3 * (1 / 4) / (1 - 1 / 4), 1e-12)


def test_drift_shortens_the_average_and_noise_does_not():
    drifting = noisy = Average(count=100.0)
    for step in range(8):
        drifting = drifting.after(torch.full((2, 3), 0.1), 0.02)
        noisy = noisy.after(torch.full((2, 3), 0.1 * (-1) ** step), 0.02)
    assert drifting.count < 30 and noisy.count == 108


def test_costly_points_stop_beside_the_misfit_and_a_tolerance_overrules_that():
    potential = Potential(torch.sum, torch.float64)
    objective, uneven = DenseObjective(potential, [1], Options(), 0), iterate(error=0.02)
    assert ladder.is_coarse(objective, uneven, 2, 0.1, None)
    potential.work = 10**4
    assert not ladder.is_coarse(objective, uneven, 2, 0.1, None) and ladder.is_coarse(objective, uneven, 2, 0.1, 0.01)
    assert ladder.is_coarse(objective, iterate(error=0.001), 2, 0.1, None)


def growth_model():
    days = torch.linspace(-14, 14, 5)
    y = 240 + 15 * torch.randn(30, 1) + (6 + 0.5 * torch.randn(30, 1)) * days + 6 * torch.randn(30, 5)

    def model():
        scales = pyro.sample("scales", dist.ImproperUniform(dist.constraints.positive, (), (3,)))
        means = pyro.sample("means", dist.Normal(torch.zeros(2), 100.0).to_event(1))
        effects = pyro.sample("effects", dist.Normal(means, scales[:2]).expand([30, 2]).to_event(2))
        pyro.sample("y", dist.Normal(effects[:, :1] + effects[:, 1:] * days, scales[2]).to_event(2), obs=y)

    return model, y.mean(1).std()


def test_a_poor_start_collapses_no_scale_and_costs_few_points():
    model, spread = growth_model()
    for seed in range(5):
        result = fit_model(model, seed=seed)
        close(result.summary()["scales"]["mean"][0] / spread, 1, 0.1)
        assert sum(record.evaluations for record in result.history) < 12_000


def test_a_collapsed_fit_starts_again_by_itself(monkeypatch):
    model, spread = growth_model()
    monkeypatch.setattr(starting, "LOOK_UP_STEPS", 4)
    start = pyro.infer.autoguide.init_to_value(
        values={
            "scales": torch.tensor([1e-3, 1.0, 15.0]),
            "means": torch.tensor([240.0, 6.0]),
            "effects": torch.tensor([240.0, 6.0]).repeat(30, 1),
        }
    )
    result = fit_model(model, init_loc_fn=start)
    close(result.summary()["scales"]["mean"][0] / spread, 1, 0.1)
    assert "restart" in [record.decision for record in result.history]


def test_a_tolerance_buys_accuracy():
    def potential(x):
        return (x.exp() - 2 * x).sum()

    result = fit(potential, torch.zeros(4), tolerance=0.002)
    close(result.loc, math.log(2) - 0.25, 0.003)
    assert result.history[-1].points > fit(potential, torch.zeros(4)).history[-1].points


def test_rounding_ends_the_search_for_accuracy():
    torch.set_default_dtype(torch.float32)
    x = torch.linspace(0, 5, 40)
    y = x.sin() + 0.001 * torch.randn(40)

    def model():
        length, height, noise = pyro.sample("theta", dist.LogNormal(torch.tensor([0.0, 0, -2]), 1.5).to_event(1))
        kernel = height**2 * (-0.5 * (x[:, None] - x) ** 2 / length**2).exp() + noise**2 * torch.eye(40)
        pyro.sample("y", dist.MultivariateNormal(0 * y, kernel), obs=y)

    with pytest.warns(ConvergenceWarning, match="float64"):
        assert fit_model(model).history[-1].points <= 2048


def test_each_step_leaves_a_record():
    seen, potential = [], logistic_potential()
    result = fit(potential, torch.zeros(3), callback=seen.append)
    assert seen == result.history and [record.loss for record in seen] == result.losses
    assert [record.step for record in seen] == list(range(1, result.steps + 1))
    assert seen[-1].decision == "converged" and "add points" in [record.decision for record in seen]
    assert all(record.evaluations >= record.points > 0 and record.reason for record in seen)
    x = torch.zeros(3, requires_grad=True)
    optimizer = NGD([x])
    optimizer.step(lambda: potential(x))
    assert optimizer.last_step.step == 1


def test_max_seconds_returns_the_last_state(monkeypatch):
    potential, now = logistic_potential(), time.monotonic()

    def late(record):
        monkeypatch.setattr(time, "monotonic", lambda: now + 1e6 * record.step)

    with pytest.warns(ConvergenceWarning, match="max_seconds"):
        result = fit(potential, torch.zeros(3), max_seconds=1.5e6, callback=late)
    assert result.steps == 2 and not result.converged


def test_running_out_of_memory_is_not_blamed_on_vmap():
    def potential(x):
        if torch._C._functorch.is_batchedtensor(x):
            raise RuntimeError("DefaultCPUAllocator: can't allocate memory")
        return x @ x

    with pytest.raises(RuntimeError, match="allocate"):
        fit(potential, torch.ones(2))
