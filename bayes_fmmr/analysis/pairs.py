"""Pairs of drugs in a whole screen. The groups are fitted apart, and their residuals are joined here."""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bayes_fmmr.analysis.group_fit import Summary
from bayes_fmmr.analysis.study import Study, stacked, trusted
from bayes_fmmr.results.pairs.answers import PairAnswers, with_clusters
from bayes_fmmr.results.pairs.measured import Measured
from bayes_fmmr.results.pairs.single_agents import SingleAgents

ALL_LINES = "all lines"
_LISTED = 100  # pairs for each cancer type, in the table that is written


class AnalysisPairs(PairAnswers):
    _study: Study
    _markers: Any
    fit: Any

    @cached_property
    def _measured(self) -> Measured:
        responses, screen = self._study.responses, self._study.screen
        sides = screen.censored[responses.columns].to_numpy()
        return Measured(responses, sides, screen.high_is_sensitive, screen.tissues, screen.drug_info)

    @cached_property
    def _singles(self) -> SingleAgents:
        groups = self._study.groups.values()
        fitted = [each for summary in groups for each in _fitted(summary)]
        turn = np.arange(max(map(len, fitted)))
        is_map = any(summary.pattern_draws is None for summary in groups)
        return SingleAgents.of(
            self._measured, np.stack([each[turn % len(each)] for each in fitted], 2), is_map
        )

    def _fitted_at(self, X: Any, drugs: pd.Index) -> tuple[pd.Index, list[np.ndarray]]:
        found = [self.fit(self._study.group_of[drug])._fitted_at(X, pd.Index([drug])) for drug in drugs]
        return found[0][0], [means for _, (means,) in found]

    def _markers_of(self, drugs: pd.Index) -> tuple[pd.DataFrame, pd.DataFrame]:
        study, calls = self._study, trusted(self._markers)
        groups = dict.fromkeys(study.group_of[drug] for drug in drugs)
        memberships = {f" of group {name}": study.groups[name].memberships for name in groups}
        return with_clusters(calls[calls["drug"].isin(drugs)], study.screen.filled, memberships)

    @cached_property
    def _best_pairs(self) -> pd.DataFrame:
        """The leading pairs of all lines and of each cancer type. A column named as untreated is used."""
        untreated = self._measured.untreated
        if len(self._measured.singles) < 2:
            return pd.DataFrame(columns=["cancer_type", "drug", "partner"])
        sets = {ALL_LINES: None, **self._study.cancer_types}
        return stacked(
            {name: self.pairs(m, untreated).head(_LISTED) for name, m in sets.items()}, "cancer_type"
        )


def _fitted(summary: Summary) -> list[np.ndarray]:
    """For each drug, (draw, line) the mean response of each line in its own clusters."""
    inside = np.stack([summary.in_pattern(pattern) for pattern in range(len(summary.patterns))], axis=2)
    layers = inside @ np.column_stack([np.ones(len(summary.patterns)), summary.patterns])
    return [np.einsum("aik,aki->ai", layers, fit.fitted).astype(np.float32) for fit in summary.drugs.values()]
