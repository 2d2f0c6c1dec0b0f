"""A table with a row per line: finding its IDs, or turning it if the lines run across the top."""

import re
from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from bayes_fmmr.data.account import count, listing
from bayes_fmmr.data.alterations import holds_calls
from bayes_fmmr.data.labels import AVERAGE_THEM, columns_named
from bayes_fmmr.data.matching import PANEL, match
from bayes_fmmr.data.values import as_bounds, as_text, text_columns
from bayes_fmmr.io.layouts import ALL_TISSUES, GENE_DETAILS, LINES
from bayes_fmmr.io.table import CODE, Table

_FRACTION = r"-?\d*[.,]\d+"
_GDSC_LINE = re.compile(r"(?:DATA\.|X)(\d+)(?:\.\d+)?")  # DATA.906826, R's X906826, and repeats DATA.906826.1
_PUBLIC_LINE = re.compile(r"DATA\.\d+(\.\d+)?|ACH[-.]\d{6}|SIDM\d{5}")


@dataclass(frozen=True, eq=False, kw_only=True)
class Rows(Table):
    """A table whose rows are each of a line, with the IDs taken out of its cells."""

    ids: pd.DataFrame  # as text, a column per system, the best first
    annotation: pd.DataFrame  # what describes the lines without being a value, such as their tissues
    listed: bool = False  # whether they come from a list of alterations, where what is not listed is 0
    ordered: bool = True  # whether the file gave the lines an order

    @property
    def lines(self) -> pd.Series:
        return self.ids.iloc[:, 0]

    def only(self, rows: Any) -> Self:
        rows = np.asarray(rows)
        if rows.all():
            return self
        return replace(self, cells=self.cells[rows], ids=self.ids[rows], annotation=self.annotation[rows])

    def annotated(self, *columns: pd.DataFrame) -> Self:
        return replace(self, annotation=pd.concat([self.annotation, *columns], axis=1))

    def first_of_each(self) -> Self:
        return self.only(~self.lines.duplicated())


def as_rows(table: Table, cells: pd.DataFrame, ids: dict[str, pd.Series], annotation: pd.DataFrame) -> Rows:
    frame = pd.DataFrame(ids, dtype=object)
    return Rows(cells, table.account, table.options, table.layout, ids=frame, annotation=annotation)


def split_ids(table: Table, columns: list[str]) -> Rows:
    """Take the IDs from these columns, or without any from the first column that can hold them."""
    corner = table.cells.columns[0]
    first = as_text(table.cells.iloc[:, 0])
    is_numbering = corner in ("", "X", "index") and all(map(str.isdigit, first.dropna()))
    ids = {name: table.text(name) for name in columns or _unnamed_ids(table, first, is_numbering)}
    tissues = table.named(*table.layout.tissues)
    used = table.cells.columns.isin([*ids, *tissues])
    if not ids or (corner == "" and not is_numbering):
        ids[corner] = first
    elif is_numbering and not used[0]:
        table.account.note("left out the first column, which numbers the rows.")
    used[0] |= is_numbering or corner in ids
    # The user's word decides. Otherwise the best system is the first that names every row.
    given = table.find(table.options.line_column)
    best, *others = sorted(ids, key=lambda name: (name != given, ids[name].isna().sum()))
    lines = ids[best]
    if lines.isna().all():
        raise table.account.error(f"the column of line IDs, {best!r}, is empty. Fill it in.")
    if best != given and lines.hasnans:
        for other in others:  # a row that lacks it takes the ID of its line's other rows, or else its next ID
            by_other = lines.groupby(ids[other])
            known = by_other.transform("first").where(by_other.transform("nunique") == 1, ids[other])
            lines = lines.where(lines.notna(), known)
    if lines.hasnans:
        table.account.warn(f"dropped {count(lines.isna().sum(), 'row')} without a line ID.")
    ids = {best: lines} | {name: ids[name] for name in others}
    return as_rows(table, table.cells.loc[:, ~used], ids, table.cells[tissues]).only(lines.notna())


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


def one_row_each(rows: Rows, remedy: str = "") -> Rows:
    """Drop rows that were pasted twice. Different rows of one line are refused, unless to be averaged."""
    repeated = rows.lines.duplicated(keep=False).to_numpy()
    if not repeated.any():
        return rows
    kept = ~repeated
    copies = pd.DataFrame(np.column_stack([rows.lines[repeated], rows.cells[repeated]]))
    kept[repeated] = ~copies.duplicated()
    lines = rows.lines[kept]
    if lines.is_unique:
        rows.account.note(f"dropped {count(np.sum(~kept), 'row')} that repeated another exactly.")
        return rows.only(kept)
    if not rows.options.average_replicates:
        names = listing(lines[lines.duplicated()].unique())
        raise rows.account.error(
            f"has the same line more than once, with different values: {names}. {AVERAGE_THEM}{remedy}"
        )
    return rows


def without_codes(rows: Rows) -> Rows:
    """Leave out the columns of numbers that are IDs, by their name or because cells list several."""
    values = rows.cells
    named = {place for place, name in enumerate(values.columns.tolist()) if CODE.search(name)}
    codes = []
    for place in sorted(named.union(text_columns(values)[:60])):
        cells = as_text(values.iloc[:, place]).dropna()
        if len(cells) and cells.str.fullmatch(r"\d+([,;|] ?\d+)*").all():
            is_list = cells.str.fullmatch(r"\d{4,}([,;|] ?\d{4,})+").any()
            if is_list or (place in named and cells.nunique() > len(cells) / 2):
                codes.append(values.columns[place])
    if codes:
        rows.account.warn(f"left out {listing(codes)}, which holds IDs, not measurements.")
    return rows.without(codes)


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
    first = as_text(table.cells.iloc[:, 0]).dropna()
    sides = [pd.Index(labels, dtype=object) for labels in (header_lines(table), first)]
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
    skipped = columns.isin([*labels, *table.described, ""])
    skipped |= columns.isin(table.matching(GENE_DETAILS)) & ~is_line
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
    return as_rows(table, values, ids, above[columns_named(above.columns, ALL_TISSUES)])
