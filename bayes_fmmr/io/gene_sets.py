"""Gene sets from a file: a set in each row (GMT), a set in each column (GMX), or a row per set and gene."""

import csv
import re
from collections.abc import Collection, Iterable, Mapping
from itertools import zip_longest
from pathlib import Path
from typing import Any

import numpy as np

from bayes_fmmr.data.account import Account
from bayes_fmmr.data.matching import gene_symbol
from bayes_fmmr.errors import InputError
from bayes_fmmr.io.files import WORKBOOKS, as_utf8, read_bytes, sheet_rows, split_sheet
from bayes_fmmr.system.files import PathLike

GeneSets = PathLike | Mapping[Any, Iterable[Any]]
_WEIGHT = re.compile(r",[-+\d.eE]+$")  # Enrichr's TP53,1.0


def read_gene_sets(source: GeneSets, known: Collection[str], account: Account) -> dict[Any, list[Any]]:
    """Each set's genes. The `known` symbols, as `gene_symbol` spells them, show which cells are genes."""
    if isinstance(source, Mapping):
        for name, genes in source.items():
            if isinstance(genes, str) or not np.iterable(genes):
                raise InputError(f"The gene set {name!r} must be a list of genes, not {genes!r}.")
        return {name: list(genes) for name, genes in source.items()}
    if not isinstance(source, str | Path):
        raise InputError(
            f"gene_sets must be a GMT file or a dict of lists of genes, not {type(source).__name__}."
        )
    path, sheet = split_sheet(source)
    rows = _rows(path, sheet, account.about(path.name))

    def share_known(cells: Iterable[str]) -> float:
        return float(np.mean([gene_symbol(cell) in known for cell in cells if cell] or [False]))

    is_pairs = all(len(row) <= 2 for row in rows) and len({row[0] for row in rows}) < len(rows) / 2
    suffixes = [suffix.casefold() for suffix in path.suffixes]
    runs_down = len(rows) > 2 and share_known(row[0] for row in rows[2:]) > share_known(rows[0]) + 0.2
    if ".gmx" in suffixes or (runs_down and not is_pairs and ".gmt" not in suffixes):
        rows = [list(column) for column in zip_longest(*rows, fillvalue="") if column[0]]
    # A description may be a gene too: the one that the set is named after.
    second = [row[1] for row in rows if len(row) > 1 and gene_symbol(row[1]) not in gene_symbol(row[0])]
    others = share_known(cell for row in rows[:200] for cell in row[2:])
    first_gene = 1 if is_pairs or share_known(second) * len(second) > others * len(rows) / 2 else 2

    sets: dict[Any, list[Any]] = {}
    for row in rows:
        name = row[0]
        genes = list(filter(None, row[first_gene:]))
        if is_pairs:
            sets.setdefault(name, []).extend(genes)
        elif set(sets.setdefault(name, genes)) != set(genes):
            raise InputError(f"{path.name} has the set {name!r} twice, with different genes. Rename one.")
    return sets


def _rows(path: Path, sheet: str | None, account: Account) -> list[list[str]]:
    content = read_bytes(path, account)
    if content.startswith(WORKBOOKS):
        rows: Iterable[list[str]] = sheet_rows(content, sheet, account)
    else:
        text = as_utf8(content, None, account).decode()
        separator = "\t" if "\t" in text else max(",;", key=text.count)
        rows = (next(csv.reader([line], delimiter=separator), []) for line in text.splitlines())
    cleaned = (
        [_WEIGHT.sub("", cell.strip()) if place else cell.strip() for place, cell in enumerate(row)]
        for row in rows
    )
    return [row for row in cleaned if any(row) and not row[0].startswith("#")]
