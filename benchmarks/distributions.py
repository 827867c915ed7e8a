"""Pyro's own awkward distributions beside the same densities written by hand."""

import pyro
import pyro.distributions as dist
import torch
from pyro.infer.reparam import ProjectedNormalReparam, SymmetricStableReparam

from torch_ngd.pyro import fit

from .common import describe_machine, heading, median_time, row

ROWS = 200


def unknowns():
    return pyro.sample("v", dist.Normal(torch.zeros(3), 1.0).to_event(1))


def observe(family, y):
    def model():
        v = unknowns()
        with pyro.plate("rows", len(y)):
            pyro.sample("y", family(v), obs=y)

    return model


def by_hand(log_density):
    return lambda: pyro.factor("y", log_density(unknowns()).sum())


def multinomial():
    x = torch.randn(ROWS, 1)
    y = dist.Multinomial(9, logits=x * torch.arange(3)).sample()
    return observe(lambda v: dist.Multinomial(9, logits=x * v), y), by_hand(lambda v: (x * v).log_softmax(-1) * y)


def ordered_logistic():
    x, cuts = torch.randn(ROWS, 3), torch.tensor([-1.0, 0.0, 1.0])
    y, edges = dist.OrderedLogistic(x[:, 0], cuts).sample(), torch.tensor([-50.0, -1.0, 0.0, 1.0, 50.0])

    def log_density(v):
        return (edges - (x @ v)[:, None]).sigmoid().diff().gather(1, y[:, None]).log()

    return observe(lambda v: dist.OrderedLogistic(x @ v, cuts), y), by_hand(log_density)


def discrete_hmm():
    moves, places = 2 * torch.eye(3), 3 * torch.arange(3)
    y = dist.DiscreteHMM(torch.zeros(3), moves, dist.Normal(1.0 * places, 1.0), duration=128).sample((1,))

    def log_density(v):
        chain = moves.log_softmax(-1) + dist.Normal(v + places, 1.0).log_prob(y[0, :, None, None])
        while len(chain) > 1:
            chain = (chain[::2, :, :, None] + chain[1::2, None]).logsumexp(2)
        return chain.logsumexp((0, 1, 2))

    return observe(lambda v: dist.DiscreteHMM(torch.zeros(3), moves, dist.Normal(v + places, 1.0)), y), by_hand(
        log_density
    )


def gaussian_hmm():
    y, one = torch.randn(1, 64, 1).cumsum(1), torch.eye(1)
    times = torch.arange(1, 65)

    def family(v):
        start, step, noise = (
            dist.Normal(loc, sd).to_event(1)
            for loc, sd in ((0 * one[0], 1.0), (v[:1], v[1].exp()), (0 * one[0], v[2].exp()))
        )
        return dist.GaussianHMM(start, one, step, one, noise)

    def log_density(v):
        covariance = 1 + (2 * v[1]).exp() * torch.minimum(times[:, None], times) + (2 * v[2]).exp() * torch.eye(64)
        return dist.MultivariateNormal(v[0] * times, covariance).log_prob(y[0, :, 0])

    return observe(family, y), by_hand(log_density)


def projected_normal():
    seen = dist.Normal(torch.nn.functional.normalize(3 + torch.randn(8, 3), dim=-1), 0.3).sample()

    def model(built_in):
        centre = 3 + unknowns()
        with pyro.plate("rows", 8), pyro.poutine.reparam(config={"way": ProjectedNormalReparam()}):
            if built_in:
                way = pyro.sample("way", dist.ProjectedNormal(centre))
            else:
                way = centre + pyro.sample("noise", dist.Normal(torch.zeros(3), 1.0).to_event(1))
                way = way / way.norm(dim=-1, keepdim=True)
            pyro.sample("y", dist.Normal(way, 0.3).to_event(1), obs=seen)

    return (lambda: model(True)), (lambda: model(False))


def symmetric_stable():
    y, half = torch.randn(8), 0.75

    def model(built_in):
        loc = unknowns()[0]
        with pyro.plate("rows", 8), pyro.poutine.reparam(config={"y": SymmetricStableReparam()}):
            if built_in:
                return pyro.sample("y", dist.Stable(2 * half, 0.0, 1.0, loc), obs=y)
            angle = pyro.sample("angle", dist.Uniform(-torch.pi / 2, torch.pi / 2))
            wait, turned = pyro.sample("wait", dist.Exponential(1.0)), half * (angle + torch.pi / 2)
            mixing = turned.sin() / angle.cos() ** (1 / half) * ((turned - angle).cos() / wait) ** (1 / half - 1)
            return pyro.sample("seen", dist.Normal(loc, (2 * mixing).sqrt()), obs=y)

    return (lambda: model(True)), (lambda: model(False))


def main():
    torch.set_default_dtype(torch.float64)
    describe_machine()
    heading("Seconds a fit", ["distribution", "Pyro's", "by hand", "ratio"])
    for build in (multinomial, ordered_logistic, discrete_hmm, gaussian_hmm, projected_normal, symmetric_stable):
        torch.manual_seed(0)
        ours, theirs = (
            median_time(lambda model=model: [fit(model, seed=seed, progress=False) for seed in range(5)])[0] / 5
            for model in build()
        )
        row(build.__name__, ours, theirs, ours / theirs)


if __name__ == "__main__":
    main()
