"""A screen: features and responses of the same cell lines, with an account of what that took.

Tables go through the stages in a row: `pairing`, `responses`, `features`, `sample_groups`.
"""

from copy import copy
from dataclasses import dataclass
from functools import cached_property
from html import escape
from typing import Any

import numpy as np
import pandas as pd

from bayes_fmmr.data import responses
from bayes_fmmr.data.account import Account, count, listing
from bayes_fmmr.data.annotations import Nouns, curves_for, inherited, line_noun, tissues_for
from bayes_fmmr.data.carried import carried_fields, change_from, pack_fields, pack_values
from bayes_fmmr.data.drugs import INFO_COLUMNS, Drugs, find_drugs
from bayes_fmmr.data.features import usable_features
from bayes_fmmr.data.frames import as_frame, relabel, tissues_beside
from bayes_fmmr.data.line_sets import find_lines, type_masks
from bayes_fmmr.data.matching import match, rows_for
from bayes_fmmr.data.pairing import id_columns, pair_tables, shared_lines
from bayes_fmmr.data.responses import Bounds, is_direction
from bayes_fmmr.data.sample_groups import (
    find_groups,
    given_groups,
    grouping_columns,
    informative_groups,
    without_groupings,
)
from bayes_fmmr.data.values import as_levels, as_matrix, text_columns
from bayes_fmmr.errors import InputError
from bayes_fmmr.statistics.kinds import kinds_of

