"""Reading a screen, or the features of new lines, from the files that users have."""

import json
from collections.abc import Sequence
from dataclasses import replace
from typing import Literal

import numpy as np
import pandas as pd

from bayes_fmmr.data import direction
from bayes_fmmr.data.account import Account, listing
from bayes_fmmr.data.annotations import bounds_of
from bayes_fmmr.data.carried import FIELDS, fields_of, pack
from bayes_fmmr.data.drugs import Drugs, find_drugs
from bayes_fmmr.data.measures import direction_of, is_concentration, natural_bounds
from bayes_fmmr.data.sample_groups import groups_in, without_groupings
from bayes_fmmr.data.screen import Screen, assemble
from bayes_fmmr.io.features.shapes import read_feature_table
from bayes_fmmr.io.joining.line_ids import Lines, through_internal_ids
from bayes_fmmr.io.joining.sources import gather, join, labels_in, several
from bayes_fmmr.io.layouts.sheet import Reader
from bayes_fmmr.io.responses.curves import with_areas
from bayes_fmmr.io.responses.direction import direction_of_measure, direction_of_table
from bayes_fmmr.io.responses.drug_details import describe_drugs
from bayes_fmmr.io.responses.matrix import Treatment, tabulate
from bayes_fmmr.io.responses.shapes import read_responses, with_carried_censoring
from bayes_fmmr.io.tables.table import Source

__all__ = ["read_features", "read_screen"]


