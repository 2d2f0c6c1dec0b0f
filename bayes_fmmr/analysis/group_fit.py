"""What an analysis keeps in memory of a group's fit: answers about a few features, and no dense draws.

The fit itself stays in its file. A screen can have 17,000 responses, so each may take only a few hundred kB.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd
from scipy.special import softmax

from bayes_fmmr.data.scaling import Arrays
from bayes_fmmr.data.screen import Screen
from bayes_fmmr.fitting.fit import Fit
from bayes_fmmr.model.patterns import pattern_labels
from bayes_fmmr.model.specification import Specification
from bayes_fmmr.results import effects
from bayes_fmmr.results.checks.criteria import effects_differ
from bayes_fmmr.results.checks.diagnostics import Diagnostics
from bayes_fmmr.results.clusters import memberships as clusters
from bayes_fmmr.results.clusters.gates import Dependency, find_dependencies, leading_gates
from bayes_fmmr.results.likelihood import Block, GatedBlock, evaluate_draws
from bayes_fmmr.results.markers.biomarkers import (
    can_be_called,
    collinear_names,
    inclusion_counts,
    overall_calls,
    shortlist,
)
from bayes_fmmr.results.markers.credible_sets import inclusion, is_clear
from bayes_fmmr.results.record import Record, evenly, pool
from bayes_fmmr.results.values import fitted_draws
from bayes_fmmr.statistics.draws import INTERVAL, summary

KEPT_FEATURES = 40  # for each drug: those with the largest effects
_LEAST_CHANCE = 0.05  # of marking a group, in its own fit: no help from other groups makes a call of less
_KEPT_DRAWS = 500
_FITTED_DRAWS = 100
_MEAN_DRAWS = 32
_EVALUATED_CELLS = 200_000  # of the features: beyond this, lines are predicted at the posterior mean alone
_SCALED: WeakKeyDictionary[Screen, tuple[Any, Arrays]] = WeakKeyDictionary()


@dataclass(frozen=True)
class DrugSummary:
    """Layer 0 is the term that all lines share, and layer k what cluster k adds. All in the user's units.

    Where clusters have no slopes of their own, all lines have the same effects. `estimates` then sums them
    up, `effects` has only their mean, as one draw of one layer, and `departures` stands for `layers`.
    """

    features: np.ndarray  # (kept,) positions among the screen's features
    together_with: np.ndarray  # (kept,) the names of collinear features, whose effects are included
    lone: np.ndarray  # (kept,) whether the effect cannot be called
    effects: np.ndarray  # (draw, layer, kept)
    estimates: np.ndarray | None  # (4, 1, kept): the mean, the ends of its interval, and the lfsr
    n_draws: int
    terms: np.ndarray  # (layer, line): the mean of each layer's term less its average
    expected: np.ndarray  # (line,) the response; for an untested line, its prediction
    noise: float  # the standard deviation
    layers: np.ndarray | None  # (some draws, layer, line): each layer's term, with its intercept
    departures: np.ndarray | None  # (few draws, line): the line's mean less `expected`, in units of `noise`

    @property
    def fitted(self) -> np.ndarray:
        """As `layers`. Without them, layer 0 holds each line's whole mean."""
        if self.departures is None:
            assert self.layers is not None
            return self.layers
        turn = np.arange(min(self.n_draws, _FITTED_DRAWS)) % len(self.departures)
        fitted = np.zeros((len(turn), *self.terms.shape), np.float32)
        fitted[:, 0] = (self.expected + self.noise * self.departures.astype(float))[turn]
        return fitted

    def in_cluster(self, cluster: int) -> np.ndarray:
        """(some draws, line): the mean response, were a line in the cluster of this number alone."""
        return self.fitted[:, [0, cluster]].sum(axis=1, dtype=float)


