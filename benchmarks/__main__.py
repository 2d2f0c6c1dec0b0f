"""Which results are stale: `python -m benchmarks [NAME]... [--rerun]`. The status is 1 if any is."""

import argparse
import subprocess
import sys
from typing import NamedTuple

from benchmarks import keeping
from benchmarks.keeping import COST, Results


class State(NamedTuple):
    seconds: float  # that the stale cases took when they were last run
    module: str
    stale: int
    files: list[Results]

    @property
    def cases(self) -> int:
        return sum(len(file.cases) for file in self.files)

    @property
    def is_current(self) -> bool:
        return self.cases > 0 and not self.stale


def survey(modules: list[str]) -> list[State]:
    """The cheapest to bring up to date first."""
    stored, states = sorted((keeping.ROOT / "benchmarks" / "results").glob("*.json")), []
    for module, names in keeping.benchmarks().items():
        if module in modules or not modules:
            files = [Results(path.stem) for path in stored if keeping.matches(path.stem, names)]
            costs = [file.cases[name].get(COST, 0.0) for file in files for name in file.stale()]
            states.append(State(sum(costs), module, len(costs), files))
    return sorted(states, key=lambda state: (state.seconds, state.module))


def rerun(state: State) -> bool:
    """Current cases are kept, so a stopped run goes on where it was."""
    for file in state.files:
        file.forget(file.stale())
    return (
        subprocess.run([sys.executable, "-m", f"benchmarks.{state.module}"], cwd=keeping.ROOT).returncode == 0
    )


def main(arguments: list[str]) -> int:
    parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
    parser.add_argument("names", nargs="*", help="by default, all")
    parser.add_argument(
        "--rerun", action="store_true", help="run the stale and missing cases, cheapest first"
    )
    given = parser.parse_args(arguments)
    if unknown := set(given.names) - set(keeping.benchmarks()):
        parser.error(
            f"no benchmark {', '.join(sorted(unknown))}; choose from {', '.join(keeping.benchmarks())}"
        )
    failed = [state.module for state in survey(given.names) if given.rerun and not rerun(state)]
    states = survey(given.names)
    for state in states:
        stale = f"{state.stale} of {state.cases} cases stale, {state.seconds / 60:.1f} processor minutes"
        verdict = "current" if state.is_current else stale if state.cases else "never run"
        print(f"{state.module:20}{'failed' if state.module in failed else verdict}")
    print(f"{'To rerun':20}{sum(state.seconds for state in states) / 60:.1f} processor minutes")
    return int(bool(failed) or not all(state.is_current for state in states))


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
