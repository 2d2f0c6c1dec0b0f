"""The posterior at genome scale, 591 lines x 13,831 features x 4 drugs: `python -m benchmarks.planted`.

Then ten times the lines, with 200 features. Each case has a process, and so a peak of memory, of its own.
"""

import resource
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import numpy as np
import psutil

import bayes_fmmr as bf
from bayes_fmmr.baselines import oracle_memberships, recovery
from benchmarks.keeping import Results


def cluster_table(fit: bf.Fit, simulation: bf.datasets.Simulation, column: str) -> np.ndarray:
    """A column of the biomarker table, laid out like the true coefficients."""
    order = [str(k + 1) for k in recovery(simulation.memberships, fit.memberships()).match]
    table = fit.biomarkers().set_index(["cluster", "feature", "drug"])[column].to_xarray()
    return table.sel(cluster=order, feature=simulation.X.columns, drug=simulation.Y.columns).to_numpy()


def measure(seed: int) -> dict[str, Any]:
    simulation = bf.datasets.simulate_planted(seed=seed)
    wall, cpu = time.perf_counter(), time.process_time()
    fit = bf.FMMR(3).sample(simulation.X, simulation.Y, seed=seed, cores=2)
    wall, cpu = time.perf_counter() - wall, time.process_time() - cpu
    called, truth = cluster_table(fit, simulation, "called").astype(bool), simulation.coefficients
    right = called & (np.sign(cluster_table(fit, simulation, "effect")) == np.sign(truth))
    return {
        "wall_seconds": wall,
        "cpu_seconds": cpu,
        "peak_gb": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6,
        "f1": recovery(simulation.memberships, fit.memberships()).f1,
        "limit": recovery(simulation.memberships, oracle_memberships(simulation)).f1,
        "planted_called": right.sum() / np.count_nonzero(truth),
        "false_calls": int((called & ~right).sum()),
        **fit.diagnostics().measures,
    }


def with_lines(n: int) -> dict[str, Any]:
    warm, simulation = (bf.datasets.simulate_planted(lines, 200, 3, 1) for lines in (60, n))
    bf.FMMR().sample(warm.X, warm.Y, draws=10)  # loads the kernels
    before, cpu = psutil.Process().memory_info().rss / 1e9, time.process_time()
    fit = bf.FMMR().sample(simulation.X, simulation.Y, cores=1)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
    return {"cpu_seconds": time.process_time() - cpu, "added_gb": peak - before, "ok": fit.diagnostics().ok}


def apart(function: Callable[[int], dict[str, Any]], argument: int) -> dict[str, Any]:
    with ProcessPoolExecutor(1) as process:
        return process.submit(function, argument).result()


if __name__ == "__main__":
    results = Results("planted")
    for n in (900, 9000):
        results.case(f"{n} lines", apart, with_lines, n)
    results.case("seed 0", apart, measure, 0)
