"""From columns of text to a DataFrame: missing values, and numbers however they are written.

A cell such as 0,5 shows its decimal mark; 1,234 and 6.140 are ambiguous, and follow the other columns. A
wrong guess is a factor of 1,000, so lists such as 99001,99002 are no evidence, and thin evidence is refused.
"""

from collections import Counter
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from bayes_fmmr.data.account import Account
from bayes_fmmr.data.values import MISSING
from bayes_fmmr.io.grid import Grid

_FLOAT = pa.float64()
_MISSING = pa.array([spelling.lower() for spelling in MISSING])
_GAPS = "[ '’\u00a0\u202f]"
_SIGN = r"^(?:[<>≤≥]=? *)?[+−-]?"
_EXPONENT = r"([eE][+-]?\d+)?$"
_NUMBER = rf"{_SIGN}(\d+|\d{{1,3}}(([.,]|{_GAPS})\d{{3}})+|\d{{1,2}}(,\d\d)+,\d{{3}})?([.,]\d+)?{_EXPONENT}"
_AMBIGUOUS = rf"{_SIGN}[1-9]\d{{0,2}}[.,]\d{{3}}$"
_OTHER = {".": ",", ",": "."}


class _Style(NamedTuple):
    """What one column tells of its marks. At most one of the first three is set."""

    shown: str = ""  # its decimal mark
    hinted: bool = False  # a few commas among whole numbers, which may be lists such as 1,2
    ambiguous: Any = ()  # its cells with a mark, if all of them can be read both ways
    whole: Any = ()  # then also its whole numbers: 980 stands among thousands, but not among three decimals

    @property
    def example(self) -> str:
        return self.ambiguous[0].as_py() if len(self.ambiguous) else ""


def to_frame(grid: Grid, labels: set[int], decimal: str | None, account: Account) -> pd.DataFrame:
    """Floats where a column holds numbers, else text. The columns at `labels` stay as they are written."""
    values = np.empty((len(grid.columns), len(grid.columns[0])))
    text = {}
    for place, column in enumerate(grid.columns):
        if place in labels:
            text[place] = pc.utf8_trim_whitespace(column.cast(pa.string()))
        elif not _cast(column, values[place]) and not _cast(cleaned := _clean(column), values[place]):
            text[place] = cleaned
    local = [place for place in text if place not in labels and _mostly_numbers(text[place])]
    parsed = [place for place in range(len(values)) if place not in text]
    if decimal == "," or any(len(_matching(text[place], r",|\..*\.")) for place in local):
        styles = {place: _style(grid.columns[place]) for place in (*local, *parsed)}
    else:  # then only points may be in doubt, and a sample shows that
        styles = {place: _style(grid.columns[place][:500]) for place in parsed[:20]}
    usual = decimal or _usual_mark(list(styles.values()), grid.separator, account)
    # Beside decimal commas, 1.234 is a thousand and more.
    for place in local + [place for place in parsed if usual == "," and styles[place].example]:
        shown = styles.get(place, _Style()).shown
        mark = usual if not shown or (decimal and shown == ",") else shown
        if mark == ",":
            account.note("read commas as decimal marks.")
        text[place] = _respelled(_clean(grid.columns[place]), mark)
        if _cast(text[place], values[place]):
            del text[place]
    numeric = np.delete(np.arange(len(values)), list(text))
    is_run = len(numeric) and np.ptp(numeric) < len(numeric)  # a slice spares a copy of the matrix
    frame = pd.DataFrame(
        values[slice(numeric[0], numeric[-1] + 1) if is_run else numeric].T, columns=numeric, copy=False
    )
    words = pd.DataFrame({place: _strings(column) for place, column in text.items()}, dtype=object)
    return pd.concat([words, frame], axis=1).sort_index(axis=1) if text else frame


def _strings(column: Any) -> np.ndarray:
    """Equal cells share one Python string, which makes a long table's columns quick to build and to group."""
    levels = column.unique()
    return levels.to_numpy(zero_copy_only=False)[pc.index_in(column, levels).to_numpy()]


