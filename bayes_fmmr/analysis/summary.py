"""The part of a fit that the analysis needs: small enough to keep for every drug of a screen."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bayes_fmmr.analysis.evidence import Evidence, weigh
from bayes_fmmr.analysis.tasks import Features
from bayes_fmmr.data.scaling import Arrays
from bayes_fmmr.fit import Fit
from bayes_fmmr.results import clusters, effects
from bayes_fmmr.results.heterogeneity import effects_differ
from bayes_fmmr.results.prediction import evaluate_draws
from bayes_fmmr.results.record import Record, evenly, pool

KEPT_FEATURES = 40  # for each drug: those with the largest effects
_CANDIDATE_Z = 2.0  # no help from other drugs makes a call of less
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
    evidence: Evidence  # for all the screen's features

    @cached_property
    def terms(self) -> np.ndarray:
        """(layer, line): the mean of each layer's term less its average, which leaves the features' part."""
        means = self.fitted.mean(axis=0, dtype=float)
        return means - means.mean(axis=1, keepdims=True)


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
    candidates: pd.DataFrame  # its overall rows that the screen might call
    credible_sets: pd.DataFrame
    messages: list[str]
    covariates: np.ndarray | None  # as in `Record`

    @property
    def n_clusters(self) -> int:
        return self.patterns.shape[1]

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
    fitted, expected = map(np.concatenate, zip(*((b.fitted, b.expected()) for b in blocks), strict=True))
    fitted *= scaling.drug_scale[:, None]
    fitted[:, 0] += scaling.drug_centre[:, None]
    expected = scaling.responses(expected.mean(axis=0))
    noise, twins = np.sqrt(np.diag(fit.noise_covariance())), effects._twin_names(record)
    leading = _largest_effects(record)
    evidence = _evidence(record, features, arrays, leading)
    drugs = {
        drug: DrugSummary(
            features=scaling.column_positions[scaling.n_covariates + kept],
            together_with=twins[kept],
            lone=effects.rests_on_one_line(record)[kept, d],
            effects=effects.layer_draws(record, kept, joint=True)[draws, :, :, d].astype(np.float32),
            fitted=fitted[:, :, d].astype(np.float32),
            expected=expected[:, d],
            noise=float(noise[d]),
            evidence=evidence[d],
        )
        for d, (drug, kept) in enumerate(zip(scaling.drugs, leading, strict=True))
    }
    untilted = responsibilities = clusters.responsibilities(record)
    if "group_tilts" in record.variables:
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
        biomarkers=fit.biomarkers().query("called").drop(columns=["called", "rests_on"]),
        candidates=_candidates(fit, evidence),
        credible_sets=fit.credible_sets(),
        messages=fit.diagnostics().messages,
        covariates=record.covariates,
    )


def _evidence(
    record: Record, features: Features, arrays: Arrays, leading: list[np.ndarray]
) -> list[Evidence]:
    """For each drug, from the residuals about the posterior mean."""
    scaling, found = record.scaling, []
    means = {name: values.mean(axis=(0, 1), keepdims=True) for name, values in record.variables.items()}
    fitted = next(evaluate_draws(record.spec, means, arrays)).fitted[0]
    acts = np.column_stack([np.ones(fitted.shape[2]), clusters.memberships(record)])
    residuals = record.responses.to_numpy() - scaling.responses(np.einsum("ik,kdi->di", acts, fitted))
    for d, kept in enumerate(leading):
        columns = scaling.column_positions[scaling.n_covariates + kept]
        values = features.values[:, columns]
        own = acts @ effects.layer_draws(record, kept, joint=True)[..., d].mean(axis=0)
        terms = own * (values - values.mean(axis=0))
        found.append(
            weigh(features.values, features.kinds, features.tissue_codes, residuals[:, d], columns, terms)
        )
    return found


def _candidates(fit: Fit, evidence: list[Evidence]) -> pd.DataFrame:
    """Twins count once. `lone` says whether the effect rests on one line."""
    record, scaling, table = fit.record, fit.record.scaling, fit.biomarkers()
    table = table[(table["cluster"] == effects.OVERALL) & (table["effect"] != 0)]
    j, d = scaling.features.get_indexer(table["feature"]), scaling.drugs.get_indexer(table["drug"])
    z = np.array([each.z for each in evidence])[d, scaling.column_positions[scaling.n_covariates + j]]
    wanted = (record.twins.leader[j] == j) & (table["called"] | (np.abs(z) > _CANDIDATE_Z))
    table = table.assign(lone=effects.rests_on_one_line(record)[j, d])
    return table[wanted].drop(columns=["cluster", "rests_on"])


def _largest_effects(record: Record) -> list[np.ndarray]:
    """For each drug, the features with a large mean effect in any layer. Twins count once."""
    sizes = effects.effect_sizes(record)
    sizes[record.twins.leader != np.arange(len(sizes))] = 0.0
    return [
        np.argsort(-size, kind="stable")[: min(KEPT_FEATURES, np.count_nonzero(size))] for size in sizes.T
    ]
