"""The kernels' cache, and the limits of the machine."""

import ast
import os
import re
import shutil
import subprocess
import sys
from importlib import import_module
from pathlib import Path
from types import ModuleType

import joblib
import numba
import numpy as np
import psutil
import pytest

import bayes_fmmr
from bayes_fmmr.system import machine, progress
from bayes_fmmr.system.compiled import Kernel, hashed_files, resolve_cores

PACKAGE = Path(bayes_fmmr.__file__).parent
PROBE = """
from bayes_fmmr.system.compiled import kernel
from bayes_fmmr.model.priors import DF_FLOOR

@kernel
def floor():
    return DF_FLOOR
"""
RUN = "from bayes_fmmr.probe import floor; print(floor(), sum(floor.entry.stats.cache_hits.values()))"


@pytest.fixture
def copy(tmp_path):
    """The package with one small kernel more."""
    shutil.copytree(PACKAGE, tmp_path / "bayes_fmmr", ignore=shutil.ignore_patterns("__pycache__"))
    (tmp_path / "bayes_fmmr" / "probe.py").write_text(PROBE)
    return tmp_path / "bayes_fmmr"


def probe(copy, cache):
    environment = os.environ | {"NUMBA_CACHE_DIR": str(cache), "PYTHONPATH": str(copy.parent)}
    options = {"cwd": copy.parent, "env": environment, "capture_output": True, "text": True, "check": True}
    return subprocess.run([sys.executable, "-c", RUN], **options)


def append(file, text):
    file.write_text(file.read_text(encoding="utf-8") + text, encoding="utf-8")


def test_a_changed_constant_is_compiled_again_and_an_unrelated_change_is_not(copy, tmp_path):
    floor, hits = probe(copy, tmp_path / "cache").stdout.split()
    assert hits == "0"
    for name in ("specification.py", "graph.py"):
        append(copy / "model" / name, "\nUNRELATED = 1\n")
    assert probe(copy, tmp_path / "cache").stdout.split() == [floor, "1"]
    append(copy / "model" / "priors.py", "\nDF_FLOOR = 77.0\n")
    assert probe(copy, tmp_path / "cache").stdout.split() == ["77.0", "0"]


def test_without_a_cache_folder_kernels_compile_and_say_so(copy):
    done = probe(copy, copy / "probe.py" / "cache")  # nobody can make a folder inside a file
    assert done.stdout.split()[1] == "0"
    assert done.stderr.count("Set the environment variable NUMBA_CACHE_DIR") == 1
    assert not list(copy.rglob("*.nbi"))


def test_whatever_a_kernel_takes_from_another_file_is_hashed():
    checked, uncovered = 0, []
    hashed = [node for source in hashed_files() for node in ast.parse(source.read_bytes()).body]
    for file in (file for file in PACKAGE.rglob("*.py") if b"\n@kernel" in file.read_bytes()):
        module = import_module(".".join(file.relative_to(PACKAGE.parent).with_suffix("").parts))
        covered = {file, *hashed_files()}
        assert not covered & {PACKAGE / "model" / "specification.py", PACKAGE / "model" / "graph.py"}
        statements = hashed + ast.parse(file.read_bytes()).body
        assigned = [
            node
            for top in statements
            if isinstance(top, ast.Assign | ast.AnnAssign)
            for node in ast.walk(top)
        ]
        defined = {
            node.id for node in assigned if isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store)
        }
        for function in (
            value.__wrapped__
            for value in vars(module).values()
            if isinstance(value, Kernel) and value.__module__ == module.__name__
        ):
            for name in set(function.__code__.co_names) & vars(module).keys():
                value, checked = vars(module)[name], checked + 1
                home = value.__name__ if isinstance(value, ModuleType) else getattr(value, "__module__", None)
                if home is None:
                    uncovered += [(file.name, name)] * (name not in defined)
                elif home.startswith("bayes_fmmr") and Path(sys.modules[home].__file__) not in covered:
                    uncovered.append((file.name, name))
    assert checked > 50
    assert uncovered == []


