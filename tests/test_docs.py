"""The manual's examples and the tutorials run, and its links lead somewhere."""

import os
import re
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import nbformat
import pytest
import torch
from nbclient import NotebookClient

from torch_ngd._base import limits

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
TUTORIALS = sorted(ROOT.glob("tutorials/*.ipynb"))


def examples(page):
    return re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


@pytest.mark.parametrize("page", list(filter(examples, PAGES)), ids=lambda page: page.name)
def test_a_pages_examples_run_in_order(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    torch.set_default_dtype(torch.float32)
    names = {}
    exec(compile("\n".join(examples(page)), page.name, "exec"), names)
    assert all(value.converged for value in names.values() if hasattr(value, "diagnose"))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [heading.lower().replace(" ", "-") for heading in headings]


def outputs(notebook):
    return [output for cell in notebook.cells for output in cell.get("outputs", [])]


@pytest.mark.parametrize("path", TUTORIALS, ids=lambda path: path.stem)
def test_a_tutorial_runs_without_warnings_and_has_its_plots_stored(path, tmp_path, monkeypatch):
    """In this process, which spares each one a kernel's start and its imports."""
    notebook = nbformat.read(path, 4)
    assert any("image/png" in output.get("data", {}) for output in outputs(notebook))
    assert not any(output.get("name") == "stderr" for output in outputs(notebook))
    monkeypatch.chdir(tmp_path)
    torch.set_default_dtype(torch.float32)
    plt.switch_backend("agg")
    exec(compile("\n".join(cell.source for cell in notebook.cells if cell.cell_type == "code"), path.name, "exec"), {})
    assert plt.get_fignums()
    plt.close("all")


def test_a_fit_shows_its_summary_in_a_notebook(monkeypatch):
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    source = "import torch, torch_ngd\ntorch_ngd.fit(lambda x: x @ x, torch.ones(2)).refine().summary()"
    notebook = nbformat.v4.new_notebook(cells=[nbformat.v4.new_code_cell(source)])
    NotebookClient(notebook, timeout=300).execute()
    assert "Reliable" in outputs(notebook)[-1]["data"]["text/plain"]


@pytest.mark.parametrize("name", [name for name in vars(limits) if name.isupper()])
def test_the_manual_gives_each_limit(name):
    table = (ROOT / "docs/routes.md").read_text("utf-8").split("## The limits")[1].split("\n## ")[0]
    value = getattr(limits, name)
    power = "2" + str(value.bit_length() - 1).translate(str.maketrans("0123456789", "⁰¹²³⁴⁵⁶⁷⁸⁹"))
    assert any(f" {each}" in table for each in (f"{value:,}", f"{value / 1e6:g} million", power))
