"""A screen: features and responses of the same cell lines, with an account of what that took."""

import json
from copy import copy
from dataclasses import dataclass
from functools import cached_property
from html import escape
from typing import Any

import numpy as np
import pandas as pd

from bayes_fmmr.data.account import Account, count, listing
from bayes_fmmr.data.annotations import (
    Bounds,
    Nouns,
    bounds_of,
    carried_fields,
    carried_table,
    curves_of,
    for_lines,
    groups_carried_by,
    line_noun,
    tissues_of,
)
from bayes_fmmr.data.carried import FIELDS, VALUES, Traced, fields_of, pack, pack_values, trace, unpack
from bayes_fmmr.data.censoring import (
    at_caps,
    checked_censoring,
    find_caps,
    report_bounds,
    report_caps,
)
from bayes_fmmr.data.direction import carried_direction, follow_direction, is_direction, state_direction
from bayes_fmmr.data.drugs import Drugs, details_of, find_drugs, usable_drugs
from bayes_fmmr.data.encode import encode_features, usable_features
from bayes_fmmr.data.features import doubt_logarithm, doubt_responses, warn_of_features, without_responses
from bayes_fmmr.data.frames import as_frame
from bayes_fmmr.data.line_sets import find_lines, type_masks
from bayes_fmmr.data.matching import match
from bayes_fmmr.data.missing_codes import without_missing_codes
from bayes_fmmr.data.pairing import id_columns, pair_tables, shared_lines
from bayes_fmmr.data.sample_groups import (
    grouping_columns,
    groups_in,
    settle_groups,
    without_groupings,
)
from bayes_fmmr.data.values import as_matrix, as_responses, refuse_infinity, text_columns
from bayes_fmmr.errors import InputError
from bayes_fmmr.statistics.kinds import kinds_of

# Sentences that begin so describe the tables as they stand, and are written afresh for a subset.
_CONSTANT, _UNSCREENED = "Constant over all lines, and kept:", "Without any response, and kept:"


