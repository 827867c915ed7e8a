"""The Pyro front end: `fit` in one call, or `AutoPrecisionNormal` and `PyroNGD` in an SVI loop."""

from .._base.errors import require as _require
from .._core.storage import former_modules as _former_modules

_require("pyro", "pyro")

from ._fit import fit  # noqa: E402
from ._fitting.guide import AutoPrecisionNormal  # noqa: E402
from ._fitting.optim import PyroNGD  # noqa: E402
from ._results.result import PyroResult  # noqa: E402

_former_modules.register_former_modules(__name__)

__all__ = ["AutoPrecisionNormal", "PyroNGD", "PyroResult", "fit"]
