"""How well chains have mixed."""

from __future__ import annotations

import math
from statistics import NormalDist

import torch
from torch import Tensor

# Autocorrelations are summed for this many unknowns: those that the scatter of the chains' means puts last.
SUSPECTS = 24
# Among more unknowns than this, the largest scatter is discounted by what chance adds to it.
FEW = 50


def mixing(draws: Tensor) -> tuple[float, float, int]:
    """The fewest effective draws of an unknown or its square, the largest split R̂, and the unknown with the former."""
    length = len(draws) // 2
    scores = (draws - draws.mean((0, 1))) / draws.std((0, 1))
    halves = torch.cat([scores[:length], scores[-length:]], 1)
    least, slowest, r_hat = math.inf, 0, 1.0
    for values in (halves, halves**2):
        between, within = values.mean(0).var(0), values.var(0).mean(0)
        total = within * (length - 1) / length + between
        r_hat = max(r_hat, float((total / within).sqrt().nan_to_num(math.inf).max()))
        suspects = (between / total).nan_to_num(math.inf).topk(min(SUSPECTS, len(total))).indices
        luck = _luck(max(len(total), FEW), values.shape[1]) / _luck(FEW, values.shape[1])
        total = (total - between * (1 - 1 / luck))[suspects]
        effective, worst = _effective(values[..., suspects], within[suspects], total).nan_to_num(0.0).min(0)
        least, slowest = min((least, slowest), (float(effective), int(suspects[worst])))
    return least, r_hat, slowest


def _luck(count: int, chains: int) -> float:
    """The largest of so many variances between chains, over their mean: χ² by Wilson and Hilferty's cube."""
    spread = 2 / (9 * (chains - 1))
    return (1 - spread + math.sqrt(spread) * NormalDist().inv_cdf(1 - 1 / count)) ** 3


def _effective(values: Tensor, within: Tensor, total: Tensor) -> Tensor:
    """By Geyer's initial monotone sequence, across chains as in Vehtari and others (2021).

    It is the draws over 2 Σₖ (ρ₂ₖ + ρ₂ₖ₊₁) − 1, where ρₜ = 1 − (within − autocovarianceₜ) / total.
    """
    length = len(values)
    power = torch.fft.rfft(values - values.mean(0), 2 * length, 0).abs().square().mean(1)
    covariances = torch.fft.irfft(power, 2 * length, 0)[: length // 2 * 2] / length
    pairs = (1 - (within - covariances) / total).unflatten(0, (-1, 2)).sum(1).cummin(0).values.clamp(min=0)
    return length * values.shape[1] / (2 * pairs.sum(0) - 1).clamp(min=0.5)


def spread_noise(values: Tensor) -> float:
    """The standard error of a log sd, from the scatter between the chains. Heavy tails make it large.

    It is the largest, once one unknown in a hundred is set aside: among thousands, some always have a wild draw.
    """
    variances = (values - values.mean((0, 1))).square().mean(0)
    errors = (0.5 * variances.std(0) / variances.mean(0) / math.sqrt(len(variances))).nan_to_num(math.inf)
    return float(errors.topk(1 + len(errors) // 100).values[-1])
