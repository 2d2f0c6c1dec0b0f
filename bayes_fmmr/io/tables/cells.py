"""From columns of text to a DataFrame: missing values, and numbers however they are written."""

from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from bayes_fmmr.data.account import Account
from bayes_fmmr.data.values import MISSING
from bayes_fmmr.io.tables.decimals import (
    GAPS,
    NUMBER,
    OTHER,
    decimal_marks,
    grouped,
    refuse_thousands_points,
    style_of,
)
from bayes_fmmr.io.tables.grid import Grid

_FLOAT = pa.float64()
_MISSING = pa.array([spelling.lower() for spelling in MISSING])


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
    if decimal == "," or any(_has_marks(text[place]) for place in local):
        plain = {
            place: column if column.type == pa.float64() else _clean(column)
            for place, column in enumerate(grid.columns)
            if place not in text
        }
        styles = {p: style_of(c) for p, c in (plain | {place: text[place] for place in local}).items()}
        marks = decimal_marks(styles, decimal, grid.separator, source, account)
        # Beside decimal commas, 1.234 is a thousand and more.
        thousands = {p: c for p, c in plain.items() if styles[p].open and marks[p] == ","}
        text |= thousands
        local += thousands
    else:
        if decimal is None:
            refuse_thousands_points([c for place, c in enumerate(grid.columns) if place not in text], source)
        marks = dict.fromkeys(local, ".")
    for place in local:
        text[place] = _respell(text[place], marks[place])
        if _cast(text[place], values[place]):
            del text[place]
    numeric = np.setdiff1d(np.arange(len(values)), list(text))
    words = pd.DataFrame({place: _strings(column) for place, column in text.items()}, dtype=object)
    frame = pd.DataFrame(values[_span(numeric)].T, columns=numeric, copy=False)
    frame = pd.concat([words, frame], axis=1).sort_index(axis=1) if text else frame
    return frame.set_axis(pd.Index(grid.header, dtype=object), axis=1)


def _strings(column: Any) -> np.ndarray:
    """Equal cells share one Python string, which makes a long table's columns quick to build and to group."""
    levels = column.unique()
    return levels.to_numpy(zero_copy_only=False)[pc.index_in(column, levels).to_numpy()]


def _span(places: np.ndarray) -> slice | np.ndarray:
    """A run of neighbouring places as a slice, which spares a copy of the matrix."""
    return slice(places[0], places[-1] + 1) if len(places) and np.ptp(places) < len(places) else places


def _cast(column: Any, out: np.ndarray) -> bool:
    try:
        if len(column) > 5000:  # a cast that fails is slow, so try a few cells first
            column[:50].cast(pa.float64())
        floats = column if column.type == _FLOAT else column.cast(_FLOAT)
        out[:] = floats.to_numpy(zero_copy_only=False)
    except pa.ArrowInvalid:
        return False
    return True


def _clean(column: Any) -> Any:
    column = pc.utf8_trim_whitespace(column.cast(pa.string()))
    return pc.if_else(pc.is_in(pc.utf8_lower(column), _MISSING), None, column)


def _mostly_numbers(column: Any) -> bool:
    sample = column.drop_null()[:200]
    return bool((pc.sum(pc.match_substring_regex(sample, NUMBER)).as_py() or 0) > len(sample) / 2)


def _has_marks(column: Any) -> bool:
    """Whether a column holds a comma, or points that cannot all be decimal marks."""
    return bool(pc.any(pc.match_substring_regex(column, r",|\..*\.")).as_py())


def _respell(column: Any, decimal: str) -> Any:
    """Numbers as Python writes them; any other cell is left for a message to quote."""
    narrow = pc.utf8_normalize(column, "NFKC")  # full-width digits
    numbers = pc.replace_substring_regex(pc.replace_substring(narrow, "−", "-"), GAPS, "")
    has_groups = pc.match_substring_regex(numbers, grouped(OTHER[decimal]))
    numbers = pc.if_else(has_groups, pc.replace_substring(numbers, OTHER[decimal], ""), numbers)
    return pc.if_else(
        pc.match_substring_regex(narrow, NUMBER), pc.replace_substring(numbers, decimal, "."), column
    )
