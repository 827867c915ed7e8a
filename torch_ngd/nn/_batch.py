"""Run the closure on one batch, check what it returns, and take the gradients that a step needs."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn
from torch.distributions import Bernoulli, Categorical, Distribution, Independent, constraints

from .._base.errors import NonFiniteError
from .._base.switches import unvalidated
from . import _layers
from ._blocks import Block

Closure = Callable[[], tuple[Distribution, Tensor]]
_NOT_A_PAIR = (
    "The closure must return the batch's predictive distribution and its targets, such as "
    "(Categorical(logits=net(x)), y), and not call backward(). Under Lightning, set automatic_optimization = False "
    "and call self.optimizers().step(closure=...)."
)


@dataclass
class Batch:
    """One run of the closure, with its graph."""

    prediction: Distribution
    loss: Tensor
    """The summed negative log likelihood."""
    rows: int
    calls: dict[nn.Module, list[_layers.Call]]

    @classmethod
    def run(cls, closure: Closure, layers: Sequence[nn.Module]) -> Batch:
        with torch.enable_grad(), unvalidated(), _layers.recording(layers) as calls:
            returned = closure()
            if not (isinstance(returned, tuple | list) and len(returned) == 2 and hasattr(returned[0], "log_prob")):
                raise TypeError(_NOT_A_PAIR)
            prediction, targets = returned
            rows = checked_rows(prediction, targets)
            loss = -prediction.log_prob(targets).sum()
        if not bool(loss.isfinite()):
            raise NonFiniteError(
                f"The batch's negative log likelihood is {float(loss.detach())}, so nothing was changed. Check its "
                "inputs and targets for NaN and infinity, and that the distribution's parameters stay valid."
            )
        if not loss.requires_grad:
            raise ValueError("The closure's distribution does not depend on the parameters. Run the network inside it.")
        return cls(prediction, loss, rows, calls)

    def uses(self) -> tuple[Counter[int], list[Tensor]]:
        """How often the graph reads each leaf, by id, and the leaves."""
        return leaves_of([self.loss])

    def fisher(self, blocks: Sequence[Block]) -> list[list[Tensor]]:
        """Each block's moments, from one more backward pass with targets drawn from the prediction itself."""
        with torch.enable_grad(), unvalidated():
            score = _random_score(self.prediction)
        wanted = [
            block.params if block.module is None else [out for _, out in self.calls[block.module]] for block in blocks
        ]
        slopes, moments = iter(_gradients(score, [item for items in wanted for item in items], True)), []
        for block, items in zip(blocks, wanted, strict=True):
            own = [next(slopes) for _ in items]
            if block.module is None:
                moments.append(block.moments([], own[0]))
            else:
                pairs = zip(self.calls[block.module], own, strict=True)
                moments.append(block.moments([(call[0], slope) for call, slope in pairs if slope is not None], None))
        return moments

    def gradients(
        self, blocks: Sequence[Block], others: Sequence[Tensor]
    ) -> tuple[list[Tensor], Sequence[Tensor | None]]:
        slopes = iter(_gradients(self.loss, [*(param for block in blocks for param in block.params), *others], False))
        return [block.matrix([next(slopes) for _ in block.params]) for block in blocks], list(slopes)


def _random_score(prediction: Any) -> Tensor:
    """A number whose gradient has the Fisher matrix for its second moment: the log likelihood of drawn targets.

    A confident classifier would rarely draw another class. So all its classes count, by √p and with random signs.
    """
    base = prediction
    while type(base).log_prob is Independent.log_prob:
        base = base.base_dist
    if type(base).log_prob is Categorical.log_prob:
        log_probs = base.logits
    elif type(base).log_prob is Bernoulli.log_prob:
        log_probs = nn.functional.logsigmoid(torch.stack([base.logits, -base.logits]))
    else:
        try:
            return prediction.log_prob(prediction.sample()).sum()
        except NotImplementedError as error:
            raise TypeError(f"{type(prediction).__name__} cannot be sampled, which the Fisher matrix needs.") from error
    weights = (0.5 * log_probs.detach()).exp() * (2 * torch.randint_like(log_probs, 2) - 1)
    return (weights * log_probs.where(weights != 0, 0)).sum()


def leaves_of(tensors: Sequence[Tensor]) -> tuple[Counter[int], list[Tensor]]:
    pending: list[Any] = [tensor.grad_fn for tensor in tensors if tensor.grad_fn is not None]
    seen, uses, leaves = set(pending), Counter[int](), {}
    while pending:
        node = pending.pop()
        if "CheckpointFunction" in node.name():
            raise ValueError(REENTRANT)
        for parent, _ in node.next_functions:
            if hasattr(parent, "variable"):
                uses[id(parent.variable)] += 1
                leaves[id(parent.variable)] = parent.variable
            elif parent is not None and parent not in seen:
                seen.add(parent)
                pending.append(parent)
    return uses, list(leaves.values())


REENTRANT = "Reentrant activation checkpointing hides layers from the Fisher matrix. Pass use_reentrant=False."


def _gradients(output: Tensor, inputs: list[Tensor], keep: bool) -> Sequence[Tensor | None]:
    try:
        return torch.autograd.grad(output, inputs, retain_graph=keep, allow_unused=True) if inputs else ()
    except RuntimeError as error:
        if "a second time" in str(error):
            raise TypeError(_NOT_A_PAIR) from error
        raise


def checked_rows(prediction: Distribution, targets: Any) -> int:
    """The examples in the batch, which are its first dimension."""
    if not isinstance(targets, Tensor):
        raise TypeError(f"The targets must be a tensor, not {type(targets).__name__}.")
    shape = tuple(prediction.batch_shape) + tuple(prediction.event_shape)
    if tuple(targets.shape) != shape or not targets.numel():
        raise ValueError(
            f"The targets have shape {tuple(targets.shape)}, and the distribution {shape}. They must be equal and not "
            "empty, or each target would count many times. Use .squeeze(-1) or [:, None] to match them."
        )
    if not bool(targets.isfinite().all()):
        raise NonFiniteError("The targets hold NaN or infinity, so nothing was changed. Drop those rows.")
    support = getattr(type(prediction), "support", None) is not Distribution.support and prediction.support
    checked = support and not constraints.is_dependent(support) and vars(prediction).get("_validate_args") is not False
    if checked and not bool(support.check(targets).all()):  # type: ignore[union-attr]
        raise ValueError(f"A target is outside the support of its distribution, {support}. Fix it, or the likelihood.")
    return len(targets) if targets.dim() else 1
