"""The hybrid update for a whole network, with a Kronecker-factored Fisher matrix for the expected Hessian."""

from __future__ import annotations

import math
import random
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass, replace
from typing import Any

import torch
from torch import Tensor, nn
from torch.optim.optimizer import ParamsT

from .._base.arguments import check_count, check_positive
from .._base.errors import NonFiniteError
from .._base.seeding import derive, generator, resolve_seed, seeded
from .._base.threads import managed
from .._core.integration.distributed import Ranks
from .._core.integration.potential import check_autograd
from .._core.storage.optimizers import SavedOptimizer
from . import _posterior
from ._batch import Batch, Closure
from ._blocks import Block, Curvature
from ._modes import statistics_kept_on_failure

# The share of a natural-gradient step to take. It needs no tuning, since such a step has the posterior's own scale.
RATE = 0.1
# Without a rate or a scheduler from the user, the rate falls as 1/t after this many steps.
STEADY_STEPS = 200
# The weights' noise rises from zero over this many steps, so that the mean finds the data first.
WARM_STEPS = 400
# After the first steps, one in so many measures the Fisher matrix, and one in so many diagonalises it again.
EAGER_STEPS, MEASURE_EVERY, REFRESH_EVERY = 20, 4, 10
# Small batches are measured more often, so that a step measures this many examples on average.
MEASURED_ROWS = 30
# The share of the running Fisher matrix that one measurement replaces follows the rate, up to this.
MOST_BLEND = 0.2
# A full step may promise to lower an example's loss by this many times one plus that loss.
PROMISE = 3.0
# The learned prior's scale moves by at most this factor at a time.
PRIOR_STRIDE = 1.2


@dataclass(frozen=True)
class Clock:
    steps: int = 0
    usual_rows: float = 0.0
    """The running mean of the batches' sizes."""
    must_measure: bool = True
    """Some block has a gradient but no curvature yet."""


