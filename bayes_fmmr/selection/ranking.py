"""Which of several fits is best, by a criterion that can be trusted for them."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from bayes_fmmr.data.account import count
from bayes_fmmr.data.screen import Screen
from bayes_fmmr.fitting.design import Design
from bayes_fmmr.fitting.fit import Fit
from bayes_fmmr.fitting.fmmr import FMMR
from bayes_fmmr.fitting.validation import Method, fitter, hold_out
from bayes_fmmr.results.checks.criteria import PARETO_LIMIT, criteria, pointwise_deviance, standard_error
from bayes_fmmr.system.progress import Report

_UNRELIABLE_SHARE = 0.05  # of lines with a high Pareto k, above which WAIC and LOO are in doubt
FOLD_SAMPLING = {"chains": 2, "draws": 200, "tune": 200, "thin": 2}  # predictions need few draws


@dataclass(frozen=True)
class Verdict:
    table: pd.DataFrame  # a row for each K
    best_k: int
    criterion: str
    doubt: str  # why the usual criterion cannot be trusted, if it cannot
    reason: str


@dataclass(frozen=True)
class Ranking:
    screen: Screen
    method: Method
    wanted: str  # the criterion that was asked for
    folds: np.ndarray
    arguments: dict[str, Any]  # for `fit_map` or `sample`
    report: Report
    _designs: list[Design]  # the last that was used, if any
    _validated: dict[int, tuple[np.ndarray, float]] = field(default_factory=dict)

    @property
    def usual(self) -> str:
        return "bic" if self.method == "map" else "waic"

    def design(self, model: FMMR) -> Design:
        """The work on the features, which fits with like settings share."""
        self._designs[:] = [Design.of(model, self.screen, *self._designs)]
        return self._designs[0]

    def has_markers(self, model: FMMR) -> bool:
        return self.method == "posterior" and model.has_markers

    def rank(self, models: dict[int, FMMR], fits: dict[int, Fit], eligible: list[int], full: bool) -> Verdict:
        """The best of the `eligible` K. Unless the table is to be `full`, it has LOO only if that matters."""
        # With markers few coefficients are free, and WAIC only ranks what is known to differ.
        trusted = self.wanted == "auto" and self.has_markers(models[max(models)])
        loo = full or self.wanted == "loo" or (len(fits) > 1 and not trusted)
        rows = {k: fit.criteria() if loo else criteria(fit.record, loo=False) for k, fit in fits.items()}
        table = pd.DataFrame(rows).T.rename_axis("k")
        criterion, doubt = (self.usual, "") if trusted else self._usable_criterion(table)
        if criterion == "cv":
            deviances = self._validate(table, models, eligible)
            best_k, reason = _within_error(table, deviances, "cross-validated deviance", eligible, models)
        elif self.method == "posterior":
            deviances = {k: pointwise_deviance(fit.record, criterion) for k, fit in fits.items()}
            best_k, reason = _within_error(table, deviances, criterion.upper(), eligible, models)
        else:
            best_k = int(table.loc[eligible, criterion].idxmin())
            reason = f"{_named(best_k, models)} has the lowest {criterion.upper()}."
        if len(eligible) == 1 and (len(table) > 1 or not full):
            reason = f"{_named(best_k, models)} is chosen."
        return Verdict(table, best_k, criterion, doubt, reason)

    def _usable_criterion(self, table: pd.DataFrame) -> tuple[str, str]:
        """The criterion to use, and why the usual one is in doubt if it is."""
        doubt, wanted, (n, p) = "", self.wanted, self.screen.X.shape
        if "high_pareto_k" in table and (share := table["high_pareto_k"].max()) > _UNRELIABLE_SHARE:
            doubt = (
                f"Pareto k is above {PARETO_LIMIT} for {share:.0%} of lines, so WAIC and LOO are unreliable."
            )
        elif table.index.max() * p > n and wanted == "auto" and len(table) > 1:
            doubt = f"The coefficients outnumber the lines, so {self.usual.upper()} is unreliable."
        if wanted == "auto":
            wanted = "cv" if doubt and len(table) > 1 else self.usual
        return wanted, doubt + (" Use criterion='cv'." if doubt and wanted in ("waic", "loo") else "")

    def _validate(
        self, table: pd.DataFrame, models: dict[int, FMMR], eligible: list[int]
    ) -> dict[int, np.ndarray]:
        """Held-out deviances by line. Unless it was asked for, it is spared where it could change nothing."""
        ks, known = list(models) if self.wanted == "cv" else eligible * (len(eligible) > 1), self._validated
        arguments = (FOLD_SAMPLING if self.method == "posterior" else {}) | self.arguments
        for k in sorted(set(ks) - known.keys()):
            result = hold_out(
                fitter(models[k], self.method, **arguments), self.screen, self.folds, self.report
            )
            known[k] = -2 * result.log_density[~np.isnan(result.log_density)], result.r2.mean()
        scores = {k: (lines.sum(), standard_error(lines), r2) for k, (lines, r2) in known.items()}
        table[["cv", "cv_se", "cv_r2"]] = [scores.get(k, (np.nan,) * 3) for k in table.index]
        return {k: lines for k, (lines, _) in known.items()}


def _within_error(
    table: pd.DataFrame,
    deviances: dict[int, np.ndarray],
    name: str,
    eligible: list[int],
    models: dict[int, FMMR],
) -> tuple[int, str]:
    """The smallest K whose excess over the best is within that excess's standard error, paired by line."""
    lowest = min(eligible, key=lambda k: deviances[k].sum()) if deviances else eligible[0]
    excess = {k: lines - deviances[lowest] for k, lines in deviances.items()}
    table["difference"] = pd.Series({k: lines.sum() for k, lines in excess.items()}, dtype=float)
    table["difference_se"] = pd.Series({k: standard_error(lines) for k, lines in excess.items()}, dtype=float)
    best_k = next((k for k in eligible if table.at[k, "difference"] <= table.at[k, "difference_se"]), lowest)
    if best_k == lowest:
        return int(best_k), f"{_named(best_k, models)} is chosen by the {name}."
    return int(
        best_k
    ), f"{_named(best_k, models)} is the smallest within one standard error of the best {name}."


def _named(k: int, models: dict[int, FMMR]) -> str:
    """The subject of a sentence. "K = 1" could be one regression or one gated cluster."""
    if models[k].gated:
        return f"The model with {count(k, 'gated cluster')}"
    return f"K = {k}" if k > 1 else "The model with no clusters"
