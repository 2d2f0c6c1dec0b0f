"""Groups and the paper's findings on gdsc-r5: `python -m benchmarks.screen_findings [CASE]... [--fresh]`.

Fits that `benchmarks.screen_speed` left are used again.
"""

import sys
from typing import Any

import numpy as np
import pandas as pd

import bayes_fmmr as bf
from bayes_fmmr.analysis import Analysis
from bayes_fmmr.analysis.imputation import impute_responses
from benchmarks.gdsc import DRUG_GROUPS
from benchmarks.keeping import Results
from benchmarks.screen_answers import confident_claims
from benchmarks.screen_data import KEPT, release_5

PERMUTATIONS = 9999


def pathway_test(groups: pd.DataFrame, level: str) -> dict[str, float]:
    """Pairs of drugs that share a pathway and a `level`, against shuffled pathways. "Other" is no pathway."""
    known = groups[~groups["pathway"].str.startswith("Other")]
    labels, pathways = (pd.factorize(known[column])[0] for column in (level, "pathway"))
    first, second = np.nonzero(np.triu(labels[:, None] == labels, 1))
    shuffled = np.random.default_rng(0).permuted(np.tile(pathways, (PERMUTATIONS, 1)), axis=1)
    pairs, chance = (
        np.sum(pathways[first] == pathways[second]),
        np.sum(shuffled[:, first] == shuffled[:, second], axis=1),
    )
    return {"pairs": pairs, "by_chance": chance.mean(), "permutations_exceeded": np.mean(chance < pairs)}


def grouping(result: Analysis) -> dict[str, Any]:
    groups = result.groups.set_index("drug")
    return {
        "families": groups["family"].nunique(),
        "groups": groups["group"].nunique(),
        "mek_in_one_family": groups.loc[DRUG_GROUPS["mek"], "family"].value_counts().max(),
        "pathways": {level: pathway_test(groups, level) for level in ("family", "group")},
    }


def findings(result: Analysis) -> dict[str, Any]:
    standings = result.tables["resistance"].query("cancer_type == 'soft_tissue'").reset_index(drop=True)
    standings["rank"] = standings.index + 1
    overlaps, figures = result.tables["overlaps"], dict[str, Any]()
    for drug in ("Gemcitabine", "Doxorubicin"):
        columns = ["rank", "tested", "percentile", "lower", "upper", "probability", "q_value"]
        figures[f"soft tissue, {drug}"] = standings.set_index("drug").loc[drug, columns].to_dict()
    for drug in ("MS-275", "GW843682X"):
        own = overlaps[overlaps["drug"] == drug]
        partners = result.combinations(drug=drug)["partner"].tolist()
        figures[drug] = {"overlaps": len(own), "between": own["between"].sum(), "partners": partners}
    return figures | {
        "overlaps": len(overlaps),
        "between": overlaps["between"].sum(),
        "hypotheses": len(result.tables["combinations"]),
        "confident": confident_claims(result),
    }


def recommended(method: Any) -> dict[str, Any]:
    result = bf.analyze(release_5(), KEPT / f"r5-{method}", method=method)
    return grouping(result) | findings(result)


def paper() -> dict[str, Any]:
    model = bf.FMMR.from_toml("paper-screen")
    result = bf.analyze(release_5(), KEPT / "r5-paper", model=model, impute=True)
    return grouping(result) | findings(result)


def imputation() -> dict[str, Any]:
    """A tenth of the responses are hidden, and then either left out of the fits or imputed."""
    screen = release_5()
    hidden = (np.random.default_rng(0).random(screen.Y.shape) < 0.1) & screen.Y.notna()
    gappy = screen.Y.mask(hidden)
    imputed, figures = impute_responses(gappy, 0, KEPT), {}

    def r2(predicted: pd.DataFrame) -> float:
        truth = screen.Y.where(hidden)[predicted.columns]
        errors = [np.square(truth - guess).sum() for guess in (predicted, gappy[predicted.columns].mean())]
        return float((1 - errors[0] / errors[1]).mean())

    for name, drugs in DRUG_GROUPS.items():
        whole, marginalised, filled = (
            bf.FMMR(3).fit_map(screen.X, Y[drugs]) for Y in (screen.Y, gappy, imputed)
        )
        reference = whole.predict(screen.X)
        figures[name] = {
            "hidden_r2": {
                "marginalised": r2(marginalised.predict(screen.X, gappy[drugs])),
                "imputed": r2(imputed[drugs]),
            },
            "correlation_with_whole_fit": {
                "marginalised": reference.corrwith(marginalised.predict(screen.X)).mean(),
                "imputed": reference.corrwith(filled.predict(screen.X)).mean(),
            },
        }
    return figures


CASES: dict[str, tuple[Any, ...]] = {
    "map": (recommended, "map"),
    "posterior": (recommended, "posterior"),
    "paper": (paper,),
    "imputation": (imputation,),
}


def main() -> None:
    results = Results("screen_findings")
    for name in [name for name in sys.argv[1:] if name in CASES] or CASES:
        results.case(name, *CASES[name])


if __name__ == "__main__":
    main()
