"""Whether differences between cancer types are invented.

`python -m benchmarks.cancer_types [--fresh]`. No fit here knows the labels that it is then asked about, so
each is made once and asked many times.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np
import pandas as pd

import bayes_fmmr as bf
from bayes_fmmr.analysis import Analysis, cancer_types
from bayes_fmmr.analysis.study import Study
from benchmarks.keeping import Results

Labeller = Callable[[np.random.Generator], np.ndarray]
# Groups of related drugs, by ID.
GROUPS = [[1373, 1371], [1372, 1526, 1060], [1377, 1010, 1032], [1003, 1494, 135], [1495, 1259, 1175], [1047]]


@cache
def v17() -> bf.Screen:
    return bf.datasets.load_gdsc(None)


def grouped(screen: bf.Screen, model: bf.FMMR, method: Any, groups: list[list[Any]]) -> Analysis:
    return bf.analyze(screen, model=model, method=method, groups=groups, min_tested=0, cores=1)


def by_features(labels: np.ndarray, values: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """The same labels, dealt out by a noisy sum of some features: the types differ in those, and no more."""
    standard = (values - values.mean(axis=0)) / values.std(axis=0)
    lean = standard @ rng.normal(size=values.shape[1]) / np.sqrt(values.shape[1]) + rng.normal(
        size=len(values)
    )
    codes = pd.factorize(labels)[0]
    return labels[np.argsort(rng.permutation(codes.max() + 1)[codes])][lean.argsort().argsort()]


def false_claims(result: Analysis, label: Labeller, runs: int, seed: int) -> dict[str, int]:
    """The runs in which the whole analysis, or its first group's fit, claims anything of made-up types."""
    rng, study = np.random.default_rng(seed), result._study
    record, counts = result.fit(next(iter(study.groups))).record, np.zeros(4, int)
    for _ in range(runs):
        tissues = pd.Series(label(rng), study.screen.Y.index, object, "tissue")
        other = Study(replace(study.screen, tissues=tissues), study.groups)
        table = bf.Fit(replace(record, tissues=tissues)).tissue_effects()
        counts += [
            table["specific"].any(),
            table["weaker"].any(),
            any(cancer_types.biomarkers(other, m)["specific"].any() for m in other.cancer_types.values()),
            cancer_types.make_up(other)["confident"].any(),
        ]
    names = ("fit_specific", "fit_weaker", "analysis_specific", "analysis_enriched")
    return {"runs": runs, **dict(zip(names, counts.tolist(), strict=True))}


def both_nulls(result: Analysis, labels: np.ndarray, values: np.ndarray, runs: int, seed: int) -> pd.Series:
    labellers: dict[str, Labeller] = {
        "permuted": lambda rng: rng.permutation(labels),
        "by_features": lambda rng: by_features(labels, values, rng),
    }
    return pd.concat({k: pd.Series(false_claims(result, each, runs, seed)) for k, each in labellers.items()})


def nested(counts: Any) -> dict[str, Any]:
    return {name: counts[name].to_dict() for name in ("permuted", "by_features")}


def v17_nulls(method: Any, n_clusters: int) -> dict[str, Any]:
    screen = v17().select([drug for group in GROUPS for drug in group])
    result = grouped(screen, bf.FMMR(n_clusters), method, [list(screen.select(g).Y) for g in GROUPS])
    screen = result._study.screen  # without the lines that have no response
    markers = screen.X[["BRAF_mut", "KRAS_mut", "NRAS_mut", "TP53_mut"]].to_numpy()
    assert screen.tissues is not None
    return nested(both_nulls(result, screen.tissues.to_numpy(object), markers, 20, n_clusters))


if __name__ == "__main__":
    Results("cancer_types").case("v17, posterior, K = 1", v17_nulls, "posterior", 1)
