"""Prediction of held-out lines in four groups of GDSC drugs: `python -m benchmarks.held_out`.

"chosen" is `select_k` over K = 1 to 3, inside each training fold. Chains are short, as `select_k`'s own are.
"""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import bayes_fmmr as bf
from bayes_fmmr.validation import ElasticNetBaseline, Fitter, fitter, hold_out
from benchmarks.gdsc import DRUG_GROUPS, release_5
from benchmarks.keeping import Results

SHORT = {"chains": 2, "draws": 200, "tune": 200, "thin": 2}
VARIANTS = {
    "defaults": {},
    "K = 2": {"n_clusters": 2},
    "K = 3": {"n_clusters": 3},
    "horseshoe": {"prior": "horseshoe"},
    "laplace": {"prior": "laplace"},
    "element-wise scales": {"prior_scales": "element"},
    "student": {"noise": "student"},
}


def score(group: str, fit: Fitter) -> dict[str, Any]:
    screen, folds = release_5(group)
    result = hold_out(fit, screen, folds.to_numpy(), lambda *progress: None)
    return {"r2": result.r2.mean(), "log_density": np.nanmean(result.log_density)}


def score_choice(group: str, method: str, arguments: dict[str, int]) -> dict[str, Any]:
    """Each K and the chosen one, from the same fits."""
    choices: dict[Any, Any] = {}

    def fit(k: int | None, X: pd.DataFrame, Y: pd.DataFrame) -> bf.Fit:
        if (fold := tuple(X.index)) not in choices:
            choices[fold] = bf.select_k(bf.FMMR(), X, Y, range(1, 4), method=method, **arguments)
        return choices[fold].fits[k or choices[fold].best_k]

    scores = {f"K = {k}" if k else "chosen": score(group, partial(fit, k)) for k in (None, 1, 2, 3)}
    return scores | {"ks": [choice.best_k for choice in choices.values()]}


if __name__ == "__main__":
    results = Results("held_out")
    for group in DRUG_GROUPS:
        results.case(f"elastic net, {group}", score, group, ElasticNetBaseline)
        for name, settings in VARIANTS.items():
            results.case(f"{name}, {group}", score, group, fitter(bf.FMMR(**settings), "posterior", **SHORT))
    for method, arguments in (("map", {}), ("posterior", SHORT)):
        for group in DRUG_GROUPS:
            results.case(f"{method}, {group}", score_choice, group, method, arguments)
