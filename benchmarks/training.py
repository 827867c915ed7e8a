"""Training loops: a large dense fit, the vectorised closure, and minibatches beside Adam."""

import math
import warnings

import torch
from torch import nn

import torch_ngd

from .common import describe_machine, heading, in_new_process, median_time, peak_gigabytes, row, timed

BATCH = 500


def logistic_data(rows, scales):
    torch.manual_seed(0)
    x = torch.randn(rows, len(scales)).mul_(scales)
    return x, torch.bernoulli((x @ (torch.randn(len(scales)) / scales) * 1.5 / len(scales) ** 0.5).sigmoid())


def logistic_potential(beta, x, y, rows):
    return rows * nn.functional.binary_cross_entropy_with_logits(x @ beta, y) + beta @ beta / 200


def large_regression():
    import pyro
    import pyro.distributions as dist

    from torch_ngd.pyro import fit

    def model(x, y):
        beta = pyro.sample("beta", dist.Normal(torch.zeros(1000), 1.0).to_event(1))
        pyro.sample("y", dist.Bernoulli(logits=x @ beta).to_event(1), obs=y)

    data = logistic_data(10_000, torch.ones(1000))
    seconds, result = timed(lambda: fit(model, data, seed=0, progress=False))
    return result.converged, result.steps, seconds, peak_gigabytes()


def closure_seconds(vectorised):
    torch.manual_seed(0)
    net, x = nn.Sequential(nn.Linear(4, 16), nn.Tanh(), nn.Linear(16, 1)), torch.randn(64, 4)
    optimizer = torch_ngd.NGD(net.parameters())

    def closure():
        loss = (net(x)[:, 0] - x[:, 0].sin()).square().sum() + sum(p.square().sum() for p in net.parameters()) / 2
        if not vectorised:
            loss.item()
        return loss

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", torch_ngd.PerformanceWarning)
        return timed(lambda: [optimizer.step(closure) for _ in range(10)])[0]


def passes_to_accuracy(step, moments, exact, rows, passes):
    """Shuffled passes, and their seconds, until the mean is within 1 sd and the spread within 0.15."""
    seconds = 0.0
    for count in range(1, passes + 1):
        seconds += timed(lambda: [step(batch) for batch in torch.randperm(rows).split(BATCH)])[0]
        loc, sd = moments()
        if ((loc - exact[0]) / exact[1]).abs().max() < 1 and (sd / exact[1]).log().abs().max() <= 0.15:
            return count, seconds
    return math.inf, math.inf


def with_ngd(x, y):
    beta = torch.zeros(x.shape[1], requires_grad=True)
    optimizer = torch_ngd.NGD([beta], stochastic=True)

    def step(batch):
        rows = x[batch], y[batch]
        optimizer.step(lambda: logistic_potential(beta, *rows, len(x)))

    return step, lambda: (optimizer.posterior().loc, optimizer.posterior().stddev)


def with_adam(x, y, rate, passes):
    """The same Gaussian by reparameterised gradients, with a row scale and a unit triangle as Pyro has them."""
    dim = x.shape[1]
    loc, log_sd, lower = (nn.Parameter(t) for t in (torch.zeros(dim), torch.full((dim,), -2.3), torch.zeros(dim, dim)))
    optimizer = torch.optim.Adam([loc, log_sd, lower], rate, (0.9, 0.99))
    schedule = torch.optim.lr_scheduler.ExponentialLR(optimizer, 0.003 ** (BATCH / len(x) / passes))

    def root():
        return log_sd.exp()[:, None] * (lower.tril(-1) + torch.eye(dim))

    def step(batch):
        optimizer.zero_grad()
        # Antithetic draws keep the batch's noise out of the scales' gradient.
        offset, rows = root() @ torch.randn(dim), (x[batch], y[batch], len(x))
        (
            (logistic_potential(loc + offset, *rows) + logistic_potential(loc - offset, *rows)) / 2 - log_sd.sum()
        ).backward()
        optimizer.step()
        schedule.step()

    return step, lambda: (loc.detach(), root().detach().norm(dim=1))


def minibatch_memory(rows):
    x, y = logistic_data(rows, torch.ones(20))
    step, before = with_ngd(x, y)[0], peak_gigabytes()
    for start in range(0, 50 * BATCH, BATCH):
        step(slice(start, start + BATCH))
    return peak_gigabytes() - before


def main():
    describe_machine()
    heading(
        "Logistic regression, 1,000 coefficients and 10,000 rows, float32", ["converged", "steps", "seconds", "peak GB"]
    )
    row(*in_new_process("training", "large_regression"))

    heading("Ten steps on an MLP of 97 weights", ["vectorised seconds", "loop seconds", "ratio"])
    fast, slow = (median_time(lambda flag=flag: closure_seconds(flag))[0] for flag in (True, False))
    row(fast, slow, slow / fast)

    x, y = logistic_data(50_000, torch.logspace(-1, 1, 20))
    full = torch_ngd.fit(lambda beta: logistic_potential(beta, x, y, len(x)), torch.zeros(20), seed=0, progress=False)
    exact = full.loc, full.covariance.diagonal().sqrt()
    heading("Logistic regression, 50,000 rows in batches of 1%, to the full-batch fit", ["method", "passes", "seconds"])
    row("NGD(stochastic=True)", *passes_to_accuracy(*with_ngd(x, y), exact, len(x), 30))
    trials = {
        f"Adam, best of 12: lr {rate}, decayed over {passes} passes": passes_to_accuracy(
            *with_adam(x, y, rate, passes), exact, len(x), passes
        )
        for rate in (0.3, 0.1, 0.03, 0.01)
        for passes in (5, 15, 45)
    }
    best = min(trials, key=trials.get)
    row(best, *trials[best])

    heading("Growth of peak memory over 50 minibatch steps", ["rows", "GB"])
    for rows in (50_000, 5_000_000):
        row(f"{rows:,}", round(in_new_process("training", "minibatch_memory", rows), 2))


if __name__ == "__main__":
    main()
