"""The features as floats, with each category as its indicators, and their checks. A gap stays a gap."""

import re

import numpy as np
import pandas as pd

from bayes_fmmr.data.account import Account, count, listing
from bayes_fmmr.data.alterations import call_indicators, changes_protein, holds_calls
from bayes_fmmr.data.labels import ALTERED, LINE_IDS, plain, tidy
from bayes_fmmr.data.pairing import id_columns
from bayes_fmmr.data.values import (
    as_bounds,
    as_levels,
    as_matrix,
    as_numbers,
    as_text,
    measured_values,
    text_columns,
)

# What HTSeq, STAR and featureCounts write below or above the genes.
_COUNTER = re.compile(
    r"(?m)^(?:X?_*(?:no_feature|ambiguous|too_low_aQual|not_aligned|alignment_not_unique)"
    r"|N_(?:unmapped|multimapping|noFeature|ambiguous)|Unassigned_\w+)(?: \[.*\])?$"
)
_MONTH = "(?i:feb|mar|mär|mrz|apr|sep|oct|okt|nov|dec|dez|dic)[a-z]{0,6}"
_ENDING = rf"(?:{'|'.join(ALTERED)})?(?: \[.*\])?$"
_DATE = re.compile(
    rf"(?m)^(X?\d\d?[-. /]+{_MONTH}\.?(?:[-. /]\d+)?|{_MONTH}[-. /]\d\d"
    rf"|\d{{4}}[-/]\d\d?[-/]\d\d?(?:[ T]00:00:00)?|\d\d?[-/.]\d\d?[-/.](?:20)?\d\d){_ENDING}"
)
_NUMBERED = re.compile(rf"(?m)^(\d+){_ENDING}")
_SERIAL_DATES = range(36_000, 48_000)  # days since 1900


def usable_features(
    X: pd.DataFrame, source: str, account: Account, Y: pd.DataFrame | None = None
) -> pd.DataFrame:
    """X as floats with NaN for the gaps, without the columns that are no features or are the responses Y."""
    of_x = account.about(source)
    tidy(X.columns, "feature", of_x)
    if ids := [name for name in id_columns(X) if X[name].dropna().is_unique]:
        account.warn(f"Left out {listing(ids)}: an ID of the lines is not a feature.")
        X = X.drop(columns=ids)
    X = _encoded(_with_variants_called(without_counters(X, account), of_x), of_x)
    X = measured_values(as_matrix(X, of_x), X.index, tidy(X.columns, "feature", of_x), of_x)
    if Y is not None and X.shape[1]:
        X = _without_responses(X, Y, account)
    gaps = np.isnan(X.to_numpy())
    if (empty := gaps.all(axis=0)).any():
        account.warn(f"Dropped {count(empty.sum(), 'feature')} with no values: {listing(X.columns[empty])}.")
        X = X.loc[:, ~empty]
        gaps = gaps[:, ~empty]
    if not X.shape[1]:
        raise of_x.error("has no usable features. Give columns of numbers or of categories.")
    if len(gapped := X.columns[gaps.any(axis=0)]):
        account.warn_once(
            "The features lack",
            f"{count(gaps.sum(), 'value')}, in {count(gaps.any(axis=1).sum(), 'line')} and "
            f"{count(gapped, 'feature')}: {listing(gapped)}. A model takes each at the feature's mean.",
        )
    warn_of_features(X, account)
    return X


def without_counters(X: pd.DataFrame, account: Account) -> pd.DataFrame:
    if not (counters := _COUNTER.findall("\n".join(map(str, X.columns.tolist())))):
        return X
    account.warn(f"Left out {listing(counters)}: counters of reads that belong to no gene are not features.")
    return X.drop(columns=counters)


def _with_variants_called(X: pd.DataFrame, account: Account) -> pd.DataFrame:
    """Columns of protein changes become a feature per gene, at the end, and not one per variant."""
    texts = [name for name in X.columns[text_columns(X)] if plain(name) not in LINE_IDS]
    calls = [name for name in texts if holds_calls(X[name], answers=False)]
    levels = (text for name in calls for text in as_text(X[name]).dropna().unique())
    if not any(changes_protein(text.split(";")[0]) for text in levels):
        return X
    return pd.concat([X.drop(columns=calls), call_indicators(X[calls], account)], axis=1)


def _encoded(X: pd.DataFrame, account: Account) -> pd.DataFrame:
    """X with each column of text replaced, in its place, by numbers or by indicators `column=level`."""
    blocks = []
    start = 0
    for place in text_columns(X):
        blocks += [X.iloc[:, start:place], _encoded_column(X.iloc[:, place], account)]
        start = place + 1
    if not blocks:
        return X
    joined = pd.concat([*blocks, X.iloc[:, start:]], axis=1)
    joined.columns = pd.Index(joined.columns.tolist())
    return joined


