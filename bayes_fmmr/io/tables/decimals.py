"""Whether a table's numbers mark their decimals with points or with commas.

A cell such as 0,5 shows its mark; 1,234 and 6.140 do not, and follow the other columns. A wrong guess is a
factor of 1,000, so lists such as 99001,99002 are no evidence, and thin evidence is refused.
"""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from bayes_fmmr.data.account import Account
from bayes_fmmr.errors import InputError

GAPS = "[ '’\u00a0\u202f]"
_SIGN = r"^(?:[<>≤≥]=? *)?[+−-]?"
_EXPONENT = r"([eE][+-]?\d+)?$"
NUMBER = rf"{_SIGN}(\d+|\d{{1,3}}(([.,]|{GAPS})\d{{3}})+|\d{{1,2}}(,\d\d)+,\d{{3}})?([.,]\d+)?{_EXPONENT}"
OTHER = {".": ",", ",": "."}


def grouped(thousands: str) -> str:
    """The pattern of a number whose thousands are set off by this mark."""
    return rf"{_SIGN}[1-9]\d{{0,2}}([{thousands}]\d{{2,3}})*[{thousands}]\d{{3}}([{OTHER[thousands]}]\d+)?$"


@dataclass(frozen=True)
class Style:
    """What one column shows. At most one of the first three is set."""

    shown: str = ""  # its decimal mark
    hinted: str = ""  # the same, from a few cells among whole numbers, which may be lists such as 1,2
    open: str = ""  # the mark in cells that can be read both ways
    example: str = ""
    has_whole: bool = False  # as 980 stands beside 1.234 among thousands, but not among three decimals


def style_of(column: Any) -> Style:
    if column.type == pa.float64():
        return Style(shown=".")
    numbers = column.filter(pc.match_substring_regex(column, NUMBER))
    marked = _matching(numbers, "[.,]")
    if not len(marked):
        return Style()
    doubtful = pc.match_substring_regex(marked, rf"{_SIGN}[1-9]\d{{0,2}}[.,]\d{{3}}$")
    clear = marked.filter(pc.invert(doubtful))
    if not len(clear):
        example = marked[0].as_py()
        whole = len(_matching(numbers, rf"{_SIGN}[1-9]\d*$")) > 0
        return Style(open="," if "," in example else ".", example=example, has_whole=whole)
    if len(pointed := _matching(clear, rf"^[^.]*\.\d+{_EXPONENT}")) > len(clear) / 2:
        return Style(shown=".", example=pointed[0].as_py())
    example = next(iter(_matching(clear, rf"^[^,]*,\d+{_EXPONENT}")), clear[0]).as_py()
    if example.count(",") != 1:  # 1,234,567 or 1.234.567
        mark = "." if "," in example else ","
        return (
            Style(hinted=mark, example=example)
            if len(marked) <= len(numbers) / 2
            else Style(mark, example=example)
        )
    no_list = len(_matching(clear, r"^[<>≤≥+−-]|^0?,|,0|[eE.]")) > 0
    long_lists = len(_matching(clear, r"^\d{4,},\d{4,}$")) == len(clear)
    if no_list or (len(marked) > len(numbers) / 2 and not long_lists):
        return Style(shown=",", example=example)
    return Style() if long_lists else Style(hinted=",", example=example)


def decimal_marks(
    styles: Mapping[int, Style], given: str | None, separator: str, source: str, account: Account
) -> dict[int, str]:
    """Each column's decimal mark. `given` is the user's word on the file."""
    shown = [style.shown for style in styles.values() if style.shown]
    doubtful = [style for style in styles.values() if style.open]
    usual = given or _usual_mark(list(styles.values()), separator, source)
    marks = {
        place: style.shown if style.shown and (not given or style.shown == ".") else usual
        for place, style in styles.items()
    }
    if "," in marks.values() and (given or "," in shown or usual == ","):
        account.note(f"{source}: read commas as decimal marks.")
    if not given and (thousands := [style.example for style in doubtful if style.open != usual]):
        account.warn(
            f"{source}: read {thousands[0]} as {thousands[0].replace(OTHER[usual], '')}, because other "
            f"numbers mark their decimals with {usual!r}. If that is wrong, set decimal."
        )
    return marks


def _usual_mark(styles: list[Style], separator: str, source: str) -> str:
    """The mark of the columns that do not show their own."""
    shown = Counter(style.shown for style in styles if style.shown)
    hinted = {style.hinted for style in styles}
    doubtful = {mark: [style for style in styles if style.open == mark] for mark in OTHER}
    if not any(doubtful.values()):
        return "," if shown[","] > shown["."] or (not shown and "," in hinted) else "."
    if not doubtful[","] and not shown[","]:
        return "."
    for mark, other in OTHER.items():
        # The open cells are decimals, like most others; or thousands, as their columns and the others show.
        decimals = not doubtful[other] and shown[mark] >= max(shown[other], 1)
        outnumbered = len(doubtful[other]) < shown[mark] or all(style.has_whole for style in doubtful[other])
        if decimals or (shown[mark] and not shown[other] and outnumbered):
            return mark
    if not doubtful["."] and not shown:
        if separator == ";":
            return ","
        if "." in hinted:
            return "."
    if not doubtful[","] and separator != ";" and len(doubtful["."]) > shown[","]:
        return "."
    raise _ambiguous((doubtful[","] or doubtful["."])[0].example, source)


def refuse_thousands_points(columns: list[Any], source: str) -> None:
    """Counts such as 980 and 5.297 would pass for decimals, but no program writes those so evenly."""
    if not columns or any(column.type == pa.float64() for column in columns):
        return
    heads = [column[:500] for column in columns[:20]]
    styles = [style_of(head) for head in heads]
    mixed = [head for head, style in zip(heads, styles, strict=True) if style.open and style.has_whole]
    counts = [sum(len(_matching(head, cell)) for head in mixed) for cell in (r"\.", r"^[1-9]\d\d$")]
    if min(counts) >= 10 and not any(style.shown for style in styles):
        raise _ambiguous(_matching(mixed[0], r"\.")[0].as_py(), source)


def _ambiguous(example: str, source: str) -> InputError:
    return InputError(
        f"{source} holds {example!r}, where the {'comma' if ',' in example else 'point'} may mark decimals "
        "or thousands. Set decimal to ',' or '.'."
    )


def _matching(column: Any, pattern: str) -> Any:
    return column.filter(pc.match_substring_regex(column, pattern))