@dataclass(frozen=True)
class Candidates:
    """The overall effects that the screen might call. Collinear features count once."""

    chances: np.ndarray  # (screen's feature,) of marking any of the group's drugs; never zero or one
    likely: np.ndarray  # (screen's feature,) whether the fit had it among its `likely_markers`
    features: np.ndarray  # (candidate,) positions among the screen's features
    log_odds: np.ndarray  # (candidate,) where the draws cannot show them; elsewhere -inf
    together_with: np.ndarray  # (candidate,)
    effects: np.ndarray  # (draw, candidate, drug) in the user's units
    marked: np.ndarray  # (draw, candidate, drug)
    called: np.ndarray  # (candidate, drug) by the fit alone
    supported: np.ndarray  # (candidate, drug): as `can_be_called`
    carriers: np.ndarray  # (candidate, drug)


@dataclass(frozen=True)
class Summary:
    file_name: str
    spec: Specification
    run: dict[str, Any]
    diagnostics: Diagnostics
    drugs: dict[Any, DrugSummary]
    candidates: Candidates
    covariates: np.ndarray | None  # (line, covariate)
    screened: np.ndarray  # (line,) whether it has a response to any of these drugs
    responsibilities: np.ndarray  # (line, pattern)
    untilted: np.ndarray  # (line, pattern): the same, had the weights not known the line's tissue
    pattern_weights: np.ndarray  # (pattern,) the prior that `untilted` has
    pattern_draws: np.ndarray | None  # (draw, line); None for a MAP, and without clusters
    effects_differ: bool  # between the clusters, and not only their levels
    stability: np.ndarray  # (cluster,) NaN for a MAP
    dependencies: list[Dependency]
    biomarkers: pd.DataFrame  # the called rows of `Fit.biomarkers`
    tissue_levels: pd.DataFrame | None  # if the fit adjusts for them
    credible_sets: pd.DataFrame
    performance: pd.DataFrame

    @property
    def messages(self) -> list[str]:
        return self.diagnostics.messages

    @cached_property
    def patterns(self) -> np.ndarray:
        """(pattern, cluster)"""
        return self.spec.patterns

    @property
    def pattern_names(self) -> list[str]:
        return list(pattern_labels(self.patterns))

    @property
    def has_cluster_slopes(self) -> bool:
        return _has_cluster_slopes(self.spec)

    @cached_property
    def memberships(self) -> np.ndarray:
        """(line, cluster)"""
        return np.minimum(self.responsibilities @ self.patterns, 1.0)

    def layer_shares(self, lines: np.ndarray) -> np.ndarray:
        """(draw, layer): the share of these lines (a mask) that each layer of the effects acts on."""
        if not self.has_cluster_slopes:
            return np.ones((1, 1))
        if self.pattern_draws is None:
            shares = self.memberships[lines].mean(axis=0, keepdims=True)
        else:
            shares = self.patterns[self.pattern_draws[:, lines]].mean(axis=1)
        return np.column_stack([np.ones(len(shares)), shares])

    def in_pattern(self, pattern: int) -> np.ndarray:
        """(some draws, line), at the draws of `DrugSummary.fitted`. Probabilities for a MAP."""
        if self.pattern_draws is None:
            return self.responsibilities[None, :, pattern]
        return (self.pattern_draws[evenly(len(self.pattern_draws), _FITTED_DRAWS)] == pattern).astype(float)

    def line_means(self) -> list[np.ndarray]:
        """For each drug, (some draws, line): the mean response of each line in its own clusters."""
        inside = np.stack([self.in_pattern(pattern) for pattern in range(len(self.patterns))], axis=1)
        layers = np.column_stack([np.ones(len(self.patterns)), self.patterns]).T @ inside
        return [np.sum(layers * fit.fitted, axis=1).astype(np.float32) for fit in self.drugs.values()]

    def describe(self) -> dict[str, Any]:
        """Its row of the table of fits."""
        return {
            "drugs": "; ".join(map(str, self.drugs)),
            "clusters": self.spec.n_clusters,
            "stability": self.stability.min(),
            "ok": not self.messages,
            "warnings": " ".join(self.messages),
            "file": f"fits/{self.file_name}",
            "clusters_by": self.spec.clusters_by or "",
            "choice": self.run.get("reason", ""),
            "gated": self.spec.gated,
        }


