"""The table of posterior means, sds and quantiles."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from html import escape
from itertools import islice, product
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._base.errors import require
from .._core.integration.cubature import gauss_hermite
from .record import Record

Statistics = dict[str, Tensor]
# About a screen.
PRINTED_ROWS = 60
# A normal has these quantiles an sd from its mean. A tail rules an sd of this many times half their distance.
BULK, HEAVY = (0.158655, 0.841345), 2.0


def check_quantiles(quantiles: Sequence[float] | Tensor) -> Tensor:
    levels = torch.as_tensor(quantiles, dtype=torch.float64, device="cpu")
    if levels.dim() != 1 or not len(levels) or not bool(((levels > 0) & (levels < 1)).all()):
        raise ValueError(f"quantiles must be a list of numbers strictly between 0 and 1, not {quantiles!r}.")
    return levels


def quantile_labels(levels: Tensor | Sequence[float]) -> list[str]:
    return [f"{100 * float(level):g}%" for level in levels]


def _columns(mean: Tensor, sd: Tensor, levels: Tensor, quantiles: Tensor) -> Statistics:
    return {"mean": mean, "sd": sd, **dict(zip(quantile_labels(levels), quantiles, strict=True))}


def heavy_tails(statistics: dict[str, Statistics]) -> list[str]:
    """A line about the sds that say little, if there are any. The statistics hold the quantiles at `BULK`."""
    low, high = quantile_labels(BULK)
    widths = {name: 0.5 * (each[high].double() - each[low].double()) for name, each in statistics.items()}
    names = [name for name, width in widths.items() if ((statistics[name]["sd"] > HEAVY * width) & (width > 0)).any()]
    return [f"A heavy tail rules the sd of {', '.join(map(repr, names))}: prefer the quantiles."] if names else []


def monotone_quantiles(transform: Callable[[Tensor], Tensor], loc: Tensor, sd: Tensor, levels: Tensor) -> Tensor:
    """Exact quantiles of an elementwise, monotone function of a Gaussian."""
    rising = transform(loc + sd) >= transform(loc - sd)
    signed = torch.where(rising, sd, -sd)
    return torch.stack([transform(loc + score * signed) for score in torch.special.ndtri(levels).tolist()])


def monotone_statistics(transform: Callable[[Tensor], Tensor], loc: Tensor, sd: Tensor, levels: Tensor) -> Statistics:
    """Statistics of an elementwise, monotone function of a Gaussian, free of sampling noise."""
    return _columns(*_moments(transform, loc, sd), levels, monotone_quantiles(transform, loc, sd, levels))


def _moments(transform: Callable[[Tensor], Tensor], loc: Tensor, sd: Tensor, nodes: int = 33) -> tuple[Tensor, Tensor]:
    rule, centre = gauss_hermite(1, nodes), transform(loc)
    first, second = torch.zeros_like(centre), torch.zeros_like(centre)
    for node, weight in zip(rule.points[:, 0].tolist(), rule.weights.tolist(), strict=True):
        offset = transform(loc + node * sd) - centre
        first, second = first + weight * offset, second + weight * offset**2
    return centre + first, (second - first**2).clamp(min=0).sqrt()


def mixture_statistics(
    transform: Callable[[Tensor], Tensor],
    weights: Tensor,
    locs: Tensor,
    sds: Tensor | None,
    quantiles: Tensor,
    levels: Tensor,
) -> Statistics:
    """The same for a mixture of Gaussians, or without `sds` of points. `quantiles` are at the levels and 1 − them."""
    means, spreads = (transform(locs), 0) if sds is None else _moments(transform, locs, sds, 9)
    mean = torch.tensordot(weights, means, 1)
    sd = torch.tensordot(weights, (means - mean) ** 2 + spreads**2, 1).sqrt()
    rising, (own, mirrored) = transform(locs[0] + 1) >= transform(locs[0] - 1), transform(quantiles).chunk(2)
    return _columns(mean, sd, levels, torch.where(rising, own, mirrored))


def sample_quantiles(draws: Tensor, levels: Tensor) -> Tensor:
    ranks = (levels * len(draws)).long().tolist()
    if draws.device.type != "cpu" or draws.dtype not in (torch.float32, torch.float64):
        return draws.sort(0).values[ranks]
    # NumPy sorts rows with vector instructions, ten times as fast.
    return torch.from_numpy(np.sort(draws.detach().movedim(0, -1).contiguous().numpy())[..., ranks]).movedim(-1, 0)


def sample_statistics(draws: Tensor, levels: Tensor) -> Statistics:
    draws = draws if draws.is_floating_point() else draws.float()
    return _columns(draws.mean(0), draws.std(0), levels, sample_quantiles(draws, levels))


def element_name(name: str, index: Sequence[int]) -> str:
    return f"{name}[{','.join(map(str, index))}]" if len(index) else name


class Summary(Mapping[str, Statistics]):
    """Statistics by name, such as `summary["beta"]["mean"]`. It prints as a table above the verdict."""

    def __init__(self, statistics: dict[str, Statistics], verdict: str) -> None:
        self._statistics = statistics
        self.verdict = verdict

    def __getitem__(self, name: str) -> Statistics:
        return self._statistics[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._statistics)

    def __len__(self) -> int:
        return len(self._statistics)

    def to_frame(self) -> Any:
        """A pandas `DataFrame`, with a row for each element, such as "beta[0]"."""
        labels = [element_name(name, index) for name, each in self.items() for index in np.ndindex(*each["mean"].shape)]
        columns = {
            label: np.concatenate([each[label].detach().cpu().double().numpy().ravel() for each in self.values()])
            for label in next(iter(self.values()))
        }
        return require("pandas", "pandas").DataFrame(columns, labels)

    def __repr__(self) -> str:
        rows = self._rows()
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = ["  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]).rstrip() for row in rows]
        return "\n".join([*lines, "", self.verdict])

    def _repr_html_(self) -> str:
        head, *body = ([escape(cell) for cell in row] for row in self._rows())
        lines = [f"<tr><th>{row[0]}</th><td>{'</td><td>'.join(row[1:])}</td></tr>" for row in body]
        verdict = "<br>".join(map(escape, self.verdict.splitlines()))
        header = f"<thead><tr><th>{'</th><th>'.join(head)}</th></tr></thead>"
        return f"<table>{header}<tbody>{''.join(lines)}</tbody></table><p>{verdict}</p>"

    def _rows(self) -> list[list[str]]:
        total = sum(columns["mean"].numel() for columns in self.values())
        per_name = PRINTED_ROWS if total <= PRINTED_ROWS else max(4, PRINTED_ROWS // len(self))
        rows = [["", *next(iter(self.values()), {})]]
        for name, columns in self.items():
            for index in islice(product(*map(range, columns["mean"].shape)), per_name):
                rows.append([element_name(name, index), *_cells(columns, index)])
            if (hidden := columns["mean"].numel() - per_name) > 0:
                rows.append([f"… {hidden:,} more", *[""] * len(columns)])
        return rows


def _cells(columns: Statistics, index: tuple[int, ...]) -> list[str]:
    """Four significant digits, or as many as it takes to resolve the sd."""
    ratio = (columns["mean"][index].abs() / columns["sd"][index]).nan_to_num(1, 1).clamp(min=1)
    digits = min(12, max(4, int(ratio.log10()) + 3))
    return [f"{float(values[index]):.{4 if label == 'sd' else digits}g}" for label, values in columns.items()]


def marginals(
    record: Record,
    split: Callable[[Tensor], dict[str, Tensor]],
    transforms: dict[str, Callable[[Tensor], Tensor]],
    levels: Tensor,
) -> dict[str, Statistics]:
    """The statistics of elementwise, monotone functions of the parts that `split` names."""
    gaussian, posterior = record.gaussian, record.posterior
    if posterior is None:
        locs, sds = split(gaussian.loc), split(gaussian.precision.sd)
        return {name: monotone_statistics(each, locs[name], sds[name], levels) for name, each in transforms.items()}
    locs, widths = split(posterior.locs), {} if posterior.sds is None else split(posterior.sds)
    ends = split(posterior.quantiles(torch.cat([levels, 1 - levels]).to(gaussian.loc)))
    return {
        name: mixture_statistics(each, posterior.weights, locs[name], widths.get(name), ends[name], levels)
        for name, each in transforms.items()
    }
