"""Load the real models that lie beside a posteriordb clone, in `models/`. They are no part of the project."""

from __future__ import annotations

import importlib.util
import json
from functools import cache
from pathlib import Path
from types import SimpleNamespace

import numpy as np


@cache
def module(folder, name):
    spec = importlib.util.spec_from_file_location(name, Path(folder).resolve().parent / "models" / f"{name}.py")
    found = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(found)
    return found


def hard_names(folder):
    return [case.__name__ for case in module(folder, "hard").CASES]


def hard(folder, name, jax=False):
    """The model, for Pyro or for NumPyro. It takes no arguments."""
    models = module(folder, "hard")
    if not jax:
        return getattr(models, name)(models.PYRO)
    import jax.numpy as jnp
    import numpyro

    numpyro.enable_x64()
    array = lambda values: jnp.asarray(np.asarray(values, float))  # noqa: E731
    return getattr(models, name)(SimpleNamespace(ppl=numpyro, dist=numpyro.distributions, xp=jnp, arr=array))


def moments(folder, name):
    """By site, NUTS's `mean`, `std` and `ess`; None if there was no run."""
    return json.loads((Path(folder).resolve().parent / "models" / "nuts.json").read_text()).get(name)
