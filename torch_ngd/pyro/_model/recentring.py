"""The same model in coordinates without its funnels: each normal effect is as far non-centred as its data call for.

An effect with the prior N(loc, scale²), whose other factors add the precision I and the information h, is about
N(m, s²), with 1/s² = 1/scale² + I and m = s²(loc/scale² + h). Chains move v = (x − m)/s, whatever the scale is.
For a few correlated effects the same holds with matrices. I and h come from the fit. They only steer: the density
in v is exact for any values of them.
"""

from __future__ import annotations

import copy
from typing import Any

import torch
from pyro.poutine.runtime import Message
from torch import Tensor

from ..._base.batching import gathered
from ..._base.seeding import generator
from ..._core.algebra.dense import DensePrecision
from ..._core.algebra.gaussian import Gaussian
from .execution import Execution
from .potential import ModelPotential

DRAWS, MAX_EVENT = 256, 8
# A site is recentred if the sd of some element, given all else, varies by this share across the fit's draws.
VARIES = 0.01
Information = dict[str, tuple[Tensor, Tensor]]


def _prior(site: Message) -> tuple[Tensor, Tensor] | None:
    """The mean and the scale, as a matrix, of the unconstrained value. None unless that is normal."""
    fn = site["fn"]
    while isinstance(fn, torch.distributions.Independent):
        fn = fn.base_dist
    if isinstance(fn, torch.distributions.MultivariateNormal) and fn.event_shape[0] <= MAX_EVENT:
        return fn.loc, fn.scale_tril
    if isinstance(fn, torch.distributions.Normal | torch.distributions.LogNormal):
        return fn.loc[..., None], fn.scale[..., None, None]
    return None


def _times(matrices: Tensor, vectors: Tensor) -> Tensor:
    return (matrices * vectors[..., None, :]).sum(-1)


def _solve(lower: Tensor, vectors: Tensor) -> Tensor:
    if lower.shape[-1] == 1:
        return vectors / lower[..., 0]
    return torch.linalg.solve_triangular(lower, vectors[..., None], upper=False)[..., 0]


def _conditional(prior: Any, likelihood: tuple[Tensor, Tensor]) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """The prior's mean and scale L; and R and c, such that x = mean + L R⁻ᵀ(c + v)."""
    (loc, scale), (precision, information) = prior, likelihood
    if scale.shape[-1] == 1:
        root = (1 + precision * scale**2).sqrt()
    else:
        root = torch.linalg.cholesky(torch.eye(scale.shape[-1], device="cpu").to(scale) + scale.mT @ precision @ scale)
    return loc, scale, root, _solve(root, _times(scale.mT, information - _times(precision, loc)))


def _log_sds(scale: Tensor, root: Tensor) -> Tensor:
    return (scale.diagonal(0, -2, -1) / root.diagonal(0, -2, -1)).log()


class _RecentredRun(Execution):
    def __init__(self, information: Information, *args: Any) -> None:
        self.information = information
        super().__init__(*args)

    def _constrain(self, name: str, msg: Message) -> Tensor:
        if name not in self.information:
            return super()._constrain(name, msg)
        loc, scale, root, centre = _conditional(_prior(msg), self.information[name])
        moved = centre + self.free[name].reshape(centre.shape).to(centre)
        # Reversing the order turns the upper triangle Rᵀ into a lower one.
        white = _solve(root.mT.flip(-2, -1), moved.flip(-1)).flip(-1)
        self.free[name] = (loc + _times(scale, white)).reshape(self.free[name].shape)
        value = super()._constrain(name, msg)
        self.log_dets[name] = _log_sds(scale, root).sum() + (self.log_dets[name].sum() if name in self.log_dets else 0)
        return value


