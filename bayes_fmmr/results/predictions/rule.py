"""A rule for choosing samples: a short panel, its weights, a threshold, and how it fares on unseen lines."""

from collections.abc import Callable
from dataclasses import dataclass, field
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from bayes_fmmr.data.account import Account, count, listing
from bayes_fmmr.data.align import align_features, align_platform, inferred_spread, is_harmonised
from bayes_fmmr.data.frames import is_labelled
from bayes_fmmr.data.screen import Screen
from bayes_fmmr.errors import InputError
from bayes_fmmr.model.specification import check_count
from bayes_fmmr.results.predictions.domain import check_scale
from bayes_fmmr.results.predictions.held_out import DEPENDENCE, Background
from bayes_fmmr.results.record import Record
from bayes_fmmr.results.values import drug_position
from bayes_fmmr.statistics import panel
from bayes_fmmr.statistics.likeness import blend
from bayes_fmmr.statistics.regression import grouped_design_effect
from bayes_fmmr.system.compiled import single_threaded_blas

_FOLDS = 10
_REPEATS = 2
_FEWEST = 3  # responders, and other lines


@dataclass(frozen=True, repr=False, eq=False)
class SelectionRule:
    """Select a sample if the sum of its features times `weights` is above `threshold`.

    `shares` has the cross-validated share of responders `inside` and `outside` the selection, and their
    `difference`. A responder is a line at `responds_at` or on its sensitive side.
    """

    drug: Any
    weights: pd.Series  # for one unit of each feature; a positive one speaks for sensitivity
    threshold: float
    responds_at: float
    shares: pd.DataFrame  # lines, responders, lower, upper
    tissue_share: float  # of responders among lines of the same cancer types as those selected
    chosen: pd.Series  # for each feature of the panel, the share of the folds whose panels have it too
    level: float
    _record: Record = field(kw_only=True)
    _score_sd: float = field(kw_only=True)  # among the fitted lines

    @property
    def enriches(self) -> bool:
        """Whether the interval of the difference lies above zero."""
        return bool(self.shares["lower"]["difference"] > 0)

    def score(self, X: Any) -> pd.Series:
        """Each sample's score. X is a table with at least the panel's features, on the fitted scale."""
        X = X.X if isinstance(X, Screen) else X
        scaling, names, account = self._record.scaling, self.weights.index, Account()
        means = pd.Series(scaling.column_mean, scaling.columns).iloc[scaling.given]
        needed = means[names] if is_labelled(X) else means
        values = align_features(X, needed.index, needed.to_numpy(), account)[names]
        if len(inferred := names[~np.isnan(inferred_spread(X, names))]):
            account.warn(
                f"The rule uses {listing(inferred)}, which harmonise only inferred, so its shares of "
                "responders do not hold. Measure the panel, or fit again on the features that you have."
            )
        # Any features beyond the panel help to tell another platform.
        whole = align_platform(X, means.index, Account()).reindex(columns=scaling.columns).to_numpy()
        whole = np.where(np.isnan(inferred_spread(X, scaling.columns)), whole, np.nan)
        slopes = self.weights.reindex(scaling.columns, fill_value=0.0).to_numpy()[:, None] / self._score_sd
        check_scale(self._record, whole, slopes, values.index, account, refuse=not is_harmonised(X))
        account.close()
        return (values @ self.weights).rename("score")

    def select(self, X: Any) -> pd.Series:
        """Whether the rule selects each sample of X, which is as for `score`."""
        return (self.score(X) > self.threshold).rename("selected")

    def __repr__(self) -> str:
        def told(row: str) -> str:
            share, lower, upper = self.shares.loc[row].iloc[1:]
            return f"{share:.0%} ({lower:.0%} to {upper:.0%})"

        terms = " ".join(f"{weight:+.3g} × {name}" for name, weight in self.weights.items())
        sentences = [
            f"For {self.drug}, select a sample if {terms} > {self.threshold:.3g}",
            f"Responders (at {self.responds_at:.3g} or more sensitive), cross-validated with "
            f"{self.level:.0%} intervals: {told('inside')} of the {self.shares['lines']['inside']:.0f} lines "
            f"selected, and {told('outside')} of the others.",
        ]
        if not np.isnan(self.tissue_share):
            sentences.append(
                f"Lines of the same cancer types as those selected have {self.tissue_share:.0%}."
            )
        if not self.enriches:
            sentences.append("Warning: the rule does not surely select more responders than chance would.")
        return "\n".join(sentences)


