"""New lines as the fitted model sees them, with a warning where it has never seen their like."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from bayes_fmmr.data.account import Account, count, listing
from bayes_fmmr.data.groups import levels_of_new_lines
from bayes_fmmr.data.scaling import Arrays, Scaling
from bayes_fmmr.data.screen import Screen, align_features, align_responses, censoring_of
from bayes_fmmr.results import effects
from bayes_fmmr.results.prediction import as_new_lines
from bayes_fmmr.results.record import Record

_FAR_SPANS = 3.0  # a value is far outside if it is so many times the fitted range beyond that range, ...
_FAR_NOISE = 2.0  # ... or if what lies beyond moves a prediction by so many noise SDs


@dataclass(frozen=True)
class NewLines:
    labels: pd.Index
    arrays: Arrays
    # For each category with lines of no known level: its rows of the design, and those lines.
    unseen: list[tuple[np.ndarray, np.ndarray]]

    def with_drawn_levels(self, scaling: Scaling, rng: np.random.Generator) -> Arrays:
        """Those lines each take a known level at random, which gives their predictions that spread."""
        design = self.arrays.design.copy()
        for columns, lines in self.unseen:
            shares = scaling.column_mean[columns]
            drawn = rng.multinomial(1, shares / shares.sum(), len(lines))
            scaled = (drawn - scaling.column_centre[columns]) / scaling.column_scale[columns]
            design[np.ix_(1 + columns, lines)] = scaled.T
        return replace(self.arrays, design=design)


def new_lines(record: Record, X: Any, Y: Any, *, keep_censored: bool = False) -> NewLines:
    """A censored response counts as not measured, unless it is kept."""
    scaling, account = record.scaling, Account()
    given, table = np.argsort(scaling.column_positions), X.X if isinstance(X, Screen) else X
    frame = align_features(table, scaling.columns[given], scaling.column_mean[given])  # in the user's order
    lines, values = frame.index, frame.to_numpy()[:, scaling.column_positions]
    _warn_if_far(record, values, lines, account)
    unseen = _unseen_levels(scaling, values)
    for columns, rows in unseen:
        values[np.ix_(rows, columns)] = scaling.column_mean[columns]
    responses, censored = np.full((len(lines), len(scaling.drugs)), np.nan), None
    if Y is not None:
        responses, censored = align_responses(Y, lines, scaling.drugs), censoring_of(Y, lines, scaling.drugs)
        responses = responses if keep_censored else np.where(censored == 0, responses, np.nan)
    name, tissues = scaling.tissue_groups, None
    if name is not None:  # the row numbers of an array are not the fitted lines' labels
        tissues = levels_of_new_lines(table, lines, name, record.tissues if hasattr(table, "index") else None)
    arrays = scaling.apply(pd.DataFrame(values, lines, scaling.columns), responses, censored, tissues)
    moved = as_new_lines(arrays, scaling)
    if name is not None and len(unknown := lines[moved.groups == moved.n_groups]):
        account.warn(
            f"The {name} of {count(unknown, 'line')} is missing or new to the fit ({listing(unknown)}), "
            f"so they take the overall pattern weights. Give a known one in a column {name!r} of X."
        )
    account.close()
    return NewLines(lines, replace(moved, censored=arrays.censored) if keep_censored else moved, unseen)


def _unseen_levels(scaling: Scaling, values: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
    """Lines with no level of a category of which every fitted line had one. Zeros would mean nothing."""
    stems = pd.Series([name.partition("=")[0] if "=" in name else None for name in map(str, scaling.columns)])
    found = []
    for columns in stems.groupby(stems).indices.values():
        rows = np.flatnonzero(~values[:, columns].any(axis=1))
        if len(rows) and np.isclose(scaling.column_mean[columns].sum(), 1.0):
            found.append((columns, rows))
    return found


def _warn_if_far(record: Record, values: np.ndarray, lines: pd.Index, account: Account) -> None:
    scaling = record.scaling
    usual = scaling.column_mean + np.array([[-4.0], [4.0]]) * scaling.column_sd  # format 1 kept no range
    low, high = usual if scaling.column_range is None else scaling.column_range
    beyond = np.maximum(np.maximum(low - values, values - high), 0.0) * (high > low)
    if not beyond.any():
        return
    slopes = np.zeros(scaling.effect_units.shape)
    slopes[scaling.n_covariates :] = effects.effect_sizes(record) * effects.standard_effect(record)
    moves = beyond * (slopes / effects.noise_sd(record)).max(axis=1)
    far = (beyond > _FAR_SPANS * (high - low)) | (moves.sum(axis=1, keepdims=True) > _FAR_NOISE) & (moves > 0)
    if far.any():
        rows, columns = far.any(axis=1), np.flatnonzero(far.any(axis=0))
        columns = columns[np.argsort(-moves[rows].sum(axis=0)[columns], kind="stable")]
        j = columns[0]
        account.warn(
            f"Features of {count(rows.sum(), 'line')} ({listing(lines[rows], 3)}) lie far outside the fitted "
            f"range: {listing(scaling.columns[columns], 3)}. The first reaches "
            f"{values[beyond[:, j].argmax(), j]:.4g}, and the fit saw {low[j]:.4g} to {high[j]:.4g}. These "
            "predictions are extrapolations; check that the units, logarithm and normalisation are the same."
        )
