"""Discovered sparsity: a long random walk against a banded solve."""

from pyro.infer.autoguide import AutoNormal

from torch_ngd.pyro import fit

from . import peers
from .common import describe_machine, heading, in_new_process, median_time, peak_gigabytes, row
from .models import structured


def warm_up():
    fit(structured.random_walk, (structured.random_walk_data(100),), sparse=True, progress=False)


def random_walk(count):
    warm_up()
    y = structured.random_walk_data(count)
    seconds, result = median_time(lambda: fit(structured.random_walk, (y,), sparse=True, seed=0, progress=False))
    peak, (mean, variance) = peak_gigabytes(), structured.random_walk_posterior(y)
    found = result.summary()["x"]
    error = max(float((found["mean"] - mean).abs().max()), float((found["sd"] ** 2 - variance).abs().max()))
    return seconds, seconds / peers.adam_step_seconds(structured.random_walk, (y,), AutoNormal), peak, error


def main():
    describe_machine()
    heading("Gaussian random walk", ["states", "seconds", "in AutoNormal Adam steps", "peak GB", "largest error"])
    for count in (10**4, 10**5):
        row(f"{count:,}", *in_new_process("sparse_pyro", "random_walk", count))


if __name__ == "__main__":
    main()
