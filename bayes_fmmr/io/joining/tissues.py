"""Finding each line's tissue among the tables that were read."""

import re

import numpy as np
import pandas as pd

from bayes_fmmr.data.account import Account, count, listing, suggestion
from bayes_fmmr.data.labels import columns_named, plain
from bayes_fmmr.data.values import as_levels, text_columns
from bayes_fmmr.errors import InputError
from bayes_fmmr.io.layouts.known import ALL_TISSUES

_PREFIX = re.compile(r"(?i)(tissue|lineage|cancer.?type)[=_.: ]+")
_ORGAN = re.compile(
    r"(?i)(aero.?digestive|bladder|blood|bone|brain|breast|colon|digestive|kidney|large.?intestine"
    r"|leuka?emia|liver|lung|lymphoma|nervous|ovary|pancreas|prostate|skin|soft.?tissue|stomach|thyroid"
    r"|urogenital)([ _].*)?"
)


def choose_tissues(
    frames: list[tuple[str, pd.DataFrame]], wanted: str | None, account: Account
) -> pd.Series | None:
    """From the first of these named tables that has the wanted column, or else a column of tissues.

    The tables have the same rows, and the first holds the features.
    """
    for source, frame in frames:
        columns = frame.columns if wanted else frame.columns[text_columns(frame)]
        for name in columns_named(columns, [plain(wanted)] if wanted else ALL_TISSUES):
            tissues = as_levels(frame[[name]].iloc[:, 0], account)
            if tissues.notna().any():
                account.note(f"Took the tissues from {name} in {source}.")
                return tissues
    if wanted:
        texts = [name for _, frame in frames for name in frame.columns[text_columns(frame)]]
        hint = suggestion(wanted, texts) if texts else "Give a table of line IDs and tissues."
        raise InputError(f"tissues names {wanted!r}, which is neither a file nor a column. {hint}")
    return _from_indicators(frames[0][1], account)


def tissue_column(values: pd.DataFrame, source: str) -> str:
    """The column that a file given as `tissues` was given for."""
    texts = values.columns[text_columns(values)]
    named = columns_named(values.columns, ALL_TISSUES) or list(texts)[: len(texts) == 1]
    if not named:
        raise InputError(f"{source} has no column called tissue among {listing(values.columns)}. Rename one.")
    return str(named[0])


def _from_indicators(features: pd.DataFrame, account: Account) -> pd.Series | None:
    """0/1 columns named after organs, if with their neighbours they put every line in exactly one."""

    def indicator(place: int) -> np.ndarray | None:
        column = features.iloc[:, place]
        return column.to_numpy(float) if column.dtype.kind in "fiub" and column.isin([0, 1]).all() else None

    named = [
        p for p, name in enumerate(features.columns.tolist()) if _PREFIX.match(name) or _ORGAN.fullmatch(name)
    ]
    found = {place: column for place in named if (column := indicator(place)) is not None}
    if len(found) < 2:
        return None
    total = np.sum(list(found.values()), axis=0)
    start = min(found)
    for side in (range(start + 1, features.shape[1]), range(start - 1, -1, -1)):
        for place in (place for place in side if place not in found):
            if total.all() or (column := indicator(place)) is None or (total * column).any():
                break
            found[place], total = column, total + column
    if (total != 1).any():
        return None
    levels = np.array([_PREFIX.sub("", name, count=1) for name in features.columns[list(found)]], object)
    account.note(f"Took the tissues from {count(levels, 'indicator')} among the features: {listing(levels)}.")
    return pd.Series(levels[np.argmax(list(found.values()), axis=0)], features.index, object, "tissue")
