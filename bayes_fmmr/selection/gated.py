"""The choice of gated clusters: as many as have gates that predict their members."""

import pandas as pd

from bayes_fmmr.fitting.fit import Fit
from bayes_fmmr.fitting.fmmr import FMMR
from bayes_fmmr.fitting.sampling import describe_gates, with_chosen_gates
from bayes_fmmr.results.checks.criteria import criteria
from bayes_fmmr.selection.hints import hinted_kinds
from bayes_fmmr.selection.ranking import Ranking
from bayes_fmmr.selection.search import Choice, Policy, Search, quiet_fit
from bayes_fmmr.system.compiled import single_threaded_blas

PLAIN = 0  # among numbers of gated clusters, the regression without any


def choose_gated(models: dict[int, FMMR], ranking: Ranking, policy: Policy) -> tuple[Choice, str]:
    """Among these gated `models` and the plain regression, as `Search.run`."""
    models = {PLAIN: models[min(models)].replace(gated=False, n_clusters=1)} | models
    n_sure, gains = _weigh_gates(models[PLAIN], ranking)
    eligible = [k for k in models if k <= n_sure]
    automatic, fits = ranking.wanted == "auto", {}
    for k in eligible[-1:] if automatic and policy.stepwise else models:
        ranking.report(f"Fitting K = {k}", None)
        fits[k] = quiet_fit(models[k], ranking, ranking.arguments)
    if automatic:
        return _choice(fits, eligible[-1], gains, "gates", describe_gates(n_sure)), ""
    verdict = ranking.rank(models, fits, eligible, full=True)
    reason = f"{describe_gates(n_sure)} {verdict.reason}"
    chosen = _choice(fits, verdict.best_k, verdict.table.join(gains, how="outer"), verdict.criterion, reason)
    return chosen, verdict.doubt if ranking.wanted in ("waic", "loo") else ""


def gates_first(
    models: dict[int, FMMR], kinds: list[str | None], ranking: Ranking, policy: Policy
) -> tuple[Choice, str]:
    """Gated clusters if there are any, unless the paper's clusters, those of `models`, do better."""
    plain = models[min(models)].replace(n_clusters=1)
    if ranking.method == "posterior":
        fit = quiet_fit(plain.replace(n_clusters="auto"), ranking, ranking.arguments)
        assert fit.record.choice is not None
        n_sure, gains = fit.specification.n_gates, fit.record.choice
    else:
        n_sure, gains = _weigh_gates(plain, ranking)
        fit = quiet_fit(
            plain.replace(n_clusters=max(n_sure, 1), gated=n_sure > 0), ranking, ranking.arguments
        )
    if not n_sure:
        return Search(ranking, policy, known=fit).run(models, kinds, describe_gates(0))
    if len(models) > 1 and hinted_kinds(fit.record, ranking.screen, kinds):
        rival, concern = Search(ranking, policy).run(models, kinds, "Gated clusters fit worse.")
        scores = [criteria(each.record, loo=False)[ranking.usual] for each in (rival.best, fit)]
        if rival.best_k > 1 and scores[0] < scores[1]:
            return rival, concern
    return _choice({n_sure: fit}, n_sure, gains, "gates", describe_gates(n_sure)), ""


def _weigh_gates(plain: FMMR, ranking: Ranking) -> tuple[int, pd.DataFrame]:
    """The number of sure gates, and by K what the K-th best gate gains."""
    ranking.report("Looking for gated clusters", None)
    with single_threaded_blas():
        chosen, gains = with_chosen_gates(plain, ranking.design(plain).for_drugs(plain, ranking.screen))
    return chosen.n_gates, gains


def _choice(fits: dict[int, Fit], best_k: int, table: pd.DataFrame, criterion: str, reason: str) -> Choice:
    if criterion == "gates":
        scores = pd.DataFrame({k: criteria(fit.record, loo=False) for k, fit in fits.items()}).T
        table = scores.join(table, how="outer")
    table = table.drop(columns="chosen").rename_axis("k")
    table["ok"] = [k in fits and fits[k].diagnostics().ok for k in table.index]
    table["chosen"] = table.index == best_k
    return Choice.of(table, best_k, fits, criterion, reason)
