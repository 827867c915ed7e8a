"""The built wheel, the direction of imports, and the files that earlier releases saved."""

import ast
import importlib
import os
import pickle
import shutil
import subprocess
import sys
import zipfile
from graphlib import TopologicalSorter
from pathlib import Path

import pyro
import pytest
import torch

import torch_ngd
from torch_ngd.pyro import AutoPrecisionNormal, PyroNGD

from .helpers import close, run_svi
from .saved import make

ROOT = Path(__file__).parents[1]
SAVED = sorted(ROOT.glob("tests/saved/v*"))


def test_the_wheel_fits_refines_and_predicts_outside_the_checkout(tmp_path):
    source = tmp_path / "source"
    shutil.copytree(ROOT / "torch_ngd", source / "torch_ngd", ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("setup.cfg", "pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, source)
    subprocess.run(
        [sys.executable, "-m", "build", "--wheel", "--no-isolation", source], check=True, capture_output=True
    )
    site = tmp_path / "site"
    zipfile.ZipFile(next(source.glob("dist/*.whl"))).extractall(site)
    modules = [{path.relative_to(top) for path in top.glob("torch_ngd/**/*.py")} for top in (site, ROOT)]
    assert modules[0] == modules[1] and (site / "torch_ngd/py.typed").exists()
    shutil.copy(ROOT / "examples/demo.py", tmp_path)
    program = "import torch_ngd; print(torch_ngd.__file__); import demo"
    environment = {**os.environ, "PYTHONPATH": str(site)}
    output = subprocess.check_output([sys.executable, "-c", program], cwd=tmp_path, env=environment, text=True)
    assert output.startswith(str(site)) and all(word in output for word in ("Refined", "Reliable", "Predicted"))


def test_the_benchmarks_import_only_what_exists():
    trees = (ast.parse(path.read_text("utf-8")) for path in ROOT.glob("benchmarks/**/*.py"))
    imports = [node for tree in trees for node in ast.walk(tree) if isinstance(node, ast.ImportFrom)]
    for node in (node for node in imports if (node.module or "").startswith("torch_ngd")):
        module = importlib.import_module(node.module)
        for name in (alias.name for alias in node.names):
            assert hasattr(module, name) or importlib.import_module(f"{node.module}.{name}")


# Each may import only from the rows above its own.
LAYERS = [
    {"_base"},
    {"_compiler"},
    {"_core"},
    {"_sparse_algebra", "_chains", "_optimizer", "nn", "geometry"},
    {"_factors", "_sparse_hessian"},
    {"_routes"},
    {"_verdict"},
    {"_refine"},
    {"_report"},
    {"_function", "sparse", "pyro"},
]


@pytest.mark.parametrize("layer", sorted(path.parent.name for path in ROOT.glob("torch_ngd/*/__init__.py")))
def test_imports_point_one_way(layer):
    (row,) = (number for number, names in enumerate(LAYERS) if layer in names)
    allowed = set().union(*LAYERS[:row])
    for path in ROOT.glob(f"torch_ngd/{layer}/**/*.py"):
        top = len(path.relative_to(ROOT / "torch_ngd").parts)
        imports = [node for node in ast.walk(ast.parse(path.read_text("utf-8"))) if isinstance(node, ast.ImportFrom)]
        assert {node.module.split(".")[0] for node in imports if node.level == top} <= allowed, path


def test_no_files_and_no_folders_import_each_other_in_a_circle():
    files, folders = {}, {}
    for path in ROOT.glob("torch_ngd/**/*.py"):
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.level:
                base = path.parents[node.level - 1].joinpath(*(node.module or "").split("."))
                candidates = [base.with_suffix(".py"), *(base / f"{alias.name}.py" for alias in node.names)]
                for other in filter(Path.exists, candidates):
                    files.setdefault(path, set()).add(other)
                    if other.parent != path.parent and other.parent.parent == path.parent.parent:
                        folders.setdefault(path.parent, set()).add(other.parent)
    assert len(list(TopologicalSorter(files).static_order())) > 100
    inside = {folder: others for folder, others in folders.items() if folder.parent.name != "_core"}
    assert len(list(TopologicalSorter(inside).static_order())) > 5


@pytest.mark.parametrize("folder", SAVED, ids=lambda folder: folder.name)
@pytest.mark.parametrize("kind", make.FITS)
def test_saved_results_of_every_format_still_open(folder, kind):
    loaded, fresh = torch_ngd.load(folder / f"{kind}.pt"), make.FITS[kind]()
    assert type(loaded) is type(fresh) and loaded.converged and loaded.diagnose().reliable
    assert list(loaded.summary()) == list(fresh.summary())
    for name, columns in fresh.summary().items():
        close(loaded.summary()[name]["mean"], columns["mean"], 0.02)
        close(loaded.summary()[name]["sd"], columns["sd"], 0.02)


@pytest.mark.parametrize("folder", SAVED[1:], ids=lambda folder: folder.name)
def test_saved_refinements_and_networks_of_every_format_still_open(folder, tmp_path):
    for kind in make.REFINED:
        loaded = torch_ngd.load(folder / f"{kind}.pt")
        assert loaded.diagnose().reliable and loaded.diagnose().evidence == kind
        close(loaded.summary()["x"]["sd"][0], make.FUNNEL_SD, 0.08)
        loaded.save(tmp_path / "again.pt")
        for result in (loaded, torch_ngd.load(tmp_path / "again.pt")):
            draws = result.sample(4000, seed=0)
            close((draws[:, 1] * (-0.5 * draws[:, 0]).exp()).std(), 1, 0.08)
    net = torch.nn.Linear(1, 1)
    outputs = torch_ngd.load(folder / "network.pt").attach(net).predict(torch.ones(1, 1))["output"]
    close(outputs.mean(), 2.0, 0.1)


@pytest.mark.parametrize("folder", SAVED[3:], ids=lambda folder: folder.name)
def test_saved_blocks_and_small_groups_still_open(folder):
    blocks, groups = (torch_ngd.load(folder / name) for name in ("blocks.pt", "small_groups.pt"))
    assert blocks.structure == "blocks"
    close(blocks.sample(20, seed=0).std(), 1, 0.05)
    effects = groups.sample(1000, seed=0)["effect"][:, make.COUNTS == 0]
    assert ((effects - effects.mean()) ** 3).mean() / effects.std() ** 3 < -0.3  # No event leaves a long left tail.


@pytest.mark.parametrize("folder", SAVED[1:], ids=lambda folder: folder.name)
def test_pickles_of_every_release_still_work(folder):
    whole = pickle.loads((folder / "whole.pickle").read_bytes())
    for kind in ("potential", "pyro"):
        assert whole[kind].refine(progress=False).diagnose().reliable
        close(whole[kind].loc, make.FITS[kind]().loc, 0.02)
    assert whole["pyro"].predict(count=3)["product"].shape == (3, 2)
    guide, optimizer = whole["svi"]
    assert run_svi(make.model, guide, 20, optimizer=optimizer).converged
    (x,) = whole["optimizer"].param_groups[0]["params"]
    for _ in range(20):
        whole["optimizer"].step(lambda: make.potential(x))
    close(x, whole["potential"].loc, 0.02)


@pytest.mark.parametrize("folder", SAVED[1:], ids=lambda folder: folder.name)
def test_pickled_graphs_of_every_release_still_fit_and_refine(folder):
    graph, result = pickle.loads((folder / "graph.pickle").read_bytes())
    close(graph.fit(False).loc, result.loc, 1e-3)
    assert result.diagnose().reliable
    close(result.refine(progress=False, over=[]).loc, result.loc, 0.03)


def test_an_optimizer_that_version_1_pickled_whole_still_steps():
    optimizer = torch.load(ROOT / "tests/saved/v1/whole_optimizer.pt", weights_only=False)
    (x,) = optimizer.param_groups[0]["params"]
    for _ in range(20):
        optimizer.step(lambda: make.potential(x))
    close(x, make.FITS["potential"]().loc, 0.02)


@pytest.mark.parametrize("folder", SAVED, ids=lambda folder: folder.name)
def test_saved_optimizers_of_every_format_still_resume(folder):
    saved = torch.load(folder / "optimizer.pt", weights_only=True)
    x = saved["x"].requires_grad_()
    optimizer = torch_ngd.NGD([x])
    optimizer.load_state_dict(saved["optimizer"])
    close(optimizer.posterior().stddev, saved["sd"], 1e-12)
    for _ in range(20):
        optimizer.step(lambda: make.potential(x))
    close(x, make.FITS["potential"]().loc, 0.02)

    for kind, sparse in (("dense", False), ("sparse", True)):
        pyro.clear_param_store()
        pyro.get_param_store().load(folder / f"params_{kind}.pt")
        guide = AutoPrecisionNormal(make.model, sparse=sparse)
        optimizer = PyroNGD(guide)
        optimizer.load(folder / f"pyro_optimizer_{kind}.pt")
        assert run_svi(make.model, guide, 20, optimizer=optimizer).converged
        close(guide.loc, make.FITS["pyro"]().loc, 0.02)


LARGE_FIT = """
import sys, torch, torch_ngd

class Trouble:
    def find_spec(self, name, path=None, target=None):
        if name == "numba.core.decorators":
            sys.meta_path.remove(self)
            raise {error}

sys.meta_path.insert(0, Trouble())
for _ in range(2):
    result = torch_ngd.fit(lambda x: (x - 1).square().sum(), torch.zeros(401), seed=0, progress=False)
print(result.converged, result.evaluation.path == "factors")
"""


@pytest.mark.parametrize(("error", "by_factors"), [("ImportError", False), ("KeyboardInterrupt", True)])
def test_a_fit_outlives_trouble_in_numbas_import(error, by_factors):
    run = subprocess.run([sys.executable, "-c", LARGE_FIT.format(error=error)], capture_output=True, text=True)
    assert run.stdout.split() == ["True", str(by_factors)], run.stderr
    assert run.stderr.count("numba cannot be imported") == (not by_factors)
