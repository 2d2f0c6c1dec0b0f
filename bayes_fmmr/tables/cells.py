"""From columns of text to a DataFrame: missing values, decimal commas and thousands separators."""

from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from bayes_fmmr.data.account import Account
from bayes_fmmr.data.values import MISSING
from bayes_fmmr.errors import InputError
from bayes_fmmr.tables.grid import Grid

_MISSING = pa.array([spelling.lower() for spelling in MISSING])
_GAPS = "[ '’\u00a0\u202f]"
_NUMBER = (
    rf"^[+−-]?(\d+|\d{{1,3}}(([.,]|{_GAPS})\d{{3}})+|\d{{1,2}}(,\d\d)+,\d{{3}})?([.,]\d+)?([eE][+-]?\d+)?$"
)
_GROUPED = r"^[+−-]?[1-9]\d{{0,2}}([{0}]\d{{2,3}})*[{0}]\d{{3}}([{1}]\d+)?$"


def to_frame(
    grid: Grid, labels: Collection[int], decimal: str | None, source: str, account: Account
) -> pd.DataFrame:
    """Floats where a column holds numbers, else text. The columns at `labels` stay as they are written."""
    values = np.empty((len(grid.columns), len(grid.columns[0])))
    text = {}
    for place, column in enumerate(grid.columns):
        if place in labels:
            text[place] = pc.utf8_trim_whitespace(column.cast(pa.string()))
        elif not _cast(column, values[place]) and not _cast(cleaned := _clean(column), values[place]):
            text[place] = cleaned
    local = [place for place in text if place not in labels and _mostly_numbers(text[place])]
    if local or decimal == ",":
        plain = {place: _clean(column) for place, column in enumerate(grid.columns) if place not in text}
        decimal = decimal or _find_decimal(
            [text[p] for p in local], list(plain.values()), grid.separator, source
        )
        if decimal == ",":
            account.note(f"{source}: read commas as decimal marks.")
            # 1.234 is then a thousand and more, unless its neighbours show that this column uses points.
            pointed = {
                p: c for p, c in plain.items() if _example([c], r"\.") and not _shows_decimal([c], ".")
            }
            text |= pointed
            local += pointed
        for place in local:
            text[place] = _respell(text[place], decimal)
            if _cast(text[place], values[place]):
                del text[place]
    numeric = np.setdiff1d(np.arange(len(values)), list(text))
    words = pd.DataFrame({p: c.to_numpy(zero_copy_only=False) for p, c in text.items()}, dtype=object)
    frame = pd.DataFrame(values[_span(numeric)].T, columns=numeric, copy=False)
    frame = pd.concat([words, frame], axis=1).sort_index(axis=1) if text else frame
    return frame.set_axis(pd.Index(grid.header, dtype=object), axis=1)


def _span(places: np.ndarray) -> slice | np.ndarray:
    """A run of neighbouring places as a slice, which spares a copy of the matrix."""
    return slice(places[0], places[-1] + 1) if len(places) and np.ptp(places) < len(places) else places


def _cast(column: Any, out: np.ndarray) -> bool:
    try:
        if len(column) > 5000:  # a cast that fails is slow, so try a few cells first
            column[:50].cast(pa.float64())
        out[:] = column.cast(pa.float64()).to_numpy(zero_copy_only=False)
    except pa.ArrowInvalid:
        return False
    return True


def _clean(column: Any) -> Any:
    column = pc.utf8_trim_whitespace(column.cast(pa.string()))
    return pc.if_else(pc.is_in(pc.utf8_lower(column), _MISSING), None, column)


def _mostly_numbers(column: Any) -> bool:
    sample = column.drop_null()[:200]
    return bool(pc.sum(pc.match_substring_regex(sample, _NUMBER)).as_py() > len(sample) / 2)


def _example(columns: list[Any], pattern: str, unless: str = "^$") -> str | None:
    """The first number that matches one pattern and not the other."""
    for column in columns:
        found = column.filter(pc.match_substring_regex(column, pattern))
        found = found.filter(pc.invert(pc.match_substring_regex(found, unless)))
        number = next((cell for cell in found[:50] if pc.match_substring_regex(cell, _NUMBER).as_py()), None)
        if number is not None:
            return str(number.as_py())
    return None


def _shows_decimal(columns: list[Any], mark: str) -> bool:
    grouped = _GROUPED.format(mark, "x")
    return _example(columns, rf"[{mark}]\d+([eE][+-]?\d+)?$", unless=grouped) is not None


def _find_decimal(local: list[Any], plain: list[Any], separator: str, source: str) -> str:
    if _shows_decimal(local, ","):
        return ","
    doubtful = _example(local, ",", unless=r",.*[.,]")
    if doubtful is None or _shows_decimal(local + plain, ".") or _example(local, ",.*,"):
        return "."
    if separator == ";":
        return ","
    raise InputError(
        f"{source} holds {doubtful!r}, where the comma may mark decimals or thousands. Set decimal to "
        "',' or '.'."
    )


def _respell(column: Any, decimal: str) -> Any:
    """Numbers as Python writes them; any other cell is left for a message to quote."""
    thousands = "." if decimal == "," else ","
    numbers = pc.replace_substring_regex(pc.replace_substring(column, "−", "-"), _GAPS, "")
    grouped = pc.match_substring_regex(numbers, _GROUPED.format(thousands, decimal))
    numbers = pc.if_else(grouped, pc.replace_substring(numbers, thousands, ""), numbers)
    return pc.if_else(
        pc.match_substring_regex(column, _NUMBER), pc.replace_substring(numbers, decimal, "."), column
    )
