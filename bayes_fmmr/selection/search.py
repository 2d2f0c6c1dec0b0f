"""The search for K: which models are fitted, and for how long."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from html import escape
from typing import Any

import numpy as np
import pandas as pd

from bayes_fmmr.errors import FitWarning
from bayes_fmmr.fitting.arguments import LINES_PER_CLUSTER
from bayes_fmmr.fitting.fit import Fit
from bayes_fmmr.fitting.fmmr import FMMR
from bayes_fmmr.fitting.sampling import with_choice
from bayes_fmmr.fitting.validation import fitter
from bayes_fmmr.model.specification import MIN_CLUSTER_LINES
from bayes_fmmr.results.checks.criteria import criteria, effects_differ, net_gain
from bayes_fmmr.results.clusters.memberships import unstable
from bayes_fmmr.results.record import pool
from bayes_fmmr.selection.hints import hinted_kinds
from bayes_fmmr.selection.ranking import FOLD_SAMPLING, Ranking, Verdict

TRIAL_SAMPLING = {"chains": 2, "draws": 100, "tune": 150, "thin": 4}  # enough to see whether effects differ
WITHIN_REACH = 1.3  # R-hat; above it, chains sit in different solutions, which one more round does not mend
LENGTHS = {"engine", "draws", "tune", "thin", "rounds"}  # a user who sets one of these sets the length
_ALIKE = "no effect surely differs between the clusters, which describe the shape of the noise"
_UNSETTLED = "some effects may differ, but the clusters did not settle; fit that K alone to go on"
_NO_HINT = "The residuals of one cluster give no hint that effects vary, so no more were tried."


@dataclass(frozen=True)
class Policy:
    stepwise: bool  # a K is tried only if the residuals, and then the K before it, promise something
    cautious: bool  # nobody will look at each fit, so clusters that need care give way to their average


POLICIES = {"every": Policy(False, False), "stepwise": Policy(True, False), "cautious": Policy(True, True)}


@dataclass(frozen=True, repr=False)
class Choice:
    table: pd.DataFrame  # a row for each K; criteria are on the deviance scale, where lower is better
    best_k: int
    fits: dict[int, Fit]
    criterion: str
    reason: str

    @classmethod
    def of(
        cls, table: pd.DataFrame, best_k: int, fits: dict[int, Fit], criterion: str, reason: str
    ) -> "Choice":
        """The chosen fit's record gains the table and the reason."""
        best = with_choice(fits[best_k], table.copy(), criterion, reason)
        return cls(table, best_k, fits | {best_k: best}, criterion, reason)

    @property
    def best(self) -> Fit:
        return self.fits[self.best_k]

    def __repr__(self) -> str:
        return f"{self.reason}\n{self.table.round(3)}"

    def _repr_html_(self) -> str:
        return f"<p>{escape(self.reason)}</p>{self.table.round(3).to_html()}"


