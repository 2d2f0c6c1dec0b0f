"""Judging whether high or low responses mean sensitive, when the user does not say."""

import re

import numpy as np
import pandas as pd

from bayes_fmmr.data.account import Account, listing
from bayes_fmmr.data.arms import untreated_among
from bayes_fmmr.data.matching import PANEL
from bayes_fmmr.data.measures import ambiguity, by_direction, direction_of, is_negated, is_statistic
from bayes_fmmr.data.responses import assumed, known
from bayes_fmmr.io.layouts import CELLMINER
from bayes_fmmr.io.responses import Responses

_COMPARED = 3_000  # rows in which other measures are held against the responses


def judge_direction(read: Responses, drugs: pd.Index, account: Account) -> bool:
    """Whether high is sensitive.

    Anything short of a measure's plain name is an assumption, and is called one.
    """
    high = direction_of(read.measure)
    other, by_other = _witness(read)
    reason = ""
    if high is not None and not ambiguity(read.measure):
        if by_other in (None, high):
            account.note(known(high, read.measure))
            return high
        reason = f"by the name {read.measure}, although {other} suggests the opposite"
    elif by_other is not None:
        high = by_other
        reason = f"by how {read.measure} runs with {other}"
    elif _rises_with_treatment(read):
        high = True
        reason = "since the drugs raise them, as they do a percent inhibition"
    elif high is not None:
        reason = f"by the name {read.measure}, although {ambiguity(read.measure)}"
    elif read.rows.layout is CELLMINER and not read.measure:  # z-scores of -log10 GI50
        account.note(known(True, CELLMINER.name))
        return True
    else:
        high, reason = _by_other_names(read, drugs)
    if reason:
        account.warn(assumed(high, reason))
    elif is_negated(read.measure) or read.rows.lines.str.match(PANEL).all():
        account.warn(assumed(False))
    else:
        account.note(assumed(False))
    return high


def _witness(read: Responses) -> tuple[str, bool | None]:
    """The measure that clearly follows the responses within drugs, and whether high is sensitive by it."""
    if read.beside is None or read.readings.empty:
        return "", None
    drugs = read.readings["drug"]
    readings = read.readings[drugs <= np.searchsorted(np.bincount(drugs).cumsum(), _COMPARED)]
    found: list[tuple[float, str, bool | None]] = [(0, "", None)]
    for name, column in read.beside.select_dtypes("number").items():
        high = direction_of(name, whole_words=True)
        if high is None or ambiguity(name) or is_statistic(name):
            continue
        both = readings[["drug", "value"]].assign(other=column.astype(float)).dropna()
        ranks = both.groupby("drug").rank(pct=True)
        correlation = (ranks - ranks.groupby(both["drug"]).transform("mean")).corr().iloc[0, 1]
        if abs(correlation) > max(0.5, 3 / np.sqrt(max(len(both), 1))):
            found.append((abs(correlation), name, bool(high == (correlation > 0))))
    return max(found)[1:]


def _rises_with_treatment(read: Responses) -> bool:
    """Whether the values clearly rise with the dose, or lie above those of an untreated arm."""
    readings = read.readings
    if "dose" in readings and readings["dose"].notna().any():
        ranks = readings.dropna(subset="dose").groupby(["drug", "row"])[["dose", "value"]].rank(pct=True)
        return bool(ranks.corr().iloc[0, 1] > max(0.2, 3 / np.sqrt(len(ranks))))
    if read.noun != "drug" or not (controls := untreated_among(read.info.index)):
        return False
    is_control = read.info.index.isin(controls)[readings["drug"]]
    untreated = readings["value"][is_control]
    return bool(readings["value"][~is_control].median() - untreated.median() > untreated.std())


def _by_other_names(read: Responses, drugs: pd.Index) -> tuple[bool, str]:
    """By those of the columns, the file or the lines. The reason is empty for the usual, low direction."""
    source = read.rows.name
    named = by_direction(drugs if read.noun == "drug" else ())
    if named[True] and named[False]:
        raise read.rows.account.error(
            f"mixes measures: high values mean sensitive for {listing(named[True], 3)}, and low values for "
            f"{listing(named[False], 3)}. A screen has one direction, so choose its columns with measure or "
            "drugs."
        )
    if len(agreed := named[True] or named[False]) > len(drugs) / 2:
        if why_unsure := ambiguity(agreed[0]):
            return bool(named[True]), f"by the names of the columns, although {why_unsure}"
        return (True, "by the names of the columns") if named[True] else (False, "")
    # Numbers and hyphens in a file's name order the files and part the words. They subtract nothing.
    if (high := direction_of(re.sub(r"^[\d\W_]+|-", " ", source), whole_words=True)) is not None:
        return high, f"by the name of {source}" if high or ambiguity(source) else ""
    if read.turned and read.rows.lines.str.match(PANEL).all():
        return True, "as in CellMiner's z-scores of activity, whose layout this is"
    return False, ""
