"""The lines of one cluster, with what a laboratory needs to choose and order them."""

from typing import Any

import pandas as pd

from bayes_fmmr.data.account import listing
from bayes_fmmr.errors import InputError
from bayes_fmmr.results.clusters import memberships as clusters
from bayes_fmmr.results.clusters.gates import NAMED_GATES, leading_gates
from bayes_fmmr.results.record import Record

LIKELY = 0.5  # the probability above which a line is listed as a member


def members_table(record: Record, cluster: Any, min_probability: float = LIKELY) -> pd.DataFrame:
    """The lines that are in `cluster`, by its number, with at least `min_probability`, the likeliest first.

    The columns are the line, its name and tissue if the screen has those, and the probability; then the
    values of the cluster's leading gate features, and the measured responses. A line without any response is
    a member by its features alone.
    """
    if not record.spec.is_mixture:
        raise InputError("This fit is one regression, and has no clusters to list the members of.")
    if str(cluster) not in record.clusters:
        raise InputError(f"The fit has no cluster {cluster!r}. Choose from {listing(record.clusters, 10)}.")
    if not 0 <= min_probability <= 1:
        raise InputError(f"min_probability must be from 0 to 1, not {min_probability!r}.")
    table = pd.DataFrame({"line": record.responses.index})
    for name, labels in {"name": record.line_names, "tissue": record.tissues}.items():
        if labels is not None:
            table[name] = labels.to_numpy()
    table["probability"] = clusters.membership_table(record)[str(cluster)].to_numpy()
    responses = record.responses.reset_index(drop=True)
    responses = responses.rename(columns=lambda name: f"{name} (response)" if name in table else name)
    # In a gene screen a response and a feature can have one name.
    features = _gate_values(record, str(cluster))
    features = features.rename(
        columns=lambda name: f"{name} (feature)" if name in [*table, *responses] else name
    )
    table = pd.concat([table, features, responses], axis=1)
    table = table[table["probability"] >= min_probability]
    return table.sort_values("probability", ascending=False, kind="stable", ignore_index=True)


def _gate_values(record: Record, cluster: str) -> pd.DataFrame:
    """Lines (by position) x the gate's leading features."""
    if record.kept is None:
        return pd.DataFrame()
    kept = pd.DataFrame(record.kept.values, columns=record.features[record.kept.positions])
    gates = leading_gates(record)
    leading = gates.loc[gates["called"] & (gates["cluster"] == cluster), "feature"]
    return kept[leading[leading.isin(kept.columns)].head(NAMED_GATES).tolist()].astype(float)
