"""Whole networks: a Gaussian posterior with a Kronecker-factored precision for each layer."""

from ._fit import fit
from ._optimizer import KroneckerNGD
from ._result import NetworkResult

__all__ = ["KroneckerNGD", "NetworkResult", "fit"]
