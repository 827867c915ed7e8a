"""The same model in coordinates without its funnels: each normal effect is as far non-centred as its data call for.

An effect with the prior N(loc, scale²), whose other factors add the precision I and the information h, is about
N(m, s²), with 1/s² = 1/scale² + I and m = s²(loc/scale² + h). Chains move v = (x − m)/s, whatever the scale is.
I and h come from the fit. They only steer: the density in v is exact for any values of them.
"""

from __future__ import annotations

import copy
from typing import Any

import torch
from pyro.poutine.runtime import Message
from torch import Tensor

from ..._core.algebra.dense import DensePrecision
from ..._core.algebra.gaussian import Gaussian
from ..._core.integration.batching import gathered
from ..._core.seeding import generator
from .execution import Execution
from .potential import ModelPotential

DRAWS = 256
# A site is recentred if the sd of some element, given all else, varies by this share across the fit's draws.
VARIES = 0.01
Information = dict[str, tuple[Tensor, Tensor]]


def _prior(site: Message) -> tuple[Tensor, Tensor] | None:
    """Of the unconstrained value, if that is normal."""
    fn = site["fn"]
    while isinstance(fn, torch.distributions.Independent):
        fn = fn.base_dist
    return (fn.loc, fn.scale) if isinstance(fn, torch.distributions.Normal | torch.distributions.LogNormal) else None


def _conditional(prior: Any, likelihood: tuple[Tensor, Tensor]) -> tuple[Tensor, Tensor]:
    (loc, scale), (precision, information) = prior, likelihood
    shrinkage = 1 / (1 + precision * scale**2)
    return shrinkage * (loc + information * scale**2), scale * shrinkage.sqrt()


class _RecentredRun(Execution):
    def __init__(self, information: Information, *args: Any) -> None:
        self.information = information
        super().__init__(*args)

    def _constrain(self, name: str, msg: Message) -> Tensor:
        if name in self.information and (prior := _prior(msg)) is not None:
            mean, sd = _conditional(prior, self.information[name])
            self.free[name] = mean + sd * self.free[name]
            value = super()._constrain(name, msg)
            self.log_dets[name] = sd.log().sum() + (self.log_dets[name].sum() if name in self.log_dets else 0)
            return value
        return super()._constrain(name, msg)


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
            mean, sd = _conditional(_prior(run.sites[name]), own)
            run.free[name] = (run.free[name] - mean) / sd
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
        run = potential.run(point)
        parts = ((name, enumerate(_prior(run.sites[name]) or ())) for name in names)
        return {(name, number): part + 0 * run.free[name] for name, own in parts for number, part in own}

    offsets = gaussian.precision.colour(gaussian.noise(DRAWS // 2, generator(0)))
    offsets = torch.cat([offsets, -offsets])
    found, information = _mapped(potential, priors, gaussian.loc + offsets), {}
    if not (names := [name for name in names if found[name, 1].log().std(0).max() > VARIES]):
        return {}
    parts = gaussian.loc + offsets, potential.gradients(gaussian.loc + offsets)[1], gaussian.precision.times(offsets)
    for name in names:
        (points, slopes, scores), loc, scale = (
            (layout.split(part)[name] for part in parts),
            found[name, 0],
            found[name, 1],
        )
        if scale.shape != points.shape:
            continue  # It depends on an enumerated site.
        slopes = (slopes - (points - loc) / scale**2).nan_to_num(0.0, 0.0, 0.0)
        precision = (slopes * scores).mean(0).clamp(min=0)  # Stein's identity.
        own = precision.to(scale), (precision * points.mean(0) - slopes.mean(0) * (precision > 0)).to(scale)
        if _conditional((loc, scale), own)[1].log().std(0).max() > VARIES:
            information[name] = own
    return information
