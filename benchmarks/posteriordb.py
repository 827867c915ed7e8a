"""Time to accuracy on the reference posteriors, beside Pyro and NumPyro."""

import argparse
import math
import statistics

import torch

from torch_ngd.pyro import fit

from . import peers
from .common import describe_machine, heading, row, timed
from .models import posteriors
from .models.backend import numpyro_backend

PEERS = ["Pyro Adam", "Pyro Laplace", "NumPyro SVI", "NumPyro SVI, compiled", "NUTS", "NUTS, compiled"]


def measure(folder, name, steps, with_peers):
    model, args = posteriors.load(folder, name)
    reference = posteriors.Reference.of_draws(folder, name)
    limits = (0.1, 0.15) if name in posteriors.NEAR_GAUSSIAN else (0.25, 0.25)

    def accurate(samples):
        return all(error <= limit for error, limit in zip(reference.errors(samples), limits, strict=True))

    runs, step_times = [], []
    for seed in range(10):
        runs.append(timed(lambda seed=seed: fit(model, args, seed=seed, progress=False)))
        step_times.append(peers.adam_step_seconds(model, args, steps=10))
    errors = [
        max(column) for column in zip(*(reference.errors(r.sample(200_000, seed=0)) for _, r in runs), strict=True)
    ]
    seconds = statistics.median(seconds for seconds, _ in runs)
    found = {"errors": errors, "torch-ngd": seconds, "Adam steps": seconds / statistics.median(step_times)}
    found["accurate"] = all(error <= limit for error, limit in zip(errors, limits, strict=True))
    times = [math.inf] * len(PEERS)
    if with_peers:
        in_jax = posteriors.load(folder, name, numpyro_backend())
        times = [
            peers.pyro_svi(model, args, accurate, steps),
            peers.pyro_svi(model, args, accurate, steps // 4, laplace=True),
            *peers.numpyro_svi(*in_jax, accurate, 10 * steps),
            *peers.numpyro_nuts(*in_jax, accurate),
        ]
    return found | dict(zip(PEERS, times, strict=True))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", help="the root of a posteriordb clone")
    parser.add_argument("--only", default="", help="run the posteriors whose names contain this")
    parser.add_argument("--steps", type=int, default=4000, help="Pyro's Adam steps; NumPyro gets ten times as many")
    parser.add_argument("--no-peers", action="store_true")
    options = parser.parse_args()
    torch.set_default_dtype(torch.float64)
    describe_machine()
    columns = ["torch-ngd", "Adam steps", *PEERS]
    heading("Seconds to accuracy", ["posterior", "mean error", "spread error", *columns])
    results = {}
    for name in (name for name in posteriors.POSTERIORS if options.only in name):
        found = results[name] = measure(options.folder, name, options.steps, not options.no_peers)
        row(name.split("-")[1], *(f"{error:.2f}" for error in found["errors"]), *(found[column] for column in columns))
    print(f"\nA fit costs a median of {statistics.median(r['Adam steps'] for r in results.values()):.1f} Adam steps.")
    heading("Where both reach the accuracy", ["peer", "posteriors", "median of its time over ours"])
    for peer in PEERS:
        ratios = [r[peer] / r["torch-ngd"] for r in results.values() if r["accurate"] and r[peer] < math.inf]
        row(peer, len(ratios), statistics.median(ratios) if ratios else None)


if __name__ == "__main__":
    main()
