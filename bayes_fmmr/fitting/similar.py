"""The drugs of a public screen that a compound is most like."""

import numpy as np
import pandas as pd
from scipy.special import ndtri

from bayes_fmmr.data.account import Account, listing
from bayes_fmmr.data.matching import match, report_respelled
from bayes_fmmr.data.screen import Screen
from bayes_fmmr.errors import InputError
from bayes_fmmr.results.pairs.measured import groupings_of
from bayes_fmmr.results.tables import checked
from bayes_fmmr.statistics.likeness import correlations
from bayes_fmmr.statistics.regression import grouped_design_effect

FEWEST_LINES = 10


@checked
def similar_drugs(screen: Screen, reference: Screen, *, level: float = 0.9) -> pd.DataFrame:
    """For each drug of `screen`, the drugs of `reference` with their targets, from the most alike.

    `correlation` is over the `lines` that were tested with both, and is positive if the same lines are
    sensitive. Some lines are sensitive to everything, so `similarity` is the correlation beyond that; it is
    the plain one if the reference has fewer than ten drugs. Its interval holds `level`, and drugs are ranked
    by the `lower` end. A pair with fewer than ten lines in common has NaN.

    Args:
        screen: The drugs to ask about.
        reference: A screen of known drugs, in some of the same lines.
        level: The confidence of the intervals.
    """
    account = Account()
    table = likeness(screen, reference, shared_rows(screen, reference, account), level)
    if table["similarity"].isna().all():
        raise InputError(
            f"No drug of the reference was tested on {FEWEST_LINES} of the screen's lines. The screen has "
            f"{listing(screen.Y.index, 3)}; the reference has {listing(reference.Y.index, 3)}. Label both "
            "with the same IDs."
        )
    account.close()
    return table


def shared_rows(screen: Screen, reference: Screen, account: Account) -> np.ndarray:
    """(line,) where each line of the screen stands in the reference, or -1."""
    for name, given in (("screen", screen), ("reference", reference)):
        if not isinstance(given, Screen):
            raise InputError(f"{name} must be a Screen from bf.read_screen, not {type(given).__name__}.")
    rows, respelled = match(screen.Y.index, reference.Y.index)
    report_respelled(respelled, "The reference", account)
    return rows


def standard_scores(screen: Screen) -> np.ndarray:
    """(line, drug), where high is sensitive."""
    Y, sign = screen.Y, 1 if screen.high_is_sensitive else -1
    return sign * ((Y - Y.mean()) / Y.std(ddof=0)).to_numpy()


def likeness(screen: Screen, reference: Screen, rows: np.ndarray, level: float) -> pd.DataFrame:
    theirs, tables = standard_scores(reference)[rows[rows >= 0]], []
    details = pd.DataFrame() if reference.drug_info is None else reference.drug_info
    details = details.reindex(index=reference.Y.columns, columns=["target", "pathway"])
    groupings = [codes[rows >= 0] for codes in groupings_of(screen)]
    for drug, ours in zip(screen.Y, standard_scores(screen)[rows >= 0].T, strict=True):
        lines, *both = correlations(theirs, ours)
        plain, partial = np.where(lines >= FEWEST_LINES, both, np.nan)
        centre = np.arctanh(partial.clip(-1 + 1e-12, 1 - 1e-12))
        repeats = np.array([grouped_design_effect(other, ours, groupings) for other in theirs.T])
        reach = ndtri((1 + level) / 2) / np.sqrt(np.maximum(lines / repeats - 4, 1))
        columns = {
            "drug": drug,
            "reference_drug": reference.Y.columns,
            "similarity": partial,
            "lower": np.tanh(centre - reach),
            "upper": np.tanh(centre + reach),
            "correlation": plain,
            "lines": lines,
            **{name: values.to_numpy() for name, values in details.items()},
        }
        tables.append(pd.DataFrame(columns).sort_values("lower", ascending=False, kind="stable"))
    return pd.concat(tables, ignore_index=True)
