"""Two gloo ranks on loopback, against one process."""

import math
import os
import subprocess
import sys
from contextlib import contextmanager
from datetime import timedelta
from pathlib import Path

import pyro
import pyro.distributions as dist
import pytest
import torch
import torch.distributed
from pyro.distributions import constraints

from torch_ngd import NGD
from torch_ngd.pyro import AutoPrecisionNormal, PyroNGD

from ..helpers import close, close_process_group, fit, fit_model, run_svi

ROOT = Path(__file__).parents[2]
LOOPBACK = {**os.environ, "GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo", "OMP_NUM_THREADS": "1"}


def model(x, y):
    beta = pyro.sample("beta", dist.Normal(torch.zeros(2), 1.0).to_event(1))
    pyro.factor("more_prior", -beta @ beta)
    sigma = pyro.sample("sigma", dist.HalfNormal(1.0))
    pyro.sample("y", dist.Normal(x @ beta, sigma).to_event(1), obs=y)


def learning_model(x, y):
    beta = pyro.sample("beta", dist.Normal(torch.zeros(2), 1.0).to_event(1))
    sigma = pyro.param("sigma", torch.tensor(1.0), constraint=constraints.positive)
    pyro.sample("y", dist.Normal(x @ beta, sigma).to_event(1), obs=y)


def everything(rows, group, rank=0):
    """Every front end on some rows of the data; then the failures, which only rank 1 causes."""
    torch.set_default_dtype(torch.float64)
    torch.manual_seed(0)
    x, y = torch.randn(30, 2)[rows], torch.randn(30)[rows] + 1
    beta, found = torch.full((2,), float(rank), requires_grad=True), {}

    def likelihood(beta, y=y):
        return torch.nn.functional.softplus(-y * (x @ beta)).sum()

    optimizer = NGD([beta], prior=lambda: beta @ beta, process_group=group)
    for _ in range(8):
        optimizer.step(lambda: likelihood(beta))
    found["NGD"] = optimizer.posterior().loc, optimizer.posterior().covariance_matrix
    for name, result in {
        "fit": fit(likelihood, torch.zeros(2), prior=lambda beta: beta @ beta, process_group=group),
        "pyro": fit_model(model, (x, y), process_group=group),
        "learning": fit_model(learning_model, (x, y), process_group=group),
    }.items():
        found[name] = result.loc, result.covariance
    guide = AutoPrecisionNormal(model)
    run_svi(model, guide, 8, x, y, optimizer=PyroNGD(guide, seed=0, process_group=group))
    found["SVI"] = guide.loc.detach(), guide.scale_tril.detach()
    if group is None:
        return found

    bad, messages = y * (math.nan if rank else 1), []
    for action in (
        lambda: optimizer.step(lambda: likelihood(beta, bad)),
        lambda: optimizer.step(lambda: likelihood(beta) + 1 / (1 - rank)),
        lambda: fit_model(model, (x, bad), process_group=group),
    ):
        with pytest.raises((ValueError, RuntimeError, ZeroDivisionError)) as caught:
            action()
        messages.append(str(caught.value))
    return {**found, "messages": messages, "kept": optimizer.posterior().loc}


def main(rank, folder):
    torch.distributed.init_process_group("gloo", f"file://{folder}/store", timedelta(seconds=60), 2, rank)
    rows = slice(11) if rank == 0 else slice(11, None)
    torch.save(everything(rows, torch.distributed.group.WORLD, rank), f"{folder}/{rank}.pt")
    close_process_group()


@contextmanager
def two_ranks(module, folder):
    """Processes that run the module's `main(rank, folder)`. None outlives the block."""
    command = [sys.executable, "-c", f"import sys, {module} as t; t.main(int(sys.argv[1]), sys.argv[2])"]
    ranks = [subprocess.Popen([*command, str(rank), folder], cwd=ROOT, env=LOOPBACK) for rank in range(2)]
    try:
        yield ranks
    finally:
        for process in ranks:
            process.kill()


def test_two_ranks_equal_one_process_and_fail_together(tmp_path):
    with two_ranks(__name__, tmp_path) as ranks:
        assert [process.wait(180) for process in ranks] == [0, 0]
    alone = everything(slice(None), None)
    for rank in range(2):
        found = torch.load(tmp_path / f"{rank}.pt")
        for name, parts in alone.items():
            for ours, expected in zip(found[name], parts, strict=True):
                close(ours, expected, 1e-6)
        not_finite, raised, bad_data = found["messages"]
        assert "rank 1" in not_finite and "division by zero" in raised and "'y'" in bad_data
        assert torch.equal(found["kept"], found["NGD"][0])


def test_the_torchrun_example():
    launch = ["-m", "torch.distributed.run", "--nproc-per-node=2", "--rdzv-backend=c10d"]
    launch += ["--rdzv-endpoint=127.0.0.1:0", "--local-addr=127.0.0.1", "examples/sharded.py", "--rows=3000"]
    output = subprocess.check_output([sys.executable, *launch], cwd=ROOT, env=LOOPBACK, text=True, timeout=180)
    assert "2 rank(s)" in output and "Reliable" in output
    close(float(output.split("noise:")[1].split()[0]), 1.2, 0.1)
