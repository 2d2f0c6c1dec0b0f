"""The package as a whole: the direction of its imports, and what an installation holds."""

import ast
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from uv import find_uv_bin

ROOT = Path(__file__).parents[1]
LAYERS = [
    {"errors", "files", "compiled", "progress"},
    {"data", "datasets"},
    {"model"},
    {"inference"},
    {"results"},
    {"report", "plot", "preparation"},
    {"fmmr", "validation", "selection", "regressor"},
    {"analysis", "baselines"},
    {"cli", "__main__"},
]
RANK = {part: rank for rank, layer in enumerate(LAYERS) for part in layer}


def test_imports_run_one_way():
    upward = set()
    for path in (ROOT / "bayes_fmmr").rglob("*.py"):
        own = path.relative_to(ROOT / "bayes_fmmr").parts[0].removesuffix(".py")
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            is_ours = isinstance(node, ast.ImportFrom) and node.module.startswith("bayes_fmmr.")
            if is_ours and own != "__init__" and RANK[node.module.split(".")[1]] > RANK[own]:
                upward.add((path.name, node.module))
    assert upward == {("fit.py", "bayes_fmmr.report.fit_report")}  # Fit.report


def run(*command, **options):
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def test_neither_the_map_nor_gibbs_imports_pymc():
    script = """
import sys, bayes_fmmr as bf
data = bf.datasets.simulate(n=60, p=3)
bf.select_k(bf.FMMR(), data.X, data.Y, ks=[1, 2]).best.biomarkers()
print(*{"pymc", "pytensor", "arviz", "arviz_stats"} & sys.modules.keys(), end="")
bf.FMMR().sample(data.X, data.Y, draws=20)
print(*{"pymc", "pytensor"} & sys.modules.keys(), end="")
"""
    assert run(sys.executable, "-c", script) == ""


def interpreter(version):
    """pyenv's if there is one; otherwise uv finds or fetches that version."""
    versions = Path(os.environ.get("PYENV_ROOT", Path.home() / ".pyenv"), "versions")
    return next(versions.glob(f"{version}.*/bin/python"), version)


@pytest.mark.slow
@pytest.mark.parametrize(("version", "source"), [("3.13", "wheel"), ("3.11", "git")])
def test_an_installation_outside_the_checkout_works(version, source, tmp_path):
    uv, copy, binaries = find_uv_bin(), tmp_path / "source", tmp_path / "environment" / "bin"
    if source == "wheel":
        run(uv, "build", "--wheel", "--out-dir", tmp_path, ROOT)
        (package,) = tmp_path.glob("*.whl")
    else:
        shutil.copytree(
            ROOT, copy, ignore=shutil.ignore_patterns(".*", "__pycache__", "reports", "notebooks")
        )
        git = ["git", "-C", copy, "-c", "user.name=test", "-c", "user.email=test@localhost"]
        for arguments in (["init"], ["add", "."], ["commit", "-m", "Copy"]):
            run(*git, *arguments)
        package = f"git+{copy.as_uri()}"
    run(uv, "venv", "--python", interpreter(version), binaries.parent)
    run(uv, "pip", "install", "--python", binaries / "python", package)
    outside = {"cwd": binaries.parent, "env": os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "kernels")}}
    run(binaries / "bayes-fmmr", "demo", "--out", tmp_path / "demo", **outside)
    assert "<html" in (tmp_path / "demo" / "report.html").read_text(encoding="utf-8")
    script = """
import sys, bayes_fmmr as bf
data = bf.datasets.simulate(n=90, p=4)
print(*(bf.FMMR.from_toml(name).fit_map(data.X, data.Y).method for name in sys.argv[1:]))
"""
    names = [path.stem for path in (ROOT / "models").glob("*.toml")]
    assert run(binaries / "python", "-c", script, *names, **outside).split() == ["map"] * len(names)
