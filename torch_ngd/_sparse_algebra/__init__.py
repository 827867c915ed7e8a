"""Sparse linear algebra: patterns, their LDLᵀ factorisation, and the precision built on them."""

from .._core.errors import require

for _module in ("numba", "scipy"):
    require(_module, "sparse")
