"""A column's cells as numbers or as text: missing values and their codes, limits, levels of a category."""

import re
import unicodedata
from collections import Counter

import numpy as np
import pandas as pd

from bayes_fmmr.data.account import Account, count, listing
from bayes_fmmr.data.labels import key

MISSING = (
    *("", "NA", "N/A", "N.A.", "#N/A", "#NA", "<NA>", "NaN", "-NaN", "NULL", "None", "Missing", "ND", "N.D."),
    *("\\N", ".", "-", "--", "–", "—", "?", "#DIV/0!", "#VALUE!", "#NUM!", "#REF!", "#NULL!"),
)
_MISSING = {spelling.casefold() for spelling in MISSING}
_SIGNS = str.maketrans("−－．", "--.")
_BOUND = re.compile(r"([<>≤≥＜＞])=?\s*(.+)")
_NUMBER_LIKE = re.compile(
    r"(?i)[<>≤≥＜＞=~\s]*[+−-]?([.,]?\d([\d.,]|[\s'’]\d{3})*(e[+-]?\d+)?|inf)(\s*(%|[unµμ]M))?|true|false"
)
_TRUTH = {"true": "1", "false": "0"}
_LARGE = [*(int(digit * n) for digit in "6789" for n in range(3, 10)), 999.9, 999.99, 9999.9, 9999.99]
# Codes for a missing value. A round number above the others is a cap, and a small one may be measured.
_CODES = np.array([*_LARGE, *(-code for code in (*_LARGE, 9, 99, 99.9, 99.99, *10 ** np.arange(3, 10)))])


def is_missing(text: str) -> bool:
    return text.strip().casefold() in _MISSING


def as_text(column: pd.Series) -> pd.Series:
    """Trimmed text, with None for each spelling of missing."""
    codes, levels = pd.factorize(column)
    spellings = [None if is_missing(text) else text for text in map(key, levels.tolist())]
    return pd.Series(np.array([*spellings, None], object)[codes], column.index, object, column.name)


def level_key(level: str) -> str:
    """What the levels of a category are matched by. Case counts in short ones, such as Aa and aa."""
    return level if len(level) < 3 else unicodedata.normalize("NFKC", level).casefold().rstrip(".")


def as_levels(column: pd.Series, account: Account) -> pd.Series:
    """Text in which lung, LUNG and Lung. all take the commonest of those spellings."""
    text = as_text(column)
    usual: dict[str, str] = {}
    merged = {}
    for level, _ in sorted(Counter(text.dropna().tolist()).items(), key=lambda item: (-item[1], item[0])):
        if usual.setdefault(level_key(level), level) != level:
            merged[level] = usual[level_key(level)]
    if merged:
        pairs = [f"{level} = {other}" for level, other in merged.items()]
        account.warn(f"Merged spellings in {column.name!r}: {listing(pairs)}.")
    return text.replace(merged) if merged else text


def text_columns(frame: pd.DataFrame) -> np.ndarray:
    """The positions of the columns whose type is not a number."""
    return np.flatnonzero([dtype.kind not in "fiub" for dtype in frame.dtypes.to_numpy()])


def is_word(text: str) -> bool:
    """Whether a cell is neither missing nor a number, be it mistyped or censored."""
    return not is_missing(text) and not _NUMBER_LIKE.fullmatch(text.strip())


def holds_words(column: pd.Series) -> bool:
    """Whether a column is text, rather than numbers among which some are mistyped or censored."""
    if column.dtype.kind in "fiub":
        return False
    codes, levels = pd.factorize(column)
    texts = list(map(key, levels.tolist()))
    uses = np.bincount(codes[codes >= 0], minlength=len(texts))
    return bool(
        2 * uses @ [is_word(text) for text in texts] > uses @ [not is_missing(text) for text in texts]
    )


