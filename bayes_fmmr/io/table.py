"""Any supported file or frame as a table with named columns, and with the layout that says what they are."""

import os
import re
from collections.abc import Collection, Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from bayes_fmmr.data.account import Account, count, listing, suggestion
from bayes_fmmr.data.frames import is_labelled, tissues_beside, to_pandas
from bayes_fmmr.data.labels import key, plain
from bayes_fmmr.data.pairing import by_line
from bayes_fmmr.data.sample_groups import grouping_columns
from bayes_fmmr.data.values import as_text, holds_words, text_columns
from bayes_fmmr.errors import InputError
from bayes_fmmr.io import files
from bayes_fmmr.io.grid import Grid, parse_rows, parse_text
from bayes_fmmr.io.layouts import CCLE, DEFAULT_ENTRY, DRUG_NAMES, GENE_DETAILS, Layout, recognise
from bayes_fmmr.io.numbers import to_frame

CODE = re.compile(r"^(?i:id)$|[\W_](?i:ids?)$|[a-z]I[Dd]s?$")  # Entrez_Gene_Id, PubMed IDs, GeneID
_SUMMARY = re.compile(r"(?i)((grand )?totals?|sum|mean|average|median):?")


@dataclass(frozen=True)
class Options:
    """Those of `read_screen` that hold for every table of one call."""

    encoding: str | None
    decimal: str | None
    line_column: str | None
    feature_measure: str | None
    average_replicates: bool
    normalise: bool
    keep_unlisted: bool
    add_tissue: bool
    drug_column: str | None = None
    sample_groups: list[str] | None = None
    doses: str = "area"

    def __post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise InputError(f"decimal must be '.' or ',', not {self.decimal!r}.")
        if self.doses not in ("area", "apart"):
            raise InputError(f"doses must be 'area' or 'apart', not {self.doses!r}.")


