"""A table of features, of whatever shape, as a row per line and on the scale that a linear model needs."""

import re
from collections.abc import Collection, Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from bayes_fmmr.data.account import Account, count, listing
from bayes_fmmr.data.alterations import UNTESTED, call_indicators, holds_calls
from bayes_fmmr.data.features import without_counters
from bayes_fmmr.data.labels import ALTERED, MUTATED, plain, tidy
from bayes_fmmr.data.values import as_matrix, as_numbers, as_text, holds_words, text_columns
from bayes_fmmr.io.conditions import conditions_of
from bayes_fmmr.io.layouts import ALL_TISSUES, GDSC_MATRIX, GENE_DETAILS
from bayes_fmmr.io.rows import Rows, lines_in_header, one_row_each, split_ids, turned, without_codes
from bayes_fmmr.io.table import Table
from bayes_fmmr.io.variants import describes_variants, gistic_calls, judge_rows, kind_columns, status_columns

_ACCESSION = re.compile(r"ENS[A-Z]*[GT]\d+.*|.*_at|ILMN_\d+|\d+")
_MEASURED = r".*(tpm|[fr]pkm|expression|zscore|intensity|abundance|copynumber|log2|beta).*|value"
_MUTATIONS = re.compile("mut|hotspot|damaging")  # in a file's name, as `plain` spells it
_COPIES = re.compile("omics(absolute)?cn|genecn|copynumber")
_EXPRESSION = re.compile("count|tpm|[fr]pkm|expr|rnaseq")
_FEWEST_GENES = 30  # fewer columns may be clinical values, unless the file's name says otherwise


def read_feature_table(table: Table, known: Collection[str]) -> Rows:
    """`known` holds IDs of lines from the other files, which show whether lines run down or across."""
    ids = table.line_ids
    genes = table.named(*table.layout.genes)
    if genes and not ids:
        ids = sorted(set(table.columns_of(known)) - {*genes, *table.described})[:1]
    if genes and ids and holds_words(table[genes[0]]):
        rows = _from_list(split_ids(table, ids), genes)
    elif not ids and lines_in_header(table, known, table.layout.genes):
        rows = _from_turned(table, genes, known)
    else:
        rows = _from_wide(one_row_each(split_ids(table, ids)))
    if rows.listed or not table.options.normalise:
        return rows
    return rows.holding(_on_linear_scale(rows.cells, table.account))


def _from_wide(rows: Rows) -> Rows:
    rows = without_codes(rows)
    matches = filter(None, map(GDSC_MATRIX.fullmatch, rows.cells.columns.tolist()))
    if responses := [found[0] for found in matches if found[2] in ("IC50", "AUC")]:
        rows.account.warn(f"left out of the features, as they are responses: {listing(responses)}.")
        rows = rows.without(responses)
    names = rows.cells.columns
    if not len(names):
        raise rows.account.error("holds only IDs of lines, or responses. Add a file of features.")
    tidy(names.where(names != ""), "feature", rows.account)
    return rows


def _from_turned(table: Table, genes: list[str], known: Collection[str]) -> Rows:
    """A row per feature and a column per line."""
    account = table.account
    label = [*_symbol_columns(table), *genes, table.cells.columns[0]][0]
    names = table.text(label)
    if table.described:  # a row without a symbol still has its accession
        names = names.where(names.notna(), as_text(table.cells.iloc[:, 0]))
    if names.hasnans:
        account.warn(f"dropped {count(names.isna().sum(), 'row')} without a name.")
    calls = _holds_calls(table.without([label, *genes, *table.described]), known)
    rows = turned(table.only(names.notna()), [label, *genes], "feature", known, calls)
    values = rows.cells.set_axis(pd.Index(names.dropna().to_numpy()), axis=1)
    if calls:
        values = call_indicators(values, account)
    else:  # by line, for the message on a word
        by_line = values.T.set_axis(rows.lines, axis=1).rename_axis("feature").infer_objects()
        values = pd.DataFrame(as_matrix(by_line, account).T, columns=values.columns, copy=False)
    if len(repeats := values.columns[values.columns.duplicated()].unique()):
        done = "merged" if calls else "averaged"
        account.warn(f"{done} the rows of {count(repeats, 'repeated name')}: {listing(repeats)}.")
        values = values.T.groupby(level=0, sort=False).agg("max" if calls else "mean").T
    return rows.holding(values)


