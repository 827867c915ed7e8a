"""Large hierarchies on two gloo ranks on loopback: fitted, judged and refined as in one process."""

import os
import pickle
import time
import warnings
from datetime import timedelta

import pyro
import pyro.distributions as dist
import pytest
import torch
import torch.distributed

from ..helpers import close, errors, fit, fit_model
from .test_distributed import two_ranks

GROUPS, ITEMS, ROWS = 450, 30, 2400


def crossed(group, item, y):
    """Small binary groups, which are nested by quadrature."""
    logits = pyro.sample("mean", dist.Normal(0.0, 2.0))
    for name, count, index in (("group", GROUPS, group), ("item", ITEMS, item)):
        spread = pyro.sample(f"{name}_spread", dist.HalfNormal(2.0))
        logits = logits + pyro.sample(name, dist.Normal(0.0, spread).expand([count]).to_event(1))[index]
    pyro.sample("y", dist.Bernoulli(logits=logits).to_event(1), obs=(y > 0).double())


def robust(group, item, y):
    """Heavy tails, which need chains with their coordinates and their groups' moves."""
    spread = pyro.sample("spread", dist.HalfNormal(2.0))
    effect = pyro.sample("effect", dist.Normal(0.0, spread).expand([120]).to_event(1))
    rows = group < 120
    pyro.sample("y", dist.StudentT(2.0, effect[group[rows]], 1.0).to_event(1), obs=y[rows])


def data(rows):
    source = torch.Generator().manual_seed(0)
    group, item = (torch.randint(count, (ROWS,), generator=source) for count in (GROUPS, ITEMS))
    effects, noise = 1.5 * torch.randn(GROUPS, generator=source), torch.randn(ROWS, generator=source)
    y = effects[group] + torch.randn(ITEMS, generator=source)[item] + 1.7 * noise
    return group[rows].clone(), item[rows].clone(), y[rows].clone()


def answers(rows, group=None):
    found = {}
    for model in (crossed, robust):
        result = fit_model(model, data(rows), process_group=group)
        better = result.refine(progress=False, over=None if model is crossed else [], max_seconds=600)
        draws = better.sample(4000, seed=0, deterministic=False)
        flat = torch.cat([each.reshape(4000, -1) for each in draws.values()], 1)
        verdicts = result.diagnose().reliable, better.diagnose().reliable, better.diagnose().evidence
        facts = *verdicts, result.evaluation.path == "factors", better.refinements[-1][-20:]
        found[model.__name__] = facts, flat.mean(0), flat.std(0)
    return found


def failures(rank, group):
    """The message of each error. Only rank 1 causes them."""
    y, calls = torch.tensor([1.0 + rank]), []

    def potential(x):
        if rank and calls:
            calls.pop()()
        return (x - y).square().sum()

    def interrupt():
        raise KeyboardInterrupt

    def message(action):
        try:
            return action()
        except (RuntimeError, ValueError, ZeroDivisionError) as error:
            return f"{type(error).__name__}: {error}"

    result = fit(potential, torch.zeros(1), process_group=group)
    found = {"evidence": result.log_evidence().value, "alone": rank or result.summary()["x"]["mean"]}
    found["unpickled"] = pickle.loads(pickle.dumps(fit_model(robust, data(slice(rank, 100, 2)), process_group=group)))
    found["raised"] = message(
        lambda: fit(potential, torch.zeros(1), process_group=group, callback=lambda _: rank and 1 / 0)
    )
    found["interrupted"] = fit(
        potential, torch.zeros(1), process_group=group, callback=lambda _: calls.append(interrupt)
    ).problem
    calls.clear()
    found["out of step"] = message(lambda: fit(potential, torch.zeros(1), process_group=group, init_scale=1.0 + rank))
    y += rank
    found["changed"] = message(lambda: result.refine(progress=False))
    began = time.monotonic()
    found["died"] = message(
        lambda: fit(potential, torch.zeros(1), process_group=group, callback=lambda _: rank and os._exit(0))
    )
    return {**found, "seconds": time.monotonic() - began}


def main(rank, folder):
    warnings.simplefilter("ignore")
    torch.set_default_dtype(torch.float64)
    torch.distributed.init_process_group("gloo", f"file://{folder}/store", timedelta(seconds=100), 2, rank)
    group = torch.distributed.group.WORLD
    torch.save(answers(slice(900) if rank == 0 else slice(900, None), group), f"{folder}/{rank}.pt")
    with open(f"{folder}/failures.pickle", "wb") if rank == 0 else open(os.devnull, "wb") as file:
        pickle.dump(failures(rank, group), file)
    os._exit(0)  # The other rank is dead, so the group cannot be closed.


@pytest.mark.filterwarnings("ignore::torch_ngd.ConvergenceWarning")
def test_two_ranks_give_one_processs_posterior_and_fail_together(tmp_path):
    with two_ranks(__name__, tmp_path) as ranks:
        alone = answers(slice(None))
        assert [process.wait(300) for process in ranks] == [0, 0]
    first, second = (torch.load(tmp_path / f"{rank}.pt") for rank in range(2))
    assert [each[0][1:3] for each in alone.values()] == [(True, "nesting"), (True, "chains")]
    for name, (facts, *moments) in alone.items():
        assert first[name][0] == facts and torch.equal(first[name][1], second[name][1])
        assert max(errors(*first[name][1:], *moments)) < (0.01 if name == "crossed" else 0.2)

    found = pickle.loads((tmp_path / "failures.pickle").read_bytes())
    close(found["evidence"], 0.5 * torch.tensor(torch.pi / 2).log() - 0.5, 0.02)
    close(found["alone"], 1.5, 1e-6)
    assert found["unpickled"].predict(data(slice(9)), count=2)["y"].shape[0] == 2
    with pytest.raises(ValueError, match="attach"):
        found["unpickled"].refine()  # It holds one shard, which is not the data that it was fitted to.
    assert "Rank 1 failed with ZeroDivisionError" in found["raised"] and "interrupted" in found["interrupted"]
    assert "out of step" in found["out of step"] and "data changed" in found["changed"]
    assert "has died" in found["died"] and found["seconds"] < 50
