"""Read a model as factors, if it has any. Importing this needs no SciPy."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from .._base.compiled import is_importable
from .._base.seeding import generator
from .._compiler.program.form import Program, UntraceableError
from .._compiler.program.rewriting import expanded
from .._core.integration.fast_path import FACTORS, FEWEST_POINTS
from .._core.integration.potential import Potential
from .scales import find_scales

if TYPE_CHECKING:
    from .model import Factors

# Around which share of the mean, and how widely, to look for points where the model is finite.
PROBES = ((1, 0.1), (0, 0.1), (1, 1e-3), (0, 1e-3), (0, 1e-6))


class TooDearError(Exception):
    """The factors need a finer rule than is affordable. The message completes "because …"."""


def factors_of(
    potential: Potential, loc: Tensor, needs_scales: bool = False, over: Sequence[int] | None = None
) -> Factors | None:
    """Read once, and checked against the plain model near `loc`. The running task checks them again at its answer.

    `over` gives the scales, in place of those that it would find.
    """
    path, ranks = potential.fast_path, potential.ranks
    factors = path.factors(_probes(loc), partial(_read, potential, needs_scales, over), over and sorted(over))
    if ranks.size == 1:
        return factors
    obstacle = next(
        filter(None, ranks.gather(None if factors else path.obstacle(FACTORS) or "it has no gradient")), None
    )
    if obstacle is None and factors is not None and factors.ranks is not ranks:
        obstacle = factors.join(ranks)
    if obstacle is not None:
        path.refuse(FACTORS, obstacle)
        path.release_factors()
    return None if obstacle else factors


def _probes(loc: Tensor) -> Iterator[Tensor]:
    noise = torch.randn(FEWEST_POINTS, len(loc), generator=generator(0), dtype=loc.dtype, device="cpu").to(loc.device)
    for share, sd in PROBES:
        yield share * loc + sd * noise


def _read(potential: Potential, needs_scales: bool, over: Sequence[int] | None, program: Program) -> Factors:
    if "violations" in program.outputs:
        raise UntraceableError("it branches on the unknowns")
    program = expanded(program, smooth=True)
    held = find_scales(program) if over is None else np.isin(np.arange(program.input.size), over)
    if needs_scales and held.sum() == program.parameters:  # Known before numba's slow import.
        raise UntraceableError("it is small and has no scales, so factors would gain nothing")
    if program.device.type != "cpu" or not all(map(is_importable, ("scipy.sparse", "numba"))):
        raise UntraceableError("factors need the CPU, SciPy and numba")
    from .._sparse_algebra.pattern import TooDenseError
    from .reader import read_factors

    try:
        factors = read_factors(program, held)
    except TooDenseError as error:
        raise UntraceableError(str(error).rstrip(".")) from None
    factors.parameters = lambda: potential.parameters().numpy()
    return factors
