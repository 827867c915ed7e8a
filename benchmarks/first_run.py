"""What a new user waits for: whole scripts with nothing compiled, and again. Also the memory of compiled code."""

import argparse
import gc
import os
import re
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import torch

from .common import describe_machine, heading, row, timed

ROOT = Path(__file__).parents[1]
SCRIPTS = {"the README's example": "README.md", "eight schools": "docs/diagnostics.md"}


def seconds(python, page, repeats):
    """The least of the first runs, and of the later ones."""
    script, runs = re.search(r"```python\n(.*?)```", (ROOT / page).read_text("utf-8"), re.DOTALL)[1], []
    for _ in range(repeats):
        with tempfile.TemporaryDirectory() as folder:
            options = {"cwd": folder, "env": {**os.environ, "NUMBA_CACHE_DIR": folder}, "capture_output": True}
            run = partial(subprocess.run, [python, "-c", script], check=True, **options)
            runs.append((timed(run)[0], timed(run)[0]))
    return map(min, zip(*runs, strict=True))


def kept_megabytes(count):
    """After compiling so many distinct programs, and dropping them. It reads Linux's figure."""
    from torch_ngd._compiler.native.kernel import Kernel
    from torch_ngd._compiler.program.gradient import differentiated
    from torch_ngd._compiler.program.tracing import trace

    def resident_after(numbers):
        for number in numbers:

            def function(x, number=number):
                for digit in f"{number:08b}":
                    x = x.tanh() if digit == "1" else x.exp().log1p()
                return x.sum()

            Kernel(differentiated(trace(function, torch.ones(200), torch.float64, True)))
        gc.collect()
        return int(Path("/proc/self/statm").read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE") / 1e6

    before = resident_after([0])
    return resident_after(range(1, count + 1)) - before


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--python", default=sys.executable, help="that of an environment with the package installed")
    parser.add_argument("--repeats", type=int, default=3)
    options = parser.parse_args()
    describe_machine()
    heading("Seconds for a whole script", ["script", "the first time", "later", "ratio"])
    for name, page in SCRIPTS.items():
        first, later = seconds(options.python, page, options.repeats)
        row(name, first, later, first / later)
    print(f"\n200 distinct programs keep {kept_megabytes(200):.0f} MB.")


if __name__ == "__main__":
    main()
