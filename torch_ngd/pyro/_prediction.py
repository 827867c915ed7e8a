"""Run a model on posterior draws of its latents: to predict, and for pointwise log likelihoods."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from typing import Any

import torch
from pyro.distributions import MaskedDistribution, Unit
from pyro.poutine.messenger import Messenger
from pyro.poutine.util import site_is_subsample
from torch import Tensor
from torch.distributions import Independent

from .._core.integration.batching import Batcher, gathered, stacked
from .._core.integration.potential import LARGEST_TENSOR
from ._execution import Message, Program, convert_observation, is_derived
from ._missing import counted, stand_in
from ._potential import ModelPotential
from ._vectorise import Assistant


class Replay(Messenger):
    """Give the latents their values, and record all sites. With `redraw`, data are drawn instead of observed."""

    def __init__(self, program: Program, latents: Mapping[str, Tensor], redraw: bool) -> None:
        super().__init__()
        self.params, self.latents, self.redraw = program.params, latents, redraw
        self.sites: dict[str, Message] = {}
        with self:
            program()

    def _process_message(self, msg: Message) -> None:
        msg["stop"], name, fn = True, msg["name"], msg["fn"]
        if msg["type"] == "param" and name in self.params:
            msg["value"] = self.params[name]
        if msg["type"] != "sample":
            return
        if site_is_subsample(msg):
            if msg["value"] is None and fn.subsample_size is not None and fn.subsample_size < fn.size:
                raise ValueError(
                    f"The plate {name!r} is subsampled, so the predictions would be for random rows. Pass arguments "
                    "that switch its subsample_size off, or that choose the rows with subsample=."
                )
        elif name in self.latents and not msg["is_observed"]:
            msg["value"] = self.latents[name]
            if msg["value"].shape != (shape := tuple(fn.batch_shape) + tuple(fn.event_shape)):
                raise ValueError(
                    f"The latent site {name!r} has shape {shape} with these arguments, but was fitted with "
                    f"{tuple(msg['value'].shape)}. Index into the fitted site for known groups, and give new groups a "
                    "site of another name, which is then drawn from its prior."
                )
        elif msg["is_observed"] and not is_derived(msg) and not isinstance(fn, Unit):
            convert_observation(msg, next(iter(self.latents.values())))
            if self.redraw:
                _redraw(msg)

    def _postprocess_message(self, msg: Message) -> None:
        if msg["type"] == "sample" and not site_is_subsample(msg):
            self.sites[msg["name"]] = msg


def _redraw(site: Message) -> None:
    fn, value = site["fn"], site["value"]
    shape = torch.broadcast_shapes(fn.batch_shape, value.shape[: max(0, value.dim() - len(fn.event_shape))])
    try:
        site["value"] = (fn if shape == fn.batch_shape else fn.expand(shape)).sample()
    except NotImplementedError:
        site["infer"] = {**site["infer"], "_cannot_draw": True}


def _over_draws(
    potential: ModelPotential, function: Callable[[dict[str, Tensor]], Any], latents: dict[str, Tensor]
) -> dict[str, Tensor]:
    """Each draw gets random numbers of its own."""
    count, batcher, assistant = len(next(iter(latents.values()))), Batcher("The model"), Assistant()
    batcher.announce = potential.batcher.vectorised

    def at(row: Tensor) -> Any:
        return function({name: values.index_select(0, row[None])[0] for name, values in latents.items()})

    def chunk(rows: Tensor) -> Any:
        return batcher.run([lambda: assistant.map(at, rows, "different")], lambda: stacked([at(row) for row in rows]))

    with torch.no_grad(), potential.context():
        rows = torch.arange(count, device=next(iter(latents.values())).device)
        size = sum(value.numel() for value in at(rows[0]).values())
        return gathered(map(chunk, rows.split(max(1, 4 * LARGEST_TENSOR // max(size, 1)))), count) if size else {}


def predict(potential: ModelPotential, program: Program, latents: dict[str, Tensor]) -> dict[str, Tensor]:
    def sites(values: dict[str, Tensor]) -> dict[str, Tensor]:
        return {
            name: site["value"]
            for name, site in Replay(program, values, redraw=True).sites.items()
            if isinstance(site["value"], Tensor) and not isinstance(site["fn"], Unit)
            if name not in latents and not site["infer"].get("_cannot_draw")
        }

    return _over_draws(potential, sites, latents)


def log_likelihoods(potential: ModelPotential, names: Iterable[str], latents: dict[str, Tensor]) -> dict[str, Tensor]:
    def terms(values: dict[str, Tensor]) -> dict[str, Tensor]:
        sites = Replay(potential.program, values, redraw=False).sites
        return {name: _pointwise(sites[name], potential.density.masked_out.get(name)) for name in names}

    return _over_draws(potential, terms, latents)


def _pointwise(site: Message, hidden: Tensor | None) -> Tensor:
    """A point is an element of the site's plates or, outside plates, of its `to_event`. Masked ones are left out."""
    fn, value, mask = site["fn"], stand_in(site, hidden), counted(site)
    if not fn.batch_shape and value.dim() <= len(fn.event_shape):
        while isinstance(fn, Independent | MaskedDistribution):
            fn = fn.base_dist
    log_prob = torch.atleast_1d(fn.log_prob(value) * site["scale"])
    present = (~value.isnan() & mask).broadcast_to(torch.broadcast_shapes(value.shape, fn.batch_shape + fn.event_shape))
    present = present.reshape(*log_prob.shape, -1).any(-1)
    return log_prob if bool(present.all()) else log_prob[present]
