"""The time and memory of `analyze` on all of v17's genome: `python -m benchmarks.screen_speed`.

The peers are R's cv.glmnet, with its ten folds and alpha = 0.5, and susieR. They are timed on random drugs.
"""

import shutil
import subprocess
import sys
import time
from contextlib import suppress
from typing import Any

import psutil

import bayes_fmmr as bf
from benchmarks.keeping import Results
from benchmarks.paper_study_peers import glmnet_seconds, susie_seconds
from benchmarks.screen_data import KEPT, genome, genome_files

PEER_DRUGS = 8


def watched(command: list[Any]) -> dict[str, float]:
    """Wall time, and the processor time and peak memory of the command together with its workers."""
    start, process = time.perf_counter(), psutil.Popen(command, stdout=subprocess.DEVNULL)
    seconds, peak = dict[int, float](), 0
    while process.poll() is None:
        with suppress(psutil.Error):
            family = [process, *process.children(recursive=True)]
            seconds |= {each.pid: sum(each.cpu_times()[:2]) for each in family}
            peak = max(peak, sum(each.memory_info().rss for each in family))
        time.sleep(0.25)
    if process.returncode:
        raise SystemExit("The command failed.")
    wall = time.perf_counter() - start
    return {"wall_seconds": wall, "cpu_seconds": sum(seconds.values()), "peak_gb": peak / 1e9}


def timed() -> dict[str, Any]:
    screen, out = genome(), KEPT / "genome"
    warm = bf.datasets.simulate_gated(n=120, p=120, q=1, n_clusters=1)
    bf.FMMR().sample(warm.X, warm.Y)  # compiles the kernels
    shutil.rmtree(out, ignore_errors=True)  # or it would resume
    figures = watched([sys.executable, "-m", "bayes_fmmr", "analyze", *genome_files(), "--out", out])
    result, peers = bf.load(out), screen.select(list(screen.Y.sample(PEER_DRUGS, axis=1, random_state=0)))
    fits, calls = result.tables["fits"], result.markers().query("confident")
    return {
        "shape": [*screen.X.shape, screen.Y.shape[1]],
        **figures,
        "seconds_a_drug": figures["cpu_seconds"] / screen.Y.shape[1],
        "glmnet_seconds_a_drug": glmnet_seconds(peers) / PEER_DRUGS,
        "susie_seconds_a_drug": susie_seconds(peers) / PEER_DRUGS,
        "groups": len(fits),
        "groups_with_gates": fits["gated"].sum(),
        "groups_with_other_clusters": ((fits["clusters"] > 1) & ~fits["gated"]).sum(),
        "groups_with_warnings": (~fits["ok"]).sum(),
        "failures": len(result.failures),
        "calls": len(calls),
        "folder_mb": sum(file.stat().st_size for file in out.rglob("*")) / 1e6,
        "dependencies": result.dependencies().drop(columns="cluster").to_numpy().tolist(),
    }


if __name__ == "__main__":
    Results("screen_speed").case("whole", timed)