def _holds_calls(table: Table, known: Collection[str]) -> bool:
    """Whether the columns of the lines hold words such as WT and V600E."""
    is_line = table.cells.columns.isin(known)
    sample = table.cells.iloc[:2000, np.flatnonzero(is_line | ~is_line.any())[:200]]
    texts = sample.iloc[:, text_columns(sample)]
    n_measured = sample.select_dtypes("number").fillna(0).any().sum()
    cells = pd.Series(texts.to_numpy(object).ravel())
    return n_measured < texts.shape[1] and holds_calls(cells, answers=True)


def _symbol_columns(table: Table) -> Iterator[str]:
    """In a GCT file whose rows go by accession, those that give the genes' symbols."""
    if table.described and as_text(table.cells.iloc[:, 0]).str.fullmatch(_ACCESSION).mean() >= 0.5:
        for name in filter(re.compile("(?i)symbol|description|gene.?name").search, table.described[1:]):
            cells = table.text(name)
            if cells.nunique() > len(cells) / 2 and cells.str.contains(" ").mean() < 0.1:
                yield name


def _from_list(rows: Rows, gene_columns: list[str]) -> Rows:
    """A row per line and gene: a list of alterations, or one measurement in long form."""
    account = rows.account
    tissues = rows.named(*ALL_TISSUES)
    first = replace(rows.annotated(rows.cells[tissues]).first_of_each(), ordered=False)
    names = rows.text(gene_columns[0])
    if names.hasnans:
        account.warn(f"dropped {count(names.isna().sum(), 'row')} without a gene.")
    rows = rows.without(gene_columns + tissues).only(names.notna())
    lines = pd.Index(first.lines).get_indexer(rows.lines)
    genes = pd.Categorical(names.dropna())
    n_lines = len(first.lines)

    measure = rows.find(rows.options.feature_measure)
    calls = None if measure else gistic_calls(rows, genes)
    if calls is None and not measure:
        n_pairs = len(pd.unique(lines * len(genes.categories) + genes.codes))
        measure = _measure(rows, n_pairs > n_lines * len(genes.categories) / 2)
    if measure is None:
        calls = judge_rows(rows, lines, genes) if calls is None else calls
        return replace(first, cells=_indicators(n_lines, lines, genes, calls, account), listed=True)
    values = as_numbers(rows[measure], account)[0]
    if (conditions := conditions_of(rows.without([measure]), lines, genes, values)).any():
        genes = pd.Categorical(names.dropna() + np.where(conditions == "", "", " (" + conditions + ")"))
    means = pd.Series(values).groupby([lines, genes.codes]).mean()
    if len(means) < len(values):
        account.warn(f"averaged {count(len(values) - len(means), 'repeated pair')} of line and gene.")
    account.note(f"read {measure} for {count(n_lines, 'line')} and {count(genes.categories, 'gene')}.")
    return first.holding(means.unstack().reindex(range(n_lines)).set_axis(genes.categories, axis=1))


def _measure(table: Table, lists_most_pairs: bool) -> str | None:
    """The column of measurements, or None if the table lists alterations."""
    if known := table.named(*table.layout.measures):
        return known[0]
    if describes_variants(table):
        return None
    others = table.matching(f"v?af|.*id|index|{GENE_DETAILS.pattern}") + status_columns(table)
    others += table.cells.columns[table.words].tolist()
    numeric = [name for name in table.cells if name not in others and table[name].notna().any()]
    if not lists_most_pairs:
        named = [] if kind_columns(table) else table.matching(_MEASURED)
        numeric = [name for name in numeric if name in named]
    if len(numeric) > 1:
        raise table.account.error(
            f"has a row per line and gene, with several measurements ({listing(numeric)}). "
            "Choose one with feature_measure."
        )
    return numeric[0] if numeric else None


