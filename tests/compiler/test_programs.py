"""A traced program, run by torch and as native code, gives what autograd gives."""

import math

import numpy as np
import pytest
import torch
import torch.nn.functional as F

from torch_ngd._compiler.native import lowering, runtime
from torch_ngd._compiler.native.functions import NATIVE
from torch_ngd._compiler.native.kernel import Kernel
from torch_ngd._compiler.native.leapfrog import Leapfrog
from torch_ngd._compiler.native.schedule import schedule
from torch_ngd._compiler.program.building import Builder, Value
from torch_ngd._compiler.program.elementwise import ELEMENTWISE
from torch_ngd._compiler.program.form import Call, Index, Input, Map, Program, Read, UntraceableError
from torch_ngd._compiler.program.gradient import differentiated
from torch_ngd._compiler.program.rules import POINTWISE
from torch_ngd._compiler.program.stages import Dense, Scale
from torch_ngd._compiler.program.tracing import trace

from ..programs import RandomProgram, assert_like_autograd, by_autograd, evaluators

DTYPES = [torch.float32, torch.float64]
CPU = torch.device("cpu")


@pytest.mark.parametrize("seed", range(80))
def test_random_programs(seed):
    assert_like_autograd(RandomProgram(seed), torch.randn(11, 18), DTYPES[seed % 2])


EDGES = [0.0, -0.0, 1, -1, 0.5, 2, -2, -2.5, 3, 1e-30, -1e-30, 1e-310, 87, 90, -105, 705, 711, -750, 1e30, math.inf]


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("name", ELEMENTWISE)
def test_each_native_function_is_torchs_also_at_nan_and_infinity(name, dtype):
    rule = ELEMENTWISE[name]
    count, builder = len(rule.derivatives), Builder(CPU)
    edges = torch.tensor([*EDGES, -math.inf, math.nan])
    edges = edges[edges.abs() != 1e30] if name in ("sin", "cos") else edges
    usual = torch.randn(3000, count) * 10 ** (3.5 * torch.rand(3000, count) - 2)
    points = torch.cat([usual, torch.cartesian_prod(*[edges] * count).view(-1, count)]).to(dtype)
    source = Input(count, dtype)
    result = builder.map(name, *(Value(builder, source, (count,))[n] for n in range(count)), dtype=dtype)
    found = Kernel(Program(source, {"value": result.read()}, CPU))(points)["value"][:, 0]
    operands = [each != 0 if n < rule.conditions else each.double() for n, each in enumerate(points.T)]
    expected = (operands[0] if name == "overwrite" else rule.function(*operands)).to(dtype)
    tolerance = torch.finfo(dtype).eps * (4000 if name in ("pow", "erfc", "erfcx", "digamma") else 16)
    tolerance = max(tolerance, 1e-5) if name == "trigamma" else tolerance  # Torch's own is no better.
    crosses_zero = name in ("lgamma", "digamma", "logaddexp", "sin", "cos")
    floor = 64 * tolerance if crosses_zero else torch.finfo(dtype).tiny
    poles = (points[:, 0] <= 0) & (points[:, 0].frac().abs() < 1e-3 if name == "trigamma" else points[:, 0].isinf())
    keep = ~poles if name in ("trigamma", "digamma") else slice(None)
    torch.testing.assert_close(found[keep], expected[keep], rtol=tolerance, atol=floor, equal_nan=True)


def test_the_tables_name_the_same_functions():
    assert set(NATIVE) == set(ELEMENTWISE)


SPECIAL = {
    "clamp": lambda x, y: x.clamp(y - 0.2, y + 0.1),
    "elu": lambda x, y: F.elu(x - y, 0.7),
    "leaky_relu": lambda x, y: F.leaky_relu(x - y),
    "log_sigmoid_forward": lambda x, y: F.logsigmoid(x),
    "mvlgamma": lambda x, y: (x + 1).mvlgamma(3),
    "softplus": lambda x, y: F.softplus(30 * x, 2.0, 10.0),
    "logit": lambda x, y: x.logit() + y.logit(0.3),
    "pow": lambda x, y: x**y + 2**x + x**3 + y**-2 + (x - 1) ** 4,
    "special_log_ndtr": lambda x, y: torch.special.log_ndtr(80 * (x - y)),
    "binary_cross_entropy_with_logits": lambda x, y: F.binary_cross_entropy_with_logits(x, y, pos_weight=y.detach()),
    "nan_to_num": lambda x, y: (x.detach() - 0.5).log().nan_to_num(2.0) * y,
    **{name: lambda x, y, name=name: getattr(torch, name)(x, y, x * y) for name in ("addcmul", "addcdiv", "lerp")},
}


