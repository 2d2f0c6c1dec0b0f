"""The doses of a table: where they stand, their units, and which drugs have enough for a curve."""

import re

import numpy as np
import pandas as pd

from bayes_fmmr.data.account import Account, count, listing
from bayes_fmmr.data.arms import UNTREATED
from bayes_fmmr.data.labels import plain
from bayes_fmmr.data.measures import is_negated, is_summary, log_base, micromolars, unit_in
from bayes_fmmr.data.values import as_text
from bayes_fmmr.io.conditions import DESIGN, DOSE
from bayes_fmmr.io.layouts import ALL_TISSUES, CCLE, DRUG_NAMES, TARGETS
from bayes_fmmr.io.table import Table

FEWEST_DOSES = 3  # of a curve
UNKNOWN = -1.0  # the dose of a reading that belongs to a curve, but has none
_AMOUNT = r"([-+]?(?:\d+[.,]?\d*|\.\d+)(?:[eE][-+]?\d+)?)\s*([^\W\d_][^\d]*)?"  # 10, or 10 nM
_OTHER_UNIT = re.compile(r"(?i).*(/| per ).*|[mnuμ]?g|i?u|units?|c?gy|mpk|x|fold")
_NO_DOSE = rf"{UNTREATED.pattern}|ctrl|blank|veh"
_STEP = re.compile("level|index|step|number")  # doses that are numbered lie evenly on the log scale
_UNITS = "(drug|compound|pert)?(dose|conc(entration)?)?units?"


def dose_lists(table: Table) -> list[str]:
    """CCLE's column of the doses of each curve, rising."""
    return table.named("dosesum") if table.layout is CCLE else []


def dose_columns(table: Table, measure: str = "") -> list[str]:
    """The columns of doses, best first, and then that of their units. A curve's summary has none."""
    doses = [name for name in table.matching(DOSE) if name not in dose_lists(table)]
    if not doses or is_summary(measure):
        return []
    doses.sort(key=lambda name: (bool(_STEP.search(plain(name))), log_base(name) is not None, name))
    for name in table.matching(_UNITS):
        # A bare "unit" may be the response's.
        if not plain(name).startswith("unit") or any(map(unit_in, table.text(name).dropna().unique())):
            return [*doses, name]
    return doses


def parse_doses(column: pd.Series, account: Account) -> tuple[np.ndarray, np.ndarray]:
    """(row,) each cell's number or NaN, and any unit that follows it. A stray word is refused.

    Words such as low and high may stand for doses too, if they are about as common as the numbers.
    """
    codes, cells = pd.factorize(as_text(column).fillna(""))
    cells = pd.Series(cells, dtype=object).str.normalize("NFKC")
    parts = cells.mask(cells.map(plain).str.fullmatch(_NO_DOSE), "0").str.extract(f"^{_AMOUNT}$")
    numbers = np.array([float(text.replace(",", ".")) for text in parts[0].fillna("nan")])
    # An ending is a unit if it looks like one, or if another dose has it too: 1O is not 1.
    is_unit = [
        pd.isna(ending) or bool(unit_in(ending) or _OTHER_UNIT.fullmatch(ending)) for ending in parts[1]
    ]
    numbers[~(is_unit | parts[1].duplicated(keep=False).to_numpy())] = np.nan
    uses = pd.Series(np.bincount(codes), cells)
    words = uses[np.isnan(numbers) & (uses.index != "")]
    amounts = uses[np.abs(numbers) > 0]
    if len(words) and len(amounts):
        if words.sum() < amounts.sum() / 10 or words.min() <= amounts.median() / 2:
            raise account.error(
                f"{column.name} holds {words.idxmin()!r}, which is no dose "
                f"({count(words.sum(), 'such cell')}). Write a number there, with or without its unit."
            )
        account.warn(f"{column.name} holds the words {listing(words.index)} among its doses. Check them.")
    return numbers[codes], parts[1].to_numpy(object)[codes]


