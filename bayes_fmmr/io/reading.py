"""Reading a screen, or the features of new lines, from the files that users have: the stages in a row."""

from collections.abc import Sequence
from typing import Any, Literal, TypeAlias

import numpy as np
import pandas as pd

from bayes_fmmr.data import responses as checks
from bayes_fmmr.data.account import Account, listing
from bayes_fmmr.data.annotations import Nouns
from bayes_fmmr.data.carried import Change, carried_fields, change_from, pack_fields
from bayes_fmmr.data.drugs import Drugs, find_drugs
from bayes_fmmr.data.measures import direction_of, is_concentration, natural_bounds
from bayes_fmmr.data.sample_groups import find_groups, without_groupings
from bayes_fmmr.data.screen import Screen, assemble
from bayes_fmmr.errors import InputError
from bayes_fmmr.io.batches import batch_groups, batch_labels
from bayes_fmmr.io.curves import take_areas
from bayes_fmmr.io.direction import judge_direction
from bayes_fmmr.io.drug_details import describe_drugs
from bayes_fmmr.io.features import read_feature_table
from bayes_fmmr.io.joining import Sources, check_named, read_tables, several
from bayes_fmmr.io.lines import Lines, through_internal_ids
from bayes_fmmr.io.logarithm import are_raw_concentrations
from bayes_fmmr.io.matrix import EXTRAPOLATED, Readings
from bayes_fmmr.io.responses import Responses, read_responses
from bayes_fmmr.io.rows import possible_lines
from bayes_fmmr.io.table import Options, read_table
from bayes_fmmr.system.files import PathLike

Source: TypeAlias = PathLike | pd.DataFrame


def read_screen(
    responses: Source,
    *features: Source,
    drugs: Drugs | None = None,
    measure: str | None = None,
    log: bool | None = None,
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
        log: Take the natural logarithm of the responses. By default, of IC50s that were never logged.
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
    if extrapolated not in EXTRAPOLATED:
        raise InputError(f"extrapolated must be 'keep', 'censor' or 'clip', not {extrapolated!r}.")
    account = Account()
    groupings = None if sample_groups is None else several(sample_groups)
    options = Options(
        encoding,
        decimal,
        line_column,
        feature_measure,
        average_replicates,
        normalise,
        keep_unlisted,
        add_tissue,
        drug_column,
        groupings,
        doses,
    )
    table = read_table(responses, "the responses", options, account)
    given = Sources(features, ids, tissues, options, account)
    check_named([table, *given.features, *given.ids], line_column, "line_column")

    known = set() if table.line_ids else possible_lines(given.features + given.ids)
    read = read_responses(table, measure, known)
    change = _carry_censoring(responses, read, account)
    for of_drugs in given.drugs + read_tables(drug_info, "drug_info", options, account):
        read.info = describe_drugs(read.info, of_drugs)
    chosen = read.info.index if drugs is None else find_drugs(drugs, read.info.index, read.info)
    if high_is_sensitive is not None:
        account.note(checks.known(high_is_sensitive, read.measure or "the responses"))
    elif change and direction_of(read.measure) is None:
        high_is_sensitive = checks.follow_direction(carried_fields(responses), change, account)
    else:
        high_is_sensitive = judge_direction(read, chosen, account)
    batches = batch_labels(read, chosen, groupings)
    if doses == "area":
        take_areas(read, chosen)

    rows, given.annotations = through_internal_ids(read.rows, given.annotations)
    lines = Lines(rows, "" if given.ids else table.layout.needs)
    X, found, described = given.join(lines, responses=rows)

    labels = lines.labels[lines.of_rows]
    line_of_row = X.index.get_indexer(labels)
    readings = Readings(read, line_of_row, X.index, chosen)
    if log is None:
        log = not high_is_sensitive and are_raw_concentrations(read, chosen)
        if log:
            read.rows.account.warn(
                "the responses look like IC50s that were never logged. Effects and predictions are on the "
                "log scale; to keep yours, set log=False (--no-log)."
            )
            readings.censor_zeros()
    Y, censored = readings.tabulate(censor_caps, extrapolated, log)
    usable = checks.usable_drugs(Y, account, drop=drugs is None)
    fields = {
        "X": without_groupings(X, groupings, account),
        "Y": Y.loc[:, usable],
        "censored": censored[:, usable],
        "high_is_sensitive": high_is_sensitive,
        "tissues": found,
        "drug_info": readings.info if readings.info.notna().any(axis=None) else None,
        "line_names": lines.names(),
        "nouns": Nouns(response=read.noun),
        "bounds": None if log else _bounds(Y, read.measure),
    }
    if read.curves is not None:
        fields["curves"] = read.curves.T.groupby(labels[read.curves.columns]).mean().T
    groups = find_groups([X, *described], groupings)
    for name, batch_table in batches.items():
        groups.pop(name, None)
        groups |= batch_groups(name, batch_table, line_of_row, len(X))
    source = listing([one.name for one in given.features])
    return assemble(fields, groups, account, search=groupings != [], leaks=True, source=source)


def _carry_censoring(source: Any, read: Responses, account: Account) -> Change | None:
    """If the responses were given as another screen's Y, they keep its censoring."""
    if not carried_fields(source):
        return None
    cells = read.readings["row"], read.readings["drug"]
    values = np.full((len(read.rows.ids), len(read.info)), np.nan)
    values[cells] = read.readings["value"]
    if change := change_from(source, pd.DataFrame(values, read.rows.lines, read.info.index)):
        written = read.readings["censored"]
        read.readings = read.readings.assign(
            censored=written.where(written != 0, change.censoring(account)[cells])
        )
    return change


def _bounds(Y: pd.DataFrame, measure: str) -> checks.Bounds | None:
    """Those that the measure's name implies, or else that its values show."""
    implied = checks.kept_bounds(Y, natural_bounds(measure, Y.to_numpy()))
    return implied or (None if is_concentration(measure) else checks.share_bounds(Y))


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
    account = Account()
    options = Options(
        encoding,
        decimal,
        line_column,
        feature_measure,
        average_replicates,
        normalise,
        keep_unlisted,
        add_tissue,
    )
    given = Sources(features, ids, tissues, options, account)
    check_named(given.features + given.ids, line_column, "line_column")
    known = possible_lines(given.features[1:] + given.ids, guess=False)
    first = read_feature_table(given.features[0], known)
    X, found, _ = given.join(Lines(first), first=first)
    if found is not None:  # a fit with clusters of cancer types needs them
        X.attrs |= pack_fields(tissues=found)
    account.close()
    return X
