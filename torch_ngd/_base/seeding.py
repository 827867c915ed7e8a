"""Repeatable randomness that leaves torch's global generators as it found them."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext

import torch

from .arguments import check_count
from .switches import EXCLUSIVE


def derive(*keys: int) -> int:
    """A seed that depends on all the keys. Python hashes tuples of integers the same way in every run."""
    return hash(tuple(map(int, keys))) % 2**62


def generator(*keys: int) -> torch.Generator:
    return torch.Generator().manual_seed(derive(*keys))


def resolve_seed(seed: int | None) -> int:
    """The given seed, or one read from torch's global generator without advancing it."""
    if seed is not None:
        check_count("seed", seed, least=0)
        return int(seed)
    copy = torch.Generator()
    with EXCLUSIVE:
        copy.set_state(torch.get_rng_state())
    return int(torch.randint(2**62, (), generator=copy, device="cpu"))


def global_generators() -> list[torch.Generator]:
    """The CPU's, and those of the accelerators that are in use."""
    backends = (backend for backend in (torch.cuda, torch.xpu) if backend.is_initialized())
    return [torch.default_generator, *(source for backend in backends for source in backend.default_generators)]


@contextmanager
def seeded(seed: int) -> Iterator[None]:
    """Seed the global generators for the user's code, and put them back afterwards."""
    with EXCLUSIVE:
        states = [(source, source.get_state()) for source in global_generators()]
        try:
            for source, _ in states:
                source.manual_seed(seed)
            yield
        finally:
            for source, state in states:
                source.set_state(state)


def seeded_or_global(seed: int | None) -> AbstractContextManager[None]:
    """Without a seed, draws come from the global generator and advance it, as torch's own do."""
    return nullcontext() if seed is None else seeded(derive(resolve_seed(seed)))
