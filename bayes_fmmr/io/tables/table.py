"""Any supported file as a table with named columns, before anything is known of what it holds."""

import os
import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from bayes_fmmr.data.account import Account, count, listing
from bayes_fmmr.data.labels import key
from bayes_fmmr.errors import InputError
from bayes_fmmr.io.tables.cells import to_frame
from bayes_fmmr.io.tables.files import WORKBOOKS, as_utf8, check_text_size, read_bytes, read_typed, sheet_rows
from bayes_fmmr.io.tables.formats import parse_gct, parse_geo
from bayes_fmmr.io.tables.grid import Grid, parse_rows, parse_text
from bayes_fmmr.system.files import PathLike

Source: TypeAlias = PathLike | pd.DataFrame
_SUMMARY = re.compile(r"(?i)((grand )?totals?|sum|mean|average|median):?")


@dataclass(frozen=True)
class Table:
    """Cells under their header, with rows numbered from 0. A column without a name is called ''."""

    name: str
    cells: pd.DataFrame
    # The header's further rows, each under its first cell; as many columns as `cells`.
    stacked: pd.DataFrame | None = None
    format: str = ""  # if the file declares one
    described: tuple[str, ...] = ()  # the columns that, by the format, describe the rows
    spanned: bool = False  # whether names stood once over several columns, which then are replicates


def read_table(
    source: Source,
    role: str,
    account: Account,
    labels: Callable[[Grid], set[int]] = lambda grid: {0},
    encoding: str | None = None,
    decimal: str | None = None,
) -> Table:
    """`role` names a frame in messages. A sheet of a workbook is given as `book.xlsx#sheet`.

    `labels` gives the places of the columns that are kept as text, where 007 is not 7.
    """
    if isinstance(source, pd.DataFrame):
        return _finish(Table(role, _without_index(source)), account)
    path, sheet = split_sheet(source)
    name = path.name if sheet is None else f"{path.name}#{sheet}"
    content = read_bytes(path)
    if content.startswith(WORKBOOKS):
        grid = parse_rows(sheet_rows(content, sheet, path.name), name, account)
    elif sheet is not None:
        raise InputError(f"{path.name} is not a workbook, so it has no sheet {sheet!r}. Give its name alone.")
    elif (frame := read_typed(content, name)) is not None:
        return _finish(Table(name, _without_index(frame)), account)
    else:
        content = as_utf8(content, encoding, name, account)
        check_text_size(content, name)
        grid = (
            parse_gct(content, name, account)
            or parse_geo(content, name, account)
            or parse_text(content, name, account)
        )
    del content
    cells = to_frame(grid, labels(grid) | set(range(grid.n_described)), decimal, name, account)
    stacked = None
    if grid.stacked:
        names = [row[0].strip() for row in grid.stacked]
        # One row alone may be a line whose measurements all failed.
        (account.note if grid.format or len(names) > 1 else account.warn)(
            f"{name}: took {count(names, 'row')} under the header to describe the columns ({listing(names)})."
        )
        stacked = pd.DataFrame(grid.stacked, names, dtype=object).reindex(columns=range(cells.shape[1]))
    if grid.spanned:
        account.note(f"{name}: took each name in the header for the columns below it, up to the next name.")
    described = tuple(map(_name, grid.header[: grid.n_described]))
    return _finish(Table(name, cells, stacked, grid.format, described, grid.spanned), account)


def _finish(table: Table, account: Account) -> Table:
    names = pd.Index([_name(column) for column in table.cells.columns.tolist()], dtype=object)
    cells, stacked = table.cells.set_axis(names, axis=1), table.stacked
    if blank := [p for p in np.flatnonzero(names == "") if cells.iloc[:, p].isna().all()]:
        kept = np.delete(np.arange(len(names)), blank)
        cells, stacked = cells.iloc[:, kept], None if stacked is None else stacked.iloc[:, kept]
    if cells.shape[1] and cells.iloc[:, 0].hasnans:
        cells = cells.dropna(how="all")
    while cells.size and _SUMMARY.fullmatch(last := key(cells.iat[-1, 0])):
        if (cells.iloc[:-1, 0] == cells.iat[-1, 0]).any():
            break
        account.note(f"{table.name}: left out the last row, {last}, which sums up the others.")
        cells = cells.iloc[:-1]
    if not len(cells) or cells.shape[1] < 2:
        raise InputError(
            f"{table.name} has {count(cells, 'row')} and {count(cells.columns, 'column')} under its header. "
            "Give a column of line IDs and at least one of values, separated by commas, tabs or semicolons."
        )
    return replace(table, cells=cells.reset_index(drop=True), stacked=stacked)


def split_sheet(source: PathLike) -> tuple[Path, str | None]:
    path = Path(os.path.expanduser(source))
    text = str(path)
    # The names of the folder, the file and the sheet may all have a # of their own.
    marks = [] if os.path.exists(path) else [place for place, letter in enumerate(text) if letter == "#"]
    place = next((place for place in reversed(marks) if os.path.isfile(text[:place])), None)
    return (path, None) if place is None else (Path(text[:place]), text[place + 1 :])


def _name(column: Any) -> str:
    name = key(column)
    if "\n" in name:  # wrapped in its cell
        name = " ".join(name.split())
    return "" if name.startswith("Unnamed: ") else name


def _without_index(frame: pd.DataFrame) -> pd.DataFrame:
    if frame.index.name is None and frame.index.equals(pd.RangeIndex(len(frame))):
        return frame
    names = [name or (f"level_{level}" if level else "") for level, name in enumerate(frame.index.names)]
    labels = frame.index.to_frame(index=False).set_axis(names, axis=1)
    labels = labels.loc[:, ~labels.columns.isin(frame.columns)]
    return pd.concat([labels, frame.reset_index(drop=True)], axis=1)
