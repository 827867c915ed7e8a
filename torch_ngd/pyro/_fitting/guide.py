"""The guide: a full-rank Gaussian over a model's unconstrained latents."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import replace
from typing import Any

import pyro
import pyro.distributions as dist
import torch
from pyro import poutine
from pyro.infer.autoguide import AutoContinuous, init_to_median
from torch import Tensor

from ..._base.arguments import check_positive
from ..._base.chance import SUMMARY_DRAWS
from ..._base.limits import MAX_DENSE
from ..._base.seeding import generator
from ..._core.algebra.dense import check_dense_size
from ..._core.algebra.gaussian import Gaussian
from ..._core.algebra.start import INIT_SCALE, as_working
from ..._report.summary import check_quantiles, monotone_quantiles, sample_quantiles
from ..._routes.router import automatic_start
from .._internals import scale_and_mask_here
from .._model.execution import Program
from .._model.potential import ModelPotential
from .._model.prototype import find_program
from .._model.sites import Layout
from .._model.subsampling import batch_sizes
from . import parameters
from .distributions import SparseAffine, SparseNormal


class AutoPrecisionNormal(AutoContinuous):
    """A full-rank Gaussian guide, to be trained by `PyroNGD`.

    Args:
        model: a Pyro model. Discrete sites marked for enumeration are left to be summed out.
        init_loc_fn: a per-site initialiser from `pyro.infer.autoguide`.
        init_scale: the starting sd: a number, one per unconstrained coordinate, or a square root of the covariance.
        sparse: True keeps the precision as sparse as the model's Hessian, and False dense. By default it is of
            full rank where that is affordable, and otherwise of blocks.
        pattern: that sparsity, if known: a D × D matrix (torch or SciPy, sparse or dense) whose nonzeros
            cover it, over the unconstrained sites flattened in the model's order. It implies `sparse`.
    """

    prototype_trace: poutine.Trace | None
    _layout: Layout
    _only: frozenset[str] | None = None
    _masked = False
    _may_take_all_rows, _all_rows = True, False

    def __init__(
        self,
        model: Callable[..., Any],
        init_loc_fn: Callable[..., Any] = init_to_median,
        init_scale: float | Tensor = INIT_SCALE,
        sparse: bool | None = None,
        *,
        pattern: Any = None,
    ) -> None:
        for name, given in (("model", model), ("init_loc_fn", init_loc_fn)):
            if not callable(given):
                raise TypeError(f"{name} must be callable, not {type(given).__name__}.")
        if not isinstance(init_scale, Tensor):
            check_positive("init_scale", init_scale)
        if not isinstance(sparse, bool | None):
            raise ValueError(f"sparse must be True, False or None, not {sparse!r}. A known pattern goes in pattern=.")
        super().__init__(model, init_loc_fn=init_loc_fn)
        # Tuples keep a model that is a module from becoming a submodule.
        self._source = (model, init_loc_fn)
        self._init_scale, self._pattern = init_scale, pattern
        self._sparse = True if pattern is not None else sparse
        self._reads_store = True
        self._has_optimizer = False
        self._scale = 1.0
        self._known: tuple[Gaussian, list[Tensor]] | None = None
        self._program: Program | None = None

    def __getstate__(self) -> dict[str, Any]:
        # As in Pyro, a pickled guide leaves its model behind, unless the supports need it.
        state = {**self.__dict__, "_model": None, "master": None, "_known": None}
        if self.prototype_trace is not None and not self._layout.needs_model:
            state.update(_source=None, _program=None)
        for param in self.parameters():
            param.__dict__.pop("unconstrained", None)
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        parameters.claim(self)

    def _twin(self) -> AutoPrecisionNormal:
        """A guide of the same model with parameters of its own."""
        twin: Any = object.__new__(type(self))
        vars(twin).update(vars(self), _parameters={}, _known=None)
        twin._publish(self._gaussian())
        return twin

    def _apply(self, fn: Callable[[Tensor], Tensor], *args: Any, **kwargs: Any) -> AutoPrecisionNormal:
        """Behind `.to()`, `.double()` and their kin. A sparse precision's entries stay in float64 on the CPU."""
        entries = {name: self._parameters.pop(name) for name in parameters.ENTRIES if name in self._parameters}
        super()._apply(fn, *args, **kwargs)
        self._parameters.update(entries)
        if self.prototype_trace is not None:
            self._layout = self._layout.converted(fn)
            parameters.claim(self)
        return self

    def _setup_prototype(self, *args: Any, **kwargs: Any) -> None:
        model, init_loc_fn = self._source
        found = find_program(Program(model, args, kwargs), init_loc_fn, self._only, self._may_take_all_rows)
        self._program, trace, layout, start = found
        self._all_rows = self._program.all_rows
        if self._sparse is False:
            check_dense_size(
                layout.dim, "Leave sparse unset, or if most latents interact with few others, pass sparse=True."
            )
        if self.master is not None:
            self.master()._check_prototype(trace)
        self._layout, self.latent_dim = layout, layout.dim
        self._unconstrained_shapes = {name: torch.Size(site.free_shape) for name, site in layout.items()}
        self._cond_indep_stacks = {
            name: [frame for frame in site["cond_indep_stack"] if frame.vectorized and frame.size > 0]
            for name, site in trace.nodes.items()
        }
        self._prototype_frames = {f.name: f for frames in self._cond_indep_stacks.values() for f in frames}
        for name, size in batch_sizes(self._program).items() if self._all_rows else ():
            if name in self._prototype_frames:  # Whoever runs the model beside this guide still draws batches.
                self._prototype_frames[name] = self._prototype_frames[name]._replace(size=size)
        if self.master is None:
            with poutine.block():
                self._create_plates()  # NeuTraReparam reads them, whether or not the guide has run.
        if self._sparse is None and not self._holds_dense:
            self._publish(automatic_start(as_working(start), self._init_scale))
        else:
            self._publish(parameters.start(as_working(start), self._init_scale, bool(self._sparse)))
        if self._reads_store:
            parameters.adopt_stored(self, fresh=True)
        self.prototype_trace = trace

    @property
    def _holds_dense(self) -> bool:
        """A guide that the user trains has a `scale_tril` wherever it can. That of `fit` is unseen until it ends."""
        return self._reads_store and not self._sparse and self.latent_dim <= MAX_DENSE

    def __getattr__(self, name: str) -> Any:
        if name == "scale_tril" and "block_entries" in self.__dict__.get("_parameters", ()):
            return self._gaussian().precision.densely().scale_tril().to(self._parameters["loc"])
        return super().__getattr__(name)

    def _publish(self, gaussian: Gaussian) -> None:
        """Write a Gaussian into the parameters, and remember it at full precision."""
        parameters.write(self, parameters.encode(gaussian, self._layout.dtype))
        self._known = gaussian, [param.detach().clone() for param in self._parameters.values()]

    def _gaussian(self) -> Gaussian:
        """The Gaussian that the parameters hold: the published object itself, unless they have changed."""
        if self.prototype_trace is None and self._known is None:
            raise RuntimeError("The guide has not seen its model yet. Call it with the model's arguments first.")
        params = [param.detach() for param in self._parameters.values()]
        if self._known is None or not parameters.all_equal(params, self._known[1]):
            self._known = parameters.decode(self._parameters), [param.clone() for param in params]
        return self._known[0]

    def get_base_dist(self) -> dist.Distribution:
        return dist.Normal(torch.zeros_like(self.loc), torch.ones_like(self.loc)).to_event(1)

    def get_transform(self, *args: Any, **kwargs: Any) -> torch.distributions.Transform:
        if "scale_tril" in self._parameters:
            return dist.transforms.LowerCholeskyAffine(self.loc, self._lower())
        return SparseAffine(self.loc, self._sparse_precision())

    def get_posterior(self, *args: Any, **kwargs: Any) -> dist.Distribution:
        """The Gaussian over the flat, unconstrained latents."""
        if "scale_tril" in self._parameters:
            return dist.MultivariateNormal(self.loc, scale_tril=self._lower())
        if self.loc.grad is not None and not self._has_optimizer:
            raise RuntimeError(
                "A precision that is not dense has no gradient to follow. Train this guide with PyroNGD."
            )
        return SparseNormal(self.loc, self._sparse_precision())

    def _sparse_precision(self) -> Callable[[], Any]:
        """A JIT trace is replayed after later steps, so it must look the precision up each time."""
        if torch.jit.is_tracing():
            return lambda: self._gaussian().precision
        precision = self._gaussian().precision
        return lambda: precision

    def _lower(self) -> Tensor:
        # Another optimizer may have moved the entries off the constraint.
        return self.scale_tril.tril() * self.scale_tril.diagonal().sign()

    def _loc_scale(self, *args: Any, **kwargs: Any) -> tuple[Tensor, Tensor]:
        return self.loc, self._gaussian().precision.sd.to(self.loc)

    def forward(self, *args: Any, **kwargs: Any) -> dict[str, Tensor]:
        if self.prototype_trace is None:
            self._setup_prototype(*args, **kwargs)
        elif self._reads_store:
            parameters.adopt_stored(self, fresh=False)
        parameters.register(self, displace=parameters.is_training())
        self._scale, mask = scale_and_mask_here()
        self._masked = mask is not None and mask is not True
        latent = self.sample_latent(*args, **kwargs)
        plates = self._create_plates(*args, **kwargs)
        result = {}
        for name, (value, log_det) in self._constrain(latent, args, kwargs).items():
            with ExitStack() as stack:
                for frame in self._cond_indep_stacks[name]:
                    stack.enter_context(plates[frame.name])
                event_dim = self._layout[name].event_dim
                if self._all_rows:
                    value, log_det = pyro.subsample(value, event_dim=event_dim), pyro.subsample(log_det, event_dim=0)
                result[name] = pyro.sample(name, dist.Delta(value, log_density=-log_det, event_dim=event_dim))
        return result

    def _constrain(self, latent: Tensor, args: Any, kwargs: Any) -> dict[str, tuple[Tensor, Tensor]]:
        """Each site's value and log-Jacobian. Leading dimensions of `latent` are outer plates."""
        layout, points = self._layout, latent.reshape(-1, self.latent_dim)
        if layout.needs_model:
            values, log_dets = self._runner(args, kwargs).constrain(points)
        else:
            values, log_dets = layout.constrain(points), {}
            for name, free in layout.split(points).items():
                site = layout[name]
                if not site.is_real:
                    log_det = site.transform.log_abs_det_jacobian(free, values[name])
                    log_dets[name] = site.per_event(log_det, values[name])
        result = {}
        for name, site in layout.items():
            batch = site.shape[: len(site.shape) - site.event_dim]
            outer = latent.shape[:-1]
            # The outer plates leave size-one dimensions for the site's own, unless it has undeclared ones.
            while batch and len(outer) > max(latent.dim() - 1 - len(batch), 0) and outer[-1] == 1:
                outer = outer[:-1]
            value = values[name].reshape(outer + site.shape)
            log_det = log_dets[name].reshape(outer + batch) if name in log_dets else value.new_zeros(outer + batch)
            result[name] = value, log_det
        return result

    def _runner(self, args: Any, kwargs: Any) -> ModelPotential:
        assert self._program is not None
        program = replace(self._program, args=args, kwargs=kwargs) if args or kwargs else self._program
        runner = ModelPotential(program, self._layout)
        runner.batcher.announce = False
        return runner

    def _prepare(self, args: Any, kwargs: Any) -> Gaussian:
        if self.prototype_trace is None and (args or kwargs):
            with self._pyro_context:
                self._setup_prototype(*args, **kwargs)
        elif self.prototype_trace is not None and self._reads_store:
            parameters.adopt_stored(self, fresh=False)
        return self._gaussian()

    def _values(self, points: Tensor, args: Any, kwargs: Any) -> dict[str, Tensor]:
        if self._layout.needs_model:
            return self._runner(args, kwargs).decode(points, self._layout)
        return self._layout.constrain(points)

    @torch.no_grad()
    def median(self, *args: Any, **kwargs: Any) -> dict[str, Tensor]:
        """The image of the Gaussian's mean: each site's median, wherever its support is elementwise."""
        values = self._values(self._prepare(args, kwargs).loc[None].clone(), args, kwargs)
        return {name: value[0] for name, value in values.items()}

    @torch.no_grad()
    def quantiles(self, quantiles: Sequence[float], *args: Any, **kwargs: Any) -> dict[str, Tensor]:
        """Marginal quantiles, stacked first: exact for elementwise supports, and from draws for the rest."""
        levels, gaussian = check_quantiles(quantiles), self._prepare(args, kwargs)
        layout = self._layout
        locs, sds = layout.split(gaussian.loc), layout.split(gaussian.precision.sd)
        drawn: dict[str, list[Tensor]] = {name: [] for name, site in layout.items() if not site.elementwise}
        for points in gaussian.draws(SUMMARY_DRAWS if drawn else 0, generator(0)):
            values = self._values(points, args, kwargs)
            for name, parts in drawn.items():
                parts.append(values[name].clone())
        return {
            name: sample_quantiles(torch.cat(drawn[name]), levels)
            if name in drawn
            else monotone_quantiles(site.transform, locs[name], sds[name], levels).to(site.dtype)
            for name, site in layout.items()
        }
