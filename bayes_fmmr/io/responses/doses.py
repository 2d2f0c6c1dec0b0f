"""The doses of a table: where they stand, their units, and which drugs have enough for a curve."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from bayes_fmmr.data.account import count
from bayes_fmmr.data.arms import UNTREATED
from bayes_fmmr.data.labels import plain
from bayes_fmmr.data.measures import is_area, is_concentration, is_negated, log_base, micromolars, unit_in
from bayes_fmmr.data.values import as_text, holds_words
from bayes_fmmr.errors import InputError
from bayes_fmmr.io.layouts.conditions import DOSE, REPEATS, condition_columns
from bayes_fmmr.io.layouts.sheet import Sheet

FEWEST_DOSES = 3  # of a curve
UNKNOWN = -1.0  # the dose of a reading that belongs to a curve, but has none
_AMOUNT = r"([-+]?(?:\d+[.,]?\d*|\.\d+)(?:[eE][-+]?\d+)?)\s*([^\W\d_][^\d]*)?"  # 10, or 10 nM
_NO_DOSE = rf"{UNTREATED.pattern}|ctrl|blank|veh"
_STEP = re.compile("level|index|step|number")  # doses that are numbered lie evenly on the log scale
_UNIT_COLUMN = re.compile("(drug|compound|pert)?(dose|conc(entration)?)?units?")


def dose_columns(sheet: Sheet, measure: str) -> list[str]:
    """The columns of doses, best first, and then that of their units. A curve's summary has none."""
    if is_concentration(measure) or is_area(measure):
        return []
    doses = [name for spelled, name in sheet.spelled.items() if re.fullmatch(DOSE, spelled)]
    doses = [name for name in doses if name not in sheet.named(sheet.layout.dose_lists)]
    doses.sort(key=lambda name: (bool(_STEP.search(plain(name))), log_base(name) is not None, name))
    units = [name for spelled, name in sheet.spelled.items() if _UNIT_COLUMN.fullmatch(spelled)]
    # A bare "unit" may be the response's.
    units = [
        name
        for name in units
        if not plain(name).startswith("unit")
        or any(map(unit_in, as_text(sheet.column(name)).dropna().unique()))
    ]
    return doses + units[:1] if doses else []


def read_doses(sheet: Sheet, columns: list[str]) -> tuple[np.ndarray, pd.Series]:
    """From `dose_columns`, each row's dose or NaN, in µM if its unit is molar; and any other unit."""
    if not columns:
        return np.full(len(sheet.cells), np.nan), pd.Series("", sheet.cells.index)
    name = columns[0]
    codes, levels = pd.factorize(as_text(sheet.column(name)).fillna(""))
    levels = pd.Series(levels, dtype=object).str.normalize("NFKC")
    is_numbered = levels[levels != ""].str.fullmatch(r"(?i)(d|c|dose|conc)[ _]?\d").all()  # D1, D2...
    if is_numbered:
        levels = levels.str[-1].fillna("")
    parts = levels.mask(levels.map(plain).str.fullmatch(_NO_DOSE), "0").str.extract(f"^{_AMOUNT}$")
    is_word = (parts[0].isna() & (levels != "")).to_numpy()[codes]
    if 0 < is_word.sum() < parts[0].notna().to_numpy()[codes].sum() / 10:
        raise InputError(
            f"{sheet.name}: {name} holds {levels[codes[is_word.argmax()]]!r}, which is no dose "
            f"({count(is_word.sum(), 'such cell')}). Write a number there, with or without its unit."
        )
    doses = np.array([float(text.replace(",", ".")) for text in parts[0].fillna("nan")])[codes]
    units = pd.Series(parts[1].to_numpy(object)[codes], sheet.cells.index, object)
    if _UNIT_COLUMN.fullmatch(plain(columns[-1])):
        units = units.where(units.notna(), as_text(sheet.column(columns[-1])))
    units = units.where(units.notna(), unit_in(name) or "")
    if is_numbered or _STEP.search(plain(name)):
        doses = np.where(doses > 0, np.exp(np.minimum(doses, 50)), doses)
    elif (base := log_base(name)) is not None or (doses < 0).any():
        doses = (10.0 if base is None or np.isnan(base) else base) ** (-doses if is_negated(name) else doses)
    molar = {text: unit_in(text) for text in units.unique()}
    factors = units.map({text: micromolars(unit) for text, unit in molar.items()}).to_numpy(float)
    return doses * factors, units.map({text: "" if unit else plain(text) for text, unit in molar.items()})


