"""Where a marker holds and where it does not, in words."""

from typing import Any
from weakref import WeakKeyDictionary

import pandas as pd

from bayes_fmmr.data.account import count
from bayes_fmmr.report.words import in_words, signed
from bayes_fmmr.results.answers import Results
from bayes_fmmr.results.checks.diagnostics import has_failed
from bayes_fmmr.results.markers.tissues import has_tissue_effects
from bayes_fmmr.statistics.draws import CALL_ERROR_RATE, INTERVAL

_TABLES: WeakKeyDictionary[Results, pd.DataFrame] = WeakKeyDictionary()  # text, tables and figures ask
_NAMED_TYPES, _TOLD = 3, 2


def type_effects(fit: Results) -> pd.DataFrame | None:
    """`tissue_effects` with a column `differs`. None if the fit cannot give it, or failed its checks."""
    if not has_tissue_effects(fit.record) or has_failed(fit.record, fit.diagnostics()):
        return None
    if fit not in _TABLES:
        table = fit.tissue_effects(level=INTERVAL)
        _TABLES[fit] = table.assign(differs=table["specific"] | table["weaker"])
    return _TABLES[fit]


def differences(fit: Results, feature: Any, drug: Any) -> str:
    """The surest differences between types for a feature, those on `drug` first. Empty if there are none."""
    if (table := type_effects(fit)) is None:
        return ""
    rows = table[table["feature"] == feature]
    marked = rows[rows["differs"]].assign(other=lambda marked: marked["drug"] != drug)
    marked = marked.sort_values(["other", "weaker", "p_value"], kind="stable").head(_TOLD)
    return " ".join(_difference(row, rows) for row in marked.itertuples())


def _difference(row: Any, rows: pd.DataFrame) -> str:
    rest = f"the other types together ({signed(row.effect - row.difference)})"
    start = f"The effect of {row.feature} on {row.drug} is"
    own = f"{row.tissue} ({signed(row.effect)})"
    if row.weaker:
        doubt = ", and may be absent there" if row.lfsr > CALL_ERROR_RATE / 2 else ""
        return f"{start} weaker in {own} than in {rest}{doubt}."
    behind = left_behind(row, rows)
    names = [f"{each.tissue} ({signed(each.effect)})" for each in behind.head(_NAMED_TYPES).itertuples()]
    if len(behind) > len(names):
        names.append(count(len(behind) - len(names), "other type"))
    return f"{start} stronger in {own} than in {in_words(names, len(names)) if names else rest}."


def left_behind(row: Any, table: pd.DataFrame) -> pd.DataFrame:
    """The rows of the types that a row's type is surely stronger than, the best measured first."""
    rows = table[(table["feature"] == row.feature) & (table["drug"] == row.drug)]
    rows = rows[[f"; {name}; " in f"; {row.stronger_than}; " for name in rows["tissue"]]]
    return rows.iloc[(rows["upper"] - rows["lower"]).argsort(kind="stable")]


def fails_within_types(fit: Results, feature: Any, drug: Any, direction: str) -> bool:
    """Whether a feature varies within types, and no type shows its effect."""
    if (table := type_effects(fit)) is None:
        return False
    rows = table[(table["feature"] == feature) & (table["drug"] == drug)]
    return len(rows) > 0 and not ((rows["lfsr"] <= CALL_ERROR_RATE) & (rows["direction"] == direction)).any()


def describe_types(fit: Results, told: list[str]) -> str:
    """The differences of features other than those `told` already, or that there are none at all."""
    if (table := type_effects(fit)) is None or table.empty or table["tissue"].nunique() < 2:
        return ""
    marked = table[table["differs"]].sort_values("p_value", kind="stable").drop_duplicates("feature")
    if marked.empty:
        return "No cancer type surely differs from the others in these effects; small types could, unseen."
    others = marked[~marked["feature"].astype(str).isin(told)].head(_TOLD)
    return " ".join(differences(fit, row.feature, row.drug) for row in others.itertuples())
