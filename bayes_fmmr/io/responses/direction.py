"""Judging whether high or low responses mean sensitive, when the user does not say."""

import re

import numpy as np
import pandas as pd

from bayes_fmmr.data.account import Account, listing
from bayes_fmmr.data.arms import untreated_among
from bayes_fmmr.data.direction import assumed, known
from bayes_fmmr.data.matching import PANEL
from bayes_fmmr.data.measures import ambiguity, by_direction, direction_of, is_negated, is_statistic
from bayes_fmmr.errors import InputError
from bayes_fmmr.io.layouts.sheet import Sheet
from bayes_fmmr.io.responses.readings import Responses

_COMPARED = 3_000  # rows


def find_witness(
    sheet: Sheet, columns: list[str], values: np.ndarray, drugs: np.ndarray
) -> tuple[str, bool] | None:
    """The measure that clearly follows the responses within drugs, and whether high is sensitive by it."""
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
                found.append((abs(correlation), (name, bool(high == (correlation > 0)))))
    return max(found)[1] if found else None


def direction_of_measure(read: Responses, account: Account) -> bool | None:
    """By its name and by the data. Anything short of a plain name is an assumption, and is called one."""
    measure = read.measure or ""
    high, why_unsure = direction_of(measure), ambiguity(measure)
    other, by_other = read.witness or ("", None)
    if high is not None and not why_unsure:
        if by_other in (None, high):
            account.note(known(high, measure))
        else:
            account.warn(assumed(high, f"by the name {measure}, although {other} suggests the opposite"))
        return high
    if by_other is not None:
        account.warn(assumed(by_other, f"by how {measure} runs with {other}"))
        return by_other
    if _rises_with_treatment(read):
        account.warn(assumed(True, "since the drugs raise them, as they do a percent inhibition"))
        return True
    if high is not None:
        account.warn(assumed(high, f"by the name {measure}, although {why_unsure}"))
    return high


def _rises_with_treatment(read: Responses) -> bool:
    """Whether the values clearly rise with the dose, or lie above those of an untreated arm."""
    readings = read.readings
    if "dose" in readings and readings["dose"].notna().any():
        ranks = readings.dropna(subset="dose").groupby(["drug", "row"])[["dose", "value"]].rank(pct=True)
        return bool(ranks.corr().iloc[0, 1] > max(0.2, 3 / np.sqrt(len(ranks))))
    if read.noun != "drug" or not (controls := untreated_among(read.info.index)):
        return False
    is_control = read.info.index.isin(controls)[readings["drug"]]
    untreated, treated = readings["value"][is_control], readings["value"][~is_control]
    return bool(treated.median() - untreated.median() > untreated.std())


def direction_of_table(sheet: Sheet, read: Responses, drugs: pd.Index, account: Account) -> bool:
    """Where no measure decides: by the download, the names of the columns or of the file, or the lines."""
    measure, lines = read.measure, read.rows.ids.iloc[:, 0]
    if not measure and sheet.layout.high_is_sensitive is not None:
        account.note(known(sheet.layout.high_is_sensitive, sheet.layout.name))
        return sheet.layout.high_is_sensitive
    named = by_direction(drugs if read.noun == "drug" else ())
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
        high = bool(named[True])
        if why_unsure := ambiguity(agreed[0]):
            reason = f"by the names of the columns, although {why_unsure}"
        elif high:
            reason = "by the names of the columns"
    elif of_file is not None:
        high = of_file
        if high or ambiguity(sheet.name):
            reason = f"by the name of {sheet.name}"
    elif read.turned and of_cellminer:
        high, reason = True, "as in CellMiner's z-scores of activity, whose layout this is"
    if reason:
        account.warn(assumed(high, reason))
    else:
        (account.warn if is_negated(measure or "") or of_cellminer else account.note)(assumed(False))
    return high
