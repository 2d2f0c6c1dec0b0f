"""A group's fit as the screen sees it, so that the fit's page can tell the screen's calls."""

from dataclasses import dataclass
from typing import Any

import pandas as pd

from bayes_fmmr.analysis.group_fit import Summary
from bayes_fmmr.results.answers import Results
from bayes_fmmr.results.checks.diagnostics import Diagnostics
from bayes_fmmr.results.markers.tissues import tissue_rows
from bayes_fmmr.statistics.draws import CALL_ERROR_RATE, INTERVAL


@dataclass(frozen=True, repr=False, eq=False)
class GroupFit(Results):
    """Its biomarkers are the screen's, and what its `Summary` has is not worked out again."""

    group: Summary
    effects: pd.DataFrame  # as `Fit.biomarkers`, but only the rows with some evidence

    def biomarkers(self, **_: Any) -> pd.DataFrame:
        return self.effects

    def tissue_effects(self, *_: Any, **__: Any) -> pd.DataFrame:
        return tissue_rows(self.record, self.effects.query("called"), None, INTERVAL, CALL_ERROR_RATE)

    def credible_sets(self, **_: Any) -> pd.DataFrame:
        return self.group.credible_sets

    def performance(self, **_: Any) -> pd.DataFrame:
        return self.group.performance

    def tissue_levels(self, **_: Any) -> pd.DataFrame:
        assert self.group.tissue_levels is not None
        return self.group.tissue_levels

    def diagnostics(self) -> Diagnostics:
        return self.group.diagnostics
