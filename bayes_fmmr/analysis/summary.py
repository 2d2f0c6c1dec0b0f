"""The part of a fit that the analysis needs: small enough to keep for every drug of a screen."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayes_fmmr.analysis.tasks import Features
from bayes_fmmr.results import clusters, effects
from bayes_fmmr.results.fit import Fit
from bayes_fmmr.results.prediction import evaluate_draws
from bayes_fmmr.results.record import Record, evenly, pool

_KEPT_FEATURES = 60  # for each drug: those with the largest effects
_FITTED_DRAWS = 100


@dataclass(frozen=True)
class DrugSummary:
    """Layer 0 is the term that all lines share, and layer k what cluster k adds. All in the user's units."""

    features: np.ndarray  # (kept,) positions among the screen's features
    together_with: np.ndarray  # (kept,) the names of twins, whose effects are included
    effects: np.ndarray  # (draw, layer, kept)
    fitted: np.ndarray  # (some draws, layer, line): each layer's term, with its intercept, for every line
    noise: float  # the standard deviation


@dataclass(frozen=True)
class Summary:
    file_name: str
    drugs: dict[Any, DrugSummary]
    patterns: np.ndarray  # (pattern, cluster)
    pattern_names: list[str]
    screened: np.ndarray  # (line,) whether it has a response to any of these drugs
    responsibilities: np.ndarray  # (line, pattern)
    untilted: np.ndarray  # (line, pattern): the same, had the weights not known the line's tissue
    pattern_draws: np.ndarray | None  # (draw, line); None for a MAP
    stability: np.ndarray  # (cluster,) NaN for a MAP
    messages: list[str]

    @property
    def is_map(self) -> bool:
        return self.pattern_draws is None

    @property
    def memberships(self) -> np.ndarray:
        """(line, cluster)"""
        return self.responsibilities @ self.patterns

    def layer_shares(self, lines: np.ndarray) -> np.ndarray:
        """(draw, layer): the share of these lines (a mask) that each layer acts on."""
        if self.pattern_draws is None:
            shares = self.memberships[lines].mean(axis=0, keepdims=True)
        else:
            shares = self.patterns[self.pattern_draws[:, lines]].mean(axis=1)
        return np.column_stack([np.ones(len(shares)), shares])


def summarise(fit: Fit, features: Features, file_name: str) -> Summary:
    record, scaling = fit._record, fit._record.scaling
    X = pd.DataFrame(features.values, features.lines, features.columns, copy=False)
    arrays = scaling.apply(X, record.responses.to_numpy())
    draws = evenly(len(pool(record.lines.shares)), _FITTED_DRAWS)
    fitted = np.concatenate([b.fitted for b in evaluate_draws(record.spec, record.variables, arrays, draws)])
    fitted *= scaling.drug_scale[:, None]
    fitted[:, 0] += scaling.drug_centre[:, None]
    noise, twins = np.sqrt(np.diag(fit.noise_covariance())), effects._twin_names(record)
    drugs = {}
    for d, (drug, kept) in enumerate(zip(scaling.drugs, _largest_effects(record), strict=True)):
        drugs[drug] = DrugSummary(
            features=scaling.column_positions[scaling.n_covariates + kept],
            together_with=twins[kept],
            effects=effects.layer_draws(record, kept, joint=True)[..., d].copy(),
            fitted=fitted[:, :, d].copy(),
            noise=float(noise[d]),
        )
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
        pattern_draws=None if record.is_map else pool(record.lines.pattern_draws),
        stability=clusters.stability(record),
        messages=fit.diagnostics().messages,
    )


def _largest_effects(record: Record) -> list[np.ndarray]:
    """For each drug, the features with a large mean effect in any layer. Twins count once."""
    means = effects.by_block(record, lambda j: effects.layer_draws(record, j, joint=True).mean(axis=0))
    sizes = np.abs(means).max(axis=0) / effects.standard_effect(record)
    sizes[record.twins.leader != np.arange(len(sizes))] = 0.0
    return [np.argsort(-size, kind="stable")[: min(_KEPT_FEATURES, np.count_nonzero(size))] for size in sizes.T]
