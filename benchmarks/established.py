"""Do the defaults find established biomarkers in GDSC v17? `python -m benchmarks.established`

Each drug is fitted alone with `FMMR().sample`, under two seeds, and for one round with K = 2 and 3.
The list only scores the fits.
"""

from functools import cache
from typing import Any

import bayes_fmmr as bf
from benchmarks.keeping import Results

ERBB2 = "gain_cnaPANCAN301_(CDK12,ERBB2,MED24)"
PAIRS = {  # drug ID: feature, direction
    1013: ("BCR-ABL_mut", "sensitive"),
    34: ("BCR-ABL_mut", "sensitive"),
    1047: ("TP53_mut", "resistant"),
    1373: ("BRAF_mut", "sensitive"),
    1371: ("BRAF_mut", "sensitive"),
    255: (ERBB2, "sensitive"),
    1377: (ERBB2, "sensitive"),
    1526: ("KRAS_mut", "sensitive"),
    1060: ("NRAS_mut", "sensitive"),
    277: ("FLT3_mut", "sensitive"),
    1495: ("EWSR1-FLI1_mut", "sensitive"),
    1054: ("RB1_mut", "resistant"),
}
SEEDS, V17 = (0, 1), cache(bf.datasets.load_gdsc)


def measure(drug: int, seed: int, k: int = 1) -> dict[str, Any]:
    fit, (feature, direction) = (
        bf.FMMR(k).sample(V17().select([drug]), seed=seed, rounds=1 if k > 1 else None, cores=1),
        PAIRS[drug],
    )
    overall = fit.biomarkers().query("cluster == 'overall'").set_index("feature")
    row = overall.loc[feature]
    return {
        "drug": row["drug"],
        "found": bool(row["called"] and row["direction"] == direction),
        "effect": row["effect"],
        "lfsr": row["lfsr"],
        "stability": fit.stability().to_numpy(),
        "max_r_hat": fit.diagnostics().measures["max_r_hat"],
        "calls": overall.query("called").index.tolist(),
    }


def main() -> None:
    results = Results("established")
    runs = [[results.case(f"{drug}, seed {seed}", measure, drug, seed) for drug in PAIRS] for seed in SEEDS]
    first, second = ({(fit["drug"], name) for fit in run for name in fit["calls"]} for run in runs)
    summary = {
        "found": [sum(fit["found"] for fit in run) for run in runs],
        "calls": [len(first), len(second)],
        "jaccard": len(first & second) / len(first | second),
    }
    for k in (2, 3):
        fits = [results.case(f"{drug}, K = {k}", measure, drug, 0, k) for drug in PAIRS]
        summary[f"found with K = {k}"] = sum(fit["found"] for fit in fits)
    results.put("summary", summary)


if __name__ == "__main__":
    main()