class Recentred(ModelPotential):
    information: Information

    @classmethod
    def of(cls, potential: ModelPotential, gaussian: Gaussian) -> tuple[Recentred, Gaussian] | None:
        """Also the Gaussian in the new coordinates. None if no site would gain."""
        if not (information := _information(potential, gaussian)):
            return None
        other = copy.copy(potential)
        other.__class__ = cls
        assert isinstance(other, cls)
        other.information, other.function = information, other._evaluate
        other.forget()
        # Central differences over an sd carry the Gaussian across.
        moves = gaussian.precision.colour(0.5 * torch.eye(len(gaussian.loc), device="cpu").to(gaussian.loc))
        moved = _standardised(potential, information, gaussian.loc + torch.cat([moves, -moves, 0 * moves[:1]]))
        root = (moved[: len(moves)] - moved[len(moves) : -1]).T.contiguous()
        return (other, Gaussian(moved[-1], DensePrecision([root]))) if bool(moved.isfinite().all()) else None

    def run(self, point: Tensor) -> Execution:
        return _RecentredRun(
            self.information, self.program, self.layout, point, self._batches, self.density.plate_nesting
        )

    def original(self, points: Tensor) -> Tensor:
        """In the model's own unconstrained coordinates."""
        return _flat(self, lambda point: self.run(point).free, points)


def _mapped(potential: ModelPotential, function: Any, points: Tensor) -> dict[Any, Tensor]:
    with torch.no_grad():
        return gathered((potential.map(function, chunk) for chunk in points.split(potential.chunk)), len(points))


def _flat(potential: ModelPotential, function: Any, points: Tensor) -> Tensor:
    parts = _mapped(potential, function, points)
    return torch.cat([parts[name].reshape(len(points), -1).to(points) for name in potential.layout], 1)


def _standardised(potential: ModelPotential, information: Information, points: Tensor) -> Tensor:
    def standardise(point: Tensor) -> dict[str, Tensor]:
        run = potential.run(point)
        for name, own in information.items():
            loc, scale, root, centre = _conditional(_prior(run.sites[name]), own)
            run.free[name] = _times(root.mT, _solve(scale, run.free[name].reshape(centre.shape).to(loc) - loc)) - centre
        return run.free

    return _flat(potential, standardise, points)


def _information(potential: ModelPotential, gaussian: Gaussian) -> Information:
    layout = potential.layout
    with potential.context():
        sites = potential.plain_run(gaussian.loc).sites
    names = [name for name, site in layout.items() if site.elementwise and _prior(sites[name]) is not None]
    if not (names := [name for name in names if name not in potential.density.unused]):
        return {}

    def priors(point: Tensor) -> dict[tuple[str, int], Tensor]:
        sites = potential.run(point).sites
        return {(name, n): part + 0 * point[0] for name in names for n, part in enumerate(_prior(sites[name]) or ())}

    offsets = gaussian.precision.colour(gaussian.noise(DRAWS // 2, generator(0)))
    offsets = torch.cat([offsets, -offsets])
    found, information = _mapped(potential, priors, gaussian.loc + offsets), {}
    if not (names := [name for name in names if found[name, 1].diagonal(0, -2, -1).log().std(0).max() > VARIES]):
        return {}
    parts = gaussian.loc + offsets, potential.gradients(gaussian.loc + offsets)[1], gaussian.precision.times(offsets)
    for name in names:
        loc, scale = found[name, 0].to(offsets), found[name, 1].to(offsets)
        if loc[0].numel() != layout[name].size:
            continue  # It depends on an enumerated site.
        points, slopes, scores = (layout.split(part)[name].reshape(loc.shape) for part in parts)
        slopes = slopes - torch.cholesky_solve((points - loc)[..., None], scale)[..., 0]
        own = _likelihood(points, slopes.nan_to_num(0.0, 0.0, 0.0), scores)
        if _log_sds(*_conditional((loc, scale), own)[1:3]).std(0).max() > VARIES:
            information[name] = own[0].to(found[name, 1]), own[1].to(found[name, 1])
    return information


def _likelihood(points: Tensor, slopes: Tensor, scores: Tensor) -> tuple[Tensor, Tensor]:
    """I and h, from the slopes of the other factors at draws, by Stein's identity."""
    moments = torch.einsum("n...i,n...j->...ij", slopes, scores) / len(slopes)
    values, vectors = torch.linalg.eigh(0.5 * (moments + moments.mT))
    precision, kept = (vectors * each[..., None, :] @ vectors.mT for each in (values.clamp(min=0), values > 0))
    return precision, _times(precision, points.mean(0)) - _times(kept, slopes.mean(0))
