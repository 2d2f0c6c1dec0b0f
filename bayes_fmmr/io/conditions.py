"""Rows of one line and drug (or gene) that are no replicates, as they differ in dose, time or screen."""

import re

import numpy as np
import pandas as pd

from bayes_fmmr.data.account import listing
from bayes_fmmr.data.labels import plain
from bayes_fmmr.data.values import as_text
from bayes_fmmr.io.table import Table

# Column names as `plain` spells them.
_OF = "(neg)?(log(10|2)?|ln)?(drug|compound|cpd|treatment|final|test(ed)?|pert|assay|exposure|incubation)?"
_AMOUNT = "[munpμ]?m(ol(ar|l)?)?|[a-z]+molar|[mnuμ]g(per)?(kg|ml)"
DOSE_UNIT = f"(in)?(log(10)?)?(level|index|step|number|{_AMOUNT})?"
DOSE = f"({_OF}(doses?|dosage|conc(entrations?)?){DOSE_UNIT}|[unμ]m|(micro|nano)molar)"
_SCALES = (  # values under different levels of these are not comparable at all
    rf"({DOSE}|{_OF}(time(point)?|duration|days?|hours?|hrs?)(in)?(h|hrs?|hours?|d|days?|min)?)(units?)?"
    r"|(screen|dataset|study|(data)?source|project|assay|platform)(id|name|type|version)?|units?"
)
METRIC = (
    r".*(metric|measure(ment)?|parameter|endpoint|readout|statistic|variable)(name|type)?"
    r"|(standard|response|value|activity|result|data|feature|omics?)?type|omics?"
)
_SETTINGS = r"(culture|growth)?(condition|medium|media)|serum|oxygen|cotreatment|anchor.*|partner|drug[2b]"
CONDITIONS = re.compile(f"{_SCALES}|{METRIC}|{_SETTINGS}")
REPEATS = re.compile(
    r".*(rep(licate|eat)?|plate|well|batch|run|experiment|mouse|barcode|date|id)(no|number)?|position|row|col(umn)?"
)
DESIGN = re.compile(f"{CONDITIONS.pattern}|{REPEATS.pattern}")
_MOST = 30  # conditions of one drug; more are no design, but such as each reading's clock time


def conditions_of(table: Table, points: np.ndarray, items: pd.Categorical, values: np.ndarray) -> np.ndarray:
    """(row,) the condition in words, or "" where it needs none.

    The `table` has the columns that are still unexplained. `items` are the drugs or genes, and `points` are
    codes of the lines, or of the lines and doses on curves.
    """
    account = table.account
    codes = items.codes.astype(np.int64)
    measured = ~np.isnan(values) & (codes >= 0)
    pairs = points * len(items.categories) + codes
    repeats = _varies(pairs, values, measured)
    words = np.full(len(values), "", object)
    for name in table.matching(CONDITIONS):
        if table[name].nunique(dropna=False) < 2:
            continue
        levels = as_text(table[name]).fillna("not given")
        level_codes = pd.factorize(levels.str.normalize("NFKC").str.casefold().str.rstrip("."))[0]
        levels = levels.groupby(level_codes).transform("first")
        apart = np.isin(codes, codes[_varies(pairs, level_codes, repeats)])
        if levels[apart].groupby(codes[apart]).nunique().max() > _MOST:
            raise account.error(
                f"rows of one line differ in {name}, which has over {_MOST} values, so they are no "
                "replicates. Keep one value of it, or summarise them first; to average them, remove the "
                "column."
            )
        if apart.any():
            words[apart] += np.where(words[apart] == "", f"{name} ", f", {name} ") + levels[apart].to_numpy(
                object
            )
            account.warn(
                f"rows of one line differ in {name} ({listing(levels[apart].unique(), 3)}), so they are no "
                f"replicates. Each value of it has its own column for {listing(items[apart].unique(), 3)}. "
                f"To average them all the same, remove {name}."
            )
        within_lines = np.isin(codes, codes[_varies(pairs, level_codes, measured)])
        mixed = _varies(codes, level_codes, measured & ~within_lines)
        if mixed.any() and re.fullmatch(_SCALES, plain(name)):
            account.warn(
                f"the lines of {listing(items[mixed].unique(), 3)} differ in {name} "
                f"({listing(levels[mixed].unique(), 3)}), and were compared as if they did not. If that "
                "changes the values, keep one."
            )
    if repeats.any():
        _warn_of_unknown(
            table.without(table.matching(DESIGN)), pairs * len(values) + pd.factorize(words)[0], repeats
        )
    return words


def _warn_of_unknown(table: Table, pairs: np.ndarray, repeats: np.ndarray) -> None:
    """Of columns in which replicates differ, unless these hold other measurements."""
    differing = [
        name
        for name, column in table.cells.items()
        if (column.dtype.kind == "O" or column[repeats].nunique() <= min(12, repeats.sum() / 3))
        and _varies(pairs, pd.factorize(column)[0], repeats).any()
    ]
    if differing:
        table.account.warn(
            f"took rows that differ in {listing(differing)} for replicates. If they are not, keep the rows "
            "of one kind."
        )


def _varies(groups: np.ndarray, values: np.ndarray, among: np.ndarray) -> np.ndarray:
    """Which of these rows are in a group where they have several values."""
    codes, distinct = pd.factorize(groups[among])
    one = np.empty(len(distinct), values.dtype)  # any one value of each group
    one[codes] = values[among]
    found = among.copy()
    found[among] = np.isin(codes, codes[one[codes] != values[among]])
    return found
