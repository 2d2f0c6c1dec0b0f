"""Everything that a fit holds. Each summary is a function of it, and a saved fit is a copy of it."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bayes_fmmr.data.scaling import Scaling, held_out_units
from bayes_fmmr.model.outputs import Optimisation
from bayes_fmmr.model.parameters import Variables, add_absent_slopes
from bayes_fmmr.model.patterns import pattern_labels
from bayes_fmmr.model.specification import Specification
from bayes_fmmr.statistics.marginal import Stratification


@dataclass(frozen=True)
class LineResults:
    """What the draws say of the fitted lines, kept so that a fit needs no copy of the features."""

    responsibilities: np.ndarray  # (part, line, pattern): means over each chain, or the halves of a lone one
    pattern_draws: np.ndarray  # (chain, draw, line): a pattern drawn for each line
    shares: np.ndarray  # (chain, draw, cluster): the mean membership
    log_likelihood: np.ndarray  # (chain, draw, line), in the user's units
    replicates: np.ndarray  # (chain, draw, line, drug): responses simulated from a few evenly spaced draws
    simulated: np.ndarray | None = None  # the same from every draw; not in compact files, or in format 1


@dataclass(frozen=True)
class CollinearGroups:
    """Collinear features: so nearly identical that the data cannot share an effect out among them."""

    leader: np.ndarray  # (feature,) the position of the group's first feature; its own if it is alone
    slope: np.ndarray  # (feature,) its change for a unit of the leader, in the user's units


@dataclass(frozen=True)
class KeptFeatures:
    """The values of the features with the largest effects, or of all if they are few."""

    positions: np.ndarray  # (kept,) among the features, from the largest effect
    values: np.ndarray  # (line, kept) in the user's units, in single precision


@dataclass(frozen=True)
class Borrowed:
    """A reference screen's drugs at the fitted lines, as standard scores."""

    measured: np.ndarray  # (line, reference drug); as `predicted` where there is no measurement
    predicted: np.ndarray  # (line, reference drug) from the line's features, without its own responses
    lent: np.ndarray  # (drug,) whether it was like enough to borrow
    nearest: pd.DataFrame  # the first rows of `similar_drugs` for each drug


