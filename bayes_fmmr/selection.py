"""Choosing the number of clusters."""

import warnings
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import partial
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
from bayes_fmmr.results.clusters import unstable
from bayes_fmmr.results.criteria import PARETO_LIMIT, pointwise_deviance, standard_error
from bayes_fmmr.results.heterogeneity import effects_differ, net_gain
from bayes_fmmr.validation import Method, assign_folds, fitter, hold_out

_CRITERIA = {"map": ("auto", "bic", "aic", "icl", "cv"), "posterior": ("auto", "waic", "loo", "cv")}
_UNRELIABLE_SHARE = 0.05  # of lines with a high Pareto k, above which WAIC and LOO are in doubt
_FOLD_SAMPLING = {"chains": 2, "draws": 200, "tune": 200, "thin": 2}  # predictions need few draws
TRIAL_SAMPLING = {"chains": 2, "draws": 100, "tune": 150, "thin": 4}  # enough to see whether effects differ
_WITHIN_REACH = 1.3  # R-hat; above it, chains sit in different solutions, which one more round does not mend
LENGTHS = {"engine", "draws", "tune", "thin", "rounds"}  # a user who sets one of these sets the length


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
    clusters_by: Iterable[str | None] | None = None,
    folds: Any = 5,
    seed: int | None = 0,
    progress: bool = False,
    **arguments: Any,
) -> Choice:
    """Fit `model` with each K in `ks`, and choose one. `arguments` go to `fit_map` or `sample`.

    With "auto" and "cv", a K above the smallest is considered only if effects differ between its clusters,
    since clusters can also fit better merely by bending the noise. "auto" then takes BIC for a MAP and WAIC
    for a posterior, or cross-validation where those cannot be trusted. WAIC, LOO and cross-validation take
    the smallest K within one standard error of the best.

    `clusters_by`, such as `[None, "tissue"]`, tries each K with each of these settings and keeps the better.
    """
    fitter(model, method)
    check_choice("criterion", criterion, _CRITERIA[method])
    screen, seed, models = as_screen(X, Y), resolve_seed(seed), _candidates(model, ks)
    check_support(models[max(models)], screen)
    kinds = _kinds(model, clusters_by)
    with progress_bar(progress) as report:
        search = Search(
            screen, method, criterion, assign_folds(screen, folds, seed), arguments | {"seed": seed}, report
        )
        for done, (k, candidate) in enumerate(models.items()):
            report(f"Fitting K = {k}", done / len(models))
            search.add([candidate.replace(clusters_by=kind) for kind in kinds] if k > 1 else [candidate])
        choice, concern = search.choose()
    if concerns := [concern] * bool(concern) + choice.best.diagnostics().messages:
        warnings.warn("\n".join(concerns), FitWarning, stacklevel=2)
    return choice