# Sentences that begin so describe the tables as they stand, and are written afresh for a subset.
_CONSTANT = "Constant over all lines, and kept:"
_UNSCREENED = "Without any response, and kept:"
_CARRIED = ("high_is_sensitive", "tissues", "drug_info", "sample_groups", "line_names", "nouns", "bounds")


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
        # `dataclasses.replace` and a saved analysis bring an account, and features that are checked already.
        is_new = not any(map(is_direction, self.account))
        X, given = _paired(self.X, self.Y, account)
        Y, written = responses.numeric_responses(given.drop(columns=grouping_columns(given)), account)
        censored, high = self._given_meaning(Y, is_new, account)
        X, rows = shared_lines(X, Y.index, account)
        censored = np.where(censored, censored, written)
        self._set(X=X, Y=relabel(Y.iloc[rows], X.index), censored=censored[rows], high_is_sensitive=high)
        self._set(nouns=Nouns(*self.nouns))
        if self.sample_groups is not None:
            self._set(sample_groups=given_groups(self.sample_groups, X.index))
        if is_new:
            self._check_by_hand(given.iloc[rows], inherited(X, given), _carried_bounds(given, Y), account)
        elif len(text_columns(X)) or np.isinf(as_matrix(X, account)).any():
            self._set(X=usable_features(X, "X", account))
        self._finish(account)

    def _set(self, **fields: Any) -> None:
        vars(self).update(fields)

    def _given_meaning(self, Y: pd.DataFrame, is_new: bool, account: Account) -> tuple[Any, bool]:
        """The censoring and the direction of a Screen that is made by hand, whose responses are Y."""
        high = self.high_is_sensitive
        # `dataclasses.replace` hands on the censoring, which so tells what the responses were before.
        replaced = change_from(self.censored, Y)
        before = carried_fields(self.censored)
        if replaced and before["high_is_sensitive"] == bool(high):
            high = responses.follow_direction(before, replaced, account)
        elif is_new and (change := change_from(self.Y, Y)):
            if high is None:
                high = responses.follow_direction(carried_fields(self.Y), change, account)
            if self.censored is None and change.after.any():
                account.warn(
                    "Y comes from a screen with censored responses, which this one takes as measured. To "
                    "keep them censored, give censored=screen.censored."
                )
        if self.censored is None:
            return 0, bool(high)
        return responses.given_censoring(self.censored, Y, replaced, account), bool(high)

    def _check_by_hand(
        self, given: pd.DataFrame, carried: dict[str, Any], bounds: Bounds | None, account: Account
    ) -> None:
        """What the user did not give is as X and Y carry it, or as they show it."""
        self._set(bounds=self.bounds or bounds)
        if self.line_names is None:
            self._set(line_names=carried["line_names"])
        if self.nouns == Nouns():
            self._set(nouns=Nouns(*carried.get("nouns", ())))
        X = self.X
        self._set(X=without_groupings(X, None, account))
        if self.sample_groups is None:
            groups = _groups([X, given], carried)
            self._check(groups, account, search=_needs_search(X, groups))
        else:
            self._check(find_groups([self.sample_groups], list(self.sample_groups)), account, search=False)

    def _check(
        self,
        groups: dict[str, np.ndarray],
        account: Account,
        *,
        search: bool,
        leaks: bool = False,
        source: str = "X",
    ) -> None:
        """The stages of the features and the groupings. The options are those of `assemble`."""
        tissues = tissues_for(self.X, self.tissues, account)
        Y = self.Y if leaks else None
        if Y is not None and self.nouns.response == "gene":  # its expression has the name of its knockout
            Y = Y.add_suffix(" knockout")
        X = usable_features(self.X, source, account, Y)
        highest = np.fmax.reduce(X.to_numpy())
        if len(constant := X.columns[highest - np.fmin.reduce(X.to_numpy()) <= 1e-12 * np.abs(highest)]):
            account.note(f"{_CONSTANT} {count(constant, 'feature')} ({listing(constant)}).")
        _note_unscreened(self.Y, account)
        self._set(X=X, tissues=tissues, sample_groups=informative_groups(groups, X, tissues, search, account))

    def _finish(self, account: Account) -> None:
        responses.state_direction(self.high_is_sensitive, account)
        responses.warn_of_responses(self.Y, self.high_is_sensitive, self.nouns.response == "drug", account)
        if self.tissues is not None:
            self._set(tissues=tissues_for(self.X, self.tissues, account))
        self._set(X=_with_attrs(self.X, self._settle(account)))

    def _settle(self, account: Account) -> dict[str, str]:
        """Bring the other fields to Y's lines and drugs, and have Y carry them. Gives the attrs for X."""
        lines, drugs = self.Y.axes
        info = rows_for(self.drug_info, drugs)
        if info is not None:
            info = info.assign(**{name: None for name in INFO_COLUMNS if name not in info})
        self._set(
            account=account.close(),
            tissues=rows_for(self.tissues, lines),
            sample_groups=rows_for(self.sample_groups, lines),
            line_names=rows_for(self.line_names, lines),
            drug_info=info,
            bounds=responses.kept_bounds(self.Y, self.bounds),
            curves=curves_for(self.curves, lines, drugs),
        )
        censored = np.where(self.Y.isna(), 0, self.censored).astype(np.int8)
        attrs = pack_fields(
            account=[line for line in self.account if not line.startswith((_CONSTANT, _UNSCREENED))],
            censored=bool(censored.any()),
            **{name: getattr(self, name) for name in _CARRIED},
        )
        with_values = attrs | pack_values(self.Y, censored)
        self._set(Y=_with_attrs(self.Y, with_values))
        self._set(censored=_with_attrs(pd.DataFrame(censored, lines, drugs), with_values))
        return attrs

    @cached_property
    def filled(self) -> pd.DataFrame:
        """X with each gap at its feature's mean. Without gaps it is X itself."""
        values = self.X.to_numpy()
        gaps = pd.isna(values)
        if not gaps.any():
            return self.X
        means = np.sum(values, axis=0, where=~gaps) / np.maximum(np.count_nonzero(~gaps, axis=0), 1)
        return _with_attrs(pd.DataFrame(np.where(gaps, means, values), *self.X.axes), self.X.attrs)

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
        Y = pd.DataFrame(self.Y.to_numpy()[:, columns], self.Y.index, chosen, copy=False)
        censored = self.censored.to_numpy()[:, columns]
        account = Account([sentence for sentence in self.account if not sentence.startswith(_UNSCREENED)])
        part = copy(self)
        part._set(kinds=self.kinds)
        if lines is None:
            part._set(Y=Y, censored=censored, filled=self.filled)
        else:
            rows = find_lines(lines, Y.index, type_masks(self.tissues), "screen", self.line_names)
            account.note(f"Kept {rows.sum():,} of {count(rows, self.nouns.line)}.")
            usable = responses.usable_drugs(Y[rows], account, drop=drugs is None)
            part._set(X=self.X[rows], Y=Y.loc[rows, usable], censored=censored[rows][:, usable])
            vars(part).pop("filled", None)
        _note_unscreened(part.Y, account)
        attrs = part._settle(account)
        if lines is not None:
            part.X.attrs = attrs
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


def assemble(
    fields: dict[str, Any], groups: dict[str, np.ndarray], account: Account, **options: Any
) -> Screen:
    """A screen of these `fields`, whose lines are paired and whose responses are settled already.

    The options are `search`, to look for replicates; `leaks`, to look for responses among the features; and
    `source`, which names the features in messages.
    """
    screen = object.__new__(Screen)
    screen._set(**fields)
    screen._check(groups, account, **options)
    if screen.nouns.line == "line":
        screen._set(nouns=Nouns(line_noun(screen.X.index, screen.sample_groups), screen.nouns.response))
    if screen.nouns.line == "patient":
        screen._set(line_names=None)
    screen._finish(account)
    return screen


def as_screen(X: Any, Y: Any = None) -> Screen:
    """Check and align X (lines x features) and Y (lines x drugs): tables by label, arrays by position."""
    if isinstance(X, Screen):
        if Y is not None:
            raise InputError("A Screen already holds its responses. Pass it alone, or pass screen.X and Y.")
        return X
    if Y is None:
        raise InputError("The responses Y are missing. Pass X and Y, or a Screen from bf.read_screen.")
    carried = inherited(X, Y)
    account = Account(carried.pop("account"))
    features, given = pair_tables(X, Y, account)
    if carried["tissues"] is None and (tissues := tissues_beside(X)) is not None:
        carried["tissues"] = as_levels(tissues.set_axis(features.index), account)
    features, rows = shared_lines(features, given.index, account)
    return _from_paired(features, given.iloc[rows], carried, account)


