"""The elementwise functions on vectors. No vector maths library can be relied on.

Most are within 16 roundings; pow, erfc, erfcx and digamma within 4,000. sin and cos err by a rounding of their
argument, so beyond 10¹⁶ they are wrong.
"""

from __future__ import annotations

import math
import operator
from collections.abc import Callable, Sequence
from functools import cache, reduce, wraps
from typing import Any

import numpy as np
import torch

from .vectors import DOUBLE, FLOAT, Vector

Body = Callable[..., Vector]
INF, NAN = math.inf, math.nan
_MANTISSA, _BIAS = {FLOAT: 23, DOUBLE: 52}, {FLOAT: 127, DOUBLE: 1023}
# ln 2 in two parts, the first so short that its multiples are exact.
_LN2 = {FLOAT: (0.693359375, -2.1219444005469057e-4), DOUBLE: (0.6931471803691238, 1.9082149292705877e-10)}
_BERNOULLI = [1 / 6, -1 / 30, 1 / 42, -1 / 30, 5 / 66, -691 / 2730, 7 / 6, -3617 / 510]
# Stirling's series is used from here on.
_SHIFT = 8


def _shared(body: Body) -> Body:
    """Inline in long loops, for speed, and a call in short ones, which then compile faster."""

    @wraps(body)
    def function(*operands: Vector) -> Vector:
        owner = operands[0].function
        return body(*operands) if owner.inlines else owner.call(body, *operands)

    return function


def _in_double(body: Body) -> Body:
    """Always a call, so that it may return early."""
    return lambda *operands: operands[0].function.call(body, *(x.to(DOUBLE) for x in operands)).to(operands[0].kind)


def _polynomial(x: Vector, coefficients: Sequence[float]) -> Vector:
    """The constant comes first. Even and odd terms are summed apart, which halves the latency."""
    square = x * x
    even, odd = (
        reduce(lambda total, term: total.times_plus(square, term), half[-2::-1], x.like(half[-1]))
        for half in (coefficients[0::2], coefficients[1::2])
    )
    return odd.times_plus(x, even)


def _terms(x: Vector, single: int, double: int) -> range:
    return range(single if x.kind == FLOAT else double)


def _clipped(x: Vector, low: float, high: float) -> Vector:
    x = (x < low).where(low, x)
    return (x > high).where(high, x)


@_shared
def exp(x: Vector) -> Vector:
    kind = x.kind
    x = _clipped(x, *((-104.0, 89.0) if kind == FLOAT else (-746.0, 710.0)))
    # Adding this rounds to a whole number, and leaves that in the last bits.
    rounding = 1.5 * 2.0 ** _MANTISSA[kind]
    shifted = x.times_plus(1 / math.log(2), rounding)
    power = shifted - rounding
    rest = power.times_plus(-_LN2[kind][1], power.times_plus(-_LN2[kind][0], x))
    result = _polynomial(rest, [1 / math.factorial(n) for n in _terms(x, 8, 13)])
    whole = shifted.bits - x.like(rounding).bits
    half = whole.binary("ashr", 1)
    for part in (half, whole - half):  # In two steps, so that it overflows and underflows as it should.
        result = result * (part + _BIAS[kind]).binary("shl", _MANTISSA[kind]).cast("bitcast", kind)
    return result


def _twice_atanh(x: Vector, terms: range) -> Vector:
    return x * _polynomial(x * x, [2 / (2 * n + 1) for n in terms])


@_shared
def log(x: Vector) -> Vector:
    kind, digits = x.kind, _MANTISSA[x.kind]
    subnormal = x < 2.0 ** (1 - _BIAS[kind])
    bits = subnormal.where(x * 2.0**digits, x).bits
    exponent = (bits - x.like(math.sqrt(0.5)).bits).binary("ashr", digits)
    mantissa = (bits - exponent.binary("shl", digits)).cast("bitcast", kind)
    power = (exponent if kind == FLOAT else exponent.cast("trunc", "i32")).cast("sitofp", kind)
    power = subnormal.where(power - digits, power)
    result = power.times_plus(math.log(2), _twice_atanh((mantissa - 1) / (mantissa + 1), _terms(x, 5, 10)))
    return ((x > 0) & (x < INF)).where(result, x.eq(0).where(-INF, (x < 0).where(NAN, x)))


@_shared
def log1p(x: Vector) -> Vector:
    total = x + 1
    return ((total > 0) & (total < INF)).where(log(total) + (x - (total - 1)) / total, log(total))