@dataclass(frozen=True, eq=False, repr=False)
class Screen:
    """Aligned features and responses. Make one with `read_screen` or `as_screen`.

    X and Y carry the other fields in their `attrs`, so `model.fit_map(screen.X, screen.Y)` loses nothing.

    Args:
        X: Lines x features, with NaN where a value was not measured.
        Y: Lines x drugs, with NaN where a line was not tested.
        account: Sentences on what was done to the input.
        high_is_sensitive: Whether high responses mean sensitive. By default as Y carries it, or else False.
        tissues: Each line's cancer type.
        drug_info: Each drug's id, name, target and pathway.
        censored: Lines x drugs: 1 where the truth is above the value in Y, -1 below, and otherwise 0.
        sample_groups: Lines x groupings, such as patient or batch: labels, or NaN where unknown.
        line_names: Each cell line's name, where the lines go by ID.
        nouns: What pages call a line and a response.
        bounds: The least and the greatest value that the measure can take, either of which may be infinite.
        curves: (drug, dose) x lines: the normalised values that the responses are the areas under.
    """

    X: pd.DataFrame
    Y: pd.DataFrame
    account: tuple[str, ...] = ()
    high_is_sensitive: bool = None  # type: ignore[assignment]  # by default as Y carries it, or else False
    tissues: pd.Series | None = None
    drug_info: pd.DataFrame | None = None
    censored: pd.DataFrame = None  # type: ignore[assignment]  # may be given as an array, or as None
    sample_groups: pd.DataFrame | None = None
    line_names: pd.Series | None = None
    nouns: Nouns = Nouns()  # noqa: RUF009 (a tuple)
    bounds: Bounds | None = None
    curves: pd.DataFrame | None = None

    def __post_init__(self) -> None:
        account = Account(list(self.account))
        is_new = not any(map(is_direction, account.sentences))
        X, Y = _labelled(self.X, self.Y, account)
        (values, written), (lines, drugs) = as_responses(Y, "Y"), Y.axes
        # `dataclasses.replace` hands on the censoring, which so tells what the responses were before.
        traced = trace(self.censored, values, lines, drugs)
        marks = checked_censoring(self.censored, traced, values, lines, drugs, account)
        high = bool(self.high_is_sensitive)
        names, nouns, bounds = self.line_names, Nouns(*self.nouns), self.bounds
        if traced and fields_of(self.censored).get("high_is_sensitive") == high:
            high = follow_direction(high, traced, account)
        elif carried := trace(Y, values, lines, drugs) if is_new else None:
            high = _inherited(self, carried, account)
            inherited = carried_fields(self.X, self.Y, bool(carried.changed.any()))
            names = inherited["line_names"] if names is None else names
            nouns = inherited["nouns"] if nouns == Nouns() else nouns
            bounds = bounds or inherited["bounds"]
        if written.any():
            report_bounds(drugs, np.count_nonzero(written, axis=0), account)
            marks = np.where(marks, marks, written)
        if is_new:
            values = without_missing_codes(values, drugs, "Y", account)
            refuse_infinity(values, lines, drugs, "Y")
        X, rows = shared_lines(X, pd.DataFrame({"row": range(len(Y))}, lines), account)
        values, lines = values[rows["row"]], X.index
        marks = np.where(np.isnan(values), 0, marks[rows["row"]]).astype(np.int8)
        tissues = tissues_of(X, self.tissues, account) if is_new or self.tissues is not None else None
        groups = None if self.sample_groups is None else for_lines(pd.DataFrame(self.sample_groups), lines)
        if is_new:
            X, groups = self._new_features(X, groups, tissues, account)
        elif len(text_columns(X)) or np.isinf(as_matrix(X, "X")).any():
            X = _checked_features(X, "X", account)[0]
        state_direction(high, account)
        doubt_responses(values, drugs, high, account, by_name=nouns.response == "drug")
        settled = {
            "X": X,
            "Y": pd.DataFrame(values, lines, drugs, copy=False),
            "high_is_sensitive": high,
            "tissues": tissues,
            "drug_info": details_of(drugs, self.drug_info, account),
            "sample_groups": groups,
            "line_names": for_lines(names, lines),
            "nouns": nouns,
            "bounds": bounds_of(values, bounds, infer=is_new and not fields_of(self.Y)),
            "curves": curves_of(self.curves, lines, drugs),
            "account": account.close(),
        }
        vars(self).update(settled)
        self._stamp(values, marks)

    def _new_features(
        self, X: pd.DataFrame, given: pd.DataFrame | None, tissues: pd.Series | None, account: Account
    ) -> tuple[pd.DataFrame, pd.DataFrame | None]:
        """The checked features of a screen that a user makes, and its groupings: those `given`, or found."""
        if given is None:
            groups = groups_in([X], None) | groups_carried_by(self.X, self.Y, X.index)
        else:
            groups = groups_in([given], given.columns.tolist())
        X = _checked_features(without_groupings(X, None, account), "X", account)[0]
        return X, settle_groups(groups, X, tissues, given is None and not fields_of(self.X), account)

    def _stamp(self, values: np.ndarray, marks: np.ndarray, stamp_features: bool = True) -> None:
        """Have X, Y and the censoring carry the other fields."""
        lines, drugs = self.Y.axes
        fields = {
            "account": [line for line in self.account if not line.startswith((_CONSTANT, _UNSCREENED))],
            "high_is_sensitive": self.high_is_sensitive,
            "censored": bool(marks.any()),
            "tissues": pack(self.tissues),
            "drug_info": pack(self.drug_info),
            "sample_groups": pack(self.sample_groups),
            "line_names": pack(self.line_names),
            "nouns": self.nouns,
            "bounds": self.bounds,
        }
        shared = {FIELDS: json.dumps(fields, default=str)}
        stamp = shared | {VALUES: pack_values(values, marks, lines, drugs)}
        vars(self).update(
            Y=_with_attrs(self.Y, stamp), censored=_with_attrs(pd.DataFrame(marks, lines, drugs), stamp)
        )
        if stamp_features:
            vars(self).update(X=_with_attrs(self.X, shared))

    @cached_property
    def filled(self) -> pd.DataFrame:
        """X with each gap at its feature's mean. Without gaps it is X itself."""
        values = self.X.to_numpy()
        gaps = pd.isna(values)
        if not gaps.any():
            return self.X
        means = np.sum(values, axis=0, where=~gaps) / np.maximum(np.count_nonzero(~gaps, axis=0), 1)
        return _with_attrs(
            pd.DataFrame(np.where(gaps, means, values), *self.X.axes, copy=False), self.X.attrs
        )

    @cached_property
    def kinds(self) -> pd.Series:
        """Each feature's kind, by its measured values: category, binary (0/1), discrete or continuous."""
        return kinds_of(self.X)

    def select(self, drugs: Drugs | None = None, lines: Any = None) -> "Screen":
        """The screen of these drugs and lines alone. Choosing drugs copies no features.

        Args:
            drugs: A name or ID in any letter case, or a list of them. By default, all.
            lines: A cancer type, a line's ID or name, a list of those, or a mask. By default, all.
        """
        if drugs is None and lines is None:
            return self
        chosen = self.Y.columns if drugs is None else find_drugs(drugs, self.Y.columns, self.drug_info)
        columns = self.Y.columns.get_indexer(chosen)
        values, marks = self.Y.to_numpy()[:, columns], self.censored.to_numpy()[:, columns]
        account = Account([sentence for sentence in self.account if not sentence.startswith(_UNSCREENED)])
        kinds = self.kinds  # computed before the copy, which so shares them
        part = copy(self)
        if lines is None:
            vars(part).update(filled=self.filled)
        else:
            rows = find_lines(lines, self.Y.index, type_masks(self.tissues), "screen", self.line_names)
            account.note(f"Kept {rows.sum():,} of {count(rows, self.nouns.line)}.")
            usable = usable_drugs(values[rows], chosen, account, drop=drugs is None)
            values, marks, chosen = values[rows][:, usable], marks[rows][:, usable], chosen[usable]
            vars(part).pop("filled", None)
            for name in ("X", "tissues", "sample_groups", "line_names"):
                if (table := getattr(self, name)) is not None:
                    vars(part)[name] = table[rows]
        _note_unscreened(values, part.X.index, account)
        vars(part).update(
            Y=pd.DataFrame(values, part.X.index, chosen, copy=False),
            drug_info=None if self.drug_info is None else self.drug_info.loc[chosen],
            curves=curves_of(self.curves, part.X.index, chosen),
            kinds=kinds,
            account=account.close(),
        )
        part._stamp(values, marks, stamp_features=lines is not None)
        return part

    def _headline(self) -> str:
        return (
            f"Screen of {count(self.X, self.nouns.line)}, {count(self.X.columns, 'feature')} and "
            f"{count(self.Y.columns, self.nouns.response)} ({listing(self.Y.columns)}); "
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
    account = _carried_account(X, Y)
    features, responses, tissues = pair_tables(X, Y, account)
    if (carried := carried_table("tissues", X, Y)) is not None:
        tissues = carried.iloc[:, 0]
    return _from_paired(*shared_lines(features, responses, account), tissues, X, Y, account)


def by_position(features: pd.DataFrame, Y: Any) -> Screen:
    """As `as_screen`, under the features' labels. Y's own may repeat, and only tell what it carries."""
    return _from_paired(features, as_frame(Y, "Y", "drug"), None, features, Y, _carried_account(features, Y))


def _with_attrs(frame: pd.DataFrame, attrs: dict[Any, Any]) -> pd.DataFrame:
    frame = frame.copy(deep=False)
    frame.attrs = attrs
    return frame


def _note_unscreened(values: np.ndarray, lines: pd.Index, account: Account) -> None:
    if len(unscreened := lines[np.isnan(values).all(axis=1)]):
        account.note(f"{_UNSCREENED} {count(unscreened, 'line')} ({listing(unscreened)}).")


def _carried_account(X: Any, Y: Any) -> Account:
    # The direction belongs to the responses, which may not be those that X was read with.
    earlier = [sentence for sentence in fields_of(X).get("account", []) if not is_direction(sentence)]
    return Account(list(dict.fromkeys(fields_of(Y).get("account", []) + earlier)))


def _from_paired(
    features: pd.DataFrame,
    responses: pd.DataFrame,
    tissues: pd.Series | None,
    X: Any,
    Y: Any,
    account: Account,
) -> Screen:
    """The tables have the same rows. X and Y are what the user gave, which may carry a screen's fields."""
    from_x, from_y = fields_of(X), fields_of(Y)
    groups = groups_in([features, responses], None) | groups_carried_by(X, Y, features.index)
    features = without_groupings(features, None, account)
    responses = responses.drop(columns=grouping_columns(responses))
    (values, marks), (lines, drugs) = as_responses(responses, "Y"), responses.axes
    values = without_missing_codes(values, drugs, "Y", account)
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
        pd.DataFrame(values, features.index, drugs, copy=False),
        marks,
        account,
        high_is_sensitive=high,
        tissues=tissues,
        drug_info=unpack(from_y.get("drug_info")),
        doubt=not from_y,
        groups=groups,
        search=not from_x,
        **(carried_fields(X, Y, bool(fresh.any())) if from_y else {"bounds": bounds_of(values, None, True)}),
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
    groups: dict[str, np.ndarray],
    search: bool,
    nouns: Nouns | None = None,
    response_noun: str = "drug",
    **fields: Any,
) -> Screen:
    """The checks that files and tables share. X and Y have the same lines, and `sources` names them.

    `search` is whether to look for replicates by their features. `fields` are others of the Screen.
    """
    tissues = tissues_of(X, tissues, account)
    responses = Y.to_numpy()
    refuse_infinity(responses, Y.index, Y.columns, sources[1])
    usable = usable_drugs(responses, Y.columns, account, drop=drop_unusable)
    responses, censored, drugs = responses[:, usable], censored[:, usable], Y.columns[usable]
    # A gene's expression has the name of its knockout, and is no response for that.
    names = drugs if response_noun == "drug" else drugs[:0]
    X, constant = _checked_features(X, sources[0], account, (responses, names) if doubt else None)
    if len(constant):
        account.note(f"{_CONSTANT} {count(constant, 'feature')} ({listing(constant)}).")
    _note_unscreened(responses, X.index, account)
    sample_groups = settle_groups(groups, X, tissues, search, account)
    nouns = nouns or Nouns(line_noun(X.index, sample_groups), response_noun)
    if nouns.line == "patient":
        fields["line_names"] = None
    state_direction(high_is_sensitive, account)
    doubt_responses(responses, drugs, high_is_sensitive, account, by_name=nouns.response == "drug")
    Y = pd.DataFrame(responses, X.index, drugs, copy=False)
    return Screen(
        X,
        Y,
        account.close(),
        high_is_sensitive,
        tissues,
        drug_info,
        censored,
        sample_groups,
        nouns=nouns,
        **fields,
    )