class Search:
    """Every K gets a short fit, and only one that would be chosen is sampled until it passes its checks."""

    def __init__(
        self,
        screen: Screen,
        method: Method,
        wanted: str,
        folds: np.ndarray,
        arguments: dict[str, Any],
        report: Report,
    ) -> None:
        self.screen, self.method, self.wanted, self.folds = screen, method, wanted, folds
        self.arguments, self.report = arguments, report
        self.fits: dict[int, Fit] = {}
        self.models: dict[int, FMMR] = {}
        self.short: set[int] = set()  # the K whose fit is not yet what `sample` gives by default
        self.disagreeing: list[int] = []
        self.validated: dict[int, tuple[np.ndarray, float]] = {}

    def keep(self, model: FMMR, fit: Fit) -> None:
        self.models[model.n_clusters], self.fits[model.n_clusters] = model, fit

    def add(self, variants: list[FMMR]) -> None:
        """Keep the best of these models, which have the same K."""
        k, brief = variants[0].n_clusters, dict[str, int]()
        if self.method == "posterior" and k > 1 and not LENGTHS & self.arguments.keys():
            trial = TRIAL_SAMPLING if self._has_markers(variants[0]) else _FOLD_SAMPLING
            brief = trial if self.wanted == "auto" else {"rounds": 1}
        fits = [self._fit(model, **brief) for model in variants]
        usual = "bic" if self.method == "map" else "waic"
        best = min(
            range(len(fits)), key=lambda i: (not effects_differ(fits[i].record), fits[i].criteria()[usual])
        )
        self.keep(variants[best], fits[best])
        if brief and (self.wanted == "auto" or not fits[best].diagnostics().converged):
            self.short.add(k)

    def choose(self) -> tuple[Choice, str]:
        """The choice, and a warning about its criterion if it needs one."""
        while True:
            table = pd.DataFrame({k: fit.criteria() for k, fit in self.fits.items()}).T.rename_axis("k")
            criterion, doubt = self._usable_criterion(table)
            eligible, passed_over = self._eligible()
            best_k, reason = self._rank(table, criterion, eligible)
            if best_k not in self.short:
                break
            self.report(f"Sampling K = {best_k} at length", None)
            self._lengthen(best_k)
        records = [fit.record for fit in self.fits.values()]
        table[["gain", "gain_se"]] = [(np.nan, np.nan) if r.gains is None else net_gain(r) for r in records]
        table["effects_differ"] = [effects_differ(record) for record in records]
        if any(record.spec.clusters_by for record in records):
            table["clusters_by"] = [record.spec.clusters_by or "" for record in records]
        table["ok"] = [fit.diagnostics().ok for fit in self.fits.values()]
        table["chosen"] = table.index == best_k
        reason = " ".join(filter(None, [doubt, passed_over, reason]))
        chosen = self.fits[best_k].record
        run = chosen.run | {"criterion": criterion, "reason": reason}
        self.fits[best_k] = Fit(replace(chosen, choice=table.copy(), run=run))
        return Choice(table, best_k, self.fits, criterion, reason), doubt * (self.wanted in ("waic", "loo"))

    def _lengthen(self, k: int) -> None:
        """Among many features, clusters that do not settle soon seldom do, and are given up."""
        self.short.remove(k)
        model = self.models[k]
        if not self._has_markers(model) or k == min(self.fits):
            self.fits[k] = self._fit(model)
            return
        self.fits[k] = sample_while_settling(partial(self._fit, model))
        if self.fits[k].diagnostics().converged:
            return
        if self.wanted in ("auto", "cv"):
            alike = [other for other in self.short if self.models[other].clusters_by == model.clusters_by]
            self.disagreeing += [k, *(other for other in alike if other > min(self.fits))]

    def _fit(self, model: FMMR, **brief: int) -> Fit:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", FitWarning)  # the table says which passed
            fit = fitter(model, self.method, **brief | self.arguments)(self.screen.X, self.screen.Y)
        if fit.record.run.get("interrupted"):
            raise KeyboardInterrupt
        return fit

    def _has_markers(self, model: FMMR) -> bool:
        return self.method == "posterior" and model.prior_for(self.screen.X.shape[1]) == "markers"

    def _usable_criterion(self, table: pd.DataFrame) -> tuple[str, str]:
        """The criterion to use, and why the usual one is in doubt if it is."""
        doubt, usual, wanted = "", "bic" if self.method == "map" else "waic", self.wanted
        if wanted == "auto" and self._has_markers(self.models[max(self.models)]):
            return usual, ""  # few of its coefficients are free, and WAIC only ranks what is known to differ
        if usual == "waic" and (share := table["high_pareto_k"].max()) > _UNRELIABLE_SHARE:
            doubt = (
                f"Pareto k is above {PARETO_LIMIT} for {share:.0%} of lines, so WAIC and LOO are unreliable."
            )
        elif (
            table.index.max() * self.screen.X.shape[1] > len(self.screen.X)
            and wanted == "auto"
            and len(table) > 1
        ):
            doubt = f"The coefficients outnumber the lines, so {usual.upper()} is unreliable."
        if wanted == "auto":
            wanted = "cv" if doubt and len(table) > 1 else usual
        return wanted, doubt + (" Use criterion='cv'." if doubt and wanted in ("waic", "loo") else "")

    def _eligible(self) -> tuple[list[int], str]:
        """The K that may be chosen, and why the others may not."""
        first, *rest = self.fits
        if self.wanted not in ("auto", "cv"):
            return [first, *rest], ""
        alike = [k for k in rest if not effects_differ(self.fits[k].record)]
        unsettled = [k for k in rest if k in self.disagreeing and k not in alike]
        reasons = [
            f"With K = {' or '.join(map(str, ks))}, {why}."
            for ks, why in (
                (
                    alike,
                    "no effect surely differs between the clusters, which describe the shape of the noise",
                ),
                (
                    unsettled,
                    "some effects may differ, but the clusters did not settle; fit that K alone to go on",
                ),
            )
            if ks
        ]
        return [k for k in self.fits if k not in alike + unsettled], " ".join(reasons)

    def _rank(self, table: pd.DataFrame, criterion: str, eligible: list[int]) -> tuple[int, str]:
        """The best of the eligible K, and why. The table gains the columns that show it."""
        if criterion == "cv":
            best_k, reason = _within_error(
                table, self._validate(table, eligible), "cross-validated deviance", eligible
            )
        elif self.method == "posterior":
            deviances = {k: pointwise_deviance(fit.record, criterion) for k, fit in self.fits.items()}
            best_k, reason = _within_error(table, deviances, criterion.upper(), eligible)
        else:
            best_k = int(table.loc[eligible, criterion].idxmin())
            reason = f"K = {best_k} has the lowest {criterion.upper()}."
        return best_k, f"So K = {best_k} is chosen." if len(eligible) == 1 < len(table) else reason

    def _validate(self, table: pd.DataFrame, eligible: list[int]) -> dict[int, np.ndarray]:
        """Held-out deviances by line. Unless it was asked for, it is spared where it could change nothing."""
        ks = list(self.fits) if self.wanted == "cv" else eligible * (len(eligible) > 1)
        arguments = (_FOLD_SAMPLING if self.method == "posterior" else {}) | self.arguments
        for k in sorted(set(ks) - self.validated.keys()):
            result = hold_out(
                fitter(self.models[k], self.method, **arguments), self.screen, self.folds, self.report
            )
            self.validated[k] = -2 * result.log_density[~np.isnan(result.log_density)], result.r2.mean()
        scores = {k: (lines.sum(), standard_error(lines), r2) for k, (lines, r2) in self.validated.items()}
        table[["cv", "cv_se", "cv_r2"]] = [scores.get(k, (np.nan,) * 3) for k in table.index]
        return {k: lines for k, (lines, _) in self.validated.items()}


