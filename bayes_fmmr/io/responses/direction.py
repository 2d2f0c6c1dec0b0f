"""Judging whether high or low responses mean sensitive, when the user does not say."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayes_fmmr.data.account import Account, listing
from bayes_fmmr.data.direction import assumed, known
from bayes_fmmr.data.matching import PANEL
from bayes_fmmr.data.measures import ambiguity, by_direction, direction_of, is_negated, is_statistic
from bayes_fmmr.errors import InputError
from bayes_fmmr.io.layouts.sheet import Sheet

_COMPARED = 3_000  # rows


class Witness(NamedTuple):
    """Another measure of the same curves, whose direction is known, and the direction that it implies."""

    column: str
    high: bool


def find_witness(sheet: Sheet, columns: list[str], values: np.ndarray, drugs: np.ndarray) -> Witness | None:
    """The measure that follows the responses most closely within drugs, if one does clearly."""
    rows = np.flatnonzero(drugs <= np.searchsorted(np.bincount(drugs).cumsum(), _COMPARED))

    def ranks(numbers: np.ndarray) -> pd.Series:
        ranked = pd.Series(numbers[rows]).groupby(drugs[rows]).rank(pct=True)
        return ranked - ranked.groupby(drugs[rows]).transform("mean")

    found = []
    for name in columns:
        high, column = direction_of(name, whole_words=True), sheet.column(name)
        if high is not None and column.dtype.kind in "fi" and not (ambiguity(name) or is_statistic(name)):
            both = pd.concat([ranks(values), ranks(column.to_numpy(float, na_value=np.nan))], axis=1).dropna()
            correlation = both.corr().iloc[0, 1]
            if abs(correlation) > max(0.5, 3 / np.sqrt(max(len(both), 1))):
                found.append((abs(correlation), Witness(name, bool(high == (correlation > 0)))))
    return max(found)[1] if found else None


def direction_of_measure(measure: str, witness: Witness | None, account: Account) -> bool | None:
    """By its name and by the data. Anything short of a plain name is an assumption, and is called one."""
    high, doubt = direction_of(measure), ambiguity(measure)
    if high is not None and not doubt:
        if witness is None or witness.high == high:
            account.note(known(high, measure))
        else:
            account.warn(
                assumed(high, f"by the name {measure}, although {witness.column} suggests the opposite")
            )
        return high
    if witness is not None:
        account.warn(assumed(witness.high, f"by how {measure} runs with {witness.column}"))
        return witness.high
    if high is not None:
        account.warn(assumed(high, f"by the name {measure}, although {doubt}"))
    return high


def direction_of_table(
    sheet: Sheet, measure: str | None, drugs: pd.Index, lines: pd.Series, turned: bool, account: Account
) -> bool:
    """Where no measure decides: by the download, the names of the columns or of the file, or the lines."""
    if not measure and sheet.layout.high_is_sensitive is not None:
        account.note(known(sheet.layout.high_is_sensitive, sheet.layout.name))
        return sheet.layout.high_is_sensitive
    named = by_direction(drugs)
    if named[True] and named[False]:
        raise InputError(
            f"{sheet.name} mixes measures: high values mean sensitive for {listing(named[True], 3)}, and "
            f"low values for {listing(named[False], 3)}. A screen has one direction, so choose its columns "
            "with measure or drugs."
        )
    # Numbers and hyphens in a file's name order the files and part the words. They subtract nothing.
    of_file = direction_of(re.sub(r"^[\d\W_]+|-", " ", sheet.name), whole_words=True)
    of_cellminer = bool(lines.str.match(PANEL).all())
    high, reason = False, ""
    if len(agreed := named[True] or named[False]) > len(drugs) / 2:
        high, doubt = bool(named[True]), ambiguity(agreed[0])
        reason = "by the names of the columns" * (high or bool(doubt)) + f", although {doubt}" * bool(doubt)
    elif of_file is not None:
        high, reason = of_file, f"by the name of {sheet.name}" * (of_file or bool(ambiguity(sheet.name)))
    elif turned and of_cellminer:
        high, reason = True, "as in CellMiner's z-scores of activity, whose layout this is"
    if reason:
        account.warn(assumed(high, reason))
    else:
        (account.warn if is_negated(measure or "") or of_cellminer else account.note)(assumed(False))
    return high