def _indicators(
    n_lines: int, lines: np.ndarray, genes: pd.Categorical, calls: np.ndarray, account: Account
) -> pd.DataFrame:
    """Lines x genes and kinds of alteration. The others are by row of the list."""
    counted = pd.Series(calls).isin(ALTERED).to_numpy()
    kind_codes, kinds = pd.factorize(calls[counted], sort=True)
    pairs = genes.codes[counted].astype(int) * len(kinds) + kind_codes
    features, places = np.unique(pairs, return_inverse=True)
    gene_of, kind_of = np.divmod(features, max(len(kinds), 1))
    values = np.zeros((n_lines, len(features)))
    for row in np.flatnonzero(calls == UNTESTED):
        values[lines[row], gene_of == genes.codes[row]] = np.nan
    values[lines[counted], places] = 1
    read = [f"{count(np.sum(calls == kind), 'row')} as GENE{kind}" for kind in kinds]
    account.note(
        f"read {listing(read, 10) or 'no alteration'}, a feature per gene that is 1 in the lines that list "
        "it and 0 in the others."
    )
    return pd.DataFrame(values, columns=genes.categories.to_numpy(object)[gene_of] + kinds[kind_of])


def _on_linear_scale(table: pd.DataFrame, account: Account) -> pd.DataFrame:
    """Lines x features of one file, with counts, TPM and copy numbers logged, and mutations as 0/1.

    Each line's result hardly depends on the other lines, so new lines that are read alone get the same scale.
    """
    numeric = table.columns.delete(text_columns(table))
    if not len(numeric) or (as_matrix(table.iloc[:20][numeric], account) < 0).any():
        return table
    values = as_matrix(table[numeric], account)
    highest = np.fmax.reduce(values, initial=0)
    if (values < 0).any() or not 1 < highest.max() < np.inf:
        return table
    name = plain(account.source)
    columns = numeric[highest > 1]
    sample = values[:, np.flatnonzero(highest > 1)[:: len(columns) // 500 + 1]]
    sample = sample[sample > 0]
    is_whole = np.mean(sample % 1 == 0) > 0.5
    low, median, high = np.quantile(sample, [0.25, 0.5, 0.75])
    is_many = len(columns) >= _FEWEST_GENES
    # No logarithm or percentage is above 101.
    is_unlogged = highest.max() > 101 and (sample.mean() > 1.5 * median or (is_whole and median > 101))
    is_ratio = is_many and highest.max() > 10 and 0.7 < low <= high < 1.4
    is_named = bool(_MUTATIONS.search(name)) | numeric.str.endswith(MUTATED)
    mutations = np.flatnonzero(is_named & (highest == 2))
    mutations = mutations[~(values[:, mutations] % 1 > 0).any(axis=0)]

    if len(mutations):
        changed = table[numeric[mutations]].clip(upper=1)
        done = "took 1 and 2 alike for a mutation"
    elif (_COPIES.search(name) or is_ratio) and not (is_whole and highest.max() <= 4):
        changed = np.log2(1 + table[numeric])
        done = "took log2(1 + copy number), so that no amplification decides an effect alone,"
    elif is_unlogged and (is_many or _EXPRESSION.search(name)):
        table = without_counters(table, account)
        changed = table[columns[columns.isin(table.columns)]].astype(float)
        done = "took log2(1 + TPM or the like)"
        if is_whole:
            changed = changed.div(_depths(changed.to_numpy()) / 1e6, axis=0)
            done = "normalised the counts for each line's depth, and took log2(1 + counts per million),"
        changed = np.log2(1 + changed)
    else:
        return table
    account.note(
        f"{done} in {count(changed.columns, 'feature')}. To keep the values as they are, set normalise=False "
        "(--no-normalise)."
    )
    return pd.concat([table.drop(columns=changed.columns), changed.astype(float)], axis=1)[table.columns]


def _depths(counts: np.ndarray) -> np.ndarray:
    """(line,) by the median of ratios (Anders and Huber 2010), which no one gene moves."""
    totals = np.maximum(np.nansum(counts, axis=1), 1)
    if (everywhere := (counts > 0).all(axis=0)).sum() < 10:
        return totals
    logs = np.log(counts[:, everywhere])
    relative = np.median(logs - logs.mean(axis=0), axis=1)
    return np.exp(relative - relative.mean() + np.log(totals).mean())
