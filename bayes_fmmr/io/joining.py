"""The tables that were given besides the responses, sorted by what they hold, and joined line by line."""

import os
import re
from collections import Counter
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bayes_fmmr.data.account import Account, count, listing, suggestion
from bayes_fmmr.data.align import FROM_FILES
from bayes_fmmr.data.frames import relabel
from bayes_fmmr.data.labels import columns_named, plain
from bayes_fmmr.data.sample_groups import grouping_columns
from bayes_fmmr.data.values import as_levels, text_columns
from bayes_fmmr.errors import InputError
from bayes_fmmr.io.drug_details import is_drug_table
from bayes_fmmr.io.features import read_feature_table
from bayes_fmmr.io.files import split_sheet
from bayes_fmmr.io.layouts import ALL_TISSUES
from bayes_fmmr.io.lines import Lines
from bayes_fmmr.io.rows import Rows, as_rows, split_ids
from bayes_fmmr.io.table import Options, Table, read_table

_OWN_NUMBERS = 5  # columns of numbers that a known table of IDs may have of its own
_PREFIX = "(tissue|lineage|cancer.?type)[=_.: ]+"
_ORGAN = re.compile(
    f"(?i){_PREFIX}|(aero.?digestive|bladder|blood|bone|brain|breast|colon|digestive|kidney|large.?intestine"
    "|leuka?emia|liver|lung|lymphoma|nervous|ovary|pancreas|prostate|skin|soft.?tissue|stomach|thyroid"
    "|urogenital)([ _]|$)"
)


def several(given: Any) -> list[Any]:
    """None, one thing, or lists of them, as one list."""
    if isinstance(given, list | tuple):
        return [one for each in given for one in several(each)]
    return [] if given is None else [given]


def read_tables(sources: Any, role: str, options: Options, account: Account) -> list[Table]:
    """`role` names the frames among them in messages, and may have a place {} for their numbers."""
    return [read_table(one, role.format(n), options, account) for n, one in enumerate(several(sources), 1)]


class Sources:
    """The tables of features, of drugs and of IDs, and those that annotate the lines."""

    def __init__(self, features: Any, ids: Any, tissues: Any, options: Options, account: Account) -> None:
        self.options = options
        self.account = account
        tables = read_tables(features, "features {}", options, account)
        self.drugs = list(filter(is_drug_table, tables))
        groupings = list(filter(_only_groups, tables))
        of_ids = [table for table in tables if table not in self.drugs + groupings and _is_id_table(table)]
        self.features = [table for table in tables if table not in self.drugs + groupings + of_ids]
        if not (self.features or of_ids or groupings):
            raise InputError("There are no features. Give at least one file of them.")
        if not self.features:
            self.features.append((of_ids or groupings).pop(0))
        check_named(self.features, options.feature_measure, "feature_measure")
        self.ids = read_tables(ids, "ids", options, account) + of_ids
        self.annotations = [_every_id(table, table in of_ids) for table in self.ids]
        self.annotations += [split_ids(table, table.line_ids) for table in groupings]
        is_column = isinstance(tissues, str) and not os.path.exists(split_sheet(tissues)[0])
        self.tissue_files = [] if is_column else read_tables(tissues, "tissues", options, account)
        self.tissue_column = tissues
        for table in self.tissue_files:
            self.annotations.insert(0, split_ids(table, table.line_ids))
            self.tissue_column = _tissue_column(table.without(self.annotations[0].ids))

    def join(
        self, lines: Lines, responses: Rows | None = None, first: Rows | None = None
    ) -> tuple[pd.DataFrame, pd.Series | None, list[pd.DataFrame]]:
        """The features of the lines that all their files have, their tissues, and their other annotation.

        `lines` are those of the `responses`, or else of the `first` features, which are read already.
        """
        annotations = self._link(lines)
        if responses is not None:
            annotations.append(_placed(responses, lines.of_rows))
        blocks: list[Rows] = []
        for table in self.features:
            rows = first if first and not blocks else read_feature_table(table, lines.known())
            blocks.append(_place_features(rows, lines))
        places = _shared_places(blocks, lines.labels, self.account)
        X, tags = _side_by_side(blocks, places, self.account)
        frames = [(rows.name, rows.annotation.reindex(places)) for rows in annotations + blocks]
        searched = frames[:1] if self.tissue_files else [("the features", X), *frames]
        tissues = _choose_tissues(searched, self.tissue_column, self.account)
        if self.options.add_tissue:
            if tissues is None:
                raise InputError("add_tissue needs tissues. Name their file or column with tissues.")
            X = X.drop(columns=["tissue", tissues.name], errors="ignore")
            X = pd.concat([X, tissues.rename("tissue")], axis=1)
        X = relabel(X, lines.labels[places], pd.Index(X.columns.tolist()))
        X.attrs = {FROM_FILES: {"listed": any(block.listed for block in blocks), "tags": tags}}
        return X, None if tissues is None else tissues.set_axis(X.index), [frame for _, frame in frames]

    def _link(self, lines: Lines) -> list[Rows]:
        """Teach `lines` the annotations' IDs, in whatever order links them. Gives those indexed by place."""
        n_found = np.zeros(len(self.annotations))
        while len(n_found) > 1:  # one table's IDs may find more rows of another
            found = [np.sum(_learn(lines, rows, Account()) >= 0) for rows in self.annotations]
            if (found <= n_found).all():
                break
            n_found = np.maximum(found, n_found)
        linked = []
        for rows in self.annotations:
            places = _learn(lines, rows, rows.account)
            lines.check_found(rows, places)
            patients = rows.ids[grouping_columns(rows.ids)]  # they may have served as IDs too
            linked.append(_placed(rows.annotated(rows.cells, patients), places))
        return linked


