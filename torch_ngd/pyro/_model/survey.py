"""Run a model outside vmap, check it and its data, and note what it needs."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Protocol

import torch
from pyro.distributions import Unit
from torch import Tensor

from ..._base.seeding import generator, global_generators, seeded
from ..._core.integration.potential import Footprint, derivative
from .._internals import DETERMINISTIC
from . import checks
from .bounds import moving_sites
from .density import Density
from .execution import Execution, Message, batch_dims, is_derived, is_enumerated
from .missing import check_observations, is_complete
from .params import Param
from .sites import Layout


@dataclass
class Survey:
    """What one plain run of the model has shown."""

    period: int = 0
    """The batches in one pass over the largest plate that we subsample."""
    own_batches: bool = False
    """Whether the model picks a batch itself."""
    random: bool | None = None
    """Whether two runs at one point differ; None until that has been tried."""
    params: dict[str, Param] = field(default_factory=dict)
    derived: dict[str, int] = field(default_factory=dict)
    """The size of each deterministic site that can be reported."""
    discrete: list[str] = field(default_factory=list)
    """The enumerated sites, and the deterministic ones that follow them."""
    observed: dict[str, Tensor] = field(default_factory=dict)
    """The data, by site."""
    plates: dict[str, list[str | None]] = field(default_factory=dict)
    """By site, the plate that each dimension of its value belongs to."""
    fills_infinities: bool | None = None
    """Set where masked rows hold NaN (False) or infinity too (True) that would reach the gradient."""

    @property
    def noisy(self) -> bool:
        return self.period > 0 or self.own_batches or bool(self.random)


class Surveyed(Protocol):
    """What a survey needs of a model's potential."""

    survey: Survey
    density: Density
    layout: Layout
    seed: int
    strict: bool
    is_proper: bool

    def run(self, point: Tensor) -> Execution: ...
    def plain_run(self, point: Tensor) -> Execution: ...
    def single(self, point: Tensor) -> Tensor: ...
    def measure(self, footprint: Footprint) -> None: ...


def outline(potential: Surveyed, run: Execution) -> None:
    """Note the model's parameters and its reportable sites. That needs no outcomes."""
    survey, nesting = potential.survey, potential.density.plate_nesting
    survey.params = {name: Param.of(site) for name, site in run.params.items()}
    survey.derived = {name: site["value"].numel() for name, site in run.sites.items() if _reportable(site, nesting)}
    others = (name for name, site in run.sites.items() if is_enumerated(site) or site["infer"].get(DETERMINISTIC))
    survey.discrete = [name for name in others if name not in survey.derived and _is_whole(run.sites[name])]
    survey.observed = {name: site["value"] for name, site in run.sites.items() if is_data(site)}
    survey.plates = plates_of(run.sites)


def plates_of(sites: dict[str, Message]) -> dict[str, list[str | None]]:
    return {name: _plates(site) for name, site in sites.items() if isinstance(site["value"], Tensor)}


def _plates(site: Message) -> list[str | None]:
    shape, events = site["value"].shape, len(site["fn"].event_shape)
    if isinstance(site["fn"], Unit):
        shape, events = site["fn"].batch_shape, 0  # A factor has a log likelihood for each element, and no value.
    if site["infer"].get(DETERMINISTIC) and events == len(shape):
        events = 0  # By default it calls all its dimensions one event, also inside plates.
    frames = {len(shape) - events + frame.dim: frame for frame in site["cond_indep_stack"] if frame.vectorized}
    return [frames[dim].name if dim in frames and frames[dim].size == size else None for dim, size in enumerate(shape)]


def is_data(site: Message) -> bool:
    observed = site["is_observed"] and isinstance(site["value"], Tensor) and not site["value"].requires_grad
    return bool(observed and not is_derived(site) and not isinstance(site["fn"], Unit))


