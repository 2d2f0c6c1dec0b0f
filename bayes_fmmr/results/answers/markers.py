"""What marks the response: features and cancer types."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayes_fmmr.data.account import listing, suggestion
from bayes_fmmr.data.labels import positions
from bayes_fmmr.errors import InputError
from bayes_fmmr.model.specification import check_count, check_share
from bayes_fmmr.results import effects
from bayes_fmmr.results.answers.base import Question
from bayes_fmmr.results.markers import signature
from bayes_fmmr.results.markers.associations import association_table
from bayes_fmmr.results.markers.credible_sets import marker_probabilities, set_table
from bayes_fmmr.results.markers.signature import GeneSets
from bayes_fmmr.results.markers.tissues import level_table, tissue_table


class Markers(Question):
    def coefficients(self) -> xr.DataArray:
        """(cluster, feature, drug) mean effects in a line of one cluster alone, shared effects included."""
        record = self.record
        scaling = record.scaling
        means = effects.by_block(record, lambda j: effects.effect_draws(record, j)[:, 1:].mean(axis=0))
        # Indicators of cancer types stay where the user had them, so that these still match the columns of X.
        covariates = (
            self.shared_coefficients().to_numpy()[None, : scaling.n_covariates].repeat(len(means), axis=0)
        )
        shown = scaling.given[(scaling.given >= scaling.n_covariates) | scaling.is_pooled[scaling.given]]
        means = np.concatenate([covariates, means], axis=1)[:, shown]
        return self._labelled(means, cluster=record.clusters, feature=scaling.columns[shown])

    def shared_coefficients(self) -> pd.DataFrame:
        """Covariates and features x drugs: the effects in every line, counted once where clusters overlap."""
        record, scaling = self.record, self.record.scaling
        means = np.zeros(scaling.effect_units.shape)
        for name, rows in zip(
            ("covariate_effects", "shared_coefficients"), np.split(means, [scaling.n_covariates]), strict=True
        ):
            if name in record.variables:
                rows[...] = record.pooled(name).mean(axis=0)
        return pd.DataFrame(means * scaling.effect_units, scaling.columns, scaling.drugs)

    def biomarkers(self, *, level: float = 0.9, error_rate: float = 0.05) -> pd.DataFrame:
        """A row for each cluster (and "overall"), feature and drug, the called ones first.

        `lower` and `upper` hold `level` of the posterior, `lfsr` is the probability that the sign is wrong,
        and `called` keeps the expected share of wrong signs under `error_rate`. Nothing is called in an
        unstable cluster or without a tested carrier, nor is an effect that a single line accounts for:
        `rests_on` then names the line. A feature that has twins, named in `together_with`, is given their
        joint effect. `carriers` counts the screened lines that have a 0/1 feature. For a MAP, `called` means
        non-zero and the uncertainty is NaN.

        Args:
            level: The share of the posterior that an interval holds.
            error_rate: The most that the expected share of wrong signs among the calls may be.
        """
        check_share("level", level)
        check_share("error_rate", error_rate)
        if (level, error_rate) not in self._tables:
            self._tables[level, error_rate] = effects.biomarker_table(self.record, level, error_rate)
        return self._tables[level, error_rate].copy()

    def associations(self, *, error_rate: float = 0.05) -> pd.DataFrame:
        """A row for each feature and drug: the plain regression on that feature alone, within cancer types.

        `slope`, `p_value` and `q_value` (Benjamini and Hochberg's, within the drug) stand beside the
        posterior's `effect`, `lfsr`, marker `probability` and `called`. Where a significant association is
        not called, `accounted_for_by` names the marker that explains it, or gives another reason. A feature
        with fewer than three carriers has no test, and a compact file lacks the values that it takes.

        Args:
            error_rate: Of the calls, and the q value that counts as significant.
        """
        verdicts = self.biomarkers(error_rate=error_rate).query(f"cluster == '{effects.OVERALL}'")
        probabilities = self.marker_probabilities().unstack().rename("probability")
        verdicts = verdicts.join(probabilities, on=["drug", "feature"])
        return association_table(self._with_held_out, verdicts, error_rate)

    def credible_sets(self, *, coverage: float = 0.95) -> pd.DataFrame:
        """Sets of correlated features that each hold a marker of a drug with probability `coverage`.

        A row stands for one feature of one set. `probability` is that this feature is a marker, and `effect`
        its overall effect if it is. A set can be sure where none of its features is. A MAP has no sets.

        Args:
            coverage: The least probability that a set holds a marker.
        """
        check_share("coverage", coverage)
        if coverage not in self._tables:
            self._tables[coverage] = set_table(self.record, coverage)
        return self._tables[coverage].copy()

    def marker_probabilities(self) -> pd.DataFrame:
        """Features x drugs: the probability of being a marker of that drug, in any cluster. NaN for a MAP.

        A shrinkage prior has no indicators, and gives that of an overall effect above two standard errors.
        """
        scaling = self.record.scaling
        return pd.DataFrame(marker_probabilities(self.record), scaling.features, scaling.drugs)

    def tissue_effects(
        self, features: Iterable[Any] | None = None, *, level: float = 0.9, error_rate: float = 0.05
    ) -> pd.DataFrame:
        """Each cancer type's own effect, partially pooled, by default for the called features.

        A row stands for a feature, a drug and a type among whose lines the feature varies. `difference` is
        the effect less that in the other types. `specific` marks an effect that is surely stronger than
        theirs, and `weaker` one that is surely weaker.
        It is a regression within the types, so it needs neither clusters nor a posterior.
        Of features that are `together_with` each other, the default lists three.

        Args:
            features: Their names.
            level: The share of the posterior that an interval holds.
            error_rate: The chance of any false `specific`, and of any false `weaker`.
        """
        check_share("level", level)
        check_share("error_rate", error_rate)
        return tissue_table(self.record, self.biomarkers().query("called"), features, level, error_rate)

    def tissue_levels(self, *, level: float = 0.9, error_rate: float = 0.05) -> pd.DataFrame:
        """A row for each cancer type and drug: how its lines respond, beside the average line.

        `effect` is what the type adds with the features held fixed, and has an interval that holds `level`
        and a call at `error_rate`, as in `biomarkers`. `measured` is the plain difference of the means.

        Args:
            level: The share of the posterior that an interval holds.
            error_rate: The most that the expected share of wrong signs among the calls may be.
        """
        check_share("level", level)
        check_share("error_rate", error_rate)
        return level_table(self.record, level, error_rate)

    def line_effects(self, features: Iterable[Any] | None = None) -> xr.DataArray:
        """(line, feature, drug): each line's own mean effects, by default for the called features.

        Args:
            features: Their names.
        """
        labels = self.record.scaling.features
        if features is None:
            features = self.biomarkers().query("called")["feature"].unique()
        wanted = pd.Index([features] if isinstance(features, str) else list(features))
        found = positions(wanted, labels)
        if (found < 0).any():
            unknown = wanted[found < 0]
            raise InputError(f"The fit has no feature {listing(unknown)}. {suggestion(unknown[0], labels)}")
        values = effects.line_effects(self.record, found)
        return self._labelled(values, line=self.record.responses.index, feature=labels[found])

    def signature(
        self, gene_sets: GeneSets | None = None, *, min_genes: int = 5, error_rate: float = 0.05
    ) -> pd.DataFrame:
        """For each drug, the features ranked by their mean effect; or with `gene_sets`, a test of each set.

        The ranks run through the markers into the background, and make no claim for any one feature.

        Args:
            gene_sets: A GMT file, or a dict of lists of genes, which match the features in any letter case.
                A set's `z` asks whether its genes' effects lean one way more than those of any genes would,
                within cancer types and allowing for their correlation.
            min_genes: A set with fewer genes among the features is left out, with a warning.
            error_rate: The expected share of false sets among the `confident` ones, over all drugs.
        """
        check_count("min_genes", min_genes)
        check_share("error_rate", error_rate)
        if gene_sets is None:
            return signature.ranked_features(self.record)
        return signature.set_table(self.record, gene_sets, min_genes, error_rate)
