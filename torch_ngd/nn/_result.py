"""The result of fitting a network."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable, Iterable, Iterator, Mapping, MutableMapping, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn
from torch.distributions import Distribution

from .._base.arguments import check_count
from .._base.batching import gathered
from .._base.seeding import generator, seeded_or_global
from .._base.switches import unvalidated
from .._base.threads import managed
from .._core import storage
from . import _posterior
from ._batch import checked_rows
from ._blocks import Block
from ._data import on_device, output_of
from ._modes import measure_statistics, modes, unmerged
from ._optimizer import KroneckerNGD

Likelihood = Callable[[Any], Distribution]
# What results of earlier releases lack.
_UNTUNED = {"temperature": 1.0, "linearised": False, "statistics": {}}
# With running statistics, this many draws of the weights are kept, each with its own.
KEPT_WEIGHTS = 100


class NetworkResult:
    """A network's posterior. It keeps its own copy of the mean, so further training of the network leaves it alone.

    `fit` and `torch_ngd.load` make it. Its constructor is not public.
    """

    _kind = "network"

    def __init__(self, packed: dict[str, Any]) -> None:
        self._packed = {**_UNTUNED, **packed}
        self._net: nn.Module | None = None
        self._likelihood: Likelihood | None = None
        self._params: list[Tensor] = []
        self._blocks: list[Block] = []

    @classmethod
    def of(
        cls, optimizer: KroneckerNGD, losses: list[float], problem: str | None, extras: list[Tensor]
    ) -> NetworkResult:
        names = [name for name, _ in optimizer._net.named_parameters()]
        names += [f"likelihood.{number}" for number in range(len(extras))]
        params, sds = optimizer._params(), optimizer.standard_deviations()
        packed = {
            "blocks": _posterior.pack(optimizer._current(), params),
            "means": {name: param.detach().clone() for name, param in zip(names, params, strict=True)},
            "sds": {name: sds[param] for name, param in zip(names, params, strict=True) if param in sds},
            "buffers": {name: buffer.clone() for name, buffer in optimizer._net.named_buffers()},
            "data_size": optimizer._size,
            "prior_scales": optimizer._prior_scales(),
            "steps": optimizer._clock.steps,
            "losses": losses,
            "problem": problem,
            "temperature": optimizer._temperature,
        }
        return cls(packed)

    @property
    def converged(self) -> bool:
        """Whether the ELBO levelled off, and the schedule then came to rest."""
        return self.problem is None

    @property
    def problem(self) -> str | None:
        return self._packed["problem"]

    @property
    def steps(self) -> int:
        return self._packed["steps"]

    @property
    def losses(self) -> list[float]:
        """The negative ELBO per example, averaged over each window of about a hundred steps."""
        return list(self._packed["losses"])

    @property
    def prior_scale(self) -> float:
        """The given one, or the one that `learn_prior` or `keep_mean` chose."""
        return self._packed["prior_scales"][0]

    @property
    def temperature(self) -> float:
        """The posterior is raised to the inverse of this power. It is 1 unless `validation` chose another."""
        return self._packed["temperature"]

    @property
    def linearised(self) -> bool:
        """Whether `predict` and `log_prob` use the network's linearisation around the mean."""
        return self._packed["linearised"]

    @property
    def means(self) -> dict[str, Tensor]:
        """By the parameters' names. The likelihood's own are "likelihood.0" and so on."""
        return copy.deepcopy(self._packed["means"])

    @property
    def sds(self) -> dict[str, Tensor]:
        """The marginal sds of the parameters that were fitted."""
        return {name: sd * math.sqrt(self.temperature) for name, sd in self._packed["sds"].items()}

    def attach(
        self, net: nn.Module, likelihood: Likelihood | None = None, params: Sequence[Tensor] | None = None
    ) -> NetworkResult:
        """Connect a loaded result to a network of the same shape, set that to the mean, and return the result.

        `params` are the likelihood's own, in the order of `means`; by default those of a likelihood that is a module.
        """
        if params is None:
            params = list(likelihood.parameters()) if isinstance(likelihood, nn.Module) else []
        members, means, buffers = [*net.parameters(), *params], self._packed["means"], dict(net.named_buffers())
        with storage.reading("the result into this network"):
            if (found := [p.shape for p in members]) != (saved := [mean.shape for mean in means.values()]):
                hint = ". Pass the likelihood's own parameters as params=" if "likelihood.0" in means else ""
                raise ValueError(
                    f"it holds parameters of shapes {[*map(tuple, saved)]}, not {[*map(tuple, found)]}{hint}"
                )
            blocks = _posterior.unpack(self._packed["blocks"], net, members)
            pairs = [(buffers[name], value) for name, value in self._packed["buffers"].items()]
        with unmerged(net):
            for tensor, value in [*zip(members, means.values(), strict=True), *pairs]:
                tensor.data.copy_(value)
        self._net, self._likelihood, self._params, self._blocks = net, likelihood, members, blocks
        return self

    @contextmanager
    def sampled_params(self) -> Iterator[None]:
        """Set the network's parameters to one posterior draw inside the block, and put them back after it."""
        training = {module for module in self._network().modules() if module.training}
        with self._at_mean() as net, self._drawn(self._numbers(1)[0]), modes(net, training.__contains__):
            yield

    @torch.no_grad()
    @managed(with_torch=True)
    def predict(
        self, args: Any = (), kwargs: Mapping[str, Any] | None = None, count: int = 100, seed: int | None = None
    ) -> dict[str, Tensor]:
        """For `count` draws of the weights, the draw index first: the network's "output", and targets "y".

        `args` is the network's input, as a loader would yield it. "y" is left out if the result has no likelihood.
        """
        args, kwargs = on_device((args, kwargs or {}), self._device)
        if isinstance(args, Mapping):
            args, kwargs = (), {**args, **kwargs}

        def report(output: Any) -> dict[str, Tensor]:
            found = {"output": output} if isinstance(output, Tensor) else {}
            return found if self._likelihood is None else {**found, "y": self._likelihood(output).sample()}

        args = args if isinstance(args, tuple | list) else (args,)
        return self._over_draws(lambda net: net(*args, **kwargs), report, count, seed)

    @torch.no_grad()
    @managed(with_torch=True)
    def log_prob(self, x: Any, y: Tensor, count: int = 100, seed: int | None = None) -> Tensor:
        """The log predictive density of each example, with the weights averaged out."""
        return self._log_probs([on_device((x, y), self._device)], count, seed).logsumexp(0) - math.log(count)

    @torch.no_grad()
    def _log_probs(self, batches: Sequence[Any], count: int, seed: int | None) -> Tensor:
        """By draw and row."""
        if (likelihood := self._likelihood) is None:
            raise ValueError("This needs the likelihood. Call result.attach(net, likelihood).")
        unchecked = True

        def report(outputs: list[Any]) -> dict[str, Tensor]:
            nonlocal unchecked
            parts = []
            for output, (_, y) in zip(outputs, batches, strict=True):
                with unvalidated():
                    prediction = likelihood(output)
                    rows = checked_rows(prediction, y) if unchecked else len(y) if y.dim() else 1
                    parts.append(prediction.log_prob(y).reshape(rows, -1).sum(1))
            unchecked = False
            return {"": torch.cat(parts)}

        return self._over_draws(lambda net: [output_of(net, x) for x, _ in batches], report, count, seed)[""]

    def save(self, path: storage.PathLike) -> None:
        """Write the result atomically. `torch_ngd.load` reads it back, and `attach` gives it a network."""
        storage.write({**storage.header("result"), "kind": self._kind, "network": self._packed}, path)

    @classmethod
    def _unpack(cls, packed: dict[str, Any]) -> NetworkResult:
        return cls(packed["network"])

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_likelihood": self._likelihood if storage.pickles(self._likelihood) else None}

    def __repr__(self) -> str:
        weights = sum(sd.numel() for sd in self._packed["sds"].values())
        return f"NetworkResult(weights={weights}, converged={self.converged}, steps={self.steps})"

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _packed={**_UNTUNED, **state["_packed"]})

    def _network(self) -> nn.Module:
        if self._net is None:
            raise ValueError("A loaded result has no network. Call result.attach(net, likelihood).")
        return self._net

    @property
    def _device(self) -> torch.device:
        return next(self._network().parameters(), self._params[0]).device

    def _keep_statistics(
        self, layers: list[Any], inputs: Callable[[], Iterable[Any]], count: int = KEPT_WEIGHTS
    ) -> None:
        """A draw's activations have statistics of their own, which running averages over other draws would miss."""
        self._packed["statistics"], found = {}, []
        with self._at_mean() as net:
            self._packed["buffers"].update(measure_statistics(net, layers, [x for _ in range(8) for x in inputs()]))
            for number in range(count):
                with self._drawn(number):
                    found.append(measure_statistics(net, layers, inputs()))
        self._packed["statistics"] = {name: torch.stack([each[name] for each in found]) for name in found[0]}

    def _numbers(self, count: int) -> list[Any]:
        """Which of the kept draws to take, if there are any."""
        if not (kept := len(next(iter(self._packed["statistics"].values()), ()))):
            return [None] * count
        return torch.randperm(kept, device="cpu").repeat(math.ceil(count / kept))[:count].tolist()

    @contextmanager
    def _drawn(self, number: int | None, share: float = 1.0) -> Iterator[None]:
        packed, source = self._packed, None if number is None else generator(number)
        buffers = dict(self._network().named_buffers()) if packed["statistics"] else {}
        for name, values in packed["statistics"].items():
            buffers[name].copy_(values[number])
        by = share * math.sqrt(self.temperature)
        with _posterior.sampled(self._blocks, packed["data_size"], packed["prior_scales"], source, by):
            yield

    @contextmanager
    def _at_mean(self) -> Iterator[nn.Module]:
        """With adapters unmerged. Afterwards the network is exactly as it was."""
        net = self._network()
        buffers = {name: buffer for name, buffer in net.named_buffers() if name in self._packed["buffers"]}
        before = [(tensor, tensor.detach().clone()) for tensor in (*self._params, *buffers.values())]
        try:
            with unmerged(net, deterministic=True):
                for param, mean in zip(self._params, self._packed["means"].values(), strict=True):
                    param.data.copy_(mean)
                for name, buffer in buffers.items():
                    if buffer.shape == self._packed["buffers"][name].shape:
                        buffer.copy_(self._packed["buffers"][name])
                yield net
        finally:
            for tensor, value in before:
                tensor.data.copy_(value)

    def _over_draws(
        self, run: Callable[[nn.Module], Any], report: Callable[[Any], dict[str, Tensor]], count: int, seed: int | None
    ) -> dict[str, Tensor]:
        check_count("count", count)
        self._network()
        # The linearised network's slope is a difference over a small share of the draw.
        share = torch.finfo(self._params[0].dtype).eps ** 0.4 if self.linearised else 1.0

        def output(net: nn.Module) -> Any:
            with modes(net, lambda module: False):
                return run(net)

        def draw(net: nn.Module, number: int | None, centre: Any) -> dict[str, Tensor]:
            with self._drawn(number, share):
                found = output(net) if centre is None else _extrapolated(centre, output(net), 1 / share)
                return {name: value[None].clone() for name, value in report(found).items()}

        with self._at_mean() as net, seeded_or_global(seed):
            centre = output(net) if self.linearised else None
            return gathered((draw(net, number, centre) for number in self._numbers(count)), count)


def _extrapolated(start: Any, end: Any, factor: float) -> Any:
    if isinstance(end, Tensor):
        return start.lerp(end, factor).where(start.isfinite(), start) if end.is_floating_point() else end
    if isinstance(end, MutableMapping):
        for key in end:
            end[key] = _extrapolated(start[key], end[key], factor)
    elif isinstance(end, tuple | list):
        parts = [_extrapolated(*ends, factor) for ends in zip(start, end, strict=True)]
        return type(end)(*parts) if hasattr(end, "_fields") else type(end)(parts)
    elif end is not None:
        raise TypeError(
            f"A linearised network must return tensors, or tuples or dicts of them, not a {type(end).__name__}."
        )
    return end
