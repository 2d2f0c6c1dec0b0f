"""The batches of a long table, in which each drug may have been screened in batches of its own."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from bayes_fmmr.data.sample_groups import grouping_columns, names_people
from bayes_fmmr.data.values import as_text
from bayes_fmmr.io.responses import Responses

_MOST_GROUPINGS = 12
_FINER = 2  # sets so many times as numerous as the batches are too small to adjust for them
_TOLD = 0.9  # the share of the lines whose set must tell their batch


def batch_labels(read: Responses, drugs: pd.Index, wanted: Sequence[str] | None) -> dict[str, pd.DataFrame]:
    """For each grouping that differs within a line, the chosen drugs' distinct rows, drugs and labels."""
    if read.beside is None:
        return {}
    found = {}
    for name in grouping_columns(read.beside, wanted):
        table = read.readings[["row", "drug"]].assign(label=as_text(read.beside[name]))
        table = table.dropna().drop_duplicates()
        table["drug"] = read.info.index[table["drug"]]
        if not names_people([name]) and table.groupby("row")["label"].nunique().max() > 1:
            found[str(name)] = table[table["drug"].isin(drugs)]
    return found


def batch_groups(
    name: str, table: pd.DataFrame, line_of_row: np.ndarray, n_lines: int
) -> dict[str, np.ndarray]:
    """One grouping by each line's set of batches, or one for each way in which the drugs part the lines."""
    table = table.assign(line=line_of_row[table["row"]])
    joined = _sets(table, n_lines)
    partitions: dict[bytes, tuple[str, np.ndarray]] = {}
    for drug, rows in table.groupby("drug", sort=False):
        own = _sets(rows, n_lines)
        partitions.setdefault(pd.factorize(own)[0].tobytes(), (f"{name} of {drug}", own))
        if len(partitions) > _MOST_GROUPINGS:
            return {name: joined}
    apart = dict(partitions.values())
    counts = [pd.crosstab(joined, own) for own in apart.values()]  # (set, batch)
    is_told = all(each.max(axis=1).sum() >= _TOLD * each.to_numpy().sum() for each in counts)
    is_coarse = pd.Series(joined).nunique() <= _FINER * max((each.shape[1] for each in counts), default=0)
    return {name: joined} if is_told and is_coarse else apart


def _sets(table: pd.DataFrame, n_lines: int) -> np.ndarray:
    """Each line's batches, as one label."""
    pairs = table[["line", "label"]].drop_duplicates().sort_values("label")
    return pairs.groupby("line")["label"].agg(" + ".join).reindex(range(n_lines)).to_numpy(object)
