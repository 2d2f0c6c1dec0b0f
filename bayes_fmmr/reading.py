"""Reading a screen, or the features of new lines, from the files that users have."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from bayes_fmmr.data.account import Account, count, listing
from bayes_fmmr.data.align import FROM_FILES
from bayes_fmmr.data.drugs import Drugs
from bayes_fmmr.data.screen import Screen, assemble
from bayes_fmmr.data.values import as_text, text_columns
from bayes_fmmr.errors import InputError
from bayes_fmmr.layouts.features import (
    Features,
    is_annotation,
    place_rows,
    read_feature_table,
    shared_places,
    side_by_side,
)
from bayes_fmmr.layouts.responses import describe_drugs, is_drug_table, read_responses, response_values
from bayes_fmmr.layouts.rows import Lines, Rows, header_lines, id_columns, split_ids
from bayes_fmmr.layouts.tissues import choose_tissues, tissue_column
from bayes_fmmr.tables.table import Reader, Source, Table, split_sheet

__all__ = ["read_features", "read_screen"]


def read_screen(
    responses: Source,
    *features: Source,
    drugs: Drugs | None = None,
    measure: str | None = None,
    log: bool = False,
    high_is_sensitive: bool | None = None,
    ids: Source | Sequence[Source] | None = None,
    drug_info: Source | None = None,
    tissues: Source | None = None,
    add_tissue: bool = False,
    keep_unlisted: bool = False,
    line_column: str | None = None,
    drug_column: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
) -> Screen:
    """Read drug responses and features of the same cell lines. `Screen.account` says what that took.

    A table is a DataFrame or a file: CSV, TSV, Parquet or a workbook (`book.xlsx#sheet`), maybe compressed.

    Args:
        responses: A column per drug, or a row per line and drug.
        features: Matrices with lines in rows or in columns, and lists of mutations. Tables of IDs and of
            drugs are recognised among them.
        drugs: Names or IDs, in any letter case. By default, all.
        measure: The column of responses in a long table. By default ln IC50, or else IC50, AUC or ActArea.
        log: Take the natural logarithm of the responses.
        high_is_sensitive: By default true only for measures such as ActArea and pIC50.
        ids: Tables that give the lines' IDs in several systems side by side.
        drug_info: A table of drugs' IDs, names, targets and pathways.
        tissues: A table of tissues by line, or the name of a column in any of the other tables.
        add_tissue: Make the tissues a feature, called `tissue`.
        keep_unlisted: Take lines that a mutation list lacks to have no mutations, instead of dropping them.
        line_column: The column of line IDs, where it is not recognised.
        drug_column: The column of drugs in a long table, where it is not recognised.
        encoding: The code page of files that are not Unicode.
        decimal: "." or ",", where the numbers leave it in doubt.
    """
    account = Account()
    reader = Reader(account, encoding, decimal, line_column, drug_column)
    table = reader.read(responses, "the responses")
    given = _gather(reader, features, ids, tissues, [table])
    if drug_info is not None:
        given.drug_tables.append(reader.read(drug_info, "drug_info"))
    known = set() if id_columns(table, line_column) else _labels_in(given.features, line_column)
    read = read_responses(table, reader, measure, known)
    for drug_table in given.drug_tables:
        read = describe_drugs(read, drug_table, account)
    lines = Lines(read.rows)
    Y = response_values(read, lines.labels, drugs, log, account)
    beside = [(table.name, read.annotation.reset_index(drop=True))]
    X, found = _join(given, lines, reader, keep_unlisted, add_tissue, beside)
    if high_is_sensitive is None:
        high_is_sensitive = read.high_is_sensitive
    if high_is_sensitive:
        account.note(f"High values of {read.measure or 'the responses'} mean sensitive.")
    return assemble(
        X,
        Y.loc[X.index],
        account,
        high_is_sensitive=high_is_sensitive,
        tissues=found,
        drug_info=read.info if read.info.notna().to_numpy().any() else None,
        drop_unusable=drugs is None,
        sources=(listing([source.name for source in given.features]), table.name),
    )


def read_features(
    *features: Source,
    ids: Source | Sequence[Source] | None = None,
    tissues: Source | None = None,
    add_tissue: bool = False,
    keep_unlisted: bool = False,
    line_column: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
) -> pd.DataFrame:
    """Read the features of lines to predict for, labelled as in the first file. Options are `read_screen`'s.

    Text and gaps stay as they are, for the fit to encode and fill as it did its own lines. If a mutation
    list is among the files, the fit takes a gene that it does not name to be mutated in no line.
    """
    reader = Reader(Account(), encoding, decimal, line_column)
    given = _gather(reader, features, ids, tissues, [])
    known = _labels_in([*given.features[1:], *given.id_tables], line_column, headers=False)
    first = read_feature_table(given.features[0], reader, known)
    X, _ = _join(given, Lines(first.rows), reader, keep_unlisted, add_tissue, [], first)
    reader.account.close()
    return X


@dataclass
class _Given:
    """The tables other than the responses, by what they hold."""

    features: list[Table] = field(default_factory=list)
    id_tables: list[Table] = field(default_factory=list)
    drug_tables: list[Table] = field(default_factory=list)
    annotations: list[Rows] = field(default_factory=list)
    tissue_column: str | None = None


def _gather(
    reader: Reader,
    features: Sequence[Source],
    ids: Source | Sequence[Source] | None,
    tissues: Source | None,
    others: list[Table],
) -> _Given:
    given, account = _Given(), reader.account
    tables = [reader.read(source, f"features {n}") for n, source in enumerate(_several(*features), 1)]
    given.drug_tables = [table for table in tables if is_drug_table(table)]
    tables = [table for table in tables if not is_drug_table(table)]
    if not tables:
        raise InputError("There are no features. Give at least one file of them.")
    annotating = [is_annotation(table, reader.line_column) for table in tables]
    annotating[0] &= not all(annotating)
    if isinstance(tissues, str) and not os.path.exists(split_sheet(tissues)[0]):
        given.tissue_column = tissues
    elif tissues is not None:
        table = reader.read(tissues, "tissues")
        rows = split_ids(table, id_columns(table, reader.line_column), account)
        given.tissue_column = table.column(tissue_column(rows.values, rows.name)).name
        given.annotations.append(rows)
    for table in (reader.read(source, "ids") for source in _several(ids)):
        given.id_tables.append(table)
        given.annotations.append(_every_id(table, reader))
    for table, is_ids in zip(tables, annotating, strict=True):
        (given.id_tables if is_ids else given.features).append(table)
        if is_ids:
            given.annotations.append(rows := _every_id(table, reader))
            unused = f"; its other columns are not features ({listing(rows.values.columns)})" * bool(
                rows.values.shape[1]
            )
            has_numbers = (
                len(text_columns(rows.values.dropna(axis=1, how="all"))) < rows.values.notna().any().sum()
            )
            (account.warn if has_numbers else account.note)(
                f"{table.name}: read as a table of IDs and tissues{unused}."
            )
    if reader.line_column and not any(
        t.find(reader.line_column) for t in [*others, *tables, *given.id_tables]
    ):
        [*others, *tables][0].require(reader.line_column, "line_column")
    return given


def _several(*sources: Source | Sequence[Source] | None) -> list[Source]:
    nested = [source if isinstance(source, list | tuple) else [source] for source in sources]
    return [source for group in nested for source in group if source is not None]


def _every_id(table: Table, reader: Reader) -> Rows:
    """In a table of IDs, any column whose values hardly repeat is one, whatever it is called."""
    named = id_columns(table, reader.line_column)
    columns = {name: as_text(table.column(name)) for name in dict.fromkeys([*named, *table.cells.columns])}
    ids = {
        name: column
        for name, column in columns.items()
        if name in named or (len(named) < 2 and column.nunique() > 0.9 * column.count())
    }
    if not ids:
        raise InputError(
            f"{table.name} has no column of line IDs. Give one column per ID system, a row per line."
        )
    return Rows(table.name, pd.DataFrame(ids), table.cells.drop(columns=list(ids)))


def _labels_in(tables: list[Table], line_column: str | None, headers: bool = True) -> set[str]:
    """Whatever in these tables may be an ID of a line."""
    labels: set[str] = set()
    for table in tables:
        ids = id_columns(table, line_column)
        if ids or headers:
            for column in [table.column(name) for name in ids] or [table.cells.iloc[:, 0]]:
                labels.update(as_text(column).dropna())
        if headers and not ids:
            labels.update(header_lines(table)[1:])
    return labels


def _annotate(lines: Lines, pending: list[Rows], account: Account) -> list[tuple[str, pd.DataFrame]]:
    """Learn the IDs in these tables, in whatever order links them. Gives their other columns by place."""
    found: dict[int, pd.DataFrame] = {}
    while len(found) < len(pending):
        before = len(found)
        for number, rows in enumerate(pending):
            if number in found or (places := lines.find(rows, account)) is None:
                continue
            distinct = pd.Series(places)[(places >= 0) & ~rows.ids.duplicated().to_numpy()]
            doubtful = distinct[distinct.duplicated()].unique()
            if len(doubtful):
                account.warn(
                    f"{rows.name}: not used for {count(doubtful, 'line')} with several rows: "
                    f"{listing(lines.labels[doubtful])}."
                )
                places = np.where(np.isin(places, doubtful), -1, places)
            lines.learn(rows, places)
            values = rows.values.set_axis(places)
            found[number] = values[~values.index.duplicated()]
        if len(found) == before:
            raise lines.refusal(next(rows for number, rows in enumerate(pending) if number not in found))
    return [(rows.name, found[number]) for number, rows in enumerate(pending)]


def _join(
    given: _Given,
    lines: Lines,
    reader: Reader,
    keep_unlisted: bool,
    add_tissue: bool,
    beside: list[tuple[str, pd.DataFrame]],
    first: Features | None = None,
) -> tuple[pd.DataFrame, pd.Series | None]:
    """The features of the lines that all files have, and their tissues. `first` has been read already."""
    account = reader.account
    annotations = _annotate(lines, given.annotations, account)
    blocks: list[Features] = []
    for table in given.features:
        block = first if first and not blocks else read_feature_table(table, reader, lines.known())
        places = lines.find(block.rows, account)
        if places is None:
            raise lines.refusal(block.rows)
        lines.learn(block.rows, places)
        blocks.append(place_rows(block, places, lines, account))
    places = shared_places(blocks, lines.labels, keep_unlisted, account)
    X, tags = side_by_side(blocks, places, account)
    frames = [
        ("the features", X),
        *((name, frame.reindex(places)) for name, frame in [*annotations, *beside]),
    ]
    if len(given.annotations) > len(given.id_tables):  # a file was given as tissues, and comes first
        frames = frames[1:2]
    tissues = choose_tissues(frames, given.tissue_column, account)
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
    return X, None if tissues is None else tissues.set_axis(X.index)
