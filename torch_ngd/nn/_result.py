"""The result of fitting a network."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn
from torch.distributions import Distribution

from .._core import storage
from .._core.integration.batching import gathered
from .._core.options import check_count
from .._core.seeding import seeded_or_global
from . import _posterior
from ._blocks import Block
from ._optimizer import KroneckerNGD

Likelihood = Callable[[Any], Distribution]


def predicted(net: nn.Module, likelihood: Likelihood, x: Any) -> Distribution:
    if isinstance(x, Mapping):
        return likelihood(net(**x))
    return likelihood(net(*x) if isinstance(x, tuple | list) else net(x))


class NetworkResult:
    """A network's posterior. It keeps its own copy of the mean, so further training of the network leaves it alone."""

    _kind = "network"

    def __init__(self, packed: dict[str, Any]) -> None:
        self._packed = packed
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
        """The given one or, with `learn_prior`, the learned one."""
        return self._packed["prior_scales"][0]

    @property
    def means(self) -> dict[str, Tensor]:
        """By the parameters' names. The likelihood's own are "likelihood.0" and so on."""
        return copy.deepcopy(self._packed["means"])

    @property
    def sds(self) -> dict[str, Tensor]:
        """The marginal sds of the parameters that were fitted."""
        return copy.deepcopy(self._packed["sds"])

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
        for tensor, value in [*zip(members, means.values(), strict=True), *pairs]:
            tensor.data.copy_(value)
        self._net, self._likelihood, self._params, self._blocks = net, likelihood, members, blocks
        return self

    @contextmanager
    def sampled_params(self) -> Iterator[None]:
        """Set the network's parameters to one posterior draw inside the block, and put them back after it."""
        with self._at_mean(), self._drawn():
            yield

    @torch.no_grad()
    def predict(
        self, args: Any = (), kwargs: Mapping[str, Any] | None = None, count: int = 100, seed: int | None = None
    ) -> dict[str, Tensor]:
        """For `count` draws of the weights, the draw index first: the network's "output", and targets "y".

        `args` is the network's input, or a tuple of them. "y" is left out if the result has no likelihood.
        """
        args = args if isinstance(args, tuple) else (args,)

        def once(net: nn.Module) -> dict[str, Tensor]:
            output = net(*args, **(kwargs or {}))
            found = {"output": output} if isinstance(output, Tensor) else {}
            return found if self._likelihood is None else {**found, "y": self._likelihood(output).sample()}

        return self._over_draws(once, count, seed)

    @torch.no_grad()
    def log_prob(self, x: Any, y: Tensor, count: int = 100, seed: int | None = None) -> Tensor:
        """The log predictive density of each example, with the weights averaged out."""
        if (likelihood := self._likelihood) is None:
            raise ValueError("This needs the likelihood. Call result.attach(net, likelihood).")
        found = self._over_draws(lambda net: {"": predicted(net, likelihood, x).log_prob(y)}, count, seed)[""]
        return found.reshape(count, len(y), -1).sum(2).logsumexp(0) - math.log(count)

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

    def _drawn(self) -> Any:
        return _posterior.sampled(self._blocks, self._packed["data_size"], self._packed["prior_scales"])

    @contextmanager
    def _at_mean(self) -> Iterator[nn.Module]:
        if self._net is None:
            raise ValueError("A loaded result has no network. Call result.attach(net, likelihood).")
        before = [param.detach().clone() for param in self._params]
        try:
            for param, mean in zip(self._params, self._packed["means"].values(), strict=True):
                param.data.copy_(mean)
            yield self._net
        finally:
            for param, value in zip(self._params, before, strict=True):
                param.data.copy_(value)

    def _over_draws(
        self, once: Callable[[nn.Module], dict[str, Tensor]], count: int, seed: int | None
    ) -> dict[str, Tensor]:
        check_count("count", count)

        def draw(net: nn.Module) -> dict[str, Tensor]:
            with self._drawn():
                return {name: value[None].clone() for name, value in once(net).items()}

        with self._at_mean() as net, seeded_or_global(seed):
            modes = {module: module.training for module in net.modules()}
            try:
                return gathered((draw(net.eval()) for _ in range(count)), count)
            finally:
                for module, training in modes.items():
                    module.training = training
