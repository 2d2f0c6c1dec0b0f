"""What a screen holds beside X and Y, brought to its lines and drugs: tissues, names, bounds and curves."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayes_fmmr.data.account import Account, listing
from bayes_fmmr.data.carried import fields_of, unpack
from bayes_fmmr.data.labels import TISSUES, columns_named, plain
from bayes_fmmr.data.matching import match
from bayes_fmmr.data.sample_groups import names_people
from bayes_fmmr.data.values import as_levels, text_columns
from bayes_fmmr.errors import InputError

Bounds = tuple[float, float]
_FEWEST_SHARES = 30  # values, all between 0 and 1, that show a measure to be a share


class Nouns(NamedTuple):
    """What pages call a row and a column of the responses, in the singular."""

    line: str = "line"  # or "sample" or "patient"
    response: str = "drug"  # or "gene", whose loss the lines depend on


def line_noun(labels: pd.Index, groups: pd.DataFrame | None) -> str:
    """By what the column of IDs is called, or by whether the lines are grouped into patients."""
    name = plain(labels.name or "")
    if names_people([name]):
        return "patient"
    if any(word in name for word in ("sample", "specimen", "biopsy", "organoid", "tumor", "tumour")):
        return "sample"
    is_cell_line = any(word in name for word in ("line", "model", "cosmic", "depmap", "ccle"))
    return "sample" if groups is not None and names_people(groups) and not is_cell_line else "line"


def for_lines(table: Any, lines: pd.Index) -> Any:
    """A Series or a DataFrame by line, for these lines. Those that it lacks are NaN."""
    if table is None or table.index.equals(lines):
        return table
    table = table[~table.index.duplicated()]
    distinct = lines.unique()
    rows = match(distinct, table.index)[0][distinct.get_indexer(lines)]
    return table.reset_index(drop=True).reindex(rows).set_axis(lines)


def tissues_of(X: pd.DataFrame, tissues: Any, account: Account) -> pd.Series | None:
    """For X's lines: those given, or else its text column whose name says that it holds tissues."""
    if tissues is None:
        named = columns_named(X.columns[text_columns(X)], TISSUES)
        if not named:
            return None
        tissues = as_levels(X[named[0]], account)
    elif isinstance(tissues, dict):
        tissues = pd.Series(tissues, name="tissue")
    elif not isinstance(tissues, pd.Series):
        if np.shape(tissues) != (len(X),):
            raise InputError(
                f"tissues must be a Series by line, or hold one for each of the {len(X):,} lines."
            )
        tissues = pd.Series(np.asarray(tissues), X.index, name="tissue")
    if (found := for_lines(tissues, X.index)).notna().any():
        return found
    if tissues.notna().any():
        account.warn(
            f"The tissues were left out, as none is of these lines: they have {listing(tissues.index, 3)}."
        )
    return None


def bounds_of(values: np.ndarray, stated: Any, infer: bool) -> Bounds | None:
    """Those `stated`, if the values keep them. With `infer`, 0 and 1 if all the values lie between."""
    low, high = np.fmin.reduce(values, axis=None), np.fmax.reduce(values, axis=None)
    if stated is not None and stated[0] <= low and high <= stated[1]:
        return float(stated[0]), float(stated[1])
    is_share = infer and low >= 0 and high <= 1 and np.count_nonzero(~np.isnan(values)) >= _FEWEST_SHARES
    return (0.0, 1.0) if is_share else None


def curves_of(curves: pd.DataFrame | None, lines: pd.Index, drugs: pd.Index) -> pd.DataFrame | None:
    if curves is None:
        return None
    curves = curves.set_axis(pd.MultiIndex.from_tuples(curves.index, names=["drug", "dose"]))
    curves = curves[curves.index.isin(drugs, level="drug")]
    return curves.reindex(columns=lines) if len(curves) else None


def carried_table(name: str, X: Any, Y: Any) -> pd.DataFrame | None:
    return unpack(fields_of(X).get(name) or fields_of(Y).get(name))


def carried_fields(X: Any, Y: Any, is_changed: bool) -> dict[str, Any]:
    """What a screen's Y hands on. Its bounds hold only while its values are unchanged."""
    names, fields = carried_table("line_names", X, Y), fields_of(Y)
    return {
        "line_names": None if names is None else names.iloc[:, 0],
        "nouns": Nouns(*fields.get("nouns", ())),
        "bounds": None if is_changed else fields.get("bounds"),
    }


def groups_carried_by(X: Any, Y: Any, lines: pd.Index) -> dict[str, np.ndarray]:
    if (groups := carried_table("sample_groups", X, Y)) is None:
        return {}
    return {str(name): labels.to_numpy(object) for name, labels in for_lines(groups, lines).items()}