@_shared
def expm1(x: Vector) -> Vector:
    near = x * _polynomial(x, [1 / math.factorial(n + 1) for n in _terms(x, 8, 14)])
    return (abs(x) < 0.45).where(near, exp(x) - 1)


@_shared
def tanh(x: Vector) -> Vector:
    growth = expm1(2 * _clipped(abs(x), 0, 20))
    return (growth / (growth + 2)).intrinsic("copysign", x)


@_shared
def sigmoid(x: Vector) -> Vector:
    small = exp(-abs(x))
    return (x < 0).where(small, 1) / (small + 1)


def _log1p_exp(x: Vector) -> Vector:
    """ln(1 + exp(−|x|))."""
    small = exp(-abs(x))
    return _twice_atanh(small / (small + 2), _terms(x, 7, 16))


@_shared
def softplus(x: Vector) -> Vector:
    return (x > 0).where(x, 0) + _log1p_exp(x)


@_shared
def logaddexp(x: Vector, y: Vector) -> Vector:
    return (x > y).where(x, y) + x.eq(y).where(math.log(2), _log1p_exp(x - y))


def _is_odd(x: Vector) -> Vector:
    return (x - 2 * (0.5 * x).intrinsic("floor")).eq(1)


@_in_double
def power(x: Vector, y: Vector) -> Vector:
    size = (y.eq(0) | (abs(x).eq(1) & (y.eq(y) | x.eq(1)))).where(1, exp(y * log(abs(x))))
    signed = _is_odd(y).where(size.intrinsic("copysign", x), size)
    return ((x < 0) & (x > -INF) & ~y.intrinsic("floor").eq(y)).where(NAN, signed)


def _sine(x: Vector, turns: Vector, half: float) -> Vector:
    """sin(x − (turns + half) π), where that argument is within a quarter turn of zero, with the sign of the turns."""
    rest = x
    for part in (3.141592651605606, 1.9841871479187034e-09, 1.1442377452219664e-17):
        rest = (turns + half).times_plus(-part, rest)
    value = rest * _polynomial(rest * rest, [(-1) ** n / math.factorial(2 * n + 1) for n in range(12)])
    return _is_odd(turns).where(-value, value)


@_in_double
def sin(x: Vector) -> Vector:
    return _clipped(_sine(x, x.times_plus(1 / math.pi, 0.5).intrinsic("floor"), 0), -1, 1)


@_in_double
def cos(x: Vector) -> Vector:
    return _clipped(-_sine(x, (x * (1 / math.pi)).intrinsic("floor"), 0.5), -1, 1)


@_in_double
def atan2(y: Vector, x: Vector) -> Vector:
    steep = abs(y) > abs(x)
    ratio = steep.where(abs(x), abs(y)) / steep.where(abs(y), abs(x))
    ratio = abs(x).eq(abs(y)).where(y.eq(0).where(0, x.like(1)), ratio)
    wide = ratio > math.tan(math.pi / 8)
    ratio = wide.where((ratio - 1) / (ratio + 1), ratio)
    angle = ratio * _polynomial(ratio * ratio, [(-1) ** n / (2 * n + 1) for n in range(20)])
    angle = wide.where(angle + math.pi / 4, angle)
    angle = steep.where(math.pi / 2 - angle, angle)
    return (x.like(1).intrinsic("copysign", x) < 0).where(math.pi - angle, angle).intrinsic("copysign", y)


def _shifted(x: Vector) -> tuple[Vector, Vector, list[Vector]]:
    """Whether x is too small for Stirling's series, an argument that is not, and the steps between the two."""
    small = x < _SHIFT
    return small, small.where(x + _SHIFT, x), [x, *(x + step for step in range(1, _SHIFT))]


def _fraction(x: Vector) -> Vector:
    """π times the distance from the nearest whole number."""
    return math.pi * (x - (x + 0.5).intrinsic("floor"))


@_in_double
def lgamma(x: Vector) -> Vector:
    small, z, steps = _shifted(abs(x))
    series = _polynomial(1 / (z * z), [b / ((2 * n + 2) * (2 * n + 1)) for n, b in enumerate(_BERNOULLI)]) / z
    value = (z - 0.5).times_plus(log(z) - 1, series + 0.5 * math.log(2 * math.pi) - 0.5)
    value = value - log(small.where(reduce(operator.mul, steps), 1))
    x.function.return_unless(x < 0, value)
    reflected = -log(abs(x * sin(_fraction(x))) / math.pi) - value
    return (x < 0).where(x.eq(-INF).where(INF, reflected), value)


