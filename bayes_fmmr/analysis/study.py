"""A screen with the fits of its drug groups: what the three questions are asked of."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bayes_fmmr.analysis.group_fit import DrugSummary, Summary
from bayes_fmmr.data.line_sets import find_lines, type_masks
from bayes_fmmr.data.scaling import sample_group_codes
from bayes_fmmr.data.screen import Screen
from bayes_fmmr.statistics.kinds import feature_kinds
from bayes_fmmr.statistics.marginal import Stratification
from bayes_fmmr.statistics.slopes import Slopes, type_slopes

ERROR_RATE = 0.01  # the default for what is confident: below a fit's, as a screen asks many questions


@dataclass(frozen=True)
class Study:
    screen: Screen  # with the responses as measured, even if the fits saw imputed ones
    groups: dict[str, Summary]

    @cached_property
    def group_of(self) -> dict[Any, str]:
        return {drug: name for name, summary in self.groups.items() for drug in summary.drugs}

    @cached_property
    def responses(self) -> pd.DataFrame:
        """Lines x the drugs that have a fit."""
        drugs = list(self.group_of)
        return pd.DataFrame(self.screen.Y[drugs].to_numpy(), self.screen.Y.index, drugs)

    @cached_property
    def spread(self) -> dict[Any, float]:
        """Each drug's standard deviation over the lines."""
        return self.responses.std().to_dict()

    @cached_property
    def cancer_types(self) -> dict[str, np.ndarray]:
        """A mask of the lines of each."""
        return type_masks(self.screen.tissues)

    @cached_property
    def slopes(self) -> dict[Any, Slopes]:
        """For each drug, the slopes on its kept features within each cancer type. Needs tissues."""
        X = self.screen.filled.to_numpy()
        types = np.column_stack([*self.cancer_types.values()])
        found = {}
        groups = None if self.screen.sample_groups is None else sample_group_codes(self.screen.sample_groups)
        for summary in self.groups.values():
            shares = summary.layer_shares(summary.screened)
            _, covariates, patients = Stratification.of(len(X), None, groups, summary.covariates)
            for drug, fit in summary.drugs.items():
                overall = np.einsum("ak,akj->j", shares, fit.effects) / len(shares)
                y = self.responses[drug].to_numpy()
                sides = self.screen.censored[drug].to_numpy()
                found[drug] = type_slopes(X[:, fit.features], y, types, overall, sides, covariates, patients)
        return found

    @cached_property
    def kinds(self) -> np.ndarray:
        """(feature,) as `feature_kinds` gives them."""
        return feature_kinds(self.screen.filled.to_numpy(), self.type_codes)

    @cached_property
    def type_codes(self) -> np.ndarray:
        """(line,) Lines of unknown type share a code."""
        tissues = self.screen.tissues
        return np.zeros(len(self.screen.X), int) if tissues is None else pd.factorize(tissues)[0]

    @property
    def towards_resistance(self) -> int:
        """The sign of a change in the response that means resistance."""
        return -1 if self.screen.high_is_sensitive else 1

    def fit_of(self, drug: Any) -> tuple[Summary, DrugSummary]:
        summary = self.groups[self.group_of[drug]]
        return summary, summary.drugs[drug]

    def find_lines(self, wanted: Any) -> np.ndarray:
        """A mask from a cancer type, a line, or a list of either; from a boolean mask; or of all for None."""
        return find_lines(wanted, self.screen.Y.index, self.cancer_types, "analysis")


def sure_of_sign(lfsr: Any, error_rate: float = ERROR_RATE) -> np.ndarray:
    """Never for a MAP, whose lfsr is NaN. Each side gets half of the rate, as in `Fit.biomarkers`."""
    return np.asarray(lfsr) <= error_rate / 2


def called_rows(markers: pd.DataFrame) -> pd.DataFrame:
    """The biomarkers worth naming: those that a posterior is sure of, or all of a MAP's."""
    return markers[markers["confident"] | markers["lfsr"].isna()]


def stacked(tables: dict[str, pd.DataFrame], name: str, empty: pd.DataFrame | None = None) -> pd.DataFrame:
    """One table, with the keys in a first column. `empty` gives the columns if there may be no tables."""
    parts = {key: table for key, table in tables.items() if len(table)}
    if not parts:
        model = next(iter(tables.values()), empty)
        assert model is not None
        return model.head(0).reindex(columns=[name, *model.columns])
    return pd.concat(parts, names=[name]).reset_index(level=0).reset_index(drop=True)
