"""Features on the scale that a linear model needs: counts, TPM and copy numbers logged, mutations as 0/1.

Each line's result hardly depends on the other lines, so new lines that are read alone get the same scale.
"""

import re

import numpy as np
import pandas as pd

from bayes_fmmr.data.account import Account, count
from bayes_fmmr.data.encode import without_counters
from bayes_fmmr.data.labels import MUTATED, plain
from bayes_fmmr.data.values import as_matrix, text_columns

_MUTATIONS = re.compile("mut|hotspot|damaging")  # in a file's name, as `plain` spells it
_COPIES = re.compile("omics(absolute)?cn|genecn|copynumber")
_EXPRESSION = re.compile("count|tpm|[fr]pkm|expr|rnaseq")
_FEWEST_GENES = 30  # fewer columns may be clinical values, unless the file's name says otherwise
_AS_GIVEN = "To keep the values as they are, set normalise=False (--no-normalise)."


def on_linear_scale(table: pd.DataFrame, source: str, account: Account) -> pd.DataFrame:
    """Lines x features of one file, with its numbers transformed if they are of a kind that needs it."""
    numeric = np.delete(np.arange(table.shape[1]), text_columns(table))
    if not len(numeric) or (as_matrix(table.iloc[:20, numeric], source) < 0).any():
        return table
    values, name = as_matrix(table.iloc[:, numeric], source), plain(source)
    highest = np.fmax.reduce(values, initial=0)
    if (values < 0).any() or not 1 < highest.max() < np.inf:
        return table
    columns = table.columns[numeric[highest > 1]]
    values = values[:, highest > 1]
    sample = values[:, :: len(columns) // 500 + 1]
    sample = sample[sample > 0]
    is_whole = np.mean(sample % 1 == 0) > 0.5
    low, median, high = np.quantile(sample, [0.25, 0.5, 0.75])

    is_mutation = bool(_MUTATIONS.search(name)) | columns.str.endswith(MUTATED)
    is_mutation &= np.isin(np.nan_to_num(values), (0, 1, 2)).all(axis=0) if is_mutation.any() else False
    is_many = len(columns) >= _FEWEST_GENES
    is_large = highest.max() > 101  # as no logarithm or percentage is
    is_unlogged = is_large and (sample.mean() > 1.5 * median or (is_whole and median > 101))
    is_ratio = is_many and highest.max() > 10 and 0.7 < low <= high < 1.4
    if is_mutation.any():
        columns, values = columns[is_mutation], np.minimum(values[:, is_mutation], 1)
        done = "took 1 and 2 alike for a mutation"
    elif (_COPIES.search(name) or is_ratio) and not (is_whole and highest.max() <= 4):
        columns = table.columns[numeric]
        values = np.log2(1 + as_matrix(table[columns], source))
        done = "took log2(1 + copy number), so that no amplification decides an effect alone,"
    elif is_unlogged and (is_many or _EXPRESSION.search(name)):
        table = without_counters(table, account)
        values, columns = values[:, columns.isin(table.columns)], columns[columns.isin(table.columns)]
        values = np.log2(1 + (_per_million(values) if is_whole else values))
        done = "took log2(1 + TPM or the like)"
        if is_whole:
            done = "normalised the counts for each line's depth, and took log2(1 + counts per million),"
    else:
        return table
    account.note(f"{source}: {done} in {count(columns, 'feature')}. {_AS_GIVEN}")
    changed = pd.DataFrame(values, table.index, columns, copy=False)
    return pd.concat([table.drop(columns=columns), changed], axis=1)[table.columns]


def _per_million(counts: np.ndarray) -> np.ndarray:
    """(line, gene) over depths by the median of ratios (Anders and Huber 2010), which no one gene moves."""
    totals = np.maximum(np.nansum(counts, axis=1), 1)
    depths = totals
    if (everywhere := (counts > 0).all(axis=0)).sum() >= 10:
        logs = np.log(counts[:, everywhere])
        relative = np.median(logs - logs.mean(axis=0), axis=1)
        depths = np.exp(relative - relative.mean() + np.log(totals).mean())
    return 1e6 * counts / depths[:, None]