def make_rule(
    record: Record,
    drug: Any,
    share: float = 0.2,
    *,
    size: int = 5,
    responds_at: float | None = None,
    level: float = 0.9,
    seed: int = 0,
) -> SelectionRule:
    """A short panel of features, with weights and a threshold, that selects likely responders.

    Its shares of responders are cross-validated, and each fold chooses its own panel from all features.

    Args:
        drug: A name or ID.
        share: The share of the fitted lines that the rule selects.
        size: The most features in the panel.
        responds_at: The response from which a line counts as a responder. By default the responders are the
            most sensitive `share` of the lines.
        level: The share that the intervals hold.
        seed: For the folds. The rule itself does not depend on it.
    """
    check_count("size", size)
    check_count("seed", seed, 0)
    scaling = record.scaling
    d = drug_position(record, drug)
    measured = record.tested[:, d]
    responds, responds_at = _responders(record, d, share, responds_at)
    # Folds go by the responses, so that the order of the rows does not matter.
    lines = np.lexsort([record.responses.index.astype(str), record.responses.iloc[:, d]])[: measured.sum()]
    units = pd.unique(record.units[lines])
    rng = np.random.default_rng(seed)
    inside = np.zeros(len(measured))
    panels = []
    with single_threaded_blas():
        X, choose = _chooser(Background.of(record), d, size)
        for _ in range(_REPEATS):
            for fold in np.array_split(rng.permutation(units), min(_FOLDS, len(units))):
                test = measured & np.isin(record.units, fold)
                train = measured & ~test
                features, weights = choose(train)
                scores = weights @ X[features]
                inside[test] += (scores[test] > panel.cut_above(scores[train], share)) / _REPEATS
                panels.append(features)
        features, weights = choose(measured)
    columns = scaling.n_covariates + features
    names = scaling.columns[columns]
    weights = weights * scaling.drug_scale[d] / scaling.column_sd[columns]
    scores = (X[features].T[measured] * scaling.column_sd[columns] + scaling.column_centre[columns]) @ weights
    inside, responds = inside[measured], responds[measured]
    T = record.strata.types[measured]
    by_type = T @ (responds @ T / T.sum(axis=0).clip(1))
    groupings = [] if record.sample_groups is None else list(record.sample_groups[:, measured])
    return SelectionRule(
        drug=scaling.drugs[d],
        weights=pd.Series(weights, names, name="weight"),
        threshold=panel.cut_above(scores, share),
        responds_at=responds_at,
        shares=_shares(inside, responds, groupings, level),
        tissue_share=inside @ by_type / inside.sum() if T.any(axis=0).sum() > 1 and inside.any() else np.nan,
        chosen=pd.Series(np.mean([np.isin(features, each) for each in panels], axis=0), names, name="chosen"),
        level=level,
        _record=record,
        _score_sd=float(np.std(scores)) or 1.0,
    )


def _chooser(
    background: Background, d: int, size: int
) -> tuple[np.ndarray, Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]]:
    """The standardised features (feature, line), and what makes a panel from some lines (a mask) alone.

    The posterior's markers and leading features have seen every line, so they have no part in it. It gives
    only the sizes of the background and of the levels of patients and batches.
    """
    record = background.record
    scaling = record.scaling
    borrowed = record.borrowed
    responses, weights = background.working(d)
    groups = background.groups(d)
    spreads = (scaling.column_sd / scaling.column_scale)[scaling.n_covariates :, None]
    if not spreads.any():
        raise InputError("No feature varies among the fitted lines, so there is nothing to select by.")
    X = (background.arrays.features / np.where(spreads > 0, spreads, 1.0)).astype(np.float32)

    def choose(train: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        lent = np.zeros(len(train))
        if borrowed is not None and borrowed.lent[d]:
            lent = borrowed.predicted @ blend(borrowed.measured[train].astype(float), responses[train])
        ridge = background.ridge(d, weights * train, groups)
        target = lent + panel.denoised(X, responses - lent, ridge, groups, size)
        return panel.forward_selection(X.compress(train, axis=1), record.sign * target[train], size)

    return X, choose


def _responders(record: Record, d: int, share: float, at: float | None) -> tuple[np.ndarray, float]:
    """(line,) and the response that divides them. A limit on the resistant side is no response."""
    if at is not None and not (isinstance(at, Real) and np.isfinite(at)):
        raise InputError(f"responds_at must be a response in the screen's units, not {at!r}.")
    sign = record.sign
    responses = record.responses.iloc[:, d]
    sides = record.sides[:, d]
    at = sign * float((sign * responses).quantile(1 - share)) if at is None else at
    responds = (sign * (responses.to_numpy() - at) >= 0) & (sides != -sign)
    if unknown := np.count_nonzero(sides * (at - responses.to_numpy()) > 0):
        account = Account()
        account.warn(
            f"The limits of {count(unknown, 'censored line')} leave open whether they respond to "
            f"{responses.name} at {at:.3g}, so they count as not responding. Change responds_at."
        )
        account.close()
    if min(responds.sum(), responses.count() - responds.sum()) < _FEWEST:
        raise InputError(
            f"{responds.sum()} of {count(responses.count(), 'line')} respond to {responses.name} at "
            f"{at:.3g}, and a rule needs {_FEWEST} on each side. Change responds_at or share; the responses "
            f"run from {responses.min():.3g} to {responses.max():.3g}."
        )
    return responds, at


def _shares(
    inside: np.ndarray, responds: np.ndarray, groupings: list[np.ndarray], level: float
) -> pd.DataFrame:
    """`inside` (line,) is the share of the repeats in which each was selected.

    Lines that are selected and respond together, as a patient's samples do, count for fewer.
    """
    sides = inside, 1 - inside
    repeats = grouped_design_effect(inside - inside.mean(), responds, groupings)
    weights = np.array(sides) / (DEPENDENCE * repeats)
    rows = [panel.share_interval(each @ responds, each.sum(), level) for each in weights]
    table = pd.DataFrame(
        [*rows, panel.difference_interval(*rows)],
        ["inside", "outside", "difference"],
        ["responders", "lower", "upper"],
    )
    table.insert(0, "lines", [*(side.sum() for side in sides), len(inside)])
    return table
