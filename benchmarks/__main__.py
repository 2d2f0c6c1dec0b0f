"""Run benchmarks two at a time: `python -m benchmarks [NAME]...`. The status is 1 if any fails."""

import argparse
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

from benchmarks.keeping import ROOT

# Peers, calibration, exact chains and the paper's study take hours, and run only when they are named.
LONG = ("agreement", "calibration", "gate_checks", "map_speed", "paper_study")


def benchmarks() -> list[str]:
    """The modules that keep results."""
    files = sorted((ROOT / "benchmarks").glob("[!_]*.py"))
    return [file.stem for file in files if "Results(" in file.read_text(encoding="utf-8")]


def run(name: str) -> int:
    return subprocess.call([sys.executable, "-m", f"benchmarks.{name}"], cwd=ROOT)


def main() -> int:
    parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
    parser.add_argument("names", nargs="*", help=f"by default, all but {', '.join(LONG)}")
    names = parser.parse_args().names or [name for name in benchmarks() if name not in LONG]
    if unknown := sorted(set(names) - set(benchmarks())):
        parser.error(f"no benchmark {', '.join(unknown)}; choose from {', '.join(benchmarks())}")
    with ThreadPoolExecutor(2) as pool:
        failed = [name for name, status in zip(names, pool.map(run, names), strict=True) if status]
    if failed:
        print("Failed:", ", ".join(failed))
    return int(bool(failed))


if __name__ == "__main__":
    sys.exit(main())
