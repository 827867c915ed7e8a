"""Three estimators of E[φ], E[∇φ] and E[∇²φ] under a dense Gaussian.

Each returns its moments, and φ at the rule's points.
"""

from __future__ import annotations

import torch
from torch import Tensor

from ..algebra.dense import DensePrecision
from ..algebra.gaussian import Moments
from .cubature import BlockRule, Rule
from .potential import Potential, derivative

Estimate = tuple[Moments, Tensor]


def _symmetrised(precision: DensePrecision, blocks: list[Tensor]) -> Tensor:
    return precision.flatten(0.5 * (block + block.T) for block in blocks)


def from_gradients(potential: Potential, loc: Tensor, precision: DensePrecision, rule: Rule | BlockRule) -> Estimate:
    """Stein's identity: the whitened Hessian is E[Sᵀ∇φ εᵀ].

    It is the exact derivative of the sampled V, and sees the curvature of kinks.
    Requires: one backward pass, and a rule of degree 2.
    """
    value, gradient, values = loc.new_zeros(()), torch.zeros_like(loc), []
    blocks: list[Tensor] = []
    for noise, weights in rule.chunks(potential.chunk):
        phi, gradients = potential.gradients(loc + precision.colour(noise))
        gradients = gradients * weights[:, None]
        pairs = zip(precision.split(precision.whiten(gradients)), precision.split(noise), strict=True)
        parts = [white.T @ block for white, block in pairs]
        blocks = [old + new for old, new in zip(blocks, parts, strict=True)] if blocks else parts
        value, gradient = value + weights @ phi, gradient + gradients.sum(0)
        values.append(phi)
    return Moments(float(value), gradient, _symmetrised(precision, blocks)), torch.cat(values)


def from_hessians(potential: Potential, loc: Tensor, precision: DensePrecision, rule: Rule | BlockRule) -> Estimate:
    """The average of autograd's Hessians.

    Requires: a φ with a continuous gradient, D further backward passes, and a rule of degree 2.
    """
    value, gradient, values = 0.0, torch.zeros_like(loc), []
    blocks = [torch.zeros_like(root) for root in precision.roots]
    for noise, weights in rule.chunks(potential.chunk):
        with torch.enable_grad():
            points = (loc + precision.colour(noise)).requires_grad_()
            phi, gradients = potential.differentiate(points, create_graph=True)
            mean = weights @ gradients
            parts = precision.split(precision.whiten(mean))
            for index, (part, block) in enumerate(zip(parts, blocks, strict=True)):
                for row, entry in zip(block.detach().unbind(), part.unbind(), strict=True):
                    second = derivative(entry, points, retain_graph=True).sum(0)
                    row += precision.split(second)[index] @ precision.roots[index]
        value, gradient = value + float(weights @ phi), gradient + mean.detach()
        values.append(phi)
    gradient, curvature, phi = potential.ranks.sums([gradient, _symmetrised(precision, blocks), torch.cat(values)])
    return Moments(float(potential.ranks.sum(phi.new_tensor([value]))), gradient, curvature), phi


def from_values(potential: Potential, loc: Tensor, precision: DensePrecision, rule: Rule | BlockRule) -> Estimate:
    """The paper's derivative-free formulas: E[εφ] and E[(εεᵀ − 1)φ].

    Requires: only values of φ, and a rule of degree 4 or about D² quasi-Monte Carlo points.
    """
    assert isinstance(rule, Rule)
    phi = potential.values(loc + precision.colour(rule.points))
    value = rule.weights @ phi
    white, curvature = (rule.projection @ (phi - value)).tensor_split([precision.dim])
    blocks, start = [], 0
    for size in precision.sizes:
        blocks.append(curvature.view(precision.dim, -1)[start : start + size, start : start + size])
        start += size
    return Moments(float(value), precision.unwhiten(white), precision.flatten(blocks)), phi


ESTIMATORS = {"gradient": from_gradients, "hessian": from_hessians, "value": from_values}
