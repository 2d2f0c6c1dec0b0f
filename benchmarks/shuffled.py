"""What is called when the features are shuffled against the responses? `python -m benchmarks.shuffled`"""

from typing import Any

import numpy as np

import bayes_fmmr as bf
from benchmarks.gdsc import DRUG_GROUPS, release_5
from benchmarks.keeping import Results


def measure(group: str, seed: int) -> dict[str, Any]:
    screen, _ = release_5(group)
    X = screen.X.set_axis(np.random.default_rng(seed).permutation(screen.X.index))
    fit = bf.FMMR(3).sample(X, screen.Y, seed=seed, rounds=1)
    called, withheld = (fit.biomarkers().query(rows)["feature"] for rows in ("called", "rests_on != ''"))
    return {"group": group, "calls": len(called), "features": called.unique(), "withheld": withheld.unique()}


if __name__ == "__main__":
    results = Results("shuffled")
    groups = list(DRUG_GROUPS) * 5
    runs = [results.case(f"seed {seed}", measure, group, seed) for seed, group in enumerate(groups)]
    results.put("summary", {"runs": len(runs), "runs_without_a_call": sum(not run["calls"] for run in runs)})
