"""The options that all front ends share, checked once."""

from __future__ import annotations

from dataclasses import dataclass, fields
from typing import Any

from .._base.arguments import check_choice, check_count, check_positive

CURVATURES = ("gradient", "hessian", "value")
CUBATURES = ("qmc", "spherical", "gauss_hermite")
PARAMETERIZATIONS = ("hybrid", "canonical", "natural")
# In sds: a third of the error that the cubature may leave.
DEFAULT_TOLERANCE = 0.01
ORDERS = ("precision_first", "mean_first")


@dataclass(frozen=True)
class Options:
    """How to step. `docs/interface.md` explains each option."""

    lr: float = 1.0
    curvature: str = "gradient"
    cubature: str | None = None
    points: int | None = None
    line_search: bool = True
    stochastic: bool | None = None
    parameterization: str = "hybrid"
    order: str = "precision_first"
    tolerance: float | None = None

    def __post_init__(self) -> None:
        check_positive("lr", self.lr, most=1.0)
        if self.tolerance is not None:
            check_positive("tolerance", self.tolerance)
        check_choice("curvature", self.curvature, CURVATURES)
        check_choice("parameterization", self.parameterization, PARAMETERIZATIONS)
        check_choice("order", self.order, ORDERS)
        if self.cubature is not None:
            check_choice("cubature", self.cubature, CUBATURES)
        if self.points is not None:
            check_count("points", self.points)
        if not isinstance(self.line_search, bool):
            raise ValueError(f"line_search must be True or False, not {self.line_search!r}.")
        if not isinstance(self.stochastic, bool | None):
            raise ValueError(f"stochastic must be True or False, not {self.stochastic!r}.")
        if self.order == "mean_first" and self.parameterization != "hybrid":
            raise ValueError("order='mean_first' belongs to parameterization='hybrid'; drop one of the two.")
        if self.cubature == "spherical" and self.points is not None:
            raise ValueError("cubature='spherical' always has 2D points; drop points, or use cubature='qmc'.")
        self._check_degree()

    @property
    def closeness(self) -> float:
        """How near to its rule's optimum a fit must come, in sds."""
        return self.tolerance or DEFAULT_TOLERANCE

    @property
    def is_default_update(self) -> bool:
        """Whether steps are searched, on all the data, and move the mean with the new precision."""
        newton = self.parameterization != "canonical" and self.order == "precision_first"
        return newton and self.line_search and not self.stochastic

    def _check_degree(self) -> None:
        """A rule must integrate a quadratic φ exactly, after the estimator has multiplied it by ε or εεᵀ."""
        if self.cubature == "spherical":
            degree = 3
        elif self.cubature == "gauss_hermite" and self.points is not None:
            degree = 2 * self.points - 1
        else:
            return
        needed = 4 if self.curvature == "value" else 2
        if degree < needed:
            raise ValueError(
                f"cubature={self.cubature!r} has degree {degree} here, and curvature={self.curvature!r} "
                f"needs degree {needed}. Use cubature='gauss_hermite' with points=3 or more, or the default."
            )

    @classmethod
    def parse(cls, given: dict[str, Any]) -> Options:
        known = [field.name for field in fields(cls)]
        for name in given:
            if name not in known:
                raise TypeError(f"Unknown option {name!r}. The options are {', '.join(known)}.")
        return cls(**given)
