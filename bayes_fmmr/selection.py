"""Choosing the number of clusters."""

import warnings
from collections.abc import Iterable
from dataclasses import dataclass, replace
from html import escape
from typing import Any

import numpy as np
import pandas as pd

from bayes_fmmr.arguments import check_support, resolve_seed
from bayes_fmmr.data.screen import Screen, as_screen
from bayes_fmmr.errors import FitWarning, InputError
from bayes_fmmr.fit import Fit
from bayes_fmmr.fmmr import FMMR
from bayes_fmmr.model.specification import check_choice, check_count
from bayes_fmmr.progress import Report, progress_bar
from bayes_fmmr.results.clusters import STABLE
from bayes_fmmr.results.criteria import PARETO_LIMIT, pointwise_deviance, standard_error
from bayes_fmmr.results.diagnostics import MAX_R_HAT
from bayes_fmmr.validation import Method, assign_folds, fitter, hold_out

_CRITERIA = {"map": ("auto", "bic", "aic", "icl", "cv"), "posterior": ("auto", "waic", "loo", "cv")}
_UNRELIABLE_SHARE = 0.05  # of lines with a high Pareto k, above which WAIC and LOO are not used
_R2_SLACK = 0.002
_DECISIVE_GAIN = 0.5  # in log density for each line: twice what heavy tails gain on GDSC's drug groups
_FOLD_SAMPLING = {"chains": 2, "draws": 200, "tune": 200, "thin": 2}  # predictions need few draws


@dataclass(frozen=True, repr=False)
class Choice:
    table: pd.DataFrame  # a row for each K; criteria are on the deviance scale, where lower is better
    best_k: int
    fits: dict[int, Fit]
    criterion: str
    reason: str

    @property
    def best(self) -> Fit:
        return self.fits[self.best_k]

    def __repr__(self) -> str:
        return f"{self.reason}\n{self.table.round(3)}"

    def _repr_html_(self) -> str:
        return f"<p>{escape(self.reason)}</p>{self.table.round(3).to_html()}"


def select_k(
    model: FMMR,
    X: Any,
    Y: Any = None,
    ks: Iterable[int] = range(1, 5),
    *,
    method: Method = "map",
    criterion: str = "auto",
    folds: Any = 5,
    seed: int | None = 0,
    progress: bool = False,
    **arguments: Any,
) -> Choice:
    """Fit `model` with each K in `ks`, and choose one. `arguments` go to `fit_map` or `sample`.

    "auto" is BIC for a MAP and WAIC for a posterior. It turns to cross-validation ("cv") where those
    cannot be trusted: when the coefficients outnumber the lines, or Pareto k is high. WAIC, LOO and
    cross-validation take the smallest K within one standard error of the best.
    """
    fitter(model, method)
    check_choice("criterion", criterion, _CRITERIA[method])
    screen, seed, models = as_screen(X, Y), resolve_seed(seed), _candidates(model, ks)
    check_support(models[max(models)], screen)
    fits, fold_of_line = {}, assign_folds(screen, folds, seed)
    with progress_bar(progress) as report:
        for done, (k, candidate) in enumerate(models.items()):
            report(f"Fitting K = {k}", done / len(models))
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", FitWarning)  # the table says which passed
                fits[k] = fitter(candidate, method, seed=seed, **arguments)(screen.X, screen.Y)
            if fits[k].record.run.get("interrupted"):
                raise KeyboardInterrupt
        table = pd.DataFrame({k: fit.criteria() for k, fit in fits.items()}).T.rename_axis("k")
        criterion, doubt = _usable_criterion(criterion, table, screen)
        if criterion == "cv":
            arguments = (_FOLD_SAMPLING if method == "posterior" else {}) | arguments
            settled = np.array([_is_settled(fit) for fit in fits.values()])
            best_k, reason = _by_validation(
                table, models, settled, screen, fold_of_line, report, method, seed=seed, **arguments
            )
        elif method == "posterior":
            best_k, reason = _within_error(
                table,
                {k: pointwise_deviance(f.record, criterion) for k, f in fits.items()},
                criterion.upper(),
            )
        else:
            best_k = int(table[criterion].idxmin())
            reason = f"K = {best_k} has the lowest {criterion.upper()}."
    table["ok"], table["chosen"] = [fit.diagnostics().ok for fit in fits.values()], table.index == best_k
    reason, chosen = f"{doubt} {reason}".strip(), fits[best_k].record
    fits[best_k] = Fit(
        replace(chosen, choice=table.copy(), run=chosen.run | {"criterion": criterion, "reason": reason})
    )
    concerns = [doubt] * (criterion in ("waic", "loo") and bool(doubt)) + fits[best_k].diagnostics().messages
    if concerns:
        warnings.warn("\n".join(concerns), FitWarning, stacklevel=2)
    return Choice(table, best_k, fits, criterion, reason)