def by_position(X: pd.DataFrame, Y: Any) -> Screen:
    """As `as_screen`, under X's labels. Y's own may repeat, and only tell what it carries."""
    carried = inherited(X, Y)
    carried["tissues"] = None
    given = as_frame(Y, "Y")
    if carried["sample_groups"] is not None:
        carried["sample_groups"] = rows_for(carried["sample_groups"], given.index).set_axis(X.index)
    return _from_paired(X, given, carried, Account(carried.pop("account")))


def _from_paired(X: pd.DataFrame, given: pd.DataFrame, carried: dict[str, Any], account: Account) -> Screen:
    """The tables have the same rows. Their `attrs` are as the user gave them."""
    from_x = carried_fields(X)
    from_y = carried_fields(given)
    Y, censored = responses.numeric_responses(given.drop(columns=grouping_columns(given)), account)
    high = False
    is_fresh = ~censored.any(axis=0)
    if change := change_from(given, Y):
        censored = np.where(censored, censored, change.censoring(account))
        high = responses.follow_direction(from_y, change, account)
        is_fresh = change.changed & ~censored.any(axis=0)
    else:
        responses.warn_of_unlogged(Y, account)
        if from_x.get("censored") and not censored.any():
            account.warn(
                "X comes from a screen with censored responses, but Y does not carry their censoring. If Y "
                "holds them, pass the Screen or its Y, or make one with bf.Screen(X, Y, censored=array)."
            )
    values = Y.to_numpy()[:, is_fresh].ravel("F")
    drug = np.flatnonzero(is_fresh).repeat(len(Y))
    capped = responses.at_caps(values, drug, Y.shape[1])
    responses.report_caps(values, drug, capped != 0, Y.columns, True, account)
    censored[:, is_fresh] = capped.reshape(-1, len(Y)).T
    responses.usable_drugs(Y, account, drop=False)
    fields = carried | {
        "X": without_groupings(X, None, account),
        "Y": relabel(Y, X.index),
        "censored": censored,
        "high_is_sensitive": high,
        "nouns": Nouns(*carried.get("nouns", ())),
        "bounds": _carried_bounds(given, Y),
    }
    groups = _groups([X, given], carried)
    return assemble(fields, groups, account, search=_needs_search(X, groups), leaks=not from_y)


def _groups(tables: list[pd.DataFrame], carried: dict[str, Any]) -> dict[str, np.ndarray]:
    """Those in the tables' columns, and those of an earlier screen."""
    earlier = {} if carried["sample_groups"] is None else rows_for(carried["sample_groups"], tables[0].index)
    return find_groups(tables) | {name: labels.to_numpy(object) for name, labels in earlier.items()}


def _needs_search(X: pd.DataFrame, groups: dict[str, np.ndarray]) -> bool:
    """A screen's features were searched for replicates, but its groups are lost if the lines are renamed."""
    return "account" not in carried_fields(X) or any(pd.isna(labels).all() for labels in groups.values())


def _carried_bounds(given: Any, Y: pd.DataFrame) -> Bounds | None:
    """A screen's bounds hold only while its values are unchanged. Other responses may show theirs."""
    if (change := change_from(given, Y)) is None:
        return responses.share_bounds(Y)
    return None if change.changed.any() else carried_fields(given).get("bounds")


def _paired(X: Any, Y: Any, account: Account) -> tuple[pd.DataFrame, pd.DataFrame]:
    """A Screen's tables. Unlike `as_screen`, it takes the same labels as they are, even if they repeat."""
    is_aligned = isinstance(X, pd.DataFrame) and isinstance(Y, pd.DataFrame) and X.index.equals(Y.index)
    is_flat = is_aligned and all(axis.nlevels == 1 for axis in (*X.axes, *Y.axes))
    if is_flat and not (id_columns(Y) and id_columns(X)):
        return X, Y
    X, Y = pair_tables(X, Y, account)
    if not is_aligned and len(X) == len(Y) and (match(X.index, Y.index)[0] < 0).all():
        account.warn("X and Y have no labels of lines in common, so their rows were paired in order.")
        X = relabel(X, Y.index)
    return X, Y


def _note_unscreened(Y: pd.DataFrame, account: Account) -> None:
    if len(unscreened := Y.index[np.isnan(Y.to_numpy()).all(axis=1)]):
        account.note(f"{_UNSCREENED} {count(unscreened, 'line')} ({listing(unscreened)}).")


def _with_attrs(frame: pd.DataFrame, attrs: dict[Any, Any]) -> pd.DataFrame:
    frame = frame.copy(deep=False)
    frame.attrs = attrs
    return frame
