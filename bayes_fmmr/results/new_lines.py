"""New lines as the fitted model sees them, with a warning where it has never seen their like."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from bayes_fmmr.data.account import Account, count, listing
from bayes_fmmr.data.align import inferred_spread, is_harmonised
from bayes_fmmr.data.groups import levels_of_new_lines
from bayes_fmmr.data.scaling import BINARY, CONTINUOUS, Arrays, Scaling
from bayes_fmmr.data.screen import Screen, align_features, align_responses, censoring_of
from bayes_fmmr.results import effects
from bayes_fmmr.results.prediction import Block, as_new_lines, evaluate_draws
from bayes_fmmr.results.record import Record, pool

_GUESSES = 100  # at each unknown value
_FAR_SPANS = 3.0  # a feature is far outside if most lines are so many times the fitted range beyond it, ...
_ODD_SPANS, _FAR_NOISE = 0.5, 2.0  # ... and a line if values so far out move it by so many noise SDs
# Of a clean line's values, about 2 / lines are outside the range by chance. A new tissue adds less.
_SHIFTED_SHARE = 0.05
_FAR = "Features of"


@dataclass(frozen=True)
class NewLines:
    labels: pd.Index
    arrays: Arrays
    # For each category with lines of no known level: its columns, and those lines.
    unseen: list[tuple[np.ndarray, np.ndarray]]
    gaps: np.ndarray  # (line, column): the other values that were not measured. `arrays` has means for both.
    values: np.ndarray  # (line, column) in the user's units, with those means
    spread: np.ndarray  # (column,) the SD of a gap's true value about its mean

    @property
    def has_unknowns(self) -> bool:
        return bool(self.unseen) or bool(self.gaps.any())

    def take(self, rows: np.ndarray) -> "NewLines":
        """The lines at these positions."""
        arrays = self.arrays.take(rows, np.arange(len(self.arrays.design)), np.arange(self.arrays.shape[2]))
        unseen = [(columns, np.flatnonzero(np.isin(rows, lines))) for columns, lines in self.unseen]
        return NewLines(self.labels[rows], arrays, unseen, self.gaps[rows], self.values[rows], self.spread)

    def evaluate(self, record: Record, draws: np.ndarray, rng: np.random.Generator) -> Iterator[Block]:
        """The model at these `draws`. What was not measured is drawn too, which widens the predictions."""
        parts = np.array_split(draws, min(len(draws), _GUESSES) if self.has_unknowns else 1)
        guesses = self._guesses(record.scaling, rng, len(self.labels)) if self.has_unknowns else [self.arrays]
        for part, arrays in zip(parts, guesses, strict=False):
            yield from evaluate_draws(record.spec, record.variables, arrays, part)

    def mean_responses(self, record: Record) -> np.ndarray:
        """(line, drug) in the user's units."""
        total, done = np.zeros(self.arrays.responses.shape), 0
        for arrays, draws in self.for_means(record):
            for block in evaluate_draws(record.spec, record.variables, arrays, draws):
                total += block.expected().sum(axis=0)
            done += len(draws)
        return record.scaling.responses(total / done)

    def for_means(self, record: Record) -> Iterator[tuple[Arrays, np.ndarray]]:
        """Features, with the draws to take them at, over which the model's average is the mean response.

        Only a gate bends, so that the mean of an unknown value will not do. All lines then take the same
        quantiles, and no line's answer depends on its place among the others.
        """
        draws = np.arange(len(pool(record.lines.shares)))
        if not record.spec.gated or not self.has_unknowns:
            yield self.arrays, draws
            return
        parts = np.array_split(np.resize(draws, max(len(draws), _GUESSES)), _GUESSES)
        yield from zip(self._guesses(record.scaling, np.random.default_rng(0), 1), parts, strict=True)

    def _guesses(self, scaling: Scaling, rng: np.random.Generator, n_apart: int) -> Iterator[Arrays]:
        """Each unknown value goes through its quantiles, in its own order. A guess overwrites the last.

        `n_apart` is the number of lines, or one to have them all go in step.
        """
        design, middles = self.arrays.design.copy(), (np.arange(_GUESSES) + 0.5) / _GUESSES
        factors, (low, high) = (scaling.column_sd > 0) / scaling.column_scale, column_range(scaling)
        either = (
            np.zeros(len(low), bool) if scaling.column_sources is None else scaling.column_sources <= BINARY
        )
        smooth, stepped = (np.flatnonzero(self.gaps.any(axis=0) & kind) for kind in (~either, either))
        normal, means = np.tile(ndtri(middles) / ndtri(middles).std(), 2), design[1 + smooth]
        reach = (self.gaps[:, smooth] * self.spread[smooth] * factors[smooth]).T
        starts = rng.integers(_GUESSES, size=(len(smooth), n_apart))
        ends = ((np.array([low, high]) - scaling.column_centre) * factors)[:, stepped, None]
        given, unknown = design[1 + stepped], self.gaps[:, stepped].T
        phases = rng.random((len(stepped) + len(self.unseen), n_apart))
        orders = rng.permuted(np.tile(np.arange(_GUESSES), (len(smooth) + len(phases), 1)), axis=1)
        for steps in orders.T[..., None]:
            design[1 + smooth] = means + reach * normal[starts + steps[: len(smooth)]]
            chances = phases + steps[len(smooth) :] / _GUESSES
            chances -= chances >= 1
            is_high = ends[0] + chances[: len(stepped)] * (ends[1] - ends[0]) < given
            design[1 + stepped] = np.where(unknown, np.where(is_high, ends[1], ends[0]), given)
            for (columns, lines), chance in zip(self.unseen, chances[len(stepped) :], strict=True):
                reached = np.cumsum(scaling.column_mean[columns])
                levels = np.searchsorted(reached, chance[lines % n_apart] * reached[-1])
                drawn = np.eye(len(columns))[levels] - scaling.column_centre[columns]
                design[np.ix_(1 + columns, lines)] = (drawn * factors[columns]).T
            yield replace(self.arrays, design=design)


