"""Whether calls hold elsewhere: `python -m benchmarks.screen_replication [--fresh]`.

Calls among v17's binary features, tissues aside, are tested in the other half of its lines. The
peer is a regression on each feature with three carriers or more, adjusted for tissue, as in GDSC's ANOVA. It
controls the false discovery rate at 5% within each drug, as is usual, or over the whole screen.
"""

from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

import bayes_fmmr as bf
from benchmarks.keeping import Results
from benchmarks.screen_data import some_lines, v17


def regressions(screen: bf.Screen) -> pd.DataFrame:
    """By feature and drug: t, p and the carriers."""
    X, parts = screen.X.loc[:, ~screen.X.columns.str.startswith("TISSUE_FACTOR=")], {}
    values, tissues = X.to_numpy(), pd.get_dummies(screen.tissues, dtype=float).to_numpy()
    for drug, y in zip(screen.Y.columns, screen.Y.to_numpy().T, strict=True):
        tested = ~np.isnan(y)
        basis = tissues[tested][:, tissues[tested].any(axis=0)]
        basis /= np.sqrt(basis.sum(axis=0))
        x, y = (v[tested] - basis @ (basis.T @ v[tested]) for v in (values, y))
        r = y @ x / np.maximum(np.linalg.norm(x, axis=0), 1e-6) / np.linalg.norm(y)
        freedom = len(y) - basis.shape[1] - 1
        t = r * np.sqrt(freedom / (1 - r**2))
        columns = {"t": t, "p": 2 * stats.t.sf(np.abs(t), freedom), "carriers": values[tested].sum(axis=0)}
        parts[drug] = pd.DataFrame(columns, X.columns.rename("feature"))
    return pd.concat(parts, names=["drug"]).swaplevel()


def all_calls(screen: bf.Screen) -> tuple[dict[str, pd.DataFrame], dict[str, Any]]:
    """Each method's, with an `effect` that has the call's sign; and how the fits went."""
    result = bf.analyze(screen, cores=1)
    ours, fits = result.markers().query("confident and kind != 'tissue'"), result.tables["fits"]
    peer = regressions(screen).query("carriers >= 3").rename(columns={"t": "effect"}).reset_index()
    peer["direction"] = np.where(peer["effect"] > 0, "resistant", "sensitive")
    calls = {
        "posterior": ours,
        "anova": peer[peer.groupby("drug")["p"].transform(stats.false_discovery_control) <= 0.05],
        "anova_whole_screen": peer[stats.false_discovery_control(peer["p"]) <= 0.05],
        "anova_as_many": peer.nsmallest(len(ours), "p"),
    }
    return calls, {
        "groups": len(fits),
        "groups_with_clusters": np.sum(fits["gated"] | (fits["clusters"] > 1)),
        "groups_with_warnings": np.sum(~fits["ok"]),
        "called": ours["feature"].value_counts().to_dict(),
    }


def halves(seed: int) -> dict[str, Any]:
    screen = v17()
    first, second = np.array_split(np.random.default_rng(seed).permutation(len(screen.X)), 2)
    calls, figures = all_calls(some_lines(screen, np.sort(first)))
    t = regressions(some_lines(screen, second))["t"]
    for method, table in calls.items():
        again = table.join(t, on=["feature", "drug"])
        figures[method] = {
            "calls": len(table),
            "replicated": np.sum(np.sign(again["effect"]) * again["t"] > 1.645),
        }
    return figures


if __name__ == "__main__":
    results = Results("screen_replication")
    runs = [results.case(f"halves, split {seed}", halves, seed) for seed in range(10)]
    for method in ("posterior", "anova", "anova_whole_screen", "anova_as_many"):
        table = pd.DataFrame([run[method] for run in runs])
        lead = [run["posterior"]["replicated"] for run in runs] - table["replicated"]
        figures = {
            "share": table["replicated"].sum() / table["calls"].sum(),
            "lead": lead.mean(),
            "lead_se": lead.sem(),
        }
        results.put(method, table.mean().to_dict() | figures)
