"""Find a model's latent sites and their starting values."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any

import torch
from pyro import poutine
from pyro.distributions import constraints
from pyro.infer.autoguide.initialization import InitMessenger
from pyro.poutine.broadcast_messenger import BroadcastMessenger
from pyro.poutine.util import site_is_subsample
from torch import Tensor

from ..._base.errors import NonFiniteError
from ..._base.seeding import generator
from ..._base.switches import EXCLUSIVE
from ..._core.integration.potential import tensor_of
from .._internals import HIDDEN, is_custom_start, mark_start, watching_subsamples
from .checks import DISCRETE_LATENT, SUBSAMPLED_LATENT, subsampled_plate
from .execution import Execution, Message, Program, convert_observation, is_enumerated, unchecked
from .missing import declared_support
from .sites import Layout, Site, describe, same_support
from .subsampling import with_all_rows
from .supports import bijection, latent_support


class _Start(InitMessenger):
    def __init__(self, initial_value: Callable[[Message], Tensor], program: Program) -> None:
        super().__init__(initial_value)
        self.like = _like_the_data(program)

    def _pyro_sample(self, msg: Message) -> None:
        msg["infer"].pop(HIDDEN, None)  # ConjugateReparam hides its site, which is a latent all the same.
        if msg["is_observed"]:
            convert_observation(msg, self.like)
        elif msg["value"] is None and not site_is_subsample(msg):
            # `reparam` asks for a site's value before the plates around it have broadcast the site.
            plates = [frame for frame in poutine.runtime.get_plates() if frame not in msg["cond_indep_stack"]]
            early = {**msg, "cond_indep_stack": (*msg["cond_indep_stack"], *plates)}
            if plates:
                BroadcastMessenger._pyro_sample(early)
            super()._pyro_sample(early)
            msg["value"] = early["value"]


def _like_the_data(program: Program) -> Tensor:
    inputs = (*program.args, *program.kwargs.values())
    return next((x for x in inputs if isinstance(x, Tensor) and x.is_floating_point()), torch.empty(0))


class _SubsamplesError(Exception):
    """The model has come to a plate that would draw a subsample."""


def _stop(size: int, count: int) -> None:
    raise _SubsamplesError


def find_program(
    program: Program, init_loc_fn: Callable[[Message], Any], only: frozenset[str] | None, may_take_all: bool
) -> tuple[Program, poutine.Trace, Layout, Tensor]:
    """As `find_latents`, and first the program to fit: with all the rows of its plates, if it may and can."""
    if may_take_all:
        with suppress(_SubsamplesError), EXCLUSIVE, watching_subsamples(_stop):
            return program, *find_latents(program, init_loc_fn, only)
        program = with_all_rows(program)
    return program, *find_latents(program, init_loc_fn, only)


def find_latents(
    program: Program, init_loc_fn: Callable[[Message], Any], only: frozenset[str] | None = None
) -> tuple[poutine.Trace, Layout, Tensor]:
    """The trace of the continuous latent sites, their layout, and the unconstrained starting point.

    With `only`, other latent sites are taken for outcomes that were not passed.
    """

    def is_ours(site: Message) -> bool:
        latent = site["type"] == "sample" and not site["is_observed"] and not site_is_subsample(site)
        return latent and not is_enumerated(site) and (only is None or site["name"] in only)

    def initial_value(site: Message) -> Tensor:
        if not is_enumerated(site) and declared_support(site["fn"]) is None:
            raise ValueError(
                f"The distribution of the latent site {site['name']!r} declares no support. Sample the site from "
                "an ImproperUniform on the right support, and add the distribution's log_prob with pyro.factor."
            )
        if is_enumerated(site) or site["fn"].support.is_discrete:
            return site["fn"].sample()
        # Requiring gradients reveals which supports depend on other latents.
        return _initial_value(site, init_loc_fn, program).requires_grad_()

    tracer, only_ours = poutine.trace(), poutine.block(expose_fn=is_ours)
    with unchecked(), poutine.block(), torch.enable_grad(), tracer, only_ours, _Start(initial_value, program):
        program()
    trace = tracer.trace
    if only and not trace.nodes:
        raise ValueError(f"The model has none of the result's sites, {sorted(only)}. Pass the model that was fitted.")
    if not any(site["value"].numel() for site in trace.nodes.values()):
        raise ValueError(
            "The model has no continuous latent site, so there is no posterior to fit. Give an unknown a "
            "prior with pyro.sample, without obs."
        )
    sites, starts = zip(*map(_site_and_start, trace.nodes.values()), strict=True)
    layout = Layout(list(sites))
    start = torch.cat([part.reshape(-1).to(layout.dtype) for part in starts])
    return trace, _confirm_fixed_supports(program, layout, start), start


def _initial_value(site: Message, init_loc_fn: Callable[[Message], Any], program: Program) -> Tensor:
    fn = site["fn"]
    try:
        value = init_loc_fn(site)
    except NotImplementedError:
        # A flat prior cannot be sampled, and has no dtype: take the data's.
        like, transform = _like_the_data(program), _bijection(site)
        return transform(like.new_zeros(transform.inverse_shape(fn.batch_shape + fn.event_shape))).detach()
    custom = is_custom_start(value)
    if not isinstance(value, Tensor) or (custom and not bool(fn.support.check(value).all())):
        raise ValueError(f"init_loc_fn must give site {site['name']!r} a tensor inside its support.")
    value = value.detach().expand(fn.batch_shape + fn.event_shape).clone()
    mark_start(value, custom)
    return value


def _bijection(site: Message) -> torch.distributions.Transform:
    support = latent_support(site["fn"])
    if support.is_discrete:
        raise ValueError(DISCRETE_LATENT.format(site=site["name"]))
    try:
        return bijection(support)
    except NotImplementedError as error:
        hint = "ProjectedNormalReparam" if support is constraints.sphere else "a change of variables"
        raise ValueError(
            f"The latent site {site['name']!r} has the support {support}, which no bijection maps to a "
            f"real space. Reparameterise it with {hint}."
        ) from error


def _site_and_start(site: Message) -> tuple[Site, Tensor]:
    if plate := subsampled_plate(site):
        raise ValueError(SUBSAMPLED_LATENT.format(site=site["name"], plate=plate))
    value = site["value"] = site["value"].detach()
    # A draw from a vague prior can underflow to the very edge of its support.
    start = _bijection(site).inv(value).detach().nan_to_num(0.0, 0.0, 0.0)
    support = describe(latent_support(site["fn"]))
    bounds = [tensor_of(bound) for bound in support["bounds"]] if support else []
    if any(bound.requires_grad for bound in bounds):
        support = None
    elif not all(bool(bound.isfinite().all()) for bound in bounds):
        raise NonFiniteError(
            f"The bounds of site {site['name']!r} are not finite. Check the data they come from; for a flat "
            "prior use ImproperUniform."
        )
    shapes = tuple(value.shape), tuple(start.shape)
    return Site(site["name"], *shapes, site["fn"].event_dim, value.dtype, support), start


def _confirm_fixed_supports(program: Program, layout: Layout, start: Tensor) -> Layout:
    """Catch bounds that follow other latents where autograd cannot see it, by moving all the latents."""
    if not any(site.support and site.support["bounds"] for site in layout.values()):
        return layout
    moved = start + 0.1 * torch.randn(start.shape, generator=generator(0), device="cpu").to(start)
    with torch.no_grad(), unchecked():
        sites = Execution(program, layout, moved).sites
    return Layout(
        [
            site
            if name not in sites or same_support(site.support, describe(latent_support(sites[name]["fn"])))
            else replace(site, support=None)
            for name, site in layout.items()
        ]
    )
