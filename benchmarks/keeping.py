"""Results that are saved as they come, each with a digest of the source that made it.

A benchmark is a module that names its file in `Results("NAME")`. It depends on itself, on the modules of this
folder that it imports, and on the package without its reports and command line. A tuple `USES` of files and
folders, from the project's root, takes the place of the last.
"""

import ast
import hashlib
import json
import os
import re
import sys
import warnings
from collections.abc import Callable
from fnmatch import fnmatch
from functools import cache
from pathlib import Path
from typing import Any

from bayes_fmmr import FitWarning, InputWarning
from bayes_fmmr.system.files import atomic_path

ROOT = Path(__file__).parents[1]
COST = "case_cpu_seconds"
_PRESENTATION = re.compile(r"/report/|/cli/|^bayes_fmmr/(__init__|plot)\.py")


class Results:
    """benchmarks/results/NAME.json. Cases in the file are not run again, unless `--fresh` is given."""

    def __init__(self, name: str) -> None:
        self.path = ROOT / "benchmarks" / "results" / f"{name}.json"
        resume = self.path.exists() and "--fresh" not in sys.argv
        self.cases: dict[str, Any] = json.loads(self.path.read_text()) if resume else {}
        self.sources = {key: figures.pop("source", None) for key, figures in self.cases.items()}
        owner = next((module for module, names in benchmarks().items() if matches(name, names)), None)
        self.source = owner and digest(owner)

    def case(self, name: str, measure: Callable[..., dict[str, Any]], *arguments: Any) -> dict[str, Any]:
        if name not in self.cases:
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

    def stale(self) -> list[str]:
        return [name for name, source in self.sources.items() if source != self.source]

    def forget(self, names: list[str]) -> None:
        for name in names:
            del self.cases[name], self.sources[name]
        self._save()

    def _keep(self, name: str, figures: dict[str, Any]) -> None:
        text = json.dumps(figures, default=lambda value: value.tolist())
        self.cases[name] = json.loads(text, parse_float=lambda digits: float(f"{float(digits):.5g}"))
        self.sources[name] = self.source
        self._save()
        print(name, json.dumps(self.cases[name])[:600], flush=True)

    def _save(self) -> None:
        rows = [
            f"  {json.dumps(name)}: {json.dumps(figures | {'source': self.sources[name]})}"
            for name, figures in self.cases.items()
        ]
        with atomic_path(self.path) as draft:
            Path(draft).write_text("{\n" + ",\n".join(rows) + "\n}\n")


def processor_seconds() -> float:
    """Of this process and of those that it has waited for, such as R."""
    return sum(os.times()[:4])


def benchmarks() -> dict[str, list[str]]:
    """Each module that keeps results, with the names of their files; `*` stands for a part that varies."""
    found = {
        file.stem: re.findall(r'\bResults\(f?"([^"]+)"', file.read_text(encoding="utf-8"))
        for file in sorted((ROOT / "benchmarks").glob("*.py"))
        if file.stem != "keeping"
    }
    return {
        module: [re.sub(r"{.*?}", "*", name) for name in names] for module, names in found.items() if names
    }


def matches(name: str, patterns: list[str]) -> bool:
    return any(fnmatch(name, pattern) for pattern in patterns)


def digest(module: str) -> str:
    return hashlib.sha256("".join(map(_code, sorted(depends_on(module)))).encode()).hexdigest()[:10]


def depends_on(module: str) -> set[Path]:
    folder = ROOT / "benchmarks"
    own, pending = set[Path](), [folder / f"{module}.py"]
    declared = re.search(r"^USES = (\(.*?\))", pending[0].read_text(encoding="utf-8"), re.M | re.S)
    while pending:
        if (file := pending.pop()) not in own and file.stem != "keeping":
            own |= {file, *folder.glob(f"{file.stem}.R")}
            imports = re.findall(
                r"^from benchmarks(?:\.| import )(\w+)", file.read_text(encoding="utf-8"), re.M
            )
            pending += [folder / f"{name}.py" for name in imports]
    if declared:
        return own.union(*(_files(ROOT / part) for part in ast.literal_eval(declared[1])))
    package = _files(ROOT / "bayes_fmmr")
    return own | {file for file in package if not _PRESENTATION.search(file.relative_to(ROOT).as_posix())}


def _files(path: Path) -> set[Path]:
    return {file for file in path.rglob("*") if file.suffix in (".py", ".toml")} if path.is_dir() else {path}


@cache
def _code(file: Path) -> str:
    """Without docstrings, blank lines and lines of comment, which change no result."""
    text, prose = file.read_text(encoding="utf-8"), set[int]()
    for node in ast.walk(ast.parse(text)) if file.suffix == ".py" else ():
        if isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant):
            prose.update(range(node.lineno, (node.end_lineno or node.lineno) + 1))
    lines = (line for number, line in enumerate(text.split("\n"), 1) if number not in prose)
    return "\n".join(line for line in lines if line.strip() and not line.lstrip().startswith("#"))