def _encoded_column(column: pd.Series, account: Account) -> pd.DataFrame:
    name = column.name
    is_declared = isinstance(column.dtype, pd.CategoricalDtype)
    if not is_declared and plain(name) not in LINE_IDS:
        values, sides, words = as_bounds(column)
        numbers = values[~words & (sides == 0) & ~np.isnan(values)]
        # A category may have whole numbers among its levels, but not mostly, and no fractions.
        if (words | (sides != 0)).sum() < max(len(numbers), 1) or (np.modf(numbers)[0] != 0).any():
            return pd.DataFrame({name: as_numbers(column, account)[0]}, column.index)
    levels = as_levels(column, Account())  # which would quote the cells of a column that is left out
    most_levels = max(0.9 * levels.count(), 2)
    if not is_declared:
        most_levels = min(most_levels, max(levels.count() / 2, 50))
    if levels.nunique() > most_levels:
        account.warn(f"Left out the column {name!r}: it holds names, not categories.")
        return pd.DataFrame(index=column.index)
    indicators = pd.get_dummies(as_levels(column, account.about("")), dtype=float)
    account.note(
        f"Turned the text column {name!r} into {count(indicators.columns, 'indicator')}: "
        f"{listing(indicators.columns)}."
    )
    if levels.hasnans:
        account.warn(f"{name!r} is missing for {count(levels.isna().sum(), 'line')}: its indicators are 0.")
    return indicators.add_prefix(f"{name}=")


def _without_responses(X: pd.DataFrame, Y: pd.DataFrame, account: Account) -> pd.DataFrame:
    """X without the features that are a drug's responses by name and value. One sign alone is a warning."""
    values = X.to_numpy()
    copies = np.zeros(X.shape[1], bool)
    for column in Y.to_numpy().T:
        rows = np.flatnonzero(~np.isnan(column))
        if len(np.unique(column[rows[:50]])) > 2:
            places = np.flatnonzero(values[rows[0]] == column[rows[0]])
            copies[places[(values[np.ix_(rows, places)] == column[rows, None]).all(axis=0)]] = True
    named = X.columns.isin([drug for drug in Y.columns if isinstance(drug, str)])
    both = copies & named
    if both.all():
        raise account.error(
            f"Every feature in the table is a response ({listing(X.columns)}). If one table holds both, "
            "name its drugs with drugs."
        )
    if (copies != named).any():
        account.warn(
            f"The features {listing(X.columns[copies != named])} have the name or the values of a drug's "
            "responses. If they are responses, remove them from the features."
        )
    if both.any():
        account.warn(f"Left out of the features, as they are responses: {listing(X.columns[both])}.")
    return X.loc[:, ~both] if both.any() else X


def warn_of_features(X: pd.DataFrame, account: Account) -> None:
    """Of features that are fitted as they are, although that may lose or misname a marker."""
    if len(unlogged := _unlogged(X)):
        account.warn_once(
            "Some features look like raw counts or TPM that were never logged",
            f"({listing(unlogged, 3)}). A few lines then decide each effect, and true markers are lost. "
            "Give read_screen a table of them alone, or log2(value + 1).",
        )
    names = "\n".join(map(str, X.columns.tolist()))
    dates = _DATE.findall(names)
    if len(numbers := _NUMBERED.findall(names)) < 0.1 * X.shape[1]:  # else the genes go by their IDs
        dates += [number for number in numbers if int(number) in _SERIAL_DATES]
    if dates:
        account.warn_once(
            "A spreadsheet seems to have turned names of genes into dates:",
            f"{listing(dict.fromkeys(dates))}. Two genes may now share a name; export the table again from "
            "its source.",
        )


def _unlogged(X: pd.DataFrame) -> pd.Index:
    highest = np.fmax.reduce(X.to_numpy())
    large = np.flatnonzero(highest > 30)  # as no logarithm is; percentages end at 100
    if len(large) < 3 or 95 < highest.max() < 101 or len(X) < 10:
        return X.columns[:0]
    sample = X.iloc[:, large[:: len(large) // 500 + 1]]
    sample = sample.loc[:, (sample.min() >= 0) & (sample.std() > 0)]
    counted = ((sample % 1 == 0).mean() > 0.8) & (sample.max() > 101)
    unlogged = sample.columns[(sample.skew() > 1) | (counted & (counted.sum() >= 20))]
    return unlogged if len(unlogged) >= max(3, sample.shape[1] / 5) else X.columns[:0]
