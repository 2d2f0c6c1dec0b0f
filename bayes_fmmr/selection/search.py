"""The search among the paper's clusters: which models are fitted, and for how long."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from bayes_fmmr.fitting.arguments import LINES_PER_CLUSTER
from bayes_fmmr.fitting.fit import Fit
from bayes_fmmr.fitting.fmmr import FMMR
from bayes_fmmr.model.specification import MIN_CLUSTER_LINES
from bayes_fmmr.results.checks.criteria import effects_differ, net_gain
from bayes_fmmr.results.clusters.memberships import unstable
from bayes_fmmr.results.record import pool
from bayes_fmmr.selection.hints import hinted_kinds
from bayes_fmmr.selection.ranking import Choice, Ranking

_WITHIN_REACH = 1.3  # R-hat; above it, chains sit in different solutions, which one more round does not mend
_LENGTHS = {"engine", "draws", "tune", "thin", "rounds"}  # a user who sets one of these sets the length
_ALIKE = "no effect surely differs between the clusters, which describe the shape of the noise"
_UNSETTLED = "some effects may differ, but the clusters did not settle; fit that K alone to go on"
_NO_HINT = "The residuals of one cluster give no hint that effects vary, so no more were tried."


class Search:
    """Each K gets a short fit, and only one that would be chosen is sampled until it passes its checks."""

    def __init__(self, ranking: Ranking) -> None:
        self.ranking = ranking
        self.fits = ranking.fits
        self.tests_effects = ranking.wanted in ("auto", "cv")
        self.sets_length = ranking.method == "posterior" and not _LENGTHS & ranking.arguments.keys()
        self.short: set[int] = set()  # the K whose fit is not yet what `sample` gives by default
        self.unsettled: set[int] = set()

    def run(
        self, models: dict[int, FMMR], kinds: list[str | None], opening: str = "", one: Fit | None = None
    ) -> Choice:
        """`kinds` are `clusters_by`, and `opening` opens the reason. `one` is a fit of one regression."""
        ranking = self.ranking
        untried = ""
        for done, (k, model) in enumerate(models.items()):
            ranking.report(f"Fitting K = {k}", done / len(models))
            if ranking.stepwise and done:
                if [*self.fits] == [1] and self.tests_effects:
                    kinds = hinted_kinds(self.fits[1].record, ranking.screen, kinds)
                if not (possible := [kind for kind in kinds if self._can_fill(k, kind)]):
                    untried = f"K = {k} needs more lines or cancer types." if kinds else _NO_HINT
                    break
                kinds = possible
            if k == 1:
                ranking.models[k], self.fits[k] = model, one or ranking.fit(model, ranking.arguments)
            else:
                self._try([model.replace(clusters_by=kind) for kind in kinds])
            if ranking.stepwise and done and self._rank().best_k < k:
                break
        while (choice := self._rank()).best_k in self.short:
            ranking.report(f"Sampling K = {choice.best_k} at length", None)
            self._lengthen(choice.best_k)
        records = [fit.record for fit in self.fits.values()]
        table = choice.table
        table[["gain", "gain_se"]] = [(np.nan, np.nan) if r.gains is None else net_gain(r) for r in records]
        table["effects_differ"] = [effects_differ(record) for record in records]
        if any(record.spec.clusters_by for record in records):
            table["clusters_by"] = [record.spec.clusters_by or "" for record in records]
        barred = [
            f"With K = {' or '.join(map(str, ks))}, {why}." for why, ks in self._passed_over().items() if ks
        ]
        return replace(
            choice, reason=" ".join(filter(None, [opening, choice.warning, *barred, untried, choice.reason]))
        )

    def _can_fill(self, k: int, kind: str | None) -> bool:
        tissues = self.ranking.screen.tissues
        if kind == "tissue" and tissues is not None and tissues.nunique() < k:
            return False
        return self.fits[min(self.fits)].record.screened.sum() >= LINES_PER_CLUSTER * k

    def _try(self, variants: list[FMMR]) -> None:
        """Keep the best of these models, which have the same K."""
        ranking = self.ranking
        k = variants[0].n_clusters
        brief = ranking.cautious or (self.sets_length and ranking.wanted == "auto")
        arguments = ranking.arguments | ({"rounds": 1} if self.sets_length else {})
        trials = [
            (model, ranking.fit(model, ranking.brief_arguments if brief else arguments)) for model in variants
        ]
        ranking.models[k], self.fits[k] = min(
            trials, key=lambda trial: (not effects_differ(trial[1].record), ranking.score(trial[1]))
        )
        if brief or (self.sets_length and not self.fits[k].diagnostics().converged):
            self.short.add(k)

    def _lengthen(self, k: int) -> None:
        """Among many features, clusters that do not settle soon seldom do, and are given up."""
        ranking = self.ranking
        self.short.remove(k)
        trial = self.fits[k]
        model = _plainest(ranking.models[k], trial) if ranking.cautious else ranking.models[k]

        def sample(**limits: int) -> Fit:
            return ranking.fit(model, ranking.arguments | limits)

        if k == min(self.fits) or not (ranking.cautious or model.has_markers):
            self.fits[k] = sample()
            return
        if _within_reach(trial) or not (ranking.cautious and model.has_markers):
            self.fits[k] = sample_while_settling(sample) if self.sets_length else sample()
        checks = self.fits[k].diagnostics()
        if ranking.cautious and not checks.ok:
            self.unsettled |= self.fits.keys()
        elif self.tests_effects and not checks.converged:
            self.unsettled |= {
                k,
                *(each for each in self.short if ranking.models[each].clusters_by == model.clusters_by),
            }

    def _passed_over(self) -> dict[str, list[int]]:
        """The K that may not be chosen, by why. The smallest always may."""
        rest = [*self.fits][1:]
        alike = [k for k in rest if self.tests_effects and not effects_differ(self.fits[k].record)]
        return {_ALIKE: alike, _UNSETTLED: [k for k in rest if k in self.unsettled and k not in alike]}

    def _rank(self) -> Choice:
        barred = {k for ks in self._passed_over().values() for k in ks}
        return self.ranking.rank([k for k in self.fits if k not in barred], full=not self.ranking.stepwise)


def sample_while_settling(sample: Callable[..., Fit]) -> Fit:
    """One round, or two if the first leaves the chains close to agreeing."""
    fit = sample(rounds=1)
    if not _within_reach(fit) or fit.diagnostics().converged:
        return fit
    del fit  # its draws can take half a gigabyte
    return sample(rounds=2)


def _within_reach(fit: Fit) -> bool:
    return fit.diagnostics().measures["max_r_hat"] <= _WITHIN_REACH and not unstable(fit.record).any()


def _plainest(model: FMMR, trial: Fit) -> FMMR:
    """The model, without overlap if its trial fills no more patterns than it has clusters.

    Two sets of lines are clusters 1 and 2 as well as 1 and 1+2, and chains would disagree on that alone.
    """
    draws = pool(trial.record.lines.pattern_draws)[:, trial.record.screened]
    filled = [np.sum(np.bincount(draw) >= MIN_CLUSTER_LINES) for draw in draws]
    return model if np.median(filled) > model.n_clusters else model.replace(overlap=False)
