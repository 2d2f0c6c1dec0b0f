"""The keeping of benchmarks' results: what counts as stale, and what a rerun does."""

import json
import subprocess

import pytest

from benchmarks import keeping
from benchmarks.__main__ import main

BENCHMARK = """from benchmarks.keeping import Results
{uses}
for seed in range(2):
    Results("{name}").case(f"seed {{seed}}", lambda: {{"value": 1}})
"""


@pytest.fixture
def project(tmp_path, monkeypatch):
    """Two benchmarks: `wide` depends on the package, and `narrow` on one file."""
    for folder in ("benchmarks/results", "bayes_fmmr/report"):
        (tmp_path / folder).mkdir(parents=True)
    for name in ("bayes_fmmr/em.py", "bayes_fmmr/gibbs.py", "bayes_fmmr/report/page.py"):
        (tmp_path / name).write_text("x = 1\n")
    for name, uses in (("wide", ""), ("narrow", 'USES = ("bayes_fmmr/em.py",)')):
        (tmp_path / "benchmarks" / f"{name}.py").write_text(BENCHMARK.format(name=name, uses=uses))
    monkeypatch.setattr(keeping, "ROOT", tmp_path)

    def run_here(command, cwd):
        exec((cwd / f"{command[-1].replace('.', '/')}.py").read_text(), {})
        return subprocess.CompletedProcess(command, 0)

    monkeypatch.setattr(subprocess, "run", run_here)
    assert main([]) == 1 and main(["--rerun"]) == 0
    return tmp_path


@pytest.mark.parametrize(
    ("file", "text", "stale"),
    [
        ("em.py", "x = 2\n", ["narrow", "wide"]),
        ("gibbs.py", "x = 2\n", ["wide"]),
        ("new.py", "y = 1\n", ["wide"]),
        ("em.py", '"""Words."""\n\n# More.\nx = 1\n', []),
        ("report/page.py", "x = 2\n", []),
    ],
)
def test_only_a_change_in_the_code_that_a_result_uses_makes_it_stale(project, file, text, stale):
    (project / "bayes_fmmr" / file).write_text(text)
    keeping._code.cache_clear()
    assert [name for name in ("narrow", "wide") if main([name])] == stale
    assert main(["--rerun"]) == 0


def test_a_rerun_keeps_the_current_cases(project):
    path = project / "benchmarks" / "results" / "wide.json"
    cases = {name: figures | {"value": 7} for name, figures in json.loads(path.read_text()).items()}
    cases["seed 1"]["source"] = "earlier"
    path.write_text(json.dumps(cases))
    assert main(["--rerun"]) == 0
    assert [case["value"] for case in keeping.Results("wide").cases.values()] == [7, 1]


def test_every_file_of_results_has_one_benchmark_and_the_manual_names_it():
    manual = "".join(page.read_text(encoding="utf-8") for page in (keeping.ROOT / "docs").glob("*.md"))
    for path in (keeping.ROOT / "benchmarks" / "results").glob("*.json"):
        (module,) = [
            name for name, files in keeping.benchmarks().items() if keeping.matches(path.stem, files)
        ]
        assert f"`{module}" in manual or f"benchmarks.{module}" in manual
        assert all(file.is_file() for file in keeping.depends_on(module))
