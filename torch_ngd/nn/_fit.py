"""Fit a network's posterior in one call."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sized
from typing import Any

import torch
from torch import Tensor, nn
from torch.distributions import Distribution
from tqdm import tqdm

from .._core.control.loop import INTERRUPTED, Watch
from .._core.errors import ConvergenceWarning, warn
from .._core.integration.distributed import Ranks
from .._core.seeding import derive, resolve_seed, seeded
from ._batch import Batch, check_layers
from ._optimizer import RATE, KroneckerNGD
from ._result import Likelihood, NetworkResult, predicted
from ._schedule import Schedule

MAX_STEPS, MAX_PASSES = 20_000, 100


def fit(
    net: nn.Module,
    loader: Iterable[Any],
    likelihood: Likelihood,
    prior_scale: float = 1.0,
    progress: bool = True,
    *,
    seed: int | None = None,
    data_size: int | None = None,
    max_steps: int | None = None,
    max_seconds: float | None = None,
    learn_prior: bool = False,
    max_factor: int | None = None,
    process_group: Any = None,
) -> NetworkResult:
    """Train the network's posterior with `KroneckerNGD` until its ELBO levels off. The network is left at the mean.

    Args:
        net: the network.
        loader: yields batches (x, y), and can be walked again and again. A tuple x is several arguments.
        likelihood: maps the network's output to a distribution. Parameters that it uses, such as a noise scale, are
            fitted too, under a wide prior.
        prior_scale: the sd of the normal prior on the network's parameters.
        progress: show a progress bar.
        seed: fixes the result, the loader's shuffling included. By default it is read from torch's global generator.
        data_size: the examples in the whole data set. By default they are counted.
        max_steps: come to rest within this many steps, with a warning if the ELBO had not levelled off.
        max_seconds: give up after this time, with a warning.
        learn_prior, max_factor, process_group: as for `KroneckerNGD`.
    """
    watch = Watch(progress, max_steps, max_seconds)
    if not callable(likelihood):
        raise TypeError("likelihood must map the network's output to a distribution: lambda output: Normal(output, 1).")
    if isinstance(loader, Iterator):
        raise TypeError("loader can be walked only once. Pass a DataLoader or a list of batches.")
    optimizer = KroneckerNGD(
        net,
        1,
        prior_scale,
        lr=RATE,
        learn_prior=learn_prior,
        max_factor=max_factor,
        process_group=process_group,
        seed=seed,
    )
    ranks, seed = optimizer._ranks(), resolve_seed(seed)
    with seeded(derive(seed, ranks.rank)):
        with ranks.together():
            size, period = _measure(loader)
        optimizer._size, period = data_size or sum(ranks.gather(size)), max(ranks.gather(period))
        batches = _endless(loader, ranks.device)
        extras = _likelihood_params(optimizer, _closure(net, likelihood, *next(_endless(loader, ranks.device))))
        schedule = Schedule(period, max_steps or max(MAX_STEPS, MAX_PASSES * period))
        problem = _train(optimizer, (_closure(net, likelihood, *batch) for batch in batches), schedule, watch, ranks)
    if problem is not None:
        warn(f"The fit did not converge: {problem}.", ConvergenceWarning)
    return NetworkResult.of(optimizer, schedule.losses, problem, extras).attach(net, likelihood, extras)


def _measure(loader: Iterable[Any]) -> tuple[int, int]:
    """The examples and the batches in one pass."""
    sampler = getattr(loader, "sampler", None)
    if isinstance(sampler, Sized) and isinstance(loader, Sized) and getattr(loader, "batch_size", None):
        size, period = len(sampler), len(loader)
    else:
        sizes = [len(_pair(batch)[1]) for batch in loader]
        size, period = sum(sizes), len(sizes)
    if not period:
        raise ValueError("loader yields no batches.")
    return size, period


def _pair(batch: Any) -> tuple[Any, Tensor]:
    if not (isinstance(batch, tuple | list) and len(batch) == 2 and isinstance(batch[1], Tensor)):
        raise TypeError(f"loader must yield pairs (x, y) with a tensor y, not {type(batch).__name__}.")
    return batch[0], batch[1]


def _endless(loader: Iterable[Any], device: torch.device) -> Iterator[tuple[Any, Tensor]]:
    while True:
        for batch in loader:
            x, y = _pair(batch)
            yield (x.to(device) if isinstance(x, Tensor) else x), y.to(device)


def _closure(net: nn.Module, likelihood: Likelihood, x: Any, y: Tensor) -> Callable[[], tuple[Distribution, Tensor]]:
    return lambda: (predicted(net, likelihood, x), y)


# The likelihood's own parameters, such as the logarithm of a noise scale, get a prior this wide.
LIKELIHOOD_PRIOR = 10.0


def _likelihood_params(optimizer: KroneckerNGD, closure: Callable[[], Any]) -> list[Tensor]:
    check_layers(optimizer._net)
    own = set(map(id, optimizer._net.parameters()))
    extras = [leaf for leaf in Batch.run(closure, []).uses()[1] if id(leaf) not in own]
    if extras:
        optimizer.add_param_group({"params": extras, "prior_scale": LIKELIHOOD_PRIOR, "learn_prior": False})
    return extras


def _train(
    optimizer: KroneckerNGD, closures: Iterator[Any], schedule: Schedule, watch: Watch, ranks: Ranks
) -> str | None:
    """Return why it did not converge, if it did not."""
    step, total = 0, 0.0
    with tqdm(desc="torch-ngd", unit=" steps", disable=not watch.progress) as bar:
        try:
            while (share := schedule.share(step)) is not None:
                for group in optimizer.param_groups:
                    group["lr"] = RATE * share
                total, step = total + float(optimizer.step(next(closures))), step + 1
                bar.update()
                if step % schedule.window == 0:
                    schedule.note(step, total / schedule.window + optimizer.kl_divergence() / optimizer._size)
                    total = 0.0
                    bar.set_postfix_str(f"loss {schedule.losses[-1]:.4g}", refresh=False)
                if watch.max_seconds is not None and any(ranks.gather(watch.is_late)):
                    return watch.out_of_time
        except KeyboardInterrupt:
            return INTERRUPTED
    if schedule.levelled:
        return None
    return f"the ELBO had not levelled off in time for max_steps={schedule.max_steps}. Raise max_steps"
