"""When a fast path is taken, how it is checked, and what it falls back to."""

import pickle
import re
import signal
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.infer import SVI, Trace_ELBO

import torch_ngd
from torch_ngd import PerformanceWarning
from torch_ngd._core.integration import fast_path
from torch_ngd._core.integration.agreement import disagreement
from torch_ngd._core.integration.potential import Potential
from torch_ngd.pyro import AutoPrecisionNormal, PyroNGD

from ..families import DATA
from ..front_ends.test_pyro_families import FAMILIES, NO_GRADIENT, PRIORS, TRUTH
from ..helpers import close, fit, fit_model, gaussian_errors, logistic_potential
from ..refine.test_refine import skewed

LONG = 1e12


@pytest.fixture
def at_once(monkeypatch):
    monkeypatch.setattr(fast_path.FastPath, "_price", lambda self, path: 0.0)


def compared(potential, points):
    """Take the fastest path, compare it with plain runs, and return what it was."""
    found = potential.fast_path.run(lambda: potential.gradients(points), lambda _: points.flip(0), LONG)
    torch.testing.assert_close(found, potential.plain(points, True), rtol=1e-6, atol=1e-6, equal_nan=True)
    return potential.fast_path.evaluation


def listed(heading):
    page = (Path(__file__).parents[2] / "docs" / "routes.md").read_text("utf-8")
    return re.findall(r"`(\w+)`", next(line for line in page.splitlines() if line.startswith(f"| {heading}")))


@pytest.mark.filterwarnings("ignore::FutureWarning", "ignore::UserWarning")
@pytest.mark.parametrize("name", [name for name in FAMILIES if name not in NO_GRADIENT])
def test_every_distribution_runs_natively_unless_the_manual_says_otherwise(name):
    family = FAMILIES[name]
    value = (DATA.get(name) or family(torch.tensor(TRUTH)).sample)().clone()
    models = [lambda: pyro.sample("y", family(pyro.sample("u", dist.Normal(TRUTH, 0.1))), obs=value)]
    if name in PRIORS:
        models.append(lambda: pyro.sample("x", family(torch.tensor(TRUTH))))
    results = [fit_model(model, max_steps=1) for model in models]
    found = [compared(each._potential, each.loc + 0.1 * torch.randn(12, len(each.loc))) for each in results]
    if any(each.path != "native" for each in found):
        assert name in listed("Plain"), found
    else:
        assert (name in listed("Native, with")) == any(each.reason for each in found), found


def test_a_long_refinement_is_native_and_repeats_and_a_short_fit_is_plain(tmp_path):
    calls = []
    result = fit_model(lambda: (calls.append(None), skewed()))
    calls.clear()
    refined = result.refine(progress=False, over=[])
    assert refined.evaluation == torch_ngd.Evaluation("native") and len(calls) < 100
    assert torch.equal(result.refine(progress=False, over=[]).loc, refined.loc)
    refined.save(tmp_path / "fit.pt")
    assert str(torch_ngd.load(tmp_path / "fit.pt").evaluation) == "native"
    assert "too short" in str(fit(lambda x: x @ x, torch.ones(2)).evaluation)


def test_one_switch_turns_them_off(at_once):
    potential = logistic_potential()
    with torch_ngd.set_fast_paths(False):
        plain = fit(potential, torch.zeros(3))
    fast = fit(potential, torch.zeros(3))
    assert str(plain.evaluation) == "plain, because fast paths are switched off" and fast.evaluation.path == "native"
    assert max(gaussian_errors(plain, fast)) < 1e-8 and pickle.loads(pickle.dumps(fast)).evaluation == fast.evaluation


def test_without_llvmlite_torch_runs_the_program(at_once, monkeypatch):
    monkeypatch.setattr(fast_path, "is_importable", lambda name: False)
    evaluation = compared(Potential(logistic_potential(), torch.float64), torch.randn(20, 3))
    assert evaluation.path == "torch" and "llvmlite" in evaluation.reason


def test_a_trace_reads_a_constant_as_it_was_before_later_writes(at_once):
    def potential(x):
        time, state = torch.tensor(0.0), 0.0
        for _ in range(10):
            state = state + 0.1 * x[0] * time
            time += 0.1
        return 0.5 * x[0] ** 2 + 0.5 * ((state - 1) / 0.3) ** 2

    result = fit(potential, torch.zeros(1), curvature="value")
    close(result.loc, 5 / 3.25, 1e-6)
    assert result.evaluation.path == "native"