@pytest.mark.parametrize(
    ("membership", "file"),
    [
        ("0::/\n", "memory.max"),
        ("0::/jobs/7/step\n", "jobs/7/memory.max"),
        ("4:memory:/jobs/7\n3:cpu:/\n", "memory/jobs/7/memory.limit_in_bytes"),
    ],
)
def test_a_containers_memory_limit_is_found(tmp_path, monkeypatch, membership, file):
    monkeypatch.setattr(machine, "_CGROUPS", tmp_path)
    monkeypatch.setattr(machine, "_MEMBERSHIP", tmp_path / "membership")
    (tmp_path / "membership").write_text(membership)
    (tmp_path / file).parent.mkdir(parents=True, exist_ok=True)
    (tmp_path / file).write_text("max\n")
    assert machine.memory() > 3e8
    (tmp_path / file).write_text("300000000\n")
    assert machine.memory() == 3e8


def test_a_limit_on_address_space_leaves_only_what_is_not_yet_taken(monkeypatch):
    taken = psutil.Process().memory_info().vms
    monkeypatch.setattr(sys, "platform", "linux")
    monkeypatch.setattr(psutil, "RLIMIT_AS", 9, raising=False)
    monkeypatch.setattr(psutil.Process, "rlimit", lambda *_: (taken + 300_000_000, -1), raising=False)
    assert machine.memory() == pytest.approx(3e8, rel=0.1)


def test_the_memory_is_known_on_windows(tmp_path, monkeypatch):
    monkeypatch.setattr(machine, "_CGROUPS", tmp_path)
    monkeypatch.setattr(sys, "platform", "win32")
    assert machine.memory() == psutil.virtual_memory().total


def test_a_containers_quota_of_cores_is_the_default(monkeypatch):
    monkeypatch.setattr(joblib, "cpu_count", lambda: 3)
    assert (resolve_cores(None), resolve_cores(5)) == (3, 5)


def doubled(x):
    return 2 * x


@pytest.fixture
def own_cache(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    return tmp_path


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
@pytest.mark.parametrize("damage", [lambda c: b"", lambda c: c[: len(c) // 2], lambda c: bytes(len(c))])
def test_a_damaged_cache_names_the_folder_to_delete(own_cache, suffix, damage):
    Kernel(doubled)(1.0)
    (folder,) = own_cache.iterdir()
    (file,) = folder.rglob(f"*.{suffix}")
    file.write_bytes(damage(file.read_bytes()))
    with pytest.raises(OSError, match=f"Delete the folder {re.escape(str(folder))}"):
        Kernel(doubled)(2.0)
    shutil.rmtree(folder)
    assert Kernel(doubled)(2.0) == 4.0


def test_the_users_own_functions_keep_their_cache(own_cache):
    Kernel(doubled)
    assert Path(numba.njit(cache=True)(doubled).stats.cache_path).parent == own_cache


NESTED = """
import numpy as np
from bayes_fmmr.system.compiled import kernel

@kernel
def squares(x):
    if len(x) == 0:
        raise ValueError("empty")
    out = np.empty(len(x))
    for i in range(len(x)):
        out[i] = x[i] ** 2
    return out

@kernel
def last(x):
    return squares(x)[-1]

@kernel
def twice(x):
    return last(x) + squares(x)[0]
"""


def test_kernels_within_kernels_work_and_the_first_run_says_that_it_compiles(tmp_path, monkeypatch, capsys):
    (tmp_path / "nested_kernels.py").write_text(NESTED)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "cache"))
    progress._say_once.cache_clear()
    nested, x = import_module("nested_kernels"), np.array([2.0, 3.0])
    with progress.progress_bar(True):
        assert (nested.twice(x), nested.last(x)) == (13.0, 9.0)
    assert capsys.readouterr().err.count("Compiling the numerical code") == 1
    with pytest.raises(ValueError, match="empty"):
        nested.twice(x[:0])
