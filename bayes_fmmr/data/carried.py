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

FIELDS, VALUES = "bayes_fmmr", "bayes_fmmr_values"  # the keys in attrs
_RELATED = 0.5  # the correlation from which changed responses, such as residuals, show their direction


@dataclass(frozen=True)
class Traced:
    """Responses beside those that they were made from."""

    before: np.ndarray  # (line, drug): the censoring that these cells had
    censored: np.ndarray  # (line, drug): what holds of it now
    drugs: pd.Index
    trend: np.ndarray  # (drug,): 1 if the values run as they did, -1 if reversed, 0 if that cannot be told
    changed: np.ndarray  # (drug,): whether any value is another than it was
    lost: pd.Index  # the drugs whose censoring could not be followed

    def report(self, account: Account) -> None:
        flipped = self.drugs[(self.censored * self.before < 0).any(axis=0)]
        if len(flipped):
            account.note(f"Reversed the censoring of {listing(flipped)}, as their values were reversed.")
        if len(self.lost):
            account.warn(
                f"The responses or labels of {listing(self.lost)} were changed, so their censoring no longer "
                "applies, and those values are taken as measured. To keep it, make the Screen with "
                "bf.Screen(X, Y, censored=array)."
            )


def fields_of(data: Any) -> dict[str, Any]:
    return json.loads(_attrs(data).get(FIELDS, "{}"))


def pack(table: pd.DataFrame | pd.Series | None) -> dict[str, list[Any]] | None:
    if table is None:
        return None
    frame = table.to_frame() if isinstance(table, pd.Series) else table
    cells = frame.to_numpy(object)
    cells = np.where(pd.isna(cells), np.array(None), cells)
    return {"data": cells.tolist(), "index": frame.index.tolist(), "columns": frame.columns.tolist()}


def unpack(packed: dict[str, list[Any]] | None) -> pd.DataFrame | None:
    return None if packed is None else pd.DataFrame(**packed)


def pack_values(values: np.ndarray, censored: np.ndarray, lines: pd.Index, drugs: pd.Index) -> str:
    cells = _rounded(values).tobytes() + (censored.tobytes() if censored.any() else b"")
    labels = [
        (axis.map(str) if isinstance(axis, pd.MultiIndex) else axis).tolist() for axis in (lines, drugs)
    ]
    return json.dumps(labels, default=str) + "\n" + b64encode(cells).decode()


def trace(origin: Any, values: np.ndarray, lines: pd.Index, drugs: pd.Index) -> Traced | None:
    """Compare (line, drug) values with those that the table `origin` carries. None if it carries none."""
    if VALUES not in _attrs(origin):
        return None
    old, marks = _unpack_values(origin.attrs[VALUES])
    new = _rounded(values)
    rows, columns = _places(lines, old.index), _places(drugs, old.columns)
    if (rows < 0).any() and len(rows) == len(old):  # the lines may have been renamed
        in_place = (columns >= 0).all() and np.array_equal(old.to_numpy()[:, columns], new, equal_nan=True)
        rows = np.arange(len(old)) if in_place or (rows < 0).all() else rows
    earlier = np.where(rows[:, None] >= 0, old.to_numpy()[rows], np.nan)
    before, censored = np.zeros((2, *new.shape), np.int8)
    trend, lost, changed = (
        np.zeros(len(drugs), np.int8),
        np.zeros(len(drugs), bool),
        np.ones(len(drugs), bool),
    )
    for j, column in enumerate(columns):
        if column < 0:  # a renamed drug is known by its values
            same = (earlier == new[:, [j]]) | np.isnan(new[:, [j]])
            column = next(iter(np.flatnonzero(same.all(axis=0))), -1)
        if column < 0 or (rows < 0).all():
            lost[j] = marks[:, ~np.isin(np.arange(old.shape[1]), columns) | (column >= 0)].any()
            continue
        both = ~np.isnan(earlier[:, column]) & ~np.isnan(new[:, j])
        before[both, j] = marks[rows[both], column]
        trend[j], factor = _relation(earlier[both, column], new[both, j])
        changed[j] = (earlier[both, column] != new[both, j]).any()
        censored[both, j] = before[both, j] * factor
        strangers = (rows < 0).any() and marks[np.delete(np.arange(len(old)), rows[rows >= 0]), column].any()
        lost[j] = strangers or np.count_nonzero(censored[:, j]) < np.count_nonzero(before[:, j])
    return Traced(before, censored, drugs, trend, changed, drugs[lost])


def _places(wanted: pd.Index, among: pd.Index) -> np.ndarray:
    """A Screen that was made by hand may repeat a label, which then tells nothing."""
    if wanted.equals(among):
        return np.arange(len(wanted))
    single = np.flatnonzero(~among.duplicated(keep=False))
    return np.append(single, -1)[match(wanted.to_flat_index(), among[single])[0]]


def _relation(old: np.ndarray, new: np.ndarray) -> tuple[int, np.ndarray | int]:
    """The trend of one drug's new values in its old ones, and the factor that each cell's censoring takes."""
    same = old == new
    if same.all():
        return 1, 1
    if np.ptp(old) == 0 or np.ptp(new) == 0:
        return 0, same
    order = np.argsort(old)
    steps, tied = np.diff(new[order]), np.diff(old[order]) == 0
    # Values that differ only beyond single precision may come apart in either order.
    steps[tied & (np.abs(steps) <= 1e-4 * np.ptp(new))] = 0
    for sign in (1, -1):
        if (sign * steps >= 0).all() and not steps[tied].any():
            return sign, sign
    correlation = pd.Series(old).rank().corr(pd.Series(new).rank())
    edited = same.mean() > 0.5  # a few cells were changed, and the others stand as they were
    return 1 if edited else int(np.sign(correlation)) * (abs(correlation) > _RELATED), same & edited


def _attrs(data: Any) -> dict[Any, Any]:
    return data.attrs if isinstance(data, pd.DataFrame | pd.Series) else {}


def _rounded(values: np.ndarray) -> np.ndarray:
    with np.errstate(over="ignore"):
        return values.astype("<f4")


def _unpack_values(text: str) -> tuple[pd.DataFrame, np.ndarray]:
    labels, _, encoded = text.partition("\n")
    lines, drugs = (pd.Index(axis) for axis in json.loads(labels))
    cells, shape = b64decode(encoded), (len(lines), len(drugs))
    end = 4 * len(lines) * len(drugs)
    marks = np.frombuffer(cells[end:], np.int8).reshape(shape) if cells[end:] else np.zeros(shape, np.int8)
    return pd.DataFrame(np.frombuffer(cells[:end], "<f4").reshape(shape), lines, drugs), marks
