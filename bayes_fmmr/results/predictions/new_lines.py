"""New lines as the fitted model sees them, with what is unknown of each."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from bayes_fmmr.data.account import Account, count, listing
from bayes_fmmr.data.align import (
    align_features,
    align_responses,
    censoring_of,
    inferred_spread,
    is_harmonised,
)
from bayes_fmmr.data.groups import levels_of_new_lines
from bayes_fmmr.data.scaling import BINARY, Arrays, Scaling
from bayes_fmmr.data.screen import Screen
from bayes_fmmr.results import effects
from bayes_fmmr.results.likelihood import Block, as_new_lines, evaluate_draws
from bayes_fmmr.results.predictions.domain import check_scale, column_range, column_spread
from bayes_fmmr.results.record import Record

COHORT = "cohort"  # among the attrs of harmonised samples: how many of them gave the scale
_GUESSES = 100  # at each unknown value


@dataclass(frozen=True)
class NewLines:
    labels: pd.Index
    arrays: Arrays
    # For each category with lines of no known level: its columns, and those lines.
    unseen: list[tuple[np.ndarray, np.ndarray]]
    gaps: np.ndarray  # (line, column): the other values that were not measured. `arrays` has means for both.
    values: np.ndarray  # (line, column) in the user's units, with those means
    spread: np.ndarray  # (column,) the SD of a gap's true value about its mean
    cohort: int | None  # see COHORT

    @property
    def has_unknowns(self) -> bool:
        return bool(self.unseen) or bool(self.gaps.any())

    @property
    def measured(self) -> np.ndarray:
        """(line, drug) whether the response was given."""
        return ~np.isnan(self.arrays.responses.T)

    def take(self, rows: np.ndarray) -> "NewLines":
        """The lines at these positions."""
        arrays = self.arrays.take(rows, np.arange(len(self.arrays.design)), np.arange(self.arrays.shape[2]))
        unseen = [(columns, np.flatnonzero(np.isin(rows, lines))) for columns, lines in self.unseen]
        return replace(
            self,
            labels=self.labels[rows],
            arrays=arrays,
            unseen=unseen,
            gaps=self.gaps[rows],
            values=self.values[rows],
        )

    def evaluate(self, record: Record, draws: np.ndarray, rng: np.random.Generator) -> Iterator[Block]:
        """The model at these `draws`. What was not measured is drawn too, which widens the predictions."""
        parts = np.array_split(draws, min(len(draws), _GUESSES) if self.has_unknowns else 1)
        guesses = self._guesses(record.scaling, rng, len(self.labels)) if self.has_unknowns else [self.arrays]
        for part, arrays in zip(parts, guesses, strict=False):
            yield from evaluate_draws(record.spec, record.variables, arrays, part)

    def for_means(self, record: Record) -> Iterator[tuple[Arrays, np.ndarray]]:
        """Features, with the draws to take them at, over which the model's average is the mean response.

        Only a gate bends, so that the mean of an unknown value will not do. All lines then take the same
        quantiles, and no line's answer depends on its place among the others.
        """
        draws = np.arange(record.n_draws)
        if not record.spec.gated or not self.has_unknowns:
            yield self.arrays, draws
            return
        parts = np.array_split(np.resize(draws, max(len(draws), _GUESSES)), _GUESSES)
        yield from zip(self._guesses(record.scaling, np.random.default_rng(0), 1), parts, strict=True)

    def _guesses(self, scaling: Scaling, rng: np.random.Generator, n_apart: int) -> Iterator[Arrays]:
        """Each unknown value goes through its quantiles, in its own order. A guess overwrites the last.

        `n_apart` is the number of lines, or one to have them all go in step.
        """
        design = self.arrays.design.copy()
        factors = (scaling.column_sd > 0) / scaling.column_scale
        is_binary = np.array(scaling.column_sources is not None and scaling.column_sources <= BINARY)
        smooth = np.flatnonzero(self.gaps.any(axis=0) & ~is_binary)
        stepped = np.flatnonzero(self.gaps.any(axis=0) & is_binary)
        quantiles = ndtri((np.arange(_GUESSES) + 0.5) / _GUESSES)
        normal = np.tile(quantiles / quantiles.std(), 2)
        reach = (self.gaps[:, smooth] * self.spread[smooth] * factors[smooth]).T
        starts = rng.integers(_GUESSES, size=(len(smooth), n_apart))
        low, high = ((column_range(scaling) - scaling.column_centre) * factors)[:, stepped, None]
        means = design[1 + smooth]
        given = design[1 + stepped]
        phases = rng.random((len(stepped) + len(self.unseen), n_apart))
        orders = rng.permuted(np.tile(np.arange(_GUESSES), (len(smooth) + len(phases), 1)), axis=1)
        for steps in orders.T[..., None]:
            design[1 + smooth] = means + reach * normal[starts + steps[: len(smooth)]]
            chances = (phases + steps[len(smooth) :] / _GUESSES) % 1
            is_high = low + chances[: len(stepped)] * (high - low) < given
            design[1 + stepped] = np.where(self.gaps[:, stepped].T, np.where(is_high, high, low), given)
            for (columns, lines), chance in zip(self.unseen, chances[len(stepped) :], strict=True):
                reached = np.cumsum(scaling.column_mean[columns])
                levels = np.searchsorted(reached, chance[lines % n_apart] * reached[-1])
                drawn = np.eye(len(columns))[levels] - scaling.column_centre[columns]
                design[np.ix_(1 + columns, lines)] = (drawn * factors[columns]).T
            yield replace(self.arrays, design=design)


def new_lines(
    record: Record, X: Any, Y: Any, *, keep_censored: bool = False, account: Account | None = None
) -> NewLines:
    """Align and check features X and any responses Y. A censored one counts as not measured, unless kept.

    Fits that meet the same lines share an `account`, which the caller closes.
    """
    scaling = record.scaling
    table = X.X if isinstance(X, Screen) else X
    notes = account or Account()
    frame = _columns_of(table, record, notes)
    lines, values = frame.index, frame.to_numpy()[:, scaling.column_positions]
    inferred = inferred_spread(table, scaling.columns)
    is_given = np.isnan(inferred)
    measured = np.where(is_given, values, np.nan)
    slopes = np.hstack(effects.mean_effects(record) / effects.noise_sd(record))
    slopes = np.pad(slopes, [(scaling.n_covariates, 0), (0, 0)])
    check_scale(record, measured, slopes, lines, notes, refuse=not is_harmonised(table))
    gaps = np.isnan(values)
    unseen = _unseen_levels(scaling, np.where(gaps, 0.0, values))
    values = np.where(gaps, scaling.column_mean, values)
    for columns, rows in unseen:
        values[np.ix_(rows, columns)] = scaling.column_mean[columns]
        gaps[np.ix_(rows, columns)] = False
    responses, censored = np.full((len(lines), len(scaling.drugs)), np.nan), None
    if Y is not None:
        censored = censoring_of(Y, lines, scaling.drugs)
        responses = np.where(
            keep_censored | (censored == 0), align_responses(Y, lines, scaling.drugs), np.nan
        )
    name = scaling.tissue_groups
    tissues = None if name is None else tissues_of(table, lines, name, record)
    scaled = scaling.apply(pd.DataFrame(values, lines, scaling.columns), responses, censored, tissues)
    arrays = as_new_lines(scaled, scaling)
    if name is not None and len(unknown := lines[arrays.groups == arrays.n_groups]):
        notes.warn(
            f"The {name} of {count(unknown, 'line')} is missing or new to the fit ({listing(unknown)}), "
            f"so they take the overall pattern weights. Give a known one in a column {name!r} of X."
        )
    if account is None:
        notes.close()
    if keep_censored:
        arrays = replace(arrays, censored=scaled.censored)
    spread = np.where(is_given, column_spread(scaling), inferred)
    return NewLines(
        lines, arrays, unseen, gaps | ~is_given, values, spread, getattr(table, "attrs", {}).get(COHORT)
    )


def _columns_of(X: Any, record: Record, account: Account) -> pd.DataFrame:
    """X under the columns that the fit was given, with NaN for gaps, and then any added cancer types."""
    scaling, types = record.scaling, record.scaling.types
    given = scaling.columns[scaling.given]
    frame = align_features(X, given, np.full(len(given), np.nan), account)
    if types is None or not scaling.n_added:
        return frame
    frame = types.beside(frame, tissues_of(X, frame.index, "tissue", record))
    unknown = frame.index[~frame[types.columns].to_numpy().any(axis=1)]
    if len(unknown) and not is_harmonised(X):
        account.warn(
            f"The tissue of {count(unknown, 'line')} is missing or new to the fit ({listing(unknown)}), "
            "so they get the average of the known ones, and wider intervals. Give X a column 'tissue'."
        )
    return frame


def tissues_of(X: Any, lines: pd.Index, name: str, record: Record) -> pd.Series:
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
