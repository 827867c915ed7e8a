"""Run a Pyro model at one point of the unconstrained space."""

from __future__ import annotations

from collections.abc import Callable, Container, Iterable, Mapping
from contextlib import ExitStack, nullcontext, suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pyro
import torch
from pyro.distributions import Delta, MaskedDistribution
from pyro.poutine.enum_messenger import EnumMessenger
from pyro.poutine.util import site_is_subsample
from torch import Tensor

from ..._base.switches import unvalidated
from .._internals import watching_subsamples
from .handlers import Boundary
from .sites import Layout
from .supports import bijection, latent_support

Message = dict[str, Any]


@dataclass(frozen=True)
class Program:
    """A model with its arguments."""

    model: Callable[..., Any]
    args: tuple[Any, ...]
    kwargs: dict[str, Any]
    given: Mapping[str, Tensor] = field(default_factory=dict)
    """The values that other guides have drawn for their sites."""
    scale: float = 1.0
    """The `poutine.scale` on the guide. It cancels the same scale on the model."""
    params: Mapping[str, Tensor] = field(default_factory=dict)
    """Values that take the place of the param store's."""
    all_rows: bool = False
    """Whether plates that would draw a subsample take all their rows instead."""

    def __call__(self) -> Any:
        with watching_subsamples(lambda size, count: None) if self.all_rows else nullcontext():
            return self.model(*self.args, **self.kwargs)


def checked_program(model: Callable[..., Any], args: Any, kwargs: Any) -> Program:
    if not isinstance(args, tuple | list):
        raise TypeError(f"args must be a tuple of the model's arguments, not {type(args).__name__}: (data,).")
    if not isinstance(kwargs, Mapping | None):
        raise TypeError(f"kwargs must be a dict of the model's keyword arguments, not {type(kwargs).__name__}.")
    return Program(model, tuple(args), dict(kwargs or {}))


def is_enumerated(site: Message) -> bool:
    return not site["is_observed"] and site["infer"].get("enumerate") is not None


def is_derived(site: Message) -> bool:
    """Whether a site only records a function of others: `pyro.deterministic`, or what `reparam` leaves."""
    fn = site["fn"]
    while isinstance(fn, MaskedDistribution | torch.distributions.Independent):
        fn = fn.base_dist
    return bool(site["is_observed"] and isinstance(fn, Delta))


def batch_dims(sites: Iterable[Message]) -> int:
    """How many dimensions from the right the sites use for plates and batches."""
    return max(max(len(site["fn"].batch_shape), site["value"].dim() - len(site["fn"].event_shape)) for site in sites)


def convert_observation(site: Message, like: Tensor) -> None:
    """Turn NumPy, pandas or plain Python data into the tensor that a torch distribution needs."""
    value, fn = site["value"], site["fn"]
    if isinstance(value, Tensor) or not isinstance(fn, torch.distributions.Distribution):
        return
    try:
        array = np.array(value, dtype=float)
    except (TypeError, ValueError) as error:
        raise TypeError(
            f"Site {site['name']!r} observes a {type(value).__name__} that does not hold numbers ({error}). "
            "Encode it, and pass a tensor."
        ) from error
    while hasattr(fn, "base_dist"):
        fn = fn.base_dist
    is_index = isinstance(fn, torch.distributions.Categorical) and np.array_equal(array, array.round())
    site["value"] = torch.as_tensor(array, dtype=torch.long if is_index else like.dtype, device=like.device)


class Execution(Boundary):
    """Give the latent sites their values at a point, and record all sites. Outer handlers see nothing."""

    def __init__(
        self,
        program: Program,
        layout: Layout,
        point: Tensor,
        batch: Callable[[str, int, int], Tensor] | None = None,
        plate_nesting: int | None = None,
    ) -> None:
        """`batch` picks a subsampled plate's indices. With `plate_nesting`, marked sites are enumerated."""
        super().__init__()
        self.layout, self.given, self.batch = layout, program.given, batch
        self.fixed_params, self.scale, self.like = program.params, program.scale, point
        self.free = layout.split(point)
        self.sites: dict[str, Message] = {}
        self.plates: list[Message] = []
        self.params: dict[str, Message] = {}
        self.log_dets: dict[str, Tensor] = {}
        with ExitStack() as stack:
            stack.enter_context(self)
            if plate_nesting is not None:
                stack.enter_context(Enumerate(program.given, -1 - plate_nesting))
            program()

    def _process_message(self, msg: Message) -> None:
        msg["stop"] = True
        if msg["type"] == "param" and msg["name"] in self.fixed_params:
            msg["value"] = self.fixed_params[msg["name"]]
        if msg["type"] != "sample":
            return
        if msg["is_observed"]:
            convert_observation(msg, self.like)
            return
        name = msg["name"]
        if name in self.free and not site_is_subsample(msg):
            msg["value"] = self._constrain(name, msg)
        elif name in self.given:
            msg["value"] = self.given[name]
        elif self.batch is not None and msg["value"] is None and site_is_subsample(msg):
            size, count = msg["fn"].size, msg["fn"].subsample_size
            if count is not None and count < size:
                msg["value"] = self.batch(name, size, count).to(msg["fn"].device)

    def _constrain(self, name: str, msg: Message) -> Tensor:
        site = self.layout[name]
        free = self.free[name].to(site.dtype)
        if site.is_real:
            return free
        transform = bijection(latent_support(msg["fn"])) if site.support is None else site.transform
        value = transform(free)
        self.log_dets[name] = site.per_event(transform.log_abs_det_jacobian(free, value), value)
        return value

    def _postprocess_message(self, msg: Message) -> None:
        if msg["type"] == "param":
            self.params[msg["name"]] = msg
        elif msg["type"] != "sample":
            return
        elif site_is_subsample(msg):
            self.plates.append(msg)
        elif self.sites.setdefault(msg["name"], msg) is not msg:
            raise ValueError(f"The model has several sites named {msg['name']!r}. Give each its own name.")


class PriorDraw(Execution):
    """Draw each latent from its prior where that can be sampled, and leave the unconstrained values in `free`."""

    def _constrain(self, name: str, msg: Message) -> Tensor:
        with suppress(NotImplementedError):
            self.free[name] = bijection(latent_support(msg["fn"])).inv(msg["fn"].sample())
        return super()._constrain(name, msg)


class Enumerate(EnumMessenger):
    """Enumerate in parallel every marked site that no guide has drawn."""

    def __init__(self, given: Container[str], first_available_dim: int) -> None:
        super().__init__(first_available_dim)
        self.given = given

    def _pyro_sample(self, msg: Message) -> None:
        if is_enumerated(msg):
            strategy = None if msg["name"] in self.given else "parallel"
            msg["infer"] = {**msg["infer"], "enumerate": strategy}
        super()._pyro_sample(msg)

    def _pyro_post_sample(self, msg: Message) -> None:
        # Pyro reads the value's shape through `.data`, which vmap forbids.
        super()._pyro_post_sample({**msg, "value": torch.empty(msg["value"].shape, device="meta")})


def unchecked() -> Any:
    """Switch off Pyro's and torch's checks, which branch on values, and put both back afterwards."""
    stack = ExitStack()
    stack.enter_context(unvalidated())
    stack.enter_context(pyro.validation_enabled(False))
    stack.enter_context(unvalidated())  # Pyro's switch sets torch's flag too, to a plain False.
    return stack
