"""Input that can be fitted, but would give a wrong answer if it is what it seems."""

import re

import numpy as np
import pandas as pd

from bayes_fmmr.data.account import Account, listing
from bayes_fmmr.data.direction import is_assumed
from bayes_fmmr.data.labels import ALTERED
from bayes_fmmr.data.measures import by_direction
from bayes_fmmr.errors import InputError

_FEW = "The responses take only a few different values for"
_STRAY = "The only negative response is -1 for"
_CONTRARY = "By their names,"
_UNLOGGED = "Some features look like raw counts or TPM that were never logged"
_DATES = "A spreadsheet seems to have turned names of genes into dates"
_GRADES = 5  # as RECIST's four classes, or a score from 0 to 4
_MONTH = "(?i:feb|mar|mär|mrz|apr|sep|oct|okt|nov|dec|dez|dic)[a-z]{0,6}"
_ENDING = rf"(?:{'|'.join(ALTERED)})?(?: \[.*\])?$"
_DATE = re.compile(
    rf"(?m)^(X?\d\d?[-. /]+{_MONTH}\.?(?:[-. /]\d+)?|{_MONTH}[-. /]\d\d"
    rf"|\d{{4}}[-/]\d\d?[-/]\d\d?(?:[ T]00:00:00)?|\d\d?[-/.]\d\d?[-/.](?:20)?\d\d){_ENDING}"
)
_SERIAL = re.compile(rf"(?m)^((?:3[6-9]|4[0-7])\d{{3}}){_ENDING}")  # days since 1900, among symbols
_NUMBERED = re.compile(rf"(?m)^\d+{_ENDING}")


def doubt_logarithm(values: np.ndarray, drugs: pd.Index, account: Account) -> None:
    """Warn of concentrations that were never logged."""
    unlogged = []
    for drug, column in zip(drugs, values.T, strict=True):
        seen = np.sort(column[~np.isnan(column)])
        if len(seen) < 10:
            continue
        low, middle, high = (seen[int(share * len(seen))] for share in (0.05, 0.5, 0.95))
        piled = (seen == seen[-1]).sum() >= max(5, 0.1 * len(seen))
        if seen[0] > 0 and high > 20 * low and (piled or seen.mean() > 1.5 * middle):
            unlogged.append(drug)
    if unlogged:
        account.warn(
            f"The values of {listing(unlogged)} are all positive and span orders of magnitude, like IC50s "
            "that were never logged. If so, take their logarithm (the log option when reading files)."
        )


def doubt_responses(values: np.ndarray, drugs: pd.Index, high: bool, account: Account, by_name: bool) -> None:
    """On every route: too few values, a stray -1, and names that contradict the direction."""
    if not account.has_said(_FEW) and (
        few := [d for d, v in zip(drugs, values.T, strict=True) if _has_few_values(v)]
    ):
        account.warn(
            f"{_FEW} {listing(few)}. The model's noise is normal, which describes classes or grades poorly. "
            "Give the measurements that they were made from."
        )
    if not account.has_said(_STRAY) and (
        stray := [drugs[j] for j in np.flatnonzero(np.fmin.reduce(values) == -1) if _is_stray(values[:, j])]
    ):
        account.warn(
            f"{_STRAY} {listing(stray)}. If it is a code for a missing value, leave those cells empty."
        )
    named = by_direction(drugs if by_name else ())
    if named[not high] and (named[high] or is_assumed(account.sentences)) and not account.has_said(_CONTRARY):
        ours, theirs = ("high", "low") if high else ("low", "high")
        account.warn(
            f"{_CONTRARY} {listing(named[not high])} are sensitive at {theirs} values, but the screen takes "
            f"{ours} values as sensitive for every drug. Read each measure as a screen of its own, with "
            "high_is_sensitive."
        )


def _is_stray(column: np.ndarray) -> bool:
    """Whether -1 stands apart from measurements that are never negative."""
    rest = column[column > -1]
    return len(np.unique(rest)) >= 10 and bool(rest.min() >= 0)


def _has_few_values(column: np.ndarray) -> bool:
    seen = column[~np.isnan(column)]
    if len(set(seen[:50].tolist())) > _GRADES:
        return False
    return 2 <= len(np.unique(seen)) <= min(_GRADES, len(seen) / 4)


def warn_of_features(X: pd.DataFrame, account: Account) -> None:
    """Features that are fitted as they are, although that may lose or misname a marker."""
    _doubt_counts(X.to_numpy(), X.columns, account)
    names = "\n".join(map(str, X.columns.tolist()))
    dates = _DATE.findall(names)
    if len(serials := _SERIAL.findall(names)) > 0 and len(_NUMBERED.findall(names)) < 0.1 * X.shape[1]:
        dates += serials
    if dates and not account.has_said(_DATES):
        account.warn(
            f"{_DATES}: {listing(list(dict.fromkeys(dates)))}. Two genes may now share a name; "
            "export the table again from its source."
        )


def _doubt_counts(values: np.ndarray, features: pd.Index, account: Account) -> None:
    highest = np.fmax.reduce(values)
    large = np.flatnonzero(highest > 30)  # as no logarithm is; percentages end at 100
    if len(large) < 3 or 95 < highest.max() < 101 or len(values) < 10 or account.has_said(_UNLOGGED):
        return
    large = large[:: -(-len(large) // 500)]
    some = values[:, large]
    positive = (some.min(axis=0) >= 0) & (np.ptp(some, axis=0) > 0)
    some, large = some[:, positive], large[positive]
    skewed = (((some - some.mean(axis=0)) / some.std(axis=0)) ** 3).mean(axis=0) > 1
    counted = ((some % 1 == 0).mean(axis=0) > 0.8) & (highest[large] > 101)
    unlogged = skewed | (counted & (counted.sum() >= 20))
    if unlogged.sum() >= max(3, len(large) / 5):
        account.warn(
            f"{_UNLOGGED} ({listing(features[large[unlogged]], 3)}). A few lines then decide each effect, "
            "and true markers are lost. Give read_screen a table of them alone, or log2(value + 1)."
        )


def without_responses(
    X: pd.DataFrame, responses: np.ndarray, drugs: pd.Index, source: str, account: Account
) -> pd.DataFrame:
    """X without the features that are a drug's responses by name and value. One sign alone is a warning."""
    values, copies = X.to_numpy(), np.zeros(X.shape[1], bool)
    for column in responses.T:
        rows = np.flatnonzero(~np.isnan(column))
        if len(np.unique(column[rows[:50]])) > 2:
            places = np.flatnonzero(values[rows[0]] == column[rows[0]])
            copies[places[(values[np.ix_(rows, places)] == column[rows, None]).all(axis=0)]] = True
    names = {drug for drug in drugs.tolist() if isinstance(drug, str)}
    named = np.array([feature in names for feature in X.columns.tolist()], bool)
    if (both := copies & named).all() and len(both):
        raise InputError(
            f"Every feature in {source} is a response ({listing(X.columns)}). If one table holds both, "
            "name its drugs with drugs."
        )
    if both.any():
        account.warn(f"Left out of the features, as they are responses: {listing(X.columns[both])}.")
    if (one := copies ^ named).any():
        account.warn(
            f"The features {listing(X.columns[one])} have the name or the values of a drug's responses. "
            "If they are responses, remove them from the features."
        )
    return X.loc[:, ~both] if both.any() else X
