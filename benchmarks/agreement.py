"""The quick engine beside long exact chains of the same model, on GDSC: `python -m benchmarks.agreement`."""

from typing import Any

import numpy as np
import pandas as pd

import bayes_fmmr as bf
from benchmarks.gdsc import genome
from benchmarks.keeping import Results
from benchmarks.screen_data import data, parts, some_lines

# The drugs, and the number of gated clusters.
CASES: dict[str, tuple[list[int], int]] = {
    "one drug": ([1047], 0),
    "three drugs": ([1003, 1494, 135], 0),
    "one drug on 40% of the lines": ([1377, 1010, 119], 0),
    "censored": ([1373, 1036], 0),
    "60 lines": ([1047, 1373], 0),
    "one gate": ([1047], 1),
    "two gates": ([1375, 185, 184], 2),
}


def screen_of(name: str) -> bf.Screen:
    screen = genome().select(CASES[name][0])
    if name == "censored":  # at the highest dose that was tested
        doses = pd.read_csv(data("gdsc-v17", "max_conc.csv"), index_col=0).iloc[:, -1]
        caps = np.log(doses[screen.drug_info["id"].astype(int)].to_numpy())
        Y = pd.DataFrame(screen.Y.to_numpy(), *screen.Y.axes)
        return bf.Screen(
            screen.X, Y.clip(upper=caps), tissues=screen.tissues, censored=(caps < Y).astype(int)
        )
    if name == "60 lines":
        tested = np.flatnonzero(screen.Y.notna().all(axis=1))
        return some_lines(screen, np.random.default_rng(0).choice(tested, 60, replace=False))
    return screen


def differences(quick: bf.Fit, exact: bf.Fit, screen: bf.Screen) -> dict[str, Any]:
    """Widths are of 90% intervals, the quick engine's over the exact one's."""
    chances = [fit.marker_probabilities() for fit in (quick, exact)]
    gaps = (chances[0] - chances[1]).stack()
    sure = (np.minimum(*chances) > 0.9).stack()

    def widths(tables: list[pd.DataFrame], rows: Any = slice(None)) -> list[float]:
        ours, theirs = ((table["upper"] - table["lower"]) for table in tables)
        ratios = (ours / theirs.reindex(ours.index)).loc[rows].dropna()
        return ratios.quantile([0.0, 0.5, 1.0]).tolist() if len(ratios) else []

    fits = (quick, exact)
    effects = [fit.biomarkers().query("cluster == 'overall'").set_index(["feature", "drug"]) for fit in fits]
    lines = [
        fit.predict_draws(screen.X[:200]).quantile([0.05, 0.95], "draw").diff("quantile") for fit in fits
    ]
    figures = {
        "exact_r_hat": exact.diagnostics().measures["max_r_hat"],
        "largest_gap": [*map(str, gaps.abs().idxmax()), gaps[gaps.abs().idxmax()]],
        "marker_widths": widths(effects, sure.index[sure]),
        "median_effect_width": widths(effects)[1],
        "tissue_widths": widths([fit.tissue_levels().set_index(["tissue", "drug"]) for fit in fits]),
        "median_prediction_width": float((lines[0] / lines[1]).median()),
    }
    if quick.specification.gated:
        members = [fit.memberships()[fit.record.screened].to_numpy().T for fit in fits]
        figures["membership_r"] = np.corrcoef(*members)[: len(members[0]), len(members[0]) :].max(axis=1)
        figures["sizes"] = [each.sum(axis=1) for each in members]
        moves = [fit.cluster_effects().query("called").set_index("drug") for fit in fits]
        figures["cluster_widths"] = widths([table[~table.index.duplicated()] for table in moves])
    return figures


def compare(name: str) -> dict[str, Any]:
    screen, n_gates = screen_of(name), CASES[name][1]
    model = bf.FMMR(max(n_gates, 1), gated=n_gates > 0)
    thin = 30 if n_gates else 60 if len(screen.X) < 100 else 10
    exact = model.sample(screen, engine="gibbs", chains=2, draws=500, thin=thin, tune=1000, cores=1)
    return differences(model.sample(screen, draws=250, cores=1), exact, screen)


if __name__ == "__main__":
    results = Results("agreement")
    for case in parts(*CASES):
        results.case(case, compare, case)
