"""A table together with its layout, which says what its columns are."""

import os
import re
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bayes_fmmr.data.account import Account, count, listing, suggestion
from bayes_fmmr.data.frames import is_labelled, with_tissues
from bayes_fmmr.data.labels import plain
from bayes_fmmr.data.pairing import by_line
from bayes_fmmr.data.values import as_text, text_columns
from bayes_fmmr.errors import InputError
from bayes_fmmr.io.layouts.known import BROAD_COMPOUND, GENE_DETAILS, GUESSED, KNOWN, Layout
from bayes_fmmr.io.tables.grid import Grid
from bayes_fmmr.io.tables.table import Table, read_table

_FOOTNOTE = re.compile(r"\s[a-z]$")
_ENDS = 60  # annotation stands among the first or the last columns
_CODE = re.compile(r"^(?i:id)$|[\W_](?i:ids?)$|[a-z]I[Dd]s?$")  # Entrez_Gene_Id, PubMed IDs, GeneID


@dataclass(frozen=True)
class Sheet(Table):
    layout: Layout = GUESSED
    line_column: str | None = None  # as the user named them, for any table that has them
    drug_column: str | None = None

    @cached_property
    def spelled(self) -> dict[str, str]:
        """The columns by their plain names."""
        return _spelled(self.cells.columns.tolist(), self.layout.footnotes)

    def named(self, names: Iterable[str]) -> list[str]:
        """The columns that have one of these plain names, in the order of the names."""
        return list(dict.fromkeys(self.spelled[name] for name in names if name in self.spelled))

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

    @cached_property
    def line_ids(self) -> list[str]:
        """The columns that hold IDs of lines, best first."""
        given, drugs = self.find(self.line_column), self.find(self.drug_column)
        named = [
            name
            for name in self.named(self.layout.lines)
            if name not in (drugs, *self.described)
            and not as_text(self.column(name).dropna().iloc[:5])
            .str.startswith(BROAD_COMPOUND, na=False)
            .any()
        ]
        return list(dict.fromkeys(named if given is None else [given, *named]))

    def only(self, rows: np.ndarray) -> "Sheet":
        return self if rows.all() else replace(self, cells=self.cells[rows])

    def without(self, names: Iterable[str]) -> "Sheet":
        kept = ~self.cells.columns.isin(list(names))
        if kept.all():
            return self
        stacked = None if self.stacked is None else self.stacked.loc[:, kept]
        return replace(self, cells=self.cells.loc[:, kept], stacked=stacked)


@dataclass(frozen=True)
class Reader:
    """The options that hold for every file of one call, and its account."""

    account: Account
    encoding: str | None = None
    decimal: str | None = None
    line_column: str | None = None
    drug_column: str | None = None
    feature_measure: str | None = None
    average_replicates: bool = False
    normalise: bool = True
    sample_groups: list[str] | None = None
    doses: str = "area"

    def __post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise InputError(f"decimal must be '.' or ',', not {self.decimal!r}.")
        if self.doses not in ("area", "apart"):
            raise InputError(f"doses must be 'area' or 'apart', not {self.doses!r}.")

    def read(self, source: Any, role: str) -> Sheet:
        """`role` names a frame in messages."""
        if not isinstance(source, str | os.PathLike):
            source = _as_dataframe(source, role)
        table = read_table(source, role, self.account, self._labels, self.encoding, self.decimal)
        layout = recognise(table.cells.columns.tolist(), [] if table.stacked is None else table.stacked.index)
        if table.format or layout.name:
            self.account.note(f"{table.name}: recognised as {table.format or layout.name}.")
        sheet = Sheet(
            **vars(table), layout=layout, line_column=self.line_column, drug_column=self.drug_column
        )
        return self._without_unused(sheet)

    def _labels(self, grid: Grid) -> set[int]:
        """The columns that hold no measurements, so that 007 is not 7 and 99001,99002 is no decimal."""
        layout = recognise(grid.header, [row[0] for row in grid.stacked])
        lines = {*layout.lines, plain(self.line_column or "line")}
        others = {
            *layout.drug_ids,
            *layout.drug_names,
            *layout.genes,
            *layout.unused,
            *layout.dose_lists,
            *layout.activity_lists,
            plain(self.drug_column or "drug"),
        }
        names = [plain(_FOOTNOTE.sub("", name) if layout.footnotes else name) for name in grid.header]
        places = {place for place, name in enumerate(names) if name in lines or name in others}
        places |= {place for place, name in enumerate(grid.header[:_ENDS]) if _CODE.search(name)}
        if not set(layout.genes).isdisjoint(names):
            places |= {place for place, name in enumerate(names) if GENE_DETAILS.fullmatch(name)}
        if lines.isdisjoint(names):
            places.add(
                next((p for p, column in enumerate(grid.columns) if column.null_count < len(column)), 0)
            )
        return places

    def _without_unused(self, sheet: Sheet) -> Sheet:
        flags = sheet.named(sheet.layout.keep_rows)
        for name in flags:
            kept = as_text(sheet.column(name)).map(plain).isin(("yes", "true", "1")).to_numpy()
            if not kept.any():
                raise InputError(
                    f"{sheet.name} has no row whose {name} is Yes. Remove that column to use them."
                )
            if not kept.all():
                self.account.note(
                    f"{sheet.name}: left out {count(np.sum(~kept), 'row')} whose {name} is not Yes."
                )
                sheet = replace(sheet, cells=sheet.cells[kept].reset_index(drop=True))
        unused = [name for name in sheet.named(sheet.layout.unused) if name != sheet.find(self.line_column)]
        if unused:
            self.account.note(f"{sheet.name}: left out the annotation in {listing(unused)}.")
        return sheet.without([*flags, *unused])


def without_codes(values: pd.DataFrame, source: str, account: Account) -> pd.DataFrame:
    """Leave out the columns of numbers that are IDs, by their name or because cells list several."""
    places = {place for place, name in enumerate(values.columns.tolist()) if _CODE.search(name)}
    codes = []
    for place in sorted(places.union(text_columns(values)[:_ENDS])):
        cells = as_text(values.iloc[:, place]).dropna()
        if len(cells) and cells.str.fullmatch(r"\d+([,;|] ?\d+)*").all():
            listed = cells.str.fullmatch(r"\d{4,}([,;|] ?\d{4,})+").any()
            if listed or (place in places and cells.nunique() > len(cells) / 2):
                codes.append(place)
    if not codes:
        return values
    account.warn(f"{source}: left out {listing(values.columns[codes])}, which holds IDs, not measurements.")
    return values.iloc[:, np.delete(np.arange(values.shape[1]), codes)]


def recognise(header: list[str], stacked: Iterable[str]) -> Layout:
    """The first known layout whose marks are among the names of the columns and of the header's rows."""
    names = [*header[:_ENDS], *header[-_ENDS:], *stacked]
    spelled = {footnotes: _spelled(names, footnotes).keys() for footnotes in (False, True)}
    return next((layout for layout in KNOWN if spelled[layout.footnotes] >= set(layout.marks)), GUESSED)


def _spelled(names: list[str], footnotes: bool) -> dict[str, str]:
    return {plain(_FOOTNOTE.sub("", name) if footnotes else name): name for name in reversed(names)}


def _as_dataframe(source: Any, role: str) -> pd.DataFrame:
    if not is_labelled(source):
        raise InputError(f"{role} must be a file name or a DataFrame, not {type(source).__name__}.")
    frame = with_tissues(source)
    return (
        by_line(frame, role)
        if isinstance(frame.index, pd.MultiIndex) and not any(frame.index.names)
        else frame
    )
