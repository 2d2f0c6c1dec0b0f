"""How long the command line makes a user wait: `python -m benchmarks.startup`.

The peer is Python importing pandas. "cold" has no compiled kernels, no bytecode and no font cache.
"""

import os
import resource
import subprocess
import sys
import tempfile
import time
from typing import Any

from benchmarks.keeping import Results


def run(arguments: list[str], caches: str) -> dict[str, Any]:
    homes = dict.fromkeys(["NUMBA_CACHE_DIR", "PYTHONPYCACHEPREFIX", "MPLCONFIGDIR"], caches)
    environment = {name: value for name, value in os.environ.items() if name != "PYTHONDONTWRITEBYTECODE"}
    cpu, wall = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]), time.perf_counter()
    done = subprocess.run(
        [sys.executable, *arguments], env=environment | homes, capture_output=True, check=True
    )
    return {
        "wall_seconds": time.perf_counter() - wall,
        "cpu_seconds": sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - cpu,
        "library_warnings": done.stderr.count(b"Warning"),
    }


if __name__ == "__main__":
    results = Results("startup")
    with tempfile.TemporaryDirectory() as caches:
        demo = ["-m", "bayes_fmmr", "demo", "--out", f"{caches}/demo"]
        commands = {"demo, cold": demo, "demo, warm": demo, "--help": ["-m", "bayes_fmmr", "--help"]}
        measured = {name: run(arguments, caches) for name, arguments in commands.items()}
        measured["--help"] = run(commands["--help"], caches)  # now that its own modules have bytecode
        peer = run(["-c", "import pandas"], caches)["wall_seconds"]
    for name, figures in measured.items():
        results.put(name, figures | {"ratio_to_importing_pandas": figures["wall_seconds"] / peer})
