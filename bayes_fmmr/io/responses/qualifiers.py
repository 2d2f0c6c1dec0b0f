"""The columns beside a long table's responses that change what they mean: the metric, unit and relation."""

import re
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayes_fmmr.data.account import Account, count, listing
from bayes_fmmr.data.labels import plain
from bayes_fmmr.data.measures import (
    direction_of,
    find_measure,
    is_concentration,
    log_base,
    micromolars,
    unit_in,
)
from bayes_fmmr.data.values import as_bounds, as_levels, as_text, holds_words
from bayes_fmmr.errors import InputError
from bayes_fmmr.io.layouts.conditions import METRIC, REPEATS, condition_columns
from bayes_fmmr.io.layouts.sheet import Sheet

_RELATIONS = {
    1: r"(>+|≥|＞)=?|g[te]|greater( than)?|above|right( ?-?censored)?",
    -1: r"(<+|≤|＜)=?|l[te]|less( than)?|below|left( ?-?censored)?",
    0: r"=+|~|≈|eq(uals?)?|exact|no|uncensored|observed|",
}
_FLAGS = {"true": 1, "yes": 1, "y": 1, "1": 1, "-1": -1, "false": 0, "no": 0, "n": 0, "0": 0}
_WITH_UNIT = re.compile(r"^(.*\d) ?([munpµμ]?M)$")
_UNITS = re.compile(r"(.*?)(units?|uom)(ofmeasure(ment)?)?")
_SAYS_RELATION = re.compile(r"relation|qualifier|operator|modifier|prefix|censor|^sign$|sign$")
_QUALITY = re.compile(r"(qc|quality).*|.*qc|pass(ed)?|valid")
_EXCLUSION = re.compile(r"(is)?(exclude[ds]?|outlier|fail(ed)?|flagged|invalid|omit(ted)?|masked)")
_REMARK = re.compile(r"(well|plate)?(flags?|status)")
_FAILED = r"fail.*|bad|poor|exclude.*|outlier|invalid|flagged|reject.*"


@dataclass(frozen=True)
class Qualified:
    """By row, as `as_bounds` gives them."""

    values: np.ndarray
    censored: np.ndarray
    words: np.ndarray
    unit: str | None  # of all the values, if that is known
    used: list[str]  # the columns that had a say


def find_values(
    sheet: Sheet, columns: list[str], wanted: str | None, account: Account
) -> tuple[str, str, np.ndarray | None]:
    """The column of responses and the measure's name. If a column names each row's measure, also its rows."""
    numeric = [name for name in columns if not holds_words(sheet.column(name).iloc[:1000])]
    metric = next(
        (name for name in columns if name not in numeric and _names_measures(sheet, name, wanted)), None
    )
    # Plates and replicates are numbered, and are the response only if nothing else can be.
    numeric = [name for name in numeric if not REPEATS.fullmatch(plain(name))] or numeric
    is_level = metric is not None and wanted is not None and sheet.find(wanted) is None
    values = [
        name for name in numeric if name not in condition_columns([name]) and sheet.column(name).notna().any()
    ]
    if is_level or (metric is not None and wanted is None):  # standard_type describes standard_value
        stem = plain(re.split(r"[\W_]", str(metric))[0])
        values = [
            name for name in values if plain(name).startswith(stem) and "value" in plain(name)
        ] or values
    column = find_measure(
        columns, values or numeric, None if is_level else wanted, sheet.name, sheet.layout.measures
    )
    if metric is None or (direction_of(column) is not None and not is_level):
        return column, column, None
    levels = as_levels(sheet.column(metric), account)
    choices = levels.dropna().unique().tolist()
    measure = find_measure(choices, [], wanted if is_level else None, f"{sheet.name}, in {metric},")
    kept = (levels == measure).to_numpy()
    others = [name for name in choices if name != measure]
    account.note(
        f"{sheet.name}: {metric} says that {column} holds {measure}"
        + (
            f". Left out {count(np.sum(~kept), 'row')} of {listing(others) or 'no measure'}; set measure to "
            "use another."
            if not kept.all()
            else "."
        )
    )
    return column, measure, kept


