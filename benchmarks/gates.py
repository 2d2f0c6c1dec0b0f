"""Gated clusters by the default route, `FMMR().sample`: `python -m benchmarks.gates [PART]`.

The parts are `speed`, `seeds`, `trametinib`, `planted`, `simulated` and `null`; all by default. The first
needs R's glmnet.
"""

import time
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

import bayes_fmmr as bf
from bayes_fmmr.results.clusters.gates import as_table, find_dependencies
from benchmarks.gdsc import genome, rows_within
from benchmarks.keeping import Results
from benchmarks.paper_study_peers import glmnet_seconds
from benchmarks.screen_data import held_out_r2, parts, split

GROUPS = {
    "three dependencies": [1373, 1371, 1036, 1377, 1032, 1010, 1047],
    "four mechanisms": [1372, 1060, 1526, 1011, 1003, 1494, 185, 184],
}
# Drugs with a few far responders, which are the likeliest to get a gate by chance.
SELECTIVE = [
    [1373, 1371],
    [1377, 1010, 1032],
    [1013, 155],
    [1047],
    [1011],
    [277, 254],
    [1372, 1060],
    [185, 184],
]
TRAMETINIB, BESIDE = "1372", ["1373", "1371", "1047"]
RAS_AND_BRAF = {"BRAF_mut", "KRAS_mut", "NRAS_mut"}  # they score the fit, and are no input to it


def told(fit: bf.Fit) -> list[str]:
    table = as_table(find_dependencies(fit.record, fit.gates(), fit.cluster_effects()))
    return [" | ".join(map(str, row[1:])) for row in table.itertuples(index=False)]


def speed(drugs: list[int]) -> dict[str, Any]:
    """Processor seconds, with the search for gates and without compiling."""
    small = bf.datasets.simulate_gated()
    bf.FMMR().sample(small.X, small.Y)
    screen = genome().select(drugs)
    start = time.process_time()
    fit = bf.FMMR().sample(screen, cores=1)
    seconds = time.process_time() - start
    peer = glmnet_seconds(screen)
    return {
        "seconds": seconds,
        "glmnet_seconds": peer,
        "ratio": seconds / peer,
        "ok": fit.diagnostics().ok,
        "clusters": told(fit),
    }


def held_out(drugs: list[int]) -> dict[str, Any]:
    """The default's lead over one regression, on every third line."""
    train, test = split(genome().select(drugs), 1)
    chosen, one = (model.sample(train, cores=1) for model in (bf.FMMR(), bf.FMMR(1)))
    leads = (chosen.log_density(test) - one.log_density(test))[test.Y.notna().any(axis=1)]
    return {
        "gates": chosen.specification.n_gates,
        "log_density_lead": leads.mean(),
        "lead_se": leads.sem(),
        "r2": held_out_r2(chosen, train, test).mean(),
        "r2_of_one_regression": held_out_r2(one, train, test).mean(),
    }


def five_seeds(drugs: list[int]) -> dict[str, Any]:
    """How well each cluster under the first seed is matched under the others, at worst."""
    screen = genome().select(drugs)
    first, *others = (bf.FMMR().sample(screen, seed=seed, cores=1).memberships() for seed in range(5))
    matches = [other.corrwith(first[cluster]).max() for other in others for cluster in first]
    return {"clusters": [each.shape[1] for each in (first, *others)], "least_r": min(matches)}


def trametinib(beside: list[str]) -> dict[str, Any]:
    """On v17's own features: the cluster that is most sensitive to it, and what opens that one's gate."""
    screen = bf.datasets.load_gdsc([TRAMETINIB, *beside])
    fit = bf.FMMR().sample(screen, cores=1)
    if not fit.specification.gated:
        return {"marked_by_ras_and_braf": False, "clusters": []}
    effects = fit.cluster_effects()
    effects = effects[effects["drug"] == screen.select([TRAMETINIB]).Y.columns[0]]
    cluster = effects.loc[effects["effect"].idxmin(), "cluster"]
    gates = fit.gates().query("called and effect > 0")
    opening = set(gates.loc[gates["cluster"] == cluster, "feature"])
    return {
        "marked_by_ras_and_braf": opening >= RAS_AND_BRAF,
        "lines": fit.memberships()[cluster].sum(),
        "gate": sorted(opening),
        "clusters": told(fit),
    }


