"""Which cell line each row stands for, across tables that use different ID systems."""

import re
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from bayes_fmmr.data.account import Account, count, listing
from bayes_fmmr.data.labels import LINE_IDS, plain
from bayes_fmmr.data.matching import report_respelled, respelled, without_site
from bayes_fmmr.errors import InputError
from bayes_fmmr.io.layouts.known import INTERNAL, NUMBERED, STABLE
from bayes_fmmr.io.layouts.rows import Rows

_PARTS = re.compile(r";|\s\((?=ACH-\d+\)$)")  # ACH-000001;ACH-000002, and CCLE's A549_LUNG (ACH-000681)
_NAMES = (
    *("celllinename", "modelname", "cellline", "celllinedisplayname", "primarycelllinename", "cclname"),
    "strippedcelllinename",
)
_CCLE_NAMES = ("cclecelllinename", "cclename", "ccleid")


@dataclass(frozen=True)
class _System:
    """The IDs of one column of one table."""

    column: str
    source: str
    places: dict[str, int]  # in `Lines.labels`


@dataclass(frozen=True)
class _Match:
    """A column of a table looked up in a system."""

    column: str
    system: _System
    places: np.ndarray  # per row; -1 if not found
    respelled: dict[str, str]

    @property
    def is_stable(self) -> bool:
        return plain(self.column) in STABLE or plain(self.system.column) in STABLE

    @property
    def n_lines(self) -> int:
        return len(np.unique(self.places[self.places >= 0]))


class Lines:
    """The lines of a screen, and every ID by which each is known so far."""

    def __init__(self, rows: Rows, remedy: str = "") -> None:
        self.source, self._remedy = rows.name, remedy
        self.of_rows, names = pd.factorize(rows.ids.iloc[:, 0])  # each row's place in `labels`
        whole = all(re.fullmatch(r"0|[1-9][0-9]{0,17}", name) for name in names)
        self.labels = pd.Index(
            [int(name) if whole else name for name in names], name=rows.ids.columns[0] or None
        )
        self._systems: dict[tuple[Rows, str], _System] = {}
        self.learn(replace(rows), self.of_rows)  # a copy, since no table is looked up in its own IDs

    def known(self) -> set[str]:
        return {name for system in self._systems.values() for name in system.places}

    def ids_in(self, column: str) -> pd.Series | None:
        """Each line's ID in the columns of this plain name, by place. None if no table has one."""
        systems = [system for system in self._systems.values() if plain(system.column) == column]
        ids = {place: name for system in reversed(systems) for name, place in reversed(system.places.items())}
        return pd.Series(ids, dtype=object).reindex(range(len(self.labels))) if ids else None

    def names(self) -> pd.Series | None:
        """The cell lines' names by label, unless the labels are names."""
        if plain(self.labels.name or "") in _NAMES:
            return None
        # Among GDSC's lines, a sample is a cell line. Elsewhere its name may be a patient's.
        columns = _NAMES if self.ids_in("cosmicid") is None else (*_NAMES, "samplename")
        names = pd.Series(None, range(len(self.labels)), object)
        for ids in (*map(self.ids_in, columns), *map(self.ids_in, _CCLE_NAMES)):
            if ids is not None:
                names = names.where(names.notna(), ids.map(without_site, na_action="ignore"))
        return names.set_axis(self.labels).rename("name") if names.notna().any() else None

    def learn(self, rows: Rows, places: np.ndarray) -> None:
        """Take up the IDs of rows whose lines, at these places in `labels` or -1, have been found."""
        for column, ids in rows.ids.items():
            pairs = _spellings(ids)
            pairs = pairs.assign(place=places[pairs["row"]])[["id", "place"]].drop_duplicates()
            pairs = pairs[pairs["place"] >= 0].drop_duplicates("id", keep=False)
            found = dict(zip(pairs["id"].tolist(), pairs["place"].tolist(), strict=True))
            self._systems[rows, column] = _System(column, rows.name, found)

    def find(self, rows: Rows, account: Account) -> np.ndarray | None:
        """The place in `labels` of each row's line, or -1. None if no row is found."""
        systems = [system for (table, _), system in self._systems.items() if table is not rows]
        matches = [
            _look_up(column, pairs, system, len(rows.ids))
            for column, pairs in ((column, _spellings(ids)) for column, ids in rows.ids.items())
            for system in systems
        ]
        sure = [match for match in matches if match.is_stable and match.n_lines]
        matches = [match if match.is_stable else _uncontradicted(match, sure, rows) for match in matches]
        most = max(match.n_lines for match in matches)
        if not most:
            return None
        # Names are shared by different lines more often than IDs are, so they must match far more to lead.
        best = next(match for match in matches if match.n_lines >= 0.9 * most)
        places = best.places.copy()
        _report(best, rows, account, "")
        for match in sorted(matches, key=lambda match: not match.is_stable):
            if (more := _further(match, places, rows)).n_lines:
                places = np.maximum(places, more.places)
                _report(more, rows, account, "more ")
        return places

    def refusal(self, rows: Rows) -> InputError:
        remedy = (
            "Label both with the same IDs, or add a table that gives both kinds of ID side by side (ids)."
        )
        return InputError(
            f"{rows.name} and {self.source} have no lines in common: the first has "
            f"{listing(rows.ids.iloc[:, 0].unique(), 3)}; the second has {listing(self.labels, 3)}. "
            f"{self._remedy or remedy}"
        )


