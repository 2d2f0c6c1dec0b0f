"""Fits of several K, and which is best by a criterion that can be trusted for them."""

import warnings
from dataclasses import dataclass, field
from html import escape
from typing import Any

import numpy as np
import pandas as pd

from bayes_fmmr.data.account import count
from bayes_fmmr.data.screen import Screen
from bayes_fmmr.errors import FitWarning
from bayes_fmmr.fitting.design import Design
from bayes_fmmr.fitting.fit import Fit
from bayes_fmmr.fitting.fmmr import FMMR
from bayes_fmmr.fitting.validation import Method, fitter, hold_out
from bayes_fmmr.results.checks.criteria import PARETO_LIMIT, criteria, pointwise_deviance, standard_error
from bayes_fmmr.system.progress import Report

_UNRELIABLE_SHARE = 0.05  # of lines with a high Pareto k, above which WAIC and LOO are not trusted
BRIEF_SAMPLING = {"chains": 2, "draws": 200, "tune": 200, "thin": 2}  # enough to predict, or to test clusters


@dataclass(frozen=True, repr=False)
class Choice:
    table: pd.DataFrame  # a row for each K; criteria are on the deviance scale, where lower is better
    best_k: int
    fits: dict[int, Fit]
    criterion: str
    reason: str
    warning: str = ""  # why the usual criterion cannot be trusted, if it cannot

    @property
    def best(self) -> Fit:
        return self.fits[self.best_k]

    def __repr__(self) -> str:
        return f"{self.reason}\n{self.table.round(3)}"

    def _repr_html_(self) -> str:
        return f"<p>{escape(self.reason)}</p>{self.table.round(3).to_html()}"


@dataclass
class Ranking:
    screen: Screen
    method: Method
    wanted: str  # the criterion that was asked for
    policy: str
    folds: np.ndarray
    arguments: dict[str, Any]  # for `fit_map` or `sample`
    report: Report
    design: Design | None  # the last that was used; fits with like settings share it
    models: dict[int, FMMR] = field(default_factory=dict)
    fits: dict[int, Fit] = field(default_factory=dict)
    validated: dict[int, tuple[np.ndarray, float]] = field(default_factory=dict)  # deviances by line, and R²

    @property
    def stepwise(self) -> bool:
        """A K is tried only if the residuals, and then the K before it, promise something."""
        return self.policy != "every"

    @property
    def cautious(self) -> bool:
        """Nobody will look at each fit, so clusters that need care give way to their average."""
        return self.policy == "cautious" and self.method == "posterior"

    @property
    def brief_arguments(self) -> dict[str, Any]:
        """For trials and folds. A cautious caller's lengths are only for the fit that is kept."""
        if self.cautious:
            return BRIEF_SAMPLING | {
                name: self.arguments[name] for name in self.arguments.keys() & {"seed", "cores"}
            }
        return BRIEF_SAMPLING | self.arguments if self.method == "posterior" else self.arguments

    @property
    def usual(self) -> str:
        return "bic" if self.method == "map" else "waic"

    def score(self, fit: Fit) -> float:
        return criteria(fit.record, loo=False)[self.usual]

    def fit(self, model: FMMR, arguments: dict[str, Any]) -> Fit:
        if self.method == "posterior":
            self.design = Design.of(model, self.screen, self.design)
            arguments = arguments | {"design": self.design}
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", FitWarning)  # the table says which passed
            fit = fitter(model, self.method, **arguments)(self.screen, None)
        if fit.record.run.get("interrupted"):
            raise KeyboardInterrupt
        return fit

    def rank(self, eligible: list[int], full: bool) -> Choice:
        """The best of the `eligible` K. Unless the table is to be `full`, it has LOO only if that matters."""
        fits = self.fits
        # With markers few coefficients are free, and WAIC only ranks what is known to differ.
        trusted = self.wanted == "auto" and self.method == "posterior" and self.models[max(fits)].has_markers
        loo = full or self.wanted == "loo" or (len(fits) > 1 and not trusted)
        rows = {k: fit.criteria() if loo else criteria(fit.record, loo=False) for k, fit in fits.items()}
        table = pd.DataFrame(rows).T.rename_axis("k")
        warning = "" if trusted else self._warning(table)
        criterion = self.wanted
        if criterion == "auto":
            criterion = "cv" if warning and len(fits) > 1 else self.usual
        if criterion == "cv":
            best_k, why = _within_error(
                table, self._validate(table, eligible), eligible, "cross-validated deviance"
            )
        elif self.method == "posterior":
            deviances = {k: pointwise_deviance(fit.record, criterion) for k, fit in fits.items()}
            best_k, why = _within_error(table, deviances, eligible, criterion.upper())
            warning += " Use criterion='cv'." if warning else ""
        else:
            best_k = int(table.loc[eligible, criterion].idxmin())
            why = f"has the lowest {criterion.upper()}"
        if len(eligible) == 1 and (len(fits) > 1 or not full):
            why = "is chosen"
        subject = f"K = {best_k}" if best_k > 1 else "The model with no clusters"
        if self.models[best_k].gated:
            subject = f"The model with {count(best_k, 'gated cluster')}"
        return Choice(table, best_k, fits, criterion, f"{subject} {why}.", warning)

    def _warning(self, table: pd.DataFrame) -> str:
        n, p = self.screen.X.shape
        if "high_pareto_k" in table and (share := table["high_pareto_k"].max()) > _UNRELIABLE_SHARE:
            return (
                f"Pareto k is above {PARETO_LIMIT} for {share:.0%} of lines, so WAIC and LOO are unreliable."
            )
        if table.index.max() * p > n and self.wanted == "auto" and len(table) > 1:
            return f"The coefficients outnumber the lines, so {self.usual.upper()} is unreliable."
        return ""

    def _validate(self, table: pd.DataFrame, eligible: list[int]) -> dict[int, np.ndarray]:
        """Held-out deviances by line. Unless it was asked for, it is spared where it could change nothing."""
        ks = self.fits if self.wanted == "cv" else eligible if len(eligible) > 1 else []
        for k in sorted(set(ks) - self.validated.keys()):
            fit = fitter(self.models[k], self.method, **self.brief_arguments)
            result = hold_out(fit, self.screen, self.folds, self.report)
            self.validated[k] = -2 * result.log_density[~np.isnan(result.log_density)], result.r2.mean()
        scores = {k: (lines.sum(), standard_error(lines), r2) for k, (lines, r2) in self.validated.items()}
        table[["cv", "cv_se", "cv_r2"]] = [scores.get(k, (np.nan,) * 3) for k in table.index]
        return {k: lines for k, (lines, _) in self.validated.items()}


def _within_error(
    table: pd.DataFrame, deviances: dict[int, np.ndarray], eligible: list[int], name: str
) -> tuple[int, str]:
    """The smallest K whose excess over the best is within that excess's standard error, paired by line."""
    lowest = min(eligible, key=lambda k: deviances[k].sum()) if deviances else eligible[0]
    excess = {k: lines - deviances[lowest] for k, lines in deviances.items()}
    table["difference"] = pd.Series({k: lines.sum() for k, lines in excess.items()}, dtype=float)
    table["difference_se"] = pd.Series({k: standard_error(lines) for k, lines in excess.items()}, dtype=float)
    best_k = next((k for k in eligible if table.at[k, "difference"] <= table.at[k, "difference_se"]), lowest)
    if best_k == lowest:
        return best_k, f"is chosen by the {name}"
    return best_k, f"is the smallest within one standard error of the best {name}"
