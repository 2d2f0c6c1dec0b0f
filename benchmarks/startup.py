"""How long `--help` and the demo take, and the largest report: `python -m benchmarks.startup --fresh`.

Cold means no compiled kernels, no Python bytecode and no font cache. The peer is `import pymc`, warm.
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import bayes_fmmr as bf
from benchmarks.keeping import Results

_CACHES = ("NUMBA_CACHE_DIR", "PYTHONPYCACHEPREFIX", "MPLCONFIGDIR", "XDG_CACHE_HOME")


def timed(arguments: list[str], folder: Path, repeats: int = 1) -> dict[str, float]:
    """The quickest of some runs of Python, with every cache in `folder`."""
    environment = os.environ | {name: str(folder / name) for name in _CACHES}
    environment.pop("PYTHONDONTWRITEBYTECODE", None)
    runs = []
    for _ in range(repeats):
        before, start = os.times(), time.perf_counter()
        done = subprocess.run(
            [sys.executable, *arguments],
            cwd=folder,
            env=environment,
            capture_output=True,
            text=True,
            check=True,
        )
        wall, after = time.perf_counter() - start, os.times()
        cpu = after.children_user + after.children_system - before.children_user - before.children_system
        runs.append({"wall": wall, "cpu": cpu, "lines_on_stderr": len(done.stderr.strip().splitlines())})
    return min(runs, key=lambda run: run["wall"])


def commands() -> dict[str, dict[str, float]]:
    help_, demo = ["-m", "bayes_fmmr", "--help"], ["-m", "bayes_fmmr", "demo"]
    with tempfile.TemporaryDirectory() as first, tempfile.TemporaryDirectory() as second:
        figures = {
            "help, cold": timed(help_, Path(first)),
            "help, warm": timed(help_, Path(first), 5),
            "demo, cold": timed(demo, Path(second)),
            "demo, warm": timed(demo, Path(second), 3),
            "import pymc": timed(["-c", "import pymc"], Path(second), 3),
        }
    return {
        name: run | {"cpu_ratio": run["cpu"] / figures["import pymc"]["cpu"]} for name, run in figures.items()
    }


def genome_wide_report(method: str) -> dict[str, Any]:
    simulation, model = bf.datasets.simulate_planted(), bf.FMMR(3)
    fit = (model.fit_map if method == "map" else model.sample)(simulation.X, simulation.Y)
    with tempfile.TemporaryDirectory() as folder:
        start = time.process_time()
        size = fit.report(Path(folder, "report.html")).stat().st_size
    return {"features": simulation.X.shape[1], "megabytes": size / 1e6, "cpu": time.process_time() - start}


def main() -> None:
    results = Results("startup")
    if "demo, warm" not in results.cases:
        load = os.getloadavg()[0]  # other work on the machine lengthens the wall times
        for name, figures in commands().items():
            results.put(name, figures)
        results.put("machine", {"cores": os.cpu_count(), "load": [load, os.getloadavg()[0]]})
    for method in ("map", "posterior"):
        results.case(f"report, {method}", genome_wide_report, method)


if __name__ == "__main__":
    main()
