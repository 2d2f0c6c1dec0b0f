"""A prediction as a sum: a baseline, and what each feature adds by differing from its mean."""

from typing import Any

import numpy as np
import pandas as pd

from bayes_fmmr.results.predictions.domain import response_bounds
from bayes_fmmr.results.predictions.mean import mean_parts
from bayes_fmmr.results.predictions.new_lines import NewLines
from bayes_fmmr.results.record import Record
from bayes_fmmr.results.tables import long_table

BASELINE, CANCER_TYPE, OTHERS, BOUND = "(baseline)", "(cancer type)", "(other features)", "(bound)"


def explain(record: Record, new: NewLines, drugs: np.ndarray, top: int | None) -> pd.DataFrame:
    """A row for each line, drug (by position) and part. The features follow from the largest."""
    scaling = record.scaling
    baseline, by_group, parts = mean_parts(record, new, drugs)
    total = baseline + by_group + parts.sum(axis=2)
    before = {BASELINE: np.broadcast_to(baseline, total.shape)}
    if scaling.types is not None:
        before[CANCER_TYPE] = parts[..., scaling.type_positions].sum(axis=2)
    if len(scaling.group_columns):
        label = (
            CANCER_TYPE if scaling.tissue_groups else f"({record.spec.weights_by or record.spec.clusters_by})"
        )
        before[label] = before.get(label, 0.0) + by_group
    columns = np.setdiff1d(np.arange(len(scaling.columns)), scaling.type_positions)
    chosen = columns[_largest(np.abs(parts[..., columns]), top)]
    shown = np.take_along_axis(parts, chosen, axis=2)
    after = {}
    if chosen.shape[2] < len(columns):
        after[OTHERS] = parts[..., columns].sum(axis=2) - shown.sum(axis=2)
    if (cut := total.clip(*response_bounds(record)) - total).any():
        after[BOUND] = cut

    def padded(values: np.ndarray, fill: Any) -> np.ndarray:
        return np.pad(values, [(0, 0), (0, 0), (len(before), len(after))], constant_values=fill)

    lines = np.arange(len(new.labels))[:, None, None]
    names = padded(scaling.columns.to_numpy(object)[chosen], None)
    names[..., : len(before)] = list(before)
    names[..., len(before) + chosen.shape[2] :] = list(after)
    measures = {
        "feature": names,
        "contribution": np.dstack([*before.values(), shown, *after.values()]),
        "value": padded(new.values[lines, chosen], np.nan),
        "average": padded(scaling.column_mean[chosen], np.nan),
        "inferred": padded(new.gaps[lines, chosen], False),
    }
    axes = {"line": new.labels, "drug": record.drugs[drugs], "part": range(names.shape[2])}
    return long_table(axes, measures).drop(columns="part")


def _largest(sizes: np.ndarray, top: int | None) -> np.ndarray:
    """The positions of the `top` on the last axis, in falling order. Only those are sorted."""
    count = sizes.shape[-1] if top is None else min(top, sizes.shape[-1])
    leading = np.sort(np.argpartition(-sizes, count - 1)[..., :count])
    order = np.argsort(-np.take_along_axis(sizes, leading, -1), kind="stable")
    return np.take_along_axis(leading, order, -1)
