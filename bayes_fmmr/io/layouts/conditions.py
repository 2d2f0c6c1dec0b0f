"""Rows of one line and drug (or gene) that are no replicates, as they differ in dose, time or screen."""

import re
from collections.abc import Collection, Iterable

import numpy as np
import pandas as pd

from bayes_fmmr.data.account import Account, listing
from bayes_fmmr.data.labels import plain
from bayes_fmmr.data.values import as_text
from bayes_fmmr.errors import InputError
from bayes_fmmr.io.layouts.sheet import Sheet

# Column names as `plain` spells them.
_OF = "(neg)?(log(10|2)?|ln)?(drug|compound|cpd|treatment|final|test(ed)?|pert|assay|exposure|incubation)?"
_AMOUNT = "[munpμ]?m(ol(ar|l)?)?|[a-z]+molar|[mnuμ]g(per)?(kg|ml)"
DOSE_UNIT = f"(in)?(log(10)?)?(level|index|step|number|{_AMOUNT})?"
DOSE = f"({_OF}(doses?|dosage|conc(entrations?)?){DOSE_UNIT}|[unμ]m|(micro|nano)molar)"
# Values under different levels of these are not comparable at all.
_SCALES = re.compile(
    rf"({DOSE}|{_OF}(time(point)?|duration|days?|hours?|hrs?)(in)?(h|hrs?|hours?|d|days?|min)?)(units?)?"
    r"|(screen|dataset|study|(data)?source|project|assay|platform)(id|name|type|version)?|units?"
)
METRIC = re.compile(
    r".*(metric|measure(ment)?|parameter|endpoint|readout|statistic|variable)(name|type)?"
    r"|(standard|response|value|activity|result|data|feature|omics?)?type|omics?"
)
# These may also just describe the lines.
_SETTINGS = re.compile(
    r"(culture|growth)?(condition|medium|media)|serum|oxygen|cotreatment|anchor.*|partner|drug[2b]"
)
REPEATS = re.compile(
    r".*(rep(licate|eat)?|plate|well|batch|run|experiment|mouse|barcode|date|id)(no|number)?|position|row|col(umn)?"
)
_MOST = 30  # conditions of one drug; more are no design, but such as each reading's clock time


def condition_columns(names: Iterable[str]) -> list[str]:
    return [name for name in names if any(p.fullmatch(plain(name)) for p in (_SCALES, METRIC, _SETTINGS))]


def conditions_of(
    sheet: Sheet,
    columns: list[str],
    lines: np.ndarray,
    items: pd.Series,
    values: np.ndarray,
    account: Account,
    doses: np.ndarray | None = None,
    of_doses: Collection[str] = (),
) -> np.ndarray | None:
    """Each row's condition in words, "" where it needs none; or None if no row does.

    `lines` and `items` (categorical: drugs or genes) are by row, and `columns` are those still unexplained.
    A row with one of the `doses` is on a curve, which the columns `of_doses` do not split.
    """
    codes, names = items.cat.codes.to_numpy(np.int64), items.cat.categories
    seen = ~np.isnan(values) & (codes >= 0)
    on_curve = np.zeros(len(values), bool) if doses is None else ~np.isnan(doses)
    pairs = lines * len(names) + codes
    if on_curve.any():
        pairs = pd.factorize(pairs * len(values) + pd.factorize(doses, use_na_sentinel=False)[0])[0]
    repeats = _varies(pairs, values, seen)
    words, named = np.full(len(values), "", object), condition_columns(columns)
    for name in named:
        levels = sheet.column(name).mask(on_curve) if name in of_doses else sheet.column(name)
        if (level_codes := pd.factorize(levels)[0]).min() == level_codes.max():
            continue
        levels = as_text(levels).fillna("not given")
        level_codes = pd.factorize(levels.str.normalize("NFKC").str.casefold().str.rstrip("."))[0]
        levels = levels.groupby(level_codes).transform("first")
        apart = np.isin(codes, codes[_varies(pairs, level_codes, repeats)])
        if apart.any():
            if levels[apart].groupby(codes[apart]).nunique().max() > _MOST:
                raise InputError(
                    f"{sheet.name}: rows of one line differ in {name}, which has over {_MOST} values, so "
                    "they are no replicates. Keep one value of it, or summarise them first; to average "
                    "them, remove the column."
                )
            words[apart] += np.where(words[apart] == "", "", ", ") + (f"{name} " + levels[apart]).to_numpy(
                object
            )
            account.warn(
                f"{sheet.name}: rows of one line differ in {name} ({listing(levels[apart].unique(), 3)}), "
                "so they are no replicates. Each value of it has its own column for "
                f"{listing(names[np.unique(codes[apart])], 3)}. To average them all the same, remove {name}."
            )
        mixed = _varies(codes, level_codes, seen & ~apart) & ~np.isin(
            codes, codes[_varies(pairs, level_codes, seen)]
        )
        if mixed.any() and _SCALES.fullmatch(plain(name)):
            account.warn(
                f"{sheet.name}: the lines of {listing(names[np.unique(codes[mixed])], 3)} differ in {name} "
                f"({listing(levels[mixed].unique(), 3)}), and were compared as if they did not. If that "
                "changes the values, keep one."
            )
    if repeats.any():
        pairs = pairs * len(values) + pd.factorize(words)[0]
        doubtful = [
            name
            for name in columns
            if name not in named
            and not REPEATS.fullmatch(plain(name))
            and _is_grouping(sheet.column(name)[repeats])
            and _varies(pairs, pd.factorize(sheet.column(name))[0], repeats).any()
        ]
        if doubtful:
            account.warn(
                f"{sheet.name}: took rows that differ in {listing(doubtful)} for replicates. If they are "
                "not, keep the rows of one kind."
            )
    return words if words.any() else None


def _varies(groups: np.ndarray, values: np.ndarray, among: np.ndarray) -> np.ndarray:
    """Which of these rows are in a group where they have several values."""
    codes, distinct = pd.factorize(groups[among])
    one, varied, found = np.empty(len(distinct), values.dtype), np.zeros(len(distinct), bool), among.copy()
    one[codes] = values[among]
    varied[codes[one[codes] != values[among]]] = True
    found[among] = varied[codes]
    return found


def _is_grouping(column: pd.Series) -> bool:
    """As opposed to another measurement, which differs between replicates too."""
    return column.dtype.kind == "O" or column.nunique() <= min(12, len(column) / 3)
