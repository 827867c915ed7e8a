"""Any model by its name, as a function of no arguments: as a user writes it for Pyro, or as NUTS samples it best."""

from functools import partial

import torch

from . import bespoke, hard, hierarchies, kinds, made_up, mixed, structured
from .backend import numpyro_backend, pyro_backend
from .posteriors import read_data

_BUILDERS = bespoke.MODELS | kinds.MODELS | hard.MODELS
_POSTERIORDB_DATA = {
    "ovarian_horseshoe": "ovarian",
    "downloads_prophet": "rstan_downloads",
    "butterfly_occupancy": "butterfly",
    "science_graded_response": "science_irt",
}


# Its basis functions are collinear, so NUTS needs a dense mass matrix.
COLLINEAR = ("births_gp",)


def _built(name, backend, posteriordb, centred):
    if name in mixed.STUDIES:
        return mixed.STUDIES[name].model(backend, centred)
    if name in _POSTERIORDB_DATA:
        return _BUILDERS[name](backend, read_data(posteriordb, _POSTERIORDB_DATA[name]))
    if name in _BUILDERS:
        return _BUILDERS[name](backend)
    load = partial(hierarchies.load, posteriordb) if name in hierarchies.MODELS else made_up.load
    model, args = load(name, backend, centred)
    return partial(model, *args)


def for_pyro(name, posteriordb=None, centred=True):
    """In torch's default dtype. Only the hierarchies have a form that is not `centred`."""
    if name == "volatility":
        return partial(structured.volatility, structured.sp500())
    return _built(name, pyro_backend(torch.get_default_dtype()), posteriordb, centred)


def for_nuts(name, posteriordb=None, centred=None):
    backend = numpyro_backend()
    if name == "volatility":
        return partial(structured.numpyro_volatility, structured.sp500().numpy())
    return _built(name, backend, posteriordb, centred)
