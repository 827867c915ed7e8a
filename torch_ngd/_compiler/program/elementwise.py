"""The elementwise functions of the program form: how torch computes each, and its derivatives.

A derivative takes the cotangent, the result and the operands, and follows torch's own formula at kinks and edges.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

Derivative = Callable[..., Any] | None


class Elementwise(NamedTuple):
    function: Callable[..., Tensor]
    derivatives: tuple[Derivative, ...]
    """One for each operand; None where no gradient flows."""
    conditions: int = 0
    """This many operands, the first, are booleans."""
    is_predicate: bool = False


def _power_by_base(g: Any, out: Any, x: Any, y: Any) -> Any:
    return y.eq(0).where(0, g * (y * x.map("pow", y - 1)))


def _power_by_exponent(g: Any, out: Any, x: Any, y: Any) -> Any:
    return g * (x.eq(0) & (y >= 0)).where(0, out * x.map("log"))


def _chosen(g: Any, own: Any, other: Any) -> Any:
    """A maximum's gradient, which is shared at a tie."""
    return (own < other).where(0, own.eq(other).where(0.5 * g, g))


def _smooth(function: Callable[..., Tensor], *derivatives: Derivative) -> Elementwise:
    return Elementwise(function, derivatives)


def _predicate(function: Callable[..., Tensor], operands: int, conditions: int = 0) -> Elementwise:
    return Elementwise(function, (None,) * operands, conditions, True)


_ROOT = 2 / math.sqrt(math.pi)
ELEMENTWISE = {
    "copy": _smooth(lambda x: x, lambda g, out, x: g),
    "detach": _smooth(lambda x: x, None),
    # The first operand's value with the second's gradient, as after a write that autograd did not see.
    "overwrite": _smooth(lambda new, old: new + torch.zeros_like(old), None, lambda g, out, new, old: g),
    "add": _smooth(torch.add, lambda g, out, x, y: g, lambda g, out, x, y: g),
    "sub": _smooth(torch.sub, lambda g, out, x, y: g, lambda g, out, x, y: -g),
    "mul": _smooth(torch.mul, lambda g, out, x, y: g * y, lambda g, out, x, y: g * x),
    "div": _smooth(torch.div, lambda g, out, x, y: g / y, lambda g, out, x, y: -(g / y) * out),
    "neg": _smooth(torch.neg, lambda g, out, x: -g),
    "square": _smooth(torch.square, lambda g, out, x: (2 * g) * x),
    "reciprocal": _smooth(torch.reciprocal, lambda g, out, x: -(g * out) * out),
    "sqrt": _smooth(torch.sqrt, lambda g, out, x: (0.5 * g) / out),
    "pow": _smooth(torch.pow, _power_by_base, _power_by_exponent),
    "abs": _smooth(torch.abs, lambda g, out, x: g * x.map("sign")),
    "sign": _smooth(torch.sign, None),
    "floor": _smooth(torch.floor, None),
    "exp": _smooth(torch.exp, lambda g, out, x: g * out),
    "expm1": _smooth(torch.expm1, lambda g, out, x: g * (out + 1)),
    "log": _smooth(torch.log, lambda g, out, x: g / x),
    "log1p": _smooth(torch.log1p, lambda g, out, x: g / (x + 1)),
    "tanh": _smooth(torch.tanh, lambda g, out, x: g * (1 - out.map("square"))),
    "sigmoid": _smooth(torch.sigmoid, lambda g, out, x: g * (1 - out) * out),
    "softplus": _smooth(partial(torch.nn.functional.softplus, threshold=40), lambda g, out, x: g * x.map("sigmoid")),
    "logaddexp": _smooth(
        torch.logaddexp,
        lambda g, out, x, y: g * (x - y).map("sigmoid"),
        lambda g, out, x, y: g * (y - x).map("sigmoid"),
    ),
    "lgamma": _smooth(torch.lgamma, lambda g, out, x: g * x.map("digamma")),
    "digamma": _smooth(torch.digamma, lambda g, out, x: g * x.map("trigamma")),
    "trigamma": _smooth(partial(torch.polygamma, 1), NotImplemented),
    "erf": _smooth(torch.erf, lambda g, out, x: (_ROOT * g) * (-x.map("square")).map("exp")),
    "erfc": _smooth(torch.erfc, lambda g, out, x: (-_ROOT * g) * (-x.map("square")).map("exp")),
    "erfcx": _smooth(torch.special.erfcx, lambda g, out, x: g * (2 * x * out - _ROOT)),
    "sin": _smooth(torch.sin, lambda g, out, x: g * x.map("cos")),
    "cos": _smooth(torch.cos, lambda g, out, x: -g * x.map("sin")),
    "atan2": _smooth(
        torch.atan2,
        lambda g, out, y, x: g * x / (x.map("square") + y.map("square")),
        lambda g, out, y, x: -g * y / (x.map("square") + y.map("square")),
    ),
    "maximum": _smooth(torch.maximum, lambda g, out, x, y: _chosen(g, x, y), lambda g, out, x, y: _chosen(g, y, x)),
    "at_least": _smooth(
        torch.maximum, lambda g, out, x, low: (x >= low).where(g, 0), lambda g, out, x, low: (x < low).where(g, 0)
    ),
    "at_most": _smooth(
        torch.minimum, lambda g, out, x, top: (x <= top).where(g, 0), lambda g, out, x, top: (x > top).where(g, 0)
    ),
    "where": Elementwise(
        torch.where, (None, lambda g, out, c, x, y: c.where(g, 0), lambda g, out, c, x, y: c.where(0, g)), 1
    ),
    "lt": _predicate(torch.lt, 2),
    "le": _predicate(torch.le, 2),
    "eq": _predicate(torch.eq, 2),
    "and": _predicate(torch.logical_and, 2, 2),
    "or": _predicate(torch.logical_or, 2, 2),
    "not": _predicate(torch.logical_not, 1, 1),
}


def operand_dtypes(name: str, dtype: torch.dtype, own: list[torch.dtype]) -> list[torch.dtype]:
    """What a map whose result has `dtype` converts its operands to. A number is true unless it is zero."""
    rule = ELEMENTWISE[name]
    if rule.is_predicate:
        dtype = widest(own)
    return [torch.bool] * rule.conditions + [dtype] * (len(own) - rule.conditions)


def widest(dtypes: list[torch.dtype]) -> torch.dtype:
    return torch.float32 if torch.float32 in dtypes and torch.float64 not in dtypes else torch.float64
