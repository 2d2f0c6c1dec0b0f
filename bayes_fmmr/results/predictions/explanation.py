"""A prediction as a sum: a baseline, and what each feature adds by differing from its mean."""

import numpy as np
import pandas as pd

from bayes_fmmr.results.predictions.domain import response_bounds
from bayes_fmmr.results.predictions.mean import mean_parts
from bayes_fmmr.results.predictions.new_lines import NewLines
from bayes_fmmr.results.record import Record

BASELINE, CANCER_TYPE, OTHERS, BOUND = "(baseline)", "(cancer type)", "(other features)", "(bound)"


def explain(record: Record, new: NewLines, drugs: np.ndarray, top: int | None) -> pd.DataFrame:
    """A row for each line, drug (by position) and part. The features follow from the largest."""
    scaling, spec = record.scaling, record.spec
    baseline, by_group, parts = mean_parts(record, new, drugs)
    named = {BASELINE: np.broadcast_to(baseline, by_group.shape)}
    if scaling.types is not None:
        named[CANCER_TYPE] = parts[..., scaling.type_positions].sum(axis=2)
    if len(scaling.group_columns):
        label = CANCER_TYPE if scaling.tissue_groups else f"({spec.weights_by or spec.clusters_by})"
        named[label] = named.get(label, 0.0) + by_group
    columns = np.setdiff1d(np.arange(len(scaling.columns)), scaling.type_positions)
    chosen = columns[np.argsort(-np.abs(parts[..., columns]), axis=2, kind="stable")[..., :top]]
    shown = np.take_along_axis(parts, chosen, axis=2)
    rest = {}
    if chosen.shape[2] < len(columns):
        rest[OTHERS] = parts[..., columns].sum(axis=2) - shown.sum(axis=2)
    total = baseline + by_group + parts.sum(axis=2)
    if (cut := total.clip(*response_bounds(record)) - total).any():
        rest[BOUND] = cut
    contributions = np.dstack([*named.values(), shown, *rest.values()])

    def beside(values: np.ndarray, before: object, after: object) -> np.ndarray:
        whole = np.empty(contributions.shape, values.dtype)
        first, last = len(named), len(named) + chosen.shape[2]
        whole[..., :first], whole[..., first:last], whole[..., last:] = before, values, after
        return whole.ravel()

    line, drug, _ = np.indices(contributions.shape).reshape(3, -1)
    rows = np.arange(len(new.labels))[:, None, None]
    return pd.DataFrame(
        {
            "line": new.labels[line],
            "drug": scaling.drugs[drugs[drug]],
            "feature": beside(scaling.columns.to_numpy(object)[chosen], list(named), list(rest)),
            "contribution": contributions.ravel(),
            "value": beside(new.values[rows, chosen], np.nan, np.nan),
            "average": beside(scaling.column_mean[chosen], np.nan, np.nan),
            "inferred": beside(new.gaps[rows, chosen], False, False),
        }
    )
