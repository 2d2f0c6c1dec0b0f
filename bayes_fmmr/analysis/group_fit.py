"""The part of a fit that the analysis needs: small enough to keep for every drug of a screen."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import softmax

from bayes_fmmr.analysis.tasks import Features
from bayes_fmmr.fitting.fit import Fit
from bayes_fmmr.results import clusters, effects
from bayes_fmmr.results.credible_sets import is_clear, marks
from bayes_fmmr.results.gates import dependency_table
from bayes_fmmr.results.heterogeneity import effects_differ
from bayes_fmmr.results.prediction import Block, GatedBlock, evaluate_draws
from bayes_fmmr.results.record import Record, evenly, pool

KEPT_FEATURES = 40  # for each drug: those with the largest effects
_LEAST_CHANCE = 0.05  # of marking a group, in its own fit: no help from other groups makes a call of less
_KEPT_DRAWS, _FITTED_DRAWS = 500, 100


@dataclass(frozen=True)
class DrugSummary:
    """Layer 0 is the term that all lines share, and layer k what cluster k adds. All in the user's units."""

    features: np.ndarray  # (kept,) positions among the screen's features
    together_with: np.ndarray  # (kept,) the names of twins, whose effects are included
    lone: np.ndarray  # (kept,) whether the effect rests on one line
    effects: np.ndarray  # (draw, layer, kept)
    fitted: np.ndarray  # (some draws, layer, line): each layer's term, with its intercept, for every line
    expected: np.ndarray  # (line,) the response; for an untested line, its prediction
    noise: float  # the standard deviation

    @cached_property
    def terms(self) -> np.ndarray:
        """(layer, line): the mean of each layer's term less its average, which leaves the features' part."""
        means = self.fitted.mean(axis=0, dtype=float)
        return means - means.mean(axis=1, keepdims=True)


@dataclass(frozen=True)
class Candidates:
    """The overall effects that the screen might call. Twins count once, and in the user's units."""

    chances: np.ndarray  # (screen's feature,) of marking any of the group's drugs; never zero or one
    likely: np.ndarray  # (screen's feature,) whether the fit had it among its `likely_markers`
    features: np.ndarray  # (candidate,) positions among the screen's features
    together_with: np.ndarray  # (candidate,)
    effects: np.ndarray  # (draw, candidate, drug)
    marked: np.ndarray  # (draw, candidate, drug)
    called: np.ndarray  # (candidate, drug) by the fit alone
    supported: np.ndarray  # (candidate, drug): by tested carriers, and by more than one line
    carriers: np.ndarray  # (candidate, drug)


@dataclass(frozen=True)
class Summary:
    file_name: str
    drugs: dict[Any, DrugSummary]
    patterns: np.ndarray  # (pattern, cluster)
    pattern_names: list[str]
    screened: np.ndarray  # (line,) whether it has a response to any of these drugs
    responsibilities: np.ndarray  # (line, pattern)
    untilted: np.ndarray  # (line, pattern): the same, had the weights not known the line's tissue
    pattern_weights: np.ndarray  # (pattern,) the prior that `untilted` has
    tied: bool  # whether whole groups of lines share their pattern
    effects_differ: bool  # between the clusters, and not only their levels
    pattern_draws: np.ndarray | None  # (draw, line); None for a MAP
    clusters_by: str | None
    choice: str  # why it has this many clusters, if the data chose
    stability: np.ndarray  # (cluster,) NaN for a MAP
    biomarkers: pd.DataFrame  # the called rows of `Fit.biomarkers`
    candidates: Candidates
    tissue_levels: pd.DataFrame | None  # if the fit adjusts for them
    credible_sets: pd.DataFrame
    performance: pd.DataFrame
    dependencies: pd.DataFrame  # its gated clusters
    messages: list[str]
    covariates: np.ndarray | None  # as in `Record`

    @property
    def n_clusters(self) -> int:
        return self.patterns.shape[1]

    @property
    def gated(self) -> bool:
        """Only then can a line be in no cluster, which is the first pattern."""
        return not self.patterns[0].any()

    @cached_property
    def memberships(self) -> np.ndarray:
        """(line, cluster)"""
        return np.minimum(self.responsibilities @ self.patterns, 1.0)

    def least_stability(self, members: Any) -> float:
        """Of these clusters (positions or a mask). NaN for a MAP."""
        return float(self.stability[members].min())

    def layer_shares(self, lines: np.ndarray) -> np.ndarray:
        """(draw, layer): the share of these lines (a mask) that each layer acts on."""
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


