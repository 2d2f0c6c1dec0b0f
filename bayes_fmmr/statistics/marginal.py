"""Tests of one feature at a time, within cancer types and batches, and allowing for repeated patients."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

from bayes_fmmr.statistics.regression import adjust, centred, indicators, overall_slopes, ratio, varies

_BATCH_LINES = 10  # in the average group: smaller ones are patients, whose levels would absorb the features


class Stratification(NamedTuple):
    """What a plain regression allows for."""

    types: np.ndarray  # (line, type) indicators, with a one in every row
    covariates: np.ndarray  # (line, covariate), with the indicators of any batches
    patients: np.ndarray  # (line,) codes of the lines whose noise goes together

    @classmethod
    def of(
        cls,
        n_lines: int,
        tissues: pd.Series | None,
        groupings: Iterable[np.ndarray] | None = None,
        covariates: np.ndarray | None = None,
    ) -> "Stratification":
        """`groupings` (grouping, line) has codes, and -1 for none. Lines of unknown type share a stratum."""
        types = indicators(np.zeros(n_lines) if tissues is None else pd.factorize(tissues)[0])
        columns = [np.zeros((n_lines, 0)) if covariates is None else covariates]
        patients = np.arange(n_lines)
        for codes in () if groupings is None else groupings:
            if _BATCH_LINES * len(np.unique(codes[codes >= 0])) <= np.count_nonzero(codes >= 0):
                columns.append(indicators(codes)[:, 1:])
            else:
                own = np.where(codes >= 0, codes, -1 - np.arange(n_lines))
                patients = min(patients, own, key=lambda each: len(np.unique(each)))
        return cls(types, np.hstack(columns), patients)

    def take(self, lines: np.ndarray) -> "Stratification":
        return Stratification(*(values[lines] for values in self))

    def adding(self, covariate: np.ndarray) -> "Stratification":
        return self._replace(covariates=np.column_stack([self.covariates, covariate]))


class Tests(NamedTuple):
    """(feature,) slopes with their t statistics, which are NaN where there is no test."""

    slope: np.ndarray
    statistic: np.ndarray
    freedom: int

    @property
    def p_value(self) -> np.ndarray:
        """Two-sided."""
        return 2 * stats.t.sf(np.abs(self.statistic), self.freedom)


def marginal_slopes(
    X: np.ndarray, y: np.ndarray, design: Stratification, sides: np.ndarray | None, fewest_apart: int = 3
) -> Tests:
    """The slope of y (line,) on each column of X (line, feature) alone, by the score test.

    A feature is tested if `fewest_apart` lines differ in it from the rest: fewer cannot show their scatter.
    With limits the slope is one Newton step from zero, and the statistic stays large if every carrier is one.
    """
    T, covariates, patients = design
    slopes, statistics = np.full((2, X.shape[1]), np.nan)
    n_patients = len(np.unique(patients))
    n_terms = int(T.any(axis=0).sum() + covariates.any(axis=0).sum())
    freedom = min(len(y) - n_terms, n_patients) - 1
    if freedom < 1 or (null := adjust(X, y, T, np.zeros(X.shape[1]), sides, covariates)) is None:
        return Tests(slopes, statistics, freedom)
    estimates, errors = overall_slopes(null.X, null.y, T, null.weights, null.residual_df)
    if n_patients < len(y):  # Liang and Zeger's error, from the scores summed by patient
        scores = pd.DataFrame(null.weights * null.X * null.y).groupby(patients).sum().to_numpy()
        errors = np.maximum(
            errors, ratio(np.linalg.norm(scores, axis=0), np.sum(null.weights * null.X**2, axis=0))
        )
    tested = np.isfinite(errors) & (np.count_nonzero(np.median(X, axis=0) != X, axis=0) >= fewest_apart)
    slopes[tested] = estimates[tested]
    statistics[tested] = estimates[tested] / np.maximum(errors[tested], 1e-150)
    return Tests(slopes, statistics, freedom)


def named_slope(
    x: np.ndarray, y: np.ndarray, design: Stratification, sides: np.ndarray | None, fewest_apart: int = 3
) -> Tests:
    """`marginal_slopes` for one feature (line,), whose slope is fitted in full if there are limits.

    A feature that is itself a cancer type is compared across the types.
    """
    X = x[:, None]
    if not varies(X, design.types).any():
        design = design._replace(types=np.ones((len(x), 1)))
    test = marginal_slopes(X, y, design, sides, fewest_apart)
    if sides is None or not sides.any() or np.isnan(test.slope[0]):
        return test
    # A prior worth one line keeps the slope finite.
    prior_sd = centred(y[:, None], design.types).std() / X.std(axis=0)
    full = adjust(X, y, design.types, prior_sd, sides, design.covariates)
    assert full is not None
    weighted = full.weights * full.centred
    return test._replace(slope=np.sum(weighted * full.y, axis=0) / np.sum(weighted * full.X))