@dataclass(frozen=True, eq=False)
class Table:
    """Cells under their header. A column without a name is called ''."""

    cells: pd.DataFrame
    account: Account  # whose sentences are about this table
    options: Options
    layout: Layout
    stacked: pd.DataFrame = field(default_factory=pd.DataFrame)  # column x the header's further rows
    described: tuple[str, ...] = ()  # the columns that, by the file's format, describe the rows

    @property
    def name(self) -> str:
        return self.account.source

    @cached_property
    def spelled(self) -> dict[str, str]:
        """The columns by their plain names."""
        return {plain(name): name for name in reversed(self.cells.columns.tolist())}

    def __getitem__(self, name: str) -> pd.Series:
        if not isinstance(self.cells.columns.get_loc(name), int):
            raise self.account.error(f"has the column {name!r} more than once. Keep one, or rename them.")
        return self.cells[name]

    def text(self, name: str) -> pd.Series:
        return as_text(self[name])

    def named(self, *names: str) -> list[str]:
        """The columns that have one of these plain names, in the order of the names."""
        return list(dict.fromkeys(self.spelled[name] for name in names if name in self.spelled))

    def matching(self, pattern: str | re.Pattern[str]) -> list[str]:
        """The columns whose plain names match, in the table's order."""
        return [name for name in self.cells.columns.unique().tolist() if re.fullmatch(pattern, plain(name))]

    def find(self, wanted: str | None) -> str | None:
        """The column that a user means, in any letter case."""
        if wanted is None or wanted in self.cells.columns:
            return wanted
        return self.spelled.get(plain(wanted)) if plain(wanted) else None

    def require(self, wanted: str, option: str) -> str:
        if (found := self.find(wanted)) is None:
            hint = suggestion(wanted, self.cells.columns)
            raise InputError(f"{option} names {wanted!r}, which is not a column of {self.name}. {hint}")
        return found

    @cached_property
    def line_ids(self) -> list[str]:
        """The columns that hold IDs of lines, best first. A broad_id may name compounds instead."""
        given = self.find(self.options.line_column)
        named = [
            name
            for name in self.named(*self.layout.lines)
            if name not in (given, self.find(self.options.drug_column), *self.described)
            and not any(str(cell).startswith("BRD") for cell in self[name].dropna().iloc[:5])
        ]
        return named if given is None else [given, *named]

    @cached_property
    def texts(self) -> list[str]:
        """The columns whose type is not a number."""
        return self.cells.columns[text_columns(self.cells)].tolist()

    @cached_property
    def words(self) -> np.ndarray:
        """(column,) whether it holds words, rather than numbers among which some are mistyped or censored."""
        found = np.zeros(self.cells.shape[1], bool)
        for place in text_columns(self.cells):
            cells = self.cells.iloc[:, place].dropna()
            found[place] = holds_words(cells.iloc[:: len(cells) // 5000 + 1])
        return found

    @cached_property
    def groupings(self) -> list[str]:
        """The columns of patients, batches and the like, and those that the user names as such."""
        wanted = grouping_columns(self.cells, self.options.sample_groups or [])
        return list(dict.fromkeys(grouping_columns(self.cells) + wanted))

    def columns_of(self, known: Collection[str]) -> list[str]:
        """The columns of text of which a fifth or more are among the `known` labels."""
        columns = (self.cells.iloc[:, place] for place in text_columns(self.cells))
        return [column.name for column in columns if as_text(column).isin(known).mean() > 0.2]

    def holding(self, cells: pd.DataFrame) -> Self:
        return replace(self, cells=cells)

    def only(self, rows: Any) -> Self:
        return self if rows.all() else self.holding(self.cells[np.asarray(rows)])

    def without(self, names: Iterable[str]) -> Self:
        dropped = self.cells.columns.isin(list(names))
        return self.holding(self.cells.loc[:, ~dropped]) if dropped.any() else self


def read_table(source: Any, role: str, options: Options, account: Account) -> Table:
    """`role` names a frame in messages. A sheet of a workbook is given as `book.xlsx#sheet`."""
    if not isinstance(source, str | os.PathLike):
        return _from_frame(source, options, account.about(role))
    path, sheet = files.split_sheet(source)
    account = account.about(path.name if sheet is None else f"{path.name}#{sheet}")
    content = files.read_bytes(path, account)
    if content.startswith(files.WORKBOOKS):
        grid = parse_rows(files.sheet_rows(content, sheet, account), account)
    elif sheet is not None:
        raise account.error("the file is not a workbook, so it has no sheets. Give its name alone.")
    elif files.is_typed(content):
        return _from_frame(files.read_typed(content, account), options, account)
    else:
        grid = parse_text(files.as_utf8(content, options.encoding, account), account)
    del content
    return _from_grid(grid, options, account)


def _from_grid(grid: Grid, options: Options, account: Account) -> Table:
    header = grid.header
    above = {row[0].strip(): pd.Series(row, dtype=object) for row in reversed(header.stacked)}
    layout, names = recognise(list(map(_name, header.names)), above)
    labels = _label_places(grid, names, layout, options)
    cells = to_frame(grid, labels, options.decimal, account)
    cells.columns = pd.Index(names, dtype=object)
    stacked = pd.DataFrame(above, range(len(names))).set_axis(cells.columns)[~cells.columns.duplicated()]
    options = replace(options, average_replicates=options.average_replicates or header.spans)
    return _tidied(Table(cells, account, options, layout, stacked, tuple(names[: header.n_described])))


def _label_places(grid: Grid, names: list[str], layout: Layout, options: Options) -> set[int]:
    """The columns that hold no measurements, so that 007 is not 7 and 99001,99002 is no decimal."""
    spelled = list(map(plain, names))
    lines = {*layout.lines, plain(options.line_column or "line")}
    labels = {*lines, *layout.drug_ids, *DRUG_NAMES, *layout.genes, *layout.unused}
    labels |= {plain(options.drug_column or "drug")}
    if layout is CCLE:
        labels |= {"dosesum", "activitydatamedian", "activitydata"}
    if not set(layout.genes).isdisjoint(spelled):
        labels |= set(filter(GENE_DETAILS.fullmatch, spelled))
    places = {place for place, name in enumerate(spelled) if name in labels}
    places |= {place for place, name in enumerate(names[:60]) if CODE.search(name)}
    if lines.isdisjoint(spelled):
        places.add(next((p for p, column in enumerate(grid.columns) if column.null_count < len(column)), 0))
    return places | set(range(grid.header.n_described))


def _from_frame(source: Any, options: Options, account: Account) -> Table:
    """With the index among the columns, and the tissues of an AnnData."""
    if not is_labelled(source):
        raise account.error(f"must be a file name or a DataFrame, not {type(source).__name__}.")
    frame = to_pandas(source, "0")
    if isinstance(frame.index, pd.MultiIndex) and not any(frame.index.names):
        frame = by_line(frame, account.source)
    if (tissues := tissues_beside(source)) is not None and tissues.name not in frame.index.names:
        frame = frame.assign(**{str(tissues.name): tissues.to_numpy(object)})
    cells = frame.reset_index(drop=True)
    if frame.index.name is not None or not frame.index.equals(cells.index):
        levels = [name or (f"level_{level}" if level else "") for level, name in enumerate(frame.index.names)]
        labels = frame.index.to_frame(index=False).set_axis(levels, axis=1)
        cells = pd.concat([labels.loc[:, ~labels.columns.isin(frame.columns)], cells], axis=1)
    layout, names = recognise(list(map(_name, cells.columns.tolist())), ())
    cells.columns = pd.Index(names, dtype=object)
    return _tidied(Table(cells, account, options, layout))


def _name(column: Any) -> str:
    name = key(column)
    if "\n" in name:  # wrapped in its cell
        name = " ".join(name.split())
    return "" if name.startswith("Unnamed: ") else name


def _tidied(table: Table) -> Table:
    """Without empty rows and columns, rows of totals, and what the layout says to leave out."""
    account = table.account
    cells = table.cells
    if table.layout.name:
        account.note(f"recognised as {table.layout.name}.")
    if blank := [place for place in np.flatnonzero(cells.columns == "") if cells.iloc[:, place].isna().all()]:
        cells = cells.iloc[:, np.delete(np.arange(cells.shape[1]), blank)]
    if cells.size and cells.iloc[:, 0].hasnans:
        cells = cells.dropna(how="all")
    while cells.size and _SUMMARY.fullmatch(last := key(cells.iat[-1, 0])):
        if (cells.iloc[:-1, 0] == cells.iat[-1, 0]).any():
            break
        account.note(f"left out the last row, {last}, which sums up the others.")
        cells = cells.iloc[:-1]
    if not len(cells) or cells.shape[1] < 2:
        raise account.error(
            f"has {count(cells, 'row')} and {count(cells.columns, 'column')} under its header. Give a column "
            "of line IDs and at least one of values, separated by commas, tabs or semicolons."
        )
    table = table.holding(cells)
    flags = table.named(*DEFAULT_ENTRY)
    for name in flags:
        kept = table.text(name).map(plain).isin(("yes", "true", "1"))
        if not kept.any():
            raise account.error(f"has no row whose {name} is Yes. Remove that column to use them.")
        account.note(f"kept the {count(kept.sum(), 'row')} of {len(kept):,} whose {name} is Yes.")
        table = table.only(kept)
    unused = [name for name in table.named(*table.layout.unused) if name not in table.line_ids]
    if unused:
        account.note(f"left out the annotation in {listing(unused)}.")
    return table.without(flags + unused)
