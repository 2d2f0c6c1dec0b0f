"""Effects when 60% of the responses lie above a cap: `python -m benchmarks.censoring`."""

from typing import Any

import numpy as np
import pandas as pd

import bayes_fmmr as bf
from benchmarks.keeping import Results

CENSORED, RUNS = 0.6, 15


def capped(n: int, p: int, q: int, seed: int) -> tuple[bf.Screen, bf.datasets.Simulation]:
    data = bf.datasets.simulate_planted(n, p, q, 1, n_biomarkers=3, seed=seed)
    cap = data.Y.quantile(1 - CENSORED)
    return bf.Screen(data.X, data.Y.clip(upper=cap, axis=1), censored=data.Y.gt(cap).astype(int)), data


def measure(p: int, q: int, seed: int) -> dict[str, Any]:
    screen, data = capped(400, p, q, seed)
    truth = pd.DataFrame(data.coefficients[0], data.X.columns, data.Y.columns).stack()
    truth = truth[truth != 0]

    def table(fit: bf.Fit) -> pd.DataFrame:
        return fit.biomarkers().query("cluster == 'overall'").set_index(["feature", "drug"]).loc[truth.index]

    fit, model = bf.FMMR().sample(screen, seed=seed, cores=1), bf.FMMR()
    posterior = table(fit)
    return {
        "ratio": np.mean(posterior["effect"] / truth),
        "covered": np.mean((posterior["lower"] < truth) & (truth < posterior["upper"])),
        "ok": fit.diagnostics().ok,
        "map_ratio": np.mean(table(model.fit_map(screen, cores=1))["effect"] / truth),
        "ignored_ratio": np.mean(
            table(model.fit_map(bf.Screen(screen.X, screen.Y), cores=1))["effect"] / truth
        ),
    }


if __name__ == "__main__":
    results = Results("censoring")
    for p, q in ((10, 3), (300, 2)):
        name = f"{p} features, {q} drugs"
        runs = [results.case(f"{name}, seed {seed}", measure, p, q, seed) for seed in range(RUNS)]
        results.put(name, pd.DataFrame(runs).mean().to_dict())
