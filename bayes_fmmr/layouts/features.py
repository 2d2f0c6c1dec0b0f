"""Feature tables of each shape as a row per line, and several of them side by side."""

import re
from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from bayes_fmmr.data.account import Account, count, listing
from bayes_fmmr.data.labels import GENES, MUTATED, plain, tidy
from bayes_fmmr.data.values import as_text, text_columns
from bayes_fmmr.errors import InputError
from bayes_fmmr.layouts.rows import (
    Lines,
    Rows,
    holds_words,
    id_columns,
    lines_in_header,
    one_row_each,
    split_ids,
    transpose,
)
from bayes_fmmr.tables.table import Reader, Table

_EFFECTS = ("variantclassification", "effect", "consequence", "variantinfo", "mutationtype")
_SILENT = ("silent", "synonymous", "synonymousvariant")
_STATUS = ("status", "mutated", "ismutated", "mutation", "mutationstatus", "value")
_WILD_TYPE = ("0", "wt", "wildtype", "false", "no")
_DATE = re.compile(r"\d\d?-(Mar|Sep|Oct|Dec)|20\d\d-\d\d-\d\d( 00:00:00)?")
_ALLELE_SHARES = ("vaf", "af", "pos", "position")


@dataclass(frozen=True)
class Features:
    rows: Rows
    listed: bool = False  # from a list of mutations, where what is not listed is 0
    ordered: bool = True  # whether the file gave the lines an order


def is_annotation(table: Table, line_column: str | None) -> bool:
    """Whether a table names lines in several ways, and otherwise holds at least as much text as numbers."""
    ids = id_columns(table, line_column)
    if len(ids) < 2 or table.named(GENES):
        return False
    others = table.cells.drop(columns=ids)
    others = others.loc[:, others.notna().any().to_numpy()] if others.shape[1] < 200 else others
    words = sum(holds_words(others.iloc[:, place]) for place in text_columns(others)[:200])
    return 2 * words >= others.shape[1]


def read_feature_table(table: Table, reader: Reader, known: Collection[str]) -> Features:
    """`known` holds IDs of lines from the other files, which show whether lines run down or across."""
    account = reader.account
    ids, genes = id_columns(table, reader.line_column), table.named(GENES)
    if genes and not ids:
        texts = table.cells.columns[text_columns(table.cells)].difference(genes)
        ids = [name for name in texts if as_text(table.column(name)).isin(known).mean() > 0.2][:1]
    if genes and ids and holds_words(table.column(genes[0])):
        return _from_list(split_ids(table, ids, account), genes[0], account)
    if not ids and lines_in_header(table, known, GENES):
        label = genes[0] if genes else table.cells.columns[0]
        table = Table.of(table.name, table.cells.drop(columns=genes[1:]))
        return Features(transpose(table, label, "feature", account))
    rows = one_row_each(split_ids(table, ids, account), account)
    if not rows.values.shape[1]:
        raise InputError(f"{table.name} holds only IDs of lines. Add a file of features.")
    tidy(rows.values.columns.where(rows.values.columns != ""), "feature", table.name)
    return Features(rows)


def _from_list(rows: Rows, gene_column: str, account: Account) -> Features:
    """A row per line and gene: a list of mutations, or one measurement in long form."""
    source, table = rows.name, Table.of(rows.name, rows.values)
    line_codes, lines = pd.factorize(rows.ids.iloc[:, 0])
    gene_codes, genes = pd.factorize(as_text(table.column(gene_column)), sort=True)
    ids = rows.ids.iloc[np.unique(line_codes, return_index=True)[1]]
    counted = gene_codes >= 0
    if not counted.all():
        account.warn(f"{source}: dropped {count((~counted).sum(), 'row')} without a gene.")
    measures = _measurements(
        table, len(set(zip(line_codes, gene_codes, strict=True))) / (len(lines) * len(genes))
    )
    if len(measures) > 1:
        raise InputError(
            f"{source} has a row per line and gene, with several measurements ({listing(measures)}). "
            "Keep one."
        )
    if measures:
        pairs = table.column(measures[0])[counted].groupby([line_codes[counted], gene_codes[counted]])
        if pairs.ngroups < counted.sum():
            account.warn(
                f"{source}: averaged {count((pairs.size() > 1).sum(), 'repeated pair')} of line and gene."
            )
        account.note(f"{source}: read {measures[0]} for {count(lines, 'line')} and {count(genes, 'gene')}.")
        values = pairs.mean().unstack().reindex(range(len(lines))).set_axis(genes, axis=1)
        return Features(Rows(source, ids, values), ordered=False)
    for columns, harmless in ((_EFFECTS, _SILENT), (_STATUS, _WILD_TYPE)):
        for name in table.named(columns):
            skipped = as_text(table.column(name)).map(plain).isin(harmless).to_numpy()
            if skipped.any():
                account.note(
                    f"{source}: {count(skipped.sum(), 'row')} did not count, being silent or wild "
                    f"type by {name}."
                )
                counted &= ~skipped
    mutated = np.zeros((len(lines), len(genes)))
    mutated[line_codes[counted], gene_codes[counted]] = 1
    account.note(
        f"{source}: read {count(counted.sum(), 'mutation')} as a feature GENE{MUTATED} per gene, "
        "which is 1 in "
        "the lines that list it and 0 in the others."
    )
    values = pd.DataFrame(mutated, columns=[f"{gene}{MUTATED}" for gene in genes])
    return Features(Rows(source, ids, values), listed=True, ordered=False)


