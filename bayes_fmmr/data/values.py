"""A column's cells as numbers or as text: missing values, numbers held as text, levels of a category."""

import re
import unicodedata
from collections import Counter

import numpy as np
import pandas as pd

from bayes_fmmr.data.account import Account, count, listing
from bayes_fmmr.data.labels import key
from bayes_fmmr.errors import InputError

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
    spelling: dict[str, str] = {}
    counts = sorted(Counter(text.dropna().tolist()).items(), key=lambda item: (-item[1], item[0]))
    merged = {
        level: usual
        for level, _ in counts
        if (usual := spelling.setdefault(level_key(level), level)) != level
    }
    if not merged:
        return text
    account.warn(
        f"Merged spellings in {column.name!r}: {listing([f'{a} = {b}' for a, b in merged.items()])}."
    )
    return text.replace(merged)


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
    counts = as_text(column).value_counts()
    return bool(2 * counts[[is_word(text) for text in counts.index]].sum() > counts.sum())


def as_bounds(column: pd.Series) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Responses as floats; 1 for a cell such as >10 and -1 for <0.001; and which cells hold other text."""
    if column.dtype.kind in "fiubc":
        return _floats(column), np.zeros(len(column), np.int8), np.zeros(len(column), bool)
    codes, levels = pd.factorize(as_text(column))
    bounds = [_BOUND.fullmatch(text) for text in levels]
    numbers = [_number(bound[2] if bound else text) for bound, text in zip(bounds, levels, strict=True)]
    signs = [0 if not bound else 1 if bound[1] in ">≥＞" else -1 for bound in bounds]
    values = np.array([*numbers, np.nan])[codes]
    return values, np.array([*signs, 0], np.int8)[codes], np.isnan(values) & (codes >= 0)


def as_responses(frame: pd.DataFrame, source: str) -> tuple[np.ndarray, np.ndarray]:
    """(line, drug) floats, and their censoring as the cells write it."""
    if not len(text_columns(frame)):
        return as_matrix(frame, source), np.zeros(frame.shape, np.int8)
    parsed = [as_bounds(column) for _, column in frame.items()]
    for (_, column), (_, _, words) in zip(frame.items(), parsed, strict=True):
        if words.any():
            raise _not_a_number(column, words, source)
    return np.array([values for values, _, _ in parsed]).T, np.array([marks for _, marks, _ in parsed]).T


def _floats(column: pd.Series) -> np.ndarray:
    if column.dtype.kind == "c":
        raise InputError(f"The column {column.name!r} holds complex numbers. Give real ones.")
    return column.to_numpy(np.float64, na_value=np.nan)


def as_numbers(column: pd.Series, source: str, *, required: bool = True) -> np.ndarray | None:
    """A column as floats, or None if it is mostly words and not `required`. A stray word is refused."""
    if column.dtype.kind in "fiubc":
        return _floats(column)
    text = as_text(column)
    codes, levels = pd.factorize(text)
    numbers = np.array([*map(_number, levels), np.nan])[codes]
    words = np.isnan(numbers) & (codes >= 0)
    if not words.any():
        return numbers
    if not required and words.sum() >= 0.5 * (codes >= 0).sum() and not (np.modf(numbers)[0] ** 2 > 0).any():
        return None
    raise _not_a_number(column, words, source)


def _not_a_number(column: pd.Series, words: np.ndarray, source: str) -> InputError:
    row = words.argmax()
    return InputError(
        f"{source}: column {column.name!r} holds {key(column.iloc[row])!r} at {column.index.name or 'row'} "
        f"{column.index[row]}, which is not a number ({count(words.sum(), 'such cell')}). "
        "Write a plain number there, or leave the cell empty."
    )


def _number(text: str) -> float:
    try:
        return np.nan if "_" in text else float(_TRUTH.get(text.casefold(), text).translate(_SIGNS))
    except ValueError:
        return np.nan


def as_matrix(frame: pd.DataFrame, source: str) -> np.ndarray:
    """A table that must hold only numbers, as floats. A table of floats is not copied."""
    dtypes = set(frame.dtypes.to_numpy())
    if any(dtype.kind not in "fiub" for dtype in dtypes):
        return np.array([as_numbers(column, source) for _, column in frame.items()]).T
    if all(isinstance(dtype, np.dtype) for dtype in dtypes):
        return frame.to_numpy(np.float64)
    return frame.to_numpy(np.float64, na_value=np.nan)


def refuse_infinity(values: np.ndarray, rows: pd.Index, columns: pd.Index, source: str) -> None:
    if np.isinf(values).any():
        row, column = np.argwhere(np.isinf(values))[0]
        raise InputError(
            f"{source} holds infinity at line {rows[row]}, column {str(columns[column])!r}. Replace it with "
            "a number or leave it missing; the logarithm of zero is a common cause."
        )
