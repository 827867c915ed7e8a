"""Sum discrete latents out of a model's log density, and go back through the sums. `torch.vmap` can run all of it."""

from __future__ import annotations

import math
from collections import OrderedDict
from collections.abc import Iterable
from functools import reduce
from itertools import accumulate
from typing import Any, NamedTuple

import torch
from pyro.distributions.util import scale_and_mask
from pyro.ops import packed
from pyro.ops.contract import contract_tensor_tree
from pyro.ops.rings import LogRing
from pyro.poutine import Trace
from torch import Tensor

from .._internals import DIM_SYMBOLS, ENUMERATED_DIM, dims_of, with_dims

Packed = Any
"""A tensor whose dimensions Pyro has named, with a letter each."""


class _Step(NamedTuple):
    """Terms are added to `joint`, and `choice` is summed out of that. Without `joint`, plates are multiplied out."""

    terms: list[Packed]
    joint: Packed | None
    choice: str | None
    result: Packed


class _PlainLogRing(LogRing):
    """Pyro's own log-space einsum uses an autograd function that vmap rejects. This one also keeps its steps."""

    def __init__(self) -> None:
        super().__init__()
        self.steps: list[_Step] = []

    def sumproduct(self, terms: Iterable[Packed], dims: Iterable[str]) -> Packed:
        terms = list(terms)
        remaining = {dim for dim in dims if any(dim in dims_of(term) for term in terms)}
        while remaining:
            dim = min(sorted(remaining), key=lambda dim: _joint_size(terms, dim))
            remaining.remove(dim)
            touching = [term for term in terms if dim in dims_of(term)]
            joint = reduce(_add, touching)
            self.steps.append(_Step(touching, joint, dim, _summed(joint, dim)))
            terms = [*(term for term in terms if dim not in dims_of(term)), self.steps[-1].result]
        total = reduce(_add, terms)
        if len(terms) > 1:
            self.steps.append(_Step(terms, total, None, total))
        return total

    def product(self, term: Packed, ordinal: frozenset[str]) -> Packed:
        result = super().product(term, ordinal)
        if result is not term:
            self.steps.append(_Step([term], None, None, result))
        return result


def _add(first: Packed, second: Packed) -> Packed:
    first, second = packed.broadcast_all(first, second)
    return with_dims(first + second, dims_of(first))


def _summed(term: Packed, dims: Iterable[str]) -> Packed:
    for dim in sorted(set(dims) & set(dims_of(term))):
        term = with_dims(term.logsumexp(dims_of(term).index(dim)), dims_of(term).replace(dim, ""))
    return term


def _joint_size(terms: Iterable[Packed], dim: str) -> int:
    touching = [term for term in terms if dim in dims_of(term)]
    sizes = {name: size for term in touching for name, size in zip(dims_of(term), term.shape, strict=True)}
    return math.prod(sizes.values())


def _other_rows(term: Packed, kept: str) -> Packed:
    """For each element of the plates that are not `kept`, the sum over all their other elements."""
    places = [place for place, dim in enumerate(dims_of(term)) if dim not in kept]
    impossible = term.isneginf()
    finite, count = term.masked_fill(impossible, 0), impossible.long()
    others = finite.sum(places, keepdim=True) - finite
    return with_dims(others.masked_fill(count.sum(places, keepdim=True) > count, -torch.inf), dims_of(term))


