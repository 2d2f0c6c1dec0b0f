"""Which cell line each row stands for, across tables that use different systems of IDs."""

import re
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayes_fmmr.data.account import Account, count, listing
from bayes_fmmr.data.labels import LINE_IDS, columns_named, plain
from bayes_fmmr.data.matching import match, report_respelled, without_site
from bayes_fmmr.errors import InputError
from bayes_fmmr.io.layouts import CTRP_IDS, LINES
from bayes_fmmr.io.rows import Rows

_PARTS = re.compile(r";|\s\((?=ACH-\d+\)$)")  # ACH-000001;ACH-000002, and CCLE's A549_LUNG (ACH-000681)
_NAMES = (
    *("celllinename", "modelname", "cellline", "celllinedisplayname", "primarycelllinename", "cclname"),
    "strippedcelllinename",
)
_CCLE_NAMES = ("cclecelllinename", "cclename", "ccleid")
# IDs that never stand for two lines, as names do.
_STABLE = ("cosmicid", "sangermodelid", "modelid", "depmapid", "broadid", "arxspanid", *CTRP_IDS)


class _System(NamedTuple):
    """The IDs of one column of one table."""

    column: str
    rows: Rows
    places: pd.Series  # by ID, in `Lines.labels`


class _Match(NamedTuple):
    """A column of a table looked up in a system."""

    column: str
    system: _System
    places: np.ndarray  # by row; -1 if not found
    respelled: dict[str, str]

    @property
    def is_stable(self) -> bool:
        return _kind(self.column) in _STABLE or _kind(self.system.column) in _STABLE


class Lines:
    """The lines of a screen, and every ID by which each is known so far."""

    def __init__(self, rows: Rows, remedy: str = "") -> None:
        self.source = rows.name
        self.of_rows, names = pd.factorize(rows.lines)  # each row's place in `labels`
        whole = all(re.fullmatch(r"0|[1-9][0-9]{0,17}", name) for name in names)
        self.labels = pd.Index([int(name) if whole else name for name in names], name=rows.lines.name or None)
        self._remedy = remedy or "Label both alike, or add a table that gives both IDs side by side (ids)."
        self._systems: dict[tuple[Rows, str], _System] = {}
        self.learn(replace(rows), self.of_rows)  # a copy, since no table is looked up in its own IDs

    def known(self) -> set[str]:
        return {name for system in self._systems.values() for name in system.places.index}

    def names(self) -> pd.Series | None:
        """The cell lines' names by label, unless the labels are names."""
        systems = self._systems.values()
        # Among GDSC's lines, a sample is a cell line. Elsewhere its name may be a patient's.
        samples = ["samplename"] if any(_kind(system.column) == "cosmicid" for system in systems) else []
        kinds = (*_NAMES, *samples, *_CCLE_NAMES)
        found = [system.places for kind in kinds for system in systems if plain(system.column) == kind]
        if plain(self.labels.name) in _NAMES or not sum(map(len, found)):
            return None
        places = pd.concat(found).drop_duplicates()
        names = pd.Series(list(map(without_site, places.index)), places.to_numpy(), object, "name")
        return names.reindex(range(len(self.labels))).set_axis(self.labels)

    def learn(self, rows: Rows, places: np.ndarray) -> None:
        """Take up the IDs of rows whose lines, at these places in `labels` or -1, have been found."""
        for column, ids in rows.ids.items():
            spellings = _spellings(ids)
            pairs = pd.DataFrame({"id": spellings.index, "place": places[spellings]}).drop_duplicates()
            pairs = pairs[pairs["place"] >= 0].drop_duplicates("id", keep=False)
            by_id = pd.Series(pairs["place"].to_numpy(), pd.Index(pairs["id"], dtype=object))
            self._systems[rows, column] = _System(column, rows, by_id)

    def find(self, rows: Rows, account: Account) -> np.ndarray:
        """The place in `labels` of each row's line, or -1."""
        systems = [system for system in self._systems.values() if system.rows is not rows]
        matches = [found for _, ids in rows.ids.items() for found in _look_up(ids, systems)]
        stable = [found for found in matches if found.is_stable]
        matches = [found if found.is_stable else _uncontradicted(found, stable, rows) for found in matches]
        sizes = [_n_lines(found.places) for found in matches]
        # Names are shared by different lines more often than IDs are, so they must match far more to lead.
        best = [found for found, size in zip(matches, sizes, strict=True) if size >= 0.9 * max(sizes)][:1]
        places = np.full(len(rows.ids), -1)
        for column, system, found, respelled in best + sorted(matches, key=lambda found: not found.is_stable):
            # A further system adds rows still without a line, to lines still without a row.
            new = (found >= 0) & (places < 0) & ~np.isin(found, places)
            both = (found >= 0) & (places >= 0)
            if new.any() and places.max() >= 0 and _kind(column) != _kind(system.column):
                new &= ~rows.ids[column].str.isdigit().eq(True).to_numpy()
            if new.any() and np.sum(found[both] != places[both]) <= 0.1 * both.sum():
                places[new] = found[new]
                account.note(
                    f"matched {count(_n_lines(found[new]), 'line')} by {column or 'its IDs'} to "
                    f"{system.column or 'the IDs'} in {system.rows.name}."
                )
                used = {name: respelled[name] for name in rows.ids[column][new] if name in respelled}
                report_respelled(used, account.source, account.about(""))
        return places

    def check_found(self, rows: Rows, places: np.ndarray) -> None:
        if places.max() < 0:
            raise InputError(
                f"{rows.name} and {self.source} have no lines in common: the first has "
                f"{listing(rows.lines.unique(), 3)}; the second has {listing(self.labels, 3)}. {self._remedy}"
            )


