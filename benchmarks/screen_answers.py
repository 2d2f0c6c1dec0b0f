"""Scores of an analysis of a simulated screen: whether planted answers are found, and none invented."""

import numpy as np
import pandas as pd

from bayes_fmmr.analysis import Analysis
from benchmarks.screen_simulation import LINKED, PlantedScreen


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
