"""A table with a row per line: finding its IDs, or turning it if the lines run across the top."""

import re
from collections.abc import Collection
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayes_fmmr.data.account import Account, count, listing
from bayes_fmmr.data.alterations import holds_calls
from bayes_fmmr.data.labels import AVERAGE_THEM, columns_named
from bayes_fmmr.data.matching import PANEL, match
from bayes_fmmr.data.values import as_bounds, as_text, text_columns
from bayes_fmmr.io.layouts import ALL_TISSUES, GENE_DETAILS, LINES
from bayes_fmmr.io.table import CODE, Table

_FRACTION = r"-?\d*[.,]\d+"
_GDSC_LINE = re.compile(r"(?:DATA\.|X)(\d+)(?:\.\d+)?")  # DATA.906826, R's X906826, and repeats DATA.906826.1
_PUBLIC_LINE = re.compile(r"DATA\.\d+(\.\d+)?|ACH[-.]\d{6}|SIDM\d{5}")


@dataclass(frozen=True, eq=False)
class Rows:
    """A table's rows, each of a line."""

    account: Account
    ids: pd.DataFrame  # as text, a column per system, the best first
    values: pd.DataFrame
    annotation: pd.DataFrame  # what describes the lines without being a value, such as their tissues
    listed: bool = False  # whether they come from a list of alterations, where what is not listed is 0
    ordered: bool = True  # whether the file gave the lines an order

    @property
    def lines(self) -> pd.Series:
        return self.ids.iloc[:, 0]

    def take(self, rows: np.ndarray | pd.Series) -> "Rows":
        rows = np.asarray(rows)
        return Rows(self.account, self.ids.iloc[rows], self.values.iloc[rows], self.annotation.iloc[rows])


def split_ids(table: Table, columns: list[str]) -> Rows:
    """Take the IDs from these columns, or without any from the first column that can hold them."""
    corner = table.cells.columns[0]
    first = as_text(table.cells.iloc[:, 0]) if corner in ("", "X", "index") or not columns else None
    is_numbering = corner in ("", "X", "index") and all(map(str.isdigit, first.dropna()))  # type: ignore[union-attr]
    ids = {name: table.text(name) for name in columns or _unnamed_ids(table, first, is_numbering)}
    used = table.cells.columns.isin([*ids, *(tissues := table.named(*table.layout.tissues))])
    if not ids or (corner == "" and not is_numbering):
        ids[corner] = first
    elif is_numbering and not used[0]:
        table.account.note("left out the first column, which numbers the rows.")
    used[0] |= is_numbering or corner in ids
    # The user's word decides. Otherwise the best system is the first that names every row.
    given = table.find(table.options.line_column)
    best, *others = sorted(ids, key=lambda name: (name != given, ids[name].isna().sum()))
    if ids[best].isna().all():
        raise table.account.error(f"the column of line IDs, {best!r}, is empty. Fill it in.")
    for other in others if best != given and ids[best].hasnans else ():
        # A row that lacks it takes the ID of its line's other rows, or else its next ID.
        systems = ids[best].groupby(ids[other])
        known = systems.transform("first").where(systems.transform("nunique") == 1, ids[other])
        ids[best] = ids[best].where(ids[best].notna(), known)
    frame = pd.DataFrame({name: ids[name] for name in (best, *others)}, dtype=object)
    rows = Rows(table.account, frame, table.cells.loc[:, ~used], table.cells[tissues])
    if rows.lines.hasnans:
        table.account.warn(f"dropped {count(rows.lines.isna().sum(), 'row')} without a line ID.")
        rows = rows.take(rows.lines.notna())
    return rows


def _unnamed_ids(table: Table, first: pd.Series, is_numbering: bool) -> list[str]:
    """The column of IDs where no name shows it and it is not the first."""

    def is_label(column: pd.Series) -> bool:
        return bool(column.nunique() > 0.9 * len(column) and column.str.fullmatch(_FRACTION).mean() < 0.5)

    counts = is_numbering and first.tolist() in ([*map(str, range(n, n + len(first)))] for n in (0, 1))
    for place in text_columns(table.cells) if counts or not is_label(first) else ():
        if place and is_label(as_text(table.cells.iloc[:, place])):
            return [table.cells.columns[place]]
    if first.str.fullmatch(_FRACTION).mean() > 0.5:
        raise table.account.error(
            f"has no column of line IDs: its first, {first.name!r}, holds measurements. "
            "Put the IDs first, or name their column with line_column."
        )
    return []


