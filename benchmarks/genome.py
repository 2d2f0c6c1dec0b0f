"""The default posterior on a real genome, 957 lines x 6,868 features: `python -m benchmarks.genome [PART]`.

The parts are `speed`, `prediction`, `shuffled`, `sets` and `few`; all by default. Two need R's glmnet and
susieR.
"""

import time
import warnings
from typing import Any

import numpy as np
import pandas as pd
from sklearn.linear_model import ElasticNetCV, RidgeCV
from sklearn.preprocessing import StandardScaler

import bayes_fmmr as bf
from benchmarks.gdsc import EXPRESSION_GROUPS, genome, genome_files, shuffled
from benchmarks.keeping import Results
from benchmarks.paper_study_peers import glmnet_seconds, susie_sets
from benchmarks.screen_data import data, held_out_r2, parts, some_lines, split

PLANTED, PLANTED_RUNS = 4, 10
MODELS = {"posterior": bf.FMMR(), "one_regression": bf.FMMR(1)}


def named(fit: bf.Fit) -> pd.DataFrame:
    """The features that are called or lie in a set, with their directions."""
    return pd.concat([fit.biomarkers().query("called"), fit.credible_sets()])[
        ["feature", "direction"]
    ].drop_duplicates()


def speed(drugs: tuple[int, ...]) -> dict[str, Any]:
    """Processor time over glmnet's, which is timed on the first drug. And the established markers missed."""
    small = bf.datasets.simulate_gated(120, 120, 2, 1)
    bf.FMMR().sample(small.X, small.Y, draws=10)  # loads the kernels
    screen, markers = genome().select(list(drugs)), EXPRESSION_GROUPS[drugs]
    peer = len(drugs) * glmnet_seconds(genome().select([drugs[0]]))
    wanted = {(name, "sensitive" if sign < 0 else "resistant") for name, sign in markers.items()}
    figures: dict[str, Any] = {"glmnet_seconds": peer, "established": len(wanted)}
    for name, model in MODELS.items():
        start = time.process_time()
        fit = model.sample(screen, cores=1)
        figures[f"{name}_ratio"] = (time.process_time() - start) / peer
        found = set(named(fit).itertuples(index=False, name=None))
        figures[f"{name}_missed"] = sorted(feature for feature, _ in wanted - found)
        figures[f"{name}_ok"] = fit.diagnostics().ok
    return figures


def prediction(drugs: tuple[int, ...]) -> dict[str, Any]:
    """Held-out R² on every third line, averaged over the drugs."""
    screen = genome().select(list(drugs))
    train, test = split(screen, 0)
    r2 = {
        name: held_out_r2(model.sample(train, cores=1), train, test).mean() for name, model in MODELS.items()
    }
    net = ElasticNetCV(l1_ratio=0.5, cv=5, alphas=15, eps=0.04, tol=1e-3)
    return r2 | {"elastic_net": held_out_r2(Peer(net, train), train, test).mean()}


class Peer:
    """A scikit-learn regressor for each drug, on standardised features."""

    def __init__(self, regressor: Any, train: bf.Screen) -> None:
        self.regressor, self.train = regressor, train

    def predict(self, test: bf.Screen) -> pd.DataFrame:
        scaler, predictions = StandardScaler().fit(self.train.filled), test.Y.copy()
        fitted, new = (scaler.transform(each.filled).astype(np.float32) for each in (self.train, test))
        for drug, y in self.train.Y.items():
            with warnings.catch_warnings(action="ignore"):
                predictions[drug] = self.regressor.fit(fitted[y.notna()], y.dropna()).predict(new)
        return predictions


def few_lines(n_lines: int, seed: int) -> dict[str, Any]:
    """By single drug of CTRPv2's combinations: held-out R², ridge regression's, and what the fit states."""
    screen = bf.read_screen(
        data("ctrpv2", "combination_viability.csv.gz"), genome_files()[2], high_is_sensitive=False
    )
    rng, rows = np.random.default_rng(seed), []
    for drug in [drug for drug in screen.Y if ":" not in drug and screen.Y[drug].count() > 300]:
        others, test = split(screen.select([drug]), 0)
        train = some_lines(others, rng.choice(np.flatnonzero(others.Y[drug].notna()), n_lines, replace=False))
        fit, ridge = bf.FMMR().sample(train, cores=1), Peer(RidgeCV(np.geomspace(1e3, 3e5, 12)), train)
        scores = [held_out_r2(each, train, test).iloc[0] for each in (fit, ridge)]
        rows.append([drug, *scores, fit.performance()["r2"].iloc[0]])
    return pd.DataFrame(rows, columns=["drug", "posterior", "ridge", "stated"]).to_dict("list")


