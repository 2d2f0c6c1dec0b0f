"""Gated clusters on v17's genome: `python -m benchmarks.gates [PART]`.

The parts are `three` (three dependencies), `four` (four mechanisms), `responders`, `established`, `planted`,
`simulated` and `null`; all by default. The first needs R's glmnet.
"""

import resource
import sys
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from multiprocessing import get_context
from typing import Any

import numpy as np
import pandas as pd
from scipy.stats import spearmanr
from sklearn.metrics import roc_auc_score

import bayes_fmmr as bf
from bayes_fmmr.fitting.arguments import prepare
from bayes_fmmr.inference.gates.search import search
from bayes_fmmr.inference.markers.state import BACKGROUND
from bayes_fmmr.model.outputs import Drawn
from bayes_fmmr.results.assembly import assemble
from bayes_fmmr.results.gates import dependency_table
from bayes_fmmr.selection.gated import weigh_gates
from bayes_fmmr.selection.ranking import Ranking
from benchmarks.gdsc import genome, rows_within
from benchmarks.keeping import Results
from benchmarks.paper_study_peers import glmnet_seconds
from benchmarks.screen_data import data, some_lines

THREE = [1373, 1371, 1036, 1377, 1032, 1010, 1047]
FOUR = [1372, 1060, 1526, 1011, 1003, 1494, 185, 184]
IN_CTRP = {1372: "TRAMETINIB", 1011: "NAVITOCLAX", 184: "BMS754807"}
RESPONDERS = [
    (1373, 1371),
    (1377, 1010, 1032),
    (1013, 155),
    (1047,),
    (1011,),
    (277, 254),
    (1372, 1060),
    (185, 184),
]
# They score the fits, and are no input to them. -1 is sensitive.
ESTABLISHED = {
    (1047,): [("TP53_mut", 1047, 1)],
    (1373, 1371): [("BRAF_mut", 1373, -1), ("BRAF_mut", 1371, -1)],
    (1013, 34): [("BCR-ABL_mut", 1013, -1), ("BCR-ABL_mut", 34, -1)],
    (255, 1377): [("gain_cnaPANCAN301_(CDK12,ERBB2,MED24)", drug, -1) for drug in (255, 1377)],
    (1372, 1526, 1060): [("KRAS_mut", 1526, -1), ("NRAS_mut", 1060, -1)],
    (277, 254): [("FLT3_mut", 277, -1)],
    (1495,): [("EWSR1-FLI1_mut", 1495, -1)],
    (1054,): [("RB1_mut", 1054, 1)],
}


def by_default(screen: bf.Screen, seed: int = 0) -> bf.Fit:
    """As `bayes-fmmr fit`."""
    settings = {"method": "posterior", "policy": "stepwise", "gates": True, "seed": seed, "cores": 1}
    return bf.select_k(bf.FMMR(), screen, ks=(1, 2, 3), **settings).best


def split(drugs: Any) -> tuple[bf.Screen, bf.Screen]:
    screen = genome().select(list(drugs))
    test = np.arange(len(screen.X)) % 3 == 1
    return some_lines(screen, ~test), some_lines(screen, test)


def r2(fit: bf.Fit, train: bf.Screen, test: bf.Screen) -> pd.Series:
    return 1 - np.square(test.Y - fit.predict(test)).sum() / np.square(test.Y - train.Y.mean()).sum()


def told(fit: bf.Fit) -> list[str]:
    table = dependency_table(fit.record, fit.gates(), fit.cluster_effects())
    return [" | ".join(map(str, row[1:])) for row in table.itertuples(index=False)]


def three(seed: int) -> dict[str, Any]:
    """Run it in a process of its own, for the peak of its memory."""
    small = bf.datasets.simulate_gated(60, 120)
    with warnings.catch_warnings(action="ignore"):
        bf.FMMR(2, gated=True).sample(small.X, small.Y, draws=10)  # loads the kernels
    screen, start = genome().select(THREE), time.process_time()
    fit = bf.FMMR(3, gated=True).sample(screen, seed=seed, cores=1)
    seconds, peak = time.process_time() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    members, checks = fit.memberships()[fit.record.screened], fit.diagnostics()
    X = screen.X.loc[members.index]
    return {
        "seconds": seconds,
        "peak_gb": peak,
        "ok": checks.ok,
        "ended": fit.record.run["ended"],
        "r_hat": checks.measures["max_r_hat"],
        "auc": [
            max(roc_auc_score(y, members[k]) for k in members) for y in (X["BRAF_mut"], 1 - X["TP53_mut"])
        ],
        "in_two": fit.patterns().to_numpy()[fit.record.screened].sum(axis=0)[4:].sum(),
        "clusters": told(fit),
    }


def alone(seed: int) -> dict[str, Any]:
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(three, seed).result()


