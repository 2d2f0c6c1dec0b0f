"""The time and memory of `analyze` on all of v17's genome: `python -m benchmarks.screen_speed`.

The peer is R's cv.glmnet with its ten folds and alpha = 0.5, timed on random drugs.
"""

import shutil
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import psutil

import bayes_fmmr as bf
from benchmarks.keeping import Results
from benchmarks.paper_study_peers import glmnet_seconds
from benchmarks.screen_data import KEPT, genome

PEER_DRUGS = 8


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


def timed() -> dict[str, Any]:
    screen, out = genome(), KEPT / "genome"
    warm = bf.datasets.simulate_gated(n=120, p=120, q=1, n_clusters=1)
    bf.FMMR().sample(warm.X, warm.Y)
    bf.analyze(bf.Screen(warm.X, warm.Y), method="posterior", cores=1)  # loads the kernels
    shutil.rmtree(out, ignore_errors=True)  # or it would resume
    with watching() as figures:
        result = bf.analyze(screen, out, method="posterior", cores=2)
    fits, peers = result.tables["fits"], screen.Y.sample(PEER_DRUGS, axis=1, random_state=0).columns
    return {
        "shape": [*screen.X.shape, screen.Y.shape[1]],
        **figures,
        "seconds_a_drug": figures["cpu_seconds"] / screen.Y.shape[1],
        "glmnet_seconds_a_drug": glmnet_seconds(screen.select(list(peers))) / PEER_DRUGS,
        "groups": len(fits),
        "groups_with_gates": fits["gated"].sum(),
        "groups_with_other_clusters": ((fits["clusters"] > 1) & ~fits["gated"]).sum(),
        "groups_with_warnings": (~fits["ok"]).sum(),
        "failures": len(result.failures),
        "folder_mb": sum(file.stat().st_size for file in out.rglob("*")) / 1e6,
        "dependencies": result.dependencies().drop(columns="cluster").to_numpy().tolist(),
    }


if __name__ == "__main__":
    Results("screen_speed").case("whole", timed)
