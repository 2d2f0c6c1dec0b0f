"""From a fit to a decision, on GDSC's genome: `python -m benchmarks.decisions [PART]`.

The parts are `performance`, `signature`, `shuffled`, `rules`, `compounds` and `time`; all by default.
Except for `performance`, `signature`, `time` and the guide, fits are one short chain.
"""

import sys
import tempfile
import time
from functools import cache
from typing import Any

import numpy as np
import pandas as pd

import bayes_fmmr as bf
from bayes_fmmr.data.labels import plain
from bayes_fmmr.fitting.validation import assign_folds, fitter, hold_out
from bayes_fmmr.report.decisions import decisions
from bayes_fmmr.results.values import with_values
from benchmarks import screen_data
from benchmarks.gdsc import EXPRESSION_GROUPS, genome_files, rows_within
from benchmarks.genome import in_process
from benchmarks.keeping import Results
from benchmarks.screen_data import data, some_lines

SHORT: dict[str, Any] = {"chains": 1, "draws": 150, "thin": 3, "tune": 120, "cores": 1}
GROUPS = {" ".join(map(str, drugs)): drugs for drugs in EXPRESSION_GROUPS}
NUTLIN, EVERY = 1047, 4  # one new compound in four is fitted
genome = cache(screen_data.genome)


def hallmarks() -> Any:
    return data("genesets", "hallmark_v7.3.gmt")


def unseen(screen: bf.Screen) -> np.ndarray:
    return np.arange(len(screen.X)) % 3 == 0


def posterior(drugs: tuple[int, ...]) -> bf.Fit:
    return bf.FMMR().sample(genome().select(list(drugs)), rounds=1, cores=1)


def estimated(drugs: tuple[int, ...]) -> dict[str, Any]:
    return posterior(drugs).performance().to_dict("list")


def refitted(drugs: tuple[int, ...]) -> dict[str, Any]:
    screen, fit = genome().select(list(drugs)), fitter(bf.FMMR(), "posterior", **SHORT)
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
    fit = bf.FMMR().sample(screen, seed=seed, **SHORT)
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
    fit = bf.FMMR().sample(some_lines(screen, ~unseen(screen)), **SHORT)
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
        fit = bf.FMMR().sample(own, reference=given, **SHORT)
        errors, limits = (
            test.Y - fit.predict(test.X),
            fit.predict_draws(test.X, draws=150).quantile([0.05, 0.95], "draw"),
        )
        figures[kind] = 1 - np.square(errors).sum().item() / np.square(test.Y - own.Y.mean()).sum().item()
        figures[f"{kind}_estimated"] = fit.performance()["r2"].item()
        figures[f"{kind}_covered"] = np.mean(
            (limits[0].data < test.Y.to_numpy()) & (test.Y.to_numpy() < limits[1].data)
        )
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


def added_time(drugs: tuple[int, ...]) -> dict[str, Any]:
    """What nobody asked for: packing the features, and the report's parts, beside the rest of the command."""
    with tempfile.TemporaryDirectory() as folder:
        flags = [*(f"--drug={drug}" for drug in drugs), "--k=1", "--cores=1", "--out", folder]
        _, command = in_process("-m", "bayes_fmmr", "fit", *genome_files(), *flags)
        fit = bf.load(f"{folder}/fit.nc")
    X, _, start = genome().X, fit.diagnostics(), time.process_time()
    with_values(fit.record, X), decisions(fit)
    added = time.process_time() - start
    return {"command": command, "added": added, "share": added / (command - added)}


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
    parts = wanted or ["performance", "signature", "shuffled", "rules", "compounds", "time"]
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
    if "time" in parts:
        results.case("time", added_time, (NUTLIN,))


if __name__ == "__main__":
    main()
