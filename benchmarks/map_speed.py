"""The MAP's speed beside flexmix and glmnet, and how it grows: `python -m benchmarks.map_speed [--fresh]`.

Times are processor seconds on one core, with the kernels compiled.
"""

import multiprocessing
import resource
import sys
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import numpy as np
import pandas as pd

import bayes_fmmr as bf
from bayes_fmmr.baselines import oracle_memberships, recovery
from bayes_fmmr.datasets.simulation import Simulation, simulate, simulate_planted
from benchmarks.keeping import Results
from benchmarks.paper_study_peers import flexmix, glmnet_seconds

SEEDS, GLMNET_RUNS, GROWTH_RUNS, STRENGTH = range(10), 2, 4, 10.0
LINES, FEATURES = 591, 13_831


def timed(screen: Simulation, **arguments: Any) -> tuple[bf.Fit, float]:
    start = time.process_time()
    fit = bf.FMMR.paper().fit_map(screen.X, screen.Y, cores=1, **arguments)
    return fit, time.process_time() - start


def against_flexmix(overlap: bool) -> dict[str, float]:
    timed(simulate())
    screens = [simulate(overlap=overlap, seed=seed) for seed in SEEDS]
    rows = [(flexmix(s).seconds, timed(s)[1], timed(s, penalty_strength=STRENGTH)[1]) for s in screens]
    peer, tuned, fixed = np.mean(rows, axis=0)
    return {
        "flexmix": peer,
        "tuned": tuned,
        "fixed": fixed,
        "tuned_speedup": peer / tuned,
        "fixed_speedup": peer / fixed,
    }


def planted(n: int, p: int, seed: int) -> dict[str, float]:
    warnings.simplefilter("ignore", bf.FitWarning)
    timed(simulate())
    screen = simulate_planted(n, p, seed=seed)
    fit, seconds = timed(screen)
    kept, true = (fit.coefficients() != 0).any("drug").to_numpy(), screen.coefficients.any(axis=2)
    found = recovery(screen.memberships, fit.memberships())
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    return {
        "seconds": seconds,
        "peak_mb": peak / 1e6,
        "f1": found.f1,
        "limit": recovery(screen.memberships, oracle_memberships(screen)).f1,
        "features_kept": kept.sum(),
        "true_features_kept": np.sum(kept[found.match] & true),
    }


def in_fresh_process(n: int, p: int, seed: int) -> dict[str, float]:
    """So that the peak memory is this fit's own, with the interpreter and the data."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(planted, n, p, seed).result()


def against_glmnet(seed: int) -> dict[str, float]:
    ours, peer = in_fresh_process(LINES, FEATURES, seed), glmnet_seconds(simulate_planted(seed=seed))
    return ours | {"glmnet": peer, "speedup": peer / ours["seconds"]}


def growth(n: int, p: int) -> dict[str, float]:
    """Means over a few seeds, since the length of the tuning path varies with the data."""
    pairs = [(in_fresh_process(LINES, FEATURES, s), in_fresh_process(n, p, s)) for s in SEEDS[:GROWTH_RUNS]]
    base, large = (pd.DataFrame(runs).mean() for runs in zip(*pairs, strict=True))
    return large.to_dict() | {f"{name}_ratio": large[name] / base[name] for name in ("seconds", "peak_mb")}


def main() -> None:
    results = Results("map_speed")
    results.case("n = 450, overlap", against_flexmix, True)
    results.case("n = 450, no overlap", against_flexmix, False)
    for seed in SEEDS[:GLMNET_RUNS]:
        results.case(f"planted, seed {seed}", against_glmnet, seed)
    for seed in SEEDS[GLMNET_RUNS:]:
        results.case(f"planted, seed {seed}", in_fresh_process, LINES, FEATURES, seed)
    results.case("ten times the lines", growth, 10 * LINES, FEATURES)
    results.case("ten times the features", growth, LINES, 10 * FEATURES)


if __name__ == "__main__":
    main()
