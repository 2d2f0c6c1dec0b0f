"""A screen: features and responses of the same cell lines, with an account of what that took."""

import json
from dataclasses import dataclass
from html import escape
from typing import Any

import numpy as np
import pandas as pd

from bayes_fmmr.data.account import Account, count, listing
from bayes_fmmr.data.align import align_features, align_responses
from bayes_fmmr.data.carried import FIELDS, VALUES, fields_of, pack, pack_values, trace, unpack
from bayes_fmmr.data.censoring import (
    at_caps,
    censoring_of,
    checked_censoring,
    find_caps,
    report_bounds,
    report_caps,
)
from bayes_fmmr.data.direction import follow_direction, is_direction, state_direction
from bayes_fmmr.data.doubts import doubt_logarithm, doubt_replicates, without_responses
from bayes_fmmr.data.drugs import Drugs, find_drugs, usable_drugs
from bayes_fmmr.data.encode import complete_features, encode_features
from bayes_fmmr.data.labels import TISSUES, columns_named, positions
from bayes_fmmr.data.pairing import id_columns, pair_tables, shared_lines
from bayes_fmmr.data.values import as_levels, as_matrix, as_responses, refuse_infinity, text_columns
from bayes_fmmr.errors import InputError

__all__ = ["Screen", "align_features", "align_responses", "as_screen", "assemble", "censoring_of"]

# Sentences that begin so describe the tables as they stand, and are written afresh for a subset.
_CONSTANT, _UNSCREENED = "Constant over all lines, and kept:", "Without any response, and kept:"


@dataclass(frozen=True, eq=False, repr=False)
class Screen:
    """Aligned features and responses. Make one with `read_screen` or `as_screen`.

    X and Y carry the other fields in their `attrs`, so `model.fit_map(screen.X, screen.Y)` loses nothing.
    """

    X: pd.DataFrame  # lines x features, without NaN
    Y: pd.DataFrame  # lines x drugs; NaN is a pair that was not screened
    account: tuple[str, ...] = ()
    high_is_sensitive: bool = False
    tissues: pd.Series | None = None  # per line
    drug_info: pd.DataFrame | None = None  # per drug: id, name, target, pathway
    # lines x drugs, int8: 1 if the truth is above the value in Y, -1 if below, 0 if measured or missing.
    # It may be given as an array, or as None for no censoring.
    censored: pd.DataFrame = None  # type: ignore[assignment]

    def __post_init__(self) -> None:
        values, (lines, drugs) = as_matrix(self.Y, "Y"), self.Y.axes
        account = Account(list(self.account))
        # `dataclasses.replace` hands on the censoring, which so tells what the responses were before.
        traced = trace(self.censored, values, lines, drugs)
        marks = checked_censoring(self.censored, traced, values, lines, drugs, account)
        high = bool(self.high_is_sensitive)
        if traced and fields_of(self.censored).get("high_is_sensitive") == high:
            high = follow_direction(high, traced, account)
        state_direction(high, account)
        object.__setattr__(self, "high_is_sensitive", high)
        object.__setattr__(self, "account", account.close())
        fields = {
            "account": [line for line in self.account if not line.startswith((_CONSTANT, _UNSCREENED))],
            "high_is_sensitive": high,
            "censored": bool(marks.any()),
            "tissues": pack(None if self.tissues is None else self.tissues.to_frame()),
            "drug_info": pack(self.drug_info),
        }
        shared = {FIELDS: json.dumps(fields, default=str)}
        stamp = {VALUES: pack_values(values, marks, lines, drugs)}
        for name, frame, attrs in (
            ("X", self.X.copy(deep=False), shared),
            ("Y", self.Y.copy(deep=False), shared | stamp),
            ("censored", pd.DataFrame(marks, lines, drugs), shared | stamp),
        ):
            frame.attrs = attrs
            object.__setattr__(self, name, frame)

    def select(self, drugs: Drugs) -> "Screen":
        """The screen of these drugs alone, each given by name or ID in any letter case."""
        return as_screen(self.X, self.Y[find_drugs(drugs, self.Y.columns, self.drug_info)])

    def _headline(self) -> str:
        return (
            f"Screen of {count(self.X, 'line')}, {count(self.X.columns, 'feature')} and "
            f"{count(self.Y.columns, 'drug')} ({listing(self.Y.columns)}); "
            f"{self.Y.isna().to_numpy().mean():.0%} of responses missing; "
            f"{'high' if self.high_is_sensitive else 'low'} values mean sensitive"
        )

    def __repr__(self) -> str:
        return "\n- ".join([self._headline(), *self.account])

    def _repr_html_(self) -> str:
        items = "".join(f"<li>{escape(sentence)}</li>" for sentence in self.account)
        headline = escape(self._headline())
        return f'<div class="tex2jax_ignore mathjax_ignore"><b>{headline}</b><ul>{items}</ul></div>'


