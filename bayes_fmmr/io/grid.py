"""From delimited text or a worksheet to named columns of text, with the formats that frame their table."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator
from itertools import islice
from typing import Any, NamedTuple

import pyarrow as pa
import pyarrow.csv

from bayes_fmmr.data.account import Account, count, listing
from bayes_fmmr.data.frames import check_size
from bayes_fmmr.data.labels import plain
from bayes_fmmr.io.header import Header, Row, filled, find_header, is_comment

_SURE_FLOAT = re.compile(r"-?\d+\.(\d?|\d{3,})[1-9]")
_HEAD_ROWS = 200
_HEAD_CELLS = 200_000
_GCT = re.compile(rb'"?#(1\.[23])"?[\t, ]*\r?\n(\d+)[\t, ]+(\d+)(?:[\t, ]+(\d+)[\t, ]+(\d+))?[\t, ]*\r?\n')
_GEO = re.compile(rb'(?mi)^\s*"?!(series|sample)_')
_GEO_TABLE = re.compile(rb"!series_matrix_table_(?:begin|end)[^\r\n]*\s*")


class Grid(NamedTuple):
    header: Header
    columns: list[Any]  # Arrow arrays of text or null, but for those that are plainly floats
    separator: str = ""


def parse_rows(rows: list[Row], account: Account) -> Grid:
    header = find_header(rows[:_HEAD_ROWS], account)
    return Grid(header, _irregular_columns(rows, header, account))


def parse_text(content: bytes, account: Account) -> Grid:
    if re.match(rb"\s*(<!doctype|<html|<\?xml|version https://git-lfs)", content[:100], re.IGNORECASE):
        raise account.error("is a web page or a link, not a table. Download the file itself.")
    # The cells are counted in a sample of the bytes, so that too large a table is never parsed.
    sample = content[::101]
    n_rows = max(content.count(b"\n") or content.count(b"\r"), 1)
    n_separators = max(map(sample.count, b",\t;|")) or sample.count(b" ")
    check_size(n_rows, 1 + 101 * n_separators // n_rows, account)
    try:
        if preamble := _GCT.match(content):
            return _parse_gct(content, preamble, account)
        if _GEO.search(content[:1000]):
            return _parse_geo(content, account)
        return _parse_delimited(content, account)
    except csv.Error as error:
        raise account.error(f"cannot be split into cells ({error}). Look for an unclosed quote.") from None


def _parse_gct(content: bytes, preamble: re.Match[bytes], account: Account) -> Grid:
    """A matrix below two rows that give its version and size."""
    n_rows, n_columns, n_details, n_stacked = map(int, preamble.groups(b"0")[1:])
    account.note(f"recognised as GCT {preamble[1].decode()}.")
    grid = _parse_delimited(content[preamble.end() :], account, n_stacked)
    grid.header.n_described = 1 + n_details if preamble[4] else 2
    if (found := len(filled(grid.header.names[grid.header.n_described :]))) != n_columns:
        raise account.error(
            f"declares {n_columns:,} columns of values in its second row, and has {found:,}. "
            "Correct that row, or download the file again."
        )
    if len(grid.columns[0]) != n_rows:
        account.warn(
            f"declares {n_rows:,} rows and has {len(grid.columns[0]):,}. Check that the file is whole."
        )
    return grid


def _parse_geo(content: bytes, account: Account) -> Grid:
    """A matrix among rows that begin with ! and describe its samples, as with `cell line: MCF7`."""
    above, *parts = _GEO_TABLE.split(content)
    table = parts[0].removesuffix(b'"') if len(parts) > 1 else b"".join(parts)
    if not re.search(rb"[\r\n]\s*\S", table):
        raise account.error(
            "is from GEO, but has no table of values, as is usual for RNA-seq. Give the series' "
            "supplementary file of expression instead."
        )
    account.note("recognised as a GEO series matrix.")
    if len(parts) < 2:
        account.warn("lacks the row that ends a series matrix. Check that the file is whole.")
    grid = _parse_delimited(table, account, 0)
    names = grid.header.names
    lines = [line for line in above.decode().splitlines() if "!sample_" in line[:12].lower()]
    rows = list(csv.reader(lines, delimiter=grid.separator, skipinitialspace=True))
    accessions = next((row for row in rows if plain(row[0]) == "samplegeoaccession"), names)
    fields: dict[str, dict[str, str]] = {}
    for kind, *cells in rows:
        for accession, cell in zip(accessions[1:], cells, strict=False):
            name, colon, value = cell.partition(":")
            if plain(kind) == "sampletitle":
                fields.setdefault("sample name", {})[accession.strip()] = cell
            elif colon and plain(kind).startswith("samplecharacteristics"):
                fields.setdefault(name.strip(), {})[accession.strip()] = value
    for field, values in fields.items():
        grid.header.stacked.append([field, *(values.get(name, "") for name in names[1:])])
    grid.header.n_described = 1
    return grid


def _parse_delimited(content: bytes, account: Account, n_stacked: int | None = None) -> Grid:
    """Arrow parses a regular table; Python's reader, which is slower, takes one with irregular rows.

    With `n_stacked`, the header is known to be the first row and that many more.
    """
    if declared := re.match(rb'"?sep=([ -~\t])"?[,;\t]*\r?\n', content):
        content = content[declared.end() :]
    separator = declared[1].decode() if declared else _find_separator(content)
    rows = _rows(content, separator)
    head = list(islice(rows, (n_stacked or 0) + 10))
    head += islice(rows, min(_HEAD_ROWS, _HEAD_CELLS // max([1, *map(len, head)])))
    if n_stacked is None or not head:
        header = find_header(head, account)
    else:
        header = Header([name.strip() for name in head[0]], 0, 1 + n_stacked, head[1 : 1 + n_stacked])
    # Columns in which a point is surely a decimal mark are parsed at once, which is quicker.
    first_cells = enumerate(zip(*head[header.start :][:10], strict=False))
    floats = {place for place, cells in first_cells if place and any(map(_SURE_FLOAT.fullmatch, cells))}
    top = "".join(map("".join, head[: header.start]))
    columns = _regular_columns(content, separator, top, header, floats)
    if not columns and floats:
        columns = _regular_columns(content, separator, top, header, set())
    if not columns:
        head += rows
        width = max(map(len, head))
        for number, row in enumerate(head, 1):
            if row and "\n" in row[-1] and row[-1].count(separator) >= width - 1 > 0:
                raise account.error(f"a quote opens in row {number} and never closes. Remove or close it.")
        columns = _irregular_columns(head, header, account)
    return Grid(header, columns, separator)


def _rows(content: bytes, separator: str) -> Iterator[Row]:
    lines = io.TextIOWrapper(io.BytesIO(content), "utf-8", "ignore", newline="")
    # A comment may hold a lone quote, which would swallow the rows after it.
    tamed = (line.replace('"', "") if line[0] == "#" and line.count('"') % 2 else line for line in lines)
    return csv.reader(
        map(str.strip, tamed) if separator == " " else tamed, delimiter=separator, skipinitialspace=True
    )


def _find_separator(content: bytes) -> str:
    def regularity(separator: str) -> int:
        if separator.encode() not in content[: 1 << 20]:
            return 0
        try:
            rows = list(islice(_rows(content[: 1 << 21], separator), _HEAD_ROWS))
        except csv.Error:
            return 0
        widths = Counter(len(row) for row in rows if len(row) > 1 and not is_comment(row))
        return widths.total() + max(widths.values(), default=0)

    scores = {separator: regularity(separator) for separator in "\t;,|"} | {" ": regularity(" ") / 4}
    return max(scores, key=scores.__getitem__)


def _regular_columns(content: bytes, separator: str, top: str, header: Header, floats: set[int]) -> list[Any]:
    """`top` is the text of the header and the rows above it.

    None are given if any row needs a closer look.
    """
    quoted = b'"' in content
    has_loose_quotes = quoted and (content.count(b'"') % 2 or f'{separator} "'.encode() in content)
    if separator == " " or has_loose_quotes or "\n" in top or "\r" in top:
        return []
    types = {
        str(place): pa.float64() if place in floats else pa.string() for place in range(len(header.names))
    }
    # A few hundred rows at a time stay in the processor's cache, and still give each column a useful run.
    block_size = min(max(1 << 20, 2_000 * len(types), 8 * len(top)), 1 << 28)
    try:
        columns = pyarrow.csv.read_csv(
            pa.BufferReader(content),
            pyarrow.csv.ReadOptions(
                use_threads=False, block_size=block_size, skip_rows=header.start, column_names=list(types)
            ),
            pyarrow.csv.ParseOptions(delimiter=separator, newlines_in_values=quoted),
            pyarrow.csv.ConvertOptions(column_types=types, null_values=["", "NA"], strings_can_be_null=True),
        ).columns
    except pa.ArrowInvalid:
        return []
    labels = (cell.strip() for cell in columns[0].unique().drop_null().to_pylist())
    has_stray_rows = any(cell.startswith("#") or cell == header.names[0] != "" for cell in labels)
    has_footer = len(columns[0]) and not any(column[-1].is_valid for column in columns[1:])
    return [] if has_stray_rows or has_footer else columns


def _irregular_columns(rows: list[Row], header: Header, account: Account) -> list[Any]:
    """Without blank rows, comments, footers and repeated headers."""
    width = len(header.names)
    kept = []
    short = []
    skipped = []
    last = max((number for number, row in enumerate(rows, 1) if any(map(str.strip, row[1:]))), default=0)
    for number, row in enumerate(rows[header.start :], header.start + 1):
        if not any(map(str.strip, row)):
            continue
        comment = is_comment(row) and (len(row) != width or row[0].startswith("# ") or len(filled(row)) == 1)
        footer = number > last and width > 1 and (len(row) == 1 or row[0].strip().count(" ") > 1)
        if comment or footer or row == rows[header.place]:
            skipped.append(number)
            continue
        if filled(row[width:]):
            raise account.error(
                f"row {number} ({row[0][:40]}) has {len(row):,} cells, but the header has {width:,}. "
                "Name every column, and put quotes around text or decimals that hold the separator."
            )
        if any(header.names[len(row) :]):
            short.append(number)
        kept.append(row[:width] + [""] * (width - len(row)))
    if skipped:
        account.note(f"skipped {count(skipped, 'row')} of comment or header (row {listing(skipped)}).")
    if short:
        account.warn(
            f"has {count(short, 'row')} shorter than the header (row {listing(short)}). The cells at the end "
            "were taken as missing; check that the file is whole."
        )
    cells = zip(*kept, strict=True) if kept else [()] * width
    return [pa.array([cell or None for cell in column], pa.string()) for column in cells]