def through_internal_ids(rows: Rows, tables: list[Rows], account: Account) -> tuple[Rows, list[Rows]]:
    """Rows labelled by experiment, under the lines that tables of IDs give; and the tables still of use."""
    for table in tables:
        ours = rows.ids.columns[0]
        theirs = [name for name in table.ids if plain(name) == plain(ours)]
        onward = [name for name in table.ids if plain(name) not in map(plain, rows.ids)]
        if plain(ours) in LINE_IDS or not theirs or not onward:
            continue
        pairs = table.ids[[theirs[0], onward[0]]].dropna().drop_duplicates()
        pairs = pairs.drop_duplicates(theirs[0], keep=False).set_index(theirs[0])[onward[0]]
        lines = rows.ids[ours].map(pairs).astype(object)
        several = not pairs.is_unique and plain(onward[0]) in (*LINE_IDS, *INTERNAL)
        if not (several or plain(ours) in INTERNAL) or lines.isna().all():
            continue
        account.note(f"{rows.name}: found the {onward[0]} of each {ours} in {table.name}.")
        if lines.hasnans:
            absent = rows.ids[ours][lines.isna()].unique()
            account.warn(f"{rows.name}: {table.name} gives no line for the {ours} {listing(absent)}.")
        lines = lines.where(lines.notna(), f"{ours} " + rows.ids[ours])
        rows = replace(rows, ids=pd.concat([lines.rename(onward[0]), rows.ids], axis=1))
        # Without its own column of experiments, the table has one row per line again.
        rest = replace(table, ids=table.ids.drop(columns=theirs)) if several else table
        return through_internal_ids(rows, [rest if other is table else other for other in tables], account)
    return rows, tables


def _uncontradicted(match: _Match, sure: list[_Match], rows: Rows) -> _Match:
    """The same name under two different IDs is two lines."""
    places = match.places
    for other in sure:
        both_have_ids = rows.ids[other.column].notna().to_numpy() & np.isin(
            places, list(other.system.places.values())
        )
        agreed = np.any([third.places == places for third in sure], axis=0)
        places = np.where(both_have_ids & ~agreed, -1, places)
    return replace(match, places=places)


def _further(match: _Match, places: np.ndarray, rows: Rows) -> _Match:
    """What a match adds to those so far: rows still without a line, for lines still without a row."""
    new = (match.places >= 0) & (places < 0) & ~np.isin(match.places, places)
    if not new.any():
        return replace(match, places=places[:0])
    both = (match.places >= 0) & (places >= 0)
    if np.sum(match.places[both] != places[both]) > 0.1 * both.sum():
        new[:] = False
    ids = rows.ids[match.column]
    if _system_name(match.column) != _system_name(match.system.column):
        new &= ~ids.str.isdigit().eq(True).to_numpy()
    used = set(ids[new])
    pairs = {name: other for name, other in match.respelled.items() if name in used}
    return replace(match, places=np.where(new, match.places, -1), respelled=pairs)


def _report(match: _Match, rows: Rows, account: Account, more: str) -> None:
    account.note(
        f"{rows.name}: matched {count(match.n_lines, f'{more}line')} by {match.column or 'its IDs'} to "
        f"{match.system.column or 'the IDs'} in {match.system.source}."
    )
    report_respelled(match.respelled, rows.name, account)


def _system_name(column: str) -> str:
    return NUMBERED.get(plain(column), plain(column))


def _spellings(ids: pd.Series) -> pd.DataFrame:
    """Each row's ID, and also its parts where a cell lists several."""
    pairs = pd.DataFrame({"id": ids.to_numpy(object), "row": np.arange(len(ids))}).dropna()
    several = [
        (part.strip().removesuffix(")") if ";" not in text else part.strip(), row)
        for text, row in zip(pairs["id"].tolist(), pairs["row"].tolist(), strict=True)
        if _PARTS.search(text)
        for part in _PARTS.split(text)
    ]
    return (
        pd.concat([pairs, pd.DataFrame(several, columns=pairs.columns)], ignore_index=True)
        if several
        else pairs
    )


def _look_up(column: str, pairs: pd.DataFrame, system: _System, n_rows: int) -> _Match:
    places, exact, names = np.full(n_rows, -1), system.places, pairs["id"].unique().tolist()
    kinds = [plain(column), plain(system.column)]
    numbered = set(kinds) <= NUMBERED.keys() or set(kinds) & set(INTERNAL)
    if numbered and _system_name(column) != _system_name(system.column):
        return _Match(column, system, places, {})
    taken = {exact[name] for name in names if name in exact}
    loose = respelled(
        [name for name in names if name not in exact],
        [name for name, place in exact.items() if place not in taken],
    )
    if not (taken or loose):
        return _Match(column, system, places, {})
    exact = exact | {name: exact[other] for name, other in loose.items()}
    for name, row in zip(pairs["id"].tolist()[::-1], pairs["row"].tolist()[::-1], strict=True):
        places[row] = exact.get(name, places[row])
    return _Match(column, system, places, loose)
