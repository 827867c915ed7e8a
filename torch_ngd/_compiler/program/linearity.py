"""Which operations are linear."""

from __future__ import annotations

from .form import Constant, Map


def is_linear(node: Map, varies: list[bool]) -> bool:
    """In those of its operands that vary."""
    if node.name in ("add", "sub", "neg", "copy"):
        return True
    if node.name == "mul":
        return not all(varies)
    if node.name == "div":
        return not varies[1]
    return node.name == "where" and isinstance(node.reads[0].node, Constant)
