"""From a fit to a decision, on GDSC's genome: `python -m benchmarks.decisions [PART]`.

The parts are `performance`, `signature`, `shuffled`, `rules`, `responders` and `compounds`; all by default.
"""

import sys
from functools import cache
from typing import Any

import numpy as np
import pandas as pd

import bayes_fmmr as bf
from bayes_fmmr.data.labels import plain
from bayes_fmmr.fitting.validation import assign_folds, fitter, hold_out
from benchmarks import screen_data
from benchmarks.gdsc import EXPRESSION_GROUPS, rows_within
from benchmarks.keeping import Results
from benchmarks.screen_data import data, some_lines

TARGETED = [
    (1373, 1371),
    (1377, 1010, 1032),
    (1013, 155),
    (1047,),
    (1011,),
    (277, 254),
    (1372, 1060),
    (185, 184),
]
GROUPS = {" ".join(map(str, drugs)): drugs for drugs in EXPRESSION_GROUPS}
NUTLIN, EVERY = 1047, 4  # one new compound in four is fitted
genome = cache(screen_data.genome)


def hallmarks() -> Any:
    return data("genesets", "hallmark_v7.3.gmt")


def unseen(screen: bf.Screen) -> np.ndarray:
    return np.arange(len(screen.X)) % 3 == 0


def posterior(drugs: tuple[int, ...]) -> bf.Fit:
    return bf.FMMR().sample(genome().select(list(drugs)), cores=1)


def estimated(drugs: tuple[int, ...]) -> dict[str, Any]:
    return posterior(drugs).performance().to_dict("list")


def refitted(drugs: tuple[int, ...]) -> dict[str, Any]:
    screen, fit = genome().select(list(drugs)), fitter(bf.FMMR(), "posterior", cores=1)
    return {"r2": hold_out(fit, screen, assign_folds(screen, 10, 0), lambda *_: None).r2}


def signature() -> dict[str, Any]:
    """Random sets have the real genes and the real responses, and nothing in common."""
    fit, genes, rng = posterior((NUTLIN,)), genome().X.columns[705:], np.random.default_rng(0)
    random = fit.signature({k: rng.choice(genes, 60, replace=False) for k in range(500)})
    first = fit.signature(hallmarks()).head(3)[["gene_set", "z", "q_value"]].to_dict("list")
    return first | {"random_sd": random["z"].std(), "random_confident": random["confident"].sum()}


def on_shuffled(drug: int, seed: int) -> dict[str, Any]:
    """Even runs have 100 lines. The tissues stay with the responses, and say nothing of the features."""
    screen, rng = genome().select([drug]), np.random.default_rng(seed)
    screen = some_lines(
        screen, rng.permutation(np.flatnonzero(screen.Y.notna()))[: None if seed % 2 else 100]
    )
    X = screen.X.iloc[rng.permutation(len(screen.X))].filter(regex="^[^=]*$")
    screen = bf.Screen(
        pd.DataFrame(X.to_numpy(), screen.X.index, X.columns), screen.Y, tissues=screen.tissues
    )
    fit = bf.FMMR().sample(screen, seed=seed, cores=1)
    difference, row = (
        fit.selection_rule(screen.Y.columns[0], seed=seed).shares.loc["difference"],
        fit.performance().iloc[0],
    )
    return {
        "confident_set": fit.signature(hallmarks())["confident"].any(),
        "rule_excludes_zero": not difference["lower"] <= 0 <= difference["upper"],
        "r2_beyond_tissue": row["r2"] - max(row["tissue_r2"], 0.0),
    }


def rule_on_unseen(fit: bf.Fit, screen: bf.Screen) -> dict[str, Any]:
    rule, y = fit.selection_rule(screen.Y.columns[0]), screen.Y.iloc[:, 0].dropna()
    selected, responds = rule.select(screen)[y.index], y <= rule.responds_at
    stated, lower, upper = rule.shares.loc["inside"].iloc[1:]
    return {
        "stated": stated,
        "found": responds[selected].mean(),
        "within": lower <= responds[selected].mean() <= upper,
        "outside_stated": rule.shares["responders"]["outside"],
        "outside_found": responds[~selected].mean(),
        "enriches": rule.enriches,
    }


