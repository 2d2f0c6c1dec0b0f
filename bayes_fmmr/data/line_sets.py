"""A set of lines as users name it: by cancer type, by label, or by a mask."""

from typing import Any

import numpy as np
import pandas as pd

from bayes_fmmr.data.account import listing, suggestion
from bayes_fmmr.data.labels import positions
from bayes_fmmr.data.matching import all_matches
from bayes_fmmr.errors import InputError


def type_masks(tissues: pd.Series | None) -> dict[str, np.ndarray]:
    """The lines of each cancer type, in the order of their names."""
    if tissues is None:
        return {}
    return {str(name): (tissues == name).to_numpy() for name in sorted(tissues.dropna().unique(), key=str)}


def find_lines(
    wanted: Any,
    lines: pd.Index,
    types: dict[str, np.ndarray],
    holder: str,
    line_names: pd.Series | None = None,
) -> np.ndarray:
    """A mask from a cancer type, a line, or a list of either; from a mask, maybe of 0 and 1; or of all.

    `holder`, such as "analysis", is for the messages.
    """
    if wanted is None:
        return np.ones(len(lines), bool)
    names = list(wanted) if np.iterable(wanted) and not isinstance(wanted, str) else [wanted]
    if _is_mask(names) and isinstance(wanted, pd.Series):
        if (rows := positions(wanted.index, lines)).max() < 0:
            raise InputError(
                f"The mask is of {listing(wanted.index, 3)}, and the {holder} has {listing(lines, 3)}. "
                "Label both alike."
            )
        names = lines[rows[np.array(names, bool) & (rows >= 0)]].tolist()
    elif _is_mask(names):
        if len(names) != len(lines):
            raise InputError(f"The mask has {len(names)} values for {len(lines)} lines. Give their labels.")
        names = lines[np.array(names, bool)].tolist()
    if not names:
        raise InputError(f"No line was chosen. Give a cancer type, or at least one line of the {holder}.")
    mask = np.zeros(len(lines), bool)
    unknown = []
    of_types = [(name, name) for name in types]
    called = [] if line_names is None else [(str(name), row) for row, name in enumerate(line_names)]
    for name, row in zip(names, positions(pd.Index(names), lines), strict=True):
        if row >= 0:
            mask[row] = True
        elif found := [str(name)] if str(name) in types else all_matches(str(name), of_types):
            mask |= np.any([types[each] for each in found], axis=0)
        elif rows_named := all_matches(str(name), called):
            mask[rows_named] = True
        else:
            unknown.append(name)
    if unknown:
        hint = suggestion(unknown[0], [*types, *lines])
        none = "" if types else " It has no cancer types: give tissues= to read_screen."
        raise InputError(f"The {holder} has no cancer type or line {listing(unknown)}.{none} {hint}")
    return mask


def _is_mask(values: list[Any]) -> bool:
    """Two numbers may be the lines that are labelled 0 and 1."""
    given = np.asarray(values)
    return given.dtype.kind == "b" or (given.dtype.kind in "iuf" and len(given) > 2 and set(values) <= {0, 1})