def _names_measures(sheet: Sheet, name: str, wanted: str | None) -> bool:
    levels = _sample(sheet.column(name))
    known = [direction_of(level, whole_words=True) is not None for level in levels[:50]]
    if METRIC.fullmatch(plain(name)):
        return any(known) or (wanted is not None and plain(wanted) in map(plain, levels))
    return bool(known) and all(known) and all(len(level.split()) < 3 for level in levels)


def qualify(
    sheet: Sheet, columns: list[str], column: str, measure: str, drugs: np.ndarray, account: Account
) -> Qualified:
    """The values of `column` in one unit, with their censoring. `drugs` holds each row's drug as a number."""
    values, censored, words = as_bounds(sheet.column(column))
    within = as_text(sheet.column(column)).str.extract(_WITH_UNIT) if words.any() else None
    ours = [name for name in columns if not _is_of_another(name, [column, measure], columns)]
    used, unit = [], unit_in(measure) or unit_in(column)
    if within is not None and within[1].notna().any():
        values, censored, words = as_bounds(within[0].fillna(sheet.column(column)))
        units = within[1].fillna(unit) if unit else within[1]
        values, unit = _in_one_unit(units.rename(column), values, measure, drugs, sheet.name, account)
    for name in ours:
        if (sides := _sides(sheet, name, account)) is not None:
            censored = np.where((censored == 0) & ~np.isnan(values), sides, censored).astype(np.int8)
            used.append(name)
    named = [name for name in ours if _UNITS.fullmatch(plain(name)) and _sample(sheet.column(name))]
    named = named or [name for name in ours if _all(sheet.column(name), _is_molar)]
    # Beside a share or an area, a molar unit is the dose's.
    for name in named[:1]:
        if (
            is_concentration(measure)
            or direction_of(measure) is None
            or not _all(sheet.column(name), _is_molar)
        ):
            values, unit = _in_one_unit(sheet.column(name), values, measure, drugs, sheet.name, account)
        used.append(name)
    return Qualified(values, censored, words, unit, used)


def _is_of_another(name: str, ours: list[str], columns: list[str]) -> bool:
    """As time_unit is, or EC50_relation beside IC50."""
    stem = _SAYS_RELATION.sub("", _UNITS.sub(r"\1", plain(name)))
    if not stem or stem == plain(name) or any(stem in plain(own) for own in ours):
        return False
    if stem.startswith("conc"):
        return any(
            plain(other).startswith(("conc", "dose")) and not _UNITS.fullmatch(plain(other))
            for other in columns
        )
    return (
        direction_of(stem) is not None
        or bool(condition_columns([stem]))
        or any(plain(other) in (stem, f"{stem}value") for other in columns)
        or stem in ("maxconc", "minconc", "maxdose")
    )


