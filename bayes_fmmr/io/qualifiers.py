"""The columns beside a long table's responses that change their meaning: flags, metric, unit and relation."""

import re
from collections.abc import Callable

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
from bayes_fmmr.data.values import as_bounds, as_levels, as_text
from bayes_fmmr.io.conditions import CONDITIONS, METRIC, REPEATS
from bayes_fmmr.io.table import Table

_RELATIONS = {
    1: r"(>+|≥|＞)=?|g[te]|greater( than)?|above|right( ?-?censored)?",
    -1: r"(<+|≤|＜)=?|l[te]|less( than)?|below|left( ?-?censored)?",
    0: r"=+|~|≈|eq(uals?)?|exact|no|uncensored|observed|",
}
_FLAGS = {"true": 1, "yes": 1, "y": 1, "1": 1, "-1": -1, "false": 0, "no": 0, "n": 0, "0": 0}
_WITH_UNIT = re.compile(r"^(.*\d) ?([munpµμ]?M)$")
_UNITS = re.compile(r"(.*?)(units?|uom)(ofmeasure(ment)?)?")
_SAYS_RELATION = re.compile(r"relation|qualifier|operator|modifier|prefix|censor|sign$")
_QUALITY = r"(qc|quality).*|.*qc|pass(ed)?|valid"
_EXCLUSION = r"(is)?(exclude[ds]?|outlier|fail(ed)?|flagged|invalid|omit(ted)?|masked)"
_FAILED = r"fail.*|bad|poor|exclude.*|outlier|invalid|flagged|reject.*"


def without_failed(table: Table) -> Table:
    """Without the rows that a column marks as failed or excluded, and without that column."""
    for name in table.matching(f"{_QUALITY}|{_EXCLUSION}|(well|plate)?(flags?|status)"):
        cells = table.text(name)
        failed, yes, no = (
            cells.isin([text for text in cells.dropna().unique() if re.fullmatch(words, text.casefold())])
            for words in (_FAILED, "true|y(es)?|1|x", "false|no?|0")
        )
        is_yes_or_no = (yes | no | cells.isna()).all()
        is_flag = "flag" in plain(name)
        if re.fullmatch(_EXCLUSION, plain(name)) or (is_yes_or_no and is_flag and yes.mean() < 0.5):
            failed |= yes
        elif is_yes_or_no and re.fullmatch(_QUALITY, plain(name)) and not is_flag:
            failed |= yes if re.search("fail|exclu", plain(name)) else no
        if failed.all():
            raise table.account.error(f"{name} marks every row as failed. Remove it to use them.")
        if failed.any():
            table.account.warn(f"left out {count(failed.sum(), 'row')} that {name} marks as failed.")
            table = table.only(~failed).without([name])
    return table


def of_one_measure(table: Table, columns: list[str], drug: str, wanted: str | None) -> tuple[Table, str]:
    """The rows of one measure, and which of the `columns` holds it. That column is named after it."""
    account = table.account
    asked = table.find(wanted)
    if not columns and not asked:
        raise account.error("names lines and drugs, but has no column of responses. Add one.")
    words = table.cells.columns[table.words]
    metrics = [name for name in columns if name in words and _names_measures(table[name], wanted)]
    numeric = [name for name in columns if name not in words]
    # Plates and replicates are numbered, and are the response only if nothing else can be.
    numeric = [name for name in numeric if not REPEATS.fullmatch(plain(name))] or numeric
    values = [name for name in numeric if not CONDITIONS.fullmatch(plain(name)) and table[name].notna().any()]
    if metrics:  # standard_type describes standard_value
        stem = plain(re.split(r"[\W_]", metrics[0])[0])
        values = [name for name in values if re.match(f"{stem}.*value", plain(name))] or values
    level = wanted if metrics and not asked else None
    if wanted and not level:
        column = find_measure([asked] if asked and asked not in columns else columns, wanted, account)
    else:
        column = find_measure(columns, None, account, table.layout.measures, values or numeric)
    if not metrics or (direction_of(column) is not None and not level):
        return table, column

    levels = as_levels(table[metrics[0]], account)
    measure = find_measure(
        levels.dropna().unique().tolist(), level, account.about(f"{table.name}, in {metrics[0]}")
    )
    kept = levels == measure
    account.note(f"{metrics[0]} says that {column} holds {measure}.")
    if not kept.all():
        others = listing(levels[~kept].fillna("no measure").unique())
        account.note(f"left out {count(np.sum(~kept), 'row')} of {others}; set measure to use another.")
    drugs = table.text(drug)
    if len(lost := drugs[~drugs.isin(drugs[kept])].dropna().unique()):
        account.warn(f"left out {listing(lost)}, for which it gives no {measure}.")
    if unit_in(column) and not unit_in(measure):
        measure += f" ({unit_in(column)})"
    table = table.only(kept).without({measure} - {column})
    return table.holding(table.cells.rename(columns={column: measure})), measure


def _names_measures(column: pd.Series, wanted: str | None) -> bool:
    levels = _sample(column)
    known = [direction_of(level, whole_words=True) is not None for level in levels]
    if re.fullmatch(METRIC, plain(column.name)):
        return any(known) or (wanted is not None and plain(wanted) in map(plain, levels))
    return all(known) and all(len(level.split()) < 3 for level in levels)


