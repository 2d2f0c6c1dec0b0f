"""The time and memory of whole screens: `python -m benchmarks.screen_speed [CASE]... [--fresh] [--one-core]`.

The peer is R's cv.glmnet with its ten folds and alpha = 0.5, timed on a random sample of the drugs.
"""

import shutil
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import psutil
from joblib.externals.loky import get_reusable_executor
from sklearn.metrics import adjusted_rand_score

import bayes_fmmr as bf
from bayes_fmmr.analysis.inputs import keep_tested
from bayes_fmmr.analysis.mechanisms import find_mechanisms, response_similarity
from bayes_fmmr.data.account import Account
from bayes_fmmr.fitting.validation import fitter
from benchmarks.keeping import Results
from benchmarks.screen_data import KEPT, genome, release_5, v17
from benchmarks.screen_simulation import simulate_screen

CORES, PEER_DRUGS = 1 if "--one-core" in sys.argv else 2, 3


@contextmanager
def watching() -> Iterator[dict[str, float]]:
    """Wall time, and the CPU time and peak memory of this process together with its workers."""
    this, done, figures = psutil.Process(), threading.Event(), {"peak_gb": 0.0}
    start, before, seconds = time.perf_counter(), time.process_time(), dict[int, float]()

    def watch() -> None:
        while not done.wait(0.25):
            memory = this.memory_info().rss
            for child in this.children(recursive=True):
                with suppress(psutil.Error):
                    seconds[child.pid] = sum(child.cpu_times()[:2])
                    memory += child.memory_info().rss
            figures["peak_gb"] = max(figures["peak_gb"], memory / 1e9)

    (watcher := threading.Thread(target=watch)).start()
    try:
        yield figures
    finally:
        done.set()
        watcher.join()
    figures["wall_seconds"] = time.perf_counter() - start
    figures["main_process_cpu_seconds"] = time.process_time() - before
    figures["cpu_seconds"] = figures["main_process_cpu_seconds"] + sum(seconds.values())


def glmnet_seconds(screen: bf.Screen) -> list[float]:
    with tempfile.TemporaryDirectory() as folder:
        files = [Path(folder, "features.csv"), Path(folder, "responses.csv")]
        screen.X.to_csv(files[0], header=False, index=False)
        screen.Y.sample(PEER_DRUGS, axis=1, random_state=0).to_csv(files[1], index=False)
        command = ["Rscript", Path(__file__).with_name("screen_glmnet.R"), *files]
        return list(map(float, subprocess.run(command, capture_output=True, check=True).stdout.split()))


def warm_up(method: Any) -> None:
    """Compile the kernels."""
    warm = bf.datasets.simulate_planted(n=60, p=120, q=1)
    brief = {"draws": 10, "tune": 10, "chains": 1} if method == "posterior" else {}
    fitter(bf.FMMR(2), method, cores=1, **brief)(warm.X, warm.Y)


def timed(name: str, screen: bf.Screen, method: Any = "map") -> dict[str, Any]:
    warm_up(method)
    shutil.rmtree(KEPT / name, ignore_errors=True)
    with watching() as figures:
        result = bf.analyze(screen, KEPT / name, method=method, cores=CORES)
    get_reusable_executor().shutdown()  # so that the next case starts its own workers
    fits = result.tables["fits"]
    return {
        "shape": [*result._study.screen.X.shape, screen.Y.shape[1]],
        **figures,
        "cores": CORES,
        "glmnet_cpu_seconds": glmnet_seconds(screen),
        "groups": len(fits),
        "groups_with_clusters": (fits["clusters"] > 1).sum(),
        "calls": result.markers().query("confident")["kind"].value_counts().to_dict(),
        "groups_with_warnings": (~fits["ok"]).sum(),
        "failures": len(result.failures),
        "folder_mb": sum(file.stat().st_size for file in result.folder.rglob("*")) / 1e6,
        "version": result.settings["version"],
    }


def some_groups(screen: bf.Screen, n_groups: int) -> dict[str, Any]:
    """A random sample of the screen's groups with the default posterior, for want of the time for all."""
    screen = keep_tested(screen, 0.5, Account())
    families = find_mechanisms(response_similarity(screen.Y, Account()), screen.Y, 12, Account())
    groups = [drugs for family in families.values() for drugs in family.values()]
    chosen = [groups[i] for i in np.random.default_rng(0).permutation(len(groups))[:n_groups]]
    warm_up("posterior")
    rows = []
    for drugs in chosen:
        with watching() as figures:
            result = bf.analyze(
                screen.select(drugs), method="posterior", groups=[drugs], min_tested=0, cores=1
            )
        (fit,) = result.tables["fits"].itertuples()
        size = (result.folder / fit.file).stat().st_size / 1e6
        rows.append((len(drugs), fit.clusters, fit.ok, figures["cpu_seconds"], figures["peak_gb"], size))
        print(drugs, rows[-1], flush=True)
    table = pd.DataFrame(rows, columns=["drugs", "clusters", "ok", "cpu_seconds", "peak_gb", "mb"])
    return {
        "all_groups": len(groups),
        "all_drugs": screen.Y.shape[1],
        **table.to_dict("list"),
        "glmnet_cpu_seconds": glmnet_seconds(screen),
        "version": result.settings["version"],
    }


def full_size(name: str) -> dict[str, Any]:
    """The paper's 591 lines, 13,831 features and 140 drugs."""
    truth = simulate_screen(591, 13_831, (4, 5, 6, 3) * 7 + (4, 5, 4), missing=0.05)
    figures = timed(name, truth.screen)
    found = pd.read_csv(KEPT / name / "groups.csv", index_col="drug")["group"]
    return figures | {"adjusted_rand": adjusted_rand_score(truth.groups[found.index], found)}


CASES: dict[str, Callable[[str], dict[str, Any]]] = {
    "r5-sample": lambda _: some_groups(release_5(), 10),
    "v17-sample": lambda _: some_groups(v17(), 8),
    "genome-sample": lambda _: some_groups(genome(), 4),
    "r5-map": lambda name: timed(name, release_5()),
    "r5-posterior": lambda name: timed(name, release_5(), "posterior"),
    "v17-map": lambda name: timed(name, v17()),
    "v17-posterior": lambda name: timed(name, v17(), "posterior"),
    "genome-posterior": lambda name: timed(name, genome(), "posterior"),
    "full-size-map": full_size,
}


def main() -> None:
    results = Results("screen_speed")
    for name in [name for name in sys.argv[1:] if name in CASES] or CASES:
        results.case(name, CASES[name], name)


if __name__ == "__main__":
    main()
