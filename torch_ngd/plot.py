"""Pictures of a fit. Needs the [plot] extra."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from ._base.arguments import check_count, check_positive
from ._base.errors import require
from ._report.result import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from .sparse import GraphResult

__all__ = ["convergence", "trajectory"]


def _axes(ax: Axes | None) -> Axes:
    return require("matplotlib.pyplot", "plot").subplots()[1] if ax is None else ax


def convergence(result: Result, ax: Axes | None = None, **style: Any) -> Axes:
    """Plot how far each step's loss lies from the last one's. `style` goes to `ax.plot`."""
    if not result.steps:
        raise ValueError("The result has no completed step to plot.")
    ax, losses = _axes(ax), np.array(result.losses)
    ax.plot(np.arange(1, len(losses) + 1), np.abs(losses - losses[-1]), **{"marker": ".", **style})
    ax.set_yscale("symlog", linthresh=0.01)
    ax.locator_params("x", integer=True)
    ax.set(xlabel="step", ylabel="|loss − final loss|")
    return ax


def trajectory(
    result: GraphResult,
    name: str,
    ax: Axes | None = None,
    *,
    components: tuple[int, int] = (0, 1),
    every: int | None = None,
    sds: float = 3.0,
    color: Any = "C0",
) -> Axes:
    """Plot the means of a graph's variables as a path, with covariance ellipses of `sds` standard deviations.

    There is an ellipse at `every`-th variable; by default about fifty in all.
    """
    means, chosen = result.mean(name).cpu().numpy(), list(components)
    if len(set(chosen)) != 2 or not all(0 <= component < means.shape[1] for component in chosen):
        raise ValueError(f"components must be two of the {means.shape[1]} components of {name!r}, not {components}.")
    every = max(1, len(means) // 50) if every is None else every
    check_count("every", every)
    check_positive("sds", sds)
    ax, ellipse = _axes(ax), require("matplotlib.patches", "plot").Ellipse
    ax.plot(*means[:, chosen].T, color=color, linewidth=0.8, label=name)
    variances, axes = np.linalg.eigh(result.covariance(name).cpu().numpy()[::every][:, chosen][:, :, chosen])
    for centre, lengths, vectors in zip(means[::every, chosen], 2 * sds * np.sqrt(variances), axes, strict=True):
        angle = np.degrees(np.arctan2(vectors[1, 0], vectors[0, 0]))
        ax.add_patch(ellipse(centre, *lengths, angle=angle, color=color, alpha=0.25))
    ax.set_aspect("equal", adjustable="datalim")
    return ax
