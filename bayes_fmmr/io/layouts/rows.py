"""A table with a row per line: finding its IDs, or turning it if the lines run across the top."""

from collections.abc import Collection
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from bayes_fmmr.data.account import Account, count, listing
from bayes_fmmr.data.alterations import holds_calls
from bayes_fmmr.data.labels import AVERAGE_THEM, LINE_IDS, columns_named, plain
from bayes_fmmr.data.matching import PANEL, respelled
from bayes_fmmr.data.values import as_bounds, as_text, holds_words, text_columns
from bayes_fmmr.errors import InputError
from bayes_fmmr.io.layouts.known import ALL_TISSUES, GDSC_LINE, GENE_DETAILS, PUBLIC_LINE
from bayes_fmmr.io.layouts.sheet import Reader, Sheet

_FRACTION = r"-?\d*[.,]\d+"


@dataclass(frozen=True, eq=False)
class Rows:
    """A table with lines in its rows: their IDs as text, one column per ID system, and all else."""

    name: str
    ids: pd.DataFrame
    values: pd.DataFrame
    tissues: pd.DataFrame | None = None  # columns of tissues that are not among the values

    def take(self, rows: np.ndarray) -> "Rows":
        tissues = None if self.tissues is None else self.tissues.iloc[rows]
        return Rows(self.name, self.ids.iloc[rows], self.values.iloc[rows], tissues)


def split_ids(sheet: Sheet, columns: list[str], account: Account) -> Rows:
    """Take the IDs from these columns, or without any from the first column that can hold them."""
    cells = sheet.cells
    first = as_text(cells.iloc[:, 0])
    numbering = cells.columns[0] in ("", "X", "index") and first.dropna().str.fullmatch(r"\d+").all()
    columns = columns or _unnamed_ids(sheet, first, numbering)
    ids = {name: as_text(sheet.column(name)) for name in columns}
    used = cells.columns.isin(columns)
    if not ids or (not used[0] and cells.columns[0] == "" and not numbering):
        ids[cells.columns[0]], used[0] = first, True
    elif numbering and not used[0]:
        account.note(f"{sheet.name}: left out the first column, which numbers the rows.")
        used[0] = True
    # The user's word decides. Otherwise the best system is the first that names every row.
    given = sheet.find(sheet.line_column)
    order = sorted(ids, key=lambda name: (name != given, ids[name].isna().sum()))
    if ids[order[0]].isna().all():
        raise InputError(f"{sheet.name}: the column of line IDs, {order[0]!r}, is empty. Fill it in.")
    if order[0] != given:
        ids[order[0]] = _completed([ids[name] for name in order])
    tissues = sheet.named(sheet.layout.tissues)[:1] if sheet.layout.name else []
    rows = Rows(
        sheet.name,
        pd.DataFrame({name: ids[name] for name in order}, dtype=object),
        cells.loc[:, ~used],
        cells[tissues] if tissues else None,
    )
    unnamed = rows.ids.iloc[:, 0].isna().to_numpy()
    if unnamed.any():
        account.warn(f"{sheet.name}: dropped {count(unnamed.sum(), 'row')} without a line ID.")
        rows = rows.take(np.flatnonzero(~unnamed))
    return rows


def _unnamed_ids(sheet: Sheet, first: pd.Series, numbering: bool) -> list[str]:
    """The column of IDs where no name shows it and it is not the first."""
    cells = sheet.cells
    texts = [cells.columns[p] for p in text_columns(cells) if p and _is_label(as_text(cells.iloc[:, p]))]
    counted = numbering and first.tolist() in ([*map(str, range(s, s + len(first)))] for s in (0, 1))
    if (counted or not _is_label(first)) and texts:
        return texts[:1]
    if first.str.fullmatch(_FRACTION).mean() > 0.5:
        raise InputError(
            f"{sheet.name} has no column of line IDs: its first, {cells.columns[0]!r}, holds measurements. "
            "Put the IDs first, or name their column with line_column."
        )
    return []


def _is_label(column: pd.Series) -> bool:
    return bool(column.nunique() > 0.9 * len(column) and column.str.fullmatch(_FRACTION).mean() < 0.5)


def _completed(systems: list[pd.Series]) -> pd.Series:
    """The first system. A row that lacks it takes the ID of its line's other rows, or its next ID."""
    best = systems[0]
    for other in systems[1:] if best.hasnans else ():
        pairs = pd.DataFrame({"other": other, "best": best}).dropna().drop_duplicates()
        known = other.map(pairs.drop_duplicates("other", keep=False).set_index("other")["best"])
        best = best.where(best.notna(), known.where(known.notna(), other))
    return best