def on_shuffled(drugs: tuple[int, ...], seed: int) -> dict[str, Any]:
    fit = bf.FMMR().sample(shuffled(genome().select(list(drugs)), seed), seed=seed, cores=1)
    return {"named": named(fit)["feature"].tolist(), "ok": fit.diagnostics().ok}


def planted_sets(dense: bool, seed: int) -> dict[str, Any]:
    """Four real genes each explain 3% of the variance, and a background over all genes 30% or nothing."""
    genes, rng = genome().X.loc[:, genome().kinds == "continuous"], np.random.default_rng([seed, dense])
    standard, true = StandardScaler().fit_transform(genes), rng.choice(genes.shape[1], PLANTED, replace=False)
    background, share = standard @ rng.normal(size=genes.shape[1]), 0.3 * dense
    response = standard[:, true] @ rng.choice([-1, 1], PLANTED) * np.sqrt(0.03)
    response += background / background.std() * np.sqrt(share)
    response += rng.normal(size=len(genes)) * np.sqrt(1 - 0.03 * PLANTED - share)
    screen = bf.Screen(genes, pd.DataFrame({"planted": response}, genes.index))
    table = bf.FMMR().sample(screen, seed=seed, cores=1).credible_sets()
    ours = [genes.columns.get_indexer(rows["feature"]) for _, rows in table.groupby("set")]
    return {
        f"{name}_{count}": value
        for name, sets in (("ours", ours), ("susie", susie_sets(screen)))
        for count, value in (
            ("sets", len(sets)),
            ("true_sets", sum(np.isin(each, true).any() for each in sets)),
            ("genes_found", np.isin(true, np.concatenate([[], *sets])).sum()),
        )
    }


def main() -> None:
    results, groups = Results("genome"), {" ".join(map(str, drugs)): drugs for drugs in EXPRESSION_GROUPS}
    wanted = parts("speed", "prediction", "shuffled", "sets", "few")
    if "prediction" in wanted:
        table = pd.DataFrame(
            [results.case(f"prediction, {name}", prediction, g) for name, g in groups.items()]
        )
        lead = table["posterior"] - table["elastic_net"]
        figures = table.mean().to_dict() | {"lead": lead.mean()}
        results.put("prediction", figures | {"lead_se": lead.sem(), "least_lead": lead.min()})
    if "shuffled" in wanted:
        runs = [
            results.case(f"shuffled, {name}, seed {seed}", on_shuffled, drugs, seed)
            for seed, (name, drugs) in enumerate(groups.items())
        ]
        results.put(
            "shuffled", {"runs": len(runs), "with_a_call_or_set": sum(bool(run["named"]) for run in runs)}
        )
    for dense in (False, True) if "sets" in wanted else ():
        name = f"sets, {'dense' if dense else 'no'} background"
        runs = [
            results.case(f"{name}, seed {seed}", planted_sets, dense, seed) for seed in range(PLANTED_RUNS)
        ]
        results.put(name, pd.DataFrame(runs).sum().to_dict())
    for n_lines, draws in ((50, 3), (100, 1)) if "few" in wanted else ():
        runs = [
            results.case(f"{n_lines} lines, draw {seed}", few_lines, n_lines, seed) for seed in range(draws)
        ]
        table = (
            pd.concat([pd.DataFrame(run) for run in runs])
            .groupby("drug")[["posterior", "ridge", "stated"]]
            .mean()
        )
        lead = table["posterior"] - table["ridge"]
        figures = {"lead": lead.mean(), "lead_se": lead.sem(), "least_lead": lead.min()}
        results.put(f"{n_lines} lines", table.mean().to_dict() | figures)
    if "speed" in wanted:
        table = pd.DataFrame([results.case(f"speed, {name}", speed, g) for name, g in groups.items()])
        ranges = table.filter(like="_ratio").agg(["min", "median", "max"]).to_dict("list")
        results.put("speed", ranges | table.filter(regex="established|_ok|_missed").sum().to_dict())


if __name__ == "__main__":
    main()
