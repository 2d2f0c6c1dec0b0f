"""Any supported file as a table with named columns, before anything is known of what it holds."""

import io
import os
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet
from python_calamine import CalamineError, CalamineWorkbook

from bayes_fmmr.data.account import Account, count, listing, suggestion
from bayes_fmmr.data.labels import DRUG_IDS, DRUG_NAMES, GENES, LINE_IDS, key, plain
from bayes_fmmr.data.limits import check_size
from bayes_fmmr.errors import InputError
from bayes_fmmr.files import PathLike
from bayes_fmmr.tables.cells import to_frame
from bayes_fmmr.tables.decode import PARQUET, WORKBOOKS, as_utf8, read_bytes
from bayes_fmmr.tables.grid import Grid, parse_rows, parse_text

Source: TypeAlias = PathLike | pd.DataFrame


@dataclass(frozen=True)
class Table:
    """Cells under their header, with rows numbered from 0. A column without a name is called ''."""

    name: str
    cells: pd.DataFrame
    spelled: dict[str, str]  # the columns by their plain names

    @classmethod
    def of(cls, name: str, cells: pd.DataFrame) -> "Table":
        return cls(name, cells, {plain(column): column for column in reversed(cells.columns.tolist())})

    def named(self, names: Iterable[str]) -> list[str]:
        """The columns that have one of these plain names, in the order of the names."""
        return [self.spelled[name] for name in names if name in self.spelled]

    def find(self, wanted: str | None) -> str | None:
        """The column that a user means, in any letter case."""
        if wanted is None or wanted in self.cells.columns:
            return wanted
        return self.spelled.get(plain(wanted)) if plain(wanted) else None

    def require(self, wanted: str, option: str) -> str:
        found = self.find(wanted)
        if found is None:
            hint = suggestion(wanted, self.cells.columns)
            raise InputError(f"{option} names {wanted!r}, which is not a column of {self.name}. {hint}")
        return found

    def column(self, name: str) -> pd.Series:
        if not isinstance(self.cells.columns.get_loc(name), int):
            raise InputError(f"{self.name} has the column {name!r} more than once. Keep one, or rename them.")
        return self.cells[name]


@dataclass(frozen=True)
class Reader:
    """The options that hold for every file of one call, and its account."""

    account: Account
    encoding: str | None = None
    decimal: str | None = None
    line_column: str | None = None
    drug_column: str | None = None

    def __post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise InputError(f"decimal must be '.' or ',', not {self.decimal!r}.")

    def read(self, source: Source, role: str) -> Table:
        """`role` names a DataFrame in messages. A sheet of a workbook is given as `book.xlsx#sheet`."""
        if isinstance(source, pd.DataFrame):
            return self._finish(role, _without_index(source))
        if not isinstance(source, str | os.PathLike):
            raise InputError(f"{role} must be a file name or a DataFrame, not {type(source).__name__}.")
        path, sheet = split_sheet(source)
        name = path.name if sheet is None else f"{path.name}#{sheet}"
        content = read_bytes(path)
        if content.startswith(WORKBOOKS):
            grid = parse_rows(_sheet_rows(content, sheet, path.name), name, self.account)
        elif sheet is not None:
            raise InputError(
                f"{path.name} is not a workbook, so it has no sheet {sheet!r}. Give its name alone."
            )
        elif content.startswith(PARQUET) and (content.endswith(PARQUET) or b"\x00" in content):
            return self._finish(name, _without_index(_read_parquet(content, name)))
        else:
            grid = parse_text(as_utf8(content, self.encoding, name, self.account), name, self.account)
        del content
        return self._finish(name, to_frame(grid, self._labels(grid), self.decimal, name, self.account))

    def _labels(self, grid: Grid) -> set[int]:
        """The columns where 007 is not 7."""
        lines = {*LINE_IDS, plain(self.line_column or "line")}
        others = {*DRUG_IDS, *DRUG_NAMES, *GENES, plain(self.drug_column or "drug")}
        names = [plain(name) for name in grid.header]
        places = {place for place, name in enumerate(names) if name in lines or name in others}
        if lines.isdisjoint(names):
            first = next((p for p, column in enumerate(grid.columns) if column.null_count < len(column)), 0)
            places.add(first)
        return places

    def _finish(self, name: str, cells: pd.DataFrame) -> Table:
        cells = cells.set_axis(
            pd.Index([_name(column) for column in cells.columns.tolist()], dtype=object), axis=1
        )
        blank = [p for p in np.flatnonzero(cells.columns == "") if cells.iloc[:, p].isna().all()]
        if blank:
            cells = cells.iloc[:, np.delete(np.arange(cells.shape[1]), blank)]
        if cells.shape[1] and cells.iloc[:, 0].hasnans:
            cells = cells.dropna(how="all")
        if not len(cells) or cells.shape[1] < 2:
            raise InputError(
                f"{name} has {count(cells, 'row')} and {count(cells.columns, 'column')} under its "
                "header. Give a "
                "column of line IDs and at least one of values, separated by commas, tabs or semicolons."
            )
        return Table.of(name, cells.reset_index(drop=True))


def split_sheet(source: PathLike) -> tuple[Path, str | None]:
    path = Path(os.path.expanduser(source))
    book, mark, sheet = str(path).rpartition("#")
    return (Path(book), sheet) if mark and not os.path.exists(path) and os.path.isfile(book) else (path, None)


def _name(column: Any) -> str:
    name = key(column)
    return "" if name.startswith("Unnamed: ") else name


def _without_index(frame: pd.DataFrame) -> pd.DataFrame:
    if frame.index.name is None and frame.index.equals(pd.RangeIndex(len(frame))):
        return frame
    labels = frame.index.to_frame(index=False).set_axis([name or "" for name in frame.index.names], axis=1)
    labels = labels.loc[:, ~labels.columns.isin(frame.columns)]
    return pd.concat([labels, frame.reset_index(drop=True)], axis=1)


def _read_parquet(content: bytes, source: str) -> pd.DataFrame:
    try:
        file = pyarrow.parquet.ParquetFile(pa.BufferReader(content))
        check_size(file.metadata.num_rows, file.metadata.num_columns, source)
        return file.read().to_pandas()
    except (pa.ArrowException, OSError) as error:
        raise InputError(
            f"{source} is a damaged Parquet file ({error}). Download or save it again."
        ) from None


def _sheet_rows(content: bytes, wanted: str | None, source: str) -> list[list[str]]:
    try:
        book = CalamineWorkbook.from_filelike(io.BytesIO(content))
        names = [name for name in book.sheet_names if wanted is None or name.casefold() == wanted.casefold()]
        if not names:
            raise InputError(f"{source} has no sheet {wanted!r}. {suggestion(wanted, book.sheet_names)}")
        sheets = [book.get_sheet_by_name(name) for name in names]
    except CalamineError as error:
        raise InputError(
            f"{source} cannot be opened as a workbook ({error}). Save it again as xlsx or CSV."
        ) from None
    tables = [sheet for sheet in sheets if sheet.height > 1 and sheet.width > 1] or sheets[:1]
    if len(tables) > 1:
        raise InputError(
            f"{source} has a table on each of the sheets {listing([sheet.name for sheet in tables])}. "
            f"Name one, as in '{source}#{tables[0].name}'."
        )
    check_size(tables[0].height, tables[0].width, source)
    return [
        [str(cell).removesuffix(".0") if isinstance(cell, float) else str(cell) for cell in row]
        for row in tables[0].to_python()
    ]