def _sample(column: pd.Series) -> list[str]:
    """The different cells among some from all over a column, which spares a look at each."""
    if not len(some := column.iloc[:: len(column) // 1000 + 1].dropna()):
        some = column.dropna()
    return as_text(some.drop_duplicates().iloc[:100]).dropna().tolist()


def _all(column: pd.Series, test: Callable[[str], object]) -> bool:
    levels = _sample(column) if column.dtype.kind == "O" else []
    return bool(levels) and all(map(test, levels))


def _is_molar(text: str) -> bool:
    return len(plain(text)) > 1 and unit_in(text) is not None and bool(re.fullmatch(r"\D{1,12}", text))


def _side(text: str) -> int | None:
    cell = text.strip("'\" ").casefold()
    return next((side for side, pattern in _RELATIONS.items() if re.fullmatch(pattern, cell)), None)


def _sides(sheet: Sheet, name: str, account: Account) -> np.ndarray | None:
    """The censoring that a column of relations gives, or None if it is none."""
    column, says = sheet.column(name), _SAYS_RELATION.search(plain(name))
    if not says and not _all(column, lambda text: _side(text) is not None and not plain(text)):
        return None
    codes, levels = pd.factorize(as_text(column))
    sides = [_side(text) for text in levels]
    if None in sides and "censor" in plain(name) and all(text.casefold() in _FLAGS for text in levels):
        sides = [_FLAGS[text.casefold()] for text in levels]
        if 1 in sides and -1 not in sides:
            account.warn(
                f"{sheet.name}: assumed that the truth is above the values that {name} marks. "
                "If it is below some, write > and < in that column."
            )
    if None in sides:
        if not any(sides) and "censor" not in plain(name):
            return None
        raise InputError(
            f"{sheet.name}: {name} holds {levels[sides.index(None)]!r}, which is no relation. "
            "Write =, > or < there, or remove the column."
        )
    return np.array([*sides, 0], np.int8)[codes]


def _in_one_unit(
    cells: pd.Series, values: np.ndarray, measure: str, drugs: np.ndarray, source: str, account: Account
) -> tuple[np.ndarray, str | None]:
    name, written = cells.name, as_text(cells).where(~np.isnan(values))
    spelled = {
        text: unit_in(text) or re.sub(r"\s", "", text).casefold().replace("μ", "u")
        for text in written.dropna().unique()
    }
    units, levels = written.map(spelled), list(dict.fromkeys(spelled.values()))
    if len(levels) < 2:
        return values, levels[0] if levels else unit_in(measure)
    molar, base = units.isin([level for level in levels if unit_in(level)]).to_numpy(), log_base(measure)
    if molar.any() and units[molar].nunique() > 1 and (base is None or not np.isnan(base)):
        factors = units.where(molar).map(micromolars, na_action="ignore").fillna(1.0).to_numpy(float)
        if base is None and (values[molar] < 0).any():
            raise InputError(
                f"{source}: {name} mixes {listing(levels)}, but {measure} has negative values. If they "
                "are logarithms, say which in its name, as in ln_IC50 or log10_IC50."
            )
        sign = -1 if direction_of(measure) else 1
        values = values * factors if base is None else values + sign * np.log(factors) / np.log(base)
        account.note(f"{source}: put the values in µM, as {name} mixes {listing(units[molar].unique())}.")
        units = units.where(~molar, "µM")
    units = units.fillna("an empty cell")[~np.isnan(values)]
    if (mixed := units.groupby(drugs[~np.isnan(values)]).transform("nunique") > 1).any():
        raise InputError(
            f"{source}: {name} gives one drug's {measure} in units that cannot be converted: "
            f"{listing(units[mixed].unique())}. Put each drug's values in one unit."
        )
    return values, units.iloc[0] if units.nunique() == 1 else "several units"


def without_failed(sheet: Sheet, account: Account) -> Sheet:
    """Without the rows that a column marks as failed or excluded, and without that column."""
    for spelled, name in sheet.spelled.items():
        if not (_QUALITY.fullmatch(spelled) or _EXCLUSION.fullmatch(spelled) or _REMARK.fullmatch(spelled)):
            continue
        cells = as_text(sheet.column(name))
        levels = cells.dropna().unique()
        failed, yes, no = (
            cells.isin([text for text in levels if re.fullmatch(words, text.casefold())]).to_numpy()
            for words in (_FAILED, "true|y(es)?|1|x", "false|no?|0")
        )
        is_yes_or_no = (yes | no | cells.isna()).all()
        if _EXCLUSION.fullmatch(spelled) or (is_yes_or_no and "flag" in spelled and yes.mean() < 0.5):
            failed = failed | yes
        elif is_yes_or_no and _QUALITY.fullmatch(spelled) and "flag" not in spelled:
            failed = failed | (yes if re.search("fail|exclu", spelled) else no)
        if failed.all():
            raise InputError(f"{sheet.name}: {name} marks every row as failed. Remove it to use them.")
        if failed.any():
            account.warn(f"{sheet.name}: left out {count(failed.sum(), 'row')} that {name} marks as failed.")
            sheet = sheet.only(~failed).without([name])
    return sheet
