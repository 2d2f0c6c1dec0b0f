"""A benchmark's results: a JSON file that is saved as the cases come, each with the commit that made it."""

import json
import os
import subprocess
import sys
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

from bayes_fmmr import FitWarning, InputWarning
from bayes_fmmr.system.files import write_file

ROOT = Path(__file__).parents[1]
COST = "case_cpu_seconds"


class Results:
    """benchmarks/results/NAME.json. A stopped run resumes at the same commit, unless `--fresh` is given."""

    def __init__(self, name: str) -> None:
        self.path = ROOT / "benchmarks" / "results" / f"{name}.json"
        resume = self.path.exists() and "--fresh" not in sys.argv
        self.cases: dict[str, Any] = json.loads(self.path.read_text()) if resume else {}
        self.commits = {case: figures.pop("commit", None) for case, figures in self.cases.items()}
        self.commit = current_commit()

    def case(self, name: str, measure: Callable[..., dict[str, Any]], *arguments: Any) -> dict[str, Any]:
        """The figures that `measure(*arguments)` gives, with the processor time that it took."""
        if self.commits.get(name) != self.commit:
            start = processor_seconds()
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", FitWarning)
                warnings.simplefilter("ignore", InputWarning)
                figures = measure(*arguments)
            self._keep(name, {**figures, COST: processor_seconds() - start})
        return self.cases[name]

    def put(self, name: str, figures: dict[str, Any]) -> None:
        """A summary of cases, which costs nothing itself."""
        self._keep(name, {key: value for key, value in figures.items() if key != COST})

    def _keep(self, name: str, figures: dict[str, Any]) -> None:
        text = json.dumps(figures, default=lambda value: value.tolist())
        self.cases[name] = json.loads(text, parse_float=lambda digits: float(f"{float(digits):.5g}"))
        self.commits[name] = self.commit
        rows = [
            f"  {json.dumps(case)}: {json.dumps(each | {'commit': self.commits[case]})}"
            for case, each in self.cases.items()
        ]
        write_file(self.path, "{\n" + ",\n".join(rows) + "\n}\n")
        print(name, json.dumps(self.cases[name])[:1200], flush=True)


def current_commit() -> str:
    return subprocess.check_output(["git", "rev-parse", "--short", "HEAD"], cwd=ROOT, text=True).strip()


def processor_seconds() -> float:
    """Of this process and of those that it has waited for, such as R."""
    return sum(os.times()[:4])
