import gc
import os
from pathlib import Path

import pyro
import pytest
import torch

import torch_ngd

SHARED = Path(os.environ.get("TORCH_NGD_REFERENCES", Path(__file__).resolve().parents[2] / "shared"))
# The tests run in parallel processes.
torch.set_num_threads(1)


def pytest_collection_finish():
    gc.freeze()  # Otherwise every full collection walks through all that the libraries hold.
    gc.set_threshold(20_000)


@pytest.fixture(autouse=True)
def clean_globals():
    """Each test starts seeded, in float64, with an empty param store."""
    pyro.clear_param_store()
    torch.manual_seed(0)
    torch.set_default_dtype(torch.float64)
    yield
    torch.set_default_dtype(torch.float32)


@pytest.fixture
def plainly():
    with torch_ngd.set_fast_paths(False):
        yield


def _reference(name):
    if not (SHARED / name).exists():
        pytest.skip(f"needs {name} in the folder that TORCH_NGD_REFERENCES names; it is not part of the project")
    return SHARED / name


@pytest.fixture
def posteriordb():
    return _reference("posteriordb")


@pytest.fixture
def hierarchies_reference():
    return _reference("hierarchies_nuts.json")


@pytest.fixture
def volatility_reference():
    return _reference("sp500_volatility_nuts.json")
