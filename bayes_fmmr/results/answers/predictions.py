"""How well one fit predicts, its predictive distribution, and a rule for choosing samples."""

from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import logsumexp

from bayes_fmmr.data.screen import Screen
from bayes_fmmr.errors import InputError
from bayes_fmmr.model.specification import check_count, check_share
from bayes_fmmr.results.answers.base import Question
from bayes_fmmr.results.checks.performance import performance_table
from bayes_fmmr.results.predictions.new_lines import new_lines
from bayes_fmmr.results.predictions.predictive import predictive_draws
from bayes_fmmr.results.predictions.rule import SelectionRule, make_rule
from bayes_fmmr.results.record import pool
from bayes_fmmr.results.values import drug_position
from bayes_fmmr.system.compiled import single_threaded_blas


class Predictions(Question):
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

    def predict_draws(
        self, X: Any, Y: Any = None, *, draws: int = 2000, seed: int | None = 0
    ) -> xr.DataArray:
        """(draw, line, drug): responses with their noise, from which intervals and probabilities are read.

        They spread as the held-out errors of the fitted lines with the nearest predictions do. A MAP has no
        such errors: it takes the model's noise, and leaves out doubt about the effects.

        Args:
            X: The new lines' features.
            Y: Their responses so far, with NaN for the others.
            draws: How many to give.
            seed: The same seed gives the same result. None draws one.
        """
        check_count("draws", draws)
        new = new_lines(self.record, X, Y)
        responses = predictive_draws(self._with_held_out, new, draws, seed)
        return self._labelled(responses, draw=pd.RangeIndex(draws), line=new.labels)

    def log_density(self, X: Any, Y: Any = None) -> pd.Series:
        """One joint log density for each line's measured responses, averaged over the posterior.

        Args:
            X: The lines' features, or a `Screen`.
            Y: Their responses.
        """
        if Y is None and not isinstance(X, Screen):
            raise InputError("log_density needs the responses. Pass X and Y, or a Screen.")
        record, new = self.record, new_lines(self.record, X, X.Y if Y is None else Y, keep_censored=True)
        lines, arrays = new.labels, new.arrays
        blocks = new.evaluate(record, np.arange(len(pool(record.lines.shares))), np.random.default_rng(0))
        each = np.concatenate([block.evaluation.log_density for block in blocks])
        values = logsumexp(each, axis=0) - np.log(len(each)) - record.scaling.log_jacobian(arrays)
        return pd.Series(values, lines, name="log_density")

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
