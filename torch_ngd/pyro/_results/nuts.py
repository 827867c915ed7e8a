"""Hand a fit over to Pyro's NUTS."""

from __future__ import annotations

import math
from typing import Any

import torch
from pyro.infer import MCMC, NUTS
from torch import Tensor

from ..._base.arguments import check_count
from ..._base.seeding import resolve_seed, seeded
from ..._core.algebra.gaussian import Gaussian
from .._fitting.distributions import colour
from .._model.potential import ModelPotential


class _SiteMCMC(MCMC):
    """An MCMC run in whitened coordinates that reports the model's own sites."""

    def decode(self, potential: ModelPotential, gaussian: Gaussian, names: list[str]) -> None:
        with torch.no_grad():
            values = potential.decode(gaussian.at(self.get_samples()["whitened"]), names)
        self._samples = {name: value[None] for name, value in values.items()}


def run_nuts(
    potential: ModelPotential,
    gaussian: Gaussian,
    names: list[str],
    num_samples: int,
    warmup_steps: int,
    seed: int | None,
    progress: bool,
    options: dict[str, Any],
) -> MCMC:
    """Sample ε, where x = μ + Sε. There the posterior is nearly a standard normal, so warm-up is short."""
    check_count("num_samples", num_samples)
    check_count("warmup_steps", warmup_steps, least=0)

    def whitened_potential(state: dict[str, Tensor]) -> Tensor:
        point = gaussian.loc + colour(state["whitened"], lambda: gaussian.precision)
        try:
            with potential.context():
                return potential.single(point.to(potential.dtype)).to(point.dtype)
        except torch.linalg.LinAlgError:
            return point.sum() * math.nan  # NUTS counts this as a divergence.

    # The fit already is a mass matrix, and a better one than a short warm-up would estimate.
    kernel = NUTS(potential_fn=whitened_potential, **{"adapt_mass_matrix": False, **options})
    with seeded(resolve_seed(seed)), torch.inference_mode(False), torch.enable_grad():
        start = {"whitened": 0.5 * gaussian.noise(1)[0]}
        mcmc = _SiteMCMC(kernel, num_samples, warmup_steps, initial_params=start, disable_progbar=not progress)
        mcmc.run()
    mcmc.decode(potential, gaussian, names)
    return mcmc
