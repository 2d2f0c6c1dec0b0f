"""Which columns of the responses are single drugs, which are combinations, and which is the untreated arm."""

import re
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from bayes_fmmr.data.drugs import find_drugs
from bayes_fmmr.data.labels import plain
from bayes_fmmr.errors import InputError

PLUS = " + "
UNTREATED = re.compile(r"(untreated|vehicle|dmso|nodrug|placebo)(control)?|control")  # as `plain` spells it
_REMARK = re.compile(r"\s+(\(.*\)|\[.*\])$")  # a ratio or a dose
_DOSE = re.compile(r" \[dose .*\]$")
_NO_TARGET = re.compile(r"|na|none|others?|unknown|notdefined|unclassified|chemotherapy")


def combinations_among(labels: pd.Index, info: pd.DataFrame | None) -> dict[Any, list[Any]]:
    """For each column that is a combination, its drugs' columns; None for one that was not given alone.

    `A + B` is always a combination. `A+B` and `A:B` are if the drugs have columns, as names hold these signs.
    """
    found = {}
    for label in labels:
        texts = dict.fromkeys([str(label), _REMARK.sub("", str(label))])
        splits = [text.split(sign) for sign in (PLUS, "+", ":") for text in texts if sign in text]
        options = [[_column(part, labels.drop(label), info) for part in parts] for parts in splits]
        if whole := [parts for parts in options if None not in parts]:
            found[label] = whole[0]
        elif PLUS in str(label):
            found[label] = options[0]
    return found


def _column(name: str, labels: pd.Index, info: pd.DataFrame | None) -> Any:
    try:
        return find_drugs([name], labels, None if info is None else info.loc[labels])[0]
    except InputError:
        return None


def untreated_among(labels: pd.Index) -> list[Any]:
    return [label for label in labels if UNTREATED.fullmatch(plain(label))]


def untreated_arm(untreated: Any, labels: pd.Index, info: pd.DataFrame | None) -> tuple[Any, float]:
    """The column that `untreated` names and NaN, or None and the level that it gives."""
    if isinstance(untreated, str):
        try:
            return find_drugs([untreated], labels, info)[0], np.nan
        except InputError as error:
            raise InputError(f"untreated must be a number or a column of the responses. {error}") from None
    if isinstance(untreated, bool) or not isinstance(untreated, Real) or not np.isfinite(float(untreated)):
        raise InputError(
            f"untreated is the response without any drug: a number, or the name of a column of the "
            f"responses, not {untreated!r}."
        )
    return None, float(untreated)


def same_mechanism(drugs: pd.Index, info: pd.DataFrame | None) -> np.ndarray:
    """(drug, drug): one drug at two doses, or two with the same name or targets in the table of drugs."""
    codes = pd.factorize(drugs.map(lambda label: _DOSE.sub("", str(label))))[0]
    same = codes[:, None] == codes
    if info is None:
        return same
    for _, texts in info[["name", "target"]].reindex(drugs).fillna("").items():
        spelled = texts.map(lambda text: ",".join(sorted(map(plain, re.split("[,;]", str(text))))))
        codes = pd.factorize(spelled.mask(spelled.str.fullmatch(_NO_TARGET)))[0]
        same |= (codes[:, None] == codes) & (codes >= 0)
    return same
