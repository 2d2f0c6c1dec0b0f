"""Taking labels and units off a screen, and what is needed to put them back."""

from collections.abc import Sequence
from dataclasses import dataclass
from difflib import get_close_matches

import numpy as np
import pandas as pd

from bayes_fmmr.errors import InputError


@dataclass(frozen=True)
class Arrays:
    """A screen as the engines see it. Lines run along the last axis, so that sums over lines vectorise."""

    design: np.ndarray  # (column, line): a row of ones, then the covariates, then the features
    responses: np.ndarray  # (drug, line); NaN is a pair that was not screened
    groups: np.ndarray  # (line,) codes of the grouping for pattern weights; n_groups where it is unknown
    n_groups: int
    n_covariates: int

    @property
    def first_feature(self) -> int:
        return 1 + self.n_covariates

    @property
    def features(self) -> np.ndarray:
        return self.design[self.first_feature :]

    @property
    def shape(self) -> tuple[int, int, int]:
        """The numbers of lines, features and drugs."""
        return self.design.shape[1], len(self.features), len(self.responses)

    def screened(self) -> "Arrays":
        """Without the lines that have no response."""
        keep = ~np.isnan(self.responses).all(axis=0)
        design, responses = self.design.compress(keep, axis=1), self.responses.compress(keep, axis=1)
        return Arrays(design, responses, self.groups[keep], self.n_groups, self.n_covariates)


@dataclass(frozen=True)
class Scaling:
    """The columns of X (covariates first) and of Y, with the centre and scale of each."""

    columns: pd.Index
    column_positions: np.ndarray  # where each stood in the user's table
    n_covariates: int
    group_columns: pd.Index  # the indicator columns of the grouping for pattern weights
    column_mean: np.ndarray
    column_sd: np.ndarray  # about the centre; zero for a column that cannot explain anything
    column_centre: np.ndarray
    column_scale: np.ndarray
    drugs: pd.Index
    drug_centre: np.ndarray
    drug_scale: np.ndarray

    @classmethod
    def learn(
        cls,
        X: pd.DataFrame,
        Y: pd.DataFrame,
        *,
        centre: bool,
        scale: bool,
        covariates: Sequence[str] = (),
        weights_by: str | None = None,
    ) -> "Scaling":
        is_covariate = np.zeros(X.shape[1], bool)
        for name in covariates:
            is_covariate |= _columns_of(name, X.columns, "covariates")
        if is_covariate.all():
            raise InputError("Every column is named in covariates. Leave at least one as a feature.")
        order = np.argsort(~is_covariate, kind="stable")
        mean, column_centre, sd = (values[order] for values in _moments(X.to_numpy(), centre))
        _, drug_centre, drug_sd = _moments(Y.to_numpy(), centre)
        return cls(
            columns=X.columns[order],
            column_positions=order,
            n_covariates=int(is_covariate.sum()),
            group_columns=X.columns[:0] if weights_by is None else _group_columns(weights_by, X),
            column_mean=mean,
            column_sd=sd,
            column_centre=column_centre,
            column_scale=np.where(scale & (sd > 0), sd, 1.0),
            drugs=Y.columns,
            drug_centre=drug_centre,
            drug_scale=np.where(scale & (drug_sd > 0), drug_sd, 1.0),
        )

    @property
    def features(self) -> pd.Index:
        return self.columns[self.n_covariates :]

    @property
    def effect_units(self) -> np.ndarray:
        """(column, drug): what turns a scaled coefficient into the user's units. Zero for a constant."""
        return np.outer((self.column_sd > 0) / self.column_scale, self.drug_scale)

    def apply(self, X: pd.DataFrame, Y: np.ndarray) -> Arrays:
        """Scale X, which has these columns in any order, and Y (line, drug)."""
        design = np.ones((1 + len(self.columns), len(X)))
        values, positions = X.to_numpy().T, X.columns.get_indexer(self.columns)
        factors = (self.column_sd > 0) / self.column_scale
        for block in _blocks(len(positions)):
            centred = values[positions[block]] - self.column_centre[block, None]
            np.multiply(centred, factors[block, None], out=design[1:][block])
        groups = np.zeros(len(X), np.int64)
        if len(self.group_columns):
            indicators = X[self.group_columns].to_numpy() == 1
            groups = np.where(indicators.any(axis=1), indicators.argmax(axis=1), len(self.group_columns))
        responses = np.ascontiguousarray(((Y - self.drug_centre) / self.drug_scale).T)
        return Arrays(design, responses, groups, len(self.group_columns), self.n_covariates)

    def responses(self, scaled: np.ndarray) -> np.ndarray:
        """From (..., drug, line) on the model's scale to (..., line, drug) in the user's units."""
        return np.swapaxes(scaled, -1, -2) * self.drug_scale + self.drug_centre

    def log_jacobian(self, arrays: Arrays) -> np.ndarray:
        """(line,) what a log density loses when it is put in the user's units."""
        return np.log(self.drug_scale) @ ~np.isnan(arrays.responses)


def _blocks(n_columns: int) -> list[slice]:
    """A few columns at a time stay in the processor's cache, and spare copies of a genome-sized matrix."""
    return [slice(start, start + 128) for start in range(0, n_columns, 128)]


def _moments(values: np.ndarray, centre: bool) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each column's mean, centre, and root mean square about the centre."""
    mean, spread = np.empty((2, values.shape[1]))
    for columns in _blocks(values.shape[1]):
        block = np.ascontiguousarray(values[:, columns].T)
        average = np.nanmean if np.isnan(block).any() else np.mean
        middle = average(block, axis=1)
        rms = np.sqrt(average((block - centre * middle[:, None]) ** 2, axis=1))
        mean[columns] = middle
        spread[columns] = np.where(rms > 1e-12 * np.abs(middle), rms, 0.0)
    return mean, centre * mean, spread


def _columns_of(name: str, columns: pd.Index, argument: str) -> np.ndarray:
    """Which columns are `name` itself or the indicators `name=level` of a text column."""
    labels = [str(label) for label in columns]
    found = np.array([label == name or label.startswith(f"{name}=") for label in labels])
    if not found.any():
        stems = {label.split("=")[0].lower(): label.split("=")[0] for label in labels}
        near = [repr(stems[stem]) for stem in get_close_matches(name.lower(), stems)]
        remedy = f"Did you mean {' or '.join(near)}?" if near else "Add it to the features."
        raise InputError(f"{argument} names {name!r}, which is not a column of the features. {remedy}")
    return found


def _group_columns(name: str, X: pd.DataFrame) -> pd.Index:
    columns = X.columns[_columns_of(name, X.columns, "weights_by")]
    if any(str(label) == name for label in columns):
        raise InputError(f"weights_by={name!r} is a column of numbers. Give a text column, such as tissue.")
    return columns
