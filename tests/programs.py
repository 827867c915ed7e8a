"""Seeded random programs of tensor operations, and a comparison of both evaluators with autograd."""

import random

import torch
import torch.nn.functional as F

from torch_ngd._compiler.native.kernel import Kernel
from torch_ngd._compiler.program.eager import Eager
from torch_ngd._compiler.program.gradient import differentiated
from torch_ngd._compiler.program.rewriting import expanded
from torch_ngd._compiler.program.tracing import trace


def evaluators(function, point, dtype=torch.float64):
    program = trace(function, point.double(), dtype, True)
    return Eager(differentiated(program)), Kernel(differentiated(expanded(program)))


def by_autograd(function, points, dtype=torch.float64):
    values, gradients = [], []
    for point in points:
        point = point.to(dtype, copy=True).requires_grad_()
        values.append(value := function(point))
        gradients.append(torch.autograd.grad(value, point)[0] if value.requires_grad else 0 * point)
    return torch.stack(values).detach().double(), torch.stack(gradients).detach().double()


def assert_like_autograd(function, points, dtype=torch.float64, tolerance=None):
    """Return the kernel."""
    tolerance = tolerance or (1e-9 if dtype == torch.float64 else 2e-3)
    values, gradients = by_autograd(function, points, dtype)
    both = evaluators(function, points[0], dtype)
    for found in (evaluator(points.double()) for evaluator in both):
        for ours, theirs in ((found["value"][:, 0], values), (found["gradient"], gradients)):
            scale = 1 + float(theirs.nan_to_num(0, 0, 0).abs().mean())
            torch.testing.assert_close(ours, theirs, rtol=tolerance, atol=tolerance * scale, equal_nan=True)
    return both[1]


UNARY = [
    torch.sin, torch.tanh, torch.sigmoid, torch.neg, torch.abs, torch.relu, torch.erf, torch.atan, F.softplus,
    F.logsigmoid, F.elu, torch.special.log_ndtr, torch.asinh, lambda x: x.tanh().exp(), lambda x: (1 + x * x).log(),
    lambda x: (1 + x.abs()).lgamma(), lambda x: (1 + x * x) ** -0.7, lambda x: x.clamp(-0.51, 0.73), lambda x: 2 - x,
    lambda x: x.detach() * x.sin(), lambda x: x.double().cos().to(x.dtype), lambda x: (x > 0.1) * x,
]  # fmt: skip
BINARY = [
    torch.add, torch.sub, torch.mul, torch.logaddexp, lambda x, y: x / (2 + y.sin()), lambda x, y: x.where(y > 0.1, y),
    lambda x, y: torch.maximum(x, y + 0.01), lambda x, y: torch.xlogy(x, 1.5 + y.cos()), lambda x, y: x.lerp(y, 0.3),
]  # fmt: skip


