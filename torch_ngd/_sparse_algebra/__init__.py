"""Sparse linear algebra: patterns, their LDLᵀ factorisation, and the precision built on them."""

from .._base.errors import require

for _module in ("numba", "scipy"):
    require(_module, "sparse")
