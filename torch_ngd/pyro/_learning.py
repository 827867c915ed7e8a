"""Learn a model's `pyro.param` sites beside the Gaussian."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Sequence
from typing import Any

import torch
from pyro.optim import PyroOptim
from torch import Tensor

from .._core.algebra.gaussian import Gaussian
from .._core.errors import NonFiniteError
from .._core.integration.distributed import Ranks
from .._core.integration.objective import PotentialObjective

WINDOW = 20
NOISY_WINDOW = 200
NEGLIGIBLE_NATS = 1e-5


class SelfTuningAdam(torch.optim.Adam):
    """Adam whose rate grows while the gradient keeps its direction, and shrinks when that turns.

    No fixed rate both crosses a parameter's unknown scale and then settles to a fraction of a percent.
    """

    def __init__(self, params: Any, noisy: bool) -> None:
        super().__init__(params, lr=0.05, betas=(0.7, 0.9))
        self.noisy = noisy

    def step(self, closure: Any = None) -> Any:
        for group in self.param_groups:
            for param in group["params"]:
                state = self.state.get(param)
                if state and param.grad is not None:
                    onward = float((param.grad * state["exp_avg"] / (state["exp_avg_sq"] + 1e-30)).sum()) > 0
                    # Noise turns the gradient half the time. The floor keeps that from freezing the parameter.
                    floor = (0.05 if self.noisy else 1e-8) / (1 + float(state["step"]))
                    ceiling = 0.2 + 0.05 * float(param.detach().abs().max())
                    group["lr"] = max(floor, min(ceiling, group["lr"] * (1.1 if onward else 0.7)))
        return super().step(closure)


def checked_optimizer(param_optim: PyroOptim | None, is_noisy: Callable[[], bool]) -> PyroOptim:
    if not isinstance(param_optim, PyroOptim | None):
        raise TypeError(f"param_optim must be a PyroOptim, such as pyro.optim.Adam({{}}), not {param_optim!r}.")
    return param_optim or PyroOptim(lambda params: SelfTuningAdam(params, is_noisy()), {})


def set_gradients(
    objective: PotentialObjective, gaussian: Gaussian, level: int, params: dict[str, Tensor], ranks: Ranks
) -> None:
    """Set each parameter's `.grad` to ∂E[φ]/∂θ from the cubature, which has none of one draw's noise."""
    totals = {name: torch.zeros_like(param) for name, param in params.items()}
    with ranks.together(), torch.enable_grad():
        for noise, weights in objective.nodes(gaussian, level):
            value = weights @ objective.potential(gaussian.at(noise))
            if value.requires_grad:
                slopes = torch.autograd.grad(value, list(params.values()), materialize_grads=True)
                for total, slope in zip(totals.values(), slopes, strict=True):
                    total += slope
    for name, total in totals.items():
        if not bool(ranks.sum(total).isfinite().all()):
            raise NonFiniteError(f"The gradient of the parameter {name!r} is not finite. Constrain or rescale it.")
    for name, param in params.items():
        param.grad = totals[name]


class Progress:
    """Tells when the learned parameters have stopped improving the ELBO."""

    def __init__(self, noisy: bool) -> None:
        self._noisy = noisy
        self._recent: deque[tuple[Tensor, Tensor]] = deque(maxlen=NOISY_WINDOW if noisy else WINDOW)

    def record(self, params: Sequence[Tensor]) -> None:
        slopes = [param.grad for param in params if param.grad is not None]
        self._recent.append((_flat(params), _flat(slopes)))

    def settled(self) -> bool:
        if len(self._recent) < (self._recent.maxlen or 0):
            return False
        points, slopes = (torch.stack(column) for column in zip(*self._recent, strict=True))
        if self._noisy:
            # The mean gradient is lost in its own noise.
            scores = (slopes.mean(0) ** 2 / slopes.var(0)).nan_to_num(0.0) * len(slopes)
            return float(scores.mean()) < 2
        # What is left to gain, by each coordinate's own secant: one that jitters cannot hide one that creeps.
        moves, turns = points - points[-1], slopes - slopes[-1]
        curvature = (turns.norm(dim=0) / moves.norm(dim=0)).nan_to_num(torch.inf).clamp(min=1e-30)
        return float((0.5 * slopes[-WINDOW // 4 :] ** 2 / curvature).mean()) < NEGLIGIBLE_NATS


def _flat(tensors: Sequence[Tensor]) -> Tensor:
    return torch.cat([tensor.detach().cpu().double().reshape(-1) for tensor in tensors])
