"""Testing calls in another screen: one regression for each, within cancer types."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from bayes_fmmr.data.account import Account, count, listing
from bayes_fmmr.data.drugs import match_drugs
from bayes_fmmr.data.groups import tissues_named
from bayes_fmmr.data.matching import match_labels
from bayes_fmmr.data.scaling import sample_group_codes
from bayes_fmmr.data.screen import Screen
from bayes_fmmr.errors import InputError
from bayes_fmmr.results.answers import Results
from bayes_fmmr.results.effects import OVERALL, directions
from bayes_fmmr.results.pairs.measured import measured_in
from bayes_fmmr.results.tables import checked, sorted_by
from bayes_fmmr.statistics.kinds import is_binary
from bayes_fmmr.statistics.marginal import Stratification, named_slope
from bayes_fmmr.statistics.regression import varies

_FEWEST_LINES = 10  # measured exactly; fewer say too little of the noise
_FEWEST_CARRIERS = 2  # one could be an outlier
NO_DRUG, NO_FEATURE = "no such drug", "no such feature"
_FEW_LINES, _FEW_CARRIERS = "too few lines", "too few lines differ in the feature"
_NOTHING_LEFT = "the feature or the response varies only with the types and covariates"
_COLUMNS = {
    "feature": object,
    "drug": object,
    "effect": float,
    "other_effect": float,
    "lines": int,
    "p_value": float,
    "replicated": "boolean",
    "direction": object,
    "other_direction": object,
    "other_drug": object,
    "carriers": float,
    "shared_lines": int,
    "beyond_type": "boolean",
    "untested": object,
}


@dataclass(frozen=True)
class Calls:
    """What is to be tested, and enough of the first screen to match it with another."""

    table: pd.DataFrame  # feature, drug, effect, direction
    drugs: pd.Series  # the names of all its drugs, by label
    lines: pd.Index  # those with a response
    tissues: pd.Series | None
    notes: tuple[str, ...] = ()
    covariates: tuple[str, ...] = ()  # as the model names them, without the tissues

    @classmethod
    def of(
        cls,
        table: pd.DataFrame,
        responses: pd.DataFrame,
        drug_info: pd.DataFrame | None,
        tissues: pd.Series | None,
        notes: tuple[str, ...] = (),
        covariates: Sequence[str] = (),
    ) -> "Calls":
        table = table[["feature", "drug", "effect", "direction"]].reset_index(drop=True)
        lines = responses.index[responses.notna().to_numpy().any(axis=1)]
        others = tuple(name for name in covariates if tissues_named(name, tissues) is None)
        return cls(table, drug_names(responses.columns, drug_info), lines, tissues, notes, others)


def calls_of(fit: Results) -> Calls:
    """A fit's called effects over all lines. Another screen's lines have no clusters to test the rest in."""
    record = fit.record
    called = fit.biomarkers().query("called")
    overall = called[called["cluster"] == OVERALL]
    rest = len(called.drop_duplicates(["feature", "drug"])) - len(overall)
    notes = (f"Left out {count(rest, 'effect')} called only within a cluster.",) if rest else ()
    return Calls.of(
        overall, record.responses, record.drug_info, record.tissues, notes, record.spec.covariates
    )


def drug_names(drugs: pd.Index, info: pd.DataFrame | None) -> pd.Series:
    labels = pd.Series(drugs, drugs, object)
    return labels if info is None else info["name"].reindex(drugs).astype(object).fillna(labels)


@checked
def replicate(
    calls: Calls,
    screen: Screen,
    shared_lines: bool = True,
    same_drugs: Mapping[Any, Any] | None = None,
    error_rate: float = 0.05,
) -> pd.DataFrame:
    """A row for each call and each drug of `screen` that matches it. `attrs["account"]` sums them up."""
    measured = measured_in(screen)
    account = Account(list(calls.notes))
    drugs = match_drugs(
        calls.drugs, drug_names(screen.Y.columns, screen.drug_info), screen.drug_info, same_drugs
    )
    features = pd.Index(calls.table["feature"].unique())
    columns = dict(zip(features, match_labels(features, screen.X.columns), strict=True))
    if columns and max(columns.values()) < 0:
        raise InputError(
            f"The other screen has none of the called features ({listing(features, 3)}); it has "
            f"{listing(screen.X.columns, 3)}. Give it features under the same names."
        )
    shared = _shared(calls, screen, shared_lines, account)
    X, rows = screen.filled.to_numpy(), []
    tissues = _tissues(calls, screen, account)
    groupings = None if screen.sample_groups is None else sample_group_codes(screen.sample_groups)
    design = Stratification.of(len(X), tissues, groupings, X[:, _covariates(calls, screen, account)])
    for call in calls.table.to_dict("records"):
        column = columns[call["feature"]]
        for other in drugs[call["drug"]] or [None]:
            row = {**call, "other_drug": other, "lines": 0, "shared_lines": 0}
            if other is None or column < 0:
                rows.append(row | {"untested": NO_DRUG if other is None else NO_FEATURE})
                continue
            y = screen.Y[other].to_numpy()
            sides = measured.sides[:, screen.Y.columns.get_loc(other)]
            used = ~np.isnan(y) & (shared_lines | ~shared)
            sign = measured.sign if call["direction"] == "sensitive" else -measured.sign
            row |= _test(X[used, column], y[used], sides[used], design.take(used), sign)
            if not row["untested"]:
                row["other_direction"] = directions(row["other_effect"], screen.high_is_sensitive)
                row["replicated"] = bool(row["p_value"] < error_rate)
            rows.append(row | {"shared_lines": np.sum(shared & ~np.isnan(y))})
    table = pd.DataFrame(rows, columns=list(_COLUMNS)).astype(_COLUMNS)
    table = sorted_by(table, table["untested"] != "")
    _describe(table, screen, error_rate, account)
    table.attrs = {"account": account.close(), "shared_lines": int(shared.sum()), "error_rate": error_rate}
    return table


def _shared(calls: Calls, screen: Screen, kept: bool, account: Account) -> np.ndarray:
    """(line,) those of the other screen that the first has too."""
    screened = screen.Y.notna().to_numpy().any(axis=1)
    shared = screened & (match_labels(screen.Y.index, calls.lines) >= 0)
    told = f"The screens share {shared.sum():,} of the other's {count(screened.sum(), 'line')}"
    if not shared.any():
        account.note(
            f"{told}, going by labels such as {calls.lines[0]} and {screen.Y.index[0]}. If those are "
            "different kinds of ID, label both screens alike to have shared lines found."
        )
    elif kept:
        account.note(f"{told}. On those the test repeats the measurement, and not the choice of lines.")
    else:
        account.note(f"{told}, which were left out.")
    return shared


def _tissues(calls: Calls, screen: Screen, account: Account) -> pd.Series | None:
    """The other screen's cancer types, or else those that the first gives its lines."""
    if screen.tissues is not None:
        return screen.tissues
    if calls.tissues is not None and ((rows := match_labels(screen.Y.index, calls.tissues.index)) >= 0).any():
        account.note(f"Took the cancer types of {count(np.sum(rows >= 0), 'line')} from the first screen.")
        return calls.tissues.iloc[rows].where(rows >= 0)
    (account.note if calls.tissues is None else account.warn)(
        "The other screen has no cancer types, so a feature that only goes with a type can replicate. "
        "Give tissues= to read_screen to compare lines within types."
    )
    return None