def _checked_features(
    X: pd.DataFrame, source: str, account: Account, responses: tuple[np.ndarray, pd.Index] | None = None
) -> tuple[pd.DataFrame, pd.Index]:
    """Encode and check. Also gives the constant features."""
    if identifiers := [name for name in id_columns(X) if X[name].dropna().is_unique]:
        account.warn(f"Left out {listing(identifiers)}: an ID of the lines is not a feature.")
        X = X.drop(columns=identifiers)
    X = encode_features(X, source, account)
    if responses is not None:
        X = without_responses(X, *responses, source, account)
    X, constant = usable_features(X, source, account)
    warn_of_features(X, account)
    return X, constant


def _labelled(X: Any, Y: Any, account: Account) -> tuple[pd.DataFrame, pd.DataFrame]:
    """A Screen's tables. Unlike `as_screen`, it takes the same labels as they are, even if they repeat."""
    if not (isinstance(X, pd.DataFrame) and isinstance(Y, pd.DataFrame) and X.index.equals(Y.index)):
        X, Y, _ = pair_tables(X, Y, account)
        if len(X) == len(Y) and (match(X.index, Y.index)[0] < 0).all():
            account.warn("X and Y have no labels of lines in common, so their rows were paired in order.")
            X = X.set_axis(Y.index)
    elif id_columns(X) and id_columns(Y):
        X, Y, _ = pair_tables(X, Y, account)
    return X, Y


def _inherited(screen: Screen, traced: Traced, account: Account) -> bool:
    """The direction of a new Screen whose Y comes from another."""
    fields = fields_of(screen.Y)
    if screen.censored is None and traced.censored.any():
        account.warn(
            "Y comes from a screen with censored responses, which this one takes as measured. To keep them "
            "censored, give censored=screen.censored."
        )
    if screen.high_is_sensitive is not None:
        return bool(screen.high_is_sensitive)
    return carried_direction(fields, traced, account)
