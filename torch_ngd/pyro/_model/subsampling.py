"""A plate that subsamples is written for Adam. With all its rows the fit is exact, quicker, and can be judged."""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from pyro import poutine
from pyro.poutine.messenger import Messenger
from pyro.poutine.util import site_is_subsample
from torch import Tensor

from ..._base.batching import is_out_of_memory
from ..._base.chance import BEYOND_DOUBT
from ..._base.limits import MAX_WHOLE_DATA
from ..._base.seeding import seeded
from .execution import Message, Program, convert_observation, unchecked
from .supports import bijection, latent_support

# The mean of this many batches must agree with the log density of all the rows.
BATCHES = 16


def with_all_rows(program: Program) -> Program:
    """The program with its subsampling off, if that is affordable and gives what its batches give on average."""
    whole = replace(program, all_rows=True)
    try:
        with unchecked(), torch.no_grad(), seeded(0):
            sites = (site for site in _run(program, {}).nodes.values() if site["type"] == "sample")
            if sum(site["value"].numel() / _share(site) for site in sites) > MAX_WHOLE_DATA:
                return program
            run = _run(whole, {})
            values = {name: site["value"] for name, site in run.nodes.items() if _is_latent(site)}
            total = float(run.log_prob_sum())
            estimates = np.array([float(_run(program, values).log_prob_sum()) for _ in range(BATCHES)])
    except Exception as error:  # As when the batch comes in the arguments, or its size is written into a shape.
        if is_out_of_memory(error):
            raise
        return program
    allowed = BEYOND_DOUBT * estimates.std() / math.sqrt(BATCHES) + 1e-4 * abs(total)
    return whole if abs(estimates.mean() - total) <= allowed else program


def batch_sizes(program: Program) -> dict[str, int]:
    """By plate, as the model was written."""
    with unchecked(), torch.no_grad(), seeded(0):
        run = _run(replace(program, all_rows=False), {})
    return {name: len(site["value"]) for name, site in run.nodes.items() if site_is_subsample(site)}


def _share(site: Message) -> float:
    return math.prod(
        frame.size / frame.full_size for frame in site["cond_indep_stack"] if frame.full_size and frame.size
    )


def _is_latent(site: Message) -> bool:
    return site["type"] == "sample" and not site["is_observed"] and not site_is_subsample(site)


def _run(program: Program, values: dict[str, Tensor]) -> poutine.Trace:
    with poutine.block(), poutine.trace() as tracer, _AtValues(values):
        program()
    return tracer.trace


class _AtValues(Messenger):
    """Give each latent the rows of its value that its plates have drawn. One that has none is put near its origin."""

    def __init__(self, values: dict[str, Tensor]) -> None:
        super().__init__()
        self.values = values
        self._rows: dict[str, Any] = {}

    def _pyro_post_sample(self, msg: Message) -> None:
        if site_is_subsample(msg):
            self._rows[msg["name"]] = msg["value"]

    def _pyro_sample(self, msg: Message) -> None:
        fn = msg["fn"]
        if msg["is_observed"]:
            convert_observation(msg, torch.empty(0))
        elif msg["name"] in self.values:
            value = self.values[msg["name"]]
            for frame in msg["cond_indep_stack"]:
                if frame.vectorized and frame.size < (frame.full_size or 0):
                    value = value.index_select(frame.dim - len(fn.event_shape), self._rows[frame.name])
            msg["value"] = value
        elif _is_latent(msg) and not fn.support.is_discrete:
            transform = bijection(latent_support(fn))
            shape = transform.inverse_shape(fn.batch_shape + fn.event_shape)
            msg["value"] = transform(0.3 * torch.randn(shape, device="cpu").to(_like(fn)))


def _like(fn: Any) -> Tensor:
    """A tensor of the distribution's dtype and device."""
    with suppress(NotImplementedError):
        return fn.sample()
    return torch.empty(0)