@_in_double
def digamma(x: Vector) -> Vector:
    small, z, steps = _shifted((x < 0).where(1 - x, x))
    inverse = 1 / z
    series = _polynomial(inverse * inverse, [b / (2 * n + 2) for n, b in enumerate(_BERNOULLI)])
    top, bottom = x.like(1), steps[0]
    for step in steps[1:]:  # The sum of the steps' reciprocals, with one division.
        top, bottom = top.times_plus(step, bottom), bottom * step
    value = log(z) - inverse * inverse.times_plus(series, 0.5) - small.where(top / bottom, 0)
    x.function.return_unless(x < 0, value)
    angle = _fraction(x)
    return (x < 0).where(angle.eq(0).where(NAN, value - math.pi * cos(angle) / sin(angle)), value)


@_in_double
def trigamma(x: Vector) -> Vector:
    small, z, steps = _shifted((x < 0).where(1 - x, x))
    inverse = 1 / z
    value = inverse * inverse.times_plus(inverse.times_plus(_polynomial(inverse * inverse, _BERNOULLI), 0.5), 1)
    value = value + small.where(reduce(operator.add, (1 / (step * step) for step in steps)), 0)
    x.function.return_unless(x < 0, value)
    ratio = math.pi / sin(_fraction(x))
    return (x < 0).where(ratio * ratio - value, value)


@cache
def _erfcx_series() -> list[float]:
    """(x + 3) erfcx(x) as a polynomial in (x − 3) / (x + 3), through torch's values at Chebyshev's nodes."""

    def scaled(t: Any) -> Any:
        x = 3 * (1 + t) / (1 - t)
        return (x + 3) * torch.special.erfcx(torch.from_numpy(x)).numpy()

    return list(np.polynomial.chebyshev.cheb2poly(np.polynomial.chebyshev.chebinterpolate(scaled, 23)))


def _tail(x: Vector) -> Vector:
    """erfcx(|x|)."""
    inverse = 1 / (abs(x) + 3)
    return inverse * _polynomial(inverse.times_plus(-6, 1), _erfcx_series())


@_in_double
def erfcx(x: Vector) -> Vector:
    return (x < 0).where(2 * exp(x * x) - _tail(x), _tail(x))


@_in_double
def erfc(x: Vector) -> Vector:
    upper = exp(-(x * x)) * _tail(x)
    return (x < 0).where(2 - upper, upper)


@_in_double
def erf(x: Vector) -> Vector:
    terms = [2 / math.sqrt(math.pi) * (-1) ** n / (math.factorial(n) * (2 * n + 1)) for n in range(13)]
    far = (1 - exp(-(x * x)) * _tail(x)).intrinsic("copysign", x)
    return (abs(x) < 0.5).where(x * _polynomial(x * x, terms), far)


def _maximum(x: Vector, y: Vector) -> Vector:
    return ((x > y) | ~x.eq(x)).where(x, y)


NATIVE: dict[str, Body] = {
    **{each.__name__: each for each in (exp, log, log1p, expm1, tanh, sigmoid, softplus, logaddexp)},
    "pow": power, "sin": sin, "cos": cos, "atan2": atan2, "lgamma": lgamma, "digamma": digamma, "trigamma": trigamma,
    "erf": erf, "erfc": erfc, "erfcx": erfcx,
    "add": operator.add, "sub": operator.sub, "mul": operator.mul, "div": operator.truediv, "neg": operator.neg,
    "abs": operator.abs, "lt": operator.lt, "le": operator.le, "eq": Vector.eq, "where": Vector.where,
    "and": operator.and_, "or": operator.or_, "not": operator.invert,
    "copy": lambda x: x,
    "detach": lambda x: x,
    "overwrite": lambda new, old: new,
    "square": lambda x: x * x,
    "reciprocal": lambda x: 1 / x,
    "sqrt": lambda x: x.intrinsic("sqrt"),
    "floor": lambda x: x.intrinsic("floor"),
    "sign": lambda x: (x > 0).to(x.kind) - (x < 0).to(x.kind),
    "maximum": _maximum,
    "at_least": _maximum,
    "at_most": lambda x, y: ((x < y) | ~x.eq(x)).where(x, y),
}  # fmt: skip

# Cycles for one vector, roughly, where that is well above one.
CYCLES = {
    **dict.fromkeys(["div", "reciprocal", "sqrt"], 5),
    **dict.fromkeys(["exp", "log", "log1p", "expm1", "tanh", "sigmoid", "softplus", "logaddexp", "sin", "cos"], 20),
    **dict.fromkeys(["pow", "atan2", "lgamma", "digamma", "trigamma", "erf", "erfc", "erfcx"], 50),
}
