"""The table of rules that turn torch's operations into nodes. An operation with none becomes a call to torch.

A rule takes the operation's own arguments, with a `Value` for each tensor, and gives the elements of its result in
order. It raises `NotImplementedError` for a case that it leaves to torch.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any

import numpy as np
import torch
from torch import Tensor

from . import expansion
from .building import Value
from .elementwise import widest

Rule = Callable[..., Any]
# From this version on, no gradient flows through a clamp at its bound itself.
BOUNDS_STOP_GRADIENTS = torch.__version__ >= "2.14"
# The largest matrices to factorise, and the most products to multiply out, in the program's own nodes.
EXPANDED_ORDER, EXPANDED_PRODUCTS = 24, 2**14

# Operations that only move the elements of the arguments at these positions. They are applied to their labels.
MOVES = {
    **dict.fromkeys(
        ["cat", "stack", "clone", "flip", "roll", "repeat", "tril", "triu", "diag_embed", "block_diag", "index",
         "index_select", "gather", "take", "embedding", "masked_select", "diagonal_copy",
         "reflection_pad1d", "replication_pad1d"],
        (0,),
    ),
    **dict.fromkeys(["slice_scatter", "select_scatter", "diagonal_scatter"], (0, 1)),
    "masked_scatter": (0, 2),
    "index_copy": (0, 3),
}  # fmt: skip


def _lift(item: Any, like: Any) -> Value:
    return item if isinstance(item, Value) else like.builder.number(item, widest([like.dtype]))


def _named(name: str) -> Rule:
    return lambda x, *others: _lift(x, others[0] if others else x).map(name, *others)


def _isnan(x: Value) -> Value:
    return ~x.eq(x)


def _trunc(x: Value) -> Value:
    return x.map("sign") * x.map("abs").map("floor")


def _divide(x: Any, y: Any, rounding_mode: str | None = None) -> Value:
    if rounding_mode is not None:
        raise NotImplementedError
    return x / y


def _power(x: Any, y: Any) -> Value:
    exponent = y.scalar if isinstance(y, Value) else y
    if not isinstance(x, Value) or exponent not in _POWERS:
        return _lift(x, y).map("pow", y)
    return _POWERS[exponent](x).expand(np.broadcast_shapes(x.shape, getattr(y, "shape", ())))


_POWERS: dict[Any, Rule] = {
    1: lambda x: x,
    2: lambda x: x.map("square"),
    3: lambda x: x.map("square") * x,
    0.5: lambda x: x.map("sqrt"),
    -0.5: lambda x: 1 / x.map("sqrt"),
    -1: lambda x: 1 / x,
    -2: lambda x: 1 / x.map("square"),
}


def _clamp(x: Value, min: Any = None, max: Any = None) -> Value:
    if BOUNDS_STOP_GRADIENTS:
        x = x if min is None else (x <= min).where(min, x)
        return x if max is None else (x >= max).where(max, x)
    x = x if min is None else x.map("at_least", min)
    return x if max is None else x.map("at_most", max)


def _softplus(x: Value, beta: float = 1, threshold: float = 20) -> Value:
    smooth = (x * beta).map("softplus") / beta
    exact = math.exp(-threshold) < torch.finfo(x.dtype).eps
    return smooth if exact else (x * beta > threshold).where(x, smooth)


def _xlogy(x: Any, y: Any, name: str) -> Value:
    x = _lift(x, y)
    y = _lift(y, x)
    log = y.map(name)
    if x.is_constant:
        return x * (x.eq(0).where(0, log) if bool(x.eq(0).node.tensor.any()) else log)
    return x * (x.eq(0) & y.eq(y) & ~(log.map("abs") < math.inf)).where(0, log)


def _log_ndtr(x: Value) -> Value:
    # Each branch gets only the arguments that it is finite for, so that the other's gradient is not NaN.
    tail = x < -1
    low, high = tail.where(x, -1) * -math.sqrt(0.5), tail.where(0, x) * math.sqrt(0.5)
    return tail.where((0.5 * low.map("erfcx")).map("log") - low.map("square"), (-0.5 * high.map("erfc")).map("log1p"))


def _nan_to_num(x: Value, nan: Any = None, posinf: Any = None, neginf: Any = None) -> Value:
    top = torch.finfo(x.dtype).max
    x = x.eq(math.inf).where(top if posinf is None else posinf, _isnan(x).where(nan or 0, x))
    return x.eq(-math.inf).where(-top if neginf is None else neginf, x)


def _reduced(losses: Value, reduction: int) -> Value:
    return losses if reduction == 0 else losses.sum() / (losses.size if reduction == 1 else 1)


def _logit_loss(x: Value, y: Value, weight: Any = None, pos_weight: Any = None, reduction: int = 1) -> Value:
    losses = (1 - y) * x + (-x).map("softplus") * (1 if pos_weight is None else (pos_weight - 1) * y + 1)
    return _reduced(losses if weight is None else losses * weight, reduction)


def _compared(rule: Rule) -> Rule:
    return lambda x, y: rule(x, _lift(y, x))


def _minimum(x: Value, y: Value) -> Value:
    return -(-x).map("maximum", -y)


def _sinh(x: Value) -> Value:
    return 0.5 * (x.map("expm1") - (-x).map("expm1"))


def _logical(rule: Rule) -> Rule:
    def on_booleans(*values: Any) -> Value:
        if not all(isinstance(value, Value) and value.dtype == torch.bool for value in values):
            raise NotImplementedError
        return rule(*values)

    return on_booleans


def _xor(x: Value, y: Value) -> Value:
    return (x | y) & ~(x & y)


# The tensors of these are first converted to the dtype that torch computes them in.
POINTWISE: dict[str, Rule] = {
    **{
        name: _named(name)
        for name in ("neg", "reciprocal", "sqrt", "abs", "sign", "floor", "exp", "expm1", "log", "log1p", "tanh",
                     "sigmoid", "logaddexp", "lgamma", "digamma", "erf", "erfc", "sin", "cos", "atan2", "maximum",
                     "mul", "lt", "le", "eq")
    },
    "add": lambda x, y, alpha=1: x + y * alpha,
    "sub": lambda x, y, alpha=1: x - y * alpha,
    "rsub": lambda x, y, alpha=1: y - x * alpha,
    "div": _divide,
    "pow": _power,
    "addcmul": lambda x, y, z, value=1: x + value * y * z,
    "addcdiv": lambda x, y, z, value=1: x + value * y / z,
    "lerp": lambda x, y, share: x + share * (y - x),
    "rsqrt": _POWERS[-0.5],
    "sgn": _named("sign"),
    "ceil": lambda x: -(-x).map("floor"),
    "trunc": _trunc,
    "remainder": lambda x, y: x - y * _lift(x, y).map("div", y).map("floor"),
    "fmod": lambda x, y: x - y * _trunc(x.map("div", y)),
    "exp2": lambda x: (x * math.log(2)).map("exp"),
    "log2": lambda x: x.map("log") / math.log(2),
    "log10": lambda x: x.map("log") / math.log(10),
    "logit": lambda x, eps=None: (lambda p: (p / (1 - p)).map("log"))(x if eps is None else _clamp(x, eps, 1 - eps)),
    "mvlgamma": lambda x, p: sum((x - n / 2).map("lgamma") for n in range(p)) + p * (p - 1) / 4 * math.log(math.pi),
    "xlogy": partial(_xlogy, name="log"),
    "special_xlog1py": partial(_xlogy, name="log1p"),
    "special_erfcx": _named("erfcx"),
    "special_log_ndtr": _log_ndtr,
    "tan": lambda x: x.map("sin") / x.map("cos"),
    "atan": lambda x: x.map("atan2", 1),
    "asin": lambda x: x.map("atan2", ((1 - x) * (1 + x)).map("sqrt")),
    "acos": lambda x: ((1 - x) * (1 + x)).map("sqrt").map("atan2", x),
    "sinh": _sinh,
    "cosh": lambda x: 0.5 * (x.map("exp") + (-x).map("exp")),
    "atanh": lambda x: 0.5 * (x.map("log1p") - (-x).map("log1p")),
    "hypot": lambda x, y: (x.map("square") + y.map("square")).map("sqrt"),
    "softplus": _softplus,
    "log_sigmoid_forward": lambda x: (-(-x).map("softplus"), None),
    "relu": lambda x: (x <= 0).where(0, x),
    "leaky_relu": lambda x, negative_slope=0.01: (x > 0).where(x, x * negative_slope),
    "silu": lambda x: x * x.map("sigmoid"),
    "elu": lambda x, alpha=1, scale=1, input_scale=1: scale * (x > 0).where(
        x, alpha * (x.map("at_most", 0) * input_scale).map("expm1")
    ),
    "clamp": _clamp,
    "clamp_min": _clamp,
    "clamp_max": lambda x, max: _clamp(x, max=max),
    "minimum": _minimum,
    "nan_to_num": _nan_to_num,
    "gt": _compared(lambda x, y: y < x),
    "ge": _compared(lambda x, y: y <= x),
    "ne": lambda x, y: ~x.eq(y),
    "isnan": _isnan,
    "isinf": lambda x: x.map("abs").eq(math.inf),
    "isposinf": lambda x: x.eq(math.inf),
    "isneginf": lambda x: x.eq(-math.inf),
    "mse_loss": lambda x, y, reduction=1: _reduced((x - y).map("square"), reduction),
    "binary_cross_entropy_with_logits": _logit_loss,
}  # fmt: skip


def _dims(x: Value, dim: int | Sequence[int] | None) -> list[int]:
    every = list(range(len(x.shape)))
    dims = every if dim is None else [dim] if isinstance(dim, int) else list(dim) or every
    return [each % len(x.shape) for each in dims] if x.shape else []


def _fold(x: Value, dim: Any, combine: Rule) -> Value:
    """Reduce by halving. The dimensions are kept, with size one."""
    dims = _dims(x, dim)
    shape = [1 if each in dims else size for each, size in enumerate(x.shape)]
    x = x.moved(lambda table: np.moveaxis(table, dims, range(len(dims))).reshape(-1, math.prod(shape)))
    odd = []
    while (count := x.shape[0]) > 1:
        if count % 2:
            odd.append(x[-1:])
        x = combine(x[: count // 2], x[count // 2 : count // 2 * 2])
    return reduce(combine, odd, x).reshape(*shape)


def _largest(x: Value, dim: Any = None, keepdim: bool = False) -> Value:
    return _fold(x, dim, _named("maximum"))


def _extreme(sign: int) -> Rule:
    def rule(x: Value, dim: int | None = None, keepdim: bool = False) -> Any:
        value = sign * _largest(sign * x, dim)
        return value if dim is None else (value, NotImplemented)  # The places come from torch, if they are used.

    return rule


def _sum(x: Value, dim: Any = None, keepdim: bool = False, dtype: torch.dtype | None = None) -> Value:
    return x.sum(_dims(x, dim), dtype and widest([dtype]))


def _mean(x: Value, dim: Any = None, keepdim: bool = False, dtype: torch.dtype | None = None) -> Value:
    total = _sum(x, dim, keepdim, dtype)
    return total / (x.size // total.size)


def _variance(x: Value, dim: Any = None, correction: Any = None, keepdim: bool = False) -> Value:
    total = _sum((x - _mean(x, dim)).map("square"), dim)
    return total / max(x.size // total.size - (1 if correction is None else correction), 0)


def _norm(x: Value, ord: float = 2, dim: Any = None, keepdim: bool = False, dtype: Any = None) -> Value:
    if ord not in (1, 2):
        raise NotImplementedError
    total = _sum(x.map("abs" if ord == 1 else "square"), dim, dtype=dtype)
    return total if ord == 1 else total.eq(0).where(0, total.eq(0).where(1, total).map("sqrt"))


def _logsumexp(x: Value, dim: Any, keepdim: bool = False) -> Value:
    top = _largest(x.map("detach"), dim)
    top = top.map("abs").eq(math.inf).where(0, top)
    return _sum((x - top).map("exp"), dim).map("log") + top


def _softmax(x: Value, dim: int, half_to_float: bool, log: bool) -> Value:
    x = x - _largest(x.map("detach"), dim)
    total = _sum(x.map("exp"), dim)
    return x - total.map("log") if log else x.map("exp") / total


def _along(scan: Rule) -> Rule:
    def rule(x: Value, dim: int, dtype: torch.dtype | None = None) -> Value:
        if not x.shape:
            return x
        x = x.to(widest([dtype or x.dtype])).moved(lambda table: table.swapaxes(dim, -1))
        return scan(x).moved(lambda table: table.swapaxes(dim, -1))

    return rule


def _cumprod(x: Value) -> Value:
    """By doubling, which has the right gradient at zeros too."""
    places, shift = np.arange(x.shape[-1]), 1
    while shift < len(places):
        reaches = x.builder.constant(torch.from_numpy(places >= shift))
        x, shift = x * reaches.where(x[..., np.maximum(places - shift, 0)], 1), 2 * shift
    return x


def _matmul(first: Value, second: Value) -> Value:
    builder, dtype = first.builder, widest([first.dtype, second.dtype])
    if len(first.shape) == 2 and first.is_constant:
        return builder.product(first.tensor(), second.transposed).transposed
    if len(second.shape) == 2 and second.is_constant:
        return builder.product(second.tensor().T, first)
    shape = (*first.shape[:-1], second.shape[-1])
    if 1 in shape[-2:]:
        return expansion.matmul(first, second)
    shapes = first.shape, second.shape
    small = first.size * shape[-1] <= EXPANDED_PRODUCTS or math.prod(shape[-2:]) * first.shape[-1] <= 512
    return builder.call(
        [first, second],
        shape,
        dtype,
        name="matmul",
        function=lambda x, y: (x.reshape(-1, *shapes[0]) @ y.reshape(-1, *shapes[1])).flatten(1),
        expansion=(lambda x, y: expansion.matmul(x.reshape(*shapes[0]), y.reshape(*shapes[1]))) if small else None,
    )


def _add_product(product: Rule) -> Rule:
    def rule(x: Value, first: Value, second: Value, beta: float = 1, alpha: float = 1) -> Value:
        return alpha * product(first, second) + (beta * x if beta else 0)

    return rule


def _matvec(matrix: Value, vector: Value) -> Value:
    return _matmul(matrix, vector[:, None]).reshape(matrix.shape[0])


def _cholesky(x: Value, upper: bool = False, check_errors: bool = False) -> tuple[Value, Value]:
    """A matrix that is not positive definite gives NaN, as it does in a batch of plain runs."""
    shape = x.shape

    def factorise(matrices: Tensor) -> Tensor:
        roots, failures = torch.linalg.cholesky_ex(matrices.reshape(-1, *shape))
        return (roots.masked_fill((failures != 0)[..., None, None], math.nan) if failures.any() else roots).flatten(1)

    small = (lambda flat: expansion.cholesky(flat.reshape(*shape))) if shape[-1] <= EXPANDED_ORDER else None
    x = x.transposed if upper else x
    root = x.builder.call([x], shape, x.dtype, name="cholesky", function=factorise, expansion=small)
    return root.transposed if upper else root, _isnan(root[..., 0, 0])


def _solve_triangular(x: Value, y: Value, upper: bool, left: bool = True, unitriangular: bool = False) -> Value:
    shapes = [(1,) * (len(other.shape) - len(own.shape)) + own.shape for own, other in ((x, y), (y, x))]
    shape = np.broadcast_shapes((*x.shape[:-2], 1, 1), y.shape)
    solver = partial(torch.linalg.solve_triangular, upper=upper, left=left, unitriangular=unitriangular)
    if x.is_constant and len(x.shape) == 2:
        inverse = solver(x.tensor().double(), torch.eye(x.shape[0], dtype=torch.float64, device=x.builder.device))
        inverse = inverse.to(x.dtype)
        return x.builder.product(inverse, y.transposed).transposed if left else x.builder.product(inverse.T, y)

    def written_out(matrix: Value, right: Value) -> Value:
        matrix, right = matrix.reshape(*shapes[0]), right.reshape(*shapes[1])
        return expansion.solve_triangular(matrix, right, upper, left, unitriangular)

    return x.builder.call(
        [x, y],
        shape,
        x.dtype,
        name="solve_triangular",
        function=lambda a, b: solver(a.reshape(-1, *shapes[0]), b.reshape(-1, *shapes[1])).flatten(1),
        expansion=written_out if x.shape[-1] <= EXPANDED_ORDER else None,
    )


def _cholesky_solve(y: Value, root: Value, upper: bool = False) -> Value:
    lower = root.transposed if upper else root
    return _solve_triangular(lower.transposed, _solve_triangular(lower, y, False), True)


def _integers(index: Value) -> Tensor:
    if not index.is_constant:
        raise NotImplementedError
    return index.tensor().cpu().long()


def _added_at(x: Value, places: Any, values: Value) -> Value:
    places = np.asarray(places)
    return x + x.builder.sum([(values.expand(places.shape), places)], x.size, widest([x.dtype])).reshape(*x.shape)


def _places(x: Value) -> Tensor:
    return torch.arange(x.size, device="cpu").view(x.shape)


def _scatter_add(x: Value, dim: int, index: Value, values: Value) -> Value:
    return _added_at(x, _places(x).gather(dim, _integers(index)), values[tuple(map(slice, index.shape))])


def _index_add(x: Value, dim: int, index: Value, values: Value, alpha: float = 1) -> Value:
    return _added_at(x, _places(x).index_select(dim, _integers(index)), values * alpha)


def _index_put(
    x: Value, indices: list[Value | None], values: Value, accumulate: bool = False, unsafe: bool = False
) -> Value:
    mask = indices[0]
    if len(indices) == 1 and mask is not None and mask.dtype == torch.bool and values.size == 1 and not accumulate:
        return mask.reshape(*mask.shape, *[1] * (len(x.shape) - len(mask.shape))).where(values.reshape(), x)
    chosen = tuple(
        slice(None) if i is None else _integers(i).to(i.dtype if i.dtype == torch.bool else torch.long) for i in indices
    )
    places = _places(x)[chosen].numpy()
    if not places.size:
        return x
    values = values.reshape(*values.shape[max(0, len(values.shape) - places.ndim) :]).expand(places.shape)
    if accumulate:
        return _added_at(x, places, values)
    return _replaced(x, places, values)


def _replaced(x: Value, places: np.ndarray, values: Value) -> Value:
    if len(np.unique(places)) < places.size:
        raise NotImplementedError  # Autograd gives a gradient also to the elements that are overwritten.
    kept = np.setdiff1d(np.arange(x.size), places)
    parts = [(values, places), (x.reshape(x.size)[kept], kept)] if len(kept) else [(values, places)]
    return x.builder.sum(parts, x.size, x.dtype)


def _scatter(x: Value, dim: int, index: Value, values: Any, reduce: str | None = None) -> Value:
    if reduce is not None:
        raise NotImplementedError
    values = (
        values[tuple(map(slice, index.shape))] if isinstance(values, Value) else _lift(values, x).expand(index.shape)
    )
    return _replaced(x, _places(x).gather(dim, _integers(index)).numpy(), values)


def _pad(x: Value, pad: list[int], value: float = 0) -> Value:
    places = torch.nn.functional.pad(_places(x), pad, value=x.size).numpy()
    return x.builder.joined([x.reshape(x.size), _lift(value, x).reshape(1)], 0)[places]


def _class_loss(x: Value, target: Value, weight: Any, reduction: int, ignore_index: int) -> Any:
    classes = _integers(target).numpy()
    if weight is not None or (classes == ignore_index).any():
        raise NotImplementedError
    return _reduced(-x.moved(lambda table: np.take_along_axis(table, classes[..., None], -1)), reduction), None


def _count(x: Value, dim: Any) -> Value:
    return _sum(x.to(torch.bool), dim)


RULES: dict[str, Rule] = {
    "_to_copy": lambda x, **_: x,
    "copy": lambda x, source, non_blocking=False: _lift(source, x).expand(
        np.broadcast_shapes(x.shape, getattr(source, "shape", ()))
    ),
    "fill": lambda x, value: _lift(value, x).expand(x.shape),
    "zero": lambda x: _lift(0, x).expand(x.shape),
    "where": lambda condition, x, y: condition.where(x, y),
    "masked_fill": lambda x, mask, value: mask.where(value, x),
    "logical_and": _named("and"),
    "logical_or": _named("or"),
    "logical_not": _named("not"),
    "logical_xor": _xor,
    "bitwise_and": _logical(_named("and")),
    "bitwise_or": _logical(_named("or")),
    "bitwise_not": _logical(_named("not")),
    "bitwise_xor": _logical(_xor),
    "sum": _sum,
    "mean": _mean,
    "var": _variance,
    "std": lambda *args, **kwargs: _variance(*args, **kwargs).map("sqrt"),
    "prod": lambda x, dim=None, keepdim=False, dtype=None: _fold(x.to(widest([dtype or x.dtype])), dim, _named("mul")),
    "amax": _largest,
    "amin": lambda x, dim=None, keepdim=False: -_largest(-x, dim),
    "max": _extreme(1),
    "min": _extreme(-1),
    "any": lambda x, dim=None, keepdim=False: _count(x, dim) > 0,
    "all": lambda x, dim=None, keepdim=False: _count(~x, dim).eq(0),
    "linalg_vector_norm": _norm,
    "logsumexp": _logsumexp,
    "_softmax": partial(_softmax, log=False),
    "_log_softmax": partial(_softmax, log=True),
    "trace": lambda x: x.moved(np.diagonal).sum(),
    "cumsum": _along(lambda x: x.builder.cumsum(x)),
    "cumprod": _along(_cumprod),
    "dot": lambda x, y: (x * y).sum(),
    "mv": _matvec,
    "mm": _matmul,
    "bmm": _matmul,
    "addmv": _add_product(_matvec),
    "addmm": _add_product(_matmul),
    "baddbmm": _add_product(_matmul),
    "linalg_cholesky_ex": _cholesky,
    "linalg_solve_triangular": _solve_triangular,
    "cholesky_solve": _cholesky_solve,
    "scatter": _scatter,
    "scatter_add": _scatter_add,
    "index_add": _index_add,
    "index_put": _index_put,
    "_index_put_impl": _index_put,
    "constant_pad_nd": _pad,
    "nll_loss_forward": _class_loss,
}
