"""Predictions for samples from another platform: `python -m benchmarks.transfer [PART]... [--fresh]`.

The parts are `platform`, `xenografts` and `organoids`; all by default.
"""

import sys
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np
import pandas as pd
from scipy.stats import norm, rankdata
from sklearn.linear_model import RidgeCV

import bayes_fmmr as bf
from bayes_fmmr.data.align import HARMONISED
from benchmarks.gdsc import EXPRESSION_GROUPS
from benchmarks.keeping import Results
from benchmarks.screen_data import KEPT, data, genome, some_lines

SEEDS, DROPPED, RESAMPLES = 3, 0.15, 500
BLOOD = ["leukemia", "lymphoma", "myeloma"]
TISSUES = {
    "BRCA": "breast",
    "CM": "skin",
    "CRC": "large_intestine",
    "NSCLC": "lung_NSCLC",
    "PDAC": "pancreas",
}
TISSUES |= {"GC": "stomach"}
Scored = list[tuple[str, pd.Series, pd.DataFrame]]  # a name, responses in one tissue, and each method's guess


@cache
def genes() -> pd.Index:
    return pd.read_csv(data("gdsc-rna", "expression.csv.gz"), nrows=0, index_col=0).columns


def kept_analysis(name: str, screen: bf.Screen, **arguments: Any) -> Any:
    bf.analyze(screen, KEPT / name, min_tested=0, cores=1, **arguments)
    return bf.load(KEPT / name)


@cache
def held_out() -> tuple[Any, bf.Screen, bf.Screen]:
    """The analysis of the expression groups, its lines, and every third line, which it has not seen."""
    screen = genome().select([drug for group in EXPRESSION_GROUPS for drug in group])
    test = np.arange(len(screen.X)) % 3 == 0
    train = some_lines(screen, ~test)
    return kept_analysis("held-out", train, groups=list(EXPRESSION_GROUPS)), train, some_lines(screen, test)


def other_platform(X: pd.DataFrame, seed: int) -> pd.DataFrame:
    """Each gene with a scale and a level of its own, and some of them dropped."""
    rng, names = np.random.default_rng(seed), genes()
    moved = X[names] * rng.lognormal(0, 0.5, len(names)) + rng.normal(6, 2, len(names))
    return X.drop(columns=names).join(moved.loc[:, rng.random(len(names)) >= DROPPED])


def r_squared(guess: pd.DataFrame) -> pd.Series:
    _, train, test = held_out()
    Y = test.Y.loc[guess.index]
    return 1 - np.square(Y - guess).sum() / np.square(Y - train.Y.mean()).sum()


def scores(X: pd.DataFrame) -> dict[str, Any]:
    analysis, _, test = held_out()
    table = analysis.predict_interval(X).pivot(index="line", columns="drug")
    r2, Y = r_squared(table["mean"]), test.Y.reindex_like(table["mean"])
    covered = ((table["lower"] <= Y) & (table["upper"] >= Y)).sum() / Y.count()
    width = (table["upper"] - table["lower"]).mean() / Y.std()
    by_drug = {"r2_by_drug": r2.round(3).to_dict(), "coverage_by_drug": covered.round(3).to_dict()}
    return {"r2": r2.mean(), "coverage": covered.mean(), "width": width.mean(), **by_drug}


def clean() -> dict[str, Any]:
    return scores(held_out()[2].X)


def refusals() -> dict[str, Any]:
    """Other platforms should be refused, and the cancer types of the fit's own platform predicted."""
    analysis, _, test = held_out()

    def is_refused(X: pd.DataFrame) -> bool:
        try:
            analysis.predict(X, drugs=test.Y.columns[0])
        except bf.InputError:
            return True
        return False

    expression, others = test.X[genes()], test.X.drop(columns=genes())
    changed = {"plus 1": expression + 1, "natural log": expression * np.log(2), "unlogged": 2**expression}
    types = [is_refused(X) for _, X in test.X.groupby(test.tissues)]
    return {name: is_refused(others.join(X)) for name, X in changed.items()} | {
        "own scale for each gene": is_refused(other_platform(test.X, 0).reindex(columns=test.X.columns)),
        "cancer types": [sum(types), len(types)],
    }


def harmonised(seed: int, calls: bool) -> dict[str, Any]:
    """Without `calls`, the mutations, copy numbers and MSI are all absent."""
    analysis, _, test = held_out()
    X = other_platform(test.X, seed)
    return scores(analysis.harmonise(X if calls else X.filter(genes()), tissue=test.tissues))


