"""What 64 gradients cost: from the native kernel, from the program in torch, from another checkout, and in JAX.

Each figure comes from a new process, with the given number of threads. `--against` names a checkout of commit 5106be9,
whose tape is then measured too, as are its fits of the small posteriors.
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

from . import hierarchies, posteriors, real
from .common import describe_machine, heading, row, timed

POINTS = 64


def names(folder):
    return [*real.hard_names(folder), *hierarchies.SMALL, hierarchies.LOTKA_VOLTERRA]


def load(folder, name, jax=False):
    if name in hierarchies.MODELS:
        return hierarchies.load(folder, name, posteriors.numpyro_backend() if jax else None)
    return real.hard(folder, name, jax), ()


def milliseconds(action):
    """The best of five runs of 0.1 s."""
    repeats = max(1, int(0.1 / min(timed(action)[0] for _ in range(3))))
    return 1e3 * min(timed(lambda: [action() for _ in range(repeats)])[0] for _ in range(5)) / repeats


def _potential(folder, name):
    from torch_ngd.pyro import fit

    result = fit(*load(folder, name), max_steps=1, seed=0, progress=False)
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


def tape(folder, name):
    potential, points = _potential(folder, name)
    with potential.unchanging(long=True):
        for _ in range(12):
            potential.gradients(points + 0.001 * torch.randn_like(points))
        return milliseconds(lambda: potential.gradients(points))


def in_jax(folder, name):
    import jax
    from jax.flatten_util import ravel_pytree
    from numpyro.infer.util import initialize_model

    model, args = load(folder, name, jax=True)
    found = initialize_model(jax.random.PRNGKey(0), model, model_args=args)
    flat, unravel = ravel_pytree(found.param_info.z)
    gradients = jax.jit(jax.vmap(jax.value_and_grad(lambda point: found.potential_fn(unravel(point)))))
    points = 0.1 * flat + 0.01 * jax.random.normal(jax.random.PRNGKey(1), (POINTS, len(flat)))
    return milliseconds(lambda: jax.block_until_ready(gradients(points)))


def fits(folder, name):
    """The first fit of this process, and the median of ten more, in milliseconds."""
    from torch_ngd.pyro import fit

    model, args = posteriors.load(folder, name)
    seconds = [timed(lambda seed=seed: fit(model, args, seed=seed, progress=False))[0] for seed in range(11)]
    return 1e3 * seconds[0], 1e3 * statistics.median(seconds[1:])


def leapfrog(folder, name):
    """Milliseconds for one gradient of all the chains, and for one step of a trajectory of ten."""
    from torch_ngd._chains.dynamics import Dynamics
    from torch_ngd._chains.metric import Metric
    from torch_ngd.pyro import fit

    result = fit(*load(folder, name), seed=0, progress=False)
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


def apart(function, folder, argument, threads, checkout=None):
    """In a new process that is held to that many cores, and imports the package from `checkout`."""
    cores = sorted(os.sched_getaffinity(0))[:threads]
    program = (
        f"import os, sys; os.sched_setaffinity(0, {cores}); sys.path.insert(0, {checkout or '.'!r}); import torch_ngd;"
        f"sys.path.pop(0); import benchmarks.kernels as m; m._print({function!r}, {folder!r}, {argument!r}, {threads})"
    )
    output = subprocess.check_output([sys.executable, "-c", program], text=True, cwd=Path(__file__).parents[1])
    return json.loads(output.splitlines()[-1])


def _print(function, folder, argument, threads):
    warnings.simplefilter("ignore")
    torch.set_default_dtype(torch.float64)
    torch.set_num_threads(threads)
    print(json.dumps(globals()[function](folder, argument)))


def gradient_table(folder, against, threads):
    columns = ["model", "native", "in torch", "tape", "JAX", "tape / native", "JAX / native", "seconds to prepare"]
    heading(f"Milliseconds for {POINTS} gradients, on {threads} thread(s)", columns)
    rows = []
    for name in names(folder):
        preparing, native, replayed = apart("ours", folder, name, threads)
        taped = apart("tape", folder, name, threads, against) if against else float("inf")
        jitted = apart("in_jax", folder, name, threads)
        rows.append((taped / native, jitted / native, preparing))
        row(name.split("-")[-1], native, replayed, taped, jitted, *rows[-1])
    row("median", "", "", "", "", *map(statistics.median, zip(*rows, strict=True)))


def fit_table(folder, against, threads, repeats):
    heading("Milliseconds to fit", ["posterior", "first fit", "at 5106be9", "later fits", "at 5106be9"])
    for name in posteriors.POSTERIORS:
        runs = [[apart("fits", folder, name, threads, each) for each in (None, against)] for _ in range(repeats)]
        row(name.split("-")[-1], *(min(run[side][kind] for run in runs) for kind in (0, 1) for side in (0, 1)))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", help="the root of a posteriordb clone, with `models/` beside it")
    parser.add_argument("--against", help="a checkout of commit 5106be9")
    parser.add_argument("--threads", type=int, nargs="+", default=[1, 2])
    parser.add_argument("--repeats", type=int, default=2, help="of each process in the table of fits")
    options = parser.parse_args()
    folder, began = os.path.abspath(options.folder), time.monotonic()
    describe_machine()
    for threads in options.threads:
        gradient_table(folder, options.against, threads)
        if options.against and options.repeats:
            fit_table(folder, options.against, threads, options.repeats)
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