class Square(torch.autograd.Function):
    forward = staticmethod(lambda x: torch.from_numpy(x.detach().numpy() ** 2))
    setup_context = staticmethod(lambda ctx, inputs, output: ctx.save_for_backward(*inputs))
    backward = staticmethod(lambda ctx, gradient: 2 * ctx.saved_tensors[0] * gradient)
    vmap = staticmethod(lambda info, dims, x: (Square.apply(x), dims[0]))


def test_what_bypasses_torch_stays_plain(at_once):
    result = fit(lambda x: Square.apply(x - 1).sum(), torch.zeros(2))
    close(result.loc, 1, 1e-8)
    assert result.evaluation.path == "plain" and "Square" in result.evaluation.reason
    result = fit(lambda x: np.square(x.numpy() - 1).sum(), torch.zeros(2), curvature="value")
    assert result.evaluation.path == "plain" and "numpy" in result.evaluation.reason


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_small_term_is_missed_by_no_check_however_large_the_total(dtype):
    y, points = 100 * torch.randn(20_000, dtype=dtype), torch.randn(8, 2)

    def potential(weight):
        return Potential(lambda x: (0.5 * ((y - x[0]) / 100) ** 2 + 5.5).sum() + weight * x[1] ** 2, dtype)

    def against(weight, gradient):
        plain, found = partial(potential(0.5).plain, gradient=gradient), potential(weight).plain(points, gradient)
        return disagreement(found, plain(points), points, plain, torch.finfo(dtype).eps)

    assert against(0.5, True) is None and against(0.25, False) and against(0.499, True)
    assert compared_loosely(potential(0.5), points).path == "native"


def compared_loosely(potential, points):
    potential.fast_path.run(lambda: potential.gradients(points), lambda _: -points, LONG)
    return potential.fast_path.evaluation


def test_a_trace_that_is_wrong_only_at_the_answer_is_caught_there(at_once, monkeypatch):
    def potential(x):
        return 0.5 * (x - 10).square().sum() + (x - 5).relu().sum()

    def without_the_far_term(self, point):
        return trace(Potential(lambda x: 0.5 * (x - 10).square().sum(), torch.float64), point)

    trace = Potential.trace
    monkeypatch.setattr(Potential, "trace", without_the_far_term)
    with pytest.warns(PerformanceWarning, match="at the answer"):
        result = fit(potential, torch.zeros(2))
    close(result.loc, 9, 0.01)
    assert result.evaluation.path == "plain"


def test_points_that_branch_otherwise_are_run_plainly():
    potential = Potential(lambda x: x.exp().sum() if x[0] > -1 else (2 * x).sum(), torch.float64)
    potential.batcher.announce, points = False, torch.randn(40, 2).sort(0, descending=True).values
    assert compared(potential, points).path == "native" and (points[:, 0] < -1).any()


@pytest.mark.skipif(not hasattr(signal, "setitimer"), reason="needs an interval timer")
def test_ctrl_c_is_seen_between_the_blocks_of_a_long_batch():
    data = torch.randn(200_000)
    potential = Potential(lambda x: (data * x).lgamma().sum(), torch.float64)

    def interrupt(*_):
        raise KeyboardInterrupt

    def task():
        potential.gradients(torch.randn(8, 1))
        signal.setitimer(signal.ITIMER_REAL, 0.01)
        potential.gradients(torch.randn(10**6, 1))  # An hour's work.

    before = signal.signal(signal.SIGALRM, interrupt)
    try:
        with pytest.raises(KeyboardInterrupt):
            potential.fast_path.run(task, lambda _: None, LONG)
    finally:
        signal.signal(signal.SIGALRM, before)
    assert potential.fast_path.evaluation.path == "native"


@pytest.mark.parametrize("front_end", ["NGD", "PyroNGD"])
def test_a_long_run_goes_native_and_still_follows_data_that_change(front_end, at_once):
    y, x = torch.full((5,), 3.0), torch.zeros(1, requires_grad=True)

    def model():
        pyro.sample("y", dist.Poisson(pyro.sample("x", dist.Normal(0.0, 1.0)).exp()).expand([5]).to_event(1), obs=y)

    def potential(x):
        return (x.exp() - y * x).sum() + 0.5 * x @ x

    guide = AutoPrecisionNormal(model)
    optimizer = torch_ngd.NGD([x]) if front_end == "NGD" else PyroNGD(guide)
    svi = front_end == "PyroNGD" and SVI(model, guide, optimizer, Trace_ELBO())
    for _ in range(2):
        paths = set()
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "The loss changed")
            for _ in range(25):
                svi.step() if svi else optimizer.step(lambda: potential(x))
                paths.add((optimizer._engines[0] if svi else optimizer._objective).potential.fast_path.evaluation.path)
        assert "native" in paths and optimizer.converged
        close(guide.loc if svi else x, fit(potential, torch.zeros(1)).loc, 0.01)
        y += 20
