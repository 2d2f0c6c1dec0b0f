"""How long the command line makes a user wait: `python -m benchmarks.startup`.

"Cold" has no compiled kernels, and "no caches" no bytecode or font cache either.
The peer is Python importing pandas.
"""

import os
import subprocess
import sys
import tempfile
import time
from typing import Any

import bayes_fmmr as bf
from benchmarks.keeping import Results, processor_seconds
from benchmarks.screen_data import data


def run(arguments: list[str], caches: str, kernels: str) -> dict[str, Any]:
    homes = dict.fromkeys(["PYTHONPYCACHEPREFIX", "MPLCONFIGDIR"], caches)
    homes["NUMBA_CACHE_DIR"] = f"{caches}/{kernels}"
    environment = {name: value for name, value in os.environ.items() if name != "PYTHONDONTWRITEBYTECODE"}
    cpu, wall = processor_seconds(), time.perf_counter()
    subprocess.run([sys.executable, *arguments], env=environment | homes, capture_output=True, check=True)
    return {"wall_seconds": time.perf_counter() - wall, "cpu_seconds": processor_seconds() - cpu}


def demo() -> dict[str, Any]:
    with tempfile.TemporaryDirectory() as caches:
        command = ["-m", "bayes_fmmr", "demo", "--out", f"{caches}/demo"]
        return {
            "no caches": run(command, caches, "first"),
            "cold": run(command, caches, "second"),
            "warm": run(command, caches, "second"),
            "import pandas": run(["-c", "import pandas"], caches, "second"),
        }


def reading() -> dict[str, Any]:
    files = ("GDSC2_fitted_dose_response_all.csv.gz", "GDSC_driver_mutations.csv", "model_list.csv")
    start = processor_seconds()
    screen = bf.read_screen(*(data("gdsc2", name) for name in files))
    return {"cpu_seconds": processor_seconds() - start, "responses": screen.Y.count().sum()}


if __name__ == "__main__":
    results = Results("startup")
    results.case("demo", demo)
    results.case("reading GDSC2", reading)