def one_row_each(rows: Rows, average: bool, remedy: str = "") -> Rows:
    """Drop rows that were pasted twice. Different rows of one line are refused, unless to be averaged."""
    repeated = rows.lines.duplicated(keep=False).to_numpy()
    if not repeated.any():
        return rows
    kept = ~repeated
    kept[repeated] = ~pd.DataFrame(
        np.column_stack([rows.lines[repeated], rows.values[repeated]])
    ).duplicated()
    lines = rows.lines[kept]
    if lines.is_unique:
        rows.account.note(f"dropped {count(np.sum(~kept), 'row')} that repeated another exactly.")
        return rows.take(kept)
    if not average:
        names = listing(lines[lines.duplicated()].unique())
        raise rows.account.error(
            f"has the same line more than once, with different values: {names}. {AVERAGE_THEM}{remedy}"
        )
    return rows


def without_codes(values: pd.DataFrame, account: Account) -> pd.DataFrame:
    """Leave out the columns of numbers that are IDs, by their name or because cells list several."""
    named = {place for place, name in enumerate(values.columns.tolist()) if CODE.search(name)}
    codes = []
    for place in sorted(named.union(text_columns(values)[:60])):
        cells = as_text(values.iloc[:, place]).dropna()
        if len(cells) and cells.str.fullmatch(r"\d+([,;|] ?\d+)*").all():
            is_list = cells.str.fullmatch(r"\d{4,}([,;|] ?\d{4,})+").any()
            if is_list or (place in named and cells.nunique() > len(cells) / 2):
                codes.append(values.columns[place])
    if codes:
        account.warn(f"left out {listing(codes)}, which holds IDs, not measurements.")
    return values.drop(columns=codes) if codes else values


def header_lines(table: Table) -> list[str]:
    """The column names, read as IDs of lines."""
    names = table.cells.columns.tolist()
    matches = list(map(_GDSC_LINE.fullmatch, names))
    if sum(map(bool, matches)) < len(matches) / 2:
        return names
    return [found[1] if found else name for found, name in zip(matches, names, strict=True)]


def possible_lines(tables: list[Table], guess: bool = True) -> set[str]:
    """Whatever in these tables is named as an ID of a line, or with `guess` may be one."""
    labels: set[str] = set()
    for table in tables:
        columns = [table[name] for name in table.line_ids]
        if guess and not columns:
            columns = [table.cells.iloc[:, 0], pd.Series(header_lines(table)[1:])]
        columns += [table.stacked[name].iloc[1:] for name in columns_named(table.stacked.columns, LINES)]
        labels.update(*(as_text(column).dropna() for column in columns))
    return labels


def lines_in_header(table: Table, known: Collection[str], row_names: Collection[str] = ()) -> bool:
    """Whether a table without a column of line IDs has its lines across the top."""
    if columns_named(table.stacked.columns, LINES):
        return True
    sides = [pd.Index(header_lines(table)), pd.Index(as_text(table.cells.iloc[:, 0]).dropna())]
    across, down = (side.isin(known).sum() for side in sides)
    if max(across, down) < len(known) / 2:
        across, down = (np.sum(match(side.unique(), pd.Index(list(known)))[0] >= 0) for side in sides)
    if across != down:
        return bool(across > down)
    names = table.cells.columns
    n_public = sum(bool(_PUBLIC_LINE.fullmatch(name) or PANEL.match(name)) for name in names)
    return bool(table.described) or names[0] in table.named(*row_names) or n_public >= len(names) / 2


def turned(table: Table, labels: list[str], noun: str, known: Collection[str], calls: bool = False) -> Rows:
    """From a row per `noun` and a column per line. With `calls`, those columns hold words."""
    columns = table.cells.columns
    names = pd.Index(header_lines(table), dtype=object)
    is_line = names.isin(known)
    skipped = columns.isin([*labels, *table.described, ""]) | (
        columns.isin(table.matching(GENE_DETAILS)) & ~is_line
    )
    for place in text_columns(table.cells):
        column = table.cells.iloc[:, place]
        if calls:
            skipped[place] |= not (is_line[place] or column.isna().all() or holds_calls(column, answers=True))
        else:  # a stray word is an error in a line's column, and elsewhere shows annotation such as 1, 7, X
            is_foreign = is_line.any() and not is_line[place]
            skipped[place] |= table.words[place] or (is_foreign and as_bounds(column)[2].any())
    if skipped.all():
        raise table.account.error(f"has a row per {noun}, but no column of numbers. Add one per line.")
    table.account.note(f"read a row per {noun} and a column per line.")
    if others := [name for name in columns[skipped] if name not in labels]:
        table.account.note(f"left out the annotation in {listing(others)}.")
    above = table.stacked.reindex(columns[~skipped]).reset_index(drop=True)
    lines = pd.Series(names[~skipped], dtype=object)
    ids = {name: as_text(above[name]) for name in columns_named(above.columns, (*LINES, "cellid"))}
    system = next((name for name in ids if ids[name].equals(lines)), "line")
    ids = {system: lines} | {name: ids[name] for name in ids if name != system}
    values = table.cells.loc[:, ~skipped].T.reset_index(drop=True)
    tissues = above[columns_named(above.columns, ALL_TISSUES)]
    return Rows(table.account, pd.DataFrame(ids, dtype=object), values, tissues)
