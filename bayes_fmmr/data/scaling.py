"""Taking labels and units off a screen, and what is needed to put them back."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from difflib import get_close_matches
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bayes_fmmr.data.groups import CancerTypes, group_codes, group_columns, tissues_named
from bayes_fmmr.data.sample_groups import SIMILAR, names_people
from bayes_fmmr.errors import InputError
from bayes_fmmr.statistics.kinds import KINDS, kinds_of

# Kinds of column stand for sources of features: tissues, mutations, copy numbers and expression.
SOURCES = KINDS
CATEGORY, BINARY, DISCRETE, CONTINUOUS = range(4)
# Among the covariates: the indicator of a cancer type, whose effect is pooled with the others' or is free.
POOLED_TYPE, FREE_TYPE = -1, -2
FIRST_GROUPING = -3  # the indicators of the samples' g-th grouping, from zero, have this less g
_FEWEST_UNITS = 10


@dataclass(frozen=True)
class Arrays:
    """A screen as the engines see it. Lines run along the last axis, so that sums over lines vectorise."""

    design: np.ndarray  # (column, line): a row of ones, then the covariates, then the features
    responses: np.ndarray  # (drug, line); NaN is a pair that was not screened
    groups: np.ndarray  # (line,) codes of the grouping for pattern weights; n_groups where it is unknown
    n_groups: int
    n_covariates: int
    sources: np.ndarray | None = None  # (column,) positions in SOURCES
    censored: np.ndarray | None = None  # (drug, line): +1 above the response, -1 below it; None if none is
    ties: np.ndarray | None = None  # (line,) codes of the groups that share a pattern; -1 for a line of none
    likely: np.ndarray | None = None  # (column,) whether it is a likely marker; None if none is
    discounts: np.ndarray | None = None  # (column,) factors on the chance of being a marker, for long tails
    units: np.ndarray | None = None  # (line,) see `held_out_units`

    @property
    def first_feature(self) -> int:
        return 1 + self.n_covariates

    @property
    def features(self) -> np.ndarray:
        return self.design[self.first_feature :]

    @property
    def groupings(self) -> np.ndarray:
        """(column before the features,) 0 for a pooled type, from 1 for a group of samples, or else -1."""
        sources = np.zeros(self.first_feature, int) if self.sources is None else self.sources
        sources = sources[: self.first_feature]
        return np.select(
            [sources == POOLED_TYPE, sources <= FIRST_GROUPING], [0, 1 + FIRST_GROUPING - sources], -1
        )

    @property
    def levels(self) -> np.ndarray:
        """The columns whose effects are pooled: the cancer types, patients and batches."""
        return np.flatnonzero(self.groupings >= 0)

    @property
    def level_steps(self) -> np.ndarray:
        """What each of `levels` gains from the other lines to its own."""
        steps = np.ptp(self.design[self.levels], axis=1)
        return np.where(steps > 0, steps, 1.0)

    @property
    def type_codes(self) -> np.ndarray:
        """(line,) from one, for pooled and free types alike, and zero for a line of none."""
        sources = np.zeros(len(self.design)) if self.sources is None else self.sources
        indicators = self.design[np.isin(sources, (POOLED_TYPE, FREE_TYPE))]
        return np.arange(1, 1 + len(indicators)) @ (indicators > indicators.min(axis=1, keepdims=True))

    @property
    def shape(self) -> tuple[int, int, int]:
        """The numbers of lines, features and drugs."""
        return self.design.shape[1], len(self.features), len(self.responses)

    def with_sample_groups(self, codes: np.ndarray, names: Iterable[Any]) -> "Arrays":
        """With an indicator among the covariates for each level in `codes` (grouping, line)."""
        assert self.sources is not None
        counts, first = codes.max(axis=1) + 1, self.first_feature
        indicators = np.vstack(
            [np.arange(count)[:, None] == own for count, own in zip(counts, codes, strict=True)]
        )
        return replace(
            self,
            design=np.vstack([self.design[:first], indicators, self.features]),
            units=held_out_units(codes, names),
            n_covariates=self.n_covariates + len(indicators),
            sources=np.insert(self.sources, first, FIRST_GROUPING - np.repeat(np.arange(len(codes)), counts)),
            likely=None if self.likely is None else np.insert(self.likely, first, [False] * len(indicators)),
        )

    def screened(self) -> "Arrays":
        """Without the lines that have no response."""
        lines = np.flatnonzero(~np.isnan(self.responses).all(axis=0))
        return self.take(lines, np.arange(len(self.design)), np.arange(len(self.responses)))

    def take(self, lines: np.ndarray, columns: np.ndarray, drugs: np.ndarray) -> "Arrays":
        """A copy of these positions."""
        return replace(
            self,
            design=_take(self.design, columns, lines),
            responses=self.responses[np.ix_(drugs, lines)],
            groups=self.groups[lines],
            sources=None if self.sources is None else self.sources[columns],
            censored=None if self.censored is None else self.censored[np.ix_(drugs, lines)],
            likely=None if self.likely is None else self.likely[columns],
            ties=None if self.ties is None else self.ties[lines],
            units=None if self.units is None else self.units[lines],
            discounts=None if self.discounts is None else self.discounts[columns],
        )


@dataclass(frozen=True)
class Scaling:
    """The columns of X (covariates first) and of Y, with the centre and scale of each."""

    columns: pd.Index
    column_positions: np.ndarray  # where each stood in the user's table; added cancer types come after it
    n_covariates: int
    group_columns: pd.Index  # the groups of `weights_by` or `clusters_by`, named as their indicator columns
    column_mean: np.ndarray
    column_sd: np.ndarray  # about the centre; zero for a column that cannot explain anything
    column_centre: np.ndarray
    column_scale: np.ndarray
    drugs: pd.Index
    drug_centre: np.ndarray
    drug_scale: np.ndarray
    column_sources: np.ndarray | None = None  # positions in SOURCES
    column_range: np.ndarray | None = None  # (2, column) the least and the greatest value
    tied: bool = False  # whether the groups are those of `clusters_by`
    tissue_groups: str | None = None  # their name, if they are the screen's tissues and not columns of X
    type_columns: pd.Series | None = None  # the covariate of each cancer type, if the fit adjusts for them
    n_added: int = 0  # of those, which were not among the user's columns
    sample_groups: dict[str, int] = field(default_factory=dict)  # each grouping's number of levels

    @classmethod
    def learn(
        cls,
        X: pd.DataFrame,
        Y: pd.DataFrame,
        *,
        centre: bool,
        scale: bool,
        kinds: pd.Series | None = None,
        covariates: Sequence[str] = (),
        weights_by: str | None = None,
        clusters_by: str | None = None,
        tissues: pd.Series | None = None,
        adjust_tissues: bool = False,
    ) -> "Scaling":
        grouping = weights_by or clusters_by
        groups, tissue_groups = X.columns[:0], None
        if grouping is not None:
            levels = tissues_named(grouping, tissues)
            if levels is None or _named(grouping, X.columns).any():
                groups = _group_columns(grouping, X, "weights_by" if weights_by else "clusters_by")
            else:
                groups, tissue_groups = group_columns(grouping, levels.reindex(X.index)), grouping
        n_given, kinds = X.shape[1], kinds_of(X) if kinds is None else kinds
        X, is_covariate, types, kind = _with_covariates(X, covariates, tissues, adjust_tissues)
        order = np.argsort(~is_covariate, kind="stable")
        mean, column_centre, sd = (values[order] for values in _moments(X.to_numpy(), centre))
        sources = np.pad(pd.Index(SOURCES).get_indexer(kinds), (0, X.shape[1] - n_given))
        ranges = np.array([X.to_numpy().min(axis=0), X.to_numpy().max(axis=0)], float)
        if types is not None:
            sources[X.columns.isin(types.columns)] = kind
        return cls(
            columns=X.columns[order],
            column_positions=order,
            n_covariates=int(is_covariate.sum()),
            group_columns=groups,
            column_mean=mean,
            column_sd=sd,
            column_centre=column_centre,
            column_scale=np.where(scale & (sd > 0), sd, 1.0),
            **_response_scaling(Y, centre, scale),
            column_sources=sources[order],
            column_range=ranges[:, order],
            tied=clusters_by is not None,
            tissue_groups=tissue_groups,
            type_columns=None if types is None else pd.Series(types.columns, types.levels, object),
            n_added=X.shape[1] - n_given,
        )

    def for_responses(self, Y: pd.DataFrame, *, centre: bool, scale: bool) -> "Scaling":
        """The same scaling of the features, for other drugs."""
        return replace(self, **_response_scaling(Y, centre, scale))

    def scaled_responses(self, Y: np.ndarray) -> np.ndarray:
        """From (line, drug) in the user's units to (drug, line) on the model's scale."""
        return np.ascontiguousarray(((Y - self.drug_centre) / self.drug_scale).T)

    @cached_property
    def features(self) -> pd.Index:
        return self.columns[self.n_covariates :]

    @property
    def levels(self) -> pd.Index:
        """The levels of the samples' groupings. They are numbered, as their labels may be patients' names."""
        return pd.Index([f"{name} {k + 1}" for name, size in self.sample_groups.items() for k in range(size)])

    @property
    def types(self) -> CancerTypes | None:
        columns = self.type_columns
        return None if columns is None else CancerTypes(columns.index, pd.Index(columns.tolist()))

    @cached_property
    def type_positions(self) -> np.ndarray:
        """(type,) among the columns."""
        return np.zeros(0, int) if self.types is None else self.columns.get_indexer(self.types.columns)

    @property
    def is_pooled(self) -> np.ndarray:
        """(column,) whether it is a cancer type that the fit adjusts for without being told to."""
        sources = self.column_sources
        return np.zeros(len(self.columns), bool) if sources is None else sources == POOLED_TYPE

    @property
    def given(self) -> np.ndarray:
        """The positions of the columns that the user gave, in the order of that table."""
        return np.argsort(self.column_positions)[: len(self.columns) - self.n_added]

    @property
    def other_covariates(self) -> np.ndarray:
        """The positions of the covariates that are no cancer type."""
        return np.setdiff1d(np.arange(self.n_covariates), self.type_positions)

    def among_columns(self, names: Sequence[str], argument: str) -> np.ndarray:
        """(column,) whether it is one of these."""
        return np.any([_columns_of(name, self.columns, argument) for name in names], axis=0)

    @cached_property
    def effect_units(self) -> np.ndarray:
        """(column, drug): what turns a scaled coefficient into the user's units. Zero for a constant."""
        return np.outer((self.column_sd > 0) / self.column_scale, self.drug_scale)

    def apply(
        self,
        X: pd.DataFrame,
        Y: np.ndarray,
        censored: np.ndarray | None = None,
        tissues: pd.Series | None = None,
    ) -> Arrays:
        """Scale X, which has these columns in any order, and Y (line, drug) with its `censored` marks."""
        X = X if self.types is None else self.types.beside(X, tissues)
        design = np.ones((1 + len(self.columns), len(X)))
        values = X.to_numpy().T
        positions = X.columns.get_indexer(self.columns)
        factors = (self.column_sd > 0) / self.column_scale
        for block in _blocks(len(positions)):
            centred = values[positions[block]] - self.column_centre[block, None]
            np.multiply(centred, factors[block, None], out=design[1:][block])
        codes, n_groups = self.group_codes(X, tissues), len(self.group_columns)
        return Arrays(
            design=design,
            responses=self.scaled_responses(Y),
            groups=np.zeros_like(codes) if self.tied else codes,
            n_groups=0 if self.tied else n_groups,
            n_covariates=self.n_covariates,
            sources=None if self.column_sources is None else np.append(CONTINUOUS, self.column_sources),
            censored=censored.T if censored is not None and censored.any() else None,
            ties=np.where(codes < n_groups, codes, -1) if self.tied else None,
        )

    def group_codes(self, X: pd.DataFrame, tissues: pd.Series | None) -> np.ndarray:
        """(line,) positions among `group_columns`, or their number for a line of none."""
        n_groups = len(self.group_columns)
        if self.tissue_groups is not None and tissues is not None:
            return group_codes(self.group_columns, self.tissue_groups, tissues.reindex(X.index))
        if self.tissue_groups is not None or not n_groups:
            return np.full(len(X), n_groups, np.int64)
        indicators = X[self.group_columns].to_numpy() == 1
        return np.where(indicators.any(axis=1), indicators.argmax(axis=1), n_groups)

    def responses(self, scaled: np.ndarray) -> np.ndarray:
        """From (..., drug, line) on the model's scale to (..., line, drug) in the user's units."""
        return np.swapaxes(scaled, -1, -2) * self.drug_scale + self.drug_centre

    def log_jacobian(self, arrays: Arrays) -> np.ndarray:
        """(line,) what a log density loses when it is put in the user's units."""
        measured = ~np.isnan(arrays.responses)
        return np.log(self.drug_scale) @ (
            measured if arrays.censored is None else measured & (arrays.censored == 0)
        )


