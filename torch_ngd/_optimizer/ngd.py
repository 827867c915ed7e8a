"""Natural gradient descent as a `torch.optim.Optimizer`."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import asdict, replace
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.distributions import MultivariateNormal
from torch.optim.optimizer import ParamsT

from .._base.arguments import check_count, check_positive
from .._base.seeding import derive, generator
from .._base.threads import managed
from .._core.algebra.dense import DensePrecision, check_dense_size
from .._core.algebra.gaussian import Gaussian
from .._core.algebra.start import INIT_SCALE, as_working, dense_start
from .._core.control.record import StepRecord
from .._core.control.state import State
from .._core.control.step import step
from .._core.control.tracking import Tracked
from .._core.integration.distributed import Ranks
from .._core.integration.objective import DenseObjective
from .._core.integration.potential import check_autograd
from .._core.options import Options
from .._core.storage.optimizers import SavedOptimizer
from .closure import Closure, ClosurePotential, assign, assigned, flatten, unflatten
from .short_batches import batch_weight

_TOO_LARGE = (
    "For a whole network use torch_ngd.nn.KroneckerNGD. Or split the parameters into groups, each of which is its own "
    "block. For a sparse model use torch_ngd.sparse.FactorGraph, or sparse=True in Pyro."
)


class NGD(SavedOptimizer):
    """Fit a Gaussian posterior over the parameters by natural gradient descent.

    The parameters hold the mean, and the precision is optimizer state. Each parameter group is an
    independent block with its own `lr`. Parameters that do not require gradients are left out. For more
    than a few hundred weights of a network, use `torch_ngd.nn.KroneckerNGD`.

    Args:
        params: parameters or groups of them, as for any optimizer.
        lr: the largest step, in (0, 1]. At 1 the precision is replaced by the expected Hessian.
        curvature: "gradient" (Stein's identity), "hessian" (autograd) or "value" (derivative-free).
        cubature: "qmc" (the default), "spherical" or "gauss_hermite".
        line_search: control the step. Without it this is the paper's bare update.
        stochastic: each step sees a fresh minibatch, scaled up to the whole data set.
        init_scale: the starting sd: a number, one per element, or a square root of the covariance.
        prior: a closure for the negative log prior, which is added to the loss and counted once across ranks.
        process_group: a `torch.distributed` group whose ranks each hold a shard of the data.
        seed: places the cubature points.
        **options: `parameterization`, `order`, `points` and `tolerance`.
    """

    _kind = "optimizer"
    _usual_shapes: list[list[int]] | None = None
    """Of the tensors in the graph of the last minibatch that was not short."""

    def __init__(
        self,
        params: ParamsT,
        lr: float = 1.0,
        curvature: str = "gradient",
        cubature: str | None = None,
        line_search: bool = True,
        stochastic: bool = False,
        *,
        init_scale: float | Tensor = INIT_SCALE,
        prior: Closure | None = None,
        process_group: Any = None,
        seed: int = 0,
        **options: Any,
    ) -> None:
        named = {"curvature": curvature, "cubature": cubature, "line_search": line_search}
        self._options = Options.parse({"lr": lr, "stochastic": stochastic, **named, **options})
        check_count("seed", seed, least=0)
        self._init_scale, self._prior, self._group, self._seed = init_scale, prior, process_group, int(seed)
        self._tracked: Tracked | None = None
        self._members: list[list[Tensor]] = []
        self._objective: DenseObjective | None = None
        self._verified: Any = None
        super().__init__(params, {"lr": lr})
        self._current()
        self._build()

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        for name in asdict(self._options):
            if name != "lr" and name in param_group:
                raise ValueError(f"{name} cannot differ between parameter groups; pass it to NGD itself.")
        check_positive("lr", param_group.get("lr", 1.0), most=1.0)
        super().add_param_group(param_group)

    @property
    def converged(self) -> bool:
        """Whether further steps on the same closure would leave the posterior as it is."""
        return self._current().state.converged

    @property
    def last_step(self) -> StepRecord | None:
        """What the last step cost, where it arrived, and what was decided then and why."""
        return self._current().state.record

    @torch.no_grad()
    @managed()
    def step(self, closure: Closure | None = None) -> Tensor:  # type: ignore[override]
        """Take one step, and return the loss at the mean before it.

        `closure()` returns the summed negative log likelihood and prior. It is called several times, and
        need not call `backward()`. A step that fails changes neither parameters, buffers nor state.
        """
        if not callable(closure):
            raise TypeError("NGD.step needs a closure that returns the loss: optimizer.step(lambda: loss()).")
        check_autograd()
        tracked = self._current()
        objective = self._objective or self._build()
        potential, ranks = objective.potential, objective.potential.ranks
        assert isinstance(potential, ClosurePotential)
        before = flatten(potential.params)
        # Autocast would keep serving its casts of the parameters as they first were.
        caching = torch.is_autocast_cache_enabled()
        try:
            torch.set_autocast_cache_enabled(False)
            torch.clear_autocast_cache()
            if tracked.state.steps == 0 and ranks.size > 1:
                gaussian = replace(tracked.state.gaussian, loc=ranks.first(tracked.state.gaussian.loc))
                tracked = Tracked(State(gaussian))
                self._seed = objective.seed = ranks.gather(self._seed)[0]
                assign(potential.params, gaussian.loc)
            with ranks.together():
                loss, shapes = self._probe(potential, closure, tracked.state)
            potential.agree_on_size()
            weight = min(ranks.gather(batch_weight(shapes, self._usual_shapes)))
            rates = weight * self._rates(tracked.state.gaussian.loc)
            steady = ranks.size == 1 and not (potential.others or potential.buffers.modules or potential.in_place)
            advance = partial(step, objective, options=self._options, lr=rates)
            with ranks.together():
                state = tracked.step(objective, advance, steady, changes_expected=bool(potential.others))
            fingerprint = None if self._options.stochastic else objective.fingerprint(state.gaussian)
            assign(potential.params, state.gaussian.loc)
        except BaseException:
            assign(potential.params, before)
            potential.buffers.restore()
            raise
        finally:
            torch.set_autocast_cache_enabled(caching)
        self._tracked = Tracked(state, fingerprint)
        self._usual_shapes = shapes if self._options.stochastic and weight == 1 else self._usual_shapes
        tracked.report(state)
        return loss

    def posterior(self) -> MultivariateNormal:
        """The Gaussian over the flattened parameters, in order."""
        gaussian = self._current().state.gaussian
        check_dense_size(len(gaussian.loc), "Draw from the blocks with sampled_params() instead.")
        assert isinstance(gaussian.precision, DensePrecision)
        loc = flatten(self._params())
        return MultivariateNormal(loc, scale_tril=gaussian.precision.scale_tril().to(loc))

    @contextmanager
    def sampled_params(self) -> Iterator[None]:
        """Set the parameters to one posterior draw inside the block, and back to the mean after it."""
        gaussian = self._current().state.gaussian
        with assigned(self._params(), gaussian.at(gaussian.noise(1))[0]):
            yield

    def _pack(self) -> dict[str, Any]:
        own = {"options": asdict(self._options), "seed": self._seed, "usual_shapes": self._usual_shapes}
        return {**own, **self._current().pack(), "shapes": self._shapes()}

    def _unpack(self, packed: dict[str, Any]) -> Callable[[], None]:
        template = self._current().state.gaussian
        if packed["shapes"] != self._shapes():
            raise ValueError(f"it holds parameters of shapes {packed['shapes']}, not {self._shapes()}")
        loaded = Tracked.unpack(packed, template), Options(**packed["options"]), packed["seed"], packed["usual_shapes"]

        def commit() -> None:
            self._tracked, self._options, self._seed, self._usual_shapes = loaded
            self._objective = None

        return commit

    def __getstate__(self) -> dict[str, Any]:
        kept = ("_options", "_init_scale", "_prior", "_group", "_seed", "_tracked", "_members", "_usual_shapes")
        own = {name: getattr(self, name) for name in kept}
        return {**super().__getstate__(), **own, "_objective": None, "_verified": None}

    def _params(self) -> list[Tensor]:
        return [param for block in self._members for param in block]

    def _shapes(self) -> list[list[list[int]]]:
        return [[list(param.shape) for param in block] for block in self._members]

    def _sizes(self) -> list[int]:
        return [sum(param.numel() for param in block) for block in self._members if block]

    def _rates(self, like: Tensor) -> float | Tensor:
        rates = [float(group["lr"]) for group, block in zip(self.param_groups, self._members, strict=True) if block]
        if not all(0 <= rate <= 1 + 1e-9 for rate in rates):
            raise ValueError(f"lr must stay between 0 and 1, but the groups have {rates}. Check the scheduler.")
        if len(set(rates)) == 1:
            return rates[0]
        return torch.cat([like.new_full((size,), rate) for size, rate in zip(self._sizes(), rates, strict=True)])

    def _current(self) -> Tracked:
        """The state, brought in line with whatever the user has done to the parameters since the last step."""
        members = [[p for p in group["params"] if p.requires_grad and p.numel()] for group in self.param_groups]
        if [[*map(id, block)] for block in members] != [[*map(id, block)] for block in self._members]:
            self._regroup(members)
        assert self._tracked is not None
        params, gaussian = self._params(), self._tracked.state.gaussian
        loc = flatten(params)
        if loc.device != gaussian.loc.device:
            raise ValueError("The parameters moved to another device. Move the model before creating NGD.")
        if torch.equal(loc, flatten(unflatten(gaussian.loc, params))):
            return self._tracked
        return Tracked(replace(self._tracked.state.forget(), gaussian=replace(gaussian, loc=as_working(loc))))

    def _regroup(self, members: list[list[Tensor]]) -> None:
        """Start a block for each new or changed group, and keep the precision of the others."""
        blocks = [block for block in members if block]
        if not blocks:
            raise ValueError("params has no parameter that requires gradients, so there is nothing to fit.")
        params = [param for block in blocks for param in block]
        if not all(param.is_floating_point() and param.device == params[0].device for param in params):
            raise ValueError("params must be real floating-point tensors on one device.")
        sizes = [sum(param.numel() for param in block) for block in blocks]
        check_dense_size(max(sizes), _TOO_LARGE)
        gaussian = dense_start(flatten(params), self._init_scale, sizes)
        if self._tracked is not None:
            old, new = self._tracked.state.gaussian.precision, gaussian.precision
            assert isinstance(old, DensePrecision) and isinstance(new, DensePrecision)
            keys = [tuple(map(id, block)) for block in self._members if block]
            known = dict(zip(keys, old.roots, strict=True))
            roots = [known.get(tuple(map(id, block)), root) for block, root in zip(blocks, new.roots, strict=True)]
            gaussian = Gaussian(gaussian.loc, DensePrecision(roots))
        self._members, self._tracked, self._objective = members, Tracked(State(gaussian)), None

    def _build(self) -> DenseObjective:
        names = [
            group["param_names"][index] if "param_names" in group else f"parameter {index} of group {number}"
            for number, group in enumerate(self.param_groups)
            for index, param in enumerate(group["params"])
            if param.requires_grad and param.numel()
        ]
        potential = ClosurePotential(self._params(), names, self._prior, Ranks(self._group, self._params()[0].device))
        potential.differentiable = potential.batcher.announce = self._options.curvature != "value"
        self._objective = DenseObjective(potential, self._sizes(), self._options, self._seed)
        self._verified = None
        return self._objective

    def _probe(self, potential: ClosurePotential, closure: Closure, state: State) -> tuple[Tensor, list[list[int]]]:
        """Run the closure at the mean, and check each new closure for what would mislead the update."""
        seed = derive(self._seed, state.steps)
        loss, footprint = potential.probe(closure, seed)
        own = set(map(id, potential.params))
        potential.others = [leaf for leaf in footprint.leaves if id(leaf) not in own]
        identity = getattr(closure, "__code__", type(closure)), tuple(potential.buffers.modules)
        if identity == self._verified or not loss.isfinite():
            return loss, footprint.shapes
        gaussian = state.gaussian
        point = gaussian.at(gaussian.noise(1, generator(0)))[0]
        if potential.differentiable and len(footprint.leaves) == len(potential.others) and potential.is_flat(point):
            raise ValueError(
                "The closure's loss has no gradient with respect to the parameters. Compute it from them "
                "inside the closure, with torch operations; or, if autograd cannot, use curvature='value'."
            )
        tolerance = 100 * torch.finfo(potential.dtype).eps
        if not potential.buffers.modules and not torch.isclose(potential.again(seed), loss, tolerance, 0):
            raise ValueError(
                "The closure returns a different loss each time, but a step calls it several times. Fetch "
                "the batch outside the closure, and pass stochastic=True."
            )
        if not self._options.stochastic and not torch.isclose(
            potential.again(seed + 1), potential.again(seed), tolerance, 0
        ):
            raise ValueError(
                "The closure is random (dropout, or a batch drawn inside it). Pass stochastic=True to "
                "average over the randomness, or switch dropout off with net.eval()."
            )
        potential.verify(point)
        if potential.in_place and self._options.curvature == "hessian":
            raise ValueError("curvature='hessian' cannot follow this closure's parameters; use the default.")
        self._verified = identity
        return loss, footprint.shapes