def sample_while_settling(sample: Callable[..., Fit]) -> Fit:
    """One round, or two if the first leaves the chains close to agreeing."""
    fit = sample(rounds=1)
    checks = fit.diagnostics()
    close = checks.measures["max_r_hat"] <= _WITHIN_REACH and not unstable(fit.record).any()
    if not close or checks.converged or fit.record.run["interrupted"]:
        return fit
    del fit  # its draws can take half a gigabyte
    return sample(rounds=2)


def _within_error(
    table: pd.DataFrame, deviances: dict[int, np.ndarray], name: str, eligible: list[int]
) -> tuple[int, str]:
    """The smallest K whose excess over the best is within that excess's standard error, paired by line."""
    lowest = min(eligible, key=lambda k: deviances[k].sum()) if deviances else eligible[0]
    excess = {k: lines - deviances[lowest] for k, lines in deviances.items()}
    table["difference"] = pd.Series({k: lines.sum() for k, lines in excess.items()}, dtype=float)
    table["difference_se"] = pd.Series({k: standard_error(lines) for k, lines in excess.items()}, dtype=float)
    best_k = next((k for k in eligible if table.at[k, "difference"] <= table.at[k, "difference_se"]), lowest)
    reason = f"is the smallest within one standard error of the best {name}, at K = {lowest}"
    return int(best_k), f"K = {best_k} {f'is chosen by the {name}' if best_k == lowest else reason}."


def _candidates(model: FMMR, ks: Any) -> dict[int, FMMR]:
    values = list(ks) if np.iterable(ks) else [ks]
    if not values:
        raise InputError("ks is empty. Give the numbers of clusters to compare, such as range(1, 5).")
    for k in values:
        check_count("Each of ks", k)
    return {int(k): model.replace(n_clusters=k) for k in sorted(values)}


def _kinds(model: FMMR, clusters_by: Any) -> list[str | None]:
    if clusters_by is None:
        return [model.clusters_by]
    kinds = (
        list(clusters_by) if np.iterable(clusters_by) and not isinstance(clusters_by, str) else [clusters_by]
    )
    if not kinds:
        raise InputError("clusters_by is empty. Give the settings to try, such as [None, 'tissue'].")
    return [model.replace(clusters_by=kind).clusters_by for kind in kinds]
