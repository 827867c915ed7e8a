"""Full-rank Gaussian variational inference by natural gradient descent.

`torch_ngd.pyro`, `torch_ngd.sparse` and `torch_ngd.plot` need their extras, and are imported separately.
"""

from . import geometry
from ._base.errors import (
    CheckpointError,
    ConvergenceWarning,
    ImproperPosteriorError,
    NonFiniteError,
    PerformanceWarning,
)
from ._base.switches import set_fast_paths
from ._core.control.record import StepRecord
from ._core.integration.fast_path import Evaluation
from ._core.storage import former_modules as _former_modules
from ._function.fit import fit
from ._function.result import FitResult
from ._load import load
from ._optimizer import NGD
from ._refine.evidence import LogEvidence
from ._report.result import Result
from ._report.summary import Summary
from ._verdict.diagnosis import Diagnosis

_former_modules.register_former_modules(__name__)

__version__ = "0.1.0"

__all__ = [
    "NGD",
    "CheckpointError",
    "ConvergenceWarning",
    "Diagnosis",
    "Evaluation",
    "FitResult",
    "ImproperPosteriorError",
    "LogEvidence",
    "NonFiniteError",
    "PerformanceWarning",
    "Result",
    "StepRecord",
    "Summary",
    "fit",
    "geometry",
    "load",
    "set_fast_paths",
]