def summarise(fit: Fit, screen: Screen, file_name: str) -> Summary:
    record, spec = fit.record, fit.specification
    mean = effects.at_mean(record)
    layers, expected, ungated = _evaluate(record, mean, screen)
    untilted = responsibilities = clusters.responsibilities(record)
    if spec.gated:
        untilted = ungated
    elif "group_tilts" in record.variables:
        groups = _arrays(record, screen).groups
        tilts = record.pooled("group_tilts").mean(axis=0, dtype=float)
        untilted = responsibilities / np.vstack([tilts, np.ones(tilts.shape[1])])[groups]
        untilted /= untilted.sum(axis=1, keepdims=True)
    listed = shortlist(record)
    called = fit.biomarkers().query("called") if _has_cluster_slopes(spec) else overall_calls(record, listed)
    dependencies = []
    if spec.gated:
        dependencies = find_dependencies(record, leading_gates(record), fit.cluster_effects())
    return Summary(
        file_name=file_name,
        spec=spec,
        run=record.run,
        diagnostics=fit.diagnostics(),
        drugs=_drugs(record, mean, layers, expected),
        candidates=_candidates(record, listed, called, screen.X.columns),
        covariates=record.covariates,
        screened=record.screened,
        responsibilities=responsibilities,
        untilted=untilted,
        pattern_weights=fit.pattern_weights().to_numpy(),
        pattern_draws=_pattern_draws(record),
        effects_differ=effects_differ(record),
        stability=clusters.stability(record),
        dependencies=dependencies,
        biomarkers=called.drop(columns=["called", "rests_on"], errors="ignore"),
        tissue_levels=None if record.scaling.types is None else fit.tissue_levels(),
        credible_sets=fit.credible_sets(),
        performance=fit.performance(),
    )


def _has_cluster_slopes(spec: Specification) -> bool:
    return spec.is_mixture and spec.has_cluster_slopes


def _arrays(record: Record, screen: Screen) -> Arrays:
    """The screen as the fit saw it. Most groups scale the features alike, so the last scaling is reused."""
    scaling, responses = record.scaling, record.responses.to_numpy()
    groupings = record.spec.weights_by, record.spec.clusters_by
    key = scaling.column_centre.tobytes(), scaling.column_scale.tobytes(), groupings
    known, arrays = _SCALED.get(screen, (None, None))
    if arrays is None or known != key:
        arrays = scaling.apply(screen.filled, responses, None, record.tissues)
        if screen.X.size > _EVALUATED_CELLS:
            arrays = replace(arrays, design=arrays.design.astype(np.float32))
        _SCALED[screen] = key, arrays
    censored = record.sides.T if record.sides.any() else None
    return replace(arrays, responses=scaling.scaled_responses(responses), censored=censored)


def _evaluate(record: Record, mean: Record, screen: Screen) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The layers' terms (draw, layer, drug, line), expected responses, and ungated responsibilities."""
    scaling, draws = record.scaling, record.some_draws(_KEPT_DRAWS)
    variables, draws = record.variables, draws[evenly(len(draws), _FITTED_DRAWS)]
    if screen.X.size > _EVALUATED_CELLS and not _has_cluster_slopes(record.spec):
        variables, draws = mean.variables, draws[:1]
    blocks = evaluate_draws(record.spec, variables, _arrays(record, screen), draws)
    parts = ((block.fitted, block.expected(), _without_gates(block)) for block in blocks)
    layers, expected, ungated = map(np.concatenate, zip(*parts, strict=True))
    layers *= scaling.drug_scale[:, None]
    layers[:, 0] += scaling.drug_centre[:, None]
    return layers, scaling.responses(expected.mean(axis=0)), ungated.mean(axis=0).T


def _without_gates(block: Block) -> np.ndarray:
    """(draw, pattern, line) responsibilities from the responses alone. Empty without gates."""
    if not isinstance(block, GatedBlock):
        return np.zeros((len(block.df), 0, 0))
    densities = np.stack([part.evaluation.log_density for part in block.parts], axis=1)
    return softmax(densities + np.log(block.weights + 1e-300)[..., None], axis=1)


def _pattern_draws(record: Record) -> np.ndarray | None:
    if record.is_map or not record.spec.is_mixture:
        return None
    draws = record.some_draws(_KEPT_DRAWS)
    if not record.spec.has_cluster_slopes:
        draws = draws[evenly(len(draws), _FITTED_DRAWS)]
    return pool(record.lines.pattern_draws)[draws]


