"""Fit a network's posterior in one call."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from itertools import islice
from typing import Any

from torch import Tensor, nn
from torch.distributions import Distribution
from tqdm import tqdm

from .._base.arguments import check_count
from .._base.errors import ConvergenceWarning, warn
from .._base.seeding import derive, resolve_seed, seeded
from .._base.threads import managed
from .._core.control.loop import INTERRUPTED, Watch
from . import _data, _laplace, _tuning
from ._batch import Batch, leaves_of
from ._modes import normalisers, statistics_kept_on_failure, unmerged
from ._optimizer import RATE, KroneckerNGD
from ._posterior import WIDEST
from ._result import Likelihood, NetworkResult
from ._schedule import Schedule

# A fit ends after this many steps, or passes over the data, whichever is more.
MAX_STEPS, MAX_PASSES = 20_000, 100
# The likelihood's own parameters, such as the logarithm of a noise scale, get a prior this wide.
LIKELIHOOD_PRIOR = 10.0
# About this many training rows give each draw its running statistics, or tell whether to linearise.
SAMPLE_ROWS = 256


@managed(with_torch=True)
def fit(
    net: nn.Module,
    loader: Iterable[Any],
    likelihood: Likelihood,
    prior_scale: float | None = None,
    progress: bool = True,
    *,
    seed: int | None = None,
    data_size: int | None = None,
    max_steps: int | None = None,
    max_seconds: float | None = None,
    learn_prior: bool = False,
    max_factor: int | None = None,
    process_group: Any = None,
    validation: Iterable[Any] | None = None,
    keep_mean: bool = False,
) -> NetworkResult:
    """Train the network's posterior with `KroneckerNGD` until its ELBO levels off. The network is left at the mean.

    Args:
        net: the network.
        loader: yields batches (x, y), and can be walked again and again. A tuple x is several arguments,
            and a dict names them.
        likelihood: maps the network's output to a distribution. Parameters that it uses, such as a noise scale, are
            fitted too, under a wide prior.
        prior_scale: the sd of the normal prior on the network's parameters. By default 1 or, with `keep_mean`, the
            one with the best evidence.
        progress: show a progress bar.
        seed: fixes the result, the loader's shuffling included. By default it is read from torch's global generator.
        data_size: the target rows in the whole data set. By default they are counted.
        max_steps: come to rest within this many steps, with a warning if the ELBO had not levelled off.
        max_seconds: give up after this time, with a warning.
        learn_prior, max_factor, process_group: as for `KroneckerNGD`.
        validation: held-out batches, by whose log likelihood to choose the temperature, and when to stop.
        keep_mean: leave the weights as they are, and put a posterior around those that require gradients.
    """
    watch = Watch(progress, max_steps, max_seconds)
    if not callable(likelihood):
        raise TypeError("likelihood must map the network's output to a distribution: lambda output: Normal(output, 1).")
    if data_size is not None:
        check_count("data_size", data_size)
    if keep_mean and max_factor is None:
        max_factor = WIDEST  # There are no steps for wide factors to slow down.
    options: dict[str, Any] = {"learn_prior": learn_prior, "max_factor": max_factor, "process_group": process_group}
    optimizer = KroneckerNGD(net, 1, 1.0 if prior_scale is None else prior_scale, lr=RATE, seed=seed, **options)
    ranks, seed = optimizer._ranks(), resolve_seed(seed)
    bar = tqdm(desc="torch-ngd", unit=" steps", disable=not progress)
    with bar, seeded(derive(seed, ranks.rank)), unmerged(net, deterministic=keep_mean):
        with ranks.together():
            _data.check_loader("loader", loader)
            size, period = _data.measure(loader, data_size)
            if validation is not None:
                _data.check_loader("validation", validation)
        optimizer._size, period = data_size or sum(ranks.gather(size)), max(ranks.gather(period))
        run = _Run(optimizer, likelihood, loader, period, watch, bar)
        judge = None if validation is None else run.judge(list(_data.batches(validation, ranks.device)))
        result = run.around_mean(judge, prior_scale is None or learn_prior) if keep_mean else run.trained(judge)
    if result.problem is not None:
        warn(f"The fit did not converge: {result.problem}.", ConvergenceWarning)
    return result


class _Run:
    def __init__(
        self, optimizer: KroneckerNGD, likelihood: Likelihood, loader: Any, period: int, watch: Watch, bar: tqdm
    ) -> None:
        self.optimizer, self.likelihood, self.period, self.watch, self.bar = optimizer, likelihood, period, watch, bar
        self.net, self.ranks = optimizer._net, optimizer._ranks()
        self.extras = _likelihood_params(optimizer, likelihood, *next(_data.endless(loader, self.ranks.device)))
        self.batches, self.normalisers = _data.endless(loader, self.ranks.device), normalisers(self.net)
        self.closures = (_closure(self.net, likelihood, *batch) for batch in self.batches)

    def _some_batches(self) -> list[Any]:
        return list(islice(self.batches, max(1, SAMPLE_ROWS * self.period // self.optimizer._size)))

    def _some_inputs(self) -> list[Any]:
        return [x for x, _ in self._some_batches()]

    def judge(self, batches: list[Any]) -> _tuning.Judge:
        return _tuning.Judge(batches, self.ranks, self.normalisers, self._some_inputs)

    def _result(self, losses: list[float], problem: str | None) -> NetworkResult:
        return self._attached(NetworkResult.of(self.optimizer, losses, problem, self.extras))

    def _attached(self, result: NetworkResult) -> NetworkResult:
        return result.attach(self.net, self.likelihood, self.extras)

    def _has_time(self) -> bool:
        self.bar.update()
        return self.watch.max_seconds is None or not any(self.ranks.gather(self.watch.is_late))

    def around_mean(self, judge: _tuning.Judge | None, chooses_prior: bool) -> NetworkResult:
        optimizer = self.optimizer
        is_whole = _laplace.measure_curvature(optimizer, self.closures, self.period, self._has_time)
        training = self.judge(self._some_batches())
        if chooses_prior and (own := [block for block in optimizer._blocks if block.group == 0]):
            optimizer.param_groups[0]["prior_scale"] = _laplace.best_prior_scale(own, optimizer._size)
            _tuning.narrow_prior(optimizer, self._result([], None), training)
        result = self._result([], None if is_whole else self.watch.out_of_time)
        _tuning.choose_prediction(result, judge or training, tempers=judge is not None)
        return result

    def trained(self, judge: _tuning.Judge | None) -> NetworkResult:
        limit = self.watch.max_steps or max(MAX_STEPS, MAX_PASSES * self.period)
        if judge is None:
            schedule = Schedule(self.period, limit)
            problem = self._train(schedule)
            result = self._result(schedule.losses, problem)
        else:
            search = _tuning.Search(self.period, limit, self.optimizer, judge, lambda: self._result([], None))
            result = self._attached(search.best(self._train(search)))
        if self.normalisers:
            result._keep_statistics(self.normalisers, self._some_inputs)
        return self._attached(result)

    def _train(self, schedule: Any) -> str | None:
        """Return why it did not converge, if it did not."""
        optimizer, step, total = self.optimizer, 0, 0.0
        try:
            while (share := schedule.share(step)) is not None:
                for group in optimizer.param_groups:
                    group["lr"] = RATE * share
                total, step = total + float(optimizer.step(next(self.closures))), step + 1
                if step % schedule.window == 0:
                    schedule.note(step, total / schedule.window + optimizer.kl_divergence() / optimizer._size)
                    total = 0.0
                    self.bar.set_postfix_str(f"loss {schedule.losses[-1]:.4g}", refresh=False)
                if not self._has_time():
                    return self.watch.out_of_time
        except KeyboardInterrupt:
            return INTERRUPTED
        if schedule.levelled:
            return None
        return f"{schedule.watched} had not levelled off in time for max_steps={schedule.max_steps}. Raise max_steps"


def _closure(net: nn.Module, likelihood: Likelihood, x: Any, y: Tensor) -> Callable[[], tuple[Distribution, Tensor]]:
    return lambda: (likelihood(_data.output_of(net, x)), y)


def _likelihood_params(optimizer: KroneckerNGD, likelihood: Likelihood, x: Any, y: Tensor) -> list[Tensor]:
    """Whatever else reaches the loss through the network is data, unless it is an `nn.Parameter`."""
    net, outputs = optimizer._net, []

    def noted(output: Any) -> Distribution:
        outputs.extend(_data.tensors_in(output))
        return likelihood(output)

    with statistics_kept_on_failure(net):
        leaves = Batch.run(_closure(net, noted, x, y), []).uses()[1]
    data = [leaf for leaf in leaves_of(outputs)[1] if not isinstance(leaf, nn.Parameter)]
    known = set(map(id, [*net.parameters(), *data, *_data.tensors_in(x)]))
    if extras := [leaf for leaf in leaves if id(leaf) not in known]:
        optimizer.add_param_group({"params": extras, "prior_scale": LIKELIHOOD_PRIOR, "learn_prior": False})
    optimizer._feeds_others = False
    return extras
