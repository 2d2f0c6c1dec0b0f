"""Which cell line each row stands for, across tables that use different ID systems."""

import re
from collections.abc import Collection
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayes_fmmr.data.account import Account, count, listing
from bayes_fmmr.data.labels import LINE_IDS, plain
from bayes_fmmr.data.values import as_matrix, as_text, text_columns
from bayes_fmmr.errors import InputError
from bayes_fmmr.tables.table import Table

# GDSC's DATA.906826, R's X906826, and their repeats such as DATA.906826.1
_PREFIXED = re.compile(r"(?:DATA\.|X)(\d+)(?:\.\d+)?")
_PUBLIC_ID = re.compile(r"DATA\.\d+(\.\d+)?|ACH-\d{6}|SIDM\d{5}")


@dataclass(frozen=True)
class Rows:
    """A table with lines in its rows: their IDs as text, one column per ID system, and all else."""

    name: str
    ids: pd.DataFrame
    values: pd.DataFrame


def id_columns(table: Table, line_column: str | None) -> list[str]:
    """The columns whose names mark them as IDs of lines, best first."""
    given = table.find(line_column)
    return list(dict.fromkeys([*([] if given is None else [given]), *table.named(LINE_IDS)]))


def split_ids(table: Table, columns: list[str], account: Account) -> Rows:
    """Take the IDs from these columns, or without any from the first column that can hold them."""
    cells = table.cells
    first = as_text(cells.iloc[:, 0])
    numbering = cells.columns[0] in ("", "X", "index") and first.dropna().str.fullmatch(r"\d+").all()
    if not columns:
        texts = [cells.columns[p] for p in text_columns(cells) if p and _is_label(as_text(cells.iloc[:, p]))]
        counted = numbering and first.tolist() in ([*map(str, range(s, s + len(first)))] for s in (0, 1))
        if (counted or not _is_label(first)) and texts:
            columns = texts[:1]
        elif first.str.fullmatch(r"-?\d*[.,]\d+").mean() > 0.5:
            raise InputError(
                f"{table.name} has no column of line IDs: its first, {cells.columns[0]!r}, holds "
                "measurements. "
                "Put the IDs first, or name their column with line_column."
            )
    ids = {name: as_text(table.column(name)) for name in columns}
    used = cells.columns.isin(columns)
    if not ids or (not used[0] and cells.columns[0] == "" and not numbering):
        ids[cells.columns[0]], used[0] = first, True
    elif numbering and not used[0]:
        account.note(f"{table.name}: left out the first column, which numbers the rows.")
        used[0] = True
    # The best system is the first that names every row.
    order = sorted(ids, key=lambda name: ids[name].isna().sum())
    rows = Rows(table.name, pd.DataFrame({name: ids[name] for name in order}), cells.loc[:, ~used])
    unnamed = rows.ids.iloc[:, 0].isna().to_numpy()
    if unnamed.all():
        raise InputError(f"{table.name}: the column of line IDs, {order[0]!r}, is empty. Fill it in.")
    if unnamed.any():
        account.warn(f"{table.name}: dropped {count(unnamed.sum(), 'row')} without a line ID.")
        rows = Rows(table.name, rows.ids[~unnamed], rows.values[~unnamed])
    return rows


def _is_label(column: pd.Series) -> bool:
    return bool(column.nunique() > 0.9 * len(column) and column.str.fullmatch(r"-?\d*[.,]\d+").mean() < 0.5)


def one_row_each(rows: Rows, account: Account, remedy: str = "") -> Rows:
    """Drop rows that were pasted twice, and refuse a line that has two different rows."""
    lines = rows.ids.iloc[:, 0]
    if lines.is_unique:
        return rows
    repeated = lines.duplicated(keep=False)
    copies = pd.concat([lines[repeated], rows.values[repeated]], axis=1, ignore_index=True).duplicated()
    kept = ~copies.reindex(lines.index, fill_value=False)
    if not lines[kept].is_unique:
        names = lines[kept][lines[kept].duplicated()].unique()
        raise InputError(
            f"{rows.name} has the same line more than once, with different values: {listing(names)}. "
            f"Keep one of each, average them, or give them different names.{remedy}"
        )
    account.note(f"{rows.name}: dropped {count(copies.sum(), 'row')} that repeated another exactly.")
    return Rows(rows.name, rows.ids[kept], rows.values[kept])