@pytest.mark.parametrize("name", POINTWISE)
def test_each_elementwise_rule(name):
    def function(point):
        x, y = point.view(2, -1)
        if name in SPECIAL:
            return SPECIAL[name](x, y).sum()
        operator = getattr(torch.ops.aten, name)
        try:
            result = operator(x)
        except RuntimeError:
            result = operator(x, y)
        return (result * y).sum()

    assert not assert_like_autograd(function, 0.05 + 0.9 * torch.rand(9, 6)).calls_torch


MATRIX = torch.randn(5, 4, dtype=torch.float64)
CLASSES = torch.tensor([2, 0, 3])
OTHERS = {
    "moments": lambda x: x.var(0).sum() + x.std() + x.norm() + x.norm(1, 1).prod() + x.amin(0).sum() + x.trace(),
    "extremes": lambda x: x.max() + x.min(1).values.sum() + x.max(0).values.sum(),
    "flags": lambda x: (
        ((x > 0).any(0) * x + (x < 1).all() * x + ((x > 0) ^ (x > 1)) * x).sum() + (x > 0).sum() * x[0, 0]
    ),
    "integers": lambda x: ((3 * x).long() * x + (x > 0).long().cumsum(0) * x).sum(),
    "linear": lambda x: F.linear(x, MATRIX, MATRIX[:, 0]).tanh().sum() + torch.addmv(x[:, 0], x, x[0]) @ x[:, 1],
    "batches": lambda x: torch.einsum("ij,ik,lj->kl", x, x, MATRIX).square().sum(),
    "sparse": lambda x: (torch.sparse.mm(MATRIX.relu().to_sparse(), x.T) + MATRIX.relu().to_sparse() @ x.T).sin().sum(),
    "classes": lambda x: F.cross_entropy(x, CLASSES) + F.embedding(CLASSES % 3, x).sin().sum(),
    "scatters": lambda x: (
        x.scatter(1, CLASSES[:, None], x[:, :1].exp()) * x.scatter_add(1, CLASSES[:, None], x[:, 1:2])
    ).sum(),
    "fixed root": lambda x: torch.linalg.solve_triangular(MATRIX[:4], x, upper=True, left=False).square().sum(),
    "out": lambda x: (torch.add(x.detach(), 1, out=torch.empty(3, 4)) * x).sum(),
}


@pytest.mark.parametrize("name", OTHERS)
def test_other_rules(name):
    assert not assert_like_autograd(lambda x: OTHERS[name](x.view(3, 4)), torch.randn(9, 12)).calls_torch


def test_writes_that_autograd_does_not_see_keep_the_gradient():
    def function(point):
        x = point * 2
        x.data.clamp_(min=0.1)
        with torch.no_grad():
            scale = point.exp()
        return (x.log() * scale).sum()

    assert_like_autograd(function, torch.randn(5, 4))


def test_complex_numbers_and_operations_with_no_rule_go_to_torch():
    def function(point):
        z = torch.complex(point[:2], point[2:])
        return (z * z.conj()).real.sum() + z.conj().imag[0] + torch.linalg.matrix_exp(point.view(2, 2)).sum()

    kernel = assert_like_autograd(function, torch.randn(20, 4))
    assert "linalg_matrix_exp" in [node.name for node in kernel.calls_torch if isinstance(node, Call)]


def test_large_matrices_go_to_blas_and_to_lapack():
    wide, inputs = torch.randn(2100, 300), torch.linspace(0, 9, 30)

    def function(point):
        kernel = (-((inputs[:, None] - inputs) ** 2) * point[0].exp()).exp() + torch.eye(30)
        root = torch.linalg.cholesky(kernel)
        return (wide @ point).tanh().sum() + torch.linalg.solve_triangular(root, point[:30, None], upper=False).sum()

    assert len(assert_like_autograd(function, 0.1 * torch.randn(19, 300)).calls_torch) == 6


@pytest.mark.parametrize("dtype", DTYPES)
def test_nan_and_infinity_spread_as_in_torch(dtype):
    def function(x):
        return x[0].exp() + x[1].log() + torch.where(x[2] > 0, x[2].sqrt(), 0) + torch.logsumexp(x[3:], 0)

    points = torch.ones(8, 5)
    points[1, 0], points[2, 1], points[3, 1], points[4, 2], points[5, 3], points[6, 4] = (
        100,
        0,
        -1,
        -1,
        -math.inf,
        math.nan,
    )
    assert_like_autograd(function, points, dtype)


