"""The natural-gradient update: the only place where a Gaussian moves."""

from __future__ import annotations

from dataclasses import dataclass

from torch import Tensor

from ..options import Options
from .gaussian import Gaussian, Iterate, Precision


@dataclass(frozen=True)
class Origin:
    """Where an update starts. The matrices are in the local form of `frame`."""

    frame: Precision
    loc: Tensor
    matrix: Tensor
    gradient: Tensor
    curvature: Tensor
    central: Tensor | None
    logarithmic: bool = False
    """Whether the matrices, less the frame's own, stand for their exponentials."""

    @classmethod
    def at(cls, iterate: Iterate) -> Origin:
        precision, moments = iterate.gaussian.precision, iterate.moments
        return cls(
            precision, iterate.gaussian.loc, precision.matrix, moments.gradient, moments.curvature, moments.central
        )


@dataclass(frozen=True)
class Proposal:
    gaussian: Gaussian
    fall: float
    """The first-order fall in V that the mean step promises."""
    repaired: bool
    crude: bool


def update(
    origin: Origin,
    rate: float | Tensor,
    options: Options,
    floor: float | None = None,
    reach: float = 1.0,
    budget: float = float("inf"),
) -> Proposal:
    """P ← (1 − ρ)P + ρE[∇²φ], then μ ← μ − ρP⁻¹E[∇φ], for the rate ρ (one number, or one per coordinate).

    With the new P in the mean step, this is also the update in natural parameters. The printed hybrid order
    and the canonical update use the old one. The defaults give the paper's bare update; `floor` keeps P
    positive definite, and `reach` and `budget` stretch and shorten the mean step.
    """
    frame = origin.frame
    weight = frame.spread(rate) if isinstance(rate, Tensor) else rate
    factored = frame.factor(origin.matrix.lerp(origin.curvature, weight), floor, origin.logarithmic)
    canonical = options.parameterization == "canonical"
    if canonical or options.order == "mean_first":
        step = frame.solve(origin.gradient) * rate
    else:
        step = factored.solve(origin.gradient, budget) * rate
    fall = float(origin.gradient @ step)
    precision = factored.covariance() if canonical else factored.precision(fall)
    if fall * reach > budget:
        reach = budget / fall
    return Proposal(
        Gaussian(origin.loc.add(step, alpha=-reach), precision), fall * reach, factored.repaired, factored.crude
    )