def header_lines(table: Table) -> list[str]:
    """The column names, read as IDs of lines."""
    matches = [_PREFIXED.fullmatch(name) for name in table.cells.columns]
    if sum(map(bool, matches)) < len(matches) / 2:
        return table.cells.columns.tolist()
    return [match[1] if match else name for match, name in zip(matches, table.cells.columns, strict=True)]


def lines_in_header(table: Table, known: Collection[str], row_names: Collection[str]) -> bool:
    """Whether a table without a column of line IDs has its lines across the top."""
    across = sum(name in known for name in header_lines(table))
    down = sum(name in known for name in as_text(table.cells.iloc[:, 0]))
    if across != down:
        return across > down
    public = sum(bool(_PUBLIC_ID.fullmatch(name)) for name in table.cells.columns)
    return plain(table.cells.columns[0]) in row_names or public >= table.cells.shape[1] / 2


def transpose(table: Table, label: str, noun: str, account: Account) -> Rows:
    """A table with a row per `noun`, named in the column `label`, and a column per line."""
    cells = table.cells
    names = as_text(table.column(label))
    skipped = [p for p in text_columns(cells) if cells.columns[p] == label or holds_words(cells.iloc[:, p])]
    skipped = sorted({*skipped, *np.flatnonzero(cells.columns.isin([label, ""]))})
    lines = pd.Series(np.delete(np.array(header_lines(table), object), skipped), dtype=object)
    if not len(lines):
        raise InputError(f"{table.name} has a row per {noun}, but no column of numbers. Add one per line.")
    numbers = cells.iloc[:, np.delete(np.arange(cells.shape[1]), skipped)].set_axis(
        pd.Index(names, name=noun)
    )
    values = pd.DataFrame(as_matrix(numbers, table.name), names.to_numpy(), copy=False)
    others = [name for name in cells.columns[skipped] if name != label]
    account.note(
        f"{table.name}: read a row per {noun} and a column per line"
        + (f", leaving out the text in {listing(others)}." if others else ".")
    )
    if names.hasnans:
        account.warn(f"{table.name}: dropped {count(names.isna().sum(), 'row')} without a name.")
        values = values[names.notna().to_numpy()]
    if not values.index.is_unique:
        repeats = values.index[values.index.duplicated()].unique()
        if noun == "drug":
            raise InputError(
                f"{table.name} has the same drug more than once: {listing(repeats)}. Rename them."
            )
        account.warn(
            f"{table.name}: averaged the rows of {count(repeats, 'repeated name')}: {listing(repeats)}."
        )
        values = values.groupby(level=0, sort=False).mean()
    return Rows(table.name, lines.to_frame("line"), values.T)


def holds_words(column: pd.Series) -> bool:
    """Whether a column is text, rather than numbers among which some are mistyped or censored."""
    text = as_text(column).dropna()
    return bool(
        len(text)
        and text.str.fullmatch(r"(?i)[<>≤≥=~\s]*[+−-]?[\d.,]+(e[+-]?\d+)?(\s*(%|[unµμ]M))?|true|false").mean()
        < 0.5
    )