class KroneckerNGD(SavedOptimizer):
    """Fit a Gaussian posterior over a whole network's weights, with a Kronecker-factored precision for each layer.

    The parameters hold the mean. Each step runs the network once, at one draw of the weights.

    Args:
        net: the network. Parameters that do not require gradients are left out.
        data_size: the examples in the whole data set, over all ranks.
        prior_scale: the sd of the normal prior on every parameter. A group may have its own.
        lr: the share of a full natural-gradient step, in (0, 1]. By default 0.1, which decays by itself unless a
            scheduler takes over.
        params: parameters or groups of them, by default the network's. They may include others, such as a noise scale.
        learn_prior: learn each group's `prior_scale`, by maximising the ELBO.
        max_factor: split wider factors into blocks of this size; 1 makes them diagonal. By default from the
            network's size, between 48 and 1,024.
        process_group: a `torch.distributed` group whose ranks each pass their own batches.
        seed: fixes the draws, dropout's included. By default it is read from torch's global generator.
    """

    _kind = "network optimizer"
    _temperature = 1.0
    """`fit` may raise the posterior to the inverse of this power, which scales the covariance by it."""
    _feeds_others = True
    """Whether leaves that it does not own get their gradients. Under `fit` those are data."""

    def __init__(
        self,
        net: nn.Module,
        data_size: int,
        prior_scale: float = 1.0,
        *,
        lr: float | None = None,
        params: ParamsT | None = None,
        learn_prior: bool = False,
        max_factor: int | None = None,
        process_group: Any = None,
        seed: int | None = None,
    ) -> None:
        if not isinstance(net, nn.Module):
            raise TypeError(f"net must be the torch.nn.Module itself, not {type(net).__name__}. Groups go in params=.")
        check_count("data_size", data_size)
        if max_factor is not None:
            check_count("max_factor", max_factor)
        self._net, self._size, self._widest, self._group = net, int(data_size), max_factor, process_group
        self._seed, self._clock = resolve_seed(seed), Clock()
        self._blocks: list[Block] = []
        self._members: Any = None
        self._others: list[Tensor] = []
        self._surveyed_yet = False
        self._offsets: tuple[int, list[Tensor | None]] | None = None
        defaults = {"lr": RATE if lr is None else lr, "prior_scale": prior_scale, "learn_prior": learn_prior}
        super().__init__(net.parameters() if params is None else params, {**defaults, "decays": lr is None})
        self._ranks()

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        check_positive("lr", param_group.get("lr", self.defaults["lr"]), most=1.0)
        check_positive("prior_scale", param_group.get("prior_scale", self.defaults["prior_scale"]))
        super().add_param_group({"decays": self.defaults["decays"] and "lr" not in param_group, **param_group})

    @torch.no_grad()
    @managed(with_torch=True)
    def step(self, closure: Closure | None = None) -> Tensor:  # type: ignore[override]
        """Take one step, and return the batch's mean negative log likelihood at the draw.

        `closure()` returns the predictive distribution of a batch, and its targets, with the examples first. It is
        called once. A step that fails changes nothing. Other parameters that it uses get that loss's gradient.
        """
        if not callable(closure):
            raise TypeError("KroneckerNGD.step needs a closure: step(lambda: (Categorical(logits=net(x)), y)).")
        check_autograd()
        ranks, clock = self._ranks(), self._clock
        if not clock.steps and ranks.size > 1:
            self._seed = ranks.gather(self._seed)[0]
            for param in self._params():
                param.copy_(ranks.first(param))
        eager = clock.steps < EAGER_STEPS or clock.must_measure
        measures = eager or random.Random(derive(self._seed, clock.steps)).random() < max(
            1 / MEASURE_EVERY, MEASURED_ROWS / clock.usual_rows
        )
        with statistics_kept_on_failure(self._net):
            with ranks.together():
                blocks, means, sums, slopes = self._run(closure, measures, ranks)
            with _posterior.exact(blocks):
                add_over_ranks(ranks, [sums.totals, *sums.gradients, *(part for each in sums.moments for part in each)])
                loss, rows = sums.totals.tolist()
                self._update(blocks, means, sums, loss / rows, rows, eager)
        for other, slope in zip(self._others, slopes, strict=True):
            if slope is not None:
                other.grad = slope / rows if other.grad is None else other.grad + slope / rows
        return sums.totals[0] / rows

    @contextmanager
    def sampled_params(self) -> Iterator[None]:
        """Set the parameters to one posterior draw inside the block, and back to the mean after it."""
        with _posterior.sampled(self._current(), self._size, self._prior_scales()):
            yield

    def standard_deviations(self) -> dict[Tensor, Tensor]:
        """The marginal posterior sds, by parameter."""
        scales = self._prior_scales()
        pairs = (zip(b.params, b.sd(self._size, scales[b.group]), strict=True) for b in self._current())
        return {param: sd for each in pairs for param, sd in each}

    def kl_divergence(self) -> float:
        """From the prior. The negative ELBO is this plus the expected negative log likelihood of all the data."""
        total, scales = 0.0, self._prior_scales()
        for block in self._current():
            scale = scales[block.group]
            ratios = block.variances(block.curvature, self._size, scale) / scale**2
            spread = self._temperature * (ratios - 1 - ratios.log()).sum()
            total += float(spread + block.matrix(block.params).square().sum() / scale**2)
        return 0.5 * total

    def _params(self) -> list[Tensor]:
        return [param for group in self.param_groups for param in group["params"]]

    def _prior_scales(self) -> list[float]:
        return [float(group["prior_scale"]) for group in self.param_groups]

    def _ranks(self) -> Ranks:
        return Ranks(self._group, self.param_groups[0]["params"][0].device)

    def _trainable(self) -> tuple[list[list[Tensor]], Any]:
        groups = [[p for p in group["params"] if p.requires_grad and p.numel()] for group in self.param_groups]
        return groups, [[(id(param), param.dtype, param.device) for param in group] for group in groups]

    def _current(self) -> list[Block]:
        """The blocks, brought in line with whatever has been frozen, thawed, added or moved since the last step."""
        groups, members = self._trainable()
        if members != self._members:
            if not any(groups):
                raise ValueError("The network has no parameter that requires gradients, so there is nothing to fit.")
            self._blocks, self._members, self._offsets = self._repartitioned(groups, set()), members, None
            self._clock = replace(self._clock, must_measure=True)
        return self._blocks

    def _repartitioned(self, groups: list[list[Tensor]], diagonal: set[int]) -> list[Block]:
        diagonal = diagonal | {id(b.params[0]) for b in self._blocks if b.module is None and b.params[0].dim() > 1}
        known = {(*map(id, block.params), block.module): block.curvature for block in self._blocks}
        blocks = _posterior.partition(self._net, groups, diagonal, self._widest)
        for block in blocks:
            if (curvature := known.get((*map(id, block.params), block.module))) is not None:
                block.curvature = Curvature.unpack(curvature.pack(), block.like)
        return blocks

    def _run(self, closure: Closure, measures: bool, ranks: Ranks) -> tuple[list[Block], list[Tensor], _Sums, Any]:
        """This rank's sums over its batch, at this step's draw."""
        blocks, steps = self._current(), self._clock.steps
        means, layers = [block.matrix(block.params) for block in blocks], [b.module for b in blocks if b.module]
        # Successive steps mirror one draw, which cancels its noise wherever the loss is quadratic.
        noise = min(1.0, steps / WARM_STEPS) * (-1) ** steps * math.sqrt(self._temperature)
        rank = ranks.rank
        with _posterior.shifted(blocks, means, self._pair(blocks), noise), seeded(derive(self._seed, steps, rank)):
            batch, parts = Batch.run(closure, layers if measures else []), blocks
            if measures and (self._clock.must_measure or steps < EAGER_STEPS):
                parts = self._surveyed(batch, blocks)
            elif not self._surveyed_yet:
                self._find_others(batch)
            with _posterior.exact(blocks):
                moments = batch.fisher(parts) if measures else []
                gradients, slopes = batch.gradients(parts, self._others)
        totals = torch.stack([batch.loss.detach().to(means[0]), means[0].new_tensor(batch.rows)])
        means = means if parts is blocks else [block.matrix(block.params) for block in parts]
        return parts, means, _Sums(totals, gradients, moments), slopes

    def _pair(self, blocks: list[Block]) -> list[Tensor | None]:
        """The draw that this step shares with its neighbour."""
        pair, scales = self._clock.steps // 2, self._prior_scales()
        if self._offsets is None or self._offsets[0] != pair:
            source = generator(self._seed, pair, 1)
            with _posterior.exact(blocks):
                offsets = [
                    b.offset(self._size, scales[b.group], source) if b.curvature.updates else None for b in blocks
                ]
            self._offsets = pair, offsets
        return self._offsets[1]

    def _find_others(self, batch: Batch) -> Counter[int]:
        (uses, leaves), own = batch.uses(), set(map(id, self._params()))
        self._others, self._surveyed_yet = [leaf for leaf in leaves if id(leaf) not in own and self._feeds_others], True
        return uses

    def _surveyed(self, batch: Batch, blocks: list[Block]) -> list[Block]:
        """A weight that is read other than by calling its layer, as attention's are, gets a diagonal instead."""
        uses = self._find_others(batch)
        hidden = {id(p) for b in blocks if b.module for p in b.params if uses[id(p)] > len(batch.calls[b.module])}
        return self._repartitioned(self._trainable()[0], hidden) if hidden else blocks

    def _rates(self, weight: float) -> list[float]:
        decay = min(1.0, STEADY_STEPS / (self._clock.steps + 1))
        rates = [float(g["lr"]) * (decay if g["decays"] and "initial_lr" not in g else 1) for g in self.param_groups]
        if not all(0 <= rate <= 1 + 1e-9 for rate in rates):
            raise ValueError(f"lr must stay between 0 and 1, but the groups have {rates}. Check the scheduler.")
        return [min(1.0, rate * weight) for rate in rates]

    def _update(
        self, blocks: list[Block], means: list[Tensor], sums: _Sums, loss: float, rows: float, eager: bool
    ) -> None:
        """P ← (1 − ρ)P + ρE[∇²φ], then μ ← μ − ρP⁻¹E[∇φ]. Nothing is written until all is known to be finite."""
        clock, scales = self._clock, self._prior_scales()
        usual = clock.usual_rows + (rows - clock.usual_rows) / min(clock.steps + 1, STEADY_STEPS)
        weight = min(2.0, rows / usual)  # A short batch counts for less, so that all examples count alike.
        rates = self._rates(weight)
        refreshes = eager or clock.steps % REFRESH_EVERY == REFRESH_EVERY - 1
        if not math.isfinite(float(sum(part.sum() for each in sums.moments for part in each))):
            raise NonFiniteError(_NOT_FINITE)
        steps: list[Tensor | None] = []
        curvatures, promise, unmeasured = [], means[0].new_zeros(()), False
        for number, (block, mean, gradient) in enumerate(zip(blocks, means, sums.gradients, strict=True)):
            curvature, scale = block.curvature, scales[block.group]
            if sums.moments and (pairs := float(sums.moments[number][-1])):
                moments = [part / count for part, count in zip(sums.moments[number][:-1], (rows, pairs), strict=False)]
                curvature = curvature.blended(moments, min(MOST_BLEND, 2 * rates[block.group]), weight)
            curvatures.append(curvature.refreshed() if refreshes else curvature)
            if not curvature.updates:
                unmeasured |= bool(gradient.any())
                steps.append(None)
                continue
            slope = curvatures[-1].turn(gradient.mul_(self._size / rows).add_(mean, alpha=scale**-2))
            natural = slope * block.variances(curvatures[-1], self._size, scale)
            steps.append(natural)
            promise = promise + slope.flatten() @ natural.flatten()
        if not math.isfinite(promised := float(promise) / self._size):
            raise NonFiniteError(_NOT_FINITE)
        share = min(1.0, (PROMISE * (1 + abs(loss)) / max(promised, 1e-30)))
        moved = [
            None
            if step is None
            else torch.add(mean, curvature.turn(step, back=True), alpha=-share * rates[block.group])
            for block, mean, curvature, step in zip(blocks, means, curvatures, steps, strict=True)
        ]
        with _posterior.undone_on_failure(blocks, means):
            for block, new in zip(blocks, moved, strict=True):
                if new is not None:
                    block.assign(new)
        for block, curvature in zip(blocks, curvatures, strict=True):
            block.curvature = curvature
        if refreshes or blocks is not self._blocks:
            self._offsets = None
        self._blocks, self._clock = blocks, Clock(clock.steps + 1, usual, unmeasured)
        if refreshes and not eager:
            self._learn_priors(rates)

    def _learn_priors(self, rates: list[float]) -> None:
        """MacKay's update, s² = ‖μ‖² over the parameters that the data determine. It has the ELBO's fixed point."""
        for number, group in enumerate(self.param_groups):
            blocks, scale = [block for block in self._blocks if block.group == number], group["prior_scale"]
            if group["learn_prior"] and blocks:
                squares = sum(float(block.matrix(block.params).square().sum()) for block in blocks)
                determined = sum(
                    float((1 - b.variances(b.curvature, self._size, scale) / scale**2).sum()) for b in blocks
                )
                ratio = math.sqrt(squares / max(determined, 1e-9)) / scale
                stride = min(PRIOR_STRIDE, max(1 / PRIOR_STRIDE, ratio))
                group["prior_scale"] = scale * stride ** min(1.0, REFRESH_EVERY * rates[number])

    def _pack(self) -> dict[str, Any]:
        blocks = _posterior.pack(self._current(), self._params())
        return {"blocks": blocks, "seed": self._seed, "data_size": self._size, "clock": asdict(self._clock)}

    def _unpack(self, packed: dict[str, Any]) -> Callable[[], None]:
        blocks, (groups, members) = _posterior.unpack(packed["blocks"], self._net, self._params()), self._trainable()
        same = {id(p) for block in blocks for p in block.params} == {id(p) for group in groups for p in group}
        clock = Clock(**packed["clock"])
        loaded = blocks, members if same else None, packed["seed"], packed["data_size"], clock

        def commit() -> None:
            self._blocks, self._members, self._seed, self._size, self._clock = loaded
            self._offsets, self._surveyed_yet = None, False

        return commit

    def __getstate__(self) -> dict[str, Any]:
        kept = ("_net", "_size", "_widest", "_group", "_seed", "_clock", "_blocks", "_others", "_surveyed_yet")
        return {**super().__getstate__(), **{name: getattr(self, name) for name in kept}, "_offsets": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if "_blocks" in state:
            self._members = self._trainable()[1] if self._blocks else None


_NOT_FINITE = "The batch's gradient is not finite, so nothing was changed. Check the inputs' scale, and the likelihood."


@dataclass
class _Sums:
    """Over a batch."""

    totals: Tensor
    """The loss, and the examples."""
    gradients: list[Tensor]
    moments: list[list[Tensor]]


def add_over_ranks(ranks: Ranks, tensors: list[Tensor]) -> None:
    if ranks.size > 1:
        total = ranks.sum(torch.cat([tensor.reshape(-1) for tensor in tensors]))
        for tensor, part in zip(tensors, total.split([tensor.numel() for tensor in tensors]), strict=True):
            tensor.copy_(part.view(tensor.shape))
