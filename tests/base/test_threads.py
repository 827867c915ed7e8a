"""Thread pools are held and restored, threads change no answer, forks do not hang, and compiled code is freed."""

import gc
import multiprocessing
import subprocess
import sys
import threading
import weakref

import pyro
import pyro.distributions as dist
import pytest
import threadpoolctl
import torch

from torch_ngd._base import costs, threads
from torch_ngd._compiler.native import lowering, runtime
from torch_ngd._compiler.native.kernel import Kernel
from torch_ngd._compiler.program.tracing import trace

from ..helpers import fit, fit_model


@pytest.fixture
def three_threads():
    torch.set_num_threads(3)
    with threadpoolctl.threadpool_limits(2, "blas"):
        yield
    torch.set_num_threads(1)


def pools():
    blas = {each["num_threads"] for each in threadpoolctl.threadpool_info() if each["user_api"] == "blas"}
    return torch.get_num_threads(), max(blas, default=0)


@pytest.mark.parametrize("fails", [False, True])
def test_the_pools_are_held_during_a_fit_and_restored_after_it(fails, three_threads):
    before, during = pools(), []

    def callback(_):
        during.append(pools())
        assert not fails

    try:
        fit(lambda x: x @ x, torch.zeros(2), callback=callback)
    except AssertionError:
        assert fails
    assert max(during[0]) == 1 and pools() == before


def test_fits_in_two_threads_leave_the_pools_as_they_were(three_threads):
    before, after = pools(), []

    def work():
        fit(lambda x: x @ x, torch.zeros(2)).diagnose()
        after.append(torch.get_num_threads())

    workers = [threading.Thread(target=work) for _ in range(2)]
    for action in (threading.Thread.start, threading.Thread.join):
        for worker in workers:
            action(worker)
    assert pools() == before and after == [3, 3]


def test_work_is_shared_keeps_its_order_and_passes_on_errors(three_threads):
    barrier = threading.Barrier(3, timeout=20)
    assert threads.each(lambda n: (barrier.wait(), n * n)[1], range(6), 1e6) == [0, 1, 4, 9, 16, 25]
    with pytest.raises(ZeroDivisionError):
        threads.each(lambda n: 1 / (n - 4), range(9), 1e6)


@pytest.mark.parametrize("over", [None, []], ids=["nesting", "chains"])
def test_threads_change_no_bit(over, monkeypatch):
    group, y = torch.randint(420, (1500,)), torch.poisson(torch.full((1500,), 3.0))

    def model():
        spread = pyro.sample("spread", dist.LogNormal(-1.0, 0.2))
        effect = pyro.sample("effect", dist.Normal(1.0, spread).expand([420]).to_event(1))
        pyro.sample("y", dist.Poisson(effect[group].exp()).to_event(1), obs=y)

    def draws():
        return fit_model(model).refine(progress=False, over=over).sample(50, seed=0)["effect"]

    expected = draws()
    for module, name in ((costs, "SHARING_PYTHON"), (costs, "WAKING_A_THREAD"), (lowering, "HALVED_FROM")):
        monkeypatch.setattr(module, name, 0)
    torch.set_num_threads(3)
    try:
        assert torch.equal(draws(), expected)
    finally:
        torch.set_num_threads(1)


FORKING = """
import multiprocessing, pyro, pyro.distributions as dist, torch
{early}
torch.set_num_threads(2)
x = torch.randn(100_000, 3).exp().log()  # This starts the parent's threads.

def model(x, y=None):
    beta = pyro.sample("beta", dist.Normal(0.0, 1.0).expand([3]).to_event(1))
    pyro.sample("y", dist.Normal(x @ beta, 1.0).to_event(1), obs=y)

def one_fold(column):
    from torch_ngd.pyro import fit
    result = fit(model, (x, x[:, column]), seed=0, progress=False).refine(progress=False)
    result.predict((x,), count=20)
    return int(result.summary()["beta"]["mean"].argmax())

with multiprocessing.get_context("fork").Pool(1) as pool:
    print(pool.map_async(one_fold, [2]).get(60))
"""


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="this system cannot fork")
@pytest.mark.parametrize("early", ["import torch_ngd", ""][: 2 if sys.platform == "linux" else 1])
def test_a_forked_worker_fits_after_its_parent_has_used_threads(early):
    assert subprocess.check_output([sys.executable, "-c", FORKING.format(early=early)], text=True).strip() == "[2]"


def test_compiled_code_is_freed_unless_it_is_recent_or_in_use(monkeypatch):
    def kernel(power):
        def function(x):
            for _ in range(power):
                x = x.cos()
            return x.sum()

        return Kernel(trace(function, torch.ones(30), torch.float64, True))

    monkeypatch.setattr(runtime, "KEPT_BATCHES", 2)
    kept, points = kernel(1), torch.randn(3, 30)
    codes = [weakref.ref(code) for code in kernel(2)._code.values()]
    for power in (3, 4, 5):
        kernel(power)
    gc.collect()
    assert any(code() is None for code in codes)
    torch.testing.assert_close(kept(points)["value"][:, 0], points.cos().sum(1))