def rule(drug: int) -> dict[str, Any]:
    screen = genome().select([drug])
    fit = bf.FMMR().sample(some_lines(screen, ~unseen(screen)), cores=1)
    return rule_on_unseen(fit, some_lines(screen, unseen(screen)))


@cache
def new_compounds() -> pd.DataFrame:
    """GDSC2's drugs that v17 lacks by name and ID and that have over 650 lines, on the genome's lines."""
    table = pd.read_csv(data("gdsc2", "GDSC2_fitted_dose_response_all.csv.gz"), low_memory=False)
    known, names = genome().drug_info, table["DRUG_NAME"].astype(str)
    old = names.map(plain).isin(known["name"].map(plain)) | table["DRUG_ID"].isin(known["id"].astype(int))
    table = table.assign(drug=names + " (" + table["DRUG_ID"].astype(str) + ")")[~old]
    Y = table.pivot_table("LN_IC50", "COSMIC_ID", "drug").reindex(genome().X.index)
    return Y.loc[:, Y.count() > 650]


def compound_screens(name: str, n: int) -> tuple[bf.Screen, bf.Screen, bf.Screen]:
    """The compound on n random lines, on the test lines, and the reference without those."""
    whole, Y = genome(), new_compounds()[[name]]
    rng = np.random.default_rng([n, new_compounds().columns.get_loc(name)])
    screen, tested = bf.Screen(whole.X, Y, tissues=whole.tissues), Y[name].notna().to_numpy()
    few = rng.choice(np.flatnonzero(tested & ~unseen(whole)), n, replace=False)
    return (
        some_lines(screen, few),
        some_lines(screen, tested & unseen(whole)),
        some_lines(whole, ~unseen(whole)),
    )


def compound(name: str, n: int) -> dict[str, Any]:
    """The unrelated reference has each drug's responses shuffled within tissues, on the same lines."""
    own, test, reference = compound_screens(name, n)
    references, figures = {"alone": None, "reference": reference}, {}
    if n == 50:
        rows = rows_within(reference.tissues, np.random.default_rng(len(name)))
        Y = pd.DataFrame(reference.Y.to_numpy()[rows], *reference.Y.axes)
        references["unrelated"] = bf.Screen(reference.X, Y, tissues=reference.tissues)
    for kind, given in references.items():
        fit = bf.FMMR().sample(own, reference=given, cores=1)
        errors, limits = test.Y - fit.predict(test.X), fit.predict_interval(test.X).set_index("line")
        figures[kind] = 1 - np.square(errors).sum().item() / np.square(test.Y - own.Y.mean()).sum().item()
        figures[f"{kind}_estimated"] = fit.performance()["r2"].item()
        figures[f"{kind}_covered"] = test.Y[name].between(limits["lower"], limits["upper"]).mean()
        figures[f"{kind}_calls"] = fit.biomarkers().query("called")["feature"].nunique()
        if given is not None:
            figures[f"{kind}_lent"] = fit.record.borrowed.lent.item()
        if kind == "reference" and n == 100:
            figures |= {f"rule_{key}": value for key, value in rule_on_unseen(fit, test).items()}
    return figures


def guide() -> dict[str, Any]:
    """The compound of docs/new-compound.md, with the default settings."""
    name = next(name for name in new_compounds() if name.startswith("SCH772984"))
    own, test, reference = compound_screens(name, 100)
    fits = {
        "alone": bf.FMMR().sample(own, cores=1),
        "reference": bf.FMMR().sample(own, reference=reference, cores=1),
    }
    fit, total = fits["reference"], np.square(test.Y - own.Y.mean()).sum().item()
    return {
        "nearest": bf.similar_drugs(own, reference)
        .head(6)[["reference_drug", "target", "similarity"]]
        .to_dict("list"),
        "estimated": {kind: each.performance().iloc[0].to_dict() for kind, each in fits.items()},
        "found": {
            kind: 1 - np.square(test.Y - each.predict(test.X)).sum().item() / total
            for kind, each in fits.items()
        },
        "signature": fit.signature().head(10)["feature"].tolist(),
        "called": fit.biomarkers().query("called")["feature"].unique().tolist(),
        "ok": fit.diagnostics().ok,
        "rule": repr(fit.selection_rule(name)),
        "rule_on_unseen": rule_on_unseen(fit, test),
    }


