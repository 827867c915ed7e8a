"""Exactly sparse inference on factor graphs."""

from .._core.storage import former_modules as _former_modules
from ._graph import FactorGraph
from ._result import GraphResult
from ._variables import Selection, Variables

_former_modules.register_former_modules(__name__)

__all__ = ["FactorGraph", "GraphResult", "Selection", "Variables"]