def three_held_out() -> dict[str, Any]:
    """Without gates, every line has the clusters' shares, and the effects take over what the gates did."""
    train, test = split(THREE)
    choice = bf.select_k(bf.FMMR(gated=True), train, method="posterior", policy="stepwise", cores=1)
    gated = choice.best if choice.best_k == 3 else bf.FMMR(3, gated=True).sample(train, cores=1)
    fits = {"gated": gated, "one": bf.FMMR().sample(train, cores=1), "no_gates": without_gates(train, gated)}
    densities = pd.DataFrame({name: fit.log_density(test) for name, fit in fits.items()})[
        test.Y.notna().any(axis=1)
    ]
    leads = densities.rsub(densities["gated"], axis=0).drop(columns="gated")
    scores = {name: r2(fit, train, test).mean() for name, fit in fits.items()}
    return {
        "k": choice.best_k,
        "lead": leads.mean().to_dict(),
        "lead_se": leads.sem().to_dict(),
        "r2": scores,
    }


def without_gates(train: bf.Screen, gated: bf.Fit) -> bf.Fit:
    """The same clusters, sampled with priors that shut the features and cancer types out of the gates."""
    model, lines = bf.FMMR(3, gated=True), gated.record.screened
    screen, scaling, arrays = prepare(model, train, None)
    members = gated.memberships().to_numpy()[lines].T > 0.5
    chain = search(model, arrays.screened(), np.random.default_rng(0), 3, 3, members).chain
    scores = chain.gates.scores
    scores.rates[...], scores.sizes[...], scores.background[...], scores.coefficients[:, :, 1:] = 0, 0, 0, 0
    chain.gate_prior.slab[1:], scores.variances[:, 1:] = 1e-12, 1e-12
    chain.gate_prior.rarity[:, -1] = 1e6
    scores.scalars[:, BACKGROUND] = 0.0  # every move scales it, so it stays there
    chain.advance(300)
    variables = {name: values[None] for name, values in chain.draw(250, 3).items()}
    assert np.abs(variables["gate_coefficients"]).max() < 1e-4
    return bf.Fit(assemble(model, screen, scaling, arrays, Drawn(variables), {}))


def four() -> dict[str, Any]:
    """In CTRPv2, the rank correlation of each drug's response with membership of its cluster here."""
    screen, start = genome().select(FOUR), time.process_time()
    fit, other = (
        bf.FMMR(3, gated=True).sample(screen, cores=1),
        pd.read_csv(data("ctrpv2", "aac.csv.gz"), index_col=0),
    )
    seconds, effects, figures = time.process_time() - start, fit.cluster_effects(), {}
    other, predicted = other.set_axis(other.index.astype(str)), fit.predict_memberships(screen)
    for drug, name in IN_CTRP.items():
        label = screen.select([drug]).Y.columns[0]
        cluster = effects.loc[effects.query("drug == @label")["effect"].idxmin(), "cluster"]
        ours = pd.DataFrame(
            {"members": fit.memberships()[cluster], "features": predicted[cluster], "ic50": -screen.Y[label]}
        )
        both = ours.set_axis(ours.index.astype(str)).join(other[name]).dropna()
        figures[name] = {"lines": len(both)} | {each: spearmanr(both[each], both[name])[0] for each in ours}
    checks = fit.diagnostics()
    run = {
        "seconds": seconds,
        "ok": checks.ok,
        "r_hat": checks.measures["max_r_hat"],
        "rounds": fit.record.run["rounds"],
    }
    return run | {"clusters": told(fit), "ctrp": figures}


