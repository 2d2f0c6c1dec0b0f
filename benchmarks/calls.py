"""Whether calls keep their error rate on real noise: `python -m benchmarks.calls [PART]...`.

In `fit` and `analyze`, effects are planted on real responses. In `skewed`, every call is false. `established`
looks for known pairs in an analysis of all of v17.
"""

from itertools import product
from typing import Any

import numpy as np
import pandas as pd

import bayes_fmmr as bf
from benchmarks.gdsc import genome, rows_within
from benchmarks.keeping import Results
from benchmarks.screen_data import data, parts, v17

GENES, DRUGS = 300, {"fit": 8, "analyze": 24}
SEEDS = {
    "fit": {"as measured": 10, "capped": 4, "60 lines, large effects": 10},
    "analyze": {"as measured": 10},
}
# The lines that are kept, the share of responses at a cap, and the effect in SDs of the drug. Among 60 lines
# the usual effect is beyond any method, so a large one shows what is called beside true markers.
CONDITIONS = {
    "as measured": (None, 0.0, 0.2),
    "capped": (None, 0.4, 0.2),
    "60 lines, large effects": (60, 0.0, 0.8),
}
# They score the fits, and are no input to them. -1 is sensitive.
ESTABLISHED = [
    ("TP53_mut", 1047, 1),
    ("BRAF_mut", 1373, -1),
    ("BRAF_mut", 1371, -1),
    ("BCR-ABL_mut", 1013, -1),
    ("BCR-ABL_mut", 34, -1),
    ("gain_cnaPANCAN301_(CDK12,ERBB2,MED24)", 255, -1),
    ("gain_cnaPANCAN301_(CDK12,ERBB2,MED24)", 1377, -1),
    ("KRAS_mut", 1526, -1),
    ("NRAS_mut", 1060, -1),
    ("FLT3_mut", 277, -1),
    ("EWSR1-FLI1_mut", 1495, -1),
    ("RB1_mut", 1054, 1),
]


def planted(n_drugs: int, shared: bool, condition: str, seed: int) -> tuple[bf.Screen, set[tuple]]:
    """Related drugs against features shuffled within tissues, and the (feature, drug, direction) added."""
    (n_lines, capped, size), screen = CONDITIONS[condition], genome()
    rng, tissues = np.random.default_rng([seed, n_drugs, shared]), screen.tissues
    first = rng.choice(screen.Y.columns[screen.Y.count() > 800])
    Y = pd.DataFrame(screen.Y.to_numpy(), *screen.Y.axes)
    Y = Y[Y.corrwith(Y[first]).nlargest(n_drugs).index]
    X = pd.DataFrame(screen.X.to_numpy(), *screen.X.axes).loc[:, ~screen.X.columns.str.contains("=")]
    binary = X.isin([0, 1]).all()
    X = X.loc[:, binary | X.columns.isin(X.loc[:, ~binary].var().nlargest(GENES).index)]
    X = X.iloc[rows_within(tissues, rng)].set_axis(X.index)
    alike = np.nan_to_num(np.abs(np.corrcoef(X.to_numpy().T))) - np.eye(X.shape[1])
    usable = X.columns[((X != 0).sum() >= 25) & (alike.max(axis=0) < 0.5)]
    features, signs = rng.choice(usable, n_drugs, replace=False), rng.choice([-1, 1], n_drugs)
    drugs, truth = rng.permutation(Y.columns), set()
    if shared:
        features, signs, drugs = features[[0] * n_drugs], signs[[0] * n_drugs], drugs[: n_drugs // 2]
    for feature, sign, drug in zip(features, signs, drugs, strict=False):
        within = X[feature] - X[feature].groupby(tissues).transform("mean")
        Y[drug] += sign * size * Y[drug].std() * X[feature] / within.std()
        truth.add((feature, drug, "resistant" if sign > 0 else "sensitive"))
    if capped:
        Y = Y.clip(upper=Y.quantile(1 - capped), axis=1)
    lines = Y.index[Y.notna().mean(axis=1) >= 0.5]
    lines = lines[np.sort(rng.permutation(len(lines))[:n_lines])]
    return bf.read_screen(Y.loc[lines], X.loc[lines], tissues=tissues[lines].to_frame("tissue")), truth


def score_calls(route: str, shared: bool, condition: str, seed: int) -> dict[str, Any]:
    screen, truth = planted(DRUGS[route], shared, condition, seed)
    if route == "fit":
        fit = bf.FMMR().sample(screen, seed=seed, cores=1)
        calls, ok = fit.biomarkers().query("called and cluster == 'overall'"), fit.diagnostics().ok
    else:
        result = bf.analyze(screen, seed=seed, cores=1)
        calls, ok = (
            result.markers().query("confident and kind != 'tissue'"),
            result.tables["fits"]["ok"].all(),
        )
    made = set(calls[["feature", "drug", "direction"]].itertuples(index=False, name=None))
    return {"planted": len(truth), "calls": len(made), "true": len(made & truth), "ok": ok}


def skewed_nulls(seed: int) -> dict[str, Any]:
    """GDSC2's 20 most skewed AUCs, one at a time, against v17's features shuffled within tissues."""
    files = (
        data("gdsc2", "GDSC2_fitted_dose_response_all.csv.gz"),
        data("gdsc-v17", "genomic_features_v17.csv.gz"),
    )
    screen, rng, false = bf.read_screen(*files, measure="AUC"), np.random.default_rng(seed), []
    X = screen.X.loc[:, screen.kinds == "binary"]
    for drug in screen.Y.loc[:, screen.Y.count() > 500].skew().nsmallest(20).index:
        shuffled = pd.DataFrame(X.to_numpy()[rows_within(screen.tissues, rng)], *X.axes)
        fit = bf.FMMR().sample(
            bf.Screen(shuffled, screen.Y[[drug]], tissues=screen.tissues), seed=seed, cores=1
        )
        false += [
            f"{name}: {drug}" for name in fit.biomarkers().query("called and cluster == 'overall'")["feature"]
        ]
    return {"fits": 20, "false": len(false), "calls": false}


def established() -> dict[str, Any]:
    screen = v17()
    calls = bf.analyze(screen, cores=1).markers().query("confident")
    found = set(zip(calls["feature"], calls["drug"], np.sign(calls["effect"]), strict=True))
    pairs = [(name, screen.select([drug]).Y.columns[0], sign) for name, drug, sign in ESTABLISHED]
    return {
        "calls": len(calls),
        "pairs": len(pairs),
        "missed": [pair[:2] for pair in pairs if pair not in found],
    }


def main() -> None:
    results, forms = Results("calls"), ("a marker each", "one marker of half the drugs")
    wanted = parts(*SEEDS, "skewed", "established")
    for route in set(SEEDS).intersection(wanted):
        for (condition, n_seeds), shared in product(SEEDS[route].items(), (0, 1)):
            name = f"{route}, {condition}, {forms[shared]}"
            runs = [
                results.case(f"{name}, {s}", score_calls, route, shared, condition, s) for s in range(n_seeds)
            ]
            results.put(name, {"runs": n_seeds, **pd.DataFrame(runs).sum()})
    for seed in range(4) if "skewed" in wanted else ():
        results.case(f"skewed, {seed}", skewed_nulls, seed)
    if "established" in wanted:
        results.case("established", established)


if __name__ == "__main__":
    main()