def _cast(column: Any, out: np.ndarray) -> bool:
    try:
        if len(column) > 5000:  # a cast that fails is slow, so try a few cells first
            column[:50].cast(_FLOAT)
        out[:] = (column if column.type == _FLOAT else column.cast(_FLOAT)).to_numpy(zero_copy_only=False)
    except pa.ArrowInvalid:
        return False
    return True


def _clean(column: Any) -> Any:
    column = pc.utf8_trim_whitespace(column.cast(pa.string()))
    return pc.if_else(pc.is_in(pc.utf8_lower(column), _MISSING), None, column)


def _matching(column: Any, pattern: str) -> Any:
    return column.filter(pc.match_substring_regex(column, pattern))


def _mostly_numbers(column: Any) -> bool:
    sample = column.drop_null()[:200]
    return len(_matching(sample, _NUMBER)) > len(sample) / 2


def _respelled(column: Any, decimal: str) -> Any:
    """Numbers as Python writes them; any other cell is left for a message to quote."""
    thousands = _OTHER[decimal]
    grouped = rf"{_SIGN}[1-9]\d{{0,2}}([{thousands}]\d{{2,3}})*[{thousands}]\d{{3}}([{decimal}]\d+)?$"
    narrow = pc.utf8_normalize(column, "NFKC")  # full-width digits
    numbers = pc.replace_substring_regex(pc.replace_substring(narrow, "−", "-"), _GAPS, "")
    has_groups = pc.match_substring_regex(numbers, grouped)
    numbers = pc.if_else(has_groups, pc.replace_substring(numbers, thousands, ""), numbers)
    numbers = pc.replace_substring(numbers, decimal, ".")
    return pc.if_else(pc.match_substring_regex(narrow, _NUMBER), numbers, column)


def _style(column: Any) -> _Style:
    if column.type == _FLOAT:
        return _Style(".")
    numbers = _matching(pc.utf8_trim_whitespace(column), _NUMBER)
    with_marks = _matching(numbers, "[.,]")
    clear = with_marks.filter(pc.invert(pc.match_substring_regex(with_marks, _AMBIGUOUS)))
    if not len(clear):
        return _Style(ambiguous=with_marks, whole=_matching(numbers, rf"{_SIGN}[1-9]\d*$"))
    if len(_matching(clear, rf"^[^.]*\.\d+{_EXPONENT}|,.*,")) > len(clear) / 2:
        return _Style(".")
    if len(_matching(clear, r"^[<>≤≥+−-]|^0?,|,0|[eE.]")):  # which no list has
        return _Style(",")
    if len(_matching(clear, r"^\d{4,},\d{4,}$")) == len(clear):
        return _Style()
    return _Style(",") if len(with_marks) > len(numbers) / 2 else _Style(hinted=True)


def _usual_mark(styles: list[_Style], separator: str, account: Account) -> str:
    """The decimal mark of the columns that do not show their own."""
    shown = Counter(style.shown for style in styles if style.shown)
    having = {mark: [style for style in styles if mark in style.example] for mark in _OTHER}
    ambiguous = having[","] + having["."]
    if not ambiguous:
        return "," if shown[","] > shown["."] or (not shown and any(s.hinted for s in styles)) else "."
    # Counts such as 980 and 5.297 would pass for decimals, but no program writes those so evenly.
    hundreds = sum(len(_matching(style.whole, r"^\d{3}$")) for style in having["."])
    like_counts = min(hundreds, sum(len(style.ambiguous) for style in having["."])) >= 10
    by_default = {".": not like_counts, ",": separator == ";"}
    for mark, other in _OTHER.items():
        if not having[other] and shown[mark] >= shown[other] and (shown or by_default[mark]):
            return mark
        is_outnumbered = len(having[other]) < shown[mark] or all(len(style.whole) for style in having[other])
        if shown[mark] and not shown[other] and is_outnumbered:
            example = having[other][0].example
            account.warn(
                f"read {example} as {example.replace(other, '')}, because other numbers mark their decimals "
                f"with {mark!r}. If that is wrong, set decimal."
            )
            return mark
    if not having[","] and separator != ";" and len(ambiguous) > shown[","] > 0:
        return "."
    raise account.error(
        f"holds {ambiguous[0].example!r}, whose mark may set off decimals or thousands. "
        "Set decimal to ',' or '.'."
    )
