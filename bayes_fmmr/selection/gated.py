"""The choice of gated clusters: as many as have gates that predict their members."""

from dataclasses import replace

import pandas as pd

from bayes_fmmr.fitting.design import Design
from bayes_fmmr.fitting.fit import Fit
from bayes_fmmr.fitting.fmmr import FMMR
from bayes_fmmr.fitting.sampling import describe_gates, with_chosen_gates
from bayes_fmmr.results.checks.criteria import criteria
from bayes_fmmr.selection.hints import hinted_kinds
from bayes_fmmr.selection.ranking import Choice, Ranking
from bayes_fmmr.selection.search import Search
from bayes_fmmr.system.compiled import single_threaded_blas


def choose_gated(models: dict[int, FMMR], ranking: Ranking) -> Choice:
    """Among these gated `models` and the plain regression, which is K = 0."""
    ranking.models = {0: models[min(models)].replace(gated=False, n_clusters=1)} | models
    chosen, gains = _weigh_gates(ranking.models[0], ranking)
    eligible = [k for k in ranking.models if k <= chosen.n_gates]
    reason = describe_gates(chosen.n_gates)
    for k in eligible[-1:] if ranking.wanted == "auto" and ranking.stepwise else ranking.models:
        ranking.report(f"Fitting K = {k}", None)
        ranking.fits[k] = ranking.fit(ranking.models[k], ranking.arguments)
    if ranking.wanted == "auto":
        return _by_gates(ranking.fits, eligible[-1], gains, reason)
    choice = ranking.rank(eligible, full=True)
    return replace(choice, table=choice.table.join(gains, how="outer"), reason=f"{reason} {choice.reason}")


def gates_first(models: dict[int, FMMR], kinds: list[str | None], ranking: Ranking) -> Choice:
    """Gated clusters if there are any, unless the paper's clusters, those of `models`, do better."""
    plain = models[min(models)].replace(n_clusters=1)
    if ranking.method == "posterior":  # the choice and the draws then share their work
        fit = ranking.fit(plain.replace(n_clusters="auto"), ranking.arguments)
        gains = fit.record.choice
    else:
        chosen, gains = _weigh_gates(plain, ranking)
        fit = ranking.fit(chosen, ranking.arguments)
    n_gates = fit.specification.n_gates
    if not n_gates:
        return Search(ranking).run(models, kinds, describe_gates(0), fit)
    if len(models) > 1 and hinted_kinds(fit.record, ranking.screen, kinds):
        rival = Search(ranking).run(models, kinds, "Gated clusters fit worse.")
        if rival.best_k > 1 and ranking.score(rival.best) < ranking.score(fit):
            return rival
    return _by_gates({n_gates: fit}, n_gates, gains, describe_gates(n_gates))


def _weigh_gates(plain: FMMR, ranking: Ranking) -> tuple[FMMR, pd.DataFrame]:
    """The model with the sure gates, and by K what the K-th best gate gains."""
    ranking.report("Looking for gated clusters", None)
    with single_threaded_blas():
        ranking.design = Design.of(plain, ranking.screen, ranking.design)
        return with_chosen_gates(plain, ranking.design.for_drugs(plain, ranking.screen))


def _by_gates(fits: dict[int, Fit], best_k: int, gains: pd.DataFrame, reason: str) -> Choice:
    scores = pd.DataFrame({k: criteria(fit.record, loo=False) for k, fit in fits.items()}).T
    return Choice(scores.join(gains, how="outer"), best_k, fits, "gates", reason)
