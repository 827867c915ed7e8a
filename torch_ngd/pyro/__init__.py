"""The Pyro front end: `fit` in one call, or `AutoPrecisionNormal` and `PyroNGD` in an SVI loop."""

from .._core.errors import require as _require

_require("pyro", "pyro")

from ._fit import fit  # noqa: E402
from ._guide import AutoPrecisionNormal  # noqa: E402
from ._optim import PyroNGD  # noqa: E402
from ._result import PyroResult  # noqa: E402

__all__ = ["AutoPrecisionNormal", "PyroNGD", "PyroResult", "fit"]