def qualify(cells: pd.Series, beside: Table, drugs: np.ndarray) -> tuple[pd.DataFrame, str | None, list[str]]:
    """The readings of these cells; their one unit, if known; and the columns `beside` that had a say."""
    measure = str(cells.name)
    unit = unit_in(measure)
    readings = as_readings(cells)
    if readings["word"].notna().any() and (within := as_text(cells).str.extract(_WITH_UNIT))[1].notna().any():
        readings = as_readings(within[0].fillna(cells))
        units = within[1].fillna(unit) if unit else within[1]
        unit = _to_one_unit(readings, units.rename(measure), measure, drugs, beside.account)
    ours = [name for name in beside.cells if not _is_of_another(name, measure, beside)]
    used = []
    for name in ours:
        if (sides := _sides(beside[name], beside.account)) is not None:
            readings["censored"] = readings["censored"].where(readings["censored"] != 0, sides)
            used.append(name)
    molar = [name for name in ours if _all(beside[name], _is_molar)]
    named = [name for name in ours if _UNITS.fullmatch(plain(name)) and beside.text(name).notna().any()]
    for name in (named or molar)[:1]:
        # Beside a share or an area, a molar unit is the dose's.
        if is_concentration(measure) or direction_of(measure) is None or name not in molar:
            unit = _to_one_unit(readings, beside[name], measure, drugs, beside.account)
        used.append(name)
    return readings, unit, used


def as_readings(cells: pd.Series) -> pd.DataFrame:
    """Each cell's value, its censoring, and its word if it holds one."""
    values, censored, words = as_bounds(cells)
    codes = np.full(len(cells), -1, np.int32)
    codes[words], texts = pd.factorize(cells[words].astype(str))
    return pd.DataFrame(
        {"value": values, "censored": censored, "word": pd.Categorical.from_codes(codes, texts)}
    )


def _is_of_another(name: str, measure: str, table: Table) -> bool:
    """As time_unit is, or EC50_relation beside IC50."""
    stem = _SAYS_RELATION.sub("", _UNITS.sub(r"\1", plain(name)))
    if not stem or stem == plain(name) or stem in plain(measure):
        return False
    if stem.startswith("conc"):
        return any(not _UNITS.fullmatch(plain(other)) for other in table.matching("(conc|dose).*"))
    is_known = direction_of(stem) is not None or stem in ("maxconc", "minconc", "maxdose")
    return bool(is_known or CONDITIONS.fullmatch(stem) or table.named(stem, f"{stem}value"))


def _sample(column: pd.Series) -> list[str]:
    """The different cells among some from all over a column, which spares a look at each."""
    if not len(some := column.iloc[:: len(column) // 1000 + 1].dropna()):
        some = column.dropna()
    return as_text(some.drop_duplicates().iloc[:50]).dropna().tolist()


def _all(column: pd.Series, test: Callable[[str], object]) -> bool:
    levels = _sample(column) if column.dtype.kind == "O" else []
    return bool(levels) and all(map(test, levels))


def _is_molar(text: str) -> bool:
    return len(plain(text)) > 1 and unit_in(text) is not None and bool(re.fullmatch(r"\D{1,12}", text))


def _side(text: str) -> int | None:
    cell = text.strip("'\" ").casefold()
    return next((side for side, pattern in _RELATIONS.items() if re.fullmatch(pattern, cell)), None)


def _sides(column: pd.Series, account: Account) -> np.ndarray | None:
    """The censoring that a column of relations gives, or None if it is none."""
    name = column.name
    if not _SAYS_RELATION.search(plain(name)) and not _all(
        column, lambda cell: _side(cell) is not None and not plain(cell)
    ):
        return None
    codes, levels = pd.factorize(as_text(column))
    sides = [_side(text) for text in levels]
    says_censored = "censor" in plain(name)
    if None in sides and says_censored:
        sides = [_FLAGS.get(text.casefold(), _side(text)) for text in levels]
        if 1 in sides and -1 not in sides:
            account.warn(
                f"assumed that the truth is above the values that {name} marks. If it is below some, write > "
                "and < in that column."
            )
    if None in sides and (any(sides) or says_censored):
        raise account.error(
            f"{name} holds {levels[sides.index(None)]!r}, which is no relation. Write =, > or < there, or "
            "remove the column."
        )
    return None if None in sides else np.array([*sides, 0], np.int8)[codes]


def _to_one_unit(
    readings: pd.DataFrame, cells: pd.Series, measure: str, drugs: np.ndarray, account: Account
) -> str | None:
    """Convert the readings' values to µM if these cells mix molar units. Gives the unit that they have."""
    values = readings["value"].to_numpy()
    written = as_text(cells).where(~np.isnan(values))
    units = written.map(
        {
            text: unit_in(text) or re.sub(r"\s", "", text).casefold().replace("μ", "u")
            for text in written.dropna().unique()
        }
    )
    if len(levels := units.dropna().unique()) < 2:
        return levels[0] if len(levels) else unit_in(measure)
    molar = {level: micromolars(level) for level in levels if unit_in(level)}
    base = log_base(measure)
    if len(molar) > 1 and (base is None or not np.isnan(base)):
        is_molar = units.isin(list(molar)).to_numpy()
        if base is None and (values[is_molar] < 0).any():
            raise account.error(
                f"{cells.name} mixes {listing(levels)}, but {measure} has negative values. If they are "
                "logarithms, say which in its name, as in ln_IC50 or log10_IC50."
            )
        factors = units.map(molar).fillna(1.0).to_numpy(float)
        sign = -1 if direction_of(measure) else 1
        readings["value"] = (
            values * factors if base is None else values + sign * np.log(factors) / np.log(base)
        )
        account.note(f"put the values in µM, as {cells.name} mixes {listing(molar)}.")
        units = units.mask(is_molar, "µM")
    units = units.fillna("an empty cell").where(~np.isnan(values))
    if (mixed := units.groupby(drugs).transform("nunique") > 1).any():
        raise account.error(
            f"{cells.name} gives one drug's {measure} in units that cannot be converted: "
            f"{listing(units[mixed].dropna().unique())}. Put each drug's values in one unit."
        )
    return units.dropna().iloc[0] if units.nunique() == 1 else "several units"
