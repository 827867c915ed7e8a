"""The errors and warnings that a caller may want to catch."""

import contextlib
import importlib
import os
import sys
import warnings
from types import FrameType, ModuleType


class NonFiniteError(ValueError):
    """The potential or its derivatives are NaN or infinite, and no smaller step or scale avoids it."""


class ImproperPosteriorError(ValueError):
    """Nothing holds the posterior in some direction."""


class CheckpointError(ValueError):
    """A saved file or state is damaged, too new, or belongs to another model."""


class ChangedError(ValueError):
    """A result's model, or its data, are no longer those that it was fitted to."""


class ConvergenceWarning(UserWarning):
    """The result may not be the best Gaussian."""


class PerformanceWarning(UserWarning):
    """The result is right, but was reached in a slower way than usual."""


_PACKAGE = os.path.dirname(os.path.dirname(__file__)) + os.sep


def warn(message: str, category: type[Warning]) -> None:
    """Warn at the first caller outside this package."""
    level = 1
    frame: FrameType | None = sys._getframe()
    while frame is not None and frame.f_code.co_filename.startswith((_PACKAGE, contextlib.__file__)):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def first_line(error: Exception) -> str:
    """Enough of an error's message to quote in a warning."""
    return str(error).strip().split("\n")[0][:200]


def require(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or name the extra that installs it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f'This needs {module}. Install the [{extra}] extra: pip install ".[{extra}]" in a clone of torch-ngd.'
        ) from error
