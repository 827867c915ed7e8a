"""Large models with a second mode that matters, each started in the worse one: is the result right, or flagged?"""

import argparse
import warnings

import pyro
import pyro.distributions as dist
import torch
from pyro.infer.autoguide import init_to_value

from torch_ngd.pyro import fit

from .common import heading, row, timed


def _uniform(low, high):
    return low + (high - low) * float(torch.rand(()))


def _levels(count):
    spread = pyro.sample("spread", dist.HalfCauchy(1.0))
    with pyro.plate("groups", count):
        return pyro.sample("level", dist.Normal(0.0, spread))


def frequency():
    """Each returns a model, its start, and a test of its summary."""
    truth, who, time = _uniform(1, 5), torch.arange(300).repeat(20), _uniform(5, 40) * torch.rand(6000)
    y = torch.randn(300)[who] + (truth * time + 1).sin() + torch.randn(6000)

    def model():
        angle = time * pyro.sample("frequency", dist.LogNormal(0.8, 0.5))
        even, odd = (pyro.sample(name, dist.Normal(0.0, 2.0)) for name in ("even", "odd"))
        mean = _levels(300)[who] + even * angle.cos() + odd * angle.sin()
        pyro.sample("y", dist.Normal(mean, 1.0).to_event(1), obs=y)

    return model, {"frequency": 6 - truth}, lambda found: abs(found["frequency"]["mean"] - truth) < 0.05


def offset():
    truth = _uniform(400, 3000)
    y = truth + torch.randn(400, 1) + torch.randn(400, 30)

    def model():
        mean = pyro.sample("mean", dist.Normal(0.0, 5.0)) + _levels(400)
        pyro.sample("y", dist.Normal(mean[:, None], 1.0).to_event(2), obs=y)

    return model, {"mean": truth, "spread": 1.0}, lambda found: found["spread"]["mean"] > truth / 2


def split_group():
    y, half = 4 * torch.randn(500, 1) + 0.4 * torch.randn(500, 6), _uniform(2, 6)
    y[3] = half * torch.tensor([-1.0, 1]).repeat(3)

    def model():
        pyro.sample("y", dist.StudentT(4.0, _levels(500)[:, None], 0.4).to_event(2), obs=y)

    return model, {"spread": 4.0}, lambda found: abs(found["level"]["sd"][3] / half - 1) < 0.2


def peak():
    truth, who, time = _uniform(-4, 4), torch.arange(300).repeat(20), 10 * torch.rand(6000) - 5
    other = truth - 4 * (1 if truth > 0 else -1)
    y = torch.randn(300)[who] + (-8 * (time - truth) ** 2).exp() + 0.7 * (-8 * (time - other) ** 2).exp()
    y = y + torch.randn(6000)

    def model():
        bump = (-8 * (time - pyro.sample("place", dist.Normal(0.0, 3.0))) ** 2).exp()
        mean = _levels(300)[who] + pyro.sample("height", dist.Normal(0.0, 2.0)) * bump
        pyro.sample("y", dist.Normal(mean, 1.0).to_event(1), obs=y)

    return model, {"place": other, "height": 0.7}, lambda found: abs(found["place"]["mean"] - truth) < 0.2


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--each", type=int, default=5)
    options = parser.parse_args()
    torch.set_default_dtype(torch.float64)
    warnings.simplefilter("ignore")
    heading(f"{options.each} of each kind", ["kind", "right", "flagged", "wrong and called reliable", "seconds each"])
    for kind in (frequency, offset, split_group, peak):
        outcomes, total = [], 0.0
        for seed in range(options.each):
            torch.manual_seed(seed)
            model, start, is_right = kind()
            start = init_to_value(values={name: torch.tensor(value) for name, value in start.items()})
            result = fit(model, seed=seed, progress=False, init_loc_fn=start)
            seconds, better = timed(lambda result=result: result.refine(progress=False))
            outcomes.append(1 if not better.diagnose().reliable else 0 if is_right(better.summary()) else 2)
            total += seconds
        row(kind.__name__, *map(outcomes.count, range(3)), total / options.each)


if __name__ == "__main__":
    main()
