"""What each rule of the step control earns: the reference posteriors with that rule taken out."""

import argparse
import math
import statistics
import warnings
from unittest import mock

import torch

from torch_ngd.pyro import fit

from .common import heading, row
from .models import hierarchies, posteriors
from .models.backend import pyro_backend

# Each rule, as the values of its constants that switch it off.
RULES = {
    "(none)": {},
    "sweeps": {"control.sweeps.MAX_SWEEPS": 0},
    "acceleration": {"control.acceleration.CONCAVITY": -math.inf},
    "strides through flat valleys": {"control.acceleration.CONCAVITY": 0.0, "control.acceleration.FLATTEST": 0.05},
    "stretch down walls": {"control.pace.MAX_REACH": 1.0},
    "damping an overshoot": {"control.pace.OVERSHOOT": math.inf},
    "caution after a failure": {"control.pace.CAUTIOUS_FLOOR": 0.0},
    "widening on negative curvature": {"algebra.dense.NEGATIVE_WIDENING": 1.0},
    "slack for cubature error": {"control.trial.SLACK_PER_UNKNOWN": 0.0},
    "looking up from a collapse": {"control.starting.LOOK_UP_STEPS": 10**9},
    "bounded narrowing": {"algebra.dense.MAX_NARROWING": 1e300},
    "staying wide when remote": {"algebra.dense.REMOTE": math.inf},
    "widening only along the way": {"algebra.dense.TRAVEL": 0.0},
    "centres nearer the origin": {"integration.objective.ARBITRARY_START": (math.inf, 0.5)},
}


def costs(problems, seeds):
    """The geometric mean and the most of the batches of points that a fit takes, and the fits that fail."""
    batches, failures = [], 0
    for (dtype, model, args), seed in ((problem, seed) for problem in problems for seed in range(seeds)):
        torch.set_default_dtype(dtype)
        try:
            result = fit(model, args, seed=seed, progress=False, max_steps=200)
        except ValueError:
            failures += 1
            continue
        failures += not result.converged
        batches.append(sum(record.evaluations / record.points for record in result.history))
    return statistics.geometric_mean(batches), max(batches), failures


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", help="the root of a posteriordb clone")
    parser.add_argument("--seeds", type=int, default=2)
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    problems = [
        (dtype, *source.load(options.folder, name, pyro_backend(dtype)))
        for source, names, dtype in (
            (posteriors, posteriors.NEAR_GAUSSIAN, torch.float32),
            (posteriors, posteriors.POSTERIORS, torch.float64),
            (hierarchies, ["radon_intercept_centred", "seeds", "rats", "eight_schools_centred"], torch.float64),
        )
        for name in names
    ]
    columns = ["without", "batches", "most", "failures", "batches, scales unknown", "most", "failures"]
    heading("As in Pyro; and as in the other front ends, which do not know the scales", columns)
    for rule, constants in RULES.items():
        patches = [mock.patch(f"torch_ngd._core.{name}", value) for name, value in constants.items()]
        for patch in patches:
            patch.start()
        swept = costs(problems, options.seeds)
        mock.patch("torch_ngd.pyro._model.sites.Layout.scales", lambda *_: None).start()
        row(rule, *swept, *costs(problems, options.seeds))
        mock.patch.stopall()


if __name__ == "__main__":
    main()