def inspect(potential: Surveyed, point: Tensor) -> dict[str, float]:
    """Fill in the potential's survey and density. Return the values of the model's factors."""
    survey, density = potential.survey, potential.density
    with seeded(potential.seed):
        before = [source.get_state() for source in global_generators()]
        run = potential.run(point)
        drew = not all(map(torch.equal, before, (source.get_state() for source in global_generators())))
    checks.check_structure(run)
    potential.is_proper = not any(checks.has_flat_prior(run.sites[name]) for name in potential.layout)
    if density.plate_nesting is None:  # Enumeration broadcasts on purpose.
        for site in run.sites.values():
            checks.check_broadcasting(site)
        if any(is_enumerated(site) and name not in run.given for name, site in run.sites.items()):
            density.plate_nesting = batch_dims(run.sites.values())
            return inspect(potential, point)
    density.moving = moving_sites(run)
    density.masked_out = check_observations(run, potential.strict, density.moving)
    outline(potential, run)
    partial = [plate["fn"] for plate in run.plates if len(plate["value"]) < plate["fn"].size]
    survey.period = max((fn.size // fn.subsample_size for fn in partial if fn.subsample_size), default=0)
    survey.own_batches = any(fn.subsample_size is None for fn in partial)
    terms = checks.named_failure(density, run)
    density.unused = _unused(potential, run, point)
    total = density.total(run, terms)
    potential.measure(Footprint(total))
    if any(isinstance(site["fn"], Unit) or not is_complete(site) for site in run.sites.values()):
        _fill_gaps(potential, point, total)
    # Only a second run shows a generator that is not watched: the user's own, or NumPy's.
    if (drew or survey.random is None) and not survey.random and total.isfinite():
        with seeded(potential.seed + 1), torch.no_grad():
            survey.random = not torch.isclose(potential.single(point), total, 1e-6, 0)
    factors = (name for name, site in run.sites.items() if isinstance(site["fn"], Unit) or is_derived(site))
    return {name: float(terms[name].detach()) for name in factors if name in terms}


def _fill_gaps(potential: Surveyed, point: Tensor, total: Tensor) -> None:
    """If the density is finite and its gradient is not, see whether filling the data's gaps mends that."""
    survey = potential.survey
    survey.fills_infinities = None
    if not total.isfinite() or not bool(derivative(total, point).isnan().any()):
        return
    for infinities in (False, True):
        survey.fills_infinities = infinities
        with seeded(potential.seed):
            filled = potential.single(point)
        if torch.isclose(filled, total, 1e-6, 0) and not bool(derivative(filled, point).isnan().any()):
            return
    survey.fills_infinities = None


def _is_whole(site: Message) -> bool:
    return isinstance(site["value"], Tensor) and not checks.subsampled_plate(site)


def _reportable(site: Message, nesting: int | None) -> bool:
    if not is_derived(site) or not _is_whole(site):
        return False
    # With enumeration, only a value's shape tells that it does not depend on a summed-out site.
    return nesting is None or not site["infer"].get(DETERMINISTIC) or site["value"].dim() <= nesting


def _unused(potential: Surveyed, run: Execution, point: Tensor) -> dict[str, Tensor]:
    masks = {name: checks.site_mask(run.sites[name]) for name in potential.layout}
    partly = {name: mask for name, mask in masks.items() if isinstance(mask, Tensor)}
    if not partly:
        return {}
    noise = torch.randn(point.shape, generator=generator(0), device="cpu")
    moved = (point.detach() + 0.1 * noise.to(point)).requires_grad_()
    density = torch.stack(list(potential.density.terms(potential.plain_run(moved)).values())).sum()
    slopes = potential.layout.split(torch.autograd.grad(density, moved)[0])
    unused = {}
    for name, mask in partly.items():
        batch_shape = run.sites[name]["fn"].batch_shape
        unused[name] = ~mask & (slopes[name].reshape(*batch_shape, -1) == 0).all(-1)
    return {name: flags for name, flags in unused.items() if bool(flags.any())}
