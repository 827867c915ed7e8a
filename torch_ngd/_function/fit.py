"""Fit a potential in one call."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from .._base.limits import MAX_DENSE
from .._base.seeding import derive, resolve_seed, seeded
from .._base.switches import unvalidated
from .._base.threads import managed
from .._core.algebra.start import INIT_SCALE, as_working
from .._core.control import loop
from .._core.control.record import Callback
from .._core.control.state import State
from .._core.integration.distributed import Ranks
from .._core.integration.potential import Footprint, Potential, as_scalar, check_autograd, tensor_of
from .._core.options import Options
from .._report.record import Record
from .._routes.router import Router, Wishes, automatic_start
from .._verdict.target import Target
from .result import FitResult


@managed()
def fit(
    potential: Callable[[Tensor], Any],
    init: Tensor,
    *,
    seed: int | None = None,
    progress: bool = True,
    max_steps: int | None = None,
    max_seconds: float | None = None,
    callback: Callback | None = None,
    init_scale: float | Tensor = INIT_SCALE,
    prior: Callable[[Tensor], Any] | None = None,
    process_group: Any = None,
    **options: Any,
) -> FitResult:
    """Fit the Gaussian closest to the density exp(−potential), with `NGD`'s steps and automatic stopping.

    Args:
        potential: maps one point of shape (D,) to a scalar, the negative log joint density.
        init: the starting mean, of shape (D,). The result has its dtype and device.
        seed: fixes the result. By default it is read from torch's global generator.
        progress: show a progress bar.
        max_steps: give up after this many steps, with a warning.
        max_seconds: give up after this time, with a warning. The result holds the last completed step.
        callback: is called with each step's `StepRecord`.
        init_scale: the starting sd: a number, one per unknown, or a square root of the covariance.
        prior: a negative log prior, which is added to the potential and counted once across ranks.
        process_group: a `torch.distributed` group whose ranks each hold a shard of the data.
        **options: as for `NGD`.
    """
    settings, watch = Options.parse(options), loop.Watch(progress, max_steps, max_seconds, callback)
    check_autograd()
    init = _checked_init(init)
    ranks = Ranks(process_group, init.device)
    seed = ranks.gather(resolve_seed(seed))[0]
    start = automatic_start(as_working(ranks.first(init)), init_scale)
    batched = Potential(partial(_total, potential, prior, ranks.size), init.dtype)
    batched.ranks = ranks
    with ranks.together():
        _survey(batched, init, settings)
    batched.agree_on_size()
    router = Router(batched, settings, seed, Wishes([(len(init),)]), start.loc)

    def advance(state: State) -> State:
        batched.seed = derive(seed, state.steps if settings.stochastic else 0)
        return router.step(state)

    limit = loop.slow_steps() if settings.stochastic else loop.MAX_STEPS
    steps = partial(loop.run, advance, State(start), watch, batched.name, limit, ranks)
    run = (steps() if settings.stochastic else loop.run_steadily(batched, steps)).announced()
    record = Record.of(run, seed, init.dtype, batched.fast_path.evaluation)
    record = replace(record, dense_types=len(init) <= MAX_DENSE, shortfall=router.shortfall)
    target = (
        None if settings.stochastic else Target(batched, record.spent, differentiable=settings.curvature != "value")
    )
    return FitResult(record, target)._judge_shards(run)


def _total(
    potential: Callable[[Tensor], Any], prior: Callable[[Tensor], Any] | None, ranks: int, point: Tensor
) -> Tensor:
    value = as_scalar(potential(point), "potential")
    return value if prior is None else value + as_scalar(prior(point), "prior") / ranks


def _checked_init(init: Any) -> Tensor:
    init = tensor_of(init).detach()
    if init.dim() != 1 or not len(init) or not init.is_floating_point():
        raise ValueError(
            f"init must be a floating-point vector of shape (D,) with D ≥ 1, not {init.dtype} of shape "
            f"{tuple(init.shape)}. Flatten the unknowns into one vector."
        )
    if not bool(init.isfinite().all()):
        raise ValueError("init holds NaN or infinity. Start from a finite point.")
    return init


def _survey(potential: Potential, init: Tensor, options: Options) -> None:
    """Run the potential outside vmap: to size its chunks, and to see that it is what the options assume."""

    def at(point: Tensor, seed: int = 0) -> Tensor:
        with seeded(seed), unvalidated():
            return potential.single(point)

    try:
        with torch.no_grad():
            first, second = at(init.clone()), at(init.clone(), seed=1)
    except torch.linalg.LinAlgError:
        return  # A poor start, which the step controller will move.
    if not options.stochastic and first.isfinite() and not torch.isclose(first, second, 1e-5, 0):
        raise ValueError(
            "The potential gives different values at the same point. If it draws minibatches, draw them "
            "with torch's generator and pass stochastic=True."
        )
    needs_gradient = options.curvature != "value"
    potential.differentiable = potential.batcher.announce = needs_gradient
    cause = None
    try:
        with torch.enable_grad():
            value = at(init.clone().requires_grad_())
        if value.requires_grad:
            potential.measure(Footprint(value))
            return
    except RuntimeError as error:
        cause = error
    if needs_gradient:
        raise ValueError(
            "Autograd cannot differentiate the potential. Compute it from its argument with torch "
            "operations, or pass curvature='value', which needs no derivatives."
        ) from cause