def _covariates(calls: Calls, screen: Screen, account: Account) -> np.ndarray:
    """The columns of the other screen's features that hold the first's covariates, or their levels."""
    names = pd.Index(calls.covariates)
    stems = pd.Index([c if c in names else str(c).partition("=")[0] for c in screen.X.columns])
    found = match_labels(names, stems.unique())
    if (found >= 0).any():
        account.note(f"Adjusted for {listing(names[found >= 0])}, as the calls were.")
    if (found < 0).any():
        account.warn(
            f"The calls were adjusted for {listing(names[found < 0])}, which the other screen lacks, so a "
            "feature that only goes with that can replicate. Add it to the other screen's features."
        )
    return np.flatnonzero(stems.isin(stems.unique()[found[found >= 0]]))


def _test(
    x: np.ndarray, y: np.ndarray, sides: np.ndarray, design: Stratification, sign: int
) -> dict[str, Any]:
    """One-sided, for the `sign` that the call predicts."""
    row: dict[str, Any] = {
        "lines": len(y),
        "carriers": np.sum(x == 1) if not len(x) or is_binary(x) else np.nan,
    }
    if np.count_nonzero(sides == 0) < _FEWEST_LINES:
        return row | {"untested": _FEW_LINES}
    if len(x) - np.unique(x, return_counts=True)[1].max() < _FEWEST_CARRIERS:
        return row | {"untested": _FEW_CARRIERS}
    row["beyond_type"] = bool(varies(x[:, None], design.types).any())
    (slope,), (statistic,), freedom = named_slope(x, y, design, sides, _FEWEST_CARRIERS)
    if np.isnan(slope):
        return row | {"untested": _FEW_LINES if freedom < 1 else _NOTHING_LEFT}
    return row | {"other_effect": slope, "p_value": stats.t.sf(sign * statistic, freedom), "untested": ""}


def _describe(table: pd.DataFrame, screen: Screen, error_rate: float, account: Account) -> None:
    tested = table[table["untested"] == ""]
    if table.empty:
        headline = "There is no call to test."
    elif tested.empty:
        account.warn("No call could be tested in the other screen. The column `untested` says why.")
        headline = f"None of the {count(table, 'call')} has a test."
    else:
        agreeing = np.sum(tested["direction"] == tested["other_direction"])
        headline = (
            f"{tested['replicated'].sum():,} of {count(tested, 'tested call')} replicated "
            f"({tested['replicated'].mean():.0%}), and {agreeing:,} had the same direction. "
            f"By chance, about {100 * error_rate:g}% would replicate."
        )
        if 0 < len(within := tested[tested["beyond_type"]]) < len(tested):
            headline += (
                f" Apart from the effects of cancer types themselves, {within['replicated'].sum():,} of "
                f"{len(within):,} replicated."
            )
        if np.sum(tested["p_value"] > 1 - error_rate) > max(len(tested) / 2, 1):
            account.warn(
                "Most calls come out reversed, so one screen's direction is probably misread. "
                "Set high_is_sensitive when reading it."
            )
    account.sentences.insert(0, headline)
    account.note(
        f"In the other screen, {'high' if screen.high_is_sensitive else 'low'} values mean sensitive."
    )
    for reason, rows in table[table["untested"] != ""].groupby("untested"):
        which = listing(rows["drug" if reason in (NO_DRUG, _FEW_LINES) else "feature"].unique())
        remedy = " If a drug is there under another name, give same_drugs." if reason == NO_DRUG else ""
        account.note(f"Could not test {count(rows, 'call')}: {reason} ({which}).{remedy}")
