"""Are clusters found where they are, and only there? `python -m benchmarks.clusters [PART]`

The parts are `null`, `paper`, `spliced`, `two` and `policies`; all by default.
"""

import sys
from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import linear_sum_assignment

import bayes_fmmr as bf
from benchmarks.gdsc import DRUG_GROUPS, SPLICED_PAIRS, odd_noise, release_5, shuffled, spliced
from benchmarks.keeping import Results
from benchmarks.screen_data import some_lines

METHODS, NOISES = ("map", "posterior"), ("skewed", "t", "two-humped")


def chosen(screen: bf.Screen, method: str, seed: int, most: int = 3) -> dict[str, Any]:
    choice = bf.select_k(bf.FMMR(), screen, ks=range(1, most + 1), method=method, seed=seed, cores=1)
    return {"k": choice.best_k, "z": (choice.table["gain"] / choice.table["gain_se"]).max()}


def r2(screen: bf.Screen, test: np.ndarray, predicted: pd.DataFrame) -> float:
    return float(
        1
        - np.square(screen.Y[test] - predicted).sum().sum()
        / np.square(screen.Y[test] - screen.Y[~test].mean()).sum().sum()
    )


def on_spliced(pair: tuple[int, int], seed: int, overlap: bool) -> dict[str, Any]:
    screen, kinds = spliced(pair, seed, overlap)
    X, Y, test, model = screen.X, screen.Y, np.arange(len(kinds)) % 3 == 0, bf.FMMR(clusters_by="tissue")
    options = {"seed": seed, "cores": 1}
    choice = bf.select_k(model, X[~test], Y[~test], ks=[1, 2], method="posterior", rounds=1, **options)
    told = pd.concat(
        bf.FMMR().sample(X[~test & own], Y[~test & own], rounds=1, **options).predict(X[test & own])
        for own in (kinds == kind for kind in kinds.unique())
    )
    # Any three patterns can stand for the three kinds, so lines count as right under the best matching.
    found = choice.fits[2].patterns() if overlap else choice.fits[2].memberships()
    agreement = pd.crosstab(kinds[~test], found.idxmax(axis=1)).to_numpy()
    return {
        "right": agreement[linear_sum_assignment(agreement, maximize=True)].sum() / agreement.sum(),
        "r2": r2(screen, test, choice.fits[2].predict(X[test])),
        "r2_one": r2(screen, test, choice.fits[1].predict(X[test])),
        "r2_told": r2(screen, test, told),
        "chosen": choice.best_k == 2,
    }


def unspliced(drug: int) -> dict[str, Any]:
    """The drug spliced with itself, which leaves its responses as they are."""
    screen = spliced((drug, drug), 0)[0]
    test = np.arange(len(screen.X)) % 3 == 0
    fits = [
        bf.FMMR(k, clusters_by="tissue").sample(screen.X[~test], screen.Y[~test], rounds=1, cores=1)
        for k in (1, 2)
    ]
    return dict(
        zip(("r2_one", "r2"), (r2(screen, test, fit.predict(screen.X[test])) for fit in fits), strict=True)
    )


def two_clusters(group: str, seed: int) -> dict[str, Any]:
    fit = bf.FMMR(2).sample(release_5(group)[0], seed=seed, cores=1)
    called = fit.biomarkers().query("called and cluster == 'overall'")
    return {
        "max_r_hat": fit.diagnostics().measures["max_r_hat"],
        "ok": fit.diagnostics().ok,
        "rounds": fit.record.run["rounds"],
        "calls": sorted(called["feature"] + " " + called["drug"]),
    }


def by_policy(screen: bf.Screen, policy: str, seed: int) -> dict[str, Any]:
    kinds = [None] if screen.tissues is None else [None, "tissue"]
    options = {"method": "posterior", "clusters_by": kinds, "policy": policy, "seed": seed, "cores": 1}
    choice = bf.select_k(bf.FMMR(), screen, ks=[1, 2, 3], **options)
    return {
        "k": choice.best_k,
        "tried": len(choice.table) > 1,
        "effects_differ": choice.table["effects_differ"].any(),
    }


def null_part(results: Results) -> None:
    for method in METHODS:
        for size in (40, 850):
            runs = [
                results.case(
                    f"{method}, {group}, {size} shuffled, seed {seed}",
                    chosen,
                    shuffled(release_5(group)[0], seed, size),
                    method,
                    seed,
                )
                for seed, group in enumerate([*DRUG_GROUPS] * 2)
            ]
            results.put(
                f"{method}, {size} shuffled",
                {"runs": len(runs), "chose_one": sum(run["k"] == 1 for run in runs)},
            )
        runs = [
            results.case(
                f"{method}, {shape} noise, seed {seed}", chosen, odd_noise(shape, seed), method, seed
            )
            for seed, shape in enumerate(NOISES * 3)
        ]
        results.put(
            f"{method}, odd noise", {"runs": len(runs), "chose_one": sum(run["k"] == 1 for run in runs)}
        )


def paper_part(results: Results) -> None:
    for method, n, count in (("map", 450, 20), ("map", 150, 20), ("posterior", 450, 6)):
        sets = [bf.datasets.simulate(n, seed=seed) for seed in range(count)]
        runs = [
            results.case(
                f"{method}, paper {n}, seed {seed}", chosen, bf.Screen(data.X, data.Y), method, seed, 4
            )
            for seed, data in enumerate(sets)
        ]
        results.put(
            f"{method}, paper {n}", {"runs": count, "chose_three": sum(run["k"] == 3 for run in runs)}
        )


def spliced_part(results: Results) -> None:
    for name, overlap, repeats in (("spliced", False, 3), ("overlapping", True, 1)):
        runs = [
            results.case(f"{name}, {pair}, seed {seed}", on_spliced, pair, seed, overlap)
            for seed, pair in enumerate(SPLICED_PAIRS * repeats)
        ]
        results.put(name, pd.DataFrame(runs).mean().to_dict())
    table = pd.DataFrame(
        [results.case(f"unspliced, {drug}", unspliced, drug) for drug in np.unique(SPLICED_PAIRS).tolist()]
    )
    lead = table["r2"] - table["r2_one"]
    results.put("unspliced", {"lead": lead.mean(), "lead_se": lead.sem(), "least_lead": lead.min()})


def two_part(results: Results) -> None:
    for seed in range(2):
        for group in DRUG_GROUPS:
            results.case(f"two clusters, {group}, seed {seed}", two_clusters, group, seed)


def policies_part(results: Results) -> None:
    """Whether the cheap searches still find the clusters that are there."""
    for seed in range(3):
        data = bf.datasets.simulate(seed=seed)
        results.case(f"paper, seed {seed}", by_policy, bf.Screen(data.X, data.Y), "stepwise", seed)
    for seed, pair in enumerate(SPLICED_PAIRS * 3):
        screen = spliced(pair, seed)[0]
        screen = some_lines(screen, np.arange(len(screen.X)) % 3 > 0)
        results.case(f"spliced, {pair}, seed {seed}", by_policy, screen, "cautious", seed)


if __name__ == "__main__":
    parts = {
        "null": null_part,
        "paper": paper_part,
        "spliced": spliced_part,
        "two": two_part,
        "policies": policies_part,
    }
    for part in [part for part in sys.argv[1:] if not part.startswith("-")] or parts:
        parts[part](Results(f"clusters_{part}"))
