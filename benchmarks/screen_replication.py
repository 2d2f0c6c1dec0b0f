"""Whether calls hold elsewhere: `python -m benchmarks.screen_replication [CASE]... [--fresh] [--defaults]`.

Calls among v17's binary features, tissues aside, are tested in the other half of its lines and in CTRPv2. The
peer is a regression on each feature with three carriers or more, adjusted for tissue, as in GDSC's ANOVA. It
controls the false discovery rate at 5% within each drug, as is usual, or over the whole screen.
"""

import sys
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

import bayes_fmmr as bf
from bayes_fmmr.results.replication import Calls, replicate
from benchmarks.gdsc import rows_within
from benchmarks.keeping import Results
from benchmarks.screen_data import KEPT, analyse, ctrp, some_lines, v17

# CTRPv2's names for compounds that GDSC calls otherwise.
SAME_DRUGS = {
    "Tretinoin": "ATRA",
    "Dactolisib": "BEZ235",
    "Idelalisib": "CAL101",
    "Selisistat": "EX527",
    "Daporinad": "FK866",
    "CAY10603": "ISOX",
    "Pevonedistat": "MLN4924",
    "NVP-TAE684": "TAE684",
    "Fedratinib": "TG101348",
    "Tozasertib": "VX680",
    "Sepantronium bromide": "YM155",
}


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


def all_calls(screen: bf.Screen, out: Path | None = None) -> tuple[dict[str, pd.DataFrame], dict[str, Any]]:
    """Each method's, with an `effect` that has the call's sign; and how the fits went."""
    result = analyse(screen, out)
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
        "settings": result.settings["clusters"],
        "groups": len(fits),
        "groups_with_clusters": np.sum(fits["clusters"] > 1),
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


def shuffled(seed: int) -> dict[str, Any]:
    """The lines' features are dealt out afresh within tissues. The responses stay as measured."""
    screen = v17()
    rows = rows_within(screen.tissues, np.random.default_rng(seed))
    screen = replace(screen, X=screen.X.iloc[rows].set_axis(screen.X.index))
    calls, figures = all_calls(screen)
    return figures | {method: {"calls": len(table)} for method, table in calls.items()}


def in_ctrp(shared_lines: bool) -> dict[str, Any]:
    """Nearly all of CTRPv2's lines are in v17, so it is v17 that leaves them out."""
    screen, other = v17(), ctrp()
    if not shared_lines:
        screen = some_lines(screen, ~screen.X.index.isin(other.X.index))
    calls, figures = all_calls(screen, KEPT / "v17-posterior" if shared_lines else None)
    for method, table in calls.items():
        tests = replicate(
            Calls.of(table, screen.Y, screen.drug_info, screen.tissues), other, True, SAME_DRUGS
        )
        figures[method] = {
            "calls": len(table),
            "tested": tests["replicated"].count(),
            "replicated": tests["replicated"].sum(),
        }
    return figures | {"lines": len(screen.X), "shared_lines": tests.attrs["shared_lines"]}


CASES: dict[str, tuple[Any, ...]] = {
    **{f"halves-{seed}": (halves, seed) for seed in range(3)},
    "shuffled": (shuffled, 0),
    "ctrp-shared": (in_ctrp, True),
    "ctrp-apart": (in_ctrp, False),
}


def main() -> None:
    results = Results("screen_replication")
    for name in [name for name in sys.argv[1:] if name in CASES] or CASES:
        results.case(name, *CASES[name])


if __name__ == "__main__":
    main()
