"""Sum discrete latents out of a model's log density, in a way that `torch.vmap` can run."""

from __future__ import annotations

import math
from collections import OrderedDict
from collections.abc import Iterable
from functools import reduce
from typing import Any

import torch
from pyro.distributions.util import scale_and_mask
from pyro.ops import packed
from pyro.ops.contract import contract_tensor_tree
from pyro.ops.rings import LogRing
from pyro.poutine import Trace
from torch import Tensor


class _PlainLogRing(LogRing):
    """Pyro's own log-space einsum uses an autograd function that vmap rejects."""

    def sumproduct(self, terms: Iterable[Any], dims: Iterable[str]) -> Tensor:
        terms = list(terms)
        remaining = {dim for dim in dims if any(dim in term._pyro_dims for term in terms)}
        while remaining:
            dim = min(sorted(remaining), key=lambda dim: _joint_size(terms, dim))
            remaining.remove(dim)
            joint: Any = reduce(_add, [term for term in terms if dim in term._pyro_dims])
            summed = joint.logsumexp(joint._pyro_dims.index(dim))
            summed._pyro_dims = joint._pyro_dims.replace(dim, "")
            terms = [*(term for term in terms if dim not in term._pyro_dims), summed]
        return reduce(_add, terms)


def _add(first: Tensor, second: Tensor) -> Tensor:
    first, second = packed.broadcast_all(first, second)
    total: Any = first + second
    total._pyro_dims = first._pyro_dims  # type: ignore[attr-defined]
    return total


def _joint_size(terms: Iterable[Any], dim: str) -> int:
    touching = [term for term in terms if dim in term._pyro_dims]
    sizes = {name: size for term in touching for name, size in zip(term._pyro_dims, term.shape, strict=True)}
    return math.prod(sizes.values())


def marginal_log_prob(sites: list[dict[str, Any]]) -> Tensor:
    """The log density of the sites that involve enumerated values, with those summed out.

    Each site carries `unscaled_log_prob`. As in `TraceEnum_ELBO`, they must share one scale.
    """
    trace = Trace()
    for site in sites:
        trace.add_node(site["name"], **site)
    trace.symbolize_dims()
    tree: OrderedDict[frozenset[str], list[Tensor]] = OrderedDict()
    for site in trace.nodes.values():
        is_choice = "_enumerate_dim" in site["infer"]
        log_prob = scale_and_mask(site["unscaled_log_prob"], mask=None if is_choice else site["mask"])
        plates = frozenset(trace.plate_to_symbol[f.name] for f in site["cond_indep_stack"] if f.vectorized)
        tree.setdefault(plates, []).append(packed.pack(log_prob, site["infer"]["_dim_to_symbol"]))
    scales = {float(site["scale"]) for site in sites}
    if len(scales) > 1:
        raise ValueError(
            f"The sites {[site['name'] for site in sites]} are summed over together, but have different "
            "scales. Put enumerated sites inside the same subsampled plate or scale as their dependents."
        )
    summed = set(trace.symbol_to_dim) - set(trace.plate_to_symbol.values())
    tree = contract_tensor_tree(tree, summed, ring=_PlainLogRing())
    return scales.pop() * torch.stack([term.sum() for terms in tree.values() for term in terms]).sum()
