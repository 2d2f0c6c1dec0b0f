"""A CRISPR screen of 487 genes in 282 lines, on the genome: `python -m benchmarks.gene_screen [PART]`.

The parts are `whole`, `prediction` and `shuffled`; all by default.
"""

import shutil
import time
import warnings
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np
import pandas as pd
from sklearn.ensemble import RandomForestRegressor

import bayes_fmmr as bf
from benchmarks.gdsc import genome_files, rows_within
from benchmarks.keeping import Results
from benchmarks.screen_data import KEPT, data, held_out_r2, parts, split

KNOWN = {"KRAS": "KRAS_mut", "BRAF": "BRAF_mut", "MDM2": "TP53_mut"}  # they only score the analysis
SCORED_GENES = 20
SHUFFLES = 5
SHUFFLED_GENES = 100
FOREST_FEATURES = 1000


@cache
def gene_screen() -> bf.Screen:
    with warnings.catch_warnings(action="ignore", category=bf.InputWarning):  # many lines have no features
        effects, ids = data("depmap", "gene_effect_487.csv.gz"), data("gdsc2", "model_list.csv")
        return bf.read_screen(effects, *genome_files()[1:], ids=ids)


def most_variable() -> bf.Screen:
    return gene_screen().select(gene_screen().Y.std().nlargest(SCORED_GENES).index.tolist())


class Forest:
    """DepMap's recipe: for each gene, a forest on its most correlated features, tissues included."""

    def __init__(self, train: bf.Screen) -> None:
        X = with_tissues(train)
        X = X.loc[:, X.std() > 0]
        self.forests = {}
        for gene, y in train.Y.items():
            tested = y.notna().to_numpy()
            values, y = X.to_numpy()[tested], y.to_numpy()[tested]
            likeness = np.abs((y - y.mean()) @ values) / values.std(axis=0).clip(1e-12)
            chosen = np.argsort(-likeness)[:FOREST_FEATURES]
            forest = RandomForestRegressor(100, max_depth=8, min_samples_leaf=5, random_state=0)
            self.forests[gene] = X.columns[chosen], forest.fit(values[:, chosen], y)

    def predict(self, test: bf.Screen) -> pd.DataFrame:
        X = with_tissues(test)
        predictions = {
            gene: forest.predict(X.reindex(columns=columns, fill_value=0.0).to_numpy())
            for gene, (columns, forest) in self.forests.items()
        }
        return pd.DataFrame(predictions, X.index)


def with_tissues(screen: bf.Screen) -> pd.DataFrame:
    return screen.filled.join(pd.get_dummies(screen.tissues, prefix="type", dtype=float))


def whole() -> dict[str, Any]:
    """The analysis with its report, and the forest's time for as many genes."""
    screen, folder = gene_screen(), KEPT / "genes"
    shutil.rmtree(folder, ignore_errors=True)
    start = time.process_time()
    analysis = bf.analyze(screen, folder, cores=1)
    seconds = time.process_time() - start
    Forest(most_variable())
    forest_seconds = (time.process_time() - start - seconds) * screen.Y.shape[1] / SCORED_GENES
    calls, fits = analysis.markers().query("confident"), analysis.tables["fits"]
    called = {
        gene: calls.loc[calls["drug"] == screen.select([gene]).Y.columns[0], "feature"].tolist()
        for gene in KNOWN
    }
    return {
        "called": called,
        "missed": [gene for gene, marker in KNOWN.items() if marker not in called[gene]],
        "calls": len(calls),
        "groups": len(fits),
        "groups_ok": fits["ok"].sum(),
        "seconds": seconds,
        "forest_seconds": forest_seconds,
        "ratio": seconds / forest_seconds,
    }


def prediction() -> dict[str, Any]:
    """Held-out R² on every third line, of an analysis of the most variable genes."""
    train, test = split(most_variable(), 0)
    ours, forest = (held_out_r2(each, train, test) for each in (bf.analyze(train, cores=1), Forest(train)))
    lead = ours - forest
    return {"r2": ours.mean(), "forest": forest.mean(), "lead": lead.mean(), "lead_se": lead.sem()}


def on_shuffled(seed: int) -> dict[str, Any]:
    """Some random genes, with the features' rows shuffled within each tissue. Every call is false."""
    rng, genes = np.random.default_rng(seed), gene_screen().Y.columns
    screen = gene_screen().select(rng.choice(genes, SHUFFLED_GENES, replace=False).tolist())
    X = screen.X.iloc[rows_within(screen.tissues, rng)].set_axis(screen.X.index)
    calls = bf.analyze(replace(screen, X=X), cores=1).markers().query("confident and kind != 'tissue'")
    return {"calls": calls[["feature", "drug"]].to_numpy()}


def main() -> None:
    results, wanted = Results("gene_screen"), parts("whole", "prediction", "shuffled")
    if "whole" in wanted:
        results.case("whole", whole)
    if "prediction" in wanted:
        results.case("prediction", prediction)
    if "shuffled" in wanted:
        runs = [results.case(f"shuffled, seed {seed}", on_shuffled, seed) for seed in range(SHUFFLES)]
        with_a_call = sum(bool(run["calls"]) for run in runs)
        results.put("shuffled", {"runs": SHUFFLES, "genes": SHUFFLED_GENES, "with_a_call": with_a_call})


if __name__ == "__main__":
    main()
