"""A second mode of one group among many, which no descent of all the unknowns at once would single out."""

from __future__ import annotations

import torch

from ..._base.memory import CHUNK_ELEMENTS, rows_within
from ..._base.seeding import generator
from ..._chains.groups import FEWEST_GROUPS, independent_groups
from ..._core.algebra.gaussian import Gaussian
from ..target import Target, Tick
from .scales import large_factors
from .scouting import BARRIER, MATTERS

# Each group tries the means of this many others, which cover the range of the effects.
TRIES = 64
# A try counts if it is this many sds from the mean.
APART = 4.0


def split_unknown(target: Target, gaussian: Gaussian, seed: int, tick: Tick) -> int | None:
    """One that has another mode that matters, given the other groups. Each group tries the means of others."""
    loc, sd, source = gaussian.loc, gaussian.precision.sd, generator(seed, 14)
    plates = [plate for plate in target.grouping(loc).plates if len(plate) >= FEWEST_GROUPS]
    if not plates or not target.potential.fast_path.is_running:
        return None
    if (factors := large_factors(target, gaussian)) is not None and factors.is_convex(loc):
        return None
    at_once = rows_within(CHUNK_ELEMENTS, 4 * len(loc))
    for groups in independent_groups(target.potential, loc, plates, ()):
        table = groups.table
        for count in (min(at_once, TRIES - done) for done in range(0, TRIES, at_once)):
            tick("scouting")
            others = torch.randint(len(table), (count, len(table)), generator=source, device="cpu").to(loc.device)
            moves = loc[table[others]] - loc[table]
            points = loc.repeat(2 * count + 1, 1)
            points[1:, table] += torch.cat([moves, 0.5 * moves])
            values = groups.energies(points)
            ends, middles = (values[1:] - values[0]).chunk(2)
            distances, axes = (moves / sd[table]).abs().max(2)
            is_split = (distances > APART) & (middles > ends.clamp(min=0) + BARRIER)
            weights = ((-ends).exp() * distances**2).where(is_split, 0).nan_to_num(0.0)
            if float(weights.max()) > MATTERS:
                number, row = divmod(int(weights.argmax()), len(table))
                return int(table[row, axes[number, row]])
    return None
