"""Results that are saved as they come, so that a stopped benchmark goes on where it was."""

import json
import sys
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

from bayes_fmmr import FitWarning, InputWarning
from bayes_fmmr.system.files import atomic_path


class Results:
    """benchmarks/results/NAME.json. Cases in the file are not run again, unless `--fresh` is given."""

    def __init__(self, name: str) -> None:
        self.path = Path(__file__).parent / "results" / f"{name}.json"
        resume = self.path.exists() and "--fresh" not in sys.argv
        self.cases: dict[str, Any] = json.loads(self.path.read_text()) if resume else {}

    def case(self, name: str, measure: Callable[..., dict[str, Any]], *arguments: Any) -> dict[str, Any]:
        if name not in self.cases:
            start = time.process_time()
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", FitWarning)
                warnings.simplefilter("ignore", InputWarning)
                figures = measure(*arguments)
            self.put(name, {**figures, "case_cpu_seconds": time.process_time() - start})
        return self.cases[name]

    def put(self, name: str, figures: dict[str, Any]) -> None:
        text = json.dumps(figures, default=lambda value: value.tolist())
        self.cases[name] = json.loads(text, parse_float=lambda digits: float(f"{float(digits):.5g}"))
        rows = [f"  {json.dumps(key)}: {json.dumps(value)}" for key, value in self.cases.items()]
        with atomic_path(self.path) as draft:
            Path(draft).write_text("{\n" + ",\n".join(rows) + "\n}\n")
        print(name, json.dumps(self.cases[name])[:600], flush=True)
