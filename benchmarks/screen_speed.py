"""The time and memory of whole screens on two cores: `python -m benchmarks.screen_speed [CASE]... [--fresh]`.

The peer is scikit-learn's ElasticNetCV, timed on three drugs in the same run and scaled to them all.
"""

import os
import shutil
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import pandas as pd
import psutil
from joblib.externals.loky import get_reusable_executor
from sklearn.metrics import adjusted_rand_score

import bayes_fmmr as bf
from bayes_fmmr.validation import ElasticNetBaseline
from benchmarks.keeping import Results
from benchmarks.screen_simulation import simulate_screen

KEPT = Path(tempfile.gettempdir(), "bayes-fmmr-screens")  # screen_findings reads the fits again
CORES, PEER_DRUGS = 2, 3


def release_5() -> bf.Screen:
    if not os.environ.get("BAYES_FMMR_DATA"):
        raise SystemExit("Set BAYES_FMMR_DATA to the folder that holds gdsc-r5.")
    folder = Path(os.environ["BAYES_FMMR_DATA"], "gdsc-r5")
    return bf.read_screen(folder / "ln_ic50.csv", folder / "features.csv", drug_info=folder / "drugs.csv")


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


def timed(name: str, screen: bf.Screen, method: Any = "map") -> dict[str, Any]:
    warm = bf.datasets.simulate(n=100)
    getattr(bf.FMMR(3), "fit_map" if method == "map" else "sample")(warm.X, warm.Y)  # compiles the kernels
    shutil.rmtree(KEPT / name, ignore_errors=True)
    with watching() as figures:
        result = bf.analyze(screen, KEPT / name, method=method, cores=CORES)
    get_reusable_executor().shutdown()  # so that the next case starts its own workers
    start = time.process_time()
    ElasticNetBaseline(screen.X, screen.Y.iloc[:, :PEER_DRUGS])
    peer = (time.process_time() - start) * screen.Y.shape[1] / PEER_DRUGS
    return {
        "shape": [*result._study.screen.X.shape, screen.Y.shape[1]],
        **figures,
        "cpu_ratio_to_elastic_net": figures["cpu_seconds"] / peer,
        "groups": len(result.tables["fits"]),
        "groups_with_warnings": (~result.tables["fits"]["ok"]).sum(),
        "failures": len(result.failures),
        "folder_mb": sum(file.stat().st_size for file in result.folder.rglob("*")) / 1e6,
        "version": result.settings["version"],
    }


def full_size(name: str) -> dict[str, Any]:
    """The paper's 591 lines, 13,831 features and 140 drugs."""
    truth = simulate_screen(591, 13_831, (4, 5, 6, 3) * 7 + (4, 5, 4), missing=0.05)
    figures = timed(name, truth.screen)
    found = pd.read_csv(KEPT / name / "groups.csv", index_col="drug")["group"]
    return figures | {"adjusted_rand": adjusted_rand_score(truth.groups[found.index], found)}


CASES: dict[str, Callable[[str], dict[str, Any]]] = {
    "r5-map": lambda name: timed(name, release_5()),
    "r5-posterior": lambda name: timed(name, release_5(), "posterior"),
    "v17-map": lambda name: timed(name, bf.datasets.load_gdsc()),
    "full-size-map": full_size,
}


def main() -> None:
    results = Results("screen_speed")
    for name in [name for name in sys.argv[1:] if name in CASES] or CASES:
        results.case(name, CASES[name], name)


if __name__ == "__main__":
    main()