def _drugs(record: Record, mean: Record, layers: np.ndarray, expected: np.ndarray) -> dict[Any, DrugSummary]:
    scaling, has_slopes = record.scaling, _has_cluster_slopes(record.spec)
    sizes = effects.effect_sizes(mean)
    sizes[record.collinear.leader != np.arange(len(sizes))] = 0.0
    noise = effects.noise_sd(record)
    is_lone = ~can_be_called(record)
    line_means = fitted_draws(record)
    line_means = line_means[evenly(len(line_means), _MEAN_DRAWS)]
    leading = [
        np.argsort(-size, kind="stable")[: min(KEPT_FEATURES, np.count_nonzero(size))] for size in sizes.T
    ]
    features = np.unique(np.concatenate(leading))
    draws = effects.layer_draws(record, features, joint=True)[record.some_draws(_KEPT_DRAWS)]
    draws = draws if has_slopes else draws.sum(axis=1, keepdims=True)
    found = {}
    for d, (drug, kept) in enumerate(zip(scaling.drugs, leading, strict=True)):
        terms = layers[:, :, d].mean(axis=0, dtype=float)
        departures = (line_means[:, :, d] - expected[:, d]) / noise[d]
        own = draws[..., d][:, :, np.searchsorted(features, kept)]
        found[drug] = DrugSummary(
            features=scaling.column_positions[scaling.n_covariates + kept],
            together_with=collinear_names(record, kept),
            lone=is_lone[kept, d],
            effects=own.astype(np.float32) if has_slopes else own.mean(axis=0, keepdims=True),
            estimates=None if has_slopes else summary(own, INTERVAL),
            n_draws=len(own),
            terms=terms - terms.mean(axis=1, keepdims=True),
            expected=expected[:, d],
            noise=float(noise[d]),
            layers=layers[:, :, d].astype(np.float32) if has_slopes else None,
            departures=None if has_slopes else departures.astype(np.float16),
        )
    return found


def _candidates(record: Record, listed: np.ndarray, calls: pd.DataFrame, labels: pd.Index) -> Candidates:
    """`listed` has the positions of the features that are worth a look, and `calls` the fit's calls."""
    scaling, leader = record.scaling, record.collinear.leader
    called = np.zeros((len(leader), len(scaling.drugs)), bool)
    calls = calls[calls["cluster"] == effects.OVERALL]
    called[scaling.features.get_indexer(calls["feature"]), scaling.drugs.get_indexer(calls["drug"])] = True
    listed = np.union1d(listed, leader[called.any(axis=1)])
    draws = effects.overall_draws(record, listed, joint=True)
    # Among few features the background can hold an effect that is clear, and that counts too.
    marked = is_clear(record, listed, draws) | inclusion(record, listed)
    for place in np.flatnonzero(np.bincount(leader)[listed] > 1):
        marked[:, place] |= inclusion(record, np.flatnonzero(leader == listed[place])).any(axis=1)
    counts = inclusion_counts(record)
    counts[listed] = marked.any(axis=2).sum(axis=0)
    is_kept = (counts[listed] >= _LEAST_CHANCE * len(draws)) | called[listed].any(axis=1)
    kept = listed[is_kept]
    columns, chances = scaling.column_positions[scaling.n_covariates :], np.zeros(len(labels))
    chances[columns] = counts
    log_odds = np.full(len(leader), -np.inf)
    if record.log_odds is not None:
        np.maximum.at(log_odds, leader, record.log_odds)
    return Candidates(
        # The draws cannot show longer odds than their number.
        chances=((chances + 0.5) / (len(draws) + 1)).astype(np.float32),
        likely=labels.astype(str).isin(record.spec.likely_markers),
        features=columns[kept],
        log_odds=np.where(counts[kept] > len(draws) / 2, log_odds[kept], -np.inf),
        together_with=collinear_names(record, kept),
        effects=draws[:, is_kept].astype(np.float32),
        marked=marked[:, is_kept],
        called=called[kept],
        supported=can_be_called(record)[kept],
        carriers=record.carriers[kept].astype(float),
    )
