"""Whether calls keep their error rate on real noise: `python -m benchmarks.calls [PART]... [--defaults]`.

Effects are planted on real responses. The parts are `fit` and `analyze`; both by default.
"""

import sys
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

import bayes_fmmr as bf
from benchmarks.gdsc import genome, rows_within
from benchmarks.keeping import Results
from benchmarks.screen_data import analyse

GENES, DRUGS = 300, {"fit": 8, "analyze": 24}
SEEDS = {
    "fit": {"as measured": 4, "capped": 4, "60 lines, large effects": 10},
    "analyze": {"as measured": 2, "capped": 2},
}
# The lines that are kept, the share of responses at a cap, and the effect in SDs of the drug. Among 60 lines
# the usual effect is beyond any method, so a large one shows what is called beside true markers.
CONDITIONS = {
    "as measured": (None, 0.0, 0.2),
    "capped": (None, 0.4, 0.2),
    "60 lines": (60, 0.0, 0.2),
    "60 lines, large effects": (60, 0.0, 0.8),
}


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
        budget = {} if "--defaults" in sys.argv else {"rounds": 1}  # further rounds can take minutes
        fit = bf.FMMR().sample(screen, seed=seed, cores=1, **budget)
        calls, ok = fit.biomarkers().query("called and cluster == 'overall'"), fit.diagnostics().ok
    else:
        result = analyse(screen, seed=seed)
        calls, ok = (
            result.markers().query("confident and kind != 'tissue'"),
            result.tables["fits"]["ok"].all(),
        )
    made = set(calls[["feature", "drug", "direction"]].itertuples(index=False, name=None))
    return {"planted": len(truth), "calls": len(made), "true": len(made & truth), "ok": ok}


def plant(route: str) -> None:
    results, forms = Results(f"calls_{route}"), ("a marker each", "one marker of half the drugs")
    for (condition, n_seeds), shared in product(SEEDS[route].items(), (0, 1)):
        name = f"{condition}, {forms[shared]}"
        runs = [
            results.case(f"{name}, {seed}", score_calls, route, shared, condition, seed)
            for seed in range(n_seeds)
        ]
        results.put(name, {"runs": n_seeds, **pd.DataFrame(runs).sum()})


if __name__ == "__main__":
    for part in [part for part in sys.argv[1:] if not part.startswith("-")] or SEEDS:
        plant(part)