def one_row_each(rows: Rows, reader: Reader, remedy: str = "") -> Rows:
    """Drop rows that were pasted twice. Different rows of one line are refused, unless to be averaged."""
    lines = rows.ids.iloc[:, 0]
    if lines.is_unique:
        return rows
    repeated = lines.duplicated(keep=False).to_numpy()
    compared = [frame[repeated].reset_index(drop=True) for frame in (lines, rows.values)]
    kept = np.ones(len(lines), bool)
    kept[repeated] = ~pd.concat(compared, axis=1, ignore_index=True).duplicated()
    if not lines[kept].is_unique:
        if reader.average_replicates:
            return rows
        names = lines[kept][lines[kept].duplicated()].unique()
        raise InputError(
            f"{rows.name} has the same line more than once, with different values: {listing(names)}. "
            f"{AVERAGE_THEM}{remedy}"
        )
    reader.account.note(f"{rows.name}: dropped {count(np.sum(~kept), 'row')} that repeated another exactly.")
    return rows.take(np.flatnonzero(kept))


def header_lines(sheet: Sheet) -> list[str]:
    """The column names, read as IDs of lines."""
    names = sheet.cells.columns.tolist()
    matches = [GDSC_LINE.fullmatch(name) for name in names]
    if sum(map(bool, matches)) < len(matches) / 2:
        return names
    return [match[1] if match else name for match, name in zip(matches, names, strict=True)]


def lines_in_header(sheet: Sheet, known: Collection[str], row_names: Collection[str]) -> bool:
    """Whether a table without a column of line IDs has its lines across the top."""
    if sheet.stacked is not None and columns_named(sheet.stacked.index, LINE_IDS):
        return True
    sides = header_lines(sheet), as_text(sheet.cells.iloc[:, 0]).dropna().tolist()
    across, down = (sum(name in known for name in side) for side in sides)
    if max(across, down) < len(known) / 2:
        across, down = (
            len({*respelled(set(side), known), *(n for n in side if n in known)}) for side in sides
        )
    if across != down:
        return across > down
    public = sum(bool(PUBLIC_LINE.fullmatch(name) or PANEL.match(name)) for name in sheet.cells.columns)
    named = sheet.cells.columns[0] in sheet.named(row_names)
    return bool(sheet.format) or named or public >= sheet.cells.shape[1] / 2


def split_across(
    sheet: Sheet, labels: list[str], noun: str, known: Collection[str], account: Account, calls: bool = False
) -> tuple[Rows, pd.DataFrame]:
    """Of a table with a row per `noun` and a column per line: the lines, and their columns as they stand.

    With `calls`, those columns hold words.
    """
    cells, names = sheet.cells, np.array(header_lines(sheet), object)
    skipped = cells.columns.isin([*labels, *sheet.described, ""])
    is_line = np.array([name in known for name in names])
    details = {sheet.spelled[name] for name in sheet.spelled if GENE_DETAILS.fullmatch(name)}
    skipped |= cells.columns.isin(list(details)) & ~is_line
    for place in text_columns(cells):
        # A stray word is an error in a line's column, and elsewhere shows annotation such as 1, 7, X.
        column = cells.iloc[:, place]
        foreign = is_line.any() and not is_line[place]
        if calls:
            skipped[place] |= not (is_line[place] or column.isna().all() or holds_calls(column, answers=True))
        else:
            skipped[place] |= holds_words(column) or (foreign and as_bounds(column)[2].any())
    if skipped.all():
        raise InputError(f"{sheet.name} has a row per {noun}, but no column of numbers. Add one per line.")
    others = [name for name in cells.columns[skipped] if name not in labels]
    account.note(
        f"{sheet.name}: read a row per {noun} and a column per line"
        + (f", leaving out the annotation in {listing(others)}." if others else ".")
    )
    rows = Rows(sheet.name, pd.DataFrame({"line": names[~skipped]}, dtype=object), pd.DataFrame())
    if sheet.stacked is not None:
        above = sheet.stacked.loc[~sheet.stacked.index.duplicated(), ~skipped].T.reset_index(drop=True)
        ids = {name: as_text(above[name]) for name in columns_named(above.columns, (*LINE_IDS, "cellid"))}
        if same := [name for name, column in ids.items() if column.equals(rows.ids["line"])]:
            ids = {same[0]: ids[same[0]]} | ids
        else:
            ids = {"line": rows.ids["line"]} | {name: ids[name] for name in ids if plain(name) != "line"}
        tissues = above[columns_named(above.columns, ALL_TISSUES)]
        rows = replace(rows, ids=pd.DataFrame(ids, dtype=object), tissues=tissues)
    return rows, cells.loc[:, ~skipped]