@dataclass(frozen=True)
class Record:
    spec: Specification
    scaling: Scaling
    responses: pd.DataFrame
    account: tuple[str, ...]
    high_is_sensitive: bool
    tissues: pd.Series | None
    drug_info: pd.DataFrame | None
    run: dict[str, Any]  # the engine, its arguments and the seed
    versions: dict[str, str]
    variables: Variables  # (chain, draw, ...) on the model's scale; a MAP is one draw
    lines: LineResults
    collinear: CollinearGroups
    carriers: np.ndarray  # (feature, drug) screened lines with a 1; NaN unless it is 0/1
    optimisation: Optimisation | None = None
    sample_stats: Variables = field(default_factory=dict)
    extras: Any = None  # an xarray.Dataset of the variables that a user added to the PyMC model
    choice: pd.DataFrame | None = None  # the table of `select_k`, if that chose this fit
    lone_lines: np.ndarray | None = None  # (feature, drug) the line that an effect rests on; not for a MAP
    kept: KeptFeatures | None = None  # None in files of format 1
    values: np.ndarray | None = None  # (feature, line) bytes, if `kept` lacks some; see results/values.py
    held_out: np.ndarray | None = None  # (part, drug, line), where it cannot be worked out from the values
    # (feature,) of being a marker or a gate, where they are longer than draws can show; elsewhere -inf
    log_odds: np.ndarray | None = None
    borrowed: Borrowed | None = None  # what a reference screen gave
    censored: np.ndarray | None = None  # (line, drug): +1 above the response, -1 below it; None if none is
    ties: np.ndarray | None = None  # (line,) positions among the groups of `clusters_by`; -1 for none
    gains: np.ndarray | None = None  # (line,) log density over clusters that differ only in level
    covariates: np.ndarray | None = None  # (line, covariate) in the user's units, without the cancer types
    marks: np.ndarray | None = None  # (mark, 3): the sample, feature and drug of each; only under that prior
    fitted: np.ndarray | None = None  # (few draws, line, drug) as results/values.py packs them
    sample_groups: np.ndarray | None = None  # (grouping, line) codes; see `sample_group_codes`
    line_names: pd.Series | None = None  # this and the next three are the screen's
    nouns: tuple[str, str] = ("line", "drug")
    bounds: tuple[float, float] | None = None
    curves: pd.DataFrame | None = None

    @property
    def is_map(self) -> bool:
        return self.optimisation is not None

    @property
    def clusters(self) -> pd.Index:
        return pd.Index([str(k + 1) for k in range(self.spec.n_clusters)], name="cluster")

    @property
    def pattern_names(self) -> pd.Index:
        return pd.Index(pattern_labels(self.spec.patterns), name="pattern")

    @property
    def features(self) -> pd.Index:
        return self.scaling.features

    @property
    def positions(self) -> np.ndarray:
        """Of all the features."""
        return np.arange(len(self.features))

    @property
    def feature_sd(self) -> np.ndarray:
        return self.scaling.column_sd[self.scaling.n_covariates :]

    @property
    def feature_units(self) -> np.ndarray:
        """(feature, drug): what turns a coefficient into the user's units."""
        return self.scaling.effect_units[self.scaling.n_covariates :]

    @property
    def drugs(self) -> pd.Index:
        return self.scaling.drugs

    @cached_property
    def tested(self) -> np.ndarray:
        """(line, drug) whether there is a response."""
        return ~np.isnan(self.responses.to_numpy())

    @property
    def screened(self) -> np.ndarray:
        """(line,) whether a line has any response."""
        return self.tested.any(axis=1)

    @property
    def sides(self) -> np.ndarray:
        """`censored`, with zeros in place of None."""
        return np.zeros(self.responses.shape, np.int8) if self.censored is None else self.censored

    @property
    def sign(self) -> int:
        """Of a change in the response that means sensitivity."""
        return 1 if self.high_is_sensitive else -1

    @cached_property
    def strata(self) -> Stratification:
        """The cancer types, covariates, batches and patients that a second regression allows for."""
        return Stratification.of(len(self.responses), self.tissues, self.sample_groups, self.covariates)

    @cached_property
    def units(self) -> np.ndarray:
        """(line,) codes of the lines that are held out together, such as one patient's samples."""
        if self.sample_groups is None:
            return np.arange(len(self.responses))
        return held_out_units(self.sample_groups, self.scaling.sample_groups)

    @property
    def n_draws(self) -> int:
        """In all chains together."""
        return len(pool(self.lines.shares))

    @property
    def free_variables(self) -> Variables:
        """Without the zeros that stand for the slopes of clusters that have none."""
        has_slopes = self.spec.has_cluster_slopes
        return {
            name: values for name, values in self.variables.items() if has_slopes or name != "coefficients"
        }

    def pooled(self, name: str) -> np.ndarray:
        """A variable with chains and draws on one axis."""
        return pool(self.variables[name])

    def mean(self, name: str) -> np.ndarray:
        return self.pooled(name).mean(axis=0, dtype=float)

    def some_draws(self, count: int) -> np.ndarray:
        """At most so many evenly spaced positions among the pooled draws."""
        return evenly(self.n_draws, count)

    def with_draws(self, choose: Callable[[np.ndarray], np.ndarray]) -> "Record":
        """The record whose variables and shares have one chain, which `choose` makes of the pooled draws."""
        variables = {name: choose(pool(values))[None] for name, values in self.free_variables.items()}
        add_absent_slopes(variables, self.spec)
        lines = replace(self.lines, shares=choose(pool(self.lines.shares))[None])
        return replace(self, variables=variables, lines=lines)

    def marked(self, features: np.ndarray) -> np.ndarray:
        """(sample, feature, drug): whether each of these distinct features is a marker, in any layer."""
        assert self.marks is not None
        samples, feature, drugs = self.marks.T
        found = np.zeros((self.n_draws, len(features), len(self.drugs)), bool)
        places = pd.Index(features).get_indexer(feature)
        found[samples[places >= 0], places[places >= 0], drugs[places >= 0]] = True
        return found


def pool(values: np.ndarray) -> np.ndarray:
    return values.reshape(-1, *values.shape[2:])


def evenly(total: int, wanted: int) -> np.ndarray:
    """At most `wanted` evenly spaced positions among `total`."""
    return np.arange(min(total, wanted)) * total // min(total, wanted)
