"""A model's `pyro.param` sites and module weights: reading, restoring and pinning their values."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass

from pyro.distributions import constraints
from torch import Tensor
from torch.distributions import Transform, transform_to

from .._internals import stored_constraint, stored_params, unconstrained
from .execution import Message


@dataclass(frozen=True)
class Param:
    free: Tensor
    """The unconstrained tensor that an optimizer moves."""
    transform: Transform

    @classmethod
    def of(cls, site: Message) -> Param:
        free = unconstrained(site["value"])
        # Under module_local_params the store knows nothing, and the message carries the constraint.
        constraint = site["kwargs"].get("constraint", constraints.real)
        if stored_params().get(site["name"]) is free:
            constraint = stored_constraint(site["name"])
        return cls(free, transform_to(constraint))

    @property
    def value(self) -> Tensor:
        return self.transform(self.free).detach().clone()

    def restore(self, value: Tensor) -> None:
        self.free.data.copy_(self.transform.inv(value))


class Pins:
    """Values to run the model with, also after its parameters have been trained further."""

    def __init__(self, params: Mapping[str, Param], values: Mapping[str, Tensor]) -> None:
        self._pairs = [(p.free, p.transform.inv(values[name]).to(p.free, copy=True)) for name, p in params.items()]

    @contextmanager
    def held(self) -> Iterator[None]:
        current = [free.data for free, _ in self._pairs]
        try:
            for free, pinned in self._pairs:
                free.data = pinned
            yield
        finally:
            for (free, _), data in zip(self._pairs, current, strict=True):
                free.data = data
