"""What a screen holds beside X and Y, brought to its lines and drugs: tissues, nouns, groups and curves."""

import re
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayes_fmmr.data.account import Account, listing
from bayes_fmmr.data.carried import carried_fields
from bayes_fmmr.data.labels import TISSUES, columns_named, plain
from bayes_fmmr.data.matching import rows_for
from bayes_fmmr.data.responses import is_direction
from bayes_fmmr.data.sample_groups import names_people
from bayes_fmmr.data.values import as_levels, text_columns
from bayes_fmmr.errors import InputError


class Nouns(NamedTuple):
    """What pages call a row and a column of the responses, in the singular."""

    line: str = "line"  # or "sample" or "patient"
    response: str = "drug"  # or "gene", whose loss the lines depend on


def line_noun(labels: pd.Index, groups: pd.DataFrame | None) -> str:
    """By what the column of IDs is called, or by whether the lines are grouped into patients."""
    name = plain(labels.name or "")
    if names_people([name]):
        return "patient"
    if re.search("sample|specimen|biopsy|organoid|tumou?r", name):
        return "sample"
    is_cell_line = re.search("line|model|cosmic|depmap|ccle", name)
    return "sample" if groups is not None and names_people(groups) and not is_cell_line else "line"


def tissues_for(X: pd.DataFrame, tissues: Any, account: Account) -> pd.Series | None:
    """For X's lines: those given, or else its text column whose name says that it holds tissues."""
    if tissues is None:
        named = columns_named(X.columns[text_columns(X)], TISSUES)
        return tissues_for(X, as_levels(X[named[0]], account), account) if named else None
    if not isinstance(tissues, pd.Series | dict):
        if np.shape(tissues) != (len(X),):
            raise InputError(
                f"tissues must be a Series by line, or hold one for each of the {len(X):,} lines."
            )
        tissues = pd.Series(np.asarray(tissues), X.index, name="tissue")
    tissues = pd.Series(tissues, name=getattr(tissues, "name", "tissue"))
    if (found := rows_for(tissues, X.index)).notna().any():
        return found
    if tissues.notna().any():
        account.warn(f"The tissues were left out, as they are of other lines: {listing(tissues.index, 3)}.")
    return None


def curves_for(curves: pd.DataFrame | None, lines: pd.Index, drugs: pd.Index) -> pd.DataFrame | None:
    if curves is None:
        return None
    curves = curves.set_axis(pd.MultiIndex.from_tuples(curves.index, names=["drug", "dose"]))
    curves = curves[curves.index.isin(drugs, level="drug")]
    return curves.reindex(columns=lines) if len(curves) else None


def inherited(X: Any, Y: Any) -> dict[str, Any]:
    """The fields that the tables bring from earlier screens. The direction and the nouns belong to Y."""
    from_x = carried_fields(X)
    from_y = carried_fields(Y)
    earlier = [sentence for sentence in from_x.get("account", []) if not is_direction(sentence)]
    fields: dict[str, Any] = {name: from_y[name] for name in ("drug_info", "nouns") if name in from_y}
    for name in ("tissues", "sample_groups", "line_names"):
        fields[name] = from_x.get(name, from_y.get(name))
    return fields | {"account": list(dict.fromkeys(from_y.get("account", []) + earlier))}