class Search:
    """Each K gets a short fit, and only one that would be chosen is sampled until it passes its checks.

    `known` is the fit of one regression, if it has been made already.
    """

    def __init__(self, ranking: Ranking, policy: Policy, known: Fit | None = None) -> None:
        self.screen, self.method, self.arguments = ranking.screen, ranking.method, ranking.arguments
        self.policy, self.cautious = policy, policy.cautious and ranking.method == "posterior"
        if self.cautious:  # the caller's lengths are for the fit that is kept, not for trials and folds
            shared = {name: value for name, value in self.arguments.items() if name in ("seed", "cores")}
            ranking = replace(ranking, arguments=TRIAL_SAMPLING | shared)
        self.ranking, self.known = ranking, known
        self.tests_effects = ranking.wanted in ("auto", "cv")
        self.fits: dict[int, Fit] = {}
        self.models: dict[int, FMMR] = {}
        self.short: set[int] = set()  # the K whose fit is not yet what `sample` gives by default
        self.disagreeing: list[int] = []

    def run(self, models: dict[int, FMMR], kinds: list[str | None], before: str = "") -> tuple[Choice, str]:
        """The choice, and a warning about its criterion if it needs one.

        `kinds` are `clusters_by`, and `before` opens the reason.
        """
        stepwise, untried = self.policy.stepwise, ""
        for done, (k, model) in enumerate(models.items()):
            self.ranking.report(f"Fitting K = {k}", done / len(models))
            if stepwise and done:
                if [*self.fits] == [1] and self.tests_effects:
                    kinds = hinted_kinds(self.fits[1].record, self.screen, kinds)
                if not (possible := [kind for kind in kinds if self._can_fill(k, kind)]):
                    untried = f"K = {k} needs more lines or cancer types." if kinds else _NO_HINT
                    break
                kinds = possible
            self._add([model.replace(clusters_by=kind) for kind in kinds] if k > 1 else [model])
            if stepwise and done and self._verdict().best_k < k:
                break
        while (verdict := self._verdict()).best_k in self.short:
            self.ranking.report(f"Sampling K = {verdict.best_k} at length", None)
            self._lengthen(verdict.best_k)
        return self._choice(verdict, before, untried), verdict.doubt * (
            self.ranking.wanted in ("waic", "loo")
        )

    def _can_fill(self, k: int, kind: str | None) -> bool:
        tissues = self.screen.tissues
        if kind == "tissue" and tissues is not None and tissues.nunique() < k:
            return False
        return self.fits[min(self.fits)].record.screened.sum() >= LINES_PER_CLUSTER * k

    def _add(self, variants: list[FMMR]) -> None:
        """Keep the best of these models, which have the same K."""
        k, wanted, brief = variants[0].n_clusters, self.ranking.wanted, dict[str, int]()
        if self.cautious and k > 1:
            brief = TRIAL_SAMPLING
        elif self.method == "posterior" and k > 1 and not LENGTHS & self.arguments.keys():
            trial = TRIAL_SAMPLING if self.ranking.has_markers(variants[0]) else FOLD_SAMPLING
            brief = trial if wanted == "auto" else {"rounds": 1}
        arguments = brief | self.ranking.arguments if brief else self.arguments
        fits = [self.known] if self.known and k == 1 else [self._fit(each, **arguments) for each in variants]
        scores = [
            (not effects_differ(f.record), criteria(f.record, loo=False)[self.ranking.usual]) for f in fits
        ]
        best = scores.index(min(scores))
        self.models[k], self.fits[k] = variants[best], fits[best]
        if brief and k > 1 and (self.cautious or wanted == "auto" or not fits[best].diagnostics().converged):
            self.short.add(k)

    def _lengthen(self, k: int) -> None:
        """Among many features, clusters that do not settle soon seldom do, and are given up."""
        self.short.remove(k)
        model = _plainest(self.models[k], self.fits[k]) if self.cautious else self.models[k]
        sample, first = partial(self._fit, model, **self.arguments), min(self.fits)
        if k == first or not (self.cautious or self.ranking.has_markers(model)):
            self.fits[k] = sample()
            return
        hopeless = self.cautious and self.ranking.has_markers(model) and not within_reach(self.fits[k])
        if not hopeless:
            self.fits[k] = sample() if LENGTHS & self.arguments.keys() else sample_while_settling(sample)
        checks = self.fits[k].diagnostics()
        if self.cautious and not checks.ok:
            self.disagreeing += [other for other in self.fits if other > first]
        elif self.tests_effects and not checks.converged:
            alike = [other for other in self.short if self.models[other].clusters_by == model.clusters_by]
            self.disagreeing += [k, *(other for other in alike if other > first)]

    def _fit(self, model: FMMR, **arguments: object) -> Fit:
        return quiet_fit(model, self.ranking, arguments)

    def _passed_over(self) -> dict[str, list[int]]:
        """The K that may not be chosen, by why."""
        rest = [*self.fits][1:]
        alike = [k for k in rest if self.tests_effects and not effects_differ(self.fits[k].record)]
        return {_ALIKE: alike, _UNSETTLED: [k for k in rest if k in self.disagreeing and k not in alike]}

    def _verdict(self) -> Verdict:
        barred = {k for ks in self._passed_over().values() for k in ks}
        eligible = [k for k in self.fits if k not in barred]
        return self.ranking.rank(self.models, self.fits, eligible, full=not self.policy.stepwise)

    def _choice(self, verdict: Verdict, before: str, untried: str) -> Choice:
        table, best_k, records = verdict.table, verdict.best_k, [fit.record for fit in self.fits.values()]
        table[["gain", "gain_se"]] = [(np.nan, np.nan) if r.gains is None else net_gain(r) for r in records]
        table["effects_differ"] = [effects_differ(record) for record in records]
        if any(record.spec.clusters_by for record in records):
            table["clusters_by"] = [record.spec.clusters_by or "" for record in records]
        table["ok"] = [fit.diagnostics().ok for fit in self.fits.values()]
        table["chosen"] = table.index == best_k
        barred = [
            f"With K = {' or '.join(map(str, ks))}, {why}." for why, ks in self._passed_over().items() if ks
        ]
        reason = " ".join(filter(None, [before, verdict.doubt, *barred, untried, verdict.reason]))
        return Choice.of(table, best_k, self.fits, verdict.criterion, reason)


def quiet_fit(model: FMMR, ranking: Ranking, arguments: dict[str, Any]) -> Fit:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FitWarning)  # the table says which passed
        shared = {"design": ranking.design(model)} if ranking.method == "posterior" else {}
        fit = fitter(model, ranking.method, **arguments, **shared)(ranking.screen, None)
    if fit.record.run.get("interrupted"):
        raise KeyboardInterrupt
    return fit


def sample_while_settling(sample: Callable[..., Fit]) -> Fit:
    """One round, or two if the first leaves the chains close to agreeing."""
    fit = sample(rounds=1)
    if not within_reach(fit) or fit.diagnostics().converged or fit.record.run["interrupted"]:
        return fit
    del fit  # its draws can take half a gigabyte
    return sample(rounds=2)


def within_reach(fit: Fit) -> bool:
    return fit.diagnostics().measures["max_r_hat"] <= WITHIN_REACH and not unstable(fit.record).any()


def _plainest(model: FMMR, trial: Fit) -> FMMR:
    """The model, without overlap if its trial fills no more patterns than it has clusters.

    Two sets of lines are clusters 1 and 2 as well as 1 and 1+2, and chains would disagree on that alone.
    """
    draws = pool(trial.record.lines.pattern_draws)[:, trial.record.screened]
    filled = [np.sum(np.bincount(draw) >= MIN_CLUSTER_LINES) for draw in draws]
    return model if np.median(filled) > model.n_clusters else model.replace(overlap=False)
