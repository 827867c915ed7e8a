"""Exactly sparse inference on factor graphs."""

from .._core.errors import require as _require

for _module in ("numba", "scipy", "pymetis"):
    _require(_module, "sparse")

from ._graph import FactorGraph  # noqa: E402
from ._result import GraphResult  # noqa: E402
from ._variables import Selection, Variables  # noqa: E402

__all__ = ["FactorGraph", "GraphResult", "Selection", "Variables"]