def _kind(column: str) -> str:
    return plain(column).replace("identifier", "id")


def _n_lines(places: np.ndarray) -> int:
    return len(np.unique(places[places >= 0]))


def _spellings(ids: pd.Series) -> pd.Series:
    """The row of each ID, and of its parts where a cell lists several."""
    pairs = [(text, row) for row, text in enumerate(ids.tolist()) if isinstance(text, str)]
    pairs += [
        (part.strip() if ";" in text else part.strip(" )"), row)
        for text, row in pairs
        if _PARTS.search(text)
        for part in _PARTS.split(text)
    ]
    return pd.Series([row for _, row in pairs], pd.Index([text for text, _ in pairs], dtype=object), int)


def _look_up(ids: pd.Series, systems: list[_System]) -> list[_Match]:
    """In those of the systems that have any."""
    spellings = _spellings(ids)
    codes, names = pd.factorize(spellings.index)
    matches = []
    for system in systems:
        kinds = {_kind(ids.name), _kind(system.column)}
        if len(kinds) > 1 and kinds & set(CTRP_IDS):  # experiment 7 is not line 7
            continue
        # A line that is found as it is written takes no other name by a looser spelling.
        is_given = system.places.index.isin(names)
        among = system.places[is_given | ~system.places.isin(system.places[is_given])]
        found, respelled = match(names, among.index)
        if (hit := found[codes] >= 0).any():
            places = np.full(len(ids), -1)
            places[spellings.to_numpy()[hit][::-1]] = among.to_numpy()[found[codes][hit]][::-1]
            matches.append(_Match(str(ids.name), system, places, respelled))
    return matches


def _uncontradicted(found: _Match, stable: list[_Match], rows: Rows) -> _Match:
    """The same name under two different IDs is two lines."""
    places = found.places.copy()
    agreed = np.any([other.places == places for other in stable], axis=0)
    for other in stable:
        both_have_ids = rows.ids[other.column].notna().to_numpy() & np.isin(places, other.system.places)
        places[both_have_ids & ~agreed] = -1
    return found._replace(places=places)


def through_internal_ids(rows: Rows, tables: list[Rows]) -> tuple[Rows, list[Rows]]:
    """Rows labelled by experiment, under the lines that tables of IDs give; and the tables still of use."""
    ours = rows.lines.name
    for table in tables if plain(ours) not in LINE_IDS else ():
        theirs = columns_named(table.ids, [plain(ours)])
        onward = [name for name in table.ids if plain(name) not in map(plain, rows.ids)]
        if not theirs or not onward:
            continue
        pairs = table.ids[[theirs[0], onward[0]]].dropna().drop_duplicates()
        pairs = pairs.drop_duplicates(theirs[0], keep=False).set_index(theirs[0])[onward[0]]
        lines = rows.lines.map(pairs).astype(object)
        several = not pairs.is_unique and plain(onward[0]) in (*LINES, *CTRP_IDS)
        if not (several or plain(ours) in CTRP_IDS) or lines.isna().all():
            continue
        rows.account.note(f"found the {onward[0]} of each {ours} in {table.name}.")
        if lines.hasnans:
            table.account.warn(f"gives no line for the {ours} {listing(rows.lines[lines.isna()].unique())}.")
        lines = lines.where(lines.notna(), f"{ours} " + rows.lines).rename(onward[0])
        # Without its own column of experiments, the table has one row per line again.
        rest = replace(table, ids=table.ids.drop(columns=theirs)) if several else table
        rows = replace(rows, ids=pd.concat([lines, rows.ids], axis=1))
        return through_internal_ids(rows, [rest if other is table else other for other in tables])
    return rows, tables
