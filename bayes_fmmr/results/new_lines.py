"""New lines as the fitted model sees them, with a warning where it has never seen their like."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from bayes_fmmr.data.account import Account, count, listing
from bayes_fmmr.data.groups import levels_of_new_lines
from bayes_fmmr.data.scaling import BINARY, Arrays, Scaling
from bayes_fmmr.data.screen import Screen, align_features, align_responses, censoring_of
from bayes_fmmr.results import effects
from bayes_fmmr.results.prediction import Block, as_new_lines, evaluate_draws
from bayes_fmmr.results.record import Record

_GUESSES = 100  # at each unknown value
_FAR_SPANS = 3.0  # a value is far outside if it is so many times the fitted range beyond that range, ...
_FAR_NOISE = 2.0  # ... or if what lies beyond moves a prediction by so many noise SDs


@dataclass(frozen=True)
class NewLines:
    labels: pd.Index
    arrays: Arrays
    # For each category with lines of no known level: its columns, and those lines.
    unseen: list[tuple[np.ndarray, np.ndarray]]
    gaps: np.ndarray  # (line, column): the other values that were not measured. `arrays` has means for both.

    def evaluate(self, record: Record, draws: np.ndarray, rng: np.random.Generator) -> Iterator[Block]:
        """The model at these `draws`. What was not measured is drawn too, which widens the predictions."""
        unknown = bool(self.unseen) or self.gaps.any()
        for part in np.array_split(draws, min(len(draws), _GUESSES) if unknown else 1):
            arrays = self._guess(record.scaling, rng) if unknown else self.arrays
            yield from evaluate_draws(record.spec, record.variables, arrays, part)

    def _guess(self, scaling: Scaling, rng: np.random.Generator) -> Arrays:
        """Each unknown value as it is among the fitted lines, regardless of the line's other features."""
        design, (lines, columns) = self.arrays.design.copy(), np.nonzero(self.gaps)
        mean = scaling.column_mean[columns]
        spread = np.sqrt(
            np.maximum(scaling.column_sd**2 - (scaling.column_mean - scaling.column_centre) ** 2, 0)
        )
        values = mean + spread[columns] * rng.standard_normal(len(columns))
        if scaling.column_sources is not None and scaling.column_range is not None:
            low, high = scaling.column_range[:, columns]
            either = np.where(rng.random(len(columns)) * (high - low) < mean - low, high, low)
            values = np.where(scaling.column_sources[columns] <= BINARY, either, values)
        factors = (scaling.column_sd > 0) / scaling.column_scale
        design[1 + columns, lines] = (values - scaling.column_centre[columns]) * factors[columns]
        for columns, lines in self.unseen:
            shares = scaling.column_mean[columns]
            drawn = rng.multinomial(1, shares / shares.sum(), len(lines))
            design[np.ix_(1 + columns, lines)] = (
                (drawn - scaling.column_centre[columns]) * factors[columns]
            ).T
        return replace(self.arrays, design=design)


def new_lines(record: Record, X: Any, Y: Any, *, keep_censored: bool = False) -> NewLines:
    """A censored response counts as not measured, unless it is kept."""
    scaling, account, table = record.scaling, Account(), X.X if isinstance(X, Screen) else X
    frame = align_features(table, scaling.columns[scaling.given], np.full(len(scaling.given), np.nan))
    if (types := scaling.types) is not None and scaling.n_added:
        frame = types.beside(frame, _tissues_of(table, frame.index, "tissue", record))
        if len(unknown := frame.index[~frame[types.columns].to_numpy().any(axis=1)]):
            account.warn(
                f"The tissue of {count(unknown, 'line')} is missing or new to the fit ({listing(unknown)}), "
                "so they get the average of the known ones, and wider intervals. Give X a column 'tissue'."
            )
    lines, values = frame.index, frame.to_numpy()[:, scaling.column_positions]
    values = np.where(gaps := np.isnan(values), scaling.column_mean, values)
    _warn_if_far(record, values, lines, account)
    unseen = _unseen_levels(scaling, np.where(gaps, 0.0, values))
    for columns, rows in unseen:
        values[np.ix_(rows, columns)], gaps[np.ix_(rows, columns)] = scaling.column_mean[columns], False
    responses, censored = np.full((len(lines), len(scaling.drugs)), np.nan), None
    if Y is not None:
        responses, censored = align_responses(Y, lines, scaling.drugs), censoring_of(Y, lines, scaling.drugs)
        responses = responses if keep_censored else np.where(censored == 0, responses, np.nan)
    name, tissues = scaling.tissue_groups, None
    if name is not None:
        tissues = _tissues_of(table, lines, name, record)
    arrays = scaling.apply(pd.DataFrame(values, lines, scaling.columns), responses, censored, tissues)
    moved = as_new_lines(arrays, scaling)
    if name is not None and len(unknown := lines[moved.groups == moved.n_groups]):
        account.warn(
            f"The {name} of {count(unknown, 'line')} is missing or new to the fit ({listing(unknown)}), "
            f"so they take the overall pattern weights. Give a known one in a column {name!r} of X."
        )
    account.close()
    return NewLines(lines, replace(moved, censored=arrays.censored) if keep_censored else moved, unseen, gaps)


def _tissues_of(X: Any, lines: pd.Index, name: str, record: Record) -> pd.Series:
    """The row numbers of an array are not the fitted lines' labels."""
    return levels_of_new_lines(X, lines, name, record.tissues if hasattr(X, "index") else None)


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