def summarise(fit: Fit, features: Features, file_name: str) -> Summary:
    record, scaling = fit.record, fit.record.scaling
    draws = evenly(len(pool(record.lines.shares)), _KEPT_DRAWS)
    arrays = scaling.apply(features.frame, record.responses.to_numpy(), record.censored, record.tissues)
    blocks = evaluate_draws(record.spec, record.variables, arrays, draws[evenly(len(draws), _FITTED_DRAWS)])
    parts = ((block.fitted, block.expected(), _without_gates(block)) for block in blocks)
    fitted, expected, ungated = map(np.concatenate, zip(*parts, strict=True))
    fitted *= scaling.drug_scale[:, None]
    fitted[:, 0] += scaling.drug_centre[:, None]
    expected = scaling.responses(expected.mean(axis=0))
    noise, twins = np.sqrt(np.diag(fit.noise_covariance())), effects.twin_names(record)
    leading = _largest_effects(record)
    drugs = {
        drug: DrugSummary(
            features=scaling.column_positions[scaling.n_covariates + kept],
            together_with=twins[kept],
            lone=effects.rests_on_one_line(record)[kept, d],
            effects=effects.layer_draws(record, kept, joint=True)[draws, :, :, d].astype(np.float32),
            fitted=fitted[:, :, d].astype(np.float32),
            expected=expected[:, d],
            noise=float(noise[d]),
        )
        for d, (drug, kept) in enumerate(zip(scaling.drugs, leading, strict=True))
    }
    untilted = responsibilities = clusters.responsibilities(record)
    if record.spec.gated:
        untilted = ungated.mean(axis=0).T
    elif "group_tilts" in record.variables:
        tilts = record.pooled("group_tilts").mean(axis=0, dtype=float)
        untilted = responsibilities / np.vstack([tilts, np.ones(tilts.shape[1])])[arrays.groups]
        untilted /= untilted.sum(axis=1, keepdims=True)
    return Summary(
        file_name=file_name,
        drugs=drugs,
        patterns=record.spec.patterns,
        pattern_names=record.pattern_names.tolist(),
        screened=record.screened,
        responsibilities=responsibilities,
        untilted=untilted,
        tied=record.spec.clusters_by is not None,
        effects_differ=effects_differ(record),
        pattern_weights=fit.pattern_weights().to_numpy(),
        pattern_draws=None if record.is_map else pool(record.lines.pattern_draws)[draws],
        clusters_by=record.spec.clusters_by,
        choice=record.run.get("reason", ""),
        stability=clusters.stability(record),
        biomarkers=_called(fit).drop(columns=["called", "rests_on"]),
        candidates=_candidates(fit, features.columns),
        tissue_levels=None if scaling.types is None else fit.tissue_levels(),
        credible_sets=fit.credible_sets(),
        performance=fit.performance(),
        dependencies=dependency_table(record, fit.gates(), fit.cluster_effects()),
        messages=fit.diagnostics().messages,
        covariates=record.covariates,
    )


def _called(fit: Fit) -> pd.DataFrame:
    """Within clusters that have no slopes of their own, the effects only repeat the shared ones."""
    table = fit.biomarkers().query("called")
    return table if fit.specification.has_cluster_slopes else table[table["cluster"] == effects.OVERALL]


def _without_gates(block: Block) -> np.ndarray:
    """(draw, pattern, line) responsibilities from the responses alone. Empty without gates."""
    if not isinstance(block, GatedBlock):
        return np.zeros((len(block.df), 0, 0))
    densities = np.stack([part.evaluation.log_density for part in block.parts], axis=1)
    return softmax(densities + np.log(block.weights + 1e-300)[..., None], axis=1)


def _candidates(fit: Fit, labels: pd.Index) -> Candidates:
    record, scaling, leader = fit.record, fit.record.scaling, fit.record.twins.leader

    def marked(features: np.ndarray) -> np.ndarray:
        """Among few features the background can hold an effect that is clear, and that counts too."""
        found = is_clear(record, features, effects.effect_draws(record, features, joint=True)[:, 0])
        for place in np.flatnonzero(
            (np.bincount(leader)[leader[features]] > 1) & (leader[features] == features)
        ):
            found[:, place] |= marks(record, np.flatnonzero(leader == features[place])).any(axis=1)
        return (found | marks(record, features)) & (leader[features] == features)[:, None]

    counts = effects.by_block(record, lambda j: marked(j).any(axis=2, keepdims=True).sum(axis=0))[:, 0]
    n_draws, called = len(pool(record.lines.shares)), np.zeros((len(leader), len(scaling.drugs)), bool)
    rows = fit.biomarkers().query(f"called and cluster == '{effects.OVERALL}'")
    called[scaling.features.get_indexer(rows["feature"]), scaling.drugs.get_indexer(rows["drug"])] = True
    kept = np.flatnonzero(
        (leader == np.arange(len(leader))) & ((counts >= _LEAST_CHANCE * n_draws) | called.any(axis=1))
    )
    columns, chances = scaling.column_positions[scaling.n_covariates :], np.zeros(len(labels))
    chances[columns] = counts
    assert record.carriers is not None
    return Candidates(
        chances=(chances + 0.5) / (n_draws + 1),  # the draws cannot show longer odds than their number
        likely=labels.astype(str).isin(record.spec.likely_markers),
        features=columns[kept],
        together_with=effects.twin_names(record)[kept],
        effects=effects.effect_draws(record, kept, joint=True)[:, 0].astype(np.float32),
        marked=marked(kept),
        called=called[kept],
        supported=~(effects.rests_on_one_line(record) | effects.never_compared(record))[kept],
        carriers=record.carriers[kept].astype(float),
    )


def _largest_effects(record: Record) -> list[np.ndarray]:
    """For each drug, the features with a large mean effect in any layer. Twins count once."""
    sizes = effects.effect_sizes(record)
    sizes[record.twins.leader != np.arange(len(sizes))] = 0.0
    return [
        np.argsort(-size, kind="stable")[: min(KEPT_FEATURES, np.count_nonzero(size))] for size in sizes.T
    ]