def responders(drugs: tuple[int, ...]) -> dict[str, Any]:
    """By drug: how many test lines 90% intervals hold, of the tenth and the half that each fit ranks."""
    train, test = split(drugs)
    chosen = by_default(train)
    fits = {
        "default": chosen,
        "one": bf.FMMR().sample(train, cores=1) if chosen.specification.is_mixture else chosen,
    }
    figures: dict[str, Any] = {"clusters": told(chosen), "ok": chosen.diagnostics().ok}
    for name, fit in fits.items():
        table = (
            fit.predict_interval(test).assign(measured=test.Y.to_numpy().ravel()).dropna().sort_values("mean")
        )
        inside = table["measured"].between(table["lower"], table["upper"]).groupby(table["drug"])
        figures[name] = {
            "r2": r2(fit, train, test).tolist(),
            "tenth": [each.iloc[: len(each) // 10].mean() for _, each in inside],
            "half": [each.iloc[len(each) // 2 :].mean() for _, each in inside],
        }
    return figures


def established(drugs: tuple[int, ...]) -> dict[str, Any]:
    """On the mutations and copy numbers, among which the pairs were established."""
    screen = bf.datasets.load_gdsc([str(drug) for drug in drugs])
    fit = by_default(screen)
    called = fit.biomarkers().query("called and cluster == 'overall'")
    found = set(zip(called["feature"], called["drug"], np.sign(called["effect"]), strict=True))
    pairs = [(name, screen.select([str(drug)]).Y.columns[0], sign) for name, drug, sign in ESTABLISHED[drugs]]
    return {
        "clusters": told(fit),
        "pairs": len(pairs),
        "missed": [pair[:2] for pair in pairs if pair not in found],
    }


def null(seed: int, kind: str) -> dict[str, Any]:
    """Real responses, and features whose rows are shuffled: freely, within tissues, or then given an effect.

    The planted feature moves all lines by half an SD, which is no reason for a gate.
    """
    screen, rng = genome().select(list(RESPONDERS[seed % len(RESPONDERS)])), np.random.default_rng(seed)
    X, Y = screen.X.loc[:, ~screen.X.columns.str.contains("=")], screen.Y
    rows = rng.permutation(len(X)) if kind == "free" else rows_within(screen.tissues, rng)
    X = pd.DataFrame(X.to_numpy()[rows], *X.axes)
    if kind == "planted":
        gene = X.iloc[:, rng.integers(-3000, 0)]
        Y = Y + 0.5 * np.outer((gene - gene.mean()) / gene.std(), Y.std())
    shuffled = bf.Screen(X, Y) if kind == "free" else replace(screen, X=X, Y=Y)
    ranking = Ranking(shuffled, "posterior", "auto", np.zeros(0), {"seed": seed}, lambda *_: None)
    evidence = weigh_gates(bf.FMMR(gated=True), ranking, 6)
    return {"kept": evidence.n_sure, "best": evidence.table.iloc[0].tolist()}


def beside_null(seed: int) -> dict[str, Any]:
    """A dependency is planted in one of four related drugs, whose own markers are lost by shuffling."""
    screen, rng = genome().select([1372, 1060, 1526, 1047]), np.random.default_rng(seed)
    X = screen.X.loc[:, ~screen.X.columns.str.contains("=") & (screen.X.var().rank(ascending=False) <= 300)]
    X, Y = pd.DataFrame(X.to_numpy()[rows_within(screen.tissues, rng)], *X.axes), screen.Y.copy()
    gene, drug = X.columns[rng.integers(X.shape[1])], Y.columns[seed % 3]
    members = 1.5 * (X[gene] - X[gene].mean()) / X[gene].std() - 1.5 + rng.normal(size=len(X)) > 0
    Y[drug] -= 2 * Y[drug].std() * members * rng.normal(1, 0.25, len(X))
    fit = by_default(replace(screen, X=X, Y=Y), seed)
    called = fit.biomarkers().query("called and cluster == 'overall'")
    true = (called["feature"] == gene) & (called["drug"] == drug)
    gates = fit.gates().query("called")["feature"]
    return {
        "found": true.sum(),
        "false": (~true).sum(),
        "gate": gates.eq(gene).any(),
        "false_gates": gates.ne(gene).sum(),
    }


def simulated(seed: int) -> dict[str, Any]:
    """One to three clusters, each with a gene for its gate, among 200 features."""
    k = 1 + seed % 3
    truth = bf.datasets.simulate_gated(400, 200, 2 * k, k, missing=0.1, seed=seed)
    fit = by_default(bf.Screen(truth.X, truth.Y), seed)
    true, called = set(truth.X.columns[truth.gates.any(axis=0)]), set(fit.gates().query("called")["feature"])
    return {
        "right_k": fit.specification.gated and fit.specification.n_clusters == k,
        "gates": len(true),
        "found": len(called & true),
        "false": len(called - true),
    }


def main() -> None:
    results = Results("gates")
    parts = [part for part in sys.argv[1:] if not part.startswith("-")]
    parts = parts or ["three", "four", "responders", "established", "planted", "simulated", "null"]
    if "three" in parts:
        for seed in range(3):
            results.case(f"three, seed {seed}", alone, seed)
        results.case("three, glmnet", lambda: {"seconds": glmnet_seconds(genome().select(THREE))})
        results.case("three, held out", three_held_out)
    if "four" in parts:
        results.case("four", four)
    if "responders" in parts:
        runs = [results.case(f"responders, {drugs}", responders, drugs) for drugs in RESPONDERS]
        means = {
            name: {
                score: np.concatenate([run[name][score] for run in runs]).mean() for score in runs[0][name]
            }
            for name in ("default", "one")
        }
        results.put("responders", means)
    for drugs in ESTABLISHED if "established" in parts else ():
        results.case(f"established, {drugs}", established, drugs)
    if "planted" in parts:
        runs = [results.case(f"planted, seed {seed}", beside_null, seed) for seed in range(10)]
        results.put("planted", pd.DataFrame(runs).sum().to_dict())
    if "simulated" in parts:
        runs = [results.case(f"simulated, seed {seed}", simulated, seed) for seed in range(12)]
        results.put("simulated", pd.DataFrame(runs).sum().to_dict())
    for kind in ("free", "within tissues", "planted") if "null" in parts else ():
        runs = [results.case(f"null, {kind}, seed {seed}", null, seed, kind) for seed in range(20)]
        results.put(f"null, {kind}", {"runs": len(runs), "with_a_gate": sum(run["kept"] > 0 for run in runs)})


if __name__ == "__main__":
    main()
