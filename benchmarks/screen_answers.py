"""Whether planted answers are found, and none invented: `python -m benchmarks.screen_answers [--fresh]`."""

from typing import Any

import numpy as np
import pandas as pd
from sklearn.metrics import adjusted_rand_score

import bayes_fmmr as bf
from bayes_fmmr.analysis import Analysis
from bayes_fmmr.fitting.validation import assign_folds, fitter, hold_out
from benchmarks.keeping import Results
from benchmarks.screen_simulation import LINKED, PlantedScreen, simulate_screen

SEEDS = {"map": range(10, 14), "posterior": range(10, 12)}


def planted_ranks(result: Analysis, truth: PlantedScreen) -> dict[str, float]:
    """Each planted answer's row, from one, in the table that answers its question. Infinite if absent."""

    def rank(matches: pd.Series) -> float:
        return float(matches.to_numpy().argmax() + 1) if matches.any() else np.inf

    group = result.groups.set_index("drug").at[truth.resisted, "group"]
    make_up, pairs = result.make_up().drop_duplicates(["group", "cancer_type"]), result.combinations()
    return {
        "linked_cluster": rank((make_up["group"] == group) & (make_up["cancer_type"] == LINKED)),
        "biomarker": rank(result.biomarkers(LINKED)["feature"] == truth.biomarker),
        "resisted": rank(result.resistance(LINKED)["drug"] == truth.resisted),
        "alternative": rank(result.alternatives(LINKED)["drug"] == truth.alternative),
        "combination": rank(
            (pairs["drug"] == truth.combination[0]) & (pairs["partner"] == truth.combination[1])
        ),
    }


def confident_claims(result: Analysis) -> dict[str, int]:
    """For each table that makes claims, the number of rows that are marked confident or supported."""
    marks = {name: table.filter(["confident", "supported"]) for name, table in result.tables.items()}
    return {name: int(table.to_numpy().sum()) for name, table in marks.items() if len(table.columns)}


def answers(method: Any, planted: bool, seed: int) -> dict[str, Any]:
    truth = simulate_screen(planted=planted, seed=seed)
    result = bf.analyze(truth.screen, method=method, cores=1)
    if not planted:
        return {"confident": confident_claims(result)}
    found = result.groups.set_index("drug")["group"]
    return {
        "adjusted_rand": adjusted_rand_score(truth.groups[found.index], found),
        "ranks": {
            name: rank if rank < np.inf else None for name, rank in planted_ranks(result, truth).items()
        },
        "confident": confident_claims(result),
    }


def tissue_weights(seed: int) -> dict[str, Any]:
    """Five-fold R² of the two tissue-linked groups, by MAP. Both models have the tissues as features."""
    truth = simulate_screen(seed=seed)
    X = truth.screen.X.join(
        pd.get_dummies(truth.screen.tissues, prefix="tissue", prefix_sep="=", dtype=float)
    )
    screens = [bf.Screen(X, truth.screen.Y.loc[:, truth.groups == group]) for group in (0, 1)]
    figures = {}
    for name, model in (("r2_plain", bf.FMMR(3)), ("r2_by_tissue", bf.FMMR(3, weights_by="tissue"))):
        fit = fitter(model, "map", cores=1)
        scores = [hold_out(fit, each, assign_folds(each, 5, seed), lambda *_: None).r2 for each in screens]
        figures[name] = np.mean(scores)
    return figures


def main() -> None:
    results = Results("screen_answers")
    for method, seeds in SEEDS.items():
        for seed in seeds:
            results.case(f"planted, {method}, seed {seed}", answers, method, True, seed)
            results.case(f"nothing planted, {method}, seed {seed}", answers, method, False, seed)
    for seed in SEEDS["posterior"]:
        results.case(f"tissue weights, seed {seed}", tissue_weights, seed)


if __name__ == "__main__":
    main()