def check_named(tables: list[Table], wanted: str | None, option: str) -> None:
    if wanted and not any(table.find(wanted) for table in tables):
        tables[0].require(wanted, option)


def _only_groups(table: Table) -> bool:
    """Whether a table has only the lines' IDs and their patients, batches or dates."""
    others = table.without(table.line_ids or table.cells.columns[:1])
    return 0 < others.cells.shape[1] <= 20 and others.cells.shape[1] == len(others.groupings)


def _is_id_table(table: Table) -> bool:
    """Whether a table names lines in several ways, and otherwise holds at least as much text as numbers."""
    known = table.layout.holds == "ids"  # unless the user has added features to it
    if not known and (table.layout.holds or len(table.line_ids) < 2 or table.named(*table.layout.genes)):
        return False
    others = table.without(table.line_ids + table.named(*table.layout.tissues))
    n_words = others.words.sum()
    return others.cells.notna().any().sum() - n_words <= max(n_words, _OWN_NUMBERS * known)


def _every_id(table: Table, is_guess: bool) -> Rows:
    """In a table of IDs, any column whose values hardly repeat is one, whatever it is called."""
    ids = {name: table.text(name) for name in table.line_ids}
    if len(ids) < (1 if table.layout.holds else 2):
        columns = {name: table.text(name) for name in table.cells}
        ids |= {name: column for name, column in columns.items() if column.nunique() > 0.9 * column.count()}
    if not ids:
        raise table.account.error("has no column of line IDs. Give one column per ID system, a row per line.")
    others = table.without(ids).cells
    if is_guess:  # numbers in a table that is no known download may have been meant as features
        numbers = others.select_dtypes(["number", "bool"]).dropna(axis=1, how="all")
        say = table.account.warn if numbers.shape[1] and not table.layout.holds else table.account.note
        names = listing(others.columns) or "none"
        say(f"read as a table of IDs and tissues; its other columns are not features ({names}).")
    return as_rows(table, others, ids, others[[]])


def _learn(lines: Lines, rows: Rows, account: Account) -> np.ndarray:
    places = lines.find(rows, account)
    distinct = pd.Series(places)[(places >= 0) & ~rows.ids.duplicated().to_numpy()]
    if len(repeated := distinct[distinct.duplicated()].unique()):
        account.warn(
            f"not used for {count(repeated, 'line')} with several rows: {listing(lines.labels[repeated])}."
        )
        places[np.isin(places, repeated)] = -1
    lines.learn(rows, places)
    return places


def _placed(rows: Rows, places: np.ndarray) -> Rows:
    """With the annotation indexed by its lines' places."""
    return replace(rows, annotation=rows.annotation.set_axis(places)[~pd.Index(places).duplicated()])


def _place_features(rows: Rows, lines: Lines) -> Rows:
    """Index the values by their lines' places, averaging rows that stand for the same line."""
    places = lines.find(rows, rows.account)
    lines.check_found(rows, places)
    lines.learn(rows, places)
    if len(strangers := rows.lines[places < 0].unique()):
        rows.account.warn(
            f"left out {count(strangers, 'line')} absent from {lines.source}: {listing(strangers)}."
        )
    # Strangers get places below zero, which no one asks for. Dropping them here would copy the table.
    values = relabel(rows.cells, pd.Index(np.where(places >= 0, places, -1 - np.arange(len(places)))))
    if (repeated := values.index.duplicated(keep=False)).any():
        names = lines.labels[values.index[repeated].unique()]
        rows.account.warn(f"merged the repeated profiles of {count(names, 'line')}: {listing(names)}.")
        words = values.columns[text_columns(values)]
        merged = values[repeated].drop(columns=words).groupby(level=0).agg("max" if rows.listed else "mean")
        merged[words] = values.loc[repeated, words].groupby(level=0).first()
        values = pd.concat([values[~repeated], merged[values.columns]]).loc[values.index.unique()]
    return _placed(rows, places).holding(values)