def one_type_at_a_time() -> dict[str, Any]:
    """Each type with 15 or more test lines is a cohort of its own."""
    analysis, _, test = held_out()
    cohorts = {name: X for name, X in other_platform(test.X, 0).groupby(test.tissues) if len(X) >= 15}
    untyped = [X.loc[:, ~X.columns.str.contains("=")] for X in cohorts.values()]
    tables = {
        "clean": [test.X.loc[X.index] for X in cohorts.values()],
        "with_tissue": [analysis.harmonise(X, tissue=name) for name, X in cohorts.items()],
        "without_tissue": [
            analysis.harmonise(pd.DataFrame(X.to_numpy(), *X.axes), tissue="mixed") for X in untyped
        ],
    }
    found = {"cohorts": len(cohorts)}
    for name, each in tables.items():
        X = pd.concat(each)
        X.attrs = {HARMONISED: each[0].attrs.get(HARMONISED)}  # the tissues are among the columns
        found[name] = r_squared(analysis.predict(X)).mean()
    return found


def ranked() -> dict[str, Any]:
    """The held-out lines' ranks, against what was measured. Only a line with every drug has `relative`."""
    analysis, train, test = held_out()
    places = {drug: np.searchsorted(train.Y[drug].dropna().sort_values(), y) for drug, y in test.Y.items()}
    score = pd.DataFrame(norm.ppf((pd.DataFrame(places) + 0.5) / (train.Y.count() + 1)), *test.Y.axes)
    score = score.where(test.Y.notna())
    others = (score.sum(axis=1, skipna=False).to_numpy()[:, None] - score) / (score.shape[1] - 1)
    table = analysis.rank_drugs(test.X)
    cells = test.Y.index.get_indexer(table["line"]), test.Y.columns.get_indexer(table["drug"])
    for name, each in {"y": test.Y, "score": score, "own": score - others}.items():
        table[name] = each.to_numpy()[cells]
    tested, whole = table.dropna(subset="y"), table.dropna(subset="own")
    errors = (tested["y"] - tested["mean"]) / (tested["upper"] - tested["lower"]) * 2 * norm.ppf(0.95)
    likely = tested["probability"] >= 0.9
    return {
        "lines": tested["line"].nunique(),
        "lines_with_every_drug": whole["line"].nunique(),
        "first_in_sensitive_half": np.mean(whole.query("rank == 1")["score"] < 0),
        "likely": come_true(tested[likely], "probability", "score"),
        "middling": come_true(tested.query("0.5 <= probability < 0.9"), "probability", "score"),
        "specific": come_true(whole.query("relative_probability >= 0.9"), "relative_probability", "own"),
        "relative_coverage": whole["own"].between(whole["relative_lower"], whole["relative_upper"]).mean(),
        "error_over_stated_sd": {"likely": errors[likely].std(), "others": errors[~likely].std()},
    }


def come_true(rows: pd.DataFrame, stated: str, score: str) -> list[float]:
    """The cases, their mean probability, the share that held, and its standard error over lines."""
    held = rows[score] < 0
    error = np.linalg.norm((held - held.mean()).groupby(rows["line"]).sum()) / len(rows)
    return [len(rows), rows[stated].mean(), held.mean(), error]


@cache
def on_expression() -> tuple[Any, bf.Screen, pd.Series, pd.DataFrame]:
    """The analysis of both studies' drugs, its screen, the xenografts' drugs, the organoids' responses."""
    matches = pd.read_csv(data("pdxe", "matches.csv"), index_col=0, dtype=str)["v17_ids"].str.split(";")
    organoids = pd.read_csv(data("organoids", "response.csv.gz")).query("in_v17 == 1")
    screen = genome().select(sorted({*map(int, matches.sum()), *organoids["DRUG_ID"]}))
    screen = replace(screen, X=screen.X[screen.X.columns.intersection(genes())])
    label = pd.Series(screen.Y.columns, screen.drug_info["id"].astype(int))
    responses = organoids.pivot_table("ln_ic50", "organoid", "DRUG_ID").rename(columns=label)
    drugs = matches.map(lambda ids: label[list(map(int, ids))].tolist())
    return kept_analysis("transfer", screen), screen, drugs, responses


def ridge(X: pd.DataFrame, Y: pd.DataFrame, new: pd.DataFrame) -> pd.DataFrame:
    """On the shared genes, standardised in each cohort, with each drug's penalty chosen by leave-one-out."""
    shared = X.columns.intersection(new.columns[new.std() > 0])
    X, new = ((each[shared] - each[shared].mean()) / each[shared].std() for each in (X, new))
    axes = np.linalg.svd(X, full_matrices=False)[2].T  # the same regression, with fewer columns
    X, new, model = X @ axes, new @ axes, RidgeCV(np.logspace(2, 6, 17))
    return pd.DataFrame(
        {drug: model.fit(X[y.notna()], y.dropna()).predict(new) for drug, y in Y.items()}, new.index
    )