class Elimination:
    """Variable elimination over the sites that involve enumerated values. Each carries `unscaled_log_prob`."""

    def __init__(self, sites: list[dict[str, Any]]) -> None:
        self._trace = trace = Trace()
        for site in sites:
            trace.add_node(site["name"], **site)
        trace.symbolize_dims()
        tree: OrderedDict[frozenset[str], list[Packed]] = OrderedDict()
        self._terms: dict[str, Packed] = {}
        for name, site in trace.nodes.items():
            is_choice = ENUMERATED_DIM in site["infer"]
            log_prob = scale_and_mask(site["unscaled_log_prob"], mask=None if is_choice else site["mask"])
            plates = frozenset(trace.plate_to_symbol[f.name] for f in site["cond_indep_stack"] if f.vectorized)
            self._terms[name] = packed.pack(log_prob, site["infer"][DIM_SYMBOLS])
            tree.setdefault(plates, []).append(self._terms[name])
        self._choices = set(trace.symbol_to_dim) - set(trace.plate_to_symbol.values())
        self._ring = _PlainLogRing()
        self._totals = [
            term for terms in contract_tensor_tree(tree, self._choices, ring=self._ring).values() for term in terms
        ]

    @property
    def log_prob(self) -> Tensor:
        return torch.stack([term.sum() for term in self._totals]).sum()

    def sample(self) -> dict[str, Tensor]:
        """One joint draw of the enumerated sites from their posterior, by sampling the sums in reverse."""
        chosen: dict[str, Packed] = {}
        for _, joint, choice, _ in reversed(self._ring.steps):
            if joint is None or choice is None:
                continue
            for dim in sorted(set(dims_of(joint)) & set(chosen)):
                joint = packed.gather(joint, chosen[dim], dim)
            uniform = torch.rand(joint.shape, dtype=joint.dtype, device=joint.device)
            gumbel = -(-uniform.clamp(min=torch.finfo(joint.dtype).tiny).log()).log()
            dims = dims_of(joint)
            chosen[choice] = with_dims((joint + gumbel).argmax(dims.index(choice)), dims.replace(choice, ""))
        values = {}
        for name, site in self._trace.nodes.items():
            if (dim := site["infer"].get(ENUMERATED_DIM)) is not None:
                support = site["fn"].enumerate_support(expand=False).reshape(-1, *site["fn"].event_shape)
                index = chosen.get(site["infer"][DIM_SYMBOLS][dim])  # A site with one value has no dimension.
                values[name] = support[0] if index is None else _rows_of(support, self._unpacked(index))
        return values

    def conditionals(self, names: Iterable[str]) -> dict[str, Tensor]:
        """The log density of each point of these sites, given all the other points."""
        nothing = with_dims(self._totals[0].new_zeros(()), "")
        outside: dict[int, Packed] = {}  # For a term, the sum of all the others over the choices that it lacks.
        for terms, joint, _, result in reversed(self._ring.steps):
            beyond = outside.get(id(result), nothing)
            if joint is None:
                outside[id(terms[0])] = _add(beyond, _other_rows(terms[0], dims_of(result)))
                continue
            before = accumulate(terms[:-1], _add, initial=beyond)
            after = list(accumulate(reversed(terms[1:]), _add, initial=nothing))[::-1]
            for term, first, second in zip(terms, before, after, strict=True):
                outside[id(term)] = _summed(_add(first, second), self._choices - set(dims_of(term)))
        found = {}
        for name in names:
            term = self._terms[name]
            term, others = packed.broadcast_all(term, outside.get(id(term), nothing))
            ratio = _summed(_add(others, term), self._choices), _summed(others, self._choices)
            found[name] = self._unpacked(ratio[0]) - self._unpacked(ratio[1])
        return found

    def _unpacked(self, term: Packed) -> Tensor:
        return packed.unpack(term, self._trace.symbol_to_dim)


def _rows_of(table: Tensor, index: Tensor) -> Tensor:
    return table.index_select(0, index.reshape(-1)).reshape(index.shape + table.shape[1:])


def marginal_log_prob(sites: list[dict[str, Any]]) -> Tensor:
    """The log density of the sites, with enumerated values summed out. As in `TraceEnum_ELBO`, they share a scale."""
    scales = {float(site["scale"]) for site in sites}
    if len(scales) > 1:
        raise ValueError(
            f"The sites {[site['name'] for site in sites]} are summed over together, but have different "
            "scales. Put enumerated sites inside the same subsampled plate or scale as their dependents."
        )
    return scales.pop() * Elimination(sites).log_prob
