"""The paper's simulation study: `python -m benchmarks.paper_study [METHOD]... [--fresh]`.

It goes on where it was stopped, and writes its figures and tables to reports/paper-study. Naming methods
runs only those; the report needs "default".
"""

import sys
import time
from collections.abc import Iterator
from dataclasses import replace
from itertools import product
from typing import NamedTuple

import numpy as np

import bayes_fmmr as bf
from bayes_fmmr.baselines import all_plaid, oracle_memberships, plaid, recovery
from bayes_fmmr.datasets.simulation import Simulation, simulate
from benchmarks.keeping import Results
from benchmarks.paper_study_peers import Found, flexmix
from benchmarks.paper_study_report import write_report

DATA_SETS, SIZES, KS = 50, (150, 450), range(1, 6)
SCENARIOS = {"partition": {"overlap": False}, "overlap": {}, "one cluster": {"n_clusters": 1}}
PLAIDS = {"plaid": plaid, "aplaid": all_plaid}
MODELS = {
    "gEMseplasso0": "paper-seplasso0",
    "gEMseplasso": "paper-seplasso",
    "gEMmrce": "paper-mrce",
    "elastic net": "paper-elastic-net",
    "adaptive net": "paper-adaptive-elastic-net",
    "adaptive lasso": "paper-adaptive-lasso",
    "default": "paper",
}


class Case(NamedTuple):
    experiment: str  # "known K", "BIC", or the one drug that is fitted
    scenario: str
    n: int
    method: str


def cases() -> Iterator[Case]:
    plans = [
        (["known K"], ["partition", "overlap"], [*PLAIDS, "flexmix", *MODELS, "limit"]),
        (["BIC"], list(SCENARIOS), ["default"]),
        (["BIC"], ["overlap"], ["flexmix", "gEMseplasso"]),
        (["drug_1", "drug_2", "drug_3"], ["overlap"], ["default", "limit"]),
    ]
    for experiments, scenarios, methods in plans:
        yield from map(Case._make, product(experiments, scenarios, SIZES, methods))


def only(screen: Simulation, drug: str) -> Simulation:
    d = [screen.Y.columns.get_loc(drug)]
    noise = screen.noise_covariance[np.ix_(d, d)]
    return replace(
        screen, Y=screen.Y[[drug]], coefficients=screen.coefficients[..., d], noise_covariance=noise
    )


def find(method: str, screen: Simulation, by_bic: bool) -> Found:
    if method == "flexmix":
        return flexmix(screen, KS, starts=3) if by_bic else flexmix(screen)
    start = time.process_time()
    if method == "limit":
        parts = oracle_memberships(screen), screen.coefficients
    elif method in PLAIDS:
        layers = PLAIDS[method](screen.X, screen.Y)
        parts = layers.memberships.to_numpy(), layers.coefficients
    else:
        model = bf.FMMR.from_toml(MODELS[method])
        if by_bic:
            fit = bf.select_k(model, screen.X, screen.Y, KS, criterion="bic", cores=1).best
        else:
            fit = model.fit_map(screen.X, screen.Y, cores=1)
        parts = fit.memberships().to_numpy(), fit.coefficients().to_numpy()
    return Found(*parts, time.process_time() - start)


def score(screen: Simulation, found: Found) -> dict[str, float]:
    result = recovery(screen.memberships, found.memberships)
    paired = found.coefficients[result.match] * (result.match >= 0)[:, None, None]
    return {
        "f1": result.f1,
        "recall": result.recall,
        "precision": result.precision,
        "sse": np.sum((paired - screen.coefficients) ** 2),
        "k": len(found.coefficients),
        "seconds": found.seconds,
    }


def measure(case: Case) -> dict[str, list[float]]:
    """Each score on each data set. All methods see the same data sets."""
    rows = []
    for seed in range(DATA_SETS):
        screen = simulate(case.n, seed=seed, **SCENARIOS[case.scenario])
        if case.experiment in screen.Y:
            screen = only(screen, case.experiment)
        rows.append(score(screen, find(case.method, screen, case.experiment == "BIC")))
    return {name: [row[name] for row in rows] for name in rows[0]}


def main() -> None:
    results, wanted = Results("paper_study"), {word for word in sys.argv[1:] if word != "--fresh"}
    if unknown := wanted - (methods := {case.method for case in cases()}):
        raise SystemExit(f"No method {', '.join(unknown)}. The methods are: {', '.join(sorted(methods))}.")
    names = {case: ", ".join(map(str, case)) for case in cases()}
    for case, name in names.items():
        if not wanted or case.method in wanted:
            results.case(name, measure, case)
    scores = {case: results.cases[name] for case, name in names.items() if name in results.cases}
    if any(
        case.experiment == "BIC" and case.scenario == "overlap" and case.method == "default"
        for case in scores
    ):
        print(write_report(scores, len(names) - len(scores)))


if __name__ == "__main__":
    main()
