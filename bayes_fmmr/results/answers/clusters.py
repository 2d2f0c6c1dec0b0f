"""Which lines are in which cluster, and what sets the clusters apart."""

from typing import Any

import numpy as np
import pandas as pd

from bayes_fmmr.errors import InputError
from bayes_fmmr.model.specification import check_share
from bayes_fmmr.results import effects
from bayes_fmmr.results.answers.base import Question
from bayes_fmmr.results.clusters import gates
from bayes_fmmr.results.clusters import memberships as clusters
from bayes_fmmr.results.clusters.members import LIKELY, members_table
from bayes_fmmr.results.predictions.new_lines import new_lines
from bayes_fmmr.results.record import pool


class Clusters(Question):
    def pattern_weights(self) -> pd.Series:
        """The share of lines expected in each overlap pattern."""
        weights = self.record.pooled("pattern_weights").mean(axis=0)
        return pd.Series(weights, self.record.pattern_names, name="weight")

    def memberships(self) -> pd.DataFrame:
        """Lines x clusters: the probability of belonging to each. With overlap, a row may exceed one."""
        return pd.DataFrame(
            clusters.memberships(self.record), self.record.responses.index, self.record.clusters
        )

    def members(self, cluster: Any, *, min_probability: float = LIKELY) -> pd.DataFrame:
        """A cluster's lines, the likeliest first: name, tissue, probability, gate features and responses.

        Args:
            cluster: Its number.
            min_probability: The least probability of belonging at which a line is listed.
        """
        return members_table(self.record, cluster, min_probability)

    def patterns(self) -> pd.DataFrame:
        """Lines x overlap patterns ("1", "2", "1+2", ...): probabilities that sum to one."""
        record = self.record
        return pd.DataFrame(clusters.responsibilities(record), record.responses.index, record.pattern_names)

    def group_patterns(self) -> pd.DataFrame:
        """For `clusters_by`, groups x overlap patterns: probabilities that sum to one."""
        record, name = self.record, self.record.spec.clusters_by
        if name is None:
            raise InputError(
                "This fit clusters single lines. Use patterns(), or fit with clusters_by='tissue'."
            )
        groups = pd.Index(
            [str(column)[len(name) + 1 :] for column in record.scaling.group_columns], name=name
        )
        return pd.DataFrame(record.pooled("group_patterns").mean(axis=0), groups, record.pattern_names)

    def co_membership(self) -> pd.DataFrame:
        """Lines x lines: the probability of sharing a cluster."""
        lines = self.record.responses.index
        return pd.DataFrame(clusters.co_membership(self.record), lines, lines)

    def stability(self) -> pd.Series:
        """How well the chains agree on each cluster's lines, from 0 to 1. NaN for a MAP."""
        return pd.Series(clusters.stability(self.record), self.record.clusters, name="stability")

    def gates(self, *, level: float = 0.9, error_rate: float = 0.05) -> pd.DataFrame:
        """A row for each gated cluster and feature, the called ones first. Without gates it has none.

        `effect` is what a unit of the feature adds to the gate's probit score, so a positive one opens it.
        `binary` marks a 0/1 feature. The other columns are as in `biomarkers`.

        Args:
            level: The share of the posterior that an interval holds.
            error_rate: The most that the expected share of wrong signs among the calls may be.
        """
        check_share("level", level)
        check_share("error_rate", error_rate)
        if (key := ("gates", level, error_rate)) not in self._tables:
            self._tables[key] = gates.gate_table(self.record, level, error_rate)
        return self._tables[key].copy()

    def cluster_effects(self, *, level: float = 0.9, error_rate: float = 0.05) -> pd.DataFrame:
        """A row for each cluster and drug: what membership adds to the response of the average line.

        The columns are as in `biomarkers`. A single regression has no rows.

        Args:
            level: The share of the posterior that an interval holds.
            error_rate: The most that the expected share of wrong signs among the calls may be.
        """
        check_share("level", level)
        check_share("error_rate", error_rate)
        return gates.cluster_effect_table(self.record, level, error_rate)

    def predict_memberships(self, X: Any, Y: Any = None) -> pd.DataFrame:
        """Lines x clusters: the probability of belonging to each, given features X and any responses Y.

        Without gates, features alone say nothing, and every line gets the clusters' shares.

        Args:
            X: The new lines' features.
            Y: Their responses so far, with NaN for the others.
        """
        record, new = self.record, new_lines(self.record, X, Y, keep_censored=True)
        draws = np.arange(len(pool(record.lines.shares)))
        blocks = new.evaluate(record, draws, np.random.default_rng(0))
        total = np.sum([block.evaluation.responsibilities.sum(axis=0) for block in blocks], axis=0)
        return pd.DataFrame(
            np.minimum(total.T @ record.spec.patterns / len(draws), 1.0), new.labels, record.clusters
        )

    def differences(self, *, level: float = 0.9) -> pd.DataFrame:
        """For each two clusters, each effect's difference and the probability that it is not negligible.

        Args:
            level: The share of the posterior that an interval holds.
        """
        check_share("level", level)
        return effects.difference_table(self.record, level)
