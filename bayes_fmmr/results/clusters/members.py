"""The lines of one cluster, with what a laboratory needs to choose and order them."""

from typing import Any

import pandas as pd

from bayes_fmmr.data.account import listing
from bayes_fmmr.errors import InputError
from bayes_fmmr.results.clusters import memberships as clusters
from bayes_fmmr.results.clusters.gates import NAMED_GATES, leading_gates
from bayes_fmmr.results.record import Record

LIKELY = 0.5  # the probability above which a line is listed as a member


def members_table(
    record: Record, cluster: Any, min_probability: float = LIKELY, gates: pd.DataFrame | None = None
) -> pd.DataFrame:
    """A row for each line that is in `cluster` with at least `min_probability`, the likeliest first.

    The columns are line, name, tissue and probability, then the values of the cluster's leading gate
    features, then the measured responses. A line without any response is a member by its features alone.
    `gates` saves making the table of `leading_gates` again.
    """
    k = cluster_position(record, cluster)
    if not 0 <= min_probability <= 1:
        raise InputError(f"min_probability must be from 0 to 1, not {min_probability!r}.")
    lines, names = record.responses.index, record.line_names
    about = {
        "line": lines,
        "name": None if names is None else names.to_numpy(),
        "tissue": None if record.tissues is None else record.tissues.to_numpy(),
        "probability": clusters.memberships(record)[:, k],
    }
    responses = record.responses.reset_index(drop=True)
    responses = responses.rename(columns=lambda name: f"{name} (response)" if name in about else name)
    # In a gene screen a response and a feature can have one name.
    taken = [*about, *responses]
    features = _gate_values(record, record.clusters[k], leading_gates(record) if gates is None else gates)
    features = features.rename(columns=lambda name: f"{name} (feature)" if name in taken else name)
    table = pd.concat([pd.DataFrame(about), features, responses], axis=1)
    table = table[table["probability"] >= min_probability]
    return table.sort_values("probability", ascending=False, kind="stable", ignore_index=True)


def cluster_position(record: Record, cluster: Any) -> int:
    """Of a cluster given by its number, as text or as an integer."""
    if not record.spec.is_mixture:
        raise InputError("This fit is one regression, and has no clusters to list the members of.")
    if str(cluster) not in record.clusters:
        raise InputError(f"The fit has no cluster {cluster!r}. Choose from {listing(record.clusters, 10)}.")
    return list(record.clusters).index(str(cluster))


def _gate_values(record: Record, cluster: str, gates: pd.DataFrame) -> pd.DataFrame:
    """Lines (by position) x the gate's leading features."""
    if record.kept is None:
        return pd.DataFrame()
    kept = pd.DataFrame(record.kept.values, columns=record.scaling.features[record.kept.positions])
    leading = gates.loc[gates["called"] & (gates["cluster"] == cluster), "feature"]
    return kept[leading[leading.isin(kept.columns)].head(NAMED_GATES).tolist()].astype(float)