def with_rows(X: pd.DataFrame, rows: np.ndarray) -> pd.DataFrame:
    """The features in this order against their lines' names, without the indicators of tissues."""
    X = X.loc[:, ~X.columns.str.contains("=")]
    return pd.DataFrame(X.to_numpy()[rows], *X.axes)


def null(seed: int, kind: str) -> dict[str, Any]:
    """Real responses, and features whose rows are shuffled: freely, within tissues, or then given an effect.

    The planted feature moves all lines by half an SD, which is no reason for a gate.
    """
    screen = genome().select(SELECTIVE[seed % len(SELECTIVE)])
    rng = np.random.default_rng(seed)
    rows = rng.permutation(len(screen.X)) if kind == "free" else rows_within(screen.tissues, rng)
    X, Y = with_rows(screen.X, rows), screen.Y
    if kind == "planted":
        gene = X.iloc[:, rng.integers(-3000, 0)]
        Y = Y + 0.5 * np.outer((gene - gene.mean()) / gene.std(), Y.std())
    shuffled = bf.Screen(X, Y) if kind == "free" else replace(screen, X=X, Y=Y)
    return {"runs": 1, "with_a_gate": bf.FMMR().sample(shuffled, cores=1).specification.gated}


def planted(seed: int) -> dict[str, Any]:
    """A dependency is planted in one of four related drugs, whose own markers are lost by shuffling."""
    screen = genome().select([1372, 1060, 1526, 1047])
    rng = np.random.default_rng(seed)
    X = with_rows(screen.X[screen.X.var().nlargest(300).index], rows_within(screen.tissues, rng))
    Y = screen.Y.copy()
    gene, drug = rng.choice(X.columns), Y.columns[seed % 3]
    members = 1.5 * (X[gene] - X[gene].mean()) / X[gene].std() - 1.5 + rng.normal(size=len(X)) > 0
    Y[drug] -= 2 * Y[drug].std() * members * rng.normal(1, 0.25, len(X))
    fit = bf.FMMR().sample(replace(screen, X=X, Y=Y), cores=1)
    called = fit.biomarkers().query("called and cluster == 'overall'")
    true = (called["feature"] == gene) & (called["drug"] == drug)
    gates = fit.gates().query("called")["feature"]
    return {
        "runs": 1,
        "found": true.sum(),
        "false": (~true).sum(),
        "gate": gates.eq(gene).any(),
        "false_gates": gates.ne(gene).sum(),
    }


def simulated(seed: int) -> dict[str, Any]:
    """One to three clusters, each with a gene for its gate, among 200 features."""
    k = 1 + seed % 3
    truth = bf.datasets.simulate_gated(400, 200, 2 * k, k, missing=0.1, seed=seed)
    fit = bf.FMMR().sample(truth.X, truth.Y, cores=1)
    true = set(truth.X.columns[truth.gates.any(axis=0)])
    called = set(fit.gates().query("called")["feature"])
    return {
        "runs": 1,
        "right_k": fit.specification.n_gates == k,
        "gates": len(true),
        "found": len(called & true),
        "false": len(called - true),
    }


def totals(measure: Any, runs: int, *arguments: Any) -> dict[str, Any]:
    return pd.DataFrame([measure(seed, *arguments) for seed in range(runs)]).sum().to_dict()


def main() -> None:
    results = Results("gates")
    wanted = parts("speed", "seeds", "trametinib", "planted", "simulated", "null")
    for name, drugs in GROUPS.items():
        if "speed" in wanted:
            results.case(f"{name}, speed", speed, drugs)
            results.case(f"{name}, held out", held_out, drugs)
        if "seeds" in wanted:
            results.case(f"{name}, five seeds", five_seeds, drugs)
    if "trametinib" in wanted:
        results.case("trametinib alone", trametinib, [])
        results.case("trametinib beside others", trametinib, BESIDE)
    if "planted" in wanted:
        results.case("planted", totals, planted, 10)
    if "simulated" in wanted:
        results.case("simulated", totals, simulated, 12)
    if "null" in wanted:
        for kind in ("free", "within tissues", "planted"):
            results.case(f"null, {kind}", totals, null, 20, kind)


if __name__ == "__main__":
    main()
