"""From delimited text or a worksheet to named columns of text: the separator, the header, and stray rows."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import compress, islice
from typing import Any

import pyarrow as pa
import pyarrow.csv

from bayes_fmmr.data.account import Account, count, listing
from bayes_fmmr.data.values import is_missing, is_word
from bayes_fmmr.errors import InputError
from bayes_fmmr.io.tables.subcolumns import spanning_header

Row = list[str]
_SEPARATORS = "\t;,|"
_NUMBER = re.compile(r"[+-]?\d*[.,]?\d+([eE][+-]?\d+)?")
_FRACTION = re.compile(r"[+-]?\d*[.,]\d*[1-9]\d*([eE][+-]?\d+)?")
_SURE_FLOAT = re.compile(r"-?\d+\.(\d?|\d{3,})[1-9]")
_HEAD_ROWS, _HEAD_CELLS = 200, 200_000
_MOST_STACKED = 10


@dataclass
class Grid:
    """A table whose cells are still text or null, but for columns that are plainly floats."""

    header: Row
    columns: list[Any]  # Arrow arrays
    separator: str = ""
    stacked: list[Row] = field(default_factory=list)  # further rows of the header, which describe the columns
    format: str = ""  # if the file declares one
    n_described: int = 0  # the first columns, if the format says that they describe the rows
    spanned: bool = False  # whether names stood once over several columns


def parse_text(content: bytes, source: str, account: Account, n_stacked: int | None = None) -> Grid:
    """Arrow parses a regular table; Python's reader, which is slower, takes one with irregular rows.

    With `n_stacked`, the header is known to be the first row and that many more.
    """
    if re.match(rb"\s*(<!doctype|<html|<\?xml|version https://git-lfs)", content[:100], re.IGNORECASE):
        raise InputError(f"{source} is a web page or a link, not a table. Download the file itself.")
    declared = re.match(rb'"?sep=([ -~\t])"?[,;\t]*\r?\n', content)
    if declared:
        content = content[declared.end() :]
    try:
        separator = declared[1].decode() if declared else _find_separator(content)
        head = _head(content, separator, (n_stacked or 0) + 10)
        if n_stacked is None or not head:
            place, start, header, stacked, spanned = _read_header(head, source, account)
        else:
            place, start, header = 0, 1 + n_stacked, [name.strip() for name in head[0]]
            stacked, spanned = head[1:start], False
        top, floats = head[:start], _plain_floats(head[start:])
        columns = _parse_regular(content, separator, top, header, floats)
        if columns is None and floats:
            columns = _parse_regular(content, separator, top, header, set())
        if columns is None:
            rows = list(_rows(content, separator))
            _refuse_open_quote(rows, separator, source)
            columns = _columns(rows, place, start, header, source, account)
    except csv.Error as error:
        raise InputError(
            f"{source} cannot be split into cells ({error}). Look for an unclosed quote."
        ) from None
    return Grid(header, columns, separator, stacked, spanned=spanned)


def parse_rows(rows: list[Row], source: str, account: Account) -> Grid:
    place, start, header, stacked, spanned = _read_header(rows[:_HEAD_ROWS], source, account)
    return Grid(header, _columns(rows, place, start, header, source, account), "", stacked, spanned=spanned)


def _read_header(head: list[Row], source: str, account: Account) -> tuple[int, int, Row, list[Row], bool]:
    """The places of the header and of the first cells; its names and further rows; and whether it spans."""
    if spanning := spanning_header(head):
        place, start, header = spanning
        names = list(filter(None, header))
        return place, start, header, [], len(set(names)) < len(names)
    place, header = _find_header(head, source, account)
    header, stacked = _find_stacked(header, head[place + 1 :])
    return place, place + 1 + len(stacked), header, stacked, False


def _rows(content: bytes, separator: str) -> Iterator[Row]:
    lines = io.TextIOWrapper(io.BytesIO(content), "utf-8", newline="")
    # A comment may hold a lone quote, which would swallow the rows after it.
    tamed = (line.replace('"', "") if line[0] == "#" and line.count('"') % 2 else line for line in lines)
    if separator == " ":
        tamed = (line.strip() for line in tamed)
    return csv.reader(tamed, delimiter=separator, skipinitialspace=True)


def _head(content: bytes, separator: str, least: int) -> list[Row]:
    head, cells = [], 0
    for row in islice(_rows(content, separator), _HEAD_ROWS + least):
        head.append(row)
        cells += len(row)
        if cells > _HEAD_CELLS and len(head) >= least:
            break
    return head


def _find_separator(content: bytes) -> str:
    def regularity(separator: str) -> int:
        if separator.encode() not in content[: 1 << 20]:
            return 0
        try:
            rows = list(
                islice(_rows(content[: 1 << 21].decode(errors="ignore").encode(), separator), _HEAD_ROWS)
            )
        except csv.Error:
            return 0
        widths = Counter(len(row) for row in rows if len(row) > 1 and not _is_comment(row))
        return widths.total() + max(widths.values(), default=0)

    scores = {separator: regularity(separator) for separator in _SEPARATORS}
    best = max(scores, key=lambda separator: scores[separator])
    if scores[best] == 0 or regularity(" ") > 4 * scores[best]:
        return " " if regularity(" ") else ","
    return best


def _is_comment(row: Row) -> bool:
    return bool(row) and row[0].lstrip().startswith("#")


def _filled(row: Row) -> set[int]:
    return set(compress(range(len(row)), map(str.strip, row)))


def _numeric(row: Row) -> set[int]:
    return {place for place, cell in enumerate(row[:200]) if _NUMBER.fullmatch(cell.strip())}


def _find_header(head: list[Row], source: str, account: Account) -> tuple[int, Row]:
    """The place of the header among the first rows, and its names, one per column of the table."""
    places = [place for place, row in enumerate(head) if any(map(str.strip, row)) and not _is_comment(row)]
    if not places:
        raise InputError(f"{source} is empty. Give a table with a header row and a row per line.")
    body = [head[place] for place in places[len(places) // 2 :]]
    width = Counter(map(len, body)).most_common(1)[0][0]
    used = set(sorted(set().union(*map(_filled, body)))[1:])
    numeric = set().union(*map(_numeric, body[: 20 if width > 200 else None]))

    def is_header(row: Row) -> bool:
        return (
            _filled(row) >= used and bool(numeric - _numeric(row)) and len(_numeric(row)) <= len(numeric) / 2
        )

    for place, following in zip(places, [*places[1:], places[-1]], strict=True):
        row = head[place]
        # R's write.table gives no name to the column of row names.
        shifted = ["", *row] if len(row) == width - 1 and len(_filled(row)) == len(row) else row
        mostly = len(_filled(shifted) & used) > len(used) / 2 and (numeric or len(row) > 1)
        if _filled(row) >= used or (mostly and not is_header(head[following])):
            break
    else:
        place, shifted = places[0], head[places[0]]
    above = head[place - 1] if place else []
    if _is_comment(above) and len(above) == width and is_header(above) and not is_header(shifted):
        place, shifted = place - 1, [above[0].lstrip("# "), *above[1:]]
    elif _filled(head[place]) >= used:
        shifted = head[place]
    header = [name.strip() for name in shifted]
    if sum(bool(_FRACTION.fullmatch(name)) for name in header[1:200]) > len(header[1:200]) / 2:
        raise InputError(f"{source} has no header: it starts with {listing(header, 3)}. Add a row of names.")
    skipped = [" ".join(row).strip() for row in head[:place] if _filled(row)]
    if skipped:
        account.note(f"{source}: skipped {count(skipped, 'row')} above the header ({listing(skipped, 1)}).")
    return place, header + [""] * (width - len(header) if max(used, default=0) < len(header) else 0)


def _find_stacked(header: Row, below: list[Row]) -> tuple[Row, list[Row]]:
    """The rows of words that stand between the header and a matrix, and the header with what they add.

    The last of them may be empty but for the names of the first columns, as pandas and Sanger write it.
    """
    start = next((number for number, row in enumerate(below) if len(_numeric(row) - {0}) >= 2), 0)
    if not start:
        return header, []
    body = below[start : start + 20]
    matrix = sorted(set().union(*map(_numeric, body)) - {0})
    values = [row[place] for row in body for place in matrix if place < len(row)]
    # Names that happen to be numbers, such as 697 and 5637, make no matrix.
    is_matrix = 2 * len(matrix) >= len(header[1:200]) and sum(map(is_word, values)) <= 0.05 * len(values)
    if start > _MOST_STACKED or len(body) < 2 or not is_matrix:
        return header, []
    stacked: list[Row] = []
    for row in below[:start]:
        cells = [row[place] for place in matrix if place < len(row) and not is_missing(row[place])]
        if _is_comment(row) or len(row) > len(header) or not _filled(row):
            break
        if (
            len(cells) > len(matrix) / 2
            and all(map(is_word, cells))
            and re.search(r"[^\W\deE]", "".join(cells))
        ):
            stacked.append(row)
            continue
        if stacked and max(_filled(row)) < matrix[0]:
            names = [name.strip() for name in row[: max(_filled(row)) + 1]]
            # The header's first cell then named the header itself, as those of the other rows do.
            return [*names, *header[len(names) :]], [*stacked, header]
        break
    return header, stacked


def _plain_floats(rows: list[Row]) -> set[int]:
    """The columns after the first where a point is surely a decimal mark. Parsing them at once is quicker."""
    columns = enumerate(zip(*rows[:10], strict=False))
    return {place for place, cells in columns if place and any(map(_SURE_FLOAT.fullmatch, cells))}


def _parse_regular(
    content: bytes, separator: str, top: list[Row], header: Row, floats: set[int]
) -> list[Any] | None:
    """`top` is the header and the rows above it. None if any row below needs a closer look."""
    quoted = b'"' in content
    has_loose_quotes = quoted and (content.count(b'"') % 2 or f'{separator} "'.encode() in content)
    if separator == " " or has_loose_quotes:
        return None
    if any("\n" in cell or "\r" in cell for row in top for cell in row):
        return None
    names = [str(place) for place in range(len(header))]
    # A few hundred rows at a time stay in the processor's cache, and still give each column a useful run.
    block_size = min(max(1 << 20, 2_000 * len(names), 8 * len("".join(map("".join, top)))), 1 << 28)
    try:
        table = pyarrow.csv.read_csv(
            pa.BufferReader(content),
            pyarrow.csv.ReadOptions(
                use_threads=False,
                block_size=block_size,
                skip_rows=len(top),
                column_names=names,
            ),
            pyarrow.csv.ParseOptions(delimiter=separator, newlines_in_values=quoted),
            pyarrow.csv.ConvertOptions(
                column_types={name: pa.float64() if int(name) in floats else pa.string() for name in names},
                null_values=["", "NA"],
                strings_can_be_null=True,
            ),
        )
    except pa.ArrowInvalid:
        return None
    first = {(cell or "").strip() for cell in table.column(0).unique().to_pylist()}
    stray = any(cell.startswith("#") or cell == header[0] != "" for cell in first)
    closing = (
        len(table)
        and table.column(len(names) - 1)[-1].as_py() is None
        and not any(column[-1].is_valid for column in table.columns[1:])
    )
    return None if stray or closing else table.columns


def _refuse_open_quote(rows: list[Row], separator: str, source: str) -> None:
    width = max(map(len, rows))
    for number, row in enumerate(rows, 1):
        if row and "\n" in row[-1] and row[-1].count(separator) >= width - 1 > 0:
            raise InputError(f"{source}: a quote opens in row {number} and never closes. Remove or close it.")


def _columns(
    rows: list[Row], place: int, start: int, header: Row, source: str, account: Account
) -> list[Any]:
    """The header is at `place`, and the cells begin at `start`."""
    width = len(header)
    kept, short, skipped = [], [], []
    last = max((number for number, row in enumerate(rows, 1) if any(map(str.strip, row[1:]))), default=0)
    for number, row in enumerate(rows[start:], start + 1):
        if not any(map(str.strip, row)):
            continue
        comment = _is_comment(row) and (
            len(row) != width or row[0].startswith("# ") or len(_filled(row)) == 1
        )
        footer = number > last and width > 1 and (len(row) == 1 or row[0].strip().count(" ") > 1)
        if comment or footer or row == rows[place]:
            skipped.append(row[0])
            continue
        if any(map(str.strip, row[width:])):
            raise InputError(
                f"{source}: row {number} ({row[0][:40]}) has {len(row):,} cells, but the header has "
                f"{width:,}. "
                "Name every column, and put quotes around text or decimals that hold the separator."
            )
        if any(header[len(row) :]):
            short.append(number)
        kept.append(row[:width] + [""] * (width - len(row)))
    if skipped:
        account.note(
            f"{source}: skipped {count(skipped, 'row')} of comment or header ({listing(skipped, 1)})."
        )
    if short:
        account.warn(
            f"{source} has {count(short, 'row')} shorter than the header (row {listing(short)}). The cells "
            "at the end were taken as missing; check that the file is whole."
        )
    cells = zip(*kept, strict=True) if kept else [()] * width
    return [pa.array([cell or None for cell in column], pa.string()) for column in cells]