def read_screen(
    responses: Source,
    *features: Source,
    drugs: Drugs | None = None,
    measure: str | None = None,
    log: bool = False,
    high_is_sensitive: bool | None = None,
    ids: Source | Sequence[Source] | None = None,
    drug_info: Source | Sequence[Source] | None = None,
    tissues: Source | None = None,
    add_tissue: bool = False,
    keep_unlisted: bool = False,
    line_column: str | None = None,
    drug_column: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    censor_caps: bool = True,
    extrapolated: Literal["keep", "censor", "clip"] = "keep",
    average_replicates: bool = False,
    feature_measure: str | None = None,
    normalise: bool = True,
    sample_groups: str | Sequence[str] | None = None,
    doses: Literal["area", "apart"] = "area",
) -> Screen:
    """Read drug responses and features of the same cell lines. `Screen.account` says what that took.

    A table is a file (CSV, TSV, GCT, a GEO series matrix, Parquet, Feather, h5ad or a workbook's
    `book.xlsx#sheet`, maybe compressed), or a frame of pandas, polars or AnnData.
    A response such as `>10` is read as censored.

    Args:
        responses: A column per drug, or a row per line and drug.
        features: Matrices with lines in rows or in columns, and lists of alterations. Tables of IDs and of
            drugs are recognised among them.
        drugs: Names or IDs, in any letter case. By default, all.
        measure: A long table's column of responses, or a value in its column of metrics; or a word in the
            names of a matrix's columns. By default ln IC50, or else IC50, AUC or ActArea.
        log: Take the natural logarithm of the responses.
        high_is_sensitive: By default judged from the measure's name, or else assumed false.
        ids: Tables that give the lines' IDs in several systems side by side.
        drug_info: Tables of drugs' IDs, names, targets, pathways and highest doses.
        tissues: A table of tissues by line, or the name of a column in any of the other tables.
        add_tissue: Make the tissues a feature, called `tissue`.
        keep_unlisted: Take lines that a mutation list lacks to have no mutations, instead of dropping them.
        line_column: The column of line IDs, where it is not recognised.
        drug_column: The column of drugs in a long table, where it is not recognised.
        encoding: The code page of files that are not Unicode.
        decimal: "." or ",", where the numbers leave it in doubt.
        censor_caps: Take values that pile up at a drug's highest or lowest value as censored.
        extrapolated: Keep, censor or clip the IC50s above the highest dose tested (`MAX_CONC`).
        average_replicates: Average the rows of a matrix that have the same line, instead of refusing them.
        feature_measure: The column of values in a table of features with a row per line and gene.
        normalise: Put counts, TPM and copy numbers on a log scale, and take 0/1/2 mutations as 0/1.
        sample_groups: The columns that group the lines, such as patient or batch. By default they are found
            by name, and replicates by their features. An empty list turns both off.
        doses: For a drug at three doses or more, the area under each line's curve, or a column for each dose.
    """
    account, treatment = Account(), Treatment(log, censor_caps, extrapolated)
    groupings = None if sample_groups is None else several(sample_groups)
    reader = Reader(
        account,
        encoding,
        decimal,
        line_column,
        drug_column,
        feature_measure,
        average_replicates,
        normalise,
        groupings,
        doses,
    )
    sheet = reader.read(responses, "the responses")
    given = gather(reader, features, ids, tissues, [sheet])

    known = set() if sheet.line_ids else labels_in([*given.features, *given.id_tables])
    read = read_responses(sheet, reader, measure, known)
    read, traced = with_carried_censoring(read, responses, account)
    given.drug_tables += [reader.read(source, "drug_info") for source in several(drug_info)]
    for drug_table in given.drug_tables:
        read = replace(read, info=describe_drugs(read.info, drug_table, sheet.name, account))
    chosen = read.info.index if drugs is None else find_drugs(drugs, read.info.index, read.info)
    if high_is_sensitive is not None:
        account.note(direction.known(high_is_sensitive, read.measure or "the responses"))
    elif traced and direction_of(read.measure or "") is None:
        high_is_sensitive = direction.carried_direction(fields_of(responses), traced, account)
    elif (high_is_sensitive := direction_of_measure(read, account)) is None:
        high_is_sensitive = direction_of_table(sheet, read, chosen, account)
    if doses == "area":
        read = with_areas(read, chosen, account)

    rows, given.annotations = through_internal_ids(read.rows, given.annotations, account)
    lines = Lines(rows, "" if given.id_tables else sheet.layout.needs)
    first = rows.take(np.unique(lines.of_rows, return_index=True)[1])
    beside = [(sheet.name, t.reset_index(drop=True)) for t in (first.tissues, first.values) if t is not None]
    X, found, described = join(given, lines, reader, keep_unlisted, add_tissue, beside)

    line_of_row = X.index.get_indexer(lines.labels)[lines.of_rows]
    Y, censored, info = tabulate(read, line_of_row, X.index, chosen, treatment, account)
    labels = lines.labels[lines.of_rows]
    stated = None if log or Y.isna().all(axis=None) else natural_bounds(read.measure or "", Y.to_numpy())
    return assemble(
        without_groupings(X, groupings, account),
        Y,
        censored,
        account,
        high_is_sensitive=high_is_sensitive,
        tissues=found,
        drug_info=info if info.notna().to_numpy().any() else None,
        drop_unusable=drugs is None,
        sources=(listing([source.name for source in given.features]), sheet.name),
        groups=groups_in([X, *described], groupings),
        search=groupings != [],
        response_noun=read.noun,
        line_names=lines.names(),
        bounds=bounds_of(Y.to_numpy(), stated, infer=not (log or is_concentration(read.measure or ""))),
        curves=None if read.curves is None else read.curves.T.groupby(labels[read.curves.columns]).mean().T,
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
    average_replicates: bool = False,
    feature_measure: str | None = None,
    normalise: bool = True,
) -> pd.DataFrame:
    """Read the features of lines to predict for, labelled as in the first file. Options are `read_screen`'s.

    Text and gaps stay as they are, for the fit to encode and fill as it did its own lines. If a mutation
    list is among the files, the fit takes a gene that it does not name to be mutated in no line.
    """
    reader = Reader(
        Account(), encoding, decimal, line_column, None, feature_measure, average_replicates, normalise
    )
    given = gather(reader, features, ids, tissues, [])
    known = labels_in([*given.features[1:], *given.id_tables], headers=False)
    first = read_feature_table(given.features[0], reader, known)
    X, types, _ = join(given, Lines(first.rows), reader, keep_unlisted, add_tissue, [], first)
    if types is not None:  # a fit with clusters of cancer types needs them
        X.attrs[FIELDS] = json.dumps({"tissues": pack(types)}, default=str)
    reader.account.close()
    return X
