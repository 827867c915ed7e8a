"""What 64 gradients cost: from the native kernel, from the program in torch, and in JAX.

Each figure comes from a new process, with the given number of threads.
"""

import argparse
import json
import os
import statistics
import subprocess
import sys
import time
import warnings
from pathlib import Path

import torch

from torch_ngd.pyro import fit

from .common import describe_machine, heading, row, timed
from .models import catalogue, hard, hierarchies

POINTS = 64


NAMES = [*hard.MODELS, *hierarchies.SMALL, hierarchies.LOTKA_VOLTERRA]


def milliseconds(action):
    """The best of five runs of 0.1 s."""
    repeats = max(1, int(0.1 / min(timed(action)[0] for _ in range(3))))
    return 1e3 * min(timed(lambda: [action() for _ in range(repeats)])[0] for _ in range(5)) / repeats


def _potential(folder, name):

    result = fit(catalogue.for_pyro(name, folder), max_steps=1, seed=0, progress=False)
    return result._potential, result.loc + 0.01 * torch.randn(POINTS, len(result.loc))


def ours(folder, name):
    from torch_ngd._core.integration.fast_path import TORCH

    potential, points = _potential(folder, name)
    potential.forget()

    def task():
        preparing = timed(lambda: potential.gradients(points))[0]
        in_torch = potential.fast_path._prepared(TORCH, True, points)
        replayed = milliseconds(lambda: [in_torch(chunk) for chunk in points.split(in_torch.chunk)])
        return preparing, milliseconds(lambda: potential.gradients(points)), replayed

    figures = potential.fast_path.run(task, lambda _: points, spent=1e12)
    assert potential.fast_path.evaluation.path == "native"
    return figures


def in_jax(folder, name):
    import jax
    from jax.flatten_util import ravel_pytree
    from numpyro.infer.util import initialize_model

    found = initialize_model(jax.random.PRNGKey(0), catalogue.for_nuts(name, folder, centred=True))
    flat, unravel = ravel_pytree(found.param_info.z)
    gradients = jax.jit(jax.vmap(jax.value_and_grad(lambda point: found.potential_fn(unravel(point)))))
    points = 0.1 * flat + 0.01 * jax.random.normal(jax.random.PRNGKey(1), (POINTS, len(flat)))
    return milliseconds(lambda: jax.block_until_ready(gradients(points)))


def leapfrog(folder, name):
    """Milliseconds for one gradient of all the chains, and for one step of a trajectory of ten."""
    from torch_ngd._chains.dynamics import Dynamics
    from torch_ngd._chains.metric import Metric

    result = fit(catalogue.for_pyro(name, folder), seed=0, progress=False)
    potential, gaussian = result._potential, result._gaussian
    dynamics, noise = Dynamics(potential, Metric(gaussian.precision)), torch.randn(POINTS, len(gaussian.loc))

    def task():
        start, steps = dynamics.at(gaussian.at(noise)), torch.full((POINTS, 1), 0.01)
        step = milliseconds(lambda: dynamics.trajectory(start, noise, steps, 10)) / 10
        return milliseconds(lambda: potential.gradients(start.point)), step

    return potential.fast_path.run(task, lambda _: None, spent=1e12)


def unrolled(folder, steps):
    """Seconds to prepare a recurrence of five operations a step, and milliseconds of plain and of native gradients."""
    from torch_ngd._core.integration.potential import Potential

    def recurrence(x):
        state, rate = x[:2], x[2:]
        for _ in range(steps):
            state = state + 1e-4 * (rate * state.flip(0)).sin()
        return state @ state

    potential, points = Potential(recurrence, torch.float64), torch.randn(POINTS, 4)
    plain = 1e3 * timed(lambda: potential.gradients(points))[0]

    def task():
        return timed(lambda: potential.gradients(points))[0], plain, milliseconds(lambda: potential.gradients(points))

    return potential.fast_path.run(task, lambda _: None, spent=1e12)


def apart(function, folder, argument, threads):
    """In a new process that is held to that many cores."""
    cores = sorted(os.sched_getaffinity(0))[:threads]
    program = (
        f"import os; os.sched_setaffinity(0, {cores});"
        f"import benchmarks.kernels as m; m._print({function!r}, {folder!r}, {argument!r}, {threads})"
    )
    output = subprocess.check_output([sys.executable, "-c", program], text=True, cwd=Path(__file__).parents[1])
    return json.loads(output.splitlines()[-1])


def _print(function, folder, argument, threads):
    warnings.simplefilter("ignore")
    torch.set_default_dtype(torch.float64)
    torch.set_num_threads(threads)
    print(json.dumps(globals()[function](folder, argument)))


def gradient_table(folder, threads):
    columns = ["model", "native", "in torch", "JAX", "JAX / native", "seconds to prepare"]
    heading(f"Milliseconds for {POINTS} gradients, on {threads} thread(s)", columns)
    rows = []
    for name in NAMES:
        preparing, native, replayed = apart("ours", folder, name, threads)
        jitted = apart("in_jax", folder, name, threads)
        rows.append((jitted / native, preparing))
        row(name.split("-")[-1], native, replayed, jitted, *rows[-1])
    row("median", "", "", "", *map(statistics.median, zip(*rows, strict=True)))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", help="the root of a posteriordb clone")
    parser.add_argument("--threads", type=int, nargs="+", default=[1, 2])
    options = parser.parse_args()
    folder, began = os.path.abspath(options.folder), time.monotonic()
    describe_machine()
    for threads in options.threads:
        gradient_table(folder, threads)
    if 1 in options.threads:
        single_thread_tables(folder)
    print(f"\nThis took {time.monotonic() - began:.0f} s.")


def single_thread_tables(folder):
    heading("Milliseconds in the chains", ["model", "a gradient", "a whole leapfrog step"])
    for name in hierarchies.SMALL:
        row(name, *apart("leapfrog", folder, name, 1))
    heading("An unrolled recurrence", ["operations", "seconds to prepare", "plain ms", "native ms"])
    for steps in (1000, 10_000):
        row(f"{5 * steps:,}", *apart("unrolled", folder, steps, 1))


if __name__ == "__main__":
    main()