def test_a_matrix_that_is_not_positive_definite_gives_nan():
    for size in (2, 30):
        for evaluator in evaluators(lambda x, n=size: torch.linalg.cholesky(x * torch.eye(n))[0, 0], torch.ones(1)):
            found = evaluator(torch.tensor([[4.0], [-1.0], [0.0]]))["value"][:, 0]
            assert found[0] == 2 and found[1:].isnan().all()


def test_a_branch_holds_only_where_it_is_taken():
    def function(x):
        return (x[x > 0].sum() if x[0] > 0 else -x[0]) * int((x[1] > 2).long() + 1)

    points = torch.tensor([[1.0, 1, -1], [2, 0.5, -3], [-1, 1, -1], [1, 3, -1], [1, 1, 1]])
    for found in (evaluator(points) for evaluator in evaluators(function, points[0])):
        assert (found["violations"][:, 0] > 0).tolist() == [False, False, True, True, True]
        torch.testing.assert_close(found["value"][:2, 0], by_autograd(function, points[:2])[0])


@pytest.mark.parametrize(
    ("function", "words"),
    [
        (lambda x: x.sum() * x[0].item(), "Python number"),
        (lambda x: x.sum() * float(np.exp(x.detach().numpy()[0])), "numpy"),
        (lambda x: x.sum() * x.tolist()[0], "tolist"),
        (lambda x: torch.poisson(x.abs()).sum(), "random"),
        (lambda x: x.half().sum(), "float16"),
        (lambda x: x.detach().view(torch.int64).sum() * x[0], "bits"),
    ],
)
def test_what_has_no_program_is_refused_with_the_reason(function, words):
    with pytest.raises(UntraceableError, match=words):
        trace(function, torch.ones(2), torch.float64, True)


def regression(rows):
    x, group, y = torch.randn(rows, 3), torch.randint(9, (rows,)), torch.randn(rows)
    return lambda p: -torch.distributions.Normal(x @ p[:3] + p[3:12][group], p[12].exp(), False).log_prob(y).sum()


def test_like_data_compile_nothing_and_a_likelihood_shares_one_loop_with_its_gradient(monkeypatch):
    assert_like_autograd(regression(500), torch.randn(3, 13))
    monkeypatch.setattr(runtime, "_batch", None)
    kernel = assert_like_autograd(regression(500), torch.randn(3, 13))
    assert sum(group[0].length == 500 for group in schedule(kernel.lowering.nodes)) == 1


def test_constants_fold_and_broadcast_work_is_done_once():
    data = torch.randn(50, 40)
    program = trace(
        lambda x: (x.expand(50, 40).exp() * data.sin() + x.exp()).sum(), torch.ones(40), torch.float64, True
    )
    assert [(node.name, node.size) for node in program.nodes if isinstance(node, Map)] == [
        ("exp", 40), ("mul", 2000), ("add", 2000),
    ]  # fmt: skip


def test_an_unrolled_program_needs_few_routines(monkeypatch):
    def function(x):
        for step in range(300):
            x = x + 0.01 * (x.sin() if step % 7 % 3 else x.tanh())
        return x.sum()

    monkeypatch.setattr(lowering, "MOST_STATEMENTS", 200)
    kernel = assert_like_autograd(function, torch.randn(3, 10))
    assert len({routine for routine, _ in kernel.lowering.stages[0].instructions}) < 25


@pytest.mark.parametrize("table", [[0, 4], [-1, 2]])
def test_an_index_outside_its_node_never_reaches_native_code(table):
    source = Input(4, torch.float64)
    value = Map(2, torch.float64, (Read(source, Index(np.array(table))),), name="exp")
    with pytest.raises(IndexError):
        Kernel(Program(source, {"value": Read(value)}, CPU))
    with pytest.raises(ValueError, match="rows of 4"):
        Kernel(Program(source, {"value": Read(source)}, CPU))(torch.ones(2, 3))


@pytest.mark.parametrize("dense", [True, False])
def test_native_leapfrog_steps_are_the_textbooks(dense):
    function, (position, momentum), steps = regression(30), 0.3 * torch.randn(2, 10, 13), 0.01 * torch.rand(10, 1)
    root = torch.randn(13, 13) / 4 if dense else torch.rand(13).diag()
    kernel = Kernel(differentiated(trace(function, position[0], torch.float64, True)))
    stage, gradients = Dense(root.numpy()) if dense else Scale(root.diag().numpy()), by_autograd(function, position)[1]
    found = Leapfrog(kernel, [stage])(position, momentum, gradients, steps, 4)
    for _ in range(4):
        momentum = momentum - 0.5 * steps * gradients @ root
        position = position + steps * momentum @ root.T
        values, gradients = by_autograd(function, position)
        momentum = momentum - 0.5 * steps * gradients @ root
    torch.testing.assert_close(found, [position, momentum, gradients, values])