def guesses(X: pd.DataFrame, tissue: Any, drugs: list[str]) -> dict[str, pd.DataFrame]:
    """Samples x drugs by each method. The relative ones take the general sensitivity out."""
    analysis, screen, _, _ = on_expression()
    table = analysis.rank_drugs(analysis.harmonise(X, tissue=tissue)).pivot(index="line", columns="drug")
    solid, standard = ~screen.tissues.isin(BLOOD), (screen.Y - screen.Y.mean()) / screen.Y.std()
    relative = standard[drugs].sub(standard.mean(axis=1), axis=0)
    return {
        "posterior": table["mean"],
        "ridge": ridge(screen.X, screen.Y[drugs], X),
        "posterior_relative": table["relative"],
        "ridge_solid_relative": ridge(screen.X[solid], relative[solid], X),
    }


def correlations(cells: Scored) -> dict[str, Any]:
    """Spearman's, averaged by the numbers of samples. Errors come from resampling the samples."""
    samples, rng = pd.Index(sorted({s for _, y, _ in cells for s in y.index})), np.random.default_rng(0)
    weights = np.vstack([np.ones(len(samples)), rng.exponential(size=(RESAMPLES, len(samples)))])
    found = []
    for _, y, guess in cells:
        w, ranks = (
            weights[:, samples.get_indexer(y.index), None],
            rankdata(np.column_stack([y, guess]), axis=0),
        )
        centred = ranks - np.sum(w * ranks, axis=1, keepdims=True) / w.sum(axis=1, keepdims=True)
        products, squares = np.sum(w * centred * centred[..., :1], axis=1), np.sum(w * centred**2, axis=1)
        found.append((products / np.sqrt(squares * squares[:, :1]))[:, 1:])
    names, sizes = np.array([name for name, _, _ in cells]), np.array([len(y) for _, y, _ in cells])

    def summary(chosen: np.ndarray) -> dict[str, Any]:
        means = pd.DataFrame(np.average(found, 0, sizes * chosen), columns=cells[0][2].columns)
        means["lead"] = means["posterior"] - means["ridge"]
        means["lead_relative"] = means["posterior_relative"] - means["ridge_solid_relative"]
        return {"n": sizes @ chosen, **{name: np.round([r[0], r[1:].std()], 3) for name, r in means.items()}}

    return {"all": summary(names != ""), **{name: summary(names == name) for name in dict.fromkeys(names)}}


def xenografts() -> dict[str, Any]:
    X = pd.read_csv(data("pdxe", "expression_log2fpkm1.csv.gz"), index_col=0)
    responses = pd.read_csv(data("pdxe", "response.csv.gz"), index_col="model")
    responses, drugs = (
        responses[responses.index.isin(X.index) & responses["tissue"].notna()],
        on_expression()[2],
    )
    tissue = responses["tissue"].groupby("model").first().map(TISSUES)
    found, cells = guesses(X.loc[tissue.index], tissue, list(dict.fromkeys(drugs.sum()))), []
    for (treatment, _), rows in responses[responses["treatment"].isin(drugs.index)].groupby(
        ["treatment", "tissue"]
    ):
        y = rows["BestAvgResponse"].groupby("model").mean().dropna()
        if len(y) >= 10:
            parts = {name: each[drugs[treatment]] for name, each in found.items()}
            guess = pd.DataFrame({name: (each / each.std()).mean(axis=1) for name, each in parts.items()})
            cells.append((treatment, y, guess.loc[y.index]))
    return correlations(cells)


def organoids() -> dict[str, Any]:
    X, Y = pd.read_csv(data("organoids", "expression.csv.gz"), index_col=0), on_expression()[3]
    found, cells = guesses(X, "large_intestine", list(Y.columns)), []
    for drug, measured in Y[Y.index.isin(X.index)].items():
        if len(y := measured.dropna()) >= 10:
            cells.append(
                (drug, y, pd.DataFrame({name: each.loc[y.index, drug] for name, each in found.items()}))
            )
    return correlations(cells)


def main() -> None:
    results = Results("transfer")
    parts = [part for part in sys.argv[1:] if not part.startswith("-")] or [
        "platform",
        "xenografts",
        "organoids",
    ]
    if "platform" in parts:
        results.case("clean", clean)
        results.case("refusals", refusals)
        for seed in range(SEEDS):
            results.case(f"harmonised, seed {seed}", harmonised, seed, True)
            results.case(f"harmonised without calls, seed {seed}", harmonised, seed, False)
        results.case("one type at a time", one_type_at_a_time)
        results.case("ranked", ranked)
    for study in (xenografts, organoids):
        if study.__name__ in parts:
            results.case(study.__name__, study)


if __name__ == "__main__":
    main()
