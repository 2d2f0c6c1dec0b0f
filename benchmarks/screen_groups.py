"""Whether drug groups follow the targets' pathways: `python -m benchmarks.screen_groups [--fresh]`.

The peer is affinity propagation on the responses' correlations less three principal components.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from sklearn.cluster import affinity_propagation
from sklearn.metrics import adjusted_rand_score

import bayes_fmmr as bf
from bayes_fmmr.analysis.inputs import keep_tested
from bayes_fmmr.analysis.mechanisms import find_mechanisms, response_similarity
from bayes_fmmr.data.account import Account
from benchmarks.keeping import Results
from benchmarks.screen_data import release_5, sites, v17

RESAMPLES = 20


def found(Y: pd.DataFrame) -> pd.DataFrame:
    """As `analyze` groups them, which needs no fit and no seed; and as the peer does."""
    families = find_mechanisms(response_similarity(Y, Account()), Y, 12, Account())
    rows = {d: (f, g) for f, groups in families.items() for g, drugs in groups.items() for d in drugs}
    table = pd.DataFrame.from_dict(rows, orient="index", columns=["family", "group"]).loc[Y.columns]
    correlations = Y.corr().fillna(0.0).to_numpy()
    variances, vectors = np.linalg.eigh(correlations)
    rest = correlations - vectors[:, -3:] * variances[-3:] @ vectors[:, -3:].T
    rest /= np.sqrt(np.outer(np.diag(rest), np.diag(rest)))
    return table.assign(peer=affinity_propagation(rest, damping=0.7, max_iter=1000, random_state=0)[1])


def pathways(load: Callable[[], bf.Screen]) -> dict[str, Any]:
    screen = keep_tested(load(), 0.5, Account())
    info, site, table = screen.drug_info, sites(screen).to_numpy(), found(screen.Y)
    known = ~info["pathway"].fillna("Other").str.startswith("Other").to_numpy()

    def agreement(labels: pd.DataFrame) -> pd.Series:
        return labels[known].apply(lambda column: adjusted_rand_score(info["pathway"][known], column))

    def pairs(labels: pd.Series) -> np.ndarray:
        codes = pd.factorize(labels)[0]
        return np.triu(codes[:, None] == codes, 1)

    # Half-samples of the lines would understate both methods, so each resample leaves out a tenth.
    resampled = pd.DataFrame(
        [agreement(found(screen.Y.sample(frac=0.9, random_state=i))) for i in range(RESAMPLES)]
    )
    lead = resampled["group"] - resampled["peer"]
    return {
        "adjusted_rand": agreement(table).to_dict(),
        "without_a_tenth": {"mean": resampled.mean().to_dict(), "sd": resampled.std().to_dict()},
        "lead_without_a_tenth": {"mean": lead.mean(), "sd": lead.std()},
        "count": table.nunique().to_dict(),
        "same_site": {name: (site[:, None] == site)[pairs(labels)].mean() for name, labels in table.items()},
        "screened_twice": pairs(info["name"]).sum(),
        "together": {name: np.sum(pairs(labels) & pairs(info["name"])) for name, labels in table.items()},
    }


def main() -> None:
    results = Results("screen_groups")
    results.case("r5", pathways, release_5)
    results.case("v17", pathways, v17)


if __name__ == "__main__":
    main()
