"""The time and memory of `analyze` on v17's genome: `python -m benchmarks.screen_speed [whole] [--fresh]`.

It takes three known groups and a random sample, on one core.
`whole` takes all the groups, on two, for an hour or more. The peer is R's cv.glmnet with its ten folds and
alpha = 0.5, timed on random drugs.
"""

import sys
import tempfile
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np
import psutil

import bayes_fmmr as bf
from bayes_fmmr.analysis.inputs import keep_tested
from bayes_fmmr.analysis.mechanisms import find_mechanisms, response_similarity
from bayes_fmmr.data.account import Account
from benchmarks.keeping import Results
from benchmarks.paper_study_peers import glmnet_seconds
from benchmarks.screen_data import genome

GROUPS, PEER_DRUGS = 8, 3
DEPENDENCIES = [1373, 1377, 1047]  # drugs against BRAF, EGFR and MDM2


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


def timed(part: str) -> dict[str, Any]:
    screen = keep_tested(genome(), 0.5, Account())
    families = find_mechanisms(response_similarity(screen.Y, Account()), screen.Y, 12, Account())
    groups = [drugs for family in families.values() for drugs in family.values()]
    if part == "sample":
        groups = [groups[i] for i in np.random.default_rng(0).permutation(len(groups))[:GROUPS]]
    elif part == "dependencies":
        groups = [drugs for drugs in groups if set(drugs) & set(screen.select(DEPENDENCIES).Y)]
    screen, whole = screen.select([drug for drugs in groups for drug in drugs]), part == "whole"
    warm = bf.datasets.simulate_gated(n=120, p=120, q=1, n_clusters=1)
    bf.FMMR().sample(warm.X, warm.Y)
    bf.analyze(bf.Screen(warm.X, warm.Y), method="posterior", cores=1)  # loads the kernels
    with tempfile.TemporaryDirectory() as out:
        with watching() as figures:
            result = bf.analyze(screen, out, method="posterior", groups=groups, min_tested=0, cores=1 + whole)
        size = sum(file.stat().st_size for file in Path(out).rglob("*"))
    fits, peers = result.tables["fits"], screen.Y.sample(PEER_DRUGS, axis=1, random_state=0).columns
    return {
        "shape": [*screen.X.shape, screen.Y.shape[1]],
        **figures,
        "seconds_a_drug": figures["cpu_seconds"] / screen.Y.shape[1],
        "glmnet_seconds_a_drug": glmnet_seconds(screen.select(list(peers))) / PEER_DRUGS,
        "groups": len(fits),
        "groups_with_gates": fits["gated"].sum(),
        "groups_with_other_clusters": ((fits["clusters"] > 1) & ~fits["gated"]).sum(),
        "dependencies": result.dependencies().drop(columns=["group", "cluster"]).to_numpy().tolist(),
        "groups_with_warnings": (~fits["ok"]).sum(),
        "failures": len(result.failures),
        "folder_mb": size / 1e6,
    }


if __name__ == "__main__":
    results = Results("screen_speed")
    for part in ["whole"] if "whole" in sys.argv else ["dependencies", "sample"]:
        results.case(part, timed, part)
