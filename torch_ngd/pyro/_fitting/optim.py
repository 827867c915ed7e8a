"""Natural gradient descent as a `PyroOptim`."""

from __future__ import annotations

import copy
from collections.abc import Iterable
from dataclasses import asdict, replace
from typing import Any

import torch
from pyro import poutine
from pyro.distributions import Delta
from pyro.optim import PyroOptim
from pyro.poutine.util import site_is_subsample
from torch import Tensor

from ..._base.seeding import derive, resolve_seed, seeded
from ..._base.threads import managed
from ..._core import storage
from ..._core.control.record import StepRecord
from ..._core.control.state import State
from ..._core.control.tracking import Tracked
from ..._core.integration.potential import Footprint
from ..._core.options import Options
from ..._core.storage.plain import plain
from ..._report.record import template
from .._internals import forget_parameters, waiting_state
from .._model.execution import Program
from .engine import Engine
from .guide import AutoPrecisionNormal
from .learning import Progress, checked_optimizer
from .svi import Call


class PyroNGD(PyroOptim):
    """Train an `AutoPrecisionNormal` inside `SVI`, one natural-gradient step per `svi.step`.

    SVI's own gradient comes from a single draw, which cannot give a Hessian. So each step evaluates the model
    again at the cubature points. It reads that model and its arguments from the calling `SVI.step`.

    Args:
        guide: an `AutoPrecisionNormal`, or a guide list or module that contains some.
        param_optim: learns all other parameters, of the model and of other guides. By default a self-tuning Adam.
        seed: places the cubature points and shuffles subsampled plates.
        process_group: a `torch.distributed` group whose ranks each pass a shard of the data.
        **options: as for `torch_ngd.NGD`. `stochastic=True` insists on a plate's minibatches.
    """

    def __init__(
        self,
        guide: Any,
        param_optim: PyroOptim | None = None,
        *,
        seed: int | None = None,
        process_group: Any = None,
        **options: Any,
    ) -> None:
        modules = guide.modules() if isinstance(guide, torch.nn.Module) else ()
        self._guides = [module for module in modules if isinstance(module, AutoPrecisionNormal)]
        if not self._guides:
            raise TypeError(f"guide must be or contain an AutoPrecisionNormal, not {type(guide).__name__}.")
        self._options = Options.parse(options)
        self._param_optim = checked_optimizer(param_optim, self._is_noisy)
        super().__init__(self._param_optim.pt_optim_constructor, {})
        self._seed, self._group = resolve_seed(seed), process_group
        self._engines: dict[int, Engine] = {}
        self._tracked: dict[int, Tracked] = {}
        self._progress: Progress | None = None
        self._signatures: dict[int, Any] = {}
        """For each loaded state that has not yet met its guide, the sites that it was saved with."""
        for part in self._guides:
            part._has_optimizer = True

    @property
    def converged(self) -> bool:
        """Whether further steps on the same data would leave the Gaussian, and all other parameters, as they are."""
        gaussians = len(self._tracked) == len(self._guides) and all(t.state.converged for t in self._tracked.values())
        return gaussians and (self._progress is None or self._progress.settled())

    @property
    def last_step(self) -> StepRecord | None:
        """The record of the last step, of the first Gaussian if there are several."""
        return self._tracked[0].state.record if self._tracked else None

    def _is_noisy(self) -> bool:
        # Beside other guides, the gradients are SVI's own, from a single draw.
        given = any(engine.options.stochastic or engine.potential.program.given for engine in self._engines.values())
        return given or any(each.state.gaussian.precision.structure == "blocks" for each in self._tracked.values())

    @managed()
    def __call__(self, params: Iterable[Tensor], *args: Any, **kwargs: Any) -> None:
        params = list(params)
        try:
            self._step(params, Call.current())
        except BaseException:
            # SVI clears the gradients only after a step that succeeds.
            for param in params:
                param.grad = None
            raise

    def _step(self, params: list[Tensor], call: Call) -> None:
        passed = set(map(id, params))
        for guide in self._guides:
            if id(guide._parameters.get("loc")) not in passed:
                raise ValueError("SVI did not run the guide that PyroNGD was given. Pass the same guide to both.")
            if guide._masked:
                raise ValueError("PyroNGD cannot follow a poutine.mask on the guide. Mask the model's sites instead.")
        call.check_loss(params)
        own = {id(param) for guide in self._guides for param in guide.parameters()}
        others = [param for param in params if id(param) not in own]
        alone = poutine.unwrap(call.svi.guide) is self._guides[0]
        for index, guide in enumerate(self._guides):
            tracked = self._current(index, guide)
            given, noisy = ({}, False) if alone else self._other_guides(call, guide, tracked.state)
            program = Program(call.handled(call.svi.model), call.args, call.kwargs, given, _uniform(guide._scale))
            program = replace(program, all_rows=guide._all_rows and alone and not self._options.stochastic)
            engine = self._engine(index, guide, program)
            state = engine.prepare(tracked.state, program, noisy)
            if guide._layout.needs_model and state.steps == 0:
                engine.check_supports(state.gaussian.loc)
            state = replace(tracked, state=state).step(engine.router.blocks, engine.step, not given, bool(given))
            if engine.params and not given:
                engine.set_gradients(state)
            guide._publish(state.gaussian)
            self._tracked[index] = Tracked(state)
            tracked.report(state)
        others = [param for param in others if param.grad is not None]
        if others:
            self._progress = self._progress or Progress(self._is_noisy())
            self._progress.record(others)
        self._param_optim(others)
        for index, engine in self._engines.items():
            state = self._tracked[index].state
            if not engine.options.stochastic:
                # Taken after the parameters have moved, so that only a change of data alters it.
                fingerprint = engine.router.blocks.fingerprint(state.gaussian)
                self._tracked[index] = Tracked(state.forget() if engine.params else state, fingerprint)

    def _engine(self, index: int, guide: AutoPrecisionNormal, program: Program) -> Engine:
        if index not in self._engines:
            engine = Engine(guide, program, self._options, self._seed, self._group)
            if engine.ranks.size > 1:
                if program.given:
                    raise ValueError("process_group needs AutoPrecisionNormal as the only guide.")
                self._seed = engine.ranks.gather(self._seed)[0]
                engine = Engine(guide, program, self._options, self._seed, self._group)
            self._engines[index] = engine
        return self._engines[index]

    def _current(self, index: int, guide: AutoPrecisionNormal) -> Tracked:
        """The state to go on from: ours, unless the guide's parameters were changed from outside."""
        if index in self._signatures:
            with storage.reading("the optimizer state"):
                try:
                    _check_sites(self._signatures.pop(index), guide)
                except ValueError:
                    del self._tracked[index]
                    raise
            guide._publish(self._tracked[index].state.gaussian)
        gaussian, tracked = guide._gaussian(), self._tracked.get(index)
        if tracked is None or tracked.state.gaussian is not gaussian:
            self._engines.pop(index, None)
            return Tracked(State(gaussian))
        return tracked

    def _other_guides(self, call: Call, guide: AutoPrecisionNormal, state: State) -> tuple[dict[str, Tensor], bool]:
        """One draw of the sites that other guides cover, and whether it is random."""
        with poutine.block(), seeded(derive(self._seed, state.steps, 1)), torch.enable_grad():
            trace = poutine.trace(call.handled(call.svi.guide)).get_trace(*call.args, **call.kwargs)
        given, noisy = {}, False
        for name, site in trace.iter_stochastic_nodes():
            if name in guide._layout or name == f"_{guide._pyro_name}_latent":
                continue
            if site_is_subsample(site):
                if len(site["value"]) < site["fn"].size:
                    given[name] = site["value"]
                continue
            leaves = Footprint(site["fn"].log_prob(site["value"]).sum() + site["value"].sum()).leaves
            if any(leaf is guide._parameters["loc"] for leaf in leaves):
                raise ValueError(
                    f"The guide's site {name!r} depends on AutoPrecisionNormal's draw, which PyroNGD cannot "
                    "follow. Make the parts of the guide independent."
                )
            given[name] = site["value"].detach().clone()
            noisy |= not isinstance(site["fn"], Delta)
        return given, noisy

    def get_state(self) -> dict[str, Any]:
        guides = {
            index: {"sites": self._signatures.get(index) or self._guides[index]._layout.signature(), **tracked.pack()}
            for index, tracked in self._tracked.items()
        }
        waiting = waiting_state(self._param_optim)
        state = {
            **storage.header("Pyro optimizer"),
            "options": asdict(self._options),
            "seed": self._seed,
            "guides": guides,
            "params": {**waiting, **self._param_optim.get_state()},
        }
        return plain(state)

    def set_state(self, state_dict: dict[str, Any]) -> None:
        with storage.reading("the optimizer state"):
            state_dict = storage.opened(state_dict, "Pyro optimizer")
            options, seed, params = Options(**state_dict["options"]), state_dict["seed"], state_dict["params"]
            saved = state_dict["guides"]
            if saved and len(saved) != len(self._guides):
                raise ValueError(f"it holds {len(saved)} Gaussians, and this guide has {len(self._guides)}")
            tracked = {}
            for index, packed in saved.items():
                if self._guides[index].prototype_trace is not None:
                    _check_sites(packed["sites"], self._guides[index])
                tracked[index] = Tracked.unpack(packed, template(packed["state"]["gaussian"]))
        self._options, self._seed, self._tracked, self._engines = options, seed, tracked, {}
        self._progress = None
        self._signatures = {index: packed["sites"] for index, packed in saved.items()}
        # Pyro hands loaded state only to optimizers that it has yet to create.
        self._param_optim.optim_objs.clear()
        self._param_optim.set_state(params)

    def __getstate__(self) -> dict[str, Any]:
        # The other parameters' optimizers are keyed by tensors of this process, so they travel by name.
        fresh = copy.copy(self._param_optim)
        forget_parameters(fresh)
        emptied = {"_engines": {}, "_tracked": {}, "_progress": None, "_param_optim": fresh}
        return {**vars(self), **emptied, "_saved": self.get_state()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update({name: value for name, value in state.items() if name != "_saved"})
        self.set_state(state["_saved"])

    def save(self, filename: storage.PathLike) -> None:
        storage.write(self.get_state(), filename)

    def load(self, filename: storage.PathLike, map_location: Any = None) -> None:
        self.set_state(storage.read(filename, map_location))


def _check_sites(saved: Any, guide: AutoPrecisionNormal) -> None:
    if saved != guide._layout.signature():
        raise ValueError(f"it holds the sites {saved}, and this model has {guide._layout.signature()}")


def _uniform(scale: float | Tensor) -> float:
    if isinstance(scale, Tensor) and scale.numel() > 1:
        raise ValueError("poutine.scale around the guide must be one number. Scale the model's sites instead.")
    return float(scale)