def sample_group_codes(groups: pd.DataFrame) -> np.ndarray:
    """(grouping, line) positions among each grouping's sorted labels, and -1 where the label is unknown."""
    return np.array([pd.factorize(labels.astype("string"), sort=True)[0] for _, labels in groups.items()])


def held_out_units(codes: np.ndarray, names: Iterable[Any]) -> np.ndarray:
    """(line,) codes of the lines that validation leaves out together, from `sample_group_codes`.

    They are the patients, or else the groups of the finest grouping, if there are enough to make folds.
    """
    units = np.arange(codes.shape[1])
    counts = codes.max(axis=1) + 1 + np.sum(codes < 0, axis=1)
    is_patient = np.array([name == SIMILAR or names_people([name]) for name in names])
    usable = counts >= _FEWEST_UNITS
    if (usable & is_patient).any():
        usable &= is_patient
    if usable.any():
        finest = codes[np.argmax(counts * usable)]
        units = np.unique(np.where(finest < 0, len(units) + units, finest), return_inverse=True)[1]
    return units


def _with_covariates(
    X: pd.DataFrame, covariates: Sequence[str], tissues: pd.Series | None, adjust: bool
) -> tuple[pd.DataFrame, np.ndarray, CancerTypes | None, int]:
    """X with any added types, which of its columns are covariates, the types, and their kind."""
    as_types = [name for name in covariates if tissues_named(name, tissues) is not None]
    is_covariate = np.zeros(X.shape[1], bool)
    for name in covariates:
        is_covariate |= (
            _named(name, X.columns) if name in as_types else _columns_of(name, X.columns, "covariates")
        )
    if is_covariate.all():
        raise InputError("Every column is named in covariates. Leave at least one as a feature.")
    types = None
    if tissues is not None and (adjust or as_types):
        types = CancerTypes.of(X, tissues.reindex(X.index))
    # Where the types are all the features that there are, they are what the user asks about.
    if types is None or (is_covariate | X.columns.isin(types.columns)).all():
        return X, is_covariate, None, FREE_TYPE
    free = bool(as_types) or is_covariate[X.columns.isin(types.columns)].any()
    X = types.beside(X, tissues)
    is_covariate = np.pad(is_covariate, (0, X.shape[1] - len(is_covariate))) | X.columns.isin(types.columns)
    return X, is_covariate, types, FREE_TYPE if free else POOLED_TYPE


