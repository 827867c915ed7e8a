"""Run a model on one posterior draw of its latents, with arguments that may be new."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import ExitStack, suppress
from dataclasses import dataclass, field
from typing import Any

import torch
from pyro.distributions import Unit
from pyro.poutine.util import site_is_subsample
from torch import Tensor
from torch.distributions import Distribution

from ..._base.internals import is_batched
from .._internals import ENUMERATED_DIM
from .._model.execution import Enumerate, Message, Program, convert_observation, is_derived, is_enumerated
from .._model.handlers import Boundary
from .._model.missing import padded
from .redraw import draw

# `poutine.do` gives the intervention this suffix. It is no part of the model.
_INTERVENTION = "__CF"


@dataclass(frozen=True)
class Scenario:
    """A model with its arguments, and what becomes of the fitted sites in it."""

    program: Program
    like: Tensor
    """Has the dtype and the device for data that are not tensors."""
    redraw: frozenset[str] = frozenset()
    unused: Mapping[str, Tensor] = field(default_factory=dict)
    """Latent events that were masked out of the fit, and so have no posterior."""
    scoring: bool = False
    """Whether the data are to be scored, so that none can be done without."""


@dataclass(frozen=True)
class Enumeration:
    nesting: int
    skipped: frozenset[str]
    """Sites that are marked for it, but that no data bear on."""


class Replay(Boundary):
    """A site takes the value that it is given, or else its fitted one, or else a draw. All are recorded."""

    def __init__(
        self,
        scenario: Scenario,
        latents: Mapping[str, Tensor],
        settled: Mapping[str, Tensor] | None = None,
        enumeration: Enumeration | None = None,
    ) -> None:
        """`settled` holds what an earlier run has drawn for the same latents."""
        super().__init__()
        self.scenario, self.latents, self.settled, self.enumeration = scenario, latents, settled or {}, enumeration
        self.sites: dict[str, Message] = {}
        self.known: dict[str, Tensor | bool] = {}
        """By site, which events were given or fitted, and not drawn."""
        self.lasting: dict[str, Tensor] = {}
        """The draws that hold whatever the enumerated values turn out to be."""
        self.provisional = False
        """Whether some do not."""
        self.notes: list[str] = []
        with ExitStack() as stack:
            stack.enter_context(self)
            if enumeration is not None:
                stack.enter_context(Enumerate(enumeration.skipped, -1 - enumeration.nesting))
            self.returned = scenario.program()

    def _process_message(self, msg: Message) -> None:
        msg["stop"], name, params = True, msg["name"], self.scenario.program.params
        if msg["type"] == "param" and name in params:
            msg["value"] = params[name]
        if msg["type"] != "sample":
            return
        if site_is_subsample(msg):
            _check_whole(msg)
        elif is_outcome(msg):
            self._observe(msg)
        elif msg["is_observed"] or ENUMERATED_DIM in msg["infer"]:
            self.known[name] = True
        elif name in self.latents and name not in self.scenario.redraw and msg["value"] is None:
            self._restore(msg, self.latents[name])
        elif msg["value"] is None and isinstance(msg["fn"], Distribution):
            msg["value"], self.known[name] = self._draw(msg), False

    def _postprocess_message(self, msg: Message) -> None:
        if msg["type"] == "sample" and not site_is_subsample(msg) and not msg["name"].endswith(_INTERVENTION):
            self.sites[msg["name"]] = msg

    def _observe(self, site: Message) -> None:
        convert_observation(site, self.scenario.like)
        name, fn, value = site["name"], site["fn"], site["value"]
        self.known[name] = True
        if not isinstance(fn, Distribution):
            return
        if not _suits(site):
            mismatch = f"Site {name!r} is given shape {tuple(value.shape)}, but has {tuple(self._shape(site))} here"
            if self.scenario.scoring:
                raise ValueError(f"{mismatch}. Pass the outcomes that belong to these arguments.")
            self.notes.append(f"{mismatch}, so it was drawn as if it had been given nothing.")
            site["value"], site["is_observed"], self.known[name] = self._draw(site), False, False
        elif not (self.scenario.scoring or fn.event_shape or is_batched(value)) and bool(value.isnan().any()):
            with suppress(NotImplementedError):
                site["given"] = value
                self._complete(site, value, ~value.isnan())

    def _restore(self, site: Message, value: Tensor) -> None:
        name, shape = site["name"], self._shape(site)
        if self.enumeration is not None:
            shape = shape[len(shape) - value.dim() :]
        site["value"], self.known[name] = value, True
        unused, events = self.scenario.unused.get(name), len(site["fn"].event_shape)
        if value.shape == shape:
            if unused is not None:
                with suppress(NotImplementedError):
                    self._complete(site, value, ~unused)
            return
        _check_grown(site, value.shape, shape)
        known = torch.ones(value.shape[: value.dim() - events], dtype=torch.bool, device=value.device)
        known = known if unused is None else known & ~unused
        try:
            self._complete(site, _enlarged(value, shape), _enlarged(known, shape[: known.dim()]))
        except NotImplementedError as error:
            raise ValueError(
                f"The latent site {name!r} has grown, but its prior cannot be sampled. Give it a proper one."
            ) from error

    def _complete(self, site: Message, value: Tensor, known: Tensor) -> None:
        site["value"] = torch.where(padded(known, len(site["fn"].event_shape)), value, self._draw(site).to(value.dtype))
        self.known[site["name"]] = known

    def _shape(self, site: Message) -> torch.Size:
        batch = site["fn"].batch_shape
        if self.enumeration is not None:
            batch = batch[max(0, len(batch) - self.enumeration.nesting) :]
        return batch + site["fn"].event_shape

    def _draw(self, site: Message) -> Tensor:
        name = site["name"]
        if name in self.settled:
            return self.settled[name].expand(self._shape(site))
        value = draw(site)
        if self.enumeration is None:
            return value
        # A value that follows the enumerated ones will be drawn again once they are, so any one of them serves.
        extra = value.dim() - len(self._shape(site))
        self.provisional |= extra > 0 or is_enumerated(site) or name in self.enumeration.skipped
        value = value[(0,) * extra]
        if not self.provisional:
            self.lasting[name] = value
        return value


def is_outcome(site: Message) -> bool:
    """Whether a site observes a value under a distribution, which neither a factor nor a deterministic site does."""
    if not site["is_observed"] or site["name"].endswith(_INTERVENTION):
        return False
    return not is_derived(site) and not isinstance(site["fn"], Unit)


def batch_shape(site: Message) -> torch.Size:
    """That of the site's log density."""
    fn, value = site["fn"], site["value"]
    return torch.broadcast_shapes(fn.batch_shape, value.shape[: max(0, value.dim() - len(fn.event_shape))])


