"""Every example in the README, the docs and the notebooks runs."""

import os
import re
import subprocess
import sys
from pathlib import Path

import nbclient
import nbformat
import pytest

import dot

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md")), ROOT / "cluster/README.md"]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


@pytest.mark.slow
@pytest.mark.parametrize(
    "page", [page for page in PAGES if re.search("```(python|sh)", page.read_text())], ids=lambda page: page.name
)
def test_examples_run(page, tmp_path, python):
    for text in blocks(page, "toml"):
        (tmp_path / "job.toml").write_text(text)
    commands = [text for text in blocks(page, "sh") if "pip install" not in text]  # test_install.py has that one
    path = {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
    subprocess.run(["bash", "-ec", "\n".join(commands)], cwd=tmp_path, env=os.environ | path, check=True)
    python("-c", "\n".join(blocks(page, "python")))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\(([^)#]+)[^)]*\)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []


@pytest.mark.slow
@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.stem)
def test_a_notebook_runs_at_a_small_size(path, tmp_path, monkeypatch):
    monkeypatch.setenv("DASK_OT_SMALL", "1")
    monkeypatch.delenv("MPLBACKEND")
    ran = nbclient.NotebookClient(nbformat.read(path, 4), resources={"metadata": {"path": tmp_path}}).execute()
    assert any("image/png" in output.get("data", {}) for cell in ran.cells for output in cell.get("outputs", ()))


def test_the_reference_has_every_public_name():
    pages = "".join(page.read_text() for page in ROOT.glob("docs/reference/*.md"))
    assert set(dot.__all__) <= set(re.findall(r":: dot\.(\w+)", pages))
    assert set(dot.__all__) <= set(re.findall(r"`(\w+)`", (ROOT / "docs/api.md").read_text()))
