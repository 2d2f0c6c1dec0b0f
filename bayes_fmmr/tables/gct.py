"""GCT 1.2 and 1.3: a matrix with tabs, below two rows that give its version and its size."""

import re
from dataclasses import replace

from bayes_fmmr.data.account import Account
from bayes_fmmr.errors import InputError
from bayes_fmmr.tables.grid import Grid, parse_text

_PREAMBLE = re.compile(
    rb'"?#(1\.[23])"?[\t, ]*\r?\n(\d+)([\t, ]+)(\d+)(?:[\t, ]+(\d+)[\t, ]+(\d+))?[\t, ]*\r?\n'
)


def parse_gct(content: bytes, source: str, account: Account) -> Grid | None:
    """None if the content is not GCT."""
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