def _suits(site: Message) -> bool:
    """Whether the given value can be this site's. One that the model was conditioned on may be of other rows."""
    try:
        shape = batch_shape(site)
        torch.broadcast_shapes(site["value"].shape, shape + site["fn"].event_shape)
    except RuntimeError:
        return False
    return all(shape[frame.dim] == frame.size for frame in site["cond_indep_stack"] if frame.vectorized)


def _check_whole(plate: Message) -> None:
    fn = plate["fn"]
    if plate["value"] is None and fn.subsample_size is not None and fn.subsample_size < fn.size:
        raise ValueError(
            f"The plate {plate['name']!r} is subsampled, so the results would be for random rows. Pass arguments "
            "that switch its subsample_size off, or that choose the rows with subsample=."
        )


def _check_grown(site: Message, fitted: torch.Size, shape: torch.Size) -> None:
    """Only a plate says that the new elements are independent of the fitted ones."""
    events = len(site["fn"].event_shape)
    plates = {len(shape) - events + frame.dim for frame in site["cond_indep_stack"] if frame.vectorized}
    if len(fitted) == len(shape) and all(
        old == new or (old < new and dim in plates) for dim, (old, new) in enumerate(zip(fitted, shape, strict=True))
    ):
        return
    raise ValueError(
        f"The latent site {site['name']!r} has shape {tuple(shape)} with these arguments, but was fitted with "
        f"{tuple(fitted)}, and a site may only grow, along a pyro.plate. For known groups, keep the plate whole and "
        f"index into the site. For new ones, pass redraw=[{site['name']!r}]."
    )


def _enlarged(value: Tensor, shape: Any) -> Tensor:
    for dim, size in enumerate(shape):
        if size > value.shape[dim]:
            value = torch.cat(
                [value, value.new_zeros(*value.shape[:dim], size - value.shape[dim], *value.shape[dim + 1 :])], dim
            )
    return value