class RandomProgram:
    """Each run makes the same choices, and works on a pool of matrices that alias each other."""

    def __init__(self, seed, steps=14):
        self.seed, self.steps = seed, steps

    def __call__(self, point):
        self.choice, self.source = random.Random(self.seed), torch.Generator().manual_seed(self.seed)
        self.dtype, pool = point.dtype, [point[:12].view(3, 4), point[12:].view(1, -1), point.view(-1, 2).T]
        kinds = [self.unary, self.broadcast, self.view, self.index, self.mask, self.write, self.reduce, self.product]
        for _ in range(self.steps):
            pool.append(self.choice.choice(kinds)(self.choice.choice(pool), self.choice.choice(pool)))
        return sum((each * self.data(*each.shape)).sum() for each in pool[3:])

    def data(self, *shape):
        return torch.randn(shape, generator=self.source, dtype=torch.float64).to(self.dtype)

    def places(self, size, *shape):
        return torch.randint(-size, size, shape, generator=self.source)

    def fitted(self, y, *shape):
        return y.flatten()[self.places(y.numel(), *shape)]

    def unary(self, x, y):
        return self.choice.choice(UNARY)(x)

    def broadcast(self, x, y):
        shape = self.choice.choice([(len(x), 1), (x.shape[1],), (), x.shape])
        other = self.choice.choice([self.fitted(y, *shape), self.data(*shape)])
        return self.choice.choice(BINARY)(*self.choice.sample([x, other], 2))

    def view(self, x, y):
        views = [
            lambda: x.T, lambda: x[::2], lambda: x[:, -1:].expand(-1, 9), lambda: x.flip(0), lambda: x.reshape(1, -1),
            lambda: x.diagonal()[None], lambda: torch.cat([x, self.data(1, x.shape[1]), x]), lambda: x.tril(),
            lambda: F.pad(x, (1, 2), value=0.5), lambda: x.roll(1, 1), lambda: torch.stack(x.unbind(1)[::-1]),
        ]  # fmt: skip
        return self.choice.choice(views)()

    def index(self, x, y):
        rows = self.places(len(x), self.choice.choice([2, 11, 130]))
        ways = [
            lambda: x[rows], lambda: x.gather(0, self.places(len(x), 5, x.shape[1]) % len(x)),
            lambda: x.index_add(0, rows % len(x), self.fitted(y, len(rows), x.shape[1])),
            lambda: x.index_put((rows,), self.fitted(y, x.shape[1]), accumulate=True),
            lambda: x.gather(1, (x + 1e-3 * self.data(*x.shape)).argmax(1, keepdim=True)),
        ]  # fmt: skip
        return self.choice.choice(ways)()

    def mask(self, x, y):
        fixed = self.data(*x.shape) > 0
        fixed[0, 0] = True
        ways = [lambda: x[fixed][None], lambda: x.masked_fill(fixed, 0.3), lambda: x.where(fixed & ~(x > 0.2), -x)]
        return self.choice.choice(ways)()

    def write(self, x, y):
        target = self.choice.choice([x * 1.5, self.data(*x.shape), x.T.clone().T])
        target = target if target.requires_grad else target.add_(x)
        alias, clock = target[-1], self.data(1)
        for _ in range(3):
            way = self.choice.randrange(6)
            if way == 0:
                target[:, 0] = self.fitted(y, len(x))
            elif way == 1:
                alias += self.fitted(y) * clock.clone()
            elif way == 2:
                target[target > 0.4] = 0.25
            elif way == 3:
                target[self.data(len(x)) > 0] *= 0.5
            elif way == 4:
                target.T[:1].copy_(self.data(len(x)))
            else:
                target.view(-1)[:1].zero_() if target.is_contiguous() else target.neg_()
            clock += 0.1
        return target + alias

    def reduce(self, x, y):
        dim = self.choice.randrange(2)
        ways = [
            lambda: x.sum(dim, keepdim=True) / 3, lambda: x.mean(dim, keepdim=True), lambda: x.cumsum(dim) / 3,
            lambda: x.logsumexp(dim, keepdim=True), lambda: x.softmax(dim), lambda: x.log_softmax(dim),
            lambda: x.cos().cumprod(dim), lambda: x.cos().prod(dim, keepdim=True),
            lambda: (x + self.data(*x.shape)).amax(dim, keepdim=True),
            lambda: (x + self.data(*x.shape)).sort(dim).values,
        ]  # fmt: skip
        return self.choice.choice(ways)()

    def product(self, x, y):
        square = self.fitted(y, 3, 3).tanh()
        root = torch.linalg.cholesky(square @ square.T + torch.eye(3, dtype=self.dtype))
        upper = self.choice.random() < 0.5
        ways = [
            lambda: self.data(13, len(x)) @ x / 3, lambda: x @ self.data(x.shape[1], 2) / 3, lambda: root,
            lambda: (x @ self.fitted(y, x.shape[1]).tanh())[None], lambda: x.tanh() @ self.fitted(y, x.shape[1], 3),
            lambda: torch.linalg.solve_triangular(root.T if upper else root, self.fitted(x, 3, 2), upper=upper),
            lambda: torch.linalg.solve_triangular(root, self.fitted(x, 2, 3), upper=False, left=False),
            lambda: torch.cholesky_solve(square, root), lambda: torch.linalg.inv(root),
            lambda: torch.fft.rfft(x).conj().imag,
        ]  # fmt: skip
        return self.choice.choice(ways)()