def as_screen(X: Any, Y: Any = None) -> Screen:
    """Check and align X (lines x features) and Y (lines x drugs): tables by label, arrays by position."""
    if isinstance(X, Screen):
        if Y is not None:
            raise InputError("A Screen already holds its responses. Pass it alone, or pass screen.X and Y.")
        return X
    if Y is None:
        raise InputError("The responses Y are missing. Pass X and Y, or a Screen from bf.read_screen.")
    from_x, from_y = fields_of(X), fields_of(Y)
    # The direction belongs to the responses, which may not be those that X was read with.
    earlier = [sentence for sentence in from_x.get("account", []) if not is_direction(sentence)]
    account = Account(list(dict.fromkeys(from_y.get("account", []) + earlier)))
    features, responses, tissues = pair_tables(X, Y, account)
    if (carried := unpack(from_x.get("tissues") or from_y.get("tissues"))) is not None:
        tissues = carried.iloc[:, 0]
    features, responses = shared_lines(features, responses, account)
    (values, marks), (lines, drugs) = as_responses(responses, "Y"), responses.axes
    report_bounds(drugs, np.count_nonzero(marks, axis=0), account)
    high, fresh = from_y.get("high_is_sensitive", False), np.ones(len(drugs), bool)
    if traced := trace(Y, values, lines, drugs):
        traced.report(account)
        high = follow_direction(high, traced, account)
        marks, fresh = np.where(marks, marks, traced.censored), traced.changed
    elif from_x.get("censored") and not marks.any():
        account.warn(
            "X comes from a screen with censored responses, but Y does not carry their censoring. If Y holds "
            "them, pass the Screen or its Y, or make one with bf.Screen(X, Y, censored=array)."
        )
    if not from_y:
        doubt_logarithm(values, drugs, account)
    if fresh.any():
        caps = np.where((fresh & ~marks.any(axis=0))[:, None], find_caps(list(values.T)), np.nan)
        capped = at_caps(values, caps)
        shares = np.count_nonzero(capped, axis=0) / np.maximum((~np.isnan(values)).sum(axis=0), 1)
        report_caps(drugs, shares, caps, True, account)
        marks = marks + capped
    return assemble(
        features,
        pd.DataFrame(values, lines, drugs, copy=False),
        marks,
        account,
        high_is_sensitive=high,
        tissues=tissues,
        drug_info=unpack(from_y.get("drug_info")),
        doubt=not from_y,
    )


def assemble(
    X: pd.DataFrame,
    Y: pd.DataFrame,
    censored: np.ndarray,
    account: Account,
    *,
    high_is_sensitive: bool = False,
    tissues: pd.Series | None = None,
    drug_info: pd.DataFrame | None = None,
    drop_unusable: bool = False,
    doubt: bool = True,
    sources: tuple[str, str] = ("X", "Y"),
) -> Screen:
    """The checks that files and tables share. X and Y have the same lines, and `sources` names them."""
    if tissues is None:
        tissues = _tissue_column(X, account)
    if tissues is not None:
        known = np.append(tissues.to_numpy(object), [None])[positions(X.index, tissues.index)]
        tissues = pd.Series(known, X.index, name=tissues.name) if pd.notna(known).any() else None
    responses = Y.to_numpy()
    refuse_infinity(responses, Y.index, Y.columns, sources[1])
    usable = usable_drugs(responses, Y.columns, account, drop=drop_unusable)
    responses, censored, drugs = responses[:, usable], censored[:, usable], Y.columns[usable]
    if identifiers := [name for name in id_columns(X) if X[name].dropna().is_unique]:
        account.warn(f"Left out {listing(identifiers)}: an ID of the lines is not a feature.")
        X = X.drop(columns=identifiers)
    X = encode_features(X, sources[0], account)
    if doubt:
        X = without_responses(X, responses, drugs, sources[0], account)
    X, constant, whole = complete_features(X, sources[0], account)
    if len(constant):
        account.note(f"{_CONSTANT} {count(constant, 'feature')} ({listing(constant)}).")
    doubt_replicates(X if whole.all() else X[whole], account)
    unscreened = X.index[np.isnan(responses).all(axis=1)]
    if len(unscreened):
        account.note(f"{_UNSCREENED} {count(unscreened, 'line')} ({listing(unscreened)}).")
    if drug_info is not None:
        drug_info = drug_info.reindex(index=drugs)
    Y = pd.DataFrame(responses, X.index, drugs, copy=False)
    return Screen(X, Y, account.close(), high_is_sensitive, tissues, drug_info, censored)


def _tissue_column(frame: pd.DataFrame, account: Account) -> pd.Series | None:
    """The text column whose name says that it holds tissues or cancer types, if there is one."""
    texts = text_columns(frame)
    named = columns_named(frame.columns[texts], TISSUES) if len(texts) else []
    return as_levels(frame[named[0]], account) if named else None
