"""Features as floats, with each category as its indicators."""

import re
from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd

from bayes_fmmr.data.account import Account, count, listing
from bayes_fmmr.data.labels import LINE_IDS, columns_named, plain
from bayes_fmmr.data.values import as_levels, as_matrix, as_numbers, text_columns

_LIKE_ID = re.compile("id|line|name|sample", re.IGNORECASE)


def encode_features(
    frame: pd.DataFrame, source: str, account: Account, categories: Collection[str] | None = None
) -> pd.DataFrame:
    """Floats, with each text column replaced in place by its indicators `column=level`.

    `categories` names the text columns when they are known, as at prediction; otherwise they are inferred.
    """
    special = set(text_columns(frame).tolist())
    if categories:
        special.update(np.flatnonzero(frame.columns.astype(str).isin(categories)).tolist())
    if not special:
        return pd.DataFrame(as_matrix(frame, source), frame.index, frame.columns, copy=False)
    blocks: list[np.ndarray] = []
    labels: list[Any] = []
    start = 0
    for position in [*sorted(special), frame.shape[1]]:
        if position > start:
            blocks.append(as_matrix(frame.iloc[:, start:position], source))
            labels += frame.columns[start:position].tolist()
        if position < frame.shape[1]:
            values, names = _encode_column(frame.iloc[:, position], source, account, categories)
            blocks.append(values)
            labels += names
        start = position + 1
    return pd.DataFrame(np.hstack(blocks), frame.index, pd.Index(labels), copy=False)


def _encode_column(
    column: pd.Series, source: str, account: Account, categories: Collection[str] | None
) -> tuple[np.ndarray, list[Any]]:
    name = column.name
    declared = (
        isinstance(column.dtype, pd.CategoricalDtype) if categories is None else str(name) in categories
    )
    inferred = categories is None and not declared
    if not declared and not (inferred and plain(name) in LINE_IDS):
        numbers = as_numbers(column, source, required=not inferred)
        if numbers is not None:
            return numbers[:, None], [name]
    codes, levels = pd.factorize(as_levels(column, account), sort=True)
    present = (codes >= 0).sum()
    if inferred and (len(levels) > max(0.9 * present, 2) or len(levels) > max(present / 2, 50)):
        account.warn(f"Left out the column {name!r}: it holds names ({listing(levels, 2)}), not categories.")
        return np.empty((len(column), 0)), []
    if categories is None:
        account.note(f"Turned the text column {name!r} into {count(levels, 'indicator')}: {listing(levels)}.")
    if present < len(column):
        account.warn(f"{name!r} is missing for {count(len(column) - present, 'line')}: its indicators are 0.")
    indicators = codes[:, None] == np.arange(len(levels))
    return indicators.astype(np.float64), [f"{name}={level}" for level in levels]


def id_columns(frame: pd.DataFrame) -> list[Any]:
    """The columns whose names mark them as identifiers of cell lines, best first."""
    if frame.columns.dtype.kind != "O":
        return []
    # The filter spares a genome's worth of names from being respelled one by one.
    likely = [name for name in frame.columns.tolist() if _LIKE_ID.search(str(name))]
    return columns_named(likely, LINE_IDS)
