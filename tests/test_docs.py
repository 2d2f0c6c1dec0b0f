"""The manual is run: every Python and shell block, page by page, and every notebook."""

import os
import re
import subprocess
import sys
import tomllib
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient
from typer.main import get_command

import bayes_fmmr as bf
from bayes_fmmr.cli.commands import app
from benchmarks.guide import copy_inputs

ROOT = Path(__file__).parents[1]
PAGES = [*sorted(ROOT.glob("*.md")), ROOT / "reports" / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
NOTEBOOKS = sorted((ROOT / "notebooks").glob("*.ipynb"))


def name(path):
    return str(path.relative_to(ROOT))


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"), re.M | re.S)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::bayes_fmmr.FitWarning")
@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "(?:python|bash)")], ids=name)
def test_the_code_on_a_page_runs(page, tmp_path, monkeypatch, request):
    if page.name == "guide.md":
        copy_inputs(request.getfixturevalue("data_dir"), tmp_path)
    data = bf.datasets.simulate_planted(n=240, p=15, q=3, n_clusters=2, missing=0.05, seed=0)
    data.Y.to_csv(tmp_path / "ic50.csv")
    data.X.assign(tissue=["lung", "skin", "blood"] * 80).to_csv(tmp_path / "features.csv")
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    monkeypatch.chdir(tmp_path)
    namespace = {}
    for code in blocks(page, "python"):
        exec(compile(code, name(page), "exec"), namespace)
    for script in blocks(page, "bash"):
        done = subprocess.run(["bash", "-ec", script], capture_output=True, text=True)
        assert done.returncode == 0, f"{script}\n{done.stdout}\n{done.stderr}"


@pytest.mark.parametrize("page", PAGES, ids=name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text(encoding="utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_api_page_names_everything_public():
    text = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    modules = [bf, bf.plot, bf.datasets, bf.baselines]
    public = [entry for module in modules for entry in module.__all__]
    public += [entry for kind in (bf.FMMR, bf.Fit, bf.Screen) for entry in dir(kind) if entry[0] != "_"]
    text += (ROOT / "docs" / "model.md").read_text(encoding="utf-8")
    text += (ROOT / "docs" / "map.md").read_text(encoding="utf-8")
    assert [entry for entry in public if not re.search(rf"[`.]{entry}\b", text)] == []


def test_the_manual_names_every_flag():
    text = "".join(page.read_text(encoding="utf-8") for page in PAGES)
    missing = []
    for command in get_command(app).commands.values():
        for option in command.params:
            spellings = [*option.opts, *option.secondary_opts, f"`{option.name}"]
            if spellings[0].startswith("--") and not any(spelling in text for spelling in spellings):
                missing.append(spellings[0])
    assert missing == []


def test_the_package_its_metadata_and_the_changelog_have_one_version():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    newest = re.search(r"^## (.*)", (ROOT / "CHANGELOG.md").read_text(encoding="utf-8"), re.M)[1]
    assert bf.__version__ == project["version"] == newest


@pytest.mark.parametrize("path", NOTEBOOKS, ids=name)
def test_a_notebook_is_stored_with_its_outputs(path):
    cells = [cell for cell in nbformat.read(path, 4).cells if cell.cell_type == "code"]
    assert [cell.execution_count for cell in cells] == list(range(1, len(cells) + 1))


@pytest.mark.slow
@pytest.mark.parametrize("path", NOTEBOOKS, ids=name)
def test_a_notebook_runs(path, tmp_path, request):
    if "load_gdsc" in path.read_text(encoding="utf-8"):
        request.getfixturevalue("data_dir")
    done = NotebookClient(nbformat.read(path, 4), timeout=900).execute(cwd=tmp_path)
    assert any(
        "image/png" in output.get("data", {}) for cell in done.cells for output in cell.get("outputs", ())
    )
