"""What a screen's X and Y carry in their `attrs`, and whether it still holds once the values have changed.

pandas hands `attrs` on through arithmetic, so `1 - screen.Y` carries the direction and the censoring of
`screen.Y`. Y therefore also carries the values that these describe, to be compared with those it now has.
Everything is text, because pandas deep-copies `attrs` at every step and writes them into Parquet files.
"""

import json
from base64 import b64decode, b64encode
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayes_fmmr.data.account import Account, listing
from bayes_fmmr.data.matching import match

FIELDS = "bayes_fmmr"  # the keys in attrs
VALUES = "bayes_fmmr_values"
_RELATED = 0.5  # the correlation from which changed responses, such as residuals, show their direction


def pack(table: pd.DataFrame | pd.Series) -> dict[str, list[Any]]:
    frame = pd.DataFrame(table)
    cells = frame.to_numpy(object)
    cells = np.where(pd.isna(cells), np.array(None), cells)
    return {"data": cells.tolist(), "index": frame.index.tolist(), "columns": frame.columns.tolist()}


def pack_fields(**fields: Any) -> dict[str, str]:
    """The attrs that carry these fields of a screen."""
    is_table = pd.DataFrame | pd.Series
    return {FIELDS: json.dumps(fields, default=lambda it: pack(it) if isinstance(it, is_table) else str(it))}


def carried_fields(data: Any) -> dict[str, Any]:
    """The fields of the screen that a table came from, but for those that are None."""
    fields = {}
    for name, value in json.loads(_attrs(data).get(FIELDS, "{}")).items():
        if isinstance(value, dict):
            table = pd.DataFrame(**value)
            fields[name] = table.iloc[:, 0] if name in ("tissues", "line_names") else table
        elif value is not None:
            fields[name] = value
    return fields


def pack_values(Y: pd.DataFrame, censored: np.ndarray) -> dict[str, str]:
    """The attrs that carry the responses, in single precision, and their censoring."""
    cells = _rounded(Y).tobytes() + (censored.tobytes() if censored.any() else b"")
    labels = [(axis.map(str) if isinstance(axis, pd.MultiIndex) else axis).tolist() for axis in Y.axes]
    return {VALUES: json.dumps(labels, default=str) + "\n" + b64encode(cells).decode()}


def _unpack_values(text: str) -> tuple[pd.DataFrame, np.ndarray]:
    labels, _, encoded = text.partition("\n")
    lines, drugs = map(pd.Index, json.loads(labels))
    cells = b64decode(encoded)
    size = len(lines) * len(drugs)
    values = np.frombuffer(cells, "<f4", size).reshape(len(lines), -1)
    censored = np.frombuffer(cells[4 * size :] or bytes(size), np.int8)
    return pd.DataFrame(values, lines, drugs), censored.reshape(values.shape)


@dataclass(frozen=True)
class Change:
    """How responses differ from those of the screen that they were made from."""

    drugs: pd.Index
    before: np.ndarray  # (line, drug): the censoring that these cells had
    after: np.ndarray  # (line, drug): what holds of it now
    trend: np.ndarray  # (drug,): 1 if the values run as they did, -1 if reversed, 0 if that cannot be told
    changed: np.ndarray  # (drug,): whether any value is another than it was
    lost: np.ndarray  # (drug,): whether some censoring could not be followed

    def censoring(self, account: Account) -> np.ndarray:
        """The censoring that still holds. The account says what became of the rest."""
        if len(flipped := self.drugs[(self.after * self.before < 0).any(axis=0)]):
            account.note(f"Reversed the censoring of {listing(flipped)}, as their values were reversed.")
        if self.lost.any():
            account.warn(
                f"The responses or labels of {listing(self.drugs[self.lost])} were changed, so their "
                "censoring no longer applies, and those values are taken as measured. To keep it, make the "
                "Screen with bf.Screen(X, Y, censored=array)."
            )
        return self.after


def change_from(origin: Any, Y: pd.DataFrame) -> Change | None:
    """Compare responses with those that the table `origin` carries. None if it carries none."""
    if VALUES not in _attrs(origin):
        return None
    old, old_censored = _unpack_values(origin.attrs[VALUES])
    new = _rounded(Y)
    rows = _places(Y.index, old.index)
    columns = _places(Y.columns, old.columns)
    in_place = np.array_equal(old.to_numpy()[:, columns], new, equal_nan=True)
    if len(rows) == len(old) and (rows < 0).any() and (in_place or (rows < 0).all()):  # renamed lines
        rows = np.arange(len(old))
    earlier = np.where(rows[:, None] >= 0, old.to_numpy()[rows], np.nan)
    for drug in np.flatnonzero(columns < 0):  # a renamed drug is known by its values
        same = ((earlier == new[:, [drug]]) | np.isnan(new[:, [drug]])).all(axis=0)
        columns[drug] = same.argmax() if same.any() else -1
    earlier = np.where(columns >= 0, earlier[:, columns], np.nan)
    both = ~np.isnan(earlier + new)

    before = old_censored[np.ix_(rows, columns)] * both
    after = before.copy()
    trend = both.any(axis=0).astype(int)
    differs = (both & (earlier != new)).any(axis=0)
    for drug in np.flatnonzero(differs):
        cells = both[:, drug]
        trend[drug], factor = _relation(earlier[cells, drug], new[cells, drug])
        after[cells, drug] *= factor
    # A line or a drug under a new label may be any of those that are no longer found.
    of_lines = np.delete(old_censored, rows[rows >= 0], axis=0).any(axis=0)[columns] & (rows < 0).any()
    of_drugs = np.delete(old_censored, columns[columns >= 0], axis=1).any()
    lost = np.where(columns < 0, of_drugs, of_lines) | ((before != 0) & (after == 0)).any(axis=0)
    return Change(Y.columns, before, after, trend, differs | ~both.any(axis=0), lost)


def _places(wanted: pd.Index, among: pd.Index) -> np.ndarray:
    """A Screen that was made by hand may repeat a label, which then tells nothing."""
    if wanted.equals(among):
        return np.arange(len(wanted))
    single = np.flatnonzero(~among.duplicated(keep=False))
    return np.append(single, -1)[match(wanted.to_flat_index(), among[single])[0]]


def _relation(old: np.ndarray, new: np.ndarray) -> tuple[int, np.ndarray | int]:
    """The trend of one drug's new values in its old ones, and the factor that each cell's censoring takes."""
    same = old == new
    if np.ptp(old) == 0 or np.ptp(new) == 0:
        return 0, same
    order = np.argsort(old)
    steps = np.diff(new[order])
    tied = np.diff(old[order]) == 0
    # Values that differ only beyond single precision may come apart in either order.
    steps[tied & (np.abs(steps) <= 1e-4 * np.ptp(new))] = 0
    for sign in (1, -1):
        if (sign * steps >= 0).all() and not steps[tied].any():
            return sign, sign
    if same.mean() > 0.5:  # a few cells were edited, and the others stand as they were
        return 1, same
    correlation = pd.Series(old).rank().corr(pd.Series(new).rank())
    return int(np.sign(correlation)) if abs(correlation) > _RELATED else 0, 0


def _attrs(data: Any) -> dict[Any, Any]:
    return data.attrs if isinstance(data, pd.DataFrame | pd.Series) else {}


def _rounded(Y: pd.DataFrame) -> np.ndarray:
    with np.errstate(over="ignore"):
        return Y.to_numpy().astype("<f4")
