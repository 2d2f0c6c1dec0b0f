"""The tables that were given besides the responses, sorted by what they hold, and joined line by line."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from bayes_fmmr.data.account import Account, count, listing
from bayes_fmmr.data.align import FROM_FILES
from bayes_fmmr.data.labels import LINE_IDS, columns_named
from bayes_fmmr.data.sample_groups import grouping_columns
from bayes_fmmr.data.values import as_text, holds_words, text_columns
from bayes_fmmr.errors import InputError
from bayes_fmmr.io.features.shapes import Features, read_feature_table
from bayes_fmmr.io.joining.blocks import place_rows, shared_places, side_by_side
from bayes_fmmr.io.joining.line_ids import Lines
from bayes_fmmr.io.joining.tissues import choose_tissues, tissue_column
from bayes_fmmr.io.layouts.rows import Rows, header_lines, split_ids
from bayes_fmmr.io.layouts.sheet import Reader, Sheet
from bayes_fmmr.io.responses.drug_details import is_drug_table
from bayes_fmmr.io.tables.table import split_sheet

_OWN_NUMBERS = 5  # columns of numbers that a known table of IDs may have of its own


@dataclass
class Sources:
    features: list[Sheet] = field(default_factory=list)
    id_tables: list[Sheet] = field(default_factory=list)
    drug_tables: list[Sheet] = field(default_factory=list)
    annotations: list[Rows] = field(default_factory=list)  # a file of tissues, then the tables of IDs
    tissue_column: str | None = None
    has_tissue_file: bool = False


def gather(reader: Reader, features: Sequence[Any], ids: Any, tissues: Any, others: list[Sheet]) -> Sources:
    given, account = Sources(), reader.account
    sheets = [reader.read(source, f"features {n}") for n, source in enumerate(several(*features), 1)]
    given.drug_tables = [sheet for sheet in sheets if is_drug_table(sheet)]
    sheets = [sheet for sheet in sheets if not is_drug_table(sheet)]
    if not sheets:
        raise InputError("There are no features. Give at least one file of them.")
    grouping = [sheet for sheet in sheets if len(sheets) > 1 and _only_groups(sheet, reader)]
    sheets = [sheet for sheet in sheets if not any(sheet is other for other in grouping)] or sheets
    of_ids = [_is_id_table(sheet) for sheet in sheets]
    of_ids[0] &= not all(of_ids)
    if isinstance(tissues, str) and not os.path.exists(split_sheet(tissues)[0]):
        given.tissue_column = tissues
    elif tissues is not None:
        sheet = reader.read(tissues, "tissues")
        rows = split_ids(sheet, sheet.line_ids, account)
        given.tissue_column = sheet.column(tissue_column(rows.values, rows.name)).name
        given.annotations.append(rows)
        given.has_tissue_file = True
    for sheet in (reader.read(source, "ids") for source in several(ids)):
        given.id_tables.append(sheet)
        given.annotations.append(_every_id(sheet))
    for sheet, is_ids in zip(sheets, of_ids, strict=True):
        (given.id_tables if is_ids else given.features).append(sheet)
        if is_ids:
            given.annotations.append(_every_id(sheet))
            _report_id_table(sheet, given.annotations[-1].values, account)
    given.annotations += [split_ids(sheet, sheet.line_ids, account) for sheet in grouping]
    for option, among in (
        ("line_column", [*others, *sheets, *given.id_tables]),
        ("feature_measure", given.features),
    ):
        if (wanted := getattr(reader, option)) and not any(sheet.find(wanted) for sheet in among):
            among[0].require(wanted, option)
    return given


def _report_id_table(sheet: Sheet, others: pd.DataFrame, account: Account) -> None:
    """Numbers in a table that is no known download may have been meant as features."""
    sentence = f"{sheet.name}: read as a table of IDs and tissues"
    if others.shape[1]:
        sentence += f"; its other columns are not features ({listing(others.columns)})"
    filled = others.dropna(axis=1, how="all")
    has_numbers = not sheet.layout.holds and len(text_columns(filled)) < filled.shape[1]
    (account.warn if has_numbers else account.note)(f"{sentence}.")


def several(*sources: Any) -> list[Any]:
    nested = [source if isinstance(source, list | tuple) else [source] for source in sources]
    return [source for group in nested for source in group if source is not None]


def _only_groups(sheet: Sheet, reader: Reader) -> bool:
    """Whether a table has only the lines' IDs and their patients, batches or dates."""
    if sheet.cells.shape[1] > 20:
        return False
    others = sheet.cells.drop(columns=sheet.line_ids or sheet.cells.columns[:1])
    return (
        0
        < others.shape[1]
        == len({*grouping_columns(others), *grouping_columns(others, reader.sample_groups)})
    )


def _is_id_table(sheet: Sheet) -> bool:
    """Whether a table names lines in several ways, and otherwise holds at least as much text as numbers."""
    known = sheet.layout.holds == "ids"  # unless the user has added features to it
    if not known and (sheet.layout.holds or len(sheet.line_ids) < 2 or sheet.named(sheet.layout.genes)):
        return False
    others = sheet.cells.drop(columns=sheet.line_ids)
    if sheet.layout.name:
        others = others.drop(columns=sheet.named(sheet.layout.tissues))
    others = others.loc[:, others.notna().any().to_numpy()] if others.shape[1] < 200 else others
    words = sum(holds_words(others.iloc[:, place]) for place in text_columns(others)[:200])
    return others.shape[1] - words <= max(words, _OWN_NUMBERS * known)