def _take(design: np.ndarray, columns: np.ndarray, lines: np.ndarray) -> np.ndarray:
    """As `design[np.ix_(columns, lines)]`, in a third of the time."""
    taken = np.empty((len(columns), len(lines)), design.dtype)
    for block in _blocks(len(columns)):
        np.take(design[columns[block]], lines, axis=1, out=taken[block], mode="clip")
    return taken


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


def _response_scaling(Y: pd.DataFrame, centre: bool, scale: bool) -> dict[str, Any]:
    _, drug_centre, sd = _moments(Y.to_numpy(), centre)
    return {"drugs": Y.columns, "drug_centre": drug_centre, "drug_scale": np.where(scale & (sd > 0), sd, 1.0)}


def _named(name: str, columns: pd.Index) -> np.ndarray:
    """Which columns are `name` itself or the indicators `name=level` of a text column."""
    return np.array([label == name or label.startswith(f"{name}=") for label in map(str, columns)])


def _columns_of(name: str, columns: pd.Index, argument: str) -> np.ndarray:
    labels = [str(label) for label in columns]
    found = _named(name, columns)
    if not found.any():
        stems = {label.split("=")[0].lower(): label.split("=")[0] for label in labels}
        near = [repr(stems[stem]) for stem in get_close_matches(name.lower(), stems)]
        remedy = f"Did you mean {' or '.join(near)}?" if near else "Add it to the features."
        raise InputError(f"{argument} names {name!r}, which is not a column of the features. {remedy}")
    return found


def _group_columns(name: str, X: pd.DataFrame, argument: str) -> pd.Index:
    columns = X.columns[_columns_of(name, X.columns, argument)]
    if any(str(label) == name for label in columns):
        raise InputError(f"{argument}={name!r} is a column of numbers. Give a text column, such as tissue.")
    return columns
