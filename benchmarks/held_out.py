"""Prediction of held-out lines in four groups of GDSC drugs: `python -m benchmarks.held_out`.

Chains are short, as in `select_k`'s own cross-validation.
"""

from typing import Any

import numpy as np

import bayes_fmmr as bf
from bayes_fmmr.fitting.validation import ElasticNetBaseline, Fitter, fitter, hold_out
from bayes_fmmr.system.progress import silent
from benchmarks.gdsc import DRUG_GROUPS, release_5
from benchmarks.keeping import Results

SHORT = {"chains": 2, "draws": 200, "tune": 200, "thin": 2}
VARIANTS = {
    "defaults": {},
    "K = 2": {"n_clusters": 2},
    "K = 3": {"n_clusters": 3},
    "blend": {"prior": "blend"},
    "horseshoe": {"prior": "horseshoe"},
    "laplace": {"prior": "laplace"},
    "element-wise scales": {"prior": "blend", "prior_scales": "element"},
    "student": {"prior": "blend", "noise": "student"},
}


def score(group: str, fit: Fitter) -> dict[str, Any]:
    screen, folds = release_5(group)
    result = hold_out(fit, screen, folds.to_numpy(), silent)
    return {"r2": result.r2.mean(), "log_density": np.nanmean(result.log_density)}


if __name__ == "__main__":
    results = Results("held_out")
    for group in DRUG_GROUPS:
        results.case(f"elastic net, {group}", score, group, ElasticNetBaseline)
        results.case(f"map, {group}", score, group, fitter(bf.FMMR(), "map"))
        for name, settings in VARIANTS.items():
            results.case(f"{name}, {group}", score, group, fitter(bf.FMMR(**settings), "posterior", **SHORT))