def responders(model: bf.FMMR) -> dict[str, Any]:
    """How often 90% intervals hold, and how often a response beats the fitted lines' quartile or median."""
    held, stated = [], []
    test = np.arange(len(genome().X)) % 3 == 1
    for drugs in TARGETED:
        screen = genome().select(list(drugs))
        fit = model.sample(screen.select(lines=~test), cores=1)
        X, y = screen.X[test], screen.Y[test].stack().dropna()
        table = fit.predict_interval(X).set_index(["line", "drug"]).loc[y.index]
        rank = table["mean"].groupby(level=1).rank(pct=True)
        held.append(pd.DataFrame({"rank": rank, "held": y.between(table["lower"], table["upper"])}))
        for _, threshold in screen.Y[~test].quantile([0.25, 0.5]).iterrows():
            chances = fit.predict_probability(X, threshold).stack()[y.index]
            stated.append(pd.DataFrame({"stated": chances, "true": (threshold > screen.Y).stack()[y.index]}))
    lines, cases = pd.concat(held), pd.concat(stated)
    tenths = (cases["true"] - cases["stated"]).groupby((10 * cases["stated"]).clip(upper=9) // 1)
    return {
        "likely_tenth": lines.query("rank <= 0.1")["held"].agg(["mean", "size"]).tolist(),
        "resistant_half": lines.query("rank > 0.5")["held"].agg(["mean", "size"]).tolist(),
        "errors_by_tenth": tenths.mean().round(3).tolist(),
        "cases_by_tenth": tenths.size().tolist(),
    }


def means(rows: list[dict[str, Any]], **differences: tuple[str, str]) -> dict[str, Any]:
    """Each figure's mean, and the mean, standard error and median of these differences."""
    table = pd.DataFrame(rows).drop(columns="case_cpu_seconds", errors="ignore").astype(float)
    found = {name: table[a] - table[b] for name, (a, b) in differences.items() if a in table}
    return {
        "cases": len(table),
        **table.mean(),
        **{name: [d.mean(), d.sem(), d.median()] for name, d in found.items()},
    }


def main() -> None:
    results, wanted = Results("decisions"), [part for part in sys.argv[1:] if not part.startswith("-")]
    parts = wanted or ["performance", "signature", "shuffled", "rules", "responders", "compounds"]
    firsts = [drugs[0] for drugs in EXPRESSION_GROUPS]
    if "performance" in parts:
        rows = []
        for name, drugs in GROUPS.items():
            ours, real = (
                results.case(f"performance, {name}", estimated, drugs),
                results.case(f"ten folds, {name}", refitted, drugs),
            )
            rows += [
                {"ours": a, "real": b, "apart": abs(a - b)}
                for a, b in zip(ours["r2"], real["r2"], strict=True)
            ]
        results.put(
            "performance", means(rows, bias=("ours", "real")) | {"most": max(row["apart"] for row in rows)}
        )
    if "signature" in parts:
        results.case("signature of nutlin", signature)
    if "shuffled" in parts:
        rows = [
            results.case(f"shuffled, seed {seed}", on_shuffled, firsts[seed // 2], seed) for seed in range(20)
        ]
        results.put("shuffled", means(rows))
    if "rules" in parts:
        rows = [results.case(f"rule, {drug}", rule, drug) for drug in firsts]
        results.put("rules", means(rows, optimism=("stated", "found")))
    for n in (50, 100) if "compounds" in parts else ():
        rows = [
            results.case(f"{name}, {n} lines", compound, name, n) for name in new_compounds().columns[::EVERY]
        ]
        differences = {
            "gain": ("reference", "alone"),
            "unrelated_gain": ("unrelated", "alone"),
            "optimism": ("reference_estimated", "reference"),
            "optimism_alone": ("alone_estimated", "alone"),
            "rule_optimism": ("rule_stated", "rule_found"),
        }
        results.put(f"compounds, {n} lines", means(rows, **differences))
    if "compounds" in parts:
        results.case("guide", guide)
    if "responders" in parts:
        results.case("responders, one regression", responders, bf.FMMR(1))
        results.case("responders, gates chosen", responders, bf.FMMR())


if __name__ == "__main__":
    main()
