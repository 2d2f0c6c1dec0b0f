"""Intervals, memberships, calls and WAIC on the paper's simulation: `python -m benchmarks.coverage`"""

from typing import Any

import numpy as np

import bayes_fmmr as bf
from bayes_fmmr.baselines import oracle_memberships, recovery
from benchmarks.keeping import Results
from benchmarks.planted import cluster_table

MODELS = {"defaults": bf.FMMR(3), "paper": bf.FMMR.paper(3)}
SEEDS = range(20)
SHORT = {"chains": 2, "draws": 400, "thin": 1, "tune": 300}


def measure(model: bf.FMMR, missing: float) -> dict[str, Any]:
    covered, false, probabilities, members, gaps = [], [], [], [], []
    for seed in SEEDS:
        simulation = bf.datasets.simulate(missing=missing, seed=seed)
        fit, truth = model.sample(simulation.X, simulation.Y, seed=seed), simulation.coefficients
        lower, upper, effect, called = (
            cluster_table(fit, simulation, column) for column in ("lower", "upper", "effect", "called")
        )
        covered.extend(((lower <= truth) & (truth <= upper))[truth != 0])
        false.extend((np.sign(effect) != np.sign(truth))[called.astype(bool)])
        score = recovery(simulation.memberships, fit.memberships())
        probabilities.extend(fit.memberships().to_numpy()[:, score.match].ravel())
        members.extend(simulation.memberships.ravel())
        gaps.append(recovery(simulation.memberships, oracle_memberships(simulation)).f1 - score.f1)
    bins = np.minimum(10 * np.array(probabilities), 9).astype(int)
    return {
        "data_sets": len(SEEDS),
        "coverage": np.mean(covered),
        "calibration_error": np.abs(np.bincount(bins, np.subtract(probabilities, members))).sum() / len(bins),
        "false_calls": np.mean(false),
        "calls": len(false),
        "mean_f1_below_limit": np.mean(gaps),
    }


def choose(model: bf.FMMR, seed: int) -> dict[str, Any]:
    simulation = bf.datasets.simulate(seed=seed)
    choice = bf.select_k(
        model,
        simulation.X,
        simulation.Y,
        range(1, 6),
        method="posterior",
        criterion="waic",
        seed=seed,
        **SHORT,
    )
    return {
        "k": choice.best_k,
        "waic": choice.table["waic"].to_numpy(),
        "high_pareto_k": choice.table["high_pareto_k"].max(),
    }


if __name__ == "__main__":
    results = Results("coverage")
    for name, model in MODELS.items():
        for missing in (0.0, 0.3):
            results.case(f"{name}, {missing:.0%} missing", measure, model, missing)
    chosen = [results.case(f"WAIC, seed {seed}", choose, MODELS["defaults"], seed)["k"] for seed in SEEDS]
    results.put("WAIC", {"share_choosing_3": np.mean(np.equal(chosen, 3))})
