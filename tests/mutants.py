"""Plant seeded faults in the numerical code, one at a time, and count how many the tests catch.

With tests that take minutes, only a sample of the faults can be tried, each against the files that should catch it.
"""

import argparse
import ast
import copy
import os
import random
import shutil
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple

ROOT = Path(__file__).parents[1]
# The code whose arithmetic decides an answer, and the test files that must catch a fault in it, the likeliest first.
# Code that only steers, such as a step's rate or a proposal, is left out: a fault there costs time.
TARGETS = {
    "_core/algebra/update.py _core/integration/curvature.py": "formulas optimizer",
    "_core/algebra/gaussian.py _core/algebra/blocks.py": "formulas blocks",
    "_sparse_algebra/ldl.py _sparse_algebra/cholesky.py _sparse_algebra/sums.py": "sparse_algebra formulas forms",
    "_factors/model.py _factors/design.py _factors/families.py _factors/linear.py": "formulas factors",
    "_factors/small_groups.py _refine/nesting/skews.py": "formulas draws",
    "_compiler/program/elementwise.py _compiler/program/expansion.py _compiler/native/functions.py": "programs",
    "_refine/evidence.py _refine/posterior.py _refine/mixture.py": "formulas evidence refine",
    "_chains/dynamics.py _chains/mixing.py": "formulas chains",
    "_verdict/checks/importance.py _verdict/checks/pareto.py": "formulas verdict results",
    "geometry/_fisher.py geometry/_derivatives.py geometry/_parameters.py": "geometry",
}
SWAPS = {ast.Add: ast.Sub, ast.Sub: ast.Add, ast.Mult: ast.Div, ast.Div: ast.Mult}


class Mutant(NamedTuple):
    path: str
    tests: str
    before: str
    after: str
    start: int = -1
    """Of `before` in the file, in bytes. By default where it first stands."""

    def __str__(self):
        return f"{self.path}: {' '.join(self.before.split())}  ->  {self.after}"


# Faults of a kind that has passed the tests before.
NAMED = [
    Mutant("_chains/coordinates.py", "chains", 'log_det + stretch.map("log").sum().reshape()', "log_det"),
    Mutant("_factors/small_groups.py", "formulas draws", "(members.loadings @ each)", "abs(members.loadings @ each)"),
    Mutant("_sparse_algebra/precision.py", "formulas", "pattern.directions / each", "pattern.directions * each"),
    Mutant("_refine/evidence.py", "formulas", "variance.sqrt()", "variance"),
]
# Those that change no answer, by what they become, and why.
HARMLESS = {
    "(starts[second + 1] + starts[second])": "it only chooses the quicker of two ways",
    "((-0.5 * scores ** 2).exp() * sds)": "it only steers a search within its bracket",
    "(costs.FAMILY_OVERHEAD / len(self.families))": "it only prices a route",
    "(torch.bincount(chosen, minlength=len(weights)).to(weights) * most)": "the variances are rescaled afterwards",
    "(float(self.gradient @ self.gradient) - float(self.curvature @ self.curvature))": "it is as finite as the sum",
    "(weights @ nodes ** 2 + means ** 2)": "those means are zero at the answer",
}


def _changed(node):
    """The same expression with one fault, or None if it has no place for one."""
    if isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.USub) and not isinstance(node.operand, ast.Constant):
        return node.operand
    if not isinstance(node, ast.BinOp) or any(
        isinstance(part, ast.List | ast.Tuple) for part in (node.left, node.right)
    ):
        return None
    if isinstance(node.op, ast.Pow):
        return node.left
    if type(node.op) not in SWAPS:
        return None
    node = copy.copy(node)
    node.op = SWAPS[type(node.op)]()
    return node


def mutants_of(path, tests):
    source = (ROOT / "torch_ngd" / path).read_bytes()
    lines = source.splitlines(keepends=True)
    for node in ast.walk(ast.parse(source)):
        if (changed := _changed(node)) is not None:
            start = sum(map(len, lines[: node.lineno - 1])) + node.col_offset
            end = sum(map(len, lines[: node.end_lineno - 1])) + node.end_col_offset
            yield Mutant(path, tests, source[start:end].decode(), f"({ast.unparse(changed)})", start)


def is_caught(mutant, patience):
    """In a copy of the project. A run that never ends counts as caught."""
    with tempfile.TemporaryDirectory() as folder:
        for name in ("torch_ngd", "tests", "benchmarks"):
            shutil.copytree(ROOT / name, Path(folder, name))
        shutil.copy(ROOT / "pyproject.toml", folder)
        path = Path(folder, "torch_ngd", mutant.path)
        source, before = path.read_bytes(), mutant.before.encode()
        start = source.index(before, max(mutant.start, 0))
        path.write_bytes(source[:start] + mutant.after.encode() + source[start + len(before) :])
        files = [next(Path(folder, "tests").rglob(f"test_{name}.py")) for name in mutant.tests.split()]
        command = [sys.executable, "-m", "pytest", "-xq", *files]
        try:
            return subprocess.run(command, cwd=folder, capture_output=True, timeout=patience).returncode != 0
        except subprocess.TimeoutExpired:
            return True


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=110)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--only", nargs="*", type=int, help="the numbers of the mutants to run")
    parser.add_argument("--jobs", type=int, default=os.cpu_count())
    parser.add_argument("--patience", type=float, default=200, help="the most seconds for one mutant")
    options = parser.parse_args()
    every = [each for paths, tests in TARGETS.items() for path in paths.split() for each in mutants_of(path, tests)]
    chosen = dict(enumerate([*NAMED, *random.Random(options.seed).sample(every, options.count - len(NAMED))]))
    chosen = {number: chosen[number] for number in options.only or chosen if chosen[number].after not in HARMLESS}
    caught = 0
    with ThreadPoolExecutor(options.jobs) as pool:
        outcomes = pool.map(lambda mutant: is_caught(mutant, options.patience), chosen.values())
        for (number, mutant), outcome in zip(chosen.items(), outcomes, strict=True):
            caught += outcome
            print(number, "caught  " if outcome else "SURVIVED", mutant, flush=True)
    print(f"{caught} of {len(chosen)} were caught, leaving aside the harmless. There are {len(every):,} in all.")
    sys.exit(caught < 0.9 * len(chosen))


if __name__ == "__main__":
    main()
