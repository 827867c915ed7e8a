"""Measure the coordinates that follow a model's scales, from its gradients at draws of the fit."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from .._base.memory import CHUNK_ELEMENTS
from .._base.seeding import generator
from .._compiler.program.eager import Eager
from .._compiler.program.form import Program
from .._compiler.program.gradient import differentiated
from .._core.algebra.gaussian import Gaussian
from .._core.integration.potential import Potential
from .coordinates import Coordinates, Effects, Followed, Slopes
from .priors import Prior, find_priors

# Pairs of draws for the effects' information, and for each side of each global unknown. Large models take the fewest.
PAIRS, SLOPE_PAIRS, FEWEST_PAIRS = 128, 32, 4
# Newton's steps on the slopes, the last of which is only measured.
ROUNDS = 3
# The most by which the global unknowns are widened, and narrowed.
MOST_WIDENING, MOST_NARROWING = 4.0, 3.0
# A prior is followed if the sd of some effect, given all else, varies by this share across the fit's draws.
VARIES = 0.01


def follow(
    potential: Potential,
    gaussian: Gaussian,
    smooth: Program | None,
    scales: Sequence[int],
    seed: int,
    tick: Callable[[], object],
) -> Coordinates:
    """`smooth` is the model's program as it is read for factors, if it has one."""
    coordinates = _with_priors(potential, gaussian, smooth, seed)
    parents = (place for each in coordinates.effects for place in each.prior.parents.tolist())
    places = np.array(sorted({*scales, *parents}), np.int64)
    if not 0 < 2 * len(places) <= len(gaussian.loc):
        return coordinates
    return _with_slopes(potential, gaussian, coordinates, places, seed, tick)


def _with_priors(potential: Potential, gaussian: Gaussian, smooth: Program | None, seed: int) -> Coordinates:
    """Ranks read the priors each from its own program, and use them only if they all arrive at the same map."""
    plain, ranks = Coordinates(gaussian.loc), potential.ranks
    priors = [] if smooth is None else find_priors(smooth, 1 / ranks.size)
    if not ranks.agree([prior.places.tobytes() for prior in priors]) or smooth is None or not priors:
        return plain
    found = Coordinates(gaussian.loc, None, _effects(potential, gaussian, smooth, priors, seed), smooth.input)
    if ranks.size == 1:
        return found
    first, *others = ranks.gather(found.forward(gaussian.generic_points() - gaussian.loc)[0].cpu())
    return found if all(torch.allclose(first, other, 1e-10, 1e-12) for other in others) else plain


def _effects(
    potential: Potential, gaussian: Gaussian, smooth: Program, priors: list[Prior], seed: int
) -> list[Effects]:
    """I and h are the curvature and the information of all the other terms, by Stein's identity."""
    pairs = max(FEWEST_PAIRS, min(PAIRS, CHUNK_ELEMENTS // (8 * len(gaussian.loc))))
    half = gaussian.precision.colour(gaussian.noise(pairs, generator(seed, 11)))
    offsets = torch.cat([half, -half])
    points, scores = gaussian.loc + offsets, gaussian.precision.times(offsets)
    gradients, found = potential.gradients(points)[1], []
    for prior in priors:
        parts, places = Eager(replace(smooth, outputs=prior.reads)), torch.tensor(prior.places)
        _, owns, loadings = parts(points).values()
        term = Eager(differentiated(replace(smooth, outputs={"value": prior.term.reshape(1).read()})))
        others = (gradients - term(points)["gradient"])[:, places].nan_to_num(0.0, 0.0, 0.0)
        # The other terms' gradient is I·f²·x − h·f.
        squares = loadings.square().mean(0)
        precision = ((others * scores[:, places]).mean(0) / squares).clamp(min=0)
        information = ((precision * loadings**2 * points[:, places] - others) * loadings).mean(0) / squares
        information = information * (precision > 0)
        loc, own, loading = (each[0] for each in parts(gaussian.loc[None]).values())
        central = own + precision * loading**2
        mean, log_sds = (own * loc + information * loading) / central, -0.5 * (owns + precision * loadings**2).log()
        if bool((mean + central.log()).isfinite().all()) and log_sds.std(0).max() > VARIES:
            found.append(Effects(prior, precision, information, mean, central))
    return found


def _with_slopes(
    potential: Potential,
    gaussian: Gaussian,
    base: Coordinates,
    places: np.ndarray,
    seed: int,
    tick: Callable[[], object],
) -> Coordinates:
    """Newton's method on the slopes. Each round moves u to ±1 along each axis, with the same draws of the rest."""
    precision, index = gaussian.precision, torch.tensor(places, device=gaussian.loc.device)
    rows = precision.solve(gaussian.loc.new_zeros(len(places), precision.dim).scatter_(1, index[:, None], 1.0))
    root, failed = torch.linalg.cholesky_ex(rows[:, index])
    if failed:
        return base
    whitener = torch.linalg.inv(root)
    regression = whitener @ rows  # A row for each element of u.

    def given_globals(offsets: Tensor) -> Tensor:
        return (offsets - offsets[..., index] @ whitener.T @ regression).index_fill(-1, index, 0)

    def coordinates(means: Tensor, log_sds: Tensor) -> Coordinates:
        matrices = (each.T.contiguous() for each in (regression, means, log_sds))
        return replace(base, slopes=Slopes(places, whitener, *matrices))

    pairs = max(FEWEST_PAIRS, min(SLOPE_PAIRS, CHUNK_ELEMENTS // (16 * precision.dim)))
    half = given_globals(precision.colour(gaussian.noise(pairs, generator(seed, 12))))
    draws, variances = torch.cat([half, -half]), half.square().mean(0).index_fill(0, index, 1)
    means, log_sds = regression, torch.zeros_like(regression)
    best, least, curvature = (means, log_sds), math.inf, torch.eye(len(places), device="cpu").to(root)
    for _ in range(ROUNDS):
        followed, probes = Followed(potential, coordinates(means, log_sds)), []
        for row in regression:
            tick()
            values, gradients = followed.gradients(torch.cat([draws + row, draws - row]))
            ahead, behind = gradients.chunk(2)
            change, middle = 0.5 * (ahead - behind), 0.5 * (ahead + behind)
            # The mean's error is Σ times the change in the gradient, and the log sd's is half that in its curvature.
            pulls = given_globals(precision.solve(change))
            # These few draws may meet a wall, and so more curvature than the Gaussian has.
            stiffness = ((given_globals(precision.solve(middle)) * draws).mean(0) / variances).clamp(min=1)
            errors = pulls.mean(0) / stiffness, 0.5 * (pulls * draws).mean(0) / variances / stiffness
            probes.append((values.mean(), change.mean(0), *errors))
        energies, changes, mean_errors, sd_errors = map(torch.stack, zip(*probes, strict=True))
        if not float(energies.sum()) < least or not bool((mean_errors + sd_errors).isfinite().all()):
            break
        best, least, curvature = (means, log_sds), float(energies.sum()), changes @ regression.T
        means, log_sds = means - mean_errors, log_sds - sd_errors.clamp(-0.5, 0.5)
    # Now that the rest follows, the global unknowns have more room than the fit gave them.
    values, axes = torch.linalg.eigh(0.5 * (curvature + curvature.T))
    widening = axes * values.clamp(MOST_WIDENING**-2, MOST_NARROWING**2).rsqrt() @ axes.T
    return coordinates(*(widening @ each for each in best))