class Lines:
    """The lines of a screen, and every ID by which each is known so far."""

    def __init__(self, rows: Rows) -> None:
        self.source = rows.name
        codes, names = pd.factorize(rows.ids.iloc[:, 0])
        whole = all(re.fullmatch(r"0|[1-9][0-9]{0,17}", name) for name in names)
        self.labels = pd.Index(
            [int(name) if whole else name for name in names], name=rows.ids.columns[0] or None
        )
        self._systems: list[tuple[str, pd.Series]] = []  # where it came from; ID -> place in labels
        self.learn(rows, codes)

    def known(self) -> set[str]:
        return {name for _, system in self._systems for name in system.index}

    def learn(self, rows: Rows, places: np.ndarray) -> None:
        """Take up the IDs of rows whose lines, at these places in `labels` or -1, have been found."""
        for column, ids in rows.ids.items():
            pairs = _spellings(ids)
            pairs = pairs.assign(place=places[pairs["row"]])[["id", "place"]].drop_duplicates()
            pairs = pairs[pairs["place"] >= 0].drop_duplicates("id", keep=False)
            origin = f"{column or 'the IDs'} in {rows.name}"
            self._systems.append((origin, pd.Series(pairs["place"].to_numpy(), pairs["id"].to_numpy())))

    def find(self, rows: Rows, account: Account) -> np.ndarray | None:
        """The place in `labels` of each row's line, or -1. None if no row is found."""
        options = [
            (column, origin, *_look_up(pairs, system, len(rows.ids)))
            for column, pairs in ((column, _spellings(ids)) for column, ids in rows.ids.items())
            for origin, system in self._systems
        ]
        found = [len(set(places[places >= 0])) for _, _, places, _ in options]
        if not max(found):
            return None
        # Names are shared by different lines more often than IDs are, so they must match far more to win.
        column, origin, places, loose = next(
            o for o, n in zip(options, found, strict=True) if n >= 0.9 * max(found)
        )
        matched = count(len(set(places[places >= 0])), "line")
        account.note(f"{rows.name}: matched {matched} by {column or 'its IDs'} to {origin}.")
        if loose:
            account.warn(
                f"{rows.name}: matched {count(loose, 'line')} despite case or punctuation: {listing(loose)}."
            )
        return places

    def refusal(self, rows: Rows) -> InputError:
        return InputError(
            f"{rows.name} and {self.source} have no lines in common: the first has "
            f"{listing(rows.ids.iloc[:, 0].unique(), 3)}; the second has {listing(self.labels, 3)}. "
            "Label both "
            "with the same IDs, or add a table that gives both kinds of ID side by side (ids)."
        )


def _spellings(ids: pd.Series) -> pd.DataFrame:
    """Each row's ID, and also its parts where a cell lists several, as in 'ACH-000001;ACH-000002'."""
    pairs = pd.DataFrame({"id": ids.to_numpy(object), "row": np.arange(len(ids))}).dropna()
    several = [
        (part.strip(), row) for text, row in pairs.to_numpy() if ";" in text for part in text.split(";")
    ]
    return (
        pd.concat([pairs, pd.DataFrame(several, columns=pairs.columns)], ignore_index=True)
        if several
        else pairs
    )


def _look_up(pairs: pd.DataFrame, system: pd.Series, n_rows: int) -> tuple[np.ndarray, list[str]]:
    """Each row's place or -1, and the pairs of names that match only without case and punctuation."""
    exact = system.to_dict()
    names = pairs["id"].unique()
    taken = {exact[name] for name in names if name in exact}
    ours = _by_plain_name([name for name, place in exact.items() if place not in taken])
    theirs = _by_plain_name([name for name in names if name not in exact]) if ours else {}
    loose = {theirs[name]: ours[name] for name in theirs if name in ours}
    exact |= {name: exact[other] for name, other in loose.items()}
    places = np.full(n_rows, -1)
    for name, row in zip(pairs["id"].tolist()[::-1], pairs["row"].tolist()[::-1], strict=True):
        places[row] = exact.get(name, places[row])
    return places, [f"{name} = {other}" for name, other in loose.items()]


def _by_plain_name(names: list[str]) -> dict[str, str]:
    """The names with letters whose plain spelling is theirs alone."""
    spelled: dict[str, list[str]] = {}
    for name in names:
        spelled.setdefault(plain(name), []).append(name)
    return {
        short: full[0] for short, full in spelled.items() if len(full) == 1 and short and not short.isdigit()
    }
