"""Learn a model's `pyro.param` sites beside the Gaussian."""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Callable, Sequence
from functools import partial
from itertools import starmap
from typing import Any

import torch
from pyro.optim import PyroOptim
from torch import Tensor

from ..._base.errors import NonFiniteError
from ..._core.algebra.gaussian import working_dtype

# Adam's, for the model's own parameters. Each one's rate then adapts.
INITIAL_RATE = 0.05
# The steps over which progress is judged; and on minibatches, whose noise takes longer to average.
WINDOW, NOISY_WINDOW = 20, 100
# How far noise may move a settled parameter, in units of the sd that its curvature implies.
RATTLE = 0.2
# The parameters have arrived once a Newton step on them would gain less than this.
NEGLIGIBLE_NATS = 1e-5


class SelfTuningAdam(torch.optim.Adam):
    """Adam whose rate grows while the gradient keeps its direction, and shrinks when that turns.

    No fixed rate both crosses a parameter's unknown scale and then settles to a fraction of a percent.
    """

    def __init__(self, params: Any, noisy: bool) -> None:
        # Noisy gradients need a long memory, or the steps follow their median and not their mean.
        super().__init__(params, lr=INITIAL_RATE, betas=(0.8, 0.99) if noisy else (0.7, 0.9))
        self.noisy = noisy

    def step(self, closure: Any = None) -> Any:
        for group in self.param_groups:
            for param in group["params"]:
                state = self.state.get(param)
                if state and param.grad is not None:
                    factor = _by_window(param.grad, state) if self.noisy else _by_sign(param.grad, state)
                    floor = (INITIAL_RATE * WINDOW if self.noisy else 1e-8) / (WINDOW + float(state["step"]))
                    ceiling = 0.2 + 0.05 * float(param.detach().abs().max())
                    group["lr"] = max(floor, min(ceiling, group["lr"] * factor))
        return super().step(closure)


def _by_sign(gradient: Tensor, state: dict[str, Any]) -> float:
    return 1.1 if float((gradient * state["exp_avg"] / (state["exp_avg_sq"] + 1e-30)).sum()) > 0 else 0.7


def _by_window(gradient: Tensor, state: dict[str, Any]) -> float:
    """Noise turns single gradients half the time, so judge their sum over a window that grows with the run."""
    for name, term in (("sum", gradient), ("squares", gradient**2), ("count", gradient.new_ones(()))):
        state[name] = state.get(name, 0) + term
    if float(state["count"]) < max(WINDOW, float(state["step"]) / 8):
        return 1.0
    del state["count"]
    score, chance = _drift(state.pop("sum"), state.pop("squares"))
    # Iterates that rattle around the optimum cancel their gradients better than chance would.
    return 2.0 if score > chance else 0.6 if score < 0.5 else 1.0


def _drift(total: Tensor, squares: Tensor) -> tuple[float, float]:
    """The mean squared z-score of summed gradients, which is 1 for pure noise, and what chance stays below."""
    scores = (total**2 / squares)[squares > 0]
    return (float(scores.mean()), 1 + 3 * math.sqrt(2 / len(scores))) if len(scores) else (0.0, 1.0)


def _self_tuning(is_noisy: Callable[[], bool], params: Any) -> SelfTuningAdam:
    return SelfTuningAdam(params, is_noisy())


def checked_optimizer(param_optim: PyroOptim | None, is_noisy: Callable[[], bool]) -> PyroOptim:
    if not isinstance(param_optim, PyroOptim | None):
        raise TypeError(f"param_optim must be a PyroOptim, such as pyro.optim.Adam({{}}), not {param_optim!r}.")
    return param_optim or PyroOptim(partial(_self_tuning, is_noisy), {})


def set_gradients(params: dict[str, Tensor], flat: Tensor) -> None:
    """Set each parameter's `.grad` to its part of the flat gradient."""
    parts = dict(zip(params, flat.split([param.numel() for param in params.values()]), strict=True))
    for name, part in parts.items():
        if not bool(part.isfinite().all()):
            raise NonFiniteError(f"The gradient of the parameter {name!r} is not finite. Constrain or rescale it.")
    for name, param in params.items():
        param.grad = parts[name].reshape(param.shape).to(param, copy=True)


class Progress:
    """Tells when the learned parameters have stopped improving the ELBO."""

    def __init__(self, noisy: bool) -> None:
        self._noisy = noisy
        self._recent: deque[tuple[Tensor, Tensor]] = deque(maxlen=WINDOW)
        self._sums: dict[int, Tensor] = {}
        self._count, self._quiet = 0, False

    def record(self, params: Sequence[Tensor]) -> None:
        if not self._noisy:
            params = sorted((param for param in params if param.grad is not None), key=id)
            points, slopes = _flat(params), _flat([param.grad for param in params if param.grad is not None])
            if self._recent and len(points) != len(self._recent[-1][0]):
                self._recent.clear()
            self._recent.append((points, slopes))
            return
        for param in params:
            if param.grad is not None:
                value, slope = param.detach().to(working_dtype(param.device)), param.grad
                terms = torch.stack([slope, slope**2, value, slope * value, torch.ones_like(value)])
                self._sums[id(param)] = self._sums.get(id(param), 0) + terms
        self._count += 1
        if self._count % NOISY_WINDOW == 0:
            # Each parameter is judged alone, so that many settled ones cannot hide one that drifts.
            self._quiet, self._sums = all(starmap(_is_quiet, self._sums.values())), {}

    def settled(self) -> bool:
        if self._noisy or len(self._recent) < WINDOW:
            return self._quiet
        points, slopes = (torch.stack(column) for column in zip(*self._recent, strict=True))
        # What is left to gain, by each coordinate's own secant: one that jitters cannot hide one that creeps.
        moves, slope_changes = points - points[-1], slopes - slopes[-1]
        curvature = (slope_changes.norm(dim=0) / moves.norm(dim=0)).nan_to_num(torch.inf).clamp(min=1e-30)
        return float((0.5 * slopes[-WINDOW // 4 :] ** 2 / curvature).mean()) < NEGLIGIBLE_NATS


def _is_quiet(slopes: Tensor, squares: Tensor, values: Tensor, products: Tensor, count: Tensor) -> bool:
    """From sums over a window: whether a parameter neither drifts nor rattles."""
    score, chance = _drift(slopes, squares)
    # The covariance of a gradient with its parameter is the parameter's variance times its curvature.
    rattle = (products / count - slopes * values / count**2).mean()
    return score <= chance and float(rattle) < RATTLE**2


def _flat(tensors: Sequence[Tensor]) -> Tensor:
    return torch.cat([tensor.detach().cpu().double().reshape(-1) for tensor in tensors])