def _shared_places(blocks: list[Rows], labels: pd.Index, account: Account) -> np.ndarray:
    """The places of the lines that every file has: in the order of the first matrix, else sorted by label."""
    kept = np.ones(len(labels), bool)
    for block in blocks:
        absent = kept & ~np.isin(np.arange(len(labels)), block.cells.index)
        lines = f"{count(absent.sum(), 'line')} absent from {block.name}"
        if absent.any() and block.listed and block.options.keep_unlisted:
            account.note(f"Took {lines} to have no mutations: {listing(labels[absent])}.")
        elif absent.any():
            remedy = " If they were sequenced and have no mutations, set keep_unlisted."
            account.warn(f"Dropped {lines}: {listing(labels[absent])}.{remedy if block.listed else ''}")
            kept &= ~absent
    if not kept.any():
        names = listing([block.name for block in blocks])
        raise InputError(
            f"{names} have no lines in common. Each file must hold more features of the same lines."
        )
    order = next((block.cells.index.to_numpy() for block in blocks if block.ordered), labels.argsort())
    return order[np.isin(order, np.flatnonzero(kept))]


def _side_by_side(blocks: list[Rows], places: np.ndarray, account: Account) -> tuple[pd.DataFrame, list[str]]:
    """All the features, and the tags that set apart names shared by files, as in `TP53 [expression]`."""
    frames: list[pd.DataFrame] = []
    for block in blocks:
        frame = block.cells.reindex(places, fill_value=0.0)
        if block.listed and not (present := frame.to_numpy().any(axis=0)).all():
            block.account.note(f"left out {count(np.sum(~present), 'gene')} altered in none of these lines.")
            frame = frame.loc[:, present]
        for earlier in frames:
            shared = frame.columns.intersection(earlier.columns)
            alike = shared if frame[shared].equals(earlier[shared]) else shared[text_columns(frame[shared])]
            if same := [name for name in alike if frame[name].equals(earlier[name])]:
                block.account.note(f"left out {listing(same)}, as an earlier file has the same values.")
                frame = frame.drop(columns=same)
        frames.append(frame)
    uses = Counter(name for frame in frames for name in frame.columns.tolist())
    clashes = [name for name, n in uses.items() if n > 1]
    tags: list[str] = []
    for number, block in enumerate(blocks):
        if len(names := frames[number].columns.intersection(clashes)):
            tag = block.name.partition("#")[2] or block.name.partition(".")[0]
            tags.append(f" [{tag} {number + 1}]" if f" [{tag}]" in tags else f" [{tag}]")
            frames[number] = frames[number].rename(columns={name: name + tags[-1] for name in names})
    if tags:
        account.note(
            f"Told apart {count(clashes, 'name')} used in several files, as in '{clashes[0]}{tags[0]}'."
        )
    return pd.concat(frames, axis=1) if len(frames) > 1 else frames[0], tags


def _tissue_column(table: Table) -> str:
    """The column that a file given as `tissues` was given for."""
    if not (named := table.named(*ALL_TISSUES)) and len(table.texts) != 1:
        raise table.account.error(
            f"has no column called tissue among {listing(table.cells.columns)}. Rename one."
        )
    return (named or table.texts)[0]


def _choose_tissues(
    frames: list[tuple[str, pd.DataFrame]], wanted: str | None, account: Account
) -> pd.Series | None:
    """From the first of these named tables that has the wanted column, or else a column of tissues.

    The tables have the same rows, and the first holds the features.
    """
    texts = []
    for source, frame in frames:
        own = frame.columns[text_columns(frame)].tolist()
        texts += own
        named = columns_named(frame.columns, [plain(wanted)]) if wanted else columns_named(own, ALL_TISSUES)
        for name in named:
            tissues = as_levels(frame[[name]].iloc[:, 0], account)
            if tissues.notna().any():
                account.note(f"Took the tissues from {name} in {source}.")
                return tissues
    if wanted:
        hint = suggestion(wanted, texts) if texts else "Give a table of line IDs and tissues."
        raise InputError(f"tissues names {wanted!r}, which is neither a file nor a column. {hint}")
    return _from_indicators(frames[0][1], account)


def _from_indicators(X: pd.DataFrame, account: Account) -> pd.Series | None:
    """0/1 columns named after organs, if with their neighbours they put every line in exactly one."""

    def is_indicator(place: int) -> bool:
        return X.iloc[:, place].dtype.kind in "fiub" and bool(X.iloc[:, place].isin([0, 1]).all())

    named = [place for place, name in enumerate(X.columns.tolist()) if _ORGAN.match(name)]
    found = list(filter(is_indicator, named))
    if len(found) < 2:
        return None
    for side in (range(found[0] + 1, X.shape[1]), range(found[0] - 1, -1, -1)):
        for place in (place for place in side if place not in found):
            covered = X.iloc[:, found].any(axis=1)
            if covered.all() or not is_indicator(place) or X.iloc[:, place][covered].any():
                break
            found.append(place)
    levels = [re.sub(f"(?i)^{_PREFIX}", "", name) for name in X.columns[found]]
    indicators = X.iloc[:, found].astype(float).set_axis(levels, axis=1)
    if (indicators.sum(axis=1) != 1).any():
        return None
    account.note(f"Took the tissues from {count(levels, 'indicator')} among the features: {listing(levels)}.")
    return indicators.idxmax(axis=1).astype(object).rename("tissue")
