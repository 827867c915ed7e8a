"""Timing, memory, the choice of models, and tables."""

from __future__ import annotations

import argparse
import json
import os
import platform
import resource
import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import torch


def timed(action: Callable[[], Any]) -> tuple[float, Any]:
    start = time.perf_counter()
    result = action()
    return time.perf_counter() - start, result


def median_time(action: Callable[[], Any], repeats: int = 3) -> tuple[float, Any]:
    runs = [timed(action) for _ in range(repeats)]
    return statistics.median(seconds for seconds, _ in runs), runs[-1][1]


def peak_gigabytes() -> float:
    # Linux carries getrusage's peak over from the parent process, so prefer its own figure for this one.
    if os.path.exists("/proc/self/status"):
        with open("/proc/self/status") as status:
            return next(int(line.split()[1]) for line in status if line.startswith("VmHWM")) * 1024 / 1e9
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e9


def in_new_process(module: str, function: str, *args: Any, env: dict[str, str] | None = None) -> Any:
    """Call a function where nothing is compiled or allocated yet. It must return plain data."""
    program = f"import json, benchmarks.{module} as m; print(json.dumps(m.{function}(*{args!r})))"
    output = subprocess.check_output([sys.executable, "-c", program], text=True, env={**os.environ, **(env or {})})
    return json.loads(output.splitlines()[-1])


def add_selection(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("folder", nargs="?", help="a posteriordb clone, for the models that take their data from it")
    parser.add_argument("--only", default="", help="run the models whose names contain one of these, parted by commas")
    parser.add_argument("--skip", default="?", help="leave out those whose names contain one of these")


def selected(names: Iterable[str], options: argparse.Namespace) -> Iterator[str]:
    for name in names:
        wanted, unwanted = (any(part in name for part in parts.split(",")) for parts in (options.only, options.skip))
        if wanted and not unwanted:
            yield name


def _cell(value: Any) -> str:
    if value is None or value == float("inf"):
        return "–"
    if isinstance(value, float):
        return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"
    return str(value)


def row(*cells: Any) -> None:
    print("| " + " | ".join(map(_cell, cells)) + " |", flush=True)


def heading(title: str, columns: Iterable[str]) -> None:
    columns = list(columns)
    print(f"\n{title}\n")
    row(*columns)
    row(*["---"] * len(columns))


def describe_machine() -> None:
    cores, versions = os.cpu_count(), f"Python {platform.python_version()}, torch {torch.__version__}"
    print(f"{platform.machine()}, {torch.get_num_threads()} thread(s) on {cores} cores, {versions}")
