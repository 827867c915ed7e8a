"""Choose the temperature, the way to predict, and when to stop, by the log likelihood of held-out data."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .._core.integration.distributed import Ranks
from ._optimizer import KroneckerNGD
from ._result import NetworkResult

# Of the weights, for each score. With batch normalisation there are fewer, since each needs statistics of its own.
VALIDATION_DRAWS, NORMALISED_DRAWS = 24, 6
# Training goes from cold to warm, since noise switches off for good the units that the data have yet to use.
TEMPERATURES = (1 / 16, 1 / 4, 1.0)
# A round has at least this many steps and passes. Its rate falls over the last share of it, to average the batches.
ROUND_STEPS, ROUND_PASSES, COOLING = 300, 4, 0.5
# A choice is better if it gains this many nats a row, beyond so many standard errors. A round needs this share too.
GAIN_NATS, CAUTION, GAIN_SHARE = 0.001, 1.0, 0.02
# To predict at another temperature than it was trained at, it must gain this many more over all the rows. A few easy
# rows always favour more confidence, since they lack the rare error that would punish it.
CHANGE_NATS = 2.0
# The lowest temperature to try, at which the draws all but coincide; and the factor between two trials of a prior's sd.
COLDEST, NARROWING = 4.0**-4, 1.5


@dataclass(frozen=True)
class Judge:
    batches: list[Any]
    ranks: Ranks
    normalisers: list[Any]
    inputs: Callable[[], list[Any]]
    """Some of the training data's, for running statistics."""

    def losses(self, result: NetworkResult, temperature: float, linearised: bool, predictive: bool = True) -> Tensor:
        """Each row's negative log likelihood, `predictive` or expected, with the result set to predict so."""
        result._packed.update(temperature=temperature, linearised=linearised)
        if self.normalisers:
            result._keep_statistics(self.normalisers, self.inputs, NORMALISED_DRAWS)
        try:
            found = result._log_probs(self.batches, NORMALISED_DRAWS if self.normalisers else VALIDATION_DRAWS, 0)
            scores = (found.logsumexp(0) - math.log(len(found)) if predictive else found.mean(0)).tolist()
        except TypeError:
            if not linearised:
                raise
            scores = [-math.inf]  # The network's output is of a kind that cannot be extrapolated.
        rows = [score for own in self.ranks.gather(scores) for score in own]
        return -torch.tensor(rows, dtype=torch.float64, device="cpu").nan_to_num(-math.inf, math.inf, -math.inf)


def is_better(new: Tensor, old: Tensor, margin: float = 0.0) -> bool:
    """By more than the choice of rows could well explain."""
    if not bool(new.isfinite().all() and old.isfinite().all()):
        return not bool(old.isfinite().all())
    gains = old - new
    standard_error = float(gains.std(correction=0)) / math.sqrt(len(gains))
    return float(gains.mean()) > GAIN_NATS + CAUTION * standard_error + margin / len(gains)


def choose_prediction(result: NetworkResult, judge: Judge, tempers: bool) -> Tensor:
    """Set the result to predict in the best way, and return its losses. Temperatures are walked downhill, by fours."""
    ends, own = [], result.temperature
    for linearised in (False,) if judge.normalisers else (False, True):
        best = start = 1.0 if linearised else own
        losses = judge.losses(result, best, linearised)
        for factor in (1 / 4, 4) if tempers else ():
            while COLDEST <= (trial := best * factor) <= 1 and (factor < 1 or best >= start):
                if not is_better(found := judge.losses(result, trial, linearised), losses, CHANGE_NATS):
                    break
                best, losses = trial, found
        ends.append((losses, best, linearised))
    losses, temperature, linearised = ends[-1] if is_better(ends[-1][0], ends[0][0], CHANGE_NATS) else ends[0]
    result._packed.update(temperature=temperature, linearised=linearised)
    return losses


def narrow_prior(optimizer: KroneckerNGD, result: NetworkResult, training: Judge) -> None:
    """While that raises the ELBO. Laplace's estimate of the evidence misses the walls around confident predictions."""
    group, best = optimizer.param_groups[0], math.inf

    def loss(scale: float) -> float:
        group["prior_scale"] = result._packed["prior_scales"][0] = scale
        expected = training.losses(result, 1.0, True, predictive=False).mean()
        return float(expected) + optimizer.kl_divergence() / optimizer._size

    scale = group["prior_scale"] * NARROWING
    while (trial := loss(scale / NARROWING)) < best:
        scale, best = scale / NARROWING, trial
    group["prior_scale"] = scale if best < math.inf else scale / NARROWING


class Search:
    """A schedule in rounds. Each temperature gets rounds while they gain, and the best round's result is kept."""

    watched = "the validation loss"

    def __init__(
        self, period: int, max_steps: int, optimizer: KroneckerNGD, judge: Judge, result: Callable[[], NetworkResult]
    ) -> None:
        self.window = min(max_steps, period * max(ROUND_PASSES, math.ceil(ROUND_STEPS / period)))
        self.max_steps, self.levelled = max_steps, False
        self.losses: list[float] = []
        self._optimizer, self._judge, self._result = optimizer, judge, result
        self._best: NetworkResult | None = None
        self._least: Tensor | None = None
        """The rows' losses in the round that had the lowest mean."""
        self._stage, self._steps = 0, 0
        optimizer._temperature = TEMPERATURES[0]

    def share(self, step: int) -> float | None:
        self._steps = step
        if self.levelled or step >= self.max_steps // self.window * self.window:
            return None
        cooled = max(0.0, step % self.window / self.window - (1 - COOLING)) / COOLING
        return 1 / (1 + 15 * cooled)

    def note(self, step: int, loss: float) -> None:
        self.losses.append(loss)
        result, before = self._result(), self._least
        losses = choose_prediction(result, self._judge, tempers=True)
        # In doubt the later round wins, which is warmer or better converged.
        if before is None or not is_better(before, losses):
            self._best = result
        if before is None or not before.mean() <= losses.mean():
            self._least = losses
        if before is None or (
            is_better(losses, before) and (before - losses).mean() > GAIN_SHARE * losses.mean().abs()
        ):
            return
        self._stage += 1
        self.levelled = self._stage == len(TEMPERATURES)
        self._optimizer._temperature = TEMPERATURES[min(self._stage, len(TEMPERATURES) - 1)]

    def best(self, problem: str | None) -> NetworkResult:
        result = self._result() if self._best is None else self._best
        result._packed.update(losses=self.losses, problem=problem, steps=self._steps)
        return result
