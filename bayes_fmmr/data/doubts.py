"""Input that can be fitted, but would give a wrong answer if it is what it seems."""

import numpy as np
import pandas as pd

from bayes_fmmr.data.account import Account, count, listing
from bayes_fmmr.errors import InputError

_IDENTICAL = "Lines with identical features"
_COMPARED = 2_000  # features, spread over the table, by which rows are first compared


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


def doubt_replicates(X: pd.DataFrame, account: Account) -> None:
    """Warn of lines whose features are the same, where chance cannot explain that."""
    if len(X) < 2 or any(sentence.startswith(_IDENTICAL) for sentence in account.sentences):
        return
    values = X.to_numpy()
    some = np.ascontiguousarray(values[:, :: -(-values.shape[1] // _COMPARED)])
    codes = pd.factorize(np.array([row.tobytes() for row in some], object))[0]
    first = np.unique(codes, return_index=True)[1]
    copies = np.flatnonzero(first[codes] != np.arange(len(codes)))
    if not len(copies):
        return
    distinct = some[first]
    ordered = np.sort(distinct, axis=0)
    continuous = (np.diff(ordered, axis=0) > 0).all(axis=0) & (ordered % 1 != 0).any(axis=0)
    measured = len(first) >= 10 and continuous.sum() >= 2
    # Lines often share their few mutations. Among such features only wholesale copying is a sign.
    if not measured and len(copies) < 0.2 * len(codes):
        return
    pairs = [
        f"{X.index[first[codes[row]]]} = {X.index[row]}"
        for row in copies
        if np.array_equal(values[row], values[first[codes[row]]])
        and (measured or np.log((distinct == some[row]).mean(axis=0)).sum() < -3 * np.log(len(codes)))
    ]
    if len(pairs) >= (1 if measured else 0.2 * len(codes)):
        account.warn(
            f"{_IDENTICAL} ({count(pairs, 'pair')}): {listing(pairs, 3)}. If they are replicates, the model "
            "counts each as new evidence and calls false biomarkers. Give the replicates of a line one ID, "
            "and read them with average_replicates."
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
