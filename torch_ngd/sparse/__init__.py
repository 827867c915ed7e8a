"""Exactly sparse inference on factor graphs."""

from ._graph import FactorGraph
from ._result import GraphResult
from ._variables import Selection, Variables

__all__ = ["FactorGraph", "GraphResult", "Selection", "Variables"]