def _candidates(model: FMMR, ks: Any) -> dict[int, FMMR]:
    values = list(ks) if np.iterable(ks) else [ks]
    if not values:
        raise InputError("ks is empty. Give the numbers of clusters to compare, such as range(1, 5).")
    for k in values:
        check_count("Each of ks", k)
    return {int(k): model.replace(n_clusters=k) for k in sorted(values)}


def _usable_criterion(wanted: str, table: pd.DataFrame, screen: Screen) -> tuple[str, str]:
    """The criterion to use, and why the usual one is in doubt if it is."""
    doubt, usual = "", "bic" if "bic" in table else "waic"
    if usual == "waic" and (share := table["high_pareto_k"].max()) > _UNRELIABLE_SHARE:
        doubt = f"Pareto k is above {PARETO_LIMIT} for {share:.0%} of lines, so WAIC and LOO are unreliable."
    elif table.index.max() * screen.X.shape[1] > len(screen.X) and wanted == "auto" and len(table) > 1:
        doubt = f"The coefficients outnumber the lines, so {usual.upper()} is unreliable."
    if wanted == "auto":
        wanted = "cv" if doubt and len(table) > 1 else usual
    return wanted, doubt + (" Use criterion='cv'." if doubt and wanted in ("waic", "loo") else "")


def _is_settled(fit: Fit) -> bool:
    """Whether the chains found one answer. A MAP has no way to tell."""
    measures = fit.diagnostics().measures
    return fit.method == "map" or (measures["max_r_hat"] <= MAX_R_HAT and measures["min_stability"] >= STABLE)


def _by_validation(
    table: pd.DataFrame,
    models: dict[int, FMMR],
    settled: np.ndarray,
    screen: Screen,
    fold_of_line: np.ndarray,
    report: Report,
    method: Method,
    **arguments: Any,
) -> tuple[int, str]:
    results = {
        k: hold_out(fitter(model, method, **arguments), screen, fold_of_line, report)
        for k, model in models.items()
    }
    deviances = {k: -2 * result.log_density[~np.isnan(result.log_density)] for k, result in results.items()}
    table["cv"] = [lines.sum() for lines in deviances.values()]
    table["cv_se"] = [standard_error(lines) for lines in deviances.values()]
    table["cv_r2"] = [result.r2.mean() for result in results.values()]
    # Clusters can raise the density merely by bending the noise, at the cost of the effects. R² shows that.
    gain = (table["cv"].iloc[0] - table["cv"]) / (2 * len(deviances[table.index[0]]))
    sound = (table["cv_r2"] >= table["cv_r2"].iloc[0] - _R2_SLACK) & settled
    eligible = table.index[sound | (gain > _DECISIVE_GAIN) | (table.index == table.index[0])]
    best_k, reason = _within_error(table, deviances, "cross-validated deviance", eligible)
    passed_over = table.index.difference(eligible)
    if (table.loc[passed_over, "cv"] < table.loc[best_k, "cv"]).any():
        or_else = "" if settled.all() else ", or its chains disagree"
        reason += (
            f" K = {', '.join(map(str, passed_over))} was passed over: it predicts new lines from their "
            f"features worse than K = {table.index[0]} does{or_else}."
        )
    return best_k, reason


def _within_error(
    table: pd.DataFrame, deviances: dict[int, np.ndarray], name: str, eligible: pd.Index | None = None
) -> tuple[int, str]:
    """The smallest K whose excess over the best is within that excess's standard error, paired by line."""
    eligible = table.index if eligible is None else eligible
    lowest = min(eligible, key=lambda k: deviances[k].sum())
    table["difference"] = [np.sum(lines - deviances[lowest]) for lines in deviances.values()]
    table["difference_se"] = [standard_error(lines - deviances[lowest]) for lines in deviances.values()]
    best_k = next((k for k in eligible if table.at[k, "difference"] <= table.at[k, "difference_se"]), lowest)
    reason = f"is the smallest within one standard error of the best {name}, at K = {lowest}"
    return int(best_k), f"K = {best_k} {f'is chosen by the {name}' if best_k == lowest else reason}."
