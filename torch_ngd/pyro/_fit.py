"""Fit a Pyro model in one call."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import torch
from pyro.infer.autoguide import init_to_median
from pyro.optim import PyroOptim

from .._base.limits import MAX_DENSE
from .._base.seeding import resolve_seed, seeded
from .._base.switches import EXCLUSIVE
from .._base.threads import managed
from .._core.algebra.start import INIT_SCALE
from .._core.control import loop
from .._core.control.record import Callback
from .._core.control.state import State
from .._core.integration.distributed import Ranks
from .._core.options import Options
from .._report.record import Record
from ._fitting.engine import Engine
from ._fitting.guide import AutoPrecisionNormal
from ._fitting.learner import Learner
from ._fitting.learning import checked_optimizer
from ._model.execution import Program, checked_program
from ._model.handlers import to_fit
from ._results.result import PyroResult


@managed()
def fit(
    model: Callable[..., Any],
    args: Sequence[Any] = (),
    kwargs: Mapping[str, Any] | None = None,
    sparse: bool | None = None,
    seed: int | None = None,
    progress: bool = True,
    *,
    max_steps: int | None = None,
    max_seconds: float | None = None,
    callback: Callback | None = None,
    init_loc_fn: Callable[..., Any] = init_to_median,
    init_scale: float | torch.Tensor = INIT_SCALE,
    pattern: Any = None,
    param_optim: PyroOptim | None = None,
    process_group: Any = None,
    **options: Any,
) -> PyroResult:
    """Fit a full-rank Gaussian to the posterior of `model(*args, **kwargs)`, and stop when it is reached.

    Args:
        model: a Pyro model with continuous latents. Discrete ones marked for enumeration are summed out.
        args: the model's positional arguments, as a tuple.
        kwargs: its keyword arguments.
        sparse: insist on a sparse precision, or on a dense one. By default the fit uses whatever structure it finds,
            and a result of up to 5,000 unknowns hands out dense tensors.
        seed: fixes the result. By default it is read from torch's global generator.
        progress: show a progress bar.
        max_steps: give up after this many steps, with a warning.
        max_seconds: give up after this time, with a warning. The result holds the last completed step.
        callback: is called with each step's `StepRecord`.
        init_loc_fn, init_scale, pattern: as for `AutoPrecisionNormal`.
        param_optim: learns the model's `pyro.param` sites and module weights. By default a self-tuning Adam.
        process_group: a `torch.distributed` group whose ranks each pass a shard of the data.
        **options: as for `torch_ngd.NGD`.
    """
    model = to_fit(model, "fit") if callable(model) else model
    program = checked_program(model, args, kwargs)
    settings, watch = Options.parse(options), loop.Watch(progress, max_steps, max_seconds, callback)
    ranks = Ranks(process_group, torch.device("cpu"))
    seed = ranks.gather(resolve_seed(seed))[0]
    guide = AutoPrecisionNormal(model, init_loc_fn, init_scale, sparse, pattern=pattern)
    guide._reads_store, guide._may_take_all_rows = False, not settings.stochastic
    # Pyro's handler stack and param store are one per process, so fits in several threads take turns.
    with EXCLUSIVE:
        with seeded(seed), ranks.together():
            guide._setup_prototype(*program.args, **program.kwargs)
        program = replace(program, all_rows=guide._all_rows)
        engine = Engine(guide, program, settings, seed, process_group)
        with engine.ranks.together():
            return _fit(engine, program, param_optim, watch)


def _fit(engine: Engine, program: Program, param_optim: PyroOptim | None, watch: loop.Watch) -> PyroResult:
    guide, seed, ranks = engine.guide, engine.seed, engine.ranks
    state = engine.prepare(State(guide._gaussian()), program)
    noisy = bool(engine.options.stochastic)
    optimizer = checked_optimizer(param_optim, lambda: noisy)
    limit = loop.slow_steps(engine.potential.survey.period) if noisy or engine.params else loop.MAX_STEPS

    def steps() -> loop.Run:
        advance = Learner(engine, optimizer, param_optim is None).step if engine.params else engine.step
        return loop.run(advance, state, watch, guide._layout.name, limit, ranks)

    run = (steps() if noisy else loop.run_steadily(engine.potential, steps)).announced()
    record = Record.of(run, seed, guide._layout.dtype, engine.potential.fast_path.evaluation)
    dense_types = not guide._sparse and guide.latent_dim <= MAX_DENSE
    record = replace(record, dense_types=dense_types, shortfall=engine.router.shortfall)
    result = PyroResult(record, guide._layout, engine.potential.param_values())
    engine.potential.learn([])
    result._differentiable = engine.options.curvature != "value"
    return result._connect(guide, engine.potential)._vouch()._judge_shards(run)
