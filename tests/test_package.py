"""The package as a whole: the direction of its imports, and what an installation holds."""

import ast
import os
import re
import shutil
import subprocess
import sys
from graphlib import TopologicalSorter
from pathlib import Path

import pytest
from uv import find_uv_bin

import bayes_fmmr

ROOT = Path(__file__).parents[1]
PACKAGE = ROOT / "bayes_fmmr"
# A module may import from its own row and the rows above. It stands in the row of its longest prefix.
LAYERS = [
    {"errors", "system"},
    {"statistics"},
    {"data"},
    {"io"},
    {"datasets"},
    {"model"},
    {"inference", "results"},
    {"report"},
    {"fitting", "plot"},
    {"selection"},
    {"analysis", "baselines", "report.screen"},
    {"opening"},
    {"cli", "__main__"},
]
RANK = {part: rank for rank, layer in enumerate(LAYERS) for part in layer}
TREES = {
    ".".join(path.relative_to(PACKAGE).with_suffix("").parts).removesuffix(".__init__"): ast.parse(
        path.read_text(encoding="utf-8")
    )
    for path in PACKAGE.rglob("*.py")
    if path != PACKAGE / "__init__.py"  # the facade, which loads nothing until it is asked
}


def imported(tree):
    """The package's modules that a module imports anywhere, in functions and for type checkers too."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            names = [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, "imports are absolute"
            names = [f"{node.module}.{alias.name}" for alias in node.names]
        else:
            continue
        for name in (name.removeprefix("bayes_fmmr.") for name in names if name.startswith("bayes_fmmr.")):
            name = name if name in TREES else name.rpartition(".")[0] or bayes_fmmr._HOMES.get(name)
            if name:
                yield name


IMPORTS = {module: set(imported(tree)) - {module} for module, tree in TREES.items()}
PAIRS = sorted((module, other) for module, others in IMPORTS.items() for other in others)


def part(module):
    prefixes = [name for name in RANK if f"{module}.".startswith(f"{name}.")]
    return max(prefixes, key=len, default=module)


def test_every_module_has_a_layer():
    assert {part(module) for module in TREES} <= RANK.keys()


def test_imports_run_one_way():
    assert [(module, other) for module, other in PAIRS if RANK[part(other)] > RANK[part(module)]] == []


def test_no_modules_import_each_other_in_a_circle():
    assert set(TopologicalSorter(IMPORTS).static_order()) == set(TREES)


def test_engines_and_results_know_nothing_of_each_other():
    assert [pair for pair in PAIRS if set(map(part, pair)) == {"inference", "results"}] == []


def test_input_goes_through_its_stages_in_a_row():
    stages = ["files", "gene_sets", "header", "grid", "numbers", "layouts", "table", "rows", "conditions"]
    stages += ["doses", "combinations", "qualifiers", "plates", "drug_details", "responses", "direction"]
    stages += [
        "curves",
        "variants",
        "features",
        "lines",
        "joining",
        "batches",
        "logarithm",
        "matrix",
        "reading",
    ]
    inside = [[name.split(".")[1] for name in pair] for pair in PAIRS if all(n[:3] == "io." for n in pair)]
    assert [pair for pair in inside if stages.index(pair[1]) > stages.index(pair[0])] == []


def test_no_private_part_of_another_package_is_imported():
    names = []
    for node in (node for tree in TREES.values() for node in ast.walk(tree)):
        if isinstance(node, ast.Import):
            names += [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            names += [f"{node.module}.{alias.name}" for alias in node.names]
    # Numba, pandas, NumPy and xarray keep their internals in `core`, without an underscore.
    private = re.compile(r"(?!bayes_fmmr\.)\w+(\.core\b|.*\._(?!_))")
    assert "numba" in names
    assert [name for name in names if private.match(name)] == []


def test_only_a_fit_uses_its_record():
    reaching = [
        f"{module}:{node.lineno}"
        for module, tree in TREES.items()
        for node in ast.walk(tree)
        if module != "fitting.fit" and isinstance(node, ast.Attribute) and node.attr == "_record"
        if not (isinstance(node.value, ast.Name) and node.value.id == "self")
    ]
    reaching += [path.name for path in PACKAGE.rglob("*.html") if "._record" in path.read_text("utf-8")]
    assert reaching == []


def run(*command, **options):
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def test_neither_the_map_nor_gibbs_imports_pymc():
    script = """
import sys, bayes_fmmr as bf
data = bf.datasets.simulate(n=60, p=3)
bf.select_k(bf.FMMR(), data.X, data.Y, ks=[1, 2], method="map").best.biomarkers()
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
    script = (
        "import sys, bayes_fmmr as bf; print(*(bf.FMMR.from_toml(name).n_clusters for name in sys.argv[1:]))"
    )
    files = sorted((ROOT / "models").glob("*.toml"))
    installed = run(binaries / "python", "-c", script, *(file.stem for file in files), **outside)
    assert installed.split() == [str(bayes_fmmr.FMMR.from_toml(file).n_clusters) for file in files]