def read_doses(table: Table, columns: list[str]) -> tuple[np.ndarray, np.ndarray]:
    """From `dose_columns`, each row's dose or NaN, in µM if its unit is molar; and any other unit."""
    if not columns:
        return np.full(len(table.cells), np.nan), np.full(len(table.cells), "")
    name = columns[0]
    cells = table.text(name)
    is_numbered = all(re.fullmatch(r"(?i)(d|c|dose|conc)[ _]?\d", cell) for cell in cells.dropna().unique())
    doses, written = parse_doses(
        cells.map(lambda cell: cell[-1], "ignore") if is_numbered else cells, table.account
    )
    if is_numbered or _STEP.search(plain(name)):
        doses = np.where(doses > 0, np.exp(np.minimum(doses, 50)), doses)
    elif (base := log_base(name)) is not None or (doses < 0).any():
        doses = (10.0 if base is None or np.isnan(base) else base) ** (-doses if is_negated(name) else doses)
    if re.fullmatch(_UNITS, plain(columns[-1])):
        written = np.where(pd.isna(written), table.text(columns[-1]), written)
    codes, units = pd.factorize(np.where(pd.isna(written), unit_in(name) or "", written))
    factors = np.array([micromolars(unit_in(unit)) for unit in units])
    return doses * factors[codes], np.array(["" if unit_in(unit) else plain(unit) for unit in units], object)[
        codes
    ]


def curve_doses(table: Table, columns: list[str], lines: np.ndarray, drugs: np.ndarray) -> np.ndarray:
    """By row, the doses of the drugs that most of their lines had at enough, in one unit. NaN for others."""
    doses, units = read_doses(table, columns)
    if not (doses > 0).any():
        return np.full(len(doses), np.nan)
    points = pd.DataFrame({"drug": drugs, "line": lines, "dose": doses, "unit": units})[doses > 0]
    per_line = points.groupby(["drug", "line"])["dose"].nunique().groupby("drug").median()
    is_curve = (per_line >= FEWEST_DOSES) & (points.groupby("drug")["unit"].nunique() == 1)
    return np.where(np.isin(drugs, is_curve.index[is_curve]), np.nan_to_num(doses, nan=UNKNOWN), np.nan)


def one_row_per_dose(table: Table, measure: str | None) -> tuple[Table, str | None]:
    """Unpack curves that stand in one row, as two lists or in a column per dose. Gives the measure too."""
    has_summary = any(map(is_summary, table.cells))
    activities = table.named("activitydatamedian", "activitydata")
    if dose_lists(table) and activities:
        is_asked = not has_summary if measure is None else plain(activities[0]).startswith(plain(measure))
        if is_asked:
            return _from_lists(table, dose_lists(table)[0], activities[0]), "viability"
    amounts = {
        name: float(found[1].replace(",", "."))
        for name in table.cells
        if (found := re.fullmatch(_AMOUNT, name)) and (not found[2] or unit_in(found[2]) or "/" in found[2])
    }
    # Numbered drugs or replicates do not span orders of magnitude.
    is_series = len(amounts) >= FEWEST_DOSES and max(amounts.values()) > 2 * len(amounts) * min(
        amounts.values()
    )
    if not is_series or has_summary or table.find(measure) or dose_columns(table):
        return table, measure
    return _melted(table, list(amounts), "dose", measure or "response"), measure or "response"


def one_row_per_drug(table: Table) -> Table:
    """A table that has a row per line and dose and a column per drug, as a long one. Others stay."""
    of_doses = dose_columns(table)
    lines = pd.factorize(table[table.line_ids[0]])[0]
    if np.isnan(curve_doses(table, of_doses, lines, np.zeros_like(lines))).all():
        return table
    others = [*of_doses, *table.line_ids, *table.matching(DESIGN)]
    drugs = [name for name in table.cells.columns[~table.words] if name not in others]
    return _melted(table, drugs, "drug", "response") if drugs else table


def _melted(table: Table, columns: list[str], name: str, measure: str) -> Table:
    return table.holding(table.cells.melt(list(table.without(columns).cells), columns, name, measure))


def _from_lists(table: Table, doses: str, activities: str) -> Table:
    """CCLE's activity is the change from untreated wells in percent, so -100 is no viability."""
    table = table.only(table.text(activities).notna())
    lists = {}
    for name in (doses, activities):
        cells = table.text(name).fillna("").astype(str)
        lists[name] = cells.str.split(";" if cells.str.contains(";").any() else ",")
    if (uneven := lists[doses].str.len() != lists[activities].str.len()).any():
        raise table.account.error(
            f"{doses} and {activities} have different numbers of values in row {uneven.idxmax() + 1}. "
            "Give a value, or NaN, for each dose."
        )
    labels = table.line_ids + table.named(*DRUG_NAMES, *TARGETS, *ALL_TISSUES)
    cells = table.cells[labels].assign(**lists).explode([doses, activities], ignore_index=True)
    cells["viability"] = 1 + pd.to_numeric(cells.pop(activities).str.replace(",", "."), errors="coerce") / 100
    return table.holding(cells.rename(columns={doses: "dose (µM)"}))