def as_bounds(column: pd.Series) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Cells as floats; 1 for one such as >10 and -1 for <0.001; and which hold other text."""
    if column.dtype.kind in "fiub":
        values = column.to_numpy(np.float64, na_value=np.nan)
        return values, np.zeros(len(column), np.int8), np.zeros(len(column), bool)
    codes, levels = pd.factorize(as_text(column))
    bounds = [_BOUND.fullmatch(text) for text in levels]
    numbers = [_number(bound[2] if bound else text) for bound, text in zip(bounds, levels, strict=True)]
    sides = [0 if not bound else 1 if bound[1] in ">≥＞" else -1 for bound in bounds]
    values = np.array([*numbers, np.nan])[codes]
    return values, np.array([*sides, 0], np.int8)[codes], np.isnan(values) & (codes >= 0)


def _number(text: str) -> float:
    try:
        return np.nan if "_" in text else float(_TRUTH.get(text.casefold(), text).translate(_SIGNS))
    except ValueError:
        return np.nan


def as_numbers(column: pd.Series, account: Account, limits: bool = False) -> tuple[np.ndarray, np.ndarray]:
    """Cells as floats, and their censoring. A word is refused, and without `limits` so is >10."""
    values, sides, words = as_bounds(column)
    if (wrong := words if limits else words | (sides != 0)).any():
        row = wrong.argmax()
        raise account.error(
            f"column {column.name!r} holds {key(column.iloc[row])!r} at {column.index.name or 'row'} "
            f"{column.index[row]}, which is not a number ({count(wrong.sum(), 'such cell')}). "
            "Write a plain number there, or leave the cell empty."
        )
    return values, sides


def as_matrix(frame: pd.DataFrame, account: Account) -> np.ndarray:
    """A table that must hold only numbers, as floats. A table of floats is not copied."""
    dtypes = set(frame.dtypes.to_numpy())
    if all(isinstance(dtype, np.dtype) and dtype.kind in "fiub" for dtype in dtypes):
        return frame.to_numpy(np.float64)
    return np.array([as_numbers(column, account)[0] for _, column in frame.items()]).T


def like_code(values: np.ndarray) -> np.ndarray:
    """Which values look like a code for a missing one, such as -999."""
    found = np.abs(values) >= 9
    found[found] = np.isin(values[found], _CODES)
    return found


def is_code(column: np.ndarray) -> np.ndarray:
    """Which values look like a code, and lie five times the range of the others beyond them."""
    suspect = like_code(column)
    rest = column[~suspect & np.isfinite(column)]
    if len(rest) < 3:
        return np.zeros(len(column), bool)
    gap = 5 * (np.ptp(rest) or 1)
    # Concentrations and counts span any range, but are never negative.
    impossible = (column <= -99) & (rest.min() >= 0)
    return suspect & ((column < rest.min() - gap) | (column > rest.max() + gap) | impossible)


def report_codes(codes: np.ndarray, columns: pd.Index, account: Account) -> None:
    account.warn(
        f"took {listing([f'{code:.10g}' for code in np.unique(codes)])} for a code of missing values, as it "
        f"lies far from all the others ({count(codes, 'cell')} of {listing(columns)}). If it is a limit of a "
        "response, write it as one, such as >10."
    )


def measured_values(values: np.ndarray, lines: pd.Index, columns: pd.Index, account: Account) -> pd.DataFrame:
    """(line, column) values as a table, with NaN for the codes of missing ones. Infinity is refused."""
    low = np.fmin.reduce(values)
    high = np.fmax.reduce(values)
    if np.isinf([low, high]).any():
        row, column = np.argwhere(np.isinf(values))[0]
        raise account.error(
            f"holds infinity at line {lines[row]}, column {str(columns[column])!r}. Replace it with a number "
            "or leave it missing; the logarithm of zero is a common cause."
        )
    topped = like_code(high)
    if np.sum(high[~topped] > 100) > max(10, 0.05 * len(high)):  # among counts, some gene's highest is 999
        topped[:] = False
    coded = np.zeros(values.shape, bool)
    for place in np.flatnonzero(like_code(low) | topped):
        coded[:, place] = is_code(values[:, place])
    if coded.any():
        report_codes(values[coded], columns[coded.any(axis=0)], account)
        values = np.where(coded, np.nan, values)
    return pd.DataFrame(values, lines, columns, copy=False)