def _every_id(sheet: Sheet) -> Rows:
    """In a table of IDs, any column whose values hardly repeat is one, whatever it is called."""
    named = sheet.line_ids
    guessed = [] if len(named) > 1 or (named and sheet.layout.holds) else sheet.cells.columns
    columns = {name: as_text(sheet.column(name)) for name in dict.fromkeys([*named, *guessed])}
    ids = {
        name: column
        for name, column in columns.items()
        if name in named or column.nunique() > 0.9 * column.count()
    }
    if not ids:
        raise InputError(
            f"{sheet.name} has no column of line IDs. Give one column per ID system, a row per line."
        )
    return Rows(sheet.name, pd.DataFrame(ids, dtype=object), sheet.cells.drop(columns=list(ids)))


def labels_in(sheets: list[Sheet], headers: bool = True) -> set[str]:
    """Whatever in these tables may be an ID of a line."""
    labels: set[str] = set()
    for sheet in sheets:
        if sheet.line_ids or headers:
            for column in [sheet.column(name) for name in sheet.line_ids] or [sheet.cells.iloc[:, 0]]:
                labels.update(as_text(column).dropna())
        if headers and not sheet.line_ids:
            labels.update(header_lines(sheet)[1:])
        if sheet.stacked is not None:
            above = sheet.stacked.loc[columns_named(sheet.stacked.index, LINE_IDS)].iloc[:, 1:]
            labels.update(as_text(pd.Series(above.to_numpy().ravel())).dropna())
    return labels


def _annotate(lines: Lines, tables: list[Rows], account: Account) -> list[tuple[str, pd.DataFrame]]:
    """Learn the IDs in these tables, in whatever order links them. Gives their other columns by place."""
    # One table's IDs may find more rows of another, so they take turns until none finds more.
    reached = [0] * len(tables)
    while len(tables) > 1:
        before = list(reached)
        for number, rows in enumerate(tables):
            if (places := _learn(lines, rows, Account())) is not None:
                reached[number] = max(reached[number], int((places >= 0).sum()))
        if reached == before:
            break
    found = []
    for rows in tables:
        if (places := _learn(lines, rows, account)) is None:
            raise lines.refusal(rows)
        patients = rows.ids[grouping_columns(rows.ids)]  # they may have served as IDs too
        values = pd.concat([rows.values, patients], axis=1).set_axis(places)
        found.append((rows.name, values[~values.index.duplicated()]))
    return found


def _learn(lines: Lines, rows: Rows, account: Account) -> np.ndarray | None:
    if (places := lines.find(rows, account)) is None:
        return None
    distinct = pd.Series(places)[(places >= 0) & ~rows.ids.duplicated().to_numpy()]
    doubtful = distinct[distinct.duplicated()].unique()
    if len(doubtful):
        account.warn(
            f"{rows.name}: not used for {count(doubtful, 'line')} with several rows: "
            f"{listing(lines.labels[doubtful])}."
        )
        places = np.where(np.isin(places, doubtful), -1, places)
    lines.learn(rows, places)
    return places


def join(
    given: Sources,
    lines: Lines,
    reader: Reader,
    keep_unlisted: bool,
    add_tissue: bool,
    beside: list[tuple[str, pd.DataFrame]],
    first: Features | None = None,
) -> tuple[pd.DataFrame, pd.Series | None, list[pd.DataFrame]]:
    """The features of the lines that all files have, their tissues, and the tables that describe them.

    `first` has been read already.
    """
    account = reader.account
    annotations = _annotate(lines, given.annotations, account)
    blocks: list[Features] = []
    for sheet in given.features:
        block = first if first and not blocks else read_feature_table(sheet, reader, lines.known())
        places = lines.find(block.rows, account)
        if places is None:
            raise lines.refusal(block.rows)
        lines.learn(block.rows, places)
        blocks.append(place_rows(block, places, lines, account))
    places = shared_places(blocks, lines.labels, keep_unlisted, account)
    X, tags = side_by_side(blocks, places, account)
    within = [(block.rows.name, block.rows.tissues) for block in blocks if block.rows.tissues is not None]
    frames = [
        ("the features", X),
        *((name, frame.reindex(places)) for name, frame in [*annotations, *beside, *within]),
    ]
    tissues = choose_tissues(frames[1:2] if given.has_tissue_file else frames, given.tissue_column, account)
    if add_tissue:
        if tissues is None:
            raise InputError(
                "add_tissue needs tissues, and none were found. Name their file or column with tissues."
            )
        X = pd.concat(
            [X.drop(columns=["tissue", tissues.name], errors="ignore"), tissues.rename("tissue")], axis=1
        )
    X = X.set_axis(lines.labels[places]).set_axis(pd.Index(X.columns.tolist()), axis=1)
    X.attrs = {FROM_FILES: {"listed": any(block.listed for block in blocks), "tags": tags}}
    described = [frame for _, frame in frames[1:]]
    return X, None if tissues is None else tissues.set_axis(X.index), described
