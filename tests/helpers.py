"""Independent answers to test against, and small models that several test files share."""

from functools import partial

import pyro
import pyro.distributions as dist
import torch
from torch.distributions import MultivariateNormal, kl_divergence

import torch_ngd
import torch_ngd.pyro

fit = partial(torch_ngd.fit, seed=0, progress=False)
fit_model = partial(torch_ngd.pyro.fit, seed=0, progress=False)


def close(actual, expected, tolerance):
    actual = torch.as_tensor(actual).detach().double()
    torch.testing.assert_close(actual, torch.as_tensor(expected).double().expand_as(actual), atol=tolerance, rtol=0)


def random_precision(dim, condition=10.0):
    rotation = torch.linalg.qr(torch.randn(dim, dim)).Q
    matrix = rotation * condition ** torch.linspace(-0.5, 0.5, dim) @ rotation.T
    return 0.5 * (matrix + matrix.T)


def quadratic(loc, precision):
    return lambda x: 0.5 * (x - loc) @ precision @ (x - loc)


def kl(loc, covariance, exact):
    return float(kl_divergence(MultivariateNormal(loc.double(), covariance.double()), exact).detach())


def errors(loc, sd, exact_loc, exact_sd):
    """The largest error of a mean, in sds, and the largest |ln(sd / exact sd)|."""
    return float(((loc - exact_loc) / exact_sd).abs().max()), float((sd / exact_sd).log().abs().max())


def gaussian_errors(result, other):
    return errors(result.loc, result.covariance.diagonal().sqrt(), other.loc, other.covariance.diagonal().sqrt())


def best_gaussian(potential, loc, scale_tril, draws=20_000):
    """The optimal Gaussian by L-BFGS on many fixed draws: a peer that shares no code with the package."""
    dim = len(loc)
    uniform = torch.quasirandom.SobolEngine(dim, scramble=True, seed=1).draw(draws // 2, dtype=torch.float64)
    half = torch.special.ndtri(uniform.clamp(1e-9, 1 - 1e-9))
    noise = torch.cat([half, -half])
    shift, raw = torch.zeros(dim, requires_grad=True), torch.zeros(dim, dim, requires_grad=True)

    def gaussian():
        return loc + scale_tril @ shift, scale_tril @ (raw.tril(-1) + torch.diag(raw.diagonal().exp()))

    def closure():
        optimizer.zero_grad()
        mean, root = gaussian()
        loss = torch.vmap(potential)(mean + noise @ root.T).mean() - raw.diagonal().sum()
        loss.backward()
        return loss

    optimizer = torch.optim.LBFGS([shift, raw], max_iter=100, line_search_fn="strong_wolfe")
    optimizer.step(closure)
    mean, root = gaussian()
    return mean.detach(), root.detach().norm(dim=1)


def logistic_potential(dim=3, rows=60):
    x = torch.randn(rows, dim)
    signs = (x.sum(1) + torch.randn(rows)).sign()
    return lambda beta: torch.nn.functional.softplus(-signs * (x @ beta)).sum() + 0.125 * beta @ beta


def linear_data(rows=40, dim=3):
    x = torch.randn(rows, dim) + 0.5
    return x, x @ torch.arange(1.0, dim + 1) + 0.5 * torch.randn(rows)


def linear_model(x, y=None, batch=None):
    beta = pyro.sample("beta", dist.Normal(x.new_zeros(x.shape[1]), 2.0).to_event(1))
    with pyro.plate("rows", len(x), subsample_size=batch) as rows:
        return pyro.sample("y", dist.Normal((x[rows] * beta).sum(-1), 0.5), obs=None if y is None else y[rows])


def linear_posterior(x, y, likelihood_weight=1.0, prior_weight=1.0):
    precision = likelihood_weight * x.T @ x / 0.25 + prior_weight * torch.eye(x.shape[1]) / 4
    loc = torch.linalg.solve(precision, likelihood_weight * x.T @ y / 0.25)
    return MultivariateNormal(loc, precision_matrix=precision)


def linear_loss(predictions, y, weights, scale=1.0):
    """The potential of `linear_model`."""
    return scale * 2 * (predictions - y).square().sum() + sum(w.square().sum() for w in weights) / 8


def guide_kl(guide, exact):
    posterior = guide.get_posterior()
    return kl(posterior.loc.detach(), posterior.covariance_matrix.detach(), exact)


def run_svi(model, guide, steps, *args, loss=None, optimizer=None):
    optimizer = optimizer or torch_ngd.pyro.PyroNGD(guide)
    svi = pyro.infer.SVI(model, guide, optimizer, loss or pyro.infer.Trace_ELBO())
    for _ in range(steps):
        svi.step(*args)
    return optimizer


def close_process_group():
    """As in examples/sharded.py, which gives the reason."""
    last = torch.distributed.barrier(async_op=True)
    last.wait()
    torch.distributed.destroy_process_group()
