"""A screen: features and responses of the same cell lines, checked, with an account of what that took."""

import json
from dataclasses import dataclass
from html import escape
from typing import Any

import numpy as np
import pandas as pd

from bayes_fmmr.data.account import Account, count, listing
from bayes_fmmr.data.align import align_features, align_responses
from bayes_fmmr.data.carried import FIELDS, VALUES, fields_of, pack, pack_values, trace, unpack
from bayes_fmmr.data.censoring import censoring_of, checked_censoring
from bayes_fmmr.data.drugs import INFO_COLUMNS, Drugs, doubt_responses, find_drugs, usable_drugs
from bayes_fmmr.data.encode import encode_features, id_columns
from bayes_fmmr.data.frames import as_frame, is_labelled, relabel
from bayes_fmmr.data.labels import TISSUES, columns_named, positions, tidy
from bayes_fmmr.data.values import as_levels, as_matrix, refuse_infinity, text_columns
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
        marks = checked_censoring(self.censored, values, lines, drugs, account)
        object.__setattr__(self, "account", account.close())
        fields = {
            "account": [line for line in self.account if not line.startswith((_CONSTANT, _UNSCREENED))],
            "high_is_sensitive": bool(self.high_is_sensitive),
            "tissues": pack(None if self.tissues is None else self.tissues.to_frame()),
            "drug_info": pack(self.drug_info),
        }
        shared = {FIELDS: json.dumps(fields, default=str)}
        stamp = {VALUES: pack_values(values, marks, lines, drugs)}
        for name, frame, attrs in (
            ("X", self.X.copy(deep=False), shared),
            ("Y", self.Y.copy(deep=False), shared | stamp),
            ("censored", pd.DataFrame(marks, lines, drugs), stamp),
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
    account = Account(list(dict.fromkeys(from_x.get("account", []) + from_y.get("account", []))))
    features, responses = as_frame(X, "X", "feature"), as_frame(Y, "Y", "drug")
    if is_labelled(X) and is_labelled(Y):
        features, responses = _index_by_id(features, responses, account)
    elif len(features) != len(responses):
        raise InputError(
            f"X has {count(features, 'row')} and Y has {len(responses):,}. Give each one row per line, in "
            "the same order, or give DataFrames labelled by line."
        )
    else:
        lines = responses.index if is_labelled(Y) else features.index
        features, responses = (relabel(frame, lines, frame.columns) for frame in (features, responses))
    tissues = unpack(from_x.get("tissues") or from_y.get("tissues"))
    return assemble(
        features,
        responses,
        account,
        high_is_sensitive=from_y.get("high_is_sensitive", False),
        tissues=None if tissues is None else tissues.iloc[:, 0],
        drug_info=unpack(from_y.get("drug_info")),
        doubt=not from_y,
        origin=Y,
    )


def assemble(
    X: pd.DataFrame,
    Y: pd.DataFrame,
    account: Account,
    *,
    high_is_sensitive: bool = False,
    tissues: pd.Series | None = None,
    drug_info: pd.DataFrame | None = None,
    drop_unusable: bool = False,
    doubt: bool = True,
    sources: tuple[str, str] = ("X", "Y"),
    origin: Any = None,
) -> Screen:
    """The checks that files and tables share. X and Y have tidy labels; `sources` names them in messages."""
    X, Y = _match_lines(X, Y, account, sources)
    if tissues is None:
        tissues = find_tissues(X, account)
    if tissues is not None:
        known = np.append(tissues.to_numpy(object), [None])[positions(X.index, tissues.index)]
        tissues = pd.Series(known, X.index, name=tissues.name) if pd.notna(known).any() else None
    responses = as_matrix(Y, sources[1])
    refuse_infinity(responses, Y.index, Y.columns, sources[1])
    usable = usable_drugs(responses, Y.columns, account, drop=drop_unusable)
    responses, drugs = responses[:, usable], Y.columns[usable]
    if doubt:
        doubt_responses(responses, drugs, account)
    X = _complete_features(X, account, sources[0])
    unscreened = X.index[np.isnan(responses).all(axis=1)]
    if len(unscreened):
        account.note(f"{_UNSCREENED} {count(unscreened, 'line')} ({listing(unscreened)}).")
    if drug_info is not None:
        drug_info = drug_info.reindex(index=drugs, columns=INFO_COLUMNS)
    Y = pd.DataFrame(responses, X.index, drugs, copy=False)
    censored = pd.DataFrame(0, X.index, drugs)
    if traced := trace(origin, responses, X.index, drugs):
        traced.report(drugs, account)
        censored = pd.DataFrame(traced.censored, X.index, drugs)
    return Screen(X, Y, account.close(), high_is_sensitive, tissues, drug_info, censored)


def find_tissues(frame: pd.DataFrame, account: Account) -> pd.Series | None:
    """The text column whose name says that it holds tissues or cancer types, if there is one."""
    texts = text_columns(frame)
    named = columns_named(frame.columns[texts], TISSUES) if len(texts) else []
    return as_levels(frame[named[0]], account) if named else None


def _index_by_id(X: pd.DataFrame, Y: pd.DataFrame, account: Account) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Tables read without `index_col` hold their IDs in a column, and must not be matched by row number."""
    if X.index.name or Y.index.name or not X.index.dtype == Y.index.dtype == np.int64:
        return X, Y
    shared = [name for name in [*id_columns(Y), "Unnamed: 0"] if name in X.columns and name in Y.columns]
    if not shared:
        return X, Y
    account.note(f"Matched the lines by the column {shared[0]!r}.")
    return as_frame(X.set_index(shared[0]), "X", "feature"), as_frame(Y.set_index(shared[0]), "Y", "drug")


def _match_lines(
    X: pd.DataFrame, Y: pd.DataFrame, account: Account, sources: tuple[str, str]
) -> tuple[pd.DataFrame, pd.DataFrame]:
    if X.index.equals(Y.index):
        return X, Y
    rows = positions(X.index, Y.index)
    shared = rows >= 0
    if not shared.any():
        raise InputError(
            f"{sources[0]} and {sources[1]} have no lines in common: the first has "
            f"{listing(X.index, 3)}; the "
            f"second has {listing(Y.index, 3)}. Both need a row per line, labelled with the same IDs."
        )
    account.note(f"Matched {count(shared.sum(), 'line')} by label.")
    for lines, lacking in ((X.index[~shared], sources[1]), (Y.index.delete(rows[shared]), sources[0])):
        if len(lines):
            account.warn(f"Dropped {count(lines, 'line')} absent from {lacking}: {listing(lines)}.")
    X = X if shared.all() else X.iloc[shared]
    return X, relabel(Y.iloc[rows[shared]], X.index, Y.columns)


def _complete_features(X: pd.DataFrame, account: Account, source: str) -> pd.DataFrame:
    identifiers = [name for name in id_columns(X) if X[name].dtype.kind != "O" and X[name].dropna().is_unique]
    if identifiers:
        account.warn(f"Left out {listing(identifiers)}: an ID of the lines is not a feature.")
        X = X.drop(columns=identifiers)
    X = encode_features(X, source, account)
    values, features = X.to_numpy(), X.columns
    low, high = values.min(axis=0), values.max(axis=0)
    if not (np.isfinite(low) & np.isfinite(high)).all():
        refuse_infinity(values, X.index, features, source)
        values, features = _impute(values, features, account)
        low, high = values.min(axis=0), values.max(axis=0)
    if not len(features):
        raise InputError(f"{source} has no usable features. Give columns of numbers or of categories.")
    constant = features[high - low <= 1e-12 * np.abs(high)]
    if len(constant):
        account.note(f"{_CONSTANT} {count(constant, 'feature')} ({listing(constant)}).")
    return pd.DataFrame(values, X.index, tidy(features, "feature", source), copy=False)


def _impute(values: np.ndarray, features: pd.Index, account: Account) -> tuple[np.ndarray, pd.Index]:
    gaps = np.isnan(values)
    empty = gaps.all(axis=0)
    if empty.any():
        account.warn(f"Dropped {count(empty.sum(), 'feature')} with no values: {listing(features[empty])}.")
        values, gaps, features = values[:, ~empty], gaps[:, ~empty], features[~empty]
    if gaps.any():
        account.warn(
            f"Imputed {count(gaps.sum(), 'missing value')} with the feature's mean, in "
            f"{count(gaps.any(axis=1).sum(), 'line')} and {count(gaps.any(axis=0).sum(), 'feature')}: "
            f"{listing(features[gaps.any(axis=0)])}."
        )
        values = np.where(gaps, values.mean(axis=0, where=~gaps), values)
    return values, features
