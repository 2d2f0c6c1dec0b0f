"""The keeping of benchmarks' results."""

import json

from benchmarks import keeping
from benchmarks.__main__ import LONG, benchmarks


def test_a_case_records_its_commit_and_is_measured_again_at_another(tmp_path, monkeypatch):
    def run_at(commit, value):
        monkeypatch.setattr(keeping, "current_commit", lambda: commit)
        return keeping.Results("trial").case("one", lambda: {"value": value})["value"]

    monkeypatch.setattr(keeping, "ROOT", tmp_path)
    assert [run_at("first", 1), run_at("first", 2), run_at("second", 3)] == [1, 1, 3]
    stored = json.loads((tmp_path / "benchmarks" / "results" / "trial.json").read_text())
    assert stored["one"]["commit"] == "second"


def test_the_long_benchmarks_exist():
    assert set(LONG) < set(benchmarks())