def curve_doses(sheet: Sheet, columns: list[str], lines: np.ndarray, drugs: np.ndarray) -> np.ndarray:
    """By row, the doses of the drugs that most of their lines had at enough, in one unit. NaN for others."""
    doses, units = read_doses(sheet, columns)
    given = doses > 0
    if not given.any():
        return np.full(len(doses), np.nan)
    points = pd.DataFrame({"drug": drugs, "line": lines, "dose": doses, "unit": units.to_numpy()})[given]
    per_line = points.groupby(["drug", "line"])["dose"].nunique().groupby("drug").median()
    is_curve = (per_line >= FEWEST_DOSES) & (points.groupby("drug")["unit"].nunique() == 1)
    return np.where(np.isin(drugs, is_curve.index[is_curve]), np.nan_to_num(doses, nan=UNKNOWN), np.nan)


def one_row_per_dose(sheet: Sheet, measure: str | None) -> tuple[Sheet, str | None]:
    """Unpack curves that stand in one row, as two lists or in a column per dose. Gives the measure too."""
    doses, activities = sheet.named(sheet.layout.dose_lists), sheet.named(sheet.layout.activity_lists)
    has_summary = any(is_concentration(name) or is_area(name) for name in sheet.cells)
    if doses and activities:
        is_asked = not has_summary if measure is None else plain(activities[0]).startswith(plain(measure))
        if is_asked:
            return _from_lists(sheet, doses[0], activities[0]), "viability"
    amounts = [found for name in sheet.cells if (found := re.fullmatch(_AMOUNT, name))]
    amounts = [found for found in amounts if not found[2] or unit_in(found[2]) or "/" in found[2]]
    headed, numbers = (
        [found[0] for found in amounts],
        [float(found[1].replace(",", ".")) for found in amounts],
    )
    # Numbered drugs or replicates do not span orders of magnitude.
    is_series = len(headed) >= FEWEST_DOSES and max(numbers) > 2 * len(numbers) * min(numbers)
    if not is_series or has_summary or sheet.find(measure) or dose_columns(sheet, ""):
        return sheet, measure
    kept = [name for name in sheet.cells if name not in headed]
    measure = measure or "response"
    return replace(sheet, cells=sheet.cells.melt(kept, headed, "dose", measure)), measure


def drugs_into_rows(sheet: Sheet, measure: str | None) -> Sheet | None:
    """A row per line and dose with a column per drug, as a long table. None if the table is not that."""
    of_doses, lines = dose_columns(sheet, ""), pd.factorize(sheet.column(sheet.line_ids[0]))[0]
    if np.isnan(curve_doses(sheet, of_doses, lines, np.zeros_like(lines))).all():
        return None
    numbers = sheet.cells.columns.difference([*of_doses, *sheet.line_ids], sort=False)
    drugs = [
        name
        for name in numbers
        if not (
            holds_words(sheet.column(name)) or condition_columns([name]) or REPEATS.fullmatch(plain(name))
        )
    ]
    kept = [name for name in sheet.cells if name not in drugs]
    return (
        replace(sheet, cells=sheet.cells.melt(kept, drugs, "drug", "response"))
        if drugs and not measure
        else None
    )


def _from_lists(sheet: Sheet, doses: str, activities: str) -> Sheet:
    """CCLE's activity is the change from untreated wells in percent, so -100 is no viability."""
    lists = {}
    for name in (doses, activities):
        cells = as_text(sheet.column(name)).fillna("").astype(str)
        lists[name] = cells.str.split(";" if cells.str.contains(";").any() else ",")
    if (uneven := lists[doses].str.len() != lists[activities].str.len())[
        sheet.column(activities).notna()
    ].any():
        raise InputError(
            f"{sheet.name}: {doses} and {activities} have different numbers of values in row "
            f"{np.argmax(uneven) + 1}. Give a value, or NaN, for each dose."
        )
    layout = sheet.layout
    labels = [*sheet.line_ids, *sheet.named((*layout.drug_names, *layout.targets, *layout.tissues))]
    table = sheet.cells[labels].assign(**lists)[~uneven].explode([doses, activities], ignore_index=True)
    activity = pd.to_numeric(table.pop(activities).str.replace(",", "."), errors="coerce")
    table = table.rename(columns={doses: f"dose ({unit_in(doses) or 'µM'})"})
    return replace(sheet, cells=table.assign(viability=1 + activity / 100))
