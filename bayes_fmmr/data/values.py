"""A column's cells as numbers or as text: missing values, numbers held as text, levels of a category."""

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


def as_numbers(column: pd.Series, source: str, *, required: bool = True) -> np.ndarray | None:
    """A column as floats, or None if it is mostly words and not `required`. A stray word is refused."""
    if column.dtype.kind in "fiub":
        return column.to_numpy(np.float64, na_value=np.nan)
    if column.dtype.kind == "c":
        raise InputError(f"{source}: column {column.name!r} holds complex numbers. Give real ones.")
    text = as_text(column)
    codes, levels = pd.factorize(text)
    numbers = np.array([*map(_number, levels), np.nan])[codes]
    words = np.isnan(numbers) & (codes >= 0)
    if not words.any():
        return numbers
    if not required and words.sum() >= 0.5 * (codes >= 0).sum() and not (np.modf(numbers)[0] ** 2 > 0).any():
        return None
    row = words.argmax()
    raise InputError(
        f"{source}: column {column.name!r} holds {text.iloc[row]!r} at {column.index.name or 'row'} "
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