def _measurements(table: Table, share_of_pairs: float) -> list[str]:
    """The columns of numbers, if the table lists most pairs of line and gene and describes no variant."""
    variants = any("mutation" in name or "variant" in name for name in table.spelled) or table.named(_EFFECTS)
    if variants or share_of_pairs <= 0.5:
        return []
    numeric = [
        name for name, column in table.cells.items() if column.dtype.kind in "fiu" and column.notna().any()
    ]
    binary = [name for name in table.named(_STATUS) if table.column(name).isin([0, 1]).all()]
    return [str(name) for name in numeric if plain(name) not in _ALLELE_SHARES and name not in binary]


def place_rows(features: Features, places: np.ndarray, lines: Lines, account: Account) -> Features:
    """Index the values by their lines' places in `lines`, averaging rows that stand for the same line."""
    rows = features.rows
    strangers = rows.ids.iloc[places < 0, 0].unique()
    if len(strangers):
        account.warn(
            f"{rows.name}: left out {count(strangers, 'line')} absent from {lines.source}: "
            f"{listing(strangers)}."
        )
    values = rows.values.set_axis(places).loc[places >= 0]
    if not values.index.is_unique:
        repeated = values.index.duplicated(keep=False)
        names = lines.labels[values.index[repeated].unique()]
        account.warn(
            f"{rows.name}: merged the repeated profiles of {count(names, 'line')}: {listing(names)}."
        )
        words = values.columns[text_columns(values)]
        numbers = values.loc[repeated].drop(columns=words).groupby(level=0)
        merged = numbers.max() if features.listed else numbers.mean()
        merged[words] = values.loc[repeated, words].groupby(level=0).first()
        values = pd.concat([values.loc[~repeated], merged[values.columns]]).loc[values.index.unique()]
    return replace(features, rows=replace(rows, values=values))


def shared_places(
    blocks: list[Features], labels: pd.Index, keep_unlisted: bool, account: Account
) -> np.ndarray:
    """The places of the lines that every file has: in the order of the first matrix, else sorted by label."""
    kept = np.ones(len(labels), bool)
    for block in blocks:
        absent = kept & ~np.isin(np.arange(len(labels)), block.rows.values.index)
        lines = f"{count(absent.sum(), 'line')} absent from {block.rows.name}"
        if absent.any() and block.listed and keep_unlisted:
            account.note(f"Took {lines} to have no mutations: {listing(labels[absent])}.")
        elif absent.any():
            remedy = " If they were sequenced and have no mutations, set keep_unlisted." * block.listed
            account.warn(f"Dropped {lines}: {listing(labels[absent])}.{remedy}")
            kept &= ~absent
    if not kept.any():
        names = listing([block.rows.name for block in blocks])
        raise InputError(
            f"{names} have no lines in common. Each file must hold more features of the same lines."
        )
    order = next((block.rows.values.index.to_numpy() for block in blocks if block.ordered), labels.argsort())
    return order[kept[order]]


def side_by_side(
    blocks: list[Features], places: np.ndarray, account: Account
) -> tuple[pd.DataFrame, list[str]]:
    """All the features, and the tags that set apart names shared by files, as in `TP53 [expression]`."""
    frames: list[pd.DataFrame] = []
    for block in blocks:
        frame = block.rows.values.reindex(places, fill_value=0.0)
        if block.listed and not (present := frame.to_numpy().any(axis=0)).all():
            account.note(
                f"{block.rows.name}: left out {count((~present).sum(), 'gene')} mutated in none of "
                "these lines."
            )
            frame = frame.loc[:, present]
        for earlier in frames:
            shared = frame.columns.intersection(earlier.columns)
            same = shared if frame[shared].equals(earlier[shared]) else shared[text_columns(frame[shared])]
            same = [name for name in same if frame[name].equals(earlier[name])]
            if same:
                account.note(
                    f"{block.rows.name}: left out {listing(same)}, as an earlier file has the same values."
                )
                frame = frame.drop(columns=same)
        frames.append(frame)
    uses = Counter(name for frame in frames for name in frame.columns.tolist())
    if dates := [name for name in uses if _DATE.fullmatch(name)]:
        account.warn(f"A spreadsheet seems to have turned names of genes into dates: {listing(dates)}.")
    tags: list[str] = []
    for number, (block, frame) in enumerate(zip(blocks, frames, strict=True)):
        if len(frames) > 1 and any(uses[name] > 1 for name in frame.columns):
            tag = block.rows.name.partition("#")[2] or block.rows.name.partition(".")[0]
            tags.append(f" [{tag} {number + 1}]" if f" [{tag}]" in tags else f" [{tag}]")
            frames[number] = frame.set_axis(
                [name + tags[-1] * (uses[name] > 1) for name in frame.columns], axis=1
            )
    if tags:
        clashes = [name for name, n in uses.items() if n > 1]
        account.note(
            f"Told apart {count(clashes, 'name')} used in several files, as in '{clashes[0]}{tags[0]}'."
        )
    return (pd.concat(frames, axis=1) if len(frames) > 1 else frames[0]), tags
