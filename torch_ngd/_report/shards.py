"""What a result keeps of a model whose rows are spread over several processes."""

from __future__ import annotations

from dataclasses import dataclass

from .._core.algebra.gaussian import Gaussian
from .._verdict.target import Target
from .fingerprint import Fingerprint
from .record import Record


@dataclass(frozen=True)
class Shards:
    target: Target
    fingerprint: Fingerprint
    """Of this rank's own shard."""

    @classmethod
    def of(cls, target: Target, record: Record) -> Shards:
        return cls(target, Fingerprint.of(target.potential, record.gaussian))

    def are_unchanged(self, gaussian: Gaussian) -> bool:
        potential, before = self.target.potential, self.fingerprint
        with potential.ranks.together():
            return all(potential.ranks.gather(before.same_density(before.again(potential), potential, gaussian)))
