"""From a fit to a decision: how well it predicts, what its background says, and which samples to choose."""

from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from bayes_fmmr.errors import InputError
from bayes_fmmr.model.specification import check_count, check_share
from bayes_fmmr.results.measured import drug_position
from bayes_fmmr.results.performance import (
    describe_borrowing,
    describe_performance,
    performance_table,
    with_held_out,
)
from bayes_fmmr.results.record import Record
from bayes_fmmr.results.rule import SelectionRule, make_rule
from bayes_fmmr.results.signature import GeneSets, ranked_features, set_table
from bayes_fmmr.system.compiled import single_threaded_blas


class Decisions:
    """Methods of `Results`. docs/new-compound.md explains them."""

    record: Record

    def performance(self, *, level: float = 0.9) -> pd.DataFrame:
        """By drug: `r2`, the R² from features alone on lines left out in turn. Nothing is refitted.

        `lower` and `upper` are its interval, which holds `level`. `tissue`, `markers`, `background` and any
        `covariates` are the shares of what is predicted, and add up to one; they are NaN unless `r2` is
        positive. `tissue_r2` is the R² of the cancer types' means alone. All are NaN for a MAP, which needs
        `bf.cross_validate`, and for a file of an earlier version that lacks the features' values.

        Args:
            level: The confidence of the interval.
        """
        check_share("level", level)
        return performance_table(self._with_held_out, level)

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
            return ranked_features(self.record)
        return set_table(self.record, gene_sets, min_genes, error_rate)

    def selection_rule(
        self,
        drug: Any,
        share: float = 0.2,
        *,
        size: int = 5,
        responds_at: float | None = None,
        level: float = 0.9,
        seed: int = 0,
    ) -> SelectionRule:
        """A short panel of features, with weights and a threshold, that selects likely responders.

        Its shares of responders are cross-validated, and each fold chooses its own panel from all features.

        Args:
            drug: A name or ID.
            share: The share of the fitted lines that the rule selects.
            size: The most features in the panel.
            responds_at: The response from which a line counts as a responder. By default the responders are
                the most sensitive `share` of the lines.
            level: The share that the intervals hold.
            seed: For the folds. The rule itself does not depend on it.
        """
        check_share("share", share)
        check_share("level", level)
        check_count("size", size)
        check_count("seed", seed, 0)
        if responds_at is not None and not (isinstance(responds_at, Real) and np.isfinite(responds_at)):
            raise InputError(f"responds_at must be a response in the screen's units, not {responds_at!r}.")
        with single_threaded_blas():
            return make_rule(
                self.record, drug_position(self.record, drug), share, size, responds_at, level, seed
            )

    def _lead(self) -> list[str]:
        """The sentences that every summary begins with."""
        return list(filter(None, [describe_performance(self.performance()), describe_borrowing(self.record)]))

    @cached_property
    def _with_held_out(self) -> Record:
        with single_threaded_blas():
            return with_held_out(self.record)