def new_lines(
    record: Record, X: Any, Y: Any, *, keep_censored: bool = False, account: Account | None = None
) -> NewLines:
    """A censored response counts as not measured, unless it is kept.

    Fits that meet the same lines share an `account`, which the caller closes. X may be an earlier result.
    """
    if isinstance(X, NewLines):
        return X
    scaling, table = record.scaling, X.X if isinstance(X, Screen) else X
    is_own, account = account is None, account or Account()
    given = scaling.columns[scaling.given]
    frame = align_features(table, given, np.full(len(given), np.nan), None if is_own else account)
    if (types := scaling.types) is not None and scaling.n_added:
        frame = types.beside(frame, _tissues_of(table, frame.index, "tissue", record))
        unknown = frame.index[~frame[types.columns].to_numpy().any(axis=1)]
        if len(unknown) and not is_harmonised(table):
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
    doubt = inferred_spread(table, scaling.columns)
    gaps, spread = gaps | ~np.isnan(doubt), np.where(np.isnan(doubt), column_spread(scaling), doubt)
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
    if is_own:
        account.close()
    arrays = replace(moved, censored=arrays.censored) if keep_censored else moved
    return NewLines(lines, arrays, unseen, gaps, values, spread)


def column_spread(scaling: Scaling) -> np.ndarray:
    """(column,) the SD among the fitted lines, about their mean."""
    return np.sqrt(np.maximum(scaling.column_sd**2 - (scaling.column_mean - scaling.column_centre) ** 2, 0))


def column_range(scaling: Scaling) -> np.ndarray:
    """(2, column). Format 1 kept none."""
    usual = scaling.column_mean + np.array([[-4.0], [4.0]]) * scaling.column_sd
    return usual if scaling.column_range is None else scaling.column_range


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
    """Among thousands of features a clean line is outside in a few, so one value alone must also matter."""
    scaling, (low, high) = record.scaling, column_range(record.scaling)
    beyond = (values - values.clip(low, high)) * (high > low)
    if not beyond.any() or account.has_said(_FAR):
        return
    slopes = np.zeros((1 + record.spec.n_clusters, *scaling.effect_units.shape))
    means = effects.effect_draws(effects.at_mean(record), np.arange(len(scaling.features)))[0]
    slopes[:, scaling.n_covariates :] = means / effects.noise_sd(record)
    odd = np.abs(beyond) > _ODD_SPANS * (high - low)
    far = odd & (np.abs(beyond * odd @ slopes).max(axis=(0, 2)) > _FAR_NOISE)[:, None]
    distant = np.abs(beyond) > _FAR_SPANS * (high - low)
    far |= distant & (distant.sum(axis=0) > max(len(lines) / 2, 2))
    sources = scaling.column_sources
    measured = (high > low) & (True if sources is None else sources == CONTINUOUS)
    by_chance = 3 + measured.sum() * (_SHIFTED_SHARE + 6 / len(record.responses))
    shifted = np.count_nonzero(beyond[:, measured], axis=1) > by_chance
    if shifted.mean() > 0.5:
        far |= shifted[:, None] & (beyond != 0)
    if far.any():
        rows, columns = far.any(axis=1), np.flatnonzero(far.any(axis=0))
        moves = np.abs(beyond[rows]).sum(axis=0) * np.abs(slopes).max(axis=(0, 2))
        columns = columns[np.argsort(-moves[columns], kind="stable")]
        j = columns[0]
        account.warn(
            f"{_FAR} {count(rows.sum(), 'line')} ({listing(lines[rows], 3)}) lie far outside the fitted "
            f"range: {listing(scaling.columns[columns], 3)}. The first reaches "
            f"{values[np.abs(beyond[:, j]).argmax(), j]:.4g}, and the fit saw {low[j]:.4g} to {high[j]:.4g}. "
            "These predictions are extrapolations; check that the units, logarithm and normalisation are the "
            "same. For samples from another platform, predict from harmonise(X), or give --harmonise."
        )
