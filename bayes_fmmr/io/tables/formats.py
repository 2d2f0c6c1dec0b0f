"""Text formats that frame their table: GCT, and GEO's series matrix."""

import csv
import re
from dataclasses import replace

from bayes_fmmr.data.account import Account
from bayes_fmmr.data.labels import plain
from bayes_fmmr.errors import InputError
from bayes_fmmr.io.tables.grid import Grid, Row, parse_text

_PREAMBLE = re.compile(
    rb'"?#(1\.[23])"?[\t, ]*\r?\n(\d+)([\t, ]+)(\d+)(?:[\t, ]+(\d+)[\t, ]+(\d+))?[\t, ]*\r?\n'
)
_START = re.compile(rb'(?mi)^\s*"?!(series|sample)_')
_BEGIN, _END = (re.compile(rb'"?!series_matrix_table_%s[^\r\n]*\s*' % word) for word in (b"begin", b"end"))


def parse_gct(content: bytes, source: str, account: Account) -> Grid | None:
    """A matrix below two rows that give its version and size. None if the content is not GCT."""
    if not (preamble := _PREAMBLE.match(content)):
        return None
    rows, columns = int(preamble[2]), int(preamble[4])
    described, stacked = (1 + int(preamble[5]), int(preamble[6])) if preamble[5] else (2, 0)
    grid = parse_text(content[preamble.end() :], source, account, stacked)
    found = len(grid.columns[0]), sum(map(bool, grid.header[described:]))
    if found[1] != columns:
        raise InputError(
            f"{source} declares {columns:,} columns of values in its second row, and has {found[1]:,}. "
            "Correct that row, or download the file again."
        )
    if found[0] != rows:
        account.warn(f"{source} declares {rows:,} rows and has {found[0]:,}. Check that the file is whole.")
    return replace(grid, format=f"GCT {preamble[1].decode()}", n_described=described)


def parse_geo(content: bytes, source: str, account: Account) -> Grid | None:
    """A matrix among rows that begin with ! and describe its samples. None if the content is not that."""
    if not _START.search(content[:1000]):
        return None
    begin, end = _BEGIN.search(content), _END.search(content)
    table = content[begin.end() : end.start() if end else None] if begin else b""
    if not re.search(rb"[\r\n]\s*\S", table):
        raise InputError(
            f"{source} is from GEO, but has no table of values, as is usual for RNA-seq. Give the series' "
            "supplementary file of expression instead."
        )
    if not end:
        account.warn(f"{source} lacks the row that ends a series matrix. Check that the file is whole.")
    grid = parse_text(table, source, account, 0)
    lines = content[: begin.start() if begin else 0].decode().splitlines()
    rows = csv.reader(
        (line for line in lines if "!sample_" in line[:12].lower()),
        delimiter=grid.separator,
        skipinitialspace=True,
    )
    return replace(
        grid, stacked=_samples(list(rows), grid.header), format="a GEO series matrix", n_described=1
    )


def _samples(rows: list[Row], header: Row) -> list[Row]:
    """Each sample's title, and its characteristics such as `cell line: MCF7`, in the order of the header."""
    fields: dict[str, dict[int, str]] = {}
    places = {name: place for place, name in enumerate(header)}
    accessions = next((row for row in rows if plain(row[0]) == "samplegeoaccession"), header)
    for row in rows:
        for accession, cell in zip(accessions[1:], row[1:], strict=False):
            name, colon, value = cell.partition(":")
            if plain(row[0]) == "sampletitle":
                name, value = "sample name", cell
            elif not (colon and plain(row[0]).startswith("samplecharacteristics")):
                continue
            fields.setdefault(name.strip(), {})[places.get(accession.strip(), 0)] = value.strip()
    return [
        [name, *(cells.get(place, "") for place in range(1, len(header)))] for name, cells in fields.items()
    ]
