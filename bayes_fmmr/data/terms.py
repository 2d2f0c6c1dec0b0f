"""Lines described by their features, in words: "BRAF_mut with low EGFR", "skin and not TP53_mut"."""

import re
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayes_fmmr.data.account import suggestion
from bayes_fmmr.data.line_sets import find_lines, type_masks
from bayes_fmmr.data.matching import match_labels
from bayes_fmmr.data.screen import Screen
from bayes_fmmr.errors import InputError

_JOINT = re.compile(r"\s+(?:with\s+|and\s+|(?=without\s))", re.IGNORECASE)
_QUALIFIED = re.compile(r"(low|high|not|no|without)\s+(.+)", re.IGNORECASE)
_COMPARED = re.compile(r"(.+?)\s*([<>]=?)\s*([-+]?(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?)")
_SIGNS = {"<": np.less, "<=": np.less_equal, ">": np.greater, ">=": np.greater_equal}


class Term(NamedTuple):
    text: str
    values: np.ndarray  # (line,) one where it holds, zero where not and NaN if unknown; or a feature's own
    is_feature: bool = False  # a continuous one, named without a condition
    feature: Any = None  # that it is about; None for a cancer type


def feature_values(screen: Screen, name: Any) -> pd.Series:
    """A feature by name, in any letter case."""
    if (found := match_labels(pd.Index([name]), screen.X.columns)[0]) < 0:
        raise InputError(f"The screen has no feature {name!r}. {suggestion(name, screen.X.columns)}")
    return screen.X.iloc[:, found]


def read_terms(screen: Screen, text: str) -> list[Term]:
    whole = text.strip() in screen.X.columns or text.strip() in type_masks(screen.tissues)
    return [_term(screen, part) for part in ([text.strip()] if whole else _JOINT.split(text.strip()))]


def meeting(terms: list[Term], n_lines: int) -> np.ndarray:
    """(line,) where all hold."""
    for term in terms:
        if term.is_feature:
            raise InputError(
                f"{term.text} is continuous, so say which lines: 'low {term.text}', 'high {term.text}' or "
                f"'{term.text} > 1.5'."
            )
    return np.all([np.ones(n_lines, bool), *(term.values == 1 for term in terms)], axis=0)


def described_lines(screen: Screen, wanted: Any) -> np.ndarray:
    """A mask from such words, or from what `find_lines` takes."""
    lines = screen.Y.index
    if not isinstance(wanted, str) or wanted in lines:
        return find_lines(wanted, lines, type_masks(screen.tissues), "screen")
    if not (mask := meeting(read_terms(screen, wanted), len(lines))).any():
        raise InputError(f"No line of the screen fits {wanted!r}. Leave out a condition.")
    return mask


def _term(screen: Screen, text: str) -> Term:
    types = type_masks(screen.tissues)
    if text not in screen.X.columns:
        if compared := _COMPARED.fullmatch(text):
            column = feature_values(screen, compared[1])
            holds = _SIGNS[compared[2]](column.to_numpy(), float(compared[3]))
            return Term(text, np.where(column.isna(), np.nan, holds), False, column.name)
        if (found := match_labels(pd.Index([text]), pd.Index(list(types), dtype=object))[0]) >= 0:
            return Term(text, 1.0 * list(types.values())[found])
        if qualified := _QUALIFIED.fullmatch(text):
            return _qualified(text, qualified[1].lower(), _term(screen, qualified[2]))
        if match_labels(pd.Index([text]), screen.X.columns)[0] < 0:
            hint = suggestion(text, [*types, *screen.X.columns])
            raise InputError(f"The screen has no feature or cancer type {text!r}. {hint}")
    column = feature_values(screen, text)
    if screen.kinds[column.name] in ("binary", "category"):  # a gap is neither, even if it was filled
        return Term(text, column.where(column.isin([0, 1])).to_numpy(), False, column.name)
    return Term(text, screen.filled[column.name].to_numpy(), True, column.name)


def _qualified(text: str, word: str, term: Term) -> Term:
    """Low and high are the two sides of the median of all lines."""
    if word in ("low", "high") and term.is_feature:
        is_high = term.values > np.median(term.values)
        return Term(text, 1.0 * (is_high if word == "high" else ~is_high), False, term.feature)
    meeting([term], len(term.values))
    return Term(text, term.values if word == "high" else 1 - term.values, False, term.feature)
