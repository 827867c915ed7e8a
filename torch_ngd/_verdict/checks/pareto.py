"""Pareto-smoothed importance weights (Vehtari and others, 2024), with Zhang and Stephens's (2009) fit of the tail."""

from __future__ import annotations

import math

import torch
from torch import Tensor


def smooth(log_ratios: Tensor) -> tuple[Tensor, float]:
    """The normalised log weights, and the tail's shape k̂."""
    log_ratios, order = (log_ratios - log_ratios.max()).sort()
    if float(log_ratios[-len(order) // 5]) > -1e-4:
        return log_ratios.log_softmax(0)[order.argsort()], 0.0  # Equal ratios have no tail to fit.
    count = math.ceil(min(0.2 * len(order), 3 * math.sqrt(len(order))))
    cutoff = log_ratios[-count - 1].clamp(min=math.log(torch.finfo(log_ratios.dtype).tiny)).exp()
    tail = log_ratios[-count:].exp() - cutoff
    count, k = int((tail > 0).sum()), math.inf
    if count > 4:
        k, scale = _fit_tail(tail[-count:])
        levels = (torch.arange(count, device="cpu").to(tail) + 0.5) / count
        log_ratios[-count:] = (cutoff + scale * torch.expm1(-k * torch.log1p(-levels)) / k).log().clamp(max=0)
    return log_ratios.log_softmax(0)[order.argsort()], k


def _fit_tail(tail: Tensor) -> tuple[float, float]:
    """The shape and scale of a generalised Pareto distribution, from sorted values, by a posterior mean on a grid.

    With θ = −k/σ, the best shape is k(θ) = mean ln(1 − θx), and the profile log likelihood n·(ln(−θ/k) − k − 1).
    """
    count = len(tail)
    size, quartile = 30 + math.isqrt(count), tail[int(count / 4 + 0.5) - 1]
    midpoints = torch.arange(size, device="cpu").to(tail) + 0.5
    grid = 1 / tail[-1] + (1 - (size / midpoints).sqrt()) / (3 * quartile)
    shapes = torch.log1p(-grid[:, None] * tail).mean(1)
    likelihoods = count * ((-grid / shapes).log() - shapes - 1)
    rate = likelihoods.nan_to_num(-math.inf).softmax(0) @ grid
    shape = float(torch.log1p(-rate * tail).mean())
    # A weak prior, worth ten draws, pulls the shape towards a half.
    return (count * shape + 5) / (count + 10), -shape / float(rate)
