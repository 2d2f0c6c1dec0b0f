"""The time of every public way in, on a small and a large input: `python -m benchmarks.interfaces [PART]...`.

The parts are `methods`, `commands`, `clusters` and `growth`. Each case also times a ridge regression on the
same data, as a measure of the machine.
"""

import subprocess
import sys
import tempfile
import time
import tracemalloc
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from sklearn.linear_model import RidgeCV

import bayes_fmmr as bf
from benchmarks.gdsc import genome, genome_files, release_5
from benchmarks.keeping import Results, processor_seconds
from benchmarks.screen_data import data, parts

DRUGS = [1054, 1059, 1053, 1057]  # of CDK4/6, mTOR, AKT and PI3K


def seconds(work: Callable[[], Any]) -> float:
    start = time.process_time()
    work()
    return time.process_time() - start


def ridge_seconds(screen: bf.Screen) -> float:
    return seconds(lambda: RidgeCV().fit(screen.filled, screen.Y.fillna(screen.Y.mean())))


def screen_of(size: str) -> bf.Screen:
    if size == "large":
        return genome().select(DRUGS)
    screen = bf.read_screen(data("cll", "mean_viability.csv"), data("cll", "features.csv"))
    return screen.select(["ibrutinib", "idelalisib", "nutlin-3"])


def methods(size: str) -> dict[str, Any]:
    screen, model, folder = screen_of(size), bf.FMMR(), Path(tempfile.mkdtemp())
    fit, drugs = model.sample(screen, cores=1), screen.Y.columns
    of_model = {
        "sample": lambda: model.sample(screen, cores=1),
        "fit_map": lambda: model.fit_map(screen, cores=1),
        "select_k": lambda: bf.select_k(model, screen, cores=1),
        "cross_validate": lambda: bf.cross_validate(model, screen, cores=1),
        "build": lambda: model.build(screen),
        "analyze": lambda: bf.analyze(screen, cores=1),
    }
    plain = "biomarkers credible_sets marker_probabilities performance signature tissue_levels"
    plain += " coefficients criteria"
    plain += " associations summary gates memberships co_membership differences line_effects pairs to_arviz"
    with_lines = "predict predict_interval predict_draws predict_memberships rank_drugs explain log_density"
    calls = of_model | {name: getattr(fit, name) for name in plain.split()}
    calls |= {name: lambda name=name: getattr(fit, name)(screen) for name in with_lines.split()}
    calls |= {
        "selection_rule": lambda: fit.selection_rule(drugs[0]),
        "predict_pair": lambda: fit.predict_pair(*drugs[:2]),
        "harmonise": lambda: fit.harmonise(screen.X),
        "replicate": lambda: fit.replicate(screen),
        "report": lambda: fit.report(folder / "report.html"),
        "save": lambda: fit.save(folder / "fit.nc"),
        "load": lambda: bf.load(folder / "fit.nc"),
    }
    if screen.tissues is None:
        del calls["tissue_levels"]
    return {"ridge": ridge_seconds(screen)} | {name: seconds(call) for name, call in calls.items()}


def command_seconds(*arguments: Any) -> float:
    start = processor_seconds()
    subprocess.run(
        [sys.executable, "-m", "bayes_fmmr", *map(str, arguments)], capture_output=True, check=True
    )
    return processor_seconds() - start


def commands(size: str) -> dict[str, Any]:
    files = (
        genome_files()
        if size == "large"
        else [data("cll", "mean_viability.csv"), data("cll", "features.csv")]
    )
    drugs = [f"--drug={drug}" for drug in screen_of(size).Y]
    with tempfile.TemporaryDirectory() as out:
        lines = {
            "fit": [*files, *drugs, "--out", f"{out}/fit"],
            "analyze": [*files, *drugs, "--out", f"{out}/analyze", "--cores", 1],
            "predict": [f"{out}/fit/fit.nc", *files[1:], "--out", f"{out}/predicted.csv"],
            "replicate": [f"{out}/fit", *files, *drugs, "--out", f"{out}/replicate"],
            "report": [f"{out}/fit/fit.nc", "--out", f"{out}/report.html"],
            "combine": [*files, *drugs, "--out", f"{out}/combine", "--cores", 1],
        }
        times = {name: command_seconds(name, *line) for name, line in lines.items()}
    return {"ridge": ridge_seconds(screen_of(size))} | times


def clusters(name: str) -> dict[str, Any]:
    """The paper's clusters where the data have none, which chains cannot agree on."""
    screen, rng = release_5("mek")[0], np.random.default_rng(0)
    model = bf.FMMR(2 if name == "real" else 3)
    if name == "noise":
        screen = bf.Screen(screen.X, pd.DataFrame(rng.normal(size=screen.Y.shape), *screen.Y.axes))
    model.sample(screen.X.iloc[:60, -20:], screen.Y[:60], draws=4, tune=4, cores=1)  # loads the kernels
    return {"seconds": seconds(lambda: model.sample(screen, cores=1)), "ridge": ridge_seconds(screen)}


def growth(n: int, p: int, q: int) -> dict[str, Any]:
    """The time of one regression, and the peak of what it allocates."""
    small, large = (bf.datasets.simulate_planted(*shape, 1, seed=5) for shape in ((60, 20, 2), (n, p, q)))
    bf.FMMR(1).sample(small.X, small.Y)
    screen = bf.Screen(large.X, large.Y)
    figures = {"seconds": seconds(lambda: bf.FMMR(1).sample(screen, cores=1))}
    tracemalloc.start()
    bf.FMMR(1).sample(screen, cores=1)
    figures["peak_gb"] = tracemalloc.get_traced_memory()[1] / 1e9
    tracemalloc.stop()
    return figures | {"ridge": ridge_seconds(screen)}


def main() -> None:
    results, wanted = Results("interfaces"), parts("methods", "commands", "clusters", "growth")
    for part in (methods, commands):
        for size in ("small", "large") if part.__name__ in wanted else ():
            results.case(f"{part.__name__}, {size}", part, size)
    for name in ("noise", "real") if "clusters" in wanted else ():
        results.case(f"clusters, {name}", clusters, name)
    for shape in [(600, 3000, 3), (600, 30_000, 3), (600, 3000, 30), (10_000, 2000, 1)] * (
        "growth" in wanted
    ):
        results.case(f"growth, {shape}", growth, *shape)


if __name__ == "__main__":
    main()
